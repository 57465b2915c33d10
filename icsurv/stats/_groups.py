"""Nonparametric comparisons of groups."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.schedules import screen_visits, warn_of_visits
from icsurv._design.small_strata import warn_of_small_strata
from icsurv._inference.score_test import (
    quadratic_form,
)
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.interval import require_events
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target, refuse_deaths
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._group_scores import GroupScores
from icsurv.stats._result import Result, chi_square
from icsurv.stats._samples import Grouped, read_combinations

_MOST_GROUPS = 200
_BASELINES = ("step", "smooth")
# Two tests that both give p < 0.001 in one direction agree, however far apart they are.
_DECISIVE = 3.3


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
    baseline: str = "step",
) -> Result:
    """Test whether two or more groups have the same survival function (Sun, 1996).

    The statistic compares each group's observed and expected events under the pooled Turnbull
    estimate. Its variance is the observed information, or where visits are few the spread of the
    subjects' scores. On right-censored data it is the ordinary log-rank test, except that the
    variance at a time with r subjects at risk is smaller by the factor 1 - 1 / r.

    If the groups are seen at different times, Turnbull's estimate can make equal groups differ.
    There is then a warning, and ``baseline="smooth"`` is the remedy.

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
    baseline : {"step", "smooth"}, default="step"
        The pooled estimate. A smooth one holds the test's size whatever the groups' schedules. For
        progression-free survival, ``"step"`` means rates that are constant in pieces.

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
    check_option("baseline", baseline, _BASELINES)
    event = Endpoint.read(y, endpoint)
    sample = Grouped.read(y, groups, sample_weight, cluster, weight_type, event.at_risk)
    z, intervals = _contrasts(sample), event.intervals[sample.rows]
    require_events(intervals)
    stratum = _read_strata(strata, y, sample)
    warn_of_small_strata(
        intervals, sample.weight, stratum, False, biased="makes the test too liberal"
    )

    def stress(survival: Floats) -> Floats:
        return survival**rho * (1 - survival) ** gamma

    target = intervals if event.states is None else event.states[sample.rows]
    return _test(
        GroupScores(target, sample, stratum, z, stress if rho or gamma else None), baseline
    )


def _read_strata(strata: Any, y: Target, sample: Grouped) -> Ints:
    if strata is None:
        return np.zeros(len(sample.rows), dtype=np.intp)
    return read_combinations(strata, "strata", y, sample.rows)


def _test(scores: GroupScores, baseline: str) -> Result:
    if baseline == "smooth":
        total, variance = scores.by_smooth()
    else:
        total, variance = scores.by_steps()
        if scores.rest_on_steps:
            _check_against_smooth(scores, total, variance)
    return chi_square(quadratic_form(total, variance, scores.least), len(total))


def _check_against_smooth(scores: GroupScores, total: Floats, variance: Floats) -> None:
    """Where the groups' visits differ, see whether that moves the test."""
    visits = as_panel(scores.y) if scores.has_counts else scores.y
    uneven = screen_visits(visits, scores.sample.weight, scores.stratum, scores.z)
    if not uneven.suspect.any():
        return
    if not np.linalg.eigvalsh(variance)[0] > scores.least:
        raise ValueError(
            "The times of the visits depend on the groups, so much that a step estimate leaves "
            "nothing to compare. Pass baseline='smooth'."
        )
    chosen = uneven.plain
    with suppress(ValueError), np.errstate(all="ignore"):
        chosen = uneven.misled(_standardised(total, variance), _standardised(*scores.by_smooth()))
    harm = "A step estimate can then show a difference where there is none, or hide one."
    warn_of_visits(["groups"] * len(chosen), chosen, harm, "Pass baseline='smooth'.")


def _standardised(total: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Each group's score in standard errors. The scores themselves are on different scales."""
    return (total / np.sqrt(variance.diagonal())).clip(-_DECISIVE, _DECISIVE), np.ones(len(total))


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
    baseline: str = "step",
) -> Result:
    """Test whether two or more groups have the same mean function.

    This is the score test for proportional means at the pooled maximum likelihood estimate. Its
    variance is a sandwich over subjects or clusters, so counts may be overdispersed. It has little
    power against mean functions that cross.

    If the groups are seen at different times, a step estimate can make equal groups differ. There
    is then a warning, and ``baseline="smooth"`` is the remedy.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `PanelCounts`, without deaths.
    groups, sample_weight, cluster, weight_type, baseline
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
    check_option("baseline", baseline, _BASELINES)
    y = check_panel_target(y)
    remedy = "Fit PanelCountMean(frailty='gamma') with the groups as a column, and use wald_test."
    refuse_deaths(y, "panel_count_test", remedy)
    sample = Grouped.read(y, groups, sample_weight, cluster, weight_type)
    z, counted = _contrasts(sample), y[sample.rows]
    as_panel(counted).require_events()
    stratum = _read_strata(strata, y, sample)
    _warn_of_few_subjects(sample, stratum)
    return _test(GroupScores(counted, sample, stratum, z), baseline)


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
