"""A table of limits carries their level, which its numbers do not show."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

import pandas as pd

P = ParamSpec("P")
R = TypeVar("R")


def notes_level(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public function put its `level` in the ``attrs`` of each table that it returns."""
    parameters = signature(function).parameters
    place, default = list(parameters).index("level"), parameters["level"].default

    @wraps(function)
    def noting(*args: P.args, **kwargs: P.kwargs) -> R:
        result = function(*args, **kwargs)
        level = args[place] if place < len(args) else kwargs.get("level", default)
        for table in result if isinstance(result, tuple) else [result]:
            if level is not None and isinstance(table, pd.DataFrame | pd.Series):
                table.attrs["level"] = level
        return result

    return noting


def require_level(table: pd.DataFrame, level: float) -> None:
    if (made := table.attrs.get("level", level)) != level:
        raise ValueError(f"The table was made at level={made}, not {level}. Pass level={made}.")
