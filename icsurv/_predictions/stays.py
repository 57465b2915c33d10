"""How the stays in one state end, cell by cell, for those who entered it at each earlier time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import exprel

from icsurv._typing import Floats, Ints

if TYPE_CHECKING:
    from icsurv._predictions.renewal import Renewal

# The shares of its own cell after which an entrant is looked at. Its stay may be far shorter. They
# include Gauss's two points, at which entries count as made once that cell is over.
_GAUSS = 1 / 2 + np.array([-1, 1]) / np.sqrt(12)
_AGES = np.union1d([0, *_GAUSS], 0.5 ** np.append(np.arange(20, 9, -1), np.arange(28) / 3))


@dataclass(frozen=True)
class Entries:
    """By subject: some `times` at which it may have entered its state, and their `chances`."""

    times: Floats
    chances: Floats

    def take(self, rows: Ints | slice) -> "Entries":
        return Entries(self.times[rows], self.chances[rows])


@dataclass(frozen=True)
class Cells:
    """The first `n_shared` cells follow each other, and each further one ends at a time asked for.

    Their ends count from `start`. Each comes after the first `n_earlier` of the shared ones. All
    arrays have a row for each subject, or one for all.
    """

    start: Floats
    lower: Floats
    upper: Floats
    n_earlier: Ints
    n_shared: int

    @classmethod
    def until(cls, edges: Floats, start: Floats, elapsed: Floats, nudge: float) -> "Cells":
        """A last cell is at least half as long as the one that it replaces."""
        n_earlier = (((edges[1:] + edges[:-1]) / 2).searchsorted(elapsed) - 1).clip(0)
        m = int(n_earlier.max(initial=0))
        n_earlier = np.hstack([np.tile(np.arange(m), (len(elapsed), 1)), n_earlier])
        upper = np.hstack([np.tile(edges[1 : m + 1], (len(elapsed), 1)), elapsed * (1 + nudge)])
        return cls(start, edges[n_earlier], upper, n_earlier, m)

    def __len__(self) -> int:
        return self.lower.shape[1]

    def before(self, values: Floats) -> Floats:
        """Along a last axis, from values at the edges of the shared cells to each cell's start."""
        if len(self.n_earlier) == 1:
            return values.take(self.n_earlier[0], axis=-1)
        return np.take_along_axis(values, self.n_earlier[:, None], axis=-1)

    def passed(self, values: Floats) -> Floats:
        """Along a last axis, the sum of the values in the cells before each."""
        sums = np.zeros((*values.shape[:-1], self.n_shared + 1))
        np.cumsum(values[..., : self.n_shared], axis=-1, out=sums[..., 1:])
        return self.before(sums)

    def totals(self, values: Floats) -> Floats:
        """By subject and time asked for, from values by subject, label and cell."""
        return (self.passed(values) + values)[..., self.n_shared :].swapaxes(1, 2)


def growth(subjects: "Renewal", h: int, start: Floats, stop: Floats) -> Floats:
    """That of a transition's cumulative baseline rate, on its own clock, in one stratum."""
    stratum, block = subjects.stratum[0], subjects.grid.blocks[h]
    lower, rates = subjects.grid.lower[block], subjects.rates[stratum, block]
    if (formula := subjects.shapes.formulas.get(h)) is not None:
        slope = subjects.shapes.slopes[stratum, list(subjects.shapes.formulas).index(h)]
        ends = zip(np.append(0, lower[1:]), np.append(lower[1:], np.inf), rates, strict=True)
        parts = [
            rate * formula.lengths(start.clip(low, high), stop.clip(low, high), slope)
            for low, high, rate in ends
        ]
        return np.sum(parts, axis=0)
    levels = np.append(0, (rates[:-1] * np.diff(lower)).cumsum())
    inside = np.interp(stop, lower, levels) - np.interp(start, lower, levels)
    return inside + rates[-1] * (stop - np.maximum(start, lower[-1])).clip(0)


def mean_risks(subjects: "Renewal", start: Floats, stop: Floats) -> Floats:
    """By subject, transition and cell: the mean of exp(Z'θ) from `start` to `stop`."""
    episodes = subjects.episodes
    if episodes is None:
        return np.exp((subjects.Z @ subjects.coef.T).clip(-300, 300))[..., None]
    risk = np.exp((episodes.Z @ subjects.coef.T).clip(-300, 300))
    start, stop = (np.broadcast_to(own, (len(subjects), own.shape[1])) for own in (start, stop))
    start, stop = start[episodes.subject], np.nextafter(stop[episodes.subject], np.inf)
    overlap = np.minimum(stop, episodes.stop[:, None]) - np.maximum(start, episodes.start[:, None])
    shares = overlap.clip(0) / (stop - start)
    return np.add.reduceat(risk[..., None] * shares[:, None], episodes.bounds[:-1])


