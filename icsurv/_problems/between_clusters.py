"""How much of the information in a fit with a frailty lies between its clusters."""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._inference.few_clusters import FewClusters
from icsurv._likelihoods.scores import selection
from icsurv._problems.base import Fit
from icsurv._problems.mixture import FIRST_SIGMA
from icsurv._solvers.objective import in_use
from icsurv._typing import Floats


@dataclass(frozen=True)
class BetweenClusters:
    """That part of the information on θ, and on the increments in use when θ is known."""

    clusters: FewClusters
    coef: Floats
    rates: Floats

    @classmethod
    def at(
        cls, fit: Fit, weight: Floats, copies: Floats, rates: Floats | None, n_of_frailty: int
    ) -> "BetweenClusters | None":
        """None if the frailty is 0. Each cluster has a `weight`, and was seen `copies` times.

        `rates` is the covariance of the increments given θ. Without it, they spend one cluster.
        The last `n_of_frailty` of θ spend none.
        """
        point, p = fit.point, len(fit.information)
        # The number of large clusters of a normal law that would give σ its relative error.
        by_error = (FIRST_SIGMA + point.coef[-1]) ** 2 / 2 / np.linalg.inv(fit.information)[-1, -1]
        if not by_error > 1e-6 * weight.mean():
            return None
        reliability, moves = fit.plain.frailty_information()
        total, squares = weight @ reliability, weight @ reliability**2
        if not total > 0:
            return None
        to_terms = moves.to_terms
        moves = replace(moves, to_terms=lambda steps: to_terms(fit.to_increments(steps)))
        typical, each = squares / total, np.arange(len(weight))
        moves = moves.pooled(each, len(each), (weight * typical) ** -0.5)
        efficient = moves.along(np.eye(p), fit.slope)
        in_coef, in_rates, spent = efficient.T @ efficient, np.empty((0, 0)), 1.0
        if rates is not None:
            in_rates = moves.squares(selection(in_use(fit.objective, point)))[p:, p:]
            spent = float((rates * in_rates).sum())
        fixed = np.ix_(*[np.arange(p - n_of_frailty)] * 2)
        spent += np.trace(np.linalg.solve(fit.information[fixed], in_coef[fixed]))
        # The count is that of a linear mixed model. A gamma's skew can double it for σ, and an
        # estimate that seems better still is all but 0, where the correction must fade away.
        scale = weight.sum() / (weight**2 / copies).sum() / typical**2
        clusters = FewClusters(
            count=scale * max(squares, by_error / 2),
            spent=spent,
            count_for_sigma=scale * max(squares, by_error),
        )
        return cls(clusters, in_coef, in_rates)
