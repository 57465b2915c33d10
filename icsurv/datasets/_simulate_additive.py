"""The simulation designs of Zeng, Cai and Shen (2006)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from icsurv._targets.interval import IntervalSurv
from icsurv._typing import Target
from icsurv.datasets._simulate import Seed, check_scenario, start_simulation


def make_additive_hazards(
    n_samples: int = 200, *, scenario: int = 1, random_state: Seed = None
) -> tuple[pd.DataFrame, Target]:
    r"""Simulate studies I and II of Zeng, Cai and Shen (2006).

    The hazards are

    .. math:: 0.2 + 0.5 z_1 + 0.2 z_2 \quad\text{and}\quad 0.1 + 0.5 z_1 + 0.2 z_2 t,

    with z1 equally likely 0 or 1, and z2 uniform on (0, 1). Each subject has two visits, drawn
    uniformly from the pairs with the first in (0.1, 2) and the second from 0.5 later up to 4.

    Parameters
    ----------
    n_samples : int, default=200
        Number of subjects.
    scenario : {1, 2}, default=1
        The study. In the second, the integrated covariates are ``z1 * t`` and ``z2 * t**2 / 2``.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    X : DataFrame of shape (n_samples, 2)
        Columns ``z1`` and ``z2``.
    y : structured array of shape (n_samples,)

    Examples
    --------
    >>> from icsurv.datasets import make_additive_hazards
    >>> X, y = make_additive_hazards(100, scenario=2, random_state=0)
    >>> list(X.columns), y.shape
    (['z1', 'z2'], (100,))
    """
    rng = start_simulation(n_samples, random_state)
    check_scenario(scenario, 2)
    z1, z2 = rng.integers(2, size=n_samples), rng.random(n_samples)
    level, slope = (0.2 + 0.5 * z1 + 0.2 * z2, 0) if scenario == 1 else (0.1 + 0.5 * z1, 0.2 * z2)
    hazard = rng.exponential(size=n_samples)
    time = 2 * hazard / (level + np.sqrt(level**2 + 2 * slope * hazard))
    # The first visit's density is in proportion to the room that it leaves for the second.
    room = np.sqrt(rng.uniform(1.5**2, 3.4**2, n_samples))
    visits = np.array([3.5 - room, 4 - room * rng.random(n_samples)])
    left = np.where(visits < time, visits, 0).max(axis=0)
    right = np.where(visits >= time, visits, np.inf).min(axis=0)
    return pd.DataFrame({"z1": z1, "z2": z2}), IntervalSurv.from_arrays(left, right)
