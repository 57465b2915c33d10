"""The scores at one time, from each subject's chance of being event-free.

Each also gives what its limits need: every subject's part in it, and how that part changes with the
subject's chance.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from icsurv._typing import Bools, Floats
from icsurv.metrics._statuses import Status


@dataclass(frozen=True)
class Measure:
    """Some `values`. To first order, their errors are the weighted means of the `deviations`.

    Those have a row for each subject, as do their `slopes` in its chance of being event-free.
    """

    values: Floats
    deviations: Floats
    slopes: Floats

    @classmethod
    def mean(cls, status: Status, if_free: Floats, if_not: Floats) -> Self:
        """Of what each subject scores either way."""
        free = status.free[:, None]
        terms = free * if_free + (1 - free) * if_not
        values = np.average(terms, axis=0, weights=status.weight)
        return cls(values, terms - values, if_free - if_not)

    def influence(self, status: Status) -> Floats:
        share = status.weight[:, None] / status.weight.sum()
        return share * self.deviations + status.through_fit(share * self.slopes)


def brier(status: Status, survival: Floats) -> Measure:
    return Measure.mean(status, (1 - survival[:, None]) ** 2, survival[:, None] ** 2)


def area(status: Status, risk: Floats) -> Measure:
    """The AUC, which is NaN without both cases and controls."""
    free, share = status.free, status.weight / status.weight.sum()
    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = np.bincount(rank, share * (1 - free)), np.bincount(rank, share * free)
    with np.errstate(divide="ignore", invalid="ignore"):
        outranks = (controls.cumsum() - controls / 2) / controls.sum()
        outranked = 1 - (cases.cumsum() - cases / 2) / cases.sum()
        value = cases @ outranks / cases.sum()
        as_case = (outranks[rank, None] - value) / cases.sum()
        as_control = (outranked[rank, None] - value) / controls.sum()
    parts = Measure.mean(status, as_control, as_case)
    return Measure(np.array([value]), parts.deviations, parts.slopes)


def benefit(status: Status, risk: Floats, thresholds: Floats) -> Measure:
    """Of acting above each threshold, and then of acting on everyone at each."""
    is_above = risk[:, None] > thresholds
    acts = np.hstack([is_above, np.ones_like(is_above)]) * 1.0
    return Measure.mean(status, -acts * np.tile(thresholds / (1 - thresholds), 2), acts)


def shares(status: Status, members: Bools) -> Measure:
    """The share with the event among the `members` of each group, which are columns."""
    size = np.average(members, axis=0, weights=status.weight)
    event = 1 - status.free[:, None]
    values = np.average(members * event, axis=0, weights=status.weight) / size
    return Measure(values, members * (event - values) / size, -1.0 * members / size)
