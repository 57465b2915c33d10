"""Reach the model inside scikit-learn's meta-estimators."""

from __future__ import annotations

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def risk_scores(model: Any, X: Any) -> Any:
    """Higher for earlier events, even if a scikit-survival model's `predict` is a time."""
    return model.predict(X) * (1 if getattr(unwrap(model)[0], "_predict_risk_score", True) else -1)


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the model inside a fitted Pipeline or search, and X as that model sees it.

    scikit-learn's wrappers pass on only the methods that they know. This reaches all the others,
    and the pictures, without changing the wrappers.

    Parameters
    ----------
    estimator : fitted estimator
        Pipelines, searches and FrozenEstimators may be nested in any way.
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
        elif isinstance(estimator, Pipeline):
            if len(estimator) > 1 and X is not None:
                X = estimator[:-1].transform(X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X
