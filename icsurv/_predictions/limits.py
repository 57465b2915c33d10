"""Pointwise limits by the delta method."""

import numpy as np
from scipy.special import expit, logit, ndtri

from icsurv._typing import Floats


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
