"""Each subject's chance of being event-free at a time, given what was seen of it.

The chances come from the outcomes alone, fitted within groups of subjects who have similar
predictions and entered at similar times. All times here count from each subject's own entry.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._design.pooling import rank_groups
from icsurv._models.illness_death.nonparametric import chances_well, sieve_problem
from icsurv._predictions.multiplicative import Hazards
from icsurv._predictions.observed import STRATUM_SLACK
from icsurv._problems.interval import without_covariates
from icsurv._support.alerts import warn
from icsurv._targets.illness_death import last_examined
from icsurv._targets.times import build_target, fields_of, last_seen, merge_rounding, tie_to
from icsurv._typing import Bools, Floats, Ints, Target

# The share of the weight whose status may be extrapolated without a word.
_FEW = 0.02
_MOST_LEVELS, _MOST_ENTRY_GROUPS = 10, 4


@dataclass(frozen=True)
class Status:
    """At one time: the chances of being event-`free`, and the `weight` of those who count.

    `through_fit` takes the slopes of some scores in each chance, in columns. It gives each
    subject's part in their errors by way of the working model.
    """

    free: Floats
    weight: Floats
    through_fit: Callable[[Floats], Floats] = np.zeros_like


class WorkingModel(Protocol):
    @property
    def group(self) -> Ints:
        """For each of its rows, the subjects with like predictions."""

    def fill(self, status: Status, unknown: Bools, times: Floats, slopes: bool) -> Status:
        """Put in the chances that are `unknown`, each at its own time."""


@dataclass(frozen=True)
class Outcomes:
    """The intervals `y` since each subject's `entry`.

    `states` is the illness-death target, if progression-free survival needs its likelihood.
    """

    y: Target
    states: Target | None
    entry: Floats
    weight: Floats

    @classmethod
    def of(cls, y: Target, states: Target | None, weight: Floats) -> "Outcomes":
        later = None if states is None else _since_entry(states)
        return cls(_since_entry(y), later, y["entry"], weight)

    @cached_property
    def _followed(self) -> Floats:
        return last_seen(self.y) if self.states is None else last_examined(self.states)

    @cached_property
    def _ends(self) -> Floats:
        return np.concatenate([[0], self.y["left"], self.y["right"]])

    def at(
        self, predictions: Floats, times: Floats, since_entry: bool, slopes: bool = False
    ) -> Iterator[Status]:
        """At each time. Limits need the `slopes`."""
        if not since_entry and times.min(initial=np.inf) < self.entry[self.weight > 0].min():
            raise ValueError(f"Nobody has entered by time {times.min():g}. Choose later times.")
        fitted, doubts = None, []
        for time, predicted in zip(times, predictions.T, strict=True):
            own = tie_to(time - self.entry * (not since_entry), self._ends)
            counted = (own >= 0) & (self.weight > 0)
            if (far := self._too_far(own, counted)).any():
                counted &= ~far
                doubts.append(self._say_left_out(time, far, counted))
            status = Status((own < self.y["right"]).astype(float), self.weight * counted)
            if (unknown := counted & self._is_unknown(own)).any():
                rows = np.flatnonzero(counted)
                fitted = self._working_model(rows, predicted[rows], fitted)
                status, group = fitted.fill(status, unknown, own, slopes), fitted.group
                last = np.zeros(group.max() + 1)
                np.maximum.at(last, group, self._followed[rows])
                guessed = self._is_open(own)[rows] & (own[rows] > (1 + STRATUM_SLACK) * last[group])
                if self.weight[rows] @ guessed > _FEW * self.weight[rows].sum():
                    doubts.append(
                        f"times reaches {time:g}, past the last observed time of many subjects and "
                        "of all with like predictions, so the score rests on an extrapolation. "
                        "Choose earlier times."
                    )
            yield status
        if doubts:
            warn("score_past_data", doubts[0])

    def _is_unknown(self, own: Floats) -> Bools:
        return (self.y["left"] < own) & (own < self.y["right"])

    def _working_model(self, rows: Ints, predicted: Floats, last: object) -> WorkingModel:
        """That of some rows. The `last` one is kept if it will do."""
        group = self._groups(predicted, rows)
        if isinstance(last, _Fitted) and last.is_of(rows, group):
            return last
        return _Fitted(self, rows, group)

    def _is_open(self, own: Floats) -> Bools:
        """Mark those whose follow-up ended, with no event, before their time."""
        return np.isinf(self.y["right"]) & (self.y["left"] < own)

    def _too_far(self, own: Floats, counted: Bools) -> Bools:
        """Those who entered longer ago than next to anyone was followed, if that matters."""
        if not np.ptp(own):
            return np.zeros(len(own), dtype=bool)
        reach = np.quantile(self._followed, 0.99, weights=self.weight, method="inverted_cdf")
        far = counted & (own > reach)
        return far & (self.weight @ (far & self._is_open(own)) > _FEW * (self.weight @ counted))

    def _say_left_out(self, time: float, far: Bools, counted: Bools) -> str:
        remedy = "To score everyone at a horizon after their own entry, pass since_entry=True."
        if not counted.any():
            raise ValueError(f"Next to nobody was followed until time {time:g}. {remedy}")
        return (
            f"{far.sum():,} subjects entered too early to be followed until time {time:g}, so the "
            f"score there is that of the {counted.sum():,} who entered from "
            f"{self.entry[counted].min():.4g} on. {remedy}"
        )

    def n_distinct(self, rows: Ints, *more: Floats) -> int:
        """A sample size that is the same for copies and for weights, whatever their scale."""
        columns = [self.y["left"][rows], self.y["right"][rows], self.entry[rows], *more]
        return len(np.unique(np.column_stack(columns), axis=0))

    def _groups(self, predicted: Floats, rows: Ints) -> Ints:
        weight, entry = self.weight[rows], self.entry[rows]
        n_groups = int(np.ceil(self.n_distinct(rows, predicted) ** (1 / 3) / 2 * (1 - 1e-9)))
        cohort = rank_groups(entry, weight, min(n_groups, _MOST_ENTRY_GROUPS))
        group = np.zeros(len(rows), dtype=np.intp)
        for k in range(cohort.max() + 1):
            own = cohort == k
            few = len(np.unique(predicted[own])) <= _MOST_LEVELS < own.sum() / 10
            ranks = rank_groups(predicted[own], weight[own], _MOST_LEVELS if few else n_groups)
            group[own] = group.max() + (k > 0) + ranks
        return group


class _Fitted:
    """Turnbull's estimate, or the illness-death rates, in each group of some rows."""

    def __init__(self, outcomes: Outcomes, rows: Ints, group: Ints) -> None:
        self._rows, self.group, n_groups = rows, group, int(group.max()) + 1
        weight = outcomes.weight[rows]
        weight = weight * (outcomes.n_distinct(rows) / weight.sum())
        self._y, self._rates = outcomes.y[rows], []
        self._states = None if outcomes.states is None else outcomes.states[rows]
        if self._states is None:
            generators = Generators.of_strata(group, n_groups)
            problem = without_covariates(self._y, weight, generators=generators)
            jumps = problem.solve().point.increments
            # Rounding decides whether a tie leaves a speck, which would count as a jump's place.
            baseline = problem.baseline_of(jumps * (jumps > 1e-7), n_groups, [])
            self._hazards = Hazards.plain(baseline, generators)
            return
        for k in range(n_groups):
            own = sieve_problem(self._states[group == k], weight[group == k], tol=1e-6)
            self._rates.append(own.rates(own.solve()))

    def is_of(self, rows: Ints, group: Ints) -> bool:
        return np.array_equal(rows, self._rows) and np.array_equal(group, self.group)

    def fill(self, status: Status, unknown: Bools, times: Floats, slopes: bool) -> Status:
        free = status.free.copy()
        free[unknown] = self._chances(unknown[self._rows], times[unknown])
        return Status(free, status.weight)

    def _chances(self, unknown: Bools, times: Floats) -> Floats:
        """For the chosen rows, each at a time that its interval holds."""
        if self._states is None:
            return _within(self._hazards.take(np.flatnonzero(unknown)), self._y[unknown], times)
        seen, group, chances = self._states[unknown], self.group[unknown], np.empty(len(times))
        for k in np.unique(group):
            own, (grid, rates) = group == k, self._rates[k][0]
            chances[own] = chances_well(seen[own], times[own], grid, rates)
        return chances


def _within(hazards: Hazards, y: Target, times: Floats) -> Floats:
    """P(T > time), given that T is in an interval that holds the time."""
    event = np.isfinite(y["right"])
    before = hazards.smoothed_between(y["left"], times)
    after = hazards.smoothed_between(times, np.where(event, y["right"], times))
    with np.errstate(invalid="ignore"):
        within = np.where(before + after > 0, np.expm1(-after) / np.expm1(-before - after), 0.5)
    return np.exp(-before) * np.where(event, within, 1)


def _since_entry(y: Target) -> Target:
    if not y["entry"].any():
        return y
    names = [name for name in ("left", "right", "time", "entry") if name in fields_of(y)]
    times = merge_rounding(np.array([y[name] - y["entry"] for name in names]))
    others = {"death": y["death"]} if "death" in fields_of(y) else {}
    return build_target(**dict(zip(names, times, strict=True)), **others)
