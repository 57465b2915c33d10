"""State probabilities, and what accrues along with them, by steps that have a closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy.special import exprel

from icsurv._predictions.occupancy import Quantity, Staying
from icsurv._predictions.piecewise import PiecewiseOccupancy
from icsurv._typing import Floats

# From the hazards of a step, shape (3, ...), and its length, to one row per quantity and one
# column per state at the start of the step.
Accrual: TypeAlias = Callable[[Floats, Floats], list[list[Floats | float]]]


def progression_and_death(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The chances of leaving state 0 in each way."""
    staying = exprel(-hazard[0] - hazard[1])
    return [[hazard[0] * staying, 0, 0], [hazard[1] * staying, 0, 0]]


def intensities(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The cumulative intensities, which grow whatever the state."""
    return [[own, own, own] for own in hazard]


def time_in_states(hazard: Floats, length: Floats) -> list[list[Floats | float]]:
    """The mean time spent in each state."""
    leaving = hazard[0] + hazard[1]
    well, ill = exprel(-leaving), exprel(-hazard[2])
    fallen_ill = hazard[0] * _second_difference(leaving, hazard[2])
    return [
        [length * well, 0, 0],
        [length * fallen_ill, length * ill, 0],
        [length * (1 - well - fallen_ill), length * (1 - ill), length],
    ]


def _transitions(hazard: Floats) -> list[list[Floats | float]]:
    leaving, dying = hazard[0] + hazard[1], hazard[2]
    dead = hazard[1] * exprel(-leaving) + hazard[0] * (dying * _second_difference(leaving, dying))
    return [
        [np.exp(-leaving), 0, 0],
        [hazard[0] * _first_difference(leaving, dying), np.exp(-dying), 0],
        [dead, -np.expm1(-dying), 1],
    ]


def _first_difference(x: Floats, y: Floats) -> Floats:
    """(exp(-x) - exp(-y)) / (y - x), also where x equals y."""
    return np.exp(-np.minimum(x, y)) * exprel(-np.abs(x - y))


def _second_difference(x: Floats, y: Floats) -> Floats:
    """The divided difference of exp(-t) at 0, x and y."""
    low, high = np.minimum(x, y), np.maximum(x, y)
    direct = (exprel(-low) - _first_difference(x, y)) / np.maximum(high, 1e-3)
    x, y = np.minimum(x, 1), np.minimum(y, 1)
    series = 1 / 2 - (x + y) / 6 + (x * x + x * y + y * y) / 24 - (x + y) * (x * x + y * y) / 120
    return np.where(high < 1e-3, series, direct)


@dataclass(frozen=True)
class Occupation(PiecewiseOccupancy):
    """The quantities are those of `accrual`, or the state probabilities if there is none."""

    accrual: Accrual | None = None

    def following(self, quantity: Quantity) -> Self:
        accruals = {
            Quantity.INCIDENCE: progression_and_death,
            Quantity.TIME: time_in_states,
            Quantity.INTENSITIES: intensities,
        }
        return replace(self, accrual=accruals.get(quantity))

    def leaving(self, states: list[int]) -> "EndpointHazards":
        # State 0 is the same on either clock, and far cheaper on the forward one.
        return EndpointHazards(self if len(states) > 1 else Occupation(**vars(self)), states)

    def slowest(self, time: float) -> Floats:
        rates = self.intensities(np.array([time]))[:, 0]
        return np.minimum(rates[:, 0] + rates[:, 1], rates[:, 2])

    def deaths_when_ill(self, times: Floats) -> Floats:
        """The density of a death after progression."""
        return self.at(times)[..., 1] * self.intensities(times)[..., 2]

    def deaths_when_ill_gradients(self, times: Floats) -> Floats:
        in_chance = (
            np.concatenate(list(self.gradients(times)))[:, :, 1] * self.intensities(times)[..., 2:]
        )
        return in_chance + self.at(times)[..., 1:2] * self.intensity_gradients(times)[:, :, 2]

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        rows = _transitions(hazard) + (self.accrual(hazard, length) if self.accrual else [])
        steps = np.empty((*hazard.shape[1:], len(rows), 3))
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                steps[..., i, j] = entry
        return steps

    def _slopes(self, hazard: Floats, length: Floats, chances: Floats) -> Floats:
        return np.array([self._slope(hazard, length, h) @ chances[..., None] for h in range(3)])[
            ..., 0
        ]

    def _slope(self, hazard: Floats, length: Floats, transition: int) -> Floats:
        """Central differences, which are good to about 8 digits on these smooth functions."""
        shift = np.zeros_like(hazard)
        shift[transition] = 1e-5 * np.maximum(hazard[transition], 1)
        change = self._steps(hazard + shift, length) - self._steps(hazard - shift, length)
        return change / (2 * shift[transition, ..., None, None])


@dataclass(frozen=True)
class EndpointHazards(Staying):
    """The cumulative hazards of leaving state 0, or of death."""

    subjects: Occupation

    def rates(self, times: Floats) -> Floats:
        intensities = self.subjects.intensities(times)
        if len(self.states) == 1:
            return intensities[..., 0] + intensities[..., 1]
        chances = self.subjects.at(times)
        density = chances[..., 0] * intensities[..., 1] + self.subjects.deaths_when_ill(times)
        return density / chances[..., :2].sum(axis=2).clip(1e-300)

    def rate_gradients(self, times: Floats) -> Floats:
        subjects = self.subjects
        in_rates = subjects.intensity_gradients(times)
        if len(self.states) == 1:
            return in_rates[:, :, 0] + in_rates[:, :, 1]
        chances, in_chances = subjects.at(times), np.concatenate(list(subjects.gradients(times)))
        in_density = chances[..., :1] * in_rates[:, :, 1] + subjects.deaths_when_ill_gradients(
            times
        )
        in_density += in_chances[:, :, 0] * subjects.intensities(times)[..., 1:2]
        in_alive = self.rates(times)[..., None] * in_chances[:, :, :2].sum(axis=2)
        return (in_density - in_alive) / chances[..., :2].sum(axis=2, keepdims=True)
