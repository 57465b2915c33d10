"""A rate that is given as a function of time, as constant pieces."""

from collections.abc import Callable

import numpy as np

from icsurv._typing import Floats, Ints

# With no data there is no unit of time, so the function is read from far below any study's times
# to far above them, in cells that are each a thousandth longer than the last.
_EDGES = np.append(0, np.geomspace(1e-12, 1e12, 55_000))
# A cumulative rate that next to nobody outlasts, even at a twentieth of the usual risk.
_ENOUGH = 200
# The cumulative rate may be off by this share of itself plus `_FLOOR`.
_TOLERANCE, _FLOOR = 2e-4, 0.05


def tabulate_rate(
    rate: Callable[[float], float], factor: float, name: str
) -> tuple[Floats, Floats]:
    """The knots of ``factor * rate``, and its mean between them. They end where the table does."""
    values = _read(rate, factor, name)
    edges = _EDGES[: len(values) + 1]
    growth = values * np.diff(edges)
    kept = _corners(edges, np.append(0, growth.cumsum()))
    return edges[kept], np.add.reduceat(growth, kept[:-1]) / np.diff(edges[kept])


def _read(rate: Callable[[float], float], factor: float, name: str) -> Floats:
    """One time after another, so as to stop before a growing function overflows."""
    values: list[float] = []
    total = 0.0
    with np.errstate(all="ignore"):
        for time, width in zip((_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES), strict=True):
            try:
                value = float(rate(time))
            except OverflowError:
                value = np.inf
            if total > _ENOUGH or (values and not np.isfinite(value)):
                break
            if not 0 <= value < np.inf:
                raise ValueError(
                    f"{name} is {value:.3g} at time {time:.3g}. A rate must be a number of at "
                    "least 0 at all times, as max(0, ...) would make it."
                )
            values.append(factor * value)
            total += values[-1] * width
    return np.array(values)


def _corners(times: Floats, levels: Floats) -> Ints:
    """Few points between which straight lines follow a curve, by Douglas and Peucker's rule."""
    allowed, kept = _TOLERANCE * (levels + _FLOOR), [0, len(times) - 1]
    stretches = [(0, len(times) - 1)]
    while stretches:
        first, last = stretches.pop()
        inside, ends = slice(first, last + 1), [first, last]
        error = np.abs(levels[inside] - np.interp(times[inside], times[ends], levels[ends]))
        if (error > allowed[inside]).any():
            worst = first + int(error.argmax())
            kept.append(worst)
            stretches += [(first, worst), (worst, last)]
    return np.sort(kept)
