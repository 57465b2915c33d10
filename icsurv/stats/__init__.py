"""Hypothesis tests, and the limit distributions of monotone estimates."""

from icsurv._inference.limit_laws import D, chernoff
from icsurv.stats._mean import mean_function_test

__all__ = ["D", "chernoff", "mean_function_test"]
