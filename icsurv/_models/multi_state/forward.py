"""The forward and backward passes over one block of chains, and the slopes that follow.

Forward, ``a ← a P F / scale``, and the log-likelihood is ``Σ log scale``. Backward,
``b ← P F b / scale``, and a segment's slope is ``a dP F b / scale`` (Rabiner 1989).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icsurv._baselines.formulas import Formula, Warped
from icsurv._likelihoods.exponential import MOST_HAZARD, Advance, Moves
from icsurv._likelihoods.series import Slopes
from icsurv._models.multi_state.blocks import LEAST_SHARING, Block, Step
from icsurv._models.multi_state.findings import Found
from icsurv._models.multi_state.segments import STRETCH, VISIT
from icsurv._models.multi_state.shared_rates import SharedRates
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
        length = self._lengths()
        self.exposure = np.exp(predictor.clip(-200, 200)) * length
        is_visit, instants = (moves.source == moves.target)[:, None], block.instants
        self.exposure[:, instants] *= is_visit == (block.kind[instants] == VISIT)
        self.hazard = self.exposure * self.rates.take(block.cell, axis=1)
        if not self.hazard.max() <= MOST_HAZARD:
            # An instant's rate is held down too, or it would gain what the stretch before it no
            # longer pays for.
            share = MOST_HAZARD / np.maximum(self.hazard, MOST_HAZARD)
            self.exposure, self.hazard = self.exposure * share, np.nan_to_num(self.hazard * share)
        self.shared = self._shared_rates(predictor, length)
        self.finding = self.found.value

        # The chances of the states `before` each segment, and those `reached` at its end.
        self.before, self.reached = np.empty((2, *self.finding.shape))
        self.scale, now = np.empty(len(block)), block.initial.copy()
        for step in block.steps:
            span, chain = step.span, block.chain[step.span]
            self.before[:, span] = now.take(chain, axis=1)
            self.reached[:, span] = self._advanced(step)
            found = self.reached[:, span] * self.finding[:, span]
            self.scale[span] = found.sum(axis=0)
            if len(step.precede):
                now[:, chain] = found / np.maximum(self.scale[span], 1e-300)

    def _shared_rates(self, predictor: Floats, length: Floats) -> SharedRates | None:
        """If the stretches differ only in their length."""
        block = self.block
        if self.formulas or len(block.stays) or len(block.cell_starts) > 1:
            return None
        if len(block) < LEAST_SHARING or not self._is_alike():
            return None
        self.relative = np.exp(predictor[:, 0].clip(-200, 200))
        rates = self.relative * self.rates[:, block.cell[0]]
        shared = SharedRates(self.moves, rates, length * block.hides_moves)
        return shared if shared.is_mild else None

    def _is_alike(self) -> bool:
        return np.ndim(self.offset) == 0 and bool((self.Z[:, :1] == self.Z).all())

    def _advanced(self, step: Step) -> Floats:
        """A block of one step, or one that only instants follow, needs no exponential matrices."""
        block, span, before = self.block, step.span, self.before[:, step.span]
        if span.start or self.shared or not block.is_direct:
            return np.einsum("rn,rsn->sn", before, self.matrices(step))
        hazard = self.hazard[:, span]
        self._advance = Advance(self.moves, hazard, before, self.finding[:, span] > 0)
        return self._advance.reached()

    def matrices(self, step: Step) -> Floats:
        if self.block.is_direct:
            return self._matrices(step.span)
        return self._all_matrices[..., step.span]

    @cached_property
    def _all_matrices(self) -> Floats:
        return self._matrices(slice(None))

    def _matrices(self, span: slice) -> Floats:
        block, moves, hazard = self.block, self.moves, self.hazard[:, span]
        is_instant = block.kind[span] != STRETCH
        if is_instant.all():
            return moves.jumps(hazard)
        if self.shared:
            found = self.shared.matrices(span)
        else:
            found = moves.matrices(hazard * block.hides_moves[span])
        if len(stays := np.flatnonzero(block.is_stay[span])):
            found[..., stays] = moves.unmade.matrices(hazard[:, stays])
        found[..., is_instant] = moves.jumps(hazard[:, is_instant])
        return found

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
            span, chain = step.span, self.block.chain[step.span]
            later[:, span] = back.take(chain, axis=1) / self.scale[span]
            if len(step.follow):
                back[:, chain] = np.einsum(
                    "rsn,sn->rn", self.matrices(step), later[:, span] * self.finding[:, span]
                )
        return later

    @property
    def posterior(self) -> Floats:
        """The chance of each true state at the end of each segment, given the whole history."""
        return self.reached * self.finding * self.later

    def find_slopes(self, second: bool) -> Slopes:
        block, a, b = self.block, self.before, self.later * self.finding
        wanted = second, second and block.stretch_follows
        if self.shared:
            found = self.shared.slopes(a, b, *wanted)
        elif block.is_direct:
            n_stretches = block.steps[0].span.stop
            found = self._advance.slopes(b[:, :n_stretches], *wanted)
            return found.joined(
                self.moves.jump_slopes(a[:, n_stretches:], b[:, n_stretches:], second)
            )
        else:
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
