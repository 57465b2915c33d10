"""The posterior covariance of a mixture's scores, and a curvature that is too large to form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from icsurv._likelihoods.scores import Scores, pooling
from icsurv._likelihoods.stretches import restarting_cumsum, tail_sums
from icsurv._solvers.objective import Curvature, LargeCurvature
from icsurv._typing import Bools, Floats, Ints


def in_cells(scores: Scores, cells: Bools) -> tuple[sparse.csr_array, Ints | None]:
    """The scores in the terms that the chosen cells need, and any anchors among those."""
    terms = sparse.csr_array(scores.terms)
    if scores.anchors is None:
        return terms[:, cells], None
    keep = cells.copy()  # levels are equal between the cells in use
    keep[scores.anchors] = True
    place = (keep.cumsum() - 1).astype(terms.indices.dtype)
    parts = terms.data, place[terms.indices], terms.indptr
    return sparse.csr_array(parts, (terms.shape[0], keep.sum())), place[scores.anchors]


class NodeScores:
    """Gathers the scores of the integrals, one node at a time."""

    def __init__(self, weight: Floats, cells: Bools) -> None:
        self._weight, self._cells = weight, cells
        self._anchors: Ints | None = None
        self._parts: list[tuple[Floats, sparse.csr_array, Floats]] = []

    def add(self, scores: Scores, pool: sparse.csr_array, chance: Floats) -> None:
        """The scores of the rows at one node, weighted by its `chance`. `pool` adds them up."""
        terms, self._anchors = in_cells(scores, self._cells)
        self._parts.append((pool @ scores.coef, pool @ terms, 1 / (self._weight * chance)))

    def spread(self) -> "ScoreSpread":
        """Its rows are those of the nodes, and then of their mean."""
        coef, terms, factor = zip(*self._parts, strict=True)
        self._parts, n = [], len(self._weight)
        stacked = sparse.vstack(terms, format="csr")
        mean = pooling(np.tile(np.arange(n), len(terms)), n) @ stacked
        return ScoreSpread(
            np.vstack([*coef, np.sum(coef, axis=0)]),
            sparse.vstack([stacked, mean], format="csr"),
            sparse.diags_array(np.concatenate([*factor, -1 / self._weight]), format="csr"),
            self._anchors,
        )


@dataclass(frozen=True)
class ScoreSpread:
    """The weighted sum, over the integrals, of the covariance of their scores across the nodes.

    It is ``rows.T @ middle @ rows``, where the rows are `coef` in θ and `terms` as `in_cells`.
    """

    coef: Floats
    terms: sparse.csr_array
    middle: sparse.csr_array
    anchors: Ints | None

    def _in_increments(self, in_terms: Floats) -> Floats:
        """Along the first axis."""
        if self.anchors is None:
            return in_terms
        return np.delete(tail_sums(in_terms, self.anchors), self.anchors, axis=0)

    def in_coef(self) -> tuple[Floats, Floats]:
        """Within θ, and across the increments and θ."""
        weighted = self.middle @ self.coef
        return self.coef.T @ weighted, self._in_increments(self.terms.T @ weighted)

    def block(self) -> Floats:
        terms, weighted = self.terms, self.middle @ self.terms
        if terms.nnz > 0.1 * np.prod(terms.shape, dtype=float):  # as with large clusters
            found, size = np.zeros((terms.shape[1],) * 2), 1 + 10**6 // terms.shape[1]
            for first in range(0, terms.shape[0], size):
                rows = slice(first, first + size)
                found += terms[rows].toarray().T @ weighted[rows].toarray()
        else:
            found = (terms.T.tocsr() @ weighted).toarray()
        return self._in_increments(self._in_increments(found).T)

    def dot(self, increments: Floats) -> Floats:
        if self.anchors is not None:
            places = self.anchors - np.arange(len(self.anchors))
            increments = restarting_cumsum(np.insert(increments, places, 0), self.anchors)
        return self._in_increments(self.terms.T @ (self.middle @ (self.terms @ increments)))


@dataclass
class MixtureCurvature:
    """The sum of the `parts`, less the `spread`. That at a `typical` frailty approximates it."""

    top: Floats
    cross: Floats
    parts: list[Curvature]
    spread: ScoreSpread
    typical: LargeCurvature
    block: None = None

    def __post_init__(self) -> None:
        self.diagonal, self.interior = self.typical.diagonal, self.typical.interior

    def dense(self) -> Floats:
        return reduce(np.add, (part.dense() for part in self.parts)) - self.spread.block()

    def dot(self, increments: Floats) -> Floats:
        total = reduce(np.add, (part.dot(increments) for part in self.parts))
        return total - self.spread.dot(increments)

    def preconditioner(self, free: Bools, ridge: Floats) -> Callable[[Floats], Floats]:
        return self.typical.preconditioner(free, ridge)
