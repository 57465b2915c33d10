"""Pictures of targets."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from icsurv._targets.illness_death import as_illness_death_target, enters_ill
from icsurv._targets.interval import as_interval_target
from icsurv._targets.state_rows import holds_states
from icsurv._targets.times import fields_of
from icsurv._typing import Target
from icsurv.plot._axes import axes, show_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def censoring_intervals(y: Target, *, ax: Axes | None = None) -> Axes:
    """Draw what is known of each subject as one line, in order of time.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv` or `IllnessDeathSurv`. Beyond a few hundred rows, pass a sample.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> ax = plot.censoring_intervals(load_breast_cosmesis()[1])
    """
    if holds_states(y):
        raise ValueError(
            "censoring_intervals draws an IntervalSurv or IllnessDeathSurv target, not the "
            "histories that MultiStateSurv builds. Describe those with stats.transition_counts."
        )
    has_death = "death" in fields_of(y)
    y = as_illness_death_target(y) if has_death else as_interval_target(y)
    y = y[np.lexsort((y["left"], np.where(np.isinf(y["right"]), y["left"], y["right"])))]
    ax, row = axes(ax, "Time", "Subject"), np.arange(1, len(y) + 1)
    seen, exact = np.isfinite(y["right"]), y["left"] == y["right"]
    if has_death:
        exact &= ~enters_ill(y)
    name, end = ("Progression", y["time"]) if has_death else ("Event", y["left"])
    died = y["death"] if has_death else np.zeros(len(y), dtype=bool)
    lines: list[tuple[Any, ...]] = [
        (y["entry"] < y["left"], y["entry"], y["left"], "0.75", "solid", f"{name}-free"),
        (seen & (y["left"] < y["right"]), y["left"], y["right"], "C0", "solid", f"{name} in here"),
        (~seen & (y["left"] < end), y["left"], end, "C0", "dotted", "Status unknown"),
        (y["right"] < end, y["right"], end, "C1", "solid", "Progressed"),
    ]
    width = float(np.clip(150 / len(y), 0.4, 4))
    for chosen, start, stop, colour, style, label in lines:
        if chosen.any():
            parts = row[chosen], start[chosen], stop[chosen]
            ax.hlines(*parts, colors=colour, linestyles=style, linewidth=width, label=label)
    marks = [
        (exact, y["left"], "o", "C0", f"Exact {name.lower()}"),
        (died, end, "x", "black", "Death"),
        (~died & (has_death | ~seen), end, ">", "0.4", "Censored"),
    ]
    for chosen, time, marker, colour, label in marks:
        if chosen.any():
            ax.plot(
                time[chosen], row[chosen], marker, color=colour, markersize=2 + width, label=label
            )
    ax.locator_params(axis="y", integer=True)
    show_legend(ax, outside=True)
    return ax
