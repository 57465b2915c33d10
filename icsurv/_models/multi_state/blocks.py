"""Chain the segments of a Markov process that depend on each other, and batch the chains.

A chain ends wherever the true state is known. With states that are seen without error, each gap
between two visits is a chain of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from icsurv._baselines.episodes import ranges
from icsurv._models.multi_state.observation import LAW, Observation, table_rows
from icsurv._models.multi_state.segments import STRETCH, Segments
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Bools, Floats, Ints

# The segments of a block, and the values that it may take for all its pairs of hazards.
_SEGMENTS, _VALUES = 8000, 2_000_000
# Long chains make larger blocks, or each step along them would have little work to do.
_CHAINS = 400


@dataclass(frozen=True)
class Step:
    """Segments of distinct chains in one cell. Places among them `follow` or `precede` others."""

    span: slice
    cell: int
    follow: Ints
    precede: Ints


@dataclass(frozen=True)
class Block:
    """Some chains of one stratum, with their segments in the order of the `steps`.

    A chain starts from its column of `initial`. The rest is as in `Segments`.
    """

    stratum: int
    initial: Floats
    steps: list[Step]
    chain: Ints
    row: Ints
    subject: Ints
    episode: Ints
    cell: Ints
    kind: Ints
    start: Floats
    stop: Floats
    half: Floats
    seen: Ints
    is_stay: Bools

    @cached_property
    def instants(self) -> Ints:
        return np.flatnonzero(self.kind != STRETCH)

    @cached_property
    def stays(self) -> Ints:
        return np.flatnonzero(self.is_stay)

    @cached_property
    def hides_moves(self) -> Bools:
        return (self.kind == STRETCH) & ~self.is_stay

    @cached_property
    def cell_starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @cached_property
    def stretch_follows(self) -> bool:
        return any((self.kind[step.span][step.follow] == STRETCH).any() for step in self.steps)


def cut_into_blocks(
    segments: Segments,
    rows: StateRows,
    stratum: Ints,
    observation: Observation,
    width: int,
) -> list[Block]:
    """A segment takes `width`² values."""
    found, row, subject = dict(vars(segments)), segments.row, segments.subject
    if not len(row):
        return []
    seen, closes = table_rows(rows), np.append(np.diff(row) > 0, True)
    is_known = observation.possible.sum(axis=1) == 1
    opens = (np.diff(subject, prepend=-1) > 0) | np.roll(closes & is_known[seen[row]], 1)
    first, chain = np.flatnonzero(opens), opens.cumsum() - 1
    initial = observation.possible[seen[row[first] - 1]].astype(float)
    initial[found["seen"][first] == LAW] = 1
    found["follows"], found["precedes"] = ~opens, ~np.roll(opens, -1)
    # A segment's rank among those of its chain in its cell.
    place, fresh = np.arange(len(row)), opens | (np.diff(found["cell"], prepend=-1) != 0)
    found["rank"] = place - np.maximum.accumulate(place * fresh)

    sizes, own_stratum = np.bincount(chain), stratum[subject[first]]
    order = np.lexsort([sizes, found["cell"][first], own_stratum])
    most = int(np.clip(_VALUES / width**2, 100, max(_SEGMENTS, _CHAINS * sizes.mean())))
    passed = (sizes[order].cumsum() - sizes[order]) // most
    blocks = []
    for chains in np.split(
        order, np.flatnonzero(np.diff(passed) | np.diff(own_stratum[order])) + 1
    ):
        places, local = ranges(first[chains], first[chains] + sizes[chains])
        columns = {name: values[places] for name, values in found.items()} | {"chain": local}
        blocks.append(_block(int(own_stratum[chains[0]]), initial[chains].T, columns))
    return blocks


def _block(stratum: int, initial: Floats, columns: dict[str, Any]) -> Block:
    order = np.lexsort([columns["rank"], columns["cell"]])
    columns = {name: values[order] for name, values in columns.items()}
    rank, follows, precedes = (columns.pop(name) for name in ("rank", "follows", "precedes"))
    changes = np.flatnonzero(np.diff(rank) | np.diff(columns["cell"])) + 1
    steps = [
        Step(
            slice(a, b),
            int(columns["cell"][a]),
            np.flatnonzero(follows[a:b]),
            np.flatnonzero(precedes[a:b]),
        )
        for a, b in pairwise([0, *changes.tolist(), len(rank)])
    ]
    return Block(stratum, initial, steps, **columns)
