"""Read one column of user input, with errors that name the rows at fault."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.durations import Unit, in_unit, is_duration, seconds_in
from icsurv._typing import Bools, Floats

_MOST_SHOWN = 5
_SUBTRACT = (
    "Subtract each subject's start date and state the unit, as in "
    "(date - start) / pd.Timedelta(days=1). For a table of visits, give from_visits an origin."
)
BEFORE_ORIGIN = (
    "A negative time lies before the origin, so check the dates, and any code for 'missing'."
)
_DATE = re.compile(r"\s*(\d{4}([-/.])\d\d?\2\d|\d\d?([-/.])\d\d?\3\d\d)")
MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTH = "|".join([*MONTHS, "sept", *(name[:3] for name in MONTHS)])
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
# With the month as a word, a year of four digits cannot be taken for the day.
NAMED_MONTHS = [
    re.compile(form + r"(?:[ :T]+(?P<clock>\d\d?:\d\d.*))?", re.IGNORECASE)
    for form in (
        rf"{_DAY}[-/. ]*(?P<month>{_MONTH})[-/., ]*(?P<year>\d{{4}}|\d\d)",
        rf"(?P<month>{_MONTH})[-/. ]*{_DAY}[-/., ]+(?P<year>\d{{4}}|\d\d)",
        rf"(?P<year>\d{{4}})[-/. ]*(?P<month>{_MONTH})[-/. ]*{_DAY}",
    )
]
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]+,[\d,.]+\s*")
_LEADING_NUMBER = re.compile(r"\W*\d")


def listing(items: Iterable[Any]) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(
        repr(item.item() if isinstance(item, np.generic) else item) for item in items[:_MOST_SHOWN]
    )
    hidden = len(items) - _MOST_SHOWN
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def refuse_rows(bad: Bools, problem: str, remedy: str, values: Any = None) -> None:
    """Raise a ValueError that names the rows where `bad` holds, if there are any."""
    if not bad.any():
        return
    rows = np.flatnonzero(bad)
    found = "" if values is None else f"; found {listing(values[rows])}"
    noun = "row" if len(rows) == 1 else "rows"
    raise ValueError(f"{problem} in {noun} {listing(rows)} (counting from 0){found}. {remedy}")


def check_lengths(**columns: Any) -> None:
    """Raise unless all the columns are equally long."""
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Lengths differ: {found}. Give one row per subject in each.")


def as_vector(values: Any, name: str) -> np.ndarray:
    """Convert to a one-dimensional array, without interpreting the values."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        vector = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be one-dimensional, but holds lists.") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {vector.shape}.")
    return vector


def as_numbers(values: Any, name: str, remedy: str = "", unit: Unit = None) -> Floats:
    """Copy a column to floats. Missing values become NaN; anything unreadable is refused."""
    vector = as_vector(values, name)
    if unit is not None:
        seconds_in(unit)  # a mistyped unit is an error even where none is needed
    if vector.dtype.kind in "biuf":
        return vector.astype(np.float64)
    if pd.isna(vector).all():  # which pandas may have typed as dates
        return np.full(len(vector), np.nan)
    kind = pd.api.types.infer_dtype(vector, skipna=True)
    if kind in ("date", "datetime", "datetime64", "period"):
        raise ValueError(f"{name} holds dates. {_SUBTRACT}")
    if kind.startswith("timedelta") or (vector.dtype == object and any(map(is_duration, vector))):
        vector = in_unit(vector, name, unit)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    vector = vector.astype(object)
    vector[pd.isna(vector)] = None
    if kind not in ("mixed", "mixed-integer"):  # older NumPy would unpack a cell's array
        with suppress(TypeError, ValueError):
            return vector.astype(np.float64)
    parsed = [parse_number(value) for value in vector]
    unreadable = np.array([number is None for number in parsed])
    first = vector[unreadable.argmax()]
    if is_date(first):
        raise ValueError(f"{name} holds dates, such as {first!r}. {_SUBTRACT}")
    if isinstance(first, dict | set):
        raise TypeError(f"Each argument must be a string or a number, but {name} holds {first!r}.")
    refuse_rows(
        unreadable,
        f"{name} cannot be read as a number",
        f"{why_no_number(first)} {remedy}".strip(),
        vector,
    )
    return np.array(parsed, dtype=np.float64)


