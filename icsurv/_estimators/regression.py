"""What regression models share: the variance methods and the summary table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, check_random_state

from icsurv._design.whitening import Whitening
from icsurv._inference.refits import VarianceError, bootstrap_estimates, profile_covariance
from icsurv._inference.workers import Workers
from icsurv._problems.base import Fit, Problem
from icsurv._support.alerts import ridge_advice, warn
from icsurv._support.parameters import check_count, check_number, check_option
from icsurv._typing import Floats, Ints


class RegressionMixin:
    """Coefficients with standard errors."""

    alpha: float
    variance: str | None
    n_bootstrap: int
    coef_typ: float
    coef_max: float
    n_jobs: int | None
    random_state: Any
    verbose: int
    coef_: Floats

    # What `summary` calls an effect. A ratio is the exponential of its coefficient.
    _effect = "hazard_ratio"

    def _check_regression_parameters(self) -> None:
        check_number("alpha", self.alpha, allow_zero=True)
        check_option("variance", self.variance, ("analytic", "profile", "bootstrap", None))
        check_count("n_bootstrap", self.n_bootstrap, 2)
        check_number("coef_typ", self.coef_typ)
        check_number("coef_max", self.coef_max)

    def _record_coefficients(
        self, problem: Problem, fit: Fit, whitening: Whitening, covariates: list[np.ndarray]
    ) -> None:
        """Store θ and its covariance on the user's scale. `covariates` identify equal rows."""
        basis = whitening.basis
        covariance, doubt = np.full_like(basis, np.nan), None
        if self.variance is not None and fit.converged and basis.size:
            workers = Workers(self.n_jobs, self.verbose)
            try:
                if self.variance == "profile":
                    covariance, doubt = self._profile(problem, fit, whitening, workers)
                    covariance = problem.robust(fit, covariance)
                elif self.variance == "bootstrap":
                    covariance, doubt = self._bootstrap(problem, covariates, workers)
                else:
                    covariance = problem.robust(fit, np.linalg.inv(fit.information))
            except VarianceError as error:
                doubt = f"The standard errors are NaN, because {error}. Use variance='analytic'."
        if doubt:
            warn(doubt, ConvergenceWarning)
        covariance = basis @ covariance @ basis.T
        self.coef_ = basis @ fit.solution.point.coef
        self.covariance_ = (covariance + covariance.T) / 2
        self.standard_errors_ = np.sqrt(self.covariance_.diagonal())
        self._coef_names_ = whitening.names

    def _profile(
        self, problem: Problem, fit: Fit, whitening: Whitening, workers: Workers
    ) -> tuple[Floats, str | None]:
        covariance = profile_covariance(
            fit.objective,
            fit.solution,
            whitening.standardised_axes(),
            coef_typ=self.coef_typ,
            coef_max=self.coef_max,
            tol=problem.tol,
            max_iter=problem.max_iter,
            workers=workers,
        )
        basis = whitening.basis
        analytic = (basis @ np.linalg.solve(fit.information, basis.T)).diagonal()
        ratio = (basis @ covariance @ basis.T).diagonal() / analytic
        if ((ratio > 1 / 4) & (ratio < 4)).all():
            return covariance, None
        return covariance, (
            "The profile and analytic standard errors differ by a factor above 2, so the "
            "likelihood is far from quadratic over the steps taken. Lower coef_max, or use "
            "variance='bootstrap'."
        )

    def _bootstrap(
        self, problem: Problem, covariates: list[np.ndarray], workers: Workers
    ) -> tuple[Floats, str | None]:
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=self.n_bootstrap)
        rows = np.column_stack([problem.outcomes(), *covariates])
        estimates = bootstrap_estimates(problem.refit, rows, problem.weight, seeds, workers)
        kept = estimates[~np.isnan(estimates).any(axis=1)]
        failures = f"{len(estimates) - len(kept)} of {len(estimates)} resamples have no maximum"
        if len(kept) <= len(estimates) / 2:
            raise VarianceError(failures)
        covariance = np.atleast_2d(np.cov(kept, rowvar=False))
        if len(kept) == len(estimates):
            return covariance, None
        return covariance, (
            f"{failures} and are left out, so the bootstrap standard errors may be too small. "
            f"To give every resample a maximum, {ridge_advice(self.alpha)}."
        )

    def _estimates(self) -> tuple[Any, Floats, Floats]:
        """The rows of `summary`: their labels, coefficients and standard errors."""
        return self._coef_names_, self.coef_, self.standard_errors_

    def _places(self) -> Ints:
        """The free coefficient behind each row of `summary`."""
        return np.arange(len(self.coef_))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals and tests.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.

        Returns
        -------
        table : DataFrame
            One row per estimated effect. The columns are ``coef``, ``standard_error``,
            the effect with its limits, ``z`` and the two-sided ``p_value``. The effect is
            ``hazard_ratio``, or ``mean_ratio`` for counts and ``hazard_difference`` for additive
            hazards. Its limits have ``_lower`` and ``_upper`` after that name.
        """
        check_is_fitted(self)
        check_number("level", level, below=1)
        index, coef, error = self._estimates()
        reach = ndtri((1 + level) / 2) * error
        scale = np.exp if self._effect.endswith("ratio") else np.positive
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            columns = {
                "coef": coef,
                "standard_error": error,
                self._effect: scale(coef),
                f"{self._effect}_lower": scale(coef - reach),
                f"{self._effect}_upper": scale(coef + reach),
                "z": coef / error,
                "p_value": 2 * ndtr(-np.abs(coef / error)),
            }
        return pd.DataFrame(columns, index=index)
