"""The picture of a model's states and transitions."""

from __future__ import annotations

from typing import TYPE_CHECKING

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


def transition_graph(model: BaseEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the states as boxes, and the transitions as arrows with their rates.

    A rate is per unit of time, at the mean covariates. If it differs over time or between strata,
    it is averaged over the person-time of follow-up, in whichever state. A rate on the reset clock,
    or of prompted visits, is averaged over the time spent in its state instead; the latter is
    written in that box. A Weibull or Gompertz rate is given at one time, which its label names.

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
    graph, ax = fitted._graph(), axes(ax, "", "")
    formulas = fitted._shapes().formulas
    rates = {
        pair: f"{rate:.3g}" + (f" at {formulas[h].centre:.10g}" if h in formulas else "")
        for h, (pair, rate) in enumerate(zip(graph.pairs, _mean_rates(fitted), strict=True))
    }
    places, boxes = _places(graph), []
    centred = {"ha": "center", "va": "center"}
    for k, name in enumerate(graph.state_names):
        visits = f"\nvisits {rates[k, k]}" if (k, k) in rates else ""
        box = {"boxstyle": "round,pad=0.6", "facecolor": "0.85" if graph.absorbing[k] else "white"}
        boxes.append(
            ax.text(places[k, 0], places[k, 1], literal(name) + visits, centred, bbox=box, zorder=3)
        )
    for (a, b), rate in rates.items():
        if a == b:
            continue
        # Arrows bend to pass each other, or the states between their ends.
        skips = places[a, 1] == places[b, 1] and abs(a - b) > 1 and len(graph.states) < 7
        bend = -0.35 if skips else -0.25 * ((b, a) in rates)
        arrow = {
            "arrowstyle": "-|>",
            "color": "0.2",
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": boxes[a].get_bbox_patch(),
            "patchB": boxes[b].get_bbox_patch(),
        }
        ax.annotate("", tuple(places[b]), tuple(places[a]), arrowprops=arrow, zorder=4)
        step = places[b] - places[a]
        x, y = places[a] + step / 2 + bend / 2 * np.array([step[1], -step[0]])
        ax.text(x, y, rate, centred, bbox={"color": "white", "pad": 1.5}, zorder=5)
    (left, low), (right, high) = places.min(axis=0), places.max(axis=0)
    ax.set(xlim=(left - 0.45, right + 0.45), ylim=(low - 0.3, high + 0.5), aspect="equal")
    ax.set_axis_off()
    return ax


def _mean_rates(fitted: Model) -> Floats:
    rates, time, _ = fitted._piece_rates()
    sizes = [len(fitted._sieve(h)) - 1 for h in range(len(fitted._graph().pairs))]
    transition = np.arange(len(sizes)).repeat(sizes)
    moves, total = (np.bincount(transition, own.sum(axis=0)) for own in (rates * time, time))
    return moves / total.clip(1e-300)


def _places(graph: Graph) -> Floats:
    """A row of the states that can be left, above one of those that cannot; or for many, a ring."""
    k = len(graph.states)
    if k >= 7:
        angles = np.pi - 2 * np.pi * np.arange(k) / k
        return k / 6 * np.column_stack([np.cos(angles), np.sin(angles)])
    places = np.zeros((k, 2))
    for height, own in enumerate([graph.absorbing, ~graph.absorbing]):
        places[own, 0], places[own, 1] = np.arange(own.sum()) - (own.sum() - 1) / 2, 0.9 * height
    return places
