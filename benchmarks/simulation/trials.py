"""Two-arm trials in days, with a known hazard and a hazard ratio of 0.7."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from icsurv import IntervalSurv

RATIO = 0.7
DAYS = np.linspace(1e-9, 3000, 30_001)
# The control arm's cumulative hazards. The bump peaks at day 200, at five times the usual rate.
HAZARDS = {
    "Weibull": (DAYS / 280) ** 1.5,
    "Log-normal": -norm.logsf(np.log(DAYS / 180) / 0.7),
    "Bump": 0.002 * DAYS + 0.8 * norm.cdf(DAYS, 200, 40),
}
SCHEDULES = ("continuous", "eight-weekly")


def survival(hazard, times, arm=0):
    return np.exp(-np.interp(times, DAYS, HAZARDS[hazard]) * RATIO**arm)


def trial(rng, n, hazard, schedule):
    """Follow-up lasts 400 to 700 days. A scan is within 3 days of its date, and 10% are missed."""
    arm = np.arange(n) % 2
    time = np.interp(rng.exponential(size=n) / RATIO**arm, HAZARDS[hazard], DAYS)
    visits = 56 * np.arange(1, 13) + rng.integers(-3, 4, (n, 12))
    if schedule == "continuous":
        visits = rng.uniform(20, 130, (n, 12)).cumsum(axis=1)
    held = (visits < rng.uniform(400, 700, (n, 1))) & (rng.random((n, 12)) < 0.9)
    left = np.where(held & (visits < time[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= time[:, None]), visits, np.inf).min(axis=1)
    return pd.DataFrame({"arm": arm}), IntervalSurv.from_arrays(left, right)
