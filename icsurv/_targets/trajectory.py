"""One subject's covariate history."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.columns import as_numbers, as_vector, check_lengths, listing
from icsurv._targets.durations import Unit
from icsurv._targets.tables import checked_table, named_column
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats, Ints


class Trajectory:
    """A covariate that changes in time, as one cell of X.

    ``values[j]`` holds on ``(times[j], times[j + 1]]``, and the last value from then on. So a value
    that is measured at a visit acts only after that visit. X keeps one row per subject, and any
    splitter stays correct. A column may mix trajectories with plain values, which never change.

    Parameters
    ----------
    times : array-like of shape (n_values,)
        Distinct times since the origin. The first must be no later than the subject's entry.
    values : array-like of shape (n_values,)
        Numbers, or the levels of a factor. A missing one carries the last forward.

    Attributes
    ----------
    times, values : ndarray
        In order of time, without the missing values. They are read-only.
    levels : list or None
        The declared order of the levels, if the values were categorical.

    Examples
    --------
    >>> import numpy as np
    >>> from icsurv import Trajectory
    >>> dose = Trajectory([0, 6, 12], [10, None, 40])
    >>> dose
    Trajectory(0: 10, 12: 40)
    >>> dose.at([3, 12, 13])
    array([10., 10., 40.])
    >>> dose.transform(np.log10).until(6)
    Trajectory(0: 1)
    """

    __slots__ = ("levels", "times", "values")
    times: Floats
    values: np.ndarray
    levels: list[Any] | None

    def __init__(self, times: ArrayLike, values: Any) -> None:
        when, column = as_numbers(times, "times"), values
        if not isinstance(values, pd.Series | pd.Categorical):
            column = as_vector(np.array(values, dtype=object), "values").tolist()
        check_lengths(times=when, values=column)
        if not np.isfinite(when).all():
            raise ValueError(f"times must be finite, not {listing(when[~np.isfinite(when)])}.")
        visits = Visits(pd.Index([None]), np.zeros(len(when), dtype=np.intp), when)
        (only,) = trajectories(visits, pd.Series(column), "The trajectory")
        self.__setstate__(only.__getstate__())

    @staticmethod
    def from_dataframe(
        data: Any,
        *,
        subject: str,
        time: str,
        columns: Sequence[str],
        origin: str | None = None,
        unit: Unit = None,
    ) -> pd.DataFrame:
        """Read histories from a table of their own, such as laboratory results or prescriptions.

        Parameters
        ----------
        data : DataFrame
            One row per measurement, in any order.
        subject, time, origin, unit
            As in `IntervalSurv.from_visits`.
        columns : sequence of str
            The columns of values.

        Returns
        -------
        histories : DataFrame
            Indexed and sorted by `subject`, so that ``X.join(histories)`` adds them to X.

        Examples
        --------
        >>> import pandas as pd
        >>> from icsurv import Trajectory
        >>> labs = pd.DataFrame({"id": [1, 1, 2], "day": [0, 30, 0], "crp": [2.5, 8, 1]})
        >>> X = Trajectory.from_dataframe(labs, subject="id", time="day", columns=["crp"])
        >>> X["crp"].tolist()
        [Trajectory(0: 2.5, 30: 8), Trajectory(0: 1)]
        """
        data = checked_table(data, subject, time)
        visits = Visits.at(data, subject, np.empty(0))
        visits = Visits(visits.ids, visits.subject, visits.since_origin(data, time, origin, unit))
        return subject_table(visits, data, (), columns)

    def at(self, times: ArrayLike) -> np.ndarray:
        """Return the values in force at some times. Up to the first time, that is the first."""
        return self.values[np.maximum(self.times.searchsorted(np.asarray(times)) - 1, 0)]

    def until(self, time: float) -> Trajectory:
        """Return the history as it was known at a time, with its last value carried forward."""
        known = max(int(self.times.searchsorted(time, "right")), 1)
        return _assemble(self.times[:known], self.values[:known], self.levels)

    def transform(self, function: Callable[[np.ndarray], ArrayLike]) -> Trajectory:
        """Return the history of a function of the values, which gets them as one array."""
        return Trajectory(self.times, function(self.values))

    def __repr__(self) -> str:
        pairs = zip(self.times[:4].tolist(), self.values[:4].tolist(), strict=True)
        shown = [f"{time:.4g}: {value:{'.4g' * isinstance(value, float)}}" for time, value in pairs]
        more = [f"and {len(self.times) - 4} more"] * (len(self.times) > 4)
        return f"Trajectory({', '.join(shown + more)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trajectory) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return *self.times.tolist(), *self.values.tolist()

    def __float__(self) -> NoReturn:
        raise TypeError(
            "A Trajectory is not one number. Pass its column through a ColumnTransformer "
            "untouched, and scale it with column.map(lambda history: history.transform(function))."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"times": self.times, "values": self.values, "levels": self.levels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.times, self.values, self.levels = state["times"], state["values"], state["levels"]


def _assemble(times: Floats, values: np.ndarray, levels: list[Any] | None) -> Trajectory:
    """From arrays that need no checks."""
    made = Trajectory.__new__(Trajectory)
    made.times, made.values, made.levels = times, values, levels
    return made


def held_at(history: Trajectory, time: float) -> Trajectory:
    """The last value known at a time, as if it had never been another."""
    known = history.until(time)
    return _assemble(known.times[:1], known.values[-1:], known.levels)


def begun_at(history: Trajectory, time: float) -> Trajectory:
    """The first value, as if it had held from an earlier time and for ever."""
    return _assemble(np.array([float(time)]), history.values[:1], history.levels)


def subject_table(
    visits: Visits, data: Any, covariates: Sequence[Any], time_varying: Sequence[Any]
) -> pd.DataFrame:
    """X: the fixed covariates, and then a trajectory of each column that changes."""
    varying = [time_varying] if isinstance(time_varying, str) else list(time_varying)
    fixed = [covariates] if isinstance(covariates, str) else covariates
    table = visits.covariates(data, [name for name in fixed if name not in varying])
    for name in varying:
        table[name] = trajectories(visits, named_column(data, name), f"Column {name!r}")
    return table


def trajectories(visits: Visits, column: pd.Series, label: str) -> np.ndarray:
    """One for each subject. Of the time before any entry, only the last value is kept."""
    levels = (
        column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else None
    )
    known = column.notna().to_numpy()
    values = np.asarray(column[known] if not known.all() else column)
    is_number = levels is None and pd.api.types.infer_dtype(values) in _NUMBERS
    values, subject, time = (
        values.astype(float if is_number else object),
        visits.subject[known],
        visits.time[known],
    )

    def refuse(bad: Bools, problem: str, remedy: str) -> None:
        if bad.any() and visits.ids.tolist() == [None]:
            raise ValueError(f"{label} {problem}. {remedy}")
        visits.refuse_subjects(bad, f"{label} {problem}", remedy)

    def some(rows: Ints) -> Bools:
        return np.bincount(rows, minlength=len(visits.ids)) > 0

    refuse(~some(subject), "has no value", "Give one from the entry on, or remove the subject.")
    refuse(some(subject[~np.isfinite(time)]), "has a value with no time", "Give it one.")
    onward = np.diff(subject)
    if ((onward < 0) | ((onward == 0) & (np.diff(time) < 0))).any():
        order = np.lexsort((time, subject))
        subject, time, values = subject[order], time[order], values[order]
    same = np.diff(subject) == 0
    repeated = same & (np.diff(time) == 0)
    refuse(
        some(subject[1:][repeated & (values[1:] != values[:-1])]),
        "has two values at one time",
        "Keep one.",
    )
    if visits.entry is not None:
        repeated |= same & (time[1:] <= visits.entry[subject[1:]])
    kept = np.append(~repeated, True)[: len(time)]
    time, values, stops = time[kept], values[kept], np.bincount(subject[kept]).cumsum().tolist()
    time.flags.writeable = values.flags.writeable = False
    made = (
        _assemble(time[a:b], values[a:b], levels) for a, b in zip([0, *stops], stops, strict=False)
    )
    return np.fromiter(made, dtype=object, count=len(stops))


_NUMBERS = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
