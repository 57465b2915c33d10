"""Pictures that check a model against the data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing

from icsurv import stats
from icsurv._baselines.knots import time_span
from icsurv._design.pooling import rank_groups
from icsurv._estimators.gate import (
    has_counts,
    has_states,
    require_model,
    warn_of_dropped_weights,
    warn_of_spells_as_survival,
)
from icsurv._estimators.one_event import risks_at_entry
from icsurv._estimators.protocol import Model
from icsurv._support.parameters import check_count
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.illness_death import as_illness_death_target, last_examined
from icsurv._targets.order import same_order
from icsurv._targets.state_rows import holds_states
from icsurv._targets.times import build_target, last_seen
from icsurv._typing import Floats, Ints, Target
from icsurv.plot._axes import (
    axes,
    draw_curve,
    fit_height,
    frame,
    literal,
    show_legend,
    time_grid,
    time_range,
)
from icsurv.stats._agreement import Agreement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@same_order
def risk_groups(
    model: BaseEstimator,
    X: Any,
    y: Target,
    *,
    n_groups: int = 2,
    endpoint: str | None = None,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Check a model against the nonparametric estimate, in groups cut at quantiles of its risk.

    This follows Figure 1 of Zeng, Cai and Shen (2006). Each group's two curves are those of
    `icsurv.stats.observed_expected`. A trajectory sets the group by its value at entry.

    Parameters
    ----------
    model : fitted estimator
    X, y
        The subjects to check it on.
    n_groups : int, default=2
        There are fewer if risk scores are tied.
    endpoint : label or list of them, optional
        For a model of several states, as in `icsurv.metrics.get_scorer`.
    sample_weight : array-like of shape (n_samples,), optional
        Of the model's ``weight_type``. Give them if the fit had any.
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
    model, X = unwrap(model, X)
    fitted = require_model(model, "This picture")
    warn_of_dropped_weights(fitted, sample_weight, "the picture")
    warn_of_spells_as_survival(fitted, "the picture")
    risk, grid = risks_at_entry(fitted, X, y), time_grid(fitted, None)
    check_lengths(X=risk, y=y)
    whole = None if has_counts(fitted) else Agreement.of(fitted, X, y, sample_weight, endpoint)
    weight = as_weights(sample_weight, y)
    kept = np.flatnonzero(weight) if whole is None else whole.event.rows
    groups = cut(risk[kept], weight[kept], n_groups)
    ax = axes(ax, "Time", "Mean number of events" if whole is None else "Survival probability")
    for number, places in enumerate(groups, 1):
        if whole is None:
            rows = kept[places]
            times = grid[grid <= max(own[-1] for own in y["times"][rows])]
            some = None if X is None else _safe_indexing(X, rows)
            table = stats.observed_expected(fitted, some, y[rows], times, weight[rows])
            expected, observed = (times, table["expected"]), (times, table["observed"])
        else:
            own = whole.take(places)
            first, last = time_span(own.event.y)
            observed = np.array([first, last]), np.ones(2)
            if own.has_events:
                times, hazard = _observed_hazard(own)
                last = own.forecast().observed.last[0]
                observed = times[times <= last], np.exp(-hazard[times <= last])
            times = np.append(first, grid[(grid > first) & (grid <= last)])
            expected = times, own.expected(times)
        name = f"Risk group {number} of {len(groups)}"
        colour = draw_curve(ax, *expected, label=f"{name}: model")
        draw_curve(ax, *observed, color=colour, linestyle="dashed", label=f"{name}: observed")
    return _finish(ax, fitted, *time_range(fitted))


@same_order
def observed_expected(
    model: BaseEstimator,
    X: Any,
    y: Target,
    *,
    times: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the table of `icsurv.stats.observed_expected`: states, counts or survival over time.

    Parameters
    ----------
    model, X, y, sample_weight, ax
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
    model, X = unwrap(model, X)
    fitted = require_model(model, "This picture")
    if times is None:
        first, last = time_range(fitted)
        if has_states(fitted) and not holds_states(y):
            last = min(last, last_examined(as_illness_death_target(y)).max())
        times = np.linspace(first, last, 31 if has_states(fitted) else 300)
    table = stats.observed_expected(fitted, X, y, times, sample_weight)
    ax = axes(ax, "Time", "Mean number of events" if has_counts(fitted) else "Probability")
    parts = {"Mean count" if has_counts(fitted) else "Event-free": table}
    if has_states(fitted):
        graph = fitted._graph()
        parts = {
            literal(name): table.xs(state, level="state")
            for state, name in zip(graph.states, graph.state_names, strict=True)
        }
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
    return _finish(ax, fitted, *own.index[[0, -1]])


@same_order
def cox_snell(
    model: BaseEstimator,
    X: Any,
    y: Target,
    *,
    endpoint: str | None = None,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative hazard of the Cox-Snell residuals, which should follow the diagonal.

    A residual is the fitted cumulative hazard at the event, so it is known to lie in an interval,
    and Turnbull's estimator gives their distribution; for progression-free survival, smooth
    illness-death rates do. This checks the shape of a parametric or smooth baseline. A step
    baseline absorbs most faults, so use `risk_groups` for that. The line is left out over any long
    stretch in which nobody was examined.

    Parameters
    ----------
    model, X, y, endpoint, sample_weight, ax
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
    model, X = unwrap(model, X)
    fitted = require_model(model, "This picture")
    warn_of_dropped_weights(fitted, sample_weight, "the picture")
    residuals = _as_residuals(Agreement.of(fitted, X, y, sample_weight, endpoint))
    times, hazard = _observed_hazard(residuals)
    # Past the last twentieth of the residuals, a handful of subjects would set the scale.
    stop = float(np.quantile(last_seen(residuals.event.y), 0.95)) or times[-1]
    stop = min(stop, residuals.forecast().observed.last[0])
    ax = axes(ax, "Cox-Snell residual", "Its cumulative hazard")
    ax.plot([0, stop], [0, stop], color="0.5", linewidth=0.8, label="Right model")
    band = None
    if level is not None:
        when = np.linspace(0, stop, 31)
        band = when, *-np.log(residuals.limits(when, level).clip(1e-12))[::-1]
    draw_curve(ax, times, hazard, band, label="Observed")
    ax.set(xlim=(0, stop), ylim=(0, 1.5 * stop))
    show_legend(ax)
    return ax


def _observed_hazard(agreement: Agreement) -> tuple[Floats, Floats]:
    """Times, and the cumulative hazard without a model. It is NaN where nobody was examined."""
    forecast, times = agreement.forecast(), time_grid(agreement.fitted, None)
    is_unseen = forecast.observed.in_gap(times)[0]
    return times, np.where(is_unseen, np.nan, forecast.curves.at(times)[0])


def _as_residuals(agreement: Agreement) -> Agreement:
    """The same subjects, with each one's times replaced by its cumulative hazard at them."""
    event = agreement.event
    left, right = event.hazards_at_ends()
    largest = np.max([own.max(where=own < np.inf, initial=0) for own in (left, right)])
    left = np.minimum(left, largest)
    right, states = np.maximum(left, right), event.states
    if states is not None:
        end = np.maximum(event.curves.at(states["time"][:, None])[:, 0], left)
        found = np.where(np.isinf(states["right"]), np.inf, np.minimum(right, end))
        states = build_target(
            left=left, right=found, time=end, death=states["death"], entry=0 * end
        )
    y = build_target(left=left, right=right, entry=0 * left)
    return replace(agreement, event=replace(event, y=y, states=states))


def cut(risk: Floats, weight: Floats, n_groups: int) -> list[Ints]:
    """The rows of groups of about equal weight, in order, with equal risks together."""
    check_count("n_groups", n_groups, 1)
    group = rank_groups(risk, weight, n_groups)
    return [np.flatnonzero(group == own) for own in np.unique(group)]


def _finish(ax: Axes, model: Model, start: float, stop: float) -> Axes:
    frame(ax, start, stop)
    if has_counts(model):
        fit_height(ax)
    else:
        ax.set_ylim(-0.02, 1.02)
    show_legend(ax)
    return ax
