"""Arguments are matched by position, so refuse those whose labels say that they do not match."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import signature
from itertools import combinations
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd

from icsurv._targets.spells import stated_subjects
from icsurv._typing import Ints, Target

P = ParamSpec("P")
R = TypeVar("R")

# The arguments of public functions that hold one row per subject.
_BY_SUBJECT = {
    *("X", "y", "sample_weight", "groups", "strata", "cluster", "start", "labels"),
    *("history", "state"),
    *("risk", "survival", "mean", "left", "right", "entry", "time", "death", "cause"),
    *("deadline", "origin_left", "origin_right", "event_left", "event_right", "growth"),
}
_CARRY = "Name the column in the builder's covariates, and take it from X, as in X.pop('weight')."


@dataclass(frozen=True)
class _Source:
    """Where a builder's rows came from: the place among `ids` of each row of its table."""

    ids: pd.Index
    places: Ints
    index: pd.Index | None
    name_rows: bool  # the rows of repeated events are only numbered

    def places_of(self, labels: pd.Index) -> Ints | None:
        """Those of some rows of the table, if the labels name one for each subject."""
        index, n = self.index, len(self.ids)
        if index is None or len(labels) != n or labels.names != index.names:
            return None
        if labels.is_(index):
            return self.places
        # Fresh row numbers, and the subjects' own names, say nothing of the table's rows.
        if not index.is_unique or labels.equals(pd.RangeIndex(n)) or labels.equals(self.ids):
            return None
        rows = index.get_indexer(labels)
        is_each = (rows >= 0).all() and len(np.unique(self.places[rows])) == n
        return self.places[rows] if is_each else None


# A target is a plain array, which has no room for labels. An entry goes when its object does.
_SOURCES: dict[int, _Source] = {}


def remember_source(
    X: pd.DataFrame, y: Target, places: Ints, data: object
) -> tuple[pd.DataFrame, Target]:
    """Note which row of `X` and `y` each row of a table went to, and return them."""
    index = data.index if isinstance(data, pd.DataFrame) else None
    for built in (X, y):
        _SOURCES[id(built)] = _Source(X.index, places, index, stated_subjects(y) is None)
        weakref.finalize(built, _SOURCES.pop, id(built), None)
    return X, y


def same_order(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public function run `check_order` on its arguments."""
    names = list(signature(function).parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        given = dict(zip(names, args, strict=False)) | kwargs
        check_order(**{name: own for name, own in given.items() if name in _BY_SUBJECT})
        return function(*args, **kwargs)

    return checked


def check_order(**arguments: object) -> None:
    tables = {
        name: own for name, own in arguments.items() if isinstance(own, pd.Series | pd.DataFrame)
    }
    X, y = arguments.get("X"), arguments.get("y", arguments.get("history"))
    source = _SOURCES.get(id(y))
    if y is None and isinstance(X, pd.DataFrame) and id(X) in _SOURCES:
        source = _SOURCES[id(X)] if X.index.equals(_SOURCES[id(X)].ids) else None
    for name, table in list(tables.items()):
        if isinstance(y, np.ndarray) and y.ndim == 1:
            _refuse_blank_end(name, table, len(y))
        if source is not None and _is_known_to_match(name, table, source):
            del tables[name]
    for (first, one), (second, other) in combinations(tables.items(), 2):
        if _disagree(one.index, other.index):
            raise ValueError(
                f"{first} and {second} have the same labels in different orders, and rows are "
                f"matched by position. If the labels name the same subjects, pass "
                f"{second}.loc[{first}.index]. If the positions are right, {second}.to_numpy()."
            )


def _refuse_blank_end(name: str, table: pd.Series | pd.DataFrame, n_rows: int) -> None:
    if len(table) > n_rows and table.iloc[n_rows:].isna().to_numpy().all():
        raise ValueError(
            f"Lengths differ: {name} ends in {len(table) - n_rows} blank rows, which y does not "
            "have. Remove them from the table with dropna(how='all')."
        )


def _is_known_to_match(name: str, table: pd.Series | pd.DataFrame, source: _Source) -> bool:
    """Whether the builder's table shows the order to be right. A wrong one is refused."""
    if len(source.ids) != len(table) == len(source.places):
        raise ValueError(
            f"Lengths differ: {name} has one row per visit, but y has one per subject. {_CARRY}"
        )
    places = source.places_of(table.index)
    if places is None:
        is_wrong = source.name_rows and _disagree(source.ids, table.index)
    else:
        is_wrong = bool((np.diff(places) < 0).any())
    if is_wrong:
        raise ValueError(
            f"{name} is in the order of its table, but the builder sorted the subjects, and rows "
            f"are matched by position. {_CARRY}"
        )
    return places is not None


def _disagree(one: pd.Index, other: pd.Index) -> bool:
    if len(one) != len(other) or one.nlevels != other.nlevels or one.equals(other):
        return False
    codes = one.append(other).factorize(use_na_sentinel=False)[0].reshape(2, -1)
    moved = codes[0] != codes[1]
    if np.array_equal(*np.sort(codes)):
        return bool(moved.any())
    # A fold holds only some of the labels. Row numbers can overlap by chance, but names do not.
    are_names = one.dtype.kind == "O" or (one.name is not None and one.name == other.name)
    return bool(are_names and np.isin(codes[0, moved], codes[1]).any())
