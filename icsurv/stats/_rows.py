"""The effect of one row of covariates against another."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from icsurv._design.covariates import Covariates
from icsurv._design.encoding import period_cuts, period_names, terms
from icsurv._design.frames import as_table, column_label, model_rows
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.gate import require_model
from icsurv._estimators.one_event import holds_trajectories
from icsurv._estimators.protocol import Can, Model
from icsurv._predictions.limits import standard_errors
from icsurv._support.levels import notes_level
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import refuse_rows
from icsurv._targets.order import check_order
from icsurv._targets.tables import as_frame, is_table
from icsurv._typing import Floats
from icsurv.stats._result import ResultTable


@notes_level
def compare_rows(
    model: BaseEstimator, X: Any, reference: Any, *, level: float = 0.95
) -> pd.DataFrame:
    """Give the effect of each row against a reference, such as a hazard ratio, with its limits.

    The rows pass through the steps of a Pipeline, so they are in your own units whatever splines,
    interactions or scaling the model has.

    Parameters
    ----------
    model : fitted regression
        Or a Pipeline or search that ends in one.
    X : array-like or DataFrame of shape (n_samples, n_features)
        Fixed values, not trajectories.
    reference : array-like, DataFrame or dict
        One row for all, or one for each row of X, in order. A dictionary such as
        ``{"arm": "placebo"}`` compares each row with itself after that change. A row and its
        reference must be in the same stratum.
    level : float, default=0.95
        Confidence level.

    Returns
    -------
    table : DataFrame
        ``estimate``, ``lower`` and ``upper`` are the effect that ``summary`` shows, which names the
        columns' axis. ``pvalue`` tests for no effect, and is NaN where the row is its reference.
        The index is that of X. Before it comes the transition in a model of states, the part in a
        cure model, and the period if the rows differ in a column of `time_effects`.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import compare_rows
    >>> X, y = load_breast_cosmesis()
    >>> compare_rows(CoxPHIC().fit(X, y), X[-1:], {"chemotherapy": 0}).round(2)
    hazard_ratio  estimate  lower  upper  pvalue
    94                2.27   1.29   3.98     0.0
    """
    fitted = require_model(unwrap(model)[0], "compare_rows", Can.COEFFICIENTS)
    table = as_table(X)
    if isinstance(reference, pd.DataFrame):
        check_order(X=X, reference=reference)
    other = _reference_rows(table, reference)
    if holds_trajectories(table) or holds_trajectories(other):
        raise ValueError(
            "The rows hold trajectories, so their effect changes in time. Give each such column a "
            "fixed value, as in X.assign(dose=10)."
        )
    rows, base = (model_rows(model, each, X) for each in (table, other))
    return Contrasts.between(fitted, rows, base, table.index).table(level)


def with_value(table: pd.DataFrame, name: Hashable, value: object) -> pd.DataFrame:
    """A copy with one value in a column, which keeps any declared levels."""
    dtype, changed = table[name].dtype, table.copy(deep=False)
    is_declared = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
    changed[name] = pd.Series(value, table.index, dtype=dtype if is_declared else None)
    return changed


def _reference_rows(table: pd.DataFrame, reference: Any) -> pd.DataFrame:
    if isinstance(reference, Mapping | pd.Series):
        for name, value in reference.items():
            table = with_value(table, column_label(table, name), value)
        return table
    if not is_table(reference):
        given = np.array(reference, ndmin=2, dtype=object)
        if given.shape[1:] != table.shape[1:]:
            raise ValueError(
                f"reference must have the {table.shape[1]} column(s) of X, or be a dictionary of "
                "the values to change, such as {'age': 60}."
            )
        reference = pd.DataFrame(given, columns=table.columns).infer_objects()
    if len(reference) not in (1, len(table)):
        raise ValueError(
            f"reference has {len(reference):,} rows. Give one, or one for each of the "
            f"{len(table):,} in X."
        )
    return as_frame(reference)


@dataclass(frozen=True)
class Contrasts:
    """One combination of the coefficients for each label. `weights` has them in rows."""

    coefficients: Coefficients
    weights: Floats
    labels: pd.Index

    @classmethod
    def between(cls, model: Model, X: Any, reference: Any, index: pd.Index) -> Contrasts:
        """Of rows as the model itself takes them."""
        own, other, coefficients = model._terms(X), model._terms(reference), model._coefficients()
        refuse_rows(
            (own.stratum != other.stratum) | (own.W != other.W).any(axis=1),
            "X differs from its reference in a stratum or an additive column",
            "Those have their own baselines, and no one effect. Use marginal_contrast.",
        )
        periods = _differences(model, own, other)
        term = coefficients.entries % max(own.Z.shape[1], 1)
        parts = np.unique(coefficients.transition) if coefficients.parts else [0]
        weights = [
            difference[:, term] * (coefficients.transition == part)
            for part in parts
            for difference in periods.values()
        ]
        labels = index
        if len(periods) > 1:
            labels = _prefixed(pd.Index(periods, name="period"), labels)
        if coefficients.parts:
            names = [coefficients.parts[part] for part in parts]
            name = coefficients.labels.names[0] or "part"
            labels = _prefixed(pd.Index(names, name=name, tupleize_cols=False), labels)
        return cls(coefficients, np.concatenate(weights), labels)

    def values(self) -> Floats:
        """A coefficient that has no estimate spoils only the contrasts that need it."""
        return np.where(self.weights != 0, self.weights * self.coefficients.values, 0).sum(axis=1)

    def loadings(self) -> tuple[Floats, Floats]:
        """The weights on the coefficients that have errors, or else NaN; and their covariance."""
        own = self.coefficients
        known = np.isfinite(own.errors) & np.isfinite(own.values)
        lacking = (self.weights[:, ~known] != 0).any(axis=1, keepdims=True)
        if not known.any():
            return np.where(lacking, np.nan, 0), np.zeros((1, 1))
        covariance = own.covariance()[np.ix_(own.entries[known], own.entries[known])]
        return np.where(lacking, np.nan, self.weights[:, known]), covariance

    def table(self, level: float) -> pd.DataFrame:
        errors = standard_errors(*self.loadings())
        own = replace(self.coefficients, labels=self.labels, values=self.values(), errors=errors)
        names = pd.Index(["estimate", "lower", "upper", "pvalue"], name=own.caption)
        return ResultTable(own.table(level).iloc[:, [2, 3, 4, 6]].set_axis(names, axis=1))


def _differences(model: Model, own: Covariates, other: Covariates) -> dict[str, Floats]:
    """The differences of the terms, in each period between the cuts that matter to them."""
    encoding = model._facts().encoding
    if not encoding["periods"]:
        return {"": own.Z - other.Z}

    def after(cut: float) -> Floats:
        first, second = (
            rows.Z
            if rows.episodes is None
            else rows.episodes.Z[
                rows.episodes.find(np.arange(len(rows.Z)), np.nextafter(cut, np.inf))
            ]
            for rows in (own, other)
        )
        return first - second

    differs = np.any([after(cut).any(axis=0) for cut in [0, *period_cuts(encoding)]], axis=0)
    cuts = period_cuts(encoding, terms(encoding)[1][differs]).tolist()
    return dict(zip(period_names(cuts), map(after, [0, *cuts]), strict=True))


def _prefixed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """The whole of `inner`, once for each outer label."""
    repeated = inner[np.tile(np.arange(len(inner)), len(outer))]
    levels = [repeated.get_level_values(k) for k in range(repeated.nlevels)]
    return pd.MultiIndex.from_arrays([outer.repeat(len(inner)), *levels])
