"""An objective whose coefficients are confined to an affine subspace."""

import copy
from dataclasses import dataclass, replace

from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Curvature, Objective, Point
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Restricted:
    """The `whole` objective at the coefficients ``origin + directions @ coef``."""

    whole: Objective
    origin: Floats
    directions: Floats

    @property
    def total_weight(self) -> float:
        return self.whole.total_weight

    @property
    def bounded(self) -> bool:
        return self.whole.bounded

    @property
    def usable(self) -> Bools:
        return self.whole.usable

    @property
    def anchors(self) -> Ints:
        return self.whole.anchors

    def at(self, coef: Floats, increments: Floats) -> "_RestrictedPoint":
        point = self.whole.at(self.origin + self.directions @ coef, increments)
        return _RestrictedPoint(point, coef, self.directions)

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return self.whole.profile(self.origin + self.directions @ coef)


class _RestrictedPoint:
    def __init__(self, whole: Point, coef: Floats, directions: Floats) -> None:
        self.coef, self.increments, self.value = coef, whole.increments, whole.value
        self._whole, self._directions = whole, directions

    @property
    def coef_gradient(self) -> Floats:
        return self._whole.coef_gradient @ self._directions

    @property
    def gain(self) -> Floats:
        return self._whole.gain

    @property
    def cost(self) -> Floats:
        return self._whole.cost

    def scores(self) -> Scores:
        scores = self._whole.scores()
        return replace(scores, coef=scores.coef @ self._directions)

    def curvature(self, cells: Bools) -> Curvature:
        curvature = copy.copy(self._whole.curvature(cells))
        curvature.top = self._directions.T @ curvature.top @ self._directions
        curvature.cross = curvature.cross @ self._directions
        return curvature
