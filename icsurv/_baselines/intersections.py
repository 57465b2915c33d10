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
) -> tuple[Floats, Floats, list[Ints]]:
    """Return the ends of the finite maximal intersections of the intervals (left, right].

    Hazard is worth moving right past a left end, and left past a right end or an entry, so it
    gathers where one of the former is followed at once by one of the latter. The ends come
    from `open_ends`; an exact time is returned as two equal ends. A subject marked by
    `density` pays for the hazard up to and at its exact time, so that time is a left end too.

    Also return how many intersections end by each entry, left and right.
    """
    times = np.concatenate([entry, right, left, right[density]])
    real = np.flatnonzero((times >= 0) & (times < np.inf))
    # Such floats sort as their bits do, and one more bit puts a left end after the rest of its tie.
    keys = times.take(real).view(np.uint64) << 1
    keys[real.searchsorted(len(entry) + len(right)) :] |= 1
    real = real.take(keys.argsort())
    opens = real >= len(entry) + len(right)
    closes = ~opens & np.append((left < 0).any(), opens[:-1])
    places = np.flatnonzero(closes)
    counts = (times > 0) * np.int32(len(places))
    counts[real] = closes.cumsum(dtype=np.int32)
    lower, upper = np.where(places > 0, times[real[places - 1]], 0), times[real[places]]
    enters, ends, starts, _ = np.split(counts, np.cumsum([len(entry), len(right), len(left)]))
    lower = np.where(lower == np.nextafter(upper, -np.inf), upper, lower)
    return lower, upper, [enters, starts, ends]


def hitting_set(first: Ints, last: Ints, size: int) -> list[int]:
    """Return the fewest points of range(size) such that each [first, last] holds one."""
    deadline = np.full(size + 1, size, dtype=last.dtype)
    np.minimum.at(deadline, first, last)
    # For each point: the earliest end among the ranges that start there or later.
    following = np.minimum.accumulate(deadline[::-1])[::-1].tolist()
    chosen = []
    point = following[0]
    while point < size:
        chosen.append(point)
        point = following[point + 1]
    return chosen
