"""The target for one event per subject, known to lie in an interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.columns import (
    as_flags,
    as_numbers,
    as_times,
    check_lengths,
    named_column,
    refuse_rows,
)
from icsurv._targets.visits import Visits
from icsurv._typing import Floats, Target

_DTYPE = np.dtype([("left", np.float64), ("right", np.float64), ("entry", np.float64)])

# Relative gap below which two times are taken to be one time, rounded in two ways.
_ROUNDING = 1e-11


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
    def from_arrays(left: ArrayLike, right: ArrayLike, entry: ArrayLike | None = None) -> Target:
        """Build the target from the ends of the intervals.

        Parameters
        ----------
        left, right : array-like of shape (n_samples,)
            The event lies in ``(left, right]``, or at their common value if they are equal.
        entry : array-like of shape (n_samples,), optional
            Delayed entry: the subject is in the sample only because it was still event-free
            at this time. An entry of 0 is no delay.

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
        lower, upper = as_numbers(left, "left"), as_numbers(right, "right")
        check_lengths(left=lower, right=upper)
        start = np.zeros(len(lower)) if entry is None else as_times(entry, "entry")
        check_lengths(left=lower, entry=start)
        refuse_rows(
            np.isnan(lower) & np.isnan(upper),
            "Both left and right are missing",
            "Give at least one end, or remove the subject.",
        )
        lower[np.isnan(lower) | (lower == -np.inf)] = 0
        upper[np.isnan(upper)] = np.inf
        open_ends = "Write an open left end as 0 and an open right end as inf."
        refuse_rows(lower < 0, "left is negative", open_ends, lower)
        refuse_rows(upper < 0, "right is negative", open_ends, upper)
        refuse_rows(lower == np.inf, "left is infinite", "Give the last time seen event-free.")

        lower, upper, start = _merge_rounding(np.stack([lower, upper, start]))
        refuse_rows(
            lower > upper,
            "left is greater than right",
            f"The event lies in (left, right]: check the order of the ends. {open_ends}",
        )
        refuse_rows(
            ((lower > 0) & (start > lower)) | ((start >= upper) & (start > lower)),
            "entry is after left",
            "A subject is event-free at entry, so entry <= left, and right must be later "
            "unless the time is exact. Set left to the entry time if no later visit was negative.",
        )
        y = np.empty(len(lower), dtype=_DTYPE)
        y["left"], y["right"], y["entry"] = lower, upper, start
        return y

    @staticmethod
    def from_dataframe(left: str, right: str, data: Any, entry: str | None = None) -> Target:
        """Build the target from a table with one row per subject.

        Parameters
        ----------
        left, right : str
            Columns that hold the ends of the intervals, as in `from_arrays`.
        data : pandas or polars DataFrame
            The table.
        entry : str, optional
            Column that holds the entry times.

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
        return IntervalSurv.from_arrays(
            as_numbers(named_column(data, left), f"Column {left!r}"),
            as_numbers(named_column(data, right), f"Column {right!r}"),
            None if entry is None else as_times(named_column(data, entry), f"Column {entry!r}"),
        )

    @staticmethod
    def from_visits(
        data: Any, *, subject: str, time: str, status: str, covariates: Sequence[str] = ()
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
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing at some of its visits.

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
        visits = Visits.read(data, subject, time)
        happened = as_flags(named_column(data, status), f"Column {status!r}")
        left, right = _merge_rounding(np.stack([visits.last(~happened), visits.first(happened)]))
        visits.refuse_subjects(
            left >= right,
            f"Column {status!r} is 0 at or after a visit where it is 1",
            "The status must stay 1 after the event: correct or remove the conflicting visits.",
        )
        return visits.covariates(data, covariates), IntervalSurv.from_arrays(left, right)


def as_interval_target(y: Any) -> Target:
    """Check an `IntervalSurv` or scikit-survival array, and return a copy in normal form.

    In normal form a left-censored subject's interval starts at its entry.
    """
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if fields and set(fields) in ({"left", "right"}, {"left", "right", "entry"}):
        entry = y["entry"] if "entry" in fields else None
        target = IntervalSurv.from_arrays(y["left"], y["right"], entry)
    elif fields and len(fields) == 2 and y.dtype[0].kind == "b":
        time = as_times(y[fields[1]], f"Field {fields[1]!r} of y")
        target = IntervalSurv.from_arrays(time, np.where(y[fields[0]], time, np.inf))
    else:
        found = f"an array with fields {fields}" if fields else type(y).__name__
        problem = (
            "This estimator requires y to be passed, but the target y is None"
            if y is None
            else f"y must be a structured array of intervals, not {found}"
        )
        raise ValueError(
            f"{problem}. Build it with IntervalSurv.from_arrays(left, right), or pass a "
            "scikit-survival (event, time) array."
        )
    if not len(target):
        raise ValueError("y has 0 samples. Give at least one subject.")
    np.maximum(target["left"], target["entry"], out=target["left"])
    return target


def _merge_rounding(times: Floats) -> Floats:
    """Replace each run of almost equal times by its smallest, so that 0.1 + 0.2 ties with 0.3."""
    ordered = np.sort(times[(times > 0) & (times < np.inf)])
    gaps = np.diff(ordered)
    joined = gaps <= _ROUNDING * ordered[1:]
    if not gaps[joined].any():
        return times
    heads = ordered[np.r_[True, ~joined]]
    moved = np.isin(times, ordered[1:][joined & (gaps > 0)])
    merged = times.copy()
    merged[moved] = heads[np.searchsorted(heads, times[moved], side="right") - 1]
    return merged
