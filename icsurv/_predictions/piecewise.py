"""State probabilities under piecewise-constant intensities, one step at a time.

While the intensities are constant, the probabilities change by a matrix, and every other quantity
grows by a linear function of them. Derivatives in the rates follow the same recursion. A rate with
a formula is followed in short steps, each cut in two as `Formula.tilt` explains.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from icsurv._baselines.curves import rate_shares
from icsurv._baselines.episodes import Episodes
from icsurv._baselines.rates import RateGrid
from icsurv._baselines.shapes import Shapes
from icsurv._design.pooling import number_rows, number_runs
from icsurv._predictions.curves import own_times
from icsurv._predictions.equal_subjects import once_each, once_each_in_batches
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class PiecewiseOccupancy:
    """Subjects with the intensities ``rates[stratum] * exp(coef @ Z)``, in `state` at `start`.

    If Z changes in time, `episodes` holds it. Any `shapes` multiply the rates, and their slopes
    follow the rates among the parameters. `Occupancy` adds the matrices of the steps.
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
    shapes: Shapes = field(default_factory=Shapes)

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

    def marks(self) -> list[np.ndarray] | None:
        """Columns that differ wherever the subjects do, or None if no columns can say that."""
        covariates = list(self.Z.T)
        if (episodes := self.episodes) is not None:
            kind = number_rows([episodes.start, *episodes.Z.T], len(episodes.Z), np.inf)
            covariates = [number_runs(kind, episodes.bounds[:-1], np.diff(episodes.bounds))]
        others = [self.stratum, np.ravel(self.state), self.start.ravel()]
        return [*covariates, *(np.broadcast_to(column, len(self)) for column in others)]

    def since(self, start: Floats, state: Ints | int) -> Self:
        return replace(self, start=start, state=state)

    def order(self) -> Ints:
        """The subjects in an order of risk that does not depend on that of the rows."""
        return np.lexsort([*self.Z.T, *(self.coef @ self.Z.T), self.stratum])

    @once_each
    def at(self, times: Floats) -> Floats:
        """The quantities, with shape (n_subjects, n_times, n_quantities)."""
        parts = self._batches(times, self._depth(False))
        return np.concatenate([some._follow(own, False)[..., 0] for some, own in parts])

    @once_each_in_batches
    def gradients(self, times: Floats) -> Iterator[Floats]:
        """Their derivatives in the coefficients and the baselines, a few subjects at a time."""
        for some, own in self._batches(times, self._depth(True)):
            in_rates, in_slopes, in_coef = np.split(
                some._follow(own, True)[..., 1:],
                [self.grid.size, self.grid.size + len(self.shapes)],
                axis=-1,
            )
            if self.episodes is None:
                in_coef = some._in_coef(in_rates, some.Z[:, None])
            yield some._gather(in_coef, in_rates, in_slopes)

    def intensities(self, times: Floats) -> Floats:
        """With shape (n_subjects, n_times, n_transitions)."""
        by_stratum = np.einsum("thk,sk->sth", self._shares(times), self.rates)
        with np.errstate(over="ignore"):
            return by_stratum[self.stratum] * self._relative(times)

    def intensity_gradients(self, times: Floats) -> Floats:
        in_rates = self._shares(times) * self._relative(times)[..., None]
        in_slopes = np.zeros((*in_rates.shape[:3], len(self.shapes)))
        for j, (h, formula, _) in enumerate(self.shapes):
            in_slopes[:, :, h, j] = self.intensities(times)[..., h] * formula.x(times)
        in_coef = self._in_coef(in_rates, self._covariates(times, times == 0))
        return self._gather(in_coef, in_rates, in_slopes)

    def _relative(self, times: Floats) -> Floats:
        """By subject, time and transition: what multiplies the rate of the piece."""
        risk = self._risk(self._covariates(times, times == 0))
        if not self.shapes:
            return risk
        factors = np.ones((len(self), len(times), len(self.coef)))
        for h, formula, slopes in self.shapes:
            factors[..., h] = formula.factor(times, slopes[:, None])[self.stratum]
        return risk * factors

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

    def _gather(self, in_coef: Floats, in_rates: Floats, in_slopes: Floats) -> Floats:
        """The last two are for each subject's own stratum."""
        own = np.eye(len(self.rates))[self.stratum][:, None, None, :, None]
        sizes = [
            (in_coef, self.coef.size),
            (in_rates[..., None, :] * own, self.rates.size),
            (in_slopes[..., None, :] * own, self.shapes.slopes.size),
        ]
        return np.concatenate([part.reshape(*in_rates.shape[:3], n) for part, n in sizes], -1)

    @property
    def _edges(self) -> Floats:
        """The times at which a step must end."""
        if not self.shapes:
            return self.grid.edges
        return np.union1d(self.grid.edges, self.shapes.mesh(*self.grid.knots[0][[0, -1]]))

    def _batches(self, times: Floats, depth: int) -> Iterator[tuple[Self, Floats]]:
        n_steps = len(self.grid.edges) + times.shape[-1]
        if self.shapes:
            n_steps = 2 * (n_steps + int(self._edges.searchsorted(times.max(initial=0))))
        size = max(1_000_000 // (n_steps * depth), 1)
        for first in range(0, max(len(self), 1), size):
            rows = slice(first, first + size)
            yield self.take(rows), own_times(times, rows)

    def _stops(self, times: Floats) -> tuple[Floats, Ints]:
        """The ends of the steps, in one column or one for each subject, and the times' places."""
        edges = self._edges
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
        places = np.argsort(order, axis=1)[:, : times.shape[-1]]
        if not self.shapes:
            return stops.T, places
        halved = stops.T.repeat(2, axis=0)[:-1]
        halved[1::2] = stops.T[:-1] + np.diff(stops.T, axis=0) / 2
        return halved, 2 * places

    def _warped(self, stops: Floats) -> tuple[Floats, Floats]:
        """Each step's length by transition, and by formula the derivative of its logarithm."""
        shape = len(stops) - 1, len(self)
        lengths = np.empty((len(self.coef), *shape))
        lengths[:], means = np.diff(stops, axis=0), np.empty((len(self.shapes), *shape))
        whole, sign = stops[::2].repeat(2, axis=0), np.tile([[-1.0], [1.0]], (shape[0] // 2, 1))
        for j, (h, formula, slopes) in enumerate(self.shapes):
            own = slopes if len(slopes) == 1 else slopes[self.stratum]
            half = formula.half(whole[:-2], whole[2:], sign, own)
            lengths[h], means[j] = half.length, half.mean
        return lengths, means

    def _follow(self, times: Floats, derivatives: bool) -> Floats:
        """The quantities, with one more axis: the value, and any derivatives in the rates.

        Those in the slopes of any formulas follow. So do those in the coefficients if Z changes, as
        they cannot then be had from the others.
        """
        (stops, places), subject = self._stops(times), np.arange(len(self))
        cell, length = self.grid.cell_after(stops[:-1]), np.diff(stops, axis=0)
        piece, Z = self.grid.piece[:, cell], self._covariates(stops[:-1].T, True)
        warped, means = self._warped(stops) if self.shapes else (length, np.empty(0))
        with np.errstate(over="ignore"):  # a fit without a maximum can have endless hazards
            # Before the first knot every intensity is 0.
            exposure = self._risk(Z).T * (warped * (cell >= 0))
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
            size, shaped = self.grid.size + len(self.shapes), list(self.shapes.formulas)
            p = self.Z.shape[1] * (self.episodes is not None)
            moves = np.zeros((*course.shape[:3], size + len(hazard) * p))
            for k in range(len(steps)):
                advance(moves, k)
                moves[k + 1, subject, :, piece[:, k]] += slopes[:, k] * exposure[:, k, :, None]
                if shaped:
                    in_slopes = slopes[shaped, k] * (hazard[shaped, k] * means[:, k])[..., None]
                    moves[k + 1, ..., self.grid.size : size] += in_slopes.transpose(1, 2, 0)
                if p:
                    in_coef = np.einsum("hir,hi,ij->irhj", slopes[:, k], hazard[:, k], Z[:, k])
                    moves[k + 1, ..., size:] += in_coef.reshape(len(self), n_rows, -1)
            course = np.concatenate([course, moves], axis=-1)
        return course[places, subject[:, None], n_states * (n_rows > n_states) :]
