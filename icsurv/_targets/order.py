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

from icsurv._typing import Ints, Target

P = ParamSpec("P")
R = TypeVar("R")

# The arguments of public functions that hold one row per subject.
_BY_SUBJECT = {
    *("X", "y", "sample_weight", "groups", "strata", "cluster", "start", "labels"),
    *("risk", "survival", "mean", "left", "right", "entry", "time", "death"),
}
_CARRY = "Name the column in the builder's covariates, and take it from X, as in X.pop('weight')."


@dataclass(frozen=True)
class _Source:
    """The subjects of a target, and the table that it came from if that was in another order."""

    ids: pd.Index
    n_rows: int
    unsorted: pd.Index | None


# A target is a plain array, which has no room for labels. An entry goes when its target does.
_SOURCES: dict[int, _Source] = {}


def remember_source(y: Target, ids: pd.Index, subject: Ints, data: object) -> None:
    """Note that `y` holds the subjects of a table, sorted. `subject` numbers the table's rows."""
    index = data.index if isinstance(data, pd.DataFrame) and (np.diff(subject) < 0).any() else None
    _SOURCES[id(y)] = _Source(ids, len(subject), index)
    weakref.finalize(y, _SOURCES.pop, id(y), None)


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
    for (first, one), (second, other) in combinations(tables.items(), 2):
        if _disagree(one.index, other.index):
            raise ValueError(
                f"{first} and {second} have the same labels in different orders, and rows are "
                f"matched by position. Pass {second}.loc[{first}.index]; or if the positions are "
                f"right and the labels mean nothing, {second}.to_numpy()."
            )
    y = arguments.get("y")
    if isinstance(y, np.ndarray) and y.ndim == 1:
        for name, table in tables.items():
            _check_against(y, name, table)


def _check_against(y: Target, name: str, table: pd.Series | pd.DataFrame) -> None:
    if len(table) > len(y) and table.iloc[len(y) :].isna().to_numpy().all():
        raise ValueError(
            f"Lengths differ: {name} ends in {len(table) - len(y)} blank rows, which y does not "
            "have. Remove them from the table with dropna(how='all')."
        )
    source = _SOURCES.get(id(y))
    if source is None:
        return
    if len(y) != len(table) == source.n_rows:
        raise ValueError(
            f"Lengths differ: {name} has one row per visit, but y has one per subject. {_CARRY}"
        )
    from_file = source.unsorted is not None and table.index.is_(source.unsorted)
    if len(table) == len(y) and (from_file or _disagree(source.ids, table.index)):
        raise ValueError(
            f"{name} is in the order of its table, but y is sorted by {source.ids.name!r}, and "
            f"rows are matched by position. {_CARRY}"
        )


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
