"""Turn a table's visits into histories: where each starts, and which rows at one time stay."""

from dataclasses import dataclass

import numpy as np

from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._targets.row_types import TYPE_MARKS, UNSTATED, VISITED
from icsurv._targets.state_labels import Coding
from icsurv._targets.state_rows import (
    BEGAN,
    CERTAIN,
    ENTERED,
    PROMPTED,
    REPORTED,
    STAYED,
    Key,
    StateRows,
    Stays,
)
from icsurv._targets.suspects import (
    warn_of_deaths_at_visits,
    warn_of_logged_changes,
    warn_of_open_ends,
)
from icsurv._targets.visits import Visits
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Rows on their way to `StateRows`, in any order."""

    subject: Ints
    time: Floats
    code: Ints
    marks: Ints

    @classmethod
    def of(cls, where: Bools, time: Floats, code: Ints | int, marks: Ints | int = 0) -> "Rows":
        """One row for each of the subjects chosen."""
        return cls(*np.broadcast_arrays(np.arange(len(where)), time, code, marks))[where]

    @classmethod
    def joined(cls, *parts: "Rows") -> "Rows":
        """In order of subject, and within one in the order given."""
        rows = cls(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))
        return rows[np.argsort(rows.subject, kind="stable")]

    @property
    def columns(self) -> tuple[Ints, Floats, Ints, Ints]:
        return self.subject, self.time, self.code, self.marks

    def __getitem__(self, rows: Bools | Ints) -> "Rows":
        return Rows(self.subject[rows], self.time[rows], self.code[rows], self.marks[rows])

    def __len__(self) -> int:
        return len(self.subject)


@dataclass(frozen=True)
class StateVisits:
    """A table's visits, and the states in its column `name`."""

    visits: Visits
    coding: Coding
    name: str

    def histories(self, marks: Ints, has_prompted: bool) -> StateRows:
        visits, coding = self.visits, self.coding
        rows = Rows(visits.subject, visits.time, coding.code, marks)
        rows = self._leave_out(rows, np.isnan(rows.time), "with neither a time nor a state")
        if coding.initial is None:
            rows = self._from_first_examination(rows)
        else:
            rows = self._from_entry(rows, coding.initial)
        key = Key(codes=coding.codes, exact=coding.exact, graph=None, prompted=has_prompted)
        stays = Stays.follow(rows.subject, rows.code, key)
        self._warn_of_unclear_entries(rows[stays.may_go_on])
        marks = self._with_types(rows, stays) | ENTERED * stays.enters
        if coding.exact is not True:
            is_entry = marks & (REPORTED | STAYED) == REPORTED
            self._warn_of_passing_entries(rows, is_entry)
            exact = (coding.is_exact[rows.code] & ~stays.goes_on) | is_entry
            columns = rows.subject, rows.time, coding.is_missing[rows.code], exact
            warn_of_open_ends(*columns)
            warn_of_deaths_at_visits(*columns, "If so, leave that state out of exact.")
            seen = rows[~coding.is_missing[rows.code] & ((rows.marks & PROMPTED) == 0)]
            is_visit = ~coding.is_exact[seen.code] & (seen.marks & REPORTED == 0)
            warn_of_logged_changes(seen.subject, seen.code, is_visit)
        return StateRows(rows.subject, rows.time, rows.code, marks, key, visits.ids.to_numpy())

    def _with_types(self, rows: Rows, stays: Stays) -> Ints:
        """The marks that a target keeps, from those of any types.

        Of a first row, they say only whether it is an entry.
        """
        of_first = rows.marks & ~TYPE_MARKS | BEGAN * (rows.marks & ENTERED > 0)
        marks = np.where(_same(rows.subject), rows.marks, of_first)
        missing, exact = self.coding.is_missing[rows.code], self.coding.is_exact[rows.code]

        def marked(mark: int) -> Bools:
            return marks & mark > 0

        for bad, problem, remedy in [
            (
                marked(UNSTATED) & ~missing & ~exact,
                "has a state whose type in observed is missing",
                "Give every such row after the first 'visit', 'change' or 'entry'.",
            ),
            (
                marked(REPORTED) & missing,
                "is missing in a row that observed calls a change or an entry",
                "Give the state. If it was not seen, make the row a 'visit'.",
            ),
            (
                marked(VISITED) & stays.enters,
                "reaches a state in exact, in a row that observed calls a visit,",
                "If that time is not the entry's own, remove the state from exact. Otherwise make "
                "the row an 'entry'.",
            ),
            (
                marked(ENTERED) & stays.goes_on,
                "repeats a state in exact, in a row that observed calls an entry,",
                "Such a row means that the subject stayed. If it left and came back, remove the "
                "state from exact, or add a row that shows it elsewhere.",
            ),
            (
                marked(REPORTED) & marked(PROMPTED) & ~stays.enters,
                "has a row that is prompted, but that observed calls a change or an entry,",
                "Only a visit can be prompted. Correct one of the two columns.",
            ),
        ]:
            if bad.any():
                self._refuse(rows.subject[bad], f"{self.name} {problem}", remedy)
        is_implied = marked(ENTERED) & stays.enters
        moved = marked(STAYED) & ~_same(rows.code)
        return (marks & ~(VISITED | UNSTATED) & ~(REPORTED * is_implied)) | ENTERED * moved

    def _warn_of_passing_entries(self, rows: Rows, is_entry: Bools) -> None:
        """Such a row gains a rate, and nothing pays for the stretches in which none was dated."""
        seen = rows[~self.coding.is_missing[rows.code]]
        is_left = np.roll(_same(seen.subject) & ~_same(seen.code), -1)
        passing = rows.code[is_entry & np.isin(rows.code, seen.code[is_left])]
        if len(passing):
            states = [own for code in np.unique(passing) for own in self.coding.codes[code] or ()]
            warn(
                "passing_entry",
                f"observed dates some entries to {listing(states)}, which can also be entered and "
                "left unseen. The fit does not model which entries get a date, so the rates in and "
                "out come out too high, or have no maximum. If every entry is dated, name the "
                "state in exact. Otherwise mark the rows of watched stretches as 'change', and "
                "leave out the other dated entries.",
            )

    def _warn_of_unclear_entries(self, rows: Rows) -> None:
        if len(rows):
            warn(
                "unclear_entry",
                f"{self.name} has an exact state that the partly known code before it already "
                f"allowed, for {self._whose(rows.subject)}, first at time {rows.time[0]:g}. It "
                "counts as a move at that time. If the subject had been in that state all along, "
                "write it in the earlier row too. If it did move, give the earlier row a code "
                "without that state.",
            )

    def _from_first_examination(self, rows: Rows) -> Rows:
        rows = self._merged(self._screening_at_zero(rows))
        examined = ~self.coding.is_missing[rows.code]
        first = np.full(len(self.visits.ids), len(rows))
        np.minimum.at(first, rows.subject[examined], np.flatnonzero(examined))
        self.visits.refuse_subjects(
            first == len(rows),
            f"{self.name} is always missing",
            "Follow-up starts at the first examination: remove them, or give initial if "
            "everyone starts in one state.",
        )
        rows = self._leave_out(
            rows,
            np.arange(len(rows)) < first[rows.subject],
            "with a missing state before the first examination, where follow-up starts",
            " If everyone starts in one state, give initial.",
        )
        single = np.bincount(rows.subject) == 1
        if single.mean() > 0.5:
            warn(
                "single_rows",
                f"{single.sum():,} of {len(single):,} subjects have only one row, and add nothing "
                "to a fit, since follow-up starts at the first examination. If everyone was in "
                "one state at time 0, as in a survey with one visit each, name it as initial.",
            )
        return rows

    def _screening_at_zero(self, rows: Rows) -> Rows:
        early = rows.time < 0
        if not early.any():
            return rows
        self._refuse(
            rows.subject[early & self.coding.is_exact[rows.code] & (self.coding.exact is not True)],
            f"{self.name} has an exact state before the origin",
            "Correct the times, or remove these subjects, who were never followed.",
        )
        screened = rows[(rows.time <= 0) & ~self.coding.is_missing[rows.code]]
        # A visit may share time 0 with an entry, but under exact=True every row could be one.
        screened = screened[~self.coding.is_exact[screened.code] | (self.coding.exact is True)]
        screened = screened[np.lexsort((screened.time, screened.subject))]
        changes = _same(screened.subject) & ~_same(screened.code) & ~_same(screened.time)
        self._refuse(
            screened.subject[changes],
            f"{self.name} changes after a visit at a negative time, and by time 0,",
            "Follow-up cannot start before the origin. To use these visits, count time from an "
            "earlier origin, so that none is negative. Otherwise keep only the last of them.",
        )
        warn(
            "visits_before_origin",
            f"Visits before the origin count as screening visits, at time 0, for "
            f"{self._whose(rows.subject[early])}. If follow-up starts with them, use an earlier "
            "origin.",
        )
        return Rows(rows.subject, rows.time.clip(0), rows.code, rows.marks)

    def _from_entry(self, rows: Rows, initial: int) -> Rows:
        visits, coding = self.visits, self.coding
        start = np.zeros(len(visits.ids)) if visits.entry is None else visits.entry
        elsewhere, examined = coding.excludes(initial), ~coding.is_missing[coding.code]
        before = examined & (visits.time < start[visits.subject])
        left_at = visits.last(before & elsewhere[coding.code])
        visits.refuse_subjects(
            np.isfinite(left_at) & (left_at >= visits.last(before)),
            f"{self.name} is not the initial state at the last visit before entry",
            "Everyone is in the initial state at entry, which is 0 by default. Correct the times, "
            "remove those visits or subjects, or leave out initial and entry.",
        )
        visits.check_for_entry(
            np.where(examined, elsewhere[coding.code], np.nan),
            once=True,
            dead=None if coding.exact is True else coding.is_exact[coding.code],
        )
        early = rows.time < start[rows.subject]
        rows = self._leave_out(rows, early, "before entry, where follow-up starts")
        says_no_more = (rows.code == initial) | coding.is_missing[rows.code]
        rows = self._merged(rows[~(says_no_more & (rows.time == start[rows.subject]))])
        return Rows.joined(Rows.of(np.ones(len(start), bool), start, initial, CERTAIN), rows)

    def _merged(self, rows: Rows) -> Rows:
        """Sort the rows. At one time there stay a prompted visit, another, and an exact state."""
        missing, exact = self.coding.is_missing, self.coding.is_exact
        unprompted = (rows.marks & PROMPTED) == 0
        # Of rows that merge the first stays, so the examined and the certain ones lead.
        ties = (rows.marks & CERTAIN) == 0, missing[rows.code], unprompted, exact[rows.code]
        rows = rows[np.lexsort((*ties, rows.time, rows.subject))]

        seen = rows[~missing[rows.code]]
        clash = _same(seen.subject, seen.time, exact[seen.code]) & ~_same(seen.code)
        if clash.any():
            self._refuse(
                seen.subject[clash],
                f"{self.name} has two states at one time",
                f"The first is at time {seen.time[clash][0]:g}. Keep one, or give them "
                "different times to show their order. A death may share its time with a visit, if "
                "it is named in exact.",
            )
        retyped = _same(seen.subject, seen.time, seen.code) & ~_same(seen.marks & TYPE_MARKS)
        if retyped.any():
            self._refuse(
                seen.subject[retyped],
                f"{self.name} has one state twice at one time, with different types in observed,",
                f"The first is at time {seen.time[retyped][0]:g}. Keep one of the rows.",
            )
        rows = rows[~_same(rows.subject, rows.time, exact[rows.code], rows.marks & PROMPTED)]
        # The row of an exact state already says that the subject was followed until then.
        is_followed = np.roll(_same(rows.subject, rows.time) & exact[rows.code], -1)
        return rows[~(missing[rows.code] & is_followed & ((rows.marks & PROMPTED) == 0))]

    def _leave_out(self, rows: Rows, unused: Bools, which: str, remedy: str = "") -> Rows:
        if not unused.any():
            return rows
        count = f"{unused.sum():,} row{'s' * int(unused.sum() > 1)}"
        warn(
            "rows_left_out",
            f"y leaves out {count} {which}, for {self._whose(rows.subject[unused])}.{remedy}",
        )
        return rows[~unused]

    def _whose(self, subjects: Ints) -> str:
        ids = self.visits.ids[np.unique(subjects)]
        return f"subject{'s' * (len(ids) > 1)} {listing(ids)}"

    def _refuse(self, subjects: Ints, problem: str, remedy: str) -> None:
        bad = np.bincount(subjects, minlength=len(self.visits.ids)) > 0
        self.visits.refuse_subjects(bad, problem, remedy)


def _same(*columns: np.ndarray) -> Bools:
    """Mark the rows that agree with the row before in every column."""
    same = np.zeros(len(columns[0]), dtype=bool)
    same[1:] = np.logical_and.reduce([column[1:] == column[:-1] for column in columns])
    return same
