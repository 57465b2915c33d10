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


def in_coefficients(paths: Paths, Z: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The part in θ, and that across θ and the rates, with shape (n_coef, 3, n_cells).

    `Z` has shape (3, n_coef, n).
    """
    length, chance, rate, dies = paths.length, paths.chance, paths.rate, paths.windows.dies
    before, risk = earlier(len(length)), _SIGN * paths.risk
    top, cross = np.zeros((Z.shape[1],) * 2), np.zeros((Z.shape[1], *rate.shape))
    spread, residual = chance * paths.variance, paths.count - paths.hazard
    for h, (sums, part, time) in enumerate(
        [(before, paths.into, paths.time_well)] * 2 + [(before.T, paths.rest, paths.time_ill)]
    ):
        used = np.flatnonzero(Z[h].any(axis=1))
        if not len(used):
            continue
        weighted = Z[h, used] * weight
        # How far the score for this predictor lies from its mean: on each path, and if well.
        off = ((sums * rate[h]) @ length + rate[h, :, None] * part) * -paths.risk[h]
        off += (1, 0, dies)[h] - residual[h]
        off_well = (0, dies, 0)[h] - (h < 2) * paths.risk[h] * (rate[h] @ length) - residual[h]
        moved, moved_well = chance * off, paths.chance_well * off_well
        with_time = length * (before.T @ moved + moved_well) + moved * paths.into
        with_time -= spread * (rate[h, :, None] * risk[h])

        bend = risk * (rate @ with_time)
        bend += [moved_well, -(dies * moved_well), dies * moved_well]
        bend[h] += paths.hazard[h]
        top[used] += weighted @ np.einsum("gki,gi->ik", Z, bend)

        across = (weighted[:, None] * risk) @ with_time.T
        across[:, 0] -= weighted @ (paths.gain * off).T
        across[:, h] += (weighted * paths.risk[h]) @ time.T
        if dies.any():
            deaths = [paths.gain_well * off_well, np.einsum("ji,ji->i", paths.gain_ill, off)]
            across[:, 1:] -= (weighted[:, None] * deaths) @ paths.death_cell.T
        cross[used] += across
    return top, cross
