"""The metrics as scikit-learn scorers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.knots import event_ends
from icsurv._design.regression import seen_window
from icsurv._estimators.gate import (
    has_counts,
    has_states,
    is_model,
    require_model,
    warn_of_spells_as_survival,
)
from icsurv._estimators.one_event import OneEvent, risks_at_entry
from icsurv._estimators.protocol import Model
from icsurv._predictions.curves import Curves
from icsurv._predictions.functions import read_times
from icsurv._predictions.occupancy import Staying
from icsurv._support.parameters import check_flag, check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights
from icsurv._targets.interval import require_events
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._typing import Floats, Target
from icsurv.metrics._concordance import concordance_index
from icsurv.metrics._entries import Entries, States
from icsurv.metrics._measures import benefit, brier
from icsurv.metrics._panel import deviance, squared_error
from icsurv.metrics._predicted import Predicted
from icsurv.metrics._statuses import Outcomes
from icsurv.metrics._survival import areas, read_thresholds, trapezoid


def get_scorer(
    name: str,
    *,
    times: ArrayLike | None = None,
    endpoint: Any = None,
    since_entry: bool = False,
    state: States = None,
    thresholds: ArrayLike | None = None,
) -> Callable[..., float]:
    """Return a metric in the form that ``scoring=`` takes in scikit-learn. Higher is better.

    The scorer accepts an icsurv estimator, or a Pipeline, search or FrozenEstimator that ends in
    one.

    Parameters
    ----------
    name : str
        ``"log_likelihood"``, which is the estimator's own ``score``, and ``"concordance_index"``
        suit every model. ``"neg_brier_score"``, ``"neg_integrated_brier_score"``,
        ``"cumulative_dynamic_auc"`` and ``"net_benefit"`` are for one event and for several states,
        and ``"neg_panel_deviance"`` and ``"neg_panel_squared_error"`` for panel counts.
    times : array-like, optional
        For the Brier scores and the AUC: the times to average or integrate over. By default they
        are 20 even steps from the 10% to the 90% quantile of the ends of the event intervals being
        scored, which are the same for every model. The net benefit has no default.
    endpoint : label or list of them, optional
        The event to score on. For illness-death it is "progression_free", the default, or
        "overall"; those who enter progressed count only for the second. For `MultiStateIC` it is
        the entry to some states, by default the absorbing ones.
    since_entry : bool, default=False
        For the Brier scores and the AUC: count the times from each subject's own entry. Use it on
        the age scale, where few subjects are under observation at any one age.
    state : label or list of them, optional
        In place of `endpoint`, score the risk of having entered this state, as in `brier_score`.
        Each subject's prediction is from its own entry and first state.
    thresholds : float or array-like, optional
        For the net benefit, which needs them: the risks to average over.

    Returns
    -------
    scorer : callable
        Of ``(estimator, X, y, sample_weight=None)``. Under metadata routing it requests
        ``sample_weight``, unless its ``set_score_request`` says otherwise.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> from icsurv.metrics import get_scorer
    >>> X, y = make_cox_aalen(random_state=0)
    >>> cross_val_score(CoxPHIC(), X, y, cv=3, scoring=get_scorer("concordance_index")).round(1)
    array([0.8, 0.7, 0.7])
    """
    check_option("name", name, ["log_likelihood", "concordance_index", *_AT_TIMES, *_OF_COUNTS])
    check_flag("since_entry", since_entry)
    if (times is not None or since_entry) and name not in _AT_TIMES:
        option = "since_entry" if times is None else "times"
        raise ValueError(f"{option} is only for the Brier scores and the AUC, not for {name!r}.")
    if endpoint is not None and name not in (*_AT_TIMES, "concordance_index"):
        raise ValueError(f"endpoint does not apply to {name!r}.")
    if state is not None and name not in _AT_TIMES:
        raise ValueError(f"state does not apply to {name!r}. Use one of {list(_AT_TIMES)}.")
    if name == "net_benefit" and (times is None or thresholds is None):
        raise ValueError("The net benefit is of a decision, so give its times and thresholds.")
    if name != "net_benefit" and thresholds is not None:
        raise ValueError(f"thresholds is only for the net benefit, not for {name!r}.")
    when = None if times is None else read_times(times)
    cuts = None if thresholds is None else read_thresholds(thresholds)
    return _Scorer(name, when, endpoint, since_entry, state, cuts)


class _Scorer:
    # For one that a stored search holds.
    _since_entry = False
    _state: States = None
    _thresholds: Floats | None = None

    def __init__(
        self,
        name: str,
        times: Floats | None,
        endpoint: str | None,
        since_entry: bool,
        state: States,
        thresholds: Floats | None,
    ) -> None:
        self._name, self._times, self._endpoint = name, times, endpoint
        self._since_entry, self._state, self._thresholds = since_entry, state, thresholds
        self._weights: bool | str | None = True

    @same_order
    def __call__(
        self, estimator: BaseEstimator, X: Any, y: Target, sample_weight: ArrayLike | None = None
    ) -> float:
        model, X = unwrap(estimator, X)
        check_is_fitted(model)
        name = self._name
        if name == "log_likelihood":
            return float(model.score(X, y, sample_weight))
        if name == "concordance_index":
            return _concordance(model, X, y, sample_weight, self._endpoint)
        model = require_model(model, f"The scorer {name!r}")
        if has_counts(model) != (name in _OF_COUNTS):
            others = list(_OF_COUNTS if has_counts(model) else _AT_TIMES)
            raise TypeError(
                f"The scorer {name!r} does not apply to {type(model).__name__}. Try {others}."
            )
        if name in _OF_COUNTS:
            return float(_OF_COUNTS[name](model, X, y, sample_weight))
        warn_of_spells_as_survival(model, "the score")
        predicted = Predicted.of(model, X, y, sample_weight, self._endpoint, self._state)
        with frugal():
            return self._at_times(predicted)

    def _at_times(self, predicted: Predicted) -> float:
        event, name, times, since_entry = (
            predicted.event,
            self._name,
            self._times,
            self._since_entry,
        )
        if times is None:
            times = _usual_times(event.outcomes, since_entry)
            name = name if len(times) > 1 else name.replace("integrated_", "")
        hazard = predicted.hazards(times, since_entry)
        if name == "cumulative_dynamic_auc":
            return float(areas(event, hazard, times, since_entry).values.mean())
        if self._thresholds is not None:
            measure = partial(benefit, thresholds=self._thresholds)
            gains = event.score(measure, -np.expm1(-hazard), times, since_entry).values
            return float(gains[:, : len(self._thresholds)].mean())
        shares = trapezoid(times)[1] if "integrated" in name else None
        errors = event.score(brier, np.exp(-hazard), times, since_entry).values
        return -float(np.average(errors[:, 0], weights=shares))

    def __repr__(self) -> str:
        return f"get_scorer({self._name!r})"

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether, or under which name, to receive weights, as for scikit-learn's scorers."""
        self._weights = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weights)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search with several metrics asks this of each, when routing is off."""
        return True


def _concordance(
    estimator: BaseEstimator, X: Any, y: Target, weight: ArrayLike | None, endpoint: Hashable
) -> float:
    if endpoint is None and not (is_model(estimator) and has_states(estimator)):
        return concordance_index(y, risks_at_entry(estimator, X, y), weight)
    # Each endpoint has its own order of risk: that of the chance of it by the middle of the data.
    model = require_model(estimator, "endpoint")
    event = OneEvent.of(model, X, y, weight, endpoint)
    course = model._course(X, len(y), seen_window(model._read_target(y), hindsight=False))
    # Each subject starts in its own first state, and all at one time.
    assert isinstance(event.curves, Staying)
    own, middle = event.curves.subjects, np.median(course.changes[1:], keepdims=True)
    curves = replace(event.curves, subjects=own.since(np.array([own.origin]), own.state))
    risk = curves.at(middle)[:, 0].clip(0, 1e300)
    return concordance_index(event.target, risk, event.weight)


def _usual_times(outcomes: Outcomes, since_entry: bool) -> Floats:
    y, weight = outcomes.y[outcomes.weight > 0], outcomes.weight[outcomes.weight > 0]
    if isinstance(outcomes, Entries) and np.isinf(y["right"]).all():
        raise ValueError(
            "No row proves an entry to the state, so there are no usual times. Give times."
        )
    require_events(y)
    ends, copies = event_ends(y, weight)
    if not since_entry:
        ends += np.tile(outcomes.entry[outcomes.weight > 0][np.isfinite(y["right"])], 2)
    first, last = np.quantile(ends, [0.1, 0.9], weights=copies, method="inverted_cdf")
    return np.unique(np.linspace(first, last, 21))


def _deviance(model: Model, X: Any, y: Target, weight: Any) -> float:
    panel = as_panel(check_panel_target(y))
    return -deviance(panel, model._held_out_means(X, panel), as_weights(weight, y))


def _squared_error(model: Model, X: Any, y: Target, weight: Any) -> float:
    panel = as_panel(check_panel_target(y))
    at_entry = panel.start, panel.start
    hazards = model._forecast(X, len(y), False, at_entry).curves
    mean = [partial(_of_row, hazards, row) for row in range(len(y))]
    return -squared_error(y, mean, weight, model._frailty_at_visits(X, panel, at_entry))


def _of_row(curves: Curves, row: int, times: Any) -> Floats:
    return curves.take(np.array([row])).at(np.atleast_1d(times))[0]


_AT_TIMES = (
    "neg_brier_score",
    "neg_integrated_brier_score",
    "cumulative_dynamic_auc",
    "net_benefit",
)
_OF_COUNTS = {"neg_panel_deviance": _deviance, "neg_panel_squared_error": _squared_error}
