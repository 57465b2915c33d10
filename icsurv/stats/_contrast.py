"""Standardised predictions and their differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from icsurv._design.table import cluster_labels
from icsurv._estimators.one_event import (
    forecast_of,
    has_counts,
    has_states,
    require_model,
    warn_of_dropped_weights,
)
from icsurv._models.illness_death.course import ALIVE, States
from icsurv._models.illness_death.state_probabilities import time_in_states
from icsurv._predictions.cautions import require_covariance
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import read_horizons, read_times
from icsurv._predictions.limits import limits, standard_errors
from icsurv._predictions.quantities import Quadrature
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights, refuse_rows
from icsurv._targets.illness_death import ENDPOINTS
from icsurv._targets.order import same_order
from icsurv._targets.tables import as_frame, is_table, named_column
from icsurv._targets.trajectory import Trajectory
from icsurv._typing import Floats

_MOST_VALUES = 20
# An illness-death gradient costs a hundred times its value, and this many rows settle its mean.
_MOST_GRADIENTS = 2000


@same_order
@frugal()
def marginal_contrast(
    model: Any,
    X: Any,
    column: str | int,
    *,
    times: ArrayLike,
    measure: str = "survival",
    level: float | None = 0.95,
    values: ArrayLike | None = None,
    start: float | None = None,
    endpoint: str | None = None,
    state: int | None = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Set a column to each of its values for everyone in X, and average the predictions.

    This is regression standardisation. The limits are by the delta method, with the rows of X
    taken as fixed. They use the model's own variance, so they allow for its clusters.

    Parameters
    ----------
    model : fitted estimator
        Or a Pipeline or search that ends in one. Limits need a baseline that is not a step.
    X : array-like or DataFrame of shape (n_samples, n_features)
        The population.
    column : str or int
        A name, or a position.
    times : array-like of shape (n_times,)
        One past the last observed time draws a warning. A restricted mean may run to ``inf``.
    measure : {"survival", "restricted_mean", "mean"}, default="survival"
        Panel counts have only their ``"mean"``, which is then the default.
    level : float or None, default=0.95
        Confidence level. With None the limits are NaN.
    values : array-like, optional
        By default those in the column, in their declared order or else sorted. They may be
        trajectories. Those in other columns are held at their values at the start.
    start : float, optional
        Condition everyone on being event-free, or in illness-death progression-free, at this time.
    endpoint : {"overall", "progression_free"}, optional
        For illness-death: the survival to measure. By default it is overall.
    state : {0, 1, 2}, optional
        For illness-death, in place of an endpoint: the chance of this state, or the time in it.
    sample_weight : array-like of shape (n_samples,), optional
        Weights for the average. If the fit had any and there are none here, there is a warning.

    Returns
    -------
    table : DataFrame
        One row per time and value, in that order: ``estimate``, ``lower``, ``upper``, and against
        the first value ``difference``, ``difference_lower`` and ``difference_upper``.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import marginal_contrast
    >>> X, y = load_breast_cosmesis()
    >>> model = CoxPHIC(baseline="smooth").fit(X, y)
    >>> marginal_contrast(model, X, "chemotherapy", times=[24]).iloc[:, :4].round(2)
                       estimate  lower  upper  difference
    time chemotherapy
    24.0 0                 0.74   0.61   0.84        0.00
         1                 0.45   0.33   0.59       -0.28
    """
    fitted = unwrap(model)[0]
    when = read_horizons(times) if measure == "restricted_mean" else read_times(times)
    require_model(fitted, "marginal_contrast")
    is_counted = has_counts(fitted) or (fitted._repeats_ and measure == "mean")
    check_option("measure", measure, ("survival", "mean" if is_counted else "restricted_mean"))
    if state is not None and (
        not has_states(fitted) or endpoint is not None or state not in (0, 1, 2)
    ):
        raise ValueError("state must be 0, 1 or 2. It is for illness-death, in place of endpoint.")
    if start is not None:
        check_number("start", start, allow_zero=True)
    if level is not None:
        check_number("level", level, below=1)
    table = as_frame(X) if is_table(X) else pd.DataFrame(X)
    name = table.columns[column] if isinstance(column, int) else column
    chosen = _values(fitted, named_column(table, name), values)
    weight = as_weights(sample_weight, table)
    others = table.drop(columns=[name, *_clusters(fitted)], errors="ignore")
    if len(others) > 1 and others.shape[1]:
        warn_of_dropped_weights(fitted, sample_weight, "the average over X")

    table, known = table.copy(deep=False), fitted._entry_.min() if start is None else start
    for other in table.columns[table.dtypes == "object"]:
        table[other] = [
            cell.until(known) if isinstance(cell, Trajectory) else cell for cell in table[other]
        ]

    found = []
    for value in chosen:
        changed = table.copy(deep=False)
        changed[name] = pd.Series(
            value, table.index, dtype=table[name].dtype if values is None else None
        )
        rows = unwrap(model, changed if is_table(X) else changed.to_numpy())[1]
        options = when, weight / weight.sum(), measure == "restricted_mean", level is not None
        if has_states(fitted):
            check_option("endpoint", endpoint, (None, *ENDPOINTS))
            states = (
                [state] if state is not None else [0] if endpoint == "progression_free" else [0, 1]
            )
            found.append(_of_states(fitted._states(rows), start, states, *options))
        else:
            forecast = forecast_of(fitted, rows, endpoint, "").given(start)
            found.append(_of_curves(forecast, is_counted, *options))
    estimate, gradients, (most, *_), (covariance, *_) = zip(*found, strict=True)
    estimate, gradients = np.stack(estimate, axis=1), np.stack(gradients, axis=1)

    difference = estimate - estimate[:, :1]
    lower = upper = reach = np.full_like(estimate, np.nan)
    if level is not None:
        lower, upper = limits(estimate, standard_errors(gradients, covariance), level, most)
        reach = ndtri((1 + level) / 2) * standard_errors(gradients - gradients[:, :1], covariance)
    columns = {"estimate": estimate, "lower": lower, "upper": upper, "difference": difference}
    columns |= {"difference_lower": difference - reach, "difference_upper": difference + reach}
    index = pd.MultiIndex.from_product(
        [when, [repr(own) if isinstance(own, Trajectory) else own for own in chosen]],
        names=["time", name],
    )
    return pd.DataFrame({key: own.ravel() for key, own in columns.items()}, index)


