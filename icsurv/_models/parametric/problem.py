"""Interval-censored times under log T = μ + Z'θ + σ W."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import logit

from icsurv._models.parametric.alternatives import RowSums
from icsurv._models.parametric.distributions import DISTRIBUTIONS, WITH_SHAPE, Family
from icsurv._models.parametric.general_likelihood import GeneralParametricLikelihood
from icsurv._models.parametric.likelihood import ParametricLikelihood
from icsurv._problems.base import Fit, TimeProblem
from icsurv._solvers.objective import Objective
from icsurv._targets.delays import as_delays, holds_delays
from icsurv._typing import Floats, Ints

_UNDETERMINED = (
    "The data do not determine the intercept and scale: some stratum has no events, or the "
    "intervals all overlap, or the visit times are too few or too late to tell the shape. Merge "
    "strata, or use distribution='exponential'."
)
_TRUNCATED = (
    "Under these deadlines there is no finite estimate: the delays that were seen are still "
    "growing more common when the deadlines cut them off, so the data do not say how many longer "
    "ones there are. Wait for later deadlines, or fix what is known from elsewhere, such as "
    "scale."
)
_NO_CURE = (
    "The data do not determine the cured share: it runs to 0 or 1 in some stratum, or follow-up "
    "is too short to tell it from a long tail. Leave out cure, or merge strata."
)
_NO_SHAPE = (
    "The data do not determine the shape Q, which runs off. Use 'weibull', 'gamma' or 'lognormal'."
)
_NO_SPREAD = (
    "The scale σ runs to 0, so there is no finite estimate: in some stratum the intervals all "
    "overlap, or the covariates put every subject's time inside its interval. A penalty does not "
    "help. Fit fewer covariates or strata, or fix the scale with distribution='exponential'."
)


@dataclass(frozen=True, kw_only=True)
class ParametricProblem(TimeProblem):
    """Each `stratum` has its own variables of the `family`.

    With a cure, `Z` has the covariates of the timing and of the share along its second axis.
    """

    corrects_baseline: ClassVar[bool] = True

    family: Family
    stratum: Ints

    @property
    def is_plain(self) -> bool:
        """Whether the fast likelihood covers it."""
        family = self.family
        is_usual = family.name not in WITH_SHAPE and family.scale in (None, 1) and not family.cure
        return is_usual and not holds_delays(self.y)

    @cached_property
    def _present(self) -> Ints:
        """The strata, numbered without those that a resample lacks."""
        return (np.cumsum(np.bincount(self.stratum) > 0) - 1)[self.stratum]

    def objective(self) -> Objective:
        if self.is_plain:
            distribution, has_scale = DISTRIBUTIONS[self.family.name], self.family.scale is None
            plain = ParametricLikelihood.build(
                distribution, self.y, self.Z, self._present, self.weight, has_scale, self.penalty
            )
            return self.mixed(plain)
        Z = (
            {"location": self.Z[:, 0], "cure": self.Z[:, 1]}
            if self.family.cure
            else {"location": self.Z}
        )
        general = GeneralParametricLikelihood(
            self.family,
            sums=RowSums.of(self.y, float(self.weight.sum())),
            Z=Z,
            stratum=self._present,
            n_strata=int(self._present.max()) + 1,
            weight=self.weight,
            total_weight=float(self.weight.sum()),
            penalty=self.penalty,
        )
        return self.mixed(general)

    def solve(self, verbose: bool = False) -> Fit:
        objective, n_strata = self.objective(), self._present.max() + 1
        first, *others = (own.repeat(n_strata) for own in self._starts())
        best = self.climb(objective, first, verbose)
        best = self.climb_again(objective, best, [(0 * best.point.coef, own) for own in others])
        fit = self.conclude(objective, best)
        if self.family.scale is None and self._fits_every_interval(fit):
            return replace(fit, doubt=_NO_SPREAD)
        if fit.flat.size and fit.solution.converged and np.isfinite(fit.information).all():
            return fit
        return replace(fit, doubt=self._doubt(fit))

    def _starts(self) -> list[Floats]:
        """Values of the family's variables. A cure can leave more than one maximum."""
        location, log_scale = self._start()
        found = [{"location": location, "log_scale": log_scale, "shape": 0.5, "cure": -2.0}]
        if self.family.cure:
            share = np.clip(self.count_events() / self.weight.sum(), 0.02, 0.9)
            events = self.take(np.flatnonzero(np.isfinite(self.y["right"])))._start()
            found.insert(
                0,
                found[0]
                | {"location": events[0], "log_scale": events[1], "cure": logit(1 - share) - 0.5},
            )
        return [np.array([own[name] for name in self.family.variables]) for own in found]

    def _start(self) -> Floats:
        """The mean and log spread of the log times, with each event at its midpoint."""
        y = self.y
        times = np.where(np.isinf(y["right"]), y["left"], (y["left"] + y["right"]) / 2)
        logs, weight = np.log(times[times > 0]), self.weight[times > 0]
        mean = np.average(logs, weights=weight)
        spread = np.sqrt(np.average((logs - mean) ** 2, weights=weight)) or 1.0
        share = self.count_events() / self.weight.sum()
        return np.array([mean + spread * (0.3 - np.log(share) / 2), np.log(spread)])

    def _fits_every_interval(self, fit: Fit) -> bool:
        """Whether some stratum's fitted times all agree with its data, so less spread gains."""
        y, point, stratum = self.y, fit.point, self._present
        Z = self.Z[:, 0] if self.family.cure else self.Z
        with np.errstate(all="ignore"):
            fitted = np.exp(point.increments[stratum] + Z @ point.coef[: Z.shape[1]])
        outside = ~((fitted >= y["left"] * (1 - 1e-6)) & (fitted <= y["right"] * (1 + 1e-6)))
        misses, events, survivors = (
            np.bincount(stratum, own)
            for own in (outside, np.isfinite(y["right"]), y["left"] > y["entry"])
        )
        return bool(((misses == 0) & (events > 0) & (survivors > 0)).any())

    def _doubt(self, fit: Fit) -> str:
        """What the data do not determine among the family's variables, given θ."""
        point, names = fit.point, self.family.variables
        levels = dict(zip(names, point.increments.reshape(len(names), -1), strict=True))
        if not fit.solution.converged and fit.solution.n_iter == self.max_iter < 100:
            return ""
        if fit.solution.converged:
            with np.errstate(all="ignore"):
                block = point.curvature(np.ones(len(point.increments), dtype=bool)).dense()
            unit = np.ones(len(block))
            unit[: len(levels["location"])] = np.exp(levels.get("log_scale", 0))
            least = 100 * self.weight.sum() * min(fit.solution.gap, 1e-5) + 1e-6 * self.weight.min()
            if (
                np.isfinite(block).all()
                and np.linalg.eigvalsh(block * np.outer(unit, unit))[0] > least
            ):
                return ""
        if np.abs(levels.get("shape", 0)).max() > 5:
            return _NO_SHAPE
        if np.isfinite(as_delays(self.y)["deadline"]).any():
            return _TRUNCATED
        return _NO_CURE if self.family.cure else _UNDETERMINED

    def constant(self) -> float:
        """The fast likelihood has the densities of the log times."""
        exact = (self.y["left"] == self.y["right"]) & self.is_plain
        return -float(self.weight[exact] @ np.log(self.y["right"][exact]))

    def count_events(self) -> float:
        return float(self.weight @ np.isfinite(self.y["right"]))

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), stratum=self.stratum[rows])
