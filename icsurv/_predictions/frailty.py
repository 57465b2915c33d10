"""Curves averaged over a frailty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from icsurv._likelihoods.frailty_laws import Law
from icsurv._likelihoods.quadrature import SIZES, Nodes, log_sums
from icsurv._predictions.curves import Curves
from icsurv._typing import Floats, Ints

_STEP = 1e-4


@dataclass(frozen=True)
class Marginal(Curves):
    """The mean of the `inner` curves if they are `counts`, or else that of their survival.

    They count from `origin`, if the inner ones start earlier. The last parameter is σ.
    """

    inner: Curves
    law: Law
    counts: bool = False
    origin: float = 0.0

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Ints) -> "Marginal":
        return replace(self, inner=self.inner.take(rows))

    def _mean(self, values: Floats, shift: float = 0.0) -> Floats:
        """Along a first axis: the mean, and its two derivatives in the values."""
        law = replace(self.law, sigma=self.law.sigma + shift)
        with np.errstate(all="ignore"):
            if self.counts:
                return np.array(
                    [law.mean * values, np.full(values.shape, law.mean), np.zeros(values.shape)]
                )
            return np.array(law.marginal(values))

    def _in_sigma(self, values: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return (self._mean(values, _STEP) - self._mean(values, -_STEP)) / (2 * _STEP)

    def _since_origin(self, function: Callable[[Floats], Floats], times: Floats) -> Floats:
        if not self.origin:
            return function(times)
        return function(np.maximum(times, self.origin)) - function(np.array([self.origin]))

    def at(self, times: Floats) -> Floats:
        return self._since_origin(lambda own: self._mean(self.inner.at(own))[0], times).clip(0)

    def gradients(self, times: Floats) -> Floats:
        def from_zero(own: Floats) -> Floats:
            values = self.inner.at(own)
            moved = self._mean(values)[1, ..., None] * self.inner.gradients(own)
            return np.concatenate([moved, self._in_sigma(values)[0, ..., None]], axis=-1)

        return self._since_origin(from_zero, times)

    def rates(self, times: Floats) -> Floats:
        return (
            self._mean(self.inner.at(times))[1] * self.inner.rates(times) * (times >= self.origin)
        )

    def rate_gradients(self, times: Floats) -> Floats:
        values, rates = self.inner.at(times), self.inner.rates(times)[..., None]
        _, slope, bend = self._mean(values)[..., None]
        moved = slope * self.inner.rate_gradients(times) + bend * rates * self.inner.gradients(
            times
        )
        return np.concatenate([moved, self._in_sigma(values)[1, ..., None] * rates], axis=-1)

    def spread(self) -> tuple[Curves, Floats]:
        inner, starts = self.inner.spread()
        return replace(self, inner=inner), starts

    def bends(self) -> Floats:
        return self.inner.bends()

    def after(self, start: Floats) -> Curves:
        return replace(self, inner=self.inner.after(start))

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        growth = self.inner.smoothed_between(start, stop)
        if self.counts:
            return self.law.mean * growth
        before = self.inner.smoothed_between(np.zeros(len(self)), start).clip(0, 1e300)
        return (self._mean(before + growth)[0] - self._mean(before)[0]).clip(0)


@dataclass(frozen=True)
class Mixed(Curves):
    """As `Marginal`, where each subject has its own `chances` of each `frailty`, by node."""

    inner: Curves
    frailty: Floats
    chances: Floats
    counts: bool

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Ints) -> "Mixed":
        return Mixed(
            self.inner.take(rows), self.frailty[:, rows], self.chances[:, rows], self.counts
        )

    def at(self, times: Floats) -> Floats:
        values = self.inner.at(times)
        if self.counts:
            return (self.frailty * self.chances).sum(axis=0)[:, None] * values
        risk = np.zeros(values.shape)
        for frailty, chance in zip(self.frailty.clip(1e-300), self.chances, strict=True):
            risk -= chance[:, None] * np.expm1(-frailty[:, None] * values)
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.where(risk < 1 - 1e-14, risk, 1))

    def spread(self) -> tuple[Curves, Floats]:
        inner, starts = self.inner.spread()
        return replace(self, inner=inner), starts

    def bends(self) -> Floats:
        return self.inner.bends()


@dataclass(frozen=True)
class Posterior:
    """Some rows in units. `given` turns each row's frailty into its log-likelihood.

    Each row is `copies` subjects of its `owner`, who lived through the hazard `before` their entry.
    """

    law: Law
    given: Callable[[Floats], Floats]
    before: Floats
    owner: Ints
    copies: Floats

    @cached_property
    def _exposure(self) -> Floats:
        return np.bincount(self.owner, self.copies * self.before).astype(float)

    def _integrand(self, u: Floats) -> Floats:
        frailty = np.exp(self.law.logs(u)[..., 0])
        terms = [
            np.bincount(self.owner, self.copies * self.given(own[self.owner])) for own in frailty
        ]
        return np.array(terms) - self.law.on_hazard(frailty) * self._exposure

    @cached_property
    def _nodes(self) -> Nodes:
        return Nodes.plain(self.owner.max() + 1, SIZES[3]).adapted(self._integrand)

    def log_likelihoods(self) -> Floats:
        """Of each unit, given that its subjects were event-free at entry."""
        with np.errstate(all="ignore"):
            return self._nodes.logs(self._integrand) + self.law.marginal(self._exposure)[0]

    def _on_grid(self, size: int) -> tuple[Floats, Floats]:
        """By node and unit: the normal variable behind the frailty, and its chance."""
        with np.errstate(all="ignore"):
            reach = np.linspace(-3, 3, size)[:, None]
            u = self._nodes.centre + self._nodes.spread * np.sinh(reach)
            logs = self._integrand(u) - u**2 / 2 + np.log(np.cosh(reach))
            return u, np.exp(logs - log_sums(logs))

    def of_rows(self) -> tuple[Floats, Floats]:
        """By node and row: a frailty, and its chance."""
        u, chances = self._on_grid(25)
        with np.errstate(all="ignore"):
            frailty = np.exp(self.law.logs(u)[..., 0])
        return np.where(chances > 0, frailty, 1)[:, self.owner], chances[:, self.owner]

    def summary(self, level: float) -> tuple[Floats, Floats, Floats]:
        """Each unit's mean frailty, and the limits that leave equal chances on each side."""
        u, chances = self._on_grid(121)
        bounds = [_quantile(u, chances, share) for share in ((1 - level) / 2, (1 + level) / 2)]
        lower, upper = np.sort(np.exp(self.law.logs(np.array(bounds))[..., 0]), axis=0)
        return (chances * np.exp(self.law.logs(u)[..., 0])).sum(axis=0), lower, upper

    def draw(self, rng: np.random.Generator) -> Floats:
        """A frailty for each unit."""
        u, chances = self._on_grid(121)
        shares = rng.uniform(1e-12, 1 - 1e-12, size=len(u.T))
        return np.exp(self.law.logs(_quantile(u, chances, shares))[..., 0])


def _quantile(u: Floats, chances: Floats, share: Floats | float) -> Floats:
    """Of each unit's law on its nodes. That is nearly normal, so probits are nearly straight."""
    passed, units = chances.cumsum(axis=0) - chances / 2, np.arange(u.shape[1])
    above = (passed < share).sum(axis=0).clip(1, len(u) - 1)
    (low, high), (first, last) = (own[[above - 1, above], units] for own in (passed, u))
    low, high = ndtri(np.clip([low, high], 1e-15, 1 - 1e-15))
    return first + (last - first) * (ndtri(share) - low) / (high - low)
