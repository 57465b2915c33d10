"""Wald limits for a mean function from Chernoff's distribution: (5) of Sen and Banerjee (2007).

They need the slope of the mean function and the density of visits. Both come from Gaussian
kernels, reflected at the ends of the visits' range, with bandwidths chosen by cross-validation.
"""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import xlogy

from icsurv._models.panel.isotonic import PooledVisits
from icsurv._pointwise.limit_laws import chernoff
from icsurv._typing import Floats

_BINS = 256
_BANDWIDTHS = _BINS * np.geomspace(0.02, 0.5, 15)  # in bins
_FOLDS = 5


def wald_limits(visits: PooledVisits, times: Floats, level: float) -> Floats:
    """Lower and upper limits, with shape (2, n_times)."""
    edges = np.linspace(visits.time[0], visits.time[-1], _BINS + 1)
    width, middles = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    slope = np.interp(times, middles, _growth(visits, edges)) / width
    density = np.interp(times, middles, _visits_per_bin(visits, edges)) / width
    estimate = visits.mean_at(times)
    variance = estimate * (1 - estimate if visits.one_jump else visits.dispersion(times))
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.where(density > 0, np.cbrt(variance * slope / (2 * density)), np.inf)
    reach = 2 * scale * chernoff.ppf((1 + level) / 2)
    return np.array([estimate - reach, estimate + reach])


@cache
def _kernels() -> Floats:
    """One symmetric smoothing matrix for each bandwidth."""
    return np.array([gaussian_filter1d(np.eye(_BINS), bandwidth) for bandwidth in _BANDWIDTHS])


def _visits_per_bin(visits: PooledVisits, edges: Floats) -> Floats:
    """The smoothed number of visits, by least-squares cross-validation."""
    counts = np.histogram(visits.time, edges, weights=visits.weight)[0]
    smooth = _kernels() @ counts
    left_out = smooth - _kernels().diagonal(axis1=1, axis2=2)
    return smooth[((smooth**2).sum(axis=1) - 2 * left_out @ counts).argmin()]


def _growth(visits: PooledVisits, edges: Floats) -> Floats:
    """The smoothed growth of the mean in each bin, by the pseudo-likelihood of held-out folds."""
    scores = np.zeros(len(_BANDWIDTHS))
    for held_out in _folds(visits):
        train = visits.reweighted(np.maximum(visits.subject_weight - held_out, 0))
        test, levels = visits.reweighted(held_out), train.mean_at(edges)
        for k, growth in enumerate(_kernels() @ np.diff(levels)):
            smooth = np.append(levels[0], growth).cumsum()
            # A trace of the overall mean keeps an early event from ruling out every bandwidth.
            mean = np.interp(visits.time, edges, smooth) + visits.mean[-1] / visits.weight.sum()
            scores[k] += (xlogy(test.total, mean) - test.weight * mean).sum()
    return _kernels()[scores.argmax()] @ np.diff(visits.mean_at(edges))


def _folds(visits: PooledVisits) -> Floats:
    """Deal the subjects out in the order of their histories. Return each fold's weights."""
    order = np.argsort(visits.panel.ranks(), kind="stable")
    passed = np.append(0, visits.subject_weight[order].cumsum())
    rounds, rest = np.divmod(passed, _FOLDS)
    folds = np.empty((_FOLDS, len(order)))
    folds[:, order] = np.diff(rounds + np.clip(rest - np.arange(_FOLDS)[:, None], 0, 1))
    return folds
