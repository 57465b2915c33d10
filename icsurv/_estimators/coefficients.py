"""The coefficients of a fitted regression, by name, and their table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._design.encoding import terms
from icsurv._predictions.cautions import SELECTED, has_lasso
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
        Each row's place in the model's ``covariance_``.
    """

    effect: str
    labels: pd.Index
    groups: pd.Index
    places: Ints
    entries: Ints
    values: Floats
    errors: Floats

    @classmethod
    def of(cls, model: Any, effect: str) -> Coefficients:
        """For a model with one coefficient for each term."""
        names, encoding = model._coef_names_, model._encoding_
        columns = [encoding["names"][j] for j in terms(encoding)[1]] or names
        parts = pd.Index(names), pd.Index(columns), np.arange(len(names)), np.arange(len(names))
        return cls(effect, *parts, model.coef_, model.standard_errors_)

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


def summary(self: Any, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the coefficients with Wald intervals and tests.

    Parameters
    ----------
    level : float, default=0.95
        Confidence level of the intervals.

    Returns
    -------
    table : DataFrame
        One row per estimated effect; that of a factor's level is named ``column=level``, and is
        against the first level. The columns are ``coef``, ``standard_error``,
        the effect with its limits, ``z`` and the two-sided ``p_value``. The effect is
        ``hazard_ratio``, ``odds_ratio``, ``initial_hazard_ratio``, ``time_ratio``, ``mean_ratio``
        or ``hazard_difference``, as the model has it. Its limits have ``_lower`` and ``_upper``
        after that name. A lasso fit has NaN for all but the estimates, and a warning says why.
    """
    check_is_fitted(self)
    check_number("level", level, below=1)
    rows: Coefficients = self._coefficients()
    coef, error, effect = rows.values, rows.errors, rows.effect
    if has_lasso(self):
        warn(
            f"The table has estimates only: {SELECTED}. For inference, refit the chosen columns "
            "without a penalty on other subjects."
        )
    reach = ndtri((1 + level) / 2) * error
    scale = np.exp if effect.endswith("ratio") else np.positive
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        columns = {
            "coef": coef,
            "standard_error": error,
            effect: scale(coef),
            f"{effect}_lower": scale(coef - reach),
            f"{effect}_upper": scale(coef + reach),
            "z": coef / error,
            "p_value": 2 * ndtr(-np.abs(coef / error)),
        }
    return pd.DataFrame(columns, index=rows.labels)
