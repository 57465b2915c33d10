"""The curves W'Λ(t) exp(Z'θ), be they cumulative hazards or mean counts."""

from dataclasses import dataclass, field, replace

import numpy as np

from icsurv._baselines.curves import (
    Baseline,
    curve_is_infinite,
    curve_rates,
    curve_values,
    smoothed_values,
    spread_intervals,
    spread_values,
)
from icsurv._baselines.generators import Generators
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.increments import Uncertainty, ramps, rate_ramps
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Hazards(Curves):
    """The curves of some subjects. `Z` is centred as it was in the fit.

    Infinite growth that is over by the time `resumed` is left out.
    """

    baseline: Baseline
    generators: Generators
    Z: Floats
    coef: Floats
    uncertainty: Uncertainty | None = None
    smooth: bool = False
    is_spread: bool = False
    resumed: Floats = field(default_factory=lambda: np.full(1, -1.0))

    @classmethod
    def plain(cls, baseline: Baseline, generators: Generators) -> "Hazards":
        """Curves without coefficients."""
        return cls(baseline, generators, np.empty((generators.curve.shape[1], 0)), np.empty(0))

    @classmethod
    def given(
        cls, baseline: Baseline, stratum: Ints, predictor: Floats, smooth: bool = False
    ) -> "Hazards":
        """Each stratum's curve times exp(predictor)."""
        generators = Generators.of_strata(stratum, len(baseline["strata"]))
        return cls(baseline, generators, predictor[:, None], np.ones(1), smooth=smooth)

    @property
    def predictor(self) -> Floats:
        # BLAS would round a row differently according to its neighbours.
        return np.multiply(self.Z, self.coef, order="C").sum(axis=1)

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints) -> "Hazards":
        return replace(
            self,
            generators=self.generators.take(rows),
            Z=self.Z[rows],
            resumed=own_times(self.resumed, rows),
        )

    def after(self, start: Floats) -> "Hazards":
        return replace(self, resumed=start)

    def at(self, times: Floats) -> Floats:
        hazard, risk = np.zeros((len(self), times.shape[-1])), self.risk()
        for curve, rows, slot in self.generators.members():
            place, when = self._locate(curve), own_times(times, rows)
            factor = (self.generators.share[slot, rows] * risk[rows])[:, None]
            resumed = own_times(self.resumed, rows)
            with np.errstate(over="ignore"):
                if self.is_spread:
                    level, size, passed = spread_values(self.baseline, *place, when, resumed)
                    values = factor * level - np.log1p(passed * np.expm1(-factor * size))
                else:
                    infinite = curve_is_infinite(self.baseline, *place, when, resumed)
                    level = curve_values(self.baseline, *place, when)
                    values = factor * np.where(infinite, np.inf, level)
                hazard[slice(None) if len(rows) == len(self) else rows] += values
        return hazard

    def rates(self, times: Floats) -> Floats:
        rates = np.zeros((len(self), len(times)))
        for curve, rows, slot in self.generators.members():
            values = curve_rates(self.baseline, *self._locate(curve), times, self.smooth)
            rates[rows] += self.generators.share[slot, rows, None] * values
        return rates * self.risk()[:, None]

    def gradients(self, times: Floats) -> Floats:
        return self._gradients(self.at(times), ramps(self._known, times, self.baseline))

    def rate_gradients(self, times: Floats) -> Floats:
        return self._gradients(
            self.rates(times), rate_ramps(self._known, times, self.baseline, self.smooth)
        )

    def total_gradient(self, times: Floats, weights: Floats) -> Floats:
        in_coef = np.where(weights != 0, weights * self.at(times), 0).T @ self.Z
        accrued = ramps(self._known, times, self.baseline)
        return np.hstack(
            [in_coef, (weights.T @ self._factors())[:, self._known["curve"]] * accrued]
        )

    @property
    def sums_gradients(self) -> bool:
        return True

    @property
    def _known(self) -> Uncertainty:
        assert self.uncertainty is not None
        return self.uncertainty

    def _factors(self) -> Floats:
        """What each subject's curve holds of each of the baseline's."""
        owned = self.generators.curve[..., None] == np.arange(self.generators.n_curves)
        return (self.generators.share[..., None] * owned).sum(axis=0) * self.risk()[:, None]

    def _gradients(self, values: Floats, accrued: Floats) -> Floats:
        in_increments = self._factors()[:, None, self._known["curve"]] * accrued
        return np.concatenate([values[..., None] * self.Z[:, None], in_increments], axis=-1)

    def spread(self) -> tuple[Curves, Floats]:
        if self.baseline["sieve"]:
            return self, np.empty(0)
        starts = [spread_intervals(table).ravel() for table in self.baseline["strata"]]
        return replace(self, is_spread=True), np.concatenate(starts)

    def mean_smoothed_baseline(self, times: Floats) -> Floats:
        """Each subject's smoothed W'Λ, averaged over the times."""
        mean = np.zeros(len(self))
        for curve, rows, slot in self.generators.members():
            values = smoothed_values(self.baseline, *self._locate(curve), times)
            mean[rows] += self.generators.share[slot, rows] * values.mean()
        return mean

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        growth = np.zeros(len(self))
        for curve, rows, slot in self.generators.members():
            ends = np.concatenate([start[rows], stop[rows]])
            before, after = np.split(smoothed_values(self.baseline, *self._locate(curve), ends), 2)
            growth[rows] += self.generators.share[slot, rows] * np.maximum(after - before, 0)
        with np.errstate(over="ignore"):
            return growth * self.risk()

    def _locate(self, curve: int) -> tuple[int, int]:
        return divmod(curve, len(self.baseline["strata"][0]["size"]))

    def risk(self) -> Floats:
        # Finite and positive, so that a baseline of 0 or inf stays so.
        return np.exp(self.predictor.clip(-700, 700))
