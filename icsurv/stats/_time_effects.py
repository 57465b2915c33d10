"""Tests of how effects and rates change with time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model, warn_of_dropped_weights
from icsurv._estimators.protocol import Can
from icsurv._estimators.solving import Solved
from icsurv._inference.score_test import quadratic_form, score_statistic
from icsurv._predictions.cautions import require_covariance
from icsurv._problems.pieces import piece_trend, require_pieces
from icsurv._support.parameters import check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.order import same_order
from icsurv._typing import Bools, Floats, Target
from icsurv.stats._refit import refit_on_sieve, refuse_penalty
from icsurv.stats._result import result_table


@same_order
@frugal()
def proportional_hazards_test(
    model: BaseEstimator, X: Any, y: Target, sample_weight: ArrayLike | None = None
) -> pd.DataFrame:
    """Test, for each multiplicative covariate, that its hazard ratio is constant in time.

    This is the score test against a coefficient that changes linearly with the number of the
    sieve's piece, that is, with the quantile of the event times. The other coefficients stay
    constant.

    Parameters
    ----------
    model : CoxPHIC, CoxAalenIC, IllnessDeathSieve, PanelCountMean or TransformationIC
        Gives the parameters. A copy is fitted with ``baseline="sieve"``. For the last two, the
        ratio tested is that of the rates, or of the growth of Λ.
    X, y, sample_weight
        As in its ``fit``.

    Returns
    -------
    table : DataFrame
        One row per column, and for illness-death per transition, with the χ² ``statistic``, its
        ``df`` and its ``pvalue``. The levels of a factor are tested together. The variance is a
        sandwich if the model's is. Trajectories
        and columns in `time_effects` are left out.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import proportional_hazards_test
    >>> proportional_hazards_test(CoxPHIC(), *load_breast_cosmesis()).round(3)
                  statistic  df  pvalue
    chemotherapy        8.8   1   0.003
    """
    model, X = unwrap(model, X)
    checked = require_model(model, "The test", Can.PROPORTIONAL_HAZARDS, fitted=False)
    has_periods = "time_effects" in model.get_params()
    instead = (
        "Compare the periods of time_effects instead."
        if has_periods
        else "Use stats.diagnose on the fit, which checks whether each effect changes with time."
    )
    if checked._settings().roles.frailty:
        raise ValueError(f"The test does not take a frailty. {instead}")
    fitted, solved = refit_on_sieve(checked, X, y, sample_weight)
    problem, variance, table = solved.problem, solved.variance, fitted._coefficients()
    in_own_units = np.linalg.inv(solved.basis[:, : len(solved.basis)])
    changing = table.groups[_changes(solved, in_own_units)[table.places]]
    tested, statistics = table.groups.unique().difference(changing, sort=False), {}
    if not len(tested):
        raise ValueError(f"The model has no column that is fixed in time to test. {instead}")
    is_trusted = not variance.is_sandwich and problem.trusts_information()
    times, transition = problem.cells()
    for name in tested:
        rows = np.flatnonzero(table.groups.isin([name]))
        h = table.transition[rows[0]]
        z, trend = (
            problem.acting_on(problem.Z, h) @ in_own_units[:, table.places[rows]],
            piece_trend(fitted._sieve(h), times) * (transition == h),
        )
        z = z / np.sqrt(np.average(z**2, axis=0, weights=problem.weight))
        scores, information = problem.tilts(solved.fit.point, z, trend)
        statistic = score_statistic(
            scores,
            variance.meat(scores),
            information if is_trusted else None,
            1e-8 * problem.weight.sum(),
        )
        statistics[name] = statistic, len(rows)
    return result_table(statistics).set_axis(tested)


def _changes(solved: Solved, in_own_units: Floats) -> Bools:
    """Mark the coefficients whose covariates change in time."""
    problem, p = solved.problem, len(in_own_units)
    if problem.episodes is None:
        return np.zeros(p, dtype=bool)
    moves = problem.episodes.Z - problem.Z[problem.episodes.subject]
    transitions = np.unique(problem.cells()[1]).tolist()
    sizes = [np.abs(problem.acting_on(moves, h) @ in_own_units).max(axis=0) for h in transitions]
    return np.max(sizes, axis=0) / solved.variance.whitening.spread[:p] > 1e-8


@same_order
@frugal()
def additive_effect_test(
    model: BaseEstimator,
    X: Any,
    y: Target,
    null: str = "zero",
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test, for each additive covariate, that its effect is zero, or constant in time.

    These are Wald tests on the sieve. The covariate's cumulative regression function is averaged
    over the earlier and over the later half of the inner knots. The two averages are 0 if there
    is no effect, and in proportion to the times if it is constant.

    Parameters
    ----------
    model : CoxAalenIC
        Gives the parameters. A copy is fitted with ``baseline="sieve"``.
    X, y, sample_weight
        As in its ``fit``.
    null : {"zero", "constant"}, default="zero"
        The hypothesis.

    Returns
    -------
    table : DataFrame
        One row per additive column, with the χ² ``statistic``, its ``df`` and its ``pvalue``.
        The levels of a factor, and the strata, are tested together.

    Examples
    --------
    >>> from icsurv import CoxAalenIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> from icsurv.stats import additive_effect_test
    >>> additive_effect_test(CoxAalenIC(additive="w"), *make_cox_aalen(random_state=0)).round(3)
       statistic  df  pvalue
    w     27.309   2     0.0
    """
    model, X = unwrap(model, X)
    check_option("null", null, ("zero", "constant"))
    checked = require_model(model, "The test", Can.ADDITIVE_EFFECTS, fitted=False)
    fitted, _ = refit_on_sieve(checked, X, y, sample_weight)
    functions = fitted._regression_functions()
    box, knots = functions.box, fitted._sieve()
    if not box["names"]:
        raise ValueError("The model has no additive columns. Name them in additive.")
    require_pieces(knots, 3)
    times = knots[1:-1]
    halves = np.array([np.arange(len(times)) < len(times) // 2] * 2, dtype=float)
    halves[1] = 1 - halves[1]
    halves /= halves @ (times - knots[0])[:, None]
    contrasts = halves if null == "zero" else np.diff(halves, axis=0)

    # At the strata's mean covariates, which keeps the test free of where their zero is.
    parts = [functions.gradients(stratum, times) for stratum in range(len(box["low"]))]
    values, gradients = (np.stack(own) for own in zip(*parts, strict=True))
    covariance, statistics, first = require_covariance(functions.covariance), {}, 1
    for name, n_levels in zip(box["names"], box["n_levels"], strict=True):
        own = slice(first, first := first + max(n_levels - 1, 1))
        found = (values[:, own] @ contrasts.T).ravel()
        slopes = (contrasts @ gradients[:, own]).reshape(len(found), -1)[np.isfinite(found)]
        found = found[np.isfinite(found)]
        statistics[name] = quadratic_form(found, slopes @ covariance @ slopes.T), len(found)
    return result_table(statistics)


@same_order
@frugal()
def constant_rate_test(
    model: BaseEstimator, X: Any, y: Target, sample_weight: ArrayLike | None = None
) -> pd.DataFrame:
    """Test, for each transition of a multi-state model, that its rate is constant in time.

    Each test is a refit in which that transition's log rate rises or falls in equal steps over
    follow-up, while the others keep their baselines. It is Wald's test of the slope, by the model's
    own variance, so it allows for clusters. It has little power against a rate that rises and then
    falls: compare the cross-validated score of ``baseline="smooth"`` for that.

    Parameters
    ----------
    model : MultiStateIC
        Fitted or not, or a fitted Pipeline or search that ends in one.
    X, y, sample_weight
        The training data.

    Returns
    -------
    table : DataFrame
        One row per transition: ``statistic``, ``df``, which is the number of strata, and
        ``pvalue``. They are NaN if the refit reached no maximum.

    Examples
    --------
    >>> from icsurv import MultiStateIC, MultiStateSurv
    >>> from icsurv.datasets import make_illness_death
    >>> from icsurv.stats import constant_rate_test
    >>> X, y = make_illness_death(500, random_state=0)
    >>> model = MultiStateIC([(0, 1), (0, 2), (1, 2)])
    >>> constant_rate_test(model, X, MultiStateSurv.from_illness_death(y))["df"].tolist()
    [1, 1, 1]
    """
    model, X = unwrap(model, X)
    checked = require_model(model, "The test", Can.CONSTANT_RATES, fitted=False)
    warn_of_dropped_weights(checked, sample_weight, "the test")
    refuse_penalty(checked)
    statistics = {
        key: (
            np.nan if np.isnan(covariance).any() else quadratic_form(slopes, covariance),
            len(slopes),
        )
        for key, (slopes, covariance) in checked._trends(X, y, sample_weight).items()
    }
    return result_table(statistics).rename_axis("transition")
