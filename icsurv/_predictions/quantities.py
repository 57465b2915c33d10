"""Quantiles and areas of survival curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from icsurv._predictions.curves import Curves
from icsurv._typing import Bools, Floats, Ints

_BISECTIONS = 64


def first_time(reached: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Bisect for the first time in [low, high] at which a condition holds, or else inf."""
    never, at_once = ~reached(high), reached(low)
    first, last = low.copy(), high.copy()
    for _ in range(_BISECTIONS):
        # Across orders of magnitude, halving the logarithm keeps the relative precision.
        floor = np.maximum(first, 1e-6 * last)
        middle = np.where(last > 4 * first, np.sqrt(floor) * np.sqrt(last), (first + last) / 2)
        there = reached(middle)
        first, last = np.where(there, first, middle), np.where(there, middle, last)
    return np.select([at_once, never], [low, np.inf], last)


@dataclass(frozen=True)
class Quadrature:
    """Gauss-Legendre rules between the times at which curves jump or bend, up to some `times`.

    The area up to each of the `times` is the sum over the first `counts` nodes.
    """

    nodes: Floats
    weights: Floats
    counts: Ints

    @classmethod
    def over(cls, changes: Floats, start: Floats, times: Floats) -> "Quadrature":
        """`start` has shape (1,), or (n_subjects, 1) for nodes of each subject's own."""
        first, last = start.min(initial=np.inf), times.max(initial=0)
        # Cells shrink towards the start, where a high risk or a Weibull curve falls fastest.
        shares = np.append(0.5 ** np.arange(4, 20), np.arange(17) / 16)
        edges = np.concatenate([changes, times, min(first, last) + max(last - first, 0) * shares])
        edges = np.unique(edges[(edges >= first) & (edges <= last)])
        points, weights = np.polynomial.legendre.leggauss(
            5 if len(edges) < 100 else 3 if len(edges) < 500 else 2
        )
        ends = np.maximum(edges, start)
        half = np.diff(ends)[..., None] / 2
        shape = (*ends.shape[:-1], -1)
        nodes = (ends[..., :-1, None] + half * (1 + points)).reshape(shape)
        return cls(nodes, (half * weights).reshape(shape), edges.searchsorted(times) * len(points))

    def areas(self, values: Floats, axis: int = 1) -> Floats:
        """Add up weighted values at the nodes."""
        widths = [(int(k == axis), 0) for k in range(values.ndim)]
        return np.pad(values, widths).cumsum(axis=axis).take(self.counts, axis=axis)

    def of(self, curves: Curves) -> Floats:
        """The weighted survival at the nodes."""
        return self.weights * np.exp(-curves.at(self.nodes))
