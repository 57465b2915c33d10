"""Histories of states as flat arrays with one entry per row, and their stored form."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, TypedDict

import numpy as np

from icsurv._targets.panel_rows import Panel
from icsurv._targets.state_labels import in_order
from icsurv._targets.times import fields_of, refuse_target
from icsurv._typing import Bools, Floats, Ints, Target

# A row's marks. Its state was entered just then; cannot be misclassified; prompted the visit.
ENTERED, CERTAIN, PROMPTED = 1, 2, 4
# Nothing changed since the row before, until just then; the row is no visit, and `exact` alone
# would not have said how it was seen.
STAYED, REPORTED = 8, 16
# A subject's first row is its entry to that state, and so starts the reset clock.
BEGAN = 128
_FIELDS = ("subject", "times", "codes", "marks", "key")


class Key(TypedDict):
    """What the rows of a target mean. It holds only built-in types, and is part of its format.

    Attributes
    ----------
    codes : list
        For each code, a tuple of the states that it allows, or None if nothing was seen.
    exact : tuple or True
        The states that are never entered unseen, or True for all.
    graph : list or None
        The (from, to) pairs, if the data imply them.
    prompted : bool
        Whether the rows say which visits were prompted.
    """

    codes: list[tuple[Hashable, ...] | None]
    exact: tuple[Hashable, ...] | Literal[True]
    graph: list[tuple[Hashable, Hashable]] | None
    prompted: bool


@dataclass(frozen=True)
class StateRows:
    """Rows in order of `subject` and `time`, at least one each. `ids` holds the subjects' labels.

    Follow-up runs from a subject's first row to its last. Two rows may have one time.
    """

    subject: Ints
    time: Floats
    code: Ints
    marks: Ints
    key: Key
    ids: np.ndarray

    @classmethod
    def read(cls, y: Any) -> "StateRows":
        """From a `MultiStateSurv` array, whose parts may come from several calls."""
        if fields_of(y) != set(_FIELDS):
            refuse_target(y, "MultiStateSurv.from_visits, or another of its builders")
        if not len(y):
            raise ValueError("y has 0 samples. Give at least one subject.")
        subject = np.arange(len(y)).repeat(np.fromiter(map(len, y["times"]), np.intp, len(y)))
        time, code, marks = (np.concatenate(y[name].tolist()) for name in _FIELDS[1:4])
        _, first, which = np.unique(list(map(id, y["key"])), return_index=True, return_inverse=True)
        key, places = _joined(y["key"][first])
        code, marks = places[which[subject], code], marks.astype(np.intp)
        # Earlier releases marked some rows as entries that only show the subject to have stayed.
        marks[Stays.follow(subject, code, key).goes_on] &= ~ENTERED
        return cls(subject, time.astype(float), code, marks, key, y["subject"])

    def as_target(self) -> Target:
        y = np.empty(len(self), dtype=[(name, object) for name in _FIELDS])
        y["subject"], spans = self.ids, list(pairwise(self.bounds.tolist()))
        y["key"].fill(self.key)
        codes, marks = self.code.astype(np.int32), self.marks.astype(np.uint8)
        columns: list[np.ndarray] = [self.time, codes, marks]
        for name, values in zip(_FIELDS[1:4], columns, strict=True):
            parts = (values[a:b] for a, b in spans)
            y[name] = np.fromiter(parts, np.dtype(np.object_), len(y))
        return y

    @cached_property
    def bounds(self) -> Ints:
        """Where each subject's rows start, and where the last one's stop."""
        return np.append(0, np.bincount(self.subject).cumsum())

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def first(self) -> Ints:
        return self.bounds[:-1]

    @property
    def last(self) -> Ints:
        return self.bounds[1:] - 1

    @property
    def start(self) -> Floats:
        return self.time[self.first]

    @property
    def end(self) -> Floats:
        return self.time[self.last]

    @cached_property
    def later(self) -> Ints:
        """The rows that follow another of their subject."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1) == 0)

    def marked(self, mark: int) -> Bools:
        return (self.marks & mark) > 0

    def visits(self) -> Panel:
        """The rows after each subject's first that date no change, as a panel without counts."""
        seen = self.later[~self.marked(ENTERED)[self.later]]
        return Panel(self.subject[seen], self.time[seen], np.zeros(len(seen)))

    def without_idle_rows(self) -> "StateRows":
        """Without the inner rows that tell nothing that the rows around them do not."""
        is_blank = np.array([code is None for code in self.key["codes"]])[self.code]
        is_vague = np.array([len(code or ()) > 1 for code in self.key["codes"]])[self.code]
        goes_on = Stays.follow(self.subject, self.code, self.key).goes_on
        kept = ~(is_blank | (is_vague & goes_on)) | self.marked(PROMPTED)
        kept[self.first] = kept[self.last] = True
        columns = (self.subject, self.time, self.code, self.marks)
        subject, time, code, marks = (column[kept] for column in columns)
        return StateRows(subject, time, code, marks, self.key, self.ids)

    def take(self, subjects: Ints) -> "StateRows":
        sizes = np.diff(self.bounds)[subjects]
        subject = np.arange(len(sizes)).repeat(sizes)
        rows = np.arange(len(subject)) + (self.first[subjects] - sizes.cumsum() + sizes)[subject]
        return StateRows(
            subject,
            self.time[rows],
            self.code[rows],
            self.marks[rows],
            self.key,
            self.ids[subjects],
        )


