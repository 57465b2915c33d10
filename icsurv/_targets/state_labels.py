"""Read the user's own names for states, and work out which states each one allows."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.columns import (
    listing,
    parse_number,
    plain_spelling,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._typing import Bools, Ints

Label = int | float | str
# The states that a row allows, or None if nothing was seen.
Code = tuple[Hashable, ...] | None

# Far more than any model takes, so that only a column of something else is refused here.
MAX_LABELS = 200
_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "<na>", "missing", "unknown"}
_BLANK_NUMBERS = {-9, -99, -999, -9999, 99, 999, 9999}


@dataclass(frozen=True)
class Coding:
    """A column of states: each row's place in `codes`, and that of the `initial` state if any."""

    code: Ints
    codes: list[Code]
    exact: tuple[Hashable, ...] | Literal[True]
    initial: int | None

    @classmethod
    def read(
        cls, column: pd.Series, name: str, exact: object, partly_known: object, initial: object
    ) -> "Coding":
        places, labels = read_states(column, name)
        partly = _read_partly_known(partly_known)
        exact_states = read_exact(exact)
        named = [] if exact_states is True else list(exact_states)
        first = [] if initial is None else [_one_label(initial, "initial")]
        members = [state for states in partly.values() for state in states]
        _check_named(name, labels, partly, exact=named, initial=first, partly_known=members)
        warn_of_blanks(
            [own for own in labels if own not in [*partly, *named, *first, *members]], name
        )
        for label, states in partly.items():
            if len({state in named for state in states}) > 1:
                raise ValueError(
                    f"partly_known[{label!r}] mixes exact states with others. An exact state is "
                    "never entered unseen, so give the code only exact states, or only others. If "
                    "it means only that the subject was still followed, make the state missing."
                )
        meanings: list[Code] = [partly.get(label, (label,)) for label in labels]
        known = [(label,) for label in [*labels, *first] if label not in partly]
        if first and first[0] not in labels:  # a state that all have left by their first visit
            known.insert(0, known.pop())
        codes = list(dict.fromkeys([*known, *meanings, *[None] * bool((places < 0).any())]))
        # A missing state has the place -1, which picks the last code.
        code = np.array([*map(codes.index, meanings), len(codes) - 1], dtype=np.intp)[places]
        return cls(code, codes, exact_states, codes.index((first[0],)) if first else None)

    @property
    def is_missing(self) -> Bools:
        """For each code, whether it means not examined."""
        return np.array([code is None for code in self.codes], dtype=bool)

    @property
    def is_exact(self) -> Bools:
        """For each code, whether all its states are exact."""
        exact = self.exact
        return np.array(
            [code is not None and (exact is True or code[0] in exact) for code in self.codes], bool
        )

    def excludes(self, known: int) -> Bools:
        """For each code, whether it rules out the one state of another."""
        state = set(self.codes[known] or ())
        return np.array([code is not None and state.isdisjoint(code) for code in self.codes], bool)


