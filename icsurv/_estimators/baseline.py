"""What the models with a step, sieve, smooth or formula baseline share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import change_points
from icsurv._baselines.spans import own_spans, spans_of
from icsurv._baselines.spreading import spread_jumps
from icsurv._design.additive_columns import curve_names, place_in_box
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import stratum_names
from icsurv._design.trajectories import Window
from icsurv._estimators.baseline_parameters import increments_part
from icsurv._estimators.survival import CurveEstimator
from icsurv._inference.record import Part
from icsurv._predictions.episodes import AlongEpisodes
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.increments import MAX_INCREMENTS
from icsurv._predictions.multiplicative import Hazards
from icsurv._predictions.regression_functions import RegressionFunctions
from icsurv._problems.base import Fit
from icsurv._problems.interval import IntervalProblem
from icsurv._problems.pieces import kept_knots
from icsurv._support.alerts import warn
from icsurv._support.levels import notes_level
from icsurv._typing import Floats


def interval_baseline(
    problem: IntervalProblem, fit: Fit, n_strata: int, n_levels: list[int]
) -> dict[str, Any]:
    """The attributes that hold the baseline of one event. Warn if it is not to be trusted."""
    dead_end = problem.first_dead_end()
    if dead_end is not None:
        warn(
            "degenerate_curve",
            f"The estimate is degenerate: survival falls to 0 by time {dead_end:g}, because "
            "nobody was seen to live through it, yet subjects enter later. Predict from a start "
            "after that time, when more are at risk, or use a smooth baseline.",
        )
    baseline = problem.baseline(fit, n_strata, n_levels)
    knots = kept_knots(problem.knots, problem.smoother)
    if knots is None:
        spread_jumps(baseline, problem.y, problem.weight, problem.generators)
    return {
        "_baseline_": baseline,
        "_spans_": spans_of(problem.y, problem.weight, problem.generators),
        "unique_times_": change_points(baseline, knots),
        "knots_": knots,
    }


class WithBaseline(CurveEstimator):
    """For a model that keeps a `Baseline`."""

    def _baseline_kind(self) -> str:
        return self.baseline_

    def _sieve(self, transition: int = 0) -> Floats:
        return self.knots_

    def _increments(self, curves: list[str], centre: Floats, n_levels: list[int]) -> Part:
        """`curves` names those of one stratum."""
        places = [
            ", ".join(filter(None, [stratum, curve]))
            for stratum in stratum_names(self._encoding_)
            for curve in curves
        ]
        is_smooth = self.baseline_ == "smooth"
        return increments_part(
            self._baseline_, self._uncertainty_, places, centre, n_levels, is_smooth
        )

    def _why_none_was_kept(self) -> str:
        sizes = (np.count_nonzero(table["size"]) for table in self._baseline_["strata"])
        if sum(sizes) > MAX_INCREMENTS:
            return "its baseline has too many positive increments. Use fewer knots or strata"
        return super()._why_none_was_kept()


class Multiplicative(WithBaseline):
    """For a model of the curves W'Λ(t) exp(Z'θ)."""

    def _curve_parts(self) -> list[Part]:
        names = curve_names(self._box_, self._encoding_)
        return [self._increments(names, self._centre_, self._box_["n_levels"])]

    def _hazards(self, found: Covariates, alert: bool = True) -> Hazards:
        """One curve for each episode."""
        generators = place_in_box(self._box_, found, alert=alert)
        Z, stratum = found.Z, found.stratum
        if found.episodes is not None:
            owner = found.episodes.subject
            generators, Z, stratum = generators.take(owner), found.episodes.Z, stratum[owner]
        return Hazards(
            self._baseline_,
            generators,
            Z=Z - self._centre_[stratum],
            coef=self.coef_,
            uncertainty=self._uncertainty_,
            smooth=self.baseline_ == "smooth",
        )

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        _, found = self._read_covariates(X, n_rows, window)
        each = self._hazards(found, alert)
        curves = each if found.episodes is None else AlongEpisodes(each, found.episodes)
        spans = own_spans(self._spans_, each.generators)
        first = slice(None) if found.episodes is None else found.episodes.bounds[:-1]
        return self._forecast_of(curves, spans[first], found.begins)


class WithRegressionFunctions(Multiplicative):
    """For one whose Λ is itself a cumulative hazard or a mean count."""

    def _regression_functions(self) -> RegressionFunctions:
        covariance = self._curve_covariance()
        if isinstance(
            covariance, np.ndarray
        ):  # without the σ of a frailty, which Λ is conditional on
            size = len(self.coef_) + len(self._uncertainty_["curve"])
            covariance = covariance[:size, :size]
        return RegressionFunctions(
            baseline=self._baseline_,
            box=self._box_,
            centre=self._centre_,
            changes=self.unique_times_,
            coef=self.coef_,
            covariance=covariance,
            encoding=self._encoding_,
            spans=self._spans_,
            uncertainty=self._uncertainty_,
        )

    @notes_level
    def cumulative_regression_functions(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
        """Tabulate Λ(t), for the covariates in their own units.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.
        level : float, optional
            Return three tables: the estimates, and their lower and upper pointwise confidence
            limits at this level, by the delta method. This needs a sieve.

        Returns
        -------
        functions : DataFrame
            Indexed by time, or by the strata and time. The column ``baseline`` is the
            cumulative hazard, or mean count, when all numeric covariates are 0 and all factors
            are at their first level. It is followed by what one unit of each additive
            covariate, or each further level (named ``column=level``), adds to that. Once
            survival is 0 for everyone, ``baseline`` is infinite and the others keep their finite
            part; if that holds for only some subjects, the functions that involve them are
            infinite or NaN. An effect that a stratum has no data on is NaN.
        """
        check_is_fitted(self)
        functions = self._regression_functions()
        return functions.tabulate(functions.read(times), level)
