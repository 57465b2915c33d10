"""Chain the segments of a Markov process that depend on each other, and batch the chains.

A chain ends wherever the true state is known. With states that are seen without error, each gap
between two visits is a chain of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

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
# From this many segments with the same rates, it pays to share the work on those.
LEAST_SHARING = 200


@dataclass(frozen=True)
class Step:
    """Segments of distinct chains in one cell. Places among them `follow` or `precede` others."""

    span: slice
    cell: int
    follow: Ints
    precede: Ints


@dataclass(frozen=True)
class Block(Segments):
    """Some chains of one stratum, with their segments in the order of the `steps` instead.

    Each segment is in a `chain`, which starts from its column of `initial`.
    """

    stratum: int
    initial: Floats
    steps: list[Step]
    chain: Ints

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
    def is_direct(self) -> bool:
        """Whether the first step holds all the stretches, and each may hide moves."""
        return not (len(self.stays) or self.hides_moves[self.steps[0].span.stop :].any())

    @cached_property
    def stretch_follows(self) -> bool:
        return any((self.kind[step.span][step.follow] == STRETCH).any() for step in self.steps)


@dataclass(frozen=True)
class Chains:
    """Runs of `segments`, of some `sizes`. Each starts from a row of `initial`, in a `stratum`."""

    segments: Segments
    sizes: Ints
    initial: Bools
    stratum: Ints

    @classmethod
    def link(
        cls, segments: Segments, rows: StateRows, stratum: Ints, observation: Observation
    ) -> "Chains":
        row, subject, seen = segments.row, segments.subject, table_rows(rows)
        closes, is_known = np.diff(row, append=-1) != 0, observation.possible.sum(axis=1) == 1
        opens = (np.diff(subject, prepend=-1) > 0) | np.roll(closes & is_known[seen[row]], 1)
        first = np.flatnonzero(opens)
        initial = observation.possible[seen[row[first] - 1]]
        initial[segments.seen[first] == LAW] = True
        return cls(segments, np.diff(first, append=len(row)), initial, stratum[subject[first]])

    @cached_property
    def first(self) -> Ints:
        return self.sizes.cumsum() - self.sizes

    def take(self, chosen: Ints) -> "Chains":
        first, sizes = self.first[chosen], self.sizes[chosen]
        segments = self.segments.take(ranges(first, first + sizes)[0])
        return Chains(segments, sizes, self.initial[chosen], self.stratum[chosen])

    def blocks(self, width: int) -> list[Block]:
        """A segment takes `width`² values."""
        if not len(self.sizes):
            return []
        order = np.lexsort([self.sizes, self.segments.cell[self.first], self.stratum])
        sizes = self.sizes[order]
        most = int(np.clip(_VALUES / width**2, 100, max(_SEGMENTS, _CHAINS * sizes.mean())))
        passed = (sizes.cumsum() - sizes) // most
        cuts = np.flatnonzero(np.diff(passed) | np.diff(self.stratum[order])) + 1
        return [self.take(chosen)._as_block() for chosen in np.split(order, cuts)]

    def _as_block(self) -> Block:
        position, chain = ranges(0 * self.sizes, self.sizes)
        follows, precedes = position > 0, position < self.sizes[chain] - 1
        # A segment's rank among those of its chain in its cell.
        place, cell = np.arange(len(chain)), self.segments.cell
        is_fresh = ~follows | (np.diff(cell, prepend=-1) != 0)
        rank = place - np.maximum.accumulate(place * is_fresh)
        order = np.lexsort([rank, cell])
        cell, follows, precedes = cell[order], follows[order], precedes[order]
        changes = np.flatnonzero(np.diff(rank[order]) | np.diff(cell)) + 1
        steps = [
            Step(
                slice(a, b),
                int(cell[a]),
                np.flatnonzero(follows[a:b]),
                np.flatnonzero(precedes[a:b]),
            )
            for a, b in pairwise([0, *changes.tolist(), len(chain)])
        ]
        return Block(
            **vars(self.segments.take(order)),
            stratum=int(self.stratum[0]),
            initial=self.initial.T.astype(float, order="C"),
            steps=steps,
            chain=chain[order],
        )
