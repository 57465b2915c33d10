"""Score tests for covariates that would tilt the increments of a fitted baseline."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError

from icsurv._likelihoods.interval import IntervalPoint
from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Objective, Point
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Floats


def tilt_scores(
    objective: Objective, point: Point, z: Floats, first: Floats, rate: Floats
) -> tuple[Floats, Floats, Callable[[Scores], Floats]]:
    """The scores at a maximum, and their observed information net of the fitted parameters.

    Column j of `z` moves a subject's increments at the speed ``z[:, j] * first``, and `rate` is
    the derivative of `first` in the increments. The last result turns the subjects' scores into
    their parts in these, for a sandwich.
    """
    assert isinstance(point, IntervalPoint)
    # Tied counts can leave the maximum level along an increment of 0, which ends up as a speck.
    positive = point.increments * point.cost > 1e-8 * objective.total_weight
    with np.errstate(all="ignore"):
        scores, information, in_coef, in_increments = point.tilt(z, first, rate)
        cross = np.vstack([in_coef, in_increments[positive]])
        moves = QuadraticModel(objective, point, positive).solve(cross)
    explained, p = cross.T @ moves, len(point.coef)

    def by_subject(parts: Scores) -> Floats:
        increments = np.zeros((len(first), z.shape[1]))
        increments[positive] = moves[p:]
        return z * parts.along(np.zeros((p, 1)), first[:, None]) - parts.along(
            moves[:p], increments
        )

    return scores, information - (explained + explained.T) / 2, by_subject


def quadratic_form(values: Floats, covariance: Floats, least: float = 0.0) -> float:
    """The χ² statistic of values whose covariance must have eigenvalues above `least`."""
    try:
        if np.linalg.eigvalsh(covariance)[0] > least:
            return float(values @ np.linalg.solve(covariance, values))
    except LinAlgError:
        pass
    raise ValueError(
        "The data hold too little information for this test: some group or covariate has "
        "no events to compare. Merge small groups, or test fewer things at once."
    )
