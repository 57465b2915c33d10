"""Interval-censored times under log T = μ + Z'θ + σ W."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from icsurv._models.parametric.distributions import DISTRIBUTIONS
from icsurv._models.parametric.likelihood import ParametricLikelihood
from icsurv._problems.base import Fit, TimeProblem
from icsurv._typing import Floats, Ints

_NO_SPREAD = (
    "The scale σ runs to 0, so there is no finite estimate: in some stratum the intervals all "
    "overlap, or the covariates put every subject's time inside its interval. A penalty does not "
    "help. Fit fewer covariates or strata, or fix the scale with distribution='exponential'."
)


@dataclass(frozen=True, kw_only=True)
class ParametricProblem(TimeProblem):
    """Each `stratum` has its own μ and σ."""

    corrects_baseline: ClassVar[bool] = True

    distribution: str
    stratum: Ints

    def solve(self, verbose: bool = False) -> Fit:
        has_scale = self.distribution != "exponential"
        stratum = (np.cumsum(np.bincount(self.stratum) > 0) - 1)[self.stratum]
        objective = ParametricLikelihood.build(
            DISTRIBUTIONS[self.distribution],
            self.y,
            self.Z,
            stratum,
            self.weight,
            has_scale,
            self.penalty,
        )
        start = self._start()[: 1 + has_scale].repeat(objective.n_strata)
        fit = self.conclude(objective, self.climb(objective, start, verbose))
        if has_scale and self._fits_every_interval(fit, stratum):
            return replace(fit, doubt=_NO_SPREAD)
        if fit.flat.size and fit.solution.converged and np.isfinite(fit.information).all():
            return fit
        if self._is_determined(fit, objective):
            return fit
        doubt = (
            "The data do not determine the intercept and scale: some stratum has no events, or the "
            "intervals all overlap, or the visit times are too few or too late to tell the shape. "
            "Merge strata, or use distribution='exponential'."
        )
        return replace(fit, doubt=doubt)

    def _start(self) -> Floats:
        """The mean and log spread of the log times, with each event at its midpoint."""
        y = self.y
        times = np.where(np.isinf(y["right"]), y["left"], (y["left"] + y["right"]) / 2)
        logs, weight = np.log(times[times > 0]), self.weight[times > 0]
        mean = np.average(logs, weights=weight)
        spread = np.sqrt(np.average((logs - mean) ** 2, weights=weight)) or 1.0
        share = self.count_events() / self.weight.sum()
        return np.array([mean + spread * (0.3 - np.log(share) / 2), np.log(spread)])

    def _fits_every_interval(self, fit: Fit, stratum: Ints) -> bool:
        """Whether some stratum's fitted times all agree with its data, so less spread gains."""
        y, point = self.y, fit.point
        with np.errstate(all="ignore"):
            fitted = np.exp(point.increments[stratum] + self.Z @ point.coef)
        outside = ~((fitted >= y["left"] * (1 - 1e-6)) & (fitted <= y["right"] * (1 + 1e-6)))
        misses, events, survivors = (
            np.bincount(stratum, own)
            for own in (outside, np.isfinite(y["right"]), y["left"] > y["entry"])
        )
        return bool(((misses == 0) & (events > 0) & (survivors > 0)).any())

    def _is_determined(self, fit: Fit, objective: ParametricLikelihood) -> bool:
        point, k = fit.point, objective.n_strata
        if not fit.solution.converged:
            return fit.solution.n_iter == self.max_iter < 100
        with np.errstate(all="ignore"):
            block = point.curvature(np.ones(len(point.increments), dtype=bool)).dense()
        unit = np.append(np.exp(point.increments[k:]), np.ones(k))
        least = 100 * self.weight.sum() * min(fit.solution.gap, 1e-5) + 1e-6 * self.weight.min()
        return bool(np.linalg.eigvalsh(block * np.outer(unit, unit))[0] > least)

    def constant(self) -> float:
        exact = self.y["left"] == self.y["right"]
        return -float(self.weight[exact] @ np.log(self.y["right"][exact]))

    def count_events(self) -> float:
        return float(self.weight @ np.isfinite(self.y["right"]))

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), stratum=self.stratum[rows])
