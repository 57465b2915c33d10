"""Pictures of predicted risks at one time: their calibration, and their use in decisions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator

from icsurv._baselines.graph import Pair
from icsurv._design.frames import row_clusters
from icsurv._design.pooling import rank_groups
from icsurv._estimators.gate import (
    require_model,
    warn_of_dropped_weights,
    warn_of_spells_as_survival,
)
from icsurv._estimators.one_event import risks_at_entry
from icsurv._estimators.protocol import Model
from icsurv._support.parameters import check_count, check_flag, check_number
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.order import check_order, same_order
from icsurv._targets.times import fields_of
from icsurv._typing import Floats, Target
from icsurv.metrics._entries import Process, States
from icsurv.metrics._measures import Measure, shares
from icsurv.metrics._predicted import Predicted, event_name
from icsurv.metrics._scoring import Event
from icsurv.metrics._statuses import Status
from icsurv.metrics._survival import benefit_table, read_risk
from icsurv.plot._axes import axes, draw_curve, literal, show_legend
from icsurv.plot._checks import cut
from icsurv.stats._agreement import Agreement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONG_LABEL = 65


@dataclass(frozen=True)
class _Risks:
    """What a picture was asked: of a `source` that is a fitted model, or else plain risks."""

    source: BaseEstimator | ArrayLike
    X: ArrayLike | None
    y: Target
    time: float
    sample_weight: ArrayLike | None
    endpoint: Hashable
    state: States
    graph: Sequence[Pair] | None
    since_entry: bool

    def __post_init__(self) -> None:
        check_number("time", self.time)
        check_flag("since_entry", self.since_entry)

    def unwrapped(self) -> tuple[Model | None, ArrayLike | None]:
        if is_list_like(self.source):
            return None, None
        inner, X = unwrap(self.source, self.X)
        fitted = require_model(inner, "This picture")
        if self.graph is not None:
            raise ValueError("graph is only for plain risks, since a model has its own.")
        warn_of_dropped_weights(fitted, self.sample_weight, "the picture")
        warn_of_spells_as_survival(fitted, "the picture")
        return fitted, X

    def read(self, fitted: Model | None, X: ArrayLike | None) -> tuple[Event, Floats]:
        """A model's weights are of its own type, and its clusters count if X holds them."""
        given = self.y, self.sample_weight, self.endpoint, self.state
        if fitted is None:
            check_order(risk=self.source, y=self.y, sample_weight=self.sample_weight)
            return Event.read(*given, Process(self.graph)), read_risk(self.source, self.y)
        predicted = Predicted.of(fitted, X, *given)
        cluster = row_clusters(fitted._facts().encoding, X)
        event = replace(
            predicted.event,
            cluster=None if cluster is None else cluster[predicted.rows],
            are_copies=not fitted._settings().method.is_sampled,
        )
        hazard = predicted.hazards(np.array([float(self.time)]), self.since_entry)
        return event, -np.expm1(-hazard[:, 0])

    def label(self, what: str, fitted: Model | None) -> str:
        is_unnamed = self.endpoint is None and "death" in fields_of(self.y) and fitted is None
        event = event_name(fitted, "progression_free" if is_unnamed else self.endpoint, self.state)
        lines = f"{what} of {event}", f"by time {self.time:g}{' since entry' * self.since_entry}"
        return literal(("\n" if sum(map(len, lines)) > _LONG_LABEL else " ").join(lines))


