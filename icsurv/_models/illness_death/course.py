"""The predictions of a fitted illness-death model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.spans import Spans, plain_spans
from icsurv._inference.factored_covariance import Factors
from icsurv._models.illness_death.reset_clock import ResetOccupation
from icsurv._models.illness_death.state_probabilities import (
    Accrual,
    Occupation,
    intensities,
    progression_and_death,
    time_in_states,
)
from icsurv._predictions.cautions import refuse_unknown_history, require_covariance
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import (
    Prediction,
    check_size,
    read_horizons,
    read_start,
    read_times,
)
from icsurv._predictions.limits import limits, standard_errors
from icsurv._predictions.observed import SLACK, STRATUM_SLACK, Observed
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._targets.illness_death import ENDPOINTS
from icsurv._typing import Floats, Ints

WELL, ILL, ALIVE = range(3)
_OBSERVED = [" without progression", " after progression", ""]
# Each quantity, the states that it adds up, and the one whose data it rests on.
_LIFETIME = [
    ("lifetime_risk", progression_and_death, [0], WELL),
    ("life_expectancy", time_in_states, [0, 1], ALIVE),
    ("time_progression_free", time_in_states, [0], WELL),
    ("time_progressed", time_in_states, [1], ILL),
]


@dataclass(frozen=True)
class States:
    """The course of some `subjects`. The other attributes are as in `Forecast`.

    `spans` has shape (n_subjects, 3): for being progression-free, progressed and alive.
    """

    subjects: Occupation
    changes: Floats
    spans: Spans
    covariance: Floats | Factors | str
    begins: Floats | None

    @property
    def _is_reset(self) -> bool:
        return isinstance(self.subjects, ResetOccupation)

    def observed(self, kind: int) -> Observed:
        return Observed(self.spans[:, kind], self.changes[-1], _OBSERVED[kind])

    def unwarned(self) -> "States":
        """As for a `Forecast`."""
        spans = [self.observed(kind).unbounded().spans for kind in range(3)]
        return replace(self, spans=np.stack(spans, axis=1))

    def given(self, start: ArrayLike, state: int, times: Floats) -> Occupation:
        """The subjects from a time and a state, checked against the times to be asked for."""
        first = read_start(start, len(self.subjects))
        if state not in (0, 1, 2):
            raise ValueError(f"state must be 0, 1 or 2, not {state!r}.")
        if first.ndim == 1 and (times < first).any():
            raise ValueError(
                f"times holds {times.min():g}, which is before start={first[0]:g}. Both count from "
                "the origin: add start to times that count from it."
            )
        refuse_unknown_history(self.begins, np.maximum(first, self.subjects.grid.edges[0]))
        if state < 2:
            self.observed(int(state)).warn_of_early(first, "start")
        return replace(self.subjects, start=first, state=int(state))

    def warn_of_unobserved(self, subjects: Occupation, times: Floats, area: bool) -> None:
        """Warn if the subjects may be in some state at a time when nobody was seen in it."""
        if subjects.state == 0:
            self.observed(WELL).warn_of_gap(subjects.start if area else times, times)
        for kind in range(int(subjects.state), ALIVE):
            observed, asked, slack = self.observed(kind), times, SLACK
            tail, course = observed.tail, subjects
            if kind == ILL and self._is_reset:
                observed = replace(observed, spans=plain_spans(0 * observed.entry, observed.last))
                asked = np.broadcast_to(times - subjects.start, (len(subjects), len(times)))
                tail, course = observed.tail + subjects.start, replace(subjects, state=1)
            if kind == ILL and subjects.state == 0:
                slack = STRATUM_SLACK  # only a few of them are there at all
            if observed.beyond(asked, slack).any():
                there = course.at(tail)[:, 0, kind] > observed.negligible(asked, area)
                if (observed.beyond(asked, slack) & there).any():
                    return observed.warn_of_late(asked, rows=there, slack=slack)

    def far(self, subjects: Occupation) -> Floats:
        """For each subject, a time by which all but exp(-60) have died, unless a last rate is 0."""
        stop = self.changes[-1]
        rates = subjects.intensities(np.array([1e6 * stop]))[:, 0]
        slowest = np.minimum(rates[:, 0] + rates[:, 1], rates[:, 2]).clip(1e-7 / stop)
        return (np.maximum(stop, subjects.start.ravel()) + 60 / slowest)[:, None]

    @frugal()
    def predict(
        self,
        times: ArrayLike,
        level: float | None,
        accrual: Accrual | None,
        start: ArrayLike = 0.0,
        state: int = 0,
    ) -> Prediction:
        """The state probabilities, or what accrues along with them."""
        asked = when = read_horizons(times) if accrual is time_in_states else read_times(times)
        check_size(len(self.subjects), len(when), 3 if level is None else 9)
        most: Floats | float | None = 1.0
        if accrual is intensities:
            self._check_rates(when, SLACK)
            subjects, most = self.subjects, None
        else:
            subjects = self.given(start, state, when)
            self.warn_of_unobserved(subjects, when, accrual is time_in_states)
        if accrual is time_in_states:
            most = np.maximum(when - subjects.start, 0)[..., None]
        endless = np.zeros((1, 1, 1), dtype=bool)
        if np.isinf(asked).any():
            when = np.where(asked == np.inf, self.far(subjects), asked)
            endless = (asked == np.inf)[:, None] & (subjects.at(when) > 1e-9)
        subjects = replace(subjects, accrual=accrual)
        estimate = np.where(endless, np.inf, subjects.at(when).clip(0, most))
        if level is None:
            return estimate
        return estimate, *limits(
            estimate, self._errors(subjects.gradients(when), level), level, most
        )

    def _check_rates(self, times: Floats, slack: float) -> None:
        self.observed(WELL).warn_of_late_stratum(float(self.subjects.grid.edges[0]))
        if slack == SLACK:
            self.observed(WELL).warn_of_early(times)
            self.observed(WELL).warn_of_gap(times, times)
        for kind in (WELL,) if self._is_reset else (WELL, ILL):
            if self.observed(kind).beyond(times, slack).any():
                return self.observed(kind).warn_of_late(times, slack=slack)

    @frugal()
    def rates(self, times: ArrayLike | None, level: float | None) -> Prediction:
        """The three intensities."""
        when, subjects = self.changes if times is None else read_times(times), self.subjects
        self._check_rates(when, STRATUM_SLACK if times is None else SLACK)
        check_size(len(subjects), len(when), 3 if level is None else 9)
        estimate = subjects.intensities(when)
        if level is None:
            return estimate
        rows = np.array_split(
            np.arange(len(subjects)), 1 + estimate.size * subjects.rates.size // 10**6
        )
        gradients = (subjects.take(own).intensity_gradients(when) for own in rows)
        return estimate, *limits(estimate, self._errors(gradients, level), level, None)

    @frugal()
    def lifetime(
        self, start: ArrayLike, state: int, level: float | None
    ) -> dict[str, list[Floats]]:
        """For each quantity: its estimate, the share of it past the data, and any limits."""
        subjects = self.given(start, state, np.empty(0))
        far, found = self.far(subjects), {}
        living, unseen = subjects.at(far)[:, 0, :2] > 1e-9, self._unseen_illness(subjects, far)
        for name, accrual, chosen, kind in _LIFETIME:
            some = replace(subjects, accrual=accrual)
            last = self.observed(ALIVE if kind == ILL and self._is_reset else kind).last
            inside, total = some.at(np.column_stack([last, far])).transpose(1, 0, 2)
            if accrual is time_in_states:
                inside[:, 1] = np.minimum(inside[:, 1], total[:, 1] * (1 - unseen))
                total[:, :2][living] = np.inf
            inside, total = inside[:, chosen].sum(axis=1), total[:, chosen].sum(axis=1)
            share = np.divide(inside, total, out=np.ones(len(far)), where=total > 0)
            found[name] = [total, (1 - share).clip(0)]
            if level is not None:
                gradients = (part[:, :, chosen].sum(axis=2) for part in some.gradients(far))
                error = self._errors(gradients, level)[:, 0]
                found[name] += limits(
                    total, error, level, None if accrual is time_in_states else 1.0
                )
        return found

    def _unseen_illness(self, subjects: Occupation, far: Floats) -> Floats | float:
        """On the reset clock, the share of a spell in state 1 that is longer than any seen."""
        if not self._is_reset:
            return 0.0
        longest = np.minimum(subjects.start + self.observed(ILL).last[:, None], far)
        ill = replace(subjects, state=1, accrual=time_in_states)
        inside, total = ill.at(np.hstack([longest, far]))[..., 1].T
        return 1 - inside / total

    def _errors(self, gradients: Iterable[Floats], level: float) -> Floats:
        check_number("level", level, below=1)
        covariance = require_covariance(self.covariance)
        return np.concatenate([standard_errors(part, covariance) for part in gradients])

    def endpoint(self, name: str) -> Forecast:
        """Death, or leaving state 0, as one event."""
        check_option("endpoint", name, ENDPOINTS)
        # State 0 is the same on either clock, and far cheaper on the forward one.
        subjects = self.subjects if name == "overall" else Occupation(**vars(self.subjects))
        curves = EndpointHazards(subjects, 2 if name == "overall" else 1)
        origin = float(self.subjects.grid.edges[0])
        return Forecast(
            curves,
            self.changes,
            origin,
            self.observed(ALIVE if name == "overall" else WELL),
            self.covariance,
            logit=True,
            smooth=self.subjects.smooth,
            begins=self.begins,
        )


@dataclass(frozen=True)
class EndpointHazards(Curves):
    """The cumulative hazards of leaving the first `n_states` states."""

    subjects: Occupation
    n_states: int

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, rows: Ints) -> "EndpointHazards":
        return replace(self, subjects=self.subjects.take(rows))

    def at(self, times: Floats) -> Floats:
        hazard = np.empty((len(self), times.shape[-1]))
        for rows, some in self.batches(3 * times.shape[-1]):
            chances = some.subjects.at(own_times(times, rows))
            stayed, left = (side.sum(axis=2) for side in np.split(chances, [self.n_states], axis=2))
            with np.errstate(divide="ignore"):
                hazard[rows] = -np.where(left < 0.5, np.log1p(-left.clip(0, 0.5)), np.log(stayed))
        if times.ndim == 1:  # rounding error must not make a flat stretch fall
            order = np.argsort(times)
            hazard[:, order] = np.maximum.accumulate(hazard[:, order], axis=1)
        return hazard

    def gradients(self, times: Floats) -> Floats:
        parts = [part[:, :, : self.n_states].sum(axis=2) for part in self.subjects.gradients(times)]
        return -np.concatenate(parts) * np.exp(self.at(times))[..., None]

    def rates(self, times: Floats) -> Floats:
        intensities = self.subjects.intensities(times)
        if self.n_states == 1:
            return intensities[..., 0] + intensities[..., 1]
        chances = self.subjects.at(times)
        density = chances[..., 0] * intensities[..., 1] + self.subjects.deaths_when_ill(times)
        return density / chances[..., :2].sum(axis=2).clip(1e-300)

    def rate_gradients(self, times: Floats) -> Floats:
        subjects = self.subjects
        in_rates = subjects.intensity_gradients(times)
        if self.n_states == 1:
            return in_rates[:, :, 0] + in_rates[:, :, 1]
        chances, in_chances = subjects.at(times), np.concatenate(list(subjects.gradients(times)))
        in_density = chances[..., :1] * in_rates[:, :, 1] + subjects.deaths_when_ill_gradients(
            times
        )
        in_density += in_chances[:, :, 0] * subjects.intensities(times)[..., 1:2]
        in_alive = self.rates(times)[..., None] * in_chances[:, :, :2].sum(axis=2)
        return (in_density - in_alive) / chances[..., :2].sum(axis=2, keepdims=True)
