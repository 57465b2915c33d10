"""The target for recurrent events that are counted at visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.columns import as_flags, as_numbers, as_times, check_lengths, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._targets.order import check_order, remember_source
from icsurv._targets.panel_deaths import read_with_deaths
from icsurv._targets.panel_rows import Deaths, Panel
from icsurv._targets.suspects import warn_of_codes, warn_of_exact_events
from icsurv._targets.tables import checked_table, number_column
from icsurv._targets.times import fields_of, merge_rounding, refuse_target, tie_to
from icsurv._targets.trajectory import subject_table
from icsurv._targets.visits import Visits
from icsurv._typing import Floats, Ints, Target


class PanelCounts:
    """Build the target ``y`` for events that are only counted at visits.

    Every builder returns a NumPy structured array with one row per subject and two object
    fields. ``times`` holds an array of the subject's visit times, in order, and ``counts`` the
    cumulative number of events from time 0 up to each. Visits that found no new event carry
    information, so include them. A status of 0 or 1 at each visit is a cumulative count.
    With delayed entry there is a float field ``entry`` too, and ``counts`` runs from that time.
    With deaths there are two more: the ``end`` of follow-up, and whether the subject ``died`` then.

    Examples
    --------
    >>> from icsurv import PanelCounts
    >>> y = PanelCounts.from_arrays([[2, 5, 9], [3]], [[1, 0, 2], [4]], cumulative=False)
    >>> y["counts"][0]
    array([1., 1., 3.])
    """

    @staticmethod
    def from_arrays(
        times: Any,
        counts: Any,
        *,
        cumulative: bool,
        entry: ArrayLike | None = None,
        unit: Unit = None,
    ) -> Target:
        """Build the target from one array of visits per subject.

        Parameters
        ----------
        times, counts : sequence of array-like, or array-like of shape (n_samples, n_visits)
            Each subject's visit times, in any order, and the counts at them. A place where both
            are missing is padding.
        cumulative : bool
            True if a count is the total since time 0, and False if it is the number of new
            events since the subject's previous visit.
        entry : array-like of shape (n_samples,), optional
            Delayed entry: the subject's events are counted from this time, not from 0. If it has
            a visit then, the events found up to that one are left out.
        unit : str or timedelta, optional
            The unit in which to count any timedeltas: "seconds", "minutes", "hours", "days",
            "weeks", "months" (30.4375 days) or "years" (365.25 days). Numbers stay as they are.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> from icsurv import PanelCounts
        >>> y = PanelCounts.from_arrays([[5, 2], [3, None]], [[4, 1], [0, None]], cumulative=True)
        >>> y["times"].tolist()
        [array([2., 5.]), array([3.])]
        """
        check_order(times=times, counts=counts, entry=entry)
        panel = _read_arrays(times, counts, cumulative, entry, unit)
        warn_of_exact_events(panel.new[panel.followed])
        warn_of_codes(panel.time)
        return panel.to_target()

    @staticmethod
    def from_visits(
        data: Any,
        *,
        subject: str,
        time: str,
        count: str,
        cumulative: bool,
        death: str | None = None,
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
        subject, time, count : str
            Columns that identify the subject, and give the visit's time since the origin and
            its count.
        cumulative : bool
            As in `from_arrays`.
        death : str, optional
            Column that is true, or 1, in a row at the time of a death. Each subject's last row
            then ends its follow-up, and may have a missing count: the events since the visit
            before are unseen. Give a survivor such a row at the last time known to be alive.
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing at some of its visits.
        time_varying : sequence of str
            Columns that change between visits. Each becomes a column of `Trajectory` objects.
        entry : str, optional
            Delayed entry: events are counted from this time, as in `from_arrays`. Name a column,
            or give ``"first_visit"`` for the subject's first examination, or a number for
            all. Without it, follow-up runs from the origin. There is a warning only if the first
            visits are late and found under a quarter of the events that later rates imply. A
            shorter delay looks like a rate that rises, so do not rely on the warning.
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
        >>> from icsurv import PanelCounts
        >>> visits = pd.DataFrame({"id": [1, 2, 1], "month": [6, 4, 3], "new": [2, 0, 1]})
        >>> X, y = PanelCounts.from_visits(
        ...     visits, subject="id", time="month", count="new", cumulative=False
        ... )
        >>> y["counts"].tolist()
        [array([1., 3.]), array([0.])]
        """
        data = checked_table(data, subject, time)
        counts = number_column(data, count)
        examined = ~np.isnan(counts)
        visits = Visits.read(
            data, subject, time, counts, examined=examined, entry=entry, origin=origin, unit=unit
        )
        when = np.where(counts == 0, visits.time.clip(0), visits.time)
        if death is None:
            panel = Panel.read(replace(visits, time=when), counts, cumulative)
        else:
            panel = read_with_deaths(replace(visits, time=when), counts, cumulative, data, death)
        replace(visits, subject=panel.subject, time=panel.time).check_for_entry(
            panel.total, once=False
        )
        warn_of_exact_events(panel.new[panel.followed])
        y = panel.to_target()
        X = subject_table(visits, data, covariates, time_varying)
        return remember_source(X, y, visits.subject, data)


