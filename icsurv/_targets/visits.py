"""Read a table with one row per visit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.columns import (
    as_vector,
    listing,
    named_column,
    refuse_rows,
    time_column,
    warn_of_look_alikes,
)
from icsurv._targets.durations import Unit
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Visits:
    """The subject and time of each row, in the table's own order."""

    ids: pd.Index
    subject: Ints
    time: Floats

    @classmethod
    def read(cls, data: Any, subject: Any, time: Any, unit: Unit) -> "Visits":
        return cls.at(data, subject, time_column(data, time, unit))

    @classmethod
    def at(cls, data: Any, subject: Any, times: Floats) -> "Visits":
        codes, ids = pd.factorize(as_vector(named_column(data, subject), "subject"), sort=True)
        refuse_rows(codes < 0, f"Column {subject!r} is missing", "Give every visit its subject.")
        warn_of_look_alikes(ids, f"Column {subject!r}")
        return cls(pd.Index(ids, name=subject), codes, times)

    def refuse_subjects(self, bad: Bools, problem: str, remedy: str) -> None:
        """Raise a ValueError that names the subjects for whom `bad` holds, if there are any."""
        if bad.any():
            noun = "subject" if bad.sum() == 1 else "subjects"
            raise ValueError(f"{problem} for {noun} {listing(self.ids[bad])}. {remedy}")

    def first(self, where: Bools) -> Floats:
        """Each subject's first visit among the rows chosen, or inf."""
        times = np.full(len(self.ids), np.inf)
        np.minimum.at(times, self.subject[where], self.time[where])
        return times

    def last(self, where: Bools) -> Floats:
        """Each subject's last visit among the rows chosen, or -inf."""
        times = np.full(len(self.ids), -np.inf)
        np.maximum.at(times, self.subject[where], self.time[where])
        return times

    def covariates(self, data: Any, names: Sequence[Any]) -> pd.DataFrame:
        """One row per subject. A value need be recorded at only one of the visits."""
        table = pd.DataFrame(index=self.ids)
        for name in [names] if isinstance(names, str) else names:
            column = named_column(data, name)
            values = column.array if isinstance(column, pd.Series) else np.asarray(column)
            by_subject = pd.Series(values).groupby(self.subject)
            changes = by_subject.nunique().to_numpy() > 1
            if changes.any():
                found = listing(by_subject.get_group(changes.argmax()).dropna().unique())
                self.refuse_subjects(
                    changes,
                    f"Covariate {name!r} changes between visits",
                    f"The first has {found}. Covariates must be fixed: use the value at the "
                    "first visit.",
                )
            table[name] = by_subject.first().array
        return table
