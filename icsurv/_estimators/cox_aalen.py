"""The Cox-Aalen model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._estimators.cox_family import CoxFamily
from icsurv._predictions.held_out import log_mean_level
from icsurv._typing import Columns, Floats


class CoxAalenIC(CoxFamily):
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
    strata : str, int or list of them, optional
        Names or positions of columns whose combinations each get their own Λ.
    baseline : {"auto", "step", "sieve"}, default="auto"
        ``"step"`` is the semiparametric maximum likelihood estimator, and ``"sieve"`` has
        piecewise-constant rates. ``"auto"`` is the step, unless there are exact times and the
        additive part is more than one factor or binary column: the step is then inconsistent.
    sieve_rate, sieve_const : float, default=1/3 and 1
        A sieve has up to ``ceil(sieve_const * n ** sieve_rate)`` pieces, with equal shares of
        the events. A step baseline ignores both.
    knots : array-like, optional
        Increasing times at which the sieve's rates change, in place of the rule above.
    alpha : float, default=0
        Ridge penalty: ``alpha / 2 * sum(coef_ ** 2)`` is taken from the total log-likelihood.
        It depends on the covariates' units, so standardise them first.
    variance : {"analytic", "profile", "bootstrap"} or None, default="analytic"
        The exact curvature of the profile likelihood; its finite differences, as in [1]_;
        resampling of subjects; or no standard errors.
    n_bootstrap : int, default=200
        Number of resamples for ``variance="bootstrap"``.
    coef_typ, coef_max : float, default=1 and 10
        Typical and largest size of a coefficient of a standardised covariate. They bound the
        steps of ``variance="profile"``.
    n_jobs : int, optional
        Number of joblib workers for the refits of the variance methods.
    random_state : int or RandomState, optional
        Seeds the bootstrap. Nothing else is random.
    max_iter : int, default=200
        Limit on the Newton iterations.
    tol : float, default=1e-9
        The fit stops when `optimality_gap_` is at most this.
    verbose : int, default=0
        If positive, print each iteration and the progress of refits.

    Attributes
    ----------
    coef_ : ndarray of shape (n_multiplicative,)
        θ, in the order of the columns of X.
    standard_errors_ : ndarray of shape (n_multiplicative,)
        NaN if ``variance=None`` or the fit did not converge.
    covariance_ : ndarray of shape (n_multiplicative, n_multiplicative)
    log_likelihood_ : float
        The total at the estimate, without the penalty.
    converged_ : bool
        Whether the first-order conditions hold and the data determine θ. If not, `fit` issues
        a ConvergenceWarning.
    n_iter_ : int
    optimality_gap_ : float
        The largest violation of the first-order conditions, over θ and every possible increment
        of Λ, on a scale free of units and of the sample size.
    baseline_ : {"step", "sieve"}
        The baseline that was fitted.
    knots_ : ndarray or None
        The ends of the sieve's pieces, from the earliest entry to the last observed time.
    unique_times_ : ndarray
        0, the jumps or knots of Λ, and the last observed time.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if X had string column names.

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

    def __init__(
        self,
        *,
        additive: Columns = None,
        strata: Columns = None,
        baseline: str = "auto",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        alpha: float = 0.0,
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
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.alpha = alpha
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.coef_typ = coef_typ
        self.coef_max = coef_max
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _additive_columns(self) -> Columns:
        return self.additive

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
        return log_mean_level(self._hazards(X), self._score_rule_)
