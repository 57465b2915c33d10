"""Where an origin lies in its window, if origins grow more common at a constant rate.

At the rate r, the time u since the start of a window of width w has the density
r exp(ru) / (exp(rw) - 1). See Park et al. (2024), "Estimating epidemiological delay distributions
for infectious diseases".
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import exprel

from icsurv._targets.columns import as_numbers, check_lengths, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._typing import Floats

# The largest growth times width. Up to it the integrals over a window are accurate.
_STEEPEST = 1000
# The largest in a typical window, in which origins would then multiply 500 million times.
_ABSURD = 20
# Below this growth times width, a first-order formula is the more accurate.
_ALMOST_EVEN = 1e-5


class _Unstated(float):
    """A default that can be told from the same number when a user gives it."""


UNSTATED = _Unstated(0.0)


def read_growth(growth: ArrayLike, width: Floats) -> Floats:
    """A rate for each window, from one for all or one for each."""
    given = np.full(len(width), growth) if pd.api.types.is_scalar(growth) else growth
    meaning = "Give the rate per unit of time: log(2) / the doubling time, or 0 for no growth."
    if np.asarray(given).dtype.kind == "b":
        raise ValueError(f"growth must be a number, not True or False. {meaning}")
    rates = as_numbers(given, "growth", meaning)
    check_lengths(origins=width, growth=rates)
    refuse_rows(~np.isfinite(rates), "growth is missing or infinite", meaning)
    refuse_rows(
        np.abs(rates) * width > _STEEPEST,
        f"growth times the width of the origin's window is beyond ±{_STEEPEST}",
        "Check that the rate is per unit of these times. If it is, the origin is at one end of "
        "its window: give that as an exact time.",
        rates,
    )
    return rates


def refuse_absurd_growth(rates: Floats, width: Floats, unit: Unit) -> None:
    """A few steep windows are allowed, since one with no known start is often made very wide."""
    tilt = np.abs(rates) * width
    if not tilt.any() or np.median(tilt[width > 0]) <= _ABSURD:
        return
    per = "unit of these times" if unit is None else f"unit of time, which is {unit!r}"
    refuse_rows(
        tilt > _ABSURD,
        f"growth changes the origins' rate more than exp({_ABSURD}) times within the window",
        f"Give the rate per {per}, as log(2) / the doubling time, and not as a percentage: 8% is "
        "about 0.08. If the rate is right, move the far end of these windows closer.",
        rates,
    )


def log_density(origin: Floats, width: Floats, growth: Floats) -> Floats:
    """Counted from the likelier end of the window, so that nothing overflows."""
    from_peak = origin - width * (growth > 0)
    return growth * from_peak - np.log(width * exprel(-np.abs(growth) * width))


def mean_shift(width: Floats, growth: Floats) -> Floats:
    """How far the mean origin lies after the middle of its window."""
    tilt = growth * width
    is_even = np.abs(tilt) < _ALMOST_EVEN
    half = np.where(is_even, 1, tilt / 2)
    return width * np.where(is_even, tilt / 12, (1 / np.tanh(half) - 1 / half) / 2)


def draw_origins(width: Floats, growth: Floats, rng: np.random.Generator) -> Floats:
    """One for each window, as the time since its start."""
    share, tilt = rng.random(len(width)), np.maximum(np.abs(growth) * width, 1e-100)
    from_peak = -width * np.log1p(share * np.expm1(-tilt)) / tilt
    return np.where(growth > 0, width - from_peak, from_peak)
