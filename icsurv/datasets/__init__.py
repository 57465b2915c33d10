"""Real data sets, and generators for published simulation designs."""

from icsurv.datasets._load import (
    load_breast_cosmesis,
    load_heart_transplant,
    load_psoriatic_arthritis,
)
from icsurv.datasets._simulate import make_cox_aalen
from icsurv.datasets._simulate_illness_death import make_illness_death

__all__ = [
    "load_breast_cosmesis",
    "load_heart_transplant",
    "load_psoriatic_arthritis",
    "make_cox_aalen",
    "make_illness_death",
]
