"""Maximal intersections: the only places where a step baseline needs to jump."""

import numpy as np

from icsurv._typing import Bools, Floats, Ints, Target

_BEFORE_ZERO = -1.0


def open_ends(y: Target) -> tuple[Floats, Floats]:
    """Return entry and left as ends that are never included.

    An exact time t becomes the interval from the float just below t. Its subject is at risk
    at t even if it entered then. Subjects with no delayed entry are at risk at time 0 itself.
    """
    left = np.where((y["left"] == 0) & np.isfinite(y["right"]), _BEFORE_ZERO, y["left"])
    exact = y["left"] == y["right"]
    left[exact] = np.nextafter(y["right"][exact], -np.inf)
    entry = np.where(y["entry"] == 0, _BEFORE_ZERO, np.minimum(y["entry"], left))
    return entry, left


def maximal_intersections(
    entry: Floats, left: Floats, right: Floats, density: Bools
) -> tuple[Floats, Floats]:
    """Return the ends of the finite maximal intersections of the intervals (left, right].

    Hazard is worth moving right past a left end, and left past a right end or an entry, so it
    gathers where one of the former is followed at once by one of the latter. The ends come
    from `open_ends`; an exact time is returned as two equal ends. A subject marked by
    `density` pays for the hazard up to and at its exact time, so that time is a left end too.
    """
    opens = np.sort(np.concatenate([left, right[density]]))
    closes = np.sort(np.concatenate([right[np.isfinite(right)], entry[entry >= 0]]))
    n_before = np.searchsorted(opens, closes, side="left")
    follows_open = np.diff(n_before, prepend=0) > 0
    lower, upper = opens[n_before[follows_open] - 1], closes[follows_open]
    return np.where(lower == np.nextafter(upper, -np.inf), upper, np.maximum(lower, 0)), upper


def hitting_set(first: Ints, last: Ints, size: int) -> list[int]:
    """Return the fewest points of range(size) such that each [first, last] holds one."""
    deadline = np.full(size + 1, size)
    np.minimum.at(deadline, first, last)
    # For each point: the earliest end among the ranges that start there or later.
    following = np.minimum.accumulate(deadline[::-1])[::-1].tolist()
    chosen = []
    point = following[0]
    while point < size:
        chosen.append(point)
        point = following[point + 1]
    return chosen
