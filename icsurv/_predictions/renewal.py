"""State probabilities when some rates run on the time since their state was entered.

The chance of entering each state in each cell of time solves a renewal equation: it is the sum,
over all earlier entries, of the chance of then moving there (Pyke 1961, Annals of Mathematical
Statistics 32, 1231-1242). The cells are the same whatever is asked, and each time gets a last cell
of its own. Richardson's rule joins the results for several sizes of cell.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller
from typing import Self

import numpy as np
from scipy.special import exprel

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.shapes import Shapes
from icsurv._predictions.curves import own_times
from icsurv._predictions.equal_subjects import once_each, once_each_in_batches
from icsurv._predictions.occupancy import Occupancy, Quantity, Staying
from icsurv._predictions.stays import Cells, Entries, Stays, growth, mean_risks
from icsurv._typing import Floats, Ints

# The weights for cells of each size. Even entries within a cell leave an error of second order.
# Stays that are far shorter than a cell, and that recur, leave one of first order too.
_ONE_WAY, _RECURRENT = {2: -1 / 3, 4: 4 / 3}, {2: 1 / 3, 4: -2.0, 8: 8 / 3}
_STEP, _NUDGE = 1e-6, 1e-3


def _mesh(density: int, finer: float) -> Floats:
    """In spans of the data: ever shorter cells towards the start, and ever longer ones later.

    Cells grow in proportion to the time, from an eighth of the span over `finer` on.
    """
    u = np.arange(int(60 + 6 * np.log(finer)) * density) / density
    angle = u**3 / (u**2 + 4**2) / 6
    return np.sinh(angle + ((angle - np.log(finer)).clip(0) / 4) ** 3) / (8 * finer)


@dataclass(frozen=True, kw_only=True)
class Renewal(Occupancy):
    """The `reset` transitions have their knots, and any formula, in the time since entry.

    A subject entered its `state` at `start`, unless it has earlier `entries`. No rate runs before
    `earliest`, and most of the data lie in a `span`. Early cells are `finer` by some factor. A
    `nudge` stretches each time since `start` by that share, and keeps its cells.
    """

    earliest: float
    span: float
    finer: float = 1.0
    entries: Entries | None = None
    nudge: float = 0.0

    @property
    def renewed(self) -> tuple[int, ...]:
        return tuple(sorted({self.graph.pairs[h][0] for h in self.reset}))

    @property
    def mixed(self) -> tuple[int, ...]:
        changing = [h for h, kind in enumerate(self.kinds) if kind != "constant"]
        sources = {self.graph.pairs[h][0] for h in changing if h not in self.reset}
        return tuple(sorted(sources & set(self.renewed) - set(self.closed)))

    @property
    def most_gradients(self) -> int:
        return 200

    @property
    def first_risk(self) -> float:
        return self.earliest

    def clock_start(self, transition: int, entered: Floats) -> Floats | float:
        return entered if transition in self.reset else 0.0

    @property
    def _has_last_rates(self) -> bool:
        return False

    def take(self, rows: Ints | slice) -> Self:
        return replace(super().take(rows), entries=self.entries and self.entries.take(rows))

    def marks(self) -> list[np.ndarray] | None:
        return super().marks() if self.entries is None else None

    def since(self, start: Floats, state: Ints | int) -> Self:
        return replace(self, start=start, state=state, entries=None)

    def leaving(self, states: list[int]) -> Staying:
        others = (k for k in range(len(self.graph.states)) if k not in states)
        return RenewedEntry(replace(self, closed=tuple(others)), states)

    def intensities(self, times: Floats) -> Floats:
        """A reset one is at each time since an entry at the origin."""
        found = super().intensities(times)
        if self.episodes is not None:
            later = np.maximum(times + self.origin, np.nextafter(self.origin, np.inf))
            then, now = (self._risk(self._covariates(own, own == 0)) for own in (later, times))
            found[..., self.reset] *= (then / now)[..., self.reset]
        return found

    def intensity_gradients(self, times: Floats) -> Floats:
        return self._differences(lambda some: some.intensities(times))

    @once_each
    def at(self, times: Floats) -> Floats:
        if self.quantity is Quantity.INCIDENCE:
            return super().at(times)
        if self.quantity is not Quantity.INTENSITIES and not self._moves.leaves.any():
            return Occupancy.at(replace(self, shapes=Shapes()), times)
        found = np.empty((len(self), times.shape[-1], self._n_values))
        for rows in self._groups(times):
            found[rows] = self.take(rows)._of_stratum(own_times(times, rows))
        return found

    @once_each_in_batches
    def gradients(self, times: Floats) -> Iterator[Floats]:
        size = max(2_000_000 // max(times.shape[-1] * self._n_values * self.rates.size, 1), 1)
        for first in range(0, max(len(self), 1), size):
            rows = slice(first, first + size)
            yield self.take(rows)._differences(methodcaller("at", own_times(times, rows)))

    @property
    def _n_values(self) -> int:
        by_transition = self.quantity in (Quantity.MOVES, Quantity.INTENSITIES)
        return len(self.graph.pairs if by_transition else self.graph.states)

    def _differences(self, values: Callable[["Renewal"], Floats]) -> Floats:
        """The gradients. Subjects depend only on their own stratum, so all strata move at once."""
        here, n_moves = values(self), len(self.coef)
        usual = np.array([self.rates[:, block].mean(axis=1) for block in self.grid.blocks]).T
        steps = _STEP * np.maximum(
            self.rates, usual[:, self.grid.transition].clip(1e-3 / self.span)
        )
        in_rates = np.empty((*here.shape, self.grid.size))
        for j, unit in enumerate(np.eye(self.grid.size)):
            moved = values(replace(self, rates=self.rates + unit * steps))
            in_rates[..., j] = (moved - here) / steps[self.stratum, j, None, None]
        in_slopes = np.empty((*here.shape, len(self.shapes)))
        for j, (_, formula, _) in enumerate(self.shapes):
            step = _STEP / formula.spread
            slopes = self.shapes.slopes + step * np.eye(len(self.shapes))[j]
            moved = values(replace(self, shapes=replace(self.shapes, slopes=slopes)))
            in_slopes[..., j] = (moved - here) / step
        if self.episodes is None:
            return self._gather(self._in_coef(in_rates, self.Z[:, None]), in_rates, in_slopes)
        in_coef = np.empty((*here.shape, self.coef.size))
        steps = np.tile(_STEP / np.abs(self.episodes.Z).max(axis=0, initial=1e-9), n_moves)
        for j, step in enumerate(np.diag(steps)):
            moved = values(replace(self, coef=self.coef + step.reshape(self.coef.shape)))
            in_coef[..., j] = (moved - here) / steps[j]
        return self._gather(in_coef, in_rates, in_slopes)

    @cached_property
    def _shares_of_meshes(self) -> dict[int, float]:
        moves = self._moves
        returns = self.graph.reachable[moves.target, moves.source] & moves.leaves
        return _RECURRENT if returns.any() else _ONE_WAY

    def _groups(self, times: Floats) -> Iterator[Ints]:
        """A few subjects of one stratum at a time."""
        longest = (times - self.start).max(initial=0) / self.span
        n_cells = _mesh(max(self._shares_of_meshes), self.finer).searchsorted(longest) + 40
        size = max(2_000_000 // (n_cells * (n_cells + times.shape[-1]) * len(self.coef)), 1)
        for stratum in np.unique(self.stratum):
            rows = np.flatnonzero(self.stratum == stratum)
            yield from np.split(rows, np.arange(size, len(rows), size))

    def _of_stratum(self, times: Floats) -> Floats:
        if self.quantity is Quantity.INTENSITIES:
            return self._cumulative(times)
        start = np.atleast_2d(np.maximum(self.start, self.earliest))
        start = start if np.ptp(start) else start[:1]
        elapsed = np.maximum(times - start, 0)
        elapsed = elapsed if np.ptp(elapsed, axis=0).any() else elapsed[:1]
        found = np.zeros((len(self), times.shape[-1], self._n_values))
        with np.errstate(over="ignore"):
            for density, share in self._shares_of_meshes.items():
                cells = Cells.until(
                    self.span * _mesh(density, self.finer), start, elapsed, self.nudge
                )
                found += share * self._on(cells)
        return self._after_waiting(found.clip(0), times)

    def _after_waiting(self, found: Floats, times: Floats) -> Floats:
        """Add the time from `start` until the rates begin to run."""
        waited = np.maximum(np.minimum(times, self.earliest) - self.start, 0)
        waited = np.broadcast_to(waited, found.shape[:2])
        found *= np.exp(-self.discount * waited)[..., None]
        if self.quantity is Quantity.TIME:
            worth = waited * exprel(-self.discount * waited)
            found[np.arange(len(self)), :, self.state] += worth
        return found

    def _on(self, cells: Cells) -> Floats:
        """The quantity, from one mesh."""
        n, m, k, moves = len(self), cells.n_shared, len(self.graph.states), self._moves
        risks = mean_risks(self, cells.start + cells.lower, cells.start + cells.upper)
        stays = [Stays(self, state, self._exits(state), cells, risks) for state in range(k)]
        leaving = [own for own in stays if len(own.exits)]
        ways = np.concatenate([own.exits for own in leaving])
        source, leads = moves.source[ways], np.eye(k)[moves.target[ways]]
        first, later, within = (
            np.concatenate([getattr(own, name) for own in leaving], axis=1)
            for name in ("moves_of_first", "moves_of_earlier", "moves_within")
        )
        # Those who enter in a cell may move again in it, any number of times.
        again = np.einsum("hr,nhj,hs->njrs", np.eye(k)[source], within * (1 - 1e-14), leads)
        repeats = np.linalg.inv(np.eye(k) - again)
        onward, entered = leads @ repeats, np.zeros((n, k, len(cells)))
        at_risk, made = np.zeros((n, len(ways), m, 1)), first.copy()
        for j in range(m):
            made[:, :, j] += (later[:, :, j, None, :j] @ at_risk[:, :, :j])[..., 0, 0]
            entered[:, :, j] = (made[:, None, :, j] @ onward[:, j])[:, 0]
            at_risk[:, :, j, 0] = entered[:, source, j]
        made[:, :, m:] += (later[:, :, m:] @ at_risk)[..., 0]
        entered[:, :, m:] = np.einsum("nhj,njhs->nsj", made[:, :, m:], onward[:, m:])

        if self.quantity is Quantity.MOVES:
            counts = np.zeros((n, len(self.graph.pairs), len(cells)))
            counts[:, ways] = made + within * entered[:, source]
            return cells.totals(counts)
        chances = np.stack([own.chances(entered[:, r]) for r, own in enumerate(stays)], axis=1)
        if self.quantity is Quantity.CHANCES:
            return chances[..., m:].swapaxes(1, 2)
        at_start = np.eye(k)[np.broadcast_to(self.state, n)][..., None]
        before = cells.before(np.concatenate([at_start, chances[..., :m]], axis=2))
        return cells.totals((before + chances) / 2 * (cells.upper - cells.lower)[:, None])

    def _exits(self, state: int) -> Ints:
        return np.flatnonzero((self._moves.source == state) & self._moves.leaves)

    def _cumulative(self, times: Floats) -> Floats:
        """Each intensity's integral from the origin, over the stretches between any changes."""
        times = np.broadcast_to(times, (len(self), times.shape[-1]))
        found, episodes = np.zeros((*times.shape, len(self.coef))), self.episodes
        episodes = episodes or Episodes.fixed(self.Z)
        for h in range(len(self.coef)):
            lag = self.origin if h in self.reset else 0.0
            first, last = self.origin if h in self.reset else self.earliest, times + lag
            start = np.maximum(episodes.start, first)[:, None]
            stop = np.maximum(np.minimum(episodes.stop[:, None], last[episodes.subject]), start)
            each = growth(self, h, start - lag, stop - lag) * self._risk(episodes.Z)[:, h, None]
            found[..., h] = np.add.reduceat(each, episodes.bounds[:-1])
        return found


@dataclass(frozen=True)
class RenewedEntry(Staying):
    """The cumulative hazards of first leaving some states, whose rates are their differences."""

    subjects: Renewal

    def rates(self, times: Floats) -> Floats:
        return self._slopes(times, Staying.at)

    def rate_gradients(self, times: Floats) -> Floats:
        return self._slopes(times, Staying.gradients)

    def _slopes(self, times: Floats, values: Callable[[Staying, Floats], Floats]) -> Floats:
        subjects = self.subjects
        start = np.maximum(subjects.start, subjects.earliest)
        elapsed = np.broadcast_to(
            np.maximum(times - start, 1e-7 * subjects.span), (len(self), len(times))
        )
        more, less = (
            values(replace(self, subjects=replace(subjects, nudge=nudge)), start + elapsed)
            for nudge in (_NUDGE, -_NUDGE)
        )
        return ((more - less).T * (times >= start).T.reshape(len(times), -1) / elapsed.T).T / (
            2 * _NUDGE
        )

    def bends(self) -> Floats:
        episodes = self.subjects.episodes
        return np.empty(0) if episodes is None else np.unique(episodes.start.clip(0))
