"""Draw one event, or counts, from any curves.

An event happens when the cumulative hazard passes an exponential draw. Counts are a Poisson
process on the scale of their mean. A frailty multiplies either curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icsurv._baselines.episodes import paired
from icsurv._estimators.protocol import Facts
from icsurv._likelihoods.frailty_laws import Law
from icsurv._predictions.curves import Conditional, Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.frailty import Marginal
from icsurv._predictions.observed import SLACK
from icsurv._support.alerts import warn
from icsurv._typing import Floats, Ints
from icsurv.simulation._crossing import crossing_times
from icsurv.simulation._frailties import draw_frailties, frailty_units
from icsurv.simulation._schedule import Rows, Schedule, joined, require_room

# On average over the visits, a step may hold back this share of the events without a warning.
_HELD_BACK = 0.05
_EVENTS_AT_ONCE = 20_000


def draw_events(
    forecast: Forecast,
    facts: Facts,
    X: Any,
    schedule: Schedule,
    counts: bool,
    rng: np.random.Generator,
    deaths: Forecast | None = None,
) -> Rows:
    """The forecast is given any start that the user chose. So are any `deaths` that end counts."""
    _warn_of_unobserved(forecast, schedule, counts)
    if deaths is None:
        curves, frailty = _given_frailty(forecast, facts, X, counts, rng)
        return _draw(forecast, curves, frailty, schedule, counts, rng)
    hazards, frailty = _given_frailty(deaths, facts, X, False, rng)
    factor = frailty if (law := _split(deaths)[1]) is None else law.on_hazard(frailty)
    ends = _draw(deaths, hazards, factor, replace(schedule, visits=None), False, rng)
    alive = replace(schedule, end=ends["time"])
    rows = _draw(forecast, _split(forecast)[0], frailty, alive, counts, rng)
    return _with_deaths(rows, ends["time"], ends["status"])


def _with_deaths(rows: Rows, end: Floats, died: Ints) -> Rows:
    """Each subject's last row is at its end, and has no count unless that is a visit."""
    last = np.flatnonzero(np.diff(rows["subject"], append=-1))
    is_open = rows["time"][last] < end
    further: Rows = {"subject": np.flatnonzero(is_open), "time": end[is_open]}
    further["count"] = np.full(is_open.sum(), np.nan)
    if is_open.any():  # which never holds for a list of all events
        rows = rows | {"count": rows["count"].astype(float)}
        rows = {
            name: np.insert(own, last[is_open] + 1, further[name]) for name, own in rows.items()
        }
    is_last = np.diff(rows["subject"], append=-1) != 0
    return rows | {"death": died[rows["subject"]] * is_last}


def _draw(
    forecast: Forecast,
    curves: Curves,
    frailty: Floats,
    schedule: Schedule,
    counts: bool,
    rng: np.random.Generator,
) -> Rows:
    if counts and schedule.visits is None:
        means = frailty * curves.at(schedule.end[:, None])[:, 0]
        require_room(len(schedule) + means.sum(), schedule.n_columns)
    batches, openings = [], forecast.spread()[1] if forecast.step else None
    for rows, some in schedule.batches():
        places = np.arange(rows.start, rows.stop)
        process = _Process(
            curves.take(places), frailty[rows, None], some, forecast.changes, openings, rng
        )
        if some.visits is not None:
            found = process.counts_at_visits() if counts else process.status_at_visits()
        else:
            found = process.all_events() if counts else process.first_event()
        batches.append(found | {"subject": places[found["subject"]]})
    return joined(batches)


def _split(forecast: Forecast) -> tuple[Conditional, Law | None]:
    """The curves since the start for a frailty of 1, and the law of any frailty."""
    curves = forecast.curves
    if forecast.start is None:  # a start of -1 keeps any events at time 0
        curves = Conditional(curves, np.array([forecast.origin or -1.0]))
    assert isinstance(curves, Conditional)
    if not isinstance(marginal := curves.inner, Marginal):
        return curves, None
    return replace(curves, inner=marginal.inner), marginal.law


def _given_frailty(
    forecast: Forecast, facts: Facts, X: Any, counts: bool, rng: np.random.Generator
) -> tuple[Curves, Floats]:
    """The curves since the start for a frailty of 1, and each subject's frailty."""
    curves, law = _split(forecast)
    if law is None:
        return curves, np.ones(len(curves))
    log_chances: Callable[[Ints, Floats], Floats] | None = None
    if not counts and (curves.start > 0).any():
        lived = curves.inner.at(curves.start)[:, 0]

        def log_chances(rows: Ints, frailty: Floats) -> Floats:
            return -law.on_hazard(frailty) * lived[rows]

    unit = frailty_units(facts, X, len(curves))
    return curves, draw_frailties(law, unit, log_chances, rng)


