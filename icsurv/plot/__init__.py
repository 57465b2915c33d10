"""Pictures of targets and of fitted models. They need matplotlib: ``pip install icsurv[plot]``.

Every function draws on the Axes `ax`, or on a new figure if there is none, and returns the Axes.
"""

from icsurv.plot._curves import (
    mean_curves,
    regression_functions,
    state_probabilities,
    survival_curves,
)
from icsurv.plot._data import censoring_intervals
from icsurv.plot._models import forest, risk_groups, sieve_scores

__all__ = [
    "censoring_intervals",
    "forest",
    "mean_curves",
    "regression_functions",
    "risk_groups",
    "sieve_scores",
    "state_probabilities",
    "survival_curves",
]
