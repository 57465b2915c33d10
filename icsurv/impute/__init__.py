"""Turn censoring intervals into right-censored times, to see what imputation costs.

Each function returns a scikit-survival ``(event, time)`` array. Estimates from such data are
generally biased, and their standard errors too small.
"""

from icsurv.impute._model import Imputed
from icsurv.impute._rules import midpoint, progression_free_survival, right_endpoint

__all__ = ["Imputed", "midpoint", "progression_free_survival", "right_endpoint"]

Imputed.__module__ = __name__  # which pickles then name
