"""State probabilities, and what accrues along with them, by steps that have a closed form."""

from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np
from scipy.special import exprel

from icsurv._predictions.occupancy import Occupancy, Quantity, Staying
from icsurv._typing import Floats

Rows: TypeAlias = list[list[Floats | float]]


def _rows(hazard: Floats, length: Floats, quantity: Quantity) -> Rows:
    """One row for each state and then for what accrues, and a column for each state before."""
    leaving, dying = hazard[0] + hazard[1], hazard[2]
    # The shares of the step that a subject who starts it well spends well and ill.
    well, fallen_ill = exprel(-leaving), hazard[0] * _second_difference(leaving, dying)
    died_well, died_ill, died = hazard[1] * well, dying * fallen_ill, -np.expm1(-dying)
    rows: Rows = [
        [np.exp(-leaving), 0, 0],
        [hazard[0] * _first_difference(leaving, dying), np.exp(-dying), 0],
        [died_well + died_ill, died, 1],
    ]
    if quantity is Quantity.MOVES:
        rows += [[hazard[0] * well, 0, 0], [died_well, 0, 0], [died_ill, died, 0]]
    elif quantity is Quantity.INTENSITIES:
        rows += [[own, own, own] for own in hazard]
    elif quantity is Quantity.TIME:
        ill = exprel(-dying)
        rows += [
            [length * well, 0, 0],
            [length * fallen_ill, length * ill, 0],
            [length * (1 - well - fallen_ill), length * (1 - ill), length],
        ]
    return rows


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


@dataclass(frozen=True, kw_only=True)
class Occupation(Occupancy):
    """On the illness-death graph, whose steps are far cheaper than those of any graph."""

    def forward(self) -> "Occupation":
        """The same rates on the forward clock."""
        return Occupation(**{field.name: getattr(self, field.name) for field in fields(Occupation)})

    def leaving(self, states: list[int]) -> Staying:
        if states not in ([0], [0, 1]):
            return super().leaving(states)
        # State 0 is the same on either clock, and far cheaper on the forward one.
        return EndpointHazards(self if len(states) > 1 else self.forward(), states)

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

    def _depth(self, derivatives: bool) -> int:
        if self.discount:
            return super()._depth(derivatives)
        return 10 + (2 * self.rates.size if derivatives else self.grid.size // len(self.coef))

    def _steps(self, hazard: Floats, length: Floats) -> Floats:
        if self.discount:
            return super()._steps(hazard, length)
        if self.closed and min(self.closed) < 2:  # the dead stay anyway
            hazard = np.where(self._moves.leaves[:, None, None], hazard, 0)
        rows = _rows(hazard, length, self.quantity)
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
