"""Predicted curves, as matrices and as functions of time."""

from typing import Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from icsurv._support.resources import frugal, require_memory
from icsurv._targets.columns import as_times
from icsurv._typing import Floats, Ints

Prediction: TypeAlias = np.ndarray | tuple[Floats, Floats, Floats]

MAX_VALUES = 500_000_000


class Curves(Protocol):
    """One nondecreasing function of time per subject."""

    def __len__(self) -> int: ...

    def take(self, rows: Ints) -> Self: ...

    def at(self, times: Floats) -> Floats:
        """Every subject at every time."""


def read_times(times: ArrayLike) -> Floats:
    """Read one time or several, in any order."""
    return as_times(np.atleast_1d(times), "times")


def check_size(n_rows: int, n_times: int, values_each: int = 1) -> None:
    """Refuse a prediction that would not fit in memory."""
    if n_rows * n_times * values_each > MAX_VALUES:
        raise ValueError(
            f"Predicting {n_rows:,} rows at {n_times:,} times exceeds the limit of "
            f"{MAX_VALUES:,} values. Pass fewer times, or predict in batches."
        )
    require_memory(2 * n_rows * n_times * values_each, "This prediction")


def predict_curves(
    curves: Curves, grid: Floats, return_array: bool, times: ArrayLike | None, survival: bool
) -> np.ndarray:
    """The curves, or with `survival` exp(-curve), in the form that the caller asked for."""
    if not isinstance(return_array, bool | np.bool_):
        raise TypeError("return_array must be True or False. Pass times by name: times=...")
    if times is not None:
        return curve_matrix(curves, read_times(times), survival)
    return (curve_matrix if return_array else curve_functions)(curves, grid, survival)


@frugal()
def curve_matrix(hazards: Curves, times: Floats, survival: bool) -> Floats:
    """Survival probabilities or cumulative hazards, with one row per subject."""
    check_size(len(hazards), len(times))
    values = hazards.at(times)
    if survival:
        np.exp(np.negative(values, out=values), out=values)
    return values


def curve_functions(hazards: Curves, times: Floats, survival: bool) -> np.ndarray:
    """One callable per subject."""
    values = curve_matrix(hazards, times, survival)
    functions = np.empty(len(hazards), dtype=object)
    for row in range(len(hazards)):
        functions[row] = _Curve(times, values[row], hazards.take(np.array([row])), survival)
    return functions


class _Curve(StepFunction):
    """A StepFunction that is exact at any time: between a sieve's knots, and after the last."""

    def __init__(self, x: Floats, y: Floats, hazards: Curves, survival: bool) -> None:
        super().__init__(x, y, domain=(0, np.inf))
        self._hazards, self._survival = hazards, survival

    def __call__(self, x: ArrayLike) -> Floats | float:
        values = self.a * curve_matrix(self._hazards, read_times(x), self._survival)[0] + self.b
        return values[0] if len(values) == 1 else values
