"""Pictures of fitted curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import (
    has_states,
    read_level,
    require_deaths,
    require_model,
    warn_of_dropped_weights,
)
from icsurv._estimators.one_event import forecast_of
from icsurv._estimators.protocol import Can, Model, Outcome
from icsurv._predictions.course import Course
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import Prediction
from icsurv._support.parameters import check_flag
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.order import same_order
from icsurv._typing import Floats
from icsurv.plot._axes import (
    as_written,
    axes,
    draw_curve,
    fit_height,
    frame,
    literal,
    show_legend,
    survival_name,
    time_grid,
    time_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each limit of a step function takes refits, so its band joins this many times.
_BAND_TIMES = 40
_MOST_NAMED = 10  # after which the colours repeat


@same_order
def survival_curves(
    model: BaseEstimator,
    X: Any = None,
    *,
    level: float | None = None,
    simultaneous: bool = False,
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
    simultaneous : bool, default=False
        Shade instead a band that holds for the whole of each curve at once.
    labels : sequence of str, optional
        One for each curve. By default, up to ten rows are named by the index of X.
    times : array-like, optional
        Where to evaluate the curves. By default they run from the earliest entry to the last
        time, or to that of the bulk of the subjects if a few go on much longer.
    endpoint : label or list of them, optional
        For illness-death, "overall" (the default) or "progression_free". For `MultiStateIC`, the
        states that end survival, by default the absorbing ones.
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
    given, (model, X) = X, unwrap(model, X)
    fitted = require_model(model, "This picture", outcomes=(Outcome.EVENT, Outcome.STATES))
    level = read_level(fitted, level, simultaneous)
    if Can.COVARIATES not in fitted._traits.can:
        given = X = None
    names, forecast = _names(labels, given), forecast_of(fitted, X, endpoint)
    ax = axes(ax, "Time", "Probability of the event" if failure else survival_name(endpoint))
    shown = (lambda values: 1 - values) if failure else np.asarray
    colour = draw_curves(ax, fitted, forecast, _survival, level, names, times, start, shown)
    if start is None:
        unplaced, last = fitted._unplaced(), time_grid(fitted, times)[-1]
        for (left, right, mass), low in zip(unplaced, 1 - unplaced[:, 2].cumsum(), strict=True):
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


@same_order
def hazard_curves(
    model: BaseEstimator,
    X: Any = None,
    *,
    level: float | None = None,
    simultaneous: bool = False,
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
    X, level, simultaneous, labels, times, ax
        As in `survival_curves`.
    endpoint : label or list of them, optional
        As in `survival_curves`. Without it, a model of several states has a curve per transition.
        One on the reset clock is for a stay that begins at the earliest entry, or at 0 if you give
        `times`.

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
    names, (model, X) = _names(labels, X), unwrap(model, X)
    fitted = require_model(model, "This picture", Can.RATES)
    level = read_level(fitted, level, simultaneous)
    grid = np.linspace(*time_range(fitted), 401)[1:] if times is None else time_grid(fitted, times)
    if has_states(fitted) and endpoint is None:
        states = fitted._course(X)
        rows = _one_each(names, len(states.subjects))
        ax = axes(ax, "Time", "Events per unit of time")
        for h, (name, found, last) in enumerate(
            _transition_rates(states, grid, level, times is None)
        ):
            if names is None:  # one entry and one colour for all the rows
                colour = f"C{h}" if len(rows) > 1 else None
                _draw_rows(ax, grid, found, last, [name, *rows[1:]], colour=colour)
            else:
                _draw_rows(ax, grid, found, last, [f"{name}, {row.lstrip()}" for row in names])
    else:
        forecast = forecast_of(fitted, X, endpoint)
        rows = _one_each(names, len(forecast.curves))
        last = forecast.observed.last if times is None else np.inf
        forecast = forecast.unwarned() if times is None else forecast
        ax = axes(ax, "Time", "Events per unit of time")
        _draw_rows(ax, grid, np.array(forecast.rates(grid, level), ndmin=3), last, rows)
    if times is not None:
        frame(ax, *grid[[0, -1]])
    if times is None:
        frame(ax, *time_range(fitted))
    fit_height(ax)
    show_legend(ax)
    return ax


@same_order
def mean_curves(
    model: BaseEstimator,
    X: Any = None,
    *,
    level: float | None = None,
    simultaneous: bool = False,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    until_death: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted mean count of each row of X.

    Parameters
    ----------
    model : PanelCountMean, or a Cox model of repeated events
        Fitted. For `level` it needs a sieve or smooth baseline, or ``method="pseudo"`` and no
        covariates.
    X, level, simultaneous, labels, times, ax
        As in `survival_curves`.
    until_death : bool, default=False
        For counts with deaths, draw the mean count that people do have, and not that if nobody
        died. Dying sooner lowers it, so each label also gives the risk of death by the end.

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
    names, (model, X) = _names(labels, X), unwrap(model, X)
    fitted = require_model(model, "This picture")
    if not fitted._facts().repeats:
        require_model(fitted, "This picture", outcomes=[Outcome.COUNTS])
    level = read_level(fitted, level, simultaneous)
    check_flag("until_death", until_death)
    if until_death:
        require_deaths(fitted, "until_death")
        mortality, end = fitted._mortality(X), time_grid(fitted, times)[-1:]
        forecast, title = mortality.counts, "Mean number of events until death"
        rows = zip(_one_each(names, len(forecast.curves)), mortality.risks(end), strict=True)
        if names is not None or len(forecast.curves) == 1:
            names = [
                f"{name or 'Mean'} ({risk[0]:.0%} dead by {end[0]:.3g})" for name, risk in rows
            ]
    else:
        forecast = fitted._forecast(X)
        is_joined = fitted._facts().has_deaths and bool(fitted._settings().roles.frailty)
        title = "Mean number of events" + " if nobody died" * is_joined
    ax = axes(ax, "Time", title)
    draw_curves(ax, fitted, forecast, _mean, level, names, times)
    fit_height(ax)
    show_legend(ax)
    return ax


def _survival(forecast: Forecast, times: Floats, level: float | None) -> Prediction:
    return forecast.predict(True, times, level, survival=True)


def _mean(forecast: Forecast, times: Floats, level: float | None) -> Prediction:
    return forecast.predict(True, times, level, survival=False)


def draw_curves(
    ax: Axes,
    model: Model,
    forecast: Forecast,
    predict: Callable[[Forecast, Floats, float | None], Prediction],
    level: float | None,
    labels: Sequence[str] | None,
    times: ArrayLike | None,
    start: float | None = None,
    shown: Callable[[Any], Any] = np.asarray,
) -> Any:
    """Draw one curve for each row, as `shown`. Return the last colour.

    Unless the times are given, each ends with the data of its own stratum.
    """
    grid, (first, stop) = time_grid(model, times), time_range(model)
    last = forecast.observed.last if times is None else np.inf
    if start is not None:
        grid, first = np.append(start, grid[grid > start]), start
    forecast, band = forecast.given(start), None
    if times is None:
        forecast, grid = forecast.unwarned(), np.union1d(grid, forecast.observed.last.clip(first))
    when = np.linspace(first, stop, _BAND_TIMES + 1)[1:] if times is None else grid
    if level is not None and (table := model._band(when, level, start)) is not None:
        band, level = (when, shown(table["lower"]), shown(table["upper"])), None
    found = shown(np.array(predict(forecast, grid, level), ndmin=3))
    colour = _draw_rows(ax, grid, found, last, _one_each(labels, len(forecast.curves)), band)
    frame(ax, *((first, stop) if times is None else grid[[0, -1]]))
    return colour


def _transition_rates(
    states: Course, grid: Floats, level: float | None, is_default: bool
) -> Iterator[tuple[str, Floats, Floats | float]]:
    """Each one's name, its curves and limits, and the time up to which they are drawn."""
    subjects, graph = states.subjects, states.graph
    lasts = [states.observed(state).last for state in range(len(graph.states))]
    states = states.unwarned() if is_default else states
    found = of_stays = np.array(states.rates(grid, level), ndmin=4)
    entry = subjects.origin * is_default
    if entry and subjects.renewed:
        of_stays = np.array(states.rates((grid - entry).clip(0), level), ndmin=4)
    for h, name in enumerate(map(literal, graph.transition_names)):
        source = graph.pairs[h][0]
        last = lasts[source] if is_default else np.inf
        if subjects.is_on_own_clock(h):
            yield name + f" (entered at {entry:.4g})" * bool(entry), of_stays[..., h], entry + last
        else:
            yield name, found[..., h], np.inf if source in subjects.renewed else last


