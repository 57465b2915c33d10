"""What a likelihood supplies if a frailty z only multiplies two hazards of each row.

These are s, which the row lived through, and d, which holds its event. The row's term is then

    -z s + log(1 - exp(-z d)),   -z s + log(z d)   or   -z s,

for an event that is censored, one that is exact, and none. Neither hazard depends on z, so they and
their gradients are found once for all the nodes of a quadrature.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Objective, Point
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Averages:
    """What the derivatives of the rows' terms need of a frailty: its posterior means.

    `frailty` multiplies each row's s. For each event, `slope` is the derivative of its weighted
    term in d, times d, and `bend` is minus the second derivative, times d².
    """

    frailty: Floats
    slope: Floats
    bend: Floats


class AveragedTerms:
    """In the place of `EventTerms`, for the first events. They have derivatives, but no value."""

    value = np.nan

    def __init__(self, d: Floats, averages: Averages) -> None:
        self.d, self._bend = d, averages.bend[: len(d)]
        self.slope = averages.slope[: len(d)] / d

    def each(self) -> Floats:
        return np.full(len(self.d), np.nan)

    def bend(self) -> Floats:
        return self._bend / self.d / self.d


class RowHazards(Protocol):
    """The hazards at one value of the parameters. Rows are in the likelihood's `order`."""

    @property
    def row_exposure(self) -> Floats:
        """Each row's weighted s."""

    @property
    def event_hazard(self) -> Floats:
        """Each event's d."""

    def hazard_gradients(self) -> tuple[Scores, Scores]:
        """Those of each row's weighted s, and of each event's log d."""

    def averaged(self, averages: Averages) -> Point:
        """The posterior mean of the gradient and the curvature, without any penalty."""


@runtime_checkable
class HazardObjective(Objective, Protocol):
    """Rows are in the `order`: censored events, then exact events, then the rest."""

    @property
    def order(self) -> Ints: ...

    @property
    def n_censored(self) -> int: ...

    @property
    def event_weight(self) -> Floats: ...

    def hazards(self, coef: Floats, increments: Floats) -> RowHazards: ...

    def scaled(self, factor: Floats, penalty: Floats) -> Objective:
        """With each row's weight times a `factor`. Those are in the data's order."""
