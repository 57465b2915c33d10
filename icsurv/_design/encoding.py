"""The roles of the columns of X, and the terms that they bring."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.factors import check_factor, find_levels, is_factor_column, level_codes
from icsurv._design.table import Table
from icsurv._targets.columns import (
    as_times,
    listing,
    parse_number,
)
from icsurv._typing import Columns, Floats, Ints

MAX_ADDITIVE = 200


class Encoding(TypedDict):
    """The role of each column, by position. Part of the pickle format.

    `levels` holds the categories of each stratum column and factor, and `combinations` one row of
    level codes for each stratum. A factor in `as_number` has two levels, which enter by their
    value.
    A column in `periods` has its terms once for each period between these cut points. If it is
    in `origins`, they count from that value, so that the baseline's jumps at the cuts stay small.
    """

    names: list[str]
    multiplicative: list[int]
    additive: list[int]
    strata: list[int]
    cluster: list[int]
    levels: dict[int, list[Any]]
    as_number: list[int]
    periods: dict[int, list[float]]
    origins: dict[int, float]
    combinations: Ints


@dataclass(frozen=True)
class Roles:
    """The columns that are no plain covariates, as the parameters name them.

    With a `frailty`, the rows of a cluster share one.
    """

    additive: Columns = None
    strata: Columns = None
    cluster: Columns = None
    time_effects: Mapping[str | int, ArrayLike] | None = None
    frailty: str | None = None


def learn_encoding(
    table: Table, roles: Roles, rows: Ints, n_subjects: float, covariates: bool = True
) -> Encoding:
    """Assign the columns their roles, and find the categories that occur in `rows`.

    Without `covariates`, the columns that have no other role are left unread.
    """
    encoding = _assign_roles(table, roles, covariates)
    _learn_levels(table, encoding, rows, max(len(rows), n_subjects))
    levels = encoding["levels"]
    n_additive = sum(len(levels[j]) - 1 if j in levels else 1 for j in encoding["additive"])
    if n_additive > MAX_ADDITIVE:
        raise ValueError(
            f"additive has {n_additive:,} columns and factor levels; the limit is {MAX_ADDITIVE}. "
            "Make some multiplicative, or put a factor with many levels in strata."
        )
    if encoding["strata"]:
        codes = [level_codes(table, j, levels[j], rows) for j in encoding["strata"]]
        encoding["combinations"] = np.unique(np.column_stack(codes), axis=0)
    encoding["periods"] = _read_periods(table, roles.time_effects, encoding["multiplicative"])
    return encoding


def empty_encoding() -> Encoding:
    """That of no columns."""
    return Encoding(
        names=[],
        multiplicative=[],
        additive=[],
        strata=[],
        cluster=[],
        levels={},
        as_number=[],
        periods={},
        origins={},
        combinations=np.zeros((1, 0), dtype=np.intp),
    )


def _assign_roles(table: Table, roles: Roles, covariates: bool) -> Encoding:
    additive = table.positions(roles.additive, "additive")
    strata = table.positions(roles.strata, "strata")
    cluster = table.positions(roles.cluster, "cluster")
    special = additive + strata
    repeated = [table.names[j] for j in sorted(set(special)) if special.count(j) > 1]
    if repeated:
        raise ValueError(
            f"Column {listing(repeated)} is listed twice in additive and strata. Give it one role."
        )
    taken = {*special, *cluster}
    for j in taken:
        if table.history(j) is not None:
            raise ValueError(
                f"{table.label(j)} holds trajectories, but an additive, strata or cluster column "
                "must be fixed in time. Use it as an ordinary covariate."
            )
    return empty_encoding() | {
        "names": table.names,
        "multiplicative": [j for j in range(len(table.names)) if covariates and j not in taken],
        "additive": additive,
        "strata": strata,
        "cluster": cluster,
    }


def _learn_levels(table: Table, encoding: Encoding, rows: Ints, n_subjects: float) -> None:
    """Fill in `levels` and `as_number`."""
    covariates = encoding["additive"] + encoding["multiplicative"]
    factors = encoding["strata"] + [j for j in covariates if is_factor_column(table, j)]
    for j in factors:
        table.categories(j)  # which refuses missing values
    levels = encoding["levels"] = {
        j: find_levels(table, j, table.entries(j, rows)) for j in factors
    }
    for j in sorted(levels.keys() & encoding["multiplicative"]):
        numeric = all(parse_number(level) is not None for level in levels[j])
        if not (table.is_categorical(j) and numeric and len(levels[j]) <= 2):
            check_factor(table, j, levels[j], n_subjects)
        elif len(table.column(j).dtype.categories) > 2:
            # Its coefficient is per unit. A third value is refused only if it is a declared level.
            encoding["as_number"].append(j)
        else:
            del levels[j]


def cluster_labels(encoding: Encoding) -> list[int]:
    """The columns that name clusters, and have no part in a prediction."""
    return sorted({*encoding["cluster"]} - {*encoding["strata"], *encoding["additive"]})


def _read_periods(
    table: Table, time_effects: Any, multiplicative: list[int]
) -> dict[int, list[float]]:
    if not isinstance(time_effects, Mapping | None):
        raise ValueError(
            f"time_effects must be a dictionary such as {{'arm': [6, 12]}}, not {time_effects!r}."
        )
    periods = {}
    for column, given in (time_effects or {}).items():
        (j,), cuts = (
            table.positions([column], "time_effects"),
            as_times(np.atleast_1d(given), "time_effects"),
        )
        if j not in multiplicative:
            raise ValueError(f"{table.label(j)} has another role, so it cannot be in time_effects.")
        if (np.diff(cuts, prepend=0) <= 0).any():
            raise ValueError(
                f"The cut points of {column!r} in time_effects must be positive and increasing."
            )
        if len(cuts):
            periods[j] = cuts.tolist()
    return periods


def period_cuts(encoding: Encoding, columns: Iterable[int] | None = None) -> Floats:
    """The times at which the coefficient of any column, or of the given ones, changes."""
    periods = encoding["periods"]
    chosen = periods if columns is None else columns
    return np.unique([cut for j in chosen for cut in periods.get(j, ())]).astype(float)


def terms_at_zero(encoding: Encoding, starts: Floats) -> Floats:
    """Z when every numeric column is 0 and each factor at its first level, after each start."""
    source = terms(encoding)[1]
    Z = np.zeros((len(starts), len(source)))
    for j, origin in encoding["origins"].items():
        period = np.searchsorted(encoding["periods"][j], starts, "right")
        Z[np.arange(len(starts)), source.searchsorted(j) + period] = -origin
    return Z


def term_names(encoding: Encoding, j: int) -> list[str]:
    """A column's name, or ``column=level`` for each further level, and then any period."""
    name, levels = encoding["names"][j], encoding["levels"].get(j, [])
    names = [f"{name}={level}" for level in levels[1:] if j not in encoding["as_number"]] or [name]
    if j not in encoding["periods"]:
        return names
    return [f"{own} {period}" for period in period_names(encoding["periods"][j]) for own in names]


