"""The scores for a difference between groups, at a pooled step or smooth estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._design.schedules import acts_as_step
from icsurv._estimators.gate import has_states
from icsurv._estimators.one_event import forecast_of
from icsurv._estimators.protocol import Model
from icsurv._inference.score_test import (
    choose_variance,
    require_converged,
    smooth_tilt_scores,
    trusts_information,
)
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.illness_death.graph import TRANSITIONS
from icsurv._models.illness_death.nonparametric import sieve_problem, tilt_rates
from icsurv._models.panel.estimator import PanelCountMean
from icsurv._models.panel.problem import PanelProblem
from icsurv._problems.base import profile_at
from icsurv._problems.interval import without_covariates
from icsurv._support.alerts import recording
from icsurv._targets.panel import as_panel
from icsurv._targets.times import fields_of
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._samples import Grouped


@dataclass(frozen=True)
class GroupScores:
    """`y` holds the sample's rows, and `z` centred indicators of all its groups but one.

    Each method returns the total score for each column of z, and its covariance. `stress` turns
    the survival just before a time into that time's weight.
    """

    y: Target
    sample: Grouped
    stratum: Ints
    z: Floats
    stress: Callable[[Floats], Floats] | None = None

    @property
    def has_counts(self) -> bool:
        return "times" in fields_of(self.y)

    @property
    def has_states(self) -> bool:
        return "death" in fields_of(self.y)

    @property
    def rest_on_steps(self) -> bool:
        """Whether the estimate behind `by_steps` may jump at every visit."""
        if not self.has_states:
            return True
        sieves = sieve_problem(self.y, self.sample.weight, self.stratum).knots
        of_progression = np.unique(np.concatenate([knots[0] for knots in sieves]))
        return acts_as_step(self.y, self.sample.weight, of_progression)

    @property
    def least(self) -> float:
        """A variance below this is none."""
        return (1e-12 if self.has_counts else 1e-8) * self.sample.weight.sum()

    def by_steps(self) -> tuple[Floats, Floats]:
        """For illness-death, the rates are piecewise constant."""
        stress, information = self.stress or np.ones_like, None
        if self.has_counts:
            scores = self._of_counts()
        elif self.has_states:
            scores, information = tilt_rates(
                self.y, self.sample.weight, self.stratum, self.z, stress
            )
        else:
            scores, information = self._of_turnbull(stress)
        return scores.sum(axis=0), self._variance(self.sample.units.variance(scores), information)

    def by_smooth(self) -> tuple[Floats, Floats]:
        model, X = self._smooth_model()
        with recording(withhold=True):  # no part of this fit is reported
            fitted, solved = model._refit(X, self.y, self.sample.weight)
        problem, point = solved.problem, require_converged(solved.fit.solution).point
        times, transition = problem.cells()
        rate = 1.0 * (transition < 2)  # death after progression is no part of the endpoint
        if self.stress is not None:
            rows = X[np.unique(self.stratum, return_index=True)[1]]
            curves = forecast_of(
                fitted, rows, "progression_free" if has_states(fitted) else None
            ).curves
            hazard = curves.at(times.reshape(len(rows), -1).clip(0))
            rate = rate * self.stress(np.exp(-hazard)).ravel()
        total, scores, information, owed = smooth_tilt_scores(
            lambda factor: problem.reweighted(problem.weight * factor),
            point,
            problem.scores(solved.fit.plain),
            self.z,
            rate,
        )
        return total, self._variance(self.sample.units.variance(scores) + owed, information)

    def _variance(self, spread: Floats, information: Floats | None) -> Floats:
        is_trusted = not (self.has_counts or self.sample.needs_sandwich) and trusts_information(
            self.y, self.sample.weight
        )
        return choose_variance(spread, information if is_trusted else None, self.least)

    def _smooth_model(self) -> tuple[Model, Floats]:
        """The pooled model and its X. The groups may differ after progression."""
        options = {"baseline": "smooth", "strata": 0, "variance": None}
        X = self.stratum[:, None].astype(float)
        if self.has_states:
            # The faint ridge is for a group in which nobody died after progression.
            model = IllnessDeathSieve(transitions=dict.fromkeys(TRANSITIONS[:2], ()), alpha=0.01)
            return model.set_params(**options), np.column_stack([X, self.z])
        return (PanelCountMean() if self.has_counts else CoxPHIC()).set_params(**options), X

    @property
    def _generators(self) -> Generators:
        return Generators.of_strata(self.stratum, self.stratum.max() + 1)

    def _of_turnbull(self, stress: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The alternative shifts the logit of each discrete hazard, in proportion to its stress."""
        problem = without_covariates(self.y, self.sample.weight, generators=self._generators)
        point = require_converged(problem.solve().solution).point
        passed = point.increments.cumsum() - point.increments
        before = np.exp(passed[problem.layout.anchors][problem.layout.curve] - passed).clip(0, 1)
        hazard = -np.expm1(-point.increments)
        return problem.tilts(point, self.z, stress(before) * (1 - hazard), stress(before) * hazard)

    def _of_counts(self) -> Floats:
        df = self.z.shape[1]
        problem = PanelProblem.pooled(as_panel(self.y), self.sample.weight, self.z)
        problem = replace(problem, generators=self._generators)
        pooled, _ = problem.objective.profile(np.zeros(df))
        increments = require_converged(
            problem.climb(pooled, problem.layout.start * problem.mean_count, False, np.zeros(0))
        ).point.increments
        point = problem.objective.at(np.zeros(df), increments)
        return problem.scores(point).along(np.eye(df), profile_at(problem.objective, point)[1])
