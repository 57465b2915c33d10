"""Fitted baseline curves."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from icsurv._baselines.formulas import Formula, StoredFormula
from icsurv._baselines.generators import curve_groups
from icsurv._baselines.layout import Layout
from icsurv._targets.times import INSTANT, from_instant
from icsurv._typing import Bools, Floats

_FORMULA_TIMES = 51
# In spans of the data. A formula is followed this far, which is past any stand-in for infinity.
_FARTHEST = 1e70


class Stratum(TypedDict):
    """Curve c grows by ``size[c, j]`` between ``lower[c, j]`` and ``upper[j]``.

    Where `infinite` holds, the maximum likelihood growth is infinite and `size` is a finite
    stand-in for use in scores. `spread` holds the ends of the interval over which each jump of a
    step is spread for areas, if those are not `lower` and `upper`.
    """

    lower: Floats
    upper: Floats
    size: Floats
    infinite: Bools
    spread: NotRequired[Floats]


class Baseline(TypedDict):
    """All fitted curves. Estimators store this, so it is part of the pickle format.

    Under a `formula`, a piece's size is its width times its rate at the formula's centre. The
    `slopes` are by stratum and curve.
    """

    strata: list[Stratum]
    sieve: bool
    start: float
    stop: float
    formula: NotRequired[StoredFormula]
    slopes: NotRequired[Floats]


def tabulate(
    layout: Layout, increments: Floats, n_strata: int, n_levels: Sequence[int]
) -> list[Stratum]:
    """Collect the positive increments by stratum."""
    groups = curve_groups(n_levels)
    # Laplace's rule: after m subjects that all failed, one in m + 1 would still survive.
    sizes = increments + np.log1p(layout.absorbed)
    positive = np.flatnonzero(sizes > 0)
    stratum, curve = np.divmod(layout.curve[positive], groups[-1].stop)
    cuts = np.searchsorted(stratum, np.arange(1, n_strata))
    strata = []
    for cells, row in zip(np.split(positive, cuts), np.split(curve, cuts), strict=True):
        upper, column = np.unique(layout.upper[cells], return_inverse=True)
        size = np.zeros((groups[-1].stop, len(upper)))
        size[row, column] = sizes[cells]
        infinite = np.zeros(size.shape, dtype=bool)
        infinite[row, column] = layout.absorbed[cells] > 0
        latest = np.zeros(len(upper))
        np.maximum.at(latest, column, layout.lower[cells])
        lower = np.tile(latest, (len(size), 1))
        lower[row, column] = layout.lower[cells]
        if len(groups) > 1:
            _share_evenly(size, groups)
        strata.append(Stratum(lower=lower, upper=upper, size=size, infinite=infinite))
    return strata


def _share_evenly(size: Floats, groups: list[range]) -> None:
    """Growth common to all subjects can sit with any additive column: make the choice unique."""
    common = np.array([size[group].min(axis=0) for group in groups])
    for group, own in zip(groups, common, strict=True):
        size[group] = size[group] - own + common.mean(axis=0)


def change_points(baseline: Baseline, knots: Floats | None) -> Floats:
    """0, the jumps or knots, and the last observed time. A formula adds times to show it at."""
    changes = [stratum["upper"] for stratum in baseline["strata"]] if knots is None else [knots]
    if "formula" in baseline:
        changes.append(formula_times(baseline["start"], baseline["stop"]))
    return np.setdiff1d(np.concatenate([[0, baseline["stop"]], *changes]), [INSTANT])


def formula_times(start: float, stop: float) -> Floats:
    return np.linspace(start, stop, _FORMULA_TIMES)


def formula_shares(
    baseline: Baseline, slope: float, lower: Floats, upper: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """What each of one curve's sizes has added by each time, along a last axis.

    Also return the derivatives of their logarithms in the slope. The last piece has no end.
    """
    ends = np.where(upper == baseline["stop"], _FARTHEST * upper, upper)
    found = Formula.read(baseline["formula"]).over(lower, times[..., None].clip(lower, ends), slope)
    return found.length / (upper - lower), found.mean


def formula_rate_shares(
    baseline: Baseline, slope: float, lower: Floats, upper: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The same for the rates."""
    formula, stop = Formula.read(baseline["formula"]), baseline["stop"]
    when = np.minimum(times, _FARTHEST * stop)[:, None]
    shares = rate_shares(lower, upper, times, stop, smooth=False)
    return shares * formula.factor(when, slope), formula.x(when)


def curve_values(baseline: Baseline, stratum: int, curve: int, times: Floats) -> Floats:
    """The finite part of one curve. A sieve keeps its last rate after the last knot."""
    table = baseline["strata"][stratum]
    lower, upper = table["lower"][curve], table["upper"]
    if "formula" in baseline:
        slope = baseline["slopes"][stratum, curve]
        shares = formula_shares(baseline, slope, lower, upper, times)[0]
        with np.errstate(over="ignore"):
            return (shares * table["size"][curve]).sum(axis=-1)
    times = from_instant(times, upper)
    size = np.where(table["infinite"][curve], 0, table["size"][curve])
    if not baseline["sieve"]:
        return np.append(0, size.cumsum())[upper.searchsorted(times, side="right")]
    open_ended = len(upper) and upper[-1] == baseline["stop"]
    beyond = np.maximum(times - baseline["stop"], 0)
    with np.errstate(over="ignore"):
        later = size[-1] * (beyond / (upper[-1] - lower[-1])) if open_ended else 0
        return _ramps(lower, upper, size, times) + later


