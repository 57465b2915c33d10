"""When curves reach given levels, in a quarter of the steps that plain bisection takes."""

import numpy as np

from icsurv._predictions.curves import Curves
from icsurv._predictions.quantities import first_time
from icsurv._typing import Floats

_SECANT_STEPS, _PRECISION = 8, 1e-11


def crossing_times(
    curves: Curves, levels: Floats, start: Floats, end: Floats, changes: Floats
) -> Floats:
    """Each curve reaches its level between its `start` and `end`, and jumps only at `changes`."""
    low, high = _bracket(curves, levels, start, end, changes)
    below, above = curves.at(np.column_stack([low, np.nextafter(high, low)])).T - levels
    # What is not reached just before the bracket's end is reached by a jump there.
    times = np.where(below >= 0, low, high)
    rows = np.flatnonzero((below < 0) & (above >= 0))
    last, latest, last_gap, gap = low[rows], high[rows], below[rows], above[rows]
    stubborn = [rows[:0]]
    for _ in range(_SECANT_STEPS):
        with np.errstate(all="ignore"):
            guess = latest - gap * (latest - last) / (gap - last_gap)
        is_inside = (guess > low[rows]) & (guess <= high[rows])
        stubborn.append(rows[~is_inside])
        rows, last, last_gap, latest = (own[is_inside] for own in (rows, latest, gap, guess))
        if not len(rows):
            break
        times[rows], gap = latest, curves.take(rows).at(latest[:, None])[:, 0] - levels[rows]
        goes_on = np.abs(gap) > _PRECISION * levels[rows]
        rows, last, last_gap, latest, gap = (
            own[goes_on] for own in (rows, last, last_gap, latest, gap)
        )
    if len(rows := np.concatenate([rows, *stubborn])):
        some, goals = curves.take(rows), levels[rows, None]
        found = first_time(lambda when: some.at(when) >= goals, low[rows, None], high[rows, None])
        times[rows] = np.minimum(found[:, 0], high[rows])
    return times


def _bracket(
    curves: Curves, levels: Floats, start: Floats, end: Floats, changes: Floats
) -> tuple[Floats, Floats]:
    """Two times around each crossing with none of the `changes` between them."""
    first, stop = changes.searchsorted(start, "right"), changes.searchsorted(end)
    low, high = start, end
    while (is_open := first < stop).any():
        middle = (first + stop) // 2
        time = np.where(is_open, changes.take(middle, mode="clip"), high)
        is_short = is_open & (curves.at(time[:, None])[:, 0] < levels)
        low, first = np.where(is_short, time, low), np.where(is_short, middle + 1, first)
        high, stop = np.where(is_short, high, time), np.where(is_short, stop, middle)
    return low, high
