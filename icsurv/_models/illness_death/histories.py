"""What is certain in each illness-death history, and the window in which the rest is open."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._baselines.knots import sieve_piece
from icsurv._baselines.layout import coverage
from icsurv._baselines.rates import RateGrid
from icsurv._targets.illness_death import enters_ill
from icsurv._typing import Bools, Floats, Ints, Target

# Cells times subjects: the arrays of one batch then stay in the cache. Fewer subjects get smaller
# batches, or else their windows would be mostly padding.
_BATCH, _MANY = 32_000, 100_000


@dataclass(frozen=True)
class Windows:
    """Subjects whose progression lies between `left` and `right`, all within a run of `cells`.

    If `well` holds there may have been none, and `right` is the end of follow-up. Of those, the
    ones marked by `dies` died then, in the cell `last`, in a state that is unknown.
    """

    rows: Ints
    cells: slice
    left: Floats
    right: Floats
    well: Bools
    dies: Bools
    last: Ints


@dataclass(frozen=True)
class Histories:
    """Subjects placed on a `RateGrid`.

    Attributes
    ----------
    spent : sparse array of shape (3 * n, grid.n_terms)
        Each transition's cumulative rate over the time outside the window.
    event : array of shape (3, n)
        The piece in which each transition was made for certain, or else `grid.size`.
    possible, certain : arrays of shape (grid.size,)
        The pieces in which some event may lie, and those in which one must.
    """

    spent: Any
    event: Ints
    windows: list[Windows]
    possible: Bools
    certain: Bools

    @classmethod
    def place(cls, y: Target, grid: RateGrid, unit: float = 1.0) -> "Histories":
        """The grid's times are those of y divided by `unit`."""
        entry, left, right, time = (y[name] / unit for name in ("entry", "left", "right", "time"))
        exact, well = (left == right) & ~enters_ill(y), np.isinf(right)
        right = np.minimum(right, time)
        is_open, death = left < right, y["death"]
        dies = death & well & is_open
        first, last = grid.cell_after(left), sieve_piece(grid.edges, right, entry)
        pieces = np.vstack(
            [grid.piece[0, last], grid.piece[1:, sieve_piece(grid.edges, time, entry)]]
        )
        event = np.where([exact, death & well & ~is_open, death & ~well], pieces, grid.size)

        certain = np.bincount(event.ravel(), minlength=grid.size + 1)[:-1] > 0
        lowest = grid.piece[0, first]
        certain[lowest[is_open & ~well & (lowest == pieces[0])]] = True
        possible = certain | (coverage(lowest[is_open], pieces[0, is_open] + 1, grid.size) > 0)
        possible[pieces[1:, dies]] = True
        size = int(_BATCH * np.clip(len(y) / _MANY, 0.01, 1) ** 0.3)
        windows = [
            Windows(rows, cells, left[rows], right[rows], well[rows], dies[rows], last[rows])
            for rows, cells in _batches(np.flatnonzero(is_open), first, last, dies, size)
        ]
        spent = _spent(grid, np.stack([entry, entry, right]), np.stack([left, left, time]))
        return cls(spent, event, windows, possible, certain)


def _spent(grid: RateGrid, start: Floats, stop: Floats) -> Any:
    first, last = (np.take_along_axis(grid.piece, grid.cell_after(t), 1) for t in (start, stop))
    # Within one piece the ends are subtracted first, so that a large hazard has nothing to cancel.
    apart, level = last > first, grid.size + 1
    before = np.where(apart, grid.lower[last], start)
    amounts = [apart, -1.0 * apart, stop - before, apart * (grid.lower[first] - start)]
    places = np.stack([level + last, level + first, last, first], axis=-1, dtype=np.int32)
    parts = np.stack(amounts, axis=-1).ravel(), places.ravel(), np.arange(0, places.size + 1, 4)
    return sparse.csr_array(parts, shape=(start.size, grid.n_terms))


def _batches(
    rows: Ints, first: Ints, last: Ints, dies: Bools, size: int
) -> Iterator[tuple[Ints, slice]]:
    """Halve the rows until they fit in a batch, so that those in one have similar windows."""
    if not len(rows):
        return
    ends = first[rows], last[rows]
    cells = slice(ends[0].min(), ends[1].max() + 1)
    if len(rows) * (cells.stop - cells.start) <= size:
        yield rows, cells
        return
    # An unknown state at death needs more terms, which the others are spared.
    order, cut = np.argsort(dies[rows], kind="stable"), int((~dies[rows]).sum())
    if cut in (0, len(rows)):
        cut = len(rows) // 2
        order = np.argpartition(max(ends, key=np.std), cut)
    for half in np.split(rows[order], [cut]):
        yield from _batches(half, first, last, dies, size)
