"""Pointwise limits by the delta method."""

import numpy as np
from scipy.special import ndtri

from icsurv._typing import Bools, Floats


def standard_errors(gradients: Floats, covariance: Floats) -> Floats:
    """Of quantities whose gradients lie along the last axis."""
    flat = gradients.reshape(np.prod(gradients.shape[:-1]), len(covariance))
    variance = np.einsum("ij,ij->i", flat @ covariance, flat)
    return np.sqrt(np.maximum(variance, 0)).reshape(gradients.shape[:-1])


def rate_limits(
    estimate: Floats, error: Floats, level: float, is_followed: Bools
) -> tuple[Floats, Floats]:
    """A sieve's piece can have the rate 0, where the delta method knows no upper limit."""
    lower, upper = limits(estimate, error, level, None)
    return lower, np.where((estimate == 0) & is_followed, np.nan, upper)


def limits(
    estimate: Floats, error: Floats, level: float, most: Floats | float | None
) -> tuple[Floats, Floats]:
    """Wald limits on the logit scale between 0 and `most`, or on the log scale if it has none."""
    bound = np.inf if most is None else most
    with np.errstate(all="ignore"):
        share = estimate / bound
        inside = (estimate > 0) & (share < 1)
        reach = ndtri((1 + level) / 2) * error / (estimate * (1 - share))
        lower, upper = (estimate / (share + (1 - share) * np.exp(side * reach)) for side in (1, -1))
    return (
        np.where(inside, np.minimum(lower, estimate), estimate),
        np.where(inside, np.clip(upper, estimate, bound), estimate),
    )
