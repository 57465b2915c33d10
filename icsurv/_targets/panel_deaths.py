"""Read who died, and how long each was followed, from a table of panel counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from icsurv._support.alerts import warn
from icsurv._targets.panel_rows import Deaths, Panel
from icsurv._targets.suspects import warn_of_open_ends
from icsurv._targets.tables import flag_column
from icsurv._targets.times import merge_rounding
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats

# So many events must be missing from the rows of deaths before their zeros are doubted.
_MISSING_EVENTS = 15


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
    _warn_of_zeros_at_death(panel)
    rows = np.lexsort((is_death, visits.time, subject))
    warn_of_open_ends(subject[rows], visits.time[rows], ~counted[rows], is_death[rows], "count")
    return panel


def _warn_of_zeros_at_death(panel: Panel) -> None:
    """A 0 says that there was no event, where often nobody looked."""
    at_death, gaps = panel.is_at_death, panel.time - panel.previous
    rate = panel.new[~at_death].sum() / max(gaps[~at_death].sum(), 1e-300)
    expected = rate * gaps[at_death].sum()
    if expected >= _MISSING_EVENTS and not panel.new[at_death].any():
        warn(
            "no_events_before_death",
            f"{at_death.sum():,} rows of deaths have a count, and none found a new event, where "
            f"about {expected:,.0f} would be expected. That makes dying seem to prevent events. If "
            "the events since the last visit were not counted, leave the count of those rows "
            "missing.",
        )
