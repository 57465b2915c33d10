"""The error distributions of accelerated failure time models, by their hazards."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_ndtr

from icsurv._typing import Floats

# At z: the cumulative hazard, the hazard, and the first two derivatives of its logarithm.
Distribution = Callable[[Floats], tuple[Floats, Floats, Floats | float, Floats | float]]


def _extreme_value(z: Floats) -> tuple[Floats, Floats, float, float]:
    hazard = np.exp(np.minimum(z, 300))
    return hazard, hazard, 1.0, 0.0


def _logistic(z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    hazard, survival = expit(z), expit(-z)
    return np.logaddexp(0, z), hazard, survival, -hazard * survival


def _normal(z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    cumulative = -log_ndtr(-z)
    hazard = np.exp(np.minimum(cumulative - z * z / 2, 300)) / np.sqrt(2 * np.pi)
    return cumulative, hazard, hazard - z, hazard * (hazard - z) - 1


DISTRIBUTIONS: dict[str, Distribution] = {
    "weibull": _extreme_value,
    "exponential": _extreme_value,
    "loglogistic": _logistic,
    "lognormal": _normal,
}
