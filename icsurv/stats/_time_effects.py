"""Tests, on a sieve, of how effects change with time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._inference.score_test import quadratic_form, score_statistic, trusts_information
from icsurv._models.cox.cox_aalen import CoxAalenIC
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._models.cox.transformation import TransformationIC
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.illness_death.knots import TRANSITIONS
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._models.panel.estimator import PanelCountMean
from icsurv._predictions.regression_functions import kept_covariance, regression_gradients
from icsurv._problems.pieces import piece_trend, require_pieces
from icsurv._support.parameters import check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.order import same_order
from icsurv._typing import Target
from icsurv.stats._refit import own_variance, refit
from icsurv.stats._result import result_table


@same_order
@frugal()
def proportional_hazards_test(
    model: Any, X: Any, y: Target, sample_weight: ArrayLike | None = None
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
    options = {"baseline": "sieve", "smoothing": "auto", "variance": own_variance(model)}
    kinds = (CoxPHIC, CoxAalenIC, IllnessDeathSieve, PanelCountMean, TransformationIC)
    fitted, solved = refit(model, kinds, X, y, sample_weight, **options)
    problem: Any = solved.problem
    variance, table, statistics = solved.variance, fitted._coefficients(), {}
    Z = problem.Z @ np.linalg.inv(solved.basis)
    changing = np.zeros(len(solved.basis), dtype=bool)
    if problem.episodes is not None:
        moves = (problem.episodes.Z - problem.Z[problem.episodes.subject]) @ np.linalg.inv(
            solved.basis
        )
        changing = (
            np.abs(moves * solved.variance.whitening.spread**-1)
            .reshape(-1, len(changing))
            .max(axis=0)
            > 1e-8
        )
    tested = table.groups.unique().difference(table.groups[changing[table.places]], sort=False)
    if not len(tested):
        raise ValueError(
            "The model has no column that is fixed in time to test. Compare the periods of "
            "time_effects instead."
        )
    is_trusted = not variance.is_sandwich and trusts_information(problem.y, problem.weight)
    for name in tested:
        places = table.places[table.groups.isin([name])]
        if isinstance(problem, IllnessDeathProblem):
            h = TRANSITIONS.index(name[0])
            middle = np.concatenate([grid.lower + grid.width / 2 for grid in problem.grids])
            trend = piece_trend(fitted.knots_[name[0]], middle * problem.unit) * (
                problem.transition == h
            )
            z = Z[:, h, places]
        else:
            z, trend = Z[:, places], piece_trend(fitted.knots_, problem.layout.upper)
        z = z / np.sqrt(np.average(z**2, axis=0, weights=problem.weight))
        scores, information = problem.tilts(solved.fit.point, z, trend)
        statistic = score_statistic(
            scores,
            variance.meat(scores),
            information if is_trusted else None,
            1e-8 * problem.weight.sum(),
        )
        statistics[name] = statistic, len(places)
    return result_table(statistics).set_axis(tested)


@same_order
@frugal()
def additive_effect_test(
    model: CoxAalenIC,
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
    w     27.466   2     0.0
    """
    model, X = unwrap(model, X)
    check_option("null", null, ("zero", "constant"))
    options = {"baseline": "sieve", "smoothing": "auto", "variance": own_variance(model)}
    fitted, _ = refit(model, (CoxAalenIC,), X, y, sample_weight, **options)
    box = fitted._box_
    if not box["names"]:
        raise ValueError("The model has no additive columns. Name them in additive.")
    require_pieces(fitted.knots_, 3)
    times = fitted.knots_[1:-1]
    halves = np.array([np.arange(len(times)) < len(times) // 2] * 2, dtype=float)
    halves[1] = 1 - halves[1]
    halves /= halves @ (times - fitted.knots_[0])[:, None]
    contrasts = halves if null == "zero" else np.diff(halves, axis=0)

    # At the strata's mean covariates, which keeps the test free of where their zero is.
    parts = [regression_gradients(fitted, stratum, times) for stratum in range(len(box["low"]))]
    values, gradients = (np.stack(own) for own in zip(*parts, strict=True))
    covariance, statistics, first = kept_covariance(fitted), {}, 1
    for name, n_levels in zip(box["names"], box["n_levels"], strict=True):
        own = slice(first, first := first + max(n_levels - 1, 1))
        found = (values[:, own] @ contrasts.T).ravel()
        slopes = (contrasts @ gradients[:, own]).reshape(len(found), -1)[np.isfinite(found)]
        found = found[np.isfinite(found)]
        statistics[name] = quadratic_form(found, slopes @ covariance @ slopes.T), len(found)
    return result_table(statistics)
