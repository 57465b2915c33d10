"""What a learner needs of its subjects, whatever their target."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from icsurv._learners.standardised import Standardised
from icsurv._solvers.newton import maximise
from icsurv._solvers.objective import Objective, Point
from icsurv._typing import Bools, Floats, Ints


class Wide(Protocol):
    """A likelihood in many columns, as `maximise_sparse` takes it.

    Its coefficients are those of one predictor after another.
    """

    def with_ridge(self, ridge: Floats) -> Self: ...


class HeldOut(NamedTuple):
    """A `total` log-likelihood. With several predictors, its `slopes` in each subject's."""

    total: float
    slopes: Floats | float = 0.0


class Cohort(Protocol):
    """Subjects whose rates are baselines times the exponentials of their predictors.

    A `predictor` has a column for each subject, and a row for each transition or for the one event.
    """

    @property
    def weight(self) -> Floats: ...

    @property
    def n_predictors(self) -> int: ...

    @property
    def start(self) -> Floats:
        """Increments of the baselines, to start a search from."""

    @property
    def has_event(self) -> Bools: ...

    def sorting_keys(self) -> list[np.ndarray]:
        """Subjects who are close in these have similar outcomes. The last key matters most."""

    def can_be_fitted(self, rows: Ints) -> bool: ...

    def take(self, rows: Ints, weight: Floats | None = None) -> Self:
        """Some subjects, perhaps with another `weight`."""

    def given(self, predictor: Floats) -> Objective:
        """The likelihood of the baselines alone."""

    def derivatives(self, point: Point) -> Floats:
        """Minus each subject's slope in each predictor, and below that a positive curvature."""

    def score(self, fitted: Self, increments: Floats, predictor: Floats) -> HeldOut:
        """Under the increments of a `fitted` cohort."""

    def wide(self, Z: Floats, rows: Ints) -> tuple[Standardised, Wide]:
        """These subjects have those `rows` of Z, which may be sparse."""


def best_baselines(cohort: Cohort, predictor: Floats, start: Floats, tol: float) -> Point:
    """Roughly, under some predictors. They are solved in full once the learning is done."""
    return maximise(cohort.given(predictor), np.empty(0), start, tol=tol, max_iter=20).point
