"""Many small matrix exponentials at once, and their derivatives in the hazards.

With μ the largest hazard of leaving a state, exp(Q) is exp(-μ) times the series of Q + μI. No term
of that is negative, so small probabilities keep their digits, and equal rates are no special case.
Matrices lie along the first axes, and the last axis runs over the stretches of time.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.special import factorial

from icsurv._typing import Bools, Floats, Ints

# Beyond this μ a series is longer than halving the stretch and squaring.
_STIFF = 25.0
# Rounding error grows with μ, and nothing is left to happen in a stretch with this much hazard.
MOST_HAZARD = 1e8
_BATCH, _LEVELS = 30_000, 16
_WEIGHTS = 1 / factorial(np.arange(170))


@dataclass
class Slopes:
    """The derivatives of ``a @ P @ b`` in the hazards, with one row for each.

    The first are ``gain - cost``, and `bend` holds the second. `ahead` holds those of ``a @ P``,
    and `behind` those of ``P @ b``. What was not asked for is empty.
    """

    gain: Floats
    cost: Floats
    bend: Floats
    ahead: Floats
    behind: Floats

    @classmethod
    def zeros(cls, n_moves: int, a: Floats, second: bool) -> "Slopes":
        k, (n_states, n) = n_moves * second, a.shape
        shapes = (n_moves,), (n_moves,), (k, k), (k, n_states), (k, n_states)
        return cls(*(np.zeros((*shape, n)) for shape in shapes))

    def put(self, places: Ints, part: "Slopes") -> None:
        for name, values in vars(part).items():
            if values.size:
                getattr(self, name)[..., places] = values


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
    def _directions(self) -> Floats:
        return np.einsum("hr,hs->rsh", np.eye(self.n_states)[self.source], self.arrows)

    @cached_property
    def _depth(self) -> int:
        """The most moves that it takes to get from one state to another."""
        steps = shortest_path(self._directions.clip(0).sum(axis=2), unweighted=True)
        return max(int(steps[np.isfinite(steps)].max()), 2)

    @cached_property
    def _live(self) -> Ints:
        """The states that can be left or entered, unlike an exact death."""
        return np.union1d(self.source, self.target[self.enters])

    @cached_property
    def _core(self) -> "Moves":
        """The same on the live states alone."""
        target = np.where(self.enters, self.target, self.source)
        places = self._live.searchsorted([self.source, target])
        return replace(self, n_states=len(self._live), source=places[0], target=places[1])

    def generator(self, hazard: Floats) -> Floats:
        flat = self._directions.reshape(-1, len(hazard)) @ hazard
        return flat.reshape(self.n_states, self.n_states, -1)

    def _most(self, hazard: Floats) -> Floats:
        return -(np.einsum("rrh->rh", self._directions) @ hazard).min(axis=0)

    def _shifted(self, hazard: Floats) -> tuple[Floats, Floats]:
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
            found[self._live[:, None], self._live, own] = self._core._matrices(hazard[:, own])
        return found

    def _matrices(self, hazard: Floats) -> Floats:
        """By a short series after halving, and then squaring."""
        k, n = self.n_states, hazard.shape[1]
        halvings = np.ceil(np.log2(np.fmax(2 * self._most(hazard), 1)))
        powers = np.empty((4, k, k, n))
        powers[0], (powers[1], most) = np.eye(k)[..., None], self._shifted(hazard * 0.5**halvings)
        powers[2] = product(powers[1], powers[1])
        powers[3], fourth = product(powers[2], powers[1]), product(powers[2], powers[2])
        n_terms = 4 * -(-(self._n_terms(float(most.max(initial=0)), 1e-15) + 1) // 4)
        blocks = _WEIGHTS[:n_terms].reshape(-1, 4) @ powers.reshape(4, -1)
        found, *lower = blocks.reshape(n_terms // 4, k, k, n)[::-1]
        for block in lower:
            found = block + product(fourth, found)
        found *= np.exp(-most)
        for done in range(int(halvings.max(initial=0))):
            own = np.flatnonzero(halvings > done)
            half = found.take(own, axis=2)
            found[..., own] = product(half, half)
        return found

    def _n_terms(self, most: float, error: float) -> int:
        """The last power needed, for even the longest way between two states."""
        k, term = 0, math.exp(-most)
        while term > error or k < most:
            k += 1
            term *= most / k
        return k + self._depth - 1

    def slopes(
        self, hazard: Floats, a: Floats, b: Floats, second: bool = False, behind: bool = False
    ) -> Slopes:
        """With `second`, also the `bend`, what lies `ahead`, and if wanted what lies `behind`."""
        core, live, most = self._core, self._live, self._most(hazard)
        # Small integers sort in linear time, and a rough order is all that the batches need.
        level = np.ceil(_LEVELS * np.fmin(most, 2 * _STIFF)).astype(np.int16)
        order, n_mild = level.argsort(kind="stable"), np.count_nonzero(level <= _LEVELS * _STIFF)
        hazard, ends = hazard.take(order, 1), np.array([a[live], b[live]]).take(order, 2)
        size = max(_BATCH // (len(live) * (len(hazard) if second else 2)), 200)
        # The few with the most hazard need the longest series, which the others are spared.
        cuts = {
            *range(0, n_mild, size),
            *level[order].searchsorted([2 * _LEVELS, 8 * _LEVELS]).tolist(),
        }
        cuts |= {*range(n_mild, len(order), size // len(live)), 0, len(order)}
        parts = []
        for first, stop in pairwise(sorted(cuts)):
            method, own = core._series if first < n_mild else core._squared, slice(first, stop)
            parts.append(method(hazard[:, own], ends[0, :, own], ends[1, :, own], second, behind))
        found, back = Slopes.zeros(len(hazard), a, second), np.empty_like(order)
        back[order] = np.arange(len(order))
        for name, values in vars(found).items():
            pieces = [getattr(part, name) for part in parts]
            if pieces and all(piece.size for piece in pieces):
                states = live if name in ("ahead", "behind") else slice(None)
                values[..., states, :] = np.concatenate(pieces, axis=-1).take(back, axis=-1)
        return found

    def _series(self, hazard: Floats, a: Floats, b: Floats, second: bool, behind: bool) -> Slopes:
        """The derivative of the kth power puts the change between a's powers and b's."""
        (matrix, most), (n_states, n) = self._shifted(hazard), a.shape
        n_terms = self._n_terms(float(most.max()), 1e-8 if second else 1e-13)
        weights = _WEIGHTS[1 : n_terms + 1]
        # x[k] is a times the kth power. y[k] is all that may follow a change just after it.
        x, y = np.empty((2, n_terms, n_states, n))
        x[0] = a * np.exp(-most)
        np.multiply(weights[:, None, None], b, out=y)
        for k in range(1, n_terms):
            np.einsum("rn,rsn->sn", x[k - 1], matrix, out=x[k])
            y[-k - 1] += np.einsum("rsn,sn->rn", matrix, y[-k])
        pairs, none = np.einsum("krn,ksn->rsn", x, y), np.empty(0)
        gain = pairs[self.source, self.target] * self.enters[:, None]
        cost = pairs[self.source, self.source] * self.leaves[:, None]
        if not second:
            return Slopes(gain, cost, none, none, none)

        # moved[k] is the derivative of x[k + 1].
        moved = np.multiply(x.take(self.source, 1)[:, :, None], self.arrows[..., None], order="C")
        change = self.arrows @ y
        for k in range(1, n_terms):
            moved[k] += np.einsum("hrn,rsn->hsn", moved[k - 1], matrix)
        half = np.empty((len(hazard), len(hazard), n))
        for state in np.unique(self.source):
            own = self.source == state
            half[own] = np.einsum("kjn,khn->hjn", moved[:-1, :, state], change[1:].compress(own, 1))
        back: Floats = none
        if behind:
            back, moves = np.zeros(moved.shape[1:]), np.arange(len(hazard))
            for k in reversed(range(n_terms)):
                back = np.einsum("rsn,hsn->hrn", matrix, back)
                back[moves, self.source] += change[k]
            back *= np.exp(-most)
        return Slopes(gain, cost, half + half.swapaxes(0, 1), np.tensordot(weights, moved, 1), back)

    def _squared(self, hazard: Floats, a: Floats, b: Floats, second: bool, behind: bool) -> Slopes:
        """Carry a and b down through the squares to a short stretch, and its derivatives up."""
        k, n, none = self.n_states, a.shape[1], np.empty(0)
        halvings = int(np.ceil(np.log2(np.fmin(self._most(hazard), 1e15).max())))
        share = 0.5**halvings
        squares = [self._matrices(share * hazard)]
        for _ in range(halvings - 1):
            squares.append(product(squares[-1], squares[-1]))
        # seeds[j] holds the derivatives of a @ P @ b in the entries of squares[j].
        seeds = [a[:, None] * b]
        for square in reversed(squares):
            turned = square.swapaxes(0, 1)
            seeds.insert(0, product(turned, seeds[0]) + product(seeds[0], turned))
        rows = seeds[0].swapaxes(0, 1).reshape(k, -1)
        short = self._series(
            np.tile(share * hazard, k), np.eye(k).repeat(n, 1), rows, second, False
        )
        gain, cost = (share * own.reshape(-1, k, n).sum(axis=1) for own in (short.gain, short.cost))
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
