"""What lies ahead of subjects whose progression and death have been followed up to some time."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from icsurv._models.illness_death.reset_clock import ResetOccupation
from icsurv._predictions.course import Course
from icsurv._predictions.outlook import Share, StateOutlook, shares_of
from icsurv._typing import Bools, Floats, Target

# On the reset clock, the time in which a subject may have progressed is cut into this many cells.
_N_CELLS = 16


def outlook_after(
    course: Course, y: Target, log_likelihoods: Callable[[Target], Floats]
) -> StateOutlook:
    """Each way in which a history may have gone has the chance that its likelihood gives it."""
    subjects, is_alive, start = course.subjects, ~y["death"], y["time"][:, None]
    latest = np.minimum(y["right"], y["time"])
    is_reset = isinstance(subjects, ResetOccupation)
    edges = np.linspace(y["left"], latest, _N_CELLS + 1 if is_reset else 2)
    may_be_well = np.isinf(y["right"])
    may_be_ill = ~may_be_well | (latest > y["left"])

    def log_chance(left: Floats, right: Floats, is_possible: Bools) -> Floats:
        told, rows = y.copy(), is_possible & is_alive
        told["left"][rows], told["right"][rows] = left[rows], right[rows]
        logs = np.nan_to_num(log_likelihoods(told), nan=-1e4, neginf=-1e4)
        return np.where(is_possible, logs, -np.inf)

    logs = [log_chance(y["time"], np.full(len(y), np.inf), may_be_well)]
    logs += [log_chance(left, right, may_be_ill) for left, right in pairwise(edges)]
    well, *ill = softmax(logs, axis=0) * is_alive
    shares = list(shares_of(subjects, start, np.column_stack([well, 0 * well, ~is_alive])))
    for chance, onset in zip(ill, (edges[:-1] + edges[1:]) / 2, strict=True):
        if len(rows := np.flatnonzero(chance)):
            some = subjects.take(rows).since(start[rows], 1)
            if isinstance(some, ResetOccupation):
                some = replace(some, entered=onset[rows, None])
            shares.append(Share(rows, chance[rows], some))
    return StateOutlook(course, shares, start)
