"""The standard error of the area under Turnbull's curve, which converges at the usual rate."""

import numpy as np

from icsurv._problems.interval import IntervalProblem
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Floats


def area_errors(problem: IntervalProblem, start: float, times: Floats) -> Floats:
    """By the information on the positive jumps. On right-censored data this is Greenwood's."""
    fit, layout = problem.solve(), problem.layout
    jumps = np.where(layout.absorbed > 0, np.inf, fit.point.increments)
    positive, later = fit.point.increments > 0, (layout.upper > start) | (start == 0)
    # Of a jump whose interval holds the start, only the mass after the start is left.
    width = layout.upper - layout.lower
    behind = (
        np.divide(start - layout.lower, width, out=np.zeros(len(width)), where=width > 0).clip(0, 1)
        * later
    )
    kept = np.exp(-jumps * later)
    remaining = 1 - behind * (1 - kept)
    after = np.cumprod(kept / np.where(later, remaining, 1))
    mass = -np.diff(after, prepend=1)

    # The mean time that an event within each interval takes off the area.
    lower, upper = np.maximum(layout.lower, start)[:, None], layout.upper[:, None]
    share = np.divide(
        times - lower, upper - lower, out=np.ones((len(lower), len(times))), where=upper > lower
    ).clip(0, 1)
    lost = (share * (times - lower - share * (upper - lower) / 2)).clip(0) * later[:, None]
    beyond = np.cumsum((mass[:, None] * lost)[::-1], axis=0)[::-1] - mass[:, None] * lost
    gradients = (beyond - after[:, None] * lost) * (
        later * (1 - behind) / np.where(later, remaining, 1)
    )[:, None]
    if not positive.any():
        return np.zeros(len(times))
    with np.errstate(all="ignore"):
        solved = QuadraticModel(fit.objective, fit.point, positive).solve(gradients[positive])
    return np.sqrt((gradients[positive] * solved).sum(axis=0).clip(0))
