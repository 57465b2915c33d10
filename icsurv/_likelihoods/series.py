"""The series of ``a @ exp(Q) @ b`` for stretches with little hazard, and its derivatives.

With ``A = Q + μI``, the derivative in a direction E is ``exp(-μ) Σ a A^i E A^j b / (i + j + 1)!``,
and the second ones put two changes among the powers (Najfeld and Havel 1995).
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import factorial

from icsurv._typing import Floats, Ints

if TYPE_CHECKING:
    from icsurv._likelihoods.exponential import Moves

WEIGHTS = 1 / factorial(np.arange(170))
# From this many states, a call of BLAS for each stretch beats one loop over them all.
_MANY_STATES = 5
# The values in the derivatives of one term, for the stretches that are taken at once.
_VALUES = 20_000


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

    def joined(self, more: "Slopes") -> "Slopes":
        if not more.gain.size:
            return self
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return Slopes(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def put(self, places: Ints, part: "Slopes") -> None:
        for name, values in vars(part).items():
            if values.size and getattr(self, name).size:
                getattr(self, name)[..., places] = values


def last_power(most: float, error: float, depth: int) -> int:
    """The last one needed at μ = `most`, for even a way of `depth` moves between two states."""
    k, term = 0, math.exp(-most)
    while term > error or k < most:
        k += 1
        term *= most / k
    return k + depth - 1


class Series:
    """Its `depth` is as in `last_power`. The axes are as in `Moves`."""

    def __init__(self, moves: "Moves", hazard: Floats, a: Floats, depth: int) -> None:
        self._moves, self._depth, (self._matrix, most) = moves, depth, moves.shifted(hazard)
        self._most, self._decay = float(most.max()), np.exp(-most)
        n_terms = last_power(self._most, 1e-15, depth) + 1
        self._x = _times_powers(a * self._decay, self._matrix, n_terms)

    def reached(self) -> Floats:
        return _combined(WEIGHTS[: len(self._x)], self._x)

    def slopes(self, b: Floats, second: bool, behind: bool) -> Slopes:
        moves, matrix, none = self._moves, self._matrix, np.empty(0)
        n_terms = last_power(self._most, 1e-8 if second else 1e-13, self._depth)
        # x[k] is a times the kth power. y[k] is all that may follow a change just after it.
        x = self._x[:n_terms]
        y = WEIGHTS[1 : n_terms + 1, None, None] * b
        for power in reversed(range(n_terms - 1)):
            y[power] += np.einsum("rsn,sn->rn", matrix, y[power + 1])
        pairs = np.zeros(matrix.shape)
        for state, near in moves.neighbours:
            np.einsum("kn,ksn->sn", x[:, state], y[:, near], out=pairs[state, near])
        gain = pairs[moves.source, moves.target] * moves.enters[:, None]
        cost = pairs[moves.source, moves.source] * moves.leaves[:, None]
        if not second:
            return Slopes(gain, cost, none, none, none)
        (n_moves, n), k = gain.shape, len(b)
        bend, ahead = np.empty((n_moves, n_moves, n)), np.empty((n_moves, k, n))
        bent = _bent_by_stretch if k >= _MANY_STATES else _bent_together
        n_parts = -(-n // max(_VALUES // (n_moves * k), 50))
        for part in range(n_parts):
            span = slice(part * n // n_parts, (part + 1) * n // n_parts)
            found = bent(moves, matrix[..., span], x[..., span], y[..., span])
            bend[..., span], ahead[..., span] = found
        return Slopes(gain, cost, bend, ahead, self._behind(y) if behind else none)

    def _behind(self, y: Floats) -> Floats:
        source = self._moves.source
        back, moves = np.zeros((len(source), *y.shape[1:])), np.arange(len(source))
        for change in (self._moves.arrows @ y)[::-1]:
            back = np.einsum("rsn,hsn->hrn", self._matrix, back)
            back[moves, source] += change
        return back * self._decay


def _bent_together(moves: "Moves", matrix: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The second derivatives, and what lies ahead."""
    # moved[k] is the derivative of x[k + 1].
    moved = (moves.directions.transpose(2, 1, 0).reshape(-1, len(matrix)) @ x).reshape(
        len(x), -1, *x.shape[1:]
    )
    change = moves.arrows @ y[1:]
    for k in range(1, len(x)):
        moved[k] += np.einsum("hrn,rsn->hsn", moved[k - 1], matrix)
    half = np.empty((len(moves.source), len(moves.source), x.shape[2]))
    for move, state in enumerate(moves.source):
        np.einsum("kjn,kn->jn", moved[:-1, :, state], change[:, move], out=half[move])
    return half + half.swapaxes(0, 1), _combined(WEIGHTS[1 : len(x) + 1], moved)


def _bent_by_stretch(moves: "Moves", matrix: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The same, with each stretch's matrices together in memory."""
    (n_terms, k, n), matrix = x.shape, np.ascontiguousarray(matrix.transpose(2, 0, 1))
    to_changes = moves.directions.swapaxes(1, 2).reshape(k, -1)
    moved = (x.swapaxes(1, 2) @ to_changes).reshape(n_terms, n, -1, k)
    for power in range(1, n_terms):
        moved[power] += moved[power - 1] @ matrix
    # The last row sums the series for what lies ahead.
    later = np.zeros((n, k + 1, n_terms))
    later[:, :k, :-1], later[:, k] = y[1:].T, WEIGHTS[1 : n_terms + 1]
    pairs = (later @ moved.reshape(n_terms, n, -1).swapaxes(0, 1)).reshape(n, -1)
    places = np.arange(pairs.shape[1]).reshape(k + 1, -1, k)
    half = pairs.take(places[moves.target, :, moves.source], axis=1)
    half[:, ~moves.enters] = 0
    half -= pairs.take(places[moves.source, :, moves.source], axis=1) * moves.leaves[:, None]
    return (half + half.swapaxes(1, 2)).T, pairs[:, -moves.arrows.size :].T.reshape(-1, k, n)


def _times_powers(a: Floats, matrix: Floats, n_terms: int) -> Floats:
    """``a @ matrix**k`` for each k from 0."""
    x = np.empty((n_terms, *a.shape))
    x[0] = a
    for k in range(1, n_terms):
        np.einsum("rn,rsn->sn", x[k - 1], matrix, out=x[k])
    return x


def _combined(weights: Floats, terms: Floats) -> Floats:
    return (weights @ terms.reshape(len(terms), -1)).reshape(weights.shape[:-1] + terms.shape[1:])
