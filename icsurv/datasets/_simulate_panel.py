"""Simulation designs for panel counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from icsurv._support.parameters import check_number, check_option
from icsurv._targets.panel import PanelCounts
from icsurv._typing import Target
from icsurv.datasets._simulate import Seed, start_simulation

# The most visits, the end of their range, and the rate of the events.
_DESIGNS = {
    "poisson": (6, 10, 2.0),
    "one_jump": (6, 10, 0.2),
    "mixed_case": (4, 3, 1.0),
    "regression": (6, 10, 0.5),
}


def make_panel_counts(
    n_samples: int = 500,
    *,
    scenario: str = "poisson",
    frailty: float = 0.0,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Target]:
    """Simulate the designs of Wellner and Zhang (2000) and of Sen and Banerjee (2007).

    Each subject has a uniformly random number of visits, at uniformly random times.

    Parameters
    ----------
    n_samples : int, default=500
        Number of subjects.
    scenario : {"poisson", "one_jump", "mixed_case", "regression"}, default="poisson"
        The first two are Wellner and Zhang's simulations 1 and 2, with 1 to 6 visits in (0, 10]
        rounded to two decimals: a Poisson process of mean 2t, and one event at an exponential
        time of rate 0.2. ``"mixed_case"`` is Sen and Banerjee's, with 1 to 4 visits in (0, 3)
        and one event of rate 1. ``"regression"`` is in neither paper: the visits of the first,
        and the mean ``0.5 * t * exp(0.5 * z1 - z2)``, with z1 standard normal and z2 0 or 1.
    frailty : float, default=0
        Variance of a gamma variable of mean 1 that multiplies each subject's rate. It makes
        recurrent counts overdispersed, and leaves their mean as it is.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    X : DataFrame
        Columns ``z1`` and ``z2`` for ``"regression"``, and none otherwise.
    y : structured array of shape (n_samples,)
        A `PanelCounts` target.

    Examples
    --------
    >>> from icsurv.datasets import make_panel_counts
    >>> X, y = make_panel_counts(100, scenario="regression", frailty=0.5, random_state=0)
    >>> list(X.columns), y.dtype.names
    (['z1', 'z2'], ('times', 'counts'))
    """
    rng = start_simulation(n_samples, random_state)
    check_option("scenario", scenario, list(_DESIGNS))
    check_number("frailty", frailty, allow_zero=True)
    most, end, base_rate = _DESIGNS[scenario]
    times = end * (1 - rng.random((n_samples, most)))
    if scenario != "mixed_case":
        times = np.maximum(times.round(2), 0.01)
    times[np.arange(most) >= rng.integers(1, most + 1, size=(n_samples, 1))] = np.inf
    times.sort(axis=1)
    held = np.isfinite(times)

    X, rate = pd.DataFrame(index=range(n_samples)), np.full(n_samples, base_rate)
    if scenario == "regression":
        X["z1"], X["z2"] = rng.normal(size=n_samples), rng.integers(2, size=n_samples)
        rate *= np.exp(0.5 * X["z1"] - X["z2"]).to_numpy()
    if frailty:
        rate *= rng.gamma(1 / frailty, frailty, n_samples)
    counts = rng.poisson(rate[:, None] * np.diff(np.minimum(times, end), prepend=0)).cumsum(axis=1)
    if scenario in ("one_jump", "mixed_case"):
        counts = np.minimum(counts, 1)
    times, totals = (np.where(held, values, np.nan) for values in (times, counts))
    return X, PanelCounts.from_arrays(times, totals, cumulative=True)
