"""The cumulative hazards log(1 + r H) / r."""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._predictions.curves import Curves
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Transformed(Curves):
    """`inner` is H, and `r` is positive."""

    inner: Curves
    r: float

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Ints) -> "Transformed":
        return replace(self, inner=self.inner.take(rows))

    def _times_r(self, hazard: Floats) -> Floats:
        with np.errstate(over="ignore"):  # the event is then as certain as at infinity
            return self.r * hazard

    def _damping(self, times: Floats) -> Floats:
        return 1 + self._times_r(self.inner.at(times))

    def at(self, times: Floats) -> Floats:
        return np.log1p(self._times_r(self.inner.at(times))) / self.r

    def gradients(self, times: Floats) -> Floats:
        return self.inner.gradients(times) / self._damping(times)[..., None]

    def total_gradient(self, times: Floats, weights: Floats) -> Floats:
        return self.inner.total_gradient(times, weights / self._damping(times))

    @property
    def sums_gradients(self) -> bool:
        return self.inner.sums_gradients

    def rates(self, times: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.inner.rates(times) / self._damping(times)

    def rate_gradients(self, times: Floats) -> Floats:
        fading = self.r * self.rates(times)[..., None] * self.inner.gradients(times)
        return (self.inner.rate_gradients(times) - fading) / self._damping(times)[..., None]

    def spread(self) -> tuple[Curves, Floats]:
        inner, starts = self.inner.spread()
        return replace(self, inner=inner), starts

    def bends(self) -> Floats:
        return self.inner.bends()

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        before = self.inner.smoothed_between(np.zeros(len(self)), start).clip(0, 1e300)
        growth = self.inner.smoothed_between(start, stop) / (1 + self.r * before)
        return np.log1p(self._times_r(growth)) / self.r
