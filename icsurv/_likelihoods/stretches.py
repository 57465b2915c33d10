"""The linear map from the increments of a baseline to its growth over each subject's stretch.

A stretch is a difference of cumulative sums, so a row of the map needs two terms (four where
the ends fall inside cells) however many cells it spans. No n by m matrix is ever formed.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from icsurv._typing import Bools, Floats, Ints

_BLOCK = 16_000  # rows whose temporaries stay in the cache


class Stretches:
    """Row i is ``sum(factor[..., i] * level[node[..., i]])``; `level` cumulates the increments.

    `node` and `factor` have shape (n_terms, n_slots, n), and nodes ascend along the first axis.
    The cumulative sum starts again from 0 at each of the `anchors`.
    """

    def __init__(self, node: Ints, factor: Floats, anchors: Ints, size: int) -> None:
        self.node, self.factor, self.anchors, self.size = node, factor, anchors, size

    @classmethod
    def between(
        cls, origin: Ints, stretch: np.ndarray, share: Floats, anchors: Ints, size: int
    ) -> "Stretches":
        """Build the map for stretches given as in `Layout`."""
        start, end = stretch
        share = share * (end > start)  # the ends of an empty stretch might not cancel exactly
        if stretch.dtype.kind == "i":
            nodes, factors = [start, end], [-share, share]
        else:
            first = start.astype(np.int32)
            last = np.where(end > start, np.ceil(end).astype(np.int32), first)
            # The partial cells at the two ends get their own factors, so that a very short
            # stretch is not left as a difference of large terms.
            head = np.minimum(end, first + 1) - start
            tail = np.where(last > first + 1, end - (last - 1), 0)
            middle = last > first + 2
            second = np.minimum(first + 1, last)
            nodes = [first, second, np.maximum(last - 1, second), last]
            factors = [share * part for part in (-head, head - middle, middle - tail, tail)]
        # Stored by rows, so that the sparse matrix needs no copy.
        node = np.stack([(own + origin).T for own in nodes], axis=-1, dtype=np.int32)
        return cls(node.T, np.stack([own.T for own in factors], axis=-1).T, anchors, size)

    def restrict(self, keep: Bools) -> "Stretches":
        """The same map on the chosen cells, the others being 0. Anchors must be chosen."""
        position = keep.cumsum(dtype=np.int32) - 1
        return Stretches(
            position.take(self.node), self.factor, position[self.anchors], int(position[-1]) + 1
        )

    def lean(self) -> "Stretches":
        """The same map, only for applying it, without first terms if those are all anchors."""
        if not np.isin(self.node[0], self.anchors, kind="table").all():
            return self
        return Stretches(
            self.node[1:].copy("F"), self.factor[1:].copy("F"), self.anchors, self.size
        )

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map from the levels."""
        node, factor = self.node, self.factor
        width = node.shape[0] * node.shape[1]
        pointers = np.arange(0, node.size + 1, width, dtype=np.int32)
        parts = factor.T.ravel(), node.T.ravel(), pointers
        return sparse.csr_array(parts, shape=(node.shape[2], self.size))

    def times(self, factor: Floats) -> sparse.csr_array:
        """The `matrix`, with each row times its factor."""
        matrix = self.matrix
        values = (self.factor.T * factor[:, None, None]).ravel()
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self.matrix.T

    def dot(self, increments: Floats) -> Floats:
        """Apply the map."""
        return self.matrix @ self.levels(increments)

    def levels(self, increments: Floats) -> Floats:
        return restarting_cumsum(increments, self.anchors)

    def scatter(self, values: Floats) -> Floats:
        """Add up one value per row at the nodes: the derivative in `level`."""
        return self._transpose @ values

    def spread(self, values: Floats) -> Floats:
        """Apply the transpose. The entries at the anchors have no meaning."""
        return tail_sums(self.scatter(values), self.anchors)

    def gram(self, weight: Floats) -> Floats:
        """Return the dense matrix ``map.T @ diag(weight) @ map``, for the map from the levels."""
        half = np.zeros(self.size**2)
        for first in range(0, len(weight), _BLOCK):
            rows = slice(first, first + _BLOCK)
            node, factor = (
                np.ascontiguousarray(own[..., rows], kind).reshape(-1, len(weight[rows]))
                for own, kind in [(self.node, np.intp), (self.factor, float)]
            )
            for term in range(len(node)):
                products = factor[term:] * (weight[rows] * factor[term])
                products[0] *= 0.5
                np.add.at(half, (node[term:] + self.size * node[term]).ravel(), products.ravel())
        matrix = half.reshape(self.size, self.size)
        return matrix + matrix.T

    def in_increments(self, matrix: Floats) -> Floats:
        """Turn second derivatives in the levels into those in the increments, in place."""
        for start, stop in zip(self.anchors, [*self.anchors[1:], self.size], strict=True):
            rows, columns = matrix[start:stop][::-1], matrix[:, start:stop][:, ::-1]
            rows.cumsum(axis=0, out=rows)
            columns.cumsum(axis=1, out=columns)
        return matrix

    def gram_diagonal(self, weight: Floats) -> Floats:
        """Return the diagonal of `gram` in the increments, without forming it."""
        # Between two of its nodes, a row's entries equal the sum of the later factors.
        squares = self.factor[::-1].cumsum(axis=0)[::-1] ** 2
        squares[:-1] -= squares[1:].copy()
        at_nodes = np.bincount(self.node.ravel(), (squares * weight).ravel(), self.size)
        return tail_sums(np.asarray(at_nodes, dtype=np.float64), self.anchors)

    def sole_cells(self, rows: Bools | bool = True) -> Bools:
        """Mark each cell that is the only one in one of the rows."""
        length = self.node[-1] - self.node[0]
        alone = (length == 1) & rows
        if len(length) > 1:
            alone &= length.sum(axis=0) == 1
        sole = np.zeros(self.size, dtype=bool)
        sole[self.node[-1].compress(alone.ravel())] = True
        return sole


def tail_sums(at_nodes: Floats, anchors: Ints) -> Floats:
    """Turn derivatives in the levels (down the first axis) into derivatives in the increments."""
    starts = anchors if len(anchors) == 1 else np.append([0], len(at_nodes) - anchors[:0:-1])
    return restarting_cumsum(at_nodes[::-1], starts)[::-1]


def restarting_cumsum(values: Floats, starts: Ints) -> Floats:
    """Cumulative sums down the first axis that start again at each of `starts`."""
    if len(starts) == 1:
        return values.cumsum(axis=0)
    # A smooth curve can be astronomical past its data, and then even its rounding error is.
    if len(starts) <= 16 or np.abs(values).max(initial=0) > 1e12:
        sums = np.empty(values.shape)
        for start, stop in pairwise([*starts.tolist(), len(values)]):
            values[start:stop].cumsum(axis=0, out=sums[start:stop])
        return sums
    # A spacer row cancels each run's total, so that a large run cannot swamp the next one.
    spacers = starts[1:] + np.arange(len(starts) - 1)
    real = np.ones(len(values) + len(spacers), dtype=bool)
    real[spacers] = False
    spaced = np.empty((len(real), *values.shape[1:]))
    spaced[real] = values
    spaced[spacers] = -np.add.reduceat(values, starts)[:-1]
    np.cumsum(spaced, axis=0, out=spaced)
    sums = spaced[real]
    lengths = np.append(starts[2:], [len(values)]) - starts[1:]
    sums[starts[1] :] -= np.repeat(spaced[spacers], lengths, axis=0)
    return sums
