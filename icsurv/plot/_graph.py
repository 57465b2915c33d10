"""The picture of a model's states and transitions."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._baselines.graph import Graph
from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Model, Outcome
from icsurv._support.wrappers import unwrap
from icsurv._typing import Floats
from icsurv.plot._axes import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

_Labels: TypeAlias = dict[tuple[int, int], str]
_MANY_STATES, _MOST_MEANS, _MOST_INCHES, _FONT = 7, 3, 16, 10
_NAME_WIDTH, _CAPTION_WIDTH = 12, 80
_CENTRED = {"ha": "center", "va": "center"}
_ARROW: dict[str, object] = {"arrowstyle": "-|>", "color": "0.2"}


def transition_graph(model: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the states as boxes, and the transitions as arrows with their rates.

    A rate is per unit of time, at the mean covariates. If it differs over time or between strata,
    it is averaged over the person-time of follow-up, in whichever state. A rate on the reset clock,
    or of prompted visits, is averaged over the time spent in its state instead; the latter is
    written in that box. A Weibull or Gompertz rate is given at one time, which its label names.
    The caption gives the mean covariates, and the times of follow-up, which may be ages.

    Seven or more states lie on a diagonal. The rate of a move is then in the row of the state that
    it leaves, and in the column of the one that it enters.

    Parameters
    ----------
    model : MultiStateIC or IllnessDeathSieve
        Fitted, or a Pipeline or search that ends in one.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, plot
    >>> from icsurv.datasets import load_heart_transplant
    >>> ax = plot.transition_graph(IllnessDeathSieve().fit(*load_heart_transplant()))
    """
    fitted = require_model(unwrap(model)[0], "This picture", outcomes=[Outcome.STATES])
    graph, formulas = fitted._graph(), fitted._shapes().formulas
    rates = {
        pair: f"{rate:.3g}" + (f" at {formulas[h].centre:.10g}" if h in formulas else "")
        for h, (pair, rate) in enumerate(zip(graph.pairs, _mean_rates(fitted), strict=True))
    }
    is_large, is_ours = len(graph.states) >= _MANY_STATES, ax is None
    ax = axes(ax, _caption(fitted), "")
    names = [
        literal(fill(name, _NAME_WIDTH) if is_large else name)
        + (f"\nvisits {rates.pop((k, k))}" if (k, k) in rates else "")
        for k, name in enumerate(graph.state_names)
    ]
    if is_large:
        _draw_diagonal(ax, graph, names, rates, may_resize=is_ours)
    else:
        _draw_rows(ax, graph, names, rates)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.xaxis.label.set(fontsize="small", color="0.3")
    return ax


def _caption(fitted: Model) -> str:
    facts = fitted._facts()
    caption = "Rates per unit of time"
    if means := [f"{name} {mean:.3g}" for name, mean in facts.means.items()]:
        shown = ", ".join(means[:_MOST_MEANS]) + ", ..." * (len(means) > _MOST_MEANS)
        caption += f", at the mean covariates ({shown})"
    elif facts.encoding["names"]:
        caption += ", at the mean covariates" + " of each stratum" * bool(facts.encoding["strata"])
    n_formulas = len(fitted._shapes().formulas)
    parts = ['Each holds "at" the time that it names'] * bool(n_formulas)
    if n_formulas < len(fitted._graph().pairs):
        span = f"the times from {facts.origin:.4g} to {facts.changes[-1]:.4g}"
        parts.append(f"{'or is' if parts else 'Each is'} a mean over {span}")
    return literal("\n".join(fill(line, _CAPTION_WIDTH) for line in [caption, ", ".join(parts)]))


def _boxes(
    ax: Axes, graph: Graph, names: list[str], places: Floats, size: float | None = None
) -> list[Patch | None]:
    boxes: list[Patch | None] = []
    for name, (x, y), is_absorbing in zip(names, places, graph.absorbing, strict=True):
        box = {
            "boxstyle": f"round,pad={0.6 if size is None else 0.3}",
            "facecolor": "0.85" if is_absorbing else "white",
        }
        boxes.append(ax.text(x, y, name, _CENTRED, bbox=box, size=size, zorder=3).get_bbox_patch())
    return boxes


def _draw_rows(ax: Axes, graph: Graph, names: list[str], rates: _Labels) -> None:
    """A row of the states that can be left, above one of those that cannot."""
    places = np.zeros((len(names), 2))
    for height, is_in_row in enumerate([graph.absorbing, ~graph.absorbing]):
        count = is_in_row.sum()
        places[is_in_row, 0], places[is_in_row, 1] = (
            np.arange(count) - (count - 1) / 2,
            0.9 * height,
        )
    boxes = _boxes(ax, graph, names, places)
    for (a, b), rate in rates.items():
        # Arrows bend to pass each other, or the states between their ends.
        skips = places[a, 1] == places[b, 1] and abs(a - b) > 1
        bend = -0.35 if skips else -0.25 * ((b, a) in rates)
        arrow = {"connectionstyle": f"arc3,rad={bend}", "patchA": boxes[a], "patchB": boxes[b]}
        ax.annotate("", tuple(places[b]), tuple(places[a]), arrowprops=_ARROW | arrow, zorder=4)
        step = places[b] - places[a]
        x, y = places[a] + step / 2 + bend / 2 * np.array([step[1], -step[0]])
        ax.text(x, y, rate, _CENTRED, bbox={"color": "white", "pad": 1.5}, zorder=5)
    (left, low), (right, high) = places.min(axis=0), places.max(axis=0)
    ax.set(xlim=(left - 0.45, right + 0.45), ylim=(low - 0.3, high + 0.5), aspect="equal")


def _draw_diagonal(
    ax: Axes, graph: Graph, names: list[str], rates: _Labels, may_resize: bool
) -> None:
    """Every label has a cell to itself, so none can hide another."""
    k, texts = len(names), [text.split("\n") for text in [*names, *rates.values()]]
    letters, lines = max(len(line) for text in texts for line in text), max(map(len, texts))
    needed = k * np.array([0.64 * letters + 1, 1.2 * lines + 1.5]) * _FONT / 72  # in inches
    figure = cast("Figure", ax.figure)
    if may_resize:
        figure.set_size_inches(*np.minimum(needed, _MOST_INCHES) / ax.get_position().size)
    size = _FONT * min(1, *(ax.bbox.size / (figure.dpi * needed)))
    boxes = _boxes(ax, graph, names, np.arange(k, dtype=float).repeat(2).reshape(k, 2), size)
    for (a, b), rate in rates.items():
        arrow = {"connectionstyle": "angle,angleA=0,angleB=90", "color": "0.55", "linewidth": 0.8}
        ends = {"patchA": boxes[a], "patchB": boxes[b], "mutation_scale": size}
        ax.annotate("", (b, b), (a, a), arrowprops=_ARROW | arrow | ends, zorder=4)
        ax.text(b, a, rate, _CENTRED, bbox={"color": "white", "pad": 1}, size=size, zorder=5)
    ax.set(xlim=(-0.5, k - 0.5), ylim=(k - 0.5, -0.5))


def _mean_rates(fitted: Model) -> Floats:
    rates, time, _ = fitted._piece_rates()
    sizes = [len(fitted._sieve(h)) - 1 for h in range(len(fitted._graph().pairs))]
    transition = np.arange(len(sizes)).repeat(sizes)
    moves, total = (np.bincount(transition, own.sum(axis=0)) for own in (rates * time, time))
    return moves / total.clip(1e-300)
