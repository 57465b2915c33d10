"""Who is followed, from when to when, and at which visits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._predictions.curves import own_times
from icsurv._predictions.functions import read_times
from icsurv._support.resources import require_memory
from icsurv._targets.columns import as_numbers, as_times, refuse_rows
from icsurv._typing import Bools, Floats

Visits: TypeAlias = ArrayLike | Sequence[ArrayLike]
# The columns of some rows of the table, with the subjects numbered by their places in X.
Rows: TypeAlias = dict[str, np.ndarray]

# A small first batch shows at little cost how many events there will be in all.
_FIRST_BATCH, _BATCH_VALUES = 200, 200_000


@dataclass(frozen=True)
class Schedule:
    """Each subject is followed from its `start` to its `end`, which is no earlier.

    `visits` are sorted, and are common or have a row for each subject, padded with NaN. Only those
    after the start and by the end are held. Without any, all events are seen. The table will have
    `n_columns`.
    """

    start: Floats
    end: Floats
    visits: Floats | None
    n_columns: int

    @classmethod
    def read(
        cls, visits: Floats | None, until: ArrayLike | None, start: Floats, n_columns: int
    ) -> "Schedule":
        """`visits` come from `read_visits`, and `start` has a time for each subject."""
        if until is not None:
            end = read_until(until, len(start))
        elif visits is not None:
            end = np.fmax.reduce(visits, axis=-1, initial=0)
        else:
            raise ValueError("Give the times of the visits, or until to list every event.")
        if visits is not None and visits.ndim == 2 and len(visits) != len(start):
            raise ValueError(
                f"visits has {len(visits)} rows of times, but X has {len(start)}. Give one list "
                "of common times, or one for each row."
            )
        if (end <= start).all():
            raise ValueError(
                f"Follow-up ends by time {end.max():g}, and nobody is followed past its start. "
                "visits, until and start all count from the origin: add start to times that count "
                "from it."
            )
        return cls(start, np.maximum(end, start), visits, n_columns)

    def __len__(self) -> int:
        return len(self.start)

    def batches(self) -> Iterator[tuple[slice, "Schedule"]]:
        """A few subjects at a time, so that only the table grows with their number."""
        width = 4 if self.visits is None else 1 + self.visits.shape[-1]
        size = max(_BATCH_VALUES // width, 1)
        firsts = [0, *range(min(_FIRST_BATCH, size), len(self), size)]
        for rows in map(slice, firsts, [*firsts[1:], len(self)]):
            visits = None if self.visits is None else own_times(self.visits, rows)
            yield rows, Schedule(self.start[rows], self.end[rows], visits, self.n_columns)

    def with_start(self) -> tuple[Floats, Bools]:
        """For each subject its start and then the visits, and which of them are held."""
        assert self.visits is not None
        times = np.empty((len(self), 1 + self.visits.shape[-1]))
        times[:, 0], times[:, 1:] = self.start, self.visits
        is_held = (times > self.start[:, None]) & (times <= self.end[:, None])
        is_held[:, 0] = True
        return times, is_held


def require_room(n_rows: float, n_columns: int) -> None:
    """Joining the batches and X's columns makes up to three copies of the table."""
    require_memory(
        3 * n_rows * n_columns,
        f"A table of about {n_rows:,.0f} rows",
        "Simulate fewer subjects at a time, with fewer visits or for less long.",
    )


def read_until(until: ArrayLike, n_rows: int) -> Floats:
    """A time for each row."""
    end = as_times(np.atleast_1d(until), "until")
    if np.ndim(until) and len(end) != n_rows:
        raise ValueError(f"until has {len(end)} times for {n_rows} rows. Give one, or one per row.")
    return np.broadcast_to(end, n_rows)


def read_visits(visits: Visits | None) -> Floats | None:
    """In the form that a `Schedule` has."""
    if visits is None:
        return None
    if callable(visits):
        raise TypeError("Only power takes a function as visits. Call it, and pass its times.")
    given: Any = visits if np.iterable(visits) else [visits]
    if isinstance(given, Mapping | str) or not len(given):
        raise ValueError(f"visits must be a list of times, or one for each row, not {visits!r}.")
    if isinstance(given, np.ndarray | pd.DataFrame) and given.ndim == 2:
        require_memory(3 * given.size, "Reading visits", "Simulate fewer subjects at a time.")
        times = as_numbers(np.ravel(given), "visits").reshape(given.shape)
    elif np.iterable(next(iter(given))):
        sizes = np.array([np.size(own) for own in given])
        require_memory(3 * len(sizes) * sizes.max(), "Reading visits", "Use fewer visits.")
        times = np.full((len(sizes), sizes.max()), np.nan)
        flat = np.concatenate([np.ravel(own) for own in given])
        times[np.arange(sizes.max()) < sizes[:, None]] = as_numbers(flat, "visits")
    else:
        return np.unique(read_times(given))
    refuse_rows(
        np.count_nonzero((times < 0) | np.isinf(times), axis=1) > 0,
        "visits has a negative or infinite time",
        "Give times since the origin, and NaN for a visit that does not take place.",
    )
    times.sort(axis=1)
    times[:, 1:][np.diff(times) == 0] = np.nan
    return times


def joined(batches: Sequence[Rows]) -> Rows:
    return {name: np.concatenate([rows[name] for rows in batches]) for name in batches[0]}
