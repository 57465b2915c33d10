"""The paths through the illness-death model within some subjects' windows.

A path is a progression within one cell of the merged sieves, or none. All rates are constant along
a cell, so its likelihood has a closed form, and given the path the time of progression is a
truncated exponential. Arrays have one row per cell and one column per subject, and a cell outside a
subject's window has the length 0. Sums over earlier or later cells are triangular matrix products.
"""

from functools import cached_property, lru_cache

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._models.illness_death.histories import Windows
from icsurv._typing import Floats


@lru_cache(64)
def earlier(size: int) -> Floats:
    """The matrix that adds up the cells before each. Its transpose adds those after."""
    return np.tri(size, k=-1)


class Paths:
    """The chances of the paths, given the data. Derivatives exist even where a rate is 0.

    Attributes
    ----------
    piece, rate : arrays of shape (3, n_cells)
    log_likelihood : array of shape (n,)
    chance, chance_well : arrays of shape (n_cells, n) and (n,)
        Of a progression in each cell, and of none.
    bare : array of shape (n_cells, n)
        `chance` without the rate of the progression and that of an unknown death.
    gain, gain_ill, gain_well : arrays of shape (n_cells, n), (n_cells, n) and (n,)
        The first is `chance` without the rate of progression. The others are the two chances
        without the rate of an unknown death.
    into, rest : arrays of shape (n_cells, n)
        The mean time in the cell before and after a progression that lies in it.
    time_well, time_ill : arrays of shape (n_cells, n)
        The mean time that the subject spends in the cell in each state.
    """

    def __init__(self, grid: RateGrid, windows: Windows, predictor: Floats, rates: Floats) -> None:
        self.windows, cells, dies = windows, windows.cells, windows.dies
        self.piece = grid.piece[:, cells]
        self.rate, self.risk = rate, risk = rates[self.piece], np.exp(predictor)
        self.length = length = np.minimum(grid.edges[1:][cells, None], windows.right)
        length -= np.maximum(grid.edges[cells, None], windows.left)
        np.maximum(length, 0, out=length)
        before = earlier(len(length))

        # Each path is measured from the likelier end of its cell, so large hazards never cancel.
        well, ill = (rate[:2].T @ risk[:2]) * length, (rate[2:].T @ risk[2:]) * length
        hazard = before @ well + before.T @ ill + np.minimum(well, ill)
        if_ill = predictor[0] + dies * predictor[2]
        if_well = np.where(windows.well, dies * predictor[1] - well.sum(axis=0), -np.inf)
        peak = np.maximum(if_ill - hazard.min(axis=0), if_well)
        late, self._fall = ill > well, np.maximum(np.abs(well - ill), 1e-300)
        lost = np.expm1(-self._fall)
        bare = np.exp(np.subtract(if_ill - peak, hazard, out=hazard), out=hazard)
        bare *= length
        bare *= lost / self._fall  # this turns its sign, until it is divided by the total

        dying = np.where(dies, rates[grid.piece[1:, windows.last]], 1)
        stays = np.exp(if_well - peak)
        total = stays * dying[0] - (rate[0] @ bare) * dying[1]
        self.log_likelihood = peak + np.log(total)
        bare /= -total
        self.bare, self.gain_well = bare, stays / total
        self.gain, self.gain_ill = bare * dying[1], bare * rate[0, :, None]
        self.chance, self.chance_well = self.gain_ill * dying[1], self.gain_well * dying[0]

        near = truncated_mean(self._fall, lost)
        self.into, self.rest = np.abs(late - near) * length, np.abs(~late - near) * length
        self.later, self.sooner = before.T @ self.chance + self.chance_well, before @ self.chance
        self.time_well = length * self.later + self.chance * self.into
        self.time_ill = length * self.sooner + self.chance * self.rest

    @cached_property
    def hazard(self) -> Floats:
        """The mean cumulative hazard of each transition."""
        return self.risk * np.vstack([self.rate[:2] @ self.time_well, self.rate[2] @ self.time_ill])

    @cached_property
    def count(self) -> Floats:
        """The chance of each transition."""
        ill, dies = self.chance.sum(axis=0), self.windows.dies
        return np.array([ill, dies * self.chance_well, dies * ill])

    @cached_property
    def variance(self) -> Floats:
        """Of the time of a progression in the cell."""
        return truncated_variance(self._fall) * self.length**2

    @cached_property
    def death_cell(self) -> Floats:
        """1 in the cell of an unknown death."""
        windows = self.windows
        cells = np.arange(windows.cells.start, windows.cells.stop)[:, None]
        return (cells == np.where(windows.dies, windows.last, -1)).astype(float)

    def gains(self, weight: Floats) -> Floats:
        """The weighted gradient in each cell's three rates, through the events."""
        windows, gains = self.windows, np.zeros(self.rate.shape)
        gains[0] = self.gain @ weight
        if windows.dies.any():
            last, weight = windows.last - windows.cells.start, weight * windows.dies
            for out, gain in zip(gains[1:], self.death_gains(), strict=True):
                out[:] = np.bincount(last, weight * gain, len(out))
        return gains

    def death_gains(self) -> Floats:
        return np.array([self.gain_well, self.gain_ill.sum(axis=0)])

    def costs(self, weight: Floats) -> Floats:
        """Minus the same through the hazards."""
        exposed = weight * self.risk
        return np.vstack([exposed[:2] @ self.time_well.T, self.time_ill @ exposed[2]])

    def scores(self) -> Floats:
        """Each subject's gradient in the rates, with shape (3, n_cells, n)."""
        scores = -self.risk[:, None] * [self.time_well, self.time_well, self.time_ill]
        scores[0] += self.gain
        scores[1:] += self.death_gains()[:, None] * self.death_cell
        return scores


def truncated_mean(fall: Floats, lost: Floats | None = None) -> Floats:
    """Of a time in [0, 1] whose density is in proportion to exp(-fall * time), for fall >= 0.

    `lost` is ``expm1(-fall)``, if that is at hand.
    """
    gentle, is_gentle = _gentle(fall)
    square = gentle * gentle
    mean = 0.5 - gentle * (1 / 12 - square * (1 / 720 - square * (1 / 30240)))
    if is_gentle:
        return mean
    lost = np.expm1(-fall) if lost is None else lost
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(fall > 0.05, 1 / fall + (1 + lost) / lost, mean)


def truncated_variance(fall: Floats) -> Floats:
    gentle, is_gentle = _gentle(fall)
    square = gentle * gentle
    variance = 1 / 12 - square * (1 / 240 - square * (1 / 6048))
    if is_gentle:
        return variance
    steep = np.maximum(fall, 0.05)
    exact = 1 / steep**2 - np.exp(-steep) / np.expm1(-steep) ** 2
    return np.where(fall > 0.05, exact, variance)


def _gentle(fall: Floats) -> tuple[Floats, bool]:
    """The falls, cut to where a series holds and cannot overflow, and whether all were there."""
    return (fall, True) if fall.max(initial=0) <= 0.05 else (np.minimum(fall, 0.05), False)
