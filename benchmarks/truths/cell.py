"""One model on one sample of one design, from the table of visits to the fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.base import clone

import icsurv as ic
from benchmarks.truths.designs import ALL_DESIGNS
from benchmarks.truths.graphs import (
    ONE_EVENT,
    RECOVERY,
    RELAPSES,
    first_states,
    imperfect_tests,
    partly_watched,
    prompted_visits,
    unequal_tests,
)
from benchmarks.truths.laws import Law, MixedLaw, MortalLaw, draw_frailties
from benchmarks.truths.models import MODELS
from oracles.plain_states import state_at, visit_table


@dataclass(frozen=True)
class Disguise:
    """What no answer may depend on: units of time, the zero of z, weights' scale and other rows."""

    unit: float = 1.0
    shift: float = 0.0
    scale: float = 1.0
    company: bool = False


PLAIN = Disguise()


class Cell:
    """The `people` keep their hidden times. `X`, `y` and `weight` are what the user has.

    The truths read the target in `seen`, which is `y` unless that is a multi-state one.
    """

    def __init__(self, design, model, n, seed, disguise=PLAIN):
        self.design, self.model, self.disguise = ALL_DESIGNS[design], model, disguise
        self.unit = disguise.unit
        self._draw(np.random.default_rng([seed, list(ALL_DESIGNS).index(design)]), design, n)
        self.X = self.table(self.people)
        self.weight = self.people["weight"] * disguise.scale if self.design.is_survey else None
        self.times = np.array(self.design.times)
        # Few are at risk at the earliest entry, so a cohort is asked about from a little later.
        self.start = self.design.origin + 3 * bool(self.design.origin)
        self.given = {"start": self.start * self.unit} if self.start else {}

    def _draw(self, rng, design, n):
        self.law = Law(self.model.law, design)
        if self.model.mixture:
            self.law = MixedLaw(self.model.law, design, self.model.mixture)
        people = self.law.draw(rng, n * (1 + self.model.alone))
        self.people = (
            people[people["arm"] == 0].reset_index(drop=True) if self.model.alone else people
        )
        self.y = self.seen = self._target(rng, self.design.visits(rng, self.people))
        if self.model.is_multi_state:
            self.y = ic.MultiStateSurv.from_illness_death(self.seen)

    @property
    def error(self):
        """About the standard error of a share. A step converges at the cube root of n."""
        n = len(self.people)
        return self.design.noise * (0.5 / n**0.5 + self.model.is_step * 0.1 / n ** (1 / 3))

    @cached_property
    def estimator(self):
        options = {} if self.model.alone else dict(self.design.options)
        if self.design.cut and options:
            options["time_effects"] = {"z": [self.design.cut * self.unit]}
        return clone(self.model.estimator).set_params(**options)

    @cached_property
    def fitted(self):
        return clone(self.estimator).fit(self.X, self.y, self.weight)

    @cached_property
    def subject(self):
        """Whom the predictions are for: one person, or without covariates the whole arm."""
        if self.model.alone:
            return self.law.population(0)
        change = 1.0 if self.design.exposure else self.design.cut or np.inf
        row = {"arm": 0, "noise": 0, "z": 0.3, "site": "short", "village": 0, "change": change}
        return pd.DataFrame([row])

    @cached_property
    def rows(self):
        """The subject's row of X, and under a disguise others of a very different risk."""
        if self.model.alone:
            return None
        others = [self.subject.assign(z=z, site="long") for z in (-1, 1)] * self.disguise.company
        return self.table(pd.concat([self.subject, *others], ignore_index=True))

    def table(self, people):
        if self.model.alone:
            return None
        told = self.model.parameters | self.design.options
        roles = [told.get(role) for role in ("strata", "cluster")]
        X = people[["arm", "z", "noise", *filter(None, roles)]].copy()
        X["z"] += self.disguise.shift
        if self.design.exposure:
            changes = pd.concat([people.assign(change=0, dose=0), people.assign(dose=1)])
            changes = changes.assign(id=changes.index, time=changes["change"] * self.unit)
            X = X.join(
                ic.Trajectory.from_dataframe(changes, subject="id", time="time", columns=["dose"])
            )
        return X

    def _target(self, rng, visits):
        """Through a shuffled table of visits, as a user would have it."""
        people, kind = self.people, self.law.kind
        event, entry = (people[[name]].to_numpy() for name in ("event", "entry"))
        if self.design.exact and kind != "counts":
            return self._exact(visits[:, 0])
        visits = np.column_stack([entry, visits])
        found = (visits >= event).astype(float)
        if kind == "counts":
            found = self._counts(rng, visits)
        elif kind == "states":
            death = people[["death"]].to_numpy()
            end = np.fmax(np.nanmax(visits, axis=1, keepdims=True), self.design.register or 0)
            found = np.column_stack(
                [visits >= people[["onset"]].to_numpy(), np.where(death <= end, 2, np.nan)]
            )
            visits = np.column_stack(
                [np.where(visits < death, visits, np.nan), np.minimum(death, end)]
            )
        who, which = np.nonzero(~np.isnan(visits))
        table = pd.DataFrame({"id": who, "time": visits[who, which], "entry": entry[who, 0]}) * [
            1,
            self.unit,
            self.unit,
        ]
        table = table.assign(found=found[who, which]).sample(frac=1, random_state=0)
        names = {"subject": "id", "time": "time", "entry": "entry"}
        if kind == "counts":
            return ic.PanelCounts.from_visits(table, count="found", cumulative=False, **names)[1]
        if kind == "states":
            return ic.IllnessDeathSurv.from_visits(table, state="found", **names)[1]
        return ic.IntervalSurv.from_visits(table, status="found", **names)[1]

    def _counts(self, rng, visits):
        """Overdispersed by the hidden level, which has a mean of 1 and ties a village together."""
        means = self.law.cumulative(self.people, np.fmax.accumulate(visits, axis=1))
        if self.model.has_frailty:
            frailty = self.people[["frailty"]].to_numpy()
        else:
            frailty = (1 + self.people[["level"]].to_numpy()) / 2
        return rng.poisson(frailty * np.diff(means, prepend=means[:, :1]).clip(0))

    def _exact(self, end):
        people, unit = self.people, self.unit
        left = np.minimum(people["event"], end) * unit
        if self.law.kind != "states":
            return ic.IntervalSurv.from_arrays(left, left.where(people["event"] <= end))
        time = np.minimum(people["death"], end) * unit
        right = left.where(people["onset"] <= end)
        return ic.IllnessDeathSurv.from_arrays(left, right, time, people["death"] <= end)


