"""Maximise a regression's likelihood, judge the maximum, and name the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from icsurv._baselines.layout import Layout
from icsurv._design.encoding import terms
from icsurv._design.regression import Design
from icsurv._design.schedules import Unevenness
from icsurv._design.transition_effects import expansion
from icsurv._design.whitening import Whitening
from icsurv._estimators.settings import Settings
from icsurv._inference.factored_covariance import variances
from icsurv._inference.joint_covariance import without_events
from icsurv._inference.sandwich import warn_of_few_clusters, warn_of_lone_clusters
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._predictions.increments import (
    MAX_INCREMENTS,
    MAX_SMOOTH_INCREMENTS,
    Uncertainty,
)
from icsurv._problems.base import Control, Fit, Problem
from icsurv._problems.bias import correct_bias
from icsurv._problems.formula_curves import FormulaCurve
from icsurv._problems.variance import Variance
from icsurv._support.alerts import ridge_advice, warn
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints

STEP_HARM = "A baseline that may jump at each visit can then invent an effect, or hide one."
SMOOTH_REMEDY = "Use baseline='smooth'."


def solver_state(
    fit: Fit, control: Control, unidentified: Sequence[str] = (), advice: str = "penalise it"
) -> dict[str, Any]:
    """The attributes that describe the solver's end. Warn unless it reached a maximum."""
    n_iter, gap = fit.solution.n_iter, fit.solution.gap
    if fit.caveat:
        warn("undetermined_rate", fit.caveat)
    if fit.doubt:
        warn("no_single_maximum", fit.doubt)
    elif unidentified:
        warn(
            "undetermined_coefficient",
            f"The data do not determine the coefficient of {listing(unidentified)}: it separates "
            "early events from late ones or from none, or the baseline can take its place, or it "
            f"has wild outliers. Remove or correct the column, or {advice}.",
        )
    elif np.isnan(gap):
        warn(
            "overflow",
            f"The fit stopped short of the maximum at iteration {n_iter}, where its arithmetic "
            "overflowed. Look for outliers, or fit fewer coefficients, strata or pieces.",
        )
    elif not fit.converged:
        warn(
            "not_converged",
            f"The fit stopped short of the maximum at iteration {n_iter}: the optimality gap is "
            f"{gap:.1e} and tol is {control['tol']:g}. Raise "
            f"{'max_iter' if n_iter == control['max_iter'] else 'tol'}.",
        )
    return {
        "log_likelihood_": fit.log_likelihood,
        "converged_": fit.converged,
        "n_iter_": n_iter,
        "optimality_gap_": gap,
    }


