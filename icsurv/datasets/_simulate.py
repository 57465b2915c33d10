"""The simulation design of Boruvka and Cook, and what the other designs share with it."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from icsurv._support.parameters import check_count
from icsurv._targets.interval import IntervalSurv
from icsurv._typing import Floats, Target

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

# Number of scheduled visits, and the chance of missing one when z2 is 0 and when it is 1.
VISITS = {1: (8, 0.1, 0.1), 2: (4, 0.1, 0.1), 3: (8, 0.2, 0.1)}


def make_cox_aalen(
    n_samples: int = 500,
    *,
    scenario: int = 1,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Target]:
    r"""Simulate the design of Boruvka and Cook (2015), section 7.

    The cumulative hazard is

    .. math:: (t^{3/2} + w\,t^{2/3}) \exp(z_1 \log 2 - z_2 \log 2),

    with w uniform on (0, 1), z1 standard normal, and z2 equally likely 0 or 1. Visits are
    scheduled evenly over (0, 2) and happen with normal jitter. Any but the first may be missed.

    Parameters
    ----------
    n_samples : int, default=500
        Number of subjects.
    scenario : {1, 2, 3}, default=1
        1: eight visits, each missed with probability 0.1. 2: the same with four visits.
        3: eight visits, missed with probability 0.2 if z2 is 0 and 0.1 if it is 1.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    X : DataFrame of shape (n_samples, 3)
        Columns ``w``, ``z1`` and ``z2``.
    y : structured array of shape (n_samples,)

    Examples
    --------
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(100, scenario=2, random_state=0)
    >>> list(X.columns), y.shape
    (['w', 'z1', 'z2'], (100,))
    """
    rng = start_simulation(n_samples, random_state)
    check_scenario(scenario, 3)
    n_visits, *missing = VISITS[scenario]
    w = 1 - rng.random(n_samples)
    z1, z2 = rng.normal(size=n_samples), rng.integers(2, size=n_samples)
    time = event_times(rng, w, 2 ** (z1 - z2))
    y = IntervalSurv.from_arrays(*bracket(rng, time, n_visits, np.array(missing)[z2]))
    return pd.DataFrame({"w": w, "z1": z1, "z2": z2}), y


def start_simulation(n_samples: int, random_state: Seed) -> np.random.Generator:
    """Check the sample size, and return the random number generator."""
    check_count("n_samples", n_samples, 1)
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def check_scenario(scenario: int, last: int) -> None:
    if scenario not in range(1, last + 1):
        first = ", ".join(str(number) for number in range(1, last))
        raise ValueError(f"scenario must be {first} or {last}, not {scenario!r}.")


def event_times(rng: np.random.Generator, w: Floats, risk: Floats) -> Floats:
    """Draw from the cumulative hazard (t^1.5 + w t^(2/3)) risk: the first of two Weibull times."""
    first, second = rng.exponential(size=(2, len(risk))) / risk
    with np.errstate(divide="ignore"):
        return np.minimum(first ** (2 / 3), (second / w) ** 1.5)


def bracket(
    rng: np.random.Generator, time: Floats, n_visits: int, missing: Floats | float
) -> tuple[Floats, Floats]:
    """Draw the visits, and return the last attended before each time and the first after."""
    spacing = 2 / (n_visits + 1)
    left, right = np.zeros(len(time)), np.full(len(time), np.inf)
    for number in range(1, n_visits + 1):
        # In standard deviations: midway to the next visit is 2 away, and an end of (0, 2) is 4.
        limits = ndtr([-4 if number == 1 else -2, 4 if number == n_visits else 2])
        visit = spacing * (number + ndtri(rng.uniform(limits[0], limits[1], len(time))) / 4)
        attended = (rng.random(len(time)) >= missing) | (number == 1)
        left = np.where(attended & (visit < time), visit, left)
        right = np.where(attended & (visit >= time), np.minimum(visit, right), right)
    return left, right
