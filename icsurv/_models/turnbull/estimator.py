"""The nonparametric estimator of a survival function."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.generators import Generators
from icsurv._design.regression import Sample
from icsurv._design.trajectories import Window
from icsurv._estimators.baseline import interval_baseline
from icsurv._estimators.protocol import NOTHING, Can, Outcome, Traits
from icsurv._estimators.shared_docs import same_docs, shared_docs
from icsurv._estimators.solving import solver_state
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._models.turnbull.area_errors import AreaErrors
from icsurv._models.turnbull.likelihood_ratio import SurvivalProfile
from icsurv._pointwise.table import interval_table, level_at_each
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import (
    Prediction,
    read_horizons,
    read_shares,
    read_start,
    read_times,
)
from icsurv._predictions.held_out import learn_score_rule
from icsurv._predictions.limits import limits
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.interval import without_covariates
from icsurv._support.alerts import warn
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._targets.columns import check_lengths, warn_of_fractions
from icsurv._targets.times import INSTANT, tie_to
from icsurv._typing import Floats, Target


@shared_docs
class Turnbull(SurvivalEstimator):
    r"""Nonparametric maximum likelihood estimator of a survival function.

    The estimate maximises

    .. math:: \prod_i \frac{S(\text{left}_i) - S(\text{right}_i)}{S(\text{entry}_i)}

    over all survival functions S, with an exact time contributing its probability mass. On
    right-censored data it is the Kaplan-Meier estimator. X is ignored, so this is the null model
    in a comparison.

    The data fix the mass of each innermost interval but not where in it the mass lies.
    Predictions and quantiles put it at the right end. The fitted estimator keeps a copy of `y`,
    which `confidence_interval` needs.

    Parameters
    ----------
    max_iter : int, default=200
        Limit on the Newton iterations.
    tol : float, default=1e-9
        The fit stops when `optimality_gap_` is at most this.

    Attributes
    ----------
    intervals_ : ndarray of shape (n_intervals, 2)
        The innermost intervals ``(left, right]`` in order, those without mass included. Equal
        ends are a single time, and the last right end may be ``inf``.
    masses_ : ndarray of shape (n_intervals,)
        Their probabilities, which sum to 1.
    <<state>>

    Examples
    --------
    >>> from icsurv import IntervalSurv, Turnbull
    >>> y = IntervalSurv.from_arrays(left=[0, 1, 4, 6], right=[2, 3, 5, None])
    >>> model = Turnbull().fit(None, y)
    >>> model.intervals_
    array([[ 1.,  2.],
           [ 4.,  5.],
           [ 6., inf]])
    >>> model.masses_.round(3)
    array([0.5 , 0.25, 0.25])
    >>> model.predict_survival_function(times=[3, 6]).round(3)
    array([[0.5 , 0.25]])
    >>> model.quantile([0.5, 0.75, 0.9])
    array([ 2.,  5., inf])
    """

    # Whether the weights were scaled to the effective sample size, so that fractions are meant.
    _is_design_weighted = False

    _traits = Traits(
        Outcome.EVENT,
        NOTHING,
        {Can.RATES: "it is a step function. Fit a regression with baseline='smooth' and X=None"},
    )

    def __init__(self, *, max_iter: int = 200, tol: float = 1e-9) -> None:
        self.max_iter = max_iter
        self.tol = tol

    def _fit(self, X: Any, sample: Sample) -> None:
        sample = sample.pooled([])[0]
        y, weight = sample.y, sample.weight
        score_rule = learn_score_rule(y, weight)
        check_lengths(X=range(_count_rows(X, sample.n_given)), y=range(sample.n_given))
        problem = without_covariates(y, weight, self.tol, self.max_iter)
        fit = problem.solve()
        self._keep(
            **solver_state(fit, self._settings().control),
            **interval_baseline(problem, fit, n_strata=1, n_levels=[]),
            _entry_=y["entry"].min(keepdims=True),
            _sample_={"y": y, "weight": weight},
            _score_rule_=score_rule,
            _uncertainty_=None,
        )

        layout = problem.layout
        jumps = np.where(layout.absorbed > 0, np.inf, fit.solution.point.increments)
        survival = np.exp(-jumps.cumsum())
        self.intervals_ = np.column_stack([layout.lower, layout.upper])[1:]
        self.masses_ = survival[:-1] * -np.expm1(-jumps[1:])
        last_seen = y["left"][np.isinf(y["right"])].max(initial=-np.inf)
        if last_seen >= layout.upper[-1]:
            self.intervals_ = np.vstack([self.intervals_, [last_seen, np.inf]])
            self.masses_ = np.append(self.masses_, survival[-1])
        self.intervals_[self.intervals_ == INSTANT] = 0

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        generators = Generators.single(_count_rows(X, n_rows))
        curves = Hazards.plain(self._baseline_, generators)
        return self._forecast_of(curves, self._spans_[generators.curve[0]])

    def _baseline_kind(self) -> str:
        return "step"

    def _band(self, times: Floats, level: float, start: float | None) -> pd.DataFrame | None:
        if self._sample_ is None:
            return None
        with frugal():
            return self._limits(times, level, False, start)

    def _unplaced(self) -> Floats:
        return np.column_stack([self.intervals_, self.masses_])

    def predict(self, X: Any = None) -> Floats:
        """Return the risk score 0 for every row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            Only its length is used.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return np.zeros(_count_rows(X, 1))

    def quantile(self, q: ArrayLike = 0.5) -> Floats | float:
        """Return the first time by which a share `q` of the events has happened.

        Parameters
        ----------
        q : float or array-like of floats in [0, 1], default=0.5
            Probabilities of the event, not of survival.

        Returns
        -------
        time : float or ndarray
            The right end of the innermost interval in which the distribution reaches `q`. It is
            ``inf`` if that is after the end of follow-up.
        """
        check_is_fitted(self)
        times = np.asarray(self.predict_quantile(None, q))[0]
        return times if np.ndim(q) else float(times[0])

    @frugal()
    @notes_level
    def confidence_interval(
        self,
        times: ArrayLike,
        level: float = 0.95,
        method: str = "lr",
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Give pointwise limits for the survival function, by inverting the likelihood ratio.

        With exact times or visits on a grid, the ratio is referred to χ². With continuous visit
        times the estimate converges more slowly and the limit is `icsurv.stats.D`. The critical
        value moves between the two with the share of nearby innermost intervals that hold mass,
        or of nearby jumps that are exact times. Each time takes about six short refits.

        Parameters
        ----------
        times : array-like of shape (n_times,)
            In any order.
        level : float, default=0.95
            Confidence level.
        method : {"lr"}, default="lr"
            The other methods of `PanelCountMean.confidence_interval` need every visit.
        simultaneous : bool, default=False
            Widen the intervals so that together they have at least the level. This is meant
            for a few times; it is not a band.

        Returns
        -------
        intervals : DataFrame
            Indexed by time, with the columns ``estimate``, ``lower`` and ``upper``. Inside an
            innermost interval, the limits allow for its mass lying on either side of the time.

        Examples
        --------
        >>> from icsurv import Turnbull
        >>> from icsurv.datasets import load_breast_cosmesis
        >>> Turnbull().fit(*load_breast_cosmesis()).confidence_interval([12, 24]).round(2)
              estimate  lower  upper
        time
        12.0      0.80   0.71   0.88
        24.0      0.58   0.48   0.69
        """
        check_is_fitted(self)
        if method in ("wald", "subsampling"):
            raise ValueError(
                f"Method {method!r} is not offered for Turnbull. Use method='lr', or fit "
                "PanelCountMean(method='pseudo') to the status at every visit."
            )
        check_option("method", method, ("lr",))
        return self._limits(read_times(times), level, simultaneous, None)

    def _limits(
        self, asked: Floats, level: float, simultaneous: bool, start: float | None
    ) -> pd.DataFrame:
        profile = self._profile(start)
        y = profile.y
        when, back = np.unique(tie_to(asked, np.append(y["left"], y["right"])), return_inverse=True)
        critical = profile.critical(when, level_at_each(level, when, simultaneous))
        estimate = self._forecast(None).unwarned().given(start).predict(True, when, None, True)[0]
        bounds = np.array([estimate, estimate])
        for k in np.flatnonzero((when > profile.start) | (estimate < 1)):
            bounds[:, k] = [
                profile.limit(when[k], raising, critical[k]) for raising in (False, True)
            ]
        _check_refits(profile)
        return interval_table(asked, estimate[back], *bounds[:, back])

    @frugal()
    @same_docs(SurvivalEstimator.predict_quantile)
    def predict_quantile(
        self,
        X: Any = None,
        q: ArrayLike = 0.5,
        *,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        if level is None:
            return super().predict_quantile(X, q, start=start)
        check_is_fitted(self)
        estimate = np.asarray(self._forecast(X).given(start).allowing_for_gaps().quantiles(q, None))
        check_number("level", level, below=1)
        bounds = np.empty((2, *estimate.shape))
        for first, rows in _by_start(start, len(estimate)):
            profile = self._profile(first)
            for k, share in enumerate(read_shares(q)):
                for side in (0, 1):
                    bounds[side, rows, k] = profile.quantile_limit(1 - share, bool(side), level)
            _check_refits(profile)
        bounds[bounds == INSTANT] = 0
        return estimate, np.minimum(bounds[0], estimate), np.maximum(bounds[1], estimate)

    @frugal()
    @same_docs(SurvivalEstimator.predict_restricted_mean_times)
    def predict_restricted_mean_times(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        if level is None:
            return super().predict_restricted_mean_times(X, times, start=start)
        check_is_fitted(self)
        forecast = self._forecast(X).given(start).allowing_for_gaps()
        estimate = np.asarray(forecast.restricted_means(times, None))
        check_number("level", level, below=1)
        when, errors, most = read_horizons(times), np.empty_like(estimate), np.empty_like(estimate)
        for first, rows in _by_start(start, len(estimate)):
            profile = self._profile(first)
            problem = without_covariates(profile.y, profile.weight, self.tol, self.max_iter)
            errors[rows], most[rows] = (
                AreaErrors.of(problem, profile.start, when).errors,
                (when - profile.start).clip(0),
            )
        return estimate, *limits(estimate, errors, level, most)

    def _profile(self, start: float | None) -> SurvivalProfile:
        if self._sample_ is None or not self.converged_:
            raise ValueError(
                "Intervals need a converged fit that has kept its data, which one saved by "
                "icsurv 0.1 has not. Fit it again."
            )
        y, weight = self._sample_["y"], self._sample_["weight"]
        if not self._is_design_weighted:
            warn_of_fractions(weight, "use a regression with weight_type='sampling' and X=None")
        first = (
            self._entry_[0]
            if start is None
            else max(tie_to(np.array([start]), y["right"])[0], self._entry_[0])
        )
        # Past a fall to 0 the masses are 0, though the hazard still jumps.
        jumps = self._baseline_["strata"][0]["upper"]
        grows = (self.masses_ > 0) | np.isin(self.intervals_[:, 1], jumps)
        return SurvivalProfile(
            y, weight, self.log_likelihood_, self.intervals_, grows, first, self.max_iter
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.no_validation = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags


def _by_start(start: ArrayLike | None, n_rows: int) -> list[tuple[float | None, Any]]:
    """Each distinct start, and the rows that have it."""
    if start is None:
        return [(None, slice(None))]
    each = np.broadcast_to(read_start(start, n_rows).ravel(), n_rows)
    return [(first, each == first) for first in np.unique(each)]


def _check_refits(profile: SurvivalProfile) -> None:
    if not profile.converged:
        warn(
            "failed_refits",
            "A refit stopped short of its maximum, so some intervals may be too narrow. Raise "
            "max_iter.",
        )


def _count_rows(X: Any, default: int) -> int:
    if X is None:
        return default
    return X.shape[0] if hasattr(X, "shape") else len(np.asarray(X, dtype=object))


def design_weighted(y: Target, weight: Floats) -> Turnbull:
    """A fit under weights whose fractions are meant, or have had their warning."""
    model = Turnbull()
    model._is_design_weighted = True
    return model.fit(None, y, weight)
