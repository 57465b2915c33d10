"""The exponentials of stretches that differ only in their length, and their derivatives.

With μ the largest rate of leaving a state and ``M = I + Q / μ``, exp(tQ) is the mean of M to the
power of a Poisson count, whose own mean is μt (Jensen 1953). The stretches share those powers and
their derivatives, so each costs only its Poisson chances. No term is negative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icsurv._likelihoods.exponential import Moves
from icsurv._likelihoods.series import Slopes, last_power
from icsurv._typing import Floats, Ints

# The largest μt, whose chance of a count of 0 must not underflow.
MOST_COUNT = 600.0
# Smaller chances would only slow the products down, by making subnormal numbers.
_NEGLIGIBLE = 1e-290


@dataclass(frozen=True)
class SharedRates:
    """The hazards are ``rates[:, None] * length``. The axes are as in `Moves`."""

    moves: Moves
    rates: Floats
    length: Floats

    @cached_property
    def _pace(self) -> float:
        """μ, which may be any rate that is high enough."""
        return max(float(self.moves.most(self.rates[:, None])[0]), 1e-3 / self.length.max())

    @property
    def is_mild(self) -> bool:
        """Whether the series can be summed."""
        return bool(self.length.any() and self._pace * self.length.max() <= MOST_COUNT)

    @cached_property
    def _chances(self) -> Floats:
        """By stretch and count."""
        mean = self._pace * self.length
        ratios = np.empty((len(mean), last_power(float(mean.max()), 1e-16, self.moves.depth) + 2))
        ratios[:, 0], ratios[:, 1:] = np.exp(-mean), mean[:, None] / np.arange(1, ratios.shape[1])
        chances = ratios.cumprod(axis=1)
        return chances * (chances > _NEGLIGIBLE)

    @cached_property
    def _powers(self) -> Floats:
        """Of M, along the first axis."""
        unit = np.eye(self.moves.n_states)
        step = unit + self.moves.generator(self.rates[:, None] / self._pace)[..., 0]
        powers, n_terms = np.array([unit, step]), self._chances.shape[1]
        while len(powers) < n_terms:
            powers = np.concatenate([powers, powers @ (powers[-1] @ powers[1])])
        return powers[:n_terms]

    def _changes(self, source: Ints, arrows: Floats) -> Floats:
        """The derivatives of the powers from the first on, by power, row, direction and column.

        A direction adds its row of `arrows` to the row of M at its `source`.
        """
        powers, k = self._powers, self.moves.n_states
        changes = np.multiply(powers[:-1, :, source, None], arrows, order="C")
        flat = changes.reshape(len(changes), -1, k)
        for power in range(1, len(flat)):
            flat[power] += flat[power - 1] @ powers[1]
        return changes

    @cached_property
    def _in_hazards(self) -> Floats:
        return self._changes(self.moves.source, self.moves.arrows)

    @cached_property
    def _shares(self) -> Floats:
        """What the derivative of each power counts for in that of exp(tQ) in a hazard."""
        return self._chances[:, :-1] / np.arange(1, self._chances.shape[1])

    def _mixed(self, changes: Floats, chances: Floats) -> Floats:
        """Sum over the powers, and over the next axis of the `changes` by each stretch's `chances`.

        Most of those are 0 where states are known.
        """
        found = np.zeros((len(self.length), changes[0, 0].size))
        for place in np.flatnonzero(chances.any(axis=1)):
            held, table = (
                np.flatnonzero(chances[place]),
                changes[:, place].reshape(len(changes), -1),
            )
            rows = held if len(held) < len(found) / 2 else slice(None)
            found[rows] += chances[place, rows, None] * (self._shares[rows] @ table)
        return found.T.reshape(*changes.shape[2:], -1)

    def matrices(self, span: slice) -> Floats:
        return np.tensordot(self._powers, self._chances[span], (0, 1))

    def slopes(self, a: Floats, b: Floats, second: bool, behind: bool) -> Slopes:
        """As `Moves.slopes`, but without the `bend` of each stretch."""
        moves, states, none = self.moves, np.arange(self.moves.n_states), np.empty(0)
        # What a hazard adds to its target, and then what any takes from each state.
        source, target = np.append(moves.source, states), np.append(moves.target, states)
        changes = self._changes(source, np.eye(len(states))[target])
        by_ends = changes.swapaxes(2, 3).reshape(len(changes), -1, len(source))
        pairs = self._mixed(by_ends, (a[:, None] * b).reshape(-1, a.shape[1]))
        filled, drained = np.split(pairs, [len(moves.source)])
        gain, cost = filled * moves.enters[:, None], drained[moves.source] * moves.leaves[:, None]
        if not second:
            return Slopes(gain, cost, none, none, none)
        ahead = self._mixed(self._in_hazards, a)
        back = self._mixed(self._in_hazards.swapaxes(1, 3), b) if behind else np.zeros(ahead.shape)
        return Slopes(gain, cost, none, ahead, back)

    def total_bend(self, a: Floats, b: Floats) -> Floats:
        """The second derivatives in the `rates` of the sum of ``a @ P @ b`` over the stretches."""
        moves, k = self.moves, len(a)
        # seeds[j] is all that may follow a change just after the first j + 1 factors of M.
        seeds = ((a[:, None] * b).reshape(k * k, -1) @ self._chances[:, 2:]).T.reshape(-1, k, k)
        for power in reversed(range(len(seeds) - 1)):
            seeds[power] += seeds[power + 1] @ self._powers[1].T
        pairs = np.tensordot(self._in_hazards[:-1], seeds, ([0, 1], [0, 1]))
        half = (pairs[:, moves.source] * moves.arrows).sum(axis=2)
        return (half + half.T) / self._pace**2
