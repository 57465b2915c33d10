"""Real data sets, and generators for published simulation designs."""

from icsurv.datasets._load import (
    load_biliary_cirrhosis,
    load_bladder_tumors,
    load_breast_cosmesis,
    load_heart_transplant,
    load_heart_transplant_states,
    load_heart_transplant_visits,
    load_psoriatic_arthritis,
)
from icsurv.datasets._simulate import make_cox_aalen
from icsurv.datasets._simulate_additive import make_additive_hazards
from icsurv.datasets._simulate_illness_death import make_illness_death
from icsurv.datasets._simulate_panel import make_panel_counts

__all__ = [
    "load_biliary_cirrhosis",
    "load_bladder_tumors",
    "load_breast_cosmesis",
    "load_heart_transplant",
    "load_heart_transplant_states",
    "load_heart_transplant_visits",
    "load_psoriatic_arthritis",
    "make_additive_hazards",
    "make_cox_aalen",
    "make_illness_death",
    "make_panel_counts",
]
