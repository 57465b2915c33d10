"""Cut the histories into segments with constant rates, and chain those that depend on each other.

A chain ends wherever the true state is known. With states that are seen without error, each gap
between two visits is a chain of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from icsurv._baselines.episodes import Episodes, ranges
from icsurv._baselines.knots import sieve_piece
from icsurv._models.multi_state.observation import LAW, NOTHING_SEEN, Observation, table_rows
from icsurv._targets.state_rows import ENTERED, PROMPTED, STAYED, StateRows
from icsurv._typing import Bools, Floats, Ints

# A segment's kind: a stretch of time, the entry to a state at a known instant, or a prompted visit.
STRETCH, ENTRY, VISIT = range(3)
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

    A chain starts from its column of `initial`. Each segment leads up to a `row` of the data, has
    the covariates of an `episode`, and ends with a row of the observation's table, which it has
    `seen`. `length` is 1 for an instant. In a stretch that `is_stay`, no move is made.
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
    length: Floats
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
    rows: StateRows,
    edges: Floats,
    episodes: Episodes | None,
    stratum: Ints,
    observation: Observation,
    *,
    prompted: bool,
    unit: float,
    width: int,
) -> list[Block]:
    """`edges` starts the cells. Lengths are in the `unit`, and a segment takes `width`² values."""
    seen, needs_law = table_rows(rows), observation.needs_law(rows)
    found = _segments(rows, edges, episodes, needs_law, prompted, unit)
    row = found["row"]
    if not len(row):
        return []
    closes = np.append(np.diff(row) > 0, True)
    found["seen"] = np.where(
        closes, seen[row], np.where(np.isin(row, rows.first), LAW, NOTHING_SEEN)
    )
    found["is_stay"] = rows.marked(STAYED)[row] & (found["kind"] == STRETCH)
    found["subject"] = subject = rows.subject[row]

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


def _segments(
    rows: StateRows,
    edges: Floats,
    episodes: Episodes | None,
    needs_law: Bools,
    prompted: bool,
    unit: float,
) -> dict[str, np.ndarray]:
    """In order. A first row with a law has two without length: the law, and its finding."""
    later, opening = rows.later, rows.first[needs_law].repeat(2)
    row = np.concatenate([opening, later])
    start, stop = rows.time[np.concatenate([opening, later - 1])], rows.time[row]
    entry, episode = rows.start[rows.subject], rows.subject[row]
    if episodes is not None:
        first = episodes.find(episode, start, after=(start < stop) | (start == entry[row]))
        episode, gap = ranges(first, np.maximum(episodes.find(episode, stop), first) + 1)
        row = row[gap]
        start = np.maximum(start[gap], episodes.start[episode])
        stop = np.minimum(stop[gap], episodes.stop[episode])
    last = sieve_piece(edges, stop, entry[row])
    cell, part = ranges(np.minimum(edges.searchsorted(start, "right") - 1, last), last + 1)
    length = np.minimum(stop[part], edges[cell + 1]) - np.maximum(start[part], edges[cell])
    row, episode = row[part], episode[part]

    kind = np.select([rows.marked(ENTERED), rows.marked(PROMPTED) & prompted], [ENTRY, VISIT])
    instant = later[kind[later] != STRETCH]
    order = np.argsort(row, kind="stable")
    before = order[row[order].searchsorted(instant, "right") - 1]  # the stretch that leads up to it
    columns = {
        "row": (row, instant),
        "episode": (episode, episode[before]),
        "cell": (cell, cell[before]),
        "kind": (np.full(len(row), STRETCH), kind[instant]),
        "length": (length / unit, np.ones(len(instant))),
    }
    order = np.argsort(np.concatenate(columns["row"]), kind="stable")
    return {name: np.concatenate(parts)[order] for name, parts in columns.items()}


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
