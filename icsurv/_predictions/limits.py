"""Pointwise limits by the delta method."""

import numpy as np
from scipy.special import ndtri

from icsurv._typing import Bools, Floats


def standard_errors(gradients: Floats, covariance: Floats) -> Floats:
    """Of quantities whose gradients lie along the last axis."""
    flat = gradients.reshape(np.prod(gradients.shape[:-1]), len(covariance))
    variance = np.einsum("ij,ij->i", flat @ covariance, flat)
    return np.sqrt(np.maximum(variance, 0)).reshape(gradients.shape[:-1])


def farthest_reach(error: Floats, level: float) -> Floats:
    """How far from its estimate a smooth curve's limit may lie, on the side of more events.

    Where a spline's rate starts near 0, so does the curve, and a limit on the log scale runs away.
    Twice the plain reach is about the exact limit for one or two events.
    """
    return 2 * ndtri((1 + level) / 2) * error


def rate_limits(
    estimate: Floats, error: Floats, level: float, is_followed: Bools
) -> tuple[Floats, Floats]:
    """A sieve's piece can have the rate 0, where the delta method knows no upper limit."""
    lower, upper = limits(estimate, error, level, None)
    return lower, np.where((estimate == 0) & is_followed, np.nan, upper)


def limits(
    estimate: Floats, error: Floats, level: float, most: Floats | float | None
) -> tuple[Floats, Floats]:
    """Wald limits on the logit scale between 0 and `most`, or on the log scale if it has none.

    An estimate at either end has an error only from rates of 0. Their likelihood falls about
    exponentially, as that of a count of 0 does, which gives its other limit.
    """
    bound = np.inf if most is None else most
    with np.errstate(all="ignore"):
        share, error_or_0 = estimate / bound, np.nan_to_num(error, posinf=0)
        # A probability can miss its end by rounding.
        inside = (estimate > 1e-9 * error_or_0) & (share < 1 - 1e-9 * error_or_0 / bound)
        reach = ndtri((1 + level) / 2) * error / (estimate * (1 - share))
        lower, upper = (estimate / (share + (1 - share) * np.exp(side * reach)) for side in (1, -1))
        tail = -np.log((1 - level) / 2) * error_or_0
        lower = np.where(inside, lower, np.maximum(estimate - tail, 0))
        upper = np.where(inside, upper, estimate + tail)
    return np.minimum(lower, estimate), np.maximum(np.minimum(upper, bound), estimate)
