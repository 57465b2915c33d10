"""A test for the value of a mean function."""

from __future__ import annotations

import numpy as np

from icsurv._models.panel.estimator import PanelCountMean
from icsurv._models.panel.intervals import pooled_visits
from icsurv._models.panel.likelihood_ratio import ratio_test
from icsurv._support.parameters import check_number
from icsurv._support.wrappers import unwrap
from icsurv._targets.times import tie_to
from icsurv.stats._result import Result


def mean_function_test(model: PanelCountMean, time: float, value: float) -> Result:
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
    model = unwrap(model)[0]
    if not isinstance(model, PanelCountMean):
        raise TypeError(f"model must be a fitted PanelCountMean, not {type(model).__name__}.")
    visits = pooled_visits(model, "lr")
    check_number("time", time)
    check_number("value", value, below=1 if visits.one_jump else np.inf)
    statistic, pvalue = ratio_test(visits, tie_to(np.array([time]), visits.time)[0], value)
    return Result(float(statistic), float(pvalue))
