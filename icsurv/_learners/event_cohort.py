"""Subjects whose hazard is their stratum's baseline times the exponential of some predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import add_ends, time_span
from icsurv._learners.cohort import HeldOut
from icsurv._learners.standardised import Standardised
from icsurv._learners.wide_likelihood import WideLikelihood
from icsurv._likelihoods.interval import IntervalLikelihood, IntervalPoint
from icsurv._predictions.held_out import ScoreRule, held_out_log_likelihood
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.interval import IntervalProblem
from icsurv._solvers.objective import Point
from icsurv._targets.times import last_seen
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class EventCohort:
    """A `Cohort` whose baseline is a sieve on the `knots`, or a step without them."""

    n_predictors: ClassVar[int] = 1

    y: Target
    weight: Floats
    stratum: Ints
    n_strata: int
    knots: Floats | None
    rule: ScoreRule

    @property
    def has_event(self) -> Bools:
        return np.isfinite(self.y["right"])

    def sorting_keys(self) -> list[np.ndarray]:
        return [last_seen(self.y), ~self.has_event, self.stratum]

    def can_be_fitted(self, rows: Ints) -> bool:
        return bool(self.has_event[rows].any() and np.ptp(time_span(self.y[rows])))

    def take(self, rows: Ints, weight: Floats | None = None) -> Self:
        weight = self.weight[rows] if weight is None else weight
        return replace(self, y=self.y[rows], weight=weight, stratum=self.stratum[rows])

    def problem(self, **options: Any) -> IntervalProblem:
        """Without covariates, unless the options bring some."""
        parts: dict[str, Any] = {
            "y": self.y,
            "weight": self.weight,
            "density": self.y["left"] == self.y["right"],
            "generators": Generators.of_strata(self.stratum, self.n_strata),
            "Z": np.empty((len(self.y), 0)),
            "penalty": np.empty((0, 0)),
            "knots": None if self.knots is None else add_ends(self.knots[1:-1], self.y),
        }
        return IntervalProblem(**parts | options)

    @cached_property
    def _plain(self) -> IntervalProblem:
        return self.problem()

    @cached_property
    def _likelihood(self) -> IntervalLikelihood:
        return self._plain.likelihood(self.weight)

    @property
    def start(self) -> Floats:
        return self._plain.layout.start

    def given(self, predictor: Floats) -> IntervalLikelihood:
        return self._likelihood.given(predictor[0].take(self._likelihood.order))

    def derivatives(self, point: Point) -> Floats:
        point, found = cast(IntervalPoint, point), np.empty((2, 1, len(self.y)))
        found[0, 0, self._likelihood.order] = point.residual
        found[1, 0, self._likelihood.order] = point.row_curvature().clip(0)
        return found

    def score(self, fitted: Self, increments: Floats, predictor: Floats) -> HeldOut:
        baseline = fitted._plain.baseline_of(increments, self.n_strata, [])
        hazards = Hazards.given(baseline, self.stratum, predictor[0])
        terms = held_out_log_likelihood(hazards.smoothed_between, self.y, self.rule)
        return HeldOut(float(self.weight @ terms))

    def wide(self, Z: Floats, rows: Ints) -> tuple[Standardised, WideLikelihood]:
        order = self._likelihood.order
        columns = Standardised.learn(Z, rows[order], self.weight[order])
        return columns, WideLikelihood(self._likelihood, columns, np.zeros(Z.shape[1]))
