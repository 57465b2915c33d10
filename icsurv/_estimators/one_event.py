"""Any fitted model as one of a single event, for the scorers, checks and pictures."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._design.frames import as_table, in_form_of
from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Model, Outcome
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._support.wrappers import risk_scores
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.tables import is_table
from icsurv._targets.times import fields_of
from icsurv._targets.trajectory import Trajectory, held_at
from icsurv._typing import Floats, Ints, Target


def forecast_of(model: Model, X: Any, endpoint: Hashable) -> Forecast:
    """The model's own curves, or for one of several states those of an endpoint."""
    if has_states(model):
        return model._course(X).endpoint(endpoint)
    refuse_endpoint(model, endpoint)
    return model._forecast(X)


def refuse_endpoint(model: Model, endpoint: Hashable) -> None:
    if endpoint is not None and not has_states(model):
        raise ValueError(
            "endpoint is only for illness-death and other multi-state models, not "
            f"{type(model).__name__}.{where_death_is(model)}"
        )


def where_death_is(model: Model) -> str:
    """A sentence for whoever names an endpoint of counts with deaths; none for other fits."""
    if not model._facts().has_deaths:
        return ""
    return " For its deaths, ask predict_table or marginal_contrast for the 'risk', without one."


def risks_at_entry(model: BaseEstimator, X: Any, y: Target) -> Floats:
    """The model's risk scores, with each trajectory held at its subject's own entry."""
    if "entry" not in fields_of(y) or not y["entry"].any() or not holds_trajectories(X):
        return risk_scores(model, X)
    check_lengths(X=X, y=y)
    table = as_table(X).copy()
    for name in table.columns[table.dtypes == "object"]:
        table[name] = [
            held_at(cell, entry) if isinstance(cell, Trajectory) else cell
            for cell, entry in zip(table[name], y["entry"], strict=True)
        ]
    return risk_scores(model, in_form_of(X, table))


def holds_trajectories(X: Any) -> bool:
    if is_table(X):
        table = as_table(X)
        X = table.loc[:, table.dtypes == "object"].to_numpy()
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
        model: Model,
        X: Any,
        y: Target,
        sample_weight: Any,
        endpoint: Hashable,
        hindsight: bool = False,
    ) -> "OneEvent":
        """A model of several states gives its checked endpoint, unless another is asked for.

        Trajectories are held at their values at entry. A residual needs `hindsight` instead.
        """
        require_model(model, "This check", outcomes=(Outcome.EVENT, Outcome.STATES))
        refuse_endpoint(model, endpoint)
        event, curves = model._event(X, y, endpoint, hindsight)
        weight = as_weights(sample_weight, y) * event.at_risk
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
