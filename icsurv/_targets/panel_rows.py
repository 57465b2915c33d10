"""Panel counts as flat arrays with one entry per visit, and the checks on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from icsurv._targets.times import build_target, merge_rounding
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class Deaths:
    """The `end` of each subject's follow-up for death, and whether it `died` then."""

    end: Floats
    died: Bools


@dataclass(frozen=True)
class Panel:
    """Visits in order of subject and time, at least one each.

    `total` is the count since the subject's `entry`, or since time 0 if there is none. `deaths` is
    None unless the target records them.
    """

    subject: Ints
    time: Floats
    total: Floats
    entry: Floats | None = None
    deaths: Deaths | None = None

    @classmethod
    def read(cls, visits: Visits, counts: Floats, cumulative: bool) -> "Panel":
        if not isinstance(cumulative, bool | np.bool_):
            raise TypeError(f"cumulative must be True or False, not {cumulative!r}.")
        subject, time = visits.subject, visits.time

        def refuse(bad: Bools, problem: str, remedy: str) -> None:
            at_fault = np.bincount(subject[bad], minlength=len(visits.ids)) > 0
            visits.refuse_subjects(at_fault, problem, remedy)

        n_visits = np.bincount(subject, minlength=len(visits.ids))
        visits.refuse_subjects(n_visits == 0, "There is no visit", "Remove the subject.")
        refuse(
            ~np.isfinite(time),
            "A visit time is missing or infinite",
            "Give the time since the origin.",
        )
        refuse(
            (time < 0) & (counts > 0),
            "Events were counted at a negative time",
            "Events are counted from time 0: make an earlier count a covariate, or use an earlier "
            "origin.",
        )
        refuse(
            ~np.isfinite(counts) | (counts < 0),
            "A count is missing, infinite or negative",
            "Write 0 only if a visit found no event, and remove one at which nothing was counted. "
            "If the row is a death or the end of follow-up, leave its count missing, and name the "
            "column that marks deaths in PanelCounts.from_visits(death=...).",
        )
        refuse(time < 0, "A visit time is negative", "If it is a screening visit, set it to 0.")
        refuse(
            (time == 0) & (counts > 0) & (visits.entry is None),
            "A count at time 0 is positive",
            "Events are counted from time 0: make a count at baseline a covariate, or leave it out "
            "with entry=0.",
        )
        time = merge_rounding(time)
        onward = np.diff(subject)
        if ((onward < 0) | ((onward == 0) & (np.diff(time) < 0))).any():
            order = np.lexsort((time, subject))
            subject, time, counts = subject[order], time[order], counts[order]

        later = np.diff(subject, prepend=-1) == 0
        repeated, change = later & (np.diff(time, prepend=0) == 0), np.diff(counts, prepend=0)
        # A repeated count of new events could be a copy or more events, so it is refused too.
        refuse(
            repeated & ((change != 0) | ((counts > 0) & (not cumulative))),
            "Visits at the same time have conflicting counts",
            "Keep one row per visit: remove a copy, or add up the new events.",
        )
        if cumulative:
            refuse(
                later & (change < 0),
                "The cumulative count falls",
                "Correct it, or pass cumulative=False if each count is of new events.",
            )
        else:
            running = pd.Series(counts).groupby(subject)
            counts = running.cumsum().groupby(subject).cummax().to_numpy()
        panel = cls(subject[~repeated], time[~repeated], counts[~repeated])
        return panel if visits.entry is None else panel._from_entry(visits, visits.entry)

    def _from_entry(self, visits: Visits, entry: Floats) -> "Panel":
        """Leave out what was found up to each subject's entry."""
        start = entry[self.subject]
        at_entry, early = self.time == start, self.time < start
        known = np.bincount(self.subject, at_entry) > 0
        visits.refuse_subjects(
            (np.bincount(self.subject, early * self.total) > 0) & ~known,
            "Events were counted before entry, but there is no visit at entry,",
            "The next count mixes events from before and after it. Move the entry to a visit.",
        )
        visits.refuse_subjects(
            early[self.last], "Every visit is before entry", "Correct it, or remove the subject."
        )
        total = self.total - np.bincount(self.subject, at_entry * self.total)[self.subject]
        return Panel(self.subject[~early], self.time[~early], total[~early], entry)

    def until(self, deaths: Deaths, visits: Visits) -> "Panel":
        """The same with the ends of follow-up. `visits` names the subjects."""
        visits.refuse_subjects(
            ~np.isfinite(deaths.end) | (deaths.end < self.last_visit),
            "Follow-up has no end, or ends before entry or the last visit,",
            "Correct it, or remove the subject.",
        )
        visits.refuse_subjects(
            deaths.died & (deaths.end == self.start),
            "Death comes at the very start of follow-up",
            "Give it a small time after the start, such as half a day, or remove the subject.",
        )
        return replace(self, deaths=deaths)

    @property
    def start(self) -> Floats:
        """The time from which each subject's events are counted."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    @cached_property
    def bounds(self) -> Ints:
        """Where each subject's visits start, and where the last one's stop."""
        return np.append(0, np.bincount(self.subject).cumsum())

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def _before(self, values: Floats, initial: Floats | float = 0) -> Floats:
        shifted = np.roll(values, 1)
        shifted[self.bounds[:-1]] = initial
        return shifted

    @cached_property
    def previous(self) -> Floats:
        """The time of the subject's previous visit, or of its entry."""
        return self._before(self.time, self.start)

    @cached_property
    def new(self) -> Floats:
        """The number of events since the previous visit."""
        return self.total - self._before(self.total)

    @property
    def last(self) -> Ints:
        """Each subject's last visit."""
        return self.bounds[1:] - 1

    @property
    def last_visit(self) -> Floats:
        """Its time."""
        return self.time[self.last]

    @property
    def end(self) -> Floats:
        """The end of each subject's follow-up."""
        return self.last_visit if self.deaths is None else self.deaths.end

    @property
    def died(self) -> Bools:
        """Mark the subjects who are known to have died at their `end`."""
        return np.zeros(len(self), dtype=bool) if self.deaths is None else self.deaths.died

    @property
    def is_at_death(self) -> Bools:
        """Mark the counts that were taken at the subject's death."""
        return self.died[self.subject] & (self.time == self.end[self.subject])

    def lifetimes(self) -> Target:
        """The times of death, as intervals."""
        right = np.where(self.died, self.end, np.inf)
        return build_target(left=self.end, right=right, entry=self.start)

    @property
    def followed(self) -> Bools:
        """Mark the visits that end a stretch of follow-up, and are not the subject's last."""
        return (self.time > self.previous) & (np.diff(self.subject, append=-1) == 0)

    def take(self, rows: Ints) -> "Panel":
        """The visits of some subjects, whose numbers must ascend."""
        if len(rows) == len(self):
            return self
        number = np.full(len(self), -1)
        number[rows] = np.arange(len(rows))
        kept = number[self.subject] >= 0
        entry = None if self.entry is None else self.entry[rows]
        deaths = self.deaths and Deaths(self.end[rows], self.died[rows])
        return Panel(number[self.subject[kept]], self.time[kept], self.total[kept], entry, deaths)

    def require_events(self) -> None:
        if not self.total.any():
            raise ValueError("y has no events: every count is 0. Check the column of counts.")

    def ranks(self) -> Ints:
        """Number the distinct histories, in an order that does not depend on that of the rows."""
        visits = list(zip(self.time.tolist(), self.total.tolist(), strict=True))
        starts = zip(self.start.tolist(), self._slices(), strict=True)
        histories = [(start, *visits[own]) for start, own in starts]
        if self.deaths is not None:
            ends = zip(self.end.tolist(), self.died.tolist(), strict=True)
            histories = [(*history, end) for history, end in zip(histories, ends, strict=True)]
        rank = {history: number for number, history in enumerate(sorted(set(histories)))}
        return np.array([rank[history] for history in histories])

    def to_target(self) -> Target:
        slices = self._slices()
        times, counts = (
            np.fromiter((values[own] for own in slices), dtype=object, count=len(slices))
            for values in (self.time, self.total)
        )
        delayed = {} if self.entry is None else {"entry": self.entry}
        mortal = {} if self.deaths is None else {"end": self.end, "died": self.died}
        return build_target(times=times, counts=counts, **delayed, **mortal)

    def _slices(self) -> list[slice]:
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))
