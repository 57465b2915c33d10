"""How some cohorts leave their state in the cells of a segment, and the derivatives of that.

A unit that meets the hazards Δ_h in a cell, which add up to Δ, leaves by h with the chance
``Δ_h φ(Δ)``, where ``φ(Δ) = (1 - exp(-Δ)) / Δ``. At an instant, Δ_h is a rate and φ is 1.

Derivatives are by slots. Each transition has one for each term's coefficient, one for its slope,
and one for each of its rates.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from icsurv._baselines.episodes import ranges
from icsurv._baselines.formulas import Formula
from icsurv._checks.evidence import totals
from icsurv._likelihoods.exponential import MOST_HAZARD
from icsurv._models.multi_state.webs import Cohorts
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Baseline:
    """One transition's `rates` per `unit` of time, which change at the `cuts`, and any `formula`.

    `coef` holds the coefficients of its terms.
    """

    cuts: Floats
    rates: Floats
    formula: Formula | None
    slope: float
    is_reset: bool
    coef: Floats
    unit: float

    @property
    def n_slots(self) -> int:
        return len(self.coef) + 1 + len(self.rates)


class Readings:
    """What one clock reads for some cohorts at the ends of their steps, by cohort and end.

    A cohort enters in the middle of its cell. At an instant, though, it has the mean rate over that
    cell, which stays right where the rate has a pole or a jump.
    """

    def __init__(self, cohorts: Cohorts, is_reset: bool) -> None:
        low, high, self.is_instant = cohorts.low[:, None], cohorts.high[:, None], cohorts.is_instant
        if self.is_instant:
            self.times = cohorts.edges - np.hstack([high, low]) * is_reset
        else:
            entry = (low + high) / 2
            self.times = np.maximum(cohorts.edges, entry) - entry * is_reset
        self._known: dict[Formula, Floats] = {}

    def x(self, formula: Formula) -> Floats:
        if formula not in self._known:
            self._known[formula] = formula.x(self.times)
        return self._known[formula]


class Hazards:
    """Those of one transition, by cohort and step. Each is a sum over its overlaps with the pieces.

    An overlap has a `place` among the hazards, a `piece`, and an `exposure` for each unit of rate.
    """

    def __init__(self, baseline: Baseline, readings: Readings, Z: Floats) -> None:
        self.baseline, self.Z, self._is_instant = baseline, Z, readings.is_instant
        self.shape = len(Z), readings.times.shape[1] - 1
        self.place: Ints | slice = slice(None)
        self.piece: Ints | int = 0
        formula, ends = baseline.formula, readings.times
        self._risk = np.exp((Z @ baseline.coef).clip(-200, 200))[:, None]
        if len(baseline.cuts):
            ends = self._overlaps(ends[:, :-1].ravel(), ends[:, 1:].ravel())
        self._widths = np.diff(readings.times)[self.place] if self._is_instant else np.empty(0)
        self._x, self._integrals = ends, iter([ends])
        if formula is not None:
            self._x = formula.x(ends) if len(baseline.cuts) else readings.x(formula)
            self._integrals = formula.antiderivatives(self._x, baseline.slope)
        self._at_once = (
            formula.factor(ends[:, 1:], baseline.slope) if formula and self._is_instant else 1.0
        )
        self.exposure = self._next_exposure(0)
        self.value = self._summed(self.exposure * baseline.rates[self.piece]).clip(0, MOST_HAZARD)

    def _overlaps(self, start: Floats, stop: Floats) -> Floats:
        """Their two ends."""
        cuts = self.baseline.cuts
        last = cuts.searchsorted(stop)
        self.piece, self.place = ranges(cuts.searchsorted(start, "right").clip(max=last), last + 1)
        self._risk = self._risk[self.place // self.shape[1]]
        start = np.maximum(start[self.place], np.append(0, cuts)[self.piece])
        return np.column_stack(
            [start, np.minimum(stop[self.place], np.append(cuts, np.inf)[self.piece])]
        )

    def _next_exposure(self, order: int) -> Floats:
        """The exposure, or its derivative of that order in the slope. They must come in turn."""
        lengths = np.diff(next(self._integrals))
        if self._is_instant:
            at_once = self._at_once * self._x[:, 1:] ** order
            lengths = np.divide(lengths, self._widths, out=at_once, where=self._widths > 0)
            return (lengths * self._risk).ravel()
        lengths *= self._risk / self.baseline.unit
        return lengths.ravel()

    def _summed(self, values: Floats) -> Floats:
        if not isinstance(self.place, slice):
            values = totals(self.place, values, math.prod(self.shape))
        return values.reshape(self.shape)

    def _by_piece(self, values: Floats, n_joined: int) -> Floats:
        """From overlaps to pieces, for each run of `n_joined` hazards."""
        n_pieces = len(self.baseline.rates)
        if isinstance(self.place, slice):
            runs = values.reshape(-1, n_joined)
            return runs if n_joined == 1 else runs @ np.ones((n_joined, 1))
        size = math.prod(self.shape) // n_joined * n_pieces
        places = self.place // n_joined * n_pieces + self.piece
        return totals(places, values, size).reshape(-1, n_pieces)

    @cached_property
    def _exposure_slopes(self) -> Floats:
        return self._next_exposure(1)

    @cached_property
    def _exposure_bends(self) -> tuple[Floats, Floats]:
        """Both derivatives."""
        return self._exposure_slopes, self._next_exposure(2)

    @cached_property
    def _in_slope(self) -> Floats:
        if self.baseline.formula is None:
            return np.zeros(self.shape)
        return self._summed(self._exposure_slopes * self.baseline.rates[self.piece])

    def in_rates(self, pull: Floats) -> Floats:
        """By cohort and piece: the derivatives of the hazards, times a `pull` for each."""
        return self._by_piece(pull.ravel()[self.place] * self.exposure, self.shape[1])

    def in_slots(self, pull: Floats) -> Floats:
        """The same by cohort and slot."""
        in_log, in_slope = (
            np.einsum("ij,ij->i", pull, own) for own in (self.value, self._in_slope)
        )
        return np.column_stack([in_log[:, None] * self.Z, in_slope, self.in_rates(pull)])

    def jacobian(self) -> Floats:
        """By cohort, cell and slot."""
        in_rates = self._by_piece(self.exposure, 1).reshape(*self.shape, -1)
        in_coef = self.value[..., None] * self.Z[:, None]
        return np.dstack([in_coef, self._in_slope, in_rates])

    def half_bend(self, pull: Floats) -> Floats:
        """Half the second derivatives of the hazards, times a `pull` for each, by two slots."""
        p, rates = self.Z.shape[1], self.baseline.rates
        half = np.zeros((self.baseline.n_slots,) * 2)
        half[:p] = self.Z.T @ self.in_slots(pull)
        half[:p, :p] /= 2
        if self.baseline.formula is not None:
            each, (first, second) = pull.ravel()[self.place], self._exposure_bends
            half[p, p + 1 :] = self._by_piece(each * first, pull.size)
            half[p, p] = (each * rates[self.piece]) @ second / 2
        return half


class Departures:
    """The `cohorts` under the `hazards` of each way out.

    `moving` holds the chances by way, cohort and cell, and `staying` those of no move.
    """

    def __init__(self, cohorts: Cohorts, hazards: list[Hazards]) -> None:
        self.cohorts, self.hazards = cohorts, hazards
        shape = len(cohorts.node), max(cohorts.edges.shape[1] - 1, 1)
        self._each = np.array([own.value for own in hazards]).reshape(-1, *shape)
        self._total = self._each.sum(axis=0) * (not cohorts.is_instant)
        passed = self._total.cumsum(axis=1)
        self._alive, self.staying = np.exp(self._total - passed), np.exp(-passed[:, -1])
        total = self._total.clip(1e-300)
        # The chance of a move for each unit of its hazard.
        self._yield = self._alive * (-np.expm1(-total) / total)
        self.moving = self._yield * self._each

    def meet(self, mass: Floats, worth: Floats) -> None:
        """Take each node's `mass` and the `worth` of a unit there, for the derivatives."""
        cohorts = self.cohorts
        self.mass, self._worth = mass[cohorts.node, None], worth[cohorts.onward]
        self._at_stake = np.einsum("hij,hij->ij", self._each, self._worth)
        self._leaves, self._stays = (
            self._yield * self._at_stake,
            self.staying * worth[cohorts.staying],
        )
        # `gain` and `cost` are the derivatives of a unit's worth in each hazard.
        self.gain, self.cost = self._yield * self._worth, np.zeros(self._total.shape)
        if not cohorts.is_instant:
            self.cost[:, :-1] = self._leaves[:, :0:-1].cumsum(axis=1)[:, ::-1]
            self.cost += self._stays[:, None] - self._yield_slopes[0] * self._at_stake

    @property
    def stayed(self) -> Floats:
        """The chance, given the whole history, of being in each cohort at its segment's end."""
        return self.mass[:, 0] * self._stays

    @cached_property
    def _yield_slopes(self) -> tuple[Floats, Floats]:
        """The first two derivatives of the yield in its cell's total hazard."""
        total, is_small = self._total, self._total < 1e-2
        large = np.where(is_small, 1, total)
        left = np.exp(-large)
        first = (left - (1 - left) / large) / large
        second = (-left - 2 * first) / large
        first = np.where(is_small, -1 / 2 + total * (1 / 3 - total * (1 / 8 - total / 30)), first)
        second = np.where(is_small, 1 / 3 - total * (1 / 4 - total / 10), second)
        return self._alive * first, self._alive * second

    @cached_property
    def in_slots(self) -> Floats:
        """By cohort, the derivatives of a unit's worth in the slots of all the ways out."""
        pulls = zip(self.hazards, self.gain, strict=True)
        return np.hstack([own.in_slots(gain - self.cost) for own, gain in pulls])

    def second_order(self, weight: Floats, n_nodes: int) -> tuple[Floats, Floats]:
        """Half the second derivatives of the weighted worth of the masses, were all nodes fixed.

        Also the derivatives of what the cohorts send to each node.
        """
        cohorts, mass, weighted = self.cohorts, self.mass, self.mass * weight[:, None]
        parts = [own.jacobian() for own in self.hazards]
        slopes, stops = np.dstack(parts), np.cumsum([part.shape[2] for part in parts])
        half, sent = np.zeros((stops[-1],) * 2), np.zeros((n_nodes, stops[-1]))
        for h, (part, stop) in enumerate(zip(parts, stops, strict=True)):
            own = slice(stop - part.shape[2], stop)
            half[own, own] = self.hazards[h].half_bend(weighted * (self.gain[h] - self.cost))
            sent[:, own] = _send(cohorts.onward[h, None], mass * self._yield, part, n_nodes)
        if cohorts.is_instant:
            return half, sent

        passed = slopes.cumsum(axis=1)
        before, whole, (first, second) = passed - slopes, passed[:, -1], self._yield_slopes
        sent += _send(cohorts.onward, mass * first * self._each, slopes, n_nodes)
        sent -= _send(cohorts.onward, mass * self.moving, before, n_nodes)
        sent -= _send(cohorts.staying[None], mass[:, 0] * self.staying, whole, n_nodes)

        def times(factor: Floats, values: Floats) -> Floats:
            return (weighted * factor)[..., None] * values

        stakes = np.dstack(
            [own[..., None] * part for own, part in zip(self._worth, parts, strict=True)]
        )
        with_before = times(self._leaves / 2, before) - times(self._yield, stakes)
        with_before -= times(first * self._at_stake, slopes)
        with_own = times(second * self._at_stake / 2, slopes) + times(first, stakes)
        half += np.tensordot(before, with_before, ([0, 1], [0, 1]))
        half += np.tensordot(slopes, with_own, ([0, 1], [0, 1]))
        half += (whole.T * (weighted[:, 0] * self._stays / 2)) @ whole
        return half, sent


def _send(onward: Ints, factors: Floats, values: Floats, n_nodes: int) -> Floats:
    """Add up `values` by node. The first axis of `onward` and `factors` runs over the ways."""
    n_ways, n_links = len(onward), onward[0].size
    nodes = onward.reshape(n_ways, n_links).T.ravel()
    data = factors.reshape(n_ways, n_links).T.ravel()
    links = sparse.csc_array((data, nodes, n_ways * np.arange(n_links + 1)), (n_nodes, n_links))
    return links @ values.reshape(n_links, -1)
