"""The predictions of a fitted illness-death model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._inference.factors import Factors
from icsurv._predictions.cautions import (
    refuse_unknown_history,
    require_covariance,
    warn_of_extrapolation,
    warn_of_unobserved,
)
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import Prediction, check_size, read_start, read_times
from icsurv._predictions.limits import limits, standard_errors
from icsurv._predictions.occupation import (
    Accrual,
    Occupation,
    intensities,
    progression_and_death,
    time_in_states,
)
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._targets.illness_death import ENDPOINTS
from icsurv._typing import Floats, Ints

_LIFETIME = [
    ("lifetime_risk", progression_and_death, [0]),
    ("life_expectancy", time_in_states, [0, 1]),
    ("time_progression_free", time_in_states, [0]),
    ("time_progressed", time_in_states, [1]),
]


@dataclass(frozen=True)
class States:
    """The course of some `subjects`. The other attributes are as in `Forecast`.

    `entry` has one column for state 0 and one for state 1.
    """

    subjects: Occupation
    changes: Floats
    entry: Floats
    covariance: Floats | Factors | str
    begins: Floats | None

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
            warn_of_unobserved(first, self.entry[:, int(state)], self.changes[-1], "start")
        return replace(self.subjects, start=first, state=int(state))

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
        when = read_times(times)
        check_size(len(self.subjects), len(when), 3 if level is None else 9)
        most: Floats | float | None = 1.0
        if accrual is intensities:
            self.endpoint("overall").check_observed(when)
            subjects, most = self.subjects, None
        else:
            subjects = self.given(start, state, when)
        if accrual is time_in_states:
            warn_of_extrapolation(when, self.changes[-1], "times")
            most = np.maximum(when - subjects.start, 0)[..., None]
        subjects = replace(subjects, accrual=accrual)
        estimate = subjects.at(when).clip(0, most)
        if level is None:
            return estimate
        return estimate, *limits(
            estimate, self._errors(subjects.gradients(when), level), level, most
        )

    @frugal()
    def rates(self, times: ArrayLike | None, level: float | None) -> Prediction:
        """The three intensities."""
        when, subjects = self.changes if times is None else read_times(times), self.subjects
        self.endpoint("overall").check_observed(when[:0] if times is None else when)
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
        subjects, stop = self.given(start, state, np.empty(0)), self.changes[-1]
        # By then all but exp(-60) have died, unless some last rate is 0.
        rates = subjects.intensities(np.array([1e6 * stop]))[:, 0]
        slowest = np.minimum(rates[:, 0] + rates[:, 1], rates[:, 2]).clip(1e-7 / stop)
        far = np.maximum(stop, subjects.start.ravel()) + 60 / slowest
        times = np.column_stack([np.full(len(far), stop), far])
        living = subjects.at(times)[:, 1, :2] > 1e-9
        found = {}
        for name, accrual, chosen in _LIFETIME:
            some = replace(subjects, accrual=accrual)
            inside, total = some.at(times)[..., chosen].sum(axis=2).T
            if accrual is time_in_states:
                total = np.where(living[:, chosen].any(axis=1), np.inf, total)
            found[name] = [
                total,
                1 - np.divide(inside, total, out=np.ones(len(far)), where=total > 0),
            ]
            if level is not None:
                gradients = (
                    part[:, :, chosen].sum(axis=2) for part in some.gradients(times[:, 1:])
                )
                error = self._errors(gradients, level)[:, 0]
                found[name] += limits(
                    total, error, level, None if accrual is time_in_states else 1.0
                )
        return found

    def _errors(self, gradients: Iterable[Floats], level: float) -> Floats:
        check_number("level", level, below=1)
        covariance = require_covariance(self.covariance)
        return np.concatenate([standard_errors(part, covariance) for part in gradients])

    def endpoint(self, name: str) -> Forecast:
        """Death, or leaving state 0, as one event."""
        check_option("endpoint", name, ENDPOINTS)
        curves = EndpointHazards(self.subjects, 2 if name == "overall" else 1)
        origin = float(self.subjects.grid.edges[0])
        return Forecast(
            curves,
            self.changes,
            origin,
            self.entry[:, 0],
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
