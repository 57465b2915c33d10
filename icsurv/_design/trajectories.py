"""Columns of trajectories as flat arrays, and their merger into episodes."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from icsurv._baselines.episodes import paired, ranges
from icsurv._targets.columns import listing
from icsurv._targets.trajectory import Trajectory
from icsurv._typing import Bools, Floats, Ints

# For each subject: the time from which it is followed, and that after which nothing may be seen.
Window = tuple[Floats, Floats]


@dataclass(frozen=True)
class History:
    """The `times` and `values` of row i lie between ``bounds[i]`` and ``bounds[i + 1]``."""

    bounds: Ints
    times: Floats
    values: pd.Series

    @classmethod
    def read(cls, column: Any, label: str, index: pd.Index) -> "History | None":
        if column.dtype != object:
            return None
        cells = np.asarray(column)
        changes = np.fromiter((isinstance(cell, Trajectory) for cell in cells), bool, len(cells))
        if not changes.any():
            return None
        refuse_subjects(
            pd.isna(cells), index, f"{label} is missing", "Give a trajectory or a fixed value."
        )
        if not changes.all():
            cells = cells.copy()
            cells[~changes] = [Trajectory([0], [cell]) for cell in cells[~changes]]
        times = list(map(attrgetter("times"), cells))
        values = pd.Series(np.concatenate(list(map(attrgetter("values"), cells))))
        declared = {id(cell.levels): cell.levels for cell in cells if cell.levels is not None}
        if declared:
            levels = [*(level for own in declared.values() for level in own), *values.unique()]
            values = values.astype(pd.CategoricalDtype(list(dict.fromkeys(levels))))
        bounds = np.append(0, np.fromiter(map(len, times), np.intp, len(times)).cumsum())
        return cls(bounds, np.concatenate(times), values)

    def of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The places of some rows' values, and for each the place of its row among them."""
        return ranges(self.bounds[rows], self.bounds[rows + 1])


def merge(columns: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats, list[Ints | slice]]:
    """Join some columns' subjects and times, and say which value of each is then in force."""
    subject, time = columns[0]
    has_repeats = ((np.diff(time) == 0) & (np.diff(subject) == 0)).any()
    if not has_repeats and all(
        np.array_equal(subject, other[0]) and np.array_equal(time, other[1])
        for other in columns[1:]
    ):
        return subject, time, [slice(None)] * len(columns)
    own = [paired(*column) for column in columns]
    keys = np.concatenate(own)
    keys.sort(kind="stable")  # which merges the ordered runs
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    subject = keys.real.astype(np.intp)
    places: list[Ints | slice] = [
        np.maximum(mine.searchsorted(keys, "right") - 1, owner.searchsorted(subject))
        for mine, (owner, _) in zip(own, columns, strict=True)
    ]
    return subject, keys.imag.copy(), places


def refuse_subjects(bad: Bools, index: pd.Index, problem: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{problem} for subject{'s' * int(bad.sum() > 1)} {listing(index[bad])}. {remedy}"
        )
