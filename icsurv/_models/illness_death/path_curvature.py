"""Minus the Hessian of a likelihood that is a sum over paths.

The Hessian of its logarithm is the mean of the paths' Hessians plus the covariance of their
gradients (Louis, 1982). A path's gradient is linear in its events, and in the time u that it spends
progression-free in each cell. For cells j < k, the covariance of u is the mean time ill in j times
the mean time well in k, so sums over subjects are matrix products. Nothing is divided by a rate,
which may be 0.
"""

import numpy as np

from icsurv._models.illness_death.paths import Paths, earlier
from icsurv._typing import Floats

# A later progression adds to the time in state 0, and takes from the time in state 1.
_SIGN = np.array([[1.0], [1.0], [-1.0]])


def in_rates(paths: Paths, weight: Floats) -> Floats:
    """Half of it, to be added to its transpose, with shape (3, n_cells, 3, n_cells)."""
    well, ill, gain, risk = paths.time_well, paths.time_ill, paths.gain, _SIGN * paths.risk
    size, exposed = len(well), weight * risk
    half, upper, cells = np.zeros((3, size, 3, size)), earlier(size).T, np.arange(size)
    shift = paths.into * paths.sooner - paths.rest * paths.later  # of u, by a progression there
    spread = paths.chance * (shift * shift + paths.variance)
    spread += paths.sooner * well * well + paths.later * ill * ill
    for h in range(3):
        weighted = ill * exposed[h]
        for g in range(h, 3):
            block = upper * (weighted @ (well * risk[g]).T)
            block[cells, cells] = spread @ (exposed[h] * risk[g]) / 2
            half[h, :, g] = half[g, :, h] = -block
    for h in range(3):
        weighted = (gain * exposed[h]).T
        block = upper * (ill @ weighted) - upper.T * (well @ weighted)
        block[cells, cells] = np.einsum("ji,ij->j", shift, weighted)
        half[h, :, 0] += block
    half[0, :, 0] += (gain * weight) @ gain.T / 2
    if paths.windows.dies.any():
        _add_deaths(half, paths, weight, exposed)
    return half


def _add_deaths(half: Floats, paths: Paths, weight: Floats, exposed: Floats) -> None:
    """The terms in the two rates of a death in an unknown state."""
    cell, gains, cells = paths.death_cell, paths.death_gains(), np.arange(half.shape[1])
    ill = paths.length * (earlier(len(cells)) @ paths.gain_ill) + paths.gain_ill * paths.rest
    for g, time, events, factor in [
        (1, paths.time_ill, paths.gain, paths.gain_well),
        (2, ill, paths.bare, -paths.chance_well),
    ]:
        for h in range(3):
            half[h, :, g] += time @ (cell * (exposed[h] * factor)).T
        half[0, :, g] += events @ (cell * (weight * factor)).T
        half[1:, cells, g, cells] += (gains * (weight * gains[g - 1] / 2)) @ cell.T


class PredictorSlopes:
    """How each subject's gradient moves with its linear predictor of transition `h`."""

    def __init__(self, paths: Paths, h: int) -> None:
        self._paths, self._h, self._risk = paths, h, _SIGN * paths.risk
        length, rate, dies = paths.length, paths.rate[h], paths.windows.dies
        before, residual = earlier(len(length)), paths.count[h] - paths.hazard[h]
        sums, part = (before, paths.into) if h < 2 else (before.T, paths.rest)
        # How far the score for this predictor lies from its mean: on each path, and if well.
        self._off = ((sums * rate) @ length + rate[:, None] * part) * -paths.risk[h]
        self._off += (1, 0, dies)[h] - residual
        self._off_well = (0, dies, 0)[h] - (h < 2) * paths.risk[h] * (rate @ length) - residual
        moved, self._moved_well = paths.chance * self._off, paths.chance_well * self._off_well
        # The covariance of that score with the time spent progression-free in each cell.
        self._with_time = length * (before.T @ moved + self._moved_well) + moved * paths.into
        self._with_time -= paths.chance * paths.variance * (rate[:, None] * self._risk[h])

    def in_predictors(self) -> Floats:
        """The curvature across this predictor and all three, with shape (3, n)."""
        paths, moved_well, dies = self._paths, self._moved_well, self._paths.windows.dies
        bend = self._risk * (paths.rate @ self._with_time)
        bend += [moved_well, -(dies * moved_well), dies * moved_well]
        bend[self._h] += paths.hazard[self._h]
        return bend

    def of_costs(self) -> Floats:
        """The slopes of the rates' costs, with shape (3, n_cells, n)."""
        paths, h = self._paths, self._h
        slopes = self._risk[:, None] * self._with_time
        slopes[h] += paths.risk[h] * (paths.time_well if h < 2 else paths.time_ill)
        return slopes

    def in_rates(self) -> Floats:
        """The curvature across this predictor and the rates: `of_costs`, less those of gains."""
        paths, slopes = self._paths, self.of_costs()
        slopes[0] -= paths.gain * self._off
        if paths.windows.dies.any():
            dead = np.flatnonzero(paths.windows.dies)
            cell = paths.windows.last[dead] - paths.windows.cells.start
            slopes[1, cell, dead] -= (paths.gain_well * self._off_well)[dead]
            slopes[2, cell, dead] -= np.einsum("ji,ji->i", paths.gain_ill, self._off)[dead]
        return slopes
