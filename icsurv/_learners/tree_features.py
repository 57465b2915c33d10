"""The columns of X as trees take them: a factor as its codes, and missing values kept."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from icsurv._design.encoding import Encoding
from icsurv._design.factors import (
    built_in,
    find_levels,
    is_blank,
    is_factor_column,
    refuse_identifier,
)
from icsurv._design.table import Table
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._targets.spaces import places_among
from icsurv._typing import Floats, Ints


class Features(TypedDict):
    """Part of the pickle format.

    `fill` stands in for a missing value or an unseen level. If the column had missing values in
    the fit, it is NaN, or for a factor one more level. Otherwise it is the median or the mode.
    """

    columns: list[int]
    levels: dict[int, list[Any]]
    fill: Floats


def learn_features(table: Table, encoding: Encoding, rows: Ints, categorical: Any) -> Features:
    """`categorical` names further columns that are factors, or is a mask of them."""
    roles = {*encoding["strata"], *encoding["cluster"]}
    columns = [j for j in range(len(table.names)) if j not in roles]
    if isinstance(categorical, str) and categorical == "from_dtype":
        categorical = None
    elif np.asarray(categorical).dtype == bool and np.shape(categorical) == (len(table.names),):
        categorical = np.flatnonzero(categorical)
    declared, levels = table.positions(categorical, "categorical_features"), {}
    for j in columns:
        if j in declared or is_factor_column(table, j):
            levels[j] = [level for level in find_levels(table, j, rows) if str(level).strip()]
            refuse_identifier(table, j, levels[j], len(rows))
    features = Features(columns=columns, levels=levels, fill=np.full(len(columns), np.nan))
    for k, values in enumerate(read_features(table, features, rows, alert=False).T):
        if columns[k] in levels:
            common = np.bincount(np.nan_to_num(values).astype(np.intp)).argmax()
            features["fill"][k] = len(levels[columns[k]]) if np.isnan(values).any() else common
        else:
            features["fill"][k] = np.quantile(values, 0.5, method="lower")
    return features


def read_features(table: Table, features: Features, rows: Ints, alert: bool) -> Floats:
    found, guessed = np.empty((len(rows), len(features["columns"])), order="F"), []
    for values, j, fill in zip(found.T, features["columns"], features["fill"], strict=True):
        if table.history(j) is not None:
            raise ValueError(
                f"{table.label(j)} holds Trajectory objects, which trees cannot take. Use its "
                "value at entry."
            )
        if j in features["levels"]:
            labels, known = table.categories(j, complete=False)[rows], features["levels"][j]
            seen, distinct = pd.factorize(labels)
            codes = np.append(places_among(known, list(map(built_in, distinct))), -1)[seen]
            values[:] = np.where(codes < 0, np.nan, codes)
            expected = (pd.isna(labels) | is_blank(labels)) & (fill == len(known))
        else:
            values[:], expected = table.numbers(j, complete=False)[rows], np.isnan(fill)
        if (np.isnan(values) & ~expected).any():
            guessed.append(table.names[j])
        values[np.isnan(values)] = fill
    if alert and guessed:
        warn(
            "unseen_value",
            f"Column {listing(guessed)} of X has a missing value or a level that it did not have "
            "in fit. It counts as missing if any value was then, and else as the median or the "
            "commonest level.",
        )
    return found
