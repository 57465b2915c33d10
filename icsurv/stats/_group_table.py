"""The table of a trial's arms."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._baselines.knots import time_span
from icsurv._estimators.turnbull import Turnbull
from icsurv._predictions.cautions import warn_of_extrapolation
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights
from icsurv._targets.interval import as_interval_target
from icsurv._targets.tables import read_labels
from icsurv._typing import Target


@frugal()
def group_table(
    y: Target,
    groups: ArrayLike,
    *,
    horizon: float | None = None,
    level: float = 0.95,
    start: float | None = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Summarise each group by Turnbull's estimate: its median and its restricted mean.

    The median is the right end of the innermost interval that holds it, so with scheduled visits
    it is the time of a visit, and late. Its limits invert the likelihood ratio. The restricted mean
    spreads each interval's mass evenly. On right-censored data both are Kaplan-Meier's.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    horizon : float, optional
        Where the restricted means end. By default, the last time that every group reaches.
    level : float, default=0.95
        Confidence level.
    start : float, optional
        Condition on being event-free at this time. With delayed entry it is by default the first
        at which every group is observed.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights.

    Returns
    -------
    table : DataFrame
        One row per group: ``subjects``, ``events``, ``median`` and ``restricted_mean`` with
        ``_lower`` and ``_upper`` after their names for the limits, ``start`` and ``horizon``. A
        median or limit that is not reached is ``inf``.

    Examples
    --------
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import group_table
    >>> X, y = load_breast_cosmesis()
    >>> table = group_table(y, X["chemotherapy"], horizon=36)
    >>> table[["subjects", "events", "median", "restricted_mean"]].round(1)
                  subjects  events  median  restricted_mean
    chemotherapy
    0                   46      21    40.0             28.0
    1                   49      37    20.0             23.1
    """
    y = as_interval_target(y)
    weight = as_weights(sample_weight, y)
    check_number("level", level, below=1)
    rows = np.flatnonzero(weight)
    codes, labels = read_labels(groups, "groups", y, rows)
    members = [rows[codes == code] for code in range(len(labels))]
    firsts, lasts = np.transpose([time_span(y[own]) for own in members])
    start = firsts.max() or None if start is None else start
    first, horizon = start or 0.0, lasts.min() if horizon is None else horizon
    check_number("horizon", horizon)
    if horizon <= first:
        raise ValueError(f"The horizon {horizon:g} must come after the start, at {first:g}.")

    table = []
    for own, last in zip(members, lasts, strict=True):
        events = weight[own] @ np.isfinite(y["right"][own])
        if events:
            model = Turnbull().fit(None, y[own], weight[own])
            median = model.predict_quantile(start=start, level=level)
            mean = model.predict_restricted_mean_times(None, [horizon], start=start, level=level)
        else:  # with no events there is no likelihood to set limits by
            warn_of_extrapolation(np.array([horizon]), last, "horizon")
            median, mean = np.array(
                [[np.inf, np.nan, np.inf], [horizon - first, np.nan, horizon - first]]
            )
        table.append(
            [weight[own].sum(), events, *np.ravel(median), *np.ravel(mean), first, horizon]
        )
    columns = [
        name + end for name in ("median", "restricted_mean") for end in ("", "_lower", "_upper")
    ]
    found = pd.DataFrame(table, labels, ["subjects", "events", *columns, "start", "horizon"])
    return found if (weight % 1).any() else found.astype({"subjects": int, "events": int})
