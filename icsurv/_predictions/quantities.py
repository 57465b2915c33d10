"""Quantiles and areas of survival curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.limits import standard_errors
from icsurv._typing import Bools, Floats, Ints

_BISECTIONS, _SECANTS, _CLOSE = 64, 40, 1e-12
# An infinite horizon stands at this multiple of the data's span. The rest is a power of time.
_FAR = 2.0**200
_ROUNDS, _NEGLIGIBLE = 60, 1e-8


def first_time(reached: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Bisect for the first time in [low, high] at which a condition holds, or else inf."""
    never, at_once = ~reached(high), reached(low)
    first, last = low.copy(), high.copy()
    for _ in range(_BISECTIONS):
        # Across orders of magnitude, halving the logarithm keeps the relative precision.
        floor = np.maximum(first, 1e-6 * last)
        middle = np.where(last > 4 * first, np.sqrt(floor) * np.sqrt(last), (first + last) / 2)
        there = reached(middle)
        first, last = np.where(there, first, middle), np.where(there, middle, last)
    return np.select([at_once, never], [low, np.inf], last)


def crossing(excess: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """As `first_time`, for when a continuous `excess` reaches 0, in a fifth of the steps.

    Once the bracket is narrow, each step takes the secant's zero. An end that stays has its value
    halved, so that the next guess falls on its side (the Illinois rule).
    """
    below, above = excess(low), excess(high)
    at_once, never = below >= 0, ~(above >= 0)
    first, last, was_there = low.copy(), high.copy(), np.zeros(low.shape)
    for step in range(2 * _BISECTIONS):
        is_open = ~(at_once | never) & (last - first > _CLOSE * last)
        if not is_open.any():
            break
        with np.errstate(all="ignore"):
            guess = first + (last - first) * below / (below - above)
        # A margin closes the bracket once a guess is right. Bisections bound the worst case.
        margin, is_wide = _CLOSE * last / 2, last > 4 * first
        middle = np.where(
            is_wide, np.sqrt(np.maximum(first, 1e-6 * last)) * np.sqrt(last), (first + last) / 2
        )
        is_sound = np.isfinite(above - below) & ~is_wide & (step < _SECANTS)
        middle = np.where(is_sound, guess.clip(first + margin, last - margin), middle)
        found = excess(np.where(is_open, middle, np.where(never, low, last)))
        there, short = is_open & (found >= 0), is_open & ~(found >= 0)
        below = np.where(short, found, np.where(there & (was_there > 0), below / 2, below))
        above = np.where(there, found, np.where(short & (was_there < 0), above / 2, above))
        first, last = np.where(short, middle, first), np.where(there, middle, last)
        was_there = (1.0 * there - short) * is_sound
    return np.select([at_once, never], [low, np.inf], last)


def soon_reached(
    reached: Callable[[Floats], Bools], low: Floats, high: Floats, span: float
) -> Floats:
    """The first of some ever longer steps from `low` at which a condition holds, or else `high`."""
    found = high.copy()
    for step in span * 2.0 ** np.r_[-5:3, 4, 6, 9, 14, 20]:
        if not (is_open := low + step < found).any():
            break
        found = np.where(is_open & reached(low + step), low + step, found)
    return found


@dataclass(frozen=True)
class Quadrature:
    """Gauss-Legendre rules between the times at which curves jump or bend, up to some `times`.

    The area up to each of the `times` is the sum over the first `counts` nodes. With `endless`,
    the last of them is infinite.
    """

    nodes: Floats
    weights: Floats
    counts: Ints
    endless: bool

    @classmethod
    def over(cls, curves: Curves, changes: Floats, start: Floats, times: Floats) -> "Quadrature":
        """A rule that suits all the curves. `start` has shape (1,), or (n_subjects, 1)."""
        first, stop = start.min(initial=np.inf), max(changes[-1], start.max(initial=0))
        horizons = np.minimum(times, stop * _FAR)
        last = horizons.max(initial=0)
        # Past the data, a cell is at most as long as all that went before it.
        later = stop * 2.0 ** np.arange(np.log2(max(last / stop, 1)))
        edges = np.concatenate([[first], changes, curves.bends(), horizons, later])
        edges = _refined(np.unique(edges[(edges >= first) & (edges <= last)]), curves, start)
        points, weights = np.polynomial.legendre.leggauss(
            5 if len(changes) < 60 else 3 if len(changes) < 500 else 2
        )
        ends = np.maximum(edges, start)
        half = np.diff(ends)[..., None] / 2
        shape = (*ends.shape[:-1], -1)
        nodes = (ends[..., :-1, None] + half * (1 + points)).reshape(shape)
        counts = edges.searchsorted(horizons) * len(points)
        return cls(nodes, (half * weights).reshape(shape), counts, bool(np.isinf(times).any()))

    def areas(self, values: Floats, axis: int = 1) -> Floats:
        """Add up weighted values at the nodes."""
        widths = [(int(k == axis), 0) for k in range(values.ndim)]
        return np.pad(values, widths).cumsum(axis=axis).take(self.counts, axis=axis)

    def of(self, curves: Curves) -> Floats:
        """The weighted survival at the nodes. The last holds all the rest of an endless area."""
        terms = self.weights * np.exp(-curves.at(self.nodes))
        if self.endless:
            end = (self.nodes[..., -1:].max() + self.weights[..., -1:].max() / 4) * np.ones(1)
            before, after = curves.at(end * [0.5, 1]).T
            with np.errstate(all="ignore"):
                power = (after - before) / np.log(2)
                rest = np.where(power > 1 + 1e-9, end * np.exp(-after) / (power - 1), np.inf)
            terms[:, -1] += np.where(after < 700, rest, 0)
        return terms


def _refined(edges: Floats, curves: Curves, start: Floats) -> Floats:
    """Halve each cell in which some curve falls or bends too fast for the rule."""
    low, high, found = edges[:-1], edges[1:], [edges]
    least = None
    for _ in range(_ROUNDS):
        if not len(low):
            break
        errors, areas = _errors(curves, np.maximum(low, start), np.maximum(high, start))
        least = _NEGLIGIBLE * areas.sum(axis=1, keepdims=True) if least is None else least
        # A cell that holds a whole curve hides its area, which is then no measure of the error.
        rough = (errors > np.maximum(least, 1e-15 * edges[1])).any(axis=0)
        middle = (low + high)[rough] / 2
        low, high = np.append(low[rough], middle), np.append(middle, high[rough])
        found.append(middle)
    return np.unique(np.concatenate(found))


def _errors(curves: Curves, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """For each subject and cell: a bound on the area if the rule is in doubt, and a floor on it."""
    width = high - low
    inner = np.concatenate([low + share * width for share in (1e-6, 0.5, 1 - 1e-6)], axis=-1)
    hazards = np.split(curves.at(inner).clip(0, 700), 3, axis=1)
    before, middle, after = (np.exp(-own) for own in hazards)
    growth, bend = hazards[2] - hazards[0], np.abs(hazards[0] + hazards[2] - 2 * hazards[1])
    is_straight = np.abs(before + after - 2 * middle) < 1e-9 * before
    is_rough = (growth > 1) | (bend > 0.02) | (bend > 0.2 * growth + 1e-9)
    return (is_rough & ~is_straight) * width * (before - after), width * after


def quantile_limits(
    curves: Curves, first: Floats, estimate: Floats, covariance: Floats, level: float
) -> tuple[Floats, Floats]:
    """For curves with a formula, limits that are close to those of the profile likelihood.

    The log cumulative hazard is about a line in the log time. Its height where it is best known,
    and the logarithm of its slope, are nearly normal even with few events. The limits are the ends
    of the quantile's range over their confidence ellipse.
    """
    wait, bounds = (
        np.where(np.isfinite(estimate), estimate - first, 0),
        np.zeros((2, *estimate.shape)),
    )
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)[:, None, None]
    along, across = ndtri((1 + level) / 2) * np.array([np.cos(angles), np.sin(angles)])
    for rows, some in curves.batches((180 + len(covariance)) * estimate.shape[1]):
        times = [own_times(first, rows) + wait[rows] * np.exp(step) for step in (-1e-3, 1e-3)]
        with np.errstate(all="ignore"):
            values = np.array([some.at(own) for own in times])
            gradients = np.array([some.gradients(own) for own in times]) / values[..., None]
            rise = np.log(values[1] / values[0])
            # The errors of the log time, and of the log slope.
            in_time = gradients.mean(axis=0) * (2e-3 / rise)[..., None]
            in_slope = (gradients[1] - gradients[0]) / rise[..., None]
            tilt = standard_errors(in_slope, covariance).clip(1e-6)
            lever = ((in_time @ covariance) * in_slope).sum(axis=-1) / tilt**2
            rest = np.sqrt(
                (standard_errors(in_time, covariance) ** 2 - (lever * tilt) ** 2).clip(0)
            )
            moves = np.nan_to_num(
                lever * np.expm1(tilt * along) + rest * across * np.exp(tilt * along)
            )
            bounds[:, rows] = np.exp([moves.min(axis=0), moves.max(axis=0)])
    lower, upper = np.where(wait > 0, first + wait * bounds, estimate)
    return lower, upper
