"""State probabilities averaged over a frailty."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from icsurv._likelihoods.frailty_laws import Law
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._typing import Floats

_NODES = np.linspace(-5.6, 5.6, 33)


@dataclass(frozen=True, kw_only=True)
class FrailOccupancy(Occupancy):
    """The frailty has its `law` in the first state at the origin. The last parameter is σ.

    Being in `state` at a later `start` tells of it, and so does being at risk of a transition.
    """

    law: Law

    def following(self, quantity: Quantity) -> Self:
        if quantity is Quantity.INTENSITIES:
            raise ValueError(
                "With a frailty there are no cumulative intensities. Use predict_hazard_function."
            )
        return super().following(quantity)

    def slowest(self, time: float) -> Floats:
        raise ValueError(
            "With a frailty, mean times up to infinity rest on its smallest values, and can be "
            "infinite. Use predict_restricted_mean_times with a finite horizon."
        )

    def _given(self, factor: float) -> Occupancy:
        own = {field.name: getattr(self, field.name) for field in fields(Occupancy)}
        return replace(Occupancy(**own), rates=self.rates * factor)

    def _with_slopes(
        self, given: Occupancy, times: Floats, logs: Floats, derivatives: bool
    ) -> Floats:
        """The values at one frailty, and along one more axis any derivatives."""
        values = given.at(times)[..., None]
        if not derivatives:
            return values
        slopes = np.concatenate(list(given.gradients(times)))
        slopes[..., self.coef.size :] *= np.exp(logs[0])
        in_sigma = slopes[..., self.coef.size :] @ self.rates.ravel() * logs[1]
        return np.concatenate([values, slopes, in_sigma[..., None]], axis=-1)

    def _sums(self, times: Floats, derivatives: bool) -> tuple[Floats, Floats, Floats]:
        """The means of the start's chance, of that times the values, and times the frailty."""
        sums: list[Any] = [0, 0, 0]
        state = np.broadcast_to(self.state, len(self))
        for u, logs in zip(_NODES, self.law.logs(_NODES), strict=True):
            given = self._given(np.exp(logs[0]))
            first = replace(given, quantity=Quantity.CHANCES, closed=()).since(
                np.array([self.first]), 0
            )
            chance = self._with_slopes(first, self.start, logs, derivatives)[
                np.arange(len(self)), 0, state
            ]
            # A state that cannot be reached by then leaves the law as it is.
            chance[:, 0] += 1e-200
            chance = chance[:, None, None] * np.exp(-(u**2) / 2)
            both, frailty = (
                _product(chance, self._with_slopes(given, times, logs, derivatives)),
                np.zeros(chance.shape[-1]),
            )
            frailty[-1], frailty[0] = np.exp(logs[0]) * logs[1], np.exp(logs[0])
            sums = [
                total + own
                for total, own in zip(sums, (chance, both, _product(frailty, both)), strict=True)
            ]
        return sums[0], sums[1], sums[2]

    def at(self, times: Floats) -> Floats:
        start, values, _ = self._sums(times, False)
        return _ratio(values, start)[..., 0]

    def gradients(self, times: Floats) -> Iterator[Floats]:
        for some, own in self._batches(times, self._depth(True)):
            start, values, _ = some._sums(own, True)
            yield _ratio(values, start)[..., 1:]

    def _intensities(self, times: Floats, derivatives: bool) -> Floats:
        """The conditional ones, times the mean frailty of those who are at risk."""
        given, source = self._given(1.0), np.transpose(self.graph.pairs)[0]
        rates = given.intensities(times)[..., None]
        if derivatives:
            rates = np.concatenate([rates, given.intensity_gradients(times), 0 * rates], axis=-1)
        # At the very start nobody is in the later states yet.
        when = np.maximum(times, self.start + 1e-6 * np.ptp(self.grid.knots[0]))
        _, values, weighted = self.following(Quantity.CHANCES)._sums(when, derivatives)
        return _product(rates, np.nan_to_num(_ratio(weighted, values))[:, :, source])

    def intensities(self, times: Floats) -> Floats:
        return self._intensities(times, False)[..., 0]

    def intensity_gradients(self, times: Floats) -> Floats:
        return self._intensities(times, True)[..., 1:]


def _product(a: Floats, b: Floats) -> Floats:
    """Of values that have their derivatives after them, along the last axis."""
    found = a[..., :1] * b
    found[..., 1:] += a[..., 1:] * b[..., :1]
    return found


def _ratio(a: Floats, b: Floats) -> Floats:
    with np.errstate(all="ignore"):
        found = a / b[..., :1]
        found[..., 1:] -= found[..., :1] * (b[..., 1:] / b[..., :1])
    return found
