"""Convert the columns of X to numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from icsurv._baselines.episodes import Episodes
from icsurv._design.encoding import Encoding, period_cuts, terms
from icsurv._design.factors import level_codes
from icsurv._design.table import Table
from icsurv._design.trajectories import Window, merge, refuse_subjects
from icsurv._support.resources import require_memory
from icsurv._targets.columns import refuse_rows, warn_of_look_alikes
from icsurv._targets.spaces import trimmed
from icsurv._typing import Floats, Ints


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


def encode(
    table: Table, encoding: Encoding, rows: Ints, window: Window | None = None
) -> Covariates:
    """Convert the chosen rows to numbers. Trajectories are read only within any `window`."""
    levels, source, periods = encoding["levels"], terms(encoding)[1], encoding["periods"]

    def values(j: int) -> np.ndarray:
        own = table.entries(j, rows)
        return level_codes(table, j, levels[j], own) if j in levels else table.numbers(j)[own]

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
