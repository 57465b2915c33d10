"""The joint covariance of coefficients and rates, and pointwise limits by the delta method."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import expit, logit, ndtri

from icsurv._solvers.objective import LargeCurvature, Point
from icsurv._typing import Bools, Floats

# The information below which a rate counts as undetermined. The unit is the rate itself, or the
# rate that yields one event if that is larger, so a well-determined rate has about 1 or more.
_LEAST_INFORMATION = 1e-5


@dataclass(frozen=True)
class RateUncertainty:
    """Given θ, the estimated rates have `covariance`, and move with θ by `slope`.

    Rates of 0 are held fixed. `undetermined` marks those along which the likelihood is flat.
    """

    covariance: Floats
    slope: Floats
    undetermined: Bools

    @classmethod
    def at(cls, point: Point) -> "RateUncertainty":
        positive, size = point.increments > 0, len(point.increments)
        with np.errstate(all="ignore"):
            curvature = point.curvature(positive)
        unit, block = (
            np.maximum(point.increments[positive], 1 / point.cost[positive]),
            curvature.block,
        )
        if block is None:
            block = np.array(
                [cast(LargeCurvature, curvature).dot(row) for row in np.eye(len(unit))]
            )
        values, vectors = np.linalg.eigh(block * np.outer(unit, unit))
        undetermined = np.zeros(size, dtype=bool)
        undetermined[positive] = (vectors[:, values < _LEAST_INFORMATION] ** 2).sum(axis=1) > 0.01
        root = np.zeros((size, len(values)))
        root[positive] = unit[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        covariance = root @ root.T
        return cls(covariance, -covariance[:, positive] @ curvature.cross, undetermined)

    def joint_covariance(self, coef_covariance: Floats, to_solver: Floats) -> Floats:
        """The covariance of θ and then the rates. The solver's coefficients are `to_solver` @ θ."""
        moves = np.vstack([np.eye(len(coef_covariance)), self.slope @ to_solver])
        joint = moves @ coef_covariance @ moves.T
        joint[len(coef_covariance) :, len(coef_covariance) :] += self.covariance
        return joint


def standard_errors(gradients: Floats, covariance: Floats) -> Floats:
    """Of quantities whose gradients lie along the last axis."""
    flat = gradients.reshape(np.prod(gradients.shape[:-1]), len(covariance))
    variance = np.einsum("ij,ij->i", flat @ covariance, flat)
    return np.sqrt(np.maximum(variance, 0)).reshape(gradients.shape[:-1])


def limits(
    estimate: Floats, error: Floats, level: float, most: Floats | float | None
) -> tuple[Floats, Floats]:
    """Wald limits on the logit scale between 0 and `most`, or on the log scale if it is None."""
    reach = ndtri((1 + level) / 2) * error
    with np.errstate(all="ignore"):
        if most is None:
            inside = (estimate > 0) & np.isfinite(estimate)
            lower, upper = (estimate * np.exp(side * reach / estimate) for side in (-1, 1))
        else:
            share = estimate / most
            inside, reach = (share > 0) & (share < 1), reach / (estimate * (1 - share))
            lower, upper = (most * expit(logit(share) + side * reach) for side in (-1, 1))
    return (
        np.where(inside, np.minimum(lower, estimate), estimate),
        np.where(inside, np.maximum(upper, estimate), estimate),
    )
