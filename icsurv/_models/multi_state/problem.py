"""Any states under the intensities λ_h(t) exp(Z'θ_h)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._design.whitening import Whitening
from icsurv._models.multi_state.likelihood import MultiStateLikelihood, build_likelihood
from icsurv._models.multi_state.observation import Observation
from icsurv._models.multi_state.verdict import NEARLY, Rates, Verdict, explain
from icsurv._problems.base import Fit, Problem
from icsurv._problems.smoother import SmoothFit
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, Point
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Floats, Ints

# The steps on the products of the scores, and the gap at which Newton's take over.
_ROUGH_STEPS, _ROUGH_TOL = 3, 1e-2


@dataclass(frozen=True, kw_only=True)
class MultiStateProblem(Problem):
    """`Z` holds the centred terms, and `loading` turns θ into their coefficients by transition.

    `piece` is the solver's rate for each stratum and each piece between the `knots`, and `crude`
    has a rate to start from for each transition. `whitening` names the parameters.
    """

    rows: StateRows
    graph: Graph
    observation: Observation
    stratum: Ints
    loading: Floats
    knots: list[Floats]
    piece: Ints
    crude: Floats
    whitening: Whitening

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
    def objective(self) -> MultiStateLikelihood:
        return build_likelihood(
            self.rows,
            self.graph,
            self.observation,
            self.grid,
            covariates=self.episodes or self.Z,
            stratum=self.stratum,
            piece=self.piece,
            loading=self.loading,
            weight=self.weight,
            penalty=self.penalty,
            unit=self.unit,
        )

    def reweighted(self, weight: Floats) -> Objective:
        return replace(self.objective, weight=weight)

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), rows=self.rows.take(rows), stratum=self.stratum[rows])

    def solve(self, verbose: bool = False) -> Fit:
        objective: Objective = self.objective
        crude, smooth = (self.crude * self.unit)[self.transition], None
        if self.smoother is None:
            best = self._climb_from(crude * objective.usable, verbose)
        else:
            groups = np.tile(np.arange(len(self.knots)), len(self.piece))
            constant = self._constant_rates()
            climb = partial(self._climb_smooth, constant.coef, verbose=verbose)
            scale = np.maximum(constant.increments, 0.05 * self.crude * self.unit)[self.transition]
            smooth = self.smoother.maximise(objective, scale, groups, climb)
            objective, best = smooth.objective, smooth.solution
        starts = self.restarts.random(objective, len(self.penalty), crude, self.transition)
        if objective.bounded:  # error rates start where they usually are, or labels would swap
            for coef, _ in starts:
                coef[self.loading.shape[2] :] *= 0.1
        return self.conclude(objective, self.climb_again(objective, best, starts, verbose), smooth)

    def _climb_from(self, start: Floats, verbose: bool) -> Solution:
        """The products of the scores are cheap, and unlike the curvature far away, positive."""
        rough = replace(self, max_iter=min(_ROUGH_STEPS, self.max_iter - 1))
        near = rough.climb(replace(self.objective, rough=True), start, verbose, tol=_ROUGH_TOL)
        rest = replace(self, max_iter=self.max_iter - near.n_iter)
        best = rest.climb(self.objective, near.point.increments, verbose, near.point.coef)
        return replace(best, n_iter=best.n_iter + near.n_iter)

    def _constant_rates(self) -> Point:
        """Roughly the best ones, common to the strata, for curves to start from."""
        moves = np.arange(len(self.knots))
        plain = replace(
            self,
            knots=[own[[0, -1]] for own in self.knots],
            piece=np.tile(moves, (len(self.piece), 1)),
            max_iter=5,
        )
        return plain.climb(
            replace(plain.objective, rough=True), self.crude * self.unit, tol=_ROUGH_TOL
        ).point

    def _climb_smooth(
        self,
        first: Floats,
        objective: Objective,
        increments: Floats,
        coef: Floats | None = None,
        **options: Any,
    ) -> Solution:
        return self.climb(objective, increments, coef=first if coef is None else coef, **options)

    def conclude(
        self, objective: Objective, solution: Solution, smooth: SmoothFit | None = None
    ) -> Fit:
        verdict = Verdict.at(objective, solution, smooth, self.whitening, self.weight)
        untested = np.append(
            np.zeros(self.whitening.n_coef, dtype=bool), self.observation.untested(self.rows)
        )
        verdict, doubt = replace(verdict, parameters=verdict.parameters | untested), ""
        if solution.converged or solution.gap < NEARLY:
            doubt = explain(
                verdict, self._rates(solution.point, verdict, smooth), self.whitening, self.graph
            )
        return Fit(
            objective,
            solution,
            log_likelihood=self.log_likelihood(solution.point),
            information=verdict.information,
            slope=verdict.slope,
            flat=np.empty((len(solution.point.coef), 0)),
            smooth=smooth,
            doubt=doubt,
            undetermined=verdict.parameters if doubt and not verdict.is_saddle else None,
        )

    def _rates(self, point: Point, verdict: Verdict, smooth: SmoothFit | None) -> Rates:
        plain = getattr(point, "whole", point)
        unknown = verdict.increments
        if smooth is not None:
            unknown = np.isin(self.transition, smooth.owner[unknown])
        gaps = np.diff(self.rows.time)[self.rows.later - 1] / self.unit
        stops = np.zeros(len(unknown))
        np.maximum.at(
            stops, self.piece, np.broadcast_to(self.grid.lower + self.grid.width, self.piece.shape)
        )
        return Rates(
            transition=self.transition,
            start=self._by_rate(self.grid.lower),
            stop=stops,
            undetermined=unknown,
            moves=plain.increments * plain.cost / self.weight.min(),
            hazard=plain.increments * np.median(gaps[gaps > 0]),
            is_stratified=len(self.piece) > 1,
        )

    def constant(self) -> float:
        """The solver's rates are per `unit`, and a density's are per unit of the data."""
        blocks = self.objective.blocks
        instants = sum(self.weight[own.subject[own.instants]].sum() for own in blocks)
        return -float(instants * np.log(self.unit))

    def count_events(self) -> float:
        later = self.rows.later
        changed = later[self.rows.code[later] != self.rows.code[later - 1]]
        return float(self.weight[self.rows.subject[changed]].sum())

    def outcomes(self) -> Floats:
        rows = self.rows
        mixed = rows.time / self.unit + np.pi * rows.code + np.sqrt(2) * rows.marks
        return np.column_stack([np.bincount(rows.subject, f(mixed)) for f in (np.sin, np.square)])

    def cells(self) -> tuple[Floats, Ints]:
        return self._by_rate(self.grid.lower + self.grid.width / 2), self.transition

    def acting_on(self, Z: Floats, transition: int) -> Floats:
        return Z @ self.loading[transition]

    def trusts_information(self) -> bool:
        """Not with one visit each, as in `score_test.trusts_information`."""
        return bool(np.average(np.diff(self.rows.bounds) > 2, weights=self.weight) >= 0.5)
