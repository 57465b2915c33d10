"""The proportional hazards model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._estimators.cox_family import CoxFamily
from icsurv._typing import Columns, Floats


class CoxPHIC(CoxFamily):
    r"""Cox proportional hazards regression for interval-censored times.

    The cumulative hazard is

    .. math:: H(t \mid Z) = \Lambda(t) \exp(Z^\top \theta),

    where Z holds the columns of X that are not `strata`, and Λ is any nondecreasing function.
    On right-censored data the step baseline gives Breslow's estimates.

    The attributes, and the parameters not described here, are those of `CoxAalenIC`.

    Parameters
    ----------
    strata : str, int or list of them, optional
        Names or positions of columns whose combinations each get their own Λ.
    baseline : {"step", "sieve", "auto"}, default="step"
        The semiparametric maximum likelihood estimator, or a piecewise-constant rate.
        ``"auto"`` is the step.
    sieve_rate, sieve_const, knots
        The pieces of a sieve.
    alpha : float, default=0
        Ridge penalty, on the scale of scikit-survival's ``CoxPHSurvivalAnalysis``.
    variance, n_bootstrap, coef_typ, coef_max, n_jobs, random_state
        How standard errors are found.
    max_iter, tol, verbose
        Control of the solver.

    See Also
    --------
    CoxAalenIC : Adds covariates whose effects change with time.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> model = CoxPHIC().fit(X, y)
    >>> model.summary()[["hazard_ratio", "p_value"]].round(3)
                  hazard_ratio  p_value
    chemotherapy         2.268    0.004
    >>> model.predict_survival_function(X.iloc[[0, -1]], times=[12, 24]).round(2)
    array([[0.87, 0.72],
           [0.74, 0.47]])
    """

    def __init__(
        self,
        *,
        strata: Columns = None,
        baseline: str = "step",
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

    def predict(self, X: Any = None) -> Floats:
        """Return the linear predictor Z'θ, which orders subjects within a stratum by risk.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._covariates(X).Z @ self.coef_
