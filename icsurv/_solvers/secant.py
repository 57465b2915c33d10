"""A curvature that follows the search, by the update of Broyden, Fletcher, Goldfarb and Shanno."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._solvers.objective import Curvature, Objective, Point
from icsurv._typing import Bools, Floats

# A curvature serves again below this gap, if its steps have left at most this share each.
_NEAR, _SHARE_LEFT = 1e-3, 0.15
# A search that starts within this gap may set out on a guess.
_GUESSED = 1e-2


class Secant:
    """Offers a search cheap curvatures near the maximum, while they close the gap quickly.

    That is for an objective whose curvature `is_dear`. Its point may have a `guess` to start from.
    """

    def __init__(self, objective: Objective) -> None:
        self._is_dear = self._may_guess = getattr(objective, "is_dear", False)
        self._last: _Step | None = None
        self._bar = 0.0

    def offer(self, point: Point, cells: Bools, gap: float) -> Curvature | None:
        """None if it is time for an exact one."""
        found, may_guess, self._may_guess = None, self._may_guess, False
        if self._last is not None and gap <= min(_NEAR, self._bar):
            found = self._last.updated(point, cells)
        self._bar = _SHARE_LEFT * (gap if found is None else self._bar)
        if may_guess and gap <= _GUESSED and hasattr(point, "guess"):
            found = point.guess(cells)
        return found

    def note(self, point: Point, curvature: Curvature, cells: Bools, is_damped: bool) -> None:
        """A step has left this point."""
        self._last = None
        if self._is_dear and not is_damped:
            self._last = _Step(curvature, cells, *_place_and_gradient(point, cells))


@dataclass(frozen=True)
class _Step:
    """Its `curvature` in some `cells`, and the `place` and `gradient` that it left."""

    curvature: Curvature
    cells: Bools
    place: Floats
    gradient: Floats

    def updated(self, point: Point, cells: Bools) -> Curvature | None:
        if not np.array_equal(cells, self.cells):
            return None
        old, p = self.curvature, len(point.coef)
        place, gradient = _place_and_gradient(point, cells)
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
