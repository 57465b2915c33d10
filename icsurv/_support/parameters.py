"""Checks on hyperparameters."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_option(name: str, value: Any, options: Sequence[str | None]) -> None:
    """Raise unless the value is one of the options."""
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {value!r}.")


def check_number(
    name: str, value: Any, *, allow_zero: bool = False, below: float = np.inf, remedy: str = ""
) -> None:
    """Raise unless the value is a positive number below the limit."""
    number = float(value) if isinstance(value, Real) else np.nan
    if not (0 < number < below or (allow_zero and number == 0)):
        span = f"{'[' if allow_zero else '('}0, {below:g})"
        raise ValueError(f"{name} must be a number in {span}, not {value!r}. {remedy}".strip())


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless the value is an integer of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Raise unless the value is a number from 0 to 1."""
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(f"{name} must be a number in [0, 1], not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
