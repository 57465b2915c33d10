"""What all estimators of one event share: their target, score and predictions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.formulas import FORMULAS
from icsurv._baselines.spans import Spans
from icsurv._checks.evidence import Evidence
from icsurv._checks.of_curves import curve_evidence
from icsurv._design.regression import follow_up, seen_window
from icsurv._estimators.base import Estimator
from icsurv._estimators.protocol import Outcome
from icsurv._estimators.solving import Solved
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import Prediction
from icsurv._predictions.held_out import held_out_log_likelihood
from icsurv._predictions.observed import Observed
from icsurv._predictions.outlook import CurveOutlook
from icsurv._targets.columns import check_lengths
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.interval import as_interval_target
from icsurv._targets.order import same_order
from icsurv._targets.times import last_seen
from icsurv._typing import Floats, Target


class CurveEstimator(Estimator):
    """Base class of the models with one curve for each subject, be it of hazards or counts."""

    def _forecast_of(
        self, curves: Curves, spans: Spans, begins: Floats | None = None, extends: bool = False
    ) -> Forecast:
        """`spans` has a record for each subject. A curve that `extends` has a formula."""
        extends = extends or self._baseline_kind() in FORMULAS
        return Forecast(
            curves,
            changes=self.unique_times_,
            origin=float(self._entry_.min()),
            observed=Observed(spans, self.unique_times_[-1]),
            covariance=self._curve_covariance(),
            step=self._baseline_kind() == "step",
            smooth=self._baseline_kind() == "smooth",
            extends=extends,
            bridges=extends,
            begins=begins,
            repeats=self._repeats,
        )

    def _after(self, X: Any, y: Target) -> CurveOutlook:
        target, counts = self._read_target(y), self._traits.outcome is Outcome.COUNTS
        end = target.end if counts else last_seen(target)
        counts |= self._repeats
        at_risk = np.ones(len(end), dtype=bool) if counts else np.isinf(target["right"])
        forecast = self._forecast(X, len(end))
        check_lengths(X=forecast.curves, history=end)
        # Those who have had the event get a curve that is never used.
        forecast = forecast.given(np.where(at_risk, end, forecast.observed.entry))
        curves = self._knowing(forecast.curves, X, target, counts)
        return CurveOutlook(replace(forecast, curves=curves), 1.0 * at_risk, end[:, None], counts)

    def _knowing(self, curves: Curves, X: Any, y: Any, counts: bool) -> Curves:
        """The curves since the end of y, given whatever else y tells of their subjects."""
        return curves

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        target = self._read_target(y)
        curves = self._forecast(X, len(y), False, follow_up(target)).curves
        knots = self.knots_ if self._baseline_kind() == "sieve" else None
        # Under a frailty, the problem's further rows only repeat the entries.
        return curve_evidence(curves, target, solved.problem.weight[: len(y)], knots, self._repeats)

    def predict_hazard_function(
        self, X: Any = None, *, times: ArrayLike | None = None, level: float | None = None
    ) -> Prediction:
        """Predict the rate of events per unit of time. A step baseline has none.

        Parameters
        ----------
        X, level
            As in `predict_survival_function`.
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.

        Returns
        -------
        rates : ndarray of shape (n_samples, n_times)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._forecast(X).rates(times, level)


class SurvivalEstimator(CurveEstimator):
    """Base class of the models of an `IntervalSurv` target, which add `_fit` and `_forecast`."""

    def _read_target(self, y: Any) -> Target:
        return as_interval_target(y)

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        curves = self._forecast(X, len(y), False, follow_up(y)).curves
        check_lengths(X=curves, y=y)
        return held_out_log_likelihood(curves.smoothed_between, y, self._score_rule_)

    def _event(
        self, X: Any, y: Target, endpoint: Hashable, hindsight: bool
    ) -> tuple[Endpoint, Curves]:
        y = as_interval_target(y)
        forecast = self._forecast(X, len(y), False, seen_window(y, hindsight))
        check_lengths(X=forecast.curves, y=y)
        entry = y["entry"][:, None]
        curves = forecast.since(np.where(entry > 0, entry, -1)) if entry.any() else forecast.curves
        return Endpoint(y, np.ones(len(y), dtype=bool)), curves

    @same_order
    def predict_survival_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probability of being event-free after each time.

        A step baseline drops at the right end of each interval that holds mass, and is constant
        after the last observed time. A sieve keeps its last rate, and a formula goes on. With
        delayed entry, curves are conditional on being event-free at the earliest entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        return_array : bool, default=False
            Return the values at `unique_times_` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be in any order.
        start : float or array-like of shape (n_samples,), optional
            Condition on being event-free at this time. `times` still count from the origin, and
            survival is 1 up to `start`.
        level : float, optional
            Also return pointwise confidence limits at this level, by the delta method. A step
            baseline has none. It implies `return_array`.

        Returns
        -------
        survival : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which can be called at any time from 0 on.
            With `level`, three arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._forecast(X).given(start).predict(return_array, times, level, True)

    @same_order
    def predict_cumulative_hazard_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict minus the logarithm of the survival function: ``inf`` once that is 0.

        Parameters
        ----------
        X, return_array, times, start, level
            As in `predict_survival_function`.

        Returns
        -------
        cumulative_hazard : ndarray
            In the form that `predict_survival_function` returns.
        """
        check_is_fitted(self)
        return self._forecast(X).given(start).predict(return_array, times, level, False)

    @same_order
    def predict_quantile(
        self,
        X: Any = None,
        q: ArrayLike = 0.5,
        *,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the time by which the event has happened with the chance `q`.

        Parameters
        ----------
        X, start
            As in `predict_survival_function`. The result counts from the origin.
        q : float or array-like of floats in [0, 1], default=0.5
            Probabilities of the event, not of survival.
        level : float, optional
            Also return limits: the times at which those of the survival curve reach 1 - `q`.
            `Turnbull` inverts its likelihood ratio, and other step baselines have none.

        Returns
        -------
        times : ndarray of shape (n_samples, n_quantiles)
            ``inf`` where the curve does not get there by the last observed time, or a step does so
            only by last jumps that rest on a few subjects; a formula extrapolates instead, with a
            warning. With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._forecast(X).given(start).quantiles(q, level)

    @same_order
    def predict_restricted_mean_times(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the mean event-free time between `start` and each of the times.

        This is the area under the survival curve. The mass of a step's jump is spread evenly
        between the visits around it, since putting it at the right end would add time. `Turnbull`'s
        limits allow for its lying anywhere between them.

        Parameters
        ----------
        X, start, level
            As in `predict_quantile`. By default the area starts at 0, or at the earliest entry.
        times : array-like of shape (n_times,)
            The horizons. One past the last observed time draws a warning, unless survival is
            all but 0 by then. ``inf`` gives the mean, which is itself ``inf`` if the curve levels
            off or falls too slowly to have one.

        Returns
        -------
        durations : ndarray of shape (n_samples, n_times)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._forecast(X).given(start).restricted_means(times, level)
