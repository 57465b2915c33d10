"""The uncertainty of a sieve, whose curves are linear in its increments."""

from typing import TypedDict

import numpy as np

from icsurv._baselines.curves import rate_shares
from icsurv._targets.times import from_instant
from icsurv._typing import Floats, Ints

# The covariance is a dense matrix, which every fit with a sieve computes and keeps.
MAX_INCREMENTS, MAX_SMOOTH_INCREMENTS = 600, 2000


class Uncertainty(TypedDict):
    """The increments that follow θ in a sieve's joint covariance. Part of the pickle format.

    Each belongs to a `curve`, and accrues evenly from `lower` to `upper`.
    """

    curve: Ints
    lower: Floats
    upper: Floats


def ramps(uncertainty: Uncertainty, times: Floats, stop: float) -> Floats:
    """The share of each increment that has accrued by each time. The last piece has no end."""
    lower, upper = uncertainty["lower"], uncertainty["upper"]
    shares = (from_instant(times, upper)[..., None] - lower) / (upper - lower)
    return shares.clip(0, np.where(upper == stop, np.inf, 1))


def rate_ramps(uncertainty: Uncertainty, times: Floats, stop: float, smooth: bool) -> Floats:
    """The slopes of the `ramps`, at common times."""
    shares = np.empty((len(times), len(uncertainty["curve"])))
    for curve in np.unique(uncertainty["curve"]):
        own = uncertainty["curve"] == curve
        shares[:, own] = rate_shares(
            uncertainty["lower"][own], uncertainty["upper"][own], times, stop, smooth
        )
    return shares
