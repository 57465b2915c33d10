"""The cumulative hazards of any `Family`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.jets import Jet
from icsurv._predictions.curves import Curves
from icsurv._typing import Floats, Ints

# The rate at time 0 is its limit, which this share of the median stands in for.
_ALMOST_ZERO = 1e-12


@dataclass(frozen=True)
class GeneralParametricHazards(Curves):
    """Counted from `start`. `coef` and `levels` are by variable, the latter for each stratum.

    The parameters are all the coefficients, and then all the levels.
    """

    family: Family
    Z: Floats
    stratum: Ints
    coef: Mapping[str, Floats]
    levels: Floats
    start: float

    def __len__(self) -> int:
        return len(self.Z)

    def take(self, rows: Ints) -> Self:
        return replace(self, Z=self.Z[rows], stratum=self.stratum[rows])

    def variables(self, derivatives: bool = False) -> dict[str, Jet]:
        found = {}
        for k, name in enumerate(self.family.variables):
            value = self.levels[k, self.stratum] + (
                self.Z @ self.coef[name] if name in self.coef else 0
            )
            found[name] = Jet.of(value, derivatives * len(self.levels), k)
        return found

    def _jets(self, times: Floats, derivatives: bool) -> tuple[Jet, Jet]:
        """The cumulative hazard from 0, and the log rate, by subject and then time."""
        values, rows = self.variables(derivatives), np.arange(len(self)).repeat(times.shape[-1])
        when = np.broadcast_to(times, (len(self), times.shape[-1])).ravel()
        least = _ALMOST_ZERO * np.exp(values["location"].value.clip(-600, 600))[rows]
        with np.errstate(all="ignore"):
            hazard, log_rate = self.family.hazards(values, rows, np.where(when > 0, when, least))
            later = np.flatnonzero(when)
            hazard = hazard[later].placed(later, len(when))
            if not self.family.cure:
                return hazard, log_rate
            cure = values["cure"][rows]
            return -self.family.log_survival(hazard, cure), log_rate - (cure + hazard).softplus()

    def _since_origin(self, times: Floats) -> Floats:
        return self._jets(times, False)[0].value.reshape(len(self), times.shape[-1])

    def at(self, times: Floats) -> Floats:
        return np.maximum(self._since_origin(times) - self._since_origin(np.array([self.start])), 0)

    def gradients(self, times: Floats) -> Floats:
        later, first = (
            self.in_parameters(self._jets(own, True)[0])
            for own in (np.maximum(times, self.start), np.array([self.start]))
        )
        return later - first

    def rates(self, times: Floats) -> Floats:
        return np.exp(self._jets(times, False)[1].value).reshape(len(self), len(times)) * (
            times >= self.start
        )

    def rate_gradients(self, times: Floats) -> Floats:
        return self.rates(times)[..., None] * self.in_parameters(self._jets(times, True)[1])

    def in_parameters(self, jet: Jet) -> Floats:
        slopes = dict(
            zip(
                self.family.variables,
                jet.first.reshape(len(self.levels), len(self), -1, 1),
                strict=True,
            )
        )
        own = np.eye(self.levels.shape[1])[self.stratum][:, None]
        parts = [slopes[name] * self.Z[:, None] for name in self.coef]
        return np.concatenate(parts + [slope * own for slope in slopes.values()], axis=-1)

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        return np.diff(self._since_origin(np.column_stack([start, stop])))[:, 0].clip(0)
