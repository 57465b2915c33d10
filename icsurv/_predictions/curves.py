"""What a fitted model must supply for its predictions."""

from collections.abc import Iterator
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


def own_times(times: Floats, rows: Ints | slice) -> Floats:
    """The times of some subjects."""
    return times if times.ndim == 1 else times[rows]
