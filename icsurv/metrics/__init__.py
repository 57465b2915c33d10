"""Measures of predictive performance, as functions and as scikit-learn scorers."""

from icsurv.metrics._concordance import concordance_index
from icsurv.metrics._panel import panel_deviance, panel_squared_error
from icsurv.metrics._scorers import get_scorer
from icsurv.metrics._survival import (
    brier_score,
    cumulative_dynamic_auc,
    integrated_brier_score,
    log_likelihood,
    net_benefit,
)

__all__ = [
    "brier_score",
    "concordance_index",
    "cumulative_dynamic_auc",
    "get_scorer",
    "integrated_brier_score",
    "log_likelihood",
    "net_benefit",
    "panel_deviance",
    "panel_squared_error",
]