@same_order
@frugal()
def calibration(
    model: BaseEstimator | ArrayLike,
    X: ArrayLike | None,
    y: Target,
    time: float,
    *,
    n_groups: int = 5,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    since_entry: bool = False,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed against the predicted chance of the event by one time.

    Subjects are grouped by their prediction, and each group's two chances are those of
    `icsurv.stats.observed_expected`. A trajectory sets the group by its value at entry. With
    `state`, `since_entry` or plain risks, the observed chance is instead the mean of the statuses
    that `icsurv.metrics.brier_score` estimates.

    Parameters
    ----------
    model : fitted estimator, or array-like of shape (n_samples,)
        Or else any model's risks by `time`, from each subject's entry. X is then None.
    X, y, endpoint, sample_weight, ax
        As in `risk_groups`. Subjects that the fit has not seen give the fairest picture.
    time : float
    n_groups : int, default=5
    state, graph, since_entry
        As in `icsurv.metrics.brier_score`. Only plain risks need `graph`.
    level : float or None, default=0.95
        Draw the limits of the observed chances at this level.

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
    asked = _Risks(model, X, y, time, sample_weight, endpoint, state, graph, since_entry)
    fitted, X = asked.unwrapped()
    check_count("n_groups", n_groups, 1)
    if fitted is None or state is not None or since_entry:
        points = _from_statuses(asked, *asked.read(fitted, X), n_groups, level)
    else:
        points = _from_curves(asked, fitted, X, n_groups, level)
    expected, observed, least, most = points
    ax = axes(ax, asked.label("Predicted chance", fitted), "Observed chance")
    colour = ax.plot(expected, observed, "o-")[0].get_color()
    ax.vlines(expected, least, most, colors=colour)
    top = min(1.1 * np.nanmax([expected, observed, most]), 1.02)
    ax.plot([0, top], [0, top], color="0.5", linewidth=0.8)
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax


def _from_curves(
    asked: _Risks, fitted: Model, X: ArrayLike | None, n_groups: int, level: float | None
) -> Floats:
    """In rows: the groups' predicted chances, the observed ones, and their two limits."""
    whole = Agreement.of(fitted, X, asked.y, asked.sample_weight, asked.endpoint)
    whole = whole.take(np.flatnonzero(whole.event.y["entry"] < asked.time))
    event, when = whole.event, np.array([float(asked.time)])
    if not len(event.rows):
        raise ValueError(f"Nobody has entered by time {asked.time:g}. Choose a later time.")
    # The groups must depend neither on when a subject entered nor on what came later.
    if event.y["entry"].any() or whole.has_trajectories:
        risk = risks_at_entry(fitted, X, asked.y)[event.rows]
    else:
        risk = event.curves.at(when)[:, 0]
    points = []
    for places in cut(risk, event.weight, n_groups):
        own = whole.take(places)
        observed, expected = own.at(when)[0]
        limits = [np.nan, np.nan] if level is None else own.limits(when, level)[::-1, 0]
        points.append([expected, observed, *limits])
    return 1 - np.transpose(points)


def _from_statuses(
    asked: _Risks, event: Event, risk: Floats, n_groups: int, level: float | None
) -> Floats:
    """As `_from_curves`."""
    groups: list[Floats] = []

    def observed(status: Status, predicted: Floats) -> Measure:
        if not groups:  # the limits of one event need a second pass, which must have the same
            counted, group = status.weight > 0, np.full(len(predicted), -1)
            group[counted] = rank_groups(predicted[counted], status.weight[counted], n_groups)
            groups.append(status.weight[:, None] * (group[:, None] == np.arange(group.max() + 1)))
        return shares(status, groups[0] > 0)

    when = np.array([float(asked.time)])
    scores = event.score(observed, risk[:, None], when, asked.since_entry, level)
    limits = [np.nan * scores.values] * 2 if level is None else scores.limits(level)
    return np.vstack([risk @ groups[0] / groups[0].sum(axis=0), scores.values, *limits])


@same_order
@frugal()
def decision_curve(
    model: BaseEstimator | ArrayLike,
    X: ArrayLike | None,
    y: Target,
    time: float,
    *,
    thresholds: ArrayLike | None = None,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    since_entry: bool = False,
    level: float | None = 0.95,
    label: str = "Act on the model",
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `icsurv.metrics.net_benefit` against the threshold of risk.

    A model is of use at the thresholds where it is above both acting on everyone and on nobody.
    To compare models, draw each on the same `ax`.

    Parameters
    ----------
    model, X, y, time, endpoint, state, graph, since_entry, sample_weight, ax
        As in `calibration`.
    thresholds : array-like, optional
        By default 40 of them, from 0 to the 95% quantile of the risks.
    level : float or None, default=0.95
        Shade pointwise limits.
    label : str, default="Act on the model"
        The curve's name in the legend.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(1000, random_state=0)
    >>> ax = plot.decision_curve(CoxPHIC().fit(X[:500], y[:500]), X[500:], y[500:], time=0.5)
    """
    asked = _Risks(model, X, y, time, sample_weight, endpoint, state, graph, since_entry)
    fitted, X = asked.unwrapped()
    event, risk = asked.read(fitted, X)
    if thresholds is None:
        top = np.quantile(risk, 0.95, weights=event.outcomes.weight, method="inverted_cdf")
        thresholds = np.linspace(0, top.clip(1e-3, 0.95), 40)
    table = benefit_table(event, risk, time, thresholds, since_entry, level).sort_index()
    cuts = table.index.to_numpy()
    ax = axes(ax, asked.label("Threshold for the chance", fitted), "Net benefit")
    band = None if level is None else (cuts, table["lower"], table["upper"])
    draw_curve(ax, cuts, table["estimate"], band, label=literal(label))
    if "Act on nobody" not in [line.get_label() for line in ax.lines]:
        ax.plot(cuts, table["everyone"], color="0.5", linestyle="dashed", label="Act on everyone")
        ax.axhline(0, color="0.5", linewidth=0.8, label="Act on nobody")
        # Acting on everyone soon does great harm, which would flatten the rest.
        most = max(float(table.to_numpy().max()), 1e-3)
        ax.set_ylim(min(-0.2 * most, 1.1 * table["estimate"].min()), 1.1 * most)
    show_legend(ax)
    return ax