@dataclass(frozen=True)
class Solved:
    """A regression at its maximum. Its coefficients are `basis` @ the solver's.

    `uneven` is for a step baseline: how the times of the visits depend on each term.
    """

    problem: Problem
    fit: Fit
    basis: Floats
    variance: Variance
    attributes: dict[str, Any]
    uneven: Unevenness | None = None

    def uncertainty(self, layout: Layout, knots: Floats | None) -> dict[str, Any]:
        """The attributes that the limits of a sieve's curves need, if the fit has any."""
        if self.fit.has_formulas and self.variance.is_known:
            return self._of_formulas(self.fit.formula_curves(layout))
        uncertain = self.fit.plain.increments > 0
        most = MAX_SMOOTH_INCREMENTS if self.fit.smooth else MAX_INCREMENTS
        if knots is None or not self.variance.is_known or uncertain.sum() > most:
            return {"_joint_covariance_": None, "_uncertainty_": None}
        if self.fit.smooth is None:
            uncertain |= self.variance.zero_rates
        return {
            "_joint_covariance_": self.variance.of_increments(
                self.basis, np.flatnonzero(uncertain)
            ),
            "_uncertainty_": Uncertainty(
                curve=layout.curve[uncertain],
                lower=layout.lower[uncertain],
                upper=layout.upper[uncertain],
            ),
        }

    def _of_formulas(self, curves: list[FormulaCurve]) -> dict[str, Any]:
        """Each curve's pieces are followed by its slope, which has no width."""
        cells = np.concatenate([curve.cells for curve in curves])
        lasts = np.cumsum([len(curve.cells) for curve in curves])
        order = np.insert(np.arange(len(cells)), lasts, len(cells) + np.arange(len(curves)))
        factor = np.concatenate([np.append(curve.factor, 1) for curve in curves])
        moves = self.fit.to_estimates(np.eye(len(self.fit.point.increments)), cells)
        return {
            "_joint_covariance_": self.variance.of_curves(
                block_diag(self.basis, factor[:, None] * moves[order])
            ),
            "_uncertainty_": Uncertainty(
                curve=np.concatenate([np.full(len(own.knots), own.number) for own in curves]),
                lower=np.concatenate([own.knots for own in curves]),
                upper=np.concatenate([np.append(own.knots[1:], own.knots[-1]) for own in curves]),
            ),
        }

    def extras(self) -> tuple[Floats, Floats]:
        """The estimates of the extra parameters, and their covariance."""
        own = slice(len(self.fit.point.coef) - self.variance.whitening.n_extras, None)
        return self.fit.point.coef[own], self.variance.coef[own, own]

    def by_transition(
        self, effects: Ints, piece: Ints, unit: float, to_slopes: Floats | None = None
    ) -> dict[str, Any]:
        """The attributes of a model of states. Its rates are the increments `piece`, per `unit`.

        The slopes of any formulas are ``to_slopes @ θ``.
        """
        numbers, used = effects.ravel(), effects.ravel() >= 0
        expand = expansion(effects).reshape(effects.size, len(self.basis))
        covariance = np.zeros((effects.size,) * 2)
        covariance[np.ix_(used, used)] = self.attributes["covariance_"][
            np.ix_(numbers[used], numbers[used])
        ]
        undetermined = self.fit.undetermined
        return {
            "coef_": (expand @ self.attributes["coef_"]).reshape(effects.shape),
            "covariance_": covariance,
            "standard_errors_": np.sqrt(covariance.diagonal().clip(0)).reshape(effects.shape),
            "_effects_": effects,
            "_rates_": self.fit.unwarped[piece] / unit,
            "_joint_covariance_": self.joint_by_transition(effects, piece, unit, to_slopes),
            "_undetermined_": np.flatnonzero([] if undetermined is None else undetermined),
        }

    def joint_by_transition(
        self,
        effects: Ints,
        piece: Ints,
        unit: float,
        to_slopes: Floats | None = None,
        extras: slice = slice(0),
    ) -> Floats | None:
        """The covariance of some `extras` in θ, the coefficients, the rates, slopes and any σ."""
        if not self.variance.is_known:
            return None
        basis = self.variance.whitening.basis
        expand = expansion(effects).reshape(effects.size, len(self.basis))
        leading = np.vstack([basis[extras], expand @ self.basis])
        to_slopes = basis[:0] if to_slopes is None else to_slopes
        joint = self.variance.of_increments(np.vstack([leading, to_slopes]), piece)
        first, after = len(leading), len(leading) + len(to_slopes)
        last = after + len(piece)
        order, units = (
            np.r_[:first, after:last, first:after, last : len(joint)],
            np.ones(len(joint)),
        )
        units[first : first + len(piece)] = unit
        return (joint[np.ix_(order, order)] if len(to_slopes) else joint) / np.outer(units, units)

    def joint_covariance(self) -> Floats | None:
        """Of the coefficients, any extra parameters, and then the increments, if it is known."""
        if not self.variance.is_known:
            return None
        every = np.arange(len(self.fit.plain.increments))
        return self.variance.of_increments(self.variance.whitening.basis, every)


