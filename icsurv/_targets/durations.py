"""Turn timedeltas into numbers, in the unit that the user states."""

from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Unit: TypeAlias = str | timedelta | np.timedelta64 | None

_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 7 * 86_400,
    "months": 365.25 * 86_400 / 12,
    "years": 365.25 * 86_400,
}


def seconds_in(unit: Unit) -> float:
    if isinstance(unit, timedelta | np.timedelta64) and pd.Timedelta(unit) > pd.Timedelta(0):
        return pd.Timedelta(unit) / pd.Timedelta(seconds=1)
    if not isinstance(unit, str) or unit not in _SECONDS:
        raise ValueError(f"unit must be one of {list(_SECONDS)} or a timedelta, not {unit!r}.")
    return _SECONDS[unit]


def is_duration(value: Any) -> bool:
    return isinstance(value, timedelta | np.timedelta64)


def in_unit(vector: np.ndarray, name: str, unit: Unit) -> np.ndarray:
    """Replace the timedeltas in a column by numbers. Anything else in it stays as it is."""
    if unit is None:
        raise ValueError(
            f"{name} holds timedeltas. State the unit: pass unit='days' to a target builder, or "
            "divide, as in values / pd.Timedelta(days=1)."
        )
    seconds, second = seconds_in(unit), np.timedelta64(1, "s")
    if vector.dtype.kind == "m":
        return vector / second / seconds

    def count(value: Any) -> float:
        return value.total_seconds() if isinstance(value, timedelta) else value / second

    numbers = [count(value) / seconds if is_duration(value) else value for value in vector]
    return np.array(numbers, dtype=object)
