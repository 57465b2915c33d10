"""What lies ahead of subjects whose progression and death have been followed up to some time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from icsurv._models.illness_death.reset_clock import ResetOccupation
from icsurv._predictions.course import Course
from icsurv._predictions.outlook import Share, StateOutlook, shares_of
from icsurv._predictions.renewal import Renewal
from icsurv._predictions.stays import Entries
from icsurv._typing import Floats, Ints, Target

# On the reset clock, the time in which a subject may have progressed is cut into this many cells.
_N_CELLS = 16


def outlook_after(
    course: Course, y: Target, log_likelihoods: Callable[[Ints, Target], Floats]
) -> StateOutlook:
    """Each way in which a history may have gone has the chance that its likelihood gives it.

    `log_likelihoods` takes some rows, and a history for each.
    """
    subjects, is_alive, start = course.subjects, ~y["death"], y["time"][:, None]
    latest, may_be_well = np.minimum(y["right"], y["time"]), np.isinf(y["right"])
    n_cells = _N_CELLS if subjects.renewed else 1
    edges = np.linspace(y["left"], latest, n_cells + 1)
    # The first way is to have stayed well, and each other is to have progressed in one cell.
    left, right = np.vstack([y["time"], edges[:-1]]), np.vstack([np.inf + latest, edges[1:]])
    may_be_ill = np.tile(~may_be_well | (latest > y["left"]), (n_cells, 1))
    ways, rows = np.nonzero(np.vstack([may_be_well, may_be_ill]) & is_alive)
    told, logs = y[rows], np.full(left.shape, -1e300)
    told["left"], told["right"] = left[ways, rows], right[ways, rows]
    if len(rows):
        logs[ways, rows] = np.nan_to_num(log_likelihoods(rows, told), nan=-1e4, neginf=-1e4)
    chances = softmax(logs, axis=0) * is_alive

    certain = np.column_stack([chances[0], np.zeros(len(y)), ~is_alive])
    shares = list(shares_of(subjects, start, certain))
    cells, rows = np.nonzero(chances[1:])
    if len(rows):
        ill = subjects.take(rows).since(start[rows], 1)
        entered = (edges[cells, rows] + edges[cells + 1, rows])[:, None] / 2
        if isinstance(ill, ResetOccupation):
            ill = replace(ill, entered=entered)
        elif isinstance(ill, Renewal):
            ill = replace(ill, entries=Entries(entered, np.ones(entered.shape)))
        shares.append(Share(rows, chances[1 + cells, rows], ill))
    return StateOutlook(course, shares, start)