def read_states(column: pd.Series, name: str) -> tuple[Ints, list[Label]]:
    """Each row's place among the labels, or -1. They are in their declared order, or sorted."""
    remedy = "Name each state by one number or one word."
    try:
        places, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name} holds lists, or other collections. {remedy}") from None
    if len(distinct) > MAX_LABELS:
        raise ValueError(
            f"{name} has {len(distinct):,} different values, such as {listing(distinct[:3])}, and "
            f"each would be a state; the limit is {MAX_LABELS}. Check that it is the right column. "
            "Cut a measurement into a few grades, as with pd.cut(..., labels=False), and merge "
            "rare labels."
        )
    found = [_as_label(value) for value in distinct]
    unreadable = np.array([label is None for label in found] + [False])[places]
    if unreadable.any():
        refuse_rows(unreadable, f"{name} is no label", remedy, column.to_numpy(object))
    present = dict.fromkeys(label for label in found if label is not None and label != "")
    labels = in_order(present)
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = dict.fromkeys(map(_as_label, column.cat.categories))
        labels = [label for label in declared if label is not None and label in present]
    _check_spellings(labels, name)
    place = {label: k for k, label in enumerate(labels)}
    renumbered = [-1 if label is None else place.get(label, -1) for label in found]
    return np.array([*renumbered, -1], dtype=np.intp)[places], labels


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Sorted, with numbers before text."""
    return sorted(labels, key=lambda label: (isinstance(label, str), label))


def warn_of_blanks(labels: Iterable[Label], name: str) -> None:
    """Warn of labels that usually stand for a missing value."""
    odd = [label for label in labels if _gist(label) in _BLANKS | _BLANK_NUMBERS]
    if odd:
        warn(
            "blank_state",
            f"{name} has {listing(odd)}, which counts as a state of its own. If it means that the "
            f"state is not known, make it missing first, as with replace({odd[0]!r}, np.nan).",
        )


def _as_label(value: object) -> Label | None:
    """The value as a built-in type, or None if it cannot name a state."""
    if isinstance(value, str):
        return str.strip(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, Real | Decimal) or not math.isfinite(value):
        return None
    whole = math.floor(value)
    # Through its digits, so that 0.1 in single precision is still 0.1.
    digits = str(value) if isinstance(value, np.floating) else value
    return int(whole) if whole == value else float(digits)


def _gist(label: Label) -> Label:
    """What is left of a label when its type, capitals and spaces are put aside."""
    if not isinstance(label, str):
        return label
    number = parse_number(label.replace(",", "."))
    return plain_spelling(label) if number is None or math.isnan(number) else number


def _check_spellings(labels: list[Label], name: str) -> None:
    warn_of_look_alikes(labels, name)
    spellings: dict[Label, list[Label]] = {}
    for label in labels:
        spellings.setdefault(_gist(label), []).append(label)
    for gist, group in spellings.items():
        if len(group) > 1 and not isinstance(gist, str):
            raise ValueError(
                f"{name} has one number written in several ways: {listing(group)}. Write each "
                "state in one way, as with pd.to_numeric."
            )


def _one_label(value: object, argument: str) -> Label:
    label = _as_label(value)
    if label is None or label == "":
        raise ValueError(
            f"{argument} has {value!r} where it needs the label of one state: a number or text."
        )
    return label


def _several_labels(values: object, argument: str) -> list[Label]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return in_order({_one_label(value, argument) for value in several})


def read_exact(exact: object) -> tuple[Label, ...] | Literal[True]:
    if exact is None or isinstance(exact, bool | np.bool_):
        return True if exact else ()
    return tuple(_several_labels(exact, "exact"))


def _read_partly_known(partly_known: Any) -> dict[Label, tuple[Label, ...]]:
    if partly_known is None:
        return {}
    if not isinstance(partly_known, Mapping):
        raise TypeError(
            "partly_known must be a dict from each code to its states, such as {99: [1, 2]}, not "
            f"{partly_known!r}."
        )
    partly = {
        _one_label(code, "partly_known"): tuple(_several_labels(states, f"partly_known[{code!r}]"))
        for code, states in partly_known.items()
    }
    for code, states in partly.items():
        if not states:
            raise ValueError(f"partly_known[{code!r}] is empty. List the states that it allows.")
    return partly


def _check_named(
    name: str, labels: list[Label], partly: dict[Label, tuple[Label, ...]], **named: list[Label]
) -> None:
    """Refuse a label in an argument that is another one misspelt, and warn of one never seen."""
    allowed = [state for label in labels for state in partly.get(label, ())]
    for argument, states in named.items():
        if codes := [state for state in states if state in partly]:
            raise ValueError(
                f"{argument} names {listing(codes)} as a state, but it is a code in partly_known. "
                "Name the states themselves, and give each code a label that no state has."
            )
    spelling = {_gist(label): label for label in [*allowed[::-1], *labels]}
    for argument, states in (named | {"partly_known": [*partly, *named["partly_known"]]}).items():
        absent = [state for state in dict.fromkeys(states) if state not in labels]
        for state in absent:
            if (meant := spelling.get(_gist(state), state)) != state:
                raise ValueError(
                    f"{argument} names {state!r}, but {name} has {meant!r}. Write both in one way."
                    + " Numbers read as text need pd.to_numeric." * (not isinstance(state, str))
                )
        # A code's states may be hidden phases, never seen alone. The fit holds them to its graph.
        if unseen := [state for state in absent if state not in allowed]:
            warn(
                "unseen_label",
                f"{argument} names {listing(unseen)}, which never occurs: {name} has "
                f"{listing(labels) or 'no state'}. Correct the label if it is mistyped.",
            )
