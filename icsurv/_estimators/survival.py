"""What all estimators of an interval-censored time share: curves and the score."""

from typing import Any, Protocol

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import change_points
from icsurv._estimators.base import Estimator
from icsurv._predictions.forecast import CurveMixin
from icsurv._predictions.functions import Curves, Prediction
from icsurv._predictions.held_out import held_out_log_likelihood, learn_score_rule
from icsurv._problems.base import Fit
from icsurv._problems.interval import IntervalProblem
from icsurv._support.alerts import warn
from icsurv._targets.columns import check_lengths
from icsurv._targets.interval import as_interval_target, require_events
from icsurv._typing import Floats, Target


class ScoredCurves(Curves, Protocol):
    """Cumulative hazards with a finite, continuous version to score by."""

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats: ...


class IntervalEstimator(CurveMixin, Estimator):
    """Base class of the models of an `IntervalSurv` target."""

    def _read_target(self, y: Any) -> Target:
        return as_interval_target(y)

    def _study_target(self, y: Target, weight: Floats) -> None:
        require_events(y)
        self._score_rule_ = learn_score_rule(y, weight)

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        hazards = self._hazards(X, len(y), alert=False)
        check_lengths(X=hazards, y=y)
        return held_out_log_likelihood(hazards.smoothed_between, y, self._score_rule_)

    def _hazards(self, X: Any, n_rows: int = 1, alert: bool = True) -> ScoredCurves:
        """The fitted hazards of the rows of X, or of `n_rows` subjects if there is no X."""
        raise NotImplementedError

    def _record_baseline(
        self, problem: IntervalProblem, fit: Fit, n_strata: int, n_levels: list[int]
    ) -> None:
        """Store the baseline, and warn if it is degenerate."""
        self._baseline_ = problem.baseline(fit, n_strata, n_levels)
        self.unique_times_ = change_points(self._baseline_, problem.knots)
        if problem.inflates_time_zero(fit):
            warn(
                "Some subjects had the event at time 0, and the fit has put others there too, as "
                "left = 0 means never seen event-free. If they were examined at time 0, build y "
                "with from_visits, which keeps that."
            )
        dead_end = problem.first_dead_end()
        if dead_end is not None:
            warn(
                f"The estimate is degenerate: survival falls to 0 by time {dead_end:g}, because "
                "nobody was seen to live through it, yet subjects enter later. Start from a time "
                "when more are at risk: drop those whose follow-up ends before it, and raise "
                "earlier entry and left times to it. A coarse sieve baseline also helps."
            )

    def predict_survival_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probability of being event-free after each time.

        A step baseline drops at the right end of each interval that holds mass, and is constant
        after the last observed time. A sieve keeps its last rate. With delayed entry, curves
        are conditional on being event-free at the earliest entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        return_array : bool, default=False
            Return the values at `unique_times_` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be in any order.
        level : float, optional
            Also return pointwise confidence limits at this level, by the delta method. This
            needs a sieve, and implies `return_array`.

        Returns
        -------
        survival : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which can be called at any time from 0 on.
            With `level`, three arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._predict_curves(X, return_array, times, level, True)

    def predict_cumulative_hazard_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict minus the logarithm of the survival function: ``inf`` once that is 0.

        Parameters
        ----------
        X, return_array, times, level
            As in `predict_survival_function`.

        Returns
        -------
        cumulative_hazard : ndarray
            In the form that `predict_survival_function` returns.
        """
        check_is_fitted(self)
        return self._predict_curves(X, return_array, times, level, False)
