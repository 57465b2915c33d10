"""Reach the model inside scikit-learn's meta-estimators."""

from __future__ import annotations

from copy import copy
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from icsurv._typing import Floats


class View:
    """A wrapper that changes only what its `estimator` predicts. That may come already fitted."""

    estimator: BaseEstimator

    def _viewed(self) -> BaseEstimator:
        return vars(self).get("estimator_", self.estimator)


def risk_scores(model: BaseEstimator, X: Any) -> Any:
    """Higher for earlier events, even if a scikit-survival model's `predict` is a time."""
    is_risk = getattr(innermost(model)[0], "_predict_risk_score", True)
    return model.predict(X) * (1 if is_risk else -1)


def innermost(estimator: BaseEstimator, X: Any = None) -> tuple[BaseEstimator, Any]:
    """As `unwrap`, and also through scikit-survival's wrappers, which only change `score`."""
    estimator, X = unwrap(estimator, X)
    if type(estimator).__module__ == "sksurv.metrics":
        return innermost(estimator.estimator_, X)
    return estimator, X


def unwrap(estimator: BaseEstimator, X: Any = None) -> tuple[BaseEstimator, Any]:
    """Return the model inside a fitted Pipeline or search, and X as that model sees it.

    scikit-learn's wrappers pass on only the methods that they know. This reaches all the others,
    without changing the wrappers. The functions in `stats` and `plot` do so themselves.

    Parameters
    ----------
    estimator : fitted estimator
        Pipelines, searches, RFE, `RiskAt` and FrozenEstimators may be nested in any way.
    X : array-like or DataFrame, optional
        Rows in the form that `estimator` takes.

    Returns
    -------
    model : estimator
    X : array-like, DataFrame or None
        The rows after every transformer.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from icsurv import IllnessDeathSieve, unwrap
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> pipeline = make_pipeline(StandardScaler(), IllnessDeathSieve()).fit(X, y)
    >>> model, rows = unwrap(pipeline, X[:1])
    >>> model.predict_state_probabilities(rows, [5]).round(1)
    array([[[0.6, 0.2, 0.2]]])
    """
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, View):
            estimator = estimator._viewed()
        elif isinstance(estimator, Pipeline):
            if len(estimator) > 1 and X is not None:
                X = estimator[:-1].transform(X)
            estimator = estimator[-1]
        elif isinstance(estimator, RFE) and hasattr(estimator, "estimator_"):
            estimator, X = estimator.estimator_, None if X is None else estimator.transform(X)
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def rewrap(estimator: BaseEstimator, model: BaseEstimator) -> BaseEstimator:
    """Copies of the wrappers that `unwrap` takes off, around another model."""
    if isinstance(estimator, Pipeline):
        pipeline, (name, last) = copy(estimator), estimator.steps[-1]
        pipeline.steps = [*estimator.steps[:-1], (name, rewrap(last, model))]
        return pipeline
    inside = "best_estimator_"
    if isinstance(estimator, FrozenEstimator):
        return FrozenEstimator(rewrap(estimator.estimator, model))
    if isinstance(estimator, RFE):
        inside = "estimator_"
    if isinstance(estimator, View):
        inside = "estimator_" if hasattr(estimator, "estimator_") else "estimator"
    if not hasattr(estimator, inside):
        return model
    wrapper = copy(estimator)
    setattr(wrapper, inside, rewrap(getattr(estimator, inside), model))
    return wrapper


def unfitted_core(estimator: BaseEstimator) -> BaseEstimator:
    """The model that fitting a Pipeline or search would fit, before it has been."""
    if isinstance(estimator, Pipeline):
        return unfitted_core(estimator[-1])
    return unfitted_core(estimator.estimator) if hasattr(estimator, "estimator") else estimator


def last_and_steps(estimator: BaseEstimator) -> tuple[BaseEstimator, list[BaseEstimator]]:
    """The last estimator of a Pipeline or fitted search, and the transformers before it."""
    steps: list[BaseEstimator] = []
    while isinstance(estimator := getattr(estimator, "best_estimator_", estimator), Pipeline):
        steps += [step for _, step in estimator.steps[:-1]]
        estimator = estimator[-1]
    return estimator, steps


def weight_arguments(model: BaseEstimator, weight: Floats) -> dict[str, Floats]:
    """The arguments that take any weights to the model's last step."""
    if (weight == 1).all():
        return {}
    prefix = ""
    while isinstance(model, Pipeline) or (hasattr(model, "cv") and hasattr(model, "estimator")):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        else:
            model = model.estimator
    if not has_fit_parameter(model, "sample_weight"):
        raise ValueError(f"{type(model).__name__} takes no sample_weight. Repeat the rows instead.")
    return {
        "sample_weight"
        if get_config()["enable_metadata_routing"]
        else f"{prefix}sample_weight": weight
    }
