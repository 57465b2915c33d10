"""State probabilities on any graph, and what accrues along with them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._baselines.shapes import FARTHEST
from icsurv._likelihoods.exponential import MOST_HAZARD, Moves
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.piecewise import PiecewiseOccupancy
from icsurv._typing import Bools, Floats, Ints

# The hazard of a step that a formula may reach. It leaves room for slower rates below MOST_HAZARD.
_MOST_OF_FORMULA = 1e6


class Quantity(Enum):
    """What is followed through time, with one value for each state or transition."""

    CHANCES = auto()
    INCIDENCE = auto()
    TIME = auto()
    MOVES = auto()
    INTENSITIES = auto()


@dataclass(frozen=True, kw_only=True)
class Occupancy(PiecewiseOccupancy):
    """Some subjects, in a `state` at a `start`. Both are common, or have a row for each subject.

    Values have the shape (n_subjects, n_times, n_values). Gradients have one more axis, for the
    parameters of the fit's covariance. Times are as for `Curves`. Nobody leaves the `closed`
    states. `first` is the earliest entry in the training data. Under a `discount`, all that happens
    counts for less by that continuous rate since `start`. Only a `Renewal` has `reset` transitions.
    """

    graph: Graph
    kinds: Sequence[str]
    first: float
    quantity: Quantity = Quantity.CHANCES
    closed: tuple[int, ...] = ()
    discount: float = 0.0
    reset: tuple[int, ...] = ()

    @property
    def origin(self) -> float:
        return self.first

    @property
    def renewed(self) -> tuple[int, ...]:
        """The states whose rates run on the time since they were entered."""
        return ()

    def is_on_own_clock(self, transition: int) -> bool:
        """Whether its rate is given in the time since its state was entered."""
        return (
            transition in self.reset
            if self.reset
            else self.graph.pairs[transition][0] in self.renewed
        )

    @property
    def mixed(self) -> tuple[int, ...]:
        """Those of the `renewed` states that also have a rate that changes on the forward clock."""
        return ()

    @property
    def most_gradients(self) -> int:
        """A gradient costs a hundred times its value, and this many rows settle its mean."""
        return 2000

    @property
    def first_risk(self) -> float:
        """The time before which every rate is 0."""
        return float(self.grid.edges[0])

    def clock_start(self, transition: int, entered: Floats) -> Floats | float:
        """When a transition's knots count from, for subjects who `entered` its state then."""
        return entered - self.origin if self.is_on_own_clock(transition) else 0.0

    def following(self, quantity: Quantity) -> Self:
        return replace(self, quantity=quantity)

    def closing(self, states: Iterable[int]) -> "Occupancy":
        return replace(self, closed=tuple(states))

    def leaving(self, states: list[int]) -> "Staying":
        """The cumulative hazards of first leaving a set of states."""
        others = (k for k in range(len(self.graph.states)) if k not in states)
        return FirstEntry(self.closing(others), states)

    def far(self, stop: float) -> Floats:
        """For each subject, a time by which its chances have settled, unless a last rate is 0.

        `stop` is the last time of the data.
        """
        latest = np.maximum(stop, self.start.ravel())
        if self._has_last_rates:
            return (latest + 60 / self.slowest(1e6 * stop).clip(1e-7 / stop))[:, None]
        chances = replace(self, quantity=Quantity.CHANCES, discount=0.0)
        can_move, span = np.unique(self._moves.source[self._moves.leaves]), stop - self.origin
        latest, rows = np.broadcast_to(latest, len(self)), np.arange(len(self))
        far = latest + FARTHEST * span
        for spans in (1, 4, 15, 60, 1000):
            if len(rows):
                times = latest[rows, None] + spans * span
                left = chances.take(rows).at(times if np.ptp(times) else times[0])[:, 0, can_move]
                is_settled = (left < self.negligible).all(axis=1)
                far[rows[is_settled]], rows = times[is_settled, 0], rows[~is_settled]
        return far[:, None]

    @property
    def negligible(self) -> float:
        """A chance of staying for ever that leaves a mean time finite.

        Any Gompertz rate that falls at all leaves some chance, which is of no account if tiny.
        """
        return 1e-9 if self._has_last_rates else 1e-6

    @property
    def _has_last_rates(self) -> bool:
        """Whether the process is Markov, with constant rates, once the data have ended."""
        return not self.shapes

    def slowest(self, time: float) -> Floats:
        """For each subject, the rate at which its chances settle after a time."""
        rates = self.intensities(np.array([time]))[:, 0].T
        decays = -np.linalg.eigvals(self._moves.generator(rates).T).real
        return decays.min(
            axis=1, where=decays > 1e-12 * decays.max(axis=1, keepdims=True), initial=np.inf
        )

    def at(self, times: Floats) -> Floats:
        if self.quantity is not Quantity.INCIDENCE:
            return super().at(times)
        return np.stack([own.at(times)[..., k] for k, own in self._until_each()], axis=2)

    def gradients(self, times: Floats) -> Iterator[Floats]:
        if self.quantity is not Quantity.INCIDENCE:
            yield from super().gradients(times)
            return
        for parts in zip(*(own.gradients(times) for _, own in self._until_each()), strict=True):
            yield np.stack([part[:, :, k] for k, part in enumerate(parts)], axis=2)

    def _until_each(self) -> Iterator[tuple[int, "Occupancy"]]:
        """Having entered a state is being in it, if there is no way out."""
        for k in range(len(self.graph.states)):
            yield k, self.following(Quantity.CHANCES).closing([k])

    def _is_smooth(self, transition: int) -> bool:
        return self.kinds[transition] == "smooth"

    def _depth(self, derivatives: bool) -> int:
        k = len(self.graph.states)
        return (
            2 * k**2
            + derivatives * (k * (self.rates.size + self.coef.size) + len(self.coef) ** 2) // 2
        )

    @cached_property
    def _moves(self) -> Moves:
        source, target = np.transpose(self.graph.pairs)
        is_open = (source != target) & ~np.isin(source, self.closed)
        return Moves(len(self.graph.states), source, target, is_open, is_open)

    @cached_property
    def _timed(self) -> Moves:
        """With a copy of each state, which gains a unit for all of a step that is spent in it."""
        moves, states = self._moves, np.arange(len(self.graph.states))
        return Moves(
            2 * len(states),
            source=np.append(moves.source, states),
            target=np.append(moves.target, len(states) + states),
            enters=np.append(moves.enters, states >= 0),
            leaves=np.append(moves.leaves, states < 0),
        )

    @cached_property
    def _all_moves(self) -> Moves:
        """With any clocks, and under a discount a leak from each state."""
        moves = self._timed if self.quantity in (Quantity.TIME, Quantity.MOVES) else self._moves
        if not self.discount:
            return moves
        states = np.arange(len(self.graph.states))
        return Moves(
            moves.n_states,
            source=np.append(moves.source, states),
            target=np.append(moves.target, states),
            enters=np.append(moves.enters, states < 0),
            leaves=np.append(moves.leaves, states >= 0),
        )

    def _flat(self, hazard: Floats, length: Floats) -> tuple[Floats, Floats]:
        """The hazards of all steps in one row each, and the factors that shrink endless ones."""
        flat = (
            np.nan_to_num(hazard.reshape(len(hazard), -1), posinf=1e300)
            * self._moves.leaves[:, None]
        )
        shrink = np.ones((len(flat) if self.shapes else 1, flat.shape[1]))
        for source in np.unique(self._moves.source[list(self.shapes.formulas)]):
            exits = self._moves.source == source
            shrink[exits] = _MOST_OF_FORMULA / flat[exits].max(axis=0).clip(_MOST_OF_FORMULA)
        most = (flat * shrink if self.shapes else flat).max(axis=0)
        shrink *= MOST_HAZARD / np.maximum(most, MOST_HAZARD)
        flat *= shrink
        rows, k = [flat], len(self.graph.states)
        if self.quantity in (Quantity.TIME, Quantity.MOVES):
            rows.append(np.ones((k, flat.shape[1])))
        if self.discount:
            leak = np.broadcast_to(self.discount * length, hazard.shape[1:]).ravel()
            rows.append(np.tile(leak, (k, 1)))
        return np.vstack(rows) if len(rows) > 1 else flat, shrink

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        moves, flat, k = self._all_moves, self._flat(hazard, length)[0], len(self.graph.states)
        matrices = moves.matrices(flat)[:k]
        total = matrices[:, :k].sum(axis=1, keepdims=True)  # off only by rounding, or a discount
        matrices[:, :k] /= total * np.exp(flat[-1]) if self.discount else total
        steps = matrices.T.reshape(*hazard.shape[1:], moves.n_states, k)
        if self.quantity is Quantity.MOVES:  # a hazard times the share of the step that is at risk
            felt = flat[: len(hazard)].T.reshape(*hazard.shape[1:], len(hazard), 1)
            return np.concatenate([steps[:, :, :k], felt * steps[:, :, k + self._moves.source]], 2)
        steps[:, :, k:] *= length[..., None, None]
        if self.quantity is Quantity.INTENSITIES:
            return np.concatenate(
                [steps, np.moveaxis(hazard, 0, 2)[..., None].repeat(k, 3)], axis=2
            )
        return steps

    def _slopes(self, hazard: Floats, length: Floats, chances: Floats) -> Floats:
        (flat, shrink), k = self._flat(hazard, length), len(self.graph.states)
        moves = self._all_moves
        before = np.zeros((moves.n_states, flat.shape[1]))
        before[:k] = chances.reshape(-1, k).T
        ahead = moves.slopes(flat, before, 0 * before, second=True).ahead[: len(hazard)]
        slopes = (ahead * shrink[:, None]).swapaxes(1, 2).reshape(*hazard.shape, moves.n_states)
        if self.quantity is Quantity.MOVES:
            at_risk, felt = k + self._moves.source, flat[: len(hazard)].reshape(hazard.shape)
            counts = slopes[..., at_risk] * np.moveaxis(felt, 0, 2)
            shares = np.einsum("rn,rsn->sn", before, moves.matrices(flat))[at_risk] * shrink
            for h in np.flatnonzero(self._moves.leaves):
                counts[h, ..., h] += shares[h].reshape(hazard.shape[1:])
            return np.concatenate([slopes[..., :k], counts], axis=3)
        slopes[..., k:] *= length[..., None]
        if self.quantity is Quantity.INTENSITIES:
            own = np.broadcast_to(np.eye(len(hazard))[:, None, None], (*hazard.shape, len(hazard)))
            return np.concatenate([slopes, own], axis=3)
        return slopes


