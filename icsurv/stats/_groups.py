"""Nonparametric comparisons of groups."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.generators import Generators
from icsurv._estimators.cox_family import warn_of_small_strata
from icsurv._inference.score_test import quadratic_form, tilt_scores
from icsurv._problems.base import profile_at
from icsurv._problems.interval import without_covariates
from icsurv._problems.panel import PanelProblem
from icsurv._solvers.newton import Solution
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.columns import (
    as_weights,
    warn_of_fractions,
)
from icsurv._targets.interval import as_interval_target, require_events
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._targets.tables import as_frame, is_table, read_labels
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._result import Result, chi_square

_MOST_GROUPS = 200


@frugal()
def logrank_test(
    y: Target,
    groups: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    strata: Any = None,
    rho: float = 0,
    gamma: float = 0,
) -> Result:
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
    strata : array-like of shape (n_samples,) or DataFrame, optional
        Compare the groups only within these labels, or their combinations. Small strata make the
        test too liberal, and draw a warning.
    rho, gamma : float, default=0
        Weight each time by Fleming and Harrington's ``S ** rho * (1 - S) ** gamma``, where S is the
        stratum's survival just before. ``rho=1`` stresses early differences and ``gamma=1`` late.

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
    check_number("rho", rho, allow_zero=True)
    check_number("gamma", gamma, allow_zero=True)
    stratum = _read_strata(strata, y, rows)
    warn_of_small_strata(y[rows], weight, stratum, step=False, biased="makes the test too liberal")
    generators = Generators.build(stratum, stratum.max() + 1, np.empty((len(rows), 0)), [])
    problem = without_covariates(y[rows], weight, generators=generators)
    fit = problem.solve()
    point = _converged(fit.solution).point
    # The alternative shifts the logit of each discrete hazard, in proportion to its weight.
    passed = point.increments.cumsum() - point.increments
    before = np.exp(passed[problem.layout.anchors][problem.layout.curve] - passed).clip(0, 1)
    stress, hazard = before**rho * (1 - before) ** gamma, -np.expm1(-point.increments)
    scores, information = tilt_scores(
        fit.objective, point, z, stress * hazard, stress * (1 - hazard)
    )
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


def _read_strata(strata: Any, y: Target, rows: Ints) -> Ints:
    if strata is None:
        return np.zeros(len(rows), dtype=np.intp)
    columns = [own for _, own in as_frame(strata).items()] if is_table(strata) else [strata]
    codes = np.column_stack([read_labels(own, "strata", y, rows)[0] for own in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _read_groups(y: Target, groups: Any, sample_weight: Any) -> tuple[Ints, Floats, Floats]:
    """The rows with a weight, their weights, and centred indicators of all groups but one."""
    weight = as_weights(sample_weight, y)
    warn_of_fractions(weight, "use wald_test on a regression with weight_type='sampling'")
    rows = np.flatnonzero(weight)
    codes, distinct = read_labels(groups, "groups", y, rows)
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
