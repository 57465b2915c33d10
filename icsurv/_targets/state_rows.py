"""Histories of states as flat arrays with one entry per row, and their stored form."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, TypedDict

import numpy as np

from icsurv._targets.times import fields_of, refuse_target
from icsurv._typing import Bools, Floats, Ints, Target

# A row's marks. Its state was entered just then; cannot be misclassified; prompted the visit.
ENTERED, CERTAIN, PROMPTED = 1, 2, 4
_FIELDS = ("subject", "times", "codes", "marks", "key")


class Key(TypedDict):
    """What the rows of a target mean. It holds only built-in types, and is part of its format.

    Attributes
    ----------
    codes : list
        For each code, a tuple of the states that it allows, or None for any that is not exact.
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
        code = places[which[subject], code]
        return cls(subject, time.astype(float), code, marks.astype(np.intp), key, y["subject"])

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


def holds_states(y: Any) -> bool:
    """Whether y is a `MultiStateSurv` array."""
    return "marks" in fields_of(y)


def _joined(keys: Sequence[Key]) -> tuple[Key, Ints]:
    """One key for all, and the place in it of each one's codes."""
    first = keys[0]
    if any(key["prompted"] != first["prompted"] or _exact(key) != _exact(first) for key in keys):
        raise ValueError(
            "The parts of y were built with different exact states, or only some with prompted. "
            "Join the tables, and build one target."
        )
    codes = list(dict.fromkeys(code for key in keys for code in key["codes"]))
    places = np.zeros((len(keys), len(codes)), dtype=np.intp)
    for own, key in zip(places, keys, strict=True):
        own[: len(key["codes"])] = [codes.index(code) for code in key["codes"]]
    graph = list(dict.fromkeys(pair for key in keys for pair in key["graph"] or ()))
    return first | {"codes": codes, "graph": graph or None}, places


def _exact(key: Key) -> set[Hashable] | bool:
    return True if key["exact"] is True else set(key["exact"])
