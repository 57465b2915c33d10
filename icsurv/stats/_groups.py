"""Nonparametric comparisons of groups."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._inference.score_test import quadratic_form, tilt_scores
from icsurv._problems.base import profile_at
from icsurv._problems.interval import without_covariates
from icsurv._problems.panel import PanelProblem
from icsurv._solvers.newton import Solution
from icsurv._support.resources import frugal
from icsurv._targets.columns import (
    as_vector,
    as_weights,
    check_lengths,
    refuse_rows,
    warn_of_fractions,
    warn_of_look_alikes,
)
from icsurv._targets.interval import as_interval_target, require_events
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._result import Result, chi_square

_MOST_GROUPS = 200


@frugal()
def logrank_test(y: Target, groups: ArrayLike, sample_weight: ArrayLike | None = None) -> Result:
    """Test whether two or more groups have the same survival function (Sun, 1996).

    The statistic compares each group's observed and expected events under the pooled Turnbull
    estimate. Its variance is the observed information, so the groups may have different visit
    schedules. On right-censored data it is the ordinary log-rank test, except that the variance
    at a time with r subjects at risk is smaller by the factor 1 - 1 / r.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights.

    Returns
    -------
    result : named tuple
        ``statistic`` is χ² with one degree of freedom fewer than there are groups, and
        ``pvalue`` its tail probability.

    Examples
    --------
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import logrank_test
    >>> X, y = load_breast_cosmesis()
    >>> round(logrank_test(y, X["chemotherapy"]).pvalue, 3)
    0.003
    """
    y = as_interval_target(y)
    rows, weight, z = _read_groups(y, groups, sample_weight)
    require_events(y[rows])
    fit = without_covariates(y[rows], weight).solve()
    point = _converged(fit.solution).point
    # The alternative shifts the logit of each discrete hazard.
    hazard = -np.expm1(-point.increments)
    scores, information, _ = tilt_scores(fit.objective, point, z, hazard, 1 - hazard)
    return chi_square(quadratic_form(scores, information, 1e-8 * weight.sum()), z.shape[1])


@frugal()
def panel_count_test(
    y: Target, groups: ArrayLike, sample_weight: ArrayLike | None = None
) -> Result:
    """Test whether two or more groups have the same mean function.

    This is the score test for proportional means at the pooled maximum likelihood estimate. Its
    variance is a sandwich over subjects, so counts may be overdispersed and the groups may have
    different visit schedules. It has little power against mean functions that cross.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `PanelCounts`.
    groups, sample_weight
        As in `logrank_test`.

    Returns
    -------
    result : named tuple
        As in `logrank_test`.

    Examples
    --------
    >>> from icsurv.datasets import load_bladder_tumors
    >>> from icsurv.stats import panel_count_test
    >>> X, y = load_bladder_tumors()
    >>> round(panel_count_test(y, X["thiotepa"]).pvalue, 3)
    0.036
    """
    rows, weight, z = _read_groups(check_panel_target(y), groups, sample_weight)
    panel, df = as_panel(y).take(rows), z.shape[1]
    panel.require_events()
    problem = PanelProblem.pooled(panel, weight, z)
    pooled, _ = problem.objective.profile(np.zeros(df))
    increments = _converged(
        problem.climb(pooled, problem.layout.start * problem.mean_count, False, np.zeros(0))
    ).point.increments
    point = problem.objective.at(np.zeros(df), increments)
    scores = problem.scores(point).along(np.eye(df), profile_at(problem.objective, point)[1]).T
    spread = (scores / weight) @ scores.T
    return chi_square(quadratic_form(scores.sum(axis=1), spread, 1e-12 * weight.sum()), df)


def _read_groups(y: Target, groups: Any, sample_weight: Any) -> tuple[Ints, Floats, Floats]:
    """The rows with a weight, their weights, and centred indicators of all groups but one."""
    weight, labels = as_weights(sample_weight, y), as_vector(groups, "groups")
    check_lengths(y=y, groups=labels)
    refuse_rows(pd.isna(labels), "groups is missing", "Give every subject a label.")
    warn_of_fractions(weight, "use wald_test on a regression with weight_type='sampling'")
    rows = np.flatnonzero(weight)
    codes, distinct = pd.factorize(labels[rows])
    warn_of_look_alikes(distinct, "groups")
    if not 2 <= len(distinct) <= _MOST_GROUPS:
        raise ValueError(
            f"groups has {len(distinct):,} label(s), and must have 2 to {_MOST_GROUPS}. For a "
            "continuous covariate, fit a regression."
        )
    z = codes[:, None] == np.arange(1, len(distinct))
    return rows, weight[rows], z - np.average(z, axis=0, weights=weight[rows])


def _converged(solution: Solution) -> Solution:
    if not solution.gap < 1e-6:
        raise ValueError("The pooled estimate did not converge. Check for extreme weights.")
    return solution
