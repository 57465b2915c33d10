"""Interval-censored times under the cumulative hazard Λ(t) + β'Z(t)."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._models.additive.likelihood import AdditiveLikelihood
from icsurv._problems.interval import IntervalProblem
from icsurv._solvers.newton import Solution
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

    def _is_unbounded(self, solution: Solution) -> bool:
        return self._gains_survival(solution) or super()._is_unbounded(solution)

    def _is_runaway(self, solution: Solution, information: Floats) -> bool:
        return self._gains_survival(solution) or super()._is_runaway(solution, information)

    @np.errstate(all="ignore")  # a search without an end can leave endless increments
    def _gains_survival(self, solution: Solution) -> bool:
        """The likelihood rewards survival above 1, without limit if only a penalty checks it."""
        point = getattr(solution.point, "whole", solution.point)
        grown = np.cumsum(point.increments)
        places = self.layout.survived[:, 0] + self.layout.origin[0]
        baseline = np.diff(np.interp(places, np.arange(len(grown)), grown), axis=0)
        gained = self.weight @ np.maximum(-baseline[0] - self.Z[:, 0] @ point.coef, 0)
        return gained > max(self.count_events(), 1)
