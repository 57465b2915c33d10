"""Read a table whose rows each cover a subject's time in (start, stop]."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.durations import Unit
from icsurv._targets.suspects import warn_of_codes
from icsurv._targets.tables import flag_column, time_column
from icsurv._targets.times import merge_rounding
from icsurv._targets.trajectory import subject_table
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats

_REPEATS = "If events can recur, pass repeated=True and fit CoxPHIC with the subject as cluster."


def read_episode_rows(
    data: Any, subject: str, start: str, stop: str, event: str, unit: Unit, repeated: bool
) -> tuple[Visits, Visits, tuple[Floats, Bools, Floats]]:
    """Return the rows by subject and by spell, and each spell's end, event and entry.

    A spell is a run of rows that ends in an event or a gap.
    """
    begins, ends = merge_rounding(
        np.stack([time_column(data, name, unit) for name in (start, stop)])
    )
    warn_of_codes(ends)
    rows, happened = Visits.at(data, subject, begins), flag_column(data, event)
    order = np.lexsort((begins, rows.subject))
    owner, follows = rows.subject[order], np.append(np.diff(rows.subject[order]) == 0, False)
    following = np.roll(begins[order], -1)
    gap = follows & (following > ends[order])
    for bad, problem, remedy in [
        (
            begins[order] >= ends[order],
            f"Column {start!r} is not before {stop!r}",
            "Remove the empty row, or correct it.",
        ),
        (
            follows & (following < ends[order]),
            "Episodes overlap",
            "Start each where the last one stops.",
        ),
        (
            follows & happened[order] & (not repeated),
            "There is an episode after the event",
            f"Remove it. {_REPEATS}",
        ),
        (
            gap & (not repeated),
            "Episodes leave a gap",
            "Add a row for it, or end the subject's rows there.",
        ),
    ]:
        rows.refuse_subjects(np.bincount(owner, bad) > 0, problem, remedy)
    closes, spell = ~follows | gap | happened[order], np.empty(len(order), dtype=np.intp)
    spell[order] = closes.cumsum() - closes
    spells, last = Visits(rows.ids[owner[closes]], spell, begins), order[closes]
    return rows, spells, (ends[last], happened[last], spells.first(ends > 0))


def spell_table(
    rows: Visits, spells: Visits, data: Any, covariates: Sequence[str], time_varying: Sequence[str]
) -> pd.DataFrame:
    """X with one row per spell, and the subject as its first column."""
    table = subject_table(rows, data, covariates, time_varying).loc[spells.ids]
    return table.reset_index(drop=spells.ids.name in table)
