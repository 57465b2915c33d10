"""Pictures of fitted curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._estimators.turnbull import Turnbull
from icsurv._estimators.views import forecast_of, has_states
from icsurv._targets.columns import check_lengths
from icsurv.plot._axes import (
    STATE_NAMES,
    TRANSITION_NAMES,
    axes,
    draw_curve,
    fit_height,
    frame,
    require,
    show_legend,
    time_grid,
    time_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each limit of a step function takes refits, so its band joins this many times.
_BAND_TIMES = 40


def survival_curves(
    model: Any,
    X: Any = None,
    *,
    level: float | None = None,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    endpoint: str | None = None,
    start: float | None = None,
    failure: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted survival curve of each row of X.

    For `Turnbull`, hatched boxes mark where the data do not say how the curve falls.

    Parameters
    ----------
    model : fitted estimator
        Any that has ``predict_survival_function``.
    X : array-like or DataFrame, optional
        A few rows of covariates.
    level : float, optional
        Shade pointwise confidence limits at this level. Of the step baselines, only `Turnbull`
        has any.
    labels : sequence of str, optional
        One for each curve.
    times : array-like, optional
        Where to evaluate the curves. By default they run from the earliest entry to the last
        time, or to that of the bulk of the subjects if a few go on much longer.
    endpoint : {"overall", "progression_free"}, optional
        For illness-death, whose default is overall survival.
    start : float, optional
        Condition on being event-free at this time.
    failure : bool, default=False
        Draw the chance of the event, 1 - S.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import Turnbull, plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> ax = plot.survival_curves(Turnbull().fit(*load_breast_cosmesis()))
    """
    require(model, "predict_survival_function")
    forecast_of(model, X, endpoint, "overall", alert=False)  # refuses an endpoint that it lacks
    label = {
        None: "Survival probability",
        "overall": "Overall survival",
        "progression_free": "Progression-free survival",
    }
    ax = axes(ax, "Time", "Probability of the event" if failure else label[endpoint])
    options = {"start": start} | ({} if endpoint is None else {"endpoint": endpoint})
    predict, X = (
        partial(model.predict_survival_function, **options),
        None if isinstance(model, Turnbull) else X,
    )
    shown = (lambda values: 1 - values) if failure else np.asarray
    colour = draw_curves(ax, model, predict, X, level, labels, times, start, shown)
    if isinstance(model, Turnbull) and start is None:
        after, last = 1 - model.masses_.cumsum(), time_grid(model, times)[-1]
        for (left, right), mass, low in zip(model.intervals_, model.masses_, after, strict=True):
            if mass > 0 and left < min(right, last):
                style = {
                    "facecolor": "none",
                    "edgecolor": colour,
                    "hatch": "////",
                    "linewidth": 0.5,
                    "alpha": 0.6,
                }
                ax.fill_between([left, min(right, last)], shown(low), shown(low + mass), **style)
    ax.set_ylim(-0.02, 1.02)
    show_legend(ax)
    return ax


