"""Data drawn from a model, and what a planned study would show."""

from icsurv.simulation._assume import assume
from icsurv.simulation._power import power
from icsurv.simulation._simulate import simulate

__all__ = ["assume", "power", "simulate"]
