"""Building illness-death targets, and refusing what cannot be fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv
from oracles.designs import shared
from oracles.plain_illness_death import simulate

INF = np.inf


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, 4, 3, 1, 0), "right is after time"),
        ((4, INF, 3, 0, 0), "left is after time"),
        ((1, 2, 3, 1, 1.5), "entry is after left"),
        ((1, 2, 3, 1, 3.5), "entry is after time"),
        ((0, INF, 3, 1, 4), "entry is after time"),
        ((2, 1, 3, 1, 0), "left is greater than right"),
        ((1, 2, 3, 2, 0), "death is not 0 or 1"),
        ((1, 2, 3, np.nan, 0), "death is not 0 or 1"),
        ((1, 2, INF, 0, 0), "time is missing, infinite or negative"),
        ((1, -1, 3, 0, 0), "right is negative"),
    ],
)
def test_impossible_histories_name_the_row(row, message):
    with pytest.raises(ValueError, match=f"{message} in row 1 "):
        IllnessDeathSurv.from_arrays(*np.transpose([(1, 2, 3, 1, 0), row]))


def test_rounding_does_not_turn_a_known_status_into_an_unknown_one():
    y = IllnessDeathSurv.from_arrays([0.3, 0.1], [None, 0.1 + 0.2], [0.1 + 0.2, 0.3], [True, False])
    assert y["left"][0] == y["time"][0] == y["right"][1] == y["time"][1]


VISITS = {
    "id": list("aaabbcccddeef"),
    "t": [1, 2, 5, 3, 4, 1, 2, 2, 2, 2, 1, 6, 3],
    "state": [0, 1, 2, 0, 2, 0, 1, 2, 0, 2, 1, None, 2],
}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_from_visits(frame):
    table = frame({name: values[::-1] for name, values in VISITS.items()})
    X, y = IllnessDeathSurv.from_visits(table, subject="id", time="t", state="state")
    assert list(X.index) == list("abcdef")
    assert [row[:4] for row in y.tolist()] == [
        (1, 2, 5, True),
        (3, INF, 4, True),
        (1, 2, 2, True),
        (2, INF, 2, True),
        (0, 1, 6, False),
        (0, INF, 3, True),
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("a", 3, 0), "is 0 at or after a visit where it is 1 for subject 'a'"),
        (("b", 7, 1), "visit after death for subject 'b'"),
        (("b", 1, 3), "is not 0, 1 or 2 in row 13"),
    ],
)
def test_conflicting_visits(row, message):
    table = pd.DataFrame(VISITS)
    table.loc[13] = row
    with pytest.raises(ValueError, match=message):
        IllnessDeathSurv.from_visits(table, subject="id", time="t", state="state")


@pytest.mark.parametrize("name", ["dualic", "dualrc"])
def test_transition_rows_equal_the_table_by_subject(name):
    wide, long = (pd.read_csv(shared(f"data/{name}{end}.csv")) for end in ("", "_long"))
    X, y = IllnessDeathSurv.from_transitions(long.sample(frac=1, random_state=0), covariates=["z"])
    assert_array_equal(y, IllnessDeathSurv.from_dataframe("left", "right", "time", "death", wide))
    assert_array_equal(X["z"], wide["z"])


def from_rows(*rows):
    table = pd.DataFrame(rows, columns=["from", "to", "start", "stop", "status"]).assign(id="a")
    return IllnessDeathSurv.from_transitions(table)[1].tolist()


def test_transition_rows_with_delayed_entry():
    rows = [(0, 1, 60, None, 0), (0, 2, 60, None, 0)]
    assert from_rows(*rows, (None, 2, None, 70, 1)) == [(60, INF, 70, True, 60)]
    assert from_rows(*rows, (1, 2, 70, 70, 0)) == [(60, 70, 70, False, 60)]
    assert from_rows((0, 1, 60, 65, 1), (0, 2, 60, 65, 0)) == [(65, 65, 65, False, 60)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 2, 0, 1, 0), (1, 3, 0, 1, 0)], "Number the states from 0"),
        ([(None, 2, 1, 2, 1)], "missing or repeated for subject 'a'"),
        ([(0, 1, 0, 1, 0), (0, 2, 0, 2, 0)], "cover different times"),
        ([(0, 1, 0, 1, 1), (0, 2, 0, 1, 1)], "contradict"),
        ([(0, 1, 0, 1, 0), (0, 2, 0, 1, 1), (1, 2, 2, 3, 1)], "contradict"),
        ([(0, 1, 0, 2, 0), (0, 2, 0, 2, 0), (1, 2, 1, 3, 1)], "contradict"),
        ([(0, 1, 0, 2, 0), (0, 2, 0, 2, 0), (1, 2, 2, 3, 1)], "contradict"),
        ([(0, 1, 0, 1, 0), (0, 2, 0, 1, 0), (1, 2, 4, 3, 1)], "is after 'stop' in row 2"),
    ],
)
def test_conflicting_transition_rows(rows, message):
    with pytest.raises(ValueError, match=message):
        from_rows(*rows)


def test_each_estimator_names_its_own_builder():
    X, y = simulate(30)
    with pytest.raises(ValueError, match=r"IntervalSurv\.from_arrays"):
        CoxPHIC().fit(X, y)
    with pytest.raises(ValueError, match=r"IllnessDeathSurv\.from_arrays"):
        IllnessDeathSieve().fit(X, IntervalSurv.from_arrays(y["left"], y["right"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": {"21": [0]}}, "Unknown transition '21' in transitions"),
        ({"transitions": [0]}, "must be a dictionary"),
        ({"transitions": {"01": ["age"]}}, "Unknown column 'age' in transitions"),
        ({"transitions": {"12": []}, "shared": {0: ["02", "12"]}}, "'x0' of X is in shared"),
        ({"shared": {0: [1, 2]}}, "Unknown transition 1 in shared"),
        ({"knots": {1: [1]}}, "Unknown transition 1 in knots"),
        ({"knots": {"01": [2, 1]}}, "strictly increasing"),
        ({"knots": np.arange(600)}, "the limit is 500"),
        ({"sieve_const": (1, 2)}, "one number or three"),
        ({"sieve_const": {"02": 0}}, "sieve_const must be"),
        ({"sieve_const": 1e6}, "the limit is 500"),
        ({"n_init": 0}, "n_init must be"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        IllnessDeathSieve(**options).fit(*simulate(30))


def test_transitions_that_the_data_cannot_identify_are_named():
    X, y = simulate(200)
    ill = np.isfinite(y["right"])
    with pytest.raises(ValueError, match="transitions '01' and '12' cannot be estimated"):
        IllnessDeathSieve().fit(X[~ill], y[~ill])
    rows = ill | ~y["death"]
    with pytest.raises(ValueError, match="No subject can have made transition '02'"):
        IllnessDeathSieve().fit(X[rows], y[rows])
    with pytest.warns(UserWarning, match="transition '02' .* is 0 throughout"):
        model = IllnessDeathSieve(transitions={"02": []}).fit(X[rows], y[rows])
    assert model.converged_
    assert not model.predict_cumulative_incidence(X, [1])[..., 1].any()


def test_a_rate_that_the_data_cannot_bound_is_named():
    # Nobody is seen progression-free after time 1, so the later rate may as well be infinite.
    y = IllnessDeathSurv.from_arrays(
        [0, 1, 1, 1, 0.5], [1, 3, 3, 3, None], [4, 4, 5, 6, 0.5], [1, 0, 1, 1, 1]
    )
    with pytest.warns(UserWarning, match="rate of '01' between times 1 and 6.*undetermined_rate"):
        model = IllnessDeathSieve(knots={"01": [1], "02": [], "12": []}).fit(None, y)
    assert model.converged_


def test_separation_on_one_transition_is_named():
    X, y = simulate(200)
    survivor = np.isfinite(y["right"]) & ~y["death"] & (np.arange(200) % 2 == 0)
    X = pd.DataFrame({"a": X[:, 0], "spared": survivor})
    options = {"transitions": {"01": "a", "02": "a"}}
    with pytest.warns(ConvergenceWarning, match="effect of 'spared on 12' has no finite"):
        assert not IllnessDeathSieve(**options).fit(X, y).converged_
    assert IllnessDeathSieve(**options, alpha=1).fit(X, y).converged_
