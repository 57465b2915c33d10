"""Read a table with one row per visit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.calendar import as_moments, elapsed
from icsurv._targets.columns import (
    as_numbers,
    as_vector,
    listing,
    refuse_rows,
    warn_of_look_alikes,
)
from icsurv._targets.durations import Unit
from icsurv._targets.suspects import (
    warn_of_codes,
    warn_of_early_visits,
    warn_of_forgotten_entry,
    warn_of_immortal_time,
    warn_of_odd_dates,
)
from icsurv._targets.tables import find_names, named_column
from icsurv._targets.times import merge_rounding
from icsurv._typing import Bools, Floats, Ints

_MISSING_CODES = (-1, -9, -99, -999, -9999)


@dataclass(frozen=True)
class Visits:
    """The subject and time of each row, in the table's own order, and any `entry` by subject.

    A row at which nothing was found may have no time, and a screening visit has a negative one.
    """

    ids: pd.Index
    subject: Ints
    time: Floats
    entry: Floats | None = None

    @classmethod
    def at(cls, data: Any, subject: Any, times: Floats) -> "Visits":
        codes, ids = pd.factorize(as_vector(named_column(data, subject), "subject"), sort=True)
        refuse_rows(codes < 0, f"Column {subject!r} is missing", "Give every visit its subject.")
        warn_of_look_alikes(ids, f"Column {subject!r}")
        return cls(pd.Index(ids, name=subject), codes, times)

    @classmethod
    def read(
        cls,
        data: Any,
        subject: Any,
        time: Any,
        found: Floats,
        *,
        examined: Bools,
        entry: Any,
        origin: Any,
        unit: Unit,
    ) -> "Visits":
        """`found` is each row's status, state or count. Only `examined` rows can be an entry."""
        visits = cls.at(data, subject, np.empty(0))
        times = visits.since_origin(data, time, origin, unit)
        refuse_rows(
            np.isinf(times) | (np.isnan(times) & ~np.isnan(found)),
            f"Column {time!r} is missing or infinite",
            "Give the time since the origin.",
            times,
        )
        early = times < 0
        refuse_rows(
            early & (origin is None and np.isin(times[early], _MISSING_CODES).all()),
            f"Column {time!r} is negative",
            "That looks like a code for 'missing': if so, give the real time or remove the row. If "
            "these are screening visits before the origin, set them to 0. If follow-up starts with "
            "them, count time from there.",
            times,
        )
        warn_of_early_visits(times, f"Column {time!r}")
        visits = replace(visits, time=times)
        if entry is None:
            return visits
        start = visits._read_entry(data, entry, examined, origin, unit)
        # An entry that was computed must still tie with the visit that it names.
        both = merge_rounding(np.concatenate([times, start]))
        return replace(visits, time=both[: len(times)], entry=both[len(times) :])

    def since_origin(self, data: Any, name: Any, origin: Any, unit: Unit) -> Floats:
        """One column's times or dates, counted from each subject's origin."""
        column, label = named_column(data, name), f"Column {name!r}"
        if origin is None:
            times = as_numbers(column, label, unit=unit)
            warn_of_codes(times)
            return times
        moments = as_moments(column, label, unit)
        if moments.dtype.kind != "M":
            warn_of_codes(moments.to_numpy())
        zero = as_moments(named_column(data, origin), f"Column {origin!r}", unit)
        warn_of_odd_dates({label: moments, f"Column {origin!r}": zero})
        zero = self._one_each(zero, f"The origin {origin!r}", "Give each subject one.")
        self.refuse_subjects(
            zero.isna().to_numpy(), f"The origin {origin!r} is missing", "Give each subject one."
        )
        return elapsed(
            moments, zero.take(self.subject).reset_index(drop=True), (name, origin), unit
        )

    def _read_entry(
        self, data: Any, entry: Any, examined: Bools, origin: Any, unit: Unit
    ) -> Floats:
        first, is_column = self.first(examined).clip(0), bool(find_names(data, entry))
        if entry == "first_visit" and not is_column:
            self.refuse_subjects(
                np.isinf(first),
                "There is no examination to enter at",
                "With entry='first_visit' their state on entering is unknown: remove them.",
            )
            return first
        if isinstance(entry, Real) and not is_column:
            start = np.full(len(self.ids), float(entry))
        else:
            times = pd.Series(self.since_origin(data, entry, origin, unit))
            start = self._one_each(
                times, f"The entry {entry!r}", "Give each subject one."
            ).to_numpy()
        self.refuse_subjects(
            ~np.isfinite(start) | (start < 0),
            f"The entry {entry!r} is missing, infinite or negative",
            "Give the time since the origin, which is 0 for a subject who was followed from there.",
        )
        return start

    def refuse_subjects(self, bad: Bools, problem: str, remedy: str) -> None:
        """Raise a ValueError that names the subjects for whom `bad` holds, if there are any."""
        if bad.any():
            noun = "subject" if bad.sum() == 1 else "subjects"
            raise ValueError(f"{problem} for {noun} {listing(self.ids[bad])}. {remedy}")

    def first(self, where: Bools) -> Floats:
        """Each subject's first visit among the rows chosen, or inf."""
        times = np.full(len(self.ids), np.inf)
        np.fmin.at(times, self.subject[where], self.time[where])
        return times

    def last(self, where: Bools) -> Floats:
        """Each subject's last visit among the rows chosen, or -inf."""
        times = np.full(len(self.ids), -np.inf)
        np.fmax.at(times, self.subject[where], self.time[where])
        return times

    def check_for_entry(self, found: Floats, once: bool, dead: Bools | None = None) -> None:
        """Warn if delayed entry seems forgotten. `found` counts the events so far, or is NaN."""
        if self.entry is not None:
            return
        if dead is not None:
            # A first row that finds an illness may be there because of it, and so says nothing.
            alive = self.first(~dead)
            joined = np.where(self.first(found == 0) <= alive, alive, 0)
            if warn_of_immortal_time(joined, self.first(dead)):
                return
        seen = np.flatnonzero(~np.isnan(found))
        first = self.first(~np.isnan(found))
        if not len(seen) or not np.median(first) > 0:
            return
        seen = seen[np.lexsort((found[seen], self.time[seen], self.subject[seen]))]
        time, total = self.time[seen].clip(0), found[seen]
        same = np.diff(self.subject[seen]) == 0
        gaps = same & ~(once & (total[:-1] > 0))
        leads = np.append(True, ~same)
        later = time[:-1][gaps], time[1:][gaps], np.diff(total)[gaps]
        warn_of_forgotten_entry(time[leads], total[leads].sum(), *later, once)

    def covariates(self, data: Any, names: Sequence[Any]) -> pd.DataFrame:
        """One row per subject. A value need be recorded at only one of the visits."""
        table = pd.DataFrame(index=self.ids)
        remedy = "If it really changes, name it in time_varying."
        for name in [names] if isinstance(names, str) else names:
            table[name] = self._one_each(
                named_column(data, name), f"Covariate {name!r}", remedy
            ).array
        return table

    def _one_each(self, column: pd.Series, label: str, remedy: str) -> pd.Series:
        by_subject = pd.Series(column.array).groupby(self.subject)
        changes = by_subject.nunique().to_numpy() > 1
        if changes.any():
            found = listing(by_subject.get_group(changes.argmax()).dropna().unique())
            self.refuse_subjects(
                changes, f"{label} changes between visits", f"The first has {found}. {remedy}"
            )
        return by_subject.first()