def period_names(cuts: list[float]) -> list[str]:
    return [f"({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in pairwise([0, *cuts, np.inf])]


def terms(encoding: Encoding) -> tuple[list[str], Ints]:
    """The names of the columns of Z, and the column of X that each comes from."""
    pairs = [(name, j) for j in encoding["multiplicative"] for name in term_names(encoding, j)]
    return [name for name, _ in pairs], np.array([j for _, j in pairs], dtype=np.intp)


def same_but_for_period(encoding: Encoding) -> Floats:
    """For each pair of terms, 1 if they are equal or differ only in their period, and else 0."""
    whole, keys = encoding | {"periods": {}}, []
    for j in encoding["multiplicative"]:
        n_periods = len(encoding["periods"].get(j, [])) + 1
        keys += [(j, level) for level in range(len(term_names(whole, j)))] * n_periods
    pairs = np.reshape(keys, (-1, 2))
    return (pairs[:, None] == pairs).all(axis=2).astype(float)


def stratum_labels(encoding: Encoding) -> list[tuple[Any, ...]]:
    """The categories that define each stratum."""
    levels = [encoding["levels"][j] for j in encoding["strata"]]
    return [
        tuple(known[code] for known, code in zip(levels, codes, strict=True))
        for codes in encoding["combinations"]
    ]


def stratum_names(encoding: Encoding) -> list[str]:
    """As ``column=category``. That of the only stratum of a fit without any is empty."""
    columns = [encoding["names"][j] for j in encoding["strata"]]
    return [
        ", ".join(f"{column}={category}" for column, category in zip(columns, labels, strict=True))
        for labels in stratum_labels(encoding)
    ]
