"""State probabilities, and what accrues along with them, under fitted intensities.

While the intensities are constant, the three state probabilities change by a matrix known in
closed form, and every other quantity grows by a linear function of them. Derivatives in the
rates follow the same recursion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import exprel

from icsurv._baselines.rates import RateGrid
from icsurv._typing import Floats, Ints

# From the hazards of a step, shape (3, ...), and its length, to one row per quantity and one
# column per state at the start of the step.
Accrual: TypeAlias = Callable[[Floats, Floats], list[list[Floats | float]]]


def progression_and_death(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The chances of leaving state 0 in each way."""
    staying = exprel(-hazard[0] - hazard[1])
    return [[hazard[0] * staying, 0, 0], [hazard[1] * staying, 0, 0]]


def intensities(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The cumulative intensities, which grow whatever the state."""
    return [[own, own, own] for own in hazard]


def time_in_states(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The mean time spent in each state."""
    leaving = hazard[0] + hazard[1]
    well, ill = exprel(-leaving), exprel(-hazard[2])
    fallen_ill = hazard[0] * _second_difference(leaving, hazard[2])
    return [
        [length * well, 0, 0],
        [length * fallen_ill, length * ill, 0],
        [length * (1 - well - fallen_ill), length * (1 - ill), length],
    ]


def _transitions(hazard: Floats) -> list[list[Floats | float]]:
    leaving, dying = hazard[0] + hazard[1], hazard[2]
    dead = hazard[1] * exprel(-leaving) + hazard[0] * (dying * _second_difference(leaving, dying))
    return [
        [np.exp(-leaving), 0, 0],
        [hazard[0] * _first_difference(leaving, dying), np.exp(-dying), 0],
        [dead, -np.expm1(-dying), 1],
    ]


def _first_difference(x: Floats, y: Floats) -> Floats:
    """(exp(-x) - exp(-y)) / (y - x), also where x equals y."""
    return np.exp(-np.minimum(x, y)) * exprel(-np.abs(x - y))


def _second_difference(x: Floats, y: Floats) -> Floats:
    """The divided difference of exp(-t) at 0, x and y."""
    low, high = np.minimum(x, y), np.maximum(x, y)
    direct = (exprel(-low) - _first_difference(x, y)) / np.maximum(high, 1e-3)
    x, y = np.minimum(x, 1), np.minimum(y, 1)
    series = 1 / 2 - (x + y) / 6 + (x * x + x * y + y * y) / 24 - (x + y) * (x * x + y * y) / 120
    return np.where(high < 1e-3, series, direct)


@dataclass(frozen=True)
class Occupation:
    """Subjects with the intensities ``rates[stratum] * exp(coef @ Z)``, in `state` at `start`.

    The quantities are those of `accrual`, or the state probabilities if there is none.
    """

    grid: RateGrid
    rates: Floats
    coef: Floats
    Z: Floats
    stratum: Ints
    accrual: Accrual | None = None
    start: float = 0.0
    state: int = 0

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints | slice) -> "Occupation":
        return replace(self, Z=self.Z[rows], stratum=self.stratum[rows])

    def at(self, times: Floats) -> Floats:
        """The quantities, with shape (n_subjects, n_times, n_quantities)."""
        return np.concatenate([part[..., 0] for _, part in self._batches(times, False)])

    def gradients(self, times: Floats) -> Iterator[tuple[slice, Floats]]:
        """Their derivatives in the coefficients and then the rates, a few subjects at a time."""
        for rows, part in self._batches(times, True):
            some, in_own = self.take(rows), part[..., 1:]
            # An intensity depends on its linear predictor as it does on the logarithm of its rates.
            in_logs = in_own * self.rates[some.stratum][:, None, None]
            in_coef = (in_logs @ np.eye(3)[self.grid.transition])[..., None] * some.Z[
                :, None, None, None
            ]
            in_rates = (
                in_own[..., None, :] * np.eye(len(self.rates))[some.stratum][:, None, None, :, None]
            )
            sizes = (in_coef, self.coef.size), (in_rates, self.rates.size)
            yield (
                rows,
                np.concatenate([own.reshape(*part.shape[:3], size) for own, size in sizes], -1),
            )

    def _batches(self, times: Floats, derivatives: bool) -> Iterator[tuple[slice, Floats]]:
        """The quantities of a few subjects at a time, with one more axis.

        It holds the value, and with `derivatives` the derivative in each rate after that.
        """
        edges = self.grid.edges
        passed = edges[(edges > self.start) & (edges < times.max(initial=0))]
        stops = np.unique(np.concatenate([[self.start], passed, times]))
        depth = 1 + self.grid.size * derivatives
        size = max(500_000 // (len(stops) * (depth + 10)), 1)
        for first in range(0, max(len(self), 1), size):
            rows = slice(first, first + size)
            course = self.take(rows)._follow(stops, depth)
            yield rows, course[stops.searchsorted(times)].swapaxes(0, 1)

    def _follow(self, stops: Floats, depth: int) -> Floats:
        cell, length = self.grid.cell_after(stops[:-1]), np.diff(stops)[:, None]
        piece, risk = self.grid.piece[:, cell], np.exp((self.coef @ self.Z.T).clip(-300, 300))
        # Before the first knot every intensity is 0.
        exposure = risk[:, None] * (length * (cell >= 0)[:, None])
        hazard = exposure * self.rates.T[piece][..., self.stratum]
        steps = self._steps(hazard, length)
        slopes = [
            self._slope(hazard, length, h) * exposure[h, ..., None, None]
            for h in range(3 if depth > 1 else 0)
        ]
        course = np.zeros((len(stops), len(self), steps.shape[2], depth))
        course[0, :, self.state, 0] = 1
        for k, step in enumerate(steps):
            now, after = course[k], course[k + 1]
            np.matmul(step, now[:, :3], out=after)
            after[:, 3:] += now[:, 3:]
            for h, slope in enumerate(slopes):
                after[..., 1 + piece[h, k]] += (slope[k] @ now[:, :3, :1])[..., 0]
        return course if self.accrual is None else course[:, :, 3:]

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        rows = _transitions(hazard) + (self.accrual(hazard, length) if self.accrual else [])
        steps = np.empty((*hazard.shape[1:], len(rows), 3))
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                steps[..., i, j] = entry
        return steps

    def _slope(self, hazard: Floats, length: Floats, transition: int) -> Floats:
        """Central differences, which are good to about 8 digits on these smooth functions."""
        shift = np.zeros_like(hazard)
        shift[transition] = 1e-5 * np.maximum(hazard[transition], 1)
        change = self._steps(hazard + shift, length) - self._steps(hazard - shift, length)
        return change / (2 * shift[transition, ..., None, None])
