"""The cumulative regression functions Λ of the models W'Λ(t) exp(Z'θ)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Baseline, curve_is_infinite, curve_values
from icsurv._baselines.generators import curve_groups
from icsurv._design.additive_columns import Box
from icsurv._design.encoding import period_cuts, stratum_labels, term_names, terms_at_zero
from icsurv._predictions.cautions import curve_covariance, is_step, require_covariance
from icsurv._predictions.functions import read_times
from icsurv._predictions.increments import ramps
from icsurv._predictions.limits import limits, standard_errors
from icsurv._predictions.observed import STRATUM_SLACK, Observed
from icsurv._support.parameters import check_number
from icsurv._typing import Floats


def cumulative_regression_functions(
    self: Any, times: ArrayLike | None = None, *, level: float | None = None
) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
    """Tabulate Λ(t), for the covariates in their own units.

    Parameters
    ----------
    times : array-like of shape (n_times,), optional
        By default `unique_times_`.
    level : float, optional
        Return three tables: the estimates, and their lower and upper pointwise confidence
        limits at this level, by the delta method. This needs a sieve.

    Returns
    -------
    functions : DataFrame
        Indexed by time, or by the strata and time. The column ``baseline`` is the
        cumulative hazard, or mean count, when all numeric covariates are 0 and all factors
        are at their first level. It is followed by what one unit of each additive
        covariate, or each further level (named ``column=level``), adds to that. Once
        survival is 0 for everyone, ``baseline`` is infinite and the others keep their finite
        part; if that holds for only some subjects, the functions that involve them are
        infinite or NaN. An effect that a stratum has no data on is NaN.
    """
    check_is_fitted(self)
    observed = Observed(self._spans_[self._box_["seen"]], self.unique_times_[-1])
    if is_step(self):
        observed.warn_of_leap(partial(_share_of_baseline, self))
    if times is None:
        observed.warn_of_late(self.unique_times_, slack=STRATUM_SLACK)
    else:
        observed.warn_of_early(read_times(times))
        observed.warn_of_late(read_times(times))
        observed.warn_of_gap(read_times(times), read_times(times))
    return tabulate_functions(
        self, self.unique_times_ if times is None else read_times(times), level
    )


def _share_of_baseline(model: Any, times: Floats) -> Floats:
    """The first stratum's, as a share of its value at the last of the times."""
    values = _at_zero(model, 0, times, None)[0][0]
    with np.errstate(all="ignore"):
        return values / values[-1]


def last_times(model: Any) -> Floats:
    """For each stratum, the last time at which all its curves have data."""
    last = np.where(model._box_["seen"], model._spans_["last"], np.inf)
    return last.reshape(len(model._centre_), -1).min(axis=1)


def tabulate_functions(
    model: Any, times: Floats, level: float | None
) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
    encoding = model._encoding_
    columns = [
        "baseline",
        *(name for j in encoding["additive"] for name in term_names(encoding, j)),
    ]
    if level is not None:
        check_number("level", level, below=1)
    by_stratum = []
    for stratum in range(len(model._centre_)):
        parts = _at_zero(model, stratum, times, level)
        by_stratum.append(
            [pd.DataFrame(own.T, pd.Index(times, name="time"), columns) for own in parts]
        )
    tables = by_stratum[0]
    if encoding["strata"]:
        names = [*(encoding["names"][j] for j in encoding["strata"]), "time"]
        keys = stratum_labels(encoding)
        tables = [pd.concat(own, keys=keys, names=names) for own in zip(*by_stratum, strict=True)]
    return tables[0] if level is None else tuple(tables)


def kept_covariance(model: Any) -> Floats:
    """That of the parameters of the gradients. It is an error if there is none."""
    kept = model._uncertainty_ and model._uncertainty_["covariance"]
    return require_covariance(curve_covariance(model, kept))


