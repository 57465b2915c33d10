"""Residuals, influence, and what was observed against what a model expects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import exprel
from sklearn.base import BaseEstimator

from icsurv._design.regression import follow_up
from icsurv._estimators.gate import (
    has_counts,
    has_states,
    require_model,
    warn_of_dropped_weights,
    warn_of_spells_as_survival,
)
from icsurv._estimators.one_event import OneEvent
from icsurv._estimators.protocol import Can, Model
from icsurv._estimators.solving import Solved
from icsurv._models.panel.estimator import PanelCountMean
from icsurv._predictions.curves import Curves
from icsurv._predictions.functions import read_times
from icsurv._predictions.observed import Observed
from icsurv._problems.base import profile_at
from icsurv._support.alerts import recording
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats, Target
from icsurv.stats._agreement import Agreement


@same_order
@frugal()
def martingale_residuals(model: BaseEstimator, X: Any, y: Target) -> Floats:
    """Return each subject's events less its cumulative hazard, averaged over what was not seen.

    Under a right model they have the mean 0, whatever the covariates. So a trend against a
    covariate, in the model or not, shows the form that its effect should take.

    Parameters
    ----------
    model : fitted estimator
        Or a Pipeline or search that ends in one.
    X, y
        The subjects, who need not be those of the fit.

    Returns
    -------
    residuals : ndarray of shape (n_samples,)
        For illness-death, of shape (n_samples, 3), by transition. For panel counts they are the
        total count less its mean, which with deaths is that of one who lives to each visit. A
        subject outside the fit, or without weight in it, gets
        ``-inf`` if it outlived the time at which a step's survival falls to 0.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import martingale_residuals
    >>> X, y = load_breast_cosmesis()
    >>> martingale_residuals(CoxPHIC().fit(X, y), X, y)[:3].round(2)
    array([0.99, 0.98, 0.96])
    """
    model, X = unwrap(model, X)
    fitted = require_model(model, "martingale_residuals")
    if has_states(fitted):
        return fitted._residuals(X, y)
    if has_counts(fitted):
        panel = fitted._read_target(y)
        curves = fitted._forecast(X, len(y), False, follow_up(panel)).curves
        check_lengths(X=curves, y=y)
        ends = np.column_stack([panel.previous, panel.time])
        mean = np.diff(curves.take(panel.subject).at(ends))[:, 0]
        seen = fitted._frailty_at_visits(X, panel, follow_up(panel))
        return np.add.reduceat(panel.new - seen * mean, panel.bounds[:-1])
    event = OneEvent.of(fitted, X, y, None, None, hindsight=True)
    left, right = event.hazards_at_ends()
    with np.errstate(all="ignore"):
        within = np.where(right > left, right - left, 0)
        return np.where(np.isinf(right), 0, 1 / exprel(within)) - left


@same_order
@frugal()
def influence(
    model: BaseEstimator, X: Any, y: Target, sample_weight: ArrayLike | None = None
) -> pd.DataFrame:
    """Return how much each row moves each coefficient: about the fit less the fit without it.

    This is the first-order change, R's ``dfbeta``, from one fit of a copy of the model. Under a
    lasso it is the change while the same coefficients stay in the model. Under a shared frailty it
    is the change without the row's whole cluster, so the rows of a cluster have the same.

    Parameters
    ----------
    model : regression
        Gives the parameters, less any bias correction. A Pipeline or search must be fitted.
    X, y, sample_weight
        As in its ``fit``.

    Returns
    -------
    table : DataFrame
        One row per row of X, and one column per row of ``summary()``.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import influence
    >>> influence(CoxPHIC(), *load_breast_cosmesis()).abs().max().round(2)
    chemotherapy    0.08
    dtype: float64
    """
    index = X.index if isinstance(X, pd.DataFrame) else None
    model, X = unwrap(model, X)
    checked = require_model(model, "influence", Can.STANDARD_ERRORS, fitted=False)
    if X is None:
        raise TypeError("influence needs covariates, but X is None.")
    warn_of_dropped_weights(checked, sample_weight, "influence")
    copy, solved = checked._refit(X, y, sample_weight, variance=None, bias_correction=False)
    if not solved.fit.converged:
        raise ValueError(
            "The fit did not reach a maximum, so it has no influence. See the warning."
        )
    table, moves = copy._coefficients(), np.zeros((len(y), len(solved.basis)))
    # Rows that share a term of the likelihood have the influence of all of them together.
    owner = slice(None) if solved.problem.owner is None else solved.problem.owner
    counted = as_weights(sample_weight, y) > 0
    moves[counted] = _first_order_moves(solved)[owner][: counted.sum()]
    return pd.DataFrame(moves[:, table.places], index, table.labels)


def _first_order_moves(solved: Solved) -> Floats:
    """A small change leaves a lasso's zeros at 0, and its pull on the others as it is."""
    fit, basis = solved.fit, solved.basis
    if solved.problem.price is None:
        return (basis @ np.linalg.solve(fit.information, solved.variance.efficient_scores.T)).T
    used, (information, slope) = fit.point.coef != 0, profile_at(fit.objective, fit.point)
    scores = solved.variance.scores.along(np.eye(len(used))[:, used], slope[:, used])
    return (basis[:, used] @ np.linalg.solve(information[used][:, used], scores.T)).T