@dataclass(frozen=True)
class Staying(Curves):
    """Minus the logarithm of the chance of some `states`, to which there is no way back."""

    subjects: Occupancy
    states: list[int]

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, rows: Ints) -> Self:
        return replace(self, subjects=self.subjects.take(rows))

    def at(self, times: Floats) -> Floats:
        hazard = np.empty((len(self), times.shape[-1]))
        for rows, some in self.batches((1 + len(self.states)) * times.shape[-1]):
            chances = some.subjects.at(own_times(times, rows))
            stayed = chances[..., self.states].sum(axis=2)
            left = np.delete(chances, self.states, axis=2).sum(axis=2)
            with np.errstate(divide="ignore"):
                hazard[rows] = -np.where(left < 0.5, np.log1p(-left.clip(0, 0.5)), np.log(stayed))
        if times.ndim == 1:  # rounding error must not make a flat stretch fall
            order = np.argsort(times)
            hazard[:, order] = np.maximum.accumulate(hazard[:, order], axis=1)
        return hazard

    def gradients(self, times: Floats) -> Floats:
        hazard = self.at(times)[..., None]
        stayed, left = np.concatenate(
            [
                [part[:, :, self.states].sum(axis=2), np.delete(part, self.states, 2).sum(axis=2)]
                for part in self.subjects.gradients(times)
            ],
            axis=1,
        )
        # The two add up to 0, but only that of the smaller chance keeps its digits.
        return np.where(hazard < np.log(2), left, -stayed) * np.exp(hazard)


