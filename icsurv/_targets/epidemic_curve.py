"""What the windows' places on the calendar say of growth or a deadline that was not stated.

A target keeps no calendar, so the builder looks, before any distribution has been chosen. The
windows make an epidemic curve, in which each row also stands for those that its deadline hid. The
curve's slope at a window says how far the origin lies from the middle. Delays are too long by the
mean of those shifts, so the rise and the fall of a whole wave cancel.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icsurv._support.alerts import warn
from icsurv._targets.origins import mean_shift
from icsurv._typing import Bools, Floats, Ints, Target

_FEWEST_ROWS = 20
# A row with less chance than this of being sampled would stand for too many others.
_LEAST_CHANCE = 0.05
# The shift must be this many of its own standard errors, or a flat epidemic would often show one.
_SURE = 3
_N_RESAMPLES, _MOST_RESAMPLED = 60, 3000
# A list stops dead if its last stretch has this many events, and this share of its busiest one's.
_FEWEST_AT_END, _SHARE_AT_END = 10, 0.5
_GIVE_DEADLINE = (
    "If the list holds only the events that had come by some date, give that date as the deadline, "
    "or the long delays are missed."
)


@dataclass(frozen=True)
class _LineList:
    """The rows of a target, with the `start` of each origin's window on the calendar."""

    y: Target
    start: Floats

    def take(self, rows: Ints | Bools) -> "_LineList":
        return _LineList(self.y[rows], self.start[rows])

    @cached_property
    def end(self) -> Floats:
        return self.start + self.y["width"]

    @property
    def has_calendar(self) -> bool:
        """Not if each row counts from its own origin, or back from its own event."""
        is_wide, events = self.y["width"] > 0, self.start + self.y["right"]
        start, end, events = self.start[is_wide], self.end[is_wide], events[np.isfinite(events)]
        if min(len(start), len(events)) < _FEWEST_ROWS or start.max() < end.min():
            return False
        spreads = [own.std() for own in (start, end, events)]
        return bool(min(spreads) > 0.1 * max(spreads[:2]))

    def _from_middle(self, field: str) -> Floats:
        return self.y[field] - self.y["width"] / 2

    @cached_property
    def _limits(self) -> Floats:
        """A little late, so that rounding cannot put a deadline before an event that it equals."""
        return self._from_middle("deadline") + 1e-9 * self.y["deadline"]

    @cached_property
    def _distribution(self) -> tuple[Floats, Floats]:
        """The times of the events, and Lynden-Bell's chance of one before each, and then 1."""
        times, counts = np.unique(self._from_middle("right"), return_counts=True)
        at_risk = counts.cumsum() - np.sort(self._limits).searchsorted(times)
        earlier = np.cumprod((1 - counts / (at_risk + 0.5))[::-1])[::-1]
        return times, np.append(earlier, 1)

    @cached_property
    def chance(self) -> Floats:
        """Of an event by each row's deadline."""
        times, earlier = self._distribution
        return earlier[times.searchsorted(self._limits, "right")]

    @cached_property
    def weight(self) -> Floats:
        return (self.chance >= _LEAST_CHANCE) / np.maximum(self.chance, _LEAST_CHANCE)

    @cached_property
    def _span(self) -> tuple[float, float]:
        """The part of the calendar that no unseen window can reach."""
        is_seen = self.weight > 0
        starts, last = np.unique(self.start[is_seen]), self.end[is_seen].max()
        if self.chance.min() < 0.5 and len(starts) > 1:
            last = min(last, 2 * starts[-1] - starts[-2])
        return starts[0], last

    def _origins_between(self, low: Floats, high: Floats) -> Floats:
        """With each spread evenly over its window. Windows too wide to show a slope add nothing."""
        length = self._span[1] - self._span[0]
        width = np.maximum(self.y["width"], 1e-6 * length)
        height = self.weight / width * (width < length / 1.5)
        knots = np.append(self.start, self.start + width)
        order = np.argsort(knots)
        knots, heights = knots[order], np.append(height, -height)[order].cumsum()
        total = np.append(0, (heights[:-1] * np.diff(knots)).cumsum())
        return (np.interp(high, knots, total) - np.interp(low, knots, total)).clip(0)

    @cached_property
    def rates(self) -> Floats:
        """The growth at each window, from stretches of its width on either side; or else NaN."""
        (first, last), width = self._span, self.y["width"]
        places = np.clip(self.start, first, last - width) + np.outer([-1, 0, 1], width)
        places = places.clip(first, last - width)
        logs = np.log(self._origins_between(places, places + width) + 0.5)
        steps = np.diff(places, axis=0)
        is_apart = (steps >= width / 2) & (width > 0)
        before, after = np.diff(logs, axis=0) / np.where(is_apart, steps, np.nan)
        # The harmonic mean follows the gentler slope, so a gap in the calendar is not growth.
        agree = before * after > 0
        both = 2 * before * after * agree / np.where(agree, before + after, 1)
        return np.where(is_apart.all(axis=0), both, np.where(is_apart[0], before, after))

    @property
    def shift(self) -> float:
        """That of the mean origin, from the middle of its window."""
        return float(mean_shift(self.y["width"], np.nan_to_num(self.rates)).mean())

    @property
    def rate(self) -> float:
        """A window's shift goes with its rate times its squared width."""
        is_known = np.isfinite(self.rates)
        return float(np.average(self.rates[is_known], weights=self.y["width"][is_known] ** 2))

    @cached_property
    def _log_delays(self) -> Floats:
        return np.log((self.y["left"] + self.y["right"])[np.isfinite(self.y["right"])] / 2)

    @property
    def typical_delay(self) -> float:
        """The geometric mean, which stands in for a fitted median."""
        times, earlier = self._distribution
        place = times.searchsorted(self._from_middle("right")[np.isfinite(self.y["right"])])
        share = np.diff(earlier)[place] / np.bincount(place)[place]
        return float(np.exp(np.average(self._log_delays, weights=share)))

    @property
    def least_error(self) -> float:
        """That of the typical delay, if no deadline had hidden any."""
        return float(self.typical_delay * self._log_delays.std() / len(self._log_delays) ** 0.5)

    def errors(self) -> Floats:
        """Those of the shift and the typical delay. The order of the rows does not matter."""
        n, rng = len(self.y), np.random.default_rng(0)
        order = np.lexsort([self.y["deadline"], self.y["right"], self.end, self.start])
        size = min(n, _MOST_RESAMPLED)
        copies = (self.take(order[rng.integers(n, size=size)]) for _ in range(_N_RESAMPLES))
        found = [(own.shift, own.typical_delay) for own in copies if own.has_events]
        return np.std(found, axis=0, ddof=1) * np.sqrt(size / n)

    @property
    def stops_dead(self) -> bool:
        """However suddenly origins stop, the spread of the delays makes the events tail off."""
        spread = np.diff(np.quantile(self._from_middle("right"), [0.25, 0.75])).item()
        if np.median(self.y["right"] - self.y["opens"]) > spread or spread == 0:
            return False  # the events' windows are too wide to show a tail
        # The origins' windows widen that spread, but not the tail.
        stretch = np.sqrt(max(spread**2 - np.mean(self.y["width"] ** 2) / 3, 0)) / 2
        events = np.sort(self.start + self.y["right"])
        earlier = events - max(stretch, 1e-6 * spread)
        counts = events.searchsorted(events, "right") - events.searchsorted(earlier, "right")
        return bool(counts[-1] >= max(_FEWEST_AT_END, _SHARE_AT_END * counts.max()))

    @property
    def has_events(self) -> bool:
        return bool(self.weight[np.isfinite(self.y["right"])].any())


