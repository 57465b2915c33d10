"""Read who died, and how long each was followed, from a table of panel counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from icsurv._targets.last_counts import warn_of_low_last_counts
from icsurv._targets.panel_rows import Deaths, Panel
from icsurv._targets.suspects import warn_of_deaths_at_visits, warn_of_open_ends
from icsurv._targets.tables import flag_column
from icsurv._targets.times import merge_rounding
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats


def read_with_deaths(
    visits: Visits, counts: Floats, cumulative: bool, data: Any, death: str
) -> Panel:
    """A subject's last row ends its follow-up, and is a visit only if it has a count."""
    subject, counted, n = visits.subject, ~np.isnan(counts), len(visits.ids)

    def refuse(bad: Bools, problem: str, remedy: str) -> None:
        visits.refuse_subjects(np.bincount(subject[bad], minlength=n) > 0, problem, remedy)

    refuse(np.isnan(visits.time), "A row has no time", "Give it one, or remove the row.")
    visits = replace(visits, time=merge_rounding(visits.time))
    end = visits.last(np.ones(len(subject), dtype=bool))
    is_last = visits.time == end[subject]
    is_death = flag_column(data, death, needed=is_last)
    refuse(
        is_death & ~is_last,
        f"Column {death!r} marks a death before the last row",
        "Mark only the row at the time of death, and remove any later rows.",
    )
    refuse(
        ~counted & ~is_last,
        "A count is missing before the last row",
        "Write 0 if there was no event, and remove a visit at which nothing was counted.",
    )
    # Whoever never reached a visit is known only to have had no events at the start.
    unseen = np.flatnonzero(np.bincount(subject[counted], minlength=n) == 0)
    start = np.zeros(n) if visits.entry is None else visits.entry
    seen = replace(
        visits,
        subject=np.append(subject[counted], unseen),
        time=np.append(visits.time[counted], start[unseen]),
    )
    panel = Panel.read(seen, np.append(counts[counted], np.zeros(len(unseen))), cumulative)
    panel = panel.until(Deaths(end, np.bincount(subject[is_death], minlength=n) > 0), visits)
    warn_of_low_last_counts(panel)
    rows = np.lexsort((is_death, visits.time, subject))
    columns = subject[rows], visits.time[rows], ~counted[rows], is_death[rows]
    warn_of_open_ends(*columns, "count")
    warn_of_deaths_at_visits(
        *columns, "If so, date each at the middle of its gap, and leave its count missing."
    )
    return panel
