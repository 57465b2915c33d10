"""What the models with a frailty share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NotRequired, TypedDict, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.spans import Spans
from icsurv._design.covariates import read_clusters
from icsurv._design.regression import Design, follow_up
from icsurv._design.whitening import Whitening
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.protocol import Outcome
from icsurv._estimators.regression import Regression
from icsurv._estimators.solving import Solved
from icsurv._estimators.survival import CurveEstimator
from icsurv._inference.record import Attributes, Part, Plain
from icsurv._likelihoods.frailty_laws import Law
from icsurv._predictions.curves import Conditional, Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.frailty import Marginal, Mixed, Posterior
from icsurv._predictions.held_out import held_out_given
from icsurv._problems.base import Problem
from icsurv._problems.frailty import FRAILTY, read_units, without_frailty
from icsurv._problems.mixture import FIRST_POWER, FIRST_SIGMA
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights
from icsurv._targets.interval import as_interval_target
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Target

_Problem = TypeVar("_Problem", bound=Problem)


class FittedFrailty(TypedDict):
    """σ and its standard error, and the likelihood ratio against 0. Part of the pickle format.

    The `ratio` is NaN where a sandwich is needed. `log_bias` is how far few clusters make the
    logarithm of σ² fall short. `power` is that of the frailty in the hazard of death.
    """

    kind: str
    sigma: float
    error: float
    ratio: float
    log_bias: NotRequired[float]
    power: NotRequired[float]
    power_error: NotRequired[float]


class WithFrailty(Regression):
    """Its `_fit` calls `_with_sigma` and `_sharing`, and keeps `_frailty_attributes`."""

    _frailty_: FittedFrailty | None = None

    def _with_sigma(self, whitening: Whitening) -> Whitening:
        return whitening if self.frailty is None else whitening.with_extras([FRAILTY])

    def _sharing(self, problem: _Problem, design: Design) -> _Problem:
        if self.frailty is None:
            return problem
        if self.bias_correction:
            raise ValueError("bias_correction does not take a frailty. Leave out one of them.")
        cluster, stratum = design.cluster, design.covariates.stratum
        if (
            cluster is not None
            and len(np.unique(cluster * design.n_strata + stratum)) == design.n_strata
        ):
            raise ValueError(
                "Each stratum is one cluster, so its baseline leaves no frailty to estimate. "
                "Name the column in strata or in cluster, not both."
            )
        return problem.sharing(
            self.frailty, *read_units(cluster, problem.weight, self._settings().method.is_sampled)
        )

    def _frailty_attributes(self, solved: Solved) -> dict[str, Any]:
        if self.frailty is None:
            return {}
        estimates, covariance = solved.extras()
        sigma, error = FIRST_SIGMA + float(estimates[-1]), float(np.sqrt(covariance[-1, -1]))
        variance = solved.variance
        if variance.is_sandwich and variance.is_known and variance.between_clusters is None:
            error = max(error, _error_at_zero(solved))
        fitted = FittedFrailty(
            kind=self.frailty,
            sigma=sigma,
            error=error,
            ratio=_ratio(solved),
            log_bias=_log_bias(solved),
        )
        attributes = {
            "frailty_variance_": sigma**2,
            "frailty_variance_error_": 2 * abs(sigma) * error,
            "_frailty_": fitted,
        }
        if solved.problem.n_of_frailty > 1:
            fitted["power"] = attributes["frailty_power_"] = FIRST_POWER + float(estimates[-2])
            fitted["power_error"] = float(np.sqrt(covariance[-2, -2]))
        return attributes

    def _law(self, purpose: str = "This") -> Law:
        check_is_fitted(self)
        if self._frailty_ is None:
            raise ValueError(f"{purpose} needs a fit with frailty='gamma' or 'lognormal'.")
        return Law(
            self._frailty_["kind"], self._frailty_["sigma"], self._frailty_.get("power", 1.0)
        )

    def _coefficients(self) -> Coefficients:
        table = super()._coefficients()
        return (
            table if self._frailty_ is None else replace(table, note="conditional on the frailty")
        )

    def _parts(self) -> list[Part]:
        if (fitted := self._frailty_) is None:
            return super()._parts()

        names, estimates = ["root of frailty variance"], [fitted["sigma"]]
        if "power" in fitted:
            names, estimates = ["power of frailty", *names], [fitted["power"], *estimates]

        def attributes(values: Floats) -> Attributes:
            changed = fitted | {"sigma": float(values[-1])}
            found: Attributes = {"_frailty_": changed, "frailty_variance_": float(values[-1] ** 2)}
            if "power" in fitted:
                changed["power"] = found["frailty_power_"] = float(values[0])
            return found

        block = Plain(names, np.arange(len(names)))
        return [*super()._parts(), Part(np.array(estimates), [block], attributes)]

    def _given_frailty(
        self, X: Any, y: Any, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        """The `given` and `before` of a `Posterior`, by the rule of `score` if `held_out`."""
        raise NotImplementedError

    def _posterior(self, X: Any, y: Any, weight: Floats, held_out: bool) -> Posterior:
        law, given = self._law(), self._given_frailty(X, y, held_out)
        if self._encoding_["cluster"] and (X is None or np.shape(X)[1] < self.n_features_in_):
            raise ValueError(
                "The rows of a cluster share a frailty, so X needs its cluster column here."
            )
        cluster = read_clusters(
            self._table(X, len(y)), self._encoding_, np.arange(len(y)), fitting=False
        )
        is_sampled = self._settings().method.is_sampled
        owner, copies = read_units(cluster, np.maximum(weight, 1e-300), is_sampled)
        return Posterior(law, given[0], given[1], owner, copies)

    def _mean_score(self, X: Any, y: Any, weight: Floats) -> float:
        if self._frailty_ is None:
            return super()._mean_score(X, y, weight)
        posterior = self._posterior(X, y, weight, held_out=True)
        each = np.bincount(posterior.owner, weight) / np.bincount(posterior.owner, posterior.copies)
        return float(each @ posterior.log_likelihoods() / weight.sum())

    @notes_level
    def frailty_summary(self, level: float = 0.95) -> pd.Series:
        """Give the frailty's variance with its limits, and test whether it is 0.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level. The lower limit is 0 unless the likelihood ratio rules that out.

        Returns
        -------
        table : Series
            ``variance``, ``standard_error``, ``lower``, ``upper`` and ``p_value``. The test is the
            likelihood ratio's, whose p-value is half that of a χ², because a variance cannot be
            negative. Under a sandwich it is Wald's, and under a lasso there is none. For counts
            with deaths it is Wald's too, and ``power``, ``power_standard_error``, ``power_lower``
            and ``power_upper`` follow.
        """
        sigma = abs(self._law("frailty_summary").sigma)
        check_number("level", level, below=1)
        assert self._frailty_ is not None
        error, ratio, z = self._frailty_["error"], self._frailty_["ratio"], ndtri((1 + level) / 2)
        with np.errstate(all="ignore"):
            root = np.sqrt(ratio) if np.isfinite(ratio) else np.divide(sigma, 2 * error)
            # Wald's limits for the logarithm of σ, shifted so as to stay finite at 0.
            shifted = sigma + 2 * error
            ends = (shifted * np.exp(np.array([-z, z]) * error / shifted) - 2 * error).clip(0)
            lower, upper = ends**2 * np.exp(self._frailty_.get("log_bias", 0))
            lower = np.minimum(lower, sigma**2 * np.maximum(1 - np.divide(z, root), 0))
        values = sigma**2, 2 * sigma * error, lower, upper, ndtr(-root)
        names = ["variance", "standard_error", "lower", "upper", "p_value"]
        table = dict(zip(names, values, strict=True))
        if "power" in self._frailty_:
            power, error = self._frailty_["power"], self._frailty_["power_error"]
            table |= {"power": power, "power_standard_error": error}
            table |= {"power_lower": power - z * error, "power_upper": power + z * error}
        return pd.Series(table, dtype=float)

    @same_order
    @frugal()
    @notes_level
    def predict_frailty(
        self, X: Any, y: Target, sample_weight: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Give the frailty of each cluster, or without clusters of each row, given its outcomes.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. The units need not be those of the training data.
        level : float, default=0.95
            The posterior chance between the limits, with the fitted parameters taken as known.

        Returns
        -------
        table : DataFrame
            One row per unit: the posterior mean as ``estimate``, and ``lower`` and ``upper``.
        """
        self._law("predict_frailty")
        check_number("level", level, below=1)
        target = self._read_target(y)
        posterior = self._posterior(X, target, as_weights(sample_weight, target), held_out=False)
        table, first = self._table(X, len(target)), np.unique(posterior.owner, return_index=True)[1]
        labels = {
            table.names[j]: np.asarray(table.column(j))[first] for j in self._encoding_["cluster"]
        }
        index = pd.DataFrame(labels).set_index(list(labels)).index if labels else table.index
        return pd.DataFrame(
            np.transpose(posterior.summary(level)), index, ["estimate", "lower", "upper"]
        )


