"""The predictions of a fitted illness-death model."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast, require_covariance, warn_of_unobserved
from icsurv._predictions.functions import Prediction, check_size, read_times
from icsurv._predictions.limits import limits, standard_errors
from icsurv._predictions.occupation import Accrual, Occupation, intensities, time_in_states
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class States:
    """The course of some `subjects`. The other attributes are as in `Forecast`.

    `entry` has one column for state 0 and one for state 1.
    """

    subjects: Occupation
    changes: Floats
    entry: Floats
    covariance: Floats | str

    @frugal()
    def predict(
        self,
        times: ArrayLike,
        level: float | None,
        accrual: Accrual | None,
        start: float = 0.0,
        state: int = 0,
    ) -> Prediction:
        """The state probabilities, or what accrues along with them."""
        when = read_times(times)
        check_number("start", start, allow_zero=True)
        if state not in (0, 1, 2):
            raise ValueError(f"state must be 0, 1 or 2, not {state!r}.")
        if (when < start).any():
            raise ValueError(
                f"times holds {when.min():g}, which is before start={start:g}. Both count from "
                "the origin: add start to times that count from it."
            )
        check_size(len(self.subjects), len(when), 3 if level is None else 9)
        if accrual is intensities:
            self.endpoint("overall").check_observed(when)
        elif state < 2:
            warn_of_unobserved(
                np.array([start]), self.entry[:, int(state)], self.changes[-1], "start"
            )
        subjects = replace(self.subjects, accrual=accrual, start=start, state=int(state))
        most: Floats | float | None = None if accrual is intensities else 1.0
        if accrual is time_in_states:
            most = (when - start)[:, None]
        estimate = subjects.at(when).clip(0, most)
        if level is None:
            return estimate
        check_number("level", level, below=1)
        covariance = require_covariance(self.covariance)
        errors = [standard_errors(part, covariance) for _, part in subjects.gradients(when)]
        return estimate, *limits(estimate, np.concatenate(errors), level, most)

    def endpoint(self, name: str) -> Forecast:
        """Death, or leaving state 0, as one event."""
        check_option("endpoint", name, ("overall", "progression_free"))
        curves = _EndpointHazards(self.subjects, 2 if name == "overall" else 1)
        origin = float(self.subjects.grid.edges[0])
        return Forecast(curves, self.changes, origin, self.entry[:, 0], self.covariance, logit=True)


@dataclass(frozen=True)
class _EndpointHazards(Curves):
    """The cumulative hazards of leaving the first `n_states` states."""

    subjects: Occupation
    n_states: int

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, rows: Ints) -> "_EndpointHazards":
        return replace(self, subjects=self.subjects.take(rows))

    def at(self, times: Floats) -> Floats:
        ordered, back = np.unique(times, return_inverse=True)
        hazard = np.empty((len(self), len(times)))
        for rows, some in self.batches(3 * len(ordered)):
            chances = some.subjects.at(ordered)
            stayed, left = (side.sum(axis=2) for side in np.split(chances, [self.n_states], axis=2))
            with np.errstate(divide="ignore"):
                values = -np.where(left < 0.5, np.log1p(-np.minimum(left, 0.5)), np.log(stayed))
            # Rounding error must not make a flat stretch fall.
            hazard[rows] = np.maximum.accumulate(values, axis=1)[:, back]
        return hazard

    def gradients(self, times: Floats) -> Floats:
        parts = [
            part[:, :, : self.n_states].sum(axis=2) for _, part in self.subjects.gradients(times)
        ]
        return -np.concatenate(parts) * np.exp(self.at(times))[..., None]
