"""Likelihood-ratio inference on regression coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Can, Model
from icsurv._estimators.solving import Solved
from icsurv._solvers.objective import Point
from icsurv._solvers.restricted import Restricted
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Target
from icsurv.stats._refit import refit, refuse_penalty
from icsurv.stats._result import Result, ResultTable, chi_square, wald

# The value is right to about the square of this gap.
_TOL, _NEWTON_STEPS = 1e-6, 4


def wald_test(model: BaseEstimator, coefficients: Any) -> Result:
    """Test that some coefficients are all 0, by the fit's own covariance.

    This holds for clusters, sampling weights and panel counts, where a likelihood ratio does not.

    Parameters
    ----------
    model : fitted regression
        Or a Pipeline or search that ends in one.
    coefficients : label or list of labels
        As in `likelihood_ratio_test`. A factor's name stands for all its levels.

    Returns
    -------
    result : named tuple
        ``statistic`` is χ² with one degree of freedom for each coefficient, and ``pvalue`` its tail
        probability.

    Examples
    --------
    >>> from icsurv import PanelCountMean
    >>> from icsurv.datasets import load_bladder_tumors
    >>> from icsurv.stats import wald_test
    >>> model = PanelCountMean().fit(*load_bladder_tumors())
    >>> round(wald_test(model, ["pyridoxine", "thiotepa"]).pvalue, 2)
    0.04
    """
    fitted = require_model(unwrap(model)[0], "wald_test", Can.COEFFICIENTS)
    refuse_penalty(fitted)
    table = fitted._coefficients()
    rows = table.find(coefficients)
    covariance = table.covariance()[np.ix_(table.entries[rows], table.entries[rows])]
    if not np.isfinite(covariance).all():
        raise ValueError("The fit has no standard errors. It must converge, with variance set.")
    return wald(table.values[rows], covariance)


@same_order
@frugal()
def likelihood_ratio_test(
    model: BaseEstimator,
    X: Any,
    y: Target,
    coefficients: Any,
    sample_weight: ArrayLike | None = None,
) -> Result:
    """Test that some coefficients are all 0, by refitting without them on the same baseline.

    Parameters
    ----------
    model : regression other than PanelCountMean
        Gives the parameters, less any bias correction. It need not be fitted, and is left as it is.
    X, y, sample_weight
        As in its ``fit``.
    coefficients : label or list of labels
        From the index of its ``summary()``, or the name of a factor for all its levels. For
        illness-death a label is a pair such as
        ``("01", "age")``, and a column's name stands for its effects on all transitions.

    Returns
    -------
    result : named tuple
        ``statistic`` is twice the fall in the log-likelihood, and ``pvalue`` its tail probability
        under χ² with one degree of freedom for each coefficient.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import likelihood_ratio_test
    >>> round(likelihood_ratio_test(CoxPHIC(), *load_breast_cosmesis(), "chemotherapy").pvalue, 3)
    0.004
    """
    model, X = unwrap(model, X)
    fitted, solved = _refit(model, X, y, sample_weight)
    table = fitted._coefficients()
    rows = solved.basis[table.places[table.find(coefficients)]]
    return chi_square(_Profile(solved, rows).ratio(np.zeros(len(rows))), len(rows))


@same_order
@frugal()
@notes_level
def profile_intervals(
    model: BaseEstimator,
    X: Any,
    y: Target,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Give each coefficient's profile-likelihood interval, and its likelihood-ratio p-value.

    Unlike the Wald intervals of ``summary``, these follow the shape of the likelihood, which
    matters when events are few. The refits run under the model's `n_jobs`.

    Parameters
    ----------
    model, X, y, sample_weight
        As in `likelihood_ratio_test`.
    level : float, default=0.95
        Confidence level.

    Returns
    -------
    table : DataFrame
        Indexed like ``summary()``, with the columns ``coef``, ``lower``, ``upper`` and
        ``pvalue``. A limit is infinite if it lies over 100 standard errors away.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import profile_intervals
    >>> profile_intervals(CoxPHIC(), *load_breast_cosmesis()).round(3)
                   coef  lower  upper  pvalue
    chemotherapy  0.819  0.266  1.397   0.004
    """
    model, X = unwrap(model, X)
    check_number("level", level, below=1)
    fitted, solved = _refit(model, X, y, sample_weight)
    jobs = (delayed(_interval)(solved, row, ndtri((1 + level) / 2)) for row in solved.basis)
    with fitted._settings().method.workers() as workers:
        rows = np.reshape(workers.run("profile intervals", jobs), (-1, 4))
    table = fitted._coefficients()
    return ResultTable(rows[table.places], table.labels, ["coef", "lower", "upper", "pvalue"])


