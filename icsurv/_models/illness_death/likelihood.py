"""Likelihood of the Markov illness-death model: densities (3.4) and (4.2) of Boruvka (2013).

With intensities a01, a02 and a12, let S0 be the chance of staying well from entry, and S1(u, t)
that of surviving from u to t when ill. A subject who is followed to t, and dies then if δ = 1, has

    ∫ S0(u) a01(u) S1(u, t) a12(t)^δ du  +  S0(t) a02(t)^δ.

The integral is over the window in which it may have progressed, and the second term counts only if
it may not have.

Outside its window a subject's history is certain, and has a Poisson likelihood. Inside, it is a sum
over paths, whose gradient is the mean of theirs. The solver's increments are the rates themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.illness_death import path_curvature
from icsurv._models.illness_death.histories import Histories, Windows
from icsurv._models.illness_death.path_curvature import PredictorSlopes
from icsurv._models.illness_death.paths import Paths
from icsurv._typing import Bools, Floats, Ints, Target

_LEAST_COST = 1e-13


@dataclass(frozen=True)
class IllnessDeathLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``.

    Transition h has the predictor ``offset[h] + columns @ loading[h] @ θ``. Sums over subjects are
    taken in the `columns`, which are fewer than the coefficients.
    """

    bounded: ClassVar[bool] = True

    grid: RateGrid
    seen: Histories
    columns: Floats
    loading: Floats
    offset: Floats
    weight: Floats
    penalty: Floats

    @cached_property
    def acted_on(self) -> list[int]:
        """The transitions that have coefficients."""
        return [h for h, loading in enumerate(self.loading) if loading.any()]

    def predictor(self, coef: Floats) -> Floats:
        return self.offset + self.loading @ coef @ self.columns.T

    @cached_property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @cached_property
    def tally(self) -> Floats:
        """The weight of the certain events in each piece."""
        found = np.bincount(self.seen.event.ravel(), np.tile(self.weight, 3), self.grid.size + 1)
        return found[:-1].astype(float)

    @property
    def usable(self) -> Bools:
        return self.seen.possible

    @property
    def anchors(self) -> Ints:
        """There are few pieces, so each is a run of its own."""
        return np.arange(self.grid.size)

    def at(self, coef: Floats, increments: Floats) -> "IllnessDeathPoint":
        return IllnessDeathPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["IllnessDeathLikelihood", float]:
        held = replace(
            self,
            columns=self.columns[:, :0],
            loading=self.loading[:, :0, :0],
            offset=self.predictor(coef),
            penalty=np.zeros((0, 0)),
        )
        return held, -float(coef @ self.penalty @ coef) / 2


