"""The IntervalSurv builders."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from icsurv import IntervalSurv

INF = np.inf


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([0, 1, 2], [1, INF, 2]),
        ([-INF, 1, 2], [1, np.nan, 2]),
        ([None, 1, 2], [1, None, 2]),
        (["", "1", " 2 "], ["1", "Inf", "2.0"]),
        (pd.array([pd.NA, 1, 2], dtype="Int64"), pd.array([1, pd.NA, 2], dtype="Float32")),
        (pd.Series([pd.NA, 1, 2], index=[5, 5, 1]), pd.Series(["1", None, "2"], dtype="string")),
        (pl.Series([None, 1, 2]), np.ma.array([1, 99, 2], mask=[0, 1, 0])),
    ],
)
def test_ways_to_write_open_ends(left, right):
    assert IntervalSurv.from_arrays(left, right).tolist() == [(0, 1, 0), (1, INF, 0), (2, 2, 0)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 5, 7], [2, 4, 6]), "left is greater than right in rows 1, 2"),
        (([1, -1], [2, 3]), "left is negative in row 1.*found -1.0"),
        (([1, 2], [2, -1]), "right is negative in row 1.*as inf"),
        (([INF], [INF]), "left is infinite in row 0"),
        (([1, None], [2, None]), "Both left and right are missing in row 1"),
        ((["1", "2,5"], [3, 4]), "left cannot be read as a number in row 1.*'2,5'.*decimal"),
        (([1, 2], [3]), "left has 2, right has 1"),
        (([1], [3], [0, 0]), "left has 1, entry has 2"),
        (([[1]], [[2]]), "one-dimensional"),
        (([1], [3], [2]), "entry is after left in row 0"),
        (([0], [3], [3]), "entry is after left in row 0"),
        (([1], [3], [np.nan]), "entry is missing"),
        ((pd.to_datetime(["2020-01-01"]), [3]), "left holds dates"),
        ((pd.to_datetime(["2020-01-01"], utc=True), [3]), "left holds dates"),
        (([1], pd.to_timedelta([3], unit="D")), "right holds timedeltas.*unit"),
        ((np.arange(100) + 1, np.zeros(100)), "rows 0, 1, 2, 3, 4 and 95 more"),
    ],
)
def test_bad_intervals(arguments, message):
    with pytest.raises(ValueError, match=message):
        IntervalSurv.from_arrays(*arguments)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_from_dataframe(frame):
    table = frame({"l": [1, 0], "r": [None, 3], "e": [0, 2]})
    assert IntervalSurv.from_dataframe("l", "r", table, "e").tolist() == [(1, INF, 0), (0, 3, 2)]
    with pytest.raises(ValueError, match=r"Unknown column 'x'.*'l', 'r', 'e'"):
        IntervalSurv.from_dataframe("x", "r", table)


VISITS = {
    "id": ["b", "a", "c", "a", "a", "b", "a", "c"],
    "t": [4, 6, 2, 1, 9, 2, 3, 5],
    "ill": [0, 1, 1, 0, 1, 0, 0, 1],
    "age": [None, 50, 70, 50, 50, 60, 50, 70],
}


def from_visits(table):
    return IntervalSurv.from_visits(table, subject="id", time="t", status="ill", covariates=["age"])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_from_visits(frame):
    X, y = from_visits(frame(VISITS))
    assert X["age"].to_dict() == {"a": 50, "b": 60, "c": 70}
    assert y.tolist() == [(3, 6, 0), (4, INF, 0), (0, 2, 0)]


def test_from_visits_ignores_the_index_and_keeps_categories():
    table = pd.DataFrame(VISITS, index=[0] * 8).astype({"age": "category", "ill": bool})
    X, y = from_visits(table)
    assert X["age"].dtype == "category"
    assert_array_equal(y["left"], [3, 4, 0])


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("ill", 4, 0, "'ill' is 0 at or after a visit where it is 1 for subject 'a'"),
        ("t", 6, 6, "at or after.*subject 'a'"),
        ("ill", 2, 2, "'ill' is not 0 or 1 in row 2"),
        ("age", 7, 71, "'age' changes between visits for subject 'c'"),
        ("id", 3, None, "'id' is missing in row 3"),
        ("t", 3, -1, "'t' is negative in row 3.*looks like a code"),
    ],
)
def test_bad_visits(column, row, value, message):
    table = pd.DataFrame(VISITS)
    table.loc[row, column] = value
    with pytest.raises(ValueError, match=message):
        from_visits(table)


def test_subjects_that_look_alike_are_reported():
    with pytest.warns(UserWarning, match="'id' has labels that look alike: 'A', 'a'"):
        from_visits(pd.DataFrame({**VISITS, "id": ["b", "A", *VISITS["id"][2:]]}))