class GraphCell(Cell):
    """A cell with a `Markov` law. `visits` is its table, in order and in years."""

    def _draw(self, rng, design, n):
        self.people = Law("states", design).covariates(rng, n)
        self.people["entry"] = rng.uniform(*self.design.entry, n)
        if self.model.has_frailty:
            draw_frailties(rng, self.model.mixture, self.people)
        if self.design.hidden == "misread":
            self.law, self.visits = ONE_EVENT, imperfect_tests(rng, self.people)
            options = {"initial": 0}
        elif self.design.hidden == "unequal":
            self.people["first"] = first_states(rng, self.people)
            self.law, self.visits, options = ONE_EVENT, unequal_tests(rng, self.people), {}
        elif self.design.hidden == "unwatched":
            self.law, self.visits = RECOVERY, partly_watched(rng, self.people)
            options = {"observed": "observed"}
        elif self.design.hidden:
            self.law, self.visits = ONE_EVENT, prompted_visits(rng, self.people)
            options = {"initial": 0, "prompted": "prompted"}
        else:
            self._follow(rng)
            options = {"exact": self.design.exact or 2}
        table = self.visits.assign(time=self.visits["time"] * self.unit)
        self.y = ic.MultiStateSurv.from_visits(
            table.sample(frac=1, random_state=0),
            subject="id",
            time="time",
            state="state",
            **options,
        )[1]

    def _follow(self, rng):
        """Those who enter late may be ill by then."""
        design, entry = self.design, self.people["entry"].to_numpy()
        self.law = RECOVERY
        if self.model.law == "relapses":
            self.law = RELAPSES.on(self.model.parameters["graph"])
        if self.model.law == "changing recovery":
            self.law = replace(RECOVERY, clock=lambda times: 3 * design.baseline(times))
        visits = np.fmax.accumulate(np.column_stack([entry, design.visits(rng, self.people)]), 1)
        first = rng.integers(2, size=len(entry)) * (entry > 0)
        self._history = self.law.history(rng, self.people, first, entry, entry + 8)
        table = visit_table(*self._history, visits, [0, 1, 2] if design.exact else [2], [2])
        self.visits = table.drop_duplicates(ignore_index=True)

    def states_at(self, time, who=slice(None)):
        times, states = (own[who] for own in self._history)
        return state_at(times, states, np.broadcast_to(time, len(times))[:, None])[:, 0]


