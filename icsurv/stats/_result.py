"""What every test returns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from icsurv._inference.score_test import quadratic_form
from icsurv._typing import Floats


class Result(NamedTuple):
    """A test's statistic, and the probability of one as large under the null hypothesis."""

    statistic: float
    pvalue: float

    @property
    def p_value(self) -> float:
        """The same, as tables of coefficients name it."""
        return self.pvalue


class ResultTable(pd.DataFrame):
    """A table whose ``pvalue`` also answers to ``p_value``, as tables of coefficients name it."""

    @property
    def _constructor(self) -> type["ResultTable"]:
        return ResultTable

    def __getitem__(self, key: object) -> Any:
        return super().__getitem__(self._known(key))

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(self._known(name))

    def _known(self, key: object) -> object:
        if isinstance(key, list):
            return [self._known(own) for own in key]
        if isinstance(key, str) and key.endswith("p_value") and key not in self.columns:
            other = key.removesuffix("p_value") + "pvalue"
            return other if other in self.columns else key
        return key


def chi_square(statistic: float, df: int) -> Result:
    return Result(float(statistic), float(chi2.sf(statistic, df)))


def wald(values: Floats, covariance: Floats) -> Result:
    """The test that some estimates are all 0, whatever their units."""
    scale = np.sqrt(covariance.diagonal())
    statistic = quadratic_form(values / scale, covariance / np.outer(scale, scale), 1e-10)
    return chi_square(statistic, len(values))


def result_table(statistics: dict[Any, tuple[float, int]]) -> pd.DataFrame:
    """One row for each named χ² statistic and its degrees of freedom."""
    rows = [(value, df, chi_square(value, df).pvalue) for value, df in statistics.values()]
    return ResultTable(
        rows, pd.Index(list(statistics), tupleize_cols=False), ["statistic", "df", "pvalue"]
    )
