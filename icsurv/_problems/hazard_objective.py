"""What a likelihood supplies if a frailty only multiplies the s and d of `row_hazards.py`."""

from typing import Protocol, runtime_checkable

from icsurv._likelihoods.row_hazards import Averages
from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Objective, Point
from icsurv._typing import Floats, Ints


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
