"""Some subjects' histories under a fitted model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._models.multi_state.checks import check_histories
from icsurv._models.multi_state.decoding import posteriors, with_blank_rows
from icsurv._models.multi_state.findings import OddsEffects
from icsurv._models.multi_state.graph import moves_between_rows
from icsurv._models.multi_state.likelihood import (
    MultiStateLikelihood,
    MultiStatePoint,
    build_likelihood,
)
from icsurv._models.multi_state.observation import (
    Observation,
    Probabilities,
    allowed_states,
)
from icsurv._predictions.course import Course
from icsurv._predictions.frail_occupancy import FrailOccupancy
from icsurv._predictions.observed import Observed
from icsurv._predictions.outlook import StateOutlook, shares_of
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Histories:
    """The `rows` of the subjects of a `course`."""

    rows: StateRows
    course: Course
    observation: Observation

    @classmethod
    def read(
        cls,
        rows: StateRows,
        course: Course,
        probabilities: Probabilities,
        effects: OddsEffects | None,
    ) -> "Histories":
        """The `probabilities` and any `effects` on them have the estimates as their start."""
        graph = course.graph
        observation = Observation(probabilities, allowed_states(rows, graph), effects)
        moves = moves_between_rows(graph, rows.key)
        if (moves.source == moves.target).any() and not rows.key["prompted"]:
            raise ValueError("The model has informative_visits, so y must be built with prompted.")
        check_histories(rows, graph, moves, observation)
        return cls(rows, course, observation)

    @cached_property
    def possible(self) -> Bools:
        """The true states that each row leaves open."""
        return self.observation.left_open(self.rows, self.course.graph)

    @cached_property
    def _likelihood(self) -> MultiStateLikelihood:
        subjects = self.course.subjects
        return build_likelihood(
            self.rows,
            subjects.graph,
            self.observation,
            subjects.grid,
            covariates=subjects.episodes or subjects.Z,
            stratum=subjects.stratum,
            piece=np.arange(subjects.rates.size).reshape(subjects.rates.shape),
            loading=subjects.coef[..., None],
            weight=np.ones(len(self.rows)),
            penalty=np.zeros((1 + self.observation.size,) * 2),
        )

    def point(self, frailty: Floats | None = None) -> MultiStatePoint:
        """At the fitted parameters, and each subject's own frailty if the model has one."""
        likelihood = self._likelihood
        if frailty is not None:
            likelihood = likelihood.extended(np.log(frailty)[:, None], np.ones(1), np.zeros((2, 2)))
        coef = np.pad(np.ones(likelihood.loading.shape[2]), (0, self.observation.size))
        with np.errstate(all="ignore"):
            return likelihood.at(coef, self.course.subjects.rates.ravel())

    def log_likelihoods(self, frailty: Floats | None = None) -> Floats:
        return np.nan_to_num(self.point(frailty).terms, nan=-np.inf, neginf=-np.inf)

    def at_constant_rates(self, rates: Floats, mixing: float) -> "Histories":
        """The same with no covariates, and a law that gives every state some chance."""
        subjects, values = self.course.subjects, self.observation.probabilities.values
        subjects = replace(
            subjects,
            grid=RateGrid([np.array([0.0, 1.0])] * len(rates)),
            rates=rates[None],
            coef=np.empty((len(rates), 0)),
            Z=np.empty((len(subjects), 0)),
            stratum=0 * subjects.stratum,
            episodes=None,
        )
        law = (1 - mixing) * values[-1] + mixing / values.shape[1]
        observation = Observation(Probabilities.known(values[:-1], law), self.observation.allowed)
        return Histories(self.rows, replace(self.course, subjects=subjects), observation)

    def _first_chances(self) -> Floats:
        is_unknown = self.observation.needs_law(self.rows)[:, None]
        law = self.observation.chances(self.rows.first)[:, -1]
        return np.where(is_unknown, law, self.possible[self.rows.first])

    def first_states(self) -> Ints:
        first = self.possible[self.rows.first]
        if (unknown := first.sum(axis=1) > 1).any():
            raise ValueError(
                f"The first state of subjects {listing(self.rows.ids[unknown])} is not known, so "
                "they have no one curve to check. Use score and observed_expected, or give "
                "initial or certain."
            )
        return first.argmax(axis=1)

    def _onward(self, chances: Floats, start: Floats, times: Floats) -> Floats:
        """By subject, time and state, from the `chances` of the states at each one's `start`."""
        found = np.zeros((len(chances), len(times), chances.shape[1]))
        for state in np.flatnonzero(chances.any(axis=0)):
            own = np.flatnonzero(chances[:, state])
            subjects = self.course.subjects.take(own).since(start[own, None], int(state))
            found[own] += chances[own, state, None, None] * subjects.at(times)
        return found

    def require_first_states(self) -> None:
        """For a fit that has learned nothing of how subjects start."""
        if (unknown := self.possible[self.rows.first].sum(axis=1) > 1).any():
            raise ValueError(
                f"The first true state of subjects {listing(self.rows.ids[unknown])} is not known, "
                "but in the fit's data it always was, so the fit has no chances for it. Build the "
                "history with initial, as those data were, or mark a first visit as certain."
            )

    def require_start(self, origin: float) -> None:
        if (late := ~np.isclose(self.rows.start, origin)).any():
            raise ValueError(
                f"The histories of subjects {listing(self.rows.ids[late])} do not start at "
                f"{origin:g}, where the frailty has its law. Build them with initial, or use start "
                "and state in place of history."
            )

    def outlook(
        self, course: Course, frailties: tuple[Floats, Floats] | None = None
    ) -> StateOutlook:
        """From each subject's last row on. `frailties` holds values and chances, by node."""
        # A rate that was estimated as 0 must not make a new subject's history impossible.
        subjects = self.course.subjects
        subjects = replace(subjects, rates=subjects.rates.clip(1e-10 * subjects.rates.max()))
        lenient = replace(self, course=replace(self.course, subjects=subjects))
        start, ahead, now = self.rows.end[:, None], course.subjects, []
        for frailty, chance in zip(*frailties, strict=True) if frailties else [(None, 1.0)]:
            with np.errstate(all="ignore"):
                given = posteriors(lenient.point(frailty), self.possible)[self.rows.last]
            now.append(np.nan_to_num(given) * np.reshape(chance, (-1, 1)))
        rows, total = np.tile(np.arange(len(start)), len(now)), np.sum(now, axis=(0, 2))
        if frailties and isinstance(ahead, FrailOccupancy):
            ahead = ahead.take(rows).conditional(frailties[0].ravel())
        shares = [
            replace(share, rows=rows[share.rows])
            for share in shares_of(ahead, start[rows], np.concatenate(now))
        ]
        if (lost := np.abs(total - 1) > 1e-6).any():
            raise ValueError(
                f"The histories of subjects {listing(self.rows.ids[lost])} have no chance under "
                "the fit. Look for errors in them, or fit them too."
            )
        return StateOutlook(course, shares, start)

    def given_start(self, times: Floats) -> Floats:
        """The chances of the states by subject and time, from each one's entry alone."""
        return self._onward(self._first_chances(), self.rows.start, times)

    def given_data(self, times: Floats) -> Floats:
        """The same from each one's whole history."""
        rows, places, which = with_blank_rows(self.rows, times)
        allowed = np.vstack([self.observation.allowed, np.ones(self.possible.shape[1], dtype=bool)])
        # A blank row is no test, so the covariates of the row before it will do.
        source = np.isin(np.arange(len(rows.time)), places, invert=True).cumsum() - 1
        observation = replace(self.observation.take(source), allowed=allowed)
        longer = Histories(rows, self.course, observation)
        chances = posteriors(longer.point(), longer.possible)
        found = self._onward(chances[rows.last], rows.end, times)
        found[rows.subject[places], which] = chances[places]
        return found


def shares_of_entered(
    rows: StateRows, times: Floats, weight: Floats, chances: list[Floats]
) -> Floats:
    """The means of some chances by time and state, over the subjects who have entered by then."""
    Observed.throughout(1, rows.start.min(), rows.end.max()).warn_of_late(times)
    counted = weight[:, None] * (rows.start[:, None] <= times)
    if not counted[:, 0].any():
        raise ValueError(f"Nobody has entered by time {times[0]:g}. Choose later times.")
    return np.einsum("it,kits->tsk", counted / counted.sum(axis=0), np.nan_to_num(chances))
