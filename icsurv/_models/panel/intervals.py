"""Pointwise intervals for a mean function that has no covariates."""

from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_random_state

from icsurv._baselines.curves import curve_values
from icsurv._estimators.settings import Settings
from icsurv._models.panel.isotonic import PooledVisits
from icsurv._models.panel.likelihood_ratio import ratio_limits
from icsurv._models.panel.problem import PanelProblem
from icsurv._models.panel.subsampling import subsampling_limits
from icsurv._models.panel.wald_limits import wald_limits
from icsurv._pointwise.table import interval_table, level_at_each
from icsurv._predictions.functions import read_times
from icsurv._problems.base import Control
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import tie_to
from icsurv._typing import Floats, Ints

_FEWEST_SUBJECTS = 10


class KeptVisits(TypedDict):
    """The training visits of a step fit without covariates. Part of the pickle format."""

    subject: Ints
    time: Floats
    total: Floats
    weight: Floats
    pseudo: bool


def mean_intervals(
    sample: KeptVisits | None,
    settings: Settings,
    times: ArrayLike,
    level: float,
    method: str,
    simultaneous: bool,
) -> pd.DataFrame:
    """The three methods of Sen and Banerjee (2007)."""
    visits, asked = pooled_visits(sample, method), read_times(times)
    level, when = level_at_each(level, asked, simultaneous), tie_to(asked, visits.time)
    # The fitted estimator at the times, as a function of the subjects' weights.
    estimate = partial(_pseudo_mean, visits, when)
    if sample and not sample["pseudo"]:
        estimate = partial(_likeliest_mean, visits.panel, when, settings.control)
    if method == "lr":
        lower, upper = ratio_limits(visits, when, level)
    elif method == "wald":
        lower, upper = wald_limits(visits, when, level)
    else:
        seed = check_random_state(settings.method.random_state).randint(2**31 - 1)
        workers = settings.method.workers()
        rows, weight = visits.panel.ranks()[:, None].astype(float), visits.subject_weight
        lower, upper = subsampling_limits(estimate, rows, weight, level, seed, workers)
    most = 1.0 if visits.one_jump else np.inf
    lower, upper = lower.clip(0, most), upper.clip(0, most)
    # These methods see no variation in an estimate at the edge of its range.
    stuck = lower == upper
    lower[stuck], upper[stuck] = ratio_limits(visits, when[stuck], level)
    upper[when > visits.time[-1]] = most
    upper[when == 0] = 0
    return interval_table(asked, estimate(visits.subject_weight), lower, upper)


def pooled_visits(sample: KeptVisits | None, method: str) -> PooledVisits:
    """The training visits, if the method is valid for this fit."""
    if sample is None:
        raise ValueError(
            "Pointwise intervals and tests need a step baseline and no covariates, clusters, "
            "sampling weights, delayed entry or deaths. Fit PanelCountMean(method='pseudo') to "
            "each group with X=None, or fit a sieve and pass level= to predict_mean_function."
        )
    if not sample["pseudo"] and method != "subsampling":
        raise ValueError(
            f"Method {method!r} is valid only for the pseudo-likelihood estimator. Fit "
            "PanelCountMean(method='pseudo'), or use confidence_interval with "
            "method='subsampling' for this one."
        )
    panel, weight = Panel(sample["subject"], sample["time"], sample["total"]), sample["weight"]
    visits, instead = (
        PooledVisits.of(panel, weight),
        "Use method='lr' on a pseudo-likelihood fit.",
    )
    if method != "lr" and weight.sum() < _FEWEST_SUBJECTS:
        raise ValueError(f"Method {method!r} needs {_FEWEST_SUBJECTS} subjects. {instead}")
    if method == "subsampling" and (weight != np.round(weight)).any():
        raise ValueError(f"Subsampling needs whole-number weights. {instead}")
    n_times = len(visits.time)
    if method == "wald" and n_times < min(2 * len(np.unique(visits.mean)), visits.weight.sum() / 2):
        raise ValueError(
            f"Method 'wald' needs a density of visit times, but they lie on {n_times} "
            f"point(s). {instead}"
        )
    return visits


def _pseudo_mean(visits: PooledVisits, times: Floats, weight: Floats) -> Floats:
    return visits.reweighted(weight).mean_at(times)


def _likeliest_mean(panel: Panel, times: Floats, control: Control, weight: Floats) -> Floats:
    rows = np.flatnonzero(weight)
    problem = PanelProblem.pooled(panel.take(rows), weight[rows], **control)
    fit = problem.solve()
    if not fit.converged:
        raise ValueError("A refit stopped short of its maximum. Raise max_iter or tol.")
    return curve_values(problem.baseline(fit, 1, []), 0, 0, times)
