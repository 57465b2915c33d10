"""What every test returns."""

from typing import Any, NamedTuple

import pandas as pd
from scipy.stats import chi2


class Result(NamedTuple):
    """A test's statistic, and the probability of one as large under the null hypothesis."""

    statistic: float
    pvalue: float


def chi_square(statistic: float, df: int) -> Result:
    return Result(float(statistic), float(chi2.sf(statistic, df)))


def result_table(statistics: dict[Any, tuple[float, int]]) -> pd.DataFrame:
    """One row for each named χ² statistic and its degrees of freedom."""
    rows = [(value, df, chi_square(value, df).pvalue) for value, df in statistics.values()]
    return pd.DataFrame(
        rows, pd.Index(list(statistics), tupleize_cols=False), ["statistic", "df", "pvalue"]
    )