@dataclass(frozen=True)
class FirstEntry(Staying):
    """The cumulative hazards of first entering any other state than the `states`."""

    def _parts(self, times: Floats) -> tuple[Floats, Floats, Bools, Ints]:
        """The chances given no entry yet, the intensities, and the ways out with their sources."""
        source, target = np.transpose(self.subjects.graph.pairs)
        out = np.isin(source, self.states) & ~np.isin(target, self.states)
        chances = self.subjects.at(times)
        return chances, self.subjects.intensities(times), out, source[out]

    def rates(self, times: Floats) -> Floats:
        chances, intensities, out, source = self._parts(times)
        density = (chances[..., source] * intensities[..., out]).sum(axis=2)
        return density / chances[..., self.states].sum(axis=2).clip(1e-300)

    def rate_gradients(self, times: Floats) -> Floats:
        chances, intensities, out, source = self._parts(times)
        in_chances = np.concatenate(list(self.subjects.gradients(times)))
        in_density = in_chances[:, :, source] * intensities[:, :, out, None]
        in_density += (
            chances[:, :, source, None] * self.subjects.intensity_gradients(times)[:, :, out]
        )
        in_staying = self.rates(times)[..., None] * in_chances[:, :, self.states].sum(axis=2)
        return (in_density.sum(axis=2) - in_staying) / chances[..., self.states].sum(axis=2)[
            ..., None
        ]

    def bends(self) -> Floats:
        episodes = self.subjects.episodes
        return np.empty(0) if episodes is None else np.unique(episodes.start.clip(0))
