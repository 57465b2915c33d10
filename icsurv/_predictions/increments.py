"""The uncertainty of a sieve, whose curves are linear in its increments, or of a formula."""

from collections.abc import Callable
from typing import TypedDict

import numpy as np

from icsurv._baselines.curves import Baseline, formula_rate_shares, formula_shares, rate_shares
from icsurv._targets.times import from_instant
from icsurv._typing import Floats, Ints

# The covariance is a dense matrix, which every fit with a sieve computes and keeps.
MAX_INCREMENTS, MAX_SMOOTH_INCREMENTS = 600, 2000


class Uncertainty(TypedDict):
    """The increments that follow θ in a sieve's joint covariance. Part of the pickle format.

    Each belongs to a `curve`, and accrues evenly from `lower` to `upper`. Under a formula, each
    curve's sizes are followed by its slope, whose `lower` and `upper` are equal.
    """

    curve: Ints
    lower: Floats
    upper: Floats


def ramps(uncertainty: Uncertainty, times: Floats, baseline: Baseline) -> Floats:
    """The share of each increment that has accrued by each time. The last piece has no end."""
    if "formula" in baseline:
        return _of_formulas(formula_shares, uncertainty, times, baseline)
    lower, upper, stop = uncertainty["lower"], uncertainty["upper"], baseline["stop"]
    shares = (from_instant(times, upper)[..., None] - lower) / (upper - lower)
    return shares.clip(0, np.where(upper == stop, np.inf, 1))


def rate_ramps(uncertainty: Uncertainty, times: Floats, baseline: Baseline, smooth: bool) -> Floats:
    """The slopes of the `ramps`, at common times."""
    if "formula" in baseline:
        return _of_formulas(formula_rate_shares, uncertainty, times, baseline)
    shares = np.empty((len(times), len(uncertainty["curve"])))
    for curve in np.unique(uncertainty["curve"]):
        own = uncertainty["curve"] == curve
        shares[:, own] = rate_shares(
            uncertainty["lower"][own], uncertainty["upper"][own], times, baseline["stop"], smooth
        )
    return shares


def _of_formulas(
    shares_of: Callable[[Baseline, float, Floats, Floats, Floats], tuple[Floats, Floats]],
    uncertainty: Uncertainty,
    times: Floats,
    baseline: Baseline,
) -> Floats:
    """The derivatives of each curve, or of its rate, in its sizes and its slope."""
    parts = []
    for number in np.unique(uncertainty["curve"]):
        stratum, curve = divmod(number, baseline["slopes"].shape[1])
        table, slope = baseline["strata"][stratum], baseline["slopes"][stratum, curve]
        shares, in_slope = shares_of(baseline, slope, table["lower"][curve], table["upper"], times)
        parts += [shares, (shares * in_slope) @ table["size"][curve][:, None]]
    return np.concatenate(parts, axis=-1)
