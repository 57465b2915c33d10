"""The steps of a fit that all models share. They read an estimator, and set nothing on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from icsurv._baselines.curves import change_points
from icsurv._baselines.knots import NO_CUTS, automatic_knots, check_pieces, given_knots, with_cuts
from icsurv._baselines.layout import Layout
from icsurv._baselines.spans import spans_of
from icsurv._baselines.splines import Spline
from icsurv._baselines.spreading import spread_jumps
from icsurv._design.regression import Design
from icsurv._design.whitening import Whitening
from icsurv._inference.factored_covariance import variances
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._models.illness_death.knots import TRANSITIONS
from icsurv._predictions.increments import MAX_INCREMENTS, MAX_SMOOTH_INCREMENTS, Uncertainty
from icsurv._problems.base import Fit, Problem
from icsurv._problems.bias import correct_bias
from icsurv._problems.interval import IntervalProblem
from icsurv._problems.smoother import Smoother
from icsurv._problems.variance import METHODS, Variance
from icsurv._support.alerts import ridge_advice, warn
from icsurv._support.parameters import (
    check_count,
    check_flag,
    check_number,
    check_option,
    check_share,
)
from icsurv._targets.columns import listing, warn_of_fractions
from icsurv._targets.times import last_seen
from icsurv._typing import Floats, Ints, Target

_FEW_CLUSTERS = 20
MAX_SMOOTH_PIECES = 4000


def check_parameters(model: Any) -> None:
    """Check those of the shared parameters that the model has."""
    for name, value in vars(model).items():
        if name in ("tol", "coef_typ", "coef_max"):
            check_number(name, value)
        elif name == "alpha":
            check_number(name, value, allow_zero=True)
        elif name == "l1_ratio":
            check_share(name, value)
        elif name == "sieve_rate":
            check_number(name, value, allow_zero=True, below=1)
        elif name in ("max_iter", "n_init", "n_bootstrap"):
            check_count(name, value, 2 if name == "n_bootstrap" else 1)
        elif name == "variance":
            check_option(name, value, METHODS)
        elif name in ("bias_correction", "standardize"):
            check_flag(name, value)
        elif name == "weight_type":
            check_option(name, value, ("frequency", "sampling"))


def scale_weights(model: Any, weight: Floats) -> Floats:
    """Bring sampling weights to a mean of 1, so that n is the number of rows."""
    kind = getattr(model, "weight_type", None)
    if kind == "frequency":
        warn_of_fractions(weight, "set weight_type='sampling'")
    return weight / weight.mean() if kind == "sampling" else weight


def plotting_horizon(y: Any) -> float:
    """The time by which all rows have ended, except the longest and one more in a hundred."""
    ends = last_seen(y) if isinstance(y, np.ndarray) else y.time[y.last]
    rank = max(len(ends) - 2 - len(ends) // 100, 0)
    return float(np.partition(ends, rank)[rank])


def control(model: Any) -> dict[str, Any]:
    """The solver's parameters, for a `Problem`."""
    return {"tol": model.tol, "max_iter": model.max_iter}


def choose_pieces(
    model: Any,
    kind: str,
    y: Target,
    weight: Floats,
    n_subjects: float,
    n_curves: int,
    cuts: Floats = NO_CUTS,
) -> tuple[Floats | None, Smoother | None]:
    """The knots for the weighted intervals in y, which a step lacks, and any smoother.

    The rate may jump at the `cuts`, or else a fit would depend on where a covariate's zero is.
    """
    check_number("sieve_const", model.sieve_const)
    check_baseline(model, kind)
    if kind == "smooth":
        n_pieces = 96 if n_curves <= 6 else 48
        check_pieces(
            n_pieces * n_curves, MAX_SMOOTH_PIECES, "Use fewer strata, or baseline='sieve'."
        )
        spline = Spline.learn(y, y, weight, n_pieces, 25).jumping_at(cuts)
        return spline.knots, Smoother([spline], np.array([read_smoothing(model.smoothing)]))
    if kind == "step":
        return None, None
    if model.knots is not None:
        return with_cuts(given_knots(model.knots, y), cuts), None
    size = model.sieve_const * n_subjects**model.sieve_rate
    return with_cuts(automatic_knots(y, weight, size), cuts), None


def check_baseline(model: Any, kind: str) -> None:
    """Name the options that this kind of baseline has no use for."""
    if kind != "sieve" and model.knots is not None:
        warn(f"knots are ignored by a {kind} baseline. Set baseline='sieve' to use them.")
    if kind != "smooth" and not (isinstance(model.smoothing, str) and model.smoothing == "auto"):
        warn(f"smoothing is ignored by a {kind} baseline. Set baseline='smooth' to use it.")
    if kind == "step" and getattr(model, "bias_correction", False):
        raise ValueError(
            "bias_correction is unstable on a step baseline, some of whose jumps are nearly 0. Set "
            "baseline='smooth' or 'sieve'."
        )


def read_smoothing(value: Any) -> float:
    """A penalty, or NaN for one to be chosen."""
    if isinstance(value, str) and value == "auto":
        return np.nan
    check_number("smoothing", value, remedy="Use 'auto' to choose it from the data.")
    return float(value)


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


def warn_of_few_clusters(cluster: Ints, name: str) -> None:
    if cluster.max() + 1 < _FEW_CLUSTERS:
        warn(
            f"{name} has only {cluster.max() + 1} clusters. With fewer than {_FEW_CLUSTERS}, "
            "standard errors are themselves uncertain and intervals cover too little. If the "
            "clusters are sites, consider strata instead."
        )


def smoothing_state(fit: Fit) -> dict[str, Any]:
    """The attributes that only a smooth baseline has."""
    if fit.smooth is None or not isinstance(fit.point, SmoothedPoint):
        return {}
    penalties, df = fit.smooth.smoother.penalties, fit.smooth.effective_df(fit.point)
    return {
        name: values[0] if len(values) == 1 else dict(zip(TRANSITIONS, values, strict=True))
        for name, values in [("smoothing_", penalties.tolist()), ("effective_df_", df.tolist())]
    }


def interval_baseline(
    problem: IntervalProblem, fit: Fit, n_strata: int, n_levels: list[int]
) -> dict[str, Any]:
    """The attributes that hold the baseline of one event. Warn if it is not to be trusted."""
    if problem.inflates_time_zero(fit):
        warn(
            "Some subjects had the event at time 0, and the fit has put others there too, as "
            "left = 0 means never seen event-free. If they were examined at time 0, build y "
            "with from_visits, which keeps that."
        )
    dead_end = problem.first_dead_end()
    if dead_end is not None:
        warn(
            f"The estimate is degenerate: survival falls to 0 by time {dead_end:g}, because "
            "nobody was seen to live through it, yet subjects enter later. Predict from a start "
            "after that time, when more are at risk, or use a smooth baseline."
        )
    baseline = problem.baseline(fit, n_strata, n_levels)
    if problem.knots is None:
        spread_jumps(baseline, problem.y, problem.weight, problem.generators)
    return {
        "_baseline_": baseline,
        "_spans_": spans_of(problem.y, problem.weight, problem.generators),
        "unique_times_": change_points(baseline, problem.knots),
    }
