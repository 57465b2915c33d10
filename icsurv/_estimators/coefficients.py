"""The coefficients of a fitted regression, by name, and their table."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from icsurv._inference.record import Plain
from icsurv._predictions.cautions import SELECTED
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Coefficients:
    """The rows of `summary`.

    Attributes
    ----------
    effect : str
        What a coefficient measures. A ratio is its exponential.
    labels, groups : Index
        Each row's label, and the same with the name of the whole column in place of its term's.
    places : array
        The free coefficient behind each row. Rows that share an effect have the same.
    entries : array
        Each row's place in the `covariance`, which is formed on demand.
    transition : array
        The place of each row's transition, or 0.
    note : str, optional
        What the table says of all its effects.
    parts : tuple
        The label of each place in `transition`, if the model has several predictors.
    """

    effect: str
    labels: pd.Index
    groups: pd.Index
    places: Ints
    entries: Ints
    values: Floats
    errors: Floats
    transition: Ints
    covariance: Callable[[], Floats]
    is_lasso: bool
    note: str | None = None
    parts: tuple[Hashable, ...] = ()

    @property
    def caption(self) -> str:
        """The effect and any note. Tables of effects name their columns' axis by it."""
        return ", ".join(filter(None, [self.effect, self.note]))

    def shown(self, coef: Floats) -> Floats:
        """The effect of a coefficient."""
        return _shown(coef, self.effect)

    def find(self, wanted: Any) -> Ints:
        """One row for each free coefficient that some labels, or names of columns, stand for."""
        chosen: dict[int, int] = {}
        for key in wanted if isinstance(wanted, list | pd.Index | np.ndarray) else [wanted]:
            found = [
                row
                for row, names in enumerate(zip(self.labels, self.groups, strict=True))
                if any(
                    key == name or (isinstance(name, tuple) and key == name[1]) for name in names
                )
            ]
            if not found:
                raise ValueError(
                    f"Unknown coefficient {key!r}. Choose from {listing(self.labels)}."
                )
            chosen |= {self.places[row]: row for row in found}
        if not chosen:
            raise ValueError("coefficients is empty. Name at least one.")
        return np.array(sorted(chosen.values()))

    def as_parameters(self) -> Plain:
        """An effect on some transitions is named by its term and those."""
        _, first, number = np.unique(self.places, return_index=True, return_inverse=True)
        names = [str(self.labels[row]) for row in first]
        if isinstance(self.labels, pd.MultiIndex):
            transitions, term = (self.labels.get_level_values(k) for k in range(2))
            names = [
                f"{term[row]}: {', '.join(map(str, transitions[number == k]))}"
                for k, row in enumerate(first)
            ]
        return Plain(names, self.entries, number, unknown=np.isnan(self.errors[first]))

    def table(self, level: float) -> pd.DataFrame:
        check_number("level", level, below=1)
        if self.is_lasso:
            warn(
                "selected_by_lasso",
                f"The table has estimates only: {SELECTED}. For inference, refit the chosen "
                "columns without a penalty on other subjects.",
            )
        table = wald_table(self.values, self.errors, self.effect, level)
        return table.set_axis(self.labels).rename_axis(columns=self.note)


def _shown(coef: Floats, effect: str) -> Floats:
    return np.exp(coef) if effect.endswith("ratio") else coef


def wald_table(coef: Floats, error: Floats, effect: str, level: float) -> pd.DataFrame:
    """The columns of `summary`."""
    reach = ndtri((1 + level) / 2) * error
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        columns = {
            "coef": coef,
            "standard_error": error,
            effect: _shown(coef, effect),
            f"{effect}_lower": _shown(coef - reach, effect),
            f"{effect}_upper": _shown(coef + reach, effect),
            "z": coef / error,
            "p_value": 2 * ndtr(-np.abs(coef / error)),
        }
    return pd.DataFrame(columns)
