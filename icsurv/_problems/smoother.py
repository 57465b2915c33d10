"""Fit a smooth baseline, and choose its penalties."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._baselines.splines import Spline
from icsurv._inference.smoothing import PenaltyPosterior, penalty_for
from icsurv._likelihoods.smooth import Smoothed, SmoothedPoint
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective
from icsurv._typing import Floats, Ints

# On a curve's level and slope: it keeps those of a curve without events finite, and no more.
_FAINT_PRECISION = 1e-4
# A rate that soars towards time 0, where no visit sees it, must have the data's support.
_POWER_SPREAD = 0.5
_ROUNDS, _SETTLED = 20, 0.03


@dataclass(frozen=True)
class Smoother:
    """Curves that share a `spline`, in groups that each have a penalty. NaN is one to choose."""

    spline: Spline
    penalties: Floats

    def maximise(
        self,
        whole: Objective,
        scale: Floats,
        groups: Ints,
        climb: Callable[..., Solution],
        start: tuple[Floats, Floats] | None = None,
    ) -> "SmoothFit":
        """`scale` holds increments to start from, and 0 for those that are no piece of a curve.

        `groups` has one entry for each curve. `climb` is that of the problem.
        """
        spline, cells = self.spline, np.flatnonzero(scale)
        size = spline.basis.shape[1]
        place = sparse.csr_array(
            (np.ones(len(cells)), (cells, np.arange(len(cells)))), (len(scale), len(cells))
        )
        loading = place @ sparse.kron(sparse.eye_array(len(groups)), spline.basis, format="csr")
        column = np.tile(np.arange(size), len(groups))
        group = np.where(column >= size - spline.n_rough, groups.repeat(size), -1)
        hinges = np.kron(np.eye(len(groups)), spline.power / _POWER_SPREAD)
        plain = Smoothed(
            whole,
            scale,
            loading if len(groups) > 4 else loading.toarray(),
            np.empty(0),
            hinges,
            column == 0,
        )

        def objective(penalties: Floats) -> Smoothed:
            return replace(plain, precision=np.append(penalties, _FAINT_PRECISION)[group])

        chosen = np.flatnonzero(np.isnan(self.penalties) & (spline.n_rough > 0))
        penalties = np.nan_to_num(self.penalties, nan=float(penalty_for(0.5, spline.spread)))
        coef, c = start or (None, np.zeros(len(group)))
        n_iter, before, pace = 0, np.zeros(len(penalties)), np.ones(len(penalties))
        for _ in range(_ROUNDS if len(chosen) else 0):
            current = objective(penalties)
            rough = climb(current, c, coef=coef, tol=1e-3, least=int(n_iter > 0))
            point: Any = rough.point
            coef, c, n_iter = point.coef, point.increments, n_iter + max(rough.n_iter, 1)
            if not rough.converged:
                break
            change = np.zeros(len(penalties))
            for k in chosen:
                posterior = PenaltyPosterior.at(point, current.precision, group == k, spline.spread)
                change[k] = np.log(posterior.estimate(penalties[k]) / penalties[k])
            pace[change * before < 0] *= 0.7  # or else the penalty might swing for ever
            penalties, before = penalties * np.exp(pace * change.clip(-3, 3)), change
            if np.abs(pace * change).max() < _SETTLED:
                break
        final = objective(penalties)
        solution = climb(final, c, coef=coef)
        solution = replace(solution, n_iter=solution.n_iter + n_iter * solution.converged)
        return SmoothFit(
            final, solution, replace(self, penalties=penalties), groups.repeat(size), group, chosen
        )


@dataclass(frozen=True)
class SmoothFit:
    """`owner` is each parameter's group, and so is `rough`, or -1 if it is not penalised."""

    objective: Smoothed
    solution: Solution
    smoother: Smoother
    owner: Ints
    rough: Ints
    chosen: Ints

    def effective_df(self, point: SmoothedPoint) -> Floats:
        """The number of parameters that each group's curves are worth."""
        block = point.curvature(np.empty(0, dtype=bool)).block
        if not np.isfinite(block).all():
            return np.full(len(self.smoother.penalties), np.nan)
        unit = np.abs(block.diagonal()) ** -0.5
        variances = (
            np.linalg.pinv(block * np.outer(unit, unit), hermitian=True).diagonal() * unit**2
        )
        return np.bincount(self.owner, 1 - self.objective.precision * variances).astype(float)

    def faint_information(self, slope: Floats) -> Floats:
        """What the prior on levels and slopes adds to the information on θ."""
        return _FAINT_PRECISION * slope[self.rough < 0].T @ slope[self.rough < 0]

    def extra_covariance(self, point: SmoothedPoint) -> Floats:
        """What the choice of the penalties adds to the covariance of all parameters."""
        extra = np.zeros((len(point.coef) + len(self.rough),) * 2)
        for k in self.chosen:
            group, spread = self.rough == k, self.smoother.spline.spread
            posterior = PenaltyPosterior.at(point, self.objective.precision, group, spread)
            extra += posterior.extra_covariance(self.smoother.penalties[k])
        return extra
