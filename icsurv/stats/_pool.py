"""Rubin's rules, which join the fits to several imputations."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri
from scipy.stats import t as student
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Can
from icsurv._support.alerts import warn
from icsurv._support.levels import notes_level, require_level
from icsurv._support.parameters import check_number
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import listing
from icsurv._typing import Floats

_Link = Callable[[Floats], Floats]
_SCALES: list[tuple[_Link, _Link]] = [(np.positive, np.positive), (np.log, np.exp), (logit, expit)]
_LIMITS = ("estimate", "lower", "upper")


@notes_level
def pool(fits: Iterable[Any], *, level: float = 0.95, df: float | None = None) -> Any:
    """Combine the results from several imputations of the covariates, by Rubin's rules.

    The estimate is the mean of the m estimates. Its variance is the mean of their variances, plus
    1 + 1 / m times the variance between them. The degrees of freedom are Barnard and Rubin's
    (1999).

    Parameters
    ----------
    fits : list of fitted regressions, of triples or of tables
        One for each imputation. Regressions may be in Pipelines; their columns must then mean the
        same in each. A triple is the ``(estimate, lower, upper)`` of a prediction, and a table is
        one from `compare_rows`, `marginal_contrast` or the like. These are pooled on the scale on
        which their limits are most nearly symmetric: the plain one, the logarithm or the logit.
        Each side is pooled by itself, so any remaining skew is kept.
    level : float, default=0.95
        Confidence level. Triples and tables must have been made at this level too.
    df : float, optional
        The degrees of freedom had nothing been missing. For regressions the default is the number
        of subjects less that of the coefficients, and otherwise infinity. If events or clusters
        are few, give their number less that of the coefficients.

    Returns
    -------
    pooled : DataFrame or triple
        For regressions, the columns of ``summary`` with ``df`` and ``missing_information``, the
        share of the variance that is due to the missing values. Its ``z`` is a t statistic. For
        triples, a triple. For tables, each estimate with its limits, and no p-values or counts.

    Examples
    --------
    >>> from icsurv.stats import pool
    >>> found = pool([(0.30, 0.10, 0.50), (0.40, 0.20, 0.60), (0.35, 0.15, 0.55)])
    >>> [round(float(own), 2) for own in found]
    [0.35, 0.11, 0.59]
    """
    check_number("level", level, below=1)
    if df is not None and df != np.inf:
        check_number("df", df)
    results = [] if isinstance(fits, BaseEstimator | pd.DataFrame) else list(fits)
    if len(results) < 2:
        raise ValueError("fits must be a list of two or more results, one for each imputation.")
    if all(isinstance(own, BaseEstimator) for own in results):
        return _pool_models(results, level, df)
    if all(isinstance(own, pd.DataFrame) for own in results):
        return _pool_tables(results, level, df or np.inf)
    if all(isinstance(own, tuple) and len(own) == 3 for own in results):
        if len({np.shape(part) for own in results for part in own}) > 1:
            raise ValueError("The triples differ in shape. Predict the same rows, and give times.")
        triples = np.array(results, dtype=float)
        _warn_if_equal(triples[:, 0])
        return tuple(_pool_limits(triples, level, df or np.inf))
    raise TypeError(
        "fits must be all fitted regressions, all tables, or all (estimate, lower, upper) triples, "
        "which a prediction returns if it is given a level."
    )


@dataclass(frozen=True)
class _Pooled:
    estimate: Floats
    error: Floats
    df: Floats
    missing_information: Floats

    @classmethod
    @np.errstate(divide="ignore", invalid="ignore")
    def of(cls, estimates: Floats, errors: Floats, complete_df: float) -> _Pooled:
        """The imputations lie along the first axis."""
        m = len(estimates)
        between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
        total = np.square(errors).mean(axis=0) + between
        share = np.where(total == 0, 0, between / total)
        observed_df = complete_df * (1 - 2 / (complete_df + 3)) * (1 - share)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        return cls(estimates.mean(axis=0), np.sqrt(total), df, share + 2 * (1 - share) / (df + 3))

    def limits(self, level: float) -> Floats:
        reach = student.ppf((1 + level) / 2, self.df) * self.error
        return np.array([self.estimate, self.estimate - reach, self.estimate + reach])


def _pool_models(fits: list[BaseEstimator], level: float, df: float | None) -> pd.DataFrame:
    models = [require_model(unwrap(own)[0], "pool", Can.COEFFICIENTS) for own in fits]
    tables = [own._coefficients() for own in models]
    first, effect = tables[0], tables[0].effect
    if any(own.caption != first.caption or not own.labels.equals(first.labels) for own in tables):
        raise ValueError(
            "The fits do not have the same coefficients. Fit one model to every imputation, with "
            "the same columns and the same levels of each factor."
        )
    lacking = [k for k, own in enumerate(tables) if not np.isfinite(own.errors).any()]
    if lacking:
        raise ValueError(
            f"Fit {listing(lacking)} has no standard errors to pool. Each needs covariates, and "
            "must converge, with variance set and no lasso."
        )
    values = np.array([own.values for own in tables])
    _warn_if_equal(values)
    df = df or max(models[0]._facts().n_subjects - len(np.unique(first.places)), 1)
    pooled = _Pooled.of(values, np.array([own.errors for own in tables]), df)
    statistic = pooled.estimate / pooled.error
    names = (effect, f"{effect}_lower", f"{effect}_upper")
    with np.errstate(over="ignore"):
        shown = first.shown(pooled.limits(level))
    columns = {
        "coef": pooled.estimate,
        "standard_error": pooled.error,
        **dict(zip(names, shown, strict=True)),
        "z": statistic,
        "p_value": 2 * student.sf(np.abs(statistic), pooled.df),
        "df": pooled.df,
        "missing_information": pooled.missing_information,
    }
    return pd.DataFrame(columns, first.labels).rename_axis(columns=first.note)


def _pool_tables(tables: list[pd.DataFrame], level: float, df: float) -> pd.DataFrame:
    for table in tables:
        require_level(table, level)
    first = tables[0]
    if not all(
        own.index.equals(first.index) and own.columns.equals(first.columns) for own in tables
    ):
        raise ValueError("The tables differ in their rows or columns. Ask the same of every fit.")
    candidates = [_LIMITS, *((name, f"{name}_lower", f"{name}_upper") for name in first.columns)]
    groups = [list(names) for names in candidates if set(names) <= set(first.columns)]
    if not groups:
        raise ValueError(
            "The tables have no column with limits, such as estimate, lower and upper."
        )
    found = [np.array([own[names].to_numpy(float).T for own in tables]) for names in groups]
    _warn_if_equal(np.hstack([own[:, 0] for own in found]))
    pooled = np.concatenate([_pool_limits(own, level, df) for own in found])
    names = pd.Index([name for own in groups for name in own], name=first.columns.name)
    table = pd.DataFrame(pooled.T, first.index, names)
    table.attrs.update(first.attrs)
    return table


@np.errstate(all="ignore")
def _pool_limits(triples: Floats, level: float, df: float) -> Floats:
    """`triples` has the imputations along its first axis, and the three numbers along the next."""
    found, skews = [], []
    for link, inverse in _SCALES:
        estimate, lower, upper = link(triples).swapaxes(0, 1)
        # Limits may be symmetric on no scale, so each side has a standard error of its own.
        below, above = (
            _Pooled.of(estimate, (limit - estimate) / ndtri((1 + level) / 2), df).limits(level)
            for limit in (lower, upper)
        )
        found.append(inverse(np.array([*below[:2], above[2]])))
        skew = np.abs((upper + lower - 2 * estimate) / (upper - lower)).mean(axis=0)
        skews.append(np.nan_to_num(skew, nan=np.inf))
    best = np.take_along_axis(np.array(found), np.argmin(skews, axis=0)[None, None], axis=0)[0]
    # Limits that stop at 0 or 1 have met the end of their range.
    best[1] = np.where(triples.min(axis=(0, 1)) == 0, np.maximum(best[1], 0), best[1])
    best[2] = np.where(triples.max(axis=(0, 1)) == 1, np.minimum(best[2], 1), best[2])
    # An open limit stays open, and the other is then the furthest of its own.
    is_open = np.isinf(triples).any(axis=(0, 1))
    best[1] = np.where(is_open, triples[:, 1].min(axis=0), best[1])
    best[2] = np.where(is_open, triples[:, 2].max(axis=0), best[2])
    return best


def _warn_if_equal(estimates: Floats) -> None:
    if all(np.array_equal(own, estimates[0], equal_nan=True) for own in estimates):
        warn(
            "equal_imputations",
            "The results are all equal, so the limits allow nothing for missing values. Draw each "
            "imputation with sample_posterior=True and its own random_state.",
        )
