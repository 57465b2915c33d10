"""What a fitted model must supply for its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from icsurv._typing import Floats, Ints


class Curves:
    """One nondecreasing function of time per subject: a cumulative hazard or a mean count.

    `times` has shape (n_times,), or (n_subjects, n_times) to give each subject its own.
    """

    def __len__(self) -> int:
        raise NotImplementedError

    def take(self, rows: Ints) -> Self:
        raise NotImplementedError

    def at(self, times: Floats) -> Floats:
        """The values, with shape (n_subjects, n_times)."""
        raise NotImplementedError

    def gradients(self, times: Floats) -> Floats:
        """Their derivatives, along one more axis, in the parameters of the fit's covariance."""
        raise NotImplementedError

    def total_gradient(self, times: Floats, weights: Floats) -> Floats:
        """The sum over subjects of the gradients at common times, each times its weight."""
        return np.einsum("it,itk->tk", weights, np.nan_to_num(self.gradients(times)))

    @property
    def sums_gradients(self) -> bool:
        """Whether `total_gradient` does without the subjects' own gradients."""
        return False

    def rates(self, times: Floats) -> Floats:
        """The slopes of the curves, at common times."""
        raise NotImplementedError

    def rate_gradients(self, times: Floats) -> Floats:
        raise NotImplementedError

    def spread(self) -> tuple["Curves", Floats]:
        """The same with each jump's mass spread over its interval, and those intervals' ends."""
        return self, np.empty(0)

    def bends(self) -> Floats:
        """The times at which some subject's own covariates change."""
        return np.empty(0)

    def after(self, start: Floats) -> "Curves":
        """The same, without any infinite growth that is over by `start`, as in `Conditional`."""
        return self

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        """The growth between each subject's own two times, of a finite and continuous version."""
        raise NotImplementedError

    def batches(self, values_each: int) -> Iterator[tuple[slice, Self]]:
        """A few subjects at a time, so that memory does not grow with their number."""
        size = max(500_000 // max(values_each, 1), 1)
        for first in range(0, len(self), size):
            yield (
                slice(first, first + size),
                self.take(np.arange(first, min(first + size, len(self)))),
            )


@dataclass(frozen=True)
class Conditional(Curves):
    """The growth of the `inner` curves since `start`, which has shape (1,) or (n_subjects, 1).

    A negative start comes before any mass at time 0.
    """

    inner: Curves
    start: Floats

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Ints) -> "Conditional":
        return Conditional(self.inner.take(rows), own_times(self.start, rows))

    def at(self, times: Floats) -> Floats:
        later, before = (
            self.inner.at(times),
            np.where(self.start < 0, 0, self.inner.at(self.start.clip(0))),
        )
        with np.errstate(invalid="ignore"):
            growth = np.where(np.isinf(before), np.inf, np.maximum(later - before, 0))
        return np.where(times > self.start, growth, 0)

    def gradients(self, times: Floats) -> Floats:
        before = np.where(self.start[..., None] < 0, 0, self.inner.gradients(self.start.clip(0)))
        growth = self.inner.gradients(times) - before
        return np.where((times > self.start)[..., None], growth, 0)

    def total_gradient(self, times: Floats, weights: Floats) -> Floats:
        weights = weights * (times > self.start)
        return (
            self.inner.total_gradient(times, weights)
            - weights.T @ self.inner.gradients(self.start)[:, 0]
        )

    @property
    def sums_gradients(self) -> bool:
        return self.inner.sums_gradients

    def spread(self) -> tuple[Curves, Floats]:
        inner, starts = self.inner.spread()
        return Conditional(inner, self.start), starts

    def bends(self) -> Floats:
        return self.inner.bends()


def own_times(times: Floats, rows: Ints | slice) -> Floats:
    """The times of some subjects."""
    return times if times.ndim == 1 else times[rows]
