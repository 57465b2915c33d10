"""The Cox-Aalen model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._estimators.baseline import WithRegressionFunctions
from icsurv._estimators.protocol import Can, Outcome, Traits
from icsurv._estimators.shared_docs import shared_docs
from icsurv._models.cox.base import PROPORTIONAL, CoxFamily
from icsurv._predictions.held_out import log_mean_level
from icsurv._typing import Columns, Floats


@shared_docs
class CoxAalenIC(WithRegressionFunctions, CoxFamily):
    r"""Cox-Aalen regression for interval-censored times.

    The cumulative hazard is

    .. math:: H(t \mid W, Z) = W^\top \Lambda(t) \exp(Z^\top \theta),

    where W is a 1 followed by the `additive` columns of X, and Z holds the columns that are
    neither additive nor `strata`. The effects of W change freely with time, and those of Z are
    constant hazard ratios. With no Z this is Aalen's additive model. The likelihood is maximised
    over all Λ for which the hazard is nonnegative throughout the observed ranges of W [1]_.

    Parameters
    ----------
    additive : str, int or list of them, optional
        Names or positions of the additive columns. A categorical or text column is a factor.
    <<strata>> <<cluster>> <<time_effects>>
    baseline : {"auto", "step", "sieve", "smooth", "weibull", "gompertz"}, default="auto"
        ``"step"`` is the semiparametric maximum likelihood estimator, ``"sieve"`` has
        piecewise-constant rates, and ``"smooth"`` has smooth ones, which are the best for curves.
        ``"auto"`` is the step, unless there are exact times and the
        additive part is more than one factor or binary column: the step is then inconsistent.
        A formula, as in `CoxPHIC`, holds for each level of an additive factor and for each end of a
        numeric column's range. A subject's rate is a mixture of those.
    <<sieve>> <<smoothing>>
    <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>> <<baseline>> <<state>> <<features>>

    See Also
    --------
    CoxPHIC : The same model with no additive columns.

    References
    ----------
    .. [1] Boruvka, A. and Cook, R. J. (2015). A Cox-Aalen model for interval-censored data.
       Scandinavian Journal of Statistics 42, 414-426.

    Examples
    --------
    >>> from icsurv import CoxAalenIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(2000, random_state=0)
    >>> model = CoxAalenIC(additive=["w"]).fit(X, y)
    >>> model.summary()[["coef", "standard_error"]].round(2)
        coef  standard_error
    z1  0.71            0.03
    z2 -0.74            0.05
    >>> model.cumulative_regression_functions(times=[0.5, 1.0]).round(1)
          baseline    w
    time
    0.5        0.5  0.6
    1.0        1.3  0.9
    """

    _traits = Traits(Outcome.EVENT, PROPORTIONAL | Can.REGRESSION_FUNCTIONS | Can.ADDITIVE_EFFECTS)

    def __init__(
        self,
        *,
        additive: Columns = None,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        time_effects: Mapping[str | int, ArrayLike] | None = None,
        baseline: str = "auto",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        smoothing: float | str = "auto",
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
        self.additive = additive
        self.strata = strata
        self.cluster = cluster
        self.weight_type = weight_type
        self.time_effects = time_effects
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.smoothing = smoothing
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

    def predict(self, X: Any = None) -> Floats:
        """Return a risk score that reflects every covariate: higher means earlier events.

        The score is the logarithm of the cumulative hazard, averaged over quantiles of the
        training event times. It uses the continuous version of the fit that `score` uses, so it
        is finite. Curves may cross, and then no single score orders them at all times.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return log_mean_level(self._hazards(self._typical_covariates(X)), self._score_rule_)
