"""The stretch of time on which each baseline curve has data."""

from typing import Any, TypeAlias

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._targets.times import last_seen
from icsurv._typing import Bools, Floats, Ints, Target

# Records of the earliest `entry`, the `last` observed time, the `last_entry`, the `tail` at which
# to judge whether the curve has run its course, any long stretch without visits, from `gap_start`
# to `gap_stop`, and the time from which a step's jumps rest on too few subjects, `thin_from`. Part
# of the pickle format. Earlier releases did not record the last.
Spans: TypeAlias = np.ndarray
_FIELDS = [
    (name, float)
    for name in ("entry", "last", "last_entry", "tail", "gap_start", "gap_stop", "thin_from")
]

# A stretch without visits matters if it is this share of the span, this many times as long as any
# other, and may hold this share of the events. With a handful of events, every stretch is long.
_WIDE_GAP, _ODD_GAP, _MANY_EVENTS, _FEWEST_EVENTS = 0.25, 3, 0.1, 20
_MOST_ROWS, _MOST_STRAYS = 4000, 9
# Under censoring, the end of a curve rests on so few subjects that it may fall to 0 by chance.
TAIL = 0.8


def plain_spans(entry: Floats, last: Floats | float) -> Spans:
    """Spans without a gap, on which everyone enters at once."""
    spans = np.zeros(np.shape(entry), _FIELDS)
    spans["entry"], spans["last_entry"], spans["last"] = entry, entry, last
    spans["tail"], spans["thin_from"] = entry + TAIL * (last - entry), np.nan
    return spans


def span_of(y: Target, weight: Floats, examined: Bools | None = None) -> Spans:
    """That of some intervals. If only some end in an examination, the others fill no gap."""
    first, last = y["entry"].min(), last_time(y, weight)
    seen, copies = (y, weight) if examined is None else (y[examined], weight[examined])
    some = slice(None, None, 1 + len(seen) // _MOST_ROWS)
    gap = _gap(seen[some], copies[some], first, _WIDE_GAP * (last - first))
    tail = first + TAIL * (last - first) if np.isinf(y["right"]).any() else last
    return np.array((first, last, y["entry"].max(), tail, *gap, _thin_from(y, weight)), _FIELDS)


def thin_times(spans: Spans) -> Floats:
    """Their `thin_from`, or NaN where it was not recorded."""
    is_recorded = "thin_from" in (spans.dtype.names or ())
    return spans["thin_from"] if is_recorded else np.full(spans.shape, np.nan)


def _thin_from(y: Target, weight: Floats) -> float:
    """The first time from which every event was found with too few subjects left, or else inf.

    If the last few to be examined have all had the event, a step gives it also to the m who were
    last seen event-free within the same interval, however large m is. Woodroofe and Sun (1993) and
    Kulikov and Lopuhaä (2006) mend such an end by making it rest on a number of subjects that
    grows with m. Here that is √m. For exact times and common visits m is 0.
    """
    ends = last_seen(y)
    order, weight = ends.argsort(), weight / min(weight.mean(), 1)
    ends, weight, is_event = ends[order], weight[order], np.isfinite(y["right"])[order]
    # The weight of all subjects, and of the censored, from each place on.
    seen, censored = (np.append(w[::-1].cumsum()[::-1], 0) for w in (weight, weight * ~is_event))
    late = np.flatnonzero(is_event & (seen[:-1] < np.sqrt(censored[0])))
    found, opened = ends[late], y["left"][order[late]]
    closes = ends.searchsorted(found)
    within = (censored[ends.searchsorted(opened, "right")] - censored[closes]).clip(0)
    last_firm = found[seen[closes] >= np.sqrt(within)].max(initial=-np.inf)
    return float(found[found > last_firm].min(initial=np.inf))


def last_time(y: Target, weight: Floats) -> float:
    """The last observed time, or that at which follow-up stopped for all but a few strays."""
    ends, first = last_seen(y), y["entry"].min()
    n_strays = min(_MOST_STRAYS, len(y) // 50)
    latest = np.argpartition(-ends, n_strays)[: n_strays + 1]
    bulk, last = ends[latest].min(), ends[latest].max()
    if last - first > 1.5 * (bulk - first) and weight[ends > bulk].sum() <= 0.02 * weight.sum():
        stopped = np.isinf(y["right"]) & (ends > first + TAIL * (bulk - first))
        if stopped.sum() >= 5 * (n_strays + 1):
            return bulk
    return last


def _gap(y: Target, weight: Floats, first: float, least: float) -> tuple[float, float]:
    left, right, event = y["left"], y["right"], np.isfinite(y["right"])
    visits = np.sort(np.concatenate([left[left > first], right[event]]))
    # A stray visit tells next to nothing, so only one in each hundredth of them counts.
    marks = np.append(first, visits[len(visits) // 100 :: 1 + len(visits) // 100])
    second, widest = np.sort(np.append([0, 0], np.diff(marks)))[-2:]
    if (
        widest > max(least, _ODD_GAP * second)
        and max(event.sum(), weight @ event) >= _FEWEST_EVENTS
    ):
        low, high = marks[np.diff(marks).argmax() :][:2]
        across = event & (left < (low + high) / 2) & (right > (low + high) / 2)
        if weight @ across > _MANY_EVENTS * (weight @ event):
            return low, high
    return 0, 0


def spans_of(y: Target, weight: Floats, generators: Generators) -> Spans:
    """One for each curve, from the subjects who have a share in it."""
    spans = np.zeros(generators.n_curves, _FIELDS)
    for curve, rows, _ in generators.members():
        own = slice(None) if len(rows) == len(y) else rows
        spans[curve] = span_of(y[own], weight[own])
    return spans


def own_spans(spans: Spans, generators: Generators) -> Spans:
    """One for each subject: the stretch on which all its curves have data."""
    each = spans[generators.curve]
    if len(each) == 1:
        return each[0]
    used = generators.share > 0
    widest = ((each["gap_stop"] - each["gap_start"]) * used).argmax(axis=0)
    own = each[widest, np.arange(each.shape[1])]
    own["entry"] = each["entry"].max(axis=0, where=used, initial=0)
    for name in {"last", "last_entry", "tail", "thin_from"}.intersection(spans.dtype.names or ()):
        own[name] = each[name].min(axis=0, where=used, initial=np.inf)
    return own


def person_time(
    knots: Floats, start: Floats, stop: Floats, weight: Floats, stratum: Ints
) -> Floats:
    """The weighted time from `start` to `stop`, by stratum and piece between the knots."""
    shape = stratum.max() + 1, len(knots) - 1
    times, signed = np.append(start, stop).clip(knots[0], knots[-1]), np.append(weight, -weight)
    piece = knots[1:-1].searchsorted(times, "right")
    cell = np.tile(stratum, 2) * shape[1] + piece
    net, early = (
        np.bincount(cell, own, shape[0] * shape[1]).reshape(shape)
        for own in (signed, signed * (times - knots[piece]))
    )
    return (net.cumsum(axis=1) * np.diff(knots) - early).clip(0)


def plotting_horizon(y: Any) -> float:
    """The time by which all rows have ended, except the longest and one more in a hundred."""
    ends = last_seen(y) if isinstance(y, np.ndarray) else y.end
    rank = max(len(ends) - 2 - len(ends) // 100, 0)
    return float(np.partition(ends, rank)[rank])
