"""Survival analysis for events that are only seen between visits."""

from icsurv import datasets, exceptions, impute, metrics, plot, simulation, stats
from icsurv._learners.boosting import GradientBoostingIC
from icsurv._learners.coxnet import CoxnetIC
from icsurv._models.additive.estimator import AdditiveHazardsIC
from icsurv._models.cox.cox_aalen import CoxAalenIC
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._models.cox.transformation import TransformationIC
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.multi_state.estimator import MultiStateIC
from icsurv._models.panel.estimator import PanelCountMean
from icsurv._models.parametric.estimator import ParametricIC
from icsurv._models.turnbull.estimator import Turnbull
from icsurv._support.wrappers import unwrap
from icsurv._targets.illness_death import IllnessDeathSurv
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.multi_state import MultiStateSurv
from icsurv._targets.panel import PanelCounts
from icsurv._targets.trajectory import Trajectory
from icsurv.metrics._risk_at import RiskAt

__version__ = "0.5.0"
__all__ = [
    "AdditiveHazardsIC",
    "CoxAalenIC",
    "CoxPHIC",
    "CoxnetIC",
    "GradientBoostingIC",
    "IllnessDeathSieve",
    "IllnessDeathSurv",
    "IntervalSurv",
    "MultiStateIC",
    "MultiStateSurv",
    "PanelCountMean",
    "PanelCounts",
    "ParametricIC",
    "RiskAt",
    "Trajectory",
    "TransformationIC",
    "Turnbull",
    "datasets",
    "exceptions",
    "impute",
    "metrics",
    "plot",
    "simulation",
    "stats",
    "unwrap",
]

# Pickles then name the public path, which leaves the private modules free to move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
del _name
