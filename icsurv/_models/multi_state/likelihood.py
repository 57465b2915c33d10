"""Likelihood of a Markov process that is seen at visits, by the forward algorithm.

The solver's increments are the rates. Its coefficients are followed by the observation's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.exponential import Moves
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.multi_state.forward import Passes
from icsurv._models.multi_state.graph import moves_between_rows
from icsurv._models.multi_state.observation import Observation
from icsurv._models.multi_state.segments import Block, cut_into_blocks
from icsurv._solvers.objective import Objective
from icsurv._solvers.restricted import Restricted
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Bools, Floats, Ints

# Larger data do without the passes of the value when they come to the derivatives.
_MOST_KEPT = 10_000_000


@dataclass(frozen=True)
class MultiStateLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``.

    `Z` has a column for each episode of a `subject`, and the coefficients by transition and term
    are ``loading @ θ``. `piece` is the increment of each stratum, transition and cell. If it is
    `rough`, the products of the scores stand in for the curvature, at a fraction of the cost.
    """

    bounded: ClassVar[bool] = True

    blocks: list[Block]
    moves: Moves
    observation: Observation
    piece: Ints
    Z: Floats
    subject: Ints
    loading: Floats
    weight: Floats
    penalty: Floats
    rough: bool = False

    @cached_property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def size(self) -> int:
        return int(self.piece.max()) + 1

    @cached_property
    def usable(self) -> Bools:
        """The rates in whose pieces somebody was followed."""
        usable = np.zeros(self.size, dtype=bool)
        for block in self.blocks:
            usable[self.piece[block.stratum][:, block.cell[block.cell_starts]]] = True
        return usable

    @property
    def anchors(self) -> Ints:
        return np.arange(self.size)

    def at(self, coef: Floats, increments: Floats) -> "MultiStatePoint":
        return MultiStatePoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> Self:
        """For a likelihood whose observation has no parameters."""
        (_, n_terms, n_coef), k = self.loading.shape, columns.shape[1]
        loading = np.pad(self.loading, [(0, 0), (0, k), (0, k)])
        loading[:, n_terms:, n_coef:] = np.eye(k)
        Z = np.vstack([self.Z, columns[self.subject].T])
        return replace(self, Z=Z, loading=loading, weight=self.weight * factor, penalty=penalty)


