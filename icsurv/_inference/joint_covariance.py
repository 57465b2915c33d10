"""The joint covariance of coefficients and rates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from icsurv._solvers.objective import Objective, Point, in_use
from icsurv._typing import Bools, Floats

# The information that stands in for none on a rate. The unit is the rate itself, or the
# rate that yields one event if that is larger, so a well-determined rate has about 1 or more.
_LEAST_INFORMATION = 1e-5
_STEP = 1e-6


@dataclass(frozen=True)
class RateUncertainty:
    """Given θ, the estimated rates have `covariance`, and move with θ by `slope`.

    Rates of 0 are left to `zero_rate_covariance`.
    """

    covariance: Floats
    slope: Floats

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "RateUncertainty":
        positive = in_use(objective, point)
        with np.errstate(all="ignore"):
            curvature = point.curvature(positive)
        block, unit = (
            curvature.dense(),
            np.maximum(point.increments, 1 / point.cost.clip(1e-300))[positive],
        )
        if not objective.bounded:
            unit = 1e3 / np.sqrt(np.abs(block.diagonal()) + 1e-300)
        values, vectors = np.linalg.eigh(block * np.outer(unit, unit))
        root = unit[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        covariance = root @ root.T
        return cls(covariance, -covariance @ curvature.cross)

    def joint_covariance(self, coef_covariance: Floats) -> Floats:
        """The covariance of θ and then the rates."""
        moves = np.vstack([np.eye(len(coef_covariance)), self.slope])
        joint = moves @ coef_covariance @ moves.T
        joint[len(coef_covariance) :, len(coef_covariance) :] += self.covariance
        return joint


def zero_rate_covariance(
    objective: Objective, point: Point, zero: Bools, bread: Floats, dispersion: float
) -> Floats:
    """What the rates marked `zero` add to the covariance of θ, the positive rates, and themselves.

    `bread` is the inverse information of the first two, and the log-likelihood is divided by the
    `dispersion`. As a rate leaves 0 the others make up for it, and the likelihood falls like a
    normal density that is cut at 0. The rate is given the variance of that density.
    """
    p, chosen = len(point.coef), zero | (point.increments > 0)
    with np.errstate(all="ignore"):
        curvature = point.curvature(chosen)
    rows = np.hstack([curvature.cross, curvature.dense()])[zero[chosen]]
    is_zero = np.append(np.zeros(p, dtype=bool), zero[chosen])
    # The unit of each rate is the one that yields an event, whatever θ is. Otherwise the result
    # would depend on how the covariates are centred.
    cost = point.cost[zero]
    unit, fall = dispersion / cost, np.maximum(1 - point.gain[zero] / cost, 0)
    with np.errstate(all="ignore"):
        rows[:, :p] -= fall[:, None] * _cost_slopes(objective, point)[zero]
    follow = -bread @ rows[:, ~is_zero].T
    bend = (rows[:, is_zero] + rows[:, ~is_zero] @ follow) * np.outer(unit, unit) / dispersion
    values, vectors = np.linalg.eigh(bend)
    bend = (vectors * np.maximum(values, _LEAST_INFORMATION)) @ vectors.T
    np.fill_diagonal(bend, 1 / _variance_above_zero(fall, bend.diagonal()))
    moves = np.vstack([follow, np.eye(len(unit))]) * unit
    return moves @ np.linalg.solve(bend, moves.T)


def _cost_slopes(objective: Objective, point: Point) -> Floats:
    """In θ. Differences take a pass over the data for each coefficient, so a point may know."""
    if len(point.coef) and hasattr(point, "cost_slopes"):
        slopes = point.cost_slopes()
        if slopes is not None:
            return slopes
    slopes = np.empty((len(point.cost), len(point.coef)))
    for j, step in enumerate(_STEP * np.eye(len(point.coef))):
        slopes[:, j] = (objective.at(point.coef + step, point.increments).cost - point.cost) / _STEP
    return slopes


def _variance_above_zero(fall: Floats, bend: Floats) -> Floats:
    """Of the density on x > 0 that is proportional to ``exp(-fall x - bend x² / 2)``."""
    cut = fall / np.sqrt(bend)
    hazard = np.sqrt(2 / np.pi) / erfcx(cut / np.sqrt(2))
    return (1 - hazard * (hazard - cut)) / bend


def without_events(objective: Objective, point: Point) -> Bools:
    """Mark the increments of each curve that has time at risk and no event.

    A curve's first entry only anchors it. So a model in which each rate is its own has none.
    """
    places = np.arange(len(point.gain))
    curve = objective.anchors.searchsorted(places, "right") - 1
    may_hold_events = np.bincount(curve, objective.usable & (point.gain > 0)) > 0
    return ~may_hold_events[curve] & (point.cost > 0) & ~np.isin(places, objective.anchors)
