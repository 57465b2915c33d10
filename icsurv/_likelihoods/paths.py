"""The paths through the illness-death model that agree with what was seen of each subject.

A path is a progression within one cell of the merged sieves, a progression at an exact time, or
no progression. All rates are constant along a cell, so its likelihood has a closed form, and
given the path the time of progression is a truncated exponential.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import exprel

from icsurv._baselines.knots import sieve_piece
from icsurv._baselines.rates import RateGrid
from icsurv._targets.illness_death import enters_ill
from icsurv._typing import Bools, Floats, Ints, Target

# A later progression adds to the time in state 0, and takes from the time in state 1.
_SIGN = np.array([[1.0], [1.0], [-1.0]])


@dataclass(frozen=True)
class Histories:
    """Subjects, along the last axis, placed on a `RateGrid`.

    Progression may lie in `n_cells` cells from `first_cell` on, between `left` and `right`, and
    if `well` holds there may have been none. If `prevalent` holds it came before entry, and is
    taken as given. Each transition's hazard runs between the progression and a fixed time (entry,
    or for 1 to 2 the end of follow-up), which lies `fixed_into` after the start of `fixed_piece`.
    """

    left: Floats
    right: Floats
    time: Floats
    death: Bools
    well: Bools
    prevalent: Bools
    first_cell: Ints
    n_cells: Ints
    last_cell: Ints
    fixed_piece: Ints
    fixed_into: Floats

    @classmethod
    def place(cls, y: Target, grid: RateGrid, unit: float = 1.0) -> "Histories":
        """The grid's times are those of y divided by `unit`."""
        entry, left, right, time = (y[name] / unit for name in ("entry", "left", "right", "time"))
        exact, well = left == right, np.isinf(right)
        right = np.minimum(right, time)
        closing = sieve_piece(grid.edges, right, entry)
        first = np.where(exact, closing, grid.cell_after(left))
        fixed = np.stack([entry, entry, time])
        fixed_piece = np.take_along_axis(grid.piece, grid.cell_after(fixed), axis=1)
        return cls(
            left=left,
            right=right,
            time=time,
            death=y["death"],
            well=well,
            prevalent=enters_ill(y),
            first_cell=first,
            n_cells=np.where(exact | (left < right), closing - first + 1, 0),
            last_cell=sieve_piece(grid.edges, time, entry),
            fixed_piece=fixed_piece,
            fixed_into=fixed - grid.lower[fixed_piece],
        )

    def take(self, rows: slice) -> "Histories":
        return Histories(*(getattr(self, field.name)[..., rows] for field in fields(self)))

    def batches(self, n_pieces: int) -> list[slice]:
        """Runs of subjects whose paths, and whose dense gradients, stay in the cache."""
        load = np.cumsum(self.n_cells + 1 + n_pieces // 25) // 20_000
        stops = [*(np.flatnonzero(np.diff(load)) + 1), len(load)]
        return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]