def regression_gradients(model: Any, stratum: int, times: Floats) -> tuple[Floats, Floats]:
    """Λ at the stratum's mean Z, and along one more axis its gradient in the parameters."""
    kept_covariance(model)
    uncertainty, recipe = model._uncertainty_, _recipe(model._box_, stratum)
    owner, curve = np.divmod(uncertainty["curve"], recipe.shape[1])
    accrued = ramps(uncertainty, times, model._baseline_["stop"]) * (owner == stratum)
    in_increments = recipe[:, None, curve] * accrued
    in_coef = np.zeros((*in_increments.shape[:2], len(model.coef_)))
    functions = _functions(model._baseline_, model._box_, stratum, times)
    return functions, np.concatenate([in_coef, in_increments], axis=-1)


def _at_zero(model: Any, stratum: int, times: Floats, level: float | None) -> list[Floats]:
    """Λ where the covariates are 0, and any limits. The risk there can differ by period."""
    encoding, p = model._encoding_, len(model.coef_)
    starts = np.append(-np.inf, period_cuts(encoding, encoding["origins"]))
    Z = terms_at_zero(encoding, starts) - model._centre_[stratum]
    if np.abs(Z @ model.coef_).max() > 700:
        raise ValueError(
            "Λ is the hazard at Z = 0, which is so far from the data that it is out of "
            "floating-point range. Centre the multiplicative covariates and fit again."
        )
    # Relative to the highest risk, so that squares stay in range.
    scale, risk = np.exp((Z @ model.coef_).max()), np.exp(Z @ model.coef_ - (Z @ model.coef_).max())
    ends = np.minimum(times, np.append(starts[1:], np.inf)[:, None])
    levels = np.array([_functions(model._baseline_, model._box_, stratum, own) for own in ends])
    with np.errstate(invalid="ignore"):
        growth = risk[:, None, None] * np.diff(levels, axis=0, prepend=0)
        functions = np.where(np.isfinite(levels[-1]), growth.sum(axis=0), levels[-1])
        if level is None:
            return [scale * functions]
        slopes = np.array([regression_gradients(model, stratum, own)[1] for own in ends])
        gradients = np.tensordot(risk, np.diff(slopes, axis=0, prepend=0), 1)
        gradients[..., :p] = np.tensordot(growth, Z, (0, 0))
        errors = standard_errors(gradients, kept_covariance(model))
        reach = ndtri((1 + level) / 2) * np.where(np.isfinite(functions), errors, 0)
    bounds = functions - reach, functions + reach
    if len(functions) == 1:  # a lone baseline is positive
        bounds = limits(functions, errors, level, None)
    return [scale * own for own in (functions, *bounds)]


def _recipe(box: Box, stratum: int) -> Floats:
    """Each cumulative regression function of a stratum, as a linear combination of its curves."""
    groups = curve_groups(box["n_levels"])
    unit = np.eye(groups[-1].stop)
    intercept, effects = unit[[group.start for group in groups]].sum(axis=0), []
    ranges = zip(groups, box["n_levels"], box["low"][stratum], box["high"][stratum], strict=False)
    for group, n_levels, low, high in ranges:
        contrasts = unit[group[1:]] - unit[group.start]
        if not n_levels:
            contrasts /= high - low if high > low else np.nan
            intercept = intercept - low * np.nan_to_num(contrasts[0])
        effects += list(contrasts)
    return np.array([intercept, *effects])


def _functions(baseline: Baseline, box: Box, stratum: int, times: Floats) -> Floats:
    """Λ of one stratum: a row for the intercept, and one per numeric column or further level."""
    groups = curve_groups(box["n_levels"])
    size = groups[-1].stop
    values = np.array([curve_values(baseline, stratum, c, times) for c in range(size)])
    infinite = np.array([curve_is_infinite(baseline, stratum, c, times) for c in range(size)])
    seen = box["seen"][stratum * size : (stratum + 1) * size]
    recipe = _recipe(box, stratum)
    functions = recipe @ values

    # Once every subject's hazard is infinite, the intercept alone carries that, as in the paper.
    everyone = np.any([(infinite | ~seen[:, None])[group].all(axis=0) for group in groups], axis=0)
    rises, falls = (side @ (infinite & ~everyone) for side in (recipe > 0, recipe < 0))
    functions[rises], functions[falls], functions[rises & falls] = np.inf, -np.inf, np.nan
    functions[0, everyone] = np.inf
    functions[(recipe != 0) @ ~seen] = np.nan
    return functions
