"""A model from guessed rates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from sklearn.base import BaseEstimator

from icsurv._baselines.graph import Pair
from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Can


def assume(
    estimator: BaseEstimator,
    X: Any,
    *,
    rates: Mapping[Pair, float | Callable[[float], float]],
    hazard_ratios: Mapping[Pair, Mapping[str | int, float]] | None = None,
    exact: Hashable | Iterable[Hashable] = (),
) -> BaseEstimator:
    """Make a multi-state model that predicts and simulates without data.

    For one event, give one rate, as in ``{("well", "ill"): 0.2}``.

    Parameters
    ----------
    estimator : MultiStateIC
        It stays as it is. Without a ``graph``, the moves are the keys of `rates`. Any
        ``misclassification`` must give all its chances. Its ``baseline`` has no part in the rates,
        but is that of the analysis which `power` runs by default.
    X : array-like or DataFrame of shape (n_samples, n_features), or None
        Typical subjects, who show the columns and all their levels.
    rates : dict
        For each ``(from, to)`` pair, a number or a function of one time on that move's ``clock``.
        They are for columns of 0 and factors at their first level, in every stratum. With
        ``informative_visits``, a pair ``(state, state)`` has that state's rate of prompted visits.
        Unless told otherwise, subjects start in the first of the model's ``states_``. That is the
        lowest number, or else a state that nothing leads to, or else the first one named.
    hazard_ratios : dict, optional
        For some pairs, ``{column: ratio}``. A factor's levels are named as in ``summary``, such as
        ``"stage=III"``. Any other ratio is 1.
    exact : label, sequence of labels or True, default=()
        The states whose time of entry will be seen exactly, such as death, as in
        `MultiStateSurv.from_visits`. Every other state is found at the next visit.

    Returns
    -------
    model : MultiStateIC
        It has no standard errors or limits.

    Notes
    -----
    A function is stored as constant pieces, whose cumulative rate follows its own closely. They
    reach to where that is 200 for the mean subject of X, or the function stops being finite. The
    last rate holds from there on, with a warning if it matters.

    Examples
    --------
    >>> import pandas as pd
    >>> from icsurv import MultiStateIC, simulation
    >>> X = pd.DataFrame({"treated": [0, 1]})
    >>> model = simulation.assume(
    ...     MultiStateIC(),
    ...     X,
    ...     rates={("well", "ill"): 0.2, ("ill", "dead"): lambda time: 0.1 * time},
    ...     hazard_ratios={("well", "ill"): {"treated": 0.5}},
    ...     exact="dead",
    ... )
    >>> model.predict_state_probabilities(X, times=[5]).round(2)
    array([[[0.37, 0.27, 0.37]],
    <BLANKLINE>
           [[0.61, 0.17, 0.22]]])
    """
    model = require_model(estimator, "assume", Can.A_CHOICE_OF_GRAPH, fitted=False)
    if not isinstance(rates, Mapping) or not rates:
        raise ValueError(
            f"rates must be a dictionary such as {{('well', 'ill'): 0.2}}, not {rates!r}."
        )
    if not isinstance(hazard_ratios, Mapping | None):
        raise ValueError(
            "hazard_ratios must be a dictionary such as {('well', 'ill'): {'arm': 0.7}}, not "
            f"{hazard_ratios!r}."
        )
    return model._assuming(X, rates, hazard_ratios or {}, exact)
