"""Illness-death rates without covariates, for the tests and scores that need no model."""

from collections.abc import Callable

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._design.whitening import Penalty, Whitening
from icsurv._inference.score_test import require_converged
from icsurv._models.illness_death.graph import TRANSITIONS
from icsurv._models.illness_death.knots import transition_knots
from icsurv._models.illness_death.likelihood import subject_terms
from icsurv._models.illness_death.problem import IllnessDeathProblem, crude_rates
from icsurv._problems.base import TimeProblem
from icsurv._typing import Floats, Ints, Target

_MOST_PLAIN_PIECES = 50


def sieve_problem(
    y: Target,
    weight: Floats,
    stratum: Ints | None = None,
    after_progression: Floats | None = None,
    tol: float = TimeProblem.tol,
) -> IllnessDeathProblem:
    """The default sieves of each stratum, with no covariates but any that act on 12 alone.

    Those have a faint ridge, so that a group in which nobody died after progression is no obstacle.
    """
    stratum = np.zeros(len(y), dtype=np.intp) if stratum is None else stratum
    z = np.empty((len(y), 0)) if after_progression is None else after_progression
    knots = []
    for k in range(stratum.max() + 1):
        own, copies = y[stratum == k], weight[stratum == k]
        size = min(max(copies.sum(), 1) ** (1 / 3), _MOST_PLAIN_PIECES)
        knots.append([transition_knots(own, copies, key, size) for key in TRANSITIONS])
    names = [f"column {j}" for j in range(z.shape[1])]
    whitening = Whitening.identity(names, Penalty(alpha=0.01))
    return IllnessDeathProblem(
        y=y,
        weight=weight,
        Z=np.stack([0 * z, 0 * z, z], axis=1),
        **whitening.penalties,
        whitening=whitening,
        stratum=stratum,
        knots=knots,
        crude=crude_rates(y, weight),
        tol=tol,
    )


def tilt_rates(
    y: Target, weight: Floats, stratum: Ints, z: Floats, stress: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The alternative multiplies both rates of leaving state 0."""
    problem = sieve_problem(y, weight, stratum, after_progression=z)
    fit = problem.solve()
    point, stresses = require_converged(fit.solution).point, []
    for grid, rates in problem.rates(fit):
        leaving = grid.transition < 2
        spent = (grid.lower[:, None] + grid.width[:, None] / 2 - grid.lower).clip(0, grid.width)
        stresses.append(leaving * stress(np.exp(-spent @ (rates * leaving))))
    return problem.tilts(point, z, np.concatenate(stresses))


def chances_well(y: Target, times: Floats, grid: RateGrid, rates: Floats) -> Floats:
    """Each subject's chance of being progression-free at its time, given what was seen."""
    well = y.copy()
    well["left"], well["time"] = times, np.maximum(y["time"], times)
    free, whole = (subject_terms(own, grid, np.zeros((3, len(y))), rates)[0] for own in (well, y))
    return np.nan_to_num(np.exp(free - whole)).clip(0, 1)
