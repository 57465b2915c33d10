"""Standardised predictions and their differences."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from icsurv._design.frames import as_table, column_label, model_rows
from icsurv._estimators.gate import has_counts, has_states, require_deaths, require_model
from icsurv._estimators.one_event import forecast_of, refuse_endpoint
from icsurv._estimators.protocol import Can, Model
from icsurv._predictions.averages import Average, Averaging, average_curves
from icsurv._predictions.functions import read_horizons
from icsurv._predictions.limits import farthest_reach, limits, standard_errors
from icsurv._support.alerts import recording, warn
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_flag, check_number, check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import listing, refuse_rows
from icsurv._targets.order import same_order
from icsurv._targets.tables import named_column
from icsurv._targets.trajectory import Trajectory, begun_at
from icsurv._typing import Floats
from icsurv.stats._population import population_shares

_MOST_VALUES = 20
_UNTIL_DEATH = "mean_until_death"
# A difference in the risk of death is remarked on from this many standard errors.
_MORE_DEATHS = 1.96


@same_order
@frugal()
@notes_level
def marginal_contrast(
    model: BaseEstimator,
    X: Any,
    column: str | int,
    *,
    times: ArrayLike,
    measure: str = "survival",
    level: float | None = 0.95,
    values: ArrayLike | None = None,
    start: float | None = None,
    endpoint: str | None = None,
    state: Hashable = None,
    sample_weight: ArrayLike | None = None,
    trajectories: str | None = None,
    ratio: bool | None = None,
) -> pd.DataFrame:
    """Set a column to each of its values for everyone in X, and average the predictions.

    This is regression standardisation. The limits are by the delta method, with the rows of X
    taken as fixed. They use the model's own variance, so they allow for its clusters.

    Parameters
    ----------
    model : fitted estimator
        Or a Pipeline or search that ends in one. Limits need a baseline that is not a step.
    X : array-like or DataFrame of shape (n_samples, n_features)
        The population. For repeated events, the rows with one label in the cluster column are the
        spells of one subject, who counts once.
    column : str or int
        A name, or a position.
    times : array-like of shape (n_times,)
        One past the last observed time draws a warning. A restricted mean may run to ``inf``.
    measure : {"survival", "risk", "restricted_mean", "mean", "mean_until_death"}
        The default is survival, and the risk is 1 less that; with `state`, it is that of having
        entered the state. Panel counts have only their ``"mean"``, which the default then stands
        for. With deaths, name one of ``"mean_until_death"``, the ``"risk"`` of death, and the
        ``"mean"`` if nobody died. The table's heading then says which it is.
    level : float or None, default=0.95
        Confidence level. With None the limits are NaN.
    values : array-like, optional
        By default those in the column, in their declared order or else sorted. They may be
        trajectories.
    start : float, optional
        Condition everyone on being event-free, or in illness-death progression-free, at this time.
        For `MultiStateIC`, everyone is then in the first of its ``states_``.
    endpoint : label or list of them, optional
        The survival to measure. For illness-death it is "overall", the default, or
        "progression_free". For `MultiStateIC` it ends in these states, by default the absorbing.
    state : label, optional
        For several states, in place of an endpoint: the chance of this one, or the time in it.
    sample_weight : array-like of shape (n_samples,), optional
        Weights for the average. If the fit had any and there are none here, there is a warning.
    trajectories : {"hold", "follow"}, optional
        For the trajectories in other columns. ``"follow"`` suits those that are known in advance,
        such as age or the season; each must begin by the start. ``"hold"`` keeps each at its value
        at the start, or at its first value if it begins later. That suits a measurement, whose
        later values exist only for those who survived. The default holds them, and warns if one
        changes before the last of the `times`.
    ratio : bool, optional
        Whether to give the ratios to the first value too. By default only risks have them.

    Returns
    -------
    table : DataFrame
        One row per time and value, in that order: ``estimate``, ``lower``, ``upper``, and against
        the first value ``difference``, ``difference_lower`` and ``difference_upper``. Any
        ``ratio``, ``ratio_lower`` and ``ratio_upper`` follow, with Wald's limits for the logarithm.
        A mean until death ends with ``risk_of_death``, ``death_difference`` and its limits. There
        is a warning if a value has both fewer events and plainly more deaths than another.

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
    fitted = require_model(unwrap(model)[0], "marginal_contrast", Can.COVARIATES)
    when = read_horizons(times)
    if measure != "restricted_mean" and np.isinf(when).any():
        raise ValueError(
            "times must be finite, except for a restricted mean. For a contrast of lifetime risks, "
            "use predict_table with average=True inside stats.limits."
        )
    measured = _Measure.read(fitted, measure, start, endpoint, state)
    if level is not None:
        check_number("level", level, below=1)
    ratio = measured.is_risk if ratio is None else ratio
    check_flag("ratio", ratio)
    check_option("trajectories", trajectories, ("hold", "follow", None))
    table, facts = as_table(X), fitted._facts()
    name = column_label(table, column)
    chosen = _values(named_column(table, name), values, facts.idle)
    first = facts.origin if start is None else start
    table = _read_trajectories(table, name, trajectories, first, float(when.max()))
    dtype, populations = table[name].dtype if values is None else None, []
    for value in chosen:
        changed = table.copy(deep=False)
        changed[name] = pd.Series(value, table.index, dtype=dtype)
        populations.append(model_rows(model, changed, X))
    others = table.drop(columns=[name, *facts.idle], errors="ignore")
    rows_differ = len(others) > 1 and others.shape[1] > 0
    weight = population_shares(fitted, populations[0], len(table), sample_weight, rows_differ)
    asked = Averaging(when, weight, area=measure == "restricted_mean", uncertain=level is not None)
    found = [measured.average(rows, asked) for rows in populations]
    labels = [repr(value) if isinstance(value, Trajectory) else value for value in chosen]
    index = pd.MultiIndex.from_product([when, labels], names=["time", name])
    result = _tabulate(found, level, measured.counts or measured.is_risk)
    result |= _ratios(found, level) if ratio else {}
    if measured.until_death:
        risks = [measured.risk_of_death(rows, asked) for rows in populations]
        _warn_of_deaths(found, risks, [f"{name}={own}" for own in labels], when, facts.n_subjects)
        of_death = _tabulate(risks, level, True)
        result["risk_of_death"] = of_death["estimate"]
        result |= {f"death_{key}": own for key, own in of_death.items() if "difference" in key}
    heading = _heading(fitted, measure) if facts.has_deaths else None
    return pd.DataFrame(result, index).rename_axis(columns=heading)


