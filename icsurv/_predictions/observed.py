"""Warn when an answer rests on time that the data do not cover."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.spans import Spans, plain_spans, thin_times
from icsurv._support.alerts import warn
from icsurv._typing import Bools, Floats

# Shares of the span of the data that may go unobserved without a warning: around a time that was
# asked for, and between the span of all the data and that of the subject's own stratum.
SLACK, STRATUM_SLACK = 0.01, 0.2
# With a survival below this towards the end of the data, little is left to extrapolate.
SETTLED = 0.01


@dataclass(frozen=True)
class Observed:
    """The time that the data cover, for some subjects' curves.

    `spans` has one record for each subject. `stop` is the last time of all the
    data, and `what` says what was observed, if not the subjects as a whole. Times have the shape
    (n_times,), or (n_subjects, n_times).
    """

    spans: Spans
    stop: float
    what: str = ""

    @classmethod
    def throughout(cls, n_rows: int, first: float, last: float) -> "Observed":
        return cls(plain_spans(np.full(n_rows, first), last), last)

    @property
    def entry(self) -> Floats:
        return self.spans["entry"]

    @property
    def last(self) -> Floats:
        return self.spans["last"]

    @property
    def tail(self) -> Floats:
        return self.spans["tail"][:, None]

    def unbounded(self) -> "Observed":
        """As if the data had no end and no gap."""
        spans = plain_spans(self.entry, 1e300)
        spans["last_entry"], spans["thin_from"] = self.spans["last_entry"], thin_times(self.spans)
        return replace(self, spans=spans)

    def beyond(self, times: Floats, slack: float = SLACK) -> Bools:
        """Mark the subjects for whom some time is past their data."""
        latest = times.max(axis=-1, initial=0)
        return latest > self.last + slack * (self.last - self.entry) + 1e-9 * self.stop

    def negligible(self, times: Floats, area: bool) -> Floats | float:
        """A survival at the `tail` that leaves little to extrapolate. An area adds it up."""
        if not area:
            return SETTLED
        span = np.maximum(self.last - self.entry, 1e-300)
        return SETTLED / np.maximum((times.max(axis=-1, initial=0) - self.last) / span, 1)

    def warn_of_early(self, times: Floats, name: str = "times") -> None:
        """Warn if an answer at, or from, one of the times rests on time before any entry."""
        entry = self.entry.max(initial=0, keepdims=True) if times.ndim == 1 else self.entry[:, None]
        early = (times < entry - SLACK * (self.stop - entry)) & ((times > 0) | (name == "start"))
        if early.any():
            first = np.broadcast_to(entry, early.shape)[early].max()
            warn(
                "before_entry",
                f"{name} holds {times[early].min():g}, but nobody was observed before the earliest "
                f"entry, at {first:g}. The fit knows of no risk until then, so an answer that "
                f"rests on that time is too favourable. Use {name} from {first:g} on.",
            )

    def warn_of_late_stratum(self, origin: float) -> None:
        if self.entry.max(initial=0) > origin + STRATUM_SLACK * (self.stop - origin):
            warn(
                "late_stratum",
                "Nobody in the stratum of some rows was observed before time "
                f"{self.entry.max():g}, while other strata were from {origin:g}. Their curves "
                "have no risk before then. To compare them with the others', pass a start from "
                "which all were observed.",
            )

    def warn_of_leap(self, curve: Callable[[Floats], Floats]) -> None:
        """Warn if a step leaps just after the earliest entry, when only a handful are at risk."""
        entry, last_entry = self.entry.min(initial=np.inf), self.spans["last_entry"].max(initial=0)
        # Near time 0 a steep start is ordinary, as after an operation.
        for share in (0.02, 0.05) if 0.05 * last_entry < entry < last_entry else ():
            times = entry + (last_entry - entry) * share * np.array([1, 11])
            early, total = curve(times)
            if 0.05 < early < np.inf and 3 * early > total:
                warn(
                    "early_leap",
                    f"The curve leaps before time {times[0]:g}, when few subjects had entered, and "
                    "all its later values rest on that. Pass a start at which more are at risk, or "
                    "use baseline='smooth'.",
                )
                return

    def warn_of_late(
        self,
        times: Floats,
        name: str = "times",
        rows: Bools | bool = True,
        slack: float = SLACK,
        note: str = "",
    ) -> None:
        """Warn if one of the times is past the data of one of the chosen rows."""
        late = self.beyond(times, slack) & rows
        if late.any():
            last = self.last[late].min()
            shorter = last < self.stop and not self.what
            warn(
                "past_data",
                f"{name} reaches {(times if times.ndim == 1 else times[late]).max():g}, past the "
                f"last observed time of {last:g}{self.what}"
                f"{' in the stratum or group of some rows' if shorter else ''}, so the answer is "
                f"an extrapolation that the data cannot check.{note}",
            )

    def in_gap(self, times: Floats) -> Bools:
        """By subject and time, whether next to nobody was examined about then."""
        return (times > self.spans["gap_start"][:, None]) & (
            times < self.spans["gap_stop"][:, None]
        )

    def warn_of_gap(self, first: Floats, last: Floats) -> None:
        """Warn if an answer needs the curve somewhere in a long stretch without visits."""
        opens, closes = self.spans["gap_start"][:, None], self.spans["gap_stop"][:, None]
        # Visits are seldom punctual, so those at the two ends reach a little way in.
        margin = 0.1 * (closes - opens)
        inside = np.any((last > opens + margin) & (first < closes - margin), axis=1)
        if inside.any():
            low, high = opens[inside.argmax(), 0], closes[inside.argmax(), 0]
            warn(
                "gap_in_visits",
                f"Next to nobody was examined between times {low:g} and {high:g}, so the data do "
                "not say when the events in that stretch happened, and the answer depends on it. "
                f"Ask about times, or pass a start, from {high:g} on.",
            )
