"""An endpoint that some absorbing state can forestall."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.forecast import Forecast
from icsurv._targets.columns import refuse_rows
from icsurv._typing import Floats, Ints

# The cumulative hazard past which rounding error swamps the share that is left.
_NOBODY = 25


@dataclass(frozen=True, kw_only=True)
class CompetingForecast(Forecast):
    """Of an endpoint that some absorbing state forestalls. `at_risk` is of reaching neither."""

    at_risk: Curves

    def given(self, start: ArrayLike | None) -> Forecast:
        """Those who are in such a state by `start` no longer count."""
        if start is None:
            return self
        given = super().given(start)
        refuse_rows(
            self.at_risk.at(given.first)[:, 0] > _NOBODY,
            "Almost nobody is still at risk at start",
            "Use an earlier start, or give the state at that time.",
        )
        return replace(given, curves=EntryOfSurvivors(self.curves, self.at_risk, given.first))


@dataclass(frozen=True)
class EntryOfSurvivors(Curves):
    """The cumulative hazards of a `first` entry, for those who are `at_risk` of it at `start`."""

    first: Curves
    at_risk: Curves
    start: Floats

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Ints) -> "EntryOfSurvivors":
        return EntryOfSurvivors(
            self.first.take(rows), self.at_risk.take(rows), own_times(self.start, rows)
        )

    def _parts(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of no entry by start and by then, per subject at risk, and the fall."""
        at_risk = self.at_risk.at(self.start)
        at_start, by_then = self.first.at(self.start), self.first.at(times)
        before, after = np.exp(at_risk - at_start), np.exp(at_risk - by_then)
        fall = before * -np.expm1(np.minimum(at_start - by_then, 0))  # a tiny one keeps its digits
        return before, after, np.where(times > self.start, fall, 0).clip(0, 1)

    def at(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.log1p(-self._parts(times)[2])

    def gradients(self, times: Floats) -> Floats:
        before, after, risk = (part[..., None] for part in self._parts(times))
        slopes = after * self.first.gradients(times) - before * self.first.gradients(self.start)
        slopes += risk * self.at_risk.gradients(self.start)
        return np.where(risk > 0, slopes / (1 - risk), 0)
