"""A test of whether the true state prompts visits."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Outcome
from icsurv._inference.score_test import quadratic_form
from icsurv._predictions.cautions import require_covariance
from icsurv._support.wrappers import unwrap
from icsurv.stats._refit import refuse_penalty
from icsurv.stats._result import Result, chi_square


def visit_rate_test(model: BaseEstimator) -> Result:
    """Test that prompted visits come at the same rate in every state.

    If they do, visits tell nothing of the state, and the plain model is right. The test is Wald's,
    by the fit's own covariance. It compares the rates at the mean covariates, averaged over
    each stratum's person-time of follow-up.

    If visits grow more or less frequent over time, give their rates a sieve or a smooth baseline.
    A constant one would blame the change on the state, and so would a few wide pieces. If you give
    knots, give all states the same.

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
    refuse_penalty(fitted)
    rates, covariance = fitted._mean_rates()
    within = np.diff(np.eye(rates.shape[1])[visits], axis=0)
    contrasts, values = np.kron(np.eye(len(rates)), within), rates.ravel()
    slopes = contrasts
    if rates[:, visits].all():  # logarithms are nearer to normal, where they exist
        positive = np.where(values > 0, values, 1)
        slopes, values = contrasts / positive, np.log(positive)
    spread = slopes @ require_covariance(covariance) @ slopes.T
    return chi_square(quadratic_form(contrasts @ values, spread), len(contrasts))
