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
from icsurv._typing import Bools, Floats, Target


def _positive(objective: Objective, point: Point) -> Bools:
    # Tied counts can leave the maximum level along an increment of 0, which ends up as a speck.
    return point.increments * point.cost > 1e-8 * objective.total_weight


def tilt_scores(
    objective: Objective, point: Point, z: Floats, first: Floats, rate: Floats
) -> tuple[Floats, Floats]:
    """Each subject's net score for each column of z, and the information, on any baseline."""
    assert isinstance(point, IntervalPoint)
    positive = _positive(objective, point)
    with np.errstate(all="ignore"):
        _, information, in_coef, in_increments = point.tilt(z, first, rate)
        cross = np.vstack([in_coef, in_increments[positive]])
        moves = QuadraticModel(objective, point, positive).solve(cross)
        net = _net_scores(point.scores(), z, first, positive, moves)
    explained = cross.T @ moves
    return net, information - (explained + explained.T) / 2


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
    return _net_scores(scores, z, first, positive, moves), information - cross.T @ moves


def _net_scores(scores: Scores, z: Floats, first: Floats, positive: Bools, moves: Floats) -> Floats:
    """Those of the tilt, less what the fitted parameters take up by their `moves`."""
    p, increments = scores.coef.shape[1], np.zeros((len(first), z.shape[1]))
    increments[positive] = moves[p:]
    return z * scores.along(np.zeros((p, 1)), first[:, None]) - scores.along(moves[:p], increments)


def score_statistic(
    scores: Floats, spread: Floats, information: Floats | None, least: float
) -> float:
    """χ² by any observed `information`, or else by the `spread` of the subjects' scores.

    Away from the maximum the information can be negative, and then the spread stands in for it.
    """
    if information is None or not np.linalg.eigvalsh(np.nan_to_num(information))[0] > least:
        information = spread
    return quadratic_form(scores.sum(axis=0), information, least)


def trusts_information(y: Target, weight: Floats) -> bool:
    """Whether most events have a visit on each side, or an exact time.

    If not, as in current status data, the observed information is so erratic that a test rejects
    twice as often as it should.
    """
    event = np.isfinite(y["right"]) & (y["right"] > y["entry"])
    return bool(weight @ (event & (y["left"] > y["entry"])) >= weight @ event / 2)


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
