"""The roles of the columns of X, and their conversion to numbers."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from icsurv._design.table import MAX_COLUMNS, Table
from icsurv._support.resources import require_memory
from icsurv._targets.columns import (
    has_decimal_comma,
    is_date,
    listing,
    parse_number,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._typing import Floats, Ints

MAX_ADDITIVE = 200


class Encoding(TypedDict):
    """The role of each column, by position. Part of the pickle format.

    `levels` holds the categories of each stratum column and factor, and `combinations` one row of
    level codes for each stratum. A factor in `as_number` has two levels, which enter by their
    value.
    """

    names: list[str]
    multiplicative: list[int]
    additive: list[int]
    strata: list[int]
    cluster: list[int]
    levels: dict[int, list[Any]]
    as_number: list[int]
    combinations: Ints


@dataclass(frozen=True)
class Covariates:
    """X as numbers. `Z` has one column per term, and `W` holds a factor as its level codes."""

    Z: Floats
    W: Floats
    stratum: Ints

    def columns(self) -> list[np.ndarray]:
        return [self.stratum, self.W, self.Z]


def learn_encoding(
    table: Table,
    rows: Ints,
    n_subjects: float,
    *,
    additive: Any = None,
    strata: Any = None,
    cluster: Any = None,
    covariates: bool = True,
) -> Encoding:
    """Assign the columns their roles, and find the categories that occur in `rows`.

    Without `covariates`, the columns that have no other role are left unread.
    """
    in_additive = table.positions(additive, "additive")
    in_strata, in_cluster = table.positions(strata, "strata"), table.positions(cluster, "cluster")
    if len(in_cluster) > 1:
        raise ValueError(f"cluster must name one column, not {cluster!r}. Use the widest grouping.")
    special = in_additive + in_strata
    repeated = [table.names[j] for j in sorted(set(special)) if special.count(j) > 1]
    if repeated:
        raise ValueError(
            f"Column {listing(repeated)} is listed twice in additive and strata. Give it one role."
        )
    taken = {*special, *in_cluster}
    multiplicative = [j for j in range(len(table.names)) if covariates and j not in taken]
    factors = in_strata + [j for j in in_additive + multiplicative if _is_factor(table, j)]
    levels, as_number = {j: _levels(table, j, rows) for j in factors}, []
    for j in sorted(levels.keys() - taken):
        numeric = all(parse_number(level) is not None for level in levels[j])
        if table.is_categorical(j) and numeric and len(levels[j]) <= 2:
            # Its coefficient is per unit. A third value is refused only if it is a declared level.
            if len(table.column(j).dtype.categories) > 2:
                as_number.append(j)
            else:
                del levels[j]
        else:
            _check_factor(table, j, levels[j], max(len(rows), n_subjects))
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
        cluster=in_cluster,
        levels=levels,
        as_number=as_number,
        combinations=combinations,
    )


def term_names(encoding: Encoding, j: int) -> list[str]:
    """A column's name, or ``column=level`` for each level of a factor after the first."""
    name, levels = encoding["names"][j], encoding["levels"].get(j, [])
    return [f"{name}={level}" for level in levels[1:] if j not in encoding["as_number"]] or [name]


def terms(encoding: Encoding) -> tuple[list[str], Ints]:
    """The names of the columns of Z, and the column of X that each comes from."""
    pairs = [(name, j) for j in encoding["multiplicative"] for name in term_names(encoding, j)]
    return [name for name, _ in pairs], np.array([j for _, j in pairs], dtype=np.intp)


def encode(table: Table, encoding: Encoding, rows: Ints) -> Covariates:
    """Convert the chosen rows to numbers."""
    levels, source = encoding["levels"], terms(encoding)[1]

    def values(j: int) -> np.ndarray:
        return _codes(table, j, levels[j], rows) if j in levels else table.numbers(j)[rows]

    require_memory(len(rows) * len(source), f"X, with its {len(source):,} terms,")
    Z, W = (np.empty((len(rows), len(own)), order="F") for own in (source, encoding["additive"]))
    for j in encoding["multiplicative"]:
        first, stop = source.searchsorted([j, j + 1])
        if j in encoding["as_number"]:
            Z[:, first] = np.array(levels[j], dtype=object).astype(float)[values(j)]
        elif j in levels:
            Z[:, first:stop] = values(j)[:, None] == 1 + np.arange(stop - first)
        else:
            Z[:, first] = values(j)
    for out, j in zip(W.T, encoding["additive"], strict=True):
        out[:] = values(j)

    stratum = np.zeros(len(rows), dtype=np.intp)
    if encoding["strata"]:
        known = pd.MultiIndex.from_arrays(encoding["combinations"].T)
        stratum = known.get_indexer(
            pd.MultiIndex.from_arrays(list(map(values, encoding["strata"])))
        )
        names = [table.names[j] for j in encoding["strata"]]
        refuse_rows(
            stratum < 0,
            f"The combination of strata {names} was not seen in fit",
            "An unseen stratum has no baseline: merge rare strata, or keep each in every fold.",
        )
    return Covariates(Z, W, stratum)


def read_clusters(table: Table, encoding: Encoding, rows: Ints) -> Ints | None:
    """Number the clusters of the chosen rows, if there are any."""
    if not encoding["cluster"]:
        return None
    j = encoding["cluster"][0]
    values, label = np.asarray(table.column(j)), f"The cluster column {table.names[j]!r}"
    refuse_rows(
        pd.isna(values) | _is_blank(values),
        f"{label} is missing",
        "Give every row a cluster. A subject who is independent of the others gets its own.",
    )
    codes, distinct = pd.factorize(values[rows], sort=True)
    warn_of_look_alikes(distinct, label)
    if len(distinct) < 2:
        raise ValueError(
            f"{label} has a single cluster, so there is no variation between clusters to measure. "
            "Name a finer grouping, or remove the column and leave out cluster."
        )
    return codes


def _is_blank(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), dtype=bool)
    blanks = [text for text in pd.unique(values) if isinstance(text, str) and not text.strip()]
    return pd.Series(values).isin(blanks).to_numpy()


def _check_factor(table: Table, j: int, levels: list[Any], n_subjects: float) -> None:
    refuse_rows(
        _is_blank(table.categories(j)),
        f"{table.label(j)} is blank",
        "Impute the values, give them a level such as 'unknown', or remove the rows.",
    )
    if len(levels) > min(max(n_subjects / 2, 5), MAX_COLUMNS):
        raise ValueError(
            f"{table.label(j)} is a factor with {len(levels):,} levels in {n_subjects:,.0f} rows, "
            "which are too many to estimate. If it identifies subjects, remove it or name it as "
            "cluster. Otherwise merge rare levels."
        )


def _is_factor(table: Table, j: int) -> bool:
    """Categorical columns are factors, and so is text in which nothing looks like a number."""
    if table.is_categorical(j):
        return True
    values = np.asarray(table.column(j))
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) != "string":
        return False
    texts = [str(text) for text in pd.unique(values) if isinstance(text, str) and text.strip()]
    # Reading these as numbers names the rows at fault.
    return not any(_looks_numeric(text) for text in texts)


def _looks_numeric(text: str) -> bool:
    return parse_number(text) is not None or has_decimal_comma(text) or is_date(text)


def stratum_labels(encoding: Encoding) -> list[tuple[Any, ...]]:
    """The categories that define each stratum."""
    levels = [encoding["levels"][j] for j in encoding["strata"]]
    return [
        tuple(known[code] for known, code in zip(levels, codes, strict=True))
        for codes in encoding["combinations"]
    ]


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
