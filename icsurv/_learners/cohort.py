"""Subjects whose hazard is their stratum's baseline times the exponential of some predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from icsurv._baselines.curves import Baseline
from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import add_ends
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._predictions.held_out import ScoreRule, held_out_log_likelihood
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.interval import IntervalProblem
from icsurv._typing import Floats, Ints, Target


@dataclass(frozen=True)
class Cohort:
    """The baseline is a sieve on the `knots`, or a step without them."""

    y: Target
    weight: Floats
    stratum: Ints
    n_strata: int
    knots: Floats | None
    rule: ScoreRule

    def take(self, rows: Ints) -> "Cohort":
        return replace(self, y=self.y[rows], weight=self.weight[rows], stratum=self.stratum[rows])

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
    def likelihood(self) -> IntervalLikelihood:
        return self._plain.likelihood(self.weight)

    @property
    def start(self) -> Floats:
        return self._plain.layout.start

    def baseline(self, increments: Floats) -> Baseline:
        return self._plain.baseline_of(increments, self.n_strata, [])

    def score(self, baseline: Baseline, predictor: Floats) -> float:
        """The total held-out log-likelihood of these subjects."""
        hazards = Hazards.given(baseline, self.stratum, predictor)
        terms = held_out_log_likelihood(hazards.smoothed_between, self.y, self.rule)
        return float(self.weight @ terms)
