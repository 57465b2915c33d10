"""Real data sets, and generators for published simulation designs."""

from icsurv.datasets._load import load_breast_cosmesis, load_psoriatic_arthritis
from icsurv.datasets._simulate import make_cox_aalen

__all__ = ["load_breast_cosmesis", "load_psoriatic_arthritis", "make_cox_aalen"]