def _heading(model: Model, measure: str) -> str:
    """What a fit of counts and deaths has measured."""
    if measure != "mean":
        return "risk of death" if measure == "risk" else "mean until death"
    return "mean if nobody died" if model._settings().roles.frailty else "mean at survivors' rates"


@dataclass(frozen=True)
class _Measure:
    """What is averaged: `counts`, the chance of one `state`, or else survival to the `endpoint`."""

    model: Model
    counts: bool
    until_death: bool
    is_risk: bool
    start: float | None
    endpoint: Hashable
    state: int | None

    @classmethod
    def read(
        cls, model: Model, measure: str, start: float | None, endpoint: Hashable, state: Hashable
    ) -> _Measure:
        counts = has_counts(model) or (model._facts().repeats and measure == "mean")
        others = ["mean"] if counts else ["risk", "restricted_mean"]
        if measure == _UNTIL_DEATH:
            require_deaths(model, f"measure={measure!r}")
        if not model._facts().has_deaths:
            check_option("measure", measure, ["survival", *others])
        elif measure not in (_UNTIL_DEATH, "risk", "mean"):
            raise ValueError(
                f"Counts with deaths have no measure {measure!r}, and no default. Pass "
                "measure='mean_until_death' for the events that people do have, 'risk' for their "
                "risk of death, or 'mean' for the events if nobody died."
            )
        if state is not None and (not has_states(model) or endpoint is not None):
            raise ValueError("state must be one of a multi-state model's, in place of endpoint.")
        if start is not None:
            check_number("start", start, allow_zero=True)
        return cls(
            model,
            counts,
            measure == _UNTIL_DEATH,
            measure == "risk",
            start,
            endpoint,
            None if state is None else model._graph().place(state),
        )

    def average(self, X: Any, asked: Averaging) -> Average:
        if self.state is not None:
            course = self.model._course(X)
            if self.is_risk:
                course = replace(course, subjects=course.subjects.closing([self.state]))
            return course.average(asked, self.start, [self.state])
        if has_states(self.model):
            found = self.model._course(X).average_survival(asked, self.start, self.endpoint)
        elif self.counts and self.is_risk:
            refuse_endpoint(self.model, self.endpoint)
            hazards = self.model._mortality(X, start=self.start).hazards
            found = average_curves(hazards, asked, counts=False)
        else:
            forecast = forecast_of(self.model, X, self.endpoint).given(self.start)
            if self.until_death:
                forecast = self.model._mortality(X, start=self.start).counts
            found = average_curves(forecast, asked, self.counts)
        return _as_risk(found) if self.is_risk else found

    def risk_of_death(self, X: Any, asked: Averaging) -> Average:
        with recording(withhold=True):  # deaths are followed at least as long as the counts
            hazards = self.model._mortality(X, start=self.start).hazards
            return _as_risk(average_curves(hazards, asked, counts=False))


def _as_risk(survival: Average) -> Average:
    return replace(survival, mean=1 - survival.mean, gradient=-survival.gradient)


