"""Survival by group, with the numbers at risk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from icsurv._baselines.knots import time_span
from icsurv._estimators.steps import plotting_horizon
from icsurv._estimators.turnbull import Turnbull
from icsurv._predictions.functions import read_times
from icsurv._targets.columns import as_weights
from icsurv._targets.interval import as_interval_target
from icsurv._targets.tables import read_labels
from icsurv._typing import Floats, Target
from icsurv.plot._axes import axes, draw_curve, show_legend, visible_stop
from icsurv.plot._curves import survival_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def survival_by_group(
    y: Target,
    groups: ArrayLike,
    *,
    model: Any = None,
    level: float | None = None,
    failure: bool = False,
    at_risk: bool | ArrayLike = True,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fit and draw one survival curve for each group, with the numbers at risk beneath.

    A subject counts as at risk from its entry to its last event-free visit. Between that visit and
    the one that found the event its status is unknown, so it is no longer counted.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    model : estimator, optional
        A copy is fitted to each group, without covariates. The default is `Turnbull`;
        ``CoxPHIC(baseline="smooth")`` gives smooth curves.
    level, failure, ax
        As in `survival_curves`.
    at_risk : bool or array-like, default=True
        Whether to print the numbers at risk, or the times at which to.
    sample_weight : array-like of shape (n_samples,), optional
        For the fits, and for the numbers at risk.

    Returns
    -------
    ax : Axes
        With delayed entry, all curves are conditional on the first time that every group reaches.

    Examples
    --------
    >>> from icsurv import plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> ax = plot.survival_by_group(y, X["chemotherapy"].map({0: "Radiation", 1: "Both"}))
    """
    y = as_interval_target(y)
    weight = as_weights(sample_weight, y)
    rows = np.flatnonzero(weight)
    codes, labels = read_labels(groups, "groups", y, rows)
    members = [rows[codes == code] for code in range(len(labels))]
    start = max(y["entry"][own].min() for own in members)
    ax, colours = (
        axes(ax, "Time", "Probability of the event" if failure else "Survival probability"),
        [],
    )
    for label, own in zip(map(str, labels), members, strict=True):
        kept = own[(y["right"][own] > start) | (start == 0)]
        if np.isfinite(y["right"][kept]).any():
            later = y[kept]
            for field in ("entry", "left"):
                later[field] = np.maximum(later[field], start)
            fitted = clone(Turnbull() if model is None else model).fit(None, later, weight[kept])
            survival_curves(fitted, level=level, labels=[label], failure=failure, ax=ax)
        else:
            draw_curve(
                ax, np.array([start, time_span(y[own])[1]]), np.full(2, 1.0 - failure), label=label
            )
        colours.append(ax.lines[-1].get_color())
    stop = visible_stop(start, time_span(y[rows])[1], plotting_horizon(y[rows]))
    ax.set(xlim=(start, stop), ylim=(-0.02, 1.02))
    show_legend(ax)
    if at_risk is not False:
        ticks = ax.get_xticks() if at_risk is True else read_times(at_risk)
        ticks = ticks[(ticks >= start) & (ticks <= stop)]
        ax.set_xticks(ticks)
        counts = [
            weight[own] @ ((y["entry"][own, None] <= ticks) & (y["left"][own, None] >= ticks))
            for own in members
        ]
        _print_table(ax, ticks, list(map(str, labels)), counts, colours)
    return ax


def _print_table(
    ax: Axes, times: Floats, labels: list[str], counts: list[Floats], colours: list[Any]
) -> None:
    """Rows of text under the axis label, a fixed number of points apart."""
    below = {
        "textcoords": "offset points",
        "annotation_clip": False,
        "va": "top",
        "fontsize": "small",
    }
    left: dict[str, Any] = {
        "xycoords": "axes fraction",
        "ha": "right",
        "parse_math": False,
        **below,
    }
    ax.annotate("At risk", (0, 0), (-20, -36), fontweight="bold", **left)
    for row, (label, own, colour) in enumerate(zip(labels, counts, colours, strict=True)):
        depth = -36 - 13 * (row + 1)
        ax.annotate(label, (0, 0), (-20, depth), color=colour, **left)
        for time, count in zip(times, own, strict=True):
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "ha": "center", **below}
            ax.annotate(f"{count:,.0f}", (time, 0), (0, depth), **place)
