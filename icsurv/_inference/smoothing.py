"""The posterior of a smoothing penalty, by Laplace's approximation to the marginal likelihood."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._typing import Bools, Floats

# The wiggle is how far the slope of the log rate drifts over one standard deviation of log time,
# times that deviation. It has a gamma prior, so that few visit times still give a smooth curve. The
# shape keeps it off 0, where the limits would be those of a Weibull fit and cover too little.
_WIGGLES = np.geomspace(1e-3, 100, 300)
_SHAPE, _SCALE = 3.0, 3.0


def penalty_for(wiggle: Floats | float, spread: Floats | float) -> Floats:
    return spread**3 / np.square(wiggle)


@dataclass(frozen=True)
class PenaltyPosterior:
    """For one group of penalised parameters, with the likelihood taken to be quadratic.

    Along each of some `directions` of all the parameters, the data have an `information` and a
    `score` at 0. The others follow those of the group.
    """

    directions: Floats
    information: Floats
    score: Floats
    penalties: Floats

    @classmethod
    def at(
        cls,
        point: SmoothedPoint,
        precision: Floats,
        group: Bools,
        spread: float,
        price: Floats | None = None,
    ) -> "PenaltyPosterior":
        """Under a lasso's `price`, the coefficients that are 0 stay so."""
        plain, pull = point.unpenalised, point.coef_gradient
        top, cross = plain.top, plain.cross
        if price is not None:
            used = point.coef != 0
            top, cross = top[used][:, used], cross[:, used]
            pull = (pull - price * np.sign(point.coef))[used]
        matrix = np.block([[top, cross.T], [cross, plain.block + np.diag(precision * ~group)]])
        gradient = np.append(pull, point.gradient + group * precision * point.increments)
        own = np.append(np.zeros(len(top), dtype=bool), group)
        directions = np.eye(len(own))[:, own]
        others = matrix[~own][:, ~own]
        ridge = np.diag(1e-10 * np.abs(others.diagonal()) + 1e-300)
        directions[~own] = -np.linalg.solve(others + ridge, matrix[~own][:, own])
        values, vectors = np.linalg.eigh(directions.T @ matrix @ directions)
        directions = directions @ vectors
        score = values * (point.increments[group] @ vectors) + gradient @ directions
        # Where the likelihood bends the wrong way, it says nothing of the penalty.
        informed = values > 0
        return cls(directions, values * informed, score * informed, penalty_for(_WIGGLES, spread))

    def _chances(self, current: float) -> Floats:
        precision = self.information + self.penalties[:, None]
        # A quadratic cannot be trusted for penalties far below the one that it was taken at.
        fit = self.score**2 / (self.information + np.maximum(self.penalties, current / 30)[:, None])
        evidence = (fit - np.log(precision / self.penalties[:, None])).sum(axis=1) / 2
        logs = evidence + _SHAPE * np.log(_WIGGLES) - _WIGGLES / _SCALE
        chances = np.exp(logs - logs.max())
        return chances / chances.sum()

    def estimate(self, current: float) -> float:
        """The mean of its logarithm, which unlike the mode moves smoothly with the data."""
        return float(np.exp(self._chances(current) @ np.log(self.penalties)))

    def extra_covariance(self, current: float) -> Floats:
        """What the uncertainty of the penalty adds to the covariance at the `current` one."""
        chances, variances = (
            self._chances(current),
            1 / (self.information + self.penalties[:, None]),
        )
        given = 1 / (self.information + current)
        shifts = self.score * (variances - given)
        extra = (shifts.T * chances) @ shifts + np.diag(np.maximum(chances @ variances - given, 0))
        # The covariance allows for the mean squared bias. Where a hazard bends most, it is larger.
        extra += np.diag(current * given**2)
        return self.directions @ extra @ self.directions.T
