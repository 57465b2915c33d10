"""Pictures that check a model against the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from icsurv import stats
from icsurv._baselines.knots import time_span
from icsurv._estimators.turnbull import Turnbull
from icsurv._estimators.views import OneEvent, has_counts, has_states
from icsurv._support.parameters import check_count, check_number
from icsurv._targets.columns import check_lengths
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target
from icsurv.plot._axes import (
    STATE_NAMES,
    axes,
    draw_curve,
    fit_height,
    frame,
    require,
    show_legend,
    time_grid,
    time_range,
)
from icsurv.stats._checks import nonparametric_fit, observed_survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def risk_groups(
    model: Any,
    X: Any,
    y: Target,
    *,
    n_groups: int = 2,
    endpoint: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Check a model against the nonparametric estimate, in groups cut at quantiles of its risk.

    This follows Figure 1 of Zeng, Cai and Shen (2006). The model's curve for a group is the mean
    of its members' curves, since that is what the nonparametric one estimates.

    Parameters
    ----------
    model : fitted estimator
    X, y
        The subjects to check it on.
    n_groups : int, default=2
        There are fewer if risk scores are tied.
    endpoint : {"progression_free", "overall"}, optional
        For illness-death, whose default is the first.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> ax = plot.risk_groups(CoxPHIC().fit(X, y), X, y)
    """
    require(model, "predict")
    risk, grid = model.predict(X), time_grid(model, None)
    check_lengths(X=risk, y=y)
    event = None if has_counts(model) else OneEvent.of(model, X, y, None, endpoint)
    groups = _cut(risk if event is None else risk[event.rows], n_groups)
    ax = axes(ax, "Time", "Mean number of events" if event is None else "Survival probability")
    for number, rows in enumerate(groups, 1):
        if event is None:
            times = grid[grid <= max(own[-1] for own in y["times"][rows])]
            table = stats.observed_expected(model, _safe_indexing(X, rows), y[rows], times)
            expected, observed = (times, table["expected"]), (times, table["observed"])
        else:
            own = event.take(rows)
            first, last = time_span(own.y)
            times = np.append(first, grid[grid > first])
            expected, observed = (
                (times, own.population_survival(times)),
                (np.array([first, last]), np.ones(2)),
            )
            if np.isfinite(own.y["right"]).any():
                free = nonparametric_fit(own)
                times = time_grid(free, None)
                observed = times, free.predict_survival_function(times=times)[0]
        name = f"Risk group {number} of {len(groups)}"
        colour = draw_curve(ax, *expected, label=f"{name}: model")
        draw_curve(ax, *observed, color=colour, linestyle="dashed", label=f"{name}: observed")
    return _finish(ax, model, *time_range(model))


