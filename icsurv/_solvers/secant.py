"""A curvature that follows the search, by the update of Broyden, Fletcher, Goldfarb and Shanno."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._solvers.objective import Curvature, Point
from icsurv._typing import Bools, Floats

# A curvature serves again below this gap, if its steps have left at most this share each.
_NEAR, _SHARE_LEFT = 1e-3, 0.1


@dataclass(frozen=True)
class LastStep:
    """Its `curvature` in some `cells`, and the `place` and `gradient` that it left.

    It has gone well if the gap is now within the `bar`.
    """

    curvature: Curvature
    cells: Bools
    place: Floats
    gradient: Floats
    bar: float

    @classmethod
    def leaving(cls, point: Point, curvature: Curvature, cells: Bools, bar: float) -> "LastStep":
        """The `bar` is that of the step before, or the gap if the curvature is exact."""
        return cls(curvature, cells, *_place_and_gradient(point, cells), _SHARE_LEFT * bar)

    def updated(self, point: Point, cells: Bools, gap: float) -> Curvature | None:
        """The curvature for the next step, unless it is time for an exact one."""
        if not (gap <= min(_NEAR, self.bar) and np.array_equal(cells, self.cells)):
            return None
        old, p, (place, gradient) = (
            self.curvature,
            len(point.coef),
            _place_and_gradient(point, cells),
        )
        matrix = np.block([[old.top, old.cross.T], [old.cross, old.dense()]])
        step, fall = place - self.place, self.gradient - gradient
        expected = matrix @ step
        if not min(step @ fall, step @ expected) > 0:
            return None
        matrix += np.outer(fall, fall / (step @ fall))
        matrix -= np.outer(expected, expected / (step @ expected))
        return DenseCurvature(matrix[:p, :p], matrix[p:, :p], matrix[p:, p:], old.interior)


def _place_and_gradient(point: Point, cells: Bools) -> tuple[Floats, Floats]:
    return (
        np.append(point.coef, point.increments[cells]),
        np.append(point.coef_gradient, (point.gain - point.cost)[cells]),
    )
