"""The joint covariance of coefficients and rates."""

from dataclasses import dataclass

import numpy as np

from icsurv._solvers.objective import Objective, Point, in_use
from icsurv._typing import Bools, Floats

# The information below which a rate counts as undetermined. The unit is the rate itself, or the
# rate that yields one event if that is larger, so a well-determined rate has about 1 or more.
_LEAST_INFORMATION = 1e-5


@dataclass(frozen=True)
class RateUncertainty:
    """Given θ, the estimated rates have `covariance`, and move with θ by `slope`.

    Rates of 0 are held fixed, and left out. `undetermined` marks, among all the rates, those along
    which the likelihood is flat.
    """

    covariance: Floats
    slope: Floats
    undetermined: Bools

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "RateUncertainty":
        positive, size = in_use(objective, point), len(point.increments)
        with np.errstate(all="ignore"):
            curvature = point.curvature(positive)
        block, unit = (
            curvature.dense(),
            np.maximum(point.increments, 1 / point.cost.clip(1e-300))[positive],
        )
        if not objective.bounded:
            unit = 1e3 / np.sqrt(np.abs(block.diagonal()) + 1e-300)
        values, vectors = np.linalg.eigh(block * np.outer(unit, unit))
        undetermined = np.zeros(size, dtype=bool)
        undetermined[positive] = (vectors[:, values < _LEAST_INFORMATION] ** 2).sum(axis=1) > 0.01
        root = unit[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        covariance = root @ root.T
        return cls(covariance, -covariance @ curvature.cross, undetermined)

    def joint_covariance(self, coef_covariance: Floats) -> Floats:
        """The covariance of θ and then the rates."""
        moves = np.vstack([np.eye(len(coef_covariance)), self.slope])
        joint = moves @ coef_covariance @ moves.T
        joint[len(coef_covariance) :, len(coef_covariance) :] += self.covariance
        return joint