class Paths:
    """The paths of some subjects, in order along the last axis, under given parameters.

    Attributes
    ----------
    log_likelihood : array of shape (n_subjects,)
    piece : array of shape (3, n_paths)
        The piece of each transition at the progression, or else at the end of follow-up.
    event : array of shape (2, n_paths)
        The pieces whose rates the progression and the death contribute; `grid.size` for none.
    count : array of shape (3, n_paths)
        Whether the path makes each transition.
    chance : array of shape (n_paths,)
        The path's probability, given the data.
    factor, bare : arrays of shape (2, n_paths) and (n_paths,)
        The rates of `event`, and `chance` without them: derivatives exist where a rate is 0.
    risk, flow : arrays of shape (3, n_paths)
        The derivative of each cumulative hazard in the time of progression: for a rate of 1, and
        for the given rate.
    fixed_terms : pair of arrays of shape (6, n_subjects)
        The grid's terms for the cumulative hazards at the fixed times.
    """

    def __init__(self, grid: RateGrid, seen: Histories, predictor: Floats, rates: Floats) -> None:
        self._n_paths = seen.n_cells + seen.well
        self._starts = self._n_paths.cumsum() - self._n_paths
        begin, end = self._lay_out(grid, seen)

        # An outlier must not overflow, even when squared.
        predictor = predictor.clip(-300, 300)
        risk = _SIGN * np.exp(predictor)
        self.fixed_terms = grid.terms(seen.fixed_piece, seen.fixed_into, risk)
        levels, rate = grid.levels(rates), rates.take(self.piece)
        self.risk = self.repeat(risk)
        self.flow = self.risk * rate

        # Each path is measured from its likelier end, so that large hazards never cancel.
        fall = self.flow.sum(axis=0) * self._length
        self._fall, self._span = np.abs(fall), np.where(fall < 0, -self._length, self._length)
        self._into = np.where(fall < 0, end, begin) - grid.lower.take(self.piece)
        growth = levels.take(self.piece) - self.repeat(levels[seen.fixed_piece])
        growth -= self.repeat(rates[seen.fixed_piece] * seen.fixed_into)
        growth += rate * self._into
        self._hazard = np.abs(self.risk * growth)
        exponent = (self.count * self.repeat(predictor) - self._hazard).sum(axis=0)
        peak = np.maximum.reduceat(exponent, self._starts)
        self.bare = np.exp(exponent - self.repeat(peak)) * exprel(-self._fall)
        self.bare *= np.where(self._length > 0, self._length, 1)
        self.factor = np.append(rates, 1).take(self.event)
        self.chance = self.bare * self.factor[0] * self.factor[1]
        total = self.total(self.chance)
        self.log_likelihood = peak + np.log(total)
        total = self.repeat(total)
        self.bare /= total
        self.chance /= total

    def _lay_out(self, grid: RateGrid, seen: Histories) -> tuple[Floats, Floats]:
        """Set what does not depend on the parameters, and return the ends of the paths' cells."""
        starts, well, ill = self._starts, seen.well, seen.n_cells > 0
        unprogressed = (starts + seen.n_cells)[well]  # such a path comes last
        cell = self.repeat(seen.first_cell - starts)
        cell += np.arange(len(cell))
        cell[unprogressed] = seen.last_cell[well]
        begin, end = grid.edges.take(cell), grid.edges[1:].take(cell)
        begin[starts], end[(starts + seen.n_cells - 1)[ill]] = seen.left, seen.right[ill]
        begin[unprogressed] = end[unprogressed] = seen.time[well]
        self._length = end - begin
        self.piece = grid.piece.take(cell, axis=1)

        dying = np.where(seen.death, grid.piece[1:, seen.last_cell], grid.size)
        self.event = np.stack([self.piece[0], self.repeat(dying[1])])
        self.event[0, unprogressed], self.event[1, unprogressed] = grid.size, dying[0, well]
        progresses, dies = self.event < grid.size
        self.count = np.stack([progresses, dies & ~progresses, dies & progresses])
        self.event[0, starts[seen.prevalent]], self.count[0, starts[seen.prevalent]] = grid.size, 0
        return begin, end

    def repeat(self, values: np.ndarray) -> np.ndarray:
        """Copy each subject's value to its paths."""
        return values.repeat(self._n_paths, axis=-1)

    def total(self, values: Floats) -> Floats:
        """Add up each subject's paths."""
        return np.add.reduceat(values, self._starts, axis=-1)

    @cached_property
    def _delay(self) -> Floats:
        """The mean time from the likelier end of the path's cell to the progression."""
        return truncated_mean(self._fall) * self._span

    @cached_property
    def into(self) -> Floats:
        """The mean time from the start of each `piece` to the progression."""
        return self._into + self._delay

    @cached_property
    def hazard(self) -> Floats:
        """The mean cumulative hazard of each transition."""
        return self._hazard + self.flow * self._delay

    @cached_property
    def variance(self) -> Floats:
        """The variance of the time of progression."""
        return truncated_variance(self._fall) * self._length**2


def truncated_mean(fall: Floats) -> Floats:
    """Of a time in [0, 1] whose density is in proportion to exp(-fall * time)."""
    square = fall**2
    mean = 0.5 - fall * (1 / 12 - square * (1 / 720 - square / 30240))
    steep = np.flatnonzero(square > 0.0025)
    mean[steep] = 1 / fall[steep] - 1 / np.expm1(fall[steep])
    return mean


def truncated_variance(fall: Floats) -> Floats:
    square = fall**2
    variance = 1 / 12 - square * (1 / 240 - square / 6048)
    steep = np.flatnonzero(square > 0.0025)
    variance[steep] = 1 / square[steep] - 0.25 / np.sinh(fall[steep] / 2) ** 2
    return variance


def subject_terms(y: Target, grid: RateGrid, predictor: Floats, rates: Floats) -> Floats:
    """Each subject's log-likelihood, and then its three martingale residuals, in rows.

    `predictor` has shape (3, n_subjects).
    """
    seen, parts = Histories.place(y, grid), []
    with np.errstate(all="ignore"):
        for rows in seen.batches(0):
            paths = Paths(grid, seen.take(rows), predictor[:, rows], rates)
            residuals = paths.total(paths.chance * (paths.count - paths.hazard))
            parts.append(np.vstack([paths.log_likelihood, residuals]))
    return np.hstack(parts)
