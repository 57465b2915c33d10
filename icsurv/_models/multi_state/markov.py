"""Likelihood of a Markov process that is seen at visits, by the forward algorithm.

A subject contributes ``a P₁ F₁ P₂ F₂ … 1``, where a has the chances of its first state, each P is
the exponential of a segment's hazards, and each diagonal F has the chances of what was then found
(Kalbfleisch and Lawless 1985; Jackson et al. 2003).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.multi_state.blocks import Block
from icsurv._models.multi_state.forward import Passes
from icsurv._models.multi_state.hessian import block_hessian
from icsurv._models.multi_state.likelihood import (
    MOST_KEPT,
    BySegment,
    StatesLikelihood,
    StatesPoint,
)
from icsurv._models.multi_state.observation import LAW
from icsurv._typing import Bools, Floats, Ints

# About as many powers as a direct block keeps for each segment.
_USUAL_TERMS = 16


class MarkovLikelihood(StatesLikelihood[Block]):
    @cached_property
    def by_cell(self) -> Ints:
        """The increment of each stratum, transition and cell."""
        return self.piece[:, self.grid.piece]

    @cached_property
    def usable(self) -> Bools:
        return self.followed(self.blocks)

    def followed(self, blocks: list[Block]) -> Bools:
        """The rates in whose pieces somebody was followed."""
        usable = np.zeros(self.size, dtype=bool)
        for block in blocks:
            usable[self.by_cell[block.stratum][:, block.cell[block.cell_starts]]] = True
        return usable

    def at(self, coef: Floats, increments: Floats) -> "MarkovPoint":
        return MarkovPoint(self, coef, increments)


class MarkovPoint(StatesPoint):
    _model: MarkovLikelihood

    def __init__(self, model: MarkovLikelihood, coef: Floats, increments: Floats) -> None:
        self._kept: dict[int, Passes] = {}
        self._sums: list[tuple[Floats, Floats, Floats]] = []
        super().__init__(model, coef, increments)

    def _terms(self) -> Floats:
        terms = np.zeros(len(self._model.weight))
        # Passes that are not kept would have to be made again for the gradient.
        is_eager = self._model.is_climbed and self._n_kept < len(self._blocks)
        for passes in self.passes():
            np.add.at(terms, passes.block.subject, np.log(passes.scale))
            if is_eager:
                self._sums.append(self._sums_of(passes))
        return terms

    @cached_property
    def _n_kept(self) -> int:
        """How many blocks have room for their passes."""
        model, k = self._model, self._model.moves.n_states
        by_row = 3 * (k + 1) * model.observation.size if model.observation.effects else 0
        each = k * (k + 4) + 6 * len(model.loading) + by_row
        sizes = [len(block) * (each + _USUAL_TERMS * k * block.is_direct) for block in self._blocks]
        return int(np.cumsum(sizes).searchsorted(MOST_KEPT))

    def passes(self) -> Iterator[Passes]:
        model, theta = self._model, self.coef[: self._n_coef]
        coef, slopes = model.loading @ theta, model.to_slopes @ theta
        for number, block in enumerate(self._blocks):
            found = self._kept.get(number) or Passes(
                block,
                model.moves,
                rates=self.increments[model.by_cell[block.stratum]],
                coef=coef,
                Z=model.Z.take(block.episode, 1),
                found=self._finder(block.seen, block.row),
                formulas=model.formulas,
                slope=slopes[block.stratum],
                unit=model.unit,
                offset=0.0 if model.offset is None else model.offset.take(block.subject, 1),
            )
            if number < self._n_kept:
                self._kept[number] = found
            yield found

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        model, in_coef = self._model, np.zeros(len(self.coef))
        gain, cost = np.zeros((2, model.size))
        sums = self._sums or map(self._sums_of, self.passes())
        for block, (pull, gains, costs) in zip(self._blocks, sums, strict=True):
            piece = model.by_cell[block.stratum][:, block.cell[block.cell_starts]]
            np.add.at(gain, piece, gains)
            np.add.at(cost, piece, costs)
            in_coef += pull
        return in_coef, gain, cost

    def _sums_of(self, passes: Passes) -> tuple[Floats, Floats, Floats]:
        """One block's gradient in θ, and its gain and cost by transition and cell."""
        model, block = self._model, passes.block
        weight = model.weight[block.subject]
        pull = np.tensordot(passes.in_terms(weight), model.of_terms(block.stratum), 2)
        exposure, starts = weight * passes.exposure, block.cell_starts
        return (
            np.append(pull, passes.in_extras @ weight),
            np.add.reduceat(exposure * passes.slopes.gain, starts, axis=1),
            np.add.reduceat(exposure * passes.slopes.cost, starts, axis=1),
        )

    def residuals(self) -> Floats:
        found = np.zeros((len(self.terms), len(self._model.loading)))
        for passes in self.passes():
            np.add.at(found, passes.block.subject, passes.in_logs.T)
        return found

    def hazards(self) -> Floats:
        """Each subject's cumulative hazards, as expected given its rows."""
        found = np.zeros((len(self.terms), len(self._model.loading)))
        for passes in self.passes():
            np.add.at(found, passes.block.subject, (passes.slopes.cost * passes.hazard).T)
        return found

    def posteriors(self, possible: Bools) -> Floats:
        found = possible.astype(float)  # a row in no chain is known
        for passes in self.passes():
            closes = passes.block.seen > LAW
            found[passes.block.row[closes]] = passes.posterior.T[closes]
        return found

    def by_segment(self, n_fitted: int, factor: float) -> BySegment:
        parts = []
        for passes in self.passes():
            block, values = passes.block, passes.moves_and_slopes(n_fitted, factor)
            parts.append(BySegment(block.subject, block.row, block.cell, *values))
        return BySegment.joined(parts)

    def scores(self) -> Scores:
        return self.scores_under(self._model.weight)

    def scores_under(self, weight: Floats) -> Scores:
        model, n = self._model, len(self.terms)
        coef, parts = np.zeros((n, len(self.coef))), []
        for passes in self.passes():
            block, loading = passes.block, model.of_terms(passes.block.stratum)
            loading = loading.reshape(np.prod(loading.shape[:2]), self._n_coef)
            subjects, owner = np.unique(block.subject, return_inverse=True)
            pool = pooling(owner, len(subjects), weight[block.subject])
            by_term = passes.by_term().reshape(len(owner), len(loading))
            coef[subjects, : self._n_coef] += pool @ by_term @ loading
            coef[subjects, self._n_coef :] += pool @ passes.in_extras.T
            piece = model.by_cell[block.stratum].T[block.cell]
            values, bounds = (passes.in_hazards * passes.exposure).T, np.arange(len(owner) + 1)
            each = sparse.csr_array(
                (values.ravel(), piece.ravel(), bounds * piece.shape[1]), (len(owner), model.size)
            )
            parts.append((subjects, pool @ each))
        pool = pooling(np.concatenate([subjects for subjects, _ in parts]), n)
        return Scores(coef, pool @ sparse.vstack([part for _, part in parts], "csr"), np.asarray)

    def _hessian(self) -> Floats:
        found = np.zeros((len(self.coef) + self._model.size,) * 2)
        for passes in self.passes():
            places, moves = self._from_slots(passes.block)
            hessian = block_hessian(passes, self._model.weight[passes.block.subject])
            found[np.ix_(places, places)] += moves.T @ hessian @ moves
        return found

    def _from_slots(self, block: Block) -> tuple[Ints, Floats]:
        """The parameters that a block bears on, and the matrix from those to its slots."""
        model, p, n_coef = self._model, len(self.coef), self._n_coef
        piece = model.by_cell[block.stratum][:, block.cell[0] : block.cell[-1] + 1].T.ravel()
        used, column = np.unique(piece, return_inverse=True)
        loading = model.of_terms(block.stratum).swapaxes(0, 1)
        loading = loading.reshape(np.prod(loading.shape[:2]), n_coef)
        moves = np.zeros((p - n_coef + len(loading) + len(piece), p + len(used)))
        moves[: p - n_coef, n_coef:p] = np.eye(p - n_coef)
        moves[p - n_coef : -len(piece), :n_coef] = loading
        moves[np.arange(-len(piece), 0), p + column] = 1
        return np.append(np.arange(p), p + used), moves