def hazard_curves(
    model: Any,
    X: Any = None,
    *,
    level: float | None = None,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    endpoint: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted rate of events of each row of X.

    Parameters
    ----------
    model : fitted estimator
        Any whose baseline is not a step. A smooth one suits best.
    X, level, labels, times, ax
        As in `survival_curves`.
    endpoint : {"overall", "progression_free"}, optional
        For illness-death, which otherwise has one curve for each transition.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> ax = plot.hazard_curves(CoxPHIC(baseline="smooth").fit(X, y), X[:1], level=0.95)
    """
    require(model, "predict_hazard_function")
    forecast = forecast_of(model, X, endpoint, "overall", alert=False)
    ax = axes(ax, "Time", "Events per unit of time")
    grid = np.linspace(*time_range(model), 401)[1:] if times is None else times
    if has_states(model) and endpoint is None:
        for h, name in enumerate(TRANSITION_NAMES.values()):

            def predict(X: Any, h: int = h, **options: Any) -> Any:
                return np.asarray(model.predict_hazard_function(X, **options))[..., h]

            own = _names(labels, len(forecast.curves))
            draw_curves(
                ax,
                model,
                predict,
                X,
                level,
                [name if text is None else f"{name}, {text}" for text in own],
                grid,
            )
    else:
        options = {} if endpoint is None else {"endpoint": endpoint}
        draw_curves(
            ax, model, partial(model.predict_hazard_function, **options), X, level, labels, grid
        )
    if times is None:
        frame(ax, *time_range(model))
    fit_height(ax)
    show_legend(ax)
    return ax


def mean_curves(
    model: Any,
    X: Any = None,
    *,
    level: float | None = None,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted mean count of each row of X.

    Parameters
    ----------
    model : PanelCountMean
        Fitted. For `level` it needs a sieve or smooth baseline, or ``method="pseudo"`` and no
        covariates.
    X, level, labels, times, ax
        As in `survival_curves`.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import PanelCountMean, plot
    >>> from icsurv.datasets import make_panel_counts
    >>> model = PanelCountMean(method="pseudo").fit(*make_panel_counts(random_state=0))
    >>> ax = plot.mean_curves(model, level=0.95)
    """
    require(model, "predict_mean_function")
    ax = axes(ax, "Time", "Mean number of events")
    draw_curves(ax, model, model.predict_mean_function, X, level, labels, times)
    fit_height(ax)
    show_legend(ax)
    return ax


def draw_curves(
    ax: Axes,
    model: Any,
    predict: Callable[..., Any],
    X: Any,
    level: float | None,
    labels: Sequence[str] | None,
    times: ArrayLike | None,
    start: float | None = None,
    shown: Callable[[Any], Any] = np.asarray,
) -> Any:
    """Draw one curve for each row, as `shown`. Return the last colour."""
    grid, (first, last) = time_grid(model, times), time_range(model)
    if start is not None:
        grid, first = np.append(start, grid[grid > start]), start
    curves = predict(X, times=grid)
    bands: list[Any] = [None] * len(curves)
    if level is not None and getattr(model, "_sample_", None) is not None and start is None:
        when = np.linspace(first, last, _BAND_TIMES + 1)[1:] if times is None else grid
        table = model.confidence_interval(when, level)
        bands = [(when, shown(table["lower"]), shown(table["upper"]))] * len(curves)
    elif level is not None:
        _, lower, upper = predict(X, times=grid, level=level)
        bands = [(grid, *pair) for pair in zip(shown(lower), shown(upper), strict=True)]
    for values, band, label in zip(curves, bands, _names(labels, len(curves)), strict=True):
        colour = draw_curve(ax, grid, shown(values), band, label=label)
    frame(ax, *((first, last) if times is None else grid[[0, -1]]))
    return colour


def _names(labels: Sequence[str] | None, n_rows: int) -> Sequence[Any]:
    names = [None] * n_rows if labels is None else [labels] if isinstance(labels, str) else labels
    check_lengths(X=range(n_rows), labels=names)
    return names


def regression_functions(
    model: Any,
    columns: Sequence[str] | None = None,
    *,
    level: float | None = None,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw cumulative regression functions. The slope of each is the effect at that time.

    Parameters
    ----------
    model : fitted estimator
        Any that has ``cumulative_regression_functions``.
    columns : sequence of str, optional
        The columns of that table to draw. By default all, for every stratum.
    level, times, ax
        As in `survival_curves`.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxAalenIC, plot
    >>> from icsurv.datasets import make_cox_aalen
    >>> model = CoxAalenIC(additive="w", baseline="sieve").fit(*make_cox_aalen(random_state=0))
    >>> ax = plot.regression_functions(model, ["w"], level=0.95)
    """
    require(model, "cumulative_regression_functions")
    grid = time_grid(model, times)
    found = model.cumulative_regression_functions(grid, level=level)
    tables: Sequence[pd.DataFrame] = [found] if level is None else found
    ax = axes(ax, "Time", "Cumulative regression function")
    ax.axhline(0, color="0.6", linewidth=0.8)
    for first in range(0, len(tables[0]), len(grid)):
        rows, key = slice(first, first + len(grid)), tables[0].index[first]
        stratum = [str(part) for part in key[:-1]] if isinstance(key, tuple) else []
        for name in tables[0] if columns is None else np.atleast_1d(columns):
            values, *band = (table[name].iloc[rows].to_numpy() for table in tables)
            draw_curve(
                ax, grid, values, (grid, *band) if band else None, label=", ".join([name, *stratum])
            )
    frame(ax, *(time_range(model) if times is None else grid[[0, -1]]))
    fit_height(ax)
    show_legend(ax)
    return ax


def state_probabilities(
    model: Any,
    X: Any = None,
    *,
    times: ArrayLike | None = None,
    start: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack the chances of the three states, averaged over the rows of X.

    Parameters
    ----------
    model : IllnessDeathSieve
        Fitted.
    X : array-like or DataFrame, optional
        One row for one subject's course, or many for that of a population.
    times, start, ax
        As in `survival_curves`. Everyone is progression-free at the start.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, plot
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> ax = plot.state_probabilities(IllnessDeathSieve().fit(X, y), X[:1])
    """
    require(model, "predict_state_probabilities")
    grid = time_grid(model, times)
    start = model._entry_[:, 0].max() if start is None else start
    grid = np.append(start, grid[grid > start]) if grid[0] < start else grid
    chances = model.predict_state_probabilities(X, grid, start=start).mean(axis=0)
    ax = axes(ax, "Time", "Probability")
    ax.stackplot(grid, chances.T, labels=STATE_NAMES, colors=["C0", "C1", "0.85"])
    ax.set_ylim(0, 1)
    frame(ax, grid[0], time_range(model)[1] if times is None else grid[-1])
    show_legend(ax, outside=True, reverse=True)
    return ax
