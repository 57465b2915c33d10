"""The empirical adjustment of Kosmidis and Lunardon, which removes the leading term of the bias.

With J the information and E the sum of the squared scores, the estimate moves by J⁻¹ times the
gradient of -tr(J⁻¹E) / 2.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from icsurv._inference.sandwich import Units
from icsurv._likelihoods.scores import selection
from icsurv._problems.base import Fit, Problem, profile_at
from icsurv._solvers.objective import Point, in_use
from icsurv._support.alerts import warn
from icsurv._typing import Floats

_MOST_PARAMETERS = 4000
# In standard errors.
_STEP = 1e-3


def correct_bias(problem: Problem, fit: Fit, units: Units, basis: Floats) -> Fit:
    """The fit at the corrected θ, with the baseline that is best there.

    A correction that cannot be trusted is left out, with a warning.
    """
    p, n_used = len(fit.point.coef), in_use(fit.objective, fit.point).sum()
    if p + n_used > _MOST_PARAMETERS:
        raise ValueError(
            f"bias_correction takes at most {_MOST_PARAMETERS:,} parameters, and this fit has "
            f"{p + n_used:,}. Use fewer strata or knots."
        )
    try:
        with np.errstate(all="ignore"):
            shift = _shift(problem, fit, units, p + n_used * problem.corrects_baseline)
            corrected = _moved(problem, fit, shift)
    except LinAlgError:
        corrected = None
    size = np.inf
    if corrected is not None:
        errors = np.sqrt((basis * np.linalg.solve(fit.information, basis.T).T).sum(axis=1))
        size = np.abs(basis @ shift[:p] / errors).max(initial=0)
        if size <= 1:
            return corrected
        # Many small strata make a bias of several standard errors, but a steady share of θ.
        coef, weighted = fit.point.coef, fit.information @ shift[:p]
        if shift[:p] @ weighted < min(-coef @ weighted / 2, coef @ fit.information @ coef / 4):
            warn(
                "large_correction",
                f"The bias correction moved a coefficient by {size:.1f} standard errors. It is "
                "meant for small biases, so some may remain. Use fewer covariates, strata or "
                "knots.",
            )
            return corrected
    warn(
        "unstable_correction",
        "The bias correction is unstable on these data, so the estimates are left uncorrected. Use "
        "fewer knots or covariates, or a ridge penalty.",
    )
    return fit


def _shift(problem: Problem, fit: Fit, units: Units, n_moved: int) -> Floats:
    """The move of the first parameters, by central differences along the columns of J⁻¹."""
    point, used = fit.point, in_use(fit.objective, fit.point)
    p, select = len(point.coef), selection(used)

    def information(at: Point) -> Floats:
        curvature = at.curvature(used)
        return np.block([[curvature.top, curvature.cross.T], [curvature.cross, curvature.dense()]])

    unit = np.abs(information(point).diagonal()) ** -0.5
    # Strata without events, and curves that stand in for each other, leave J singular.
    ridge, scale = 1e-9 * np.eye(len(unit)), np.outer(unit, unit)

    def trace(step: Floats) -> float:
        moved = fit.objective.at(point.coef + step[:p], point.increments + select @ step[p:])
        squares = units.pool_scores(problem.scores(moved), np.ones(len(units.copies))).squares(
            select
        )
        return np.trace(np.linalg.solve(information(moved) * scale + ridge, squares * scale))

    columns = unit[:, None] * np.linalg.solve(
        information(point) * scale + ridge, np.diag(unit)[:, :n_moved]
    )
    lengths = _STEP / np.sqrt(columns.diagonal())
    return np.array(
        [
            (trace(-h * own) - trace(h * own)) / (4 * h)
            for h, own in zip(lengths, columns.T, strict=True)
        ]
    )


def _moved(problem: Problem, fit: Fit, shift: Floats) -> Fit | None:
    p = len(fit.point.coef)
    coef, increments = fit.point.coef + shift[:p], fit.point.increments
    if not np.isfinite(shift).all():
        return None
    if problem.corrects_baseline:
        increments = increments + shift[p:]
        if np.abs(shift[p:]).max() > 0.5:
            return None
    else:
        refit = problem.climb(fit.objective.profile(coef)[0], increments, coef=coef[:0])
        if not refit.converged:
            return None
        increments = refit.point.increments
    point = fit.objective.at(coef, increments)
    information, slope = profile_at(fit.objective, point)
    if not np.isfinite(information).all() or (np.linalg.eigvalsh(information) <= 0).any():
        return None
    return replace(
        fit,
        solution=replace(fit.solution, point=point),
        log_likelihood=problem.log_likelihood(point),
        # Shrinking θ alone would shrink its standard errors, which are already a little small.
        information=information if problem.corrects_baseline else fit.information,
        slope=slope,
    )
