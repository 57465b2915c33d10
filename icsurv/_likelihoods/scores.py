"""Each subject's part in the gradient of a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._typing import Bools, Floats, Ints

# With more than this share of its entries in use, a matrix is multiplied faster as a dense one.
_DENSE = 0.1


@dataclass(frozen=True)
class Scores:
    """Weighted scores, one row per subject: `coef` for θ, and `terms` for the baseline.

    A subject bears on many increments but few terms, such as the levels at the ends of its
    stretches, so `terms` may be sparse. `to_terms` maps moves of the increments, in columns, to
    moves of the terms. If those are levels, they start from 0 at the `anchors`.
    """

    coef: Floats
    terms: Any
    to_terms: Callable[[Floats], Floats]
    anchors: Ints | None = None

    def along(self, coef: Floats, increments: Floats) -> Floats:
        """The scores along some directions, which are columns."""
        return self.coef @ coef + self.terms @ self.to_terms(increments)

    def pooled(self, group: Ints, size: int, factor: Floats | None = None) -> "Scores":
        """Add up the rows of each group, each times its factor."""
        pool = pooling(group, size, factor)
        return replace(self, coef=pool @ self.coef, terms=pool @ self.terms)

    def information(self, weight: Floats) -> Floats:
        """The products of the scores, in θ and in terms that are the increments themselves."""
        each = np.arange(len(weight))
        return self.pooled(each, len(each), weight**-0.5).squares(np.eye(self.terms.shape[1]))

    def squares(self, increments: Floats) -> Floats:
        """The sum of the rows' outer products, in θ and some directions of the increments."""
        terms = self.terms
        if sparse.issparse(terms) and terms.nnz > _DENSE * np.prod(terms.shape):
            terms = terms.toarray()
        moves, block = self.to_terms(increments), terms.T @ terms
        cross = moves.T @ (terms.T @ self.coef)
        return np.block([[self.coef.T @ self.coef, cross.T], [cross, moves.T @ (block @ moves)]])


def pooling(group: Ints, size: int, factor: Floats | None = None) -> sparse.csr_array:
    """The matrix that adds up rows by their group."""
    values = np.ones(len(group)) if factor is None else factor
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), (size, len(group))).tocsr()


def selection(chosen: Bools) -> Floats:
    """The columns of an identity matrix that are chosen."""
    return (np.arange(len(chosen))[:, None] == np.flatnonzero(chosen)).astype(float)
