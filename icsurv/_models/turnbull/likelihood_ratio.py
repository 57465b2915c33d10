"""Likelihood-ratio limits for a survival function that has no covariates.

The likelihood is concave in the hazard, so its maximum under a constraint on S(t) is the free
maximum once a subject of some weight is added: one who is event-free at t, to raise S(t), or
one whose event is before t, to lower it. Each limit is a search over that weight, the pull.
"""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from icsurv._pointwise.limit_laws import critical_values, local_regularity
from icsurv._problems.interval import without_covariates
from icsurv._targets.times import INSTANT
from icsurv._typing import Bools, Floats, Target

_MOST_FITS = 60


@dataclass
class SurvivalProfile:
    """The profile likelihood of S(time) / S(start) around Turnbull's fit of y.

    `intervals` are those of the fit, and `grows` marks its jumps. `converged` covers every refit
    so far.
    """

    y: Target
    weight: Floats
    log_likelihood: float
    intervals: Floats
    grows: Bools
    start: float
    max_iter: int
    converged: bool = True
    # The last limit on each side is a good start for one at a nearby time.
    _last: dict[bool, tuple[float, Floats, Floats]] = field(default_factory=dict)

    def critical(self, times: Floats, level: float) -> Floats:
        opens, closes = self.intervals.T
        place = closes.searchsorted(times - INSTANT)
        return critical_values(level, local_regularity(self.grows, place, opens == closes))

    def limit(self, time: float, raising: bool, critical: float) -> float:
        """The survival at which the likelihood ratio to the free maximum reaches `critical`."""
        side, reach = _Side(self, time, raising), np.sqrt(critical)
        if side.certain:
            return 0.0
        n = self.weight.sum()
        pull, *before = self._last.get(raising, (np.sqrt(n), np.empty(0), np.empty(0)))
        side.resume(*before)
        low, high, known = 0.0, np.inf, (0.0, 0.0)
        for _ in range(_MOST_FITS):
            root, survival, slope = side.fit(pull)
            if abs(root / reach - 1) < 3e-3:
                self._last[raising] = pull, side.upper, side.increments
                # The pull is a Lagrange multiplier, so it gives the slope of the profile.
                return float(np.clip(survival * np.exp(slope * root * (reach - root)), 0, 1))
            if (root < reach and (survival == float(raising) or pull > 1e6 * n)) or pull < 1e-9:
                break
            low, high = (pull, high) if root < reach else (low, pull)
            rise = (root - known[1]) / (pull - known[0])
            known, pull = (pull, root), pull + (reach - root) / rise if rise > 0 else np.inf
            if not low < pull < min(high, 4 * known[0]):
                pull = 4 * low if high == np.inf else (low + high) / 2
        return survival

    def quantile_limit(self, survival: float, raising: bool, level: float) -> float:
        """The first time at which one limit of the curve is at `survival` or below."""
        ends = np.unique(np.concatenate([[self.start], self.y["left"], self.y["right"]]))
        ends = ends[(ends >= self.start) & (ends < np.inf)]
        # A limit is constant between the ends, so one time stands for each gap.
        times = np.column_stack([(ends[:-1] + ends[1:]) / 2, ends[1:]]).ravel()
        self._last.pop(raising, None)

        def reached(k: int) -> bool:
            return (
                self.limit(times[k], raising, self.critical(times[k : k + 1], level)[0]) <= survival
            )

        first = bisect_left(range(len(times)), True, key=reached)
        if first == len(times):
            return np.inf if raising else float(ends[-1])
        return float(ends[(first + 1) // 2])


class _Side:
    """The fits with one added subject."""

    def __init__(self, profile: SurvivalProfile, time: float, raising: bool) -> None:
        y, start = profile.y, profile.start
        added = (time, np.inf, start) if raising else (start, time, start)
        y, weight = np.append(y, np.array(added, dtype=y.dtype)), np.append(profile.weight, 1.0)
        self._problem = without_covariates(y, weight, 1e-5, profile.max_iter)
        layout = self._problem.layout
        self._profile, self._raising, self.upper = profile, raising, layout.upper
        self._within = (layout.upper <= time) & ((layout.upper > start) | (start == 0))
        self.certain = bool((layout.absorbed[self._within] > 0).any())
        self._objective, self.increments = self._problem.likelihood(weight), layout.start

    def resume(self, upper: Floats, increments: Floats) -> None:
        """Start from the jumps of another fit, each moved to the cell that ends at or after it."""
        cell = self.upper[1:].searchsorted(upper[increments > 0]).clip(0, len(self.upper) - 2) + 1
        moved: Any = (
            np.bincount(cell, increments[increments > 0], len(self.upper)) * self._objective.usable
        )
        with np.errstate(all="ignore"):
            if len(cell) and np.isfinite(self._objective.at(np.empty(0), moved).value):
                self.increments = moved

    def fit(self, pull: float) -> tuple[float, float, float]:
        """The root of the ratio, the survival, and the slope of its logarithm in half the ratio."""
        problem, base = self._problem, self._objective
        weight = np.append(problem.weight[:-1], pull)[base.order]
        objective = replace(base, weight=weight[: len(base.weight)], exposure=weight)
        solution = problem.climb(objective, self.increments)
        self.increments = solution.point.increments
        self._profile.converged &= solution.converged
        hazard = self.increments[self._within].sum()
        added = -hazard if self._raising else np.log(-np.expm1(-hazard))
        ratio = 2 * max(self._profile.log_likelihood - solution.point.value + pull * added, 0)
        return (
            np.sqrt(ratio),
            float(np.exp(-hazard)),
            (1 if self._raising else -np.expm1(hazard)) / pull,
        )
