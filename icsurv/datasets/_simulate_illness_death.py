"""The simulation designs of Boruvka (2013), chapters 3 and 4."""

from __future__ import annotations

import numpy as np
import pandas as pd

from icsurv._support.parameters import check_option
from icsurv._targets.illness_death import IllnessDeathSurv
from icsurv._typing import Floats, Target
from icsurv.datasets._simulate import VISITS, Seed, bracket, check_scenario, start_simulation

_END = 2.0

# The chance of dropping out when z is 0 and when it is 1.
_DROPOUT = {1: (1 / 4, 1 / 4), 2: (9 / 10, 9 / 10), 3: (1 / 4, 1 / 3)}


def make_illness_death(
    n_samples: int = 500,
    *,
    censoring: str = "interval",
    scenario: int = 1,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Target]:
    r"""Simulate the designs of Boruvka (2013), sections 3.5 and 4.4.

    The cumulative intensities are

    .. math:: A_{01} = t^{4/5} 2^{-z}, \quad A_{02} = (3t/4) 2^{-z}, \quad A_{12} = (3t/2)^{5/4},

    with z equally likely 0 or 1. Death is seen exactly, up to time 2.

    Parameters
    ----------
    n_samples : int, default=500
        Number of subjects.
    censoring : {"interval", "right"}, default="interval"
        ``"interval"`` is chapter 4: progression is seen at visits, and with probability 0.2 the
        status is also found at the end of follow-up. ``"right"`` is chapter 3: progression is
        seen exactly, but some subjects drop out of its follow-up at a unit exponential time.
    scenario : {1, 2, 3}, default=1
        For ``"interval"``, the visits of `make_cox_aalen`, with z as its z2. For ``"right"``, the
        chance of dropping out: 1/4, 9/10, and 1/4 if z is 0 but 1/3 if it is 1.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    X : DataFrame of shape (n_samples, 1)
        The column ``z``.
    y : structured array of shape (n_samples,)
        An `IllnessDeathSurv` target.

    Examples
    --------
    >>> from icsurv.datasets import make_illness_death
    >>> X, y = make_illness_death(100, censoring="right", random_state=0)
    >>> y.dtype.names
    ('left', 'right', 'time', 'death', 'entry')
    """
    rng = start_simulation(n_samples, random_state)
    check_option("censoring", censoring, ("interval", "right"))
    check_scenario(scenario, 3)
    z = rng.integers(2, size=n_samples)
    progression, death = transition_times(rng, z)
    time = np.minimum(death, _END)
    if censoring == "right":
        drops = rng.random(n_samples) < np.array(_DROPOUT[scenario])[z]
        watched = np.minimum(np.where(drops, rng.exponential(size=n_samples), _END), time)
        left = np.minimum(progression, watched)
        right = np.where(progression <= watched, progression, np.inf)
    else:
        n_visits, *missing = VISITS[scenario]
        left, right = bracket(rng, np.minimum(progression, time), n_visits, np.array(missing)[z])
        right[right > time] = np.inf
        examined, ill = rng.random(n_samples) < 0.2, progression < time
        right = np.where(examined & ill, np.minimum(right, time), right)
        left = np.where(examined & ~ill, time, left)
    return pd.DataFrame({"z": z}), IllnessDeathSurv.from_arrays(left, right, time, death <= _END)


def transition_times(rng: np.random.Generator, z: np.ndarray) -> tuple[Floats, Floats]:
    """Draw the time of progression, which is inf if death comes first, and that of death."""
    first, second, third = rng.exponential(size=(3, len(z)))
    progression, death = (first * 2.0**z) ** 1.25, second * 2.0**z / 0.75
    later_death = ((1.5 * progression) ** 1.25 + third) ** 0.8 / 1.5
    ill = progression < death
    return np.where(ill, progression, np.inf), np.where(ill, later_death, death)
