"""Read a table with one row per subject and transition at risk."""

from typing import Any

import numpy as np

from icsurv._targets.columns import as_times, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._targets.tables import flag_column, number_column
from icsurv._targets.times import merge_rounding
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats


def read_transition_rows(
    data: Any,
    subject: str,
    from_state: str,
    to_state: str,
    start: str,
    stop: str,
    status: str,
    unit: Unit,
) -> tuple[Visits, list[np.ndarray]]:
    """Return the rows' subjects, and each subject's left, right, time, death and entry."""
    source, target = number_column(data, from_state), number_column(data, to_state)
    begins, ends = number_column(data, start, unit), number_column(data, stop, unit)
    happened = flag_column(data, status)
    unknown = np.isnan(source)
    kinds = [(source == 0) & (target == 1), (source == 0) & (target == 2)]
    kinds.append(((source == 1) | unknown) & (target == 2))
    refuse_rows(
        ~np.any(kinds, axis=0),
        f"Columns {from_state!r} and {to_state!r} name no transition of the model",
        "Number the states from 0: the transitions are 0 to 1, 0 to 2, 1 to 2 and missing to 2.",
    )
    ends = as_times(np.where(np.isnan(ends) & (source == 0), begins, ends), f"Column {stop!r}")
    begins = as_times(np.where(unknown, ends, begins), f"Column {start!r}")
    begins, ends = merge_rounding(np.stack([begins, ends]))
    refuse_rows(begins > ends, f"Column {start!r} is after {stop!r}", "Correct one of them.")

    rows = Visits.at(data, subject, ends)
    counts = np.array([np.bincount(rows.subject[kind], minlength=len(rows.ids)) for kind in kinds])
    prevalent = ~counts[:2].any(axis=0) & (np.bincount(rows.subject, source == 1) > 0)
    rows.refuse_subjects(
        ((counts[:2] != 1).any(axis=0) & ~prevalent) | (counts[2] > 1),
        "A transition is missing or repeated",
        "Each subject needs one row from 0 to 1, one from 0 to 2, and at most one more. One who "
        "enters progressed has only the row from 1 to 2.",
    )

    def spread(values: Floats | Bools) -> Floats:
        """One row per kind and one column per subject, with NaN where there is none."""
        table = np.full(counts.shape, np.nan)
        table[np.argmax(kinds, axis=0), rows.subject] = values
        return table

    (entry, entry_too, resumed), (left, left_too, end) = spread(begins), spread(ends)
    progressed, died_well, died_later = spread(happened) == 1
    for times in (entry, entry_too, left, left_too):
        times[prevalent] = resumed[prevalent]
    progressed |= prevalent
    followed, ill = counts[2] == 1, spread(source)[2] == 1
    rows.refuse_subjects(
        (entry != entry_too) | (left != left_too),
        "The two rows from state 0 cover different times",
        "Both must run from entry to the last time known to be progression-free.",
    )
    rows.refuse_subjects(
        (died_well & (progressed | followed))
        | (resumed < left)
        | (ill & (resumed == left) & ~progressed),
        "The rows contradict each other",
        "Death ends a history, and the row that ends follow-up must start after the rows from "
        "state 0 stop, or at that time if the row from 0 to 1 has status 1.",
    )
    right = np.select([progressed, ill], [left, resumed], np.inf)
    return rows, [left, right, np.where(followed, end, left), died_well | died_later, entry]
