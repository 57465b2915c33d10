"""The forward and backward passes over one block of chains, and the derivatives that follow.

The second derivatives are by slots: the extra parameters, then each term's coefficient on each
transition, then under any formula each transition's slope, then each cell's rate of each
transition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from icsurv._baselines.formulas import Formula, Warped
from icsurv._likelihoods.exponential import MOST_HAZARD, Moves, Slopes
from icsurv._models.multi_state.blocks import Block
from icsurv._models.multi_state.findings import Found
from icsurv._models.multi_state.segments import VISIT
from icsurv._typing import Floats, Ints


@dataclass
class Passes:
    """The likelihood of a block. `rates` has a row for each transition and a column for each cell.

    `Z` has a column for each segment, and what they `found` comes from the `Observation`. `slope`
    has an entry for each transition, of which some have `formulas`. Rates are per `unit` of time.
    """

    block: Block
    moves: Moves
    rates: Floats
    coef: Floats
    Z: Floats
    found: Found
    formulas: Mapping[int, Formula]
    slope: Floats
    unit: float
    offset: Floats | float = 0.0

    def __post_init__(self) -> None:
        block, moves = self.block, self.moves
        predictor = self.offset + self.coef @ self.Z
        self.exposure = np.exp(predictor.clip(-200, 200)) * self._lengths()
        is_visit, instants = (moves.source == moves.target)[:, None], block.instants
        self.exposure[:, instants] *= is_visit == (block.kind[instants] == VISIT)
        self.hazard = self.exposure * self.rates.take(block.cell, axis=1)
        if not self.hazard.max() <= MOST_HAZARD:
            # An instant's rate is held down too, or it would gain what the stretch before it no
            # longer pays for.
            share = MOST_HAZARD / np.maximum(self.hazard, MOST_HAZARD)
            self.exposure, self.hazard = self.exposure * share, np.nan_to_num(self.hazard * share)
        self.matrices = moves.matrices(self.hazard * block.hides_moves)
        if len(stays := block.stays):
            self.matrices[..., stays] = moves.unmade.matrices(self.hazard[:, stays])
        self.matrices[..., instants] = moves.jumps(self.hazard[:, instants])
        self.finding = self.found.value

        # The chances of the states `before` each segment, and those `reached` at its end.
        self.before, self.reached = np.empty((2, *self.finding.shape))
        self.scale, now = np.empty(len(block.chain)), block.initial.copy()
        for step in block.steps:
            own, chain = step.span, block.chain[step.span]
            self.before[:, own] = now.take(chain, axis=1)
            self.reached[:, own] = np.einsum(
                "rn,rsn->sn", self.before[:, own], self.matrices[..., own]
            )
            found = self.reached[:, own] * self.finding[:, own]
            self.scale[own] = found.sum(axis=0)
            now[:, chain] = found / np.maximum(self.scale[own], 1e-300)

    def _lengths(self) -> Floats:
        """On each transition's clock. That of an instant is what multiplies its rate."""
        block, instants = self.block, self.block.instants
        length = (block.stop - block.start) / np.where(block.half, 2 * self.unit, self.unit)
        length[instants] = 1
        if not self.formulas:
            return length
        shape = len(self.coef), len(length)
        self.warped = Warped(np.tile(length, (shape[0], 1)), np.zeros(shape), np.zeros(shape))
        for h, formula in self.formulas.items():
            own = formula.half(block.start, block.stop, block.half, self.slope[h])
            self.warped.length[h] = own.length / self.unit
            self.warped.length[h, instants] = formula.factor(block.stop[instants], self.slope[h])
            self.warped.mean[h], self.warped.variance[h] = own.mean, own.variance
        return self.warped.length

    @cached_property
    def in_logs(self) -> Floats:
        """The derivatives in the logarithm of each hazard."""
        return self.in_hazards * self.hazard

    def in_terms(self, weight: Floats) -> Floats:
        """The weighted derivatives by transition: in each term's coefficient, and any slope."""
        found = self.in_logs @ (weight * self.Z).T
        if not self.formulas:
            return found
        return np.column_stack([found, (self.in_logs * self.warped.mean) @ weight])

    def by_term(self) -> Floats:
        """The same for each segment."""
        found = self.in_logs.T[..., None] * self.Z.T[:, None]
        if not self.formulas:
            return found
        return np.dstack([found, (self.in_logs * self.warped.mean).T])

    @property
    def _n_terms(self) -> int:
        """Any slope counts as a term."""
        return len(self.Z) + bool(self.formulas)

    @cached_property
    def later(self) -> Floats:
        """The chance of all later findings from each state, over that of the whole chain."""
        later, back = np.empty_like(self.before), np.ones_like(self.block.initial)
        for step in reversed(self.block.steps):
            own, chain = step.span, self.block.chain[step.span]
            later[:, own] = back.take(chain, axis=1) / self.scale[own]
            back[:, chain] = np.einsum(
                "rsn,sn->rn", self.matrices[..., own], later[:, own] * self.finding[:, own]
            )
        return later

    @property
    def posterior(self) -> Floats:
        """The chance of each true state at the end of each segment, given the whole history."""
        return self.reached * self.finding * self.later

    def _slopes(self, second: bool) -> Slopes:
        block, a, b = self.block, self.before, self.later * self.finding
        wanted = second, second and block.stretch_follows
        found = self.moves.slopes(self.hazard * block.hides_moves, a, b, *wanted)
        if len(own := block.stays):
            found.put(
                own, self.moves.unmade.slopes(self.hazard[:, own], a[:, own], b[:, own], *wanted)
            )
        own = block.instants
        found.put(own, self.moves.jump_slopes(a[:, own], b[:, own], second))
        return found

    @cached_property
    def slopes(self) -> Slopes:
        return self._slopes(False)

    @cached_property
    def in_hazards(self) -> Floats:
        return self.slopes.gain - self.slopes.cost

    @cached_property
    def in_extras(self) -> Floats:
        return np.einsum("xsn,sn->xn", self.found.slopes, self.reached * self.later)

    def moves_and_slopes(self, n_fitted: int, factor: float) -> tuple[Floats, Floats]:
        """By transition and segment: the expected moves, and the derivatives in the log rate.

        Those after the first `n_fitted` transitions have a rate of 0, and count as if of `factor`.
        """
        size = np.vstack([self.hazard[:n_fitted], factor * self.exposure[n_fitted:]])
        return self.slopes.gain * size, self.in_hazards * size

    def hessian(self, weight: Floats) -> Floats:
        """By slots, from the block's first cell to its last. Each segment has a `weight`."""
        slopes, block = self._slopes(True), self.block
        n_moves, p, n_extras = len(self.coef), self._n_terms, len(self.in_extras)
        size = n_extras + n_moves * (p + block.cell[-1] - block.cell[0] + 1)
        half = np.zeros((size, size))
        self._add_within(half, slopes, weight)
        if n_extras or any(len(step.follow) for step in block.steps):
            self._add_between(half, slopes, weight)
        return half + half.T

    def _slots(self, cell: int) -> Ints:
        """Those of the coefficients, and of one cell's rates."""
        n_moves, p = len(self.coef), self._n_terms
        rates = n_moves * (p + cell - self.block.cell[0]) + np.arange(n_moves)
        return len(self.in_extras) + np.append(np.arange(n_moves * p), rates)

    def _add_within(self, half: Floats, slopes: Slopes, weight: Floats) -> None:
        """Half of each segment's own second derivatives."""
        (n_moves, p), block = self.coef.shape, self.block
        first = (slopes.gain - slopes.cost) * self.exposure
        second = slopes.bend * (self.exposure[:, None] * self.exposure) - first[:, None] * first
        terms, moves = np.vstack([self.Z, np.ones(len(weight))]), np.arange(n_moves)
        for a, b in pairwise([*block.cell_starts, len(weight)]):
            products = ((weight[a:b] * terms[:, a:b])[:, None] * terms[:, a:b]).reshape(-1, b - a)
            found = products @ second[..., a:b].reshape(-1, b - a).T
            found = found.reshape(p + 1, p + 1, n_moves, n_moves)
            # A hazard moves with a coefficient as it does with the logarithm of its rate.
            factor = np.vstack([np.tile(self.rates[:, block.cell[a]], (p, 1)), np.ones(n_moves)])
            found *= factor[:, None, :, None] * factor[:, None]
            plain = (products @ first[:, a:b].T).reshape(p + 1, p + 1, n_moves)
            plain[:p, :p] *= factor[0]
            plain[p, p] = 0
            found[..., moves, moves] += plain
            if self.formulas:
                own = slice(a, b)
                found = self._with_slopes(
                    found, weight, own, first[:, own], second[..., own], factor
                )
            slots = self._slots(block.cell[a])
            half[np.ix_(slots, slots)] += found.swapaxes(1, 2).reshape(len(slots), -1) / 2
        if n_extras := len(self.in_extras):
            found = self.found.bend(self.reached * self.later, weight)
            half[:n_extras, :n_extras] += (found - (weight * self.in_extras) @ self.in_extras.T) / 2

    def _with_slopes(
        self,
        found: Floats,
        weight: Floats,
        own: slice,
        first: Floats,
        second: Floats,
        factor: Floats,
    ) -> Floats:
        """Add the slopes to one cell's second derivatives, which are by two terms and two moves.

        A slope is like a coefficient whose term is the transition's own mean of x.
        """
        (p, n_moves), rates = self.coef.T.shape, self.rates[:, self.block.cell[own.start]]
        mean, variance = self.warped.mean[:, own], self.warped.variance[:, own]
        plain = first[:, None] * np.eye(n_moves)[..., None]
        tilted = (second * rates[:, None, None] + plain) * (weight[own] * mean)[:, None]
        across = np.einsum("hgn,an->ahg", tilted, np.vstack([self.Z[:, own], np.ones(len(mean.T))]))
        within = np.einsum("hgn,gn->hg", tilted, mean) * rates
        within += np.diag((first * variance) @ weight[own] * rates)
        found = np.insert(np.insert(found, p, 0, axis=0), p, 0, axis=1)
        others = np.append(np.arange(p), p + 1)
        found[p, others] = across * factor[:, None]
        found[others, p], found[p, p] = found[p, others].swapaxes(1, 2), within
        return found

    def _in_slots(self, values: Floats, own: Ints) -> Floats:
        """From derivatives by hazard, state and segment, to those by segment, state and slot."""
        hazard = self.hazard[:, own]
        of_slopes = [self.warped.mean[None, :, own] * hazard] if self.formulas else []
        factors = np.concatenate(
            [self.Z[:, None, own] * hazard, *of_slopes, self.exposure[None, :, own]]
        )
        found = np.multiply(values.T[:, :, None], factors.transpose(2, 0, 1)[:, None], order="C")
        return found.reshape(len(own), values.shape[1], -1)

    def _add_between(self, half: Floats, slopes: Slopes, weight: Floats) -> None:
        """The covariances of each segment's scores with those of the later ones in its chain.

        `carried` holds the derivatives of each chain's forward chances, less their mean.
        """
        block, n_extras, n_moves = self.block, len(self.in_extras), len(self.coef)
        longer = (np.bincount(block.chain) > 1) | bool(n_extras)
        place, fixed = (longer.cumsum() - 1)[block.chain], n_extras + n_moves * self._n_terms
        carried = np.zeros((longer.sum(), len(self.before), len(half)))
        ahead = slopes.ahead - (slopes.gain - slopes.cost)[:, None] * self.reached
        kept = self.finding / self.scale
        for step in block.steps:
            slots, first = self._slots(step.cell), step.span.start
            stop = slots[-1] + 1
            if len(own := first + step.follow):
                behind = self._in_slots(slopes.behind[..., own] * weight[own], own)
                earlier = carried[place[own], :, :stop].reshape(-1, stop)
                half[:stop, slots] += earlier.T @ behind.reshape(len(earlier), -1)
            own = np.arange(first, step.span.stop) if n_extras else first + step.precede
            if not len(own):
                continue
            now = np.ascontiguousarray(self.matrices[..., own].T) @ carried[place[own], :, :stop]
            new = self._in_slots(ahead[..., own], own)
            now[..., n_extras:fixed] += new[..., :-n_moves]
            now[..., -n_moves:] += new[..., -n_moves:]
            if n_extras:
                changes = self.found.slopes[..., own]
                behind = (changes * (weight[own] * self.later[:, own])).T.reshape(-1, n_extras)
                half[:stop, :n_extras] += now.reshape(-1, stop).T @ behind
            now *= kept[:, own].T[..., None]
            if n_extras:
                changes = changes - self.in_extras[:, None, own] * self.finding[:, own]
                now[..., :n_extras] += (changes * (self.reached[:, own] / self.scale[own])).T
            carried[place[own], :, :stop] = now
