"""Delays that are sampled only if they are over by a deadline, or whose origin is uncertain.

A target with a `deadline` has that field too. One from windows counts from the start of the
origin's window, which is `width` long, and the event's window `opens` and closes at `right`. Its
`left` is the shortest that the delay can be. It has a field `growth` only if some row's is not 0.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.calendar import as_moments, elapsed
from icsurv._targets.columns import check_lengths, refuse_rows
from icsurv._targets.durations import Unit
from icsurv._targets.epidemic_curve import check_calendar
from icsurv._targets.origins import UNSTATED, read_growth, refuse_absurd_growth
from icsurv._targets.tables import as_series
from icsurv._targets.times import build_target, fields_of, merge_rounding
from icsurv._typing import Floats, Target

_FIELDS = ("left", "right", "entry", "deadline", "opens", "width", "growth")


def holds_delays(y: Any) -> bool:
    return "deadline" in fields_of(y)


def as_delays(y: Target) -> Target:
    """With every field, from any target of one event in normal form."""
    zeros = np.zeros(len(y))
    usual = {"deadline": zeros + np.inf, "opens": y["left"], "width": zeros, "growth": zeros}
    return build_target(
        **{name: y[name] if name in fields_of(y) else usual[name] for name in _FIELDS}
    )


def for_each_row(deadline: Any, n_rows: int) -> Any:
    """One deadline stands for everyone's."""
    return [deadline] * n_rows if pd.api.types.is_scalar(deadline) else deadline


def with_deadline(y: Target, deadline: Floats) -> Target:
    """Missing ones are infinite."""
    check_lengths(left=y, deadline=deadline)
    deadline = np.where(np.isnan(deadline), np.inf, deadline)
    deadline = np.where(np.isclose(deadline, y["right"], rtol=1e-11, atol=0), y["right"], deadline)
    refuse_rows(
        deadline < 0,
        "deadline is before the origin",
        "Give the time at which the sample was drawn, counted as the event's time is.",
    )
    refuse_rows(
        y["right"] > deadline,
        "The event's interval ends after the deadline",
        "A deadline says that the subject is in the sample only because its event had come by "
        "then. A subject who is known to be still waiting is right-censored, and has no "
        "deadline. If the deadline is a day, give the end of that day.",
    )
    fields = {name: y[name] for name in y.dtype.names or ()} | {"deadline": deadline}
    return build_target(**{name: fields[name] for name in _FIELDS if name in fields})


def read_windows(ends: dict[str, ArrayLike | None], growth: ArrayLike, unit: Unit) -> Target:
    """From the four ends and the deadline, by name, as numbers or as dates."""
    given = {name: as_series(end) for name, end in ends.items() if end is not None}
    if "deadline" in given:
        given["deadline"] = as_series(for_each_row(ends["deadline"], len(given["origin_left"])))
    moments = {
        name: as_moments(column.reset_index(drop=True), name, unit)
        for name, column in given.items()
    }
    check_lengths(**moments)
    origin, since = moments["origin_left"], {}
    refuse_rows(
        (origin.isna() | moments["origin_right"].isna()).to_numpy()
        | origin.isin([np.inf, -np.inf]).to_numpy(),
        "An end of the origin's window is missing or infinite",
        "Give the earliest and the latest time at which it can have been.",
    )
    for name, own in moments.items():
        since[name] = (
            np.full(len(own), np.nan)
            if own.isna().all() or (name == "deadline" and own.isin([np.inf]).all())
            else elapsed(own, origin, (name, "origin_left"), unit)
        )
    width, opens = since["origin_right"], np.fmax(since["event_left"], 0)
    closes = np.where(np.isnan(since["event_right"]), np.inf, since["event_right"])
    refuse_rows(
        ~((width >= 0) & (width < np.inf)),
        "origin_right is before origin_left, or infinite",
        "Check the order of the ends.",
    )
    refuse_rows(
        np.isnan(since["event_left"]) & np.isinf(closes),
        "Both ends of the event's window are missing",
        "Give at least one, or remove the row.",
    )
    refuse_rows(
        closes < 0,
        "The event's window ends before the origin's starts",
        "A delay cannot be negative. Correct the times, or check the order of the arguments.",
    )
    refuse_rows(
        closes == 0,
        "The event's window ends just as the origin's starts",
        "If the times are days, both windows must run to the end of their last day: add one day "
        "to origin_right and to event_right, in every row. Adding it to event_right alone would "
        "lengthen the delays by half a day.",
    )
    width, opens, closes = merge_rounding(np.array([width, opens, closes]))
    refuse_rows(
        (opens > closes) | np.isinf(opens),
        "event_left is after event_right, or infinite",
        "Check the order of the ends.",
    )
    fields = {"left": np.maximum(opens - width, 0), "right": closes, "entry": 0 * width}
    if (rates := read_growth(growth, width)).any():
        refuse_absurd_growth(rates, width, unit)
        fields["growth"] = rates
    y = build_target(**fields, opens=opens, width=width)
    y = with_deadline(y, since.get("deadline", np.full(len(y), np.inf)))
    has_deadline, has_growth = "deadline" in given, growth is not UNSTATED
    if len(y) and (not has_growth or (rates.max() > 0 and not has_deadline)):
        first = origin.take(np.zeros(len(y), dtype=int)).reset_index(drop=True)
        start = elapsed(origin, first, ("origin_left", "origin_left"), unit)
        check_calendar(y, start, has_deadline, has_growth)
    return y