@dataclass(frozen=True)
class _Process:
    """A batch of subjects. `frailty` has one column.

    The curves jump or bend at `changes`. A step also has the `openings` of its jumps' intervals.
    """

    curves: Curves
    frailty: Floats
    schedule: Schedule
    changes: Floats
    openings: Floats | None
    rng: np.random.Generator

    def _at_visits(self) -> Floats:
        assert self.schedule.visits is not None
        # A visit that does not take place may stand at any time, since `_held` leaves it out.
        times = (self.schedule.start[:, None], np.nan_to_num(self.schedule.visits))
        return self.frailty * np.hstack([self.curves.at(own) for own in times])

    def _held(self, name: str, values: np.ndarray) -> Rows:
        times, is_held = self.schedule.with_start()
        return {"subject": is_held.nonzero()[0], "time": times[is_held], name: values[is_held]}

    def status_at_visits(self) -> Rows:
        threshold = self.rng.exponential(size=self.frailty.shape)
        return self._held("status", (self._at_visits() > threshold).astype(int))

    def counts_at_visits(self) -> Rows:
        is_held = self.schedule.with_start()[1]
        means = np.maximum.accumulate(np.where(is_held, self._at_visits(), 0), axis=1)
        return self._held("count", self._poisson(np.diff(means, prepend=means[:, :1])))

    def _poisson(self, means: Floats) -> Ints:
        if not (means < 1e15).all():
            raise ValueError(
                "The mean count of some rows is endless. Check their covariates, and the warnings "
                "of the fit."
            )
        return self.rng.poisson(means)

    def _times(self, subject: Ints, levels: Floats) -> Floats:
        """When the curves of some subjects reach levels that they do reach by their ends."""
        times = np.empty(len(subject))
        for first in range(0, len(subject), _EVENTS_AT_ONCE):
            some = slice(first, first + _EVENTS_AT_ONCE)
            own = subject[some]
            ends = self.schedule.start[own], self.schedule.end[own]
            times[some] = crossing_times(self.curves.take(own), levels[some], *ends, self.changes)
        return times

    def first_event(self) -> Rows:
        start, time = self.schedule.start, self.schedule.end.copy()
        levels = self.rng.exponential(size=len(start)) / self.frailty[:, 0]
        happens = self.curves.at(time[:, None])[:, 0] > levels
        time[happens] = self._times(np.flatnonzero(happens), levels[happens])
        subject = np.arange(len(start))
        return {"subject": subject, "start": start, "time": time, "status": happens.astype(int)}

    def all_events(self) -> Rows:
        start, end, everyone = self.schedule.start, self.schedule.end, np.arange(len(self.curves))
        totals = self.curves.at(end[:, None])[:, 0]
        subject = everyone.repeat(self._poisson(self.frailty[:, 0] * totals))
        times = self._times(subject, totals[subject] * (1 - self.rng.random(len(subject))))
        if self.openings is not None:  # a subject's events must not share the time of a jump
            opens = self.openings[(self.openings.searchsorted(times) - 1).clip(0)]
            opens = np.maximum(opens, start[subject])
            times -= self.rng.random(len(times)) * (times - opens)
        count = np.append(np.ones(len(subject), dtype=int), np.zeros(len(end), dtype=int))
        subject, times = np.append(subject, everyone), np.append(times, end)
        order = np.argsort(paired(subject, times), kind="stable")
        subject, times = subject[order], times[order]
        since = np.where(np.diff(subject, prepend=-1), start[subject], np.roll(times, 1))
        return {"subject": subject, "start": since, "time": times, "count": count[order]}


def _warn_of_unobserved(forecast: Forecast, schedule: Schedule, counts: bool) -> None:
    start, end = schedule.start[:, None], schedule.end[:, None]
    forecast.check_start(np.empty(0))
    forecast.warn_of_late(end, not counts, SLACK)
    if schedule.visits is None:
        forecast.warn_of_gap(start, end)
    else:
        times = np.nan_to_num(schedule.visits)
        times = np.where(times <= (end.max() if times.ndim == 1 else end), times, 0)
        forecast.warn_of_gap(times, times)
    if forecast.step:
        _warn_of_held_back(forecast, *next(schedule.batches()), counts)


def _warn_of_held_back(forecast: Forecast, rows: slice, some: Schedule, counts: bool) -> None:
    """Compare the step with one whose jumps are spread, for some of the subjects."""
    if some.visits is None:
        times = np.linspace(some.start, some.end, 101).T
        is_held = np.ones(times.shape, dtype=bool)
    else:
        times, is_held = some.with_start()
        is_held[:, 0] = False
    times = np.column_stack([np.where(is_held, times, 0), some.end])
    curves = forecast.curves.take(np.arange(rows.start, rows.stop))
    step, spread = (own.at(times) for own in (curves, curves.spread()[0]))
    if not counts:
        step, spread = -np.expm1(-step), -np.expm1(-spread)
    if is_held.any() and (spread - step)[:, :-1][is_held].mean() > _HELD_BACK * step[:, -1].mean():
        warn(
            "gap_in_visits",
            "The fit's baseline is a step, which does not say when events happen between the "
            "visits of its own data. Like its predictions, the simulation holds them back until "
            "the next of those, which matters at these times. Simulate from a fit with "
            "baseline='smooth', or from ParametricIC.",
        )
