"""Fitting the hazard W'Λ(t) exp(Z'θ), of which Cox's is the case W = 1."""

from typing import Any

import numpy as np

from icsurv._design.box import is_one_factor
from icsurv._estimators.base import Solved
from icsurv._estimators.sieve import check_sieve, choose_knots
from icsurv._estimators.survival import IntervalEstimator
from icsurv._predictions.multiplicative import MultiplicativeMixin
from icsurv._problems.interval import IntervalProblem
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._typing import Floats, Ints, Target


class CoxFamily(MultiplicativeMixin, IntervalEstimator):
    """Base class of `CoxAalenIC` and `CoxPHIC`."""

    baseline: str

    def _additive_columns(self) -> Any:
        return None

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> Solved:
        weight, additive = weight[rows], self._additive_columns()
        covariates, generators, whitening = self._learn_covariates(X, y, weight, rows, additive)
        y = y[rows]
        exact = y["left"] == y["right"]
        step_is_consistent = not exact.any() or is_one_factor(self._box_, covariates)
        self.baseline_ = self._choose_baseline(step_is_consistent)
        check_sieve(self)
        self.knots_ = choose_knots(self, y, weight, weight.sum())
        if whitening.names:
            self._warn_of_small_strata(y, weight, covariates.stratum)
        problem = IntervalProblem(
            y=y,
            weight=weight,
            density=exact,
            generators=generators,
            Z=whitening.apply(covariates.Z, covariates.stratum),
            penalty=whitening.penalty,
            knots=self.knots_,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        fit = problem.solve(bool(self.verbose))
        self._record_solver(fit, whitening.columns_along(fit.flat))
        self._record_baseline(problem, fit, len(whitening.centre), self._box_["n_levels"])
        self._record_coefficients(problem, fit, whitening, covariates.columns())
        self._record_uncertainty(problem, problem.layout, fit, whitening)
        return Solved(problem, fit, whitening.basis)

    def _choose_baseline(self, step_is_consistent: bool) -> str:
        check_option("baseline", self.baseline, ("auto", "step", "sieve"))
        if self.baseline == "auto":
            return "step" if step_is_consistent else "sieve"
        if self.baseline == "step" and not step_is_consistent:
            warn(
                "With exact times and an additive part that is more than one factor, the step "
                "baseline is inconsistent: its bias does not shrink with the sample size. "
                "Use baseline='sieve'."
            )
        return self.baseline

    def _warn_of_small_strata(self, y: Target, weight: Floats, stratum: Ints) -> None:
        """Many small strata bias θ, unless the profile likelihood is Cox's partial likelihood."""
        event = np.isfinite(y["right"])
        partial = self.knots_ is None and (y["left"] == y["right"])[event].all()
        n_strata, n_events = np.count_nonzero(np.bincount(stratum[event])), weight @ event
        if not partial and n_strata >= 10 and n_events < 20 * n_strata:
            warn(
                f"{n_strata} strata have only {n_events / n_strata:.3g} events each on average. "
                "Fitting so many baselines biases the coefficients away from 0, and more strata "
                "do not cure it. Merge strata, or adjust for them by covariates."
            )
