"""The intervals over which a step's jumps are spread, for the area under its curve.

A jump's innermost interval can be set by one subject: a single early visit shrinks that of the
first jump from two months to a day. So each end goes where the visits of a fair share of the jump's
own subjects are, unless that would reach into the next jump's interval.
"""

import numpy as np

from icsurv._baselines.curves import Baseline, spread_intervals
from icsurv._baselines.generators import Generators
from icsurv._baselines.intersections import open_ends
from icsurv._baselines.layout import coverage
from icsurv._typing import Floats, Target

_FAIR_SHARE = 0.1


def spread_jumps(baseline: Baseline, y: Target, weight: Floats, generators: Generators) -> None:
    """Add `spread` to each stratum of a step baseline."""
    event = np.flatnonzero(np.isfinite(y["right"]))
    y, weight, generators = y[event], weight[event], generators.take(event)
    if (y["left"] == y["right"]).all():
        return
    for table in baseline["strata"]:
        table["spread"] = spread_intervals(table)
    left, per_stratum = open_ends(y)[1], len(baseline["strata"][0]["size"])
    for curve, rows, slot in generators.members():
        table, own = baseline["strata"][curve // per_stratum], curve % per_stratum
        grows = np.flatnonzero(table["size"][own] > 0)
        if len(grows):
            ends = np.array([left[rows], y["right"][rows]])
            copies = weight[rows] * generators.share[slot, rows]
            table["spread"][:, own, grows] = _widened(
                table["spread"][:, own, grows], table["size"][own, grows], ends, copies
            )


def _widened(jumps: Floats, size: Floats, ends: Floats, weight: Floats) -> Floats:
    """`jumps` and `ends` hold the left and right ends of the jumps and of the subjects' events."""
    lower, upper = jumps
    first, stop = upper.searchsorted(ends, "right")
    level = np.append(0, size.cumsum())
    # Each subject's part in any jump that it spans, over that jump's size.
    part = weight / np.where(level[stop] > level[first], level[stop] - level[first], np.inf)
    wanted = _FAIR_SHARE * coverage(first, stop, len(size), part)
    opens = _passed(-ends[0], part, -np.nextafter(upper, -np.inf), wanted)
    closes = _passed(ends[1], part, upper, wanted)
    opens = np.clip(-opens, np.append(0, upper[:-1]), lower)
    closes = np.clip(closes, upper, np.maximum(np.append(lower[1:], np.inf), upper))
    middle, overlap = (closes[:-1] + opens[1:]) / 2, closes[:-1] > opens[1:]
    closes[:-1][overlap] = opens[1:][overlap] = middle[overlap]
    # An exact time stays one, and so does a jump that only other curves' subjects would widen.
    opens = np.where(opens == np.nextafter(upper, -np.inf), upper, opens)
    return np.where(wanted > 0, [opens, closes], jumps)


def _passed(times: Floats, part: Floats, starts: Floats, wanted: Floats) -> Floats:
    """From each start on, the time by which the parts add up to what is wanted."""
    order = times.argsort()
    times, total = times[order], np.append(0, part[order].cumsum())
    reached = total.searchsorted(total[times.searchsorted(starts)] + wanted * (1 - 1e-6))
    return times[(reached - 1).clip(0, len(times) - 1)]
