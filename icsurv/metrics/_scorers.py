"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.knots import event_ends
from icsurv._estimators.panel import PanelCountMean
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._predictions.functions import read_times
from icsurv._support.parameters import check_option
from icsurv._support.wrappers import last_step
from icsurv._targets.columns import as_weights
from icsurv._targets.interval import as_interval_target, require_events
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._typing import Floats, Target
from icsurv.metrics._concordance import concordance_index
from icsurv.metrics._panel import deviance, panel_squared_error
from icsurv.metrics._survival import brier_score, integrated_brier_score


def get_scorer(name: str, *, times: ArrayLike | None = None) -> Callable[..., float]:
    """Return a metric in the form that ``scoring=`` takes in scikit-learn. Higher is better.

    The scorer accepts an icsurv estimator, or a Pipeline, search or FrozenEstimator that ends in
    one.

    Parameters
    ----------
    name : str
        ``"log_likelihood"`` is the estimator's own ``score``. ``"concordance_index"``,
        ``"neg_brier_score"`` and ``"neg_integrated_brier_score"`` are for interval-censored
        times, and ``"neg_panel_deviance"`` and ``"neg_panel_squared_error"`` for panel counts.
    times : array-like, optional
        For the Brier scores: the times to average or integrate over. By default they are 20
        even steps from the 10% to the 90% quantile of the ends of the event intervals being
        scored, which are the same for every model.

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
    check_option("name", name, list(_SCORES))
    if times is not None and "brier" not in name:
        raise ValueError(f"times is only for the Brier scores, not for {name!r}.")
    return _Scorer(name, None if times is None else read_times(times))


class _Scorer:
    def __init__(self, name: str, times: Floats | None) -> None:
        self._name, self._times = name, times
        self._weights: bool | str | None = True

    def __call__(
        self, estimator: Any, X: Any, y: Target, sample_weight: ArrayLike | None = None
    ) -> float:
        model, X = last_step(estimator, X)
        check_is_fitted(model)
        kind, function = _SCORES[self._name]
        if not isinstance(model, kind):
            raise TypeError(f"The scorer {self._name!r} does not apply to {type(model).__name__}.")
        options = {"times": self._times} if "brier" in self._name else {}
        return float(function(model, X, y, sample_weight, **options))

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


def _brier(
    metric: Callable[..., Any], model: SurvivalEstimator, X: Any, y: Target, weight: Any, times: Any
) -> float:
    y = as_interval_target(y)
    if times is None:
        require_events(y)
        ends, copies = event_ends(y, as_weights(weight, y))
        first, last = np.quantile(ends, [0.1, 0.9], weights=copies, method="inverted_cdf")
        times = np.unique(np.linspace(first, last, 21))
        metric = metric if len(times) > 1 else brier_score
    hazards = model._forecast(X, len(y), alert=False).curves
    hazard = hazards.at(times)
    if y["entry"].any():
        at_entry = np.where(y["entry"] > 0, hazards.at(y["entry"][:, None])[:, 0], 0)[:, None]
        with np.errstate(invalid="ignore"):
            hazard = np.where(np.isinf(at_entry), np.inf, (hazard - at_entry).clip(0))
    return -np.mean(metric(y, np.exp(-hazard), times, weight))


def _deviance(model: PanelCountMean, X: Any, y: Target, weight: Any) -> float:
    panel = as_panel(check_panel_target(y))
    fitted, constant = model._held_out_means(X, panel)
    mixing = model._score_rule_["mixing"]
    return -deviance(panel, (1 - mixing) * fitted + mixing * constant, as_weights(weight, y))


def _squared_error(model: PanelCountMean, X: Any, y: Target, weight: Any) -> float:
    hazards = model._forecast(X, len(check_panel_target(y)), alert=False).curves
    mean = [partial(_of_row, hazards, row) for row in range(len(y))]
    return -panel_squared_error(y, mean, weight)


def _of_row(curves: Any, row: int, times: Any) -> Floats:
    return curves.take(np.array([row])).at(np.atleast_1d(times))[0]


_SCORES: dict[str, tuple[type, Callable[..., float]]] = {
    "log_likelihood": (object, lambda model, X, y, weight: model.score(X, y, weight)),
    "concordance_index": (object, lambda model, X, y, w: concordance_index(y, model.predict(X), w)),
    "neg_brier_score": (SurvivalEstimator, partial(_brier, brier_score)),
    "neg_integrated_brier_score": (SurvivalEstimator, partial(_brier, integrated_brier_score)),
    "neg_panel_deviance": (PanelCountMean, _deviance),
    "neg_panel_squared_error": (PanelCountMean, _squared_error),
}
