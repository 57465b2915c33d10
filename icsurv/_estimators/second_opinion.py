"""Hold a step regression against a smooth one, where the times of visits depend on a column."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from icsurv._design.schedules import warn_of_visits
from icsurv._estimators.solving import SMOOTH_REMEDY, STEP_HARM, Solved
from icsurv._support.alerts import recording
from icsurv._typing import Floats


def check_against_smooth(step: Solved, fit_smooth: Callable[[], Solved]) -> None:
    """Schedules that share their rounds, such as every 3 months and every 6, do no harm."""
    uneven = step.uneven
    if uneven is None or not uneven.suspect.any() or not step.fit.converged:
        return
    coef, error = _estimates(step)
    smooth_coef = smooth_error = np.full(len(coef), np.nan)
    with recording(withhold=True), suppress(ValueError):
        if (smooth := fit_smooth()).fit.converged:
            smooth_coef, smooth_error = _estimates(smooth)
    if np.isnan(smooth_error).all():
        chosen, harm = uneven.plain, STEP_HARM
    else:
        # A gap matters beside the standard errors that are shown, which a sandwich may widen.
        widening = np.fmax(step.attributes["standard_errors_"] / error, 1)
        widening = widening if step.variance.is_sandwich else 1
        chosen = uneven.misled((coef, widening * error), (smooth_coef, widening * smooth_error))
        j = int(np.argmax(chosen))
        both = f"Its coefficient is {coef[j]:.3g}, and a smooth fit's is {smooth_coef[j]:.3g}."
        harm = f"{STEP_HARM} {both}"
    warn_of_visits(step.attributes["_coef_names_"], chosen, harm, SMOOTH_REMEDY)


def _estimates(solved: Solved) -> tuple[Floats, Floats]:
    """The coefficients, and errors from the information alone, which a lasso lacks."""
    basis, information = solved.basis, solved.fit.information
    if not np.isfinite(information).all():
        return basis @ solved.fit.point.coef, np.full(len(basis), np.nan)
    variances = (basis * np.linalg.solve(information, basis.T).T).sum(axis=1)
    return basis @ solved.fit.point.coef, np.sqrt(variances.clip(1e-300))
