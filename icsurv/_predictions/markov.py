"""State probabilities on any graph, and what accrues along with them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._likelihoods.exponential import MOST_HAZARD, Moves
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.occupancy import Quantity, Staying
from icsurv._predictions.piecewise import PiecewiseOccupancy
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class MarkovOccupancy(PiecewiseOccupancy):
    """Nobody leaves the `closed` states. `first` is the earliest entry in the training data."""

    graph: Graph
    kinds: Sequence[str]
    first: float
    quantity: Quantity = Quantity.CHANCES
    closed: tuple[int, ...] = ()

    @property
    def origin(self) -> float:
        return self.first

    def following(self, quantity: Quantity) -> Self:
        return replace(self, quantity=quantity)

    def closing(self, states: Iterable[int]) -> Self:
        return replace(self, closed=tuple(states))

    def leaving(self, states: list[int]) -> "FirstEntry":
        others = (k for k in range(len(self.graph.states)) if k not in states)
        return FirstEntry(self.closing(others), states)

    def slowest(self, time: float) -> Floats:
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

    def _until_each(self) -> Iterator[tuple[int, Self]]:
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

    def _flat(self, hazard: Floats) -> tuple[Moves, Floats, Floats]:
        """The hazards of all steps in one row each, and the factors that shrink endless ones."""
        flat = (
            np.nan_to_num(hazard.reshape(len(hazard), -1), posinf=1e300)
            * self._moves.leaves[:, None]
        )
        shrink = MOST_HAZARD / np.maximum(flat.max(axis=0), MOST_HAZARD)
        flat *= shrink
        if self.quantity is not Quantity.TIME:
            return self._moves, flat, shrink
        clocks = np.ones((len(self.graph.states), flat.shape[1]))
        return self._timed, np.vstack([flat, clocks]), shrink

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        (moves, flat, _), k = self._flat(hazard), len(self.graph.states)
        matrices = moves.matrices(flat)[:k]
        matrices[:, :k] /= matrices[:, :k].sum(axis=1, keepdims=True)  # rounding error
        steps = matrices.T.reshape(*hazard.shape[1:], moves.n_states, k)
        steps[:, :, k:] *= length[..., None, None]
        if self.quantity is Quantity.INTENSITIES:
            return np.concatenate(
                [steps, np.moveaxis(hazard, 0, 2)[..., None].repeat(k, 3)], axis=2
            )
        return steps

    def _slopes(self, hazard: Floats, length: Floats, chances: Floats) -> Floats:
        (moves, flat, shrink), k = self._flat(hazard), len(self.graph.states)
        before = np.zeros((moves.n_states, flat.shape[1]))
        before[:k] = chances.reshape(-1, k).T
        ahead = moves.slopes(flat, before, 0 * before, second=True).ahead[: len(hazard)]
        slopes = (ahead * shrink).swapaxes(1, 2).reshape(*hazard.shape, moves.n_states)
        slopes[..., k:] *= length[..., None]
        if self.quantity is Quantity.INTENSITIES:
            own = np.broadcast_to(np.eye(len(hazard))[:, None, None], (*hazard.shape, len(hazard)))
            return np.concatenate([slopes, own], axis=3)
        return slopes


@dataclass(frozen=True)
class FirstEntry(Staying):
    """The cumulative hazards of first entering any other state than the `states`."""

    subjects: MarkovOccupancy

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


@dataclass(frozen=True)
class EntryOfSurvivors(Curves):
    """The cumulative hazards of a `first` entry, for those who are `at_risk` of it at `start`."""

    first: Curves
    at_risk: Curves
    start: Floats

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Ints) -> "EntryOfSurvivors":
        return EntryOfSurvivors(
            self.first.take(rows), self.at_risk.take(rows), own_times(self.start, rows)
        )

    def _parts(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of no entry by start and by then, per subject at risk, and the fall."""
        at_risk = self.at_risk.at(self.start)
        at_start, by_then = self.first.at(self.start), self.first.at(times)
        before, after = np.exp(at_risk - at_start), np.exp(at_risk - by_then)
        fall = before * -np.expm1(np.minimum(at_start - by_then, 0))  # a tiny one keeps its digits
        return before, after, np.where(times > self.start, fall, 0).clip(0, 1)

    def at(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.log1p(-self._parts(times)[2])

    def gradients(self, times: Floats) -> Floats:
        before, after, risk = (part[..., None] for part in self._parts(times))
        slopes = after * self.first.gradients(times) - before * self.first.gradients(self.start)
        slopes += risk * self.at_risk.gradients(self.start)
        return np.where(risk > 0, slopes / (1 - risk), 0)
