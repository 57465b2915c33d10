"""State probabilities, and what accrues along with them, under fitted intensities.

While the intensities are constant, the three state probabilities change by a matrix known in
closed form, and every other quantity grows by a linear function of them. Derivatives in the
rates follow the same recursion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
from scipy.special import exprel

from icsurv._baselines.curves import rate_shares
from icsurv._baselines.episodes import Episodes
from icsurv._baselines.rates import RateGrid
from icsurv._predictions.curves import own_times
from icsurv._predictions.occupancy import Quantity, Staying
from icsurv._typing import Bools, Floats, Ints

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

    The quantities are those of `accrual`, or the state probabilities if there is none. `start`,
    `state` and the times are common, or else have one row for each subject. If Z changes in time,
    `episodes` holds it.
    """

    grid: RateGrid
    rates: Floats
    coef: Floats
    Z: Floats
    stratum: Ints
    smooth: bool = False
    episodes: Episodes | None = None
    accrual: Accrual | None = None
    start: Floats = field(default_factory=lambda: np.zeros(1))
    state: Ints | int = 0

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints | slice) -> Self:
        return replace(
            self,
            Z=self.Z[rows],
            stratum=self.stratum[rows],
            episodes=self.episodes and self.episodes.take(np.arange(len(self))[rows]),
            start=own_times(self.start, rows),
            state=self.state if isinstance(self.state, int) else self.state[rows],
        )

    @property
    def origin(self) -> float:
        return float(self.grid.edges[0])

    def since(self, start: Floats, state: Ints | int) -> Self:
        return replace(self, start=start, state=state)

    def following(self, quantity: Quantity) -> Self:
        accruals = {
            Quantity.INCIDENCE: progression_and_death,
            Quantity.TIME: time_in_states,
            Quantity.INTENSITIES: intensities,
        }
        return replace(self, accrual=accruals.get(quantity))

    def leaving(self, states: list[int]) -> "EndpointHazards":
        # State 0 is the same on either clock, and far cheaper on the forward one.
        return EndpointHazards(self if len(states) > 1 else Occupation(**vars(self)), states)

    def slowest(self, time: float) -> Floats:
        rates = self.intensities(np.array([time]))[:, 0]
        return np.minimum(rates[:, 0] + rates[:, 1], rates[:, 2])

    def order(self) -> Ints:
        return np.lexsort([*self.Z.T, *(self.coef @ self.Z.T), self.stratum])

    def at(self, times: Floats) -> Floats:
        """The quantities, with shape (n_subjects, n_times, n_quantities)."""
        parts = self._batches(times, self.grid.size // 3 + 10)
        return np.concatenate([some._follow(own, False)[..., 0] for some, own in parts])

    def gradients(self, times: Floats) -> Iterator[Floats]:
        """Their derivatives in the coefficients and then the rates, a few subjects at a time."""
        for some, own in self._batches(times, 2 * self.rates.size + 10):
            in_own, in_coef = np.split(some._follow(own, True)[..., 1:], [self.grid.size], axis=-1)
            yield some._gather(
                in_coef if self.episodes else some._in_coef(in_own, some.Z[:, None]), in_own
            )

    def intensities(self, times: Floats) -> Floats:
        """Of the three transitions, with shape (n_subjects, n_times, 3)."""
        by_stratum = np.einsum("thk,sk->sth", self._shares(times), self.rates)
        return by_stratum[self.stratum] * self._risk(self._covariates(times, times == 0))

    def intensity_gradients(self, times: Floats) -> Floats:
        Z = self._covariates(times, times == 0)
        in_own = self._shares(times) * self._risk(Z)[..., None]
        return self._gather(self._in_coef(in_own, Z), in_own)

    def deaths_when_ill(self, times: Floats) -> Floats:
        """The density of a death after progression."""
        return self.at(times)[..., 1] * self.intensities(times)[..., 2]

    def deaths_when_ill_gradients(self, times: Floats) -> Floats:
        in_chance = (
            np.concatenate(list(self.gradients(times)))[:, :, 1] * self.intensities(times)[..., 2:]
        )
        return in_chance + self.at(times)[..., 1:2] * self.intensity_gradients(times)[:, :, 2]

    def _shares(self, times: Floats) -> Floats:
        """What each rate adds to each transition's, with shape (n_times, 3, n_rates)."""
        grid, shares = self.grid, np.zeros((len(times), 3, self.grid.size))
        for h, block in enumerate(grid.blocks):
            lower, upper = grid.knots[h][:-1], grid.knots[h][1:]
            shares[:, h, block] = rate_shares(lower, upper, times, upper[-1], self.smooth) * (
                upper - lower
            )
        return shares

    def _covariates(self, times: Floats, after: Bools | bool) -> Floats:
        """Z at some times, or just after them, with shape (n_subjects, 1 or n_times, n_terms)."""
        if self.episodes is None:
            return self.Z[:, None]
        return self.episodes.Z[self.episodes.find(np.arange(len(self))[:, None], times, after)]

    def _risk(self, Z: Floats) -> Floats:
        return np.exp((Z @ self.coef.T).clip(-300, 300))

    def _in_coef(self, in_own: Floats, Z: Floats) -> Floats:
        """From derivatives in the rates of each subject's own stratum."""
        # An intensity depends on its linear predictor as it does on the logarithm of its rates.
        in_logs = in_own * self.rates[self.stratum][:, None, None]
        return (in_logs @ np.eye(3)[self.grid.transition])[..., None] * Z[:, :, None, None]

    def _gather(self, in_coef: Floats, in_own: Floats) -> Floats:
        own = np.eye(len(self.rates))[self.stratum][:, None, None, :, None]
        sizes = (in_coef, self.coef.size), (in_own[..., None, :] * own, self.rates.size)
        return np.concatenate([part.reshape(*in_own.shape[:3], size) for part, size in sizes], -1)

    def _batches(self, times: Floats, depth: int) -> Iterator[tuple[Self, Floats]]:
        size = max(1_000_000 // ((len(self.grid.edges) + times.shape[-1]) * depth), 1)
        for first in range(0, max(len(self), 1), size):
            rows = slice(first, first + size)
            yield self.take(rows), own_times(times, rows)

    def _stops(self, times: Floats) -> tuple[Floats, Ints]:
        """The ends of the steps, in one column or one for each subject, and the times' places."""
        edges = self.grid.edges
        passed = edges[(edges > self.start.min(initial=np.inf)) & (edges < times.max(initial=0))]
        if self.episodes is not None:
            episodes, changes = (
                self.episodes,
                np.zeros((len(self), np.diff(self.episodes.bounds).max(initial=0))),
            )
            changes[
                episodes.subject, np.arange(len(episodes.start)) - episodes.bounds[episodes.subject]
            ] = episodes.start
            passed = np.hstack(
                [np.tile(passed, (len(self), 1)), changes.clip(0, times.max(initial=0))]
            )
        n_rows = len(self) if max(passed.ndim, times.ndim, self.start.ndim) > 1 else 1
        stops = np.hstack(
            [np.broadcast_to(own, (n_rows, own.shape[-1])) for own in (times, self.start, passed)]
        )
        order = np.argsort(stops, axis=1, kind="stable")
        stops = np.maximum(np.take_along_axis(stops, order, 1), self.start)
        return stops.T, np.argsort(order, axis=1)[:, : times.shape[-1]]

    def _follow(self, times: Floats, derivatives: bool) -> Floats:
        """The quantities, with one more axis: the value, and any derivatives in the rates.

        Those in the coefficients follow if Z changes, as they cannot be had from the others.
        """
        (stops, places), subject = self._stops(times), np.arange(len(self))
        cell, length = self.grid.cell_after(stops[:-1]), np.diff(stops, axis=0)
        piece = self.grid.piece[:, cell]
        # Before the first knot every intensity is 0.
        Z = self._covariates(stops[:-1].T, True)
        exposure = self._risk(Z).T * (length * (cell >= 0))
        hazard, p = (
            exposure * self.rates[self.stratum, piece],
            self.Z.shape[1] * (self.episodes is not None),
        )
        steps = self._steps(hazard, length)
        slopes = [
            self._slope(hazard, length, h) * exposure[h, ..., None, None]
            for h in range(3 * derivatives)
        ]
        course = np.zeros(
            (len(stops), len(self), steps.shape[2], 1 + (self.grid.size + 3 * p) * derivatives)
        )
        course[0, subject, self.state, 0] = 1
        for k, step in enumerate(steps):
            now, after = course[k], course[k + 1]
            np.matmul(step, now[:, :3], out=after)
            after[:, 3:] += now[:, 3:]
            for h, slope in enumerate(slopes):
                moved = slope[k] @ now[:, :3, :1]
                after[subject, :, 1 + piece[h, k]] += moved[..., 0]
                if p:
                    own = slice(1 + self.grid.size + h * p, 1 + self.grid.size + (h + 1) * p)
                    after[..., own] += (
                        moved * (self.rates[self.stratum, piece[h, k]][:, None] * Z[:, k])[:, None]
                    )
        return course[places, subject[:, None], 0 if self.accrual is None else 3 :]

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


@dataclass(frozen=True)
class EndpointHazards(Staying):
    """The cumulative hazards of leaving state 0, or of death."""

    subjects: Occupation

    def rates(self, times: Floats) -> Floats:
        intensities = self.subjects.intensities(times)
        if len(self.states) == 1:
            return intensities[..., 0] + intensities[..., 1]
        chances = self.subjects.at(times)
        density = chances[..., 0] * intensities[..., 1] + self.subjects.deaths_when_ill(times)
        return density / chances[..., :2].sum(axis=2).clip(1e-300)

    def rate_gradients(self, times: Floats) -> Floats:
        subjects = self.subjects
        in_rates = subjects.intensity_gradients(times)
        if len(self.states) == 1:
            return in_rates[:, :, 0] + in_rates[:, :, 1]
        chances, in_chances = subjects.at(times), np.concatenate(list(subjects.gradients(times)))
        in_density = chances[..., :1] * in_rates[:, :, 1] + subjects.deaths_when_ill_gradients(
            times
        )
        in_density += in_chances[:, :, 0] * subjects.intensities(times)[..., 1:2]
        in_alive = self.rates(times)[..., None] * in_chances[:, :, :2].sum(axis=2)
        return (in_density - in_alive) / chances[..., :2].sum(axis=2, keepdims=True)