def _error_at_zero(solved: Solved) -> float:
    """The model-based error of σ. At 0 all its scores vanish, and so would a sandwich."""
    weight, copies = solved.problem.term_weight, solved.variance.units.copies
    scale = (weight**2 / copies).sum() / weight.sum()
    return float(np.sqrt(max(scale * np.linalg.inv(solved.fit.information)[-1, -1], 0)))


def _log_bias(solved: Solved) -> float:
    between = solved.variance.between_clusters if solved.variance.is_known else None
    return 0.0 if between is None else between.clusters.log_bias


def _ratio(solved: Solved) -> float:
    fit, plain = solved.fit, without_frailty(solved.fit.objective)
    if plain is None or solved.variance.is_sandwich or not solved.variance.is_known:
        return np.nan
    if solved.problem.n_of_frailty > 1:  # a power has no meaning at 0, so the ratio is not χ²
        return np.nan
    null = solved.problem.climb(plain, fit.point.increments, coef=fit.point.coef[:-1])
    return 2 * max(fit.point.value - null.value, 0) if null.gap < 1e-5 else np.nan


class FrailCurves(WithFrailty, CurveEstimator):
    """For one event or counts. `_forecast` gives the conditional curves to `_forecast_of`."""

    def _forecast_of(
        self, curves: Curves, spans: Spans, begins: Floats | None = None, extends: bool = False
    ) -> Forecast:
        if self._frailty_ is not None:
            counts = self._repeats or self._traits.outcome is Outcome.COUNTS
            # Only a formula reaches back before the earliest entry.
            curves = Marginal(
                curves, self._law(), counts, origin=extends * float(self._entry_.min())
            )
        return super()._forecast_of(curves, spans, begins, extends)

    def _knowing(self, curves: Curves, X: Any, y: Any, counts: bool) -> Curves:
        if self._frailty_ is None:
            return curves
        assert isinstance(curves, Conditional)
        assert isinstance(curves.inner, Marginal)
        posterior = self._posterior(X, y, np.ones(len(y)), held_out=False)
        return Mixed(replace(curves, inner=curves.inner.inner), *posterior.of_rows(), counts)

    def _conditional(self, X: Any, y: Any) -> Curves:
        curves = self._forecast(X, len(y), False, follow_up(y)).curves
        assert isinstance(curves, Marginal)
        return curves.inner

    def _given_frailty(
        self, X: Any, y: Any, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        y = as_interval_target(y)
        curves = self._conditional(X, y)
        before = curves.smoothed_between(np.zeros(len(y)), y["entry"]) * (not self._repeats)
        if held_out:
            return held_out_given(curves.smoothed_between, y, self._score_rule_), before
        event = np.isfinite(y["right"])
        entry, left, right = (
            curves.at(
                np.column_stack([y["entry"], y["left"], np.where(event, y["right"], y["left"])])
            )
            .clip(0, 1e250)
            .T
        )
        lived, within = left - entry, np.where(right < 1e250, right - left, np.inf)

        def given(frailty: Floats) -> Floats:
            # An exact time, or an interval in which the fit has no hazard, says only that it came.
            chance = np.where(within > 0, -np.expm1(-frailty * within), frailty)
            return np.where(event, np.log(chance), 0) - frailty * np.where(lived < 1e249, lived, 0)

        return given, before
