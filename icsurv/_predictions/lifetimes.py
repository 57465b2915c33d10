"""What accrues until the end: mean stays, life expectancies and lifetime risks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from icsurv._baselines.graph import Graph
from icsurv._predictions.course import Course
from icsurv._predictions.functions import Prediction
from icsurv._predictions.limits import limits
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._support.alerts import warn
from icsurv._support.resources import frugal
from icsurv._typing import Floats

# The share of a mean stay that may lie past the data without a warning.
_LITTLE = 0.1


@dataclass(frozen=True)
class Total:
    """The sum of some `columns` of a `quantity`, which `rests_on` the data of some states."""

    name: str
    quantity: Quantity
    columns: list[int]
    rests_on: list[int]


def totals_of(graph: Graph) -> list[Total]:
    """The life expectancy, its parts, and the chance of ever being in each state."""
    living, (source, target) = np.flatnonzero(~graph.absorbing).tolist(), np.transpose(graph.pairs)
    totals = [Total("life_expectancy", Quantity.TIME, living, [int(graph.absorbing.argmax())])]
    totals += [Total(f"time_in_{graph.states[k]}", Quantity.TIME, [k], [k]) for k in living]
    for k, label in enumerate(graph.states):
        if ways_in := source[(target == k) & (source != k)].tolist():
            totals.append(Total(f"lifetime_risk_of_{label}", Quantity.INCIDENCE, [k], ways_in))
    return totals


@frugal()
def lifetime(
    course: Course,
    totals: Sequence[Total],
    start: ArrayLike,
    state: Hashable,
    level: float | None,
) -> dict[str, list[Floats]]:
    """For each total: its estimate, the share of it past the data, and any limits."""
    subjects = course.given(start, state, np.empty(0))
    far, found = course.far(subjects), {}
    endless = course.never_ends(subjects, Quantity.TIME, far)[:, 0]
    seen = {k: share_of_stay_seen(course, subjects, k, far) for k in subjects.renewed}
    for quantity in dict.fromkeys(own.quantity for own in totals):
        some, alike = (
            subjects.following(quantity),
            [own for own in totals if own.quantity is quantity],
        )
        lasts = [seen_until(course, subjects, own.rests_on) for own in alike]
        values, is_time = some.at(np.column_stack([*lasts, far])), quantity is Quantity.TIME
        if is_time:
            for k, share in seen.items():
                values[:, :-1, k] = np.minimum(
                    values[:, :-1, k], values[:, -1:, k] * share[:, None]
                )
            values[:, -1][endless] = np.inf
        if level is not None:
            sums = np.array([np.isin(np.arange(values.shape[2]), own.columns) for own in alike])
            gradients = (
                np.stack([part[:, 0, own].sum(axis=1) for own in sums], axis=1)
                for part in some.gradients(far)
            )
            errors = course.first.errors(gradients, level)
        for j, own in enumerate(alike):
            inside, total = values[:, [j, -1]][..., own.columns].sum(axis=2).T
            share = np.divide(inside, total, out=np.ones(len(far)), where=total > 0)
            found[own.name] = [total, (1 - share).clip(0)]
            if level is not None:
                lower, upper = limits(total, errors[:, j], level, None if is_time else 1.0)
                if not is_time:  # whose log odds are all rounding error, once it is as good as 1
                    is_sure = (total > 1 - 10 * subjects.negligible) & (errors[:, j] < 1e-3)
                    lower = np.where(is_sure, total - ndtri((1 + level) / 2) * errors[:, j], lower)
                # A rate that is estimated to fall away may not, so that says nothing of a bound.
                is_unsure = np.isinf(total) & bool(subjects.shapes)
                found[own.name] += [np.where(is_unsure, np.nan, lower), upper]
    return {own.name: found[own.name] for own in totals}


def seen_until(course: Course, subjects: Occupancy, states: Sequence[int]) -> Floats:
    """For each subject, the last time at which some states have data.

    A state with its own clock has them on the common one for as long as anybody has. If no rate
    runs on that one, follow-up counts as if it began at the start.
    """
    graph = course.graph
    common = [int(graph.absorbing.argmax()) if k in subjects.renewed else k for k in states]
    last = np.max([course.observed(k).last for k in common], axis=0)
    if subjects.renewed and course.is_homogeneous:
        return last - subjects.origin + subjects.start.ravel()
    return last


def share_of_stay_seen(course: Course, subjects: Occupancy, state: int, far: Floats) -> Floats:
    """Of a stay in a state with its own clock, the share that is no longer than any seen."""
    longest = np.minimum(subjects.start + course.observed(state).last[:, None], far)
    others = [k for k in range(len(course.graph.states)) if k != state]
    entered = subjects.since(subjects.start, state).closing(others).following(Quantity.TIME)
    inside, total = entered.at(np.hstack([longest, far]))[..., state].T
    return inside / total.clip(1e-300)


@frugal()
def sojourns(course: Course, start: ArrayLike | None, level: float | None) -> Prediction:
    """The mean time until each state is first left, for a subject who is in it at `start`."""
    graph, found = course.graph, []
    for k, label in enumerate(graph.states):
        subjects = course.until_leaving([k]).given(start, label, np.empty(0))
        far, timed = course.far(subjects), subjects.following(Quantity.TIME)
        last = course.observed(k).last + subjects.start.ravel() * (k in subjects.renewed)
        inside, total = timed.at(np.column_stack([last, far]))[..., k].T
        total = np.where(subjects.at(far)[:, 0, k] > subjects.negligible, np.inf, total)
        if k in subjects.renewed or not (course.is_homogeneous or graph.absorbing[k]):
            _warn_of_long_stays(label, inside, total)
        found.append([total])
        if level is not None:
            errors = course.first.errors((part[:, 0, k] for part in timed.gradients(far)), level)
            found[-1] += limits(total, errors, level, None)
    estimate, *bounds = np.transpose(found, (1, 2, 0))
    return (estimate, bounds[0], bounds[1]) if bounds else estimate


def _warn_of_long_stays(state: Hashable, inside: Floats, total: Floats) -> None:
    if (inside < (1 - _LITTLE) * total).any():
        warn(
            "stay_past_data",
            f"Up to {(1 - inside / total).max():.0%} of the mean stay in state {state!r} lies past "
            "the last observed time. That part is an extrapolation that the data cannot check.",
        )
