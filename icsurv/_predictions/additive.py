"""Cumulative hazards of the additive hazards model, made nondecreasing."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.curves import Baseline, curve_is_infinite, curve_values, smoothed_values
from icsurv._design.integrated import Integrated
from icsurv._typing import Bools, Floats, Ints

# Where a curve is not linear between its change points, its maximum is sought on this many more.
_EXTRA_POINTS = 200


@dataclass(frozen=True)
class AdditiveHazards:
    """The running maximum of Λ(t) + β'(Z(t) - reference t): section 5 of Zeng, Cai and Shen."""

    baseline: Baseline
    changes: Floats
    covariates: Integrated
    coef: Floats
    reference: Floats

    def __len__(self) -> int:
        return len(self.covariates)

    def take(self, rows: Ints) -> "AdditiveHazards":
        return replace(self, covariates=self.covariates.take(rows))

    def effect(self) -> Callable[[Floats | float], Floats]:
        """What the covariates add by a time, counted from the earliest entry."""
        start, shift = self.baseline["start"], self.reference @ self.coef
        if self.covariates.function is None:
            slope = self.covariates.X @ self.coef - shift
            return lambda time: slope * np.maximum(time - start, 0)
        initial = self.covariates.at(start)

        def added(time: Floats | float) -> Floats:
            time = np.maximum(time, start)
            return (self.covariates.at(time) - initial) @ self.coef - shift * (time - start)

        return added

    def at(self, times: Floats) -> Floats:
        stops = np.union1d(times, self._grid(self.covariates.function is None, times))
        levels = curve_values(self.baseline, 0, 0, stops)
        levels[curve_is_infinite(self.baseline, 0, 0, stops)] = np.inf
        hazard, highest = np.empty((len(self), len(times))), np.zeros(len(self))
        order, effect = np.argsort(times), self.effect()
        asked = np.split(order, times[order].searchsorted(stops[1:]))
        for time, level, columns in zip(stops, levels, asked, strict=False):
            np.maximum(highest, level + effect(time), out=highest)
            hazard[:, columns] = highest[:, None]
        return hazard

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        """The smoothed hazard that each subject gathers between its own two times."""
        effect, ends = self.effect(), np.array([start, stop])
        highest = np.array(
            [smoothed_values(self.baseline, 0, 0, t) + effect(t) for t in ends]
        ).clip(0)
        grid = self._grid(self.covariates.function is None and self.baseline["sieve"], stop)
        for time, level in zip(grid, smoothed_values(self.baseline, 0, 0, grid), strict=True):
            np.maximum(highest, level + effect(time), out=highest, where=time <= ends)
        return np.maximum(highest[1] - highest[0], 0)

    def negative(self, start: Floats | float, stop: Floats | float) -> Bools:
        """Mark the subjects whose hazard is negative somewhere between their two times."""
        grid = self._grid(self.covariates.function is None, np.asarray(stop), _EXTRA_POINTS // 10)
        grid = np.union1d(grid, [self.baseline["start"], np.max(stop, initial=0)])
        # Between the jumps of a step, the covariates alone make the hazard.
        levels = curve_values(self.baseline, 0, 0, grid) * self.baseline["sieve"]
        finite = ~curve_is_infinite(self.baseline, 0, 0, (grid[1:] + grid[:-1]) / 2)
        effect, found = self.effect(), np.zeros(len(self), dtype=bool)
        before = effect(grid[0])
        for k in np.flatnonzero(finite):
            after = effect(grid[k + 1])
            falls = levels[k + 1] - levels[k] + after - before < -1e-9
            found |= falls & (grid[k] < stop) & (grid[k + 1] > start)
            before = after
        return found

    def _grid(self, linear: bool, times: Floats, size: int = _EXTRA_POINTS) -> Floats:
        extra = np.linspace(self.baseline["start"], self.baseline["stop"], size)
        grid = self.changes if linear else np.union1d(self.changes, extra)
        return grid[grid < times.max(initial=0)]