def _clusters(model: Any) -> list[str | int]:
    """The columns that only name clusters."""
    if not hasattr(model, "_encoding_"):
        return []
    places, names = cluster_labels(model), getattr(model, "feature_names_in_", None)
    return [j if names is None else names[j] for j in places]


def _values(model: Any, column: pd.Series, values: Any) -> list[Any]:
    if column.name in _clusters(model):
        raise ValueError(f"Column {column.name!r} is the cluster, which has no effect to contrast.")
    if values is not None:
        return list(values)
    if isinstance(column.iloc[0], Trajectory):
        raise ValueError(
            f"Column {column.name!r} holds trajectories. Give the values or trajectories to "
            "compare."
        )
    refuse_rows(
        column.isna().to_numpy(),
        f"Column {column.name!r} is missing",
        "Give the values to compare.",
    )
    distinct = pd.unique(column)
    if not 2 <= len(distinct) <= _MOST_VALUES:
        raise ValueError(
            f"Column {column.name!r} has {len(distinct):,} distinct value(s) in X. Give those to "
            "compare, as in values=[50, 70]."
        )
    return pd.Series(distinct).sort_values().tolist()


def _of_curves(
    forecast: Forecast, counts: bool, times: Floats, weight: Floats, area: bool, uncertain: bool
) -> tuple[Floats, Floats, Any, Floats]:
    """The mean, its gradient, the most that it can be, and the parameters' covariance."""
    covariance = require_covariance(forecast.covariance) if uncertain else np.empty((0, 0))
    curves, changes = forecast.spread() if area else (forecast.curves, times)
    when = forecast.read_horizons(times) if area else forecast.read(times, not counts)
    mean, gradient = np.zeros(len(when)), np.zeros((len(when), len(covariance)))
    n_nodes = 3 * (len(changes) + 40) if area else len(when)
    for rows, some in curves.batches(
        n_nodes * (1 if curves.sums_gradients else len(covariance) + 1)
    ):
        rule = Quadrature.over(some, changes, forecast.first, when) if area else None
        nodes = when if rule is None else rule.nodes
        values = rule.of(some) if rule else some.at(when) if counts else np.exp(-some.at(when))
        terms = weight[rows, None] * values
        totals = terms.sum(axis=0)[:, None]
        if uncertain:
            with np.errstate(invalid="ignore"):
                slopes = weight[rows, None] + 0 * nodes if counts else -terms
                totals = np.hstack([totals, some.total_gradient(nodes, slopes)])
        totals = totals if rule is None else rule.areas(totals, 0)
        mean, gradient = mean + totals[:, 0], gradient + totals[:, 1:]
    most = np.maximum(when - forecast.first, 0)[:, None] if area else None if counts else 1.0
    return mean, gradient, most, covariance


def _of_states(
    course: States,
    start: float | None,
    states: list[int],
    times: Floats,
    weight: Floats,
    area: bool,
    uncertain: bool,
) -> tuple[Floats, Floats, Any, Floats]:
    covariance = require_covariance(course.covariance) if uncertain else np.empty((0, 0))
    subjects = course.given(start or 0.0, 0, times)
    most = (times - subjects.start)[:, None] if area else 1.0
    if states == [0, 1]:
        course.observed(ALIVE).warn_of_late(times)
    else:
        course.warn_of_unobserved(subjects, times, area)
    endless, times = times == np.inf, np.where(times == np.inf, course.far(subjects).max(), times)
    if endless.any():
        endless &= (subjects.at(times)[..., states] > 1e-9).any(axis=(0, 2))
    subjects = replace(subjects, accrual=time_in_states if area else None)
    mean, gradient = (
        weight @ subjects.at(times)[..., states].sum(axis=2),
        np.zeros((len(times), len(covariance))),
    )
    if uncertain:
        if len(weight) > _MOST_GRADIENTS:
            # Evenly spaced in the order of risk, so that the order of the rows does not matter.
            order = np.lexsort([*subjects.Z.T, *(subjects.coef @ subjects.Z.T), subjects.stratum])
            marks = (np.arange(_MOST_GRADIENTS) + 0.5) / _MOST_GRADIENTS
            subjects, weight = (
                subjects.take(order[weight[order].cumsum().searchsorted(marks)]),
                np.full(len(marks), 1 / len(marks)),
            )
        done = 0
        for part in subjects.gradients(times):
            gradient += np.tensordot(
                weight[done : (done := done + len(part))], part[:, :, states].sum(axis=2), 1
            )
    return np.where(endless, np.inf, mean), gradient, most, covariance
