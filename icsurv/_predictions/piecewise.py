"""State probabilities under piecewise-constant intensities, one step at a time.

While the intensities are constant, the probabilities change by a matrix, and every other quantity
grows by a linear function of them. Derivatives in the rates follow the same recursion.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from icsurv._baselines.curves import rate_shares
from icsurv._baselines.episodes import Episodes
from icsurv._baselines.rates import RateGrid
from icsurv._predictions.curves import own_times
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class PiecewiseOccupancy:
    """Subjects with the intensities ``rates[stratum] * exp(coef @ Z)``, in `state` at `start`.

    If Z changes in time, `episodes` holds it. `Occupancy` adds the matrices of the steps.
    """

    grid: RateGrid
    rates: Floats
    coef: Floats
    Z: Floats
    stratum: Ints
    smooth: bool = False
    episodes: Episodes | None = None
    start: Floats = field(default_factory=lambda: np.zeros(1))
    state: Ints | int = 0

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        """From the hazards by transition, step and subject, to a matrix by step and subject.

        It has a column for each state, and a row for each state and then for whatever accrues.
        """
        raise NotImplementedError

    def _slopes(self, hazard: Floats, length: Floats, chances: Floats) -> Floats:
        """The derivatives of each matrix times the `chances` before it, in each hazard."""
        raise NotImplementedError

    def _is_smooth(self, transition: int) -> bool:
        raise NotImplementedError

    def _depth(self, derivatives: bool) -> int:
        """The values that one step of one subject takes."""
        raise NotImplementedError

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

    def since(self, start: Floats, state: Ints | int) -> Self:
        return replace(self, start=start, state=state)

    def order(self) -> Ints:
        """The subjects in an order of risk that does not depend on that of the rows."""
        return np.lexsort([*self.Z.T, *(self.coef @ self.Z.T), self.stratum])

    def at(self, times: Floats) -> Floats:
        """The quantities, with shape (n_subjects, n_times, n_quantities)."""
        parts = self._batches(times, self._depth(False))
        return np.concatenate([some._follow(own, False)[..., 0] for some, own in parts])

    def gradients(self, times: Floats) -> Iterator[Floats]:
        """Their derivatives in the coefficients and then the rates, a few subjects at a time."""
        for some, own in self._batches(times, self._depth(True)):
            in_own, in_coef = np.split(some._follow(own, True)[..., 1:], [self.grid.size], axis=-1)
            yield some._gather(
                in_coef if self.episodes else some._in_coef(in_own, some.Z[:, None]), in_own
            )

    def intensities(self, times: Floats) -> Floats:
        """With shape (n_subjects, n_times, n_transitions)."""
        by_stratum = np.einsum("thk,sk->sth", self._shares(times), self.rates)
        with np.errstate(over="ignore"):
            return by_stratum[self.stratum] * self._risk(self._covariates(times, times == 0))

    def intensity_gradients(self, times: Floats) -> Floats:
        Z = self._covariates(times, times == 0)
        in_own = self._shares(times) * self._risk(Z)[..., None]
        return self._gather(self._in_coef(in_own, Z), in_own)

    def _shares(self, times: Floats) -> Floats:
        """By time, transition and rate: what that rate adds to the transition's."""
        grid, shares = self.grid, np.zeros((len(times), len(self.coef), self.grid.size))
        for h, block in enumerate(grid.blocks):
            lower, upper = grid.knots[h][:-1], grid.knots[h][1:]
            shares[:, h, block] = rate_shares(
                lower, upper, times, upper[-1], self._is_smooth(h)
            ) * (upper - lower)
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
        return (in_logs @ np.eye(len(self.coef))[self.grid.transition])[..., None] * Z[
            :, :, None, None
        ]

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
        piece, Z = self.grid.piece[:, cell], self._covariates(stops[:-1].T, True)
        # Before the first knot every intensity is 0.
        exposure = self._risk(Z).T * (length * (cell >= 0))
        with np.errstate(over="ignore"):  # a fit without a maximum can have endless hazards
            hazard = exposure * self.rates[self.stratum, piece]
        steps = self._steps(hazard, length)
        n_rows, n_states = steps.shape[2:]

        def advance(course: Floats, k: int) -> None:
            np.matmul(steps[k], course[k, :, :n_states], out=course[k + 1])
            course[k + 1, :, n_states:] += course[k, :, n_states:]

        course = np.zeros((len(stops), len(self), n_rows, 1))
        course[0, subject, self.state] = 1
        for k in range(len(steps)):
            advance(course, k)
        if derivatives:
            slopes = self._slopes(hazard, length, course[:-1, :, :n_states, 0])
            size, p = self.grid.size, self.Z.shape[1] * (self.episodes is not None)
            moves = np.zeros((*course.shape[:3], size + len(hazard) * p))
            for k in range(len(steps)):
                advance(moves, k)
                moves[k + 1, subject, :, piece[:, k]] += slopes[:, k] * exposure[:, k, :, None]
                if p:
                    in_coef = np.einsum("hir,hi,ij->irhj", slopes[:, k], hazard[:, k], Z[:, k])
                    moves[k + 1, ..., size:] += in_coef.reshape(len(self), n_rows, -1)
            course = np.concatenate([course, moves], axis=-1)
        return course[places, subject[:, None], n_states * (n_rows > n_states) :]
