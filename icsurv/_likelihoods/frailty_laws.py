"""A frailty as a function of a standard normal u, and survival averaged over it.

The log-normal is exp(σu), and the gamma is its quantile at Φ(u), with mean 1. Both have the
variance parameter σ², so no variance is an ordinary point of the likelihood, and σ may have either
sign. Quantiles carry a law to the normal as in Nelson et al. (2006, Journal of Computational and
Graphical Statistics 15, 39-57).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammainccinv, gammaincinv, gammaln, log_ndtr, logsumexp, ndtr, wrightomega

from icsurv._typing import Floats

FRAILTIES = ("gamma", "lognormal", None)
_GRID = np.linspace(-12, 12, 301)
_LOG_HAZARDS = np.linspace(-40, 60, 1001)
# Central differences of the fourth order: for a value, and its first two derivatives.
STENCIL = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_STEP = 2e-3
# Even steps in u integrate the steep fall of exp(-frailty^power * hazard) better than Gauss's rule.
_EVEN_NODES = np.linspace(-7, 8, 61)


def _log_gamma_quantiles(sigma: float) -> Floats:
    u = _GRID if sigma >= 0 else -_GRID
    sigma = abs(sigma)
    if sigma < 1e-3:  # the Cornish-Fisher series
        return sigma * u - sigma**2 * (u**2 + 2) / 6 + sigma**3 * (u**3 + 5 * u) / 36
    shape = sigma**-2
    quantile, is_low = np.empty(len(u)), u < 0
    quantile[is_low] = gammaincinv(shape, ndtr(u[is_low]))
    quantile[~is_low] = gammainccinv(shape, ndtr(-u[~is_low]))
    tiny = (log_ndtr(u) + gammaln(shape + 1)) / shape
    return np.where(tiny < -40, tiny, np.log(quantile.clip(1e-300))) - np.log(shape)


@lru_cache(maxsize=8)
def _gamma_cubics(sigma: float) -> Floats:
    """Quantiles are too slow to find at every node, so they and their derivatives are splines.

    The coefficients are by derivative, falling power of the share of a step, and step of the grid.
    """
    around = np.array([_log_gamma_quantiles(sigma + _STEP * k) for k in range(-2, 3)])
    spline = CubicSpline(np.arange(len(_GRID)), (STENCIL @ around).T / _STEP ** np.arange(3))
    return np.ascontiguousarray(spline.c.transpose(2, 0, 1))


def _on_grid(cubics: Floats, u: Floats) -> Floats:
    """The grid is even, so no point needs a search for its step."""
    share = (np.clip(u, _GRID[0], _GRID[-1]) - _GRID[0]) * ((len(_GRID) - 1) / np.ptp(_GRID))
    step = np.fmin(share, len(_GRID) - 2).astype(np.intp)
    share -= step
    found = cubics[0].take(step)
    for coefficients in cubics[1:]:
        found *= share
        found += coefficients.take(step)
    return found


@lru_cache(maxsize=8)
def _lognormal_spline(sigma: float) -> CubicSpline:
    """The logarithm of the marginal cumulative hazard, in that of the conditional one."""
    logs, sigma = _LOG_HAZARDS[:, None], max(abs(sigma), 1e-8)
    steps = np.linspace(-9, 9 + sigma, 501)
    u = steps - wrightomega(logs + 2 * np.log(sigma)) / sigma  # around the mode
    heights, hazard = (
        -(u**2) / 2 + np.log((steps[1] - steps[0]) / np.sqrt(2 * np.pi)),
        np.exp(logs + sigma * u),
    )
    large = -logsumexp(heights - hazard, axis=1)
    small = -np.log1p((np.exp(heights) * np.expm1(-hazard)).sum(axis=1).clip(-0.5))
    return CubicSpline(_LOG_HAZARDS, np.log(np.where(large < 1e-3, small, large)))


@dataclass(frozen=True)
class Law:
    """The frailty multiplies a rate of counts, and raised to the `power` it multiplies a hazard."""

    kind: str
    sigma: float
    power: float = 1.0

    def log(self, u: Floats, order: int = 0) -> Floats:
        """The log frailty, or its first or second derivative in σ."""
        if self.kind == "lognormal":
            return (self.sigma * u).clip(-200, 200) if order == 0 else u * (order == 1)
        found = _on_grid(self._cubics[order], u)
        return np.maximum(found, -200) if order == 0 else found

    @cached_property
    def _cubics(self) -> Floats:
        return _gamma_cubics(float(np.clip(np.nan_to_num(self.sigma), -50, 50)))

    def logs(self, u: Floats) -> Floats:
        """Along a last axis: the log frailty, and its two derivatives in σ."""
        return np.stack([self.log(u, order) for order in range(3)], axis=-1)

    @property
    def mean(self) -> float:
        return 1.0 if self.kind == "gamma" else float(np.exp(self.sigma**2 / 2))

    def on_hazard(self, frailty: Floats) -> Floats:
        """What some frailties multiply a hazard by."""
        return (
            frailty if self.power == 1 else np.exp((self.power * np.log(frailty)).clip(-200, 200))
        )

    def nodes(self) -> tuple[Floats, Floats]:
        """Frailties and their chances, which stand for the law."""
        u = _EVEN_NODES if self.sigma else np.zeros(1)
        chances = np.exp(-(u**2) / 2)
        return np.exp(self.log(u)), chances / chances.sum()

    def among_survivors(self, hazard: Floats) -> tuple[Floats, Floats]:
        """The chances of the `nodes` after a hazard, along a last axis; and minus log survival."""
        frailty, chances = self.nodes()
        logs = np.log(chances) - hazard.clip(0, 1e200)[..., None] * self.on_hazard(frailty)
        total = logsumexp(logs, axis=-1)
        return np.exp(logs - total[..., None]), np.where(hazard > 0, -total, 0).clip(0)

    def marginal(self, hazard: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the logarithm of the mean survival, and its two derivatives in the hazard."""
        if self.power != 1:
            (chances, value), factor = self.among_survivors(hazard), self.on_hazard(self.nodes()[0])
            return value, chances @ factor, (chances @ factor) ** 2 - chances @ factor**2
        variance = max(self.sigma**2, 1e-100)
        if self.kind == "gamma":
            slope = 1 / (1 + variance * hazard)
            return np.log1p(variance * hazard) / variance, slope, -variance * slope**2
        near = hazard.clip(*np.exp(_LOG_HAZARDS[[0, -1]]))
        value, power, bend = (_lognormal_spline(self.sigma)(np.log(near), k) for k in range(3))
        ratio = np.exp(value) / near
        return ratio * hazard, ratio * power, ratio * (power**2 - power + bend) / near


NO_FRAILTY = Law("lognormal", 0.0, 0.0)
