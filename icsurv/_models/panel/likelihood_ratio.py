"""The pseudo-likelihood ratio for the value of a mean function (Sen and Banerjee, 2007)."""

import numpy as np
from scipy.optimize import brentq, isotonic_regression
from scipy.special import kl_div

from icsurv._models.panel.isotonic import PooledVisits
from icsurv._pointwise.limit_laws import critical_values, local_regularity, tail_probability
from icsurv._typing import Floats

# For one-jump data the variance factor is 0 at a mean of 1, so the search stops just short.
_ALMOST_ONE = 1 - 1e-7


class PseudoRatio:
    """The statistic for Λ(time) = value, divided by the variance factor, as a function of value.

    Under the constraint, the visits before the time and those after it have their own isotonic
    regressions, cut off at the value.
    """

    def __init__(self, visits: PooledVisits, time: float, dispersion: float | None) -> None:
        """`dispersion` is None for one-jump data, whose variance factor is 1 - value."""
        self._dispersion, self.estimate = dispersion, float(visits.mean_at(np.array(time)))
        before, after = (visits.time.searchsorted(time, side) for side in ("left", "right"))
        observed = visits.total / visits.weight
        levels, weights, fitted = [], [], visits.deviance
        for part in (slice(before), slice(before, after), slice(after, None)):
            own = isotonic_regression(observed[part], weights=visits.weight[part])
            levels.append(own.x[own.blocks[:-1]])
            weights.append(own.weights)
            fitted -= visits.weight[part] @ kl_div(observed[part], own.x)
        self._side = np.repeat([-1, 0, 1], [len(own) for own in levels])
        self._level, self._weight = np.concatenate(levels), np.concatenate(weights)
        self._fitted = fitted

    def __call__(self, value: float) -> float:
        cut = self._side * (self._level - value) <= 0
        excess = self._weight[cut] @ kl_div(self._level[cut], value) - self._fitted
        return 2 * max(excess, 0) / (self._dispersion or 1 - min(value, _ALMOST_ONE))

    def limits(self, critical: float) -> tuple[float, float]:
        """The ends of the set of values whose statistic is at most `critical`."""
        most = np.inf if self._dispersion else 1.0
        inside = min(self.estimate, most * _ALMOST_ONE)
        lower = self._crossing(critical, inside, inside / 2, 0.5) if inside else 0.0
        if not (self._side >= 0).any() or (most == 1 and self(_ALMOST_ONE) <= critical):
            return lower, most
        outside = _ALMOST_ONE if most == 1 else 2 * max(inside, self._level.max() or 1)
        return lower, self._crossing(critical, inside, outside, 2)

    def _crossing(self, critical: float, inside: float, outside: float, factor: float) -> float:
        if self(inside) > critical:  # at a level so low that rounding error decides
            return inside
        while self(outside) <= critical:
            inside, outside = outside, outside * factor
        return brentq(
            lambda value: self(value) - critical, inside, outside, xtol=1e-300, rtol=1e-10
        )


def ratio_limits(visits: PooledVisits, times: Floats, level: float) -> Floats:
    """Lower and upper limits, with shape (2, n_times)."""
    critical = critical_values(level, _regularity(visits, times))
    pairs = zip(_ratios(visits, times), critical, strict=True)
    return np.array([ratio.limits(own) for ratio, own in pairs]).reshape(-1, 2).T


def ratio_test(visits: PooledVisits, time: float, value: float) -> tuple[float, float]:
    """The statistic for Λ(time) = value, and its p-value."""
    times = np.array([time])
    statistic = _ratios(visits, times)[0](value)
    return statistic, tail_probability(statistic, _regularity(visits, times)[0])


def _ratios(visits: PooledVisits, times: Floats) -> list[PseudoRatio]:
    factors = [None] * len(times) if visits.one_jump else visits.dispersion(times).tolist()
    return [PseudoRatio(visits, *pair) for pair in zip(times, factors, strict=True)]


def _regularity(visits: PooledVisits, times: Floats) -> Floats:
    """Between visit times the paper's D holds. At one, the visits there pin the value down."""
    grows, place = np.diff(visits.mean, prepend=0) > 0, visits.time.searchsorted(times)
    return np.where(np.isin(times, visits.time), local_regularity(grows, place), 0)
