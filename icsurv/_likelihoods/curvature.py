"""Minus the Hessian of a likelihood: as a matrix, or as the stretches that make it up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from icsurv._likelihoods.stretches import Stretches
from icsurv._typing import Bools, Floats

_ALWAYS_DENSE = 300
_LARGEST_DENSE = 4000


@dataclass
class DenseCurvature:
    """The matrix ``[[top, cross.T], [cross, block]]``."""

    top: Floats
    cross: Floats
    block: Floats
    interior: Bools

    def __post_init__(self) -> None:
        self.diagonal: Floats = self.block.diagonal()

    def dense(self) -> Floats:
        return self.block

    def dot(self, increments: Floats) -> Floats:
        return self.block @ increments


class StretchCurvature:
    """The matrix ``[[top, cross.T], [cross, map.T @ diag(weight) @ map]]``, less the anchors."""

    def __init__(self, top: Floats, cross: Floats, stretches: Stretches, weight: Floats) -> None:
        self._stretches, self._weight = stretches, weight
        self._cells = np.ones(stretches.size, dtype=bool)
        self._cells[stretches.anchors] = False
        self.top, self.cross = top, cross[self._cells]

        _, n_slots, n = stretches.node.shape
        size = len(self.cross)
        # Many small strata: all the nodes of a subject fit in a band, which is then exact.
        self._banded = (
            size > _ALWAYS_DENSE
            and n_slots > 1
            and np.ptp(stretches.node, axis=(0, 1)).max() < min(size / 3, 3e7 / size)
        )
        # Otherwise the preconditioner is weak between a subject's curves, so stay dense longer.
        worthwhile = np.inf if n_slots > 1 else max(_ALWAYS_DENSE, 3 * n**0.5)
        self._is_small = size <= min(worthwhile, _LARGEST_DENSE) and not self._banded

    @cached_property
    def block(self) -> Floats | None:
        return self._formed() if self._is_small else None

    @cached_property
    def diagonal(self) -> Floats:
        if self.block is not None:
            return self.block.diagonal()
        return self._stretches.gram_diagonal(self._weight)[self._cells]

    def dense(self) -> Floats:
        return self._formed() if self.block is None else self.block

    def _formed(self) -> Floats:
        return self._stretches.in_increments(self._in_levels())[self._cells][:, self._cells]

    def _in_levels(self) -> Floats:
        return self._stretches.gram(self._weight)

    @property
    def interior(self) -> Bools:
        return self._stretches.sole_cells()[self._cells]

    def dot(self, increments: Floats) -> Floats:
        padded = np.zeros(self._stretches.size)
        padded[self._cells] = increments
        return self._stretches.spread(self._weight * self._stretches.dot(padded))[self._cells]

    def preconditioner(self, free: Bools, ridge: Floats) -> Callable[[Floats], Floats]:
        """Approximately invert the block on the free cells, plus a diagonal.

        In terms of cumulative sums the block is a graph Laplacian with one edge per subject.
        Short edges, exact times among them, form a band that is inverted exactly. Long edges
        keep only their diagonal, as in the iterative convex minorant algorithm.
        """
        keep = ~self._cells
        keep[self._cells] = free
        stretches = self._stretches.restrict(keep)
        band = _band(stretches, self._weight, self._banded)
        cells = np.flatnonzero(self._cells[keep])
        band[0, cells] += ridge
        band[0, cells - 1] += ridge
        band[1, cells - 1] -= ridge
        # Anchors are fixed at 0: cut their edges loose.
        band[:, stretches.anchors] = 0
        for offset in range(1, len(band)):
            band[offset, stretches.anchors[stretches.anchors >= offset] - offset] = 0
        band[0, stretches.anchors] = 1
        factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)

        def solve(residual: Floats) -> Floats:
            at_nodes = np.zeros(stretches.size)
            at_nodes[cells] = residual
            at_nodes[:-1] -= at_nodes[1:]
            at_nodes[stretches.anchors] = 0
            level = cho_solve_banded((factor, True), at_nodes, check_finite=False)
            return level[cells] - level[cells - 1]

        return solve


def _band(stretches: Stretches, weight: Floats, whole: bool) -> Floats:
    """The lower band of the Laplacian in LAPACK's storage: all of it, or its short edges."""
    node, size = np.ascontiguousarray(stretches.node, np.intp), stretches.size
    n_terms, n_slots, n = node.shape
    factor = stretches.factor * (node[-1] > node[0])
    if whole:
        shape, widest = (n_terms * n_slots, n), size
    else:
        shape, widest = (n_terms, n_slots * n), np.clip(1_000_000 // size, 8, 200)
        weight = np.tile(weight, n_slots)
    node, factor = node.reshape(shape), factor.reshape(shape)
    length = np.ptp(node, axis=0)
    short = length <= widest
    band = np.zeros((length[short].max(initial=1) + 1) * size)
    np.add.at(band, node.ravel(), (weight * factor**2).ravel())
    node, factor, weight = node.compress(short, 1), factor.compress(short, 1), weight[short]
    for term in range(1, len(node)):
        offset = np.abs(node[:term] - node[term])
        products = factor[:term] * (weight * factor[term]) * (1 + (offset == 0))
        places = offset * size + np.minimum(node[:term], node[term])
        np.add.at(band, places.ravel(), products.ravel())
    return band.reshape(-1, size)
