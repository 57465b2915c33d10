"""The forward and backward passes over one block of chains, and the slopes that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icsurv._baselines.formulas import Formula, Warped
from icsurv._likelihoods.exponential import MOST_HAZARD, Moves, Slopes
from icsurv._models.multi_state.blocks import Block
from icsurv._models.multi_state.findings import Found
from icsurv._models.multi_state.segments import VISIT
from icsurv._typing import Floats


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
    def n_terms(self) -> int:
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

    def find_slopes(self, second: bool) -> Slopes:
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
        return self.find_slopes(False)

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
