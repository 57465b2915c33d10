"""Maximise a regression's likelihood, judge the maximum, and name the results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from icsurv._baselines.layout import Layout
from icsurv._design.regression import Design
from icsurv._design.whitening import Whitening
from icsurv._inference.factored_covariance import variances
from icsurv._inference.sandwich import warn_of_few_clusters
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._models.illness_death.knots import TRANSITIONS
from icsurv._predictions.increments import MAX_INCREMENTS, MAX_SMOOTH_INCREMENTS, Uncertainty
from icsurv._problems.base import Fit, Problem
from icsurv._problems.bias import correct_bias
from icsurv._problems.variance import Variance
from icsurv._support.alerts import ridge_advice, warn
from icsurv._targets.columns import listing
from icsurv._typing import Floats


def solver_state(model: Any, fit: Fit, unidentified: list[str]) -> dict[str, Any]:
    """The attributes that describe the solver's end. Warn unless it reached a maximum."""
    n_iter, gap = fit.solution.n_iter, fit.solution.gap
    if fit.doubt:
        warn(fit.doubt, ConvergenceWarning)
    elif unidentified:
        advice = ridge_advice(model.alpha) if hasattr(model, "alpha") else "penalise it"
        warn(
            f"The data do not determine the coefficient of {listing(unidentified)}: it separates "
            "early events from late ones or from none, or the baseline can take its place, or it "
            f"has wild outliers. Remove or correct the column, or {advice}.",
            ConvergenceWarning,
        )
    elif np.isnan(gap):
        warn(
            f"The fit stopped short of the maximum at iteration {n_iter}, where its arithmetic "
            "overflowed. Look for outliers, or fit fewer coefficients, strata or pieces.",
            ConvergenceWarning,
        )
    elif not fit.converged:
        warn(
            f"The fit stopped short of the maximum at iteration {n_iter}: the optimality gap is "
            f"{gap:.1e} and tol is {model.tol:g}. Raise "
            f"{'max_iter' if n_iter == model.max_iter else 'tol'}.",
            ConvergenceWarning,
        )
    return {
        "log_likelihood_": fit.log_likelihood,
        "converged_": fit.converged,
        "n_iter_": n_iter,
        "optimality_gap_": gap,
    }


@dataclass(frozen=True)
class Solved:
    """A regression at its maximum. Its coefficients are `basis` @ the solver's."""

    problem: Problem
    fit: Fit
    basis: Floats
    variance: Variance
    attributes: dict[str, Any]

    def uncertainty(self, layout: Layout, knots: Floats | None) -> Uncertainty | None:
        """What the limits of curves need, if the fit has any."""
        positive = self.fit.plain.increments > 0
        most = MAX_SMOOTH_INCREMENTS if self.fit.smooth else MAX_INCREMENTS
        if knots is None or not self.variance.is_known or positive.sum() > most:
            return None
        return Uncertainty(
            covariance=self.variance.of_increments(self.basis, np.flatnonzero(positive)),
            curve=layout.curve[positive],
            lower=layout.lower[positive],
            upper=layout.upper[positive],
        )


def solve(
    model: Any,
    problem: Problem,
    whitening: Whitening,
    design: Design,
    covariates: list[np.ndarray] | None = None,
) -> Solved:
    """Maximise, judge the maximum, and find the covariance of the coefficients.

    `covariates` tell equal rows from different ones, where those of the design do not.
    """
    if problem.price is not None and model.bias_correction:
        raise ValueError(
            "bias_correction cannot undo a lasso's shrinkage, which is meant. Set l1_ratio=0, or "
            "leave out the correction."
        )
    fit, basis, cluster = problem.solve(bool(model.verbose)), whitening.basis, design.cluster
    state = solver_state(model, fit, whitening.columns_along(fit.flat))
    if cluster is not None and model.variance is not None:
        warn_of_few_clusters(cluster, f"The cluster column {model.cluster!r}")
    variance = Variance(
        model, problem, fit, whitening, cluster, covariates or design.covariates.columns()
    )
    if model.bias_correction and fit.converged and (basis.size or problem.corrects_baseline):
        maximum, fit = fit, correct_bias(problem, fit, variance.units, basis)
        variance = replace(variance, fit=fit, maximum=maximum)
        state["log_likelihood_"] = fit.log_likelihood
    covariance = variance.carry(basis, variance.coef)
    coefficients = {
        "coef_": basis @ fit.point.coef,
        "_covariance_factors_" if whitening.is_by_rows else "covariance_": covariance,
        "standard_errors_": np.sqrt(variances(covariance).clip(0)),
        "_coef_names_": whitening.names,
        "_encoding_": design.encoding,
        "_lasso_": problem.price is not None,
    }
    return Solved(problem, fit, basis, variance, state | smoothing_state(fit) | coefficients)


def smoothing_state(fit: Fit) -> dict[str, Any]:
    """The attributes that only a smooth baseline has."""
    if fit.smooth is None or not isinstance(fit.point, SmoothedPoint):
        return {}
    penalties, df = fit.smooth.smoother.penalties, fit.smooth.effective_df(fit.point)
    return {
        name: values[0] if len(values) == 1 else dict(zip(TRANSITIONS, values, strict=True))
        for name, values in [("smoothing_", penalties.tolist()), ("effective_df_", df.tolist())]
    }
