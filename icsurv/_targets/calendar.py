"""Turn the dates of a visit table into times since each subject's origin."""

import re
from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.columns import MONTHS, NAMED_MONTHS, as_numbers, is_date, refuse_rows
from icsurv._targets.durations import Unit, seconds_in
from icsurv._typing import Floats

_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_OFFSET = r"\d[ T]\d\d[\d:.]*\s*(?:Z|[+-]\d\d?(?::?\d\d)?)$"
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})[/.](?P<month>\d\d?)[/.](?P<day>\d\d?)(?: (?P<clock>.*))?"
)


def _in_iso_form(text: str) -> str:
    """Rewrite a date that can be read in only one way. Other text stays as it is."""
    for form in (*NAMED_MONTHS, _YEAR_FIRST):
        found = form.fullmatch(text)
        if found and len(found["year"]) == 4:
            month = found["month"].lower()
            if not month.isdigit():
                month = str(1 + [name[:3] for name in MONTHS].index(month[:3]))
            return f"{found['year']}-{month:0>2}-{found['day']:0>2} {found['clock'] or ''}".strip()
    return text


def as_moments(column: pd.Series, name: str, unit: Unit) -> pd.Series:
    """Dates as timestamps, and anything else as numbers."""
    known = column.dropna()
    if not len(known) or not is_date(known.iloc[0]):
        return pd.Series(as_numbers(column, name, unit=unit))
    column = column.reset_index(drop=True)
    if column.dtype.kind == "O":  # as text, a moment would lose its zone
        column = column.astype(object).infer_objects()
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    text = column.astype(object).map(str, na_action="ignore").str.strip().replace("", None)
    given = text.to_numpy()
    # 01/02/2024 is a different day on the two sides of the Atlantic, so it is not read.
    if not text.str.match(_ISO, na=True).all():
        text = text.map({own: _in_iso_form(own) for own in text.dropna().unique()}).astype(object)
    zoned = text.str.contains(_OFFSET, na=False).astype(bool)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
    refuse_rows(
        (text.notna() & (dates.isna() | ~text.str.match(_ISO, na=False))).to_numpy(),
        f"{name} is not a date of the form 2024-12-31 or 31DEC2024",
        "Convert it and state its form, as in pd.to_datetime(column, format='%d/%m/%Y').",
        given,
    )
    refuse_rows(
        (text.notna() & ~zoned).to_numpy() & zoned.any(),
        f"{name} has offsets such as +01:00, but none",
        "Give every time its offset, or none.",
        given,
    )
    return dates


def elapsed(moments: pd.Series, origin: pd.Series, names: tuple[Any, Any], unit: Unit) -> Floats:
    """The time from `origin` to `moments`, row by row.

    Days and longer units go by the calendar of the origin's zone, on which a day stays one day when
    the clocks change. Shorter units count the time that passed.
    """
    dated = [column.dtype.kind == "M" for column in (moments, origin)]
    if not any(dated):
        return (moments - origin).to_numpy()
    both = "Columns {!r} and {!r}".format(*names)
    if not all(dated):
        raise ValueError(f"{both} must both hold dates, or both hold numbers. Convert one.")
    if (moments.dt.tz is None) != (origin.dt.tz is None):
        raise ValueError(f"{both} must both have a time zone, or neither. Use dt.tz_localize.")
    if unit is None:
        dates = f"Column {names[0]!r} holds" if names[0] == names[1] else f"{both} hold"
        raise ValueError(f"{dates} dates. State the unit of time, as in unit='days'.")
    if origin.dt.tz is not None and seconds_in(unit) >= seconds_in("days"):
        moments, origin = _on_the_clock(moments.dt.tz_convert(origin.dt.tz)), _on_the_clock(origin)
    return np.asarray((moments - origin) / pd.Timedelta(seconds=1) / seconds_in(unit), dtype=float)


def _on_the_clock(moments: pd.Series) -> pd.Series:
    """Local times. The hour that autumn repeats passes at half speed, which keeps their order."""
    local = moments.dt.tz_localize(None)
    first, second = (
        local.dt.tz_localize(moments.dt.tz, ambiguous=np.full(len(local), is_summer))
        for is_summer in (True, False)
    )
    hour = local.dt.floor("h")
    passed = (local - hour) + (moments - first.where(first < second, second))
    return local.where(first == second, hour + passed / 2)
