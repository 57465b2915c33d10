"""Fit a copy of the user's model, for a test that needs its likelihood."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import clone

from icsurv._estimators.one_event import warn_of_dropped_weights
from icsurv._estimators.solving import Solved
from icsurv._typing import Target


def refit(
    model: Any,
    kinds: tuple[type, ...],
    X: Any,
    y: Target,
    sample_weight: ArrayLike | None,
    **parameters: Any,
) -> tuple[Any, Solved]:
    """The fitted copy and its maximum, once the model is known to suit a classical test."""
    if not isinstance(model, kinds):
        names = ", ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"model must be one of {names}, not {type(model).__name__}.")
    warn_of_dropped_weights(model, sample_weight, "the test")
    copy = clone(model).set_params(bias_correction=False, **parameters)
    refuse_penalty(copy)
    solved = copy._fit_in_place(X, y, sample_weight)
    if not copy.converged_:
        raise ValueError(
            "The fit did not reach a maximum, so it cannot be tested. See the warning."
        )
    return copy, solved


def own_variance(model: Any) -> str:
    """The method without refits that makes the same assumptions as the model's."""
    return "robust" if getattr(model, "variance", None) == "robust" else "analytic"


def refuse_penalty(model: Any) -> None:
    if hasattr(model, "_why_no_limits"):
        raise ValueError(f"{type(model).__name__} has no tests, because {model._why_no_limits}.")
    if model.alpha:
        raise ValueError("Tests do not hold their level under a penalty. Set alpha=0.")
