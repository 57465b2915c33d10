"""X as the helpers change it, in pandas, and back in the form in which the user gave it."""

from collections.abc import Hashable
from numbers import Integral
from types import ModuleType
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from icsurv._design.encoding import Encoding
from icsurv._support.wrappers import unwrap
from icsurv._targets.spaces import trimmed
from icsurv._targets.tables import as_frame, find_names, is_table, named_column
from icsurv._typing import Ints


def as_table(X: Any) -> pd.DataFrame:
    """The columns of an array are named by their positions."""
    return as_frame(X) if is_table(X) else pd.DataFrame(X)


def column_label(table: pd.DataFrame, key: Hashable) -> Hashable:
    """The table's own label for a name or, as in a model's parameters, a position."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not -table.shape[1] <= int(key) < table.shape[1]:
            raise ValueError(f"Unknown column {key!r}. X has {table.shape[1]} column(s).")
        return table.columns[int(key)]
    named_column(table, key)  # which refuses a name that is unknown or ambiguous
    return find_names(table, key)[0]


def in_form_of(X: Any, table: pd.DataFrame) -> Any:
    """A table that came from X, as the same kind of array or frame.

    A Pipeline's steps tell the kinds apart: an encoder that learned polars' null as a level does
    not know pandas' NaN.
    """
    if not is_table(X):
        return table.to_numpy()
    if isinstance(X, pd.DataFrame):
        return table
    schema, library = nw.from_native(X, eager_only=True).schema, nw.get_native_namespace(X)
    columns = {
        name: _as_column(column, schema.get(name), library) for name, column in table.items()
    }
    return nw.from_dict(columns, backend=library).to_native()


def _as_column(column: pd.Series, dtype: Any, backend: ModuleType) -> nw.Series[Any]:
    """With the original `dtype`, unless the values are numbers that it cannot hold."""
    name, is_missing = str(column.name), column.isna()
    if dtype is not None and dtype.is_integer() and pd.api.types.is_numeric_dtype(column):
        is_whole = (column[~is_missing] % 1 == 0).all()
        column, dtype = (column.astype("Int64"), dtype) if is_whole else (column, nw.Float64())
    values = column.astype(object).mask(is_missing, None).tolist()
    if dtype == nw.Object:
        is_plain = column.infer_objects().dtype != object
        return nw.new_series(name, values, None if is_plain else dtype, backend=backend)
    series = nw.new_series(name, values, backend=backend)
    return series if dtype is None else series.cast(dtype)


def model_rows(estimator: BaseEstimator, table: pd.DataFrame, X: Any) -> Any:
    """A table that came from X, as the model inside the estimator takes it."""
    if is_table(X) and unwrap(estimator)[0] is estimator:
        return table
    return unwrap(estimator, in_form_of(X, table))[1]


def row_clusters(encoding: Encoding, X: Any) -> Ints | None:
    """Number the clusters of some rows, if they have the fit's cluster columns."""
    columns = encoding["cluster"]
    if not columns or X is None or np.shape(X)[1] < len(encoding["names"]):
        return None
    table = as_table(X.toarray() if hasattr(X, "toarray") else X)
    labels = [trimmed(table.iloc[:, j]) for j in columns]
    return table.groupby(labels, dropna=False, observed=True).ngroup().to_numpy()
