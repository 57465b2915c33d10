"""Warn of times that are valid, yet probably do not mean what the builders take them to."""

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._typing import Bools, Floats, Ints

_NINES = [10.0**digits - 1 for digits in range(2, 11)] + [99.9, 99.99, 999.9, 999.99, 9999.9]
_PLACEHOLDERS = np.array(
    ["1899-12-30", "1899-12-31", "1900-01-01", "1960-01-01", "1970-01-01"], "M8[D]"
)
_FAR_FUTURE, _FAR_PAST = np.datetime64("2099-01-01"), np.datetime64("1754-01-01")
_GIVE_ENTRY = (
    "The time before a first visit counts as follow-up. If subjects were observed only from then "
    "on, pass entry='first_visit' or a column. If follow-up does start at 0, pass entry=0."
)


def warn_of_codes(times: Floats, closed_ends: Floats | None = None) -> None:
    """Of 9999 for an open end, of times far beyond the rest, and of dates as whole numbers.

    `closed_ends` are the right ends among the times, if none of them is open.
    """
    times = times[(times > 0) & (times < np.inf)]
    largest = times.max(initial=0)
    others = times[times < largest]
    count = len(times) - len(others)
    only_ends = closed_ends is not None and (closed_ends == largest).sum() == count
    if len(others) and _is_code(largest, largest / others.max(), count, only_ends):
        warn(
            "time_like_a_code",
            f"The time {largest:.10g} looks like a code, since the next largest is "
            f"{others.max():g}. It is read as a real time. If it marks an open end or a "
            f"missing value, replace it first, as with replace({largest:.10g}, np.nan).",
        )
        times = others
    else:
        _warn_of_far_times(times)
        times = others if largest in _NINES else times
    if len(times) > 1 and 19e6 < times.min() < times.max() < 21.1e6 and not (times % 1).any():
        dates = pd.to_datetime(
            np.unique(times).astype(int).astype(str), format="%Y%m%d", errors="coerce"
        )
        if dates.notna().mean() > 0.95:
            warn(
                "times_like_dates",
                f"Times such as {times[0]:.0f} look like dates, and are read as plain numbers. "
                "Convert them with pd.to_datetime(column, format='%Y%m%d'), and subtract each "
                "subject's start date or give from_visits an origin.",
            )


def _is_code(value: float, ratio: float, count: int, only_ends: bool) -> bool:
    """Whether the largest time, which is `ratio` times the next, is too far and too round."""
    if value in _NINES:
        # One follow-up can well last 99 months, so the shortest code must be repeated.
        return ratio > 1.5 and (value > 100 or count > 1)
    digits = f"{value:.0f}"
    is_round = (
        value >= 100 and not value % 1 and (digits.strip("0") == "1" or len(set(digits)) == 1)
    )
    if only_ends and count > 1:  # a last visit that found everybody ill would be unusual
        return ratio > (20 if not is_round else 2 if value < 1000 else 1.5)
    return ratio > 10 if is_round and value >= 1000 else ratio > 100 and count > 3


def _warn_of_far_times(times: Floats) -> None:
    """Of a leap in the times, after many that did not thin out as those of a long tail do."""
    distinct = np.unique(times)
    for last in np.flatnonzero(distinct[1:] > 20 * distinct[:-1]):
        if last >= 100 and distinct[last] < 3 * distinct[int(0.9 * last)]:
            warn(
                "far_times",
                f"The times {listing(distinct[last + 1 :])} are far beyond all others, which end "
                f"at {distinct[last]:g}. They are read as real times. Correct them if they come "
                "from a mistyped date, or from a code for an open end.",
            )
            return


