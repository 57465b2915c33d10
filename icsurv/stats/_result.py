"""What every test returns."""

from typing import NamedTuple


class Result(NamedTuple):
    """A test's statistic, and the probability of one as large under the null hypothesis."""

    statistic: float
    pvalue: float
