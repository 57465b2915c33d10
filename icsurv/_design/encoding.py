"""The roles of the columns of X, and their conversion to numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from icsurv._baselines.episodes import Episodes
from icsurv._design.table import MAX_COLUMNS, Table
from icsurv._design.trajectories import Window, merge, refuse_subjects
from icsurv._support.resources import require_memory
from icsurv._targets.columns import (
    as_times,
    has_decimal_comma,
    is_date_in_digits,
    listing,
    parse_number,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.spaces import places_among, trim, trimmed
from icsurv._typing import Floats, Ints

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
class Covariates:
    """X as numbers. `Z` has one column per term, and `W` holds a factor as its level codes.

    If Z changes in time, `episodes` holds all its values and `Z` each subject's first. `begins` is
    the time from which all of a subject's trajectories are known.
    """

    Z: Floats
    W: Floats
    stratum: Ints
    episodes: Episodes | None = None
    begins: Floats | None = None

    def columns(self) -> list[np.ndarray]:
        """Arrays with one row per subject, which differ wherever the subjects do."""
        if self.episodes is None:
            return [self.stratum, self.W, self.Z]
        episodes = self.episodes
        mixed = np.column_stack([episodes.start.clip(0), episodes.Z]) @ np.sqrt(
            np.pi + np.arange(1 + self.Z.shape[1])
        )
        return [
            self.stratum,
            self.W,
            self.Z,
            *(np.bincount(episodes.subject, f(mixed)) for f in (np.sin, np.square)),
        ]


def learn_encoding(
    table: Table,
    rows: Ints,
    n_subjects: float,
    *,
    additive: Any = None,
    strata: Any = None,
    cluster: Any = None,
    time_effects: Any = None,
    covariates: bool = True,
) -> Encoding:
    """Assign the columns their roles, and find the categories that occur in `rows`.

    Without `covariates`, the columns that have no other role are left unread.
    """
    in_additive = table.positions(additive, "additive")
    in_strata, in_cluster = table.positions(strata, "strata"), table.positions(cluster, "cluster")
    special = in_additive + in_strata
    repeated = [table.names[j] for j in sorted(set(special)) if special.count(j) > 1]
    if repeated:
        raise ValueError(
            f"Column {listing(repeated)} is listed twice in additive and strata. Give it one role."
        )
    taken = {*special, *in_cluster}
    for j in taken:
        if table.history(j) is not None:
            raise ValueError(
                f"{table.label(j)} holds trajectories, but an additive, strata or cluster column "
                "must be fixed in time. Use it as an ordinary covariate."
            )
    multiplicative = [j for j in range(len(table.names)) if covariates and j not in taken]
    factors = in_strata + [j for j in in_additive + multiplicative if is_factor_column(table, j)]
    for j in factors:
        table.categories(j)  # which refuses missing values
    levels, as_number = {j: find_levels(table, j, table.entries(j, rows)) for j in factors}, []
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
        periods=_read_periods(table, time_effects, multiplicative),
        origins={},
        combinations=combinations,
    )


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


def learn_origins(
    table: Table, encoding: Encoding, rows: Ints, weight: Floats, window: Window
) -> dict[int, float]:
    """For each numeric column with periods: the lower of its two values, or else its mean."""
    origins = {}
    for j in encoding["periods"]:
        if j not in encoding["levels"] or j in encoding["as_number"]:
            alone = encoding | {"multiplicative": [j], "periods": {}}
            values = encode(table, alone, rows, window).Z[:, 0]
            is_binary = np.isin(values, [values.min(), values.max()]).all()
            origins[j] = float(values.min() if is_binary else np.average(values, weights=weight))
    return origins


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
    ends = pairwise([0, *encoding["periods"][j], np.inf])
    return [f"{own} ({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in ends for own in names]


def terms(encoding: Encoding) -> tuple[list[str], Ints]:
    """The names of the columns of Z, and the column of X that each comes from."""
    pairs = [(name, j) for j in encoding["multiplicative"] for name in term_names(encoding, j)]
    return [name for name, _ in pairs], np.array([j for _, j in pairs], dtype=np.intp)


def encode(
    table: Table, encoding: Encoding, rows: Ints, window: Window | None = None
) -> Covariates:
    """Convert the chosen rows to numbers. Trajectories are read only within any `window`."""
    levels, source, periods = encoding["levels"], terms(encoding)[1], encoding["periods"]

    def values(j: int) -> np.ndarray:
        own = table.entries(j, rows)
        return _codes(table, j, levels[j], own) if j in levels else table.numbers(j)[own]

    changes, begins = _changes(table, encoding, rows, window)
    subject, start, places = (
        merge(list(changes.values())) if changes else (np.arange(len(rows)), None, [])
    )
    in_force = dict(zip(changes, places, strict=True))
    by_column = encoding["multiplicative"]
    if table.matrix is not None and not changes and not levels.keys() & by_column:
        Z, by_column = table.block(rows, by_column), []
    else:
        require_memory(len(subject) * len(source), f"X, with its {len(source):,} terms,")
        Z = np.empty((len(subject), len(source)), order="F")
    for j in by_column:
        (first, stop), own = source.searchsorted([j, j + 1]), values(j)
        if j in in_force:
            own = _as_known(own, *changes[j], window)[in_force[j]]
        elif changes:
            own = own[subject]
        n_periods = len(periods.get(j, ())) + 1
        if j in encoding["as_number"]:
            own = np.array(levels[j], dtype=object).astype(float)[own]
        is_factor = j in levels and j not in encoding["as_number"]
        block = (
            own[:, None] == 1 + np.arange((stop - first) // n_periods)
            if is_factor
            else own[:, None]
        )
        if n_periods > 1:
            period = (
                np.searchsorted(periods[j], np.asarray(start), "right")[:, None, None]
                == np.arange(n_periods)[:, None]
            )
            block = ((block - encoding["origins"].get(j, 0))[:, None] * period).reshape(
                len(own), -1
            )
        Z[:, first:stop] = block
    W, episodes = np.empty((len(rows), len(encoding["additive"])), order="F"), None
    for out, j in zip(W.T, encoding["additive"], strict=True):
        out[:] = values(j)
    if start is not None:
        differs = (np.diff(subject, prepend=-1) > 0) | np.not_equal(Z, np.roll(Z, 1, axis=0)).any(
            axis=1
        )
        episodes = Episodes(subject, start, Z).keep(differs)
        if window is not None:
            episodes = episodes.within(window[0], np.full(len(rows), np.inf))
        Z = episodes.Z[episodes.bounds[:-1]]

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
    changing = episodes is not None and len(episodes.Z) > len(rows)
    return Covariates(Z, W, stratum, episodes if changing else None, begins)


def _changes(
    table: Table, encoding: Encoding, rows: Ints, window: Window | None
) -> tuple[dict[int, tuple[Ints, Floats]], Floats | None]:
    """The subjects and times of each column's changes, with -1 for the periods; and `begins`."""
    changes, begins = {}, None
    for j in encoding["multiplicative"]:
        history = table.history(j)
        if history is not None:
            places, owner = history.of(rows)
            changes[j], first = (owner, history.times[places]), history.times[history.bounds[rows]]
            begins = first if begins is None else np.maximum(begins, first)
            refuse_subjects(
                np.zeros(0, dtype=bool) if window is None else first > window[0] * (1 + 1e-11),
                table.index[rows],
                f"{table.label(j)} has a trajectory that starts after its subject is at risk,",
                "Give a value from the entry on, or let the subject enter at its first "
                "measurement.",
            )
    if encoding["periods"]:
        cuts = np.append(-1.0, period_cuts(encoding))
        changes[-1] = np.arange(len(rows)).repeat(len(cuts)), np.tile(cuts, len(rows))
    return changes, begins


