"""Any fitted model as one of a single event, for the scorers, checks and pictures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._design.regression import follow_up
from icsurv._design.trajectories import Window
from icsurv._models.illness_death.course import EndpointHazards
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._support.alerts import warn
from icsurv._support.wrappers import risk_scores
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.illness_death import as_illness_death_target, enters_ill
from icsurv._targets.interval import as_interval_target
from icsurv._targets.times import fields_of
from icsurv._targets.trajectory import Trajectory, held_at
from icsurv._typing import Floats, Ints, Target


def has_states(model: Any) -> bool:
    return hasattr(model, "predict_state_probabilities")


def has_counts(model: Any) -> bool:
    return hasattr(model, "predict_mean_function")


def require_model(model: Any, purpose: str) -> None:
    if not (hasattr(model, "_forecast") or has_states(model)) or hasattr(model, "steps"):
        raise TypeError(f"{purpose} needs an icsurv estimator, not {type(model).__name__}.")
    check_is_fitted(model)


def forecast_of(
    model: Any,
    X: Any,
    endpoint: str | None,
    default: str,
    n_rows: int = 1,
    alert: bool = True,
    window: Window | None = None,
) -> Forecast:
    """The model's own curves, or for illness-death those of an endpoint."""
    if has_states(model):
        return model._states(X, n_rows, window).endpoint(endpoint or default)
    if endpoint is not None:
        raise ValueError(f"endpoint is only for illness-death models, not {type(model).__name__}.")
    return model._forecast(X, n_rows, alert, window)


def warn_of_dropped_weights(model: Any, sample_weight: ArrayLike | None, use: str) -> None:
    if sample_weight is None and getattr(model, "_weighted_", False):
        warn(
            f"The model was fitted with weights, but {use} counts every row once. Pass the weights "
            "as sample_weight; if the rows do count equally, pass ones."
        )


def risks_at_entry(model: Any, X: Any, y: Target) -> Floats:
    """The model's risk scores, with each trajectory held at its subject's own entry."""
    if "entry" not in fields_of(y) or not y["entry"].any() or not holds_trajectories(X):
        return risk_scores(model, X)
    check_lengths(X=X, y=y)
    table = X.copy() if isinstance(X, pd.DataFrame) else pd.DataFrame(X, copy=True)
    for name in table.columns[table.dtypes == "object"]:
        table[name] = [
            held_at(cell, entry) if isinstance(cell, Trajectory) else cell
            for cell, entry in zip(table[name], y["entry"], strict=True)
        ]
    return risk_scores(model, table if isinstance(X, pd.DataFrame) else table.to_numpy())


def holds_trajectories(X: Any) -> bool:
    if isinstance(X, pd.DataFrame):
        X = X.loc[:, X.dtypes == "object"].to_numpy()
    is_objects = isinstance(X, np.ndarray) and X.dtype == object
    return is_objects and any(isinstance(cell, Trajectory) for cell in X.flat)


@dataclass(frozen=True)
class OneEvent:
    """The `rows` that are at risk of an event, its intervals, and their hazards since entry.

    `states` is the illness-death target, if the event needs its likelihood. The intervals are
    then right, but not unrelated to the event, so no curve may be fitted to them.
    """

    rows: Ints
    y: Target
    weight: Floats
    curves: Curves
    states: Target | None

    @classmethod
    def of(
        cls,
        model: Any,
        X: Any,
        y: Target,
        sample_weight: Any,
        endpoint: str | None,
        hindsight: bool = False,
    ) -> "OneEvent":
        """Illness-death gives progression-free survival, unless the endpoint says otherwise.

        Trajectories are held at their values at entry. A residual needs `hindsight` instead.
        """
        if has_counts(model):
            raise TypeError(f"{type(model).__name__} predicts counts, not the time of one event.")
        y = as_illness_death_target(y) if has_states(model) else as_interval_target(y)
        window = follow_up(y) if hindsight else (y["entry"], y["entry"])
        forecast = forecast_of(model, X, endpoint, "progression_free", len(y), False, window)
        curves, event = forecast.curves, Endpoint.read(y, endpoint or "progression_free")
        check_lengths(X=curves, y=y)
        weight, entry = as_weights(sample_weight, y) * event.at_risk, y["entry"][:, None]
        if isinstance(curves, EndpointHazards):
            subjects = replace(curves.subjects, start=entry, state=enters_ill(y).astype(np.intp))
            curves = replace(curves, subjects=subjects)
        elif entry.any():
            curves = forecast.since(np.where(entry > 0, entry, -1))
        everyone = cls(np.arange(len(y)), event.intervals, weight, curves, event.states)
        return everyone if weight.all() else everyone.take(np.flatnonzero(weight))

    @property
    def target(self) -> Target:
        """The one whose likelihood the event needs."""
        return self.y if self.states is None else self.states

    def take(self, rows: Ints) -> "OneEvent":
        states = None if self.states is None else self.states[rows]
        curves = self.curves.take(rows)
        return OneEvent(self.rows[rows], self.y[rows], self.weight[rows], curves, states)

    def hazards_at_ends(self) -> tuple[Floats, Floats]:
        """Each subject's cumulative hazard at its left and right ends."""
        y = self.y
        left, right = self.curves.at(
            np.column_stack([y["left"], np.where(y["right"] < np.inf, y["right"], 0)])
        ).T
        # A left end of 0 comes before any mass at time 0, unless it is an exact time.
        return np.where(
            (y["left"] == 0) & (y["right"] > 0) & (y["right"] < np.inf), 0, left
        ), np.where(y["right"] < np.inf, right, np.inf)
