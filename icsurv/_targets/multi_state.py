"""The target for any states that are seen at visits."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.columns import check_lengths, listing, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._targets.illness_death import as_illness_death_target, enters_ill, progressions
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.order import remember_source, same_order
from icsurv._targets.row_types import read_row_types
from icsurv._targets.state_labels import Code, Coding, in_order, read_states, warn_of_blanks
from icsurv._targets.state_rows import CERTAIN, ENTERED, PROMPTED, REPORTED, Key, StateRows
from icsurv._targets.state_visits import Rows, StateVisits
from icsurv._targets.tables import (
    checked_table,
    find_names,
    flag_column,
    label_column,
    named_column,
)
from icsurv._targets.times import fields_of, merge_rounding
from icsurv._targets.trajectory import subject_table
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Ints, Target

EVENT_FREE = "event-free"


class MultiStateSurv:
    """Build the target ``y`` for subjects who move among any states, and are seen at visits.

    Every builder returns a NumPy structured array with one row per subject, which can be sliced,
    joined and pickled. ``subject`` holds its label and ``times`` an array of the times of its
    rows. The other fields code what was seen then, for `MultiStateIC` and
    `stats.transition_counts` to read. Follow-up runs from a subject's first row to its last.

    Examples
    --------
    >>> import pandas as pd
    >>> from icsurv import MultiStateSurv
    >>> visits = pd.DataFrame({"id": 7, "year": [0, 2, 3.5], "grade": ["mild", "severe", "dead"]})
    >>> X, y = MultiStateSurv.from_visits(
    ...     visits, subject="id", time="year", state="grade", exact="dead"
    ... )
    >>> y["times"][0].tolist()
    [0.0, 2.0, 3.5]
    """

    @staticmethod
    def from_visits(
        data: Any,
        *,
        subject: str,
        time: str,
        state: str,
        exact: Hashable | Iterable[Hashable] = (),
        observed: str | None = None,
        partly_known: Mapping[Any, Iterable[Hashable]] | None = None,
        initial: Hashable | None = None,
        entry: str | float | None = None,
        certain: str | None = None,
        prompted: str | None = None,
        covariates: Sequence[str] = (),
        time_varying: Sequence[str] = (),
        origin: str | None = None,
        unit: Unit = None,
    ) -> tuple[pd.DataFrame, Target]:
        """Build ``(X, y)`` from a table with one row per visit or exact change, in any order.

        Copies of a row count once. A visit and the entry to an exact state may share a time, and
        the visit then comes first. Any other two states at one time are refused.

        Parameters
        ----------
        data : pandas or polars DataFrame
            The table.
        subject, time : str
            Columns that identify the subject and give the row's time since the origin.
        state : str
            Column of the states' labels, numbers or text. A missing state means that the subject
            was still followed, so that it had entered no `exact` state since its last row, but
            that nothing else was seen.
        exact : label, sequence of labels or True, default=()
            States whose time of entry is seen exactly, though the state just before is not, as a
            registered death is. With True, every change is seen exactly. A row that repeats an
            exact state means that the subject was still in it, so a return to one needs a row
            in between that shows the subject elsewhere.
        observed : str, optional
            Column that says how each row was seen, as msm's ``obstype`` 1, 2 and 3 do. At a
            ``"visit"``, anything may have happened since the row before. At a ``"change"``, the
            subject had stayed in the state of the row before, and moved just then if the two
            differ. At an ``"entry"``, it entered this state just then, from an unknown other one.
            A subject's first row needs no type, and neither does one whose state is missing or
            `exact`.
        partly_known : dict, optional
            For each code in `state` that stands for one of several states, a list of them. They
            must all be `exact`, or none. A code that allows the exact state in which the subject
            already was means that it was still there.
        initial : label, optional
            The true state of every subject at `entry`. Without it, follow-up starts at each
            subject's first examination, and the likelihood is conditional on that.
        entry : str or float, optional
            When each subject is in the `initial` state, by default 0. Name a column, or give
            ``"first_visit"`` for the subject's first examination, or a number for all. Earlier
            rows are left out of `y` with a warning, or refused if the last shows another state.
        certain : str, optional
            Column that is 1 (or True) at the visits whose state cannot be misclassified.
        prompted : str, optional
            Column that is 1 (or True) at the visits that were not scheduled. Such visits count up
            to the subject's last row, so end its follow-up with a row that is not prompted, with
            a missing state if need be. This column and `certain` may be missing where the state
            is missing or exact.
        covariates : sequence of str
            Columns to carry into `X`. They must not change within a subject, but may be
            missing in some of its rows.
        time_varying : sequence of str
            Columns that change between visits. Each becomes a column of `Trajectory` objects. A
            value holds from its row to the next, so no rate uses that of the last row.
        origin : str, optional
            Column that holds each subject's time zero. With it and `unit`, times may be dates.
        unit : str or timedelta, optional
            The unit in which to count any timedeltas: "seconds", "minutes", "hours", "days",
            "weeks", "months" (30.4375 days) or "years" (365.25 days). Numbers stay as they are.

        Returns
        -------
        X : pandas DataFrame
            One row per subject, indexed and sorted by `subject`.
        y : structured array of shape (n_subjects,)

        Examples
        --------
        Everyone starts in state 1, the code 23 stands for 2 or 3, and 4 is death.

        >>> import pandas as pd
        >>> from icsurv import MultiStateSurv
        >>> visits = pd.DataFrame(
        ...     {"id": [1, 1, 1, 2, 2, 2], "year": [1, 2, 5, 1, 3, 4], "grade": [1, 23, 4, 2, 3, 3]}
        ... )
        >>> X, y = MultiStateSurv.from_visits(
        ...     visits,
        ...     subject="id",
        ...     time="year",
        ...     state="grade",
        ...     exact=4,
        ...     partly_known={23: [2, 3]},
        ...     initial=1,
        ... )
        >>> y["times"][0].tolist()
        [0.0, 1.0, 2.0, 5.0]
        """
        if entry is not None and initial is None:
            raise ValueError(
                "entry needs initial, the state that everyone is in at that time. Give it, or "
                "leave out entry: follow-up then starts at each subject's first examination."
            )
        data, name = checked_table(data, subject, time), f"Column {state!r}"
        column = named_column(data, state)
        if not len(column):
            raise ValueError("The table has no rows. Give at least one subject.")
        if isinstance(initial, str) and find_names(data, initial) and initial not in set(column):
            raise ValueError(
                f"initial is one state for everyone, but {initial!r} is a column. Give each "
                "subject a first row with its own state instead, and leave out initial."
            )
        coding = Coding.read(column, name, exact, partly_known, initial)
        examined = ~coding.is_missing[coding.code]
        is_visit = examined & ~coding.is_exact[coding.code]
        if observed is not None and coding.exact is True:
            raise ValueError(
                "exact=True says that every row is a change. With observed, leave it out, or name "
                "only the states that are never entered without a row, such as death."
            )
        types = 0 if observed is None else read_row_types(data, observed)
        is_certain = _flags(data, certain, is_visit)
        is_prompted = _flags(data, prompted, is_visit & (types & REPORTED == 0))
        # A row that tells of anything needs its time.
        found = np.where(examined | is_prompted, 0, np.nan)
        visits = Visits.read(
            data, subject, time, found, examined=examined, entry=entry, origin=origin, unit=unit
        )
        visits = replace(visits, time=merge_rounding(visits.time))
        marks = CERTAIN * is_certain | PROMPTED * is_prompted | types
        y = StateVisits(visits, coding, name).histories(marks, prompted is not None).as_target()
        X = subject_table(visits, data, covariates, time_varying)
        return remember_source(X, y, visits.subject, data)

    @staticmethod
    @same_order
    def from_competing_risks(
        left: ArrayLike,
        right: ArrayLike,
        cause: ArrayLike,
        entry: ArrayLike | None = None,
        *,
        unit: Unit = None,
    ) -> Target:
        """Build the target for a first event that has one of several causes.

        The states are ``"event-free"`` and the causes, sorted. The target knows which moves are
        possible, so `MultiStateIC` needs no graph.

        Parameters
        ----------
        left, right : array-like of shape (n_samples,)
            The event lies in ``(left, right]``, or at their common value if they are equal.
            `right` is ``inf`` or missing for a subject who had none.
        cause : array-like of shape (n_samples,)
            The event's label, a number or text. With a finite `right`, a missing one is an event
            of unknown cause. With no event, it is missing or a code that no event has, such as 0.
        entry : array-like of shape (n_samples,), optional
            Delayed entry: the subject is in the sample only because it was still event-free
            at this time.
        unit : str or timedelta, optional
            For timedeltas, as in `from_visits`.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> from icsurv import MultiStateSurv
        >>> y = MultiStateSurv.from_competing_risks(
        ...     left=[1, 4, 6], right=[2, 4, None], cause=["relapse", "death", None]
        ... )
        >>> [times.tolist() for times in y["times"]]
        [[0.0, 1.0, 2.0], [0.0, 4.0], [0.0, 6.0]]
        """
        y = IntervalSurv.from_arrays(left, right, entry, unit=unit)
        lower, upper, start = y["left"], y["right"], y["entry"]
        happened = np.isfinite(upper)
        code, codes, causes = _read_causes(cause, happened)
        rows = Rows.joined(
            Rows.of(np.ones(len(y), bool), start, 0, CERTAIN),
            Rows.of((start < lower) & (lower < upper), lower, 0),
            Rows.of(happened, upper, code, ENTERED * (lower == upper)),
        )
        graph: list[tuple[Hashable, Hashable]] = [(EVENT_FREE, own) for own in causes]
        key = Key(codes=codes, exact=(), graph=graph or None, prompted=False)
        return StateRows(*rows.columns, key, np.arange(len(y))).as_target()

    @staticmethod
    def from_illness_death(y: Target) -> Target:
        """Write progression and death as the states 0 (progression-free), 1 and 2 (dead).

        Nothing is lost: on the graph ``[(0, 1), (0, 2), (1, 2)]``, which the target knows, the
        likelihood is the same. `MultiStateIC` does this itself with an illness-death target.

        Parameters
        ----------
        y : structured array of shape (n_samples,)
            From `IllnessDeathSurv`.

        Returns
        -------
        y : structured array of shape (n_samples,)

        Examples
        --------
        >>> from icsurv import IllnessDeathSurv, MultiStateSurv
        >>> y = IllnessDeathSurv.from_arrays(left=[1], right=[2], time=[5], death=[True])
        >>> MultiStateSurv.from_illness_death(y)["times"][0].tolist()
        [0.0, 1.0, 2.0, 5.0]
        """
        y = as_illness_death_target(y)
        left, right, end, start = y["left"], y["right"], y["time"], y["entry"]
        rows = Rows.joined(
            Rows.of(np.ones(len(y), bool), start, enters_ill(y).astype(np.intp), CERTAIN),
            Rows.of((start < left) & (left < right), left, 0),
            Rows.of(progressions(y), right, 1, ENTERED * (left == right)),
            Rows.of(y["death"], end, 2, ENTERED),
            Rows.of(~y["death"] & (np.where(right < np.inf, right, left) < end), end, 3),
        )
        key = Key(
            codes=[(0,), (1,), (2,), None],
            exact=(2,),
            graph=[(0, 1), (0, 2), (1, 2)],
            prompted=False,
        )
        return StateRows(*rows.columns, key, np.arange(len(y))).as_target()


def _flags(data: Any, name: str | None, needed: Bools) -> Bools:
    return np.zeros(len(needed), dtype=bool) if name is None else flag_column(data, name, needed)


def _read_causes(cause: ArrayLike, happened: Bools) -> tuple[Ints, list[Code], Sequence[Hashable]]:
    """The code of each event, what the codes mean, and the causes."""
    # NumPy would turn a NaN in a list of words into the word "nan".
    given = np.array(cause, dtype=object) if isinstance(cause, list | tuple) else cause
    column = label_column(given, "cause")
    check_lengths(left=happened, cause=column)
    places, labels = read_states(column, "cause")
    of_events = np.unique(places[happened & (places >= 0)])
    causes = in_order(labels[place] for place in of_events)
    clash = ~happened & np.isin(places, of_events)
    refuse_rows(
        clash,
        f"Events have the cause {listing(labels[place] for place in np.unique(places[clash]))}, "
        "but so do subjects with no finite right,",
        "Give right if they had the event, and else make their cause missing. If the label "
        "means no known cause, make it missing everywhere.",
    )
    if EVENT_FREE in causes:
        refuse_rows(
            places == labels.index(EVENT_FREE),
            f"cause is {EVENT_FREE!r}, but right is finite,",
            "For a subject with no event, give its last time as left, and inf as right.",
        )
    if happened.any() and not causes:
        raise ValueError("No event has a cause. For events of one kind, use IntervalSurv.")
    warn_of_blanks(causes, "cause")
    codes: list[Code] = [(EVENT_FREE,), *((own,) for own in causes)]
    if len(causes) > 1 and (happened & (places < 0)).any():
        codes.append(tuple(causes))
    # A missing cause has the place -1. Its code is the last, which allows every cause.
    code = [1 + causes.index(label) if label in causes else 0 for label in labels]
    return np.array([*code, len(codes) - 1], dtype=np.intp)[places], codes, causes


def read_histories(y: Target) -> StateRows:
    """The rows of a target of states, which may be one of progression and death."""
    return StateRows.read(MultiStateSurv.from_illness_death(y) if "death" in fields_of(y) else y)
