"""The target for progression and death."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._targets.columns import as_flags, as_numbers, as_times, check_lengths, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._targets.order import remember_source, same_order
from icsurv._targets.suspects import warn_of_codes, warn_of_deaths_at_visits, warn_of_open_ends
from icsurv._targets.tables import (
    checked_table,
    flag_column,
    named_column,
    number_column,
    time_column,
)
from icsurv._targets.times import build_target, fields_of, merge_rounding, read_ends, refuse_target
from icsurv._targets.trajectory import subject_table
from icsurv._targets.transition_rows import read_transition_rows
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats, Target

ENDPOINTS = ("overall", "progression_free")


class IllnessDeathSurv:
    """Build the target ``y`` for a progression that may be followed, or forestalled, by death.

    Every builder returns a NumPy structured array with one row per subject, the float fields
    ``left``, ``right``, ``time`` and ``entry``, and the boolean field ``death``. Follow-up ends
    at ``time``, in death or censoring.

    ============================== ========================== =====================
    Progression                    ``left``                   ``right``
    ============================== ========================== =====================
    Found at a visit               last seen progression-free first seen progressed
    At a known time                that time                  that time
    Found at the end of follow-up  last seen progression-free ``time``
    Before entry                   0 or missing               ``entry`` or earlier
    Known not to have happened     ``time``                   ``inf`` or missing
    Unknown after the last visit   last seen progression-free ``inf`` or missing
    ============================== ========================== =====================

    Examples
    --------
    A subject who progressed between 1 and 2 and died at 5, and one who died at 4 and was last
    examined at 3.

    >>> from icsurv import IllnessDeathSurv
    >>> y = IllnessDeathSurv.from_arrays(left=[1, 3], right=[2, None], time=[5, 4], death=[1, 1])
    >>> y.tolist()
    [(1.0, 2.0, 5.0, True, 0.0), (3.0, inf, 4.0, True, 0.0)]
    """

    @staticmethod
    @same_order
    def from_arrays(
        left: ArrayLike,
        right: ArrayLike,
        time: ArrayLike,
        death: ArrayLike,
        entry: ArrayLike | None = None,
        *,
        unit: Unit = None,
    ) -> Target:
        """Build the target from one array per field.

        Parameters
        ----------
        left : array-like of shape (n_samples,)
            The last time known to be progression-free; 0 if there is none.
        right : array-like of shape (n_samples,)
            The first time known to have progressed, or else ``inf`` or missing. If it equals
            `left`, that is the exact time of progression.
        time : array-like of shape (n_samples,)
            The time of death, or the last time known to be alive.
        death : array-like of shape (n_samples,)
            1 or True if the subject died at `time`, 0 or False if not.
        entry : array-like of shape (n_samples,), optional
            Delayed entry: the subject is in the sample only because it was alive at this
            time. One whose `right` is no later enters progressed, and informs only the death rate
            after progression. Any other enters progression-free.
        unit : str or timedelta, optional
            The unit in which to count any timedeltas: "seconds", "minutes", "hours", "days",
            "weeks", "months" (30.4375 days) or "years" (365.25 days). Numbers stay as they are.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> from icsurv import IllnessDeathSurv
        >>> IllnessDeathSurv.from_arrays([78], [81], [85], [True], entry=[70]).tolist()
        [(78.0, 81.0, 85.0, True, 70.0)]
        """
        y = _checked(left, right, time, death, entry, unit)
        warn_of_codes(np.concatenate([y["left"], y["right"], y["time"]]))
        return y

    @staticmethod
    def from_dataframe(
        left: str,
        right: str,
        time: str,
        death: str,
        data: Any,
        entry: str | None = None,
        *,
        unit: Unit = None,
    ) -> Target:
        """Build the target from a table with one row per subject.

        Parameters
        ----------
        left, right, time, death : str
            Columns that hold the fields, as in `from_arrays`.
        data : pandas or polars DataFrame
            The table.
        entry : str, optional
            Column that holds the entry times.
        unit : str or timedelta, optional
            For timedeltas, as in `from_arrays`.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> import pandas as pd
        >>> from icsurv import IllnessDeathSurv
        >>> table = pd.DataFrame({"well": [1], "ill": [2], "end": [5], "dead": [0]})
        >>> IllnessDeathSurv.from_dataframe("well", "ill", "end", "dead", table).tolist()
        [(1.0, 2.0, 5.0, False, 0.0)]
        """
        data = checked_table(data, left, time)
        return IllnessDeathSurv.from_arrays(
            number_column(data, left, unit),
            number_column(data, right, unit),
            time_column(data, time, unit),
            flag_column(data, death),
            None if entry is None else time_column(data, entry, unit),
        )

    @staticmethod
    def from_visits(
        data: Any,
        *,
        subject: str,
        time: str,
        state: str,
        covariates: Sequence[str] = (),
        time_varying: Sequence[str] = (),
        entry: str | float | None = None,
        origin: str | None = None,
        unit: Unit = None,
    ) -> tuple[pd.DataFrame, Target]:
        """Build ``(X, y)`` from a table with one row per visit or death, in any order.

        Parameters
        ----------
        data : pandas or polars DataFrame
            The table.
        subject, time : str
            Columns that identify the subject and give the row's time since the origin.
        state : str
            Column that is 0 if the subject was found progression-free, 1 if found progressed,
            and 2 at the exact time of death. A missing state means alive but not examined. If
            the status at death is known, add a row with 0 or 1 at the time of death. A subject
            found progressed at or before its entry enters in state 1. If deaths are known up to
            a date after the visits, give each survivor a row at that date with a missing state.
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing in some of its rows.
        time_varying : sequence of str
            Columns that change between visits. Each becomes a column of `Trajectory` objects.
        entry : str, optional
            Delayed entry: each subject is in the sample given its state at this time. Name a
            column, or give ``"first_visit"`` for the subject's first examination, or a number for
            all. Without it, follow-up runs from the origin, and there is a warning if that seems
            wrong.
        origin : str, optional
            Column that holds each subject's time zero. With it and `unit`, times may be dates.
        unit : str or timedelta, optional
            For timedeltas, as in `from_arrays`.

        Returns
        -------
        X : pandas DataFrame
            One row per subject, indexed and sorted by `subject`.
        y : structured array of shape (n_subjects,)

        Examples
        --------
        >>> import pandas as pd
        >>> from icsurv import IllnessDeathSurv
        >>> visits = pd.DataFrame(
        ...     {"id": [1, 1, 1, 2, 2], "year": [1, 2, 5, 3, 4], "state": [0, 1, 2, 0, None]}
        ... )
        >>> X, y = IllnessDeathSurv.from_visits(visits, subject="id", time="year", state="state")
        >>> y.tolist()
        [(1.0, 2.0, 5.0, True, 0.0), (3.0, inf, 4.0, False, 0.0)]
        """
        data = checked_table(data, subject, time)
        remedy = "Code progression-free as 0, progressed as 1 and dead as 2."
        found = as_numbers(named_column(data, state), f"Column {state!r}", remedy)
        valid = np.isin(found, (0, 1, 2)) | np.isnan(found)
        refuse_rows(~valid, f"Column {state!r} is not 0, 1 or 2", remedy, found)
        visits = Visits.read(
            data, subject, time, found, examined=found < 2, entry=entry, origin=origin, unit=unit
        )
        ends = visits.last(found == 0), visits.first(found == 1)
        left, right, alive, died = merge_rounding(
            np.stack([*ends, visits.last(found != 2), visits.first(found == 2)])
        )
        visits.refuse_subjects(
            left >= right,
            f"Column {state!r} is 0 at or after a visit where it is 1",
            "Progression is permanent in this model, so correct any mistakes. MultiStateIC allows "
            "for recovery, and for misclassification.",
        )
        visits.refuse_subjects(
            alive > died, "There is a visit after death", "Correct its time or remove it."
        )
        death, start = (
            np.isfinite(died),
            np.zeros(len(died)) if visits.entry is None else visits.entry,
        )
        visits.refuse_subjects(
            died < start,
            "Death comes before the origin or the entry",
            "Correct the times, or remove these subjects, who were never followed.",
        )
        visits.check_for_entry(np.minimum(found, 1), once=True, dead=found == 2)
        _check_deaths(visits, found, start)
        left, right, end = np.maximum([left, right, np.where(death, died, alive)], start)
        y = _checked(left, right, end, death, start)
        X = subject_table(visits, data, covariates, time_varying)
        return remember_source(X, y, visits.subject, data)

    @staticmethod
    def from_transitions(
        data: Any,
        *,
        subject: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        start: str = "start",
        stop: str = "stop",
        status: str = "status",
        covariates: Sequence[str] = (),
        unit: Unit = None,
    ) -> tuple[pd.DataFrame, Target]:
        """Build ``(X, y)`` from a table with one row per transition at risk, in any order.

        This is the format of Boruvka (2013) and of the R package coxinterval. Each subject has
        the rows 0 to 1 and 0 to 2, which run from entry to the last time known to be
        progression-free. A row from 1 to 2 runs from the first time known to have progressed to
        the end of follow-up. If the subject was followed further with its status unknown, the
        row that ends follow-up has no `from_state` instead. A subject who enters progressed has
        only the row from 1 to 2.

        Parameters
        ----------
        data : pandas or polars DataFrame
            The table.
        subject : str, default="id"
            Column that identifies the subject.
        from_state, to_state : str, default="from" and "to"
            Columns of states: 0 is progression-free, 1 progressed and 2 dead.
        start, stop : str, default="start" and "stop"
            Columns that bound the time known to be at risk. `stop` may be missing in the rows
            from state 0, if the subject was never seen progression-free after entry.
        status : str, default="status"
            Column that is 1 if the transition happened exactly at `stop`, and otherwise 0.
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject.
        unit : str or timedelta, optional
            For timedeltas, as in `from_arrays`.

        Returns
        -------
        X : pandas DataFrame
            One row per subject, indexed and sorted by `subject`.
        y : structured array of shape (n_subjects,)

        Examples
        --------
        >>> import pandas as pd
        >>> from icsurv import IllnessDeathSurv
        >>> rows = pd.DataFrame(
        ...     [(7, 0, 1, 0, 1, 0), (7, 0, 2, 0, 1, 0), (7, 1, 2, 2, 5, 1)],
        ...     columns=["id", "from", "to", "start", "stop", "status"],
        ... )
        >>> X, y = IllnessDeathSurv.from_transitions(rows)
        >>> y.tolist()
        [(1.0, 2.0, 5.0, True, 0.0)]
        """
        data = checked_table(data, subject, to_state)
        rows, fields = read_transition_rows(
            data, subject, from_state, to_state, start, stop, status, unit
        )
        y = IllnessDeathSurv.from_arrays(*fields)
        return remember_source(rows.covariates(data, covariates), y, rows.subject, data)


def _check_deaths(visits: Visits, found: Floats, start: Floats) -> None:
    """Each history begins with a row at its `start`, so that a single visit has a gap too."""
    later = visits.time > start[visits.subject]
    subject = np.append(np.arange(len(start)), visits.subject[later])
    time, found = np.append(start, visits.time[later]), np.append(0 * start, found[later])
    rows = np.lexsort((found == 2, time, subject))
    columns = subject[rows], time[rows], np.isnan(found[rows]), found[rows] == 2
    warn_of_open_ends(*columns)
    warn_of_deaths_at_visits(
        *columns, "If so, use MultiStateSurv.from_visits without exact, and fit MultiStateIC."
    )


def _checked(
    left: ArrayLike,
    right: ArrayLike,
    time: ArrayLike,
    death: ArrayLike,
    entry: ArrayLike | None,
    unit: Unit = None,
) -> Target:
    lower, upper, start, end = read_ends(
        left, right, entry, unit, time=as_times(time, "time", unit)
    )
    died = as_flags(death, "death")
    check_lengths(left=lower, death=died)
    follow_up = "time is that of death, or the last time known to be alive"
    refuse_rows(
        np.isfinite(upper) & (upper > end),
        "right is after time",
        f"Nobody is seen to progress after death or censoring: {follow_up}. If no progression "
        "was seen, write right as inf.",
    )
    refuse_rows(lower > end, "left is after time", f"Correct one of them: {follow_up}.")
    refuse_rows(start > end, "entry is after time", f"Correct one of them: {follow_up}.")
    return build_target(left=lower, right=upper, time=end, death=died, entry=start)


def enters_ill(y: Target) -> Bools:
    """Mark the subjects who have progressed by their entry, so that it is no new event."""
    return y["right"] <= y["entry"]


def progressions(y: Target) -> Bools:
    """Mark the subjects who were seen to progress during follow-up."""
    return np.isfinite(y["right"]) & ~enters_ill(y)


def as_illness_death_target(y: Any) -> Target:
    """Check an `IllnessDeathSurv` array, and return a copy in which no end is before entry."""
    fields = fields_of(y)
    if fields - {"entry"} != {"left", "right", "time", "death"}:
        refuse_target(y, "IllnessDeathSurv.from_arrays(left, right, time, death)")
    entry = y["entry"] if "entry" in fields else None
    target = _checked(y["left"], y["right"], y["time"], y["death"], entry)
    for end in ("left", "right"):
        np.maximum(target[end], target["entry"], out=target[end])
    return target


def endpoint_target(y: Target, endpoint: str) -> Target:
    """One event from a target in normal form. Those who enter ill get an exact time at entry."""
    check_option("endpoint", endpoint, ENDPOINTS)
    died = np.where(y["death"], y["time"], np.inf)
    if endpoint == "overall":
        return build_target(left=y["time"], right=died, entry=y["entry"])
    return build_target(left=y["left"], right=np.minimum(y["right"], died), entry=y["entry"])


def needs_states(y: Target) -> bool:
    """Whether progression-free survival needs the illness-death likelihood.

    It does not if nobody died, or if all was seen exactly.
    """
    return bool(y["death"].any() and (y["left"] < np.minimum(y["right"], y["time"])).any())


def last_examined(y: Target) -> Floats:
    """The last time that tells of each subject's progression."""
    return np.where(np.isfinite(y["right"]), y["right"], y["left"])


def warn_of_conversion(y: Target) -> None:
    """Warn if progression-free survival is biased as one event."""
    well = np.isinf(y["right"])
    unknown = well & (y["left"] < y["time"])
    lost = (y["time"] - y["left"])[unknown].sum() > 0.05 * (last_examined(y) - y["entry"]).sum()
    if (unknown & y["death"]).any():
        cause = f"{(unknown & y['death']).sum():,} deaths came with the progression status unknown"
    elif lost and (well & y["death"]).any():
        cause = (
            "Deaths count after the last visit, but the time that survivors lived after it is lost"
        )
    else:
        return
    warn(
        "states_as_one_event",
        f"{cause}. As one event, progression-free survival then comes out too low, and hazard "
        "ratios can be biased. Give the illness-death target itself to IllnessDeathSieve, "
        "group_table, logrank_test, survival_by_group or the metrics.",
    )
