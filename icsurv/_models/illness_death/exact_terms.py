"""Each subject's log-likelihood and residuals when rates have formulas.

A fit climbs on short pieces, whose mean rates stand in for those at the instants of the events.
That hardly moves its estimates, but it shows in the log-likelihood. Here the formulas are exact,
and the time of a progression is integrated out by Gauss's rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import beta, betainc

from icsurv._baselines.episodes import Episodes, ranges
from icsurv._baselines.formulas import Formula
from icsurv._baselines.knots import sieve_piece
from icsurv._baselines.rates import RateGrid
from icsurv._models.illness_death.general_paths import progression_cells
from icsurv._predictions.occupancy import Occupancy
from icsurv._typing import Floats, Ints, Target

# The nodes crowd to both ends of a cell, where a Weibull rate can be infinite.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_SHARES = betainc(4, 4, (1 + _POINTS) / 2)
_MASSES = _WEIGHTS * (1 - _POINTS**2) ** 3 / (2**7 * beta(4, 4))
# No cell is longer than the span of the data over this.
_LEAST_CELLS = 4
_ROWS_AT_ONCE = 1000


@dataclass(frozen=True)
class Rate:
    """One transition's `levels` between its `knots`, times any formula. The last has no end."""

    knots: Floats
    levels: Floats
    formula: Formula | None
    slope: float

    def at(self, times: Floats, entry: Floats) -> Floats:
        level = self.levels[sieve_piece(self.knots, times, entry)]
        return level if self.formula is None else level * self.formula.factor(times, self.slope)

    def between(self, start: Floats, stop: Floats) -> Floats:
        lower, upper = self.knots[:-1], np.append(self.knots[1:-1], np.inf)
        if self.formula is not None:
            first, last = (own[:, None].clip(lower, upper) for own in (start, stop))
            return self.formula.lengths(first, last, self.slope) @ self.levels
        totals = np.append(0, (self.levels * np.diff(self.knots)).cumsum())
        times = np.array([start, stop])
        later = self.levels[-1] * np.maximum(times - self.knots[-1], 0)
        return np.diff(np.interp(times, self.knots, totals) + later, axis=0)[0]


def rates_of(subjects: Occupancy, knots: list[Floats], stratum: int) -> list[Rate]:
    """Those of one stratum, on some knots."""
    shapes = {h: (formula, slopes[stratum]) for h, formula, slopes in subjects.shapes}
    return [
        Rate(knots[h], subjects.rates[stratum, block], *shapes.get(h, (None, 0.0)))
        for h, block in enumerate(subjects.grid.blocks)
    ]


def exact_terms(
    y: Target, episodes: Episodes, coef: Floats, rates: list[Rate], reset: bool
) -> Floats:
    """The log-likelihoods, and then the three martingale residuals, in rows."""
    even = np.linspace(y["entry"].min(), y["time"].max(), _LEAST_CELLS + 1)
    grid = RateGrid([np.union1d(rates[0].knots, even), rates[1].knots, rates[2].knots])
    batches = np.split(np.arange(len(y)), np.arange(_ROWS_AT_ONCE, len(y), _ROWS_AT_ONCE))
    with np.errstate(all="ignore"):
        return np.hstack(
            [_terms(y[rows], episodes.take(rows), coef, rates, grid, reset) for rows in batches]
        )


def _terms(
    y: Target, episodes: Episodes, coef: Floats, rates: list[Rate], grid: RateGrid, reset: bool
) -> Floats:
    everyone, predictor = np.arange(len(y)), (episodes.Z @ coef.T).clip(-300, 300)
    owner, begin, end, is_well = progression_cells(y, everyone, episodes, grid, reset)
    node, cell = ranges(np.zeros_like(owner), np.where(end > begin, len(_SHARES), 1))
    owner, width, is_ill = owner[cell], (end - begin)[cell], ~is_well[cell]
    entry, time, dies = y["entry"][owner], y["time"][owner], y["death"][owner]
    onset = begin[cell] + width * _SHARES[node]
    duration = time - end[cell] + width * (1 - _SHARES[node])

    counts = np.array([is_ill & (y["right"][owner] > entry), dies & ~is_ill, dies & is_ill])
    last = episodes.find(owner, time, time == entry)
    clocks = [(onset, entry), (time, entry), (duration, 0 * entry) if reset else (time, entry)]
    places = [episodes.find(owner, onset), last, last]
    logs = np.log(np.where(width > 0, width * _MASSES[node], 1))
    for h, (rate, clock, episode) in enumerate(zip(rates, clocks, places, strict=True)):
        logs += np.where(counts[h], np.log(rate.at(*clock)) + predictor[episode, h], 0)

    spans = [(entry, onset, 0 * onset), (entry, onset, 0 * onset), (onset, time, reset * onset)]
    hazards = np.array(
        [
            _hazard(rate, episodes, np.exp(own), owner, *span)
            for rate, own, span in zip(rates, predictor.T, spans, strict=True)
        ]
    )
    logs -= hazards.sum(axis=0)
    starts = owner.searchsorted(everyone)
    peak = np.maximum.reduceat(logs, starts).clip(-1e300)
    chances = np.exp(logs - peak[owner])
    total = np.add.reduceat(chances, starts)
    residuals = np.add.reduceat(chances * (counts - hazards), starts, axis=1) / total
    return np.vstack([peak + np.log(total), residuals])


def _hazard(
    rate: Rate,
    episodes: Episodes,
    risk: Floats,
    owner: Ints,
    start: Floats,
    stop: Floats,
    origin: Floats,
) -> Floats:
    """From each `start` to its `stop`, on a clock that shows 0 at its `origin`."""
    episode, path = episodes.of(owner)
    ends = (
        own[episode].clip(start[path], stop[path]) - origin[path]
        for own in (episodes.start, episodes.stop)
    )
    return np.bincount(path, risk[episode] * rate.between(*ends), len(owner)).astype(float)
