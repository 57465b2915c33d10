"""Survival by group, with the numbers at risk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from icsurv._baselines.spans import plotting_horizon
from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Can, Model
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._predictions.functions import read_times
from icsurv._support.wrappers import unwrap
from icsurv._targets.order import same_order
from icsurv._targets.times import fields_of
from icsurv._typing import Floats, Target
from icsurv.plot._axes import axes, draw_curve, literal, show_legend, survival_name, visible_stop
from icsurv.plot._curves import survival_curves
from icsurv.stats._group_curves import GroupCurves, fit_by_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@same_order
def survival_by_group(
    y: Target,
    groups: ArrayLike,
    *,
    model: BaseEstimator | None = None,
    level: float | None = None,
    failure: bool = False,
    at_risk: bool | ArrayLike = True,
    start: float | None = None,
    endpoint: str = "progression_free",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    weight_type: str = "frequency",
    ax: Axes | None = None,
) -> Axes:
    """Fit and draw one survival curve for each group, with the numbers at risk beneath.

    A subject counts as at risk from its entry to its last event-free visit. Between that visit and
    the one that found the event its status is unknown, so it is no longer counted.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv` or `IllnessDeathSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    model : estimator, optional
        A copy is fitted to each group, without covariates. The default is `Turnbull`;
        ``CoxPHIC(baseline="smooth")`` gives smooth curves, and is the default for limits under
        clusters or sampling weights. Progression-free survival needs an `IllnessDeathSieve`, and by
        default has the smooth rates of `icsurv.stats.group_table`.
    level, failure, ax
        As in `survival_curves`.
    at_risk : bool or array-like, default=True
        Whether to print the numbers at risk, or the times at which to.
    start, endpoint, sample_weight, cluster, weight_type
        As in `icsurv.stats.group_table`. Frequency weights count in the numbers at risk too.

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
    if model is not None:
        model = require_model(unwrap(model)[0], "This picture", fitted=False)
    curves = GroupCurves.read(
        y,
        groups,
        endpoint=endpoint,
        start=start,
        sample_weight=sample_weight,
        cluster=cluster,
        weight_type=weight_type,
    )
    name = survival_name(endpoint if "death" in fields_of(y) else None)
    ax, colours = axes(ax, "Time", "Probability of the event" if failure else name), []
    start, labels = curves.start or 0.0, list(map(str, curves.sample.labels))
    fits = list(_fit_each(curves, y, model, level is not None))
    if any(fitted is not None and fitted._facts().is_step for fitted, _ in fits):
        curves.warn_of_visits("Pass model=CoxPHIC(baseline='smooth').")
    for label, last, (fitted, X) in zip(labels, curves.last_times(), fits, strict=True):
        if fitted is None:
            draw_curve(ax, np.array([start, last]), np.full(2, 1.0 - failure), label=literal(label))
        else:
            survival_curves(
                fitted,
                X,
                level=level,
                labels=[literal(label)],
                endpoint=endpoint if has_states(fitted) else None,
                start=start if start > fitted._facts().origin else None,
                failure=failure,
                ax=ax,
            )
        colours.append(ax.lines[-1].get_color())
    y, weight, members = curves.y, curves.sample.copies, curves.sample.members()
    stop = visible_stop(start, curves.last_times().max(), plotting_horizon(y))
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
        _print_table(ax, ticks, labels, counts, colours)
    return ax


def _fit_each(
    curves: GroupCurves, y: Target, model: Model | None, with_limits: bool
) -> Iterator[tuple[Model | None, pd.DataFrame | None]]:
    """For each group, a fitted model and the row to predict. One without events has no model."""
    sample = curves.sample
    if model is None and curves.states is not None:
        fits: dict[int, tuple[Model | None, pd.DataFrame | None]] = {}
        for places, part in curves.parts():
            if part.states is None:
                fits |= zip(places, _fit_each(part, y, None, with_limits), strict=True)
            else:
                fitted, rows = part.illness_death()
                fits |= {place: (fitted, rows[k : k + 1]) for k, place in enumerate(places)}
        yield from (fits[place] for place in sorted(fits))
        return
    if model is not None and curves.states is not None and not has_states(model):
        raise ValueError(
            f"{type(model).__name__} cannot fit progression-free survival when deaths come between "
            "visits. Leave out model, or pass an IllnessDeathSieve."
        )
    if model is None and sample.needs_sandwich and with_limits:
        model = CoxPHIC(baseline="smooth")
    is_turnbull = model is None or (
        Can.COVARIATES not in model._traits.can and not sample.needs_sandwich
    )
    for members in sample.members():
        members = curves.informative(members) if is_turnbull else members
        if not np.isfinite(curves.y["right"][members]).any():
            yield None, None
        elif model is None:
            yield curves.turnbull(members), None
        else:
            target = y[sample.rows[members]] if has_states(model) else curves.y[members]
            yield fit_by_design(model, None, target, sample.take(members)), None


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
