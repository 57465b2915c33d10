"""Any states under the intensities λ_h(t) exp(Z'θ_h)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from icsurv._baselines.episodes import ranges
from icsurv._baselines.formulas import Formula
from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.smooth import Smoothed
from icsurv._models.multi_state.building import Clocks, Fineness, build_likelihood
from icsurv._models.multi_state.explanations import (
    explain_extras,
    explain_labels,
    explain_wild_shapes,
)
from icsurv._models.multi_state.likelihood import StatesLikelihood
from icsurv._models.multi_state.observation import Observation
from icsurv._problems.base import ROUGH_STEPS, ROUGH_TOL, Fit
from icsurv._problems.restarts import Restarts, Start
from icsurv._problems.smoother import SmoothFit
from icsurv._problems.states import LEAST_RISE, StatesProblem
from icsurv._problems.verdict import Rates, Verdict
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, Point
from icsurv._targets.state_rows import ENTERED, PROMPTED, StateRows
from icsurv._typing import Bools, Floats, Ints

# A state with a margin below this has run up against the swap of its label.
_FENCE = 1e-2
# Hidden states leave several maxima mostly in small data, where further starts are cheap too.
_FEW_ROWS, _OWN_SEEDS = 1000, (0, 1, 2)
# No data support a smaller Weibull shape, or a larger change in a log rate across the usual times.
_LEAST_SHAPE, _WILD_SLOPE, _ABSURD_SLOPE = 0.05, 8, 40
_SCOUT_STEPS, _SCOUT_TOL = 12, 1e-4


@dataclass(frozen=True, kw_only=True)
class MultiStateProblem(StatesProblem):
    """`Z` holds the centred terms, and `loading` turns θ into their coefficients by transition.

    `piece` is the solver's rate for each stratum and each piece between the `knots`. `to_slopes`
    is as in `StatesLikelihood`, and the fields after it as in `Clocks`.
    """

    rows: StateRows
    observation: Observation
    loading: Floats
    knots: list[Floats]
    piece: Ints
    to_slopes: Floats
    formulas: Mapping[int, Formula]
    reset: tuple[int, ...]
    fineness: Fineness
    cuts: Floats | None = None

    @cached_property
    def grid(self) -> RateGrid:
        return RateGrid(self.knots)

    @property
    def unit(self) -> float:
        """The solver's unit of time."""
        return float(np.ptp(self.knots[0]))

    @cached_property
    def transition(self) -> Ints:
        """That of each of the solver's rates."""
        return self._by_rate(self.grid.transition)

    def _by_rate(self, values: np.ndarray) -> np.ndarray:
        """From a value for each piece of the grid."""
        return values[np.unique(self.piece, return_index=True)[1] % self.grid.size]

    @cached_property
    def clocks(self) -> Clocks:
        return Clocks(self.grid, self.formulas, self.reset, self.fineness, self.cuts)

    def refined(self) -> Self:
        """The same, starting from steps as fine as the search has found to be needed."""
        resolution = self.objective.resolution
        if resolution is None:
            return self
        return replace(self, fineness=self.fineness | {"level": resolution.level})

    @cached_property
    def objective(self) -> StatesLikelihood[Any]:
        return build_likelihood(
            self.rows,
            self.graph,
            self.observation,
            self.clocks,
            covariates=self.episodes or self.Z,
            stratum=self.stratum,
            piece=self.piece,
            loading=self.loading,
            to_slopes=self.to_slopes,
            weight=self.weight,
            penalty=self.penalty,
            unit=self.unit,
            offset=self.offset,
        )

    @cached_property
    def _whole(self) -> Objective:
        return self.mixed(self.objective)

    def reweighted(self, weight: Floats) -> Objective:
        return replace(self.objective, weight=weight)

    def take(self, rows: Ints) -> Self:
        visits = ranges(self.rows.first[rows], self.rows.last[rows] + 1)[0]
        return replace(
            super().take(rows),
            rows=self.rows.take(rows),
            observation=self.observation.take(visits),
        )

    def solve(self, verbose: bool = False) -> Fit:
        objective, best, smooth = self._first_climb(self._whole, verbose)
        is_swapped = self._is_swapped(best)
        if is_swapped:
            objective, best, smooth = self._first_climb(self._labelled(), verbose)
        fenced = replace(smooth.objective, whole=self._labelled()) if smooth else self._labelled()
        is_doubtful = is_swapped or (best.converged and len(self.rows.time) <= _FEW_ROWS)
        if self.observation.is_hidden.any() and is_doubtful:
            best = self._scout(fenced, best, verbose)
        best = self.climb_again(fenced, best, self._starts(fenced, self.restarts.seeds), verbose)
        return self.conclude(objective, best, smooth)

    def _first_climb(
        self, likelihood: Objective, verbose: bool
    ) -> tuple[Objective, Solution, SmoothFit | None]:
        if self.smoother is None:
            return likelihood, self._climb_from(likelihood, verbose), None
        groups = np.tile(np.arange(len(self.knots)), len(self.piece))
        coef, scale = self._constant_rates()
        climb = partial(self._climb_smooth, coef, verbose=verbose)
        rough = replace(self.objective, rough=True) if likelihood is self.objective else None
        smooth = self.smoother.maximise(likelihood, scale, groups, climb, rough)
        return smooth.objective, smooth.solution, smooth

    def _scout(self, objective: Objective, best: Solution, verbose: bool) -> Solution:
        """Climb a short way from further starts, and go on only from one that is then higher."""
        short = replace(self, max_iter=min(_SCOUT_STEPS, self.max_iter))
        for coef, increments in self._starts(objective, _OWN_SEEDS):
            near = short.climb(objective, increments, verbose, coef, _SCOUT_TOL)
            if near.value > best.value + LEAST_RISE * self.weight.mean():
                best = self.climb(objective, near.point.increments, verbose, near.point.coef)
        return best

    def _labelled(self) -> Objective:
        if not len(self.observation.probabilities.start):
            return self._whole
        return replace(self.objective, keeps_labels=True)

    def _is_swapped(self, solution: Solution) -> bool:
        return bool(self.observation.margins(solution.point.coef).min() <= 0)

    def _unswapped(self, coef: Floats) -> Floats:
        """Shrink the estimated errors until the states keep their labels, as given ones do."""
        (true, _), start = self.observation.probabilities.free, self.observation.probabilities.start
        coef, first = coef.copy(), len(coef) - len(start)
        while (swapped := np.flatnonzero(self.observation.margins(coef) <= 0)).size:
            halving = np.where(self.observation.is_logged, np.log(2), (start + coef[first:]) / 2)
            coef[first:] -= np.isin(true, swapped) * halving
        return coef

    def _starts(self, objective: Objective, seeds: tuple[int, ...]) -> list[Start]:
        n_coef = len(self.penalty)
        starts = Restarts(seeds).random(objective, n_coef, self.first_rates, self.transition)
        for coef, _ in starts:  # shapes and error rates start near where they usually are
            coef[self.whitening.n_coef :] *= 0.4
        return [(self._unswapped(coef), increments) for coef, increments in starts]

    def _climb_from(self, likelihood: Objective, verbose: bool) -> Solution:
        start = self.first_rates
        if not isinstance(likelihood, StatesLikelihood):
            return self.climb(likelihood, start * likelihood.usable, verbose)
        coef = self._unswapped(np.zeros(len(self.penalty)))
        if self.reset or self.formulas:  # whose steps are far dearer
            coef, start = self._constant_rates()
        likelihood = replace(likelihood, is_climbed=True)
        rough = replace(likelihood, rough=True)
        climb = self.climb_by_logarithms if self.formulas else self.climb_after
        return climb(rough, likelihood, start * likelihood.usable, verbose, coef)

    def _constant_rates(self) -> tuple[Floats, Floats]:
        """Roughly the best θ and rates, if those are constant and common to the strata."""
        moves, n_coef = np.arange(len(self.knots)), self.whitening.n_coef
        kept = np.r_[:n_coef, self.loading.shape[2] : len(self.penalty) - bool(self.frailty)]
        plain = replace(
            self,
            knots=[np.array([0, self.unit])] * len(moves),
            piece=np.tile(moves, (len(self.piece), 1)),
            loading=self.loading[..., :n_coef],
            to_slopes=self.to_slopes[..., :n_coef],
            formulas={},
            reset=(),
            penalty=self.penalty[np.ix_(kept, kept)],
            frailty=None,
            max_iter=5,
        )
        crude, coef = self.crude * self.unit, np.zeros(len(self.penalty))
        near = plain.climb(replace(plain.objective, rough=True), crude, tol=ROUGH_TOL).point
        coef[kept], rates = near.coef, near.increments.clip(0.05 * crude, 1e3 * crude)
        if self.reset:  # whose cells cannot follow a wild start, in which stays are very short
            coef[:n_coef], rates = coef[:n_coef].clip(-1, 1), np.minimum(rates, 4 * crude)
        return self._unswapped(coef), rates[self.transition]

    def _climb_smooth(
        self,
        first: Floats,
        objective: Smoothed,
        increments: Floats,
        coef: Floats | None = None,
        **options: Any,
    ) -> Solution:
        is_rough = getattr(objective.whole, "rough", False)
        own = replace(self, max_iter=min(ROUGH_STEPS, self.max_iter)) if is_rough else self
        return own.climb(objective, increments, coef=first if coef is None else coef, **options)

    def judge(
        self, objective: Objective, solution: Solution, smooth: SmoothFit | None, is_level: bool
    ) -> Verdict:
        """An error rate that no visit tests is undetermined too, whatever its curvature."""
        verdict = super().judge(objective, solution, smooth, is_level)
        untested = self.observation.untested(self.rows)
        if (effects := self.observation.effects) is not None:
            untested = np.append(untested[effects.entry], untested)
        untested = np.pad(untested, (len(verdict.parameters) - len(untested), 0))
        return replace(verdict, parameters=verdict.parameters | untested.astype(bool))

    def obstacle(self, point: Point) -> str:
        fenced = np.flatnonzero(self.observation.margins(point.coef) < _FENCE)
        if len(fenced):
            return explain_labels([self.graph.states[state] for state in fenced])
        wild = self._wild_shapes(point, _WILD_SLOPE)
        return explain_wild_shapes(wild) if wild else ""

    def has_run_away(self, point: Point) -> bool:
        return bool(self._wild_shapes(point, _ABSURD_SLOPE, least=0))

    def _wild_shapes(
        self, point: Point, most: float, least: float = _LEAST_SHAPE
    ) -> list[Hashable]:
        slopes, wild = self.to_slopes @ point.coef[: self.to_slopes.shape[2]], []
        for h, formula in self.formulas.items():
            is_sudden = formula.is_weibull & (np.abs(slopes[:, h] + 1) < least)
            if (is_sudden | (np.abs(slopes[:, h]) * formula.spread > most)).any():
                wild.append(self.graph.transitions[h])
        return wild

    def explain_extras(self, is_loose: Bools, rates: Rates) -> list[str]:
        """The shape of a rate of 0 needs no word of its own."""
        n_coef, first = self.whitening.n_coef, self.loading.shape[2]
        names = np.array(self.whitening.names, dtype=object)
        is_made = np.bincount(rates.transition, ~rates.absent()) > 0
        shapes = is_loose[n_coef:first] & np.tile(is_made[list(self.formulas)], len(self.piece))
        n_effects = self.observation.size - len(self.observation.probabilities.start)
        own = slice(first, first + self.observation.size)
        return explain_extras(
            shapes=names[n_coef:first][shapes].tolist(),
            chances=names[own][is_loose[own]].tolist(),
            has_effects=bool(is_loose[own][:n_effects].any()),
            alpha=self.whitening.penalty.alpha,
        )

    def piece_ends(self) -> tuple[Floats, Floats]:
        stops = np.zeros(len(self.transition))
        np.maximum.at(
            stops, self.piece, np.broadcast_to(self.grid.lower + self.grid.width, self.piece.shape)
        )
        return self._by_rate(self.grid.lower), stops

    def gaps(self) -> Floats:
        return np.diff(self.rows.time)[self.rows.later - 1]

    def time_at_risk(self, point: Point) -> Floats:
        """As expected given the rows, times each subject's relative rate; by stratum and piece."""
        plain = getattr(point, "whole", point)
        apart = replace(self.refined(), piece=np.arange(self.piece.size).reshape(self.piece.shape))
        with np.errstate(all="ignore"):  # as in the search, whose last point may be far out
            cost = apart._whole.at(plain.coef, plain.increments[self.piece.ravel()]).cost
            return cost.reshape(self.piece.shape) * self.unit

    def constant(self) -> float:
        """The solver's rates are per `unit`, and a density's are per unit of the data."""
        rows, has_visits = self.rows, any(a == b for a, b in self.graph.pairs)
        dated = rows.later[rows.marked(ENTERED | PROMPTED * has_visits)[rows.later]]
        instants = self.weight[rows.subject[dated]].sum()
        return -float(instants * np.log(self.unit))

    def count_events(self) -> float:
        later = self.rows.later
        changed = later[self.rows.code[later] != self.rows.code[later - 1]]
        return float(self.weight[self.rows.subject[changed]].sum())

    def outcomes(self) -> Floats:
        rows = self.rows
        mixed = rows.time / self.unit + np.pi * rows.code + np.sqrt(2) * rows.marks
        if (effects := self.observation.effects) is not None:  # a last row has terms of its own
            mixed += effects.W @ np.sqrt(np.pi + 1 + np.arange(effects.W.shape[1]))
        return np.column_stack([np.bincount(rows.subject, f(mixed)) for f in (np.sin, np.square)])

    def cells(self) -> tuple[Floats, Ints]:
        return self._by_rate(self.grid.lower + self.grid.width / 2), self.transition

    def _reach(self, directions: Floats) -> Floats:
        Z, moves = (self.episodes or self).Z, self.loading @ directions[: self.loading.shape[-1]]
        reach = [np.abs(Z @ own).max(axis=0) for own in moves]
        if (effects := self.observation.effects) is not None:
            on_odds = directions[self.loading.shape[-1] :][: len(effects.start)]
            for own in effects.entry == np.unique(effects.entry)[:, None]:
                reach.append(np.abs(effects.W[:, effects.term[own]] @ on_odds[own]).max(axis=0))
        return np.max(reach, axis=0)

    def acting_on(self, Z: Floats, transition: int) -> Floats:
        return Z @ self.loading[transition]

    def trusts_information(self) -> bool:
        """Not with one visit each, as in `score_test.trusts_information`."""
        return bool(np.average(np.diff(self.rows.bounds) > 2, weights=self.weight) >= 0.5)
