"""Many small matrix exponentials at once, and their derivatives in the hazards.

With μ the largest hazard of leaving a state, ``exp(Q) = exp(-μ) Σ (Q + μI)^k / k!`` (Jensen 1953).
No term is negative, so small probabilities keep their digits, and equal rates are no special case.
Matrices lie along the first axes, and the last axis runs over the stretches of time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
from scipy.sparse.csgraph import shortest_path

from icsurv._likelihoods.series import WEIGHTS, Series, Slopes, last_power
from icsurv._typing import Bools, Floats, Ints

# Beyond this μ a series is longer than halving the stretch and squaring.
_STIFF = 25.0
# Rounding error grows with μ, and nothing is left to happen in a stretch with this much hazard.
MOST_HAZARD = 1e8
_BATCH, _LEVELS = 30_000, 16
# The few with the most hazard need the longest series, which the others are spared.
_BANDS, _FEWEST = (0.5, 2, 8), 200
# No series is cut shorter than a way of this many moves needs.
_NEAR = 2


def product(a: Floats, b: Floats) -> Floats:
    return np.einsum("rsn,stn->rtn", a, b)


@dataclass(frozen=True)
class Moves:
    """A hazard drains its `source` if it `leaves`, and fills its `target` if it `enters`."""

    n_states: int
    source: Ints
    target: Ints
    enters: Bools
    leaves: Bools

    @cached_property
    def arrows(self) -> Floats:
        """What a unit of each hazard adds to its source's row of Q."""
        states = np.eye(self.n_states)
        return (
            states[self.target] * self.enters[:, None] - states[self.source] * self.leaves[:, None]
        )

    @cached_property
    def unmade(self) -> "Moves":
        """For a stretch in which no move is made: each hazard only drains its source."""
        return replace(self, enters=np.zeros_like(self.enters))

    @cached_property
    def directions(self) -> Floats:
        """What a unit of each hazard adds to Q."""
        return np.einsum("hr,hs->rsh", np.eye(self.n_states)[self.source], self.arrows)

    @cached_property
    def distances(self) -> Floats:
        """The moves that it takes to get from one state to another, or 0 if none will do."""
        steps = shortest_path(self.directions.clip(0).sum(axis=2), unweighted=True)
        return np.nan_to_num(steps, posinf=0)

    @cached_property
    def depth(self) -> int:
        return max(int(self.distances.max()), _NEAR)

    @cached_property
    def neighbours(self) -> list[tuple[int, slice]]:
        """Each state that has hazards, and a run of states that holds it and their targets."""
        ends = {int(r): [r, *self.target[self.source == r]] for r in np.unique(self.source)}
        return [(r, slice(min(near), max(near) + 1)) for r, near in ends.items()]

    @cached_property
    def live(self) -> Ints:
        """The states that can be left or entered, unlike an exact death."""
        return np.union1d(self.source, self.target[self.enters])

    @cached_property
    def core(self) -> "Moves":
        """The same on the live states alone."""
        target = np.where(self.enters, self.target, self.source)
        places = self.live.searchsorted([self.source, target])
        return replace(self, n_states=len(self.live), source=places[0], target=places[1])

    def generator(self, hazard: Floats) -> Floats:
        flat = self.directions.reshape(-1, len(hazard)) @ hazard
        return flat.reshape(self.n_states, self.n_states, -1)

    def most(self, hazard: Floats) -> Floats:
        """μ."""
        return -(np.einsum("rrh->rh", self.directions) @ hazard).min(axis=0)

    def shifted(self, hazard: Floats) -> tuple[Floats, Floats]:
        """Q + μI, and μ."""
        matrix = self.generator(hazard)
        diagonal = np.einsum("rrn->rn", matrix)
        most = -diagonal.min(axis=0)
        diagonal += most
        return matrix, most

    def matrices(self, hazard: Floats) -> Floats:
        """exp(Q)."""
        k, n = self.n_states, hazard.shape[1]
        size, found = max(_BATCH // k**2, 200), np.eye(k)[..., None].repeat(n, axis=2)
        for first in range(0, n, size):
            own = slice(first, first + size)
            found[self.live[:, None], self.live, own] = self.core._matrices(hazard[:, own])
        return found

    def _matrices(self, hazard: Floats) -> Floats:
        """By a short series after halving, and then squaring."""
        k, n = self.n_states, hazard.shape[1]
        halvings = np.ceil(np.log2(np.fmax(2 * self.most(hazard), 1)))
        powers = np.empty((4, k, k, n))
        powers[0], (powers[1], most) = np.eye(k)[..., None], self.shifted(hazard * 0.5**halvings)
        powers[2] = product(powers[1], powers[1])
        powers[3], fourth = product(powers[2], powers[1]), product(powers[2], powers[2])
        n_terms = 4 * -(-(last_power(float(most.max(initial=0)), 1e-15, self.depth) + 1) // 4)
        blocks = WEIGHTS[:n_terms].reshape(-1, 4) @ powers.reshape(4, -1)
        found, *lower = blocks.reshape(n_terms // 4, k, k, n)[::-1]
        for block in lower:
            found = block + product(fourth, found)
        found *= np.exp(-most)
        for done in range(int(halvings.max(initial=0))):
            own = np.flatnonzero(halvings > done)
            half = found.take(own, axis=2)
            found[..., own] = product(half, half)
        return found

    def slopes(
        self, hazard: Floats, a: Floats, b: Floats, second: bool = False, behind: bool = False
    ) -> Slopes:
        """With `second`, also the `bend`, what lies `ahead`, and if wanted what lies `behind`."""
        return Advance(self, hazard, a).slopes(b, second, behind)

    def jumps(self, rates: Floats) -> Floats:
        """The matrices of a move at a known instant, which stand in for exp(Q) there."""
        found = np.zeros((self.n_states, self.n_states, rates.shape[1]))
        found[self.source, self.target] = rates
        return found

    def jump_slopes(self, a: Floats, b: Floats, second: bool) -> Slopes:
        found, moves = Slopes.zeros(len(self.source), a, second), np.arange(len(self.source))
        found.gain = a[self.source] * b[self.target]
        if second:
            found.ahead[moves, self.target] = a[self.source]
            found.behind[moves, self.source] = b[self.target]
        return found


class Advance:
    """``a @ exp(Q)`` and its derivatives, which take far less than the matrix does.

    Small chances keep their digits only in any `wanted` states.
    """

    def __init__(
        self, moves: Moves, hazard: Floats, a: Floats, wanted: Bools | None = None
    ) -> None:
        self._moves, self._a, core = moves, a, moves.core
        is_far: Bools | np.bool_ = np.True_
        if wanted is not None and moves.depth > _NEAR:
            is_far = (((moves.distances.T > _NEAR) @ a > 0) & wanted).any(axis=0)
        # Small integers sort in linear time, and a rough order is all that the batches need.
        level = np.ceil(_LEVELS * np.fmin(moves.most(hazard), 2 * _STIFF)).astype(np.int16)
        n_levels = int(_LEVELS * _STIFF) + 1
        level += np.where(level < n_levels, is_far, 1) * np.int16(n_levels)
        self._order = level.argsort(kind="stable")
        level, hazard = level[self._order], hazard.take(self._order, 1)
        a = a[moves.live].take(self._order, 1)
        self._batches: list[tuple[slice, Series | _Squares]] = []
        ends = [0, *level.searchsorted([n_levels, 2 * n_levels]).tolist(), len(level)]
        size = max(_BATCH // core.n_states**2, _FEWEST)
        for (first, stop), depth in zip(pairwise(ends[:3]), (_NEAR, moves.depth), strict=True):
            bands = (level[first:stop] % n_levels).searchsorted(_LEVELS * np.array(_BANDS), "right")
            for span in _spans(first, stop, size, first + bands):
                self._batches.append((span, Series(core, hazard[:, span], a[:, span], depth)))
        size = max(_BATCH // (core.n_states * len(hazard)), _FEWEST) // core.n_states
        for span in _spans(ends[2], ends[3], max(size, 1)):
            self._batches.append((span, _Squares(core, hazard[:, span], a[:, span])))

    def _in_order(self, parts: list[Floats]) -> Floats:
        back = np.empty_like(self._order)
        back[self._order] = np.arange(len(back))
        return np.concatenate(parts, axis=-1).take(back, axis=-1)

    def reached(self) -> Floats:
        found = self._a.copy()
        if self._batches:
            found[self._moves.live] = self._in_order([part.reached() for _, part in self._batches])
        return found

    def slopes(self, b: Floats, second: bool, behind: bool) -> Slopes:
        """As `Moves.slopes`."""
        live, found = self._moves.live, Slopes.zeros(len(self._moves.source), b, second)
        b = b[live].take(self._order, 1)
        parts = [part.slopes(b[:, span], second, behind) for span, part in self._batches]
        for name, values in vars(found).items():
            pieces = [getattr(part, name) for part in parts]
            if not (pieces and all(piece.size for piece in pieces)):
                continue
            if name in ("ahead", "behind"):
                values[:, live] = self._in_order(pieces)
            else:
                setattr(found, name, self._in_order(pieces))
        return found


def _spans(first: int, stop: int, size: int, cuts: Iterable[int] = ()) -> Iterator[slice]:
    """Even runs of at most some `size`, which also end at the `cuts` that leave enough before."""
    for cut in [*map(int, cuts), stop]:
        if cut - first >= (1 if cut == stop else _FEWEST):
            n_runs = -(-(cut - first) // size)
            ends = [first + run * (cut - first) // n_runs for run in range(n_runs + 1)]
            yield from starmap(slice, pairwise(ends))
            first = cut


@dataclass(frozen=True)
class _Squares:
    """As a `Series`, for stretches with much hazard."""

    moves: Moves
    hazard: Floats
    a: Floats

    def reached(self) -> Floats:
        return np.einsum("rn,rsn->sn", self.a, self.moves.matrices(self.hazard))

    def slopes(self, b: Floats, second: bool, behind: bool) -> Slopes:
        """Carry a and b down through the squares to a short stretch, and its derivatives up."""
        moves, hazard, a = self.moves, self.hazard, self.a
        k, n, none = moves.n_states, a.shape[1], np.empty(0)
        halvings = int(np.ceil(np.log2(np.fmin(moves.most(hazard), 1e15).max())))
        share = 0.5**halvings
        squares = [moves.matrices(share * hazard)]
        for _ in range(halvings - 1):
            squares.append(product(squares[-1], squares[-1]))
        # seeds[j] holds the derivatives of a @ P @ b in the entries of squares[j].
        seeds = [a[:, None] * b]
        for square in reversed(squares):
            turned = square.swapaxes(0, 1)
            seeds.insert(0, product(turned, seeds[0]) + product(seeds[0], turned))
        rows = seeds[0].swapaxes(0, 1).reshape(k, -1)
        short = Series(
            moves, np.tile(share * hazard, k), np.eye(k).repeat(n, 1), moves.depth
        ).slopes(rows, second, False)
        gain, cost = (
            share * part.reshape(-1, k, n).sum(axis=1) for part in (short.gain, short.cost)
        )
        if not second:
            return Slopes(gain, cost, none, none, none)
        bend = share**2 * short.bend.reshape(len(hazard), len(hazard), k, n).sum(axis=2)
        moved = share * short.ahead.reshape(-1, k, k, n).swapaxes(1, 2)
        for square, seed in zip(squares, seeds[1:], strict=True):
            half = np.einsum("jrsn,hrsn->jhn", moved, np.einsum("hstn,rtn->hrsn", moved, seed))
            bend += half + half.swapaxes(0, 1)
            moved = np.einsum("hrsn,stn->hrtn", moved, square) + np.einsum(
                "rsn,hstn->hrtn", square, moved
            )
        ahead, back = np.einsum("rn,hrsn->hsn", a, moved), np.einsum("hrsn,sn->hrn", moved, b)
        return Slopes(gain, cost, bend, ahead, back)
