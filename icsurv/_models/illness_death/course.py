"""The predictions of a fitted illness-death model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.spans import plain_spans
from icsurv._models.illness_death.reset_clock import ResetOccupation
from icsurv._predictions.course import Course
from icsurv._predictions.limits import limits
from icsurv._predictions.observed import Observed
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._support.resources import frugal
from icsurv._typing import Floats, Ints

# The columns of the spans.
WELL, ILL, ALIVE = range(3)
# Each quantity, the states that it adds up, and the one whose data it rests on.
_LIFETIME = [
    ("lifetime_risk", Quantity.INCIDENCE, [0], WELL),
    ("life_expectancy", Quantity.TIME, [0, 1], ALIVE),
    ("time_progression_free", Quantity.TIME, [0], WELL),
    ("time_progressed", Quantity.TIME, [1], ILL),
]


class IllnessDeathCourse(Course):
    """It adds the reset clock, and lifetime quantities."""

    @property
    def _is_reset(self) -> bool:
        return isinstance(self.subjects, ResetOccupation)

    def _seen_in(self, state: int) -> str:
        return " without progression" if state == WELL else " after progression"

    def _on_own_clock(
        self, subjects: Occupancy, state: int, times: Floats
    ) -> tuple[Observed, Floats, Callable[[], Floats]]:
        if not (state == ILL and self._is_reset):
            return super()._on_own_clock(subjects, state, times)
        observed = self.observed(ILL)
        observed = replace(observed, spans=plain_spans(0 * observed.entry, observed.last))
        since = np.broadcast_to(times - subjects.start, (len(subjects), len(times)))
        ill = subjects.since(subjects.start, ILL)
        return observed, since, lambda: ill.at(observed.tail + subjects.start)

    def _on_common_clock(self) -> Ints:
        return np.array([WELL] if self._is_reset else [WELL, ILL])

    @frugal()
    def lifetime(
        self, start: ArrayLike, state: int, level: float | None
    ) -> dict[str, list[Floats]]:
        """For each quantity: its estimate, the share of it past the data, and any limits."""
        subjects = self.given(start, state, np.empty(0))
        far, found = self.far(subjects), {}
        living, unseen = subjects.at(far)[:, 0, :2] > 1e-9, self._unseen_illness(subjects, far)
        for name, quantity, chosen, kind in _LIFETIME:
            some = subjects.following(quantity)
            last = self.observed(ALIVE if kind == ILL and self._is_reset else kind).last
            inside, total = some.at(np.column_stack([last, far])).transpose(1, 0, 2)
            if quantity is Quantity.TIME:
                inside[:, 1] = np.minimum(inside[:, 1], total[:, 1] * (1 - unseen))
                total[:, :2][living] = np.inf
            inside, total = inside[:, chosen].sum(axis=1), total[:, chosen].sum(axis=1)
            share = np.divide(inside, total, out=np.ones(len(far)), where=total > 0)
            found[name] = [total, (1 - share).clip(0)]
            if level is not None:
                gradients = (part[:, :, chosen].sum(axis=2) for part in some.gradients(far))
                error = self._first.errors(gradients, level)[:, 0]
                found[name] += limits(
                    total, error, level, None if quantity is Quantity.TIME else 1.0
                )
        return found

    def _unseen_illness(self, subjects: Occupancy, far: Floats) -> Floats | float:
        """On the reset clock, the share of a spell in state 1 that is longer than any seen."""
        if not self._is_reset:
            return 0.0
        longest = np.minimum(subjects.start + self.observed(ILL).last[:, None], far)
        ill = subjects.since(subjects.start, ILL).following(Quantity.TIME)
        inside, total = ill.at(np.hstack([longest, far]))[..., 1].T
        return 1 - inside / total
