"""Likelihood-ratio limits for a survival function that has no covariates.

The likelihood is concave in the hazard, so its maximum under a constraint on S(t) is the free
maximum once a subject of some weight is added: one who is event-free at t, to raise S(t), or
one whose event is before t, to lower it. Each limit is a search over that weight.
"""

import numpy as np
from scipy.optimize import brentq

from icsurv._problems.interval import without_covariates
from icsurv._typing import Floats, Target


class SurvivalProfile:
    """One side of the profile likelihood of S(time). `converged` covers every fit so far."""

    def __init__(
        self, y: Target, weight: Floats, time: float, raising: bool, tol: float, max_iter: int
    ) -> None:
        entry = y["entry"].min()
        added = (time, np.inf, entry) if raising else (entry, time, entry)
        y = np.append(y, np.array(added, dtype=y.dtype))
        self._problem = without_covariates(y, np.append(weight, 1.0), tol, max_iter)
        layout = self._problem.layout
        self._raising, self._before = raising, layout.upper <= time
        self._certain = bool((layout.absorbed[self._before] > 0).any())
        self._increments, self.converged = layout.start, True

    def limit(self, log_likelihood: float, critical: float) -> float:
        """The S(time) at which the likelihood ratio to the free maximum reaches `critical`."""
        if self._certain:
            return 0.0
        found: dict[float, tuple[float, float]] = {}

        def excess(pull: float) -> float:
            if pull not in found:
                value, survival = self._fit(pull)
                found[pull] = np.sqrt(2 * max(log_likelihood - value, 0)), survival
            return found[pull][0] - np.sqrt(critical)

        n = self._problem.weight.sum()
        low = high = np.sqrt(n)
        while excess(high) < 0:
            if found[high][1] == float(self._raising) or high > 1e6 * n:
                return found[high][1]
            low, high = high, 4 * high
        while excess(low) > 0:
            if low < 1e-9:
                return found[low][1]
            low, high = low / 4, low
        if low < high:
            brentq(excess, low, high, rtol=1e-3)
        roots, values = np.array([found[pull] for pull in sorted(found)]).T
        return float(np.interp(critical, np.maximum.accumulate(roots) ** 2, values))

    def _fit(self, pull: float) -> tuple[float, float]:
        """The log-likelihood of the real subjects and S(time), when the added one has a weight."""
        problem = self._problem
        objective = problem.objective(np.append(problem.weight[:-1], pull))
        solution = problem.climb(objective, self._increments, False)
        self._increments = solution.point.increments
        self.converged &= solution.converged
        hazard = self._increments[self._before].sum()
        added = -hazard if self._raising else np.log(-np.expm1(-hazard))
        return solution.point.value - pull * added, float(np.exp(-hazard))
