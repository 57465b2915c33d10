"""Write W'Λ(t) as a nonnegative mix of nondecreasing curves.

With an additive covariate scaled to u in [0, 1], W'Λ is nondecreasing on the whole covariate
box exactly when it is a sum of terms u A(t) + (1 - u) B(t) with A and B nondecreasing (Farkas'
lemma). A factor has one curve per level. So 2^q corner constraints become plain bounds on
the increments of 2q curves. Each stratum has its own set of curves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Generators:
    """Subject i has the baseline ``sum(share[s, i] * curves[curve[s, i]] for s in slots)``."""

    curve: Ints
    share: Floats
    n_curves: int

    @classmethod
    def build(
        cls, stratum: Ints, n_strata: int, additive: Floats, n_levels: Sequence[int]
    ) -> "Generators":
        """`additive` holds u for a numeric column (0 levels) and level codes for a factor."""
        if not n_levels:
            return cls.of_strata(stratum, n_strata)
        groups = curve_groups(n_levels)
        curve, share = [], []
        for values, levels, group in zip(additive.T, n_levels, groups, strict=False):
            if levels:
                curve.append(group.start + values.astype(np.intp))
                share.append(np.ones(len(values)))
            else:
                curve += [np.full(len(values), index) for index in group]
                share += [1 - values, values]
        per_stratum = groups[-1].stop
        first = per_stratum * stratum
        return cls(np.array(curve) + first, np.array(share), per_stratum * n_strata)

    @classmethod
    def single(cls, n_rows: int) -> "Generators":
        """One curve for everyone."""
        return cls(np.zeros((1, n_rows), dtype=np.intp), np.ones((1, n_rows)), 1)

    @classmethod
    def of_strata(cls, stratum: Ints, n_strata: int) -> "Generators":
        """One curve for each stratum."""
        return cls(stratum[None], np.broadcast_to(1.0, (1, len(stratum))), n_strata)

    def take(self, rows: Ints) -> "Generators":
        return Generators(self.curve.take(rows, 1), self.share.take(rows, 1), self.n_curves)

    def members(self) -> Iterator[tuple[int, Ints, int]]:
        """For each curve in use, yield it, the rows with a positive share in it, and its slot."""
        for slot, (curve, share) in enumerate(zip(self.curve, self.share, strict=True)):
            rows = np.flatnonzero(share > 0)
            if len(rows):
                rows = rows[np.argsort(curve[rows], kind="stable")]
                for part in np.split(rows, np.flatnonzero(np.diff(curve[rows])) + 1):
                    yield int(curve[part[0]]), part, slot


def curve_groups(n_levels: Sequence[int]) -> list[range]:
    """The curves of one stratum that belong to each additive column; one curve if none."""
    stops = np.cumsum([0, *([levels or 2 for levels in n_levels] or [1])]).tolist()
    return [range(start, stop) for start, stop in pairwise(stops)]
