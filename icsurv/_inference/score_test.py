"""Score tests for covariates that would tilt the increments of a fitted baseline.

A covariate z moves a subject's increments at the speed ``z * first``, and `rate` is the derivative
of `first` in the increments. The tests allow for the fitted parameters, by the observed
information.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import LinAlgError

from icsurv._likelihoods.interval import IntervalPoint
from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Objective, Point
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Bools, Floats


def _positive(objective: Objective, point: Point) -> Bools:
    # Tied counts can leave the maximum level along an increment of 0, which ends up as a speck.
    return point.increments * point.cost > 1e-8 * objective.total_weight


def tilt_scores(
    objective: Objective, point: Point, z: Floats, first: Floats, rate: Floats
) -> tuple[Floats, Floats]:
    """The scores of the columns of z and their information, on a baseline of any size."""
    assert isinstance(point, IntervalPoint)
    positive = _positive(objective, point)
    with np.errstate(all="ignore"):
        scores, information, in_coef, in_increments = point.tilt(z, first, rate)
        cross = np.vstack([in_coef, in_increments[positive]])
        explained = cross.T @ QuadraticModel(objective, point, positive).solve(cross)
    return scores, information - (explained + explained.T) / 2


def sieve_tilts(
    reweighted: Callable[[Floats], Objective], point: Point, scores: Scores, z: Floats, rate: Floats
) -> tuple[Floats, Floats]:
    """Each subject's net score, and the information, for any likelihood on a sieve.

    The increments are multiplied by exp(z * rate). `reweighted` gives the likelihood with each
    subject's weight times a factor, and so every derivative that is needed.
    """
    z = z - z.min(axis=0) + 1  # the baseline takes up the shift
    plain = reweighted(np.ones(len(z)))
    positive, p = _positive(plain, point), len(point.coef)
    first = rate * point.increments * positive

    def bend(factor: Floats) -> Floats:
        """Minus the second derivatives, across the tilt and the fitted parameters."""
        moved = reweighted(factor).at(point.coef, point.increments)
        curvature, gradient = moved.curvature(positive), (moved.gain - moved.cost) * rate
        in_increments = curvature.dense() @ first[positive] - gradient[positive]
        return np.append(first[positive] @ curvature.cross, in_increments)

    with np.errstate(all="ignore"):
        cross, information = np.transpose([bend(own) for own in z.T]), np.empty((z.shape[1],) * 2)
        for j, k in combinations_with_replacement(range(z.shape[1]), 2):
            information[j, k] = information[k, j] = bend(z[:, j] * z[:, k])[p:] @ first[positive]
        moves = QuadraticModel(plain, point, positive).solve(cross)
    increments = np.zeros((len(first), z.shape[1]))
    increments[positive] = moves[p:]
    net = z * scores.along(np.zeros((p, 1)), first[:, None]) - scores.along(moves[:p], increments)
    return net, information - cross.T @ moves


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
