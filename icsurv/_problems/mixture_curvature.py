"""The posterior covariance of a mixture's scores, and a curvature that is too large to form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._likelihoods.scores import Scores, pooling
from icsurv._likelihoods.stretches import restarting_cumsum, tail_sums
from icsurv._solvers.objective import Curvature, LargeCurvature
from icsurv._typing import Bools, Floats, Ints


class ScoreSpread:
    """The weighted sum, over the integrals, of the covariance of their scores across the nodes.

    It is kept as signed rows, in θ and in the terms that the chosen `cells` need.
    """

    def __init__(self, weight: Floats, cells: Bools) -> None:
        self._weight, self._cells = weight, cells
        self._anchors: Ints | None = None
        self._parts: list[tuple[Floats, Any, Floats]] = []

    def add(self, scores: Scores, pool: Any, chance: Floats) -> None:
        """The scores of the rows at one node, weighted by its `chance`. `pool` adds them up."""
        terms = sparse.csr_array(scores.terms)
        if scores.anchors is None:
            terms = terms[:, self._cells]
        else:  # levels are equal between the cells in use
            keep = self._cells.copy()
            keep[scores.anchors] = True
            place = (keep.cumsum() - 1).astype(terms.indices.dtype)
            terms = sparse.csr_array(
                (terms.data, place[terms.indices], terms.indptr), (terms.shape[0], keep.sum())
            )
            self._anchors = place[scores.anchors]
        self._parts.append((pool @ scores.coef, pool @ terms, 1 / (self._weight * chance)))

    @cached_property
    def _rows(self) -> tuple[Floats, Any, Floats]:
        """Those of the nodes, and then of their mean."""
        coef, terms, factor = zip(*self._parts, strict=True)
        self._parts, n = [], len(self._weight)
        stacked = sparse.vstack(terms, format="csr")
        mean = pooling(np.tile(np.arange(n), len(terms)), n) @ stacked
        return (
            np.vstack([*coef, np.sum(coef, axis=0)]),
            sparse.vstack([stacked, mean], format="csr"),
            np.concatenate([*factor, -1 / self._weight]),
        )

    def _in_increments(self, in_terms: Floats) -> Floats:
        """Along the first axis."""
        if self._anchors is None:
            return in_terms
        return np.delete(tail_sums(in_terms, self._anchors), self._anchors, axis=0)

    def in_coef(self) -> tuple[Floats, Floats]:
        """Within θ, and across the increments and θ."""
        coef, terms, factor = self._rows
        weighted = coef * factor[:, None]
        return coef.T @ weighted, self._in_increments(terms.T @ weighted)

    def block(self) -> Floats:
        _, terms, factor = self._rows
        if terms.nnz > 0.1 * np.prod(terms.shape, dtype=float):  # as with large clusters
            found, size = np.zeros((terms.shape[1],) * 2), 1 + 10**6 // terms.shape[1]
            for first in range(0, len(factor), size):
                own = terms[first : first + size].toarray()
                found += (own.T * factor[first : first + size]) @ own
        else:
            found = (terms.T.tocsr() @ (sparse.diags_array(factor) @ terms)).toarray()
        return self._in_increments(self._in_increments(found).T)

    def dot(self, increments: Floats) -> Floats:
        _, terms, factor = self._rows
        if self._anchors is not None:
            places = self._anchors - np.arange(len(self._anchors))
            increments = restarting_cumsum(np.insert(increments, places, 0), self._anchors)
        return self._in_increments(terms.T @ (factor * (terms @ increments)))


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