def _draw_rows(
    ax: Axes,
    grid: Floats,
    found: Floats,
    last: Floats | float,
    labels: Sequence[Any],
    band: Any = None,
    colour: str | None = None,
) -> Any:
    """`found` holds the curves and then any limits. Each is drawn up to its `last` time."""
    for row, (stop, label) in enumerate(
        zip(np.broadcast_to(last, len(labels)), labels, strict=True)
    ):
        values, *limits = found[:, row, grid <= stop]
        own = (grid[grid <= stop], *limits) if limits else band
        drawn = draw_curve(ax, grid[grid <= stop], values, own, label=label, color=colour)
    return drawn


def _names(labels: Sequence[str] | None, X: Any) -> list[str] | None:
    """The labels as matplotlib takes them. By default a few rows go by their index."""
    if labels is not None:
        return list(map(as_written, [labels] if isinstance(labels, str) else labels))
    n_rows = 1 if X is None else X.shape[0] if hasattr(X, "shape") else len(X)
    if not 1 < n_rows <= _MOST_NAMED:
        return None
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    prefix = f"{index.name or 'Row'} " if index.dtype.kind in "iuf" else ""
    return [literal(f"{prefix}{own}") for own in index]


def _one_each(names: Sequence[str] | None, n_rows: int) -> Sequence[str | None]:
    if names is not None:
        check_lengths(X=range(n_rows), labels=names)
    return [None] * n_rows if names is None else names


