"""The target for recurrent events that are counted at visits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.columns import (
    as_numbers,
    check_lengths,
    number_column,
    refuse_rows,
)
from icsurv._targets.durations import Unit
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import fields_of, refuse_target
from icsurv._targets.visits import Visits
from icsurv._typing import Floats, Ints, Target


class PanelCounts:
    """Build the target ``y`` for events that are only counted at visits.

    Every builder returns a NumPy structured array with one row per subject and two object
    fields. ``times`` holds an array of the subject's visit times, in order, and ``counts`` the
    cumulative number of events from time 0 up to each. Visits that found no new event carry
    information, so include them. A status of 0 or 1 at each visit is a cumulative count.

    Examples
    --------
    >>> from icsurv import PanelCounts
    >>> y = PanelCounts.from_arrays([[2, 5, 9], [3]], [[1, 0, 2], [4]], cumulative=False)
    >>> y["counts"][0]
    array([1., 1., 3.])
    """

    @staticmethod
    def from_arrays(times: Any, counts: Any, *, cumulative: bool, unit: Unit = None) -> Target:
        """Build the target from one array of visits per subject.

        Parameters
        ----------
        times, counts : sequence of array-like, or array-like of shape (n_samples, n_visits)
            Each subject's visit times, in any order, and the counts at them. A place where both
            are missing is padding.
        cumulative : bool
            True if a count is the total since time 0, and False if it is the number of new
            events since the subject's previous visit.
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
        return _read_arrays(times, counts, cumulative, unit).to_target()

    @staticmethod
    def from_visits(
        data: Any,
        *,
        subject: str,
        time: str,
        count: str,
        cumulative: bool,
        covariates: Sequence[str] = (),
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
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing at some of its visits.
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
        visits = Visits.read(data, subject, time, unit)
        counts = number_column(data, count)
        y = Panel.read(visits, counts, cumulative).to_target()
        return visits.covariates(data, covariates), y


def check_panel_target(y: Any) -> Target:
    """Refuse anything but an array with the fields of `PanelCounts`."""
    if fields_of(y) != {"times", "counts"}:
        refuse_target(y, "PanelCounts.from_arrays(times, counts, cumulative=...)")
    return y


def as_panel(y: Target) -> Panel:
    """Check a `PanelCounts` array, and return its visits."""
    return _read_arrays(y["times"], y["counts"], True)


def _read_arrays(times: Any, counts: Any, cumulative: bool, unit: Unit = None) -> Panel:
    (when, sizes), (found, count_sizes) = flatten(times, "times", unit), flatten(counts, "counts")
    check_lengths(times=sizes, counts=count_sizes)
    refuse_rows(
        sizes != count_sizes, "times and counts differ in length", "Give one count for each visit."
    )
    real = ~(np.isnan(when) & np.isnan(found))
    subject = np.arange(len(sizes)).repeat(sizes)
    visits = Visits(pd.RangeIndex(len(sizes)), subject[real], when[real])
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
