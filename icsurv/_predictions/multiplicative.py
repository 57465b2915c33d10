"""The curves W'Λ(t) exp(Z'θ), be they cumulative hazards or mean counts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icsurv._baselines.curves import Baseline, curve_is_infinite, curve_values, smoothed_values
from icsurv._baselines.generators import Generators
from icsurv._design.box import place_in_box
from icsurv._design.regression import read_covariates
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.increments import Uncertainty, ramps
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Hazards(Curves):
    """The curves of some subjects. `Z` is centred as it was in the fit."""

    baseline: Baseline
    generators: Generators
    Z: Floats
    coef: Floats
    uncertainty: Uncertainty | None = None

    @classmethod
    def of_model(cls, model: Any, X: Any, n_rows: int, alert: bool) -> tuple["Hazards", Ints]:
        """The curves of the rows of X under a fitted estimator, and their strata."""
        _, covariates = read_covariates(model, X, n_rows)
        generators, stratum = place_in_box(model._box_, covariates, alert=alert), covariates.stratum
        Z = covariates.Z - model._centre_[stratum]
        return cls(model._baseline_, generators, Z, model.coef_, model._uncertainty_), stratum

    @classmethod
    def plain(cls, baseline: Baseline, generators: Generators) -> "Hazards":
        """Curves without coefficients."""
        return cls(baseline, generators, np.empty((generators.curve.shape[1], 0)), np.empty(0))

    @property
    def predictor(self) -> Floats:
        return self.Z @ self.coef

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints) -> "Hazards":
        return replace(self, generators=self.generators.take(rows), Z=self.Z[rows])

    def at(self, times: Floats) -> Floats:
        hazard = np.zeros((len(self), times.shape[-1]))
        for curve, rows, slot in self.generators.members():
            place, when = self._locate(curve), own_times(times, rows)
            values = curve_values(self.baseline, *place, when)
            values[curve_is_infinite(self.baseline, *place, when)] = np.inf
            hazard[rows] += self.generators.share[slot, rows, None] * values
        with np.errstate(over="ignore"):
            hazard *= self.risk()[:, None]
        return hazard

    def gradients(self, times: Floats) -> Floats:
        assert self.uncertainty is not None
        owned = self.generators.curve[..., None] == self.uncertainty["curve"]
        shares = (self.generators.share[..., None] * owned).sum(axis=0) * self.risk()[:, None]
        accrued = ramps(self.uncertainty, times, self.baseline["stop"])
        in_coef = self.at(times)[..., None] * self.Z[:, None]
        return np.concatenate([in_coef, shares[:, None] * accrued], axis=-1)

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
