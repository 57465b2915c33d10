"""Subjects who move between states, with one predictor for the rate of each transition."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._learners.cohort import HeldOut
from icsurv._learners.standardised import Standardised
from icsurv._learners.wide_states import WideStates
from icsurv._models.illness_death.likelihood import IllnessDeathPoint
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._predictions.held_out import mix
from icsurv._solvers.objective import Objective, Point
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class StateCohort:
    """A `Cohort` on the likelihood of a `problem` that has no parameters but its rates.

    `last` is the code of the last state that each subject was seen in. The score gives constant
    rates the weight `mixing`.
    """

    problem: IllnessDeathProblem | MultiStateProblem
    has_event: Bools
    last: Ints
    end: Floats
    mixing: float

    @classmethod
    def of(
        cls, problem: IllnessDeathProblem | MultiStateProblem, rows: StateRows, mixing: float
    ) -> "StateCohort":
        is_seen = np.array([code is not None for code in rows.key["codes"]])[rows.code]
        place = np.maximum.reduceat(np.arange(len(is_seen)) * is_seen, rows.first)
        differs = is_seen & (rows.code != rows.code[rows.first][rows.subject])
        has_event = np.logical_or.reduceat(differs, rows.first)
        return cls(problem, has_event, rows.code[place], rows.end, mixing)

    @property
    def weight(self) -> Floats:
        return self.problem.weight

    @property
    def n_predictors(self) -> int:
        return len(self.problem.crude)

    @property
    def start(self) -> Floats:
        return self.problem.first_rates * self.problem.objective.usable

    def sorting_keys(self) -> list[np.ndarray]:
        return [self.end, self.last, ~self.has_event, self.problem.stratum]

    def can_be_fitted(self, rows: Ints) -> bool:
        return bool(self.has_event[rows].any())

    def take(self, rows: Ints, weight: Floats | None = None) -> Self:
        problem = self.problem.take(rows)
        return replace(
            self,
            problem=problem if weight is None else replace(problem, weight=weight),
            has_event=self.has_event[rows],
            last=self.last[rows],
            end=self.end[rows],
        )

    def given(self, predictor: Floats) -> Objective:
        return replace(self.problem.objective, offset=predictor)

    def derivatives(self, point: Point) -> Floats:
        """The curvature is the one that a subject would have if its whole path were seen."""
        if isinstance(point, MarkovPoint):
            return np.array([-point.residuals().T, point.hazards().T]) * self.weight
        assert isinstance(point, IllnessDeathPoint)
        return np.array([-point.terms[1:], point.hazards]) * self.weight

    def _at(self, predictor: Floats, increments: Floats) -> tuple[Point, Floats]:
        """The point, and each subject's log-likelihood."""
        point = self.given(predictor).at(np.empty(0), increments)
        assert isinstance(point, MarkovPoint | IllnessDeathPoint)
        return point, np.nan_to_num(np.atleast_2d(point.terms)[0], nan=-np.inf, neginf=-np.inf)

    @cached_property
    def _at_constant_rates(self) -> Floats:
        return self._at(np.zeros((self.n_predictors, len(self.end))), self.problem.first_rates)[
            1
        ].clip(-700)

    def score(self, fitted: Self, increments: Floats, predictor: Floats) -> HeldOut:
        with np.errstate(all="ignore"):  # a new subject may have no chance under a rate of 0
            point, terms = self._at(predictor, increments)
            mixed = mix(terms, self._at_constant_rates, self.mixing)
            slopes = -self.derivatives(point)[0] * np.exp(terms - mixed)
        total = float(self.weight @ mixed) + self.problem.constant()
        return HeldOut(total, np.where(np.isfinite(slopes), slopes, 0))

    def wide(self, Z: Floats, rows: Ints) -> tuple[Standardised, WideStates]:
        columns = Standardised.learn(Z, rows, self.weight)
        return columns, WideStates(self, columns, np.zeros(self.n_predictors * Z.shape[1]))
