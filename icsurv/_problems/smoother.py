"""Fit a smooth baseline or a formula, and choose any penalties."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from icsurv._baselines.splines import Spline
from icsurv._inference.smoothing import PenaltyPosterior, penalty_for
from icsurv._likelihoods.scores import pooling
from icsurv._likelihoods.smooth import Smoothed, SmoothedPoint, Warp
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective
from icsurv._typing import Bools, Floats, Ints

# On a curve's level and slope: it keeps those of a curve without events finite, and no more.
_FAINT_PRECISION = 1e-4
# A rate that soars towards time 0, where no visit sees it, must have the data's support.
_POWER_SPREAD = 0.5
_ROUNDS, _SETTLED = 20, 0.03
# The standard error of a formula's change in the log rate across the spread of the events.
_LOOSE_SLOPE = 5.0


@dataclass(frozen=True)
class Smoother:
    """Groups of curves, each with its own spline and penalty. A penalty of NaN is to be chosen.

    Users know several groups by their `labels`.
    """

    splines: list[Spline]
    penalties: Floats
    labels: Sequence[Hashable] = ()

    def maximise(
        self,
        whole: Objective,
        scale: Floats,
        groups: Ints,
        climb: Callable[..., Solution],
        rough: Objective | None = None,
    ) -> "SmoothFit":
        """`scale` holds increments to start from, and 0 for those that are no piece of a curve.

        `groups` has one entry for each curve. `climb` is that of the problem. The first choice of
        the penalties may be made on a `rough` copy of the `whole`, whose curvature is cheaper.
        """
        splines, cells = [self.splines[k] for k in groups], np.flatnonzero(scale)
        sizes = [spline.basis.shape[1] for spline in splines]
        loading = pooling(cells, len(scale)) @ sparse.block_diag(
            [sparse.coo_array(spline.basis) for spline in splines], format="csr"
        )
        column, owner = np.concatenate([np.arange(size) for size in sizes]), groups.repeat(sizes)
        n_smooth = np.repeat(
            [size - own.n_rough for size, own in zip(sizes, splines, strict=True)], sizes
        )
        group = np.where(column >= n_smooth, owner, -1)
        hinges = block_diag(*(spline.power / _POWER_SPREAD for spline in splines))
        loading = sparse.csr_array(loading) if len(groups) > 4 else loading.toarray()
        warps = _warps(splines, cells)
        plain = Smoothed(whole, scale, loading, np.empty(0), hinges, column == 0, warps)

        def objective(penalties: Floats, start: SmoothedPoint | None) -> Smoothed:
            found = replace(plain, precision=np.append(penalties, _FAINT_PRECISION)[group])
            if start is not None:
                found.resume(start)
            return found

        unknown, spreads = np.isnan(self.penalties), np.array([own.spread for own in self.splines])
        chosen = np.flatnonzero(unknown & [own.n_rough > 0 for own in self.splines])
        penalties = np.where(unknown, penalty_for(2.0, spreads), self.penalties)
        coef, c = None, np.zeros(len(group))
        n_iter, before, pace = 0, np.zeros(len(penalties)), np.ones(len(penalties))
        point: Any = None
        inexact = None
        for _ in range(_ROUNDS if len(chosen) else 0):
            current, is_rough = objective(penalties, point), rough is not None and not n_iter
            if is_rough:
                current = replace(current, whole=rough)
            near = climb(current, c, coef=coef, tol=1e-3, least=int(n_iter > 0))
            point = near.point
            coef, c, n_iter = point.coef, point.increments, n_iter + max(near.n_iter, 1)
            if is_rough:
                inexact = point.whole
            if not ((near.converged or is_rough) and _has_curvature(point)):
                break
            change = np.zeros(len(penalties))
            for k in chosen:
                posterior = PenaltyPosterior.at(
                    point, current.precision, group == k, spreads[k], near.price
                )
                change[k] = np.log(posterior.estimate(penalties[k]) / penalties[k])
            pace[change * before < 0] *= 0.7  # or else the penalty might swing for ever
            penalties, before = penalties * np.exp(pace * change.clip(-3, 3)), change
            if np.abs(pace * change).max() < _SETTLED and not is_rough:
                break
        # A rough curvature may steer a step, but the fit must not end on it.
        final = objective(penalties, None if point is None or point.whole is inexact else point)
        solution = climb(final, c, coef=coef)
        solution = replace(solution, n_iter=solution.n_iter + n_iter * solution.converged)
        return SmoothFit(final, solution, replace(self, penalties=penalties), owner, group, chosen)


def _warps(splines: list[Spline], cells: Ints) -> tuple[Warp, ...]:
    """Of the curves that have a formula. Each curve's cells and parameters follow the last's."""
    ends = np.cumsum([(0, 0), *(spline.basis.shape for spline in splines)], axis=0)
    return tuple(
        Warp(spline.formula, cells[cell : cell + len(spline.basis)], spline.knots, column + 1)
        for spline, (cell, column) in zip(splines, ends[:-1], strict=True)
        if spline.formula is not None
    )


def _has_curvature(point: SmoothedPoint) -> bool:
    """It can overflow on the way to a maximum at infinity."""
    with np.errstate(all="ignore"):
        own = point.unpenalised
    return all(np.isfinite(part).all() for part in (own.top, own.cross, own.block))


def _variances(point: SmoothedPoint) -> Floats:
    """Of the entries of c, if θ were known."""
    with np.errstate(all="ignore"):
        block = point.curvature(np.empty(0, dtype=bool)).block
    if not (np.isfinite(block).all() and block.diagonal().all()):
        return np.full(len(block), np.nan)
    unit = np.abs(block.diagonal()) ** -0.5
    return np.linalg.pinv(block * np.outer(unit, unit), hermitian=True).diagonal() * unit**2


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
        return np.bincount(self.owner, 1 - self.objective.precision * _variances(point)).astype(
            float
        )

    def loose_slopes(self, point: SmoothedPoint, weight: float) -> Bools:
        """Mark the formulas whose slopes the data leave open, if a row has about that `weight`."""
        columns = [warp.column for warp in self.objective.warps]
        return np.abs(_variances(point)[columns]) * min(weight, 1) > _LOOSE_SLOPE**2

    def faint_information(self, slope: Floats) -> Floats:
        """What the prior on levels and slopes adds to the information on θ."""
        return _FAINT_PRECISION * slope[self.rough < 0].T @ slope[self.rough < 0]

    def extra_covariance(self, point: SmoothedPoint) -> Floats:
        """What the choice of the penalties adds to the covariance of all parameters."""
        extra = np.zeros((len(point.coef) + len(self.rough),) * 2)
        for k in self.chosen:
            group, spread = self.rough == k, self.smoother.splines[k].spread
            posterior = PenaltyPosterior.at(point, self.objective.precision, group, spread)
            extra += posterior.extra_covariance(self.smoother.penalties[k])
        return extra
