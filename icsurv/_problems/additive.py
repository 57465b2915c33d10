"""Interval-censored times under the cumulative hazard Λ(t) + β'Z(t)."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.additive import AdditiveLikelihood
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._problems.interval import IntervalProblem
from icsurv._solvers.objective import Objective
from icsurv._typing import Floats


@dataclass(frozen=True, kw_only=True)
class AdditiveProblem(IntervalProblem):
    """`Z` has shape (n, 2, n_coef): its growth while event-free, and over the event's stretch.

    The stretch of an exact time is its whole piece of the sieve, at the rate of that instant.
    """

    def objective(self, weight: Floats) -> Objective:
        none, share = np.empty((len(weight), 0)), self.generators.share
        alone = IntervalLikelihood.build(self.layout, share, none, weight, self.density, none[:0])
        return AdditiveLikelihood.build(alone, self.Z, self.penalty)