def _warn_of_deaths(
    counts: list[Average], risks: list[Average], names: list[str], times: Floats, n_subjects: float
) -> None:
    """Of the first value that has fewer events than another, and plainly more deaths."""
    for a, b in permutations(range(len(names)), 2):
        own, other = risks[a], risks[b]
        if own.covariance.size:
            error = standard_errors(own.gradient - other.gradient, own.covariance)
        else:  # as between equal arms
            spread = own.mean * (1 - own.mean) + other.mean * (1 - other.mean)
            error = np.sqrt(spread * len(names) / n_subjects)
        misleads = (counts[a].mean < counts[b].mean) & (
            own.mean - other.mean > _MORE_DEATHS * error
        )
        if misleads.any():
            k = np.flatnonzero(misleads)[-1]
            warn(
                "fewer_by_death",
                f"With {names[a]} there are fewer events by time {times[k]:g} than with "
                f"{names[b]}, but more deaths: {own.mean[k]:.0%} against {other.mean[k]:.0%}. The "
                "dead have no events, so that need not be a benefit. Report the risk of death "
                "too, and the ratio of rates in summary().",
            )
            return


def _read_trajectories(
    table: pd.DataFrame, contrasted: Hashable, rule: str | None, start: float, horizon: float
) -> pd.DataFrame:
    """A copy in which the trajectories of the other columns are followed or held."""
    table, changing = table.copy(deep=False), []
    for name in table.columns[table.dtypes == "object"].drop(contrasted, errors="ignore"):
        cells = table[name].tolist()
        if rule == "follow":
            refuse_rows(
                np.array(
                    [isinstance(cell, Trajectory) and cell.times[0] > start for cell in cells]
                ),
                f"The trajectory in column {name!r} begins after the start, at {start:g},",
                "To follow it, give its values from the start on, or pass a later start.",
            )
            continue
        if any(isinstance(cell, Trajectory) and _changes(cell, start, horizon) for cell in cells):
            changing.append(name)
        table[name] = [
            _held(cell, start) if isinstance(cell, Trajectory) else cell for cell in cells
        ]
    if changing and rule is None:
        warn(
            "held_trajectory",
            f"Column {listing(changing)} changes before time {horizon:g}, but is held at its value "
            "at the start. If its course is known in advance, as that of age is, pass "
            "trajectories='follow'. For a measurement that may not be known ahead, pass 'hold'.",
        )
    return table


def _changes(history: Trajectory, start: float, horizon: float) -> bool:
    later = history.values[(history.times > start) & (history.times < horizon)]
    return bool((later != history.until(start).values[-1]).any())


def _held(history: Trajectory, time: float) -> Trajectory:
    return history.until(time) if history.times[0] <= time else begun_at(history, time)


@np.errstate(all="ignore")  # two infinite means, as with a cured share, have no difference
def _tabulate(found: list[Average], level: float | None, of_events: bool) -> dict[str, Floats]:
    """One row for each time and value. The measure grows with the events if it is `of_events`."""
    estimate = np.stack([own.mean for own in found], axis=1)
    gradients, covariance = np.stack([own.gradient for own in found], axis=1), found[0].covariance
    difference = estimate - estimate[:, :1]
    lower = upper = reach = np.full_like(estimate, np.nan)
    if level is not None:
        errors = standard_errors(gradients, covariance)
        lower, upper = limits(estimate, errors, level, found[0].most)
        if found[0].smooth and of_events:
            upper = np.fmin(upper, estimate + farthest_reach(errors, level))
        elif found[0].smooth:
            lower = np.fmax(lower, estimate - farthest_reach(errors, level))
        reach = ndtri((1 + level) / 2) * standard_errors(gradients - gradients[:, :1], covariance)
    columns = {"estimate": estimate, "lower": lower, "upper": upper, "difference": difference}
    columns |= {"difference_lower": difference - reach, "difference_upper": difference + reach}
    return {key: own.ravel() for key, own in columns.items()}


@np.errstate(all="ignore")
def _ratios(found: list[Average], level: float | None) -> dict[str, Floats]:
    estimate = np.stack([own.mean for own in found], axis=1)
    ratio, factor = (estimate / estimate[:, :1]).ravel(), np.full(estimate.size, np.nan)
    if level is not None:
        in_logs = np.stack([own.gradient for own in found], axis=1) / estimate[..., None]
        errors = standard_errors(in_logs - in_logs[:, :1], found[0].covariance)
        factor = np.exp(ndtri((1 + level) / 2) * errors.ravel())
    return {"ratio": ratio, "ratio_lower": ratio / factor, "ratio_upper": ratio * factor}


def _values(column: pd.Series, values: Any, clusters: list[str | int]) -> list[Any]:
    if column.name in clusters:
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
