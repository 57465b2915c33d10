"""The cumulative regression functions Λ of the models W'Λ(t) exp(Z'θ)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Baseline, curve_is_infinite, curve_values
from icsurv._baselines.generators import curve_groups
from icsurv._design.box import Box
from icsurv._design.encoding import stratum_labels, term_names
from icsurv._predictions.cautions import curve_covariance, require_covariance, warn_of_unobserved
from icsurv._predictions.functions import read_times
from icsurv._predictions.increments import ramps
from icsurv._predictions.limits import limits, standard_errors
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
    if times is not None:
        warn_of_unobserved(read_times(times), self._entry_, self.unique_times_[-1])
    times = self.unique_times_ if times is None else read_times(times)
    encoding = self._encoding_
    columns = [
        "baseline",
        *(name for j in encoding["additive"] for name in term_names(encoding, j)),
    ]
    if level is not None:
        check_number("level", level, below=1)
    by_stratum = []
    for stratum, predictor in enumerate(self._centre_ @ self.coef_):
        if abs(predictor) > 700:
            raise ValueError(
                "Λ is the hazard at Z = 0, which is so far from the data that it is out of "
                "floating-point range. Centre the multiplicative covariates and fit again."
            )
        parts = [_functions(self._baseline_, self._box_, stratum, times)]
        parts += [] if level is None else _limits(self, stratum, times, level)
        index = pd.Index(times, name="time")
        by_stratum.append(
            [pd.DataFrame(own.T * np.exp(-predictor), index, columns) for own in parts]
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


def _limits(model: Any, stratum: int, times: Floats, level: float) -> list[Floats]:
    """Limits for Λ at Z = 0, as multiples of the risk there relative to the mean Z."""
    functions, gradients = regression_gradients(model, stratum, times)
    with np.errstate(invalid="ignore"):
        gradients[..., : len(model.coef_)] = -functions[..., None] * model._centre_[stratum]
        errors = standard_errors(gradients, kept_covariance(model))
        reach = ndtri((1 + level) / 2) * np.where(np.isfinite(functions), errors, 0)
    if len(functions) == 1:  # a lone baseline is positive
        return list(limits(functions, errors, level, None))
    return [functions - reach, functions + reach]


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
