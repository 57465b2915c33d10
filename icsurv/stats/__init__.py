"""Tests, tables and model checks, and the limit distributions of monotone estimates."""

from icsurv._pointwise.limit_laws import D, chernoff
from icsurv.stats._checks import influence, martingale_residuals, observed_expected
from icsurv.stats._coefficients import likelihood_ratio_test, profile_intervals, wald_test
from icsurv.stats._contrast import marginal_contrast
from icsurv.stats._diagnose import diagnose
from icsurv.stats._group_table import group_table
from icsurv.stats._groups import logrank_test, panel_count_test
from icsurv.stats._mean import mean_function_test
from icsurv.stats._parameters import draw, limits, parameters, with_parameters
from icsurv.stats._pool import pool
from icsurv.stats._rows import compare_rows
from icsurv.stats._subgroups import subgroup_effects
from icsurv.stats._table import predict_table
from icsurv.stats._time_effects import (
    additive_effect_test,
    constant_rate_test,
    proportional_hazards_test,
)
from icsurv.stats._transitions import transition_counts
from icsurv.stats._visits import visit_rate_test

__all__ = [
    "D",
    "additive_effect_test",
    "chernoff",
    "compare_rows",
    "constant_rate_test",
    "diagnose",
    "draw",
    "group_table",
    "influence",
    "likelihood_ratio_test",
    "limits",
    "logrank_test",
    "marginal_contrast",
    "martingale_residuals",
    "mean_function_test",
    "observed_expected",
    "panel_count_test",
    "parameters",
    "pool",
    "predict_table",
    "profile_intervals",
    "proportional_hazards_test",
    "subgroup_effects",
    "transition_counts",
    "visit_rate_test",
    "wald_test",
    "with_parameters",
]
