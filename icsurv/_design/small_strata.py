"""Warn of strata that are too many for their events."""

import numpy as np

from icsurv._support.alerts import warn
from icsurv._typing import Floats, Ints, Target


def warn_of_small_strata(
    y: Target,
    weight: Floats,
    stratum: Ints,
    step: bool,
    biased: str = "biases the coefficients away from 0",
) -> None:
    """Many small strata bias θ, unless the profile likelihood is Cox's partial likelihood."""
    event = np.isfinite(y["right"])
    partial = step and (y["left"] == y["right"])[event].all()
    n_strata, n_events = np.count_nonzero(np.bincount(stratum[event])), weight @ event
    if not partial and n_strata >= 10 and n_events < 20 * n_strata:
        warn(
            "small_strata",
            f"{n_strata} strata have only {n_events / n_strata:.3g} events each on average. "
            f"Fitting so many baselines {biased}, and more strata do not cure it. Merge strata, or "
            "adjust for them by covariates.",
        )
