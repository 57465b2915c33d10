"""The cumulative hazards of an accelerated failure time model."""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._models.parametric.distributions import DISTRIBUTIONS
from icsurv._predictions.curves import Curves
from icsurv._typing import Floats, Ints

# The rate at time 0 is its limit, which this stands in for.
_ALMOST_ZERO = 1e-12


@dataclass(frozen=True)
class ParametricHazards(Curves):
    """Counted from `start`. The parameters are θ, each stratum's intercept, and its log scale."""

    distribution: str
    Z: Floats
    stratum: Ints
    coef: Floats
    intercept: Floats
    scale: Floats
    start: float

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints) -> "ParametricHazards":
        return replace(self, Z=self.Z[rows], stratum=self.stratum[rows])

    @property
    def _location(self) -> Floats:
        return (self.intercept[self.stratum] + self.Z @ self.coef)[:, None]

    def _standardised(self, times: Floats) -> Floats:
        """Time 0 becomes a value so low that every distribution is 0 there."""
        with np.errstate(divide="ignore"):
            return np.maximum(
                (np.log(times) - self._location) / self.scale[self.stratum, None], -1e3
            )

    def _since_origin(self, times: Floats) -> Floats:
        return DISTRIBUTIONS[self.distribution](self._standardised(times))[0]

    def at(self, times: Floats) -> Floats:
        return np.maximum(self._since_origin(times) - self._since_origin(np.array([self.start])), 0)

    def gradients(self, times: Floats) -> Floats:
        def since_origin(when: Floats) -> Floats:
            z = self._standardised(when)
            return self._in_parameters(z, DISTRIBUTIONS[self.distribution](z)[1], 0)

        return since_origin(np.maximum(times, self.start)) - since_origin(np.array([self.start]))

    def rates(self, times: Floats) -> Floats:
        when = np.where(times > 0, times, _ALMOST_ZERO * np.exp(self._location.clip(-600, 600)))
        hazard = DISTRIBUTIONS[self.distribution](self._standardised(when))[1]
        return hazard / (self.scale[self.stratum, None] * when) * (times >= self.start)

    def rate_gradients(self, times: Floats) -> Floats:
        z, rates = self._standardised(times), self.rates(times)
        return self._in_parameters(z, rates * DISTRIBUTIONS[self.distribution](z)[2], -rates)

    def _in_parameters(self, z: Floats, in_z: Floats, in_log_scale: Floats | float) -> Floats:
        own = np.eye(len(self.scale))[self.stratum][:, None]
        in_location = (-in_z / self.scale[self.stratum, None])[..., None]
        parts = (
            in_location * self.Z[:, None],
            in_location * own,
            (in_log_scale - in_z * z)[..., None] * own,
        )
        return np.concatenate(parts, axis=-1)

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        return np.diff(self._since_origin(np.column_stack([start, stop])))[:, 0].clip(0)
