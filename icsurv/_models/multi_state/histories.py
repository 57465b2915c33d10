"""Some subjects' histories under a fitted model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._models.multi_state.building import Clocks, Fineness, build_likelihood
from icsurv._models.multi_state.checks import check_histories
from icsurv._models.multi_state.clocks import check_entries, check_stays
from icsurv._models.multi_state.decoding import with_blank_rows
from icsurv._models.multi_state.findings import OddsEffects
from icsurv._models.multi_state.graph import moves_between_rows
from icsurv._models.multi_state.likelihood import StatesLikelihood, StatesPoint
from icsurv._models.multi_state.observation import (
    Observation,
    Probabilities,
    allowed_states,
)
from icsurv._models.multi_state.semi_markov import ResetPoint
from icsurv._predictions.course import Course
from icsurv._predictions.frail_occupancy import FrailOccupancy
from icsurv._predictions.observed import Observed
from icsurv._predictions.occupancy import Occupancy
from icsurv._predictions.outlook import Share, StateOutlook, shares_of
from icsurv._predictions.renewal import Renewal
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Histories:
    """The `rows` of the subjects of a `course`."""

    rows: StateRows
    course: Course
    observation: Observation
    fineness: Fineness

    @classmethod
    def read(
        cls,
        rows: StateRows,
        course: Course,
        probabilities: Probabilities,
        effects: OddsEffects | None,
        fineness: Fineness,
    ) -> "Histories":
        """The `probabilities` and any `effects` on them have the estimates as their start."""
        graph = course.graph
        observation = Observation(probabilities, allowed_states(rows, graph), effects)
        moves = moves_between_rows(graph, rows.key)
        if (moves.source == moves.target).any() and not rows.key["prompted"]:
            raise ValueError("The model has informative_visits, so y must be built with prompted.")
        check_histories(rows, graph, moves, observation)
        check_stays(rows, graph, observation, course.subjects.reset, course.subjects.episodes)
        return cls(rows, course, observation, fineness)

    @cached_property
    def possible(self) -> Bools:
        """The true states that each row leaves open."""
        return self.observation.left_open(self.rows, self.course.graph)

    @cached_property
    def _likelihood(self) -> StatesLikelihood[Any]:
        subjects, shapes = self.course.subjects, self.course.subjects.shapes
        slopes = np.zeros((len(subjects.rates), len(subjects.coef), 1))
        slopes[:, list(shapes.formulas), 0] = shapes.slopes
        return build_likelihood(
            self.rows,
            subjects.graph,
            self.observation,
            Clocks(subjects.grid, shapes.formulas, subjects.reset, self.fineness),
            covariates=subjects.episodes or subjects.Z,
            stratum=subjects.stratum,
            piece=np.arange(subjects.rates.size).reshape(subjects.rates.shape),
            loading=subjects.coef[..., None],
            to_slopes=slopes,
            weight=np.ones(len(self.rows)),
            penalty=np.zeros((1 + self.observation.size,) * 2),
        )

    def point(self, frailty: Floats | None = None) -> StatesPoint:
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
        subjects = Occupancy(
            grid=RateGrid([np.array([0.0, 1.0])] * len(rates)),
            rates=rates[None],
            coef=np.empty((len(rates), 0)),
            Z=np.empty((len(subjects), 0)),
            stratum=0 * subjects.stratum,
            graph=subjects.graph,
            kinds=["constant"] * len(rates),
            first=subjects.first,
        )
        law = (1 - mixing) * values[-1] + mixing / values.shape[1]
        observation = Observation(Probabilities.known(values[:-1], law), self.observation.allowed)
        return replace(
            self, course=replace(self.course, subjects=subjects), observation=observation
        )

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

    def _onward(self, shares: list[Share], times: Floats) -> Floats:
        """The chances by subject, time and state."""
        found = np.zeros((len(self.rows), len(times), self.possible.shape[1]))
        for share in shares:
            found[share.rows] += share.chance[:, None, None] * share.subjects.at(times)
        return found

    def _at_end(self, subjects: Occupancy, point: StatesPoint, chances: Floats) -> list[Share]:
        """From the `chances` of the last states. On the reset clock, also when they began."""
        shares = list(shares_of(subjects, self.rows.end[:, None], chances))
        if not isinstance(point, ResetPoint):
            return shares
        entries = point.last_entries(self.rows.end)
        return [
            replace(
                own,
                subjects=replace(own.subjects, entries=entries[own.subjects.state].take(own.rows)),
            )
            if isinstance(own.subjects, Renewal)
            else own
            for own in shares
        ]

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
        check_entries(self.rows, course.graph, self.observation, course.subjects.reset)
        # A rate that was estimated as 0 must not make a new subject's history impossible.
        subjects = self.course.subjects
        subjects = replace(subjects, rates=subjects.rates.clip(1e-10 * subjects.rates.max()))
        lenient = replace(self, course=replace(self.course, subjects=subjects))
        start, ahead, now = self.rows.end[:, None], course.subjects, []
        for frailty, chance in zip(*frailties, strict=True) if frailties else [(None, 1.0)]:
            with np.errstate(all="ignore"):
                point = lenient.point(frailty)
                given = point.posteriors(self.possible)[self.rows.last]
            now.append(np.nan_to_num(given) * np.reshape(chance, (-1, 1)))
        rows, total = np.tile(np.arange(len(start)), len(now)), np.sum(now, axis=(0, 2))
        if (lost := np.abs(total - 1) > 1e-6).any():
            raise ValueError(
                f"The histories of subjects {listing(self.rows.ids[lost])} have no chance under "
                "the fit. Look for errors in them, or fit them too."
            )
        if not (frailties and isinstance(ahead, FrailOccupancy)):
            return StateOutlook(course, self._at_end(ahead, point, now[0]), start)
        ahead = ahead.take(rows).conditional(frailties[0].ravel())
        shares = shares_of(ahead, start[rows], np.concatenate(now))
        return StateOutlook(course, [replace(own, rows=rows[own.rows]) for own in shares], start)

    def given_start(self, times: Floats) -> Floats:
        """The chances of the states by subject and time, from each one's entry alone."""
        shares = shares_of(self.course.subjects, self.rows.start[:, None], self._first_chances())
        return self._onward(list(shares), times)

    def given_data(self, times: Floats) -> Floats:
        """The same from each one's whole history."""
        rows, places, which = with_blank_rows(self.rows, times)
        allowed = np.vstack([self.observation.allowed, np.ones(self.possible.shape[1], dtype=bool)])
        # A blank row is no test, so the covariates of the row before it will do.
        source = np.isin(np.arange(len(rows.time)), places, invert=True).cumsum() - 1
        observation = replace(self.observation.take(source), allowed=allowed)
        longer = replace(self, rows=rows, observation=observation)
        point = longer.point()
        chances = point.posteriors(longer.possible)
        found = self._onward(self._at_end(self.course.subjects, point, chances[rows.last]), times)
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
