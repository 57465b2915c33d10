"""Integrals over a standard normal, one for each unit, by adaptive Gauss-Hermite quadrature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from icsurv._typing import Floats

# From u, by node and unit, to the logarithms of the integrands.
Integrand: TypeAlias = Callable[[Floats], Floats]
SIZES = (7, 15, 25, 41, 71, 121)
# Nodes stay while the mode is within this many deviations, so that a search ends on fixed ones.
_SLACK, _ROUNDS = 0.3, 25


@dataclass(frozen=True)
class Nodes:
    """They lie around each unit's `centre`, with its `spread`."""

    centre: Floats
    spread: Floats
    size: int = SIZES[0]

    @classmethod
    def plain(cls, n_units: int, size: int = SIZES[0]) -> "Nodes":
        return cls(np.zeros(n_units), np.ones(n_units), size)

    def adapted(self, integrand: Integrand) -> "Nodes":
        """Follow parabolas through three points to each unit's mode."""
        centre, spread = self.centre, self.spread
        for _ in range(_ROUNDS):
            u = centre + spread * np.array([[-1], [0], [1]])
            low, middle, high = integrand(u) - u**2 / 2
            if not np.isfinite([low, middle, high]).any(axis=0).all():
                break  # the data are impossible here
            bend = np.fmax(2 * middle - low - high, 0.3 * spread**2)
            move, ratio = np.nan_to_num((high - low) / (2 * bend)).clip(-8, 8), bend**-0.5
            ratio = np.nan_to_num(ratio, nan=0.3).clip(0.1, 3)
            error = np.maximum(np.abs(move), np.abs(np.log(ratio)))
            if not (error > _SLACK).any():
                break
            stale = error > _SLACK / 2
            centre = centre + stale * (spread * move).clip(-2, 2)
            spread = np.where(stale, spread * np.where(np.abs(move) > 1, ratio**0.5, ratio), spread)
        return replace(self, centre=centre, spread=spread)

    def terms(self, integrand: Integrand) -> tuple[Floats, Floats]:
        """The nodes, and the logarithm of each one's part in its unit's integral."""
        x, weights = (own[:, None] for own in _rule(self.size))
        u = self.centre + self.spread * x
        return u, integrand(u) + (x**2 - u**2) / 2 + np.log(weights * self.spread)

    def logs(self, integrand: Integrand) -> Floats:
        return log_sums(self.terms(integrand)[1])


@cache
def _rule(size: int) -> tuple[Floats, Floats]:
    x, weights = hermegauss(size)
    kept = weights > 1e-25  # no integrand has tails that heavy
    return x[kept], weights[kept] / weights.sum()


def log_sums(logs: Floats) -> Floats:
    """Down the first axis."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))
