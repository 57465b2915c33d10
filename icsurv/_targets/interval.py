"""The target for one event per subject, known to lie in an interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._support.parameters import check_flag
from icsurv._targets.columns import as_numbers, as_times, refuse_rows
from icsurv._targets.delays import for_each_row, holds_delays, read_windows, with_deadline
from icsurv._targets.durations import Unit
from icsurv._targets.episode_rows import read_episode_rows, spell_table
from icsurv._targets.illness_death import (
    as_illness_death_target,
    endpoint_target,
    enters_ill,
    warn_of_conversion,
)
from icsurv._targets.order import remember_source, same_order
from icsurv._targets.origins import UNSTATED
from icsurv._targets.suspects import warn_of_codes, warn_of_tests_at_zero
from icsurv._targets.tables import (
    checked_table,
    named_column,
    number_column,
    time_column,
)
from icsurv._targets.times import (
    INSTANT,
    build_target,
    fields_of,
    merge_rounding,
    read_ends,
    refuse_target,
)
from icsurv._targets.trajectory import subject_table
from icsurv._targets.visits import Visits
from icsurv._typing import Target


class IntervalSurv:
    """Build the target ``y`` for events known to lie in ``(left, right]``.

    Every builder returns a NumPy structured array with one row per subject and the float
    fields ``left``, ``right`` and ``entry``.

    ================== ======================= =====================
    Observation        ``left``                ``right``
    ================== ======================= =====================
    Interval-censored  last seen event-free    first seen with event
    Left-censored      0, ``-inf`` or missing  first seen with event
    Right-censored     last seen event-free    ``inf`` or missing
    Exact              the event time          the event time
    ================== ======================= =====================

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> y = IntervalSurv.from_arrays(left=[2, None, 5, 3], right=[4, 1, None, 3])
    >>> y["left"], y["right"]
    (array([2., 0., 5., 3.]), array([ 4.,  1., inf,  3.]))
    """

    @staticmethod
    @same_order
    def from_arrays(
        left: ArrayLike,
        right: ArrayLike,
        entry: ArrayLike | None = None,
        *,
        deadline: ArrayLike | None = None,
        unit: Unit = None,
    ) -> Target:
        """Build the target from the ends of the intervals.

        Parameters
        ----------
        left, right : array-like of shape (n_samples,)
            The event lies in ``(left, right]``, or at their common value if they are equal.
        entry : array-like of shape (n_samples,), optional
            Delayed entry: the subject is in the sample only because it was still event-free
            at this time. An entry of 0 is no delay.
        deadline : float or array-like of shape (n_samples,), optional
            Right truncation: the subject is in the sample only because its event had come by this
            time. A missing one is no deadline. Only `ParametricIC` takes such a target.
        unit : str or timedelta, optional
            The unit in which to count any timedeltas: "seconds", "minutes", "hours", "days",
            "weeks", "months" (30.4375 days) or "years" (365.25 days). Numbers stay as they are.

        Returns
        -------
        y : structured array of shape (n_samples,)
            Open ends are stored as 0 and ``inf``. Times that agree to 11 significant digits
            are stored as equal.

        Examples
        --------
        Current status data: one visit each, at which the event has or has not happened.

        >>> import numpy as np
        >>> from icsurv import IntervalSurv
        >>> age, positive = np.array([4.0, 9.0]), np.array([False, True])
        >>> IntervalSurv.from_arrays(np.where(positive, 0, age), np.where(positive, age, np.inf))
        array([(4., inf, 0.), (0.,  9., 0.)],
              dtype=[('left', '<f8'), ('right', '<f8'), ('entry', '<f8')])
        """
        y = _checked(left, right, entry, unit)
        never_open = np.isfinite(y["right"]).all() and (y["left"] < y["right"]).any()
        warn_of_codes(np.append(y["left"], y["right"]), y["right"] if never_open else None)
        if (y["right"] == 0).any():
            warn_of_tests_at_zero(as_numbers(left, "left", unit=unit), y["right"])
        if deadline is None:
            return y
        return with_deadline(y, as_numbers(for_each_row(deadline, len(y)), "deadline", unit=unit))

    @staticmethod
    @same_order
    def from_windows(
        origin_left: ArrayLike,
        origin_right: ArrayLike,
        event_left: ArrayLike,
        event_right: ArrayLike,
        *,
        deadline: ArrayLike | None = None,
        growth: ArrayLike = UNSTATED,
        unit: Unit = None,
    ) -> Target:
        """Build the target for a delay whose two ends each lie in a window, for `ParametricIC`.

        Parameters
        ----------
        origin_left, origin_right : array-like of shape (n_samples,)
            The origin, such as an infection, lies between these times.
        event_left, event_right : array-like of shape (n_samples,)
            The event, such as the first symptom, lies between these. A missing `event_right` means
            that it has not come yet.
        deadline : time or array-like of shape (n_samples,), optional
            The subject is in the sample only because its event had come by this time. One number
            or date holds for everyone. It must be the true last time at which a case could be
            listed. Without it, there is a warning if the events stop dead, unless the stated
            `growth` is 0 or less. Pass ``inf`` if no case can have been missed.
        growth : float or array-like of shape (n_samples,), default=0.0
            The rate at which origins were growing more common, per unit of time: log(2) divided by
            the doubling time, and negative in a decline. The origin's density in its window is
            proportional to exp(growth * time), so at 0 it is equally likely anywhere. If you
            leave it out, there is a warning when the windows show growth or decline that matters.
            Any value that an epidemic could have, even 0, is taken on trust.
        unit : str or timedelta, optional
            The unit in which to count, as in `from_arrays`, if the times are dates.

        Returns
        -------
        y : structured array of shape (n_samples,)
            ``left`` and ``right`` hold the shortest and the longest that the delay can be.

        Notes
        -----
        All times are on one calendar. A date is the instant at which its day starts, so a window of
        one whole day ends at the next date. Equal ends mean an exact time.

        Examples
        --------
        >>> from icsurv import IntervalSurv
        >>> days = ["2024-03-01"], ["2024-03-04"], ["2024-03-08"], ["2024-03-09"]
        >>> y = IntervalSurv.from_windows(*days, unit="days")
        >>> y["left"], y["right"]
        (array([4.]), array([8.]))

        In an epidemic that doubles every five days:

        >>> import numpy as np
        >>> IntervalSurv.from_windows(*days, growth=np.log(2) / 5, unit="days")["growth"].round(2)
        array([0.14])
        """
        ends = {
            "origin_left": origin_left,
            "origin_right": origin_right,
            "event_left": event_left,
            "event_right": event_right,
        }
        return read_windows({**ends, "deadline": deadline}, growth, unit)

    @staticmethod
    def from_dataframe(
        left: str, right: str, data: Any, entry: str | None = None, *, unit: Unit = None
    ) -> Target:
        """Build the target from a table with one row per subject.

        Parameters
        ----------
        left, right : str
            Columns that hold the ends of the intervals, as in `from_arrays`.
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
        >>> from icsurv import IntervalSurv
        >>> table = pd.DataFrame({"negative": [1, 6], "positive": [3, None]})
        >>> IntervalSurv.from_dataframe("negative", "positive", table)["right"]
        array([ 3., inf])
        """
        data = checked_table(data, left, right)
        return IntervalSurv.from_arrays(
            number_column(data, left, unit),
            number_column(data, right, unit),
            None if entry is None else time_column(data, entry, unit),
        )

    @staticmethod
    def from_visits(
        data: Any,
        *,
        subject: str,
        time: str,
        status: str,
        covariates: Sequence[str] = (),
        time_varying: Sequence[str] = (),
        entry: str | float | None = None,
        origin: str | None = None,
        unit: Unit = None,
    ) -> tuple[pd.DataFrame, Target]:
        """Build ``(X, y)`` from a table with one row per visit, in any order.

        Parameters
        ----------
        data : pandas or polars DataFrame
            The table.
        subject, time : str
            Columns that identify the subject and give the visit's time since the origin.
        status : str
            Column that is 1 (or True) once the event has happened and 0 (or False) before.
            A missing status means not examined. Visits before the origin must be event-free.
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing at some of its visits.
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
        >>> from icsurv import IntervalSurv
        >>> visits = pd.DataFrame(
        ...     {"id": [1, 1, 2], "month": [3, 6, 4], "ill": [0, 1, 0], "age": [50, 50, 61]}
        ... )
        >>> X, y = IntervalSurv.from_visits(
        ...     visits, subject="id", time="month", status="ill", covariates=["age"]
        ... )
        >>> y["left"], y["right"]
        (array([3., 4.]), array([ 6., inf]))
        """
        data = checked_table(data, subject, time)
        remedy = "Code it as 0 and 1, or as False and True, and leave it missing if not examined."
        found = as_numbers(named_column(data, status), f"Column {status!r}", remedy)
        examined = ~np.isnan(found)
        refuse_rows(
            examined & ~np.isin(found, (0, 1)), f"Column {status!r} is not 0 or 1", remedy, found
        )
        visits = Visits.read(
            data, subject, time, found, examined=examined, entry=entry, origin=origin, unit=unit
        )
        left, right = merge_rounding(np.stack([visits.last(found == 0), visits.first(found == 1)]))
        visits.refuse_subjects(
            left >= right,
            f"Column {status!r} is 0 at or after a visit where it is 1",
            "The status must stay 1 after the event, so correct any mistakes. If the test itself "
            "can be wrong, keep every visit, and fit MultiStateIC with misclassification.",
        )
        visits.refuse_subjects(
            right < 0,
            f"Column {status!r} is 1 at a negative time",
            "The event came before the origin, so they were never at risk. Correct the times, or "
            "remove these subjects.",
        )
        start = np.zeros(len(left)) if visits.entry is None else visits.entry
        visits.refuse_subjects(
            (right <= start) & (start > 0),
            f"Column {status!r} is already 1 at entry",
            "Being in the sample given that state, they say nothing of when events happen: remove "
            "them. If the sample was drawn whatever the status, leave out entry instead.",
        )
        visits.check_for_entry(found, once=True)
        if (right == 0).any():
            left[left == 0], right[right == 0] = INSTANT, INSTANT
        y = _checked(np.maximum(left, start), right, start)
        X = subject_table(visits, data, covariates, time_varying)
        return remember_source(X, y, visits.subject, data)

    @staticmethod
    def from_episodes(
        data: Any,
        *,
        subject: str,
        start: str,
        stop: str,
        event: str,
        covariates: Sequence[str] = (),
        time_varying: Sequence[str] = (),
        unit: Unit = None,
        repeated: bool = False,
    ) -> tuple[pd.DataFrame, Target]:
        """Build ``(X, y)`` from rows that each cover a subject's time in ``(start, stop]``.

        This is the counting-process form of R's survival package. Event times are exact, and a
        subject enters at its first start.

        Parameters
        ----------
        data : DataFrame
            The rows, in any order. Those of a subject must follow each other without a gap.
        subject, start, stop : str
            Columns that identify the subject and bound the row's time.
        event : str
            Column that is 1 if the event happened at `stop`, which must then be the subject's last.
        covariates, time_varying : sequence of str
            Columns that are fixed within a subject, and those that hold each row's own value.
        unit : str or timedelta, optional
            For timedeltas, as in `from_arrays`.
        repeated : bool, default=False
            Let a subject have several events, and gaps in which it is not at risk. Each spell, up
            to an event or a gap, becomes a row that enters at its start, and `X` has `subject` as
            a column. ``CoxPHIC(cluster=subject)`` is then the model of Andersen and Gill, with
            robust standard errors, and its cumulative hazard is the mean number of events.
            For the chance of no event at all, fit the first events alone.

        Returns
        -------
        X : pandas DataFrame
            One row per subject, indexed and sorted by `subject`; or one per spell.
        y : structured array of shape (n_rows,)
            With `repeated` it has a further field, ``subject``, so that any copy or part of it
            says whose spells it holds.

        Examples
        --------
        >>> import pandas as pd
        >>> from icsurv import IntervalSurv
        >>> rows = pd.DataFrame({"id": 7, "a": [0, 5], "b": [5, 9], "died": [0, 1], "on": [0, 1]})
        >>> X, y = IntervalSurv.from_episodes(
        ...     rows, subject="id", start="a", stop="b", event="died", time_varying=["on"]
        ... )
        >>> X["on"].tolist(), y.tolist()
        ([Trajectory(0: 0, 5: 1)], [(9.0, 9.0, 0.0)])
        """
        check_flag("repeated", repeated)
        data = checked_table(data, subject, start, stop)
        rows, spells, (end, happened, entry) = read_episode_rows(
            data, subject, start, stop, event, unit, repeated
        )
        y = _checked(end, np.where(happened, end, np.inf), entry)
        if repeated:
            X = spell_table(rows, spells, data, covariates, time_varying)
            ends = {name: y[name] for name in ("left", "right", "entry")}
            y = build_target(**ends, subject=spells.ids.to_numpy())
        else:
            X = subject_table(rows, data, covariates, time_varying)
        return remember_source(X, y, spells.subject, data)

    @staticmethod
    def from_illness_death(y: Target, endpoint: str = "progression_free") -> Target:
        """Reduce progression and death to one event, with no imputation.

        Overall survival is exact. For progression-free survival, a death whose status is unknown
        becomes the interval from the last progression-free visit to the death. That interval ends
        because of the outcome, and a survivor's time after its last visit is lost, so the curve
        comes out too low even if no visit is missed. There is a warning if the data have such
        deaths. `IllnessDeathSieve` and the tables and tests of groups have no such bias.

        Parameters
        ----------
        y : structured array of shape (n_samples,)
            From `IllnessDeathSurv`.
        endpoint : {"progression_free", "overall"}, default="progression_free"
            The first of progression and death, or death alone.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> from icsurv import IllnessDeathSurv, IntervalSurv
        >>> y = IllnessDeathSurv.from_arrays([1, 3, 3], [2, None, None], [5, 4, 9], [1, 1, 0])
        >>> IntervalSurv.from_illness_death(y, "overall").tolist()
        [(5.0, 5.0, 0.0), (4.0, 4.0, 0.0), (9.0, inf, 0.0)]
        """
        y = as_illness_death_target(y)
        refuse_rows(
            enters_ill(y) & (endpoint == "progression_free"),
            "The subject had progressed by its entry",
            "It says nothing of progression-free survival. Keep the rows of X and y for which "
            "y['right'] > y['entry'].",
        )
        if endpoint == "progression_free":
            warn_of_conversion(y)
        return endpoint_target(y, endpoint)


def _checked(
    left: ArrayLike, right: ArrayLike, entry: ArrayLike | None, unit: Unit = None
) -> Target:
    lower, upper, start = read_ends(left, right, entry, unit)
    return build_target(left=lower, right=upper, entry=start)


def as_interval_target(y: Any) -> Target:
    """Check an `IntervalSurv` or scikit-survival array, and return a copy in normal form.

    In normal form a left-censored subject's interval starts at its entry.
    """
    fields = fields_of(y)
    if fields - {"entry", "subject"} == {"left", "right"}:
        entry = y["entry"] if "entry" in fields else None
        target = _checked(y["left"], y["right"], entry)
    elif len(fields) == 2 and y.dtype[0].kind == "b":
        event, duration = y.dtype.names
        time = as_times(y[duration], f"Field {duration!r} of y")
        target = _checked(time, np.where(y[event], time, np.inf), None)
    elif holds_delays(y):
        raise ValueError(
            "y has a deadline or an uncertain origin, which would be ignored here and bias the "
            "result. Only ParametricIC takes such a target, with its score, predictions, "
            "tests of coefficients and diagnose."
        )
    elif "death" in fields:
        raise ValueError(
            "y must be a structured array of this model's targets, of one event, but it holds "
            "progression and death. Fit IllnessDeathSieve; for one effect on progression-free "
            "survival, pass it shared={column: ['01', '02']}. Targets of one event come from "
            "IntervalSurv.from_arrays."
        )
    else:
        refuse_target(
            y,
            "IntervalSurv.from_arrays(left, right), or pass a scikit-survival (event, time) array",
        )
    np.maximum(target["left"], target["entry"], out=target["left"])
    return target


def as_delay_target(y: Any) -> Target:
    """The same for a target that may have a deadline or windows too."""
    if not holds_delays(y):
        return as_interval_target(y)
    target = y.copy()
    plain = as_interval_target(build_target(left=y["left"], right=y["right"], entry=y["entry"]))
    target["left"], target["right"] = plain["left"], plain["right"]
    return with_deadline(target, y["deadline"])


def require_events(y: Target) -> None:
    if not np.isfinite(y["right"]).any():
        raise ValueError(
            "y has no events: every row is right-censored. Check that right is finite for the "
            "subjects who had the event."
        )