class Stays:
    """The chances of taking each of a state's `exits` in each cell, by subject, exit and cell.

    They are for those who were there from the start, for a unit that enters in the same cell, and
    along a last axis for a unit that entered in each earlier one. Entries are spread evenly over
    their cell.
    """

    def __init__(
        self, subjects: "Renewal", state: int, exits: Ints, cells: Cells, risks: Floats
    ) -> None:
        self.exits, self._subjects, self._cells, self._risks = exits, subjects, cells, risks
        self._width = cells.upper - cells.lower
        self._follow_first(state)
        self._follow_earlier(*self._follow_within())

    def _hazards(self, start: Floats, stop: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """By subject, exit, and two axes of which the last is the cells'; and their total.

        `start` and `stop` are on the reset clock, and cover some `shares` of each cell.
        """
        subjects, cells = self._subjects, self._cells
        # Without a way out, subjects differ only by their times.
        n = len(subjects) if len(self.exits) else len(self._width)
        shape = np.broadcast_shapes((n, 1, len(cells)), start.shape, shares.shape)
        hazards = np.empty((shape[0], len(self.exits), *shape[1:]))
        for place, h in enumerate(self.exits):
            if h in subjects.reset:
                own = growth(subjects, h, start, stop) * (shares > 0)
            else:
                ends = cells.start + cells.lower, cells.start + cells.upper
                own = growth(subjects, h, *ends)[:, None] * shares
            np.multiply(own, self._risks[:, h, None], out=hazards[:, place])
        np.minimum(hazards, 1e100, out=hazards)
        return hazards, hazards.sum(axis=1) + subjects.discount * self._width[:, None] * shares

    def _follow_first(self, state: int) -> None:
        subjects, cells, entries = self._subjects, self._cells, self._subjects.entries
        chances = np.broadcast_to(subjects.state == state, len(subjects))[:, None] * 1.0
        age: Floats = np.zeros((1, 1, 1))
        if entries is not None and chances.any() and state in subjects.renewed:
            age, chances = (
                (cells.start - entries.times).clip(0)[..., None],
                chances * entries.chances,
            )
        ends = age + cells.lower[:, None], age + cells.upper[:, None]
        hazards, total = self._hazards(*ends, np.ones(1))
        alive = chances[..., None] * np.exp(-cells.passed(total))
        self.moves_of_first = (hazards * (alive * exprel(-total))[:, None]).sum(axis=2)
        self._first = (alive * np.exp(-total)).sum(axis=1)

    def _follow_within(self) -> tuple[Floats, Floats]:
        """Also return, for entries at Gauss's points, the mean moves and each one's hazard."""
        ages, shares = _AGES[:, None] * self._width[:, None], np.diff(_AGES)[:, None]
        hazards, total = self._hazards(ages[:, :-1], ages[:, 1:], shares)
        passed = np.zeros_like(total)
        np.cumsum(total[:, :-1], axis=1, out=passed[:, 1:])
        alive, left = np.exp(-passed), exprel(-total)
        moves = hazards * (alive * left)[:, None]
        # A move counts for all who enter earlier than it takes, and for part of its own step.
        sooner = np.where(total < 1e-4, 1 / 2 + total / 12, (1 / left - 1) / total.clip(1e-4))
        self.moves_within = (moves * (1 - _AGES[1:, None] + shares * sooner)[:, None]).sum(axis=2)
        self._within = (alive * left * shares).sum(axis=1)
        is_before = (_AGES[1:, None] <= _GAUSS).mean(axis=1)
        return is_before @ moves, passed[:, _AGES.searchsorted(_GAUSS)]

    def _follow_earlier(self, at_points: Floats, passed: Floats) -> None:
        cells, m = self._cells, self._cells.n_shared
        is_later, parts = np.arange(m)[:, None] < cells.n_earlier[:, None], []
        for point, age in enumerate(_GAUSS):
            entry = (cells.upper - age * self._width)[:1, :m, None]
            ends = (cells.lower[:, None] - entry).clip(0), (cells.upper[:, None] - entry).clip(0)
            hazards, total = self._hazards(*ends, is_later * 1.0)
            alive = np.exp(-passed[:, point, :m, None] - cells.passed(total)) * (is_later / 2)
            leaves = -alive * np.expm1(-total)
            hazards *= (leaves / total.clip(1e-300))[:, None]
            parts.append((hazards, alive - leaves))
        hazards, self._earlier = (a + b for a, b in zip(*parts, strict=True))
        # The next cell makes up for the error of Gauss's rule in the cell of entry.
        n_earlier = np.broadcast_to(cells.n_earlier, (len(hazards), len(cells)))
        subject, cell = np.nonzero(n_earlier)
        last = n_earlier[subject, cell] - 1
        hazards[subject, :, last, cell] += (at_points - self.moves_within)[subject, :, last]
        self.moves_of_earlier = hazards.swapaxes(2, 3)

    def chances(self, entered: Floats) -> Floats:
        """Of the state at each cell's end, from those of entering it in each."""
        earlier = (entered[:, None, : self._cells.n_shared] @ self._earlier)[:, 0]
        return self._first + earlier + entered * self._within
