"""State probabilities averaged over a frailty."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from icsurv._likelihoods.frailty_laws import Law
from icsurv._predictions.curves import own_times
from icsurv._predictions.equal_subjects import once_each, once_each_in_batches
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

    def far(self, stop: float) -> Floats:
        raise ValueError(
            "With a frailty, mean times up to infinity rest on its smallest values, and can be "
            "infinite. Use a restricted mean or a value with a finite horizon, or a discount."
        )

    def conditional(self, frailty: Floats | None = None) -> Occupancy:
        """Given each subject's own frailty, as one more covariate. By default it is 1."""
        plain = Occupancy(**{field.name: getattr(self, field.name) for field in fields(Occupancy)})
        if frailty is None:
            return plain
        logs, episodes = np.log(frailty.clip(1e-300)), self.episodes
        if episodes is not None:
            episodes = episodes.with_Z(np.column_stack([episodes.Z, logs[episodes.subject]]))
        return replace(
            plain,
            Z=np.column_stack([self.Z, logs]),
            coef=np.column_stack([self.coef, np.ones(len(self.coef))]),
            episodes=episodes,
        )

    def _with_slopes(self, given: Occupancy, times: Floats, derivatives: bool) -> Floats:
        """By node and subject, the values and along one more axis any derivatives."""
        found = given.at(times)[..., None]
        if derivatives:
            slopes = np.concatenate(list(given.gradients(times)))
            in_coef, in_rates = np.split(slopes, [given.coef.size], axis=-1)
            is_fitted = np.arange(given.coef.size) % given.coef.shape[1] < self.coef.shape[1]
            # A frailty acts as a factor on all the rates does.
            in_logs = self.law.logs(_NODES)[:, 1].repeat(len(self))[:, None, None]
            in_sigma = in_rates[..., : self.rates.size] @ self.rates.ravel() * in_logs
            parts = [found, in_coef[..., is_fitted], in_rates, in_sigma[..., None]]
            found = np.concatenate(parts, axis=-1)
        return found.reshape(len(_NODES), len(self), *found.shape[1:])

    def _sums(self, times: Floats, derivatives: bool) -> tuple[Floats, Floats, Floats]:
        """The means of the start's chance, of that times the values, and times the frailty."""
        logs, rows = self.law.logs(_NODES), np.tile(np.arange(len(self)), len(_NODES))
        given = self.take(rows).conditional(np.exp(logs[:, 0]).repeat(len(self)))
        first = replace(given, quantity=Quantity.CHANCES, closed=(), discount=0.0)
        chances = self._with_slopes(
            first.since(np.array([self.first]), 0), given.start, derivatives
        )
        chance = chances[:, :, 0][:, np.arange(len(self)), np.broadcast_to(self.state, len(self))]
        # A state that cannot be reached by then leaves the law as it is.
        chance[..., 0] += 1e-200
        chance = (chance * np.exp(-(_NODES**2) / 2)[:, None, None])[:, :, None, None]
        both = _product(chance, self._with_slopes(given, own_times(times, rows), derivatives))
        frailty = np.zeros((len(_NODES), 1, 1, 1, chance.shape[-1]))
        frailty[:, 0, 0, 0, -1] = np.exp(logs[:, 0]) * logs[:, 1]
        frailty[:, 0, 0, 0, 0] = np.exp(logs[:, 0])
        return chance.sum(axis=0), both.sum(axis=0), _product(frailty, both).sum(axis=0)

    def _depth(self, derivatives: bool) -> int:
        return super()._depth(derivatives) * len(_NODES) // 4

    @once_each
    def at(self, times: Floats) -> Floats:
        sums = (some._sums(own, False) for some, own in self._batches(times, self._depth(False)))
        return np.concatenate([_ratio(values, start)[..., 0] for start, values, _ in sums])

    @once_each_in_batches
    def gradients(self, times: Floats) -> Iterator[Floats]:
        for some, own in self._batches(times, self._depth(True)):
            start, values, _ = some._sums(own, True)
            yield _ratio(values, start)[..., 1:]

    def _intensities(self, times: Floats, derivatives: bool) -> Floats:
        """The conditional ones, times the mean frailty of those who are at risk."""
        given, source = self.conditional(), np.transpose(self.graph.pairs)[0]
        rates = given.intensities(times)[..., None]
        if derivatives:
            rates = np.concatenate([rates, given.intensity_gradients(times), 0 * rates], axis=-1)
        # At the very start nobody is in the later states yet.
        when = np.maximum(times, self.start + 1e-6 * np.ptp(self.grid.knots[0]))
        batches = self.following(Quantity.CHANCES)._batches(when, self._depth(derivatives))
        sums = (some._sums(own, derivatives) for some, own in batches)
        means = np.concatenate([_ratio(weighted, values) for _, values, weighted in sums])
        return _product(rates, np.nan_to_num(means)[:, :, source])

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
