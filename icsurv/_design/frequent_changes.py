"""A step baseline cannot follow covariates that change many times between two visits.

It may jump at every change, so it puts its jumps where the subjects with events happen to have high
values. That inflates the effect, and the number of jumps makes the fit slow.
"""

import numpy as np

from icsurv._baselines.episodes import ranges
from icsurv._design.covariates import Covariates
from icsurv._support.alerts import warn
from icsurv._typing import Ints, Target

_MANY_CHANGES, _MOST_CHANGES, _MOST_TIMES = 5, 50, 20_000
# The share of a covariate's variance that may lie within the intervals.
_RESTLESS = 0.1
_REMEDY = "Use baseline='smooth' or 'sieve', which are unbiased and fast."


def check_step_with_changes(found: Covariates, y: Target, subject: Ints) -> None:
    """`subject` owns each of the intervals in `y`."""
    episodes, event = found.episodes, np.isfinite(y["right"]) & (y["left"] < y["right"])
    if episodes is None or found.begins is None or not event.any():
        return
    first = episodes.find(subject[event], y["left"][event], after=True)
    inside, row = ranges(first, episodes.find(subject[event], y["right"][event]) + 1)
    n_changes = len(inside) / event.sum() - 1
    problem = f"Covariates change {n_changes:,.0f} times, on average, in an interval with an event"
    if n_changes > _MOST_CHANGES and len(np.unique(episodes.start[inside])) > _MOST_TIMES:
        raise ValueError(
            f"{problem}. With over {_MOST_TIMES:,} distinct times of change, the limit for a step "
            f"baseline is {_MOST_CHANGES}. {_REMEDY}"
        )
    if n_changes >= _MANY_CHANGES:
        Z, counts = episodes.Z[inside], np.maximum(np.bincount(row), 1)
        within = np.array([np.var(z - (np.bincount(row, z) / counts)[row]) for z in Z.T])
        if (within > _RESTLESS * Z.var(axis=0)).any():
            warn(
                "frequent_changes",
                f"{problem}. A step baseline then exaggerates their effects. {_REMEDY}",
            )