def warn_of_odd_dates(columns: dict[str, pd.Series]) -> None:
    """Of placeholders, and of dates far from the others. The visits' column comes first."""
    reach = 365.0
    for name, column in columns.items():
        if column.dtype.kind != "M" or column.isna().all():
            continue
        dates = column.dt.tz_localize(None).to_numpy().astype("M8[D]")
        known = np.sort(dates[~np.isnat(dates)])
        days = known.astype(float)
        # The real dates form one chain, in which no gap is long beside the spread of most.
        low, middle, high = np.quantile(days, [0.05, 0.5, 0.95], method="nearest")
        reach = max(reach, 2 * (high - low))
        chain = np.append(0, (np.diff(days) > reach).cumsum())
        odd = (chain != chain[days.searchsorted(middle)]) & (len(days) >= 20)
        odd |= (known >= _FAR_FUTURE) | (known < _FAR_PAST)
        for code in _PLACEHOLDERS:  # which can be real, as birthdays are, if others are near
            gaps = np.abs(days - code.astype(float))
            odd |= (gaps == 0) & (gaps[gaps > 0].min(initial=np.inf) > 365) & (gaps > 0).any()
        if odd.any():
            rows = np.flatnonzero(np.isin(dates, known[odd]))
            shown = listing(np.unique(known[odd]).astype(str))
            warn(
                "far_times",
                f"{name} has dates far from the others: {shown}, in rows {listing(rows)} (counting "
                "from 0). They are read as real dates. Correct any that is mistyped, and make a "
                "placeholder missing.",
            )


def warn_of_early_visits(times: Floats, name: str) -> None:
    """Of visits too long before the origin to be screening, unless many are."""
    lead = -times[times < 0]
    usual = 4 * np.quantile(lead, 0.75) if len(lead) >= 10 else 0
    longest = np.nanmax(times, initial=0)
    if len(lead) > 1 and not longest:
        warn(
            "visits_before_origin",
            f"{name} has negative times and no positive one, so there is no follow-up: visits "
            "before the origin count as screening visits, at time 0. Count time forwards, from "
            "the start of follow-up.",
        )
    early = np.flatnonzero(times < -max(longest / 2, usual))
    if len(early) and (times > 0).sum() >= 20:
        warn(
            "visits_before_origin",
            f"{name} is long before the origin in rows {listing(early)} (counting from 0): by up "
            f"to {lead.max():.4g}, where follow-up lasts {longest:.4g}. These count as screening "
            "visits, at time 0. If a date or an origin is mistyped, correct it.",
        )


def warn_of_exact_events(new: Floats) -> None:
    """Of visits that events set. `new` counts the events found at each visit but the last ones."""
    # Under any mix of Poisson rates, at most 37% of visits find exactly one.
    if len(new) >= 20 and np.mean(new == 1) >= 0.8:
        warn(
            "events_as_visits",
            f"{np.mean(new == 1):.0%} of the visits before a subject's last found exactly one "
            "event, so these look like the times of the events themselves. As panel counts they "
            "give wrong means, because visits must not depend on events. Write them as (start, "
            "stop] rows for IntervalSurv.from_episodes(repeated=True), and fit CoxPHIC with the "
            "subject as cluster.",
        )


def warn_of_logged_changes(subject: Ints, code: Ints, is_visit: Bools) -> None:
    """The same for states. The rows are in order of subject and time, and all show a state."""
    follows = np.diff(subject, prepend=-1) == 0
    changed = (code != np.roll(code, 1))[is_visit & follows & np.roll(follows, -1)]
    # Even visits that are far apart often find the state that the last one did.
    if len(changed) >= 50 and changed.mean() >= 0.95:
        warn(
            "events_as_visits",
            f"{changed.mean():.0%} of the visits before a subject's last found a new state, so "
            "these look like the times of the changes themselves. As visits they give rates that "
            "are far too high. If every change has a row at its own time, pass exact=True. "
            "If only some do, say which in observed.",
        )


def warn_of_tests_at_zero(left: Floats, right: Floats) -> None:
    """Of left ends of 0, which do not rule out time 0 if others had the event by then.

    `left` is as given, with NaN where it is missing.
    """
    at_zero, unclear = right == 0, (left == 0) & (right > 0) & (right < np.inf)
    if at_zero.any() and unclear.mean() > (
        0 if np.isnan(left).any() else at_zero.mean() / 2 + 0.01
    ):
        warn(
            "events_at_zero",
            "Some subjects had the event by time 0, and a fit may put those with left = 0 there "
            "too, as that means never seen event-free. If they were event-free at time 0, give "
            "them a tiny left such as 1e-9, or build y with from_visits. If they were not "
            "examined then, make their left missing.",
        )


