"""Any fitted model as one of a single event, for the scorers, checks and pictures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from icsurv._design.histories import Window
from icsurv._design.regression import follow_up
from icsurv._predictions.curves import Conditional, Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.states import EndpointHazards
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.illness_death import as_illness_death_target, endpoint_target, enters_ill
from icsurv._targets.interval import as_interval_target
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


@dataclass(frozen=True)
class OneEvent:
    """The `rows` that are at risk of an event, its intervals, and their hazards since entry."""

    rows: Ints
    y: Target
    weight: Floats
    curves: Curves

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
        curves = forecast_of(model, X, endpoint, "progression_free", len(y), False, window).curves
        check_lengths(X=curves, y=y)
        weight, entry = as_weights(sample_weight, y), y["entry"][:, None]
        if isinstance(curves, EndpointHazards):
            ill = enters_ill(y)
            curves = replace(
                curves, subjects=replace(curves.subjects, start=entry, state=ill.astype(np.intp))
            )
            weight = weight * ~(ill & (endpoint != "overall"))
            y = endpoint_target(y, endpoint or "progression_free")
        elif entry.any():
            curves = Conditional(curves, np.where(entry > 0, entry, -1))
        everyone = cls(np.arange(len(y)), y, weight, curves)
        return everyone if weight.all() else everyone.take(np.flatnonzero(weight))

    def take(self, rows: Ints) -> "OneEvent":
        return OneEvent(self.rows[rows], self.y[rows], self.weight[rows], self.curves.take(rows))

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

    def population_survival(self, times: Floats) -> Floats:
        """What Turnbull's estimate would tend to, at increasing times, if the model were right.

        Without delayed entry it is the mean of the curves. With it, each step is that of the
        subjects who have entered.
        """
        entry = self.y["entry"]
        fine = np.linspace(entry.min(), times[-1], 200) if entry.any() else times[:0]
        grid = np.unique(np.concatenate([[entry.min()], times, fine]))
        before, after = np.zeros((2, len(grid)))
        for rows, some in self.curves.batches(len(grid)):
            survival = np.exp(-some.at(grid))
            weight = self.weight[rows, None] * (entry[rows, None] <= np.append(grid[0], grid[:-1]))
            before += (weight * np.column_stack([np.ones(len(some)), survival[:, :-1]])).sum(axis=0)
            after += (weight * survival).sum(axis=0)
        steps = np.divide(after, before, out=np.ones(len(grid)), where=before > 0)
        return steps.cumprod()[grid.searchsorted(times)]
