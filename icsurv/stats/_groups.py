"""Nonparametric comparisons of groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.generators import Generators
from icsurv._design.small_strata import warn_of_small_strata
from icsurv._inference.score_test import (
    quadratic_form,
    require_converged,
    score_statistic,
    trusts_information,
)
from icsurv._models.illness_death.nonparametric import tilt_rates
from icsurv._models.panel.problem import PanelProblem
from icsurv._problems.base import profile_at
from icsurv._problems.interval import without_covariates
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.interval import require_events
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._result import Result, chi_square
from icsurv.stats._samples import Grouped, read_combinations

_MOST_GROUPS = 200


@same_order
@frugal()
def logrank_test(
    y: Target,
    groups: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    strata: Any = None,
    rho: float = 0,
    gamma: float = 0,
    endpoint: str = "progression_free",
    cluster: ArrayLike | None = None,
    weight_type: str = "frequency",
) -> Result:
    """Test whether two or more groups have the same survival function (Sun, 1996).

    The statistic compares each group's observed and expected events under the pooled Turnbull
    estimate. Its variance is the observed information, or where visits are few the spread of the
    subjects' scores, so the groups may have different visit schedules. On right-censored data it
    is the ordinary log-rank test, except that the variance at a time with r subjects at risk is
    smaller by the factor 1 - 1 / r.

    For progression-free survival it is the score test of one hazard ratio on progression and on
    death without it, by the illness-death likelihood. The groups may differ after progression.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv` or `IllnessDeathSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    sample_weight : array-like of shape (n_samples,), optional
    strata : array-like of shape (n_samples,) or DataFrame, optional
        Compare the groups only within these labels, or their combinations. Small strata make the
        test too liberal, and draw a warning.
    rho, gamma : float, default=0
        Weight each time by Fleming and Harrington's ``S ** rho * (1 - S) ** gamma``, where S is the
        stratum's survival just before. ``rho=1`` stresses early differences and ``gamma=1`` late.
    endpoint, cluster, weight_type
        As in `group_table`. With clusters or sampling weights the variance is a sandwich.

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
    check_number("rho", rho, allow_zero=True)
    check_number("gamma", gamma, allow_zero=True)
    event = Endpoint.read(y, endpoint)
    sample = Grouped.read(y, groups, sample_weight, cluster, weight_type, event.at_risk)
    rows, weight, z = sample.rows, sample.weight, _contrasts(sample)
    intervals = event.intervals[rows]
    stratum: Ints = np.zeros(len(rows), dtype=np.intp)
    require_events(intervals)
    if strata is not None:
        stratum = read_combinations(strata, "strata", y, rows)
    warn_of_small_strata(intervals, weight, stratum, False, biased="makes the test too liberal")

    def stress(survival: Floats) -> Floats:
        return survival**rho * (1 - survival) ** gamma

    if event.states is None:
        scores, information = _tilt_turnbull(intervals, weight, stratum, z, stress)
    else:
        scores, information = tilt_rates(event.states[rows], weight, stratum, z, stress)
    target = intervals if event.states is None else event.states[rows]
    is_trusted = trusts_information(target, weight) and not sample.needs_sandwich
    spread, least = sample.units.variance(scores), 1e-8 * weight.sum()
    statistic = score_statistic(scores, spread, information if is_trusted else None, least)
    return chi_square(statistic, z.shape[1])


def _tilt_turnbull(
    y: Target, weight: Floats, stratum: Ints, z: Floats, stress: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The alternative shifts the logit of each discrete hazard, in proportion to its stress."""
    generators = Generators.of_strata(stratum, stratum.max() + 1)
    problem = without_covariates(y, weight, generators=generators)
    fit = problem.solve()
    point = require_converged(fit.solution).point
    passed = point.increments.cumsum() - point.increments
    before = np.exp(passed[problem.layout.anchors][problem.layout.curve] - passed).clip(0, 1)
    hazard = -np.expm1(-point.increments)
    return problem.tilts(point, z, stress(before) * (1 - hazard), stress(before) * hazard)


@same_order
@frugal()
def panel_count_test(
    y: Target,
    groups: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    strata: Any = None,
    cluster: ArrayLike | None = None,
    weight_type: str = "frequency",
) -> Result:
    """Test whether two or more groups have the same mean function.

    This is the score test for proportional means at the pooled maximum likelihood estimate. Its
    variance is a sandwich over subjects or clusters, so counts may be overdispersed and the
    groups may have different visit schedules. It has little power against mean functions that
    cross.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `PanelCounts`.
    groups, sample_weight, cluster, weight_type
        As in `logrank_test`.
    strata : array-like of shape (n_samples,) or DataFrame, optional
        Compare the groups only within these labels, each of which has its own mean function. Many
        small ones draw a warning, unless they are given as `cluster` too.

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
    sample = Grouped.read(check_panel_target(y), groups, sample_weight, cluster, weight_type)
    weight, z = sample.weight, _contrasts(sample)
    panel, df = as_panel(y).take(sample.rows), z.shape[1]
    panel.require_events()
    problem = PanelProblem.pooled(panel, weight, z)
    if strata is not None:
        stratum = read_combinations(strata, "strata", y, sample.rows)
        _warn_of_few_subjects(sample, stratum)
        problem = replace(problem, generators=Generators.of_strata(stratum, stratum.max() + 1))
    pooled, _ = problem.objective.profile(np.zeros(df))
    increments = require_converged(
        problem.climb(pooled, problem.layout.start * problem.mean_count, False, np.zeros(0))
    ).point.increments
    point = problem.objective.at(np.zeros(df), increments)
    scores = problem.scores(point).along(np.eye(df), profile_at(problem.objective, point)[1])
    spread = sample.units.variance(scores)
    return chi_square(quadratic_form(scores.sum(axis=0), spread, 1e-12 * weight.sum()), df)


def _warn_of_few_subjects(sample: Grouped, stratum: Ints) -> None:
    """A small stratum's mean follows its subjects, whose scores then spread too little."""
    n_strata, n_subjects = stratum.max() + 1, sample.copies.sum()
    if (
        sample.cluster is not None
        and len(set(zip(stratum, sample.cluster, strict=True))) == n_strata
    ):
        return  # the total of a whole stratum's scores does not shrink
    if n_strata >= 10 and n_subjects < 20 * n_strata:
        warn(
            "small_strata",
            f"{n_strata} strata have only {n_subjects / n_strata:.3g} subjects each on average, "
            "which makes the test too liberal. Merge strata, or pass them as cluster too.",
        )


def _contrasts(sample: Grouped) -> Floats:
    """Centred indicators of all groups but one."""
    if not 2 <= len(sample.labels) <= _MOST_GROUPS:
        raise ValueError(
            f"groups has {len(sample.labels):,} label(s), and must have 2 to {_MOST_GROUPS}. For a "
            "continuous covariate, fit a regression."
        )
    z = sample.group[:, None] == np.arange(1, len(sample.labels))
    return z - np.average(z, axis=0, weights=sample.weight)