def observed_expected(
    model: Any, X: Any, y: Target, *, times: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the table of `icsurv.stats.observed_expected`: states, counts or survival over time.

    Parameters
    ----------
    model, X, y, ax
        As in `risk_groups`.
    times : array-like, optional
        By default they span the training data.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, plot
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> ax = plot.observed_expected(IllnessDeathSieve().fit(X, y), X, y)
    """
    require(model, "predict")
    table = stats.observed_expected(
        model, X, y, np.linspace(*time_range(model), 300) if times is None else times
    )
    ax = axes(ax, "Time", "Mean number of events" if has_counts(model) else "Probability")
    parts = {"Mean count" if has_counts(model) else "Event-free": table}
    if has_states(model):
        parts = {name: table.xs(state, level="state") for state, name in enumerate(STATE_NAMES)}
    for name, own in parts.items():
        colour = draw_curve(ax, own.index, own["expected"], label=f"{name}: model")
        draw_curve(
            ax,
            own.index,
            own["observed"],
            color=colour,
            linestyle="dashed",
            label=f"{name}: observed",
        )
    return _finish(ax, model, *own.index[[0, -1]])


def cox_snell(
    model: Any,
    X: Any,
    y: Target,
    *,
    endpoint: str | None = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative hazard of the Cox-Snell residuals, which should follow the diagonal.

    A residual is the fitted cumulative hazard at the event, so it is known to lie in an interval,
    and Turnbull's estimator gives their distribution. This checks the shape of a parametric or
    smooth baseline. A step baseline absorbs most faults, so use `risk_groups` for that.

    Parameters
    ----------
    model, X, y, endpoint, ax
        As in `risk_groups`. Panel counts have no such residuals.
    level : float or None, default=0.95
        Shade pointwise limits. They take the model as known, so on the training data they are wide.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import ParametricIC, plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> ax = plot.cox_snell(ParametricIC().fit(X, y), X, y)
    """
    require(model, "predict")
    left, right = OneEvent.of(model, X, y, None, endpoint, hindsight=True).hazards_at_ends()
    largest = np.max([own.max(where=own < np.inf, initial=0) for own in (left, right)])
    left = np.minimum(left, largest)
    turnbull = Turnbull().fit(
        None, build_target(left=left, right=np.maximum(left, right), entry=0 * left)
    )
    # Past the last twentieth of the residuals, a handful of subjects would set the scale.
    stop = float(np.quantile(np.where(right < np.inf, right, left), 0.95)) or largest
    times = time_grid(turnbull, None)
    ax = axes(ax, "Cox-Snell residual", "Its cumulative hazard")
    ax.plot([0, stop], [0, stop], color="0.5", linewidth=0.8, label="Right model")
    band = None
    if level is not None:
        table = turnbull.confidence_interval(np.linspace(0, stop, 31), level).clip(1e-12)
        band = table.index, -np.log(table["upper"]), -np.log(table["lower"])
    hazard = np.asarray(turnbull.predict_cumulative_hazard_function(times=times))[0]
    draw_curve(ax, times, hazard, band, label="Observed")
    ax.set(xlim=(0, stop), ylim=(0, 1.5 * stop))
    show_legend(ax)
    return ax


def calibration(
    model: Any,
    X: Any,
    y: Target,
    time: float,
    *,
    n_groups: int = 5,
    endpoint: str | None = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed against the predicted chance of the event by one time.

    Subjects are grouped by their prediction, and each group's observed chance is Turnbull's.

    Parameters
    ----------
    model, X, y, endpoint, ax
        As in `risk_groups`. Subjects that the fit has not seen give the fairest picture.
    time : float
    n_groups : int, default=5
    level : float or None, default=0.95
        Draw Turnbull's limits at this level.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(1000, random_state=0)
    >>> ax = plot.calibration(CoxPHIC().fit(X[:500], y[:500]), X[500:], y[500:], time=0.5)
    """
    require(model, "predict")
    check_number("time", time)
    event, when = OneEvent.of(model, X, y, None, endpoint), np.array([float(time)])
    event = event.take(np.flatnonzero(event.y["entry"] < time))
    if not len(event.rows):
        raise ValueError(f"Nobody has entered by time {time:g}. Choose a later time.")
    # The groups must not depend on when a subject entered, so they follow the model's own risk.
    risk = model.predict(X)[event.rows] if event.y["entry"].any() else event.curves.at(when)[:, 0]
    ax = axes(ax, f"Predicted chance of the event by time {time:g}", "Observed chance")
    points = []
    for rows in _cut(risk, n_groups):
        own = event.take(rows)
        observed, expected = observed_survival(own, when)[0]
        lower = upper = np.nan
        if level is not None and np.isfinite(own.y["right"]).any():
            free = nonparametric_fit(own)
            _, lower, upper = np.ravel(
                free.confidence_interval(when, level)
                if isinstance(free, Turnbull)
                else free.predict_survival_function(times=when, level=level)
            )
        points.append([expected, observed, lower, upper])
    expected, observed, most, least = 1 - np.transpose(points)
    colour = ax.plot(expected, observed, "o-")[0].get_color()
    ax.vlines(expected, least, most, colors=colour)
    top = min(1.1 * np.nanmax([expected, observed, most]), 1.02)
    ax.plot([0, top], [0, top], color="0.5", linewidth=0.8)
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax


def _cut(risk: Floats, n_groups: int) -> list[Ints]:
    """The rows of groups of about equal size, in order, with equal risks together."""
    check_count("n_groups", n_groups, 1)
    group = np.floor(n_groups * (pd.Series(risk).rank().to_numpy() - 0.5) / len(risk))
    return [np.flatnonzero(group == own) for own in np.unique(group)]


def _finish(ax: Axes, model: Any, start: float, stop: float) -> Axes:
    frame(ax, start, stop)
    if has_counts(model):
        fit_height(ax)
    else:
        ax.set_ylim(-0.02, 1.02)
    show_legend(ax)
    return ax
