"""What a fitted model of several states must supply for its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Protocol, Self

import numpy as np

from icsurv._predictions.curves import Curves, own_times
from icsurv._typing import Floats, Ints


class Quantity(Enum):
    """What is followed through time, with one value for each state or transition."""

    CHANCES = auto()
    INCIDENCE = auto()
    TIME = auto()
    INTENSITIES = auto()


class Occupancy(Protocol):
    """Some subjects, in a `state` at a `start`. Both are common, or have a row for each subject.

    Values have the shape (n_subjects, n_times, n_values). Gradients have one more axis, for the
    parameters of the fit's covariance. Times are as for `Curves`.
    """

    @property
    def start(self) -> Floats: ...

    @property
    def state(self) -> Ints | int: ...

    @property
    def origin(self) -> float:
        """The time before which every rate is 0."""

    @property
    def smooth(self) -> bool: ...

    def __len__(self) -> int: ...

    def take(self, rows: Ints | slice) -> Self: ...

    def since(self, start: Floats, state: Ints | int) -> Self: ...

    def following(self, quantity: Quantity) -> Self:
        """The same for another quantity than the chances of the states."""

    def at(self, times: Floats) -> Floats: ...

    def gradients(self, times: Floats) -> Iterator[Floats]:
        """A few subjects at a time."""

    def intensities(self, times: Floats) -> Floats: ...

    def intensity_gradients(self, times: Floats) -> Floats: ...

    def leaving(self, states: list[int]) -> Curves:
        """The cumulative hazards of first leaving a set of states."""

    def slowest(self, time: float) -> Floats:
        """For each subject, the rate at which its chances settle after a time."""

    def order(self) -> Ints:
        """The subjects in an order of risk that does not depend on that of the rows."""


@dataclass(frozen=True)
class Staying(Curves):
    """Minus the logarithm of the chance of some `states`, to which there is no way back."""

    subjects: Occupancy
    states: list[int]

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, rows: Ints) -> Self:
        return replace(self, subjects=self.subjects.take(rows))

    def at(self, times: Floats) -> Floats:
        hazard = np.empty((len(self), times.shape[-1]))
        for rows, some in self.batches((1 + len(self.states)) * times.shape[-1]):
            chances = some.subjects.at(own_times(times, rows))
            stayed = chances[..., self.states].sum(axis=2)
            left = np.delete(chances, self.states, axis=2).sum(axis=2)
            with np.errstate(divide="ignore"):
                hazard[rows] = -np.where(left < 0.5, np.log1p(-left.clip(0, 0.5)), np.log(stayed))
        if times.ndim == 1:  # rounding error must not make a flat stretch fall
            order = np.argsort(times)
            hazard[:, order] = np.maximum.accumulate(hazard[:, order], axis=1)
        return hazard

    def gradients(self, times: Floats) -> Floats:
        hazard = self.at(times)[..., None]
        stayed, left = np.concatenate(
            [
                [part[:, :, self.states].sum(axis=2), np.delete(part, self.states, 2).sum(axis=2)]
                for part in self.subjects.gradients(times)
            ],
            axis=1,
        )
        # The two add up to 0, but only that of the smaller chance keeps its digits.
        return np.where(hazard < np.log(2), left, -stayed) * np.exp(hazard)
