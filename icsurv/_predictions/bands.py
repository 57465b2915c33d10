"""Limits that hold at all times at once."""

from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from icsurv._inference.factored_covariance import root_of
from icsurv._predictions.limits import standard_errors
from icsurv._typing import Floats

_N_POINTS = 2**12


class Band(float):
    """A confidence level that is to hold at all the times of a curve at once."""


@cache
def _normal_points(dimension: int) -> Floats:
    """Evenly spread and always the same, so that a band is a function of the fit."""
    return ndtri(qmc.Sobol(dimension, seed=0).random(_N_POINTS).clip(1e-12)).T


def widening(deviations: Floats, level: float) -> Floats:
    """The factor by which standard errors must grow for their limits to hold all at once.

    The error of each estimate is the sum along the last axis of its `deviations`, with standard
    normal weights. The axis before that runs over the estimates of one band. The band reaches as
    many standard errors as the largest of their errors stays within, with the chance `level`.
    """
    n_estimates, pointwise = deviations.shape[-2], ndtri((1 + level) / 2)
    factors = np.ones(deviations.shape[:-2])
    # Estimates that are independent need the most.
    most = ndtri((1 + level ** (1 / max(n_estimates, 1))) / 2) / pointwise
    for band in np.ndindex(factors.shape):
        with np.errstate(all="ignore"):
            units = deviations[band] / np.linalg.norm(deviations[band], axis=1, keepdims=True)
        units = units[np.isfinite(units).all(axis=1)]
        if units.size:
            axes, sizes, _ = np.linalg.svd(units, full_matrices=False)
            kept = sizes > 1e-3
            # Rounding must not turn an axis against the points.
            axes *= np.where(axes[0] < 0, -1, 1)
            if kept.sum() > 1:
                errors = axes[:, kept] * sizes[kept] @ _normal_points(kept.sum())
                largest = np.abs(errors).max(axis=0)
                factors[band] = np.quantile(largest, level) / pointwise
    return factors.clip(1, most)


def errors_of(deviations: Floats, level: float) -> Floats:
    """Standard errors. For a `Band` they are widened, to hold all along the second axis."""
    errors = np.linalg.norm(deviations, axis=-1)
    if not isinstance(level, Band):
        return errors
    return errors * widening(np.moveaxis(deviations, 1, -2), level)[:, None]


def delta_errors(gradients: Floats, covariance: Floats, level: float) -> Floats:
    """The same, from gradients along the last axis."""
    if isinstance(level, Band):
        return errors_of(gradients @ root_of(covariance), level)
    return standard_errors(gradients, covariance)
