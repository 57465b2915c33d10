"""What the solver needs to know of a function of free coefficients and nonnegative increments."""

from collections.abc import Callable
from typing import Protocol

from icsurv._likelihoods.scores import Scores
from icsurv._typing import Bools, Floats, Ints


class Curvature(Protocol):
    """Minus the Hessian, ``[[top, cross.T], [cross, block]]``, on some of the increments."""

    top: Floats
    cross: Floats

    @property
    def diagonal(self) -> Floats:
        """That of the block."""

    @property
    def interior(self) -> Bools:
        """The increments that cannot reach 0, because the objective is -inf there."""

    @property
    def block(self) -> Floats | None:
        """The block of the increments, or None if it is too large to form."""

    def dense(self) -> Floats:
        """The block, however large."""

    def dot(self, increments: Floats) -> Floats:
        """Multiply by the block."""


class LargeCurvature(Curvature, Protocol):
    """What a curvature must add if its block can be None."""

    def preconditioner(self, free: Bools, ridge: Floats) -> Callable[[Floats], Floats]:
        """Approximate the inverse of ``block[free][:, free] + diag(ridge)``."""


class Point(Protocol):
    """The objective at one point. Its gradient in the increments is ``gain - cost``."""

    coef: Floats
    increments: Floats

    @property
    def value(self) -> float: ...

    @property
    def coef_gradient(self) -> Floats: ...

    @property
    def gain(self) -> Floats: ...

    @property
    def cost(self) -> Floats:
        """Positive for every usable increment: the scale of its gradient."""

    def curvature(self, cells: Bools) -> Curvature: ...

    def scores(self) -> Scores:
        """Each subject's part in the gradient, without any penalty."""


class Objective(Protocol):
    """A sum of `total_weight` terms, with coefficients of order 1."""

    @property
    def bounded(self) -> bool:
        """If not, the increments are free parameters of the baseline, also of order 1."""

    @property
    def total_weight(self) -> float: ...

    @property
    def usable(self) -> Bools:
        """The increments that may be positive. Of free ones, those that raise every hazard."""

    @property
    def anchors(self) -> Ints:
        """Where each run of increments starts. Neighbours in a run have similar effects."""

    def at(self, coef: Floats, increments: Floats) -> Point: ...

    def profile(self, coef: Floats) -> tuple["Objective", float]:
        """The objective with the coefficients held fixed, and a constant to add to it."""


def in_use(objective: Objective, point: Point) -> Bools:
    """Mark the increments that are not at a bound."""
    return (point.increments > 0) | (not objective.bounded)


class RowPoint(Point, Protocol):
    def row_terms(self) -> Floats:
        """Each row's weighted log-likelihood."""


class RowObjective(Objective, Protocol):
    """What a likelihood must add to take a frailty."""

    def at(self, coef: Floats, increments: Floats) -> RowPoint: ...

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> "RowObjective":
        """With each row's weight times a `factor`, and more `columns` after the others.

        They act on the logarithm of every hazard of their row.
        """
