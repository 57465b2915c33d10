"""What a fitted model of several states says about some subjects, in the forms users ask for."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.graph import Graph
from icsurv._baselines.spans import Spans, plain_spans
from icsurv._predictions.averages import Average, Averaging
from icsurv._predictions.cautions import Covariance, refuse_unknown_history, require_covariance
from icsurv._predictions.competing import CompetingForecast
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.functions import (
    Prediction,
    check_size,
    read_horizons,
    read_start,
    read_times,
)
from icsurv._predictions.limits import limits, rate_limits
from icsurv._predictions.observed import SLACK, STRATUM_SLACK, Observed
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._support.resources import frugal
from icsurv._typing import Bools, Floats, Ints

# The logarithm of a discount under which nothing counts any more.
WORTHLESS = 36
_IN_STATE = "The time in the state"


@dataclass(frozen=True)
class Course:
    """The course of some `subjects` through a `graph`. The rest is as in `Forecast`.

    `spans` has a column for each state. That of an absorbing one holds the whole follow-up.
    If all rates are constant, `is_homogeneous`: a stretch of time is like any other as long. The
    model `extends` past the data if each rate is constant or has a formula.
    """

    graph: Graph
    subjects: Occupancy
    changes: Floats
    spans: Spans
    covariance: Covariance
    begins: Floats | None
    is_stratified: bool
    is_homogeneous: bool = False
    extends: bool = False

    def observed(self, state: int) -> Observed:
        where = self.graph.seen_in(state) + " in the stratum of some rows" * self.is_stratified
        what = "" if self.graph.absorbing[state] else where
        return Observed(self.spans[:, state], self.changes[-1], what)

    def take(self, rows: Ints) -> Self:
        begins = None if self.begins is None else self.begins[rows]
        return replace(
            self, subjects=self.subjects.take(rows), spans=self.spans[rows], begins=begins
        )

    def unwarned(self) -> Self:
        """As for a `Forecast`."""
        spans = [self.observed(state).unbounded().spans for state in range(self.spans.shape[1])]
        return replace(self, spans=np.stack(spans, axis=1))

    def endpoint(self, endpoint: Hashable = None) -> Forecast:
        """First entering some states, as one event."""
        staying = self._staying(endpoint)
        forecast = replace(self._leaving(staying), extends=self.extends)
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
        subjects = self.given(start, state, np.empty(0))
        return replace(replace(self, subjects=subjects).endpoint(endpoint), start=subjects.start)

    def _staying(self, endpoint: Hashable) -> list[int]:
        staying = self.graph.staying(endpoint)
        if self.subjects.state not in staying:
            raise ValueError(
                f"The subjects start in state {self.graph.states[int(self.subjects.state)]!r}, "
                "which is in endpoint. Name other states there, or start from another with state."
            )
        return staying

    def _leaving(self, states: list[int]) -> Forecast:
        return Forecast(
            self.subjects.leaving(states),
            changes=self.changes,
            origin=self.subjects.origin,
            observed=self._observed_until_leaving(states),
            covariance=self.covariance,
            logit=True,
            smooth=self.subjects.smooth,
            begins=self.begins,
        )

    def _observed_until_leaving(self, states: list[int]) -> Observed:
        first, subjects = int(self.subjects.state), self.subjects
        if self._is_death(states):
            return self.observed(int(self.graph.absorbing.argmax()))
        state = first if len(states) == 1 else 0
        observed = self.observed(state)
        if state not in subjects.renewed:
            return observed
        # Its data are lengths of stay, and this one begins at the start.
        longest = observed.last if len(states) == 1 else self.changes[-1] - subjects.origin
        last = np.maximum(subjects.start.ravel(), subjects.first_risk) + longest
        return replace(observed, spans=plain_spans(observed.entry, last + 0 * observed.last))

    def _is_death(self, staying: list[int]) -> bool:
        """Whether several states can only be left for the absorbing ones."""
        return len(staying) > 1 and staying == np.flatnonzero(~self.graph.absorbing).tolist()

    @cached_property
    def first(self) -> Forecast:
        """That of leaving the first state, which checks times and gives errors for all."""
        return replace(self._leaving([0]), begins=None)

    def given(self, start: ArrayLike | None, state: Hashable, times: Floats) -> Occupancy:
        """The subjects from a time and a state, checked against the times to be asked for.

        By default those are the earliest entry and the first state.
        """
        first = read_start(self.subjects.origin if start is None else start, len(self.subjects))
        place = 0 if state is None else self.graph.place(state)
        if first.ndim == 1 and (times < first).any():
            raise ValueError(
                f"times holds {times.min():g}, which is before start={first[0]:g}. Both count from "
                "the origin: add start to times that count from it."
            )
        refuse_unknown_history(self.begins, np.maximum(first, self.subjects.origin))
        if not (self.graph.absorbing[place] or self.is_homogeneous):
            self.observed(place).warn_of_early(first, "start")
        return self.subjects.since(first, place)

    def warn_of_unobserved(self, subjects: Occupancy, times: Floats, area: bool) -> None:
        """Warn if the subjects may be in some state at a time when nobody was seen in it."""
        first = int(subjects.state)
        if first == 0:
            self.observed(0).warn_of_gap(subjects.start if area else times, times)
        for state in np.flatnonzero(self.graph.reachable[first] & ~self.graph.absorbing).tolist():
            if state in subjects.closed:
                continue
            observed, asked, at_tail = self._on_own_clock(subjects, state, times)
            slack = SLACK if state == first else STRATUM_SLACK  # only a few of them are there
            if observed.beyond(asked, slack).any():
                there = at_tail()[:, 0, state] > observed.negligible(asked, area)
                if (observed.beyond(asked, slack) & there).any():
                    name = _IN_STATE if state in subjects.renewed else "times"
                    return observed.warn_of_late(asked, name, there, slack)
        if subjects.mixed:
            whole = Observed.throughout(len(subjects), subjects.origin, self.changes[-1])
            if whole.beyond(times).any():
                there = subjects.at(whole.tail)[:, 0, list(subjects.mixed)].sum(axis=1)
                whole.warn_of_late(times, rows=there > whole.negligible(times, area))

    def _of_stays(self, state: int) -> Observed:
        """The data of a state that has its own clock, on that clock."""
        observed = self.observed(state)
        return replace(observed, spans=plain_spans(0 * observed.entry, observed.last))

    def _on_own_clock(
        self, subjects: Occupancy, state: int, times: Floats
    ) -> tuple[Observed, Floats, Callable[[], Floats]]:
        """A state's data, the times on its clock, and the chances as those data run out."""
        observed = self.observed(state)
        if state in subjects.renewed:
            observed = self._of_stays(state)
            since = np.broadcast_to(times - subjects.start, (len(subjects), times.shape[-1]))
            entered = subjects.since(subjects.start, state)
            return observed, since, lambda: entered.at(observed.tail + subjects.start)
        if not self.is_homogeneous:
            return observed, times, lambda: subjects.at(observed.tail)
        # A stretch that starts before the data is judged as if it started with them.
        early = np.maximum(observed.entry[:, None] - subjects.start, 0)
        what = " (counted as if start were the earliest entry, so pass a later start)"
        return (
            replace(observed, what=what if early.any() else ""),
            times + early,
            lambda: subjects.at(observed.tail - early),
        )

    def far(self, subjects: Occupancy) -> Floats:
        """For each subject, a time by which its chances have settled, unless a last rate is 0."""
        return subjects.far(self.changes[-1])

    def accrued(self, subjects: Occupancy, times: Floats) -> tuple[Floats, Floats]:
        """The quantity that the subjects follow, and finite times that stand for the `times`."""
        endless, when = np.zeros((1, 1, 1), dtype=bool), times
        if subjects.discount:
            when = np.minimum(times, subjects.start + WORTHLESS / subjects.discount)
        elif np.isinf(times).any():
            far = self.far(subjects.following(Quantity.CHANCES))
            when = np.where(times == np.inf, far, times)
            endless = (times == np.inf)[..., None] & self.never_ends(
                subjects, subjects.quantity, far
            )
        most = self.most(subjects.quantity, np.maximum(times - subjects.start, 0))
        return np.where(endless, np.inf, subjects.at(when).clip(0, most)), when

    def most(self, quantity: Quantity, elapsed: Floats) -> Floats | float | None:
        """The most that a quantity can be after some time."""
        if quantity is Quantity.TIME:
            return elapsed[..., None]
        if quantity is Quantity.MOVES:
            source, target = np.transpose(self.graph.pairs)
            return np.where(self.graph.reachable[target, source], np.inf, 1.0)
        return None if quantity is Quantity.INTENSITIES else 1.0

    def never_ends(self, subjects: Occupancy, quantity: Quantity, far: Floats) -> Bools:
        """Whether each of a quantity's values still grows once the chances have settled."""
        if quantity not in (Quantity.TIME, Quantity.MOVES):
            return np.zeros((1, 1, 1), dtype=bool)
        is_there = subjects.following(Quantity.CHANCES).at(far) > subjects.negligible
        if quantity is Quantity.TIME:
            return is_there
        source, target = np.transpose(self.graph.pairs)
        goes_on = subjects.intensities(1e6 * self.changes[-1:]) > 0
        is_open = (source != target) & ~np.isin(source, subjects.closed)
        return is_there[..., source] & goes_on & is_open

    @frugal()
    def predict(
        self,
        times: ArrayLike,
        level: float | None,
        quantity: Quantity = Quantity.CHANCES,
        start: ArrayLike | None = 0.0,
        state: Hashable = None,
    ) -> Prediction:
        """The state probabilities, or what accrues along with them."""
        is_area = quantity is Quantity.TIME
        when = (read_times if quantity is Quantity.INTENSITIES else read_horizons)(times)
        check_size(len(self.subjects), len(when), len(self.graph.states) * (3 if level else 1))
        if quantity is Quantity.INTENSITIES:
            self._read_for_rates(when, level)
            subjects = self.subjects
        else:
            subjects = self.given(start, state, when)
            self.warn_of_unobserved(subjects, when, is_area)
        most = self.most(quantity, np.maximum(when - subjects.start, 0))
        subjects = subjects.following(quantity)
        estimate, when = self.accrued(subjects, when)
        if level is None:
            return estimate
        errors = self.first.errors(subjects.gradients(when), level)
        return estimate, *limits(estimate, errors, level, most)

    def _read_for_rates(self, times: ArrayLike | None, level: float | None) -> Floats:
        first = self.first
        if times is not None and self.subjects.renewed:
            stays = read_times(times)
            for state in self.subjects.renewed if self.subjects.reset else ():
                self._of_stays(state).warn_of_late(stays, _IN_STATE)
            # These may be lengths of stay, which the other rates' data need not cover.
            if (stays <= max(self.observed(k).last.max() for k in self.subjects.renewed)).all():
                first = replace(first, observed=Observed.throughout(len(self.subjects), 0, 1e300))
        when = first.read(times, values_each=len(self.graph.pairs) * (3 if level else 1))
        slack = STRATUM_SLACK if times is None else SLACK
        common = np.setdiff1d(np.flatnonzero(~self.graph.absorbing), self.subjects.renewed).tolist()
        late = [k for k in common if self.observed(k).beyond(when, slack).any()]
        if late and late[0] > 0:  # the first state has had its warning
            self.observed(late[0]).warn_of_late(when, slack=slack)
        return when

    @frugal()
    def rates(self, times: ArrayLike | None, level: float | None) -> Prediction:
        """The intensity of each transition."""
        when, subjects = self._read_for_rates(times, level), self.subjects
        estimate = subjects.intensities(when)
        if level is None:
            return estimate
        size = estimate.size * len(require_covariance(self.covariance, level))
        rows = np.array_split(np.arange(len(subjects)), 1 + size // 10**6)
        gradients = (subjects.take(own).intensity_gradients(when) for own in rows)
        errors = self.first.errors(gradients, level)
        return estimate, *rate_limits(estimate, errors, level, when[:, None] > subjects.origin)

    def average(self, asked: Averaging, start: float | None, states: list[int]) -> Average:
        """The mean chance of some states, or the mean time in them, from the first state."""
        covariance = require_covariance(self.covariance) if asked.uncertain else np.empty((0, 0))
        times, weight = asked.times, asked.weight
        subjects = self.given(self.subjects.start[0] if start is None else start, None, times)
        most = (times - subjects.start)[:, None] if asked.area else 1.0
        if self._is_death(states):
            self._observed_until_leaving(states).warn_of_late(times)
        else:
            self.warn_of_unobserved(subjects, times, asked.area)
        endless = times == np.inf
        if endless.any():
            times = np.where(endless, self.far(subjects).max(), times)
            endless &= (subjects.at(times)[..., states] > subjects.negligible).any(axis=(0, 2))
        subjects = subjects.following(Quantity.TIME if asked.area else Quantity.CHANCES)
        mean = weight @ subjects.at(times)[..., states].sum(axis=2)
        gradient = np.zeros((len(times), len(covariance)))
        if asked.uncertain:
            gradient += _mean_gradient(subjects, weight, times)[:, states].sum(axis=1)
        return Average(np.where(endless, np.inf, mean), gradient, most, covariance)

    def average_survival(
        self, asked: Averaging, start: float | None, endpoint: Hashable
    ) -> Average:
        staying = self._staying(endpoint)
        return self.until_leaving(staying).average(asked, start, staying)

    def until_leaving(self, states: list[int]) -> Self:
        """The same, with no way out of the other states."""
        others = [k for k in range(len(self.graph.states)) if k not in states]
        return replace(self, subjects=self.subjects.closing(others))


def _mean_gradient(subjects: Occupancy, weight: Floats, times: Floats) -> Floats:
    if len(weight) > (most := subjects.most_gradients):
        order, marks = subjects.order(), (np.arange(most) + 0.5) / most
        subjects = subjects.take(order[weight[order].cumsum().searchsorted(marks)])
        weight = np.full(len(marks), 1 / len(marks))
    done, parts = 0, []
    for part in subjects.gradients(times):
        parts.append(np.tensordot(weight[done : done + len(part)], part, 1))
        done += len(part)
    return np.sum(parts, axis=0)
