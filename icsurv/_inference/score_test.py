"""Score tests for covariates that would tilt the increments of a fitted baseline.

A covariate z moves a subject's increments at the speed ``z * first``, and `rate` is the derivative
of `first` in the increments. The tests allow for the fitted parameters, by the observed
information.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from icsurv._likelihoods.scores import Scores
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, Point
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Bools, Floats, Target


def _positive(objective: Objective, point: Point) -> Bools:
    # Tied counts can leave the maximum level along an increment of 0, which ends up as a speck.
    return point.increments * point.cost > 1e-8 * objective.total_weight


def tilt_scores(
    reweighted: Callable[[Floats], Objective],
    point: Point,
    scores: Scores,
    z: Floats,
    *,
    first: Floats,
    rate: Floats,
) -> tuple[Floats, Floats]:
    """Each subject's net score for each column of z, and the information, for any likelihood.

    `reweighted` gives the likelihood with each subject's weight times a positive factor. It is
    linear in that factor, which yields every derivative that is needed.
    """
    z = z - z.min(axis=0) + 1  # the baseline takes up the shift
    plain = reweighted(np.ones(len(z)))
    positive, p = _positive(plain, point), len(point.coef)
    first = first * positive

    def bend(factor: Floats) -> Floats:
        """Minus the second derivatives, across the tilt and the fitted parameters."""
        moved = reweighted(factor).at(point.coef, point.increments)
        curvature, gradient = moved.curvature(positive), (moved.gain - moved.cost) * rate
        in_increments = curvature.dot(first[positive]) - gradient[positive]
        return np.append(first[positive] @ curvature.cross, in_increments)

    with np.errstate(all="ignore"):
        cross, information = _bends(bend, z, np.append(np.zeros(p), first[positive]))
        moves = QuadraticModel(plain, point, positive).solve(cross)
    explained = cross.T @ moves
    net = _net_scores(scores, z, first, positive, moves)
    return net, information - (explained + explained.T) / 2


def smooth_tilt_scores(
    reweighted: Callable[[Floats], Objective], point: Any, scores: Scores, z: Floats, rate: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The same at a `SmoothedPoint`, for increments that are multiplied by exp(z * rate).

    `reweighted` and `scores` are those of the plain likelihood. Return the total score, each
    subject's net score, the information, and what the penalty adds to the scores' spread: as in
    the covariance of a smooth fit, it stands for the bias that it brings.
    """
    plain, p = point.whole, len(point.coef)
    cells, first = plain.increments > 0, rate * plain.increments

    def bend_under(factor: Floats) -> Floats:
        moved = reweighted(factor).at(plain.coef, plain.increments)
        curvature, gradient = moved.curvature(cells), (moved.gain - moved.cost) * rate
        in_increments = curvature.dot(first[cells]) - gradient[cells]
        return np.append(first[cells] @ curvature.cross, in_increments)

    common = bend_under(np.ones(len(z)))

    def bend(factor: Floats) -> Floats:
        """A spline cannot take up a shift in z exactly, so the factor keeps its sign."""
        shift = 1 - factor.min()
        return bend_under(factor + shift) - shift * common

    cross, information = _bends(bend, z, np.append(np.zeros(p), first[cells]))
    cross = np.vstack([cross[:p], sparse.csr_array(point.jacobian)[cells].T @ cross[p:]])
    whole = point.curvature(cells)
    matrix = np.block([[whole.top, whole.cross.T], [whole.cross, whole.block]])
    moves = np.linalg.solve(matrix, cross)
    raw = z * scores.along(np.zeros((p, 1)), first[:, None])
    net = raw - scores.along(moves[:p], point.jacobian @ moves[p:])
    owed = moves[p:].T @ (whole.block - point.unpenalised.block) @ moves[p:]
    return raw.sum(axis=0), net, information - cross.T @ moves, owed


def _bends(bend: Callable[[Floats], Floats], z: Floats, along: Floats) -> tuple[Floats, Floats]:
    """The `bend` under each column of z, and that `along` the tilt under each product of two."""
    n_columns = z.shape[1]
    if n_columns > 2:  # many groups have fewer distinct rows than products
        distinct, group = np.unique(z, axis=0, return_inverse=True)
        if len(distinct) <= n_columns + 1:
            common = bend(np.ones(len(z)))
            each = np.array(
                [bend(1.0 + (group.ravel() == g)) - common for g in range(len(distinct))]
            )
            return each.T @ distinct, (distinct.T * (each @ along)) @ distinct
    information = np.empty((n_columns, n_columns))
    for j, k in combinations_with_replacement(range(n_columns), 2):
        information[j, k] = information[k, j] = bend(z[:, j] * z[:, k]) @ along
    return np.transpose([bend(own) for own in z.T]), information


def _net_scores(scores: Scores, z: Floats, first: Floats, positive: Bools, moves: Floats) -> Floats:
    """Those of the tilt, less what the fitted parameters take up by their `moves`."""
    p, increments = scores.coef.shape[1], np.zeros((len(first), z.shape[1]))
    increments[positive] = moves[p:]
    return z * scores.along(np.zeros((p, 1)), first[:, None]) - scores.along(moves[:p], increments)


def score_statistic(
    scores: Floats, spread: Floats, information: Floats | None, least: float
) -> float:
    """χ² by any observed `information`, or else by the `spread` of the subjects' scores."""
    return quadratic_form(scores.sum(axis=0), choose_variance(spread, information, least), least)


def choose_variance(spread: Floats, information: Floats | None, least: float) -> Floats:
    """Away from the maximum the information can be negative, and then the spread stands in."""
    if information is None or not np.linalg.eigvalsh(np.nan_to_num(information))[0] > least:
        return spread
    return information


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


def require_converged(solution: Solution) -> Solution:
    if not solution.gap < 1e-6:
        raise ValueError("The pooled estimate did not converge. Check for extreme weights.")
    return solution