def check_calendar(y: Target, start: Floats, has_deadline: bool, has_growth: bool) -> None:
    """Warn of what was not stated. `start` is that of each origin's window, on one calendar."""
    cases = _LineList(y, start)
    if not cases.has_calendar:
        return
    # A list with subjects who are still waiting was not chosen by its events.
    may_be_cut = not has_deadline and bool(np.isfinite(y["right"]).all())
    if may_be_cut and cases.stops_dead:
        warn(
            "missing_deadline",
            "Is the deadline missing? The events are still frequent when the list ends, where "
            f"those of a complete list would tail off. {_GIVE_DEADLINE} If no case can have been "
            "missed, pass deadline=np.inf.",
        )
    elif not has_growth and cases.has_events:
        _warn_of_growth(cases, may_be_cut)


def _warn_of_growth(cases: _LineList, may_be_cut: bool) -> None:
    # This spares most lists the cost of resampling.
    if abs(shift := cases.shift) <= cases.least_error:
        return
    shift_error, delay_error = cases.errors()
    if abs(shift) < max(delay_error, _SURE * shift_error):
        return
    trend, side, way = ("growth", "after", "long") if shift > 0 else ("decline", "before", "short")
    rate = f"{cases.rate:.2g}"
    if may_be_cut:
        finding = (
            f"First check for a deadline. {_GIVE_DEADLINE} That also distorts the epidemic curve. "
            f"Only if the list is complete do the origins' windows show {trend}, at a rate of "
            f"about {rate} per unit of time, which moves the median delay"
        )
    else:
        finding = (
            f"The origins' windows show {trend}, at a rate of about {rate} per unit of time. "
            f"Origins then lie about {abs(shift):.2g} {side} the middles of their windows, and "
            f"ignoring that makes the median delay too {way}"
        )
    warn(
        "growth_in_windows",
        f"{finding} by a standard error or more. Pass the epidemic's rate, as in growth={rate}, or "
        "one for each row if it changed. If origins really were even, pass growth=0.",
    )
