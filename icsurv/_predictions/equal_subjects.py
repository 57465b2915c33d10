"""Work out the states of equal subjects once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import wraps
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from icsurv._design.pooling import equal_rows
from icsurv._predictions.curves import own_times
from icsurv._typing import Floats, Ints

if TYPE_CHECKING:
    from icsurv._predictions.piecewise import PiecewiseOccupancy

_Subjects = TypeVar("_Subjects", bound="PiecewiseOccupancy")
# The gradients that may be held at once, for each state or transition.
_MOST_VALUES = 2_000_000


def _groups(subjects: PiecewiseOccupancy, times: Floats) -> tuple[Ints, Ints] | None:
    """One of each kind of subject, and each one's kind; or None if there is little to gain."""
    columns = subjects.marks() if len(subjects) > 1 else None
    # The first few columns mostly show at once that all differ.
    if columns is None or equal_rows(columns[:3], least=2) is None:
        return None
    return equal_rows([*columns, *(times.T if times.ndim > 1 else [])], least=2)


def once_each(
    method: Callable[[_Subjects, Floats], Floats],
) -> Callable[[_Subjects, Floats], Floats]:
    """For a method that gives each subject's values at some times."""

    @wraps(method)
    def pooled(subjects: _Subjects, times: Floats) -> Floats:
        if (groups := _groups(subjects, times)) is None:
            return method(subjects, times)
        first, kind = groups
        return method(subjects.take(first), own_times(times, first))[kind]

    return pooled


def once_each_in_batches(
    method: Callable[[_Subjects, Floats], Iterator[Floats]],
) -> Callable[[_Subjects, Floats], Iterator[Floats]]:
    """For one that gives their gradients, a few subjects at a time."""

    @wraps(method)
    def pooled(subjects: _Subjects, times: Floats) -> Iterator[Floats]:
        most = _MOST_VALUES // max(times.shape[-1] * (subjects.rates.size + subjects.coef.size), 1)
        if (groups := _groups(subjects, times)) is None or len(groups[0]) > most:
            yield from method(subjects, times)
            return
        first, kind = groups
        gradients = np.concatenate(list(method(subjects.take(first), own_times(times, first))))
        for start in range(0, len(kind), most):
            yield gradients[kind[start : start + most]]

    return pooled
