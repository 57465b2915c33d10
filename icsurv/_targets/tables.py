"""Read pandas, polars and Arrow tables alike, and recognise files that were read wrongly."""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.columns import (
    as_flags,
    as_numbers,
    as_times,
    as_vector,
    check_lengths,
    listing,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.durations import Unit
from icsurv._targets.spaces import trim, trimmed
from icsurv._typing import Bools, Floats, Ints, Target

# Floats hold every whole number up to this one, and merge some that are larger.
_LARGEST_EXACT = 2**53


def is_table(data: Any) -> bool:
    # Of the type, because a lazy table warns when it is asked for its columns.
    return hasattr(type(data), "column_names") or hasattr(type(data), "columns")


def column_names(data: Any) -> list[Any]:
    if hasattr(type(data), "column_names"):  # Arrow's may repeat, which narwhals would refuse
        return list(data.column_names)
    return list(data.columns if isinstance(data, pd.DataFrame) else _frame(data).columns)


def _wrapped(data: Any) -> Any:
    """A table or a column in narwhals, and anything else as it is."""
    # Narwhals knows only Arrow's chunked types.
    if (arrow := nw.dependencies.get_pyarrow()) is not None:
        if isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
        elif isinstance(data, arrow.RecordBatch):
            data = arrow.table(data)
    return nw.from_native(data, allow_series=True, pass_through=True)


def _frame(data: Any) -> nw.DataFrame[Any]:
    frame = _wrapped(data)
    if not isinstance(frame, nw.DataFrame):
        lazy = " Call its collect method first." * isinstance(frame, nw.LazyFrame)
        raise TypeError(f"data must be a data frame, not {type(data).__name__}.{lazy}")
    return frame


def as_series(column: Any) -> pd.Series:
    """The same values in pandas, from any library's column, or else from a list or an array.

    Categories keep their meaning and any declared order, and moments their time zone.
    """
    if isinstance(column, pd.Series):
        is_arrow = isinstance(column.dtype, pd.ArrowDtype)
        if not (is_arrow and _wrapped(column).dtype in (nw.Categorical, nw.Datetime)):
            return column
        return as_series(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    series = _wrapped(column)
    if not isinstance(series, nw.Series):
        return pd.Series(column)
    # Narwhals' own to_pandas would need pyarrow, which a user of polars may not have.
    kind = series.dtype
    if kind in (nw.Enum, nw.Categorical):
        # Polars lists unordered categories as it met them, which says nothing.
        is_declared = kind == nw.Enum or not series.implementation.is_polars()
        levels = list(kind.categories) if isinstance(kind, nw.Enum) else None
        if is_declared and levels is None:
            levels = series.cat.get_categories().to_list()
        is_ordered = is_declared and kind != nw.Enum and nw.is_ordered_categorical(series)
        return pd.Series(pd.Categorical(series.to_list(), levels, is_ordered))
    if kind.is_integer() and (kind in (nw.Int128, nw.UInt128) or _has_long_gaps(series)):
        return pd.Series(pd.array(series.to_list()))
    values = series.to_numpy()
    converted = pd.Series(values if values.ndim == 1 else list(values))  # an Array has two axes
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        return converted.dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return converted


def _has_long_gaps(integers: nw.Series[Any]) -> bool:
    """Whether they have nulls, for which NumPy needs floats, and are too long for floats."""
    if integers.null_count() in (0, len(integers)):
        return False
    return bool(max(integers.max(), -integers.min()) > _LARGEST_EXACT)


def as_frame(data: Any) -> pd.DataFrame:
    """A table whose columns have distinct names, in pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    frame = _frame(data)
    return pd.DataFrame(
        {name: as_series(frame[name]) for name in frame.columns}, pd.RangeIndex(len(frame))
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


def flag_column(data: Any, name: Any, needed: Bools | None = None) -> Bools:
    """A true/false column, which may be missing in the rows where it is not `needed`."""
    column, label = named_column(data, name), f"Column {name!r}"
    if needed is None:
        return as_flags(column, label)
    numbers = as_numbers(column, label, "Code it as 0 and 1, or as False and True.")
    return as_flags(np.where(np.isnan(numbers) & ~needed, 0, numbers), label)


def checked_table(data: Any, *used: Any) -> Any:
    """The table without any blank rows at its end. `used` names columns that must exist.

    Warns of shifted columns, and of blank rows that could be subjects.
    """
    blank = np.logical_and.reduce([named_column(data, name).isna().to_numpy() for name in used])
    if blank.any() and len(set(names := column_names(data))) == len(names):
        for _, column in as_frame(data).items():
            blank &= trimmed(as_series(column)).isna().to_numpy()
        if isinstance(data, pd.DataFrame) and any(data.index.names):  # it may name the subjects
            blank &= data.index.to_frame().isna().all(axis=1).to_numpy()
        n_rows = len(blank) - np.argmin(blank[::-1])
        refuse_rows(
            blank[:n_rows] & (len(names) > len(used)),
            "The table is blank",
            "Only blank rows at its end are passed over. Remove these with dropna(how='all').",
        )
        if n_rows < len(blank) and len(names) == len(used):
            warn(
                "rows_left_out",
                f"y leaves out the blank rows {listing(range(n_rows, len(blank)))} (counting from "
                "0) at the end of the table, which has no other column to show whether they are "
                "subjects. If they are, give each at least one end, or remove them from X too. If "
                "they are not, remove them with dropna(how='all').",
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
    is_column = isinstance(labels, pd.Categorical) or isinstance(_wrapped(labels), nw.Series)
    return trimmed(as_series(labels if is_column else values))


def read_labels(labels: Any, name: str, y: Target, rows: Ints) -> tuple[Ints, pd.Index]:
    """Number the labels of some rows, in their declared order or else sorted."""
    column = label_column(labels, name)
    check_lengths(**{"y": y, name: column})
    refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Give every subject a label.")
    codes, distinct = pd.factorize(column.iloc[rows], sort=True)
    warn_of_look_alikes(distinct, name)
    return codes, pd.Index(distinct.tolist(), name=column.name)
