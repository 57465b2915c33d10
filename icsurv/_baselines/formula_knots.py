"""The pieces on which a formula is fitted. Each gets the formula's exact integral."""

import numpy as np
from scipy.special import ndtr

from icsurv._baselines.formulas import Formula
from icsurv._baselines.knots import add_ends, time_span
from icsurv._typing import Floats, Target

# In units of the formula's spread. The rate changes by about this share across a narrow piece.
_STEP = 1e-4
_MOST_INCREMENTS = 200_000


def knots_around_times(formula: Formula, y: Target, others: Floats, n_curves: int) -> Floats:
    """A narrow piece around each time in y and the `others`, and a long one across each gap.

    So a cumulative hazard is exact where the data need it, and an exact time, which is in the
    middle of its piece, gets the rate at its instant. Times within a step share a piece.
    """
    times = np.unique(np.concatenate([y["entry"], y["left"], y["right"], others]))
    start, stop = time_span(y)
    x = formula.x(times[(times > 0) & (times >= start) & (times <= stop)])
    step = _STEP * formula.spread
    while True:
        # The fraction keeps evenly spaced times off the borders, where rounding would decide.
        first = np.flatnonzero(np.diff(np.floor((x - x[0]) / step + 0.4321), prepend=-1))
        if 2 * len(first) * n_curves <= _MOST_INCREMENTS:
            break
        step *= 1.5
    lowest, highest = x[first], x[np.append(first[1:], len(x)) - 1]
    midway = (highest[:-1] + lowest[1:]) / 2
    # The last piece ends at the last time, which so is not in its middle. It must be narrower.
    reach = np.append(np.full(len(midway), step / 2), step / 20)
    opens = np.maximum(lowest - reach, np.append(-np.inf, midway))
    closes = np.minimum(highest + step / 2, np.append(midway, np.inf))
    return add_ends(_time_at(formula, np.append(opens, closes)), y)


def graded_knots(
    formula: Formula, y: Target, events: Floats, weight: Floats, n_pieces: int
) -> Floats:
    """For a likelihood that takes only so many pieces. They are finest where the `events` are."""
    start, stop = time_span(y)
    x = formula.x(events[events > 0])
    middle = np.average(x, weights=weight[events > 0])
    first, last = formula.x(np.array([start, stop]))
    if formula.is_weibull and start == 0:  # the pieces shrink towards 0, to below the first event
        first = min(x.min() - 1, middle - 4 * formula.spread)
    grid = np.linspace(first, last, 20 * n_pieces)
    parts = grid, _time_at(formula, grid), ndtr((grid - middle) / (2 * formula.spread))
    blend = np.mean([(part - part[0]) / max(np.ptp(part), 1e-300) for part in parts], axis=0)
    cuts = np.interp(np.arange(n_pieces) / n_pieces, blend, grid)
    return add_ends(_time_at(formula, cuts if first > formula.x(np.array(start)) else cuts[1:]), y)


def _time_at(formula: Formula, x: Floats) -> Floats:
    return formula.centre * np.exp(x) if formula.is_weibull else formula.centre + x
