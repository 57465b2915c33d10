"""Read a table whose rows each cover a subject's time in (start, stop]."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.durations import Unit
from icsurv._targets.order import holds_spells
from icsurv._targets.suspects import warn_of_codes
from icsurv._targets.tables import flag_column, time_column
from icsurv._targets.times import last_seen, merge_rounding
from icsurv._targets.trajectory import subject_table
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats, Ints, Target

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


def follow_each_other(y: Target, cluster: Ints | None) -> bool:
    """Whether the rows of each cluster are one subject's spells: some events, and no overlap."""
    if cluster is None or not y["entry"].any():
        return False
    order = np.lexsort((y["entry"], cluster))
    y, same = y[order], np.diff(cluster[order]) == 0
    in_turn = (y["entry"][1:] >= last_seen(y)[:-1])[same]
    return bool(in_turn.all() and np.isfinite(y["right"][:-1][same]).sum() >= 5)


def refuse_continued_rows(y: Target, cluster: Ints | None) -> None:
    """A frailty would take a row that goes on from another for a new subject who enters late."""
    entry, end = y["entry"], last_seen(y)
    if (n_late := np.count_nonzero(entry)) < 5:
        return
    group = np.zeros(len(y), dtype=int) if cluster is None else cluster
    counts = [
        np.sum((entry[now] == end[last]) & (entry[now] > 0) & (group[now] == group[last]))
        for order in (np.arange(len(y)), np.lexsort((entry, group)))
        for last, now in [(order[:-1], order[1:])]
    ]
    # In any other order only an untied time shows it, since round times meet by chance.
    starts, ends = (
        pd.DataFrame({"time": own, "group": group}).drop_duplicates("time", keep=False)
        for own in (entry, end)
    )
    if max(*counts, len(starts.merge(ends))) > max(n_late / 2, 4):
        raise ValueError(
            "Most rows with a late entry start just when another row ends, so they seem to be "
            "spells of one subject, and a frailty would take them for new subjects. For repeated "
            "events, the cluster must be the subject, whose spells may not overlap. For one event, "
            "give each subject one row, as from_episodes does. Otherwise leave out frailty."
        )


def warn_of_unclustered_spells(y: object, cluster: object) -> None:
    if cluster is None and holds_spells(y):
        warn(
            "unclustered_repeats",
            "y holds repeated events, whose rows depend on each other, so standard errors and "
            "p-values will be too small. Give the subject's column as cluster.",
        )


def spell_table(
    rows: Visits, spells: Visits, data: Any, covariates: Sequence[str], time_varying: Sequence[str]
) -> pd.DataFrame:
    """X with one row per spell, and the subject as its first column."""
    table = subject_table(rows, data, covariates, time_varying).loc[spells.ids]
    return table.reset_index(drop=spells.ids.name in table)