def _as_known(values: np.ndarray, subject: Ints, time: Floats, window: Window | None) -> np.ndarray:
    """Replace each value from after the window by the last one within it."""
    if window is None:
        return values
    known = (time <= window[1][subject]) | (np.diff(subject, prepend=-1) > 0)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]


def read_clusters(table: Table, encoding: Encoding, rows: Ints) -> Ints | None:
    """Number the clusters of the chosen rows, if there are any."""
    if not encoding["cluster"]:
        return None
    codes = np.zeros(len(rows), dtype=np.intp)
    for j in encoding["cluster"]:
        values = trimmed(pd.Series(np.asarray(table.column(j)))).to_numpy()
        label = f"The cluster column {table.names[j]!r}"
        refuse_rows(
            pd.isna(values),
            f"{label} is missing",
            "Give every row a cluster. A subject who is independent of the others gets its own.",
        )
        own, distinct = pd.factorize(values[rows], sort=True)
        warn_of_look_alikes(distinct, label)
        codes = pd.factorize(codes * len(distinct) + own, sort=True)[0]
    if not codes.any():
        raise ValueError(
            f"{label} has a single cluster, so there is no variation between clusters to measure. "
            "Name a finer grouping, or remove the column and leave out cluster."
        )
    return codes


def is_blank(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), dtype=bool)
    blanks = [text for text in pd.unique(values) if isinstance(text, str) and not text.strip()]
    return pd.Series(values).isin(blanks).to_numpy()


def _check_factor(table: Table, j: int, levels: list[Any], n_subjects: float) -> None:
    refuse_rows(
        is_blank(table.categories(j)),
        f"{table.label(j)} is blank",
        "Impute the values, give them a level such as 'unknown', or remove the rows.",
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


def stratum_labels(encoding: Encoding) -> list[tuple[Any, ...]]:
    """The categories that define each stratum."""
    levels = [encoding["levels"][j] for j in encoding["strata"]]
    return [
        tuple(known[code] for known, code in zip(levels, codes, strict=True))
        for codes in encoding["combinations"]
    ]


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


def _codes(table: Table, j: int, levels: list[Any], rows: Ints) -> Ints:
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
