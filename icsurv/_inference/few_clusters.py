"""Widen the covariance of a fit with a frailty, whose variance few clusters estimate poorly.

Maximum likelihood underestimates that variance, by the share of the clusters that the other
parameters use up, and a normal quantile ignores its error. Both matter only as far as a parameter
is estimated between clusters. With large clusters of one size, this gives the variance of the t
statistic in a regression of their means.
"""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._inference.sandwich import t_variance
from icsurv._typing import Floats


@dataclass(frozen=True)
class FewClusters:
    """The `count` of equally telling clusters that the data are worth, and how many are `spent`.

    To the frailty's own variance they are worth `count_for_sigma`, which a skewed law makes more.
    """

    count: float
    spent: float
    count_for_sigma: float

    @property
    def _for_sigma(self) -> "FewClusters":
        return replace(self, count=self.count_for_sigma)

    @property
    def df(self) -> float:
        return max(self.count - self.spent, 3)

    @property
    def log_bias(self) -> float:
        """How far the logarithm of the frailty's variance falls short, on average."""
        return float(np.log1p((self.spent + 1) / (self._for_sigma.df - 1)))

    def factor(self, share: Floats) -> Floats:
        """On a variance, of which a `share` is due to the frailty: REML's, and Satterthwaite's."""
        share = share.clip(1e-9, 1)
        return (1 + share * self.spent / self.df) * t_variance(self.df / share**2)

    def widen(self, covariance: Floats, between: Floats) -> Floats:
        """`between` is the part of the inverse of the `covariance` that lies between clusters."""
        unit = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        root = unit[:, None] * vectors * np.sqrt(values.clip(0))
        shares, directions = np.linalg.eigh(root.T @ between @ root)
        root = root @ directions
        return covariance + (root * (self.factor(shares) - 1)) @ root.T

    def widen_coef(self, covariance: Floats, between: Floats) -> Floats:
        """The same for θ. It ends in the frailty's σ, which is known only between clusters."""
        with_sigma = np.outer(covariance[-1], covariance[-1]) / covariance[-1, -1]
        given_sigma = self.widen((covariance - with_sigma)[:-1, :-1], between[:-1, :-1])
        return np.pad(given_sigma, (0, 1)) + self._for_sigma.factor(np.ones(1)) * with_sigma
