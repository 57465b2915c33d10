"""What lies ahead of subjects whose state may be uncertain, in one form for all models.

One event has two states, and counts have one move. Nothing here has gradients: its limits come
from differences in the parameters.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import exprel

from icsurv._predictions.course import WORTHLESS, Course
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.lifetimes import seen_until, share_of_stay_seen
from icsurv._predictions.observed import SLACK
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._predictions.quantities import Quadrature
from icsurv._typing import Floats, Ints

# A chance of a state, or of a frailty, that is not worth following.
_NO_CHANCE = 1e-12


class Outlook(Protocol):
    """Times have the shape (n_times,), or (n_subjects, n_times) to give each subject its own."""

    @property
    def start(self) -> Floats:
        """With the shape (n_subjects, 1)."""

    @property
    def seen_until(self) -> float:
        """The last observed time."""

    @property
    def extends(self) -> bool:
        """Whether the model itself says what happens after that."""

    @property
    def most_moves(self) -> Floats | float | None:
        """How often each move can be made."""

    def at(self, quantity: Quantity, times: Floats, discount: float = 0.0) -> Floats:
        """With the shape (n_subjects, n_times, n_states or n_transitions)."""

    def within_data(self, quantity: Quantity, times: Floats, discount: float) -> Floats:
        """The part of a time or a number of moves that each subject's own data cover.

        There is one time, for all or for each subject.
        """

    def until(self, endpoint: Hashable) -> tuple["Outlook", list[int]]:
        """The same with no way back from an endpoint, and the states that come before it."""

    def spread(self) -> "Outlook":
        """The same with each jump of a step spread over its interval, as areas have it."""

    def warn_of_unobserved(self, times: Floats, area: bool) -> None: ...


@dataclass(frozen=True)
class Share:
    """Some `rows` are these `subjects`, with a `chance` for each. A row may come several times."""

    rows: Ints
    chance: Floats
    subjects: Occupancy


def shares_of(subjects: Occupancy, start: Floats, chances: Floats) -> Iterator[Share]:
    """From the chances of the states at `start`, which has a row for each subject or only one."""
    for state, chance in enumerate(chances.T):
        if len(rows := np.flatnonzero(chance > _NO_CHANCE)):
            yield Share(
                rows, chance[rows], subjects.take(rows).since(own_times(start, rows), state)
            )


@dataclass(frozen=True)
class StateOutlook:
    """The `shares` of each subject of a `course` add up to 1."""

    course: Course
    shares: Sequence[Share]
    start: Floats

    @property
    def seen_until(self) -> float:
        return float(self.course.changes[-1])

    @property
    def extends(self) -> bool:
        return self.course.extends

    @property
    def most_moves(self) -> Floats | float | None:
        return self.course.most(Quantity.MOVES, self.start)

    def at(self, quantity: Quantity, times: Floats, discount: float = 0.0) -> Floats:
        graph = self.course.graph
        size = len(graph.pairs if quantity is Quantity.MOVES else graph.states)
        if np.isinf(times).any() and not discount:
            self.course.far(self.course.subjects)  # which a frailty refuses
        found = np.zeros((len(self.start), times.shape[-1], size))
        for share in self.shares:
            subjects = replace(share.subjects.following(quantity), discount=discount)
            values = self.course.accrued(subjects, own_times(times, share.rows))[0]
            np.add.at(found, share.rows, share.chance[:, None, None] * values)
        return found

    def within_data(self, quantity: Quantity, times: Floats, discount: float) -> Floats:
        graph, subjects = self.course.graph, self.course.subjects.since(self.start, 0)
        states = np.arange(len(graph.states))
        sources = np.transpose(graph.pairs)[0] if quantity is Quantity.MOVES else states
        lasts = np.column_stack([seen_until(self.course, subjects, [int(k)]) for k in sources])
        found = (
            self.at(quantity, np.minimum(times, lasts), discount).diagonal(axis1=1, axis2=2).copy()
        )
        for state in subjects.renewed:
            share = share_of_stay_seen(self.course, subjects, state, self.course.far(subjects))
            whole = self.at(quantity, times, discount)[:, 0] * share[:, None]
            found = np.where(sources == state, np.minimum(found, whole), found)
        return found[:, None]

    def until(self, endpoint: Hashable) -> tuple["StateOutlook", list[int]]:
        staying = self.course.graph.staying(endpoint)
        closed = self.course.until_leaving(staying).subjects.closed
        shares = [replace(own, subjects=own.subjects.closing(closed)) for own in self.shares]
        return replace(self, shares=shares), staying

    def spread(self) -> Outlook:
        return self

    def warn_of_unobserved(self, times: Floats, area: bool) -> None:
        chances = self.at(Quantity.CHANCES, self.start)[:, 0]
        closed = self.shares[0].subjects.closed if self.shares else ()
        for state, label in enumerate(self.course.graph.states):
            if state not in closed and len(rows := np.flatnonzero(chances[:, state] > 0.01)):
                course = self.course.take(rows)
                subjects = course.given(self.start[rows, 0], label, np.empty(0)).closing(closed)
                course.warn_of_unobserved(subjects, own_times(times, rows), area)


@dataclass(frozen=True)
class CurveOutlook:
    """Each subject is `at_risk` at its `start` with some chance, and then has the `forecast`."""

    forecast: Forecast
    at_risk: Floats
    start: Floats
    counts: bool = False

    @classmethod
    def of(cls, forecast: Forecast, at_risk: Floats | float, counts: bool) -> "CurveOutlook":
        n = len(forecast.curves)
        start = np.broadcast_to(forecast.first, (n, 1))
        return cls(forecast, np.broadcast_to(at_risk, n), start, counts)

    @property
    def seen_until(self) -> float:
        return float(self.forecast.changes[-1])

    @property
    def extends(self) -> bool:
        return self.forecast.extends

    @property
    def most_moves(self) -> Floats | float | None:
        return None if self.counts else 1.0

    def at(self, quantity: Quantity, times: Floats, discount: float = 0.0) -> Floats:
        at_risk = self.at_risk[:, None]
        if discount:
            times = np.minimum(times, self.start + WORTHLESS / discount)
        if self.counts:
            return self._counts(times, discount)[..., None]
        elapsed = np.maximum(times - self.start, 0)
        if quantity is Quantity.TIME:
            free = np.where(at_risk > 0, self._areas(times, discount), 0) * at_risk
            whole = -np.expm1(-discount * elapsed) / discount if discount else elapsed
            return np.stack(
                [free, np.where(np.isinf(whole), np.inf, whole - free.clip(0, 1e300))], 2
            )
        hazard = self.forecast.curves.at(self._finite(times))
        if quantity is Quantity.MOVES:
            moves = -np.expm1(-hazard - (discount * elapsed if discount else 0))
            if discount:  # by parts
                moves -= discount * self._areas(times, discount)
            return (at_risk * moves.clip(0))[..., None]
        risk = 1 - at_risk - at_risk * np.expm1(-hazard)
        stays = np.exp(-hazard) if quantity is Quantity.CHANCES else np.ones(hazard.shape)
        return np.stack([at_risk * stays, risk], axis=2)

    def _finite(self, times: Floats) -> Floats:
        return np.minimum(times, 1e60 * self.forecast.changes[-1])

    def _areas(self, times: Floats, discount: float) -> Floats:
        """Under the survival curves, from their starts."""
        (curves, changes), first = self.forecast.spread(), self.forecast.first
        curves = _Discounted(curves, first, discount) if discount else curves
        areas = np.empty((len(curves), times.shape[-1]))
        size = 5 * (len(changes) + times.shape[-1] + 100)
        # Every horizon in a batch adds nodes for all its subjects.
        for rows, some in curves.batches(
            max(size, 20_000) if max(times.ndim, first.ndim) > 1 else size
        ):
            horizons, places = np.unique(own_times(times, rows), return_inverse=True)
            rule = Quadrature.over(some, changes, own_times(first, rows), horizons)
            places = np.broadcast_to(places.reshape(-1, times.shape[-1]), areas[rows].shape)
            areas[rows] = np.take_along_axis(rule.areas(rule.of(some)), places, axis=1)
        return areas

    def _counts(self, times: Floats, discount: float) -> Floats:
        if not discount:
            curves, finite = self.forecast.curves, self._finite(times)
            means = curves.at(finite)
            if not np.isinf(times).any():
                return means
            return np.where(np.isinf(times) & (means > curves.at(finite / 2)), np.inf, means)
        curves, changes = self.forecast.curves, self.forecast.changes
        found, times = np.empty((len(curves), times.shape[-1])), times + 0 * self.start
        shares = np.linspace(0, 1, 200) ** 3
        for rows, some in curves.batches(len(changes) + len(shares)):
            start, bends = self.start[rows], np.append(changes, some.bends())
            for k, stop in enumerate(np.maximum(times[rows], start).T[..., None]):
                edges = np.sort(
                    np.hstack([start + (stop - start) * shares, bends.clip(start, stop)])
                )
                worth = np.exp(-discount * (edges[:, :-1] - start)) * exprel(
                    -discount * np.diff(edges)
                )
                found[rows, k] = (np.diff(some.at(edges)) * worth).sum(axis=1)
        return found

    def within_data(self, quantity: Quantity, times: Floats, discount: float) -> Floats:
        return self.at(quantity, np.minimum(times, self.forecast.observed.last[:, None]), discount)

    def until(self, endpoint: Hashable) -> tuple["CurveOutlook", list[int]]:
        return self, [0]

    def spread(self) -> Outlook:
        if self.counts:  # the spreading is that of a survival
            return self
        curves, changes = self.forecast.spread()
        return replace(self, forecast=replace(self.forecast, curves=curves, changes=changes))

    def warn_of_unobserved(self, times: Floats, area: bool) -> None:
        # Those who have had the event need no curve.
        times = np.where(self.at_risk[:, None] > 0, times, self.forecast.first)
        self.forecast.check_start(times)
        self.forecast.warn_of_late(times, not self.counts, SLACK, area)
        self.forecast.warn_of_gap(self.forecast.first if area else times, times)


@dataclass(frozen=True)
class _Discounted(Curves):
    """A discount wears value away as one more hazard would."""

    inner: Curves
    start: Floats
    rate: float

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Ints) -> "_Discounted":
        return _Discounted(self.inner.take(rows), own_times(self.start, rows), self.rate)

    def at(self, times: Floats) -> Floats:
        return self.inner.at(times) + self.rate * (times - self.start).clip(0)

    def bends(self) -> Floats:
        return self.inner.bends()
