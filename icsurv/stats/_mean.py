"""A test for the value of a mean function."""

from __future__ import annotations

from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Can
from icsurv._support.wrappers import unwrap
from icsurv.stats._result import Result


def mean_function_test(model: BaseEstimator, time: float, value: float) -> Result:
    """Test that the mean count by one time has a given value.

    This is the pseudo-likelihood ratio test of Sen and Banerjee (2007). It rejects exactly the
    values outside the likelihood-ratio interval of `PanelCountMean.confidence_interval`.

    Parameters
    ----------
    model : PanelCountMean
        Fitted with ``method="pseudo"``, a step baseline and no covariates.
    time, value : float
        The null hypothesis is Λ(time) = value.

    Returns
    -------
    result : named tuple
        ``statistic`` is twice the log ratio over the variance factor, and ``pvalue`` its tail
        probability: under `D`, or nearer to χ² where the time is a point of a grid of visits.

    Examples
    --------
    >>> from icsurv import PanelCountMean
    >>> from icsurv.datasets import make_panel_counts
    >>> from icsurv.stats import mean_function_test
    >>> model = PanelCountMean(method="pseudo").fit(*make_panel_counts(1000, random_state=0))
    >>> [mean_function_test(model, 5, value).pvalue < 0.05 for value in (10, 12)]
    [False, True]
    """
    fitted = require_model(unwrap(model)[0], "mean_function_test", Can.A_MEAN_FUNCTION)
    statistic, pvalue = fitted._test_mean(time, value)
    return Result(float(statistic), float(pvalue))
