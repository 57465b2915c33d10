"""Convert the columns of X to numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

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
from icsurv._targets.times import INSTANT, ROUNDING, merge_rounding, tie_to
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

    @property
    def changes(self) -> Floats:
        """The times at which some subject's terms change."""
        starts = np.empty(0) if self.episodes is None else self.episodes.start
        return starts[starts > -np.inf]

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
    table: Table,
    encoding: Encoding,
    rows: Ints,
    window: Window | None = None,
    observed: Sequence[Floats] = (),
) -> Covariates:
    """Convert the chosen rows to numbers. Trajectories are read only within any `window`.

    A change that differs from one of the `observed` times only by rounding is moved onto it.
    """
    changes, begins = _changes(table, encoding, rows, window)
    changes = _tied(changes, observed)
    episodes = None
    if changes:
        episodes = _episodes(table, encoding, rows, changes, window)
        Z = episodes.Z[episodes.bounds[:-1]]
    elif table.matrix is not None and not encoding["levels"].keys() & encoding["multiplicative"]:
        Z = table.block(rows, encoding["multiplicative"])
    else:
        Z = _all_terms(encoding, len(rows), partial(_values, table, encoding, rows))
    W = np.empty((len(rows), len(encoding["additive"])), order="F")
    for out, j in zip(W.T, encoding["additive"], strict=True):
        out[:] = _values(table, encoding, rows, j)
    changing = episodes is not None and len(episodes.Z) > len(rows)
    return Covariates(Z, W, _strata(table, encoding, rows), episodes if changing else None, begins)


def _values(table: Table, encoding: Encoding, rows: Ints, j: int) -> np.ndarray:
    """A column's numbers or level codes, with all those of any trajectories."""
    own, levels = table.entries(j, rows), encoding["levels"]
    return level_codes(table, j, levels[j], own) if j in levels else table.numbers(j)[own]


def _all_terms(
    encoding: Encoding,
    n_rows: int,
    values: Callable[[int], np.ndarray],
    start: Floats | None = None,
) -> Floats:
    """Z, from the `values` of each column. Periods need the `start` of each row."""
    source = terms(encoding)[1]
    require_memory(n_rows * len(source), f"X, with its {len(source):,} terms,")
    Z = np.empty((n_rows, len(source)), order="F")
    for j in encoding["multiplicative"]:
        (first, stop), block = source.searchsorted([j, j + 1]), values(j)[:, None]
        cuts = encoding["periods"].get(j, [])
        if j in encoding["as_number"]:
            block = np.array(encoding["levels"][j], dtype=object).astype(float)[block]
        elif j in encoding["levels"]:
            block = block == 1 + np.arange((stop - first) // (len(cuts) + 1))
        if cuts and start is not None:
            place = np.searchsorted(cuts, start * (1 + 2 * ROUNDING), "right")
            period = place[:, None] == np.arange(len(cuts) + 1)
            block = (block - encoding["origins"].get(j, 0))[:, None] * period[..., None]
        Z[:, first:stop] = block.reshape(n_rows, stop - first)
    return Z


def _episodes(
    table: Table,
    encoding: Encoding,
    rows: Ints,
    changes: dict[int, tuple[Ints, Floats]],
    window: Window | None,
) -> Episodes:
    subject, start, places = merge(list(changes.values()))
    in_force = dict(zip(changes, places, strict=True))

    def values(j: int) -> np.ndarray:
        own = _values(table, encoding, rows, j)
        return _as_known(own, *changes[j], window)[in_force[j]] if j in changes else own[subject]

    Z = _all_terms(encoding, len(subject), values, start)
    is_new = np.not_equal(Z, np.roll(Z, 1, axis=0)).any(axis=1)
    episodes = Episodes(subject, start, Z).keep((np.diff(subject, prepend=-1) > 0) | is_new)
    return episodes if window is None else episodes.within(window[0], np.full(len(rows), np.inf))


def _strata(table: Table, encoding: Encoding, rows: Ints) -> Ints:
    if not encoding["strata"]:
        return np.zeros(len(rows), dtype=np.intp)
    known = pd.MultiIndex.from_arrays(encoding["combinations"].T)
    codes = [_values(table, encoding, rows, j) for j in encoding["strata"]]
    stratum = known.get_indexer(pd.MultiIndex.from_arrays(codes))
    refuse_rows(
        stratum < 0,
        f"The combination of strata {[table.names[j] for j in encoding['strata']]} was not seen "
        "in fit",
        "An unseen stratum has no baseline: merge rare strata, or keep each in every fold.",
    )
    return stratum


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
                np.zeros(0, dtype=bool) if window is None else first > window[0] * (1 + ROUNDING),
                table.index[rows],
                f"{table.label(j)} has a trajectory that starts after its subject is at risk,",
                "Give a value from the entry on, or let the subject enter at its first "
                "measurement.",
            )
    if encoding["periods"]:
        cuts = np.append(-1.0, period_cuts(encoding))
        changes[-1] = np.arange(len(rows)).repeat(len(cuts)), np.tile(cuts, len(rows))
    return changes, begins


def _tied(
    changes: dict[int, tuple[Ints, Floats]], observed: Sequence[Floats]
) -> dict[int, tuple[Ints, Floats]]:
    """A step could jump in the sliver of time that rounding leaves between a change and a visit."""
    if not changes:
        return changes
    subjects, times = zip(*changes.values(), strict=True)
    anchors = np.concatenate([np.empty(0), *observed])
    tied = tie_to(merge_rounding(np.concatenate(times)), anchors[anchors > INSTANT])
    parts = np.split(tied, np.cumsum([len(own) for own in times])[:-1])
    return dict(zip(changes, zip(subjects, parts, strict=True), strict=True))


def _as_known(values: np.ndarray, subject: Ints, time: Floats, window: Window | None) -> np.ndarray:
    """Replace each value from after the window by the last one within it."""
    if window is None:
        return values
    known = (time <= window[1][subject]) | (np.diff(subject, prepend=-1) > 0)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]


def read_clusters(
    table: Table, encoding: Encoding, rows: Ints, fitting: bool = True
) -> Ints | None:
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
    if fitting and not codes.any():
        raise ValueError(
            f"{label} has a single cluster, so there is no variation between clusters to measure. "
            "Name a finer grouping, or remove the column and leave out cluster."
        )
    return codes
