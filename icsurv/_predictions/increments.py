"""Standard errors of curves that are linear in the increments of a sieve."""

from typing import TypedDict

import numpy as np

from icsurv._baselines.curves import Hazards
from icsurv._inference.delta import standard_errors
from icsurv._targets.times import from_instant
from icsurv._typing import Floats, Ints

# The covariance is a dense matrix, which every fit with a sieve computes and keeps.
MAX_INCREMENTS = 600


class Uncertainty(TypedDict):
    """The `covariance` of θ and then the positive increments. Part of the pickle format.

    Each increment belongs to a `curve`, and accrues evenly from `lower` to `upper`.
    """

    covariance: Floats
    curve: Ints
    lower: Floats
    upper: Floats


def ramps(uncertainty: Uncertainty, times: Floats, stop: float) -> Floats:
    """The share of each increment that has accrued by each time. The last piece has no end."""
    lower, upper = uncertainty["lower"], uncertainty["upper"]
    shares = (from_instant(times, upper)[:, None] - lower) / (upper - lower)
    return shares.clip(0, np.where(upper == stop, np.inf, 1))


def multiplicative_errors(
    uncertainty: Uncertainty, hazards: Hazards, centred: Floats, times: Floats
) -> Floats:
    """Of W'Λ(t) exp(centred'θ), with shape (n_subjects, n_times)."""
    accrued, covariance = (
        ramps(uncertainty, times, hazards.baseline["stop"]),
        uncertainty["covariance"],
    )
    errors = np.empty((len(hazards), len(times)))
    size = max(1_000_000 // max(len(times) * len(covariance), 1), 1)
    for first in range(0, len(hazards), size):
        rows = np.arange(first, min(first + size, len(hazards)))
        some = hazards.take(rows)
        owned = some.generators.curve[..., None] == uncertainty["curve"]
        shares = (some.generators.share[..., None] * owned).sum(axis=0) * some.risk()[:, None]
        with np.errstate(all="ignore"):
            in_coef = some.at(times)[..., None] * centred[rows, None]
            gradients = np.concatenate([in_coef, shares[:, None] * accrued], axis=-1)
            errors[rows] = standard_errors(gradients, covariance)
    return errors
