"""The uncertainty of the area under Turnbull's curve, which converges at the usual rate."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from icsurv._baselines.curves import spread_intervals
from icsurv._baselines.layout import Layout
from icsurv._baselines.spreading import spread_jumps
from icsurv._problems.interval import IntervalProblem
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Bools, Floats


@dataclass(frozen=True)
class AreaErrors:
    """Of the areas up to some times, which lie along the last axis of each attribute.

    Attributes
    ----------
    covariance : array
        By the information on the positive jumps. On right-censored data this is Greenwood's.
    influence : array
        How far each subject moves each area, for a sandwich.
    unplaced : array
        The variance that comes of not knowing where each jump's mass lies, if it may be anywhere
        in its interval. More subjects do not shrink it; more visit times do.
    """

    covariance: Floats
    influence: Floats
    unplaced: Floats

    @classmethod
    def of(cls, problem: IntervalProblem, start: float, times: Floats) -> "AreaErrors":
        fit, layout = problem.solve(), problem.layout
        baseline = problem.baseline(fit, 1, [])
        spread_jumps(baseline, problem.y, problem.weight, problem.generators)
        table = baseline["strata"][0]
        infinite, (lower, upper) = table["infinite"][0], spread_intervals(table)[:, 0]
        later = (np.where(infinite, table["upper"], upper) > start) | (start == 0)
        jumps = np.where(infinite, np.inf, table["size"][0])
        gradients = np.zeros((len(jumps), len(times)))
        # An endless area is either over by the last time, or infinite and without limits.
        times = np.where(times < np.inf, times, baseline["stop"])
        gradients[later], unplaced = _slopes(jumps[later], lower[later], upper[later], start, times)
        positive = fit.point.increments > 0
        free = _identified(layout, positive)
        gradients = gradients[free[positive | (layout.absorbed > 0)]]
        moves = np.zeros((len(positive), len(times)))
        with np.errstate(all="ignore"):
            if free.any():
                moves[free] = QuadraticModel(fit.objective, fit.point, free).solve(gradients)
            influence = fit.point.scores().along(np.empty((0, len(times))), moves)
        return cls(gradients.T @ moves[free], influence, unplaced)

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal().clip(0) + self.unplaced)


def _identified(layout: Layout, positive: Bools) -> Bools:
    """The positive jumps, less one for each way to trade them that no subject's interval can see.

    Under delayed entry the maximum is often not unique, and the information is then singular.
    """
    cells = np.flatnonzero(positive)
    ends = (layout.origin + layout.failed)[:, 0, layout.event]
    # An event ties together the levels of the cumulative hazard at its two ends.
    first, last = positive.cumsum()[ends]
    ties = coo_array((np.ones(len(first)), (first, last)), shape=(len(cells) + 1,) * 2)
    leads = np.unique(connected_components(ties, directed=False)[1], return_index=True)[1]
    free = positive.copy()
    free[cells[leads[leads > 0] - 1]] = False
    return free


def _slopes(
    jumps: Floats, lower: Floats, upper: Floats, start: float, times: Floats
) -> tuple[Floats, Floats]:
    """The areas' gradients in the jumps after the start, and their `unplaced` variance."""
    # Of a jump whose interval holds the start, only the mass after the start is left.
    width = upper - lower
    behind = np.divide(start - lower, width, out=np.zeros(len(width)), where=width > 0).clip(0, 1)
    kept = np.exp(-jumps)
    remaining = 1 - behind * (1 - kept)
    after = np.cumprod(kept / remaining)
    mass = -np.diff(after, prepend=1)[:, None]

    # The mean time that an event within each interval takes off the area.
    opens, closes = np.maximum(lower, start)[:, None], upper[:, None]
    room = (np.minimum(closes, times) - opens).clip(0)
    share = np.divide(room, closes - opens, out=np.ones_like(room), where=closes > opens)
    lost = (share * (times - opens - room / 2)).clip(0)
    beyond = np.cumsum((mass * lost)[::-1], axis=0)[::-1] - mass * lost
    gradients = (beyond - after[:, None] * lost) * ((1 - behind) / remaining)[:, None]

    # Nor is it known how much of the mass around the start came before it.
    area = (times - start).clip(0) - (mass * lost).sum(axis=0)
    straddling = 4 * behind * (1 - behind) @ ((1 - kept) / remaining) ** 2
    return gradients, (((mass * room) ** 2).sum(axis=0) + straddling * area**2) / 12
