"""What a question returns, and the register of questions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

LEVEL, Z = 0.95, 1.959964
# An answer is right if it is within this many standard errors of the truth.
ERRORS = 4


@dataclass(frozen=True)
class Answer:
    """Numbers with their limits, or else with an `error` that the design sets beforehand.

    `slack` is what a documented convention adds, such as a step's quantile being late.
    """

    estimate: np.ndarray
    truth: np.ndarray
    limits: np.ndarray | None = None
    error: float = 0.0
    slack: float = 0.0

    @classmethod
    def of(cls, found, truth, error=0.0, slack=0.0):
        """From the estimates alone, or from a tuple of the estimates and their two limits."""
        if isinstance(found, tuple):
            estimate, *limits = (np.ravel(own).astype(float) for own in found)
            return cls(estimate, np.ravel(truth), np.array(limits), error, slack)
        return cls(np.ravel(found).astype(float), np.ravel(truth), None, error, slack)

    @property
    def distance(self):
        """From the truth, in standard errors."""
        gap, error = self.truth - self.estimate, self.error
        if self.limits is not None:
            error = np.abs(np.where(gap > 0, self.limits[1], self.limits[0]) - self.estimate) / Z
        excess = np.maximum(np.abs(gap) - self.slack, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess == 0, 0, excess / error)

    @property
    def is_right(self):
        return bool((self.distance <= ERRORS).all())


@dataclass(frozen=True)
class PValues:
    """Of tests whose null hypotheses are true."""

    estimate: np.ndarray

    @property
    def is_right(self):
        return bool((self.estimate > 6e-5).all())


@dataclass(frozen=True)
class Question:
    """`ask` takes a cell and yields answers. `names` are the public functions that it holds.

    `may_speak` says in which cells the data cannot tell, so that a warning is no fault.
    """

    ask: Callable
    names: tuple[str, ...]
    applies: Callable
    may_speak: Callable
    repeated: bool


QUESTIONS = {}


def question(*names, applies, may_speak=lambda cell: False, repeated=False, of_graphs=False):
    """Add a function to the grid. One that is `repeated` must be in the check of coverage too.

    It is put either to the cells `of_graphs`, whose laws are `Markov`, or to the others.
    """

    def suits(cell):
        return cell.model.has_graph == of_graphs and applies(cell)

    def register(ask):
        def is_put(cell):
            return cell.model.is_asked(ask.__name__) and suits(cell)

        QUESTIONS[ask.__name__] = Question(ask, names, is_put, may_speak, repeated)
        return ask

    return register


def has(method):
    return lambda cell: hasattr(cell.model.estimator, method)


def law_is(*kinds):
    return lambda cell: cell.model.estimator is not None and cell.law.kind in kinds


def both(*conditions):
    return lambda cell: all(condition(cell) for condition in conditions)


def is_multi_state(cell):
    return cell.model.is_multi_state


def is_blind(cell):
    return cell.design.blind


def is_uneven(cell):
    return cell.design.uneven


def has_covariates(cell):
    return cell.model.estimator is not None and not cell.model.alone


has_times = law_is("hazards", "odds", "additive", "states")
