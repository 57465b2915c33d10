"""The paths through the illness-death model when covariates change, or the clock is reset.

Each subject's window of progression is cut so that every cumulative hazard is linear within a cell.
A path then needs only its hazards at the two ends of its cell, as sums over stretches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._baselines.episodes import Episodes, paired, ranges
from icsurv._baselines.knots import sieve_piece
from icsurv._baselines.rates import RateGrid
from icsurv._typing import Floats, Ints, Target


@dataclass(frozen=True)
class GeneralPaths:
    """The paths of some subjects, in order. Nothing here depends on the parameters.

    A predictor is numbered 3 times its episode plus its transition.

    Attributes
    ----------
    starts : array of shape (n_subjects,)
        Each subject's first path.
    owner, length : arrays of shape (n_paths,)
        The subject, and the length of the cell, or 1 if progression has no range.
    event, event_predictor : arrays of shape (2, n_paths)
        The rates and predictors of the progression and the death; `grid.size` and -1 for none.
    path, predictor : arrays of shape (n_stretches,)
    early, change : sparse arrays of shape (n_stretches, grid.n_terms)
        The stretches if progression is at the start of the cell, and what its end adds to that.
    """

    starts: Ints
    owner: Ints
    length: Floats
    event: Ints
    event_predictor: Ints
    path: Ints
    predictor: Ints
    early: Any
    change: Any

    @classmethod
    def lay_out(
        cls, y: Target, subject: Ints, episodes: Episodes, grid: RateGrid, reset: bool
    ) -> "GeneralPaths":
        """`subject` says whose episodes each row of y has."""
        owner, begin, end, well = progression_cells(y, subject, episodes, grid, reset)
        entry, time, middle = y["entry"][owner], y["time"][owner], (begin + end) / 2
        progresses, dies = ~well & (y["right"] > y["entry"])[owner], y["death"][owner]
        ends, who = (
            episodes.find(subject, y["time"], y["time"] == y["entry"])[owner],
            subject[owner],
        )

        def piece(h: int, times: Floats, first: Floats) -> Ints:
            return grid.blocks[h].start + sieve_piece(grid.knots[h], times, first)

        # A knot is often one subject's own duration, which rounding must not carry past it.
        after = piece(2, time * (1 - 1e-12) - middle, 0 * time) if reset else piece(2, time, entry)
        event = [piece(0, middle, entry), np.where(well, piece(1, time, entry), after)]
        event_predictor = [3 * episodes.find(who, middle), 3 * ends + 2 - well]

        first = episodes.find(subject, y["entry"], after=True)[owner]
        episode, path = ranges(first, np.maximum(ends, first) + 1)
        a, b = (
            np.maximum(episodes.start[episode], entry[path]),
            np.minimum(episodes.stop[episode], time[path]),
        )
        u = np.stack([begin[path], end[path]])
        before, later = np.flatnonzero(u[1] > a), np.flatnonzero(u[0] < b)
        shift = u[:, later] * reset
        stretches: list[Any] = [(h, before, a[before], np.clip(u, a, b)[:, before]) for h in (0, 1)]
        stretches.append((2, later, *(np.maximum(own, u)[:, later] - shift for own in (a, b))))
        matrices = [
            sparse.vstack(
                [
                    _growth(grid, h, np.array(np.broadcast_arrays(low, high))[:, side])
                    for h, _, low, high in stretches
                ],
                format="csr",
            )
            for side in (0, 1)
        ]
        happens = np.array([progresses, dies])
        return cls(
            starts=np.flatnonzero(np.diff(owner, prepend=-1)),
            owner=owner,
            length=np.where(end > begin, end - begin, 1),
            event=np.where(happens, event, grid.size),
            event_predictor=np.where(happens, event_predictor, -1),
            path=np.concatenate([path[rows] for _, rows, _, _ in stretches]),
            predictor=np.concatenate([3 * episode[rows] + h for h, rows, _, _ in stretches]),
            early=matrices[0],
            change=matrices[1] - matrices[0],
        )


def progression_cells(
    y: Target, subject: Ints, episodes: Episodes, grid: RateGrid, reset: bool
) -> tuple[np.ndarray, ...]:
    """Each path's row, the ends of its cell, and whether it has no progression."""
    left, right = y["left"], np.minimum(y["right"], y["time"])
    wide = np.flatnonzero(left < right)

    def inside(rows: Ints, points: Floats, shift: Floats | float = 0.0) -> np.ndarray:
        """Those of the increasing points that, once shifted, lie within each row's window."""
        found, own = ranges(
            points.searchsorted(left[rows] - shift, "right"),
            points.searchsorted(right[rows] - shift),
        )
        times = points[found] + np.broadcast_to(shift, len(rows))[own]
        return paired(rows[own], times.clip(left[rows[own]], right[rows[own]]))

    first = episodes.find(subject[wide], left[wide], after=True) + 1
    changed, own = ranges(first, episodes.find(subject[wide], y["time"][wide]) + 1)
    rows, changes = wide[own], episodes.start[changed]
    cuts = [
        paired(wide, left[wide]),
        paired(wide, right[wide]),
        paired(rows, np.minimum(changes, right[rows])),
        inside(wide, np.unique(np.concatenate([knots[:-1] for knots in grid.knots[: 3 - reset]]))),
    ]
    if reset:
        cuts.append(
            inside(
                np.append(wide, rows), -grid.knots[2][-2:0:-1], np.append(y["time"][wide], changes)
            )
        )
    keys = np.sort(np.concatenate(cuts), kind="stable")
    cell = np.flatnonzero((np.diff(keys.real) == 0) & (np.diff(keys.imag) > 0))
    exact, well = np.flatnonzero(y["left"] == y["right"]), np.flatnonzero(np.isinf(y["right"]))
    owner = np.concatenate([keys.real[cell].astype(np.intp), exact, well])
    begin, end = (
        np.concatenate([keys.imag[own], left[exact], y["time"][well]]) for own in (cell, cell + 1)
    )
    order = np.argsort(owner, kind="stable")
    return owner[order], begin[order], end[order], order >= len(owner) - len(well)


def _growth(grid: RateGrid, h: int, ends: Floats) -> Any:
    """The growth of one cumulative rate between pairs of times, in the grid's terms."""
    lower = grid.knots[h][:-1]
    times = np.maximum(ends, lower[0])
    piece = lower.searchsorted(times, "right") - 1
    place, amount = grid.terms(
        grid.blocks[h].start + piece, times - lower[piece], np.array([[-1.0], [1.0]]) + 0 * times
    )
    pointers = np.arange(0, place.size + 1, 4, dtype=np.int32)
    return sparse.csr_array(
        (amount.T.ravel(), place.T.ravel().astype(np.int32), pointers),
        (place.shape[1], grid.n_terms),
    )
