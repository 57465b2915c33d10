"""Building panel-count targets, and refusing what cannot be fitted."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from icsurv import IntervalSurv, PanelCountMean, PanelCounts
from icsurv.datasets import make_panel_counts

VISITS = {"id": list("babab"), "t": [9, 4, 2, 1, 5], "new": [2, 3, 1, 0, 0], "all": [3, 3, 1, 0, 1]}
EXPECTED = [([1, 4], [0, 3]), ([2, 5, 9], [1, 1, 3])]


def as_lists(y):
    return [(times.tolist(), counts.tolist()) for times, counts in y]


def from_table(table, count="all", **options):
    return PanelCounts.from_visits(
        table, subject="id", time="t", count=count, cumulative=count == "all", **options
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("count", ["new", "all"])
def test_from_visits_in_any_order(frame, count):
    X, y = from_table(frame(VISITS), count)
    assert list(X.index) == ["a", "b"]
    assert as_lists(y) == EXPECTED


def padded(rows):
    return pd.DataFrame(map(pd.Series, rows))


@pytest.mark.parametrize("form", [list, pd.Series, padded])
def test_from_arrays_ragged_or_padded(form):
    y = PanelCounts.from_arrays(
        form([[4, 1], [2, 9, 5]]), form([[3, 0], [1, 2, 0]]), cumulative=False
    )
    assert as_lists(y) == EXPECTED


def test_targets_index_concatenate_and_pickle():
    square = PanelCounts.from_arrays(np.array([[1, 2], [3, 4]]), np.eye(2), cumulative=False)
    joined = np.concatenate([square, from_table(pd.DataFrame(VISITS))[1]])
    assert joined.shape == (4,)
    assert as_lists(pickle.loads(pickle.dumps(joined[[3, 2]]))) == EXPECTED[::-1]
    assert PanelCountMean().fit(None, joined).converged_


def test_cumulative_must_be_stated():
    with pytest.raises(TypeError, match="cumulative"):
        PanelCounts.from_arrays([[1]], [[1]])
    with pytest.raises(TypeError, match="True or False"):
        PanelCounts.from_arrays([[1]], [[1]], cumulative="no")


def test_copies_of_a_visit_are_merged_only_where_that_is_safe():
    table = pd.DataFrame(VISITS)
    assert as_lists(from_table(pd.concat([table, table]))[1]) == EXPECTED
    assert as_lists(from_table(table.iloc[[0, 1, 2, 3, 3, 4]], "new")[1]) == EXPECTED
    with pytest.raises(ValueError, match="conflicting counts for subject 'b'"):
        from_table(table.iloc[[0, 0, 1, 2, 3, 4]], "new")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("b", 7, 0, 0), "cumulative count falls"),
        (("b", 7, 0, -1), "count is missing, infinite or negative"),
        (("b", 7, 0, np.nan), "count is missing, infinite or negative"),
        (("b", 5 + 1e-14, 0, 2), "conflicting counts"),
        (("b", 0, 0, 1), "count at time 0 is positive"),
    ],
)
def test_bad_visits_name_the_subject(row, message):
    table = pd.concat([pd.DataFrame(VISITS), pd.DataFrame([row], columns=list(VISITS))])
    with pytest.raises(ValueError, match=f"{message} for subject 'b'"):
        from_table(table)


def test_a_changing_covariate_names_the_subject():
    with pytest.raises(ValueError, match="'dose' changes between visits for subject 'a'"):
        from_table(pd.DataFrame(VISITS).assign(dose=[1, 1, 1, 2, 1]), covariates=["dose"])


@pytest.mark.parametrize(
    ("times", "counts", "message"),
    [
        ([1, 2], [0, 1], "one array per subject"),
        ([[1], [1, 2]], [[0], [1]], "differ in length in row 1"),
        ([[1], []], [[0], []], "no visit for subject 1"),
        ([[1], [-2]], [[0], [1]], "counted at a negative time for subject 1"),
        ([[1], [2]], [[0]], "Lengths differ"),
    ],
)
def test_bad_arrays(times, counts, message):
    with pytest.raises(ValueError, match=message):
        PanelCounts.from_arrays(times, counts, cumulative=True)


def test_bad_fits_are_refused_and_leave_the_data_alone():
    X, y = make_panel_counts(20, scenario="regression", random_state=0)
    before = as_lists(y)
    for options, target, message in [
        ({"method": "pseudo", "additive": "z1"}, y, "need method='likelihood'"),
        ({"method": "mle"}, y, "method must be"),
        ({"baseline": "auto"}, y, "baseline must be"),
        ({}, IntervalSurv.from_arrays([1] * 20, [2] * 20), r"PanelCounts\.from_arrays"),
        ({}, PanelCounts.from_arrays(y["times"], 0 * y["counts"], cumulative=True), "no events"),
        ({}, y[:5], "Lengths differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            PanelCountMean(**options).fit(X, target)
    PanelCountMean().fit(X, y)
    assert as_lists(y) == before


def test_a_baseline_visit_changes_nothing():
    X, y = make_panel_counts(50, scenario="regression", random_state=0)
    longer = ([np.r_[0, own] for own in y[field]] for field in ("times", "counts"))
    with_baseline = PanelCounts.from_arrays(*longer, cumulative=True)
    for method in ("likelihood", "pseudo"):
        one, other = (PanelCountMean(method=method).fit(X, own) for own in (y, with_baseline))
        assert_array_equal(one.coef_.round(8), other.coef_.round(8))
    one, other = (
        PanelCountMean(method="pseudo").fit(None, own).confidence_interval([0, 1, 5])
        for own in (y, with_baseline)
    )
    assert np.allclose(one, other)