def warn_of_open_ends(
    subject: Ints, time: Floats, unexamined: Bools, exact: Bools, finding: str = "state"
) -> None:
    """Deaths that are counted long after the visits stop need the survivors' time too.

    The rows are in order of subject and time. `exact` marks the entries into states such as death.
    """
    gaps, follows = np.diff(time, prepend=0), np.diff(subject, prepend=-1) == 0
    is_last = ~np.roll(follows, -1)
    usual, died, lived = follows & ~exact & ~unexamined, is_last & follows & exact, is_last & ~exact
    late = gaps[died & (gaps > np.quantile(gaps[usual], 0.95))] if usual.any() else gaps[:0]
    if len(late) <= max(died.sum() / 4, 10):
        return
    # A survivor's last row may also repeat a state that cannot be undone, as long afterwards.
    followed = unexamined | (follows & (gaps > np.median(late)))
    if (lived & followed).sum() < 0.05 * lived.sum():
        warn(
            "missing_last_rows",
            f"{len(late):,} of {died.sum():,} histories end in death, or another exact state, long "
            "after their last visit, but the other histories end at a visit. That overstates the "
            f"death rates. For each survivor, add a last row with a missing {finding} at the last "
            "time known to be alive.",
        )


def warn_of_deaths_at_visits(
    subject: Ints, time: Floats, unexamined: Bools, exact: Bools, remedy: str
) -> None:
    """Deaths that have their own times often come soon after a visit. Those found at one never do.

    The arguments are as in `warn_of_open_ends`.
    """
    kept = ~unexamined | exact
    subject, time, exact = subject[kept], time[kept], exact[kept]
    gaps, is_first = np.diff(time, prepend=0), np.diff(subject, prepend=-1) != 0
    after_visit = ~is_first & ~np.roll(exact, 1)
    died = after_visit & exact & np.roll(is_first, -1)
    if not (died.any() and (after_visit & ~exact).any()):
        return
    usual = np.median(gaps[after_visit & ~exact])
    soon, due = np.histogram(gaps[died], [0, usual / 2, 3 * usual / 2])[0]
    lived = time[died] - time[is_first][is_first.cumsum() - 1][died]
    # Even if every death follows an illness that began after the visit, a quarter come soon.
    if due >= 60 and soon < 0.03 * due and usual > 0.05 * np.median(lived):
        warn(
            "deaths_at_visits",
            f"{due:,} histories end in death, or another exact state, about when the next visit "
            f"was due, and {soon:,} sooner. They seem to be dated at the visit that found them, "
            f"which makes lives too long. {remedy}",
        )


def warn_of_forgotten_entry(
    first: Floats, n_found: float, start: Floats, stop: Floats, events: Floats, once: bool
) -> None:
    """Compare the `n_found` events at the `first` visits with the rates seen afterwards.

    After its first visit, a subject had `events` in each gap from `start` to `stop`. With `once`,
    it can have only one.
    """
    if events.sum() < 5 or not np.median(first) > 2 * np.median(stop - start):
        return
    middle, hit = (start + stop) / 2, events > 0
    n_pieces = int(np.clip(hit.sum() // 15, 1, 4))
    inner = np.unique(np.quantile(middle[hit], np.arange(1, n_pieces) / n_pieces))
    # Rates by period, as they often rise with age. The earliest is taken back to time 0.
    end, hazard = np.where(hit & once, middle, stop), np.zeros(len(first))
    for low, high in zip(np.r_[0, inner], np.r_[inner, np.inf], strict=True):
        exposure = (end.clip(low, high) - start.clip(low, high)).sum()
        if exposure > 0:
            rate = events[(middle > low) & (middle <= high)].sum() / exposure
            hazard += rate * (first.clip(low, high) - low)
    expected = (-np.expm1(-hazard) if once else hazard).sum()
    if n_found < expected / 4 and expected > 10:
        warn(
            "missing_entry",
            f"Is entry missing? The first visits are late (median {np.median(first):.3g}), yet "
            f"they found {n_found:,.0f} events where the later rates imply about {expected:,.0f}. "
            + _GIVE_ENTRY,
        )


def warn_of_immortal_time(first: Floats, died: Floats) -> bool:
    """Of deaths that come soon after the `first` visits, but next to never before them."""
    before = np.count_nonzero(np.isfinite(died) & (died <= first))
    # Even a hazard that grows as the seventh power of time gives only 25 times as many.
    after = np.count_nonzero((died > first) & (died <= 1.5 * first))
    if is_odd := after >= 20 and after > 30 * before:
        warn(
            "missing_entry",
            f"Is entry missing? {before:,} subjects died before their first visit, yet {after:,} "
            f"died soon after it. {_GIVE_ENTRY}",
        )
    return bool(is_odd)
