"""The form of a simulated table, and what `simulate` refuses or warns of."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.sparse import csr_array
from sklearn.base import clone

import icsurv
from icsurv._predictions.quantities import first_time
from icsurv.exceptions import ExtrapolationWarning
from icsurv.simulation import assume, simulate
from icsurv.simulation._crossing import crossing_times
from tests.simulation.cases import copies, fitted, read

ROOT = Path(icsurv.__file__).parents[1]
NOBODY = pd.DataFrame(index=range(3))


def test_own_visits_may_be_ragged_unsorted_or_missed():
    model, X, _ = fitted("sieve")
    X, grid = X[:3], np.array([[0.6, 0.2, 0.2], [np.nan, 0.1, 0.9], [np.nan] * 3])
    before, given = (X.copy(), grid.copy()), {"start": [0, 0.15, 0], "random_state": 0}
    table = simulate(model, X, grid, **given)
    assert table["subject"].tolist() == [0, 0, 0, 1, 1, 2]
    assert table["time"].tolist() == [0, 0.2, 0.6, 0.15, 0.9, 0]
    assert list(table) == ["subject", "time", "status", *X]
    assert table.equals(simulate(model, X, [[0.2, 0.6], [0.9, 0.1], []], **given))
    assert simulate(model, X, grid, until=0.5, **given)["time"].tolist() == [0, 0.2, 0.15, 0]
    assert X.equals(before[0])
    np.testing.assert_array_equal(grid, before[1])


def test_any_kind_of_table_gives_the_same_draws():
    model, X, times = fitted("step")
    y = read("step", simulate(fitted("smooth")[0], fitted("smooth")[1], times), [])[1]
    model = icsurv.CoxPHIC(baseline="sieve").fit(X, y)
    table = simulate(model, X, times, random_state=1)
    assert table.equals(simulate(model, pl.DataFrame(X.to_dict("list")), times, random_state=1))
    assert not table.equals(simulate(model, X, times, random_state=2))
    model = clone(model).fit(X.to_numpy(), y)
    for rows in (X.to_numpy(), csr_array(X.to_numpy())):
        np.testing.assert_array_equal(simulate(model, rows, times, random_state=1), table)


def test_deaths_are_exact_and_survivors_are_followed_to_the_end():
    model, X, _ = fitted("illness")
    table = simulate(model, X, [0.25, 0.5], until=1, random_state=0)
    last = table.groupby("subject").tail(1)
    assert (last["state"].isna() == (last["time"] == 1)).all()
    assert (last["state"] == 2).sum() == (table["state"] == 2).sum() == last["state"].count()
    assert last["time"].nunique() == last["state"].count() + 1
    assert set(table["time"][table["state"] < 2]) == {0, 0.25, 0.5}


def test_a_cause_is_exact_only_if_all_its_times_were():
    rng = np.random.default_rng(0)
    time, cause = rng.exponential(size=200), rng.choice(["death", "relapse"], 200)
    ends = (np.where(cause == "death", time, own(time)) for own in (np.floor, np.ceil))
    model = icsurv.MultiStateIC().fit(
        None, icsurv.MultiStateSurv.from_competing_risks(*ends, cause)
    )
    table = simulate(model, pd.DataFrame(index=range(200)), [1, 2], random_state=0)
    assert ((table["time"] % 1 > 0) == (table["state"] == "death")).all()


def test_a_first_state_is_tested_unless_it_is_known():
    model, X, times = fitted("hidden")
    known = simulate(model, X, times, state=0, random_state=0).query("time == 0")
    assert known["certain"].all()
    assert not known["state"].any()
    assert not simulate(model, X, times, random_state=0)["certain"].any()


def test_a_cluster_that_enters_late_has_the_frailty_of_survivors():
    model, X, times = fitted("frailty")
    many, variance = copies(X.assign(**X.iloc[0].drop("family")), 16_000), model.frailty_variance_
    table = simulate(model, many, times[-1:], start=times[2], random_state=0)
    marginal = model.predict_cumulative_hazard_function(many[:1], times=times[[2, -1]])[0]
    before, after = np.expm1(variance * marginal) / variance
    size = len(X) / X["family"].nunique()
    survival = (1 + variance * (after - before) / (1 + variance * size * before)) ** (-1 / variance)
    risks = table[table["time"] > times[2]].groupby("family")["status"].mean()
    assert abs(risks.mean() - (1 - survival)) < 4 * risks.sem()
    assert abs(risks.mean() + np.expm1(marginal[0] - marginal[1])) > 8 * risks.sem()
    with pytest.raises(ValueError, match="needs its cluster column"):
        simulate(model, X.drop(columns="family"), times)


def test_a_step_speaks_up_between_the_visits_of_its_data():
    left = np.floor(np.random.default_rng(0).exponential(3, 500)).clip(max=3)
    y = icsurv.IntervalSurv.from_arrays(left, np.where(left < 3, left + 1, np.inf))
    model = icsurv.Turnbull().fit(None, y)
    simulate(model, NOBODY, [1, 2, 3])
    for given in ({"visits": [0.9, 1.9, 2.9]}, {"until": 3}):
        with pytest.warns(ExtrapolationWarning, match="holds them back"):
            simulate(model, NOBODY, **given)


@pytest.mark.parametrize("name", ["sieve", "counts", "illness", "frail states"])
def test_time_past_the_data_draws_a_warning(name):
    model, X, _ = fitted(name)
    with pytest.warns(ExtrapolationWarning, match="past the last observed"):
        simulate(model, X[:20], [3 * model.unique_times_[-1]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "or until to list"),
        ({"visits": []}, "must be a list of times"),
        ({"visits": [1, -1]}, "negative"),
        ({"visits": [[1], [np.inf], [1]]}, "negative or infinite"),
        ({"visits": [[1], [1]]}, "2 rows of times"),
        ({"visits": [0.5], "start": 0.6}, "count from the origin"),
        ({"until": [1, 1]}, "2 times for 3 rows"),
        ({"until": np.inf}, "infinite"),
        ({"until": 1, "state": 1}, "no states to start from"),
    ],
)
def test_bad_input_is_refused(given, message):
    model, X, _ = fitted("sieve")
    with pytest.raises(ValueError, match=message):
        simulate(model, X[:3], **given)


def test_unclear_subjects_and_columns_are_refused():
    with pytest.raises(ValueError, match="how many subjects"):
        simulate(fitted("Turnbull")[0], None, [1])
    X = pd.DataFrame({"time": [0, 1], "subject": ["b", "a"]})
    model = assume(icsurv.MultiStateIC(), X[["time"]], rates={(0, 1): 1})
    with pytest.raises(ValueError, match="X has the column 'time'"):
        simulate(model, X[["time"]], [1])
    model = assume(icsurv.MultiStateIC(cluster="subject"), X[["subject"]], rates={(0, 1): 1})
    assert simulate(model, X[["subject"]], [1])["subject"].tolist() == ["b", "b", "a", "a"]


def test_too_large_a_table_is_refused():
    model = assume(icsurv.MultiStateIC(), None, rates={(0, 1): 1e3, (1, 0): 1e3})
    with pytest.raises(MemoryError, match="fewer subjects"):
        simulate(model, pd.DataFrame(index=range(10**9)), np.arange(1000))
    with pytest.raises(ValueError, match="more than 10,000 times"):
        simulate(model, NOBODY, until=1e6)
    model, X, _ = fitted("counts")
    with pytest.raises(MemoryError, match="fewer subjects"):
        simulate(model, X, until=1e12)


def test_a_fit_that_kept_no_exact_states_asks_for_a_refit():
    model, X, times = fitted("states")
    state = model.__getstate__() | {"_format": 12}
    old = pickle.loads(pickle.dumps(model))
    old.__setstate__(state)
    with pytest.raises(ValueError, match="Fit it again"):
        simulate(old, X, times)


@pytest.mark.parametrize("folder", ["oracles", "icsurv/datasets"])
def test_the_other_simulators_are_independent(folder):
    texts = [path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py")]
    assert texts
    assert not re.search(r"\.simulation\b|import .*\bsimulation\b", "\n".join(texts))


@pytest.mark.parametrize("name", ["step", "odds", "additive", "cure", "trajectory"])
def test_the_quick_search_finds_the_times_that_bisection_does(name):
    model, X, times = fitted(name)
    forecast, start, end = model._forecast(X), np.zeros(len(X)), np.full(len(X), times[-1])
    curves, shares = forecast.curves, np.random.default_rng(0).random(len(X))
    levels = curves.at(times)[:, -1] * shares**3
    slow = first_time(lambda t: curves.at(t) >= levels[:, None], start[:, None], end[:, None])
    quick = crossing_times(curves, levels, start, end, forecast.changes)
    np.testing.assert_allclose(quick, slow[:, 0], rtol=1e-8, atol=1e-12)
