"""Pictures of targets and of fitted models. They need matplotlib: ``pip install icsurv[plot]``.

Every function draws on the Axes `ax`, or on a new figure if there is none, and returns the Axes.
"""

from icsurv.plot._checks import cox_snell, observed_expected, risk_groups
from icsurv.plot._curves import (
    hazard_curves,
    mean_curves,
    regression_functions,
    state_probabilities,
    survival_curves,
)
from icsurv.plot._data import censoring_intervals
from icsurv.plot._effects import effect_curve, forest
from icsurv.plot._graph import transition_graph
from icsurv.plot._groups import survival_by_group
from icsurv.plot._models import coefficient_path, sieve_scores
from icsurv.plot._risks import calibration, decision_curve

__all__ = [
    "calibration",
    "censoring_intervals",
    "coefficient_path",
    "cox_snell",
    "decision_curve",
    "effect_curve",
    "forest",
    "hazard_curves",
    "mean_curves",
    "observed_expected",
    "regression_functions",
    "risk_groups",
    "sieve_scores",
    "state_probabilities",
    "survival_by_group",
    "survival_curves",
    "transition_graph",
]
