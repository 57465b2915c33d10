"""The baseline and the curves of a model that has learned its predictor."""

from typing import Any

import numpy as np

from icsurv._baselines.knots import automatic_knots
from icsurv._design.regression import Design, Sample
from icsurv._design.schedules import acts_as_step, screen_visits, warn_of_visits
from icsurv._estimators.baseline import WithBaseline, interval_baseline
from icsurv._estimators.solving import SMOOTH_REMEDY, STEP_HARM, smoothing_state
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._learners.cohort import Cohort
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.held_out import learn_score_rule
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.base import Fit
from icsurv._problems.pieces import KINDS, Pieces, refuse_events_at_zero
from icsurv._support.parameters import check_option
from icsurv._typing import Bools, Floats, Ints


class BaselinePlan:
    """The baseline that a model asks for. While it learns, a sieve stands in for all but a step."""

    def __init__(self, kind: str, pieces: Pieces, sample: Sample, design: Design) -> None:
        check_option("baseline", kind, ("auto", *KINDS))
        refuse_events_at_zero(kind, sample.y["right"], sample.refuse)
        y, weight, self._kind, self._design = sample.y, sample.weight, kind, design
        if self._kind == "auto":
            exact = (y["left"] == y["right"]) | np.isinf(y["right"])
            self._kind = "step" if exact.all() else "sieve"
        rule, n = learn_score_rule(y, weight), weight.sum()
        self._knots, self._smoother = pieces.choose(self._kind, y, weight, n, design.n_strata)
        knots = self._knots
        if self._smoother is not None:
            knots = automatic_knots(y, weight, pieces.sieve_const * n**pieces.sieve_rate)
        self.cohort = Cohort(y, weight, design.covariates.stratum, design.n_strata, knots, rule)

    def check_visits(self, values: Any, names: list[str], used: Bools) -> None:
        """Warn if a step may have led the model to use a column. `values` may be missing."""
        cohort = self.cohort
        if self._smoother or not (
            used.any() and acts_as_step(cohort.y, cohort.weight, self._knots)
        ):
            return
        values = values[:, np.flatnonzero(used)]
        if isinstance(values, np.ndarray):
            values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
        uneven = screen_visits(cohort.y, cohort.weight, cohort.stratum, values)
        warn_of_visits(np.array(names)[used].tolist(), uneven.plain, STEP_HARM, SMOOTH_REMEDY)

    def fit(self, predictor: Floats, **control: Any) -> tuple[Fit, dict[str, Any]]:
        """The best baseline under a predictor, and the attributes that hold it."""
        cohort = self.cohort
        level = float(cohort.weight @ predictor / cohort.weight.sum())
        problem = cohort.problem(
            knots=self._knots, smoother=self._smoother, offset=predictor - level, **control
        )
        fit = problem.solve()
        return fit, interval_baseline(problem, fit, cohort.n_strata, []) | smoothing_state(fit) | {
            "baseline_": self._kind,
            "_level_": level,
            "_encoding_": self._design.encoding,
            "_entry_": self._design.earliest(cohort.y["entry"]),
            "_score_rule_": cohort.rule,
            "_uncertainty_": None,
        }


class Learner(WithBaseline, SurvivalEstimator):
    """Its `_fit` keeps the attributes of a `BaselinePlan`."""

    def _forecast_given(self, predictor: Floats, stratum: Ints) -> Forecast:
        smooth = self.baseline_ == "smooth"
        curves = Hazards.given(self._baseline_, stratum, predictor - self._level_, smooth)
        return self._forecast_of(curves, self._spans_[stratum])
