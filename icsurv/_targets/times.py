"""What the target builders share: the ends of an interval, ties, and the structured array."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from icsurv._targets.columns import (
    BEFORE_ORIGIN,
    as_numbers,
    as_times,
    check_lengths,
    refuse_rows,
)
from icsurv._targets.durations import Unit
from icsurv._typing import Floats, Target

# Relative gap below which two times are taken to be one time, rounded in two ways.
ROUNDING = 1e-11

# Where a visit at time 0 is put if it found events: a left end of 0 means "never seen event-free",
# so it cannot also mean "event-free at 0". Fitted curves take this to be time 0.
INSTANT = 1e-100


def read_ends(
    left: ArrayLike, right: ArrayLike, entry: ArrayLike | None, unit: Unit, **more: Floats
) -> Floats:
    """Check an interval and its entry time. Return them, and any `more` times, with ties merged.

    With more times the subject is followed past its event, so it may enter after that.
    """
    lower, upper = as_numbers(left, "left", unit=unit), as_numbers(right, "right", unit=unit)
    check_lengths(left=lower, right=upper, **more)
    start = np.zeros(len(lower)) if entry is None else as_times(entry, "entry", unit)
    check_lengths(left=lower, entry=start)
    refuse_rows(
        np.isnan(lower) & np.isnan(upper),
        "Both left and right are missing",
        "Give at least one end (left is 0 if the subject was never examined), or remove the row.",
    )
    lower[np.isnan(lower) | (lower == -np.inf)] = 0
    upper[np.isnan(upper)] = np.inf
    open_ends = "Write an open left end as 0 and an open right end as inf."
    screening = "If it is an event-free screening visit, set it to 0."
    refuse_rows(lower < 0, "left is negative", f"{BEFORE_ORIGIN} {screening} {open_ends}", lower)
    refuse_rows(upper < 0, "right is negative", f"{BEFORE_ORIGIN} {open_ends}", upper)
    refuse_rows(lower == np.inf, "left is infinite", "Give the last time seen event-free.")

    times = merge_rounding(np.stack([lower, upper, start, *more.values()]))
    lower, upper, start = times[:3]
    refuse_rows(
        lower > upper,
        "left is greater than right",
        f"The event lies in (left, right]: check the order of the ends. {open_ends}",
    )
    before = (upper <= start) & (start > lower)
    refuse_rows(
        before & (not more),
        "entry is after left",
        "It is not before right either, and a subject who has had the event by its entry says "
        "nothing of when events happen. Remove it, or correct the entry.",
    )
    refuse_rows(
        (lower > 0) & (start > lower) & ~before,
        "entry is after left",
        "A subject is event-free at entry, so entry <= left. Set left to the entry time if no "
        "later visit was negative.",
    )
    return times


def merge_rounding(times: Floats) -> Floats:
    """Replace each run of almost equal times by its smallest, so that 0.1 + 0.2 ties with 0.3."""
    ordered = np.sort(times[(times > 0) & (times < np.inf)])
    gaps = np.diff(ordered)
    joined = gaps <= ROUNDING * ordered[1:]
    if not gaps[joined].any():
        return times
    heads = ordered[np.r_[True, ~joined]]
    # A search in these few is far cheaper than `isin`, which would sort all the times again.
    moving = np.append(ordered[1:][joined & (gaps > 0)], np.nan)
    moved = moving[moving.searchsorted(times)] == times
    merged = times.copy()
    merged[moved] = heads[np.searchsorted(heads, times[moved], side="right") - 1]
    return merged


def from_instant(times: Floats, observed: Floats) -> Floats:
    """Read time 0 as `INSTANT`, if that is among the observed times."""
    return np.maximum(times, INSTANT) if (observed == INSTANT).any() else times


def tie_to(times: Floats, observed: Floats) -> Floats:
    """Replace each time by an observed one that differs from it only by rounding, if any."""
    observed, times = np.append(np.sort(observed), np.inf), from_instant(times, observed)
    nearest = observed[observed.searchsorted(times * (1 - ROUNDING))]
    return np.where(nearest <= times * (1 + ROUNDING), nearest, times)


def build_target(**fields: np.ndarray) -> Target:
    """Join equally long columns into a structured array."""
    n_rows = len(next(iter(fields.values())))
    y = np.empty(n_rows, dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def fields_of(y: Any) -> set[str]:
    """The names of a structured array's fields; none for anything else."""
    return set(y.dtype.names or ()) if isinstance(y, np.ndarray) else set()


def times_of_death(y: Target) -> str:
    """The code that makes a target of one event from panel counts with deaths."""
    entry = ", entry=y['entry']" if "entry" in fields_of(y) else ""
    return f"IntervalSurv.from_arrays(y['end'], np.where(y['died'], y['end'], np.inf){entry})"


def refuse_target(y: Any, builder: str) -> NoReturn:
    """Say that y is not the model's kind of target."""
    if "marks" in fields_of(y):
        raise ValueError(
            "y must be a structured array of this model's targets, but it holds the histories of "
            "states that MultiStateSurv builds. Fit those with MultiStateIC, and compare fits by "
            f"its score. A target for this model comes from {builder}."
        )
    if fields_of(y) >= {"times", "counts", "end", "died"}:
        raise ValueError(
            "y must be a structured array of this model's targets, but it holds panel counts with "
            "deaths. Fit those with PanelCountMean. To study the deaths alone, as one event, use "
            f"{times_of_death(y)}."
        )
    found = f"an array with fields {y.dtype.names}" if fields_of(y) else type(y).__name__
    problem = (
        "This estimator requires y to be passed, but the target y is None"
        if y is None
        else f"y must be a structured array of this model's targets, not {found}"
    )
    raise ValueError(f"{problem}. Build it with {builder}.")


def last_seen(y: Target) -> Floats:
    """Each subject's last finite time."""
    return (
        y["time"]
        if "time" in fields_of(y)
        else np.where(y["right"] < np.inf, y["right"], y["left"])
    )
