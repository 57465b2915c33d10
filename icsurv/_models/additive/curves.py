"""Cumulative hazards of the additive hazards model, made nondecreasing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from icsurv._baselines.curves import (
    Baseline,
    curve_is_infinite,
    curve_rates,
    curve_values,
    smoothed_values,
)
from icsurv._models.additive.integrated_covariates import Integrated
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.increments import Uncertainty, ramps, rate_ramps
from icsurv._predictions.limits import standard_errors
from icsurv._typing import Bools, Floats, Ints

# Where a curve is not linear between its change points, its maximum is sought on this many more.
_EXTRA_POINTS = 200
# Noise alone makes a curve dip where the baseline is level, but seldom by this share of its growth.
_NOTABLE_FALL = 0.02
# In standard errors. The deepest of many falls is tested, and a rate of 0 has a long upper tail.
_BEYOND_CHANCE = 4.0


@dataclass(frozen=True)
class AdditiveHazards(Curves):
    """The running maximum of Λ(t) + β'(Z(t) - reference t): section 5 of Zeng, Cai and Shen."""

    baseline: Baseline
    changes: Floats
    covariates: Integrated
    stratum: Ints
    coef: Floats
    reference: Floats
    uncertainty: Uncertainty | None = None
    smooth: bool = False
    resumed: Floats = field(default_factory=lambda: np.full(1, -1.0))

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, rows: Ints) -> "AdditiveHazards":
        return replace(
            self,
            covariates=self.covariates.take(rows),
            stratum=self.stratum[rows],
            resumed=own_times(self.resumed, rows),
        )

    def after(self, start: Floats) -> "AdditiveHazards":
        return replace(self, resumed=start)

    def bends(self) -> Floats:
        return self.covariates.bends()

    def at(self, times: Floats) -> Floats:
        return self._highest(times, self._linear, smoothed=False)

    def gradients(self, times: Floats) -> Floats:
        assert self.uncertainty is not None
        owned = self.stratum[:, None, None] == self.uncertainty["curve"]
        accrued = ramps(self.uncertainty, times, self.baseline) * owned
        return np.concatenate([self._growth(times), accrued], axis=-1)

    def rates(self, times: Floats) -> Floats:
        rates = (
            self._each(partial(curve_rates, smooth=self.smooth), times)
            + self._values(times) @ self.coef
        )
        # A curve that was held level stays so until the raw one is back.
        return np.where(self._raw(times, False) < self.at(times) - 1e-9, 0, rates.clip(0))

    def rate_gradients(self, times: Floats) -> Floats:
        assert self.uncertainty is not None
        owned = self.stratum[:, None, None] == self.uncertainty["curve"]
        shares = rate_ramps(self.uncertainty, times, self.baseline, self.smooth) * owned
        return np.concatenate([self._values(times), shares], axis=-1)

    def _values(self, times: Floats) -> Floats:
        """The covariates less their reference, with shape (n, n_times, n_coef)."""
        start, step = np.full(len(self), self.baseline["start"]), 1e-7 * self.baseline["stop"]
        values = np.zeros((len(self), len(times), len(self.coef)))
        for k in np.flatnonzero(times >= self.baseline["start"]):
            values[:, k] = (
                self.covariates.rate(np.full(len(self), times[k]), start, step) - self.reference
            )
        return values

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        linear = self._linear and self.baseline["sieve"]
        highest = self._highest(np.column_stack([start, stop]), linear, smoothed=True)
        return np.maximum(highest[:, 1] - highest[:, 0], 0)

    def negative(
        self, start: Floats, stop: Floats, covariance: Floats | None, share: float = _NOTABLE_FALL
    ) -> Bools:
        """Mark the subjects whose cumulative hazard falls by a `share`, between their times.

        If there is a `covariance`, the fall must also be more than chance.
        """
        grid = self._grid(self._linear, stop, _EXTRA_POINTS // 10)
        grid = np.union1d(grid, [self.baseline["start"], stop.max(initial=0)])
        found, suspects = np.zeros(len(self), dtype=bool), np.arange(len(self))
        if self._linear:  # the baseline never falls
            suspects = suspects[self._slope() < 0]
        for batch, some in self.take(suspects).batches(len(grid)):
            rows = suspects[batch]
            # Between the jumps of a step, the covariates alone make the hazard.
            raw = some._effect(grid) + some._each(curve_values, grid) * self.baseline["sieve"]
            growth = np.diff(raw) * (some._each(curve_is_infinite, (grid[1:] + grid[:-1]) / 2) == 0)
            within = (grid[:-1] < stop[rows, None]) & (grid[1:] > start[rows, None])
            fall = -(growth.clip(max=0) * within).sum(axis=1)
            falls = np.flatnonzero(fall > share * growth.clip(0).sum(axis=1) + 1e-9)
            if covariance is not None and len(falls):
                steps = (growth * within)[falls]
                falls = falls[some.take(falls)._is_beyond_chance(grid, steps, covariance)]
            found[rows[falls]] = True
        return found

    def _is_beyond_chance(self, grid: Floats, steps: Floats, covariance: Floats) -> Bools:
        """Test the deepest fall, from peak to trough, of curves that take `steps` over a grid."""
        height = np.pad(steps, [(0, 0), (1, 0)]).cumsum(axis=1)
        depth = np.maximum.accumulate(height, axis=1) - height
        trough, places = depth.argmax(axis=1), np.arange(len(grid))
        peak = np.where((depth == 0) & (places <= trough[:, None]), places, 0).max(axis=1)
        ends, errors = grid[np.column_stack([peak, trough])], np.empty(len(self))
        for rows, some in self.batches(2 * len(covariance)):
            gradients = np.diff(some.gradients(ends[rows]), axis=1)[:, 0]
            errors[rows] = standard_errors(gradients, covariance)
        return depth.max(axis=1) > _BEYOND_CHANCE * errors

    @property
    def _linear(self) -> bool:
        return self.covariates.linear

    @cached_property
    def _initial(self) -> Floats:
        return self.covariates.at(self.baseline["start"])

    def _growth(self, times: Floats) -> Floats:
        """Of Z less its reference since the earliest entry, with shape (n, n_times, n_coef)."""
        start = self.baseline["start"]
        times = np.maximum(times, start)
        growth = np.empty((len(self), times.shape[-1], len(self.coef)))
        for k, time in enumerate(times.T):
            growth[:, k] = self.covariates.at(time) - self._initial
        return growth - (times - start)[..., None] * self.reference

    def _effect(self, times: Floats) -> Floats:
        if not self._linear:
            return self._growth(times) @ self.coef
        return self._slope()[:, None] * np.maximum(times - self.baseline["start"], 0)

    def _slope(self) -> Floats:
        """What fixed covariates add to each subject's hazard."""
        return (self.covariates.X - self.reference) @ self.coef

    def _each(self, function: Callable[..., np.ndarray], *times: Floats) -> Floats:
        """A function of a baseline curve, for the stratum of each subject."""
        values = np.empty((len(self), times[0].shape[-1]))
        present = np.flatnonzero(np.bincount(self.stratum))
        for stratum in present:
            rows = slice(None) if len(present) == 1 else np.flatnonzero(self.stratum == stratum)
            values[rows] = function(self.baseline, stratum, 0, *(own_times(t, rows) for t in times))
        return values

    def _raw(self, times: Floats, smoothed: bool) -> Floats:
        if smoothed:
            return self._each(smoothed_values, times) + self._effect(times)
        values = self._each(curve_values, times) + self._effect(times)
        return np.where(self._each(curve_is_infinite, times, self.resumed), np.inf, values)

    def _highest(self, times: Floats, linear: bool, smoothed: bool) -> Floats:
        grid = np.union1d(self._grid(linear, times), times if times.ndim == 1 else 0)
        highest = np.empty((len(self), times.shape[-1]))
        for rows, some in self.batches(len(grid) + times.shape[-1]):
            running = np.maximum.accumulate(some._raw(grid, smoothed).clip(0), axis=1)
            if times.ndim == 1:
                highest[rows] = running[:, grid.searchsorted(times)]
            else:
                passed = np.take_along_axis(running, grid.searchsorted(times[rows], "right") - 1, 1)
                highest[rows] = np.maximum(passed, some._raw(times[rows], smoothed))
        return highest

    def _grid(self, linear: bool, times: Floats, size: int = _EXTRA_POINTS) -> Floats:
        extra = np.linspace(self.baseline["start"], self.baseline["stop"], size)
        if "formula" in self.baseline:  # whose hazard can turn negative past the data too
            later = extra[-1] + np.ptp(extra) * np.geomspace(0.01, 1e4, size)
            extra, linear = np.append(extra, later), False
        grid = self.changes if linear else np.union1d(self.changes, extra)
        return grid[grid < times.max(initial=0)]