def _refit(
    estimator: BaseEstimator, X: Any, y: Target, sample_weight: ArrayLike | None
) -> tuple[Model, Solved]:
    checked = require_model(estimator, "The test", Can.LIKELIHOOD_RATIOS, fitted=False)
    settings = checked._settings()
    for name, value, needs_sandwich in [
        (
            "cluster",
            settings.roles.cluster,
            settings.roles.cluster is not None and not settings.roles.frailty,
        ),
        ("weight_type", "sampling", settings.method.is_sampled),
        ("variance", "robust", settings.method.variance == "robust"),
    ]:
        if needs_sandwich:
            raise ValueError(
                f"A likelihood ratio is not χ² with {name}={value!r}, which calls for a sandwich "
                "variance. Use wald_test, or the fit's summary()."
            )
    return refit(checked, X, y, sample_weight, variance=None)


class _Profile:
    """The likelihood ratio for ``rows @ coef == values``, in the solver's coefficients."""

    def __init__(self, solved: Solved, rows: Floats) -> None:
        self._solved, self._rows = solved, rows
        self._free = null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        # Under a quadratic likelihood, the other coefficients would move along these.
        moves = np.linalg.solve(solved.fit.information, rows.T)
        self.covariance = rows @ moves
        self._moves = np.linalg.solve(self.covariance, moves.T).T

    def ratio(self, values: Floats) -> float:
        best = self._solved.fit.point
        return 2 * max(best.value - self._climb(values, best).value, 0)

    def _climb(self, values: Floats, near: Point, tol: float = 0.0) -> Point:
        """The maximum with those values, from a point that is `near` it."""
        whole = self._solved.fit.objective
        origin = near.coef + self._moves @ (values - self._rows @ near.coef)
        objective, start = Restricted(whole, origin, self._free), np.zeros(self._free.shape[1])
        solution = self._solved.problem.climb(objective, near.increments, False, start, tol)
        if not solution.gap < 1e-5:
            raise ValueError("A restricted fit did not converge. Raise max_iter, or use summary().")
        with np.errstate(all="ignore"):
            return whole.at(origin + self._free @ solution.point.coef, solution.point.increments)

    def limit(self, estimate: float, reach: float) -> float:
        """Of one coefficient: where the signed root of the ratio is `reach`.

        That root is nearly a line, so Newton's method needs two or three fits from Wald's limit.
        Where it is far from one, the limit is bracketed first.
        """
        error = float(np.sqrt(self.covariance.item()))
        best = near = self._solved.fit.point
        errors = reach
        for _ in range(_NEWTON_STEPS):
            near = self._climb(np.array([estimate + errors * error]), near, _TOL)
            root = np.sign(reach) * np.sqrt(2 * max(best.value - near.value, 1e-300))
            with np.errstate(all="ignore"):
                step = (root - reach) * root / (error * near.coef_gradient @ self._moves[:, 0])
            if not abs(step) < abs(errors) / 2:
                break
            errors += step
            if abs(step) < 1e-3:
                return float(estimate + errors * error)

        def excess(errors: float) -> float:
            return np.sqrt(self.ratio(np.array([estimate + errors * error]))) - abs(reach)

        inside, outside = 0.0, 1.1 * reach
        while (short := excess(outside) < 0) and abs(outside) < 100:
            inside, outside = outside, 2 * outside
        errors = reach * np.inf if short else brentq(excess, inside, outside, xtol=1e-6)
        return estimate + errors * error


def _interval(solved: Solved, row: Floats, reach: float) -> list[float]:
    profile, estimate = _Profile(solved, row[None]), float(row @ solved.fit.solution.point.coef)
    pvalue = chi_square(profile.ratio(np.zeros(1)), 1).pvalue
    return [estimate, profile.limit(estimate, -reach), profile.limit(estimate, reach), pvalue]
