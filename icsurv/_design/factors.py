"""The levels of factors, strata and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from icsurv._design.table import IMPUTING, MAX_COLUMNS, Table
from icsurv._targets.columns import (
    has_decimal_comma,
    is_date_in_digits,
    listing,
    parse_number,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.spaces import places_among, trim
from icsurv._typing import Ints


def is_blank(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), dtype=bool)
    blanks = [text for text in pd.unique(values) if isinstance(text, str) and not text.strip()]
    return pd.Series(values).isin(blanks).to_numpy()


def check_factor(table: Table, j: int, levels: list[Any], n_subjects: float) -> None:
    refuse_rows(
        is_blank(table.categories(j)),
        f"{table.label(j)} is blank",
        f"Remove the rows, give them a level such as 'unknown', or impute. {IMPUTING}",
    )
    refuse_identifier(table, j, levels, n_subjects)


def refuse_identifier(table: Table, j: int, levels: list[Any], n_subjects: float) -> None:
    if len(levels) > min(max(n_subjects / 2, 5), MAX_COLUMNS):
        raise ValueError(
            f"{table.label(j)} is a factor with {len(levels):,} levels in {n_subjects:,.0f} rows, "
            "which are too many to estimate. If it identifies subjects, remove it or name it as "
            "cluster. Otherwise merge rare levels."
        )


def is_factor_column(table: Table, j: int) -> bool:
    """Categorical columns are factors, and so is text in which nothing looks like a number."""
    if table.matrix is not None:
        return False
    if table.is_categorical(j):
        return True
    values = np.asarray(table.column(j))
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) != "string":
        return False
    texts = [str(text) for text in pd.unique(values) if isinstance(text, str) and text.strip()]
    # Reading these as numbers names the rows at fault.
    return not any(_looks_numeric(text) for text in texts)


def _looks_numeric(text: str) -> bool:
    return parse_number(text) is not None or has_decimal_comma(text) or is_date_in_digits(text)


def find_levels(table: Table, j: int, rows: Ints) -> list[Any]:
    """The categories present, as built-in types: in their declared order, or else sorted."""
    present = pd.factorize(table.categories(j, complete=False)[rows], sort=True)[1].tolist()
    declared = getattr(table.column(j).dtype, "categories", None)
    if isinstance(declared, pd.Index) and declared.dtype.kind != "M":
        present = list(dict.fromkeys(map(trim, declared[declared.isin(present)].tolist())))
    elif list(map(trim, present)) != present:
        present = pd.factorize(np.array(list(map(trim, present)), object), sort=True)[1].tolist()
    warn_of_look_alikes(present, table.label(j))
    return [built_in(level) for level in present]


def built_in(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (bool, int, float, str) else str(value)


def level_codes(table: Table, j: int, levels: list[Any], rows: Ints) -> Ints:
    values = table.categories(j)
    seen, distinct = pd.factorize(values[rows])
    codes = places_among(levels, list(map(built_in, distinct)))[seen]
    refuse_rows(
        codes < 0,
        f"{table.label(j)} has a stratum or level not seen in fit",
        f"The known ones are {listing(levels)}: merge rare ones, or keep each in every fold.",
        values[rows],
    )
    return codes