class DelayCell(Cell):
    """Origins fall over eight years, and a subject is sampled if its event comes within them.

    Unless times are exact, an origin is known to the year and an event to the quarter.
    """

    def _draw(self, rng, design, n):
        self.law = MixedLaw(self.model.law, design, self.model.mixture)
        people = self.law.draw(rng, 3 * n).assign(origin=rng.uniform(0, 8, 3 * n))
        self.people = people[people["origin"] + people["event"] < 8][:n].reset_index(drop=True)
        origin, delay = self.people[["origin", "event"]].to_numpy().T
        if self.design.exact:
            delay, deadline = delay * self.unit, (8 - origin) * self.unit
            self.y = ic.IntervalSurv.from_arrays(delay, delay, deadline=deadline)
        else:
            year, quarter = np.floor(origin), np.floor(4 * (origin + delay)) / 4
            ends = np.array([year, year + 1, quarter, quarter + 0.25]) * self.unit
            self.y = ic.IntervalSurv.from_windows(*ends, deadline=np.full(n, 8 * self.unit))


class EpidemicCell(Cell):
    """Origins grow more common over six windows, and the sample is of the events within them.

    Beside a median delay of 3, the windows and the growth are as weeks and 0.2 a day are to an
    incubation of five days. An event is exact, or known to a seventh of a window.
    """

    def _draw(self, rng, design, n):
        self.law = MixedLaw(self.model.law, design, self.model.mixture)
        growth, width = self.model.growth, 4
        origin = np.log(rng.uniform(1, np.exp(6 * width * growth), 6 * n)) / growth
        people = self.law.draw(rng, 6 * n).assign(origin=origin)
        self.people = people[origin + people["event"] < 6 * width][:n].reset_index(drop=True)
        origin, delay = self.people[["origin", "event"]].to_numpy().T / width
        day = np.floor(7 * (origin + delay))
        events = [origin + delay] * 2 if self.design.exact else [day / 7, (day + 1) / 7]
        ends = np.array([np.floor(origin), np.floor(origin) + 1, *events]) * width * self.unit
        stated = {"deadline": 6 * width * self.unit, "growth": growth / self.unit}
        self.y = ic.IntervalSurv.from_windows(*ends, **stated)


class DeathCell(Cell):
    """Deaths are known up to the last visit that was due. No count is taken at one."""

    def _draw(self, rng, design, n):
        self.law = MortalLaw(self.model.law, design, self.model.mixture)
        self.people = people = self.law.draw(rng, n)
        visits = np.column_stack([people["entry"], self.design.visits(rng, people)])
        found, end = self._counts(rng, visits), np.fmin(people["event"], np.nanmax(visits, axis=1))
        who, which = np.nonzero(visits < people[["event"]].to_numpy())
        seen = {"id": who, "time": visits[who, which], "found": found[who, which], "died": False}
        last = {"id": people.index, "time": end, "died": end == people["event"]}
        table = pd.concat(map(pd.DataFrame, [seen, last])).sample(frac=1, random_state=0)
        self.y = self.seen = ic.PanelCounts.from_visits(
            table.assign(time=table["time"] * self.unit),
            subject="id",
            time="time",
            count="found",
            cumulative=False,
            death="died",
            entry="first_visit",
        )[1]


def make_cell(design, model, n, seed, disguise=PLAIN):
    """The model is one of `MODELS`, or its name."""
    model = MODELS[model] if isinstance(model, str) else model
    of_delays = EpidemicCell if model.growth else DelayCell
    kind = GraphCell if model.has_graph else of_delays if model.delays else Cell
    kind = DeathCell if model.deaths else kind
    return kind(design, model, n, seed, disguise)