def curve_is_infinite(
    baseline: Baseline, stratum: int, curve: int, times: Floats, resumed: Floats | float = -1.0
) -> Bools:
    """Whether the curve has become infinite by each of the times, since it was `resumed`."""
    table = baseline["strata"][stratum]
    infinite, times = table["infinite"][curve], from_instant(times, table["upper"])
    lower, upper = (
        np.append(own[infinite], np.inf) for own in (table["lower"][curve], table["upper"])
    )
    first = upper.searchsorted(resumed, "right")
    return times > lower[first] if baseline["sieve"] else times >= upper[first]


def smoothed_values(baseline: Baseline, stratum: int, curve: int, times: Floats) -> Floats:
    """A finite, continuous version of one curve, which goes on at its mean rate or formula."""
    if "formula" in baseline:
        return curve_values(baseline, stratum, curve, times)
    table, start, stop = baseline["strata"][stratum], baseline["start"], baseline["stop"]
    grows = table["size"][curve] > 0
    lower, upper = table["lower"][curve][grows], table["upper"][grows]
    size = table["size"][curve][grows]
    if not baseline["sieve"] and len(size):
        # Neighbouring jumps share the gap between them. An exact time closes its own stretch.
        midway = (upper + np.maximum(np.append(lower[1:], stop), upper)) / 2
        upper = np.maximum(np.where((lower == upper) | (upper == INSTANT), upper, midway), start)
        lower = np.append(start, upper[:-1])
    beyond = size.sum() * (np.maximum(times - stop, 0) / (stop - start))
    return np.where(times > start, _ramps(lower, upper, size, times) + beyond, 0)


def _ramps(lower: Floats, upper: Floats, size: Floats, times: Floats) -> Floats:
    """A curve that rises linearly by `size` over each of some ordered intervals."""
    if not len(size):
        return np.zeros(times.shape)
    levels = np.repeat(np.append(0, size.cumsum()), 2)[1:-1]
    return np.interp(times, np.column_stack([lower, upper]).ravel(), levels)


def rate_shares(lower: Floats, upper: Floats, times: Floats, stop: float, smooth: bool) -> Floats:
    """What each of one curve's increments adds to its rate, along a last axis.

    A smooth rate runs straight between the middles of the pieces. Events at time 0 have no rate.
    """
    real, when = upper > INSTANT, np.minimum(times, stop)[:, None]
    shares, first = np.zeros((len(times), len(upper))), lower[real][:1]
    if smooth and real.any():
        place = np.interp(when, (lower + upper)[real] / 2, np.arange(real.sum()))
        shares[:, real] = np.maximum(1 - np.abs(place - np.arange(real.sum())), 0) * (
            when + INSTANT >= first
        )
    elif real.any():
        opens = (when > lower[real]) | ((when + INSTANT >= first) & (lower[real] == first))
        shares[:, real] = opens & (when <= upper[real])
    return shares / (upper - lower)


def curve_rates(
    baseline: Baseline, stratum: int, curve: int, times: Floats, smooth: bool
) -> Floats:
    table = baseline["strata"][stratum]
    ends = table["lower"][curve], table["upper"]
    if "formula" in baseline:
        shares = formula_rate_shares(baseline, baseline["slopes"][stratum, curve], *ends, times)[0]
    else:
        shares = rate_shares(*ends, times, baseline["stop"], smooth)
    return np.where(
        curve_is_infinite(baseline, stratum, curve, times), np.inf, shares @ table["size"][curve]
    )


def spread_intervals(table: Stratum) -> Floats:
    """The two ends of each jump's interval, with shape (2, n_curves, n_jumps)."""
    plain = np.broadcast_arrays(table["lower"], table["upper"])
    return table["spread"] if "spread" in table else np.array(plain)


def spread_values(
    baseline: Baseline, stratum: int, curve: int, times: Floats, resumed: Floats
) -> tuple[Floats, Floats, Floats]:
    """A step's level before the jump whose interval is next, that jump, and its share behind."""
    table = baseline["strata"][stratum]
    grows = table["size"][curve] > 0
    lower, upper = (np.append(own[grows], np.inf) for own in spread_intervals(table)[:, curve])
    infinite, size = (np.append(own[curve][grows], 0) for own in (table["infinite"], table["size"]))
    following = upper.searchsorted(from_instant(times, upper), "right")
    with np.errstate(all="ignore"):
        share = (times - lower[following]) / (upper[following] - lower[following])
    n_infinite, first = (
        np.append(0, infinite.cumsum()),
        table["upper"][grows].searchsorted(resumed, "right"),
    )
    level = np.append(0, np.where(infinite, 0, size).cumsum())[following]
    return (
        np.where(n_infinite[following] > n_infinite[first], np.inf, level),
        np.where(infinite[following], np.where(following >= first, np.inf, 0), size[following]),
        np.where(times > lower[following], share, 0),
    )
