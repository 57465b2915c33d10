"""The predictions of a fitted multi-state model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.generators import Generators
from icsurv._baselines.graph import Graph
from icsurv._baselines.spans import Spans, last_time, plain_spans, span_of
from icsurv._predictions.averages import Average, Averaging
from icsurv._predictions.course import Course
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import Prediction
from icsurv._predictions.limits import limits
from icsurv._predictions.markov import (
    EntryOfSurvivors,
    FirstEntry,
    MarkovOccupancy,
)
from icsurv._predictions.observed import Observed
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._support.alerts import warn
from icsurv._support.resources import frugal
from icsurv._targets.columns import refuse_rows
from icsurv._targets.state_rows import StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints

# The share of a mean stay that may lie past the data without a warning.
_LITTLE = 0.1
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
class MarkovCourse(Course):
    """If all rates are constant, `is_homogeneous`: a stretch of time is like any other as long."""

    subjects: MarkovOccupancy
    is_homogeneous: bool

    def endpoint(self, endpoint: Hashable = None) -> Forecast:
        staying = self.graph.staying(endpoint)
        if self.subjects.state not in staying:
            raise ValueError(
                f"The subjects start in state {self.graph.states[int(self.subjects.state)]!r}, "
                "which is in endpoint. Name other states there, or start from another with state."
            )
        forecast = replace(self._leaving(staying), extends=self.is_homogeneous)
        living = [k for k in staying if not self.graph.absorbing[k]]
        if living == staying:
            return forecast
        return CompetingForecast(**vars(forecast), at_risk=self.subjects.leaving(living))

    def endpoint_since(
        self, endpoint: Hashable, start: ArrayLike | None, state: Hashable
    ) -> Forecast:
        """Given the `state` at `start`, or else given no endpoint or absorbing state yet."""
        if state is None:
            return self.endpoint(endpoint).given(start)
        subjects = self.given(self.subjects.origin if start is None else start, state, np.empty(0))
        assert isinstance(subjects, MarkovOccupancy)
        return replace(replace(self, subjects=subjects).endpoint(endpoint), start=subjects.start)

    def _observed_until_leaving(self, states: list[int]) -> Observed:
        first = int(self.subjects.state)
        return self.observed(first) if len(states) == 1 else super()._observed_until_leaving(states)

    def _warn_of_start(self, state: int, start: Floats) -> None:
        if not self.is_homogeneous:
            super()._warn_of_start(state, start)

    def _on_own_clock(
        self, subjects: Occupancy, state: int, times: Floats
    ) -> tuple[Observed, Floats, Callable[[], Floats]]:
        if not self.is_homogeneous:
            return super()._on_own_clock(subjects, state, times)
        observed = self.observed(state)
        # A stretch that starts before the data is judged as if it started with them.
        early = np.maximum(observed.entry[:, None] - subjects.start, 0)
        what = " (counted as if start were the earliest entry, so pass a later start)"
        return (
            replace(observed, what=what if early.any() else ""),
            times + early,
            lambda: subjects.at(observed.tail - early),
        )

    def average(self, asked: Averaging, start: float | None, states: list[int]) -> Average:
        return super().average(asked, self.subjects.origin if start is None else start, states)

    def average_survival(
        self, asked: Averaging, start: float | None, endpoint: Hashable
    ) -> Average:
        curves = self.endpoint(endpoint).curves
        assert isinstance(curves, FirstEntry)
        return replace(self, subjects=curves.subjects).average(asked, start, curves.states)

    @frugal()
    def sojourns(self, start: ArrayLike | None, level: float | None) -> Prediction:
        """The mean time until each state is first left, for a subject who is in it at `start`."""
        states, found = range(len(self.graph.states)), []
        for k in states:
            subjects = self.given(
                self.subjects.origin if start is None else start, self.graph.states[k], np.empty(0)
            )
            assert isinstance(subjects, MarkovOccupancy)
            subjects = subjects.closing(other for other in states if other != k)
            far, timed = self.far(subjects), subjects.following(Quantity.TIME)
            inside, total = timed.at(np.column_stack([self.observed(k).last, far]))[..., k].T
            total = np.where(subjects.at(far)[:, 0, k] > 1e-9, np.inf, total)
            if not (self.is_homogeneous or self.graph.absorbing[k]):
                self._warn_of_long_stays(k, inside, total)
            found.append([total])
            if level is not None:
                errors = self._first.errors((part[:, 0, k] for part in timed.gradients(far)), level)
                found[-1] += limits(total, errors, level, None)
        estimate, *bounds = np.transpose(found, (1, 2, 0))
        return (estimate, bounds[0], bounds[1]) if bounds else estimate

    def _warn_of_long_stays(self, state: int, inside: Floats, total: Floats) -> None:
        if (inside < (1 - _LITTLE) * total).any():
            warn(
                "stay_past_data",
                f"Up to {(1 - inside / total).max():.0%} of the mean stay in state "
                f"{self.graph.states[state]!r} lies past the last observed time, where the rates "
                "keep their last values. That part is an extrapolation that the data cannot "
                "check.",
            )


def state_spans(
    rows: StateRows, graph: Graph, possible: Bools, varies: Bools, stratum: Ints, weight: Floats
) -> Spans:
    """For each stratum and state, the time on which the rates of leaving it have data.

    `possible` holds the states of each row. A state none of whose rates `varies` has all the time.
    """
    spans, later = plain_spans(np.zeros((stratum.max() + 1, len(graph.states))), 0), rows.later
    source = np.transpose(graph.pairs)[0]
    for k, subjects, _ in Generators.of_strata(stratum, len(spans)).members():
        ends = build_target(
            left=rows.end[subjects],
            right=np.full(len(subjects), np.inf),
            entry=rows.start[subjects],
        )
        spans[k] = plain_spans(
            np.full(spans.shape[1], ends["entry"].min()), last_time(ends, weight[subjects])
        )
        own = later[stratum[rows.subject[later]] == k]
        for state in np.unique(source[varies]):
            gaps = own[possible[own - 1, state] | possible[own, state]]
            if len(gaps):
                left = ~possible[gaps, state]
                y = build_target(
                    left=np.where(left, rows.time[gaps - 1], rows.time[gaps]),
                    right=np.where(left, rows.time[gaps], np.inf),
                    entry=np.full(len(gaps), rows.time[gaps - 1].min()),
                )
                spans[k, state] = span_of(y, weight[rows.subject[gaps]])
    return spans