@dataclass(frozen=True)
class Stays:
    """Which of the rows that name exact states date an entry, and which continue a stay.

    Every entry has a row of its own. So a row that allows all the exact states that the subject was
    last known to be in shows no move: the stay `goes_on`. Any other such row `enters`. If it allows
    only some of them, it `may_go_on` too, and the data cannot tell.
    """

    enters: Bools
    goes_on: Bools
    may_go_on: Bools

    @classmethod
    def follow(cls, subject: Ints, code: Ints, key: Key) -> "Stays":
        """For rows in order of subject and time."""
        exact, allowed = _exact(key), [set(states or ()) for states in key["codes"]]
        is_exact = np.array([bool(a) and (exact is True or a <= exact) for a in allowed])
        covers = np.array([[a >= b for b in allowed] for a in allowed]) & is_exact
        meets = np.array([[bool(a & b) for b in allowed] for a in allowed])
        sizes = np.array(list(map(len, allowed)))

        seen = np.flatnonzero(sizes[code] > 0)
        found, follows = code[seen], np.diff(subject[seen], prepend=-1) == 0
        known = found.copy()  # the narrowest code of the stay so far
        for row in np.flatnonzero(follows & (is_exact & (sizes > 1))[found]):
            if covers[found[row], known[row - 1]]:
                known[row] = known[row - 1]
        before, names_exact = np.roll(known, 1), follows & is_exact[found]
        enters, goes_on, may_go_on = np.zeros((3, len(code)), dtype=bool)
        goes_on[seen] = names_exact & covers[found, before]
        enters[seen] = names_exact & ~goes_on[seen]
        may_go_on[seen] = enters[seen] & meets[found, before]
        return cls(enters, goes_on, may_go_on)


def holds_states(y: Any) -> bool:
    """Whether y is a `MultiStateSurv` array."""
    return "marks" in fields_of(y)


def _joined(keys: Sequence[Key]) -> tuple[Key, Ints]:
    """One key for all, and the place in it of each one's codes.

    The order of the states follows from what the keys hold, and not from the order of the parts.
    """
    ranked = sorted(keys, key=lambda key: (-len(key["codes"]), repr(key)))
    first = ranked[0]
    if any(key["prompted"] != first["prompted"] or _exact(key) != _exact(first) for key in keys):
        raise ValueError(
            "The parts of y were built with different exact states, or only some with prompted. "
            "Join the tables, and build one target."
        )
    codes = list(dict.fromkeys(code for key in ranked for code in key["codes"]))
    places = np.zeros((len(keys), len(codes)), dtype=np.intp)
    for row, key in zip(places, keys, strict=True):
        row[: len(key["codes"])] = [codes.index(code) for code in key["codes"]]
    # One call of a builder that implies a graph would sort its moves by where they lead.
    pairs: list[tuple[Hashable, Any]] = list(
        dict.fromkeys(pair for key in ranked for pair in key["graph"] or ())
    )
    targets = in_order({target for _, target in pairs})
    graph = [pair for target in targets for pair in pairs if pair[1] == target]
    return first | {"codes": codes, "graph": graph or None}, places


def _exact(key: Key) -> set[Hashable] | Literal[True]:
    return True if key["exact"] is True else set(key["exact"])
