"""Read pandas, polars and Arrow tables alike, and recognise files that were read wrongly."""

import re
from typing import Any

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.columns import (
    as_flags,
    as_numbers,
    as_times,
    as_vector,
    check_lengths,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.durations import Unit
from icsurv._targets.spaces import trim, trimmed
from icsurv._typing import Bools, Floats, Ints, Target


def is_table(data: Any) -> bool:
    return hasattr(data, "column_names") or hasattr(data, "columns")


def column_names(data: Any) -> list[Any]:
    if not is_table(data):
        raise TypeError(f"data must be a data frame, not {type(data).__name__}.")
    return list(data.column_names if hasattr(data, "column_names") else data.columns)


def as_series(column: Any) -> pd.Series:
    """The same values in pandas. Categories keep their meaning and any declared order."""
    if isinstance(column, pd.Series):
        if not isinstance(column.dtype, pd.ArrowDtype) or not _is_dictionary(column):
            return column
        column = column.array.__arrow_array__()
    if hasattr(column, "to_pandas") and hasattr(column, "type"):  # Arrow
        return column.to_pandas()
    kind, values = type(column.dtype).__name__, column.to_numpy()
    if kind in ("Enum", "Categorical"):
        declared = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(values, declared))
    series = pd.Series(values if values.ndim == 1 else list(values))  # an Array has two axes
    return series.dt.tz_localize("UTC") if getattr(column.dtype, "time_zone", None) else series


def _is_dictionary(column: pd.Series) -> bool:
    return hasattr(column.dtype.pyarrow_dtype, "index_type")


def as_frame(data: Any) -> pd.DataFrame:
    """A table whose columns have distinct names, in pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    return pd.DataFrame(
        {name: as_series(data[name]) for name in column_names(data)}, pd.RangeIndex(len(data))
    )


def find_names(data: Any, name: Any) -> list[Any]:
    """The names in a table that are equal to this one, or else differ only in spaces."""
    names = column_names(data)
    return [own for own in names if own == name] or [
        own for own in names if trim(own) == trim(name)
    ]


def named_column(data: Any, name: Any) -> pd.Series:
    """Return the one column of a data frame that has this name."""
    found = find_names(data, name)
    if not found:
        raise ValueError(
            f"Unknown column {name!r}. Choose from {column_names(data)}.{_header_hint(name, data)}"
        )
    if len(found) > 1:
        raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
    return trimmed(as_series(data[found[0]]))


def number_column(data: Any, name: Any, unit: Unit = None) -> Floats:
    return as_numbers(named_column(data, name), f"Column {name!r}", unit=unit)


def time_column(data: Any, name: Any, unit: Unit) -> Floats:
    return as_times(named_column(data, name), f"Column {name!r}", unit)


def flag_column(data: Any, name: Any) -> Bools:
    return as_flags(named_column(data, name), f"Column {name!r}")


def checked_table(data: Any, *used: Any) -> Any:
    """The table without any blank rows at its end. `used` names columns that must exist.

    Warns of shifted columns.
    """
    blank = np.logical_and.reduce([named_column(data, name).isna().to_numpy() for name in used])
    if blank.any() and len(set(names := column_names(data))) == len(names):
        for _, column in as_frame(data).items():
            blank &= trimmed(as_series(column)).isna().to_numpy()
        n_rows = len(blank) - np.argmin(blank[::-1])
        refuse_rows(
            blank[:n_rows] & (len(names) > len(used)),
            "The table is blank",
            "Only blank rows at its end are passed over. Remove these with dropna(how='all').",
        )
        if n_rows < len(blank):
            data = data.iloc[:n_rows] if isinstance(data, pd.DataFrame) else data[:n_rows]
    if isinstance(data, pd.DataFrame) and len(data) > 1 and not any(data.index.names):
        counted = data.index.nlevels == 1 and data.index[0] == 0 and data.index.dtype.kind == "i"
        if not counted and data.iloc[:, -1].isna().all():
            warn(
                "shifted_columns",
                f"The last column, {data.columns[-1]!r}, is empty and the index is not the row "
                "number, so the columns may be shifted: read_csv does that when the lines of data "
                "end in a comma. Read the file with index_col=False. If the columns are right, "
                "call reset_index(drop=True) on the table.",
            )
    return data


def _header_hint(name: Any, data: Any) -> str:
    """Name the likely cause, if the header of a file was read wrongly."""
    wanted, names = str(name).strip().casefold(), list(map(str, column_names(data)))

    def holds_it(text: Any) -> bool:
        return wanted in re.split(r"\s*[;,|\t]\s*", str(text).strip().casefold())

    if names and names[0].lstrip("\ufeff").casefold().startswith("sep="):
        return " The file starts with a sep= line: read it with skiprows=1 and that separator."
    for other in names:
        if other.strip().casefold() == wanted:
            return f" {other!r} differs from it only in capitals."
        if holds_it(other):
            return " The header is all in one column: read the file with its separator, as sep=';'."
    if len(set(names)) == len(names):
        for row, (index, *values) in enumerate(as_frame(data[:10]).itertuples()):
            if any(map(holds_it, [*values, *(index if isinstance(index, tuple) else [index])])):
                return (
                    f" It is in row {row} of the data, so the file has a title above its header: "
                    f"read it with header={row + 1}, or skip those lines with skiprows."
                )
    return ""


def label_column(labels: Any, name: str) -> pd.Series:
    """Labels from any array, in pandas and without spaces around them."""
    values = as_vector(labels, name)
    if isinstance(labels, pd.Categorical):
        labels = pd.Series(labels)
    is_column = hasattr(labels, "to_pandas") or isinstance(labels, pd.Series)
    return trimmed(as_series(labels) if is_column else pd.Series(values))


def read_labels(labels: Any, name: str, y: Target, rows: Ints) -> tuple[Ints, pd.Index]:
    """Number the labels of some rows, in their declared order or else sorted."""
    column = label_column(labels, name)
    check_lengths(**{"y": y, name: column})
    refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Give every subject a label.")
    codes, distinct = pd.factorize(column.iloc[rows], sort=True)
    warn_of_look_alikes(distinct, name)
    return codes, pd.Index(distinct.tolist(), name=column.name)
