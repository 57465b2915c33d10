"""Hypothesis tests, and the limit distributions of monotone estimates."""

from icsurv._pointwise.limit_laws import D, chernoff
from icsurv.stats._coefficients import likelihood_ratio_test, profile_intervals, wald_test
from icsurv.stats._groups import logrank_test, panel_count_test
from icsurv.stats._mean import mean_function_test
from icsurv.stats._time_effects import additive_effect_test, proportional_hazards_test

__all__ = [
    "D",
    "additive_effect_test",
    "chernoff",
    "likelihood_ratio_test",
    "logrank_test",
    "mean_function_test",
    "panel_count_test",
    "profile_intervals",
    "proportional_hazards_test",
    "wald_test",
]