class MultiStatePoint:
    """`terms` holds each subject's log-likelihood."""

    def __init__(self, model: MultiStateLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self._n_coef = model.loading.shape[2]
        self._finder = model.observation.finder(coef[self._n_coef :])
        self._kept: dict[int, Passes] = {}
        self.terms = np.zeros(len(model.weight))
        for passes in self.passes():
            np.add.at(self.terms, passes.block.subject, np.log(passes.scale))
        self.value = float(model.weight @ self.terms - coef @ model.penalty @ coef / 2)

    def passes(self) -> Iterator[Passes]:
        model, room = self._model, _MOST_KEPT
        coef, k = model.loading @ self.coef[: self._n_coef], model.moves.n_states
        by_row = 3 * (k + 1) * model.observation.size if model.observation.effects else 0
        for number, block in enumerate(model.blocks):
            found = self._kept.get(number)
            if found is None:
                rates, Z = (
                    self.increments[model.piece[block.stratum]],
                    model.Z.take(block.episode, 1),
                )
                findings = self._finder(block.seen, block.row)
                found = Passes(block, model.moves, rates, coef, Z, findings)
            room -= len(block.chain) * (k * (k + 4) + 5 * len(coef) + by_row)
            if room > 0:
                self._kept[number] = found
            yield found

    def row_terms(self) -> Floats:
        return self._model.weight * self.terms

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats, Floats]:
        model = self._model
        (gain, cost), pull = np.zeros((2, model.size)), np.zeros(model.loading.shape[:2])
        in_extras = np.zeros(len(self.coef) - self._n_coef)
        for passes in self.passes():
            block, weight = passes.block, model.weight[passes.block.subject]
            exposure, starts = weight * passes.exposure, block.cell_starts
            piece = model.piece[block.stratum][:, block.cell[starts]]
            np.add.at(gain, piece, np.add.reduceat(exposure * passes.slopes.gain, starts, axis=1))
            np.add.at(cost, piece, np.add.reduceat(exposure * passes.slopes.cost, starts, axis=1))
            pull += (passes.in_hazards * passes.hazard) @ (weight * passes.Z).T
            in_extras += passes.in_extras @ weight
        in_coef = np.append(np.tensordot(pull, model.loading, 2), in_extras)
        # A state that nobody can be in costs nothing, but the solver divides by the cost.
        floor = 1e-12 * model.total_weight
        return in_coef - model.penalty @ self.coef, gain + floor, cost + floor

    @property
    def coef_gradient(self) -> Floats:
        return self._gradient[0]

    @property
    def gain(self) -> Floats:
        return self._gradient[1]

    @property
    def cost(self) -> Floats:
        return self._gradient[2]

    def residuals(self) -> Floats:
        """Each subject's expected transitions less its expected cumulative hazards."""
        found = np.zeros((len(self.terms), len(self._model.loading)))
        for passes in self.passes():
            np.add.at(found, passes.block.subject, (passes.in_hazards * passes.hazard).T)
        return found

    def scores(self) -> Scores:
        model, n = self._model, len(self.terms)
        coef, parts = np.zeros((n, len(self.coef))), []
        loading = model.loading.reshape(np.prod(model.loading.shape[:2]), self._n_coef)
        for passes in self.passes():
            block = passes.block
            subjects, owner = np.unique(block.subject, return_inverse=True)
            pool = pooling(owner, len(subjects), model.weight[block.subject])
            by_term = (passes.in_hazards * passes.hazard).T[..., None] * passes.Z.T[:, None]
            coef[subjects, : self._n_coef] += (
                pool @ by_term.reshape(len(owner), len(loading)) @ loading
            )
            coef[subjects, self._n_coef :] += pool @ passes.in_extras.T
            piece = model.piece[block.stratum].T[block.cell]
            values, bounds = (passes.in_hazards * passes.exposure).T, np.arange(len(owner) + 1)
            each = sparse.csr_array(
                (values.ravel(), piece.ravel(), bounds * piece.shape[1]), (len(owner), model.size)
            )
            parts.append((subjects, pool @ each))
        pool = pooling(np.concatenate([subjects for subjects, _ in parts]), n)
        return Scores(coef, pool @ sparse.vstack([part for _, part in parts], "csr"), np.asarray)

    @cached_property
    def _curvature(self) -> Floats:
        model, p = self._model, len(self.coef)
        if model.rough:
            found = self.scores().information(model.weight)
        else:
            found = np.zeros((p + model.size,) * 2)
            for passes in self.passes():
                places, moves = self._from_slots(passes.block)
                hessian = passes.hessian(model.weight[passes.block.subject])
                found[np.ix_(places, places)] -= moves.T @ hessian @ moves
        found[:p, :p] += model.penalty
        return found

    def _from_slots(self, block: Block) -> tuple[Ints, Floats]:
        """The parameters that a block bears on, and the matrix from those to its slots."""
        model, p, n_coef = self._model, len(self.coef), self._n_coef
        piece = model.piece[block.stratum][:, block.cell[0] : block.cell[-1] + 1].T.ravel()
        used, column = np.unique(piece, return_inverse=True)
        loading = model.loading.swapaxes(0, 1).reshape(np.prod(model.loading.shape[:2]), n_coef)
        moves = np.zeros((p - n_coef + len(loading) + len(piece), p + len(used)))
        moves[: p - n_coef, n_coef:p] = np.eye(p - n_coef)
        moves[p - n_coef : -len(piece), :n_coef] = loading
        moves[np.arange(-len(piece), 0), p + column] = 1
        return np.append(np.arange(p), p + used), moves

    def curvature(self, cells: Bools) -> DenseCurvature:
        p, whole = len(self.coef), self._curvature
        own = p + np.flatnonzero(cells)
        # A rate may reach 0 unless, like a count's, its slope there is infinite.
        needed = (self.increments * self.gain)[cells] > 0.5 * self._model.weight.min()
        is_pole = whole[own, own] * self.increments[cells] > 0.5 * self.gain[cells]
        return DenseCurvature(
            whole[:p, :p], whole[own, :p], whole[np.ix_(own, own)], needed & is_pole
        )


def build_likelihood(
    rows: StateRows,
    graph: Graph,
    observation: Observation,
    grid: RateGrid,
    *,
    covariates: Episodes | Floats,
    stratum: Ints,
    piece: Ints,
    loading: Floats,
    weight: Floats,
    penalty: Floats,
    unit: float = 1.0,
) -> MultiStateLikelihood:
    """`piece` is the increment of each stratum and piece. The first rates reach back to 0."""
    episodes = covariates if isinstance(covariates, Episodes) else None
    Z = covariates.Z if isinstance(covariates, Episodes) else covariates
    moves = moves_between_rows(graph, rows.key)
    blocks = cut_into_blocks(
        rows,
        np.append(0, grid.edges[1:]),
        episodes,
        stratum,
        observation,
        prompted=bool((moves.source == moves.target).any()),
        unit=unit,
        width=max(len(graph.pairs), Z.shape[1] + 1),
    )
    return MultiStateLikelihood(
        blocks,
        moves,
        observation,
        piece[:, grid.piece],
        np.ascontiguousarray(Z.T),
        np.arange(len(Z)) if episodes is None else episodes.subject,
        loading,
        weight,
        penalty,
    )
