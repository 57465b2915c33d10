"""Interval-censored times under the hazard W'Λ(t) exp(Z'θ)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import sieve_piece, time_span
from icsurv._baselines.layout import Layout, lay_out
from icsurv._likelihoods.general_interval import GeneralIntervalLikelihood
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._problems.base import Fit, Problem, TimeProblem
from icsurv._problems.episode_rows import CutRows
from icsurv._problems.formula_curves import formula_baseline
from icsurv._solvers.objective import Objective
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True, kw_only=True)
class IntervalProblem(TimeProblem):
    """`density` marks the exact times that contribute a hazard; without `knots` it is a step.

    With `r`, the cumulative hazard H becomes log(1 + r H) / r. An `offset` takes the place of Z'θ.
    """

    density: Bools
    generators: Generators
    knots: Floats | None
    r: float = 0.0
    offset: Floats | None = None

    @cached_property
    def _cut(self) -> CutRows | None:
        if self.episodes is None:
            return None
        return CutRows.cut(
            self.episodes,
            y=self.y,
            subject=np.arange(len(self.y)),
            weight=self.weight,
            generators=self.generators,
            knots=self.knots,
            finite=self.smoother is not None,
        )

    @cached_property
    def layout(self) -> Layout:
        if self._cut:
            return self._cut.layout
        return lay_out(
            self.y,
            self.weight,
            self.generators,
            self.knots,
            self.density,
            self.smoother is not None,
        )

    def objective(self, weight: Floats) -> Objective:
        if self._cut:
            return self._cut.likelihood(weight, self.density, self.penalty, self.r)
        if self.r:
            return GeneralIntervalLikelihood.build(
                self.layout,
                self.generators.share,
                self.Z,
                weight,
                self.density,
                self.penalty,
                r=self.r,
            )
        return self.likelihood(weight)

    def likelihood(self, weight: Floats) -> IntervalLikelihood:
        """That of proportional hazards."""
        built = IntervalLikelihood.build(
            self.layout, self.generators.share, self.Z, weight, self.density, self.penalty
        )
        return built if self.offset is None else built.given(self.offset[built.order])

    def reweighted(self, weight: Floats) -> Objective:
        return self.objective(weight)

    def solve(self, verbose: bool = False) -> Fit:
        fit = self.solve_curves(self.mixed(self.objective(self.weight)), self.layout, 1.0, verbose)
        if not len(times := self._spikes(fit)):
            return fit
        doubt = (
            f"The data do not determine the hazard at time {times.min():g}, where it grows without "
            "bound: events there come at the very moment of entry, and too few subjects live "
            "through it. Leave out those with no follow-up, or use baseline='step'."
        )
        return replace(fit, doubt=doubt)

    def _spikes(self, fit: Fit) -> Floats:
        """The times of events at entry whose piece has an absurd rate, for which nobody paid."""
        if self.knots is None or not self.density.any():
            return np.empty(0)
        row = self._cut.row if self._cut else np.arange(len(self.y))
        sudden = (self.density & (self.y["entry"] == self.y["right"]))[row]
        cells = self.layout.origin[:, sudden] + self.layout.failed[1][:, sudden].astype(np.intp)
        return self.y["right"][row[sudden][(fit.plain.increments[cells] > 1e6).any(axis=0)]]

    def constant(self) -> float:
        """The solver works with a piece's whole increment; the density has its rate."""
        if self.knots is None:
            return 0.0
        exact = self.y[self.density]
        widths = np.diff(self.knots)[sieve_piece(self.knots, exact["right"], exact["entry"])]
        return -float(self.weight[self.density] @ np.log(widths))

    def count_events(self) -> float:
        return float(self.weight @ (self._cut or self.layout).event)

    def cells(self) -> tuple[Floats, Ints]:
        return self.layout.upper, np.zeros(len(self.layout.upper), dtype=np.intp)

    def take(self, rows: Ints) -> Self:
        return replace(
            super().take(rows), density=self.density[rows], generators=self.generators.take(rows)
        )

    def with_target(self, y: Target) -> Self:
        return replace(self, y=y, density=y["left"] == y["right"])

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        if curves := fit.formula_curves(self.layout):
            return formula_baseline(curves, n_strata, n_levels)
        return self.baseline_of(fit.plain.increments, n_strata, n_levels)

    def baseline_of(self, increments: Floats, n_strata: int, n_levels: list[int]) -> Baseline:
        start, stop = time_span(self.y)
        strata = tabulate(self.layout, increments, n_strata, n_levels)
        return Baseline(strata=strata, sieve=self.knots is not None, start=start, stop=stop)

    def first_dead_end(self) -> float | None:
        """The first time at which a fitted survival curve reaches 0 although more enter later."""
        if not self.y["entry"].any():
            return None
        latest = np.zeros(self.generators.n_curves)
        for curve, rows, _ in self.generators.members():
            latest[curve] = self.y["entry"][rows].max()
        layout, entry = self.layout, latest[self.layout.curve]
        times = layout.upper[
            (layout.absorbed > 0) & ((layout.lower < entry) | (layout.upper <= entry))
        ]
        return float(times.min()) if len(times) else None


def without_covariates(
    y: Target,
    weight: Floats,
    tol: float = Problem.tol,
    max_iter: int = Problem.max_iter,
    generators: Generators | None = None,
) -> IntervalProblem:
    """Turnbull's problem, in which an exact time contributes its probability."""
    return IntervalProblem(
        y=y,
        weight=weight,
        density=np.zeros(len(y), dtype=bool),
        generators=generators or Generators.single(len(y)),
        Z=np.empty((len(y), 0)),
        penalty=np.empty((0, 0)),
        knots=None,
        tol=tol,
        max_iter=max_iter,
    )