@same_order
@frugal()
def observed_expected(
    model: BaseEstimator,
    X: Any,
    y: Target,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Set the nonparametric estimate for some subjects beside what a model expects of them.

    For one event that is survival, and for panel counts the mean count. For illness-death it is the
    share in each state: Kaplan-Meier's estimate of being alive, divided between the two living
    states by smooth illness-death rates without covariates. For `MultiStateIC` it is the mean of
    each subject's state probabilities given its own visits, among those who have entered by then.

    The model's value is the mean of the subjects' curves. Where follow-up depends on the risk, or
    covariates change, it follows the subjects under observation instead, as the estimate does. So
    with deaths, both count the events of those who live to each visit.

    Parameters
    ----------
    model : fitted estimator
        Or a Pipeline or search that ends in one.
    X, y, sample_weight
        The subjects, who need not be those of the fit. Give weights if the fit had any.
    times : array-like of shape (n_times,)

    Returns
    -------
    table : DataFrame
        Indexed by time, and for several states by state too, with the columns ``observed`` and
        ``expected``. The estimate is Turnbull's. With delayed entry it is a sieve, and both are
        conditional on the earliest entry.

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve
    >>> from icsurv.datasets import make_illness_death
    >>> from icsurv.stats import observed_expected
    >>> X, y = make_illness_death(2000, random_state=0)
    >>> observed_expected(IllnessDeathSieve().fit(X, y), X, y, times=[1]).round(2)
                observed  expected
    time state
    1.0  0          0.29      0.29
         1          0.12      0.12
         2          0.59      0.59
    """
    model, X = unwrap(model, X)
    fitted = require_model(model, "observed_expected")
    when = np.unique(read_times(times))
    index = pd.Index(when, name="time")
    warn_of_dropped_weights(fitted, sample_weight, "the check")
    warn_of_spells_as_survival(fitted, "the check")
    if has_counts(fitted):
        found = _mean_counts(fitted, X, y, when, sample_weight)
    elif has_states(fitted):
        found = _shares_of_states(fitted, X, y, when, sample_weight).reshape(-1, 2)
        index = pd.MultiIndex.from_product([when, fitted._graph().states], names=["time", "state"])
    else:
        found = Agreement.of(fitted, X, y, sample_weight, None).at(when)
    return pd.DataFrame(found, index, ["observed", "expected"])


def _shares_of_states(model: Model, X: Any, y: Target, times: Floats, sample_weight: Any) -> Floats:
    """By time and state. Two named endpoints, of which the checked one comes first, give them."""
    if not model._graph().endpoints:
        return model._state_shares(X, y, times, as_weights(sample_weight, y))
    free, living = (
        Agreement.of(model, X, y, sample_weight, endpoint)
        for endpoint in (model._graph().checked, model._graph().default)
    )
    well, alive = free.at(times), living.at(times)
    if not np.ptp(living.event.y["entry"]) and len(free.event.y) == len(living.event.y):
        # Or else the noise between the two estimates of being alive would pass for progression.
        well[:, 0] *= alive[:, 0] / free.fitted_alive(times, alive[:, 0]).clip(1e-300)
    well = np.minimum(well, alive)
    return np.stack([well, alive - well, 1 - alive], axis=1)


def _mean_counts(model: Model, X: Any, y: Target, times: Floats, sample_weight: Any) -> Floats:
    panel = as_panel(check_panel_target(y))
    forecast = model._forecast(X, len(y), False, follow_up(panel))
    forecast.warn_of_thin_entry()
    weight, first, last = as_weights(sample_weight, y), panel.start, panel.time[panel.last]
    Observed.throughout(1, first.min(), last.max()).warn_of_late(times)
    is_delayed = bool(np.ptp(first))  # a step can leap while few have entered
    observed = _pooled_mean(panel, weight, times, "sieve" if is_delayed else "step")
    if not model._facts().has_deaths:
        return np.column_stack([observed, _mean_in_view(forecast.curves, panel, weight, times)])
    # A gap is counted only if its subject lived to the end, so the estimate depends on the visits.
    ends = np.column_stack([panel.previous, panel.time])
    new = np.diff(forecast.curves.take(panel.subject).at(ends))[:, 0].clip(0)
    new *= model._frailty_at_visits(X, panel, follow_up(panel))
    total = pd.Series(new).groupby(panel.subject).cumsum().to_numpy()
    kind = "sieve" if is_delayed else "smooth"
    with recording(withhold=True):  # these counts are not the user's
        expected = _pooled_mean(replace(panel, total=total), weight, times, kind)
    return np.column_stack([observed, expected])


def _pooled_mean(panel: Panel, weight: Floats, times: Floats, baseline: str) -> Floats:
    if not weight @ panel.total[panel.last]:
        return np.zeros(len(times))
    pooled = PanelCountMean(baseline=baseline, weight_type="sampling", variance=None)
    counts = replace(panel, deaths=None).to_target()
    return pooled.fit(None, counts, weight)._forecast(None).curves.at(times)[0]


def _mean_in_view(curves: Curves, panel: Panel, weight: Floats, times: Floats) -> Floats:
    """It grows as the mean of the subjects who are under observation does."""
    first, last = panel.start, panel.time[panel.last]
    grid = np.union1d(times, np.linspace(first.min(), times[-1], 100))
    growth, present = np.zeros((2, len(grid) - 1))
    for rows, some in curves.batches(len(grid)):
        seen = weight[rows, None] * (
            (first[rows, None] < grid[1:]) & (last[rows, None] > grid[:-1])
        )
        growth += (seen * np.diff(some.at(grid))).sum(axis=0)
        present += seen.sum(axis=0)
    expected = np.append(0, (growth / np.where(present > 0, present, 1)).cumsum())
    return expected[grid.searchsorted(times)]
