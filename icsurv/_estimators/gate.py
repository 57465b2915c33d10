"""The one place where a helper learns whether it may take a model."""

from collections.abc import Collection, Iterator
from typing import TypeGuard

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from icsurv._estimators.base import Estimator
from icsurv._estimators.protocol import NOTHING, Can, Model, Outcome
from icsurv._predictions.bands import Band
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_flag, check_number


class UnsuitableError(TypeError, ValueError):
    """A model that cannot do what is asked. Callers know it by either kind."""


def is_model(estimator: BaseEstimator) -> TypeGuard[Model]:
    return isinstance(estimator, Estimator)


def require_model(
    estimator: BaseEstimator,
    purpose: str,
    needs: Can = NOTHING,
    *,
    outcomes: Collection[Outcome] = tuple(Outcome),
    fitted: bool = True,
) -> Model:
    """The estimator as a `Model`. A helper that refits it does not need it `fitted`."""
    name = type(estimator).__name__
    if hasattr(estimator, "refit"):  # a search has a model inside only once it is fitted
        check_is_fitted(
            estimator, "best_estimator_", msg="Fit this %(name)s first, with refit=True."
        )
    if not is_model(estimator):
        raise UnsuitableError(f"{purpose} needs an icsurv estimator, not {name}.")
    traits = estimator._traits
    if traits.outcome not in outcomes:
        wanted = " or ".join(own.value for own in outcomes)
        raise UnsuitableError(
            f"{purpose} does not apply to {name}, which predicts {traits.outcome.value}, not "
            f"{wanted}."
        )
    for lacking in needs & ~traits.can:
        what = str(lacking.name).lower().replace("_", " ")
        if lacking in traits.why_not:
            raise UnsuitableError(f"{name} has no {what}, because {traits.why_not[lacking]}.")
        able = sorted(
            {own.__name__ for own in _kinds(Estimator) if needs in own._traits.can},
            key=lambda own: (len(own), own),
        )
        raise UnsuitableError(
            f"{purpose} needs an icsurv estimator with {what}, not {name}. Use one of "
            f"{', '.join(able)}."
        )
    if fitted:
        check_is_fitted(estimator)
    return estimator


def _kinds(base: type) -> Iterator[type[Estimator]]:
    """The public classes below a base."""
    kind: type[Estimator]
    for kind in base.__subclasses__():
        yield from [kind] * (kind.__module__ == "icsurv")
        yield from _kinds(kind)


def has_states(model: Model) -> bool:
    return model._traits.outcome is Outcome.STATES


def has_counts(model: Model) -> bool:
    return model._traits.outcome is Outcome.COUNTS


def require_deaths(model: Model, purpose: str) -> None:
    if not model._facts().has_deaths:
        raise UnsuitableError(
            f"{purpose} needs a PanelCountMean that was fitted to counts with deaths, and this "
            f"{type(model).__name__} was not. Build y with PanelCounts.from_visits(death=...)."
        )


def warn_of_dropped_weights(model: Model, sample_weight: ArrayLike | None, use: str) -> None:
    is_fitted = any(name.endswith("_") for name in vars(model))
    if sample_weight is None and is_fitted and model._facts().is_weighted:
        warn(
            "weights_not_passed",
            f"The model was fitted with weights, but {use} counts every row once. Pass the weights "
            "as sample_weight; if the rows do count equally, pass ones.",
        )


def warn_of_spells_as_survival(model: Model, use: str) -> None:
    if model._facts().repeats:
        warn(
            "survival_of_repeats",
            f"The fit is of repeated events, so {use} takes each spell for a subject, and its "
            "survival is exp(-mean count), not the share without an event. Check the mean counts "
            "by martingale_residuals and compare models by score, or fit the first events alone.",
        )


def read_level(model: Model, level: float | None, simultaneous: bool) -> float | None:
    """The level of limits, as a `Band` if they are to be `simultaneous`."""
    check_flag("simultaneous", simultaneous)
    if level is not None:
        check_number("level", level, below=1)
    if not simultaneous:
        return level
    if level is None:
        raise ValueError("A simultaneous band needs a level, such as level=0.95.")
    if isinstance(reason := model._curve_covariance(), str):
        raise ValueError(f"This fit has no simultaneous bands, because {reason}.")
    return Band(level)
