"""Integrals over a standard normal, one for each unit, by adaptive Gauss-Hermite quadrature.

With the rule's points x and weights w, and u = centre + spread x near the integrand's mode,

    ∫ f(u) φ(u) du ≈ Σ w spread f(u) φ(u) / φ(x)

(Liu and Pierce, 1994, Biometrika 81, 624-629).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from icsurv._typing import Floats

# From u, by node and unit, to the logarithms of the integrands.
Integrand: TypeAlias = Callable[[Floats], Floats]
SIZES = (7, 15, 25, 41, 71, 121, 201, 341)
# Nodes stay while the mode is within this many deviations, so that a search ends on fixed ones.
_SLACK, _ROUNDS = 0.3, 25


@dataclass
class Resolution:
    """Which of some `sizes` a likelihood's rule of quadrature has now. The search raises it.

    `n_terms` is the weighted number of integrals, and `complaint` warns of an `{error}` that even
    the last size leaves. `allowed` is the error that a maximum's log-likelihood may have, in all or
    by term. A rule that `is_rough` is smooth in the parameters, but never close to exact. It is
    raised only where a search ends, and judged by each row's error.
    """

    sizes: tuple[int, ...]
    n_terms: float
    complaint: str
    level: int = 0
    allowed: tuple[float, float] = (1e-6, 1e-8)
    is_rough: bool = False

    @property
    def size(self) -> int:
        return self.sizes[self.level]

    @property
    def tolerance(self) -> float:
        return max(self.allowed[0], self.allowed[1] * self.n_terms)

    @property
    def is_finest(self) -> bool:
        return self.level == len(self.sizes) - 1


@dataclass(frozen=True)
class Nodes:
    """They lie around each unit's `centre`, with its `spread`.

    Those of the rule that have up to the `least_weight` are left out: few tails are that heavy.
    """

    centre: Floats
    spread: Floats
    size: int = SIZES[0]
    least_weight: float = 1e-25

    @classmethod
    def plain(cls, n_units: int, size: int = SIZES[0]) -> "Nodes":
        return cls(np.zeros(n_units), np.ones(n_units), size)

    def adapted(self, integrand: Integrand) -> "Nodes":
        """Follow parabolas through three points to each unit's mode."""
        centre, spread = self.centre, self.spread
        pace, before = np.ones(len(centre)), np.zeros((2, len(centre)))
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
            ratio = np.where(np.abs(move) > 1, ratio**0.5, ratio)
            change = np.array([(spread * move).clip(-2, 2), np.log(ratio)]) * (error > _SLACK / 2)
            # Beside a cliff, as for a unit without events under a wide frailty, whole moves swing
            # back and forth for ever. The value would then change with every evaluation.
            swung = (change * before < 0) & (np.abs(change) > 0.5 * np.abs(before))
            pace[swung.any(axis=0) & (error > _SLACK)] /= 2
            centre, spread = centre + pace * change[0], spread * np.exp(pace * change[1])
            before = change
        return replace(self, centre=centre, spread=spread)

    def terms(self, integrand: Integrand) -> tuple[Floats, Floats]:
        """The nodes, and the logarithm of each one's part in its unit's integral."""
        x, weights = (own[:, None] for own in _rule(self.size, self.least_weight))
        u = self.centre + self.spread * x
        return u, integrand(u) + (x**2 - u**2) / 2 + np.log(weights * self.spread)

    def logs(self, integrand: Integrand) -> Floats:
        return log_sums(self.terms(integrand)[1])


@cache
def _rule(size: int, least_weight: float) -> tuple[Floats, Floats]:
    x, weights = hermegauss(size)
    kept = weights > least_weight
    return x[kept], weights[kept] / weights.sum()


def log_sums(logs: Floats) -> Floats:
    """Down the first axis."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))