def check_panel_target(y: Any) -> Target:
    """Refuse anything but an array with the fields of `PanelCounts`."""
    if fields_of(y) - {"entry"} not in ({"times", "counts"}, {"times", "counts", "end", "died"}):
        refuse_target(y, "PanelCounts.from_arrays(times, counts, cumulative=...)")
    return y


def as_panel(y: Target) -> Panel:
    """Check a `PanelCounts` array, and return its visits."""
    entry = y["entry"] if "entry" in fields_of(y) else None
    panel = _read_arrays(y["times"], y["counts"], True, entry)
    if "died" not in fields_of(y):
        return panel
    # A count that was taken at death must still tie with it.
    end = tie_to(as_times(y["end"], "y['end']"), panel.last_visit)
    subjects = Visits(pd.RangeIndex(len(y)), panel.subject, panel.time)
    return panel.until(Deaths(end, as_flags(y["died"], "y['died']")), subjects)


def refuse_deaths(y: Target, purpose: str, remedy: str) -> None:
    """For what sees only the counts of those who lived to each visit."""
    if "died" in fields_of(y):
        raise ValueError(
            f"{purpose} does not take counts with deaths, because those who live to a visit can "
            f"differ from those who do not. {remedy}"
        )


def _read_arrays(times: Any, counts: Any, cumulative: bool, entry: Any, unit: Unit = None) -> Panel:
    (when, sizes), (found, count_sizes) = flatten(times, "times", unit), flatten(counts, "counts")
    check_lengths(times=sizes, counts=count_sizes)
    refuse_rows(
        sizes != count_sizes, "times and counts differ in length", "Give one count for each visit."
    )
    real = ~(np.isnan(when) & np.isnan(found))
    subject = np.arange(len(sizes)).repeat(sizes)
    if entry is not None:
        entry = as_times(entry, "entry", unit)
        check_lengths(times=sizes, entry=entry)
        when, entry = np.split(merge_rounding(np.append(when, entry)), [len(when)])
    visits = Visits(pd.RangeIndex(len(sizes)), subject[real], when[real], entry)
    return Panel.read(visits, found[real], cumulative)


def flatten(arrays: Any, name: str, unit: Unit = None) -> tuple[Floats, Ints]:
    """Join the subjects' arrays. Return the values, and how many each subject has."""
    if hasattr(arrays, "to_numpy"):
        arrays = arrays.to_numpy()
    if isinstance(arrays, np.ndarray) and arrays.ndim == 2:
        return as_numbers(arrays.ravel(), name, unit=unit), np.full(len(arrays), arrays.shape[1])
    try:
        arrays = list(arrays)
        sizes = np.fromiter(map(len, arrays), dtype=np.intp)
        values = np.concatenate(arrays or [[]])
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold one array per subject. For a table with one row per visit, use "
            "PanelCounts.from_visits."
        ) from None
    return as_numbers(values, f"{name} (over all visits)", unit=unit), sizes
