"""A test of whether the true state prompts visits."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Model, Outcome
from icsurv._inference.score_test import quadratic_form
from icsurv._predictions.cautions import require_covariance
from icsurv._support.wrappers import unwrap
from icsurv._typing import Floats
from icsurv.stats._refit import refuse_penalty
from icsurv.stats._result import Result, chi_square

# States that are never occupied at the same time leave only rounding error.
_NO_VARIANCE = 1e-14


def visit_rate_test(model: BaseEstimator) -> Result:
    """Test that prompted visits come at the same rate in every state.

    If they do, visits tell nothing of the state, and the plain model is right. As in a log-rank
    test, states are compared at the same time and in the same stratum: each state's visits are set
    against those that a common rate would give. The test is Wald's, on the logarithms of these
    ratios, by the fit's own covariance. The rates are those at the mean covariates.

    If visits grow more or less frequent over time, give their rates a sieve or a smooth baseline.
    A constant one would blame the change on the state, and so would a few wide pieces. If you give
    knots, give all states the same.

    Do not trust a small p-value if some state has only a few dozen visits and no scheduled ones.
    Such data can hardly tell a state that is rare from one that seldom prompts a visit.

    Parameters
    ----------
    model : MultiStateIC
        Fitted with ``informative_visits=True``, or a Pipeline or search that ends in one.

    Returns
    -------
    result : tuple
        Its ``statistic`` and ``pvalue``.

    Examples
    --------
    >>> import pandas as pd
    >>> from icsurv import MultiStateIC, MultiStateSurv
    >>> from icsurv.stats import visit_rate_test
    >>> table = pd.DataFrame({
    ...     "id": [1, 1, 1, 1, 1, 2, 2],
    ...     "time": [2, 4, 4.2, 4.5, 5, 3, 5],
    ...     "state": ["well", "ill", "ill", "ill", None, "well", None],
    ...     "prompted": [1, 1, 1, 1, 0, 1, 0],
    ... })
    >>> _, y = MultiStateSurv.from_visits(
    ...     table, subject="id", time="time", state="state", initial="well", prompted="prompted"
    ... )
    >>> model = MultiStateIC([("well", "ill")], informative_visits=True).fit(None, y, [9, 9])
    >>> visit_rate_test(model).pvalue < 0.001
    True
    """
    fitted = require_model(unwrap(model)[0], "visit_rate_test", outcomes=[Outcome.STATES])
    visits = [h for h, (a, b) in enumerate(fitted._graph().pairs) if a == b]
    if len(visits) < 2:
        raise ValueError(
            f"This {type(fitted).__name__} has no rates of visits to compare. Fit MultiStateIC "
            "with informative_visits=True, on two or more states that have visits."
        )
    if fitted._shapes().formulas.keys() & set(visits):
        raise ValueError(
            "visit_rate_test does not take Weibull or Gompertz rates of visits. Give baseline as a "
            "dictionary, with 'sieve' for those."
        )
    refuse_penalty(fitted)
    rates, _, covariance = fitted._piece_rates()
    covariance = require_covariance(covariance)
    observed, expected = _visit_counts(fitted, visits)
    seen, due = observed @ rates.ravel(), expected @ rates.ravel()
    if not (seen > 0).all():
        graph = fitted._graph()
        state = graph.states[graph.pairs[visits[seen.argmin()]][0]]
        raise ValueError(
            f"The fit has no prompted visits in state {state!r}, and this test needs some in every "
            "state. If subjects spent long in that state, the rates plainly differ."
        )
    slopes = np.diff(observed / seen[:, None] - expected / due[:, None], axis=0)
    contrasts = np.diff(np.log(seen / due))
    statistic = quadratic_form(contrasts, slopes @ covariance @ slopes.T, _NO_VARIANCE)
    return chi_square(statistic, len(contrasts))


def _visit_counts(fitted: Model, visits: list[int]) -> tuple[Floats, Floats]:
    """From the rates to each state's number of visits: at its own rate, and at the common one."""
    time = fitted._piece_rates()[1]
    knots = [fitted._sieve(h) for h in range(len(fitted._graph().pairs))]
    first = np.cumsum([0, *(len(own) - 1 for own in knots)])
    cuts = np.unique(np.concatenate([knots[h] for h in visits]))
    # By state, stratum and span between the cuts: which rate holds, and the time spent at it.
    piece = np.array([first[h] + knots[h].searchsorted(cuts[:-1], "right") - 1 for h in visits])
    place = np.arange(time.size).reshape(time.shape)[:, piece].swapaxes(0, 1)
    density = time / np.concatenate([np.diff(own) for own in knots])
    spent = density.ravel()[place] * np.diff(cuts)
    share = spent / spent.sum(axis=0).clip(1e-300)
    observed = [
        np.bincount(where.ravel(), own.ravel(), time.size)
        for where, own in zip(place, spent, strict=True)
    ]
    expected = [np.bincount(place.ravel(), (share * own).ravel(), time.size) for own in spent]
    return np.array(observed, dtype=float), np.array(expected, dtype=float)
