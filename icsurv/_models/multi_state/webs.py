"""The paths that histories may have taken on the reset clock, as a web of nodes and links.

A stretch in which a move may have gone unseen is cut into cells. A cohort is all who entered one
state in one cell, or at one known time. It has a node in each segment that it may live to see. From
there it moves to the cohorts that begin in that segment, or stays to the segment's end and meets
what was found there. A state whose rates need no time of entry pools its cohorts at each such end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icsurv._baselines.episodes import ranges
from icsurv._likelihoods.exponential import Moves
from icsurv._models.multi_state.observation import LAW, Observation, table_rows
from icsurv._models.multi_state.segments import STRETCH, Segments
from icsurv._targets.state_rows import BEGAN, StateRows
from icsurv._typing import Bools, Floats, Ints

# A batch has up to this many links, or values of their derivatives. Webs of this many are kept.
_LINKS, _VALUES, _MOST_KEPT = 200_000, 4_000_000, 3_000_000
# In a segment a cohort stays, may move, may move just after it has entered, or moves at an instant.
_STAYS, _MAY_MOVE, _IS_YOUNG, _MOVES = range(4)
# Cells shrink by these powers towards the start and end of a stretch, where a rate may have a pole.
# The end counts most if a dated move follows, and the start if one came before.
_GRADES = np.array([[1, 1.5], [1, 3], [1.5, 1.5], [1.5, 3]])
# The times since entry at which a young cohort's steps end too, in lengths of its cell.
_EARLY = np.array([0.02, 0.15, 0.9])


@dataclass(frozen=True)
class Routes:
    """What the rows leave possible, by segment and state.

    A subject may be in a state as a segment `opens` and as it `closes`, and may be seen to have
    `entered` it in between. `since` is when each segment's subject entered its first state. `reset`
    marks the transitions that run on the time since entry.
    """

    segments: Segments
    moves: Moves
    reset: Bools
    opens: Bools
    closes: Bools
    entered: Bools
    since: Floats

    @classmethod
    def follow(
        cls,
        segments: Segments,
        rows: StateRows,
        observation: Observation,
        moves: Moves,
        reset: tuple[int, ...],
    ) -> "Routes":
        """Forward from the first rows, and then back from the last."""
        k, n, subject = moves.n_states, len(segments), segments.subject
        direct, unseen = np.zeros((2, k, k), dtype=bool)
        direct[moves.source, moves.target], unseen[moves.source, moves.target] = True, moves.enters
        reach = np.linalg.matrix_power(unseen | np.eye(k, dtype=bool), k)
        is_free = (segments.stop > segments.start) & ~segments.is_stay
        kind = np.where(segments.kind == STRETCH, is_free, 2)
        steps = np.array([np.eye(k, dtype=bool), reach, direct])

        def through(states: Bools, own: Ints, matrices: Bools) -> Bools:
            return np.asarray((states[:, :, None] & matrices[kind[own]]).any(axis=1))

        first = np.flatnonzero(np.diff(subject, prepend=-1))
        goes_on, closes = np.diff(subject, append=-1) == 0, observation.possible[segments.seen]
        opens, own, ranks = np.zeros((n, k), dtype=bool), first, []
        opens[first] = observation.possible[table_rows(rows)[rows.first[subject[first]]]]
        opens[first[segments.seen[first] == LAW]] = True
        while len(own):
            closes[own] &= through(opens[own], own, steps)
            ranks.append(own)
            own = own[goes_on[own]] + 1
            opens[own] = closes[own - 1]
        for own in reversed(ranks):
            closes[own[goes_on[own]]] = opens[own[goes_on[own]] + 1]
            opens[own] &= through(closes[own], own, steps.swapaxes(1, 2))
        entered = (opens @ reach @ unseen) & (closes @ reach.T) & (kind == 1)[:, None]
        since = np.where(rows.marked(BEGAN)[rows.first], rows.start, 0)[subject]
        is_reset = np.isin(np.arange(len(moves.source)), reset)
        return cls(segments, moves, is_reset, opens, closes, entered, since)

    def take(self, places: Ints) -> "Routes":
        arrays = {name: getattr(self, name)[places] for name in ("opens", "closes", "entered")}
        return replace(
            self, segments=self.segments.take(places), since=self.since[places], **arrays
        )

    @cached_property
    def is_last(self) -> Bools:
        return np.diff(self.segments.subject, append=-1) != 0

    @cached_property
    def remembers(self) -> Bools:
        """Mark the states whose rates need the time of entry."""
        return np.bincount(self.moves.source, self.reset, self.moves.n_states) > 0

    @cached_property
    def lasts(self) -> Bools:
        """Whether a cohort that is in a segment goes on to the next one as itself."""
        stays = (self.segments.kind == STRETCH) & ~self.is_last
        return self.closes & self.remembers & stays[:, None]

    @cached_property
    def until(self) -> Ints:
        """The last segment of a cohort that is in each."""
        ends = np.where(self.lasts, len(self.lasts), np.arange(len(self.lasts))[:, None])
        return np.minimum.accumulate(ends[::-1], axis=0)[::-1]

    def batches(self, stratum: Ints, n_slots: int, n_cells: int) -> list["Batch"]:
        """Whole subjects of one stratum each. A link has derivatives in up to `n_slots`."""
        subject, (segment, state) = self.segments.subject, np.nonzero(self.entered)
        cells = np.append(0, np.where(self.entered.any(axis=1), 2 * n_cells, 1).cumsum())
        links = 2 * n_cells * (cells[self.until[segment, state] + 1] - cells[segment])
        sizes = np.bincount(subject, np.diff(cells) * self.moves.n_states, len(stratum))
        sizes += np.bincount(subject[segment], links, len(stratum))
        order = np.argsort(stratum, kind="stable")
        order = order[sizes[order] > 0]
        passed = sizes[order].cumsum() - sizes[order]
        changes = np.diff(passed // min(_LINKS, _VALUES // n_slots)) + np.diff(stratum[order])
        bounds, batches = subject.searchsorted(np.arange(len(stratum) + 1)), []
        is_kept = bool(sizes.sum() < _MOST_KEPT)  # a share would cost as much, and save little
        for part in np.split(np.arange(len(order)), np.flatnonzero(changes) + 1):
            if len(subjects := order[part]):
                own = self.take(ranges(bounds[subjects], bounds[subjects + 1])[0])
                batches.append(Batch(own, subjects, int(stratum[subjects[0]]), n_cells, is_kept))
        return batches


@dataclass(frozen=True)
class Batch:
    """The `routes` of some `subjects`. Unless it `is_kept`, its webs are built for each use."""

    routes: Routes
    subjects: Ints
    stratum: int
    n_cells: int
    is_kept: bool

    def webs(self) -> list["Web"]:
        """With `n_cells` in a stretch, and with twice as many, unless no move is unseen."""
        return self._kept if self.is_kept else self._built()

    @cached_property
    def _kept(self) -> list["Web"]:
        return self._built()

    def _built(self) -> list["Web"]:
        sizes = [self.n_cells, 2 * self.n_cells] if self.routes.entered.any() else [1]
        return [_Weaver(self.routes, size).web() for size in sizes]


@dataclass(frozen=True)
class Cohorts:
    """Some nodes of one `state`, each in a `segment`, for entries from `low` to `high`.

    The segment's cells have the `edges`; an instant has one time. `onward` has, for each way out of
    the state, the node to which a move in each cell leads, and `staying` that for no move. The last
    node of the web takes what the rows rule out.
    """

    state: int
    node: Ints
    segment: Ints
    low: Floats
    high: Floats
    edges: Floats
    onward: Ints
    staying: Ints

    @property
    def is_instant(self) -> bool:
        return self.edges.shape[1] == 1


@dataclass(frozen=True)
class Findings:
    """The links from those who reach the end of a `segment` in a `state`, to their next node."""

    node: Ints
    onward: Ints
    segment: Ints
    state: Ints


@dataclass(frozen=True)
class Web:
    """A unit starts at each `first` node. What reaches a subject's `last` one is its likelihood.

    Each node has an `owner` among the batch's subjects. Nearly all links lead to a later node.
    """

    cohorts: list[Cohorts]
    findings: Findings
    first: Ints
    last: Ints
    owner: Ints


class _Weaver:
    """Numbers the nodes in the order of time.

    A segment has its old cohorts, then the new ones by cell and state, then those that reach its
    end: each that lasts, and a pool for each state. A last node follows, for a subject's total.
    """

    def __init__(self, routes: Routes, n_cells: int) -> None:
        self.routes, self.n_cells, segments = routes, n_cells, routes.segments
        u = np.linspace(0, 1, n_cells + 1)
        self.shares = u ** _GRADES[:, :1] / (u ** _GRADES[:, :1] + (1 - u) ** _GRADES[:, 1:])
        self.is_first, is_dated = np.roll(routes.is_last, 1), segments.kind != STRETCH
        self.grade = 2 * (self.is_first | np.roll(is_dated, 1)) + np.roll(is_dated, -1)
        lengths = (segments.stop - segments.start)[:, None]
        self.edges = segments.start[:, None] + lengths * self.shares[self.grade]
        self.edges[:, -1] = segments.stop
        self._list_nodes()
        self._number_nodes()

    def _list_nodes(self) -> None:
        """Each cohort's nodes follow each other."""
        routes, segments = self.routes, self.routes.segments
        follows_pool = ~np.roll(routes.lasts, 1, axis=0)
        opening, in_state = np.nonzero(routes.opens & follows_pool)
        known = np.where(self.is_first, routes.since, segments.start)[opening]
        born, entered = (own.repeat(self.n_cells) for own in np.nonzero(routes.entered))
        cell = np.arange(len(born)) % self.n_cells
        birth, state = np.append(opening, born), np.append(in_state, entered)
        self.segment, cohort = ranges(birth, routes.until[birth, state] + 1)
        self.state, is_born = state[cohort], self.segment == birth[cohort]
        self.low = np.append(known, self.edges[born, cell])[cohort]
        self.high = np.append(known, self.edges[born, cell + 1])[cohort]
        self.cell = np.where(is_born, np.append(np.full(len(known), -1), cell)[cohort], -1)
        self.is_opening = is_born & (self.cell < 0)
        self.lasts = routes.lasts[self.segment, self.state]

    def _number_nodes(self) -> None:
        routes, n_cells = self.routes, self.n_cells
        n, k = routes.opens.shape
        self.pooled = np.nonzero(routes.closes & ~routes.lasts)
        ends = np.flatnonzero(routes.is_last)
        groups = [
            (self.segment, 1 + self.cell),
            (self.segment[self.lasts], n_cells + 1),
            (self.pooled[0], n_cells + 1),
            (ends, n_cells + 2),
        ]
        keys = np.concatenate([segment * (n_cells + 3) + phase for segment, phase in groups])
        order, self.nowhere = keys.argsort(kind="stable"), len(keys)
        numbers = np.empty(len(keys), dtype=np.intp)
        numbers[order] = np.arange(len(keys))
        cuts = np.cumsum([len(segment) for segment, _ in groups[:-1]])
        self.node, self.arrived, pools, self.last = np.split(numbers, cuts)
        self.owner = np.append((self.is_first.cumsum() - 1)[keys[order] // (n_cells + 3)], 0)
        self.pool, self.opening = np.full((2, n + 1, k), self.nowhere)
        self.pool[self.pooled] = pools
        own, is_new = self.is_opening, self.cell >= 0
        self.opening[self.segment[own], self.state[own]] = self.node[own]
        self.entry = np.full((n, k, n_cells), self.nowhere)
        self.entry[self.segment[is_new], self.state[is_new], self.cell[is_new]] = self.node[is_new]

    def web(self) -> Web:
        routes, (segment, state) = self.routes, self.pooled
        total = self.last[self.is_first.cumsum()[segment] - 1]
        after_pool = np.where(routes.is_last[segment], total, self.opening[segment + 1, state])
        findings = Findings(
            node=np.append(self.arrived, self.pool[self.pooled]),
            onward=np.append(self.node[np.flatnonzero(self.lasts) + 1], after_pool),
            segment=np.append(self.segment[self.lasts], segment),
            state=np.append(self.state[self.lasts], state),
        )
        first = self.node[self.is_opening & self.is_first[self.segment]]
        return Web(self._cohorts(), findings, first, self.last, self.owner)

    def _cohorts(self) -> list[Cohorts]:
        """By state, and by what happens to them in their segment."""
        routes, moves, found = self.routes, self.routes.moves, []
        kind = np.where(routes.entered.any(axis=1), _MAY_MOVE, _STAYS)
        kind = np.where(routes.segments.kind == STRETCH, kind, _MOVES)[self.segment]
        n_exits = np.bincount(moves.source, minlength=moves.n_states)
        kind[(self.cell >= 0) & (routes.remembers & (n_exits > 1))[self.state]] = _IS_YOUNG
        kind[(n_exits == 0)[self.state] & (kind != _MOVES)] = _STAYS
        staying = self.pool[self.segment, self.state]
        staying[self.lasts], staying[kind == _MOVES] = self.arrived, self.nowhere
        group = 4 * self.state + kind
        for number in np.unique(group):
            (state, own_kind), own = divmod(int(number), 4), np.flatnonzero(group == number)
            segment, exits = self.segment[own], np.flatnonzero(moves.source == state)
            edges, target = self.edges[segment], moves.target[exits, None]
            if own_kind == _STAYS:
                edges, onward = edges[:, [0, -1]], np.full((len(exits), len(own), 1), self.nowhere)
            elif own_kind == _MOVES:
                edges, onward = edges[:, -1:], self.pool[segment, target, None]
            else:
                edges, cell = self._steps(own, is_young=own_kind == _IS_YOUNG)
                onward = self.entry[segment[:, None], target[..., None], cell]
                onward[~moves.enters[exits, None, None] | (cell < self.cell[own, None])] = (
                    self.nowhere
                )
            times = self.low[own], self.high[own]
            found.append(
                Cohorts(state, self.node[own], segment, *times, edges, onward, staying[own])
            )
        return found

    def _steps(self, own: Ints, is_young: bool) -> tuple[Floats, Ints]:
        """For some nodes: the ends of their steps through the segment, and each step's cell."""
        if not is_young:
            return self.edges[self.segment[own]], np.arange(self.n_cells)
        # The shares of the ways out can change fast after an entry, so the first steps are short.
        edges = self.shares[:, None]
        middles = (self.shares[:, 1:, None] + self.shares[:, :-1, None]) / 2
        early = np.minimum(middles + np.diff(self.shares)[..., None] * _EARLY, 1)
        shares = np.sort(np.dstack([edges.repeat(self.n_cells, axis=1), early]))
        cell = (shares[..., :-1, None] >= edges[..., None, 1:-1]).sum(axis=3)
        place = self.grade[self.segment[own]], self.cell[own]
        start, stop = self.edges[self.segment[own]][:, [0, -1]].T[..., None]
        return start + (stop - start) * shares[place], cell[place]
