"""Fit a copy of the user's model, for a test that needs its likelihood."""

from typing import Any

from numpy.typing import ArrayLike

from icsurv._estimators.gate import warn_of_dropped_weights
from icsurv._estimators.protocol import Can, Model
from icsurv._estimators.solving import Solved
from icsurv._typing import Target


def refit(
    model: Model, X: Any, y: Target, sample_weight: ArrayLike | None, **parameters: object
) -> tuple[Model, Solved]:
    """The fitted copy and its maximum, once the model is known to suit a classical test."""
    warn_of_dropped_weights(model, sample_weight, "the test")
    refuse_penalty(model)
    copy, solved = model._refit(X, y, sample_weight, bias_correction=False, **parameters)
    if not solved.fit.converged:
        raise ValueError(
            "The fit did not reach a maximum, so it cannot be tested. See the warning."
        )
    return copy, solved


def refit_on_sieve(
    model: Model, X: Any, y: Target, sample_weight: ArrayLike | None
) -> tuple[Model, Solved]:
    """By the variance method without refits that makes the same assumptions as the model's."""
    variance = "robust" if model._settings().method.variance == "robust" else "analytic"
    return refit(model, X, y, sample_weight, baseline="sieve", smoothing="auto", variance=variance)


def refuse_penalty(model: Model) -> None:
    if reason := model._traits.why_not.get(Can.STANDARD_ERRORS):
        raise ValueError(f"{type(model).__name__} has no tests, because {reason}.")
    if model._settings().penalty.alpha:
        raise ValueError("Tests do not hold their level under a penalty. Set alpha=0.")
