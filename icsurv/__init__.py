"""Survival analysis for events that are only seen between visits."""

from icsurv import datasets
from icsurv._estimators.cox import CoxPHIC
from icsurv._estimators.cox_aalen import CoxAalenIC
from icsurv._estimators.turnbull import Turnbull
from icsurv._targets.interval import IntervalSurv

__version__ = "0.1.0"
__all__ = ["CoxAalenIC", "CoxPHIC", "IntervalSurv", "Turnbull", "datasets"]

# Pickles then name the public path, which leaves the private modules free to move.
for _public in (CoxAalenIC, CoxPHIC, IntervalSurv, Turnbull):
    _public.__module__ = __name__
del _public