def is_date(value: Any) -> bool:
    named = (form.fullmatch(str(value).strip()) for form in NAMED_MONTHS)
    return isinstance(value, date | np.datetime64) or is_date_in_digits(str(value)) or any(named)


def is_date_in_digits(text: str) -> bool:
    return bool(_DATE.match(text))


def has_decimal_comma(value: Any) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(str(value)))


def why_no_number(value: Any) -> str:
    if has_decimal_comma(value):
        return (
            "For decimal commas, read the file with decimal=','; if they mark thousands, with "
            "thousands=','."
        )
    if str(value).startswith("Trajectory("):
        return "It holds whole trajectories: name it in covariates, and not in time_varying."
    if _LEADING_NUMBER.match(str(value)):
        return "Write numbers with a decimal point and no unit or separator."
    return (
        "It holds words: map them to numbers, as with Series.map, or list those that mean "
        "'missing' in read_csv's na_values."
    )


def parse_number(value: Any) -> float | None:
    """Return the value as a float: NaN if it is blank, None if it is no number."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return np.nan
    if isinstance(value, np.ndarray) and value.ndim:
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def plain_spelling(label: str) -> str:
    """The label without its capitals, extra spaces or final stop."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def warn_of_look_alikes(labels: Iterable[Any], name: str) -> None:
    """Warn of distinct text labels that are probably one label typed in two ways."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(plain_spelling(label), []).append(label)
    alike = [label for group in spellings.values() if len(group) > 1 for label in group]
    if alike:
        warn(
            "similar_labels",
            f"{name} has labels that look alike: {listing(alike)}. They count as different; "
            "if they are not, spell them in one way.",
        )


def as_flags(values: Any, name: str) -> Bools:
    """Read a column of booleans or of zeros and ones."""
    remedy = "Code it as 0 and 1, or as False and True."
    numbers = as_numbers(values, name, remedy)
    refuse_rows((numbers != 0) & (numbers != 1), f"{name} is not 0 or 1", remedy, numbers)
    return numbers == 1


def as_times(values: Any, name: str, unit: Unit = None) -> Floats:
    """Read a column of times that must all be known."""
    times = as_numbers(values, name, unit=unit)
    refuse_rows(
        ~np.isfinite(times) | (times < 0),
        f"{name} is missing, infinite or negative",
        f"Give the time since the origin.{' ' + BEFORE_ORIGIN if (times < 0).any() else ''}",
        times,
    )
    return times


def as_weights(sample_weight: Any, y: Any) -> Floats:
    """Read frequency weights for the rows of `y`."""
    if not len(y):
        raise ValueError("y has 0 samples. Give at least one subject.")
    if sample_weight is None:
        return np.ones(len(y))
    weight = as_numbers(sample_weight, "sample_weight")
    check_lengths(y=y, sample_weight=weight)
    remedy = "A weight is the number of subjects that the row stands for."
    refuse_rows(
        ~np.isfinite(weight) | (weight < 0),
        "sample_weight is missing, infinite or negative",
        remedy,
        weight,
    )
    if not weight.any():
        raise ValueError(f"Every sample_weight is zero. {remedy}")
    return weight


def warn_of_fractions(weight: Floats, remedy: str) -> None:
    """Warn of frequency weights that cannot be counts."""
    if (np.abs(weight - weight.round()) > 1e-9 * weight).any():
        warn(
            "fractional_weights",
            "sample_weight has fractions, but is read as numbers of subjects, so its scale sets "
            f"the precision. For survey or inverse-probability weights, {remedy}.",
        )
