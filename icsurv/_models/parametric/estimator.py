"""Accelerated failure time models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.generators import Generators
from icsurv._baselines.spans import spans_of
from icsurv._checks.evidence import Evidence
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import terms
from icsurv._design.regression import Sample, follow_up
from icsurv._design.trajectories import Window
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.frailty import FrailCurves
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.regression import Regression
from icsurv._estimators.shared_docs import same_docs, shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._inference.record import Part
from icsurv._models.parametric.alternatives import log_likelihoods
from icsurv._models.parametric.cure import cure_terms, warn_of_short_follow_up, whiten_parts
from icsurv._models.parametric.curves import ParametricHazards
from icsurv._models.parametric.distributions import DISTRIBUTIONS, WITH_SHAPE, Family
from icsurv._models.parametric.evidence import delay_evidence
from icsurv._models.parametric.general_curves import GeneralParametricHazards
from icsurv._models.parametric.general_likelihood import GeneralParametricPoint
from icsurv._models.parametric.jets import Jet
from icsurv._models.parametric.problem import ParametricProblem
from icsurv._models.parametric.results import fitted_variables, own_parameters, variables_part
from icsurv._predictions.cautions import require_covariance
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import Prediction
from icsurv._predictions.held_out import learn_score_rule, mix
from icsurv._predictions.limits import standard_errors
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_flag, check_number, check_option
from icsurv._targets.delays import as_delays, holds_delays
from icsurv._targets.interval import as_delay_target
from icsurv._targets.spells import refuse_continued_rows
from icsurv._targets.times import INSTANT
from icsurv._typing import Columns, Floats, Target


@shared_docs
class ParametricIC(FrailCurves, SurvivalEstimator):
    r"""Accelerated failure time regression for interval-censored times.

    The logarithm of the event time is

    .. math:: \log T = \mu + Z^\top \theta + \sigma W,

    where W has a known distribution. A coefficient is the logarithm of a time ratio, so a positive
    one means later events, as in R's ``survreg``.

    Parameters
    ----------
    distribution : str, default="weibull"
        That of T: "weibull", "exponential", "loglogistic", "lognormal", "gamma" or "gengamma". W is
        then extreme value, the same with σ = 1, logistic, or normal. The generalised gamma is in
        Prentice's form, with a shape Q: 1 is the Weibull, and 0 the log-normal. The gamma is its
        case Q = σ, and has the mean exp(μ) and the shape 1 / σ².
    scale : float, optional
        A value at which to fix σ.
    cure : bool or dict, default=False
        Whether a share never has the event. Its log odds are linear in the covariates, and the
        formula above holds for the others. ``{"fraction": columns, "timing": columns}`` limits the
        columns of either part.
    <<strata>> <<cluster>> <<frailty>> <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>>
    intercept_, scale_ : float, or ndarray with one entry per stratum
        μ and σ. Strata are in the order of their levels.
    intercept_error_, log_scale_error_ : float or ndarray
        The standard errors of μ and of log σ.
    shape_, shape_error_ : float or ndarray
        Only for the generalised gamma: Q, and its standard error.
    cure_intercept_, cure_intercept_error_ : float or ndarray
        Only with a cure: its log odds where the covariates are 0, and their standard error.
    cure_coef_, cure_standard_errors_ : ndarray of shape (n_terms,)
        Likewise: the log odds ratios of being cured. A column that is left off a part has 0 there.
    <<frailty_variance>> <<state>> <<features>>

    Examples
    --------
    >>> from icsurv import ParametricIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> model = ParametricIC().fit(*load_breast_cosmesis())
    >>> model.summary()[["time_ratio", "p_value"]].round(3)
                  time_ratio  p_value
    chemotherapy       0.568    0.001
    >>> round(model.scale_, 2)
    0.6
    """

    _traits = Traits(
        Outcome.EVENT,
        REGRESSION | Can.LIKELIHOOD_RATIOS,
        {Can.TRAJECTORIES: "Use CoxPHIC(baseline='smooth'), which can."},
    )

    # For the fits that do not set them.
    _family_: dict[str, Any] | None = None
    _cure_: dict[str, Any] | None = None

    def __init__(
        self,
        distribution: str = "weibull",
        *,
        scale: float | None = None,
        cure: bool | Mapping[str, Columns] = False,
        strata: Columns = None,
        cluster: Columns = None,
        frailty: str | None = None,
        weight_type: str = "frequency",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        bias_correction: bool = False,
        variance: str | None = "analytic",
        n_bootstrap: int = 200,
        coef_typ: float = 1.0,
        coef_max: float = 10.0,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        max_iter: int = 200,
        tol: float = 1e-9,
        verbose: int = 0,
    ) -> None:
        self.distribution = distribution
        self.scale = scale
        self.cure = cure
        self.strata = strata
        self.cluster = cluster
        self.frailty = frailty
        self.weight_type = weight_type
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.bias_correction = bias_correction
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.coef_typ = coef_typ
        self.coef_max = coef_max
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _read_target(self, y: Any) -> Target:
        return as_delay_target(y)

    def _read_family(self, y: Target) -> Family:
        check_option("distribution", self.distribution, [*DISTRIBUTIONS, *WITH_SHAPE])
        if self.scale is not None:
            check_number("scale", self.scale)
            if self.distribution == "exponential" and self.scale != 1:
                raise ValueError(
                    "The exponential has a scale of 1. Use distribution='weibull' for another."
                )
        if not isinstance(self.cure, Mapping):
            check_flag("cure", self.cure)
        has_cure = isinstance(self.cure, Mapping) or bool(self.cure)
        if self.frailty is not None and (has_cure or holds_delays(y)):
            raise ValueError(
                "frailty does not combine with cure, a deadline or windows. Leave it out."
            )
        if has_cure and np.isfinite(as_delays(y)["deadline"]).all():
            raise ValueError(
                "With deadlines, the cured are never sampled, so there is no cure to estimate."
            )
        scale = 1.0 if self.distribution == "exponential" else self.scale and float(self.scale)
        return Family(self.distribution, scale, has_cure)

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings, family = self._settings(), self._read_family(sample.y)
        score_rule = learn_score_rule(sample.y, sample.weight)
        sample.refuse(
            sample.y["right"] <= INSTANT,
            "The event is at time 0",
            "These distributions give that no chance. If it only came before the first visit, set "
            "right to the time of that visit. Otherwise remove the rows, or use CoxPHIC.",
        )
        design, sample = self._learn_design(X, sample).pooled(sample)
        y, weight, stratum = sample.y, sample.weight, design.covariates.stratum
        if family.cure:
            chosen = cure_terms(design, self.cure)
            whitening, Z = whiten_parts(design, chosen, weight, settings.penalty)
        else:
            whitening, covariates = design.whiten(weight, settings.penalty)
            Z, chosen = covariates["Z"], np.ones((1, len(whitening.names)), dtype=bool)
        whitening = self._with_sigma(whitening)
        problem = ParametricProblem(
            y=y,
            weight=weight,
            Z=Z,
            **whitening.penalties,
            family=family,
            stratum=stratum,
            **settings.control,
        )
        problem, repeats = self._sharing(problem, design), self._repeats
        if self.frailty is not None and not repeats:
            refuse_continued_rows(y, design.cluster)
        solved = solve(
            settings, problem if repeats else problem.selected(np.zeros(len(y))), whitening, design
        )
        self._keep(
            **solved.attributes
            | fitted_variables(
                solved, family, chosen, whitening.centre, bool(design.encoding["strata"])
            ),
            **self._frailty_attributes(solved),
            unique_times_=np.union1d(
                0, np.linspace(score_rule["grid"][0], score_rule["grid"][-1], 51)
            ),
            _distribution_=self.distribution,
            _entry_=design.earliest(y["entry"]),
            _family_=asdict(family),
            _spans_=spans_of(y, weight, Generators.of_strata(stratum, design.n_strata)),
            _score_rule_=score_rule,
        )
        if family.cure and self.converged_:
            warn_of_short_follow_up(
                self._general(design.covariates), self._spans_["last"][stratum], weight
            )
        return solved

    def _fitted_family(self) -> Family:
        """A fit that has no record of it has σ among its parameters, fixed or not."""
        return Family(
            **self._family_ or {"name": self._distribution_, "scale": None, "cure": False}
        )

    def _general(self, found: Covariates, start: float = 0.0) -> GeneralParametricHazards:
        family, coef = self._fitted_family(), {"location": self.coef_}
        levels = {"location": self.intercept_, "log_scale": np.log(self.scale_)}
        if family.name == "gengamma":
            levels["shape"] = self.shape_
        if family.cure:
            levels["cure"], coef["cure"] = self.cure_intercept_, self.cure_coef_
        rows = np.array([np.atleast_1d(levels[name]) for name in family.variables])
        return GeneralParametricHazards(family, found.Z, found.stratum, coef, rows, start)

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        _, found = self._read_covariates(X, n_rows)
        family, start = self._fitted_family(), 0.0 if self._frailty_ else self._entry_.min()
        curves: Curves
        if family.variables == ["location", "log_scale"] and family.name not in WITH_SHAPE:
            intercept, scale = np.atleast_1d(self.intercept_, self.scale_)
            curves = ParametricHazards(
                family.name, found.Z, found.stratum, self.coef_, intercept, scale, start
            )
        else:
            curves = self._general(found, start)
        forecast = self._forecast_of(curves, self._spans_[found.stratum], extends=True)
        return replace(forecast, is_proper=not family.cure)

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        if not holds_delays(y):
            return super()._held_out_terms(X, y)
        curves, rule = (
            self._general(self._read_covariates(X, len(y), follow_up(y))[1]),
            self._score_rule_,
        )
        constant = {"location": Jet.of(np.full(len(y), -np.log(rule["rate"])), 0)}
        terms = (
            log_likelihoods(y, curves.family, curves.variables()),
            log_likelihoods(y, Family("exponential", 1.0, False), constant),
        )
        return mix(*terms, rule["mixing"])

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        if not holds_delays(y):
            return super()._evidence(X, y, solved)
        target, point = self._read_target(y), solved.fit.point
        assert isinstance(point, GeneralParametricPoint)
        curves = self._general(self._read_covariates(X, len(y), follow_up(target))[1])
        return delay_evidence(curves, target, solved.problem.weight, point.sums)

    def _parts(self) -> list[Part]:
        parts = super()._parts()
        if self._cure_ is not None:
            parts[0] = Part(
                np.append(self.coef_, self.cure_coef_),
                parts[0].blocks,
                lambda both: dict(zip(["coef_", "cure_coef_"], np.split(both, 2), strict=True)),
            )
        return parts

    def _curve_parts(self) -> list[Part]:
        return [variables_part(vars(self), self._fitted_family(), self._encoding_)]

    def _coefficients(self) -> Coefficients:
        if self._cure_ is None:
            return super()._coefficients()
        chosen, covariance = self._cure_["chosen"], self._cure_["covariance"]
        columns = np.array(self._encoding_["names"], dtype=object)[terms(self._encoding_)[1]]
        return Coefficients(
            effect="ratio",
            labels=pd.Index(self._coef_names_),
            groups=pd.Index(columns[chosen.nonzero()[1]]),
            places=np.arange(chosen.sum()),
            entries=np.flatnonzero(chosen),
            values=np.array([self.coef_, self.cure_coef_])[chosen],
            errors=np.array([self.standard_errors_, self.cure_standard_errors_])[chosen],
            transition=chosen.nonzero()[0],
            covariance=lambda: covariance,
            is_lasso=self._lasso_,
            note="of times, or of the odds of cure",
            parts=("timing", "cure"),
        )

    @same_docs(Regression.summary)
    @notes_level
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = super().summary(level)
        if len(table):
            return table
        found = {
            "intercept": (self.intercept_, self.intercept_error_),
            "log_scale": (np.log(self.scale_), self.log_scale_error_),
        }
        family = self._fitted_family()
        if family.name == "gengamma":
            found["shape"] = self.shape_, self.shape_error_
        if family.cure:
            found["cure_intercept"] = self.cure_intercept_, self.cure_intercept_error_
        return own_parameters(self._coefficients(), found, self._encoding_, level)

    def predict_cure_probability(self, X: Any = None, *, level: float | None = None) -> Prediction:
        """Predict the probability of never having the event, from time 0.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
        level : float, optional
            Also return confidence limits at this level, which are Wald's for the log odds.

        Returns
        -------
        probabilities : ndarray of shape (n_samples,)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        if self._cure_ is None:
            raise ValueError("predict_cure_probability needs a fit with cure=True.")
        curves = self._general(self._read_covariates(X)[1])
        odds = curves.variables(derivatives=True)["cure"]
        if level is None:
            return expit(odds.value)
        errors = standard_errors(
            curves.in_parameters(odds), require_covariance(self._curve_covariance(), level)
        )
        reach = ndtri((1 + level) / 2) * errors[:, 0]
        return expit(odds.value), expit(odds.value - reach), expit(odds.value + reach)

    def _effect(self) -> str:
        return "time_ratio"

    def predict(self, X: Any = None) -> Floats:
        """Return minus the location of the log time, μ + Z'θ: higher means earlier events.

        With a cure it is the cumulative hazard half way through follow-up, which reflects both
        parts.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        _, found = self._read_covariates(X)
        if self._cure_ is not None:
            return self._general(found).at(self.unique_times_[-1:] / 2)[:, 0]
        return -np.atleast_1d(self.intercept_)[found.stratum] - found.Z @ self.coef_
