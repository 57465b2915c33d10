"""One rule for the nodes of a likelihood's integrals, be they over frailties or over windows.

The error of quadrature must be small beside what the search has left to gain. A larger one ends the
search early, or leads it to where the error itself is greatest. So it is checked along the way, and
not only at the maximum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from icsurv._likelihoods.quadrature import Resolution
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, Point
from icsurv._support.alerts import warn
from icsurv._typing import Floats

# From the coefficients and increments to start at, and the most steps to take.
Leg: TypeAlias = Callable[[Floats, Floats, int], Solution]
# The steps between two checks. Most searches end sooner.
_LEG = 8
# A change in the log-likelihood that is no more than rounding, and an error that is worth a
# warning.
_EXACT, _ROUGH = 1e-6, 1e-2
# The coarser of two rules has at least this many times the error of the finer.
_OF_COARSER = 4


def climb_refining(
    objective: Objective, leg: Leg, coef: Floats, increments: Floats, max_iter: int
) -> Solution:
    """Climb in legs, and add any nodes that are needed after each that reaches no maximum."""
    if all(resolution.is_rough for resolution in _resolutions(objective)):
        return leg(coef, increments, max_iter)
    n_iter = 0
    while True:
        most = min(_LEG, max_iter - n_iter)
        solution = leg(coef, increments, most)
        point, n_iter, is_stuck = solution.point, n_iter + solution.n_iter, solution.n_iter < most
        if solution.converged or n_iter >= max_iter:
            break
        # A hundredth of about what is left to gain.
        allowed = 0.0 if is_stuck else objective.total_weight * (solution.gap / 10) ** 2
        if not _refine(objective, point, allowed) and is_stuck:
            break
        coef, increments = point.coef, point.increments
    return replace(solution, n_iter=n_iter)


def settle(
    objective: Objective, solution: Solution, climb: Callable[[Point], Solution]
) -> Solution:
    """Add nodes, and climb on from a point, until more would not move the log-likelihood."""
    # The search from another start may have added nodes since this one ended.
    is_stale = any(
        abs(_at_level(objective, solution.point, resolution, 0).value - solution.point.value)
        > _EXACT
        for resolution in _resolutions(objective)
        if resolution.level
    )
    while _refine(objective, solution.point) or is_stale:
        before, more, is_stale = solution.value, climb(solution.point), False
        solution = replace(more, n_iter=solution.n_iter + more.n_iter)
        if abs(solution.value - before) < _ROUGH:
            break  # the maximum has hardly moved from where the nodes were found to be enough
    for resolution in _resolutions(objective):
        if resolution.is_finest:
            coarser = _at_level(objective, solution.point, resolution, -1).value
            error = abs(coarser - solution.point.value)
            if error > max(_ROUGH, _OF_COARSER * resolution.tolerance):
                warn("inexact_integral", resolution.complaint.format(error=error))
    return solution


def _resolutions(objective: Any) -> tuple[Resolution, ...]:
    """Those of the likelihood within any smooth or restricted one."""
    while hasattr(objective, "whole"):
        objective = objective.whole
    return getattr(objective, "resolutions", ())


def _refine(objective: Objective, point: Point, allowed: float = 0.0) -> bool:
    """Add nodes until more would move the value by less than is allowed. Say if any were added."""
    is_refined = False
    for resolution in _resolutions(objective):
        while not resolution.is_finest:
            finer = _at_level(objective, point, resolution, 1)
            if not _error(point, finer, resolution) > max(allowed, resolution.tolerance):
                break
            resolution.level += 1
            point, is_refined = finer, True
    return is_refined


def _error(point: Point, other: Point, resolution: Resolution) -> float:
    """Errors of opposite signs can cancel in the value, and still move the estimates."""
    error = abs(other.value - point.value)
    plain, other_plain = (getattr(own, "whole", own) for own in (point, other))
    if not (resolution.is_rough and hasattr(plain, "distance")):
        return error
    return max(error, float(plain.distance(other_plain)))


def _at_level(objective: Objective, point: Point, resolution: Resolution, levels_up: int) -> Point:
    resolution.level += levels_up
    try:
        with np.errstate(all="ignore"):
            return objective.at(point.coef, point.increments)
    finally:
        resolution.level -= levels_up