def regression_functions(
    model: BaseEstimator,
    columns: Sequence[str] | None = None,
    *,
    level: float | None = None,
    simultaneous: bool = False,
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
    level, simultaneous, times, ax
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
    fitted = require_model(unwrap(model)[0], "This picture", Can.REGRESSION_FUNCTIONS)
    level = read_level(fitted, level, simultaneous)
    grid, functions = time_grid(fitted, times), fitted._regression_functions()
    found = functions.tabulate(grid if times is None else functions.read(grid), level)
    last = functions.last_times()
    tables: Sequence[pd.DataFrame] = [found] if level is None else found
    ax = axes(ax, "Time", "Cumulative regression function")
    ax.axhline(0, color="0.6", linewidth=0.8)
    for first in range(0, len(tables[0]), len(grid)):
        seen = grid[grid <= last[first // len(grid)]] if times is None else grid
        rows, key = slice(first, first + len(seen)), tables[0].index[first]
        stratum = [str(part) for part in key[:-1]] if isinstance(key, tuple) else []
        for name in tables[0] if columns is None else np.atleast_1d(columns):
            values, *band = (table[name].iloc[rows].to_numpy() for table in tables)
            draw_curve(
                ax,
                seen,
                values,
                (seen, *band) if band else None,
                label=literal(", ".join([name, *stratum])),
            )
    frame(ax, *(time_range(fitted) if times is None else grid[[0, -1]]))
    fit_height(ax)
    show_legend(ax)
    return ax


@same_order
def state_probabilities(
    model: BaseEstimator,
    X: Any = None,
    *,
    times: ArrayLike | None = None,
    start: float | None = None,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack the chances of the states, averaged over the rows of X.

    Parameters
    ----------
    model : IllnessDeathSieve or MultiStateIC
        Fitted.
    X : array-like or DataFrame, optional
        One row for one subject's course, or many for that of a population.
    times, start, ax
        As in `survival_curves`. Everyone is in the first state at the start.
    sample_weight : array-like of shape (n_samples,), optional
        Weights for the average.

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
    model, X = unwrap(model, X)
    fitted = require_model(model, "This picture", outcomes=[Outcome.STATES])
    grid, states = time_grid(fitted, times), fitted._course(X)
    start = states.observed(0).entry.max() if start is None else start
    if times is None:
        states, grid = states.unwarned(), grid[grid <= states.observed(0).last.min()]
    grid = np.append(start, grid[grid > start]) if grid[0] < start else grid
    if len(states.subjects) > 1:
        warn_of_dropped_weights(fitted, sample_weight, "the average over X")
    weight = as_weights(sample_weight, states.subjects)
    chances = np.average(states.predict(grid, None, start=start), axis=0, weights=weight)
    ax = axes(ax, "Time", "Probability")
    graph = states.graph
    colours = [f"C{k}" for k in range(len(graph.states))]
    if graph.absorbing.sum() == 1:
        colours[graph.absorbing.argmax()] = "0.85"
    ax.stackplot(grid, chances.T, labels=list(map(literal, graph.state_names)), colors=colours)
    ax.set_ylim(0, 1)
    frame(ax, grid[0], min(time_range(fitted)[1], grid[-1]) if times is None else grid[-1])
    show_legend(ax, outside=True, reverse=True)
    return ax