def solve(
    settings: Settings,
    problem: Problem,
    whitening: Whitening,
    design: Design,
    covariates: list[np.ndarray] | None = None,
    uneven: Unevenness | None = None,
) -> Solved:
    """Maximise, judge the maximum, and find the covariance of the coefficients.

    `covariates` tell equal rows from different ones, where those of the design do not.
    """
    if problem.price is not None and settings.pieces.bias_correction:
        raise ValueError(
            "bias_correction cannot undo a lasso's shrinkage, which is meant. Set l1_ratio=0, or "
            "leave out the correction."
        )
    method, basis = settings.method, whitening.basis
    fit, advice = problem.solve(bool(method.verbose)), ridge_advice(settings.penalty.alpha)
    unidentified = whitening.columns_along(fit.flat)
    if uneven is not None:
        suspects = {whitening.names[j] for j in np.flatnonzero(uneven.suspect)}
        fit = _blaming_visits(fit, [name for name in unidentified if name in suspects])
    state = solver_state(fit, settings.control, unidentified, advice)
    if (
        method.variance
        and fit.smooth
        and without_events(fit.smooth.objective.whole, fit.plain).any()
    ):
        warn(
            "zero_rate",
            "Some stratum has no events, so its curve has no level, and its limits are too "
            "narrow. Use baseline='sieve', or merge the stratum with another.",
        )
    cluster = design.cluster
    if cluster is not None and method.variance is not None:
        warn_of_few_clusters(cluster, f"The cluster column {settings.roles.cluster!r}")
        if not (problem.frailty or settings.penalty.alpha):
            warn_of_lone_clusters(cluster, design.covariates.Z, terms(design.encoding)[0])
    # Clusters that share a frailty are the likelihood's own terms, and call for no sandwich.
    cluster = None if cluster is None or problem.frailty else problem.by_term(cluster)
    variance = Variance(
        method, problem, fit, whitening, cluster, covariates or design.covariates.columns()
    )
    if (
        settings.pieces.bias_correction
        and fit.converged
        and (basis.size or problem.corrects_baseline)
    ):
        maximum, fit = fit, correct_bias(problem, fit, variance.units, basis)
        variance = replace(variance, fit=fit, maximum=maximum)
        state["log_likelihood_"] = fit.log_likelihood
    basis = basis[: whitening.n_coef]
    covariance = variance.carry(basis, variance.coef)
    if fit.undetermined is not None and isinstance(covariance, np.ndarray):
        unknown = fit.undetermined[: len(basis)]
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    coefficients = {
        "coef_": basis @ fit.point.coef,
        "_covariance_factors_" if whitening.is_by_rows else "covariance_": covariance,
        "standard_errors_": np.sqrt(variances(covariance).clip(0)),
        "_coef_names_": whitening.names[: whitening.n_coef],
        "_encoding_": design.encoding,
        "_lasso_": problem.price is not None,
    }
    return Solved(
        problem, fit, basis, variance, state | smoothing_state(fit) | coefficients, uneven
    )


def _blaming_visits(fit: Fit, suspects: list[str]) -> Fit:
    """With a doubt that names the cause, if the visits depend on an undetermined term."""
    if not suspects:
        return fit
    doubt = (
        f"The data do not determine the coefficient of {listing(suspects)}, because the times of "
        "the visits depend on it, and a baseline that may jump at each visit can take its place. "
        f"{SMOOTH_REMEDY}"
    )
    return replace(fit, doubt=fit.doubt or doubt)


def smoothing_state(fit: Fit) -> dict[str, Any]:
    """The attributes that only a smooth baseline has."""
    if fit.smooth is None or not isinstance(fit.point, SmoothedPoint):
        return {}
    labels, splines = fit.smooth.smoother.labels, fit.smooth.smoother.splines
    if fit.has_formulas and not any(spline.n_rough for spline in splines):
        return {}
    penalties, df = fit.smooth.smoother.penalties, fit.smooth.effective_df(fit.point)
    return {
        name: dict(zip(labels, values, strict=True)) if labels else values[0]
        for name, values in [("smoothing_", penalties.tolist()), ("effective_df_", df.tolist())]
    }