class IllnessDeathPoint:
    """The likelihood and its gradient at one value of the parameters.

    `terms` holds each subject's log-likelihood, and then its three martingale residuals.
    `hazards` holds its three cumulative hazards, as expected given its data.
    """

    def __init__(self, model: IllnessDeathLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        grid, seen, weight = model.grid, model.seen, model.weight
        # An outlier must not overflow, even when squared.
        self._predictor = predictor = model.predictor(coef).clip(-300, 300)
        self._risk = np.exp(predictor)
        growth = seen.spent @ np.concatenate([increments, [0], grid.levels(increments)])
        # After a huge rate, rounding can make a difference of levels negative, and so a gain.
        self._hazard = self._risk * np.maximum(growth, 0, out=growth).reshape(3, -1)
        count, logs = seen.event < grid.size, np.log(np.append(increments, 1)).take(seen.event)
        self.terms = np.vstack(
            [(count * predictor + logs - self._hazard).sum(axis=0), count - self._hazard]
        )
        self.hazards = self._hazard.copy()
        gain, cost = self._sum(self._gradient) or (0, 0)
        self.value = float(weight @ self.terms[0] - coef @ model.penalty @ coef / 2)
        pull = np.tensordot((weight * self.terms[1:]) @ model.columns, model.loading)
        self.coef_gradient = pull - model.penalty @ coef
        self._inverse = np.divide(1, increments, out=np.zeros(grid.size), where=model.tally > 0)
        self.gain = gain + model.tally * self._inverse
        cost += grid.in_rates(seen.spent.T @ (weight * self._risk).ravel())
        # Nobody is in state 1 until some rate of progression is positive.
        self.cost = np.maximum(cost, _LEAST_COST * model.total_weight)

    def _paths(self, windows: Windows) -> Paths:
        """Paths far outnumber subjects, so they are built again each time and never kept."""
        predictor = self._predictor.take(windows.rows, axis=1)
        return Paths(self._model.grid, windows, predictor, self.increments)

    def _sum(self, parts: Callable[[Paths, Floats], list[Floats]]) -> list[Floats]:
        """Add up the `parts` of each batch of windows."""
        totals: list[Floats] = []
        for windows in self._model.seen.windows:
            more = parts(self._paths(windows), self._model.weight[windows.rows])
            totals = [a + b for a, b in zip(totals, more, strict=True)] if totals else more
        return totals

    def _gradient(self, paths: Paths, weight: Floats) -> list[Floats]:
        own = np.vstack([paths.log_likelihood, paths.count - paths.hazard])
        self.terms[:, paths.windows.rows] += own
        self.hazards[:, paths.windows.rows] += paths.hazard
        return [
            self._in_pieces(paths, part.ravel())
            for part in (paths.gains(weight), paths.costs(weight))
        ]

    def _in_pieces(self, paths: Paths, values: Floats) -> Floats:
        """Add up the cells of each piece, along the first axis."""
        piece = paths.piece.ravel()
        starts = np.flatnonzero(piece > np.append(-1, piece[:-1]))
        found = np.zeros((self._model.grid.size, *values.shape[1:]))
        found[piece[starts]] = np.add.reduceat(values, starts)
        return found

    def scores(self) -> Scores:
        model, n = self._model, len(self._model.weight)
        pool = pooling(np.tile(np.arange(n), 3), n, -self._risk.ravel()) @ model.seen.spent
        rates = np.empty((n, model.grid.size))
        for first in range(0, n, 10_000):
            rates[first : first + 10_000] = model.grid.in_rates(
                pool[first : first + 10_000].toarray()
            )
        transition, rows = np.nonzero(model.seen.event < model.grid.size)
        piece = model.seen.event[transition, rows]
        rates[rows, piece] += self._inverse[piece]
        for windows in model.seen.windows:
            paths = self._paths(windows)
            own = paths.scores().reshape(-1, len(windows.rows))
            rates[windows.rows] += self._in_pieces(paths, own).T
        rates *= model.weight[:, None]
        coef, residuals = np.zeros((n, len(self.coef))), model.weight * self.terms[1:]
        for h in model.acted_on:
            coef += (model.columns * residuals[h, :, None]) @ model.loading[h]
        return Scores(coef, rates, np.asarray)

    def _by_column(self, paths: Paths, slopes: Floats, columns: Floats) -> Floats:
        """Add up slopes by transition, cell and subject, into those by rate and column."""
        return self._in_pieces(paths, slopes.reshape(paths.piece.size, -1) @ columns)

    def _certain_cost_slopes(self) -> Floats:
        """Those of the time outside the windows, by predictor, rate and column."""
        model, (n, p) = self._model, self._model.columns.shape
        slopes = np.zeros((3, model.grid.size, p))
        for h in model.acted_on:
            exposed = model.columns * (model.weight * self._risk[h])[:, None]
            slopes[h] = model.grid.in_rates((model.seen.spent[h * n : (h + 1) * n].T @ exposed).T).T
        return slopes

    def cost_slopes(self) -> Floats:
        """The derivatives of each rate's `cost` in θ."""
        model, slopes = self._model, self._certain_cost_slopes()
        for windows in model.seen.windows:
            paths = self._paths(windows)
            columns = model.columns[windows.rows] * model.weight[windows.rows, None]
            for h in model.acted_on:
                slopes[h] += self._by_column(paths, PredictorSlopes(paths, h).of_costs(), columns)
        is_above_floor = self.cost > _LEAST_COST * model.total_weight
        return (slopes @ model.loading).sum(axis=0) * is_above_floor[:, None]

    @cached_property
    def _curvature(self) -> tuple[Floats, Floats, Floats]:
        model, across = self._model, self._certain_cost_slopes()
        half = np.diag(model.tally * self._inverse**2 / 2)
        # Each subject's curvature in its three predictors.
        bend = np.eye(3)[..., None] * self._hazard
        for windows in model.seen.windows:
            paths, weight = self._paths(windows), model.weight[windows.rows]
            in_cells = path_curvature.in_rates(paths, weight).reshape(paths.piece.size, -1)
            half += self._in_pieces(paths, self._in_pieces(paths, in_cells).T)
            columns = model.columns[windows.rows] * weight[:, None]
            for h in model.acted_on:
                slopes = PredictorSlopes(paths, h)
                bend[h][:, windows.rows] += slopes.in_predictors()
                across[h] += self._by_column(paths, slopes.in_rates(), columns)
        cross = (across @ model.loading).sum(axis=0)
        return self._in_coef(bend * model.weight), cross, half + half.T

    def _in_coef(self, bend: Floats) -> Floats:
        """The curvature in θ, from each subject's in its predictors."""
        model, top = self._model, self._model.penalty.astype(float)
        for h, g in combinations_with_replacement(model.acted_on, 2):
            moments = (model.columns.T * bend[h, g]) @ model.columns
            part = model.loading[h].T @ moments @ model.loading[g]
            top += part if h == g else part + part.T
        return top

    def curvature(self, cells: Bools) -> DenseCurvature:
        top, cross, block = self._curvature
        interior = self._model.seen.certain[cells]
        return DenseCurvature(top, cross[cells], block[cells][:, cells], interior)


def subject_terms(y: Target, grid: RateGrid, predictor: Floats, rates: Floats) -> Floats:
    """The `terms` of some subjects. `predictor` has shape (3, n_subjects)."""
    with np.errstate(all="ignore"):
        likelihood = IllnessDeathLikelihood(
            grid,
            Histories.place(y, grid),
            columns=np.empty((len(y), 0)),
            loading=np.empty((3, 0, 0)),
            offset=predictor,
            weight=np.ones(len(y)),
            penalty=np.empty((0, 0)),
        )
        return likelihood.at(np.empty(0), rates).terms
