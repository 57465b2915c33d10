"""Predicted curves, as matrices and as functions of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from icsurv._predictions.curves import Curves
from icsurv._predictions.observed import SETTLED, Observed
from icsurv._support.resources import frugal, require_memory
from icsurv._targets.columns import as_numbers, as_times
from icsurv._typing import Floats

Prediction: TypeAlias = np.ndarray | tuple[Floats, Floats, Floats]

MAX_VALUES = 500_000_000

# How far a curve may move between two of its `x`. Above a value of 10 it grows in proportion.
_STEP, _REFINEMENTS = 0.008, 6


def read_times(times: ArrayLike) -> Floats:
    """Read one time or several, in any order."""
    return as_times(np.atleast_1d(times), "times")


def read_horizons(times: ArrayLike) -> Floats:
    """The same for the ends of restricted means, which may be infinite."""
    when = as_numbers(np.atleast_1d(times), "times")
    read_times(np.where(when == np.inf, 0, when))
    return when


def read_start(start: ArrayLike, n_rows: int) -> Floats:
    """One time, with shape (1,), or one for each row, with shape (n_rows, 1)."""
    when = as_times(np.atleast_1d(start), "start")
    if np.ndim(start) and len(when) != n_rows:
        raise ValueError(
            f"start has {len(when)} times for {n_rows} rows. Give one, or one per row."
        )
    return when[:, None] if np.ndim(start) else when


def read_shares(q: ArrayLike) -> Floats:
    shares = as_numbers(np.atleast_1d(q), "q")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
    return shares


def check_size(n_rows: int, n_times: int, values_each: int = 1) -> None:
    """Refuse a prediction that would not fit in memory."""
    if n_rows * n_times * values_each > MAX_VALUES:
        raise ValueError(
            f"Predicting {n_rows:,} rows at {n_times:,} times exceeds the limit of "
            f"{MAX_VALUES:,} values. Pass fewer times, or predict in batches."
        )
    require_memory(2 * n_rows * n_times * values_each, "This prediction")


@frugal()
def curve_matrix(hazards: Curves, times: Floats, survival: bool) -> Floats:
    """Survival probabilities or cumulative hazards, with one row per subject."""
    check_size(len(hazards), times.shape[-1])
    values = hazards.at(times)
    if survival:
        np.exp(np.negative(values, out=values), out=values)
    return values


def curve_functions(hazards: Curves, times: Floats, survival: bool) -> np.ndarray:
    """One callable per subject. The last of the times is the last observed one."""
    grid, functions = _Grid(hazards, times, survival), np.empty(len(hazards), dtype=object)
    for row in range(len(hazards)):
        functions[row] = _Curve(grid, row)
    return functions


@dataclass(frozen=True)
class _Grid:
    """Times that all the curves share, so close that steps between them follow each curve."""

    curves: Curves
    changes: Floats
    survival: bool

    @cached_property
    def times(self) -> Floats:
        times = self.changes
        for _ in range(_REFINEMENTS):
            parts = np.ceil(self._errors(times).clip(1, 100)).astype(np.intp)
            if not (parts > 1).any():
                break
            places = np.append(0, np.repeat(1 / parts, parts).cumsum())
            whole = np.abs(places - places.round()) < 1e-6
            places[whole] = places[whole].round()
            times = np.unique(np.interp(places, np.arange(len(times)), times))
        return times

    def _errors(self, times: Floats) -> Floats:
        """The most that a curve moves within each step, over what is allowed."""
        ends = np.append(times[:-1], np.nextafter(times[1:], 0))
        errors = np.zeros(len(times) - 1)
        for _, some in self.curves.batches(len(ends)):
            before, after = np.split(curve_matrix(some, ends, self.survival), 2, axis=1)
            with np.errstate(invalid="ignore"):
                moves = np.abs(after - before) / (_STEP * np.maximum(after / 10, 1))
            errors = np.fmax(errors, np.fmax.reduce(moves, axis=0))
        return errors


class _Curve(StepFunction):
    """A StepFunction that is exact at any time: between a sieve's knots, and after the last.

    Few callers read `x` and `y`, which are large, so they are found on demand.
    """

    domain = (0.0, np.inf)

    def __init__(self, grid: _Grid, row: int) -> None:
        self._grid, self._row, self.a, self.b = grid, row, 1.0, 0.0

    @cached_property
    def x(self) -> Floats:
        return self._grid.times

    @cached_property
    def y(self) -> Floats:
        return self._at(self.x)

    def _at(self, times: Floats) -> Floats:
        own = self._grid.curves.take(np.array([self._row]))
        return curve_matrix(own, times, self._grid.survival)[0]

    def __call__(self, x: ArrayLike) -> Floats | float:
        times, observed = read_times(x), Observed.throughout(1, 0, self._grid.changes[-1])
        if observed.beyond(times)[0]:
            is_over = self._grid.survival and self._at(observed.tail[0])[0] < SETTLED
            observed.warn_of_late(times, rows=not is_over)
        values = self.a * self._at(times) + self.b
        return values[0] if len(values) == 1 else values
