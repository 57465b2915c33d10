"""Accelerated failure time models."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.generators import Generators
from icsurv._baselines.spans import spans_of
from icsurv._design.regression import Sample
from icsurv._design.trajectories import Window
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.regression import Regression
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._inference.factored_covariance import variances
from icsurv._models.parametric.curves import ParametricHazards
from icsurv._models.parametric.distributions import DISTRIBUTIONS
from icsurv._models.parametric.problem import ParametricProblem
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.held_out import learn_score_rule
from icsurv._support.parameters import check_option
from icsurv._targets.times import INSTANT
from icsurv._typing import Columns, Floats


@shared_docs
class ParametricIC(Regression, SurvivalEstimator):
    r"""Accelerated failure time regression for interval-censored times.

    The logarithm of the event time is

    .. math:: \log T = \mu + Z^\top \theta + \sigma W,

    where W has a known distribution. A coefficient is the logarithm of a time ratio, so a positive
    one means later events, as in R's ``survreg``.

    Parameters
    ----------
    distribution : {"weibull", "exponential", "loglogistic", "lognormal"}, default="weibull"
        That of T. W is then extreme value, the same with σ = 1, logistic or normal.
    <<strata>> <<cluster>> <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>>
    intercept_, scale_ : float, or ndarray with one entry per stratum
        μ and σ. Strata are in the order of their levels.
    intercept_error_, log_scale_error_ : float or ndarray
        The standard errors of μ and of log σ.
    <<state>> <<features>>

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

    def __init__(
        self,
        distribution: str = "weibull",
        *,
        strata: Columns = None,
        cluster: Columns = None,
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
        self.strata = strata
        self.cluster = cluster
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

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings = self._settings()
        y, weight = sample.y, sample.weight
        check_option("distribution", self.distribution, list(DISTRIBUTIONS))
        score_rule = learn_score_rule(y, weight)
        sample.refuse(
            y["right"] <= INSTANT,
            "The event is at time 0",
            "These distributions give that no chance. If it only came before the first visit, set "
            "right to the time of that visit. Otherwise remove the rows, or use CoxPHIC.",
        )
        design, sample = self._learn_design(X, sample).pooled(sample)
        y, weight = sample.y, sample.weight
        whitening, covariates = design.whiten(weight, settings.penalty)
        problem = ParametricProblem(
            y=y,
            weight=weight,
            **covariates,
            **whitening.penalties,
            distribution=self.distribution,
            stratum=design.covariates.stratum,
            **settings.control,
        )
        solved = solve(settings, problem, whitening, design)
        self._keep(
            **solved.attributes,
            **_intercept_and_scale(solved, whitening.centre, bool(design.encoding["strata"])),
            unique_times_=np.union1d(
                0, np.linspace(score_rule["grid"][0], score_rule["grid"][-1], 51)
            ),
            _distribution_=self.distribution,
            _entry_=design.earliest(y["entry"]),
            _spans_=spans_of(y, weight, Generators.of_strata(problem.stratum, design.n_strata)),
            _score_rule_=score_rule,
        )
        return solved

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        _, found = self._read_covariates(X, n_rows)
        start, baseline = self._entry_.min(), np.atleast_1d(self.intercept_, self.scale_)
        curves = ParametricHazards(
            self._distribution_, found.Z, found.stratum, self.coef_, baseline[0], baseline[1], start
        )
        return self._forecast_of(curves, self._spans_[found.stratum], extends=True)

    def _effect(self) -> str:
        return "time_ratio"

    def predict(self, X: Any = None) -> Floats:
        """Return minus the location of the log time, μ + Z'θ: higher means earlier events.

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
        return -np.atleast_1d(self.intercept_)[found.stratum] - found.Z @ self.coef_


def _intercept_and_scale(solved: Solved, centre: Floats, stratified: bool) -> dict[str, Any]:
    """Undo the centring of Z. A fixed scale gets a variance of 0."""
    (k, p), point = centre.shape, solved.fit.point
    moves = block_diag(solved.basis, np.eye(2 * k)[:, : len(point.increments)])
    moves[p : p + k, : len(point.coef)] = -centre @ solved.basis
    values, errors, joint = (
        moves[p:] @ np.append(point.coef, point.increments),
        np.full(2 * k, np.nan),
        None,
    )
    if solved.variance.is_known:
        joint = solved.variance.carry(
            moves, solved.variance.joint(), np.vstack([-centre, 0 * centre])
        )
        errors = np.sqrt(variances(joint)[p:].clip(0))
    attributes = {
        "intercept_": values[:k],
        "scale_": np.exp(values[k:].clip(-300, 300)),
        "intercept_error_": errors[:k],
        "log_scale_error_": errors[k:],
    }
    shaped = {name: own if stratified else own.item() for name, own in attributes.items()}
    return shaped | {"_joint_covariance_": joint}
