"""Predicted curves, as matrices and as functions of time."""

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from icsurv._baselines.curves import Hazards
from icsurv._targets.columns import as_times
from icsurv._typing import Floats

MAX_VALUES = 500_000_000


def read_times(times: ArrayLike) -> Floats:
    """Read one time or several, in any order."""
    return as_times(np.atleast_1d(times), "times")


def curve_matrix(hazards: Hazards, times: Floats, survival: bool) -> Floats:
    """Survival probabilities or cumulative hazards, with one row per subject."""
    if len(hazards) * len(times) > MAX_VALUES:
        raise ValueError(
            f"Predicting {len(hazards):,} rows at {len(times):,} times exceeds the limit of "
            f"{MAX_VALUES:,} values. Pass fewer times, or predict in batches."
        )
    values = hazards.at(times)
    if survival:
        np.exp(np.negative(values, out=values), out=values)
    return values


def curve_functions(hazards: Hazards, times: Floats, survival: bool) -> np.ndarray:
    """One callable per subject."""
    values = curve_matrix(hazards, times, survival)
    functions = np.empty(len(hazards), dtype=object)
    for row in range(len(hazards)):
        functions[row] = _Curve(times, values[row], hazards.take(np.array([row])), survival)
    return functions


class _Curve(StepFunction):
    """A StepFunction that is exact at any time: between a sieve's knots, and after the last."""

    def __init__(self, x: Floats, y: Floats, hazards: Hazards, survival: bool) -> None:
        super().__init__(x, y, domain=(0, np.inf))
        self._hazards, self._survival = hazards, survival

    def __call__(self, x: ArrayLike) -> Floats | float:
        values = self.a * curve_matrix(self._hazards, read_times(x), self._survival)[0] + self.b
        return values[0] if len(values) == 1 else values
