"""Read X, and split its columns into multiplicative covariates, additive ones and strata."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from icsurv._support.resources import require_memory
from icsurv._targets.columns import (
    as_numbers,
    has_decimal_comma,
    listing,
    parse_number,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.tables import as_frame, as_series, column_names, is_table
from icsurv._typing import Floats, Ints

MAX_ADDITIVE = 200
MAX_COLUMNS = 20_000

_ENCODE = "Encode a categorical column first, for example with OneHotEncoder(drop='first')."
_FILL = "Impute the values, for example with SimpleImputer in a Pipeline, or remove the rows."


class Encoding(TypedDict):
    """The role of each column, by position. Part of the pickle format.

    `levels` holds the categories of each stratum column and additive factor, and `combinations`
    one row of level codes for each stratum.
    """

    names: list[str]
    multiplicative: list[int]
    additive: list[int]
    strata: list[int]
    levels: dict[int, list[Any]]
    combinations: Ints


@dataclass(frozen=True)
class Covariates:
    """X as numbers. An additive factor is held as its level codes."""

    Z: Floats
    W: Floats
    stratum: Ints

    def columns(self) -> list[np.ndarray]:
        return [self.stratum, self.W, self.Z]


class Table:
    """Column-wise access to a data frame, an array or None."""

    def __init__(self, estimator: Any, X: Any, n_rows: int, *, reset: bool) -> None:
        """`n_rows` is used only if there is no X. With `reset`, the estimator learns the names."""
        given = X
        if X is None:
            if reset:
                estimator.n_features_in_ = 0
            elif estimator.n_features_in_:
                raise ValueError("X is None, but the model was fitted with covariates. Pass them.")
            X = np.empty((n_rows, 0))
        elif reset or estimator.n_features_in_:
            X = _frame_or_array(X)
            validate_data(estimator, X, reset=reset, skip_check_array=True)
        elif np.shape(X)[1:] != (0,):
            raise ValueError("The model was fitted without covariates. Pass X=None.")
        self._n_rows, n_columns = np.shape(X)
        if n_columns > MAX_COLUMNS:
            raise ValueError(
                f"X has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}, since their "
                "covariance is a dense matrix. Select some first, for example in a Pipeline."
            )
        is_frame, self.given = isinstance(X, pd.DataFrame), given if is_table(given) else X
        self._columns = (
            [as_series(X[name]) for name in X.columns] if is_frame else list(np.asarray(X).T)
        )
        names = getattr(estimator, "feature_names_in_", None)
        self.named = names is not None
        self.names = [f"x{j}" for j in range(n_columns)] if names is None else list(names)

    def __len__(self) -> int:
        return self._n_rows

    def column(self, j: int) -> Any:
        return self._columns[j]

    def is_categorical(self, j: int) -> bool:
        return isinstance(self.column(j).dtype, pd.CategoricalDtype)

    def label(self, j: int) -> str:
        return f"Column {self.names[j]!r} of X"

    def positions(self, chosen: Any, parameter: str) -> list[int]:
        """Resolve one name or position, or a list of them."""
        if chosen is None:
            return []
        found = []
        for key in chosen if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]:
            is_position = isinstance(key, Integral) and not isinstance(key, bool)
            if is_position and -len(self.names) <= int(key) < len(self.names):
                found.append(int(key) % len(self.names))
            elif isinstance(key, str) and self.named and key in self.names:
                found.append(self.names.index(key))
            else:
                remedy = (
                    f"Give one of {self.names}, or its position."
                    if self.named
                    else f"X has {len(self.names)} columns and no names, so give positions. In a "
                    "Pipeline, set_output(transform='pandas') keeps the names."
                )
                raise ValueError(f"Unknown column {key!r} in {parameter}. {remedy}")
        return found

    def numbers(self, j: int) -> Floats:
        values = as_numbers(self.column(j), self.label(j), _ENCODE)
        refuse_rows(~np.isfinite(values), f"{self.label(j)} is NaN or infinite", _FILL)
        return values

    def categories(self, j: int) -> np.ndarray:
        values = np.asarray(self.column(j))
        refuse_rows(pd.isna(values), f"{self.label(j)} is missing (NaN)", _FILL)
        return values.astype("M8[us]").astype(str) if values.dtype.kind == "M" else values


def _frame_or_array(X: Any) -> Any:
    if sparse.issparse(X):
        require_memory(2 * np.prod(X.shape, dtype=float), "The dense form of X")
        X = X.toarray()
    if not is_table(X):
        rows = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
        return check_array(rows, dtype=None, ensure_all_finite=False, input_name="X")
    names = column_names(X)
    if len(set(names)) < len(names):
        raise ValueError(f"X has columns of the same name: {names}. Rename them.")
    return as_frame(X)


def learn_encoding(table: Table, additive: Any, strata: Any, rows: Ints) -> Encoding:
    """Assign the columns their roles, and find the categories that occur in `rows`."""
    in_additive, in_strata = (
        table.positions(additive, "additive"),
        table.positions(strata, "strata"),
    )
    special = in_additive + in_strata
    repeated = [table.names[j] for j in sorted(set(special)) if special.count(j) > 1]
    if repeated:
        raise ValueError(
            f"Column {listing(repeated)} is listed twice in additive and strata. Give it one role."
        )
    multiplicative = [j for j in range(len(table.names)) if j not in special]
    for j in multiplicative:
        # Categories coded 1, 2, 3 would otherwise pass for a linear trend.
        if table.is_categorical(j) and len(_levels(table, j, rows)) > 2:
            raise ValueError(f"{table.label(j)} is categorical. {_ENCODE}")
    factors = in_strata + [j for j in in_additive if _is_factor(table, j)]
    levels = {j: _levels(table, j, rows) for j in factors}
    n_additive = sum(len(levels[j]) - 1 if j in levels else 1 for j in in_additive)
    if n_additive > MAX_ADDITIVE:
        raise ValueError(
            f"additive has {n_additive:,} columns and factor levels; the limit is {MAX_ADDITIVE}. "
            "Make some multiplicative, or put a factor with many levels in strata."
        )
    combinations = np.zeros((1, 0), dtype=np.intp)
    if in_strata:
        codes = np.column_stack([_codes(table, j, levels[j], rows) for j in in_strata])
        combinations = np.unique(codes, axis=0)
    return Encoding(
        names=table.names,
        multiplicative=multiplicative,
        additive=in_additive,
        strata=in_strata,
        levels=levels,
        combinations=combinations,
    )


def encode(table: Table, encoding: Encoding, rows: Ints) -> Covariates:
    """Convert the chosen rows to numbers."""
    levels = encoding["levels"]

    def matrix(columns: list[int]) -> Floats:
        values = np.empty((len(rows), len(columns)), order="F")
        for out, j in zip(values.T, columns, strict=True):
            out[:] = _codes(table, j, levels[j], rows) if j in levels else table.numbers(j)[rows]
        return values

    stratum = np.zeros(len(rows), dtype=np.intp)
    if encoding["strata"]:
        known = pd.MultiIndex.from_arrays(encoding["combinations"].T)
        codes = matrix(encoding["strata"]).astype(np.intp)
        stratum = known.get_indexer(pd.MultiIndex.from_arrays(codes.T))
        names = [table.names[j] for j in encoding["strata"]]
        refuse_rows(
            stratum < 0,
            f"The combination of strata {names} was not seen in fit",
            "An unseen stratum has no baseline: merge rare strata, or keep each in every fold.",
        )
    return Covariates(matrix(encoding["multiplicative"]), matrix(encoding["additive"]), stratum)


def stratum_labels(encoding: Encoding) -> list[tuple[Any, ...]]:
    """The categories that define each stratum."""
    levels = [encoding["levels"][j] for j in encoding["strata"]]
    return [
        tuple(known[code] for known, code in zip(levels, codes, strict=True))
        for codes in encoding["combinations"]
    ]


def _is_factor(table: Table, j: int) -> bool:
    """Categorical columns are factors, and so is text in which nothing looks like a number."""
    if table.is_categorical(j):
        return True
    values = np.asarray(table.column(j))
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) != "string":
        return False
    texts = [str(text) for text in pd.unique(table.categories(j).astype(object))]
    readable = [parse_number(text) is not None for text in texts]
    if all(readable):
        return False
    if any(readable) or any(map(has_decimal_comma, texts)):
        unreadable = [text for text, fine in zip(texts, readable, strict=True) if not fine]
        raise ValueError(
            f"{table.label(j)} looks numeric, but holds {listing(unreadable)}. Correct it (for "
            "decimal commas, read the file with decimal=','), or give it the dtype 'category'."
        )
    return True


def _levels(table: Table, j: int, rows: Ints) -> list[Any]:
    """The categories present, as built-in types: in their declared order, or else sorted."""
    present = pd.factorize(table.categories(j)[rows], sort=True)[1].tolist()
    declared = getattr(table.column(j).dtype, "categories", None)
    if isinstance(declared, pd.Index) and declared.dtype.kind != "M":
        present = declared[declared.isin(present)].tolist()
    warn_of_look_alikes(present, table.label(j))
    return [_built_in(level) for level in present]


def _built_in(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (bool, int, float, str) else str(value)


def _codes(table: Table, j: int, levels: list[Any], rows: Ints) -> Ints:
    values = table.categories(j)
    seen, distinct = pd.factorize(values[rows])
    code_of = {level: code for code, level in enumerate(levels)}
    codes = np.array([code_of.get(_built_in(value), -1) for value in distinct], dtype=np.intp)[seen]
    refuse_rows(
        codes < 0,
        f"{table.label(j)} has a stratum or level not seen in fit",
        f"The known ones are {listing(levels)}: merge rare ones, or keep each in every fold.",
        values[rows],
    )
    return codes
