"""Curves, risk scores, regression functions, quantiles and the held-out score."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sksurv.functions import StepFunction

from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv, Turnbull, plot
from icsurv.datasets import make_cox_aalen
from oracles.designs import simulate

MODELS = [
    Turnbull(),
    CoxPHIC(strata="site"),
    CoxPHIC(baseline="sieve"),
    CoxAalenIC(additive=["w0", "w1"]),
    CoxAalenIC(additive=["w0"], baseline="sieve"),
]


@pytest.fixture(scope="module", params=MODELS, ids=repr)
def fitted(request):
    X, y = simulate(200, n_additive=2)
    return clone(request.param).fit(X, y), X


def test_functions_arrays_and_times_agree(fitted):
    model, X = fitted
    times = np.array([100, 0, 0.77, 1e-9, 0.3])
    matrix = model.predict_survival_function(X[:3], times=times)
    functions = model.predict_survival_function(X[:3])
    assert isinstance(functions[0], StepFunction)
    assert_allclose([function(times) for function in functions], matrix)
    assert functions[1](0.77) == matrix[1, 2]
    assert_array_equal(matrix[:, 1], 1)
    assert_allclose(np.exp(-model.predict_cumulative_hazard_function(X[:3], times=times)), matrix)
    array = model.predict_survival_function(X[:3], return_array=True)
    assert_allclose(array, [function(model.unique_times_) for function in functions])
    assert_allclose(array[0], functions[0].y[np.isin(functions[0].x, model.unique_times_)])


def test_bad_times_are_refused(fitted):
    model, X = fitted
    with pytest.raises(ValueError, match="times is missing, infinite or negative in row 1"):
        model.predict_survival_function(X, times=[1, -1])
    with pytest.raises(TypeError, match="times="):
        model.predict_survival_function(X, [1, 2])
    with pytest.raises(ValueError, match="in batches"):
        model.predict_survival_function(X, times=np.zeros(3_000_000))


@pytest.mark.parametrize("entry", [0, 0.5, 50])
def test_score_is_a_proper_distribution(fitted, entry):
    model, X = fitted
    edges = entry + np.r_[0, 0.01, 0.3, 0.31, 1, 2, 3, 10, np.inf]
    y = IntervalSurv.from_arrays(edges[:-1], edges[1:], np.full(len(edges) - 1, entry))
    assert sum(np.exp(model.score(X[:1], y[[i]])) for i in range(len(y))) == pytest.approx(1)


def test_score_of_exact_times_is_a_density():
    X, y = simulate(27, exact=0.5, grid=True)
    model = CoxPHIC().fit(X[["z1"]], y)
    times = np.arange(0.005, 4, 0.01)
    density = [
        np.exp(model.score(X[["z1"]][:1], IntervalSurv.from_arrays([t], [t]))) for t in times
    ]
    beyond = np.exp(model.score(X[["z1"]][:1], IntervalSurv.from_arrays([4], [np.inf])))
    assert 0.01 * sum(density) + beyond == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings(
    "ignore:The time 1e.15 looks like a code", "ignore:Some subjects had the event by time 0"
)
def test_score_is_finite_for_the_most_unlikely_subjects(fitted):
    model, X = fitted
    y = IntervalSurv.from_arrays(
        [0, 0, 1, 1e9, 1e9, 1e15, 7], [0, 1e-12, 1 + 1e-9, np.inf, 1e9 + 1, 1e15, 7], [0] * 6 + [7]
    )
    for z in (-1e9, 0, 1e9):
        assert np.isfinite(model.score(X[:7].assign(z1=z, w0=z), y))


def test_score_is_the_likelihood_on_a_grid_of_visits():
    X, y = simulate(3000, grid=True)
    model = CoxPHIC().fit(X, y)
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y), abs=1e-3)


def test_score_weights_are_copies(fitted):
    model, _ = fitted
    X, y = simulate(3, n_additive=2, seed=1)
    assert model.score(X, y, [2, 0, 1]) == pytest.approx(
        model.score(X.iloc[[0, 0, 2]], y[[0, 0, 2]])
    )


@pytest.mark.parametrize("exact", [0, 0.5])
def test_regression_beats_the_null_model_out_of_sample(exact):
    X, y = simulate(1000, n_additive=1, exact=exact)
    null = cross_val_score(Turnbull(), X, y).mean()
    for model in (CoxPHIC(), CoxPHIC(baseline="sieve"), CoxAalenIC(additive="w0")):
        assert cross_val_score(model, X, y).mean() > null + 0.03


@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_regression_functions_rebuild_the_hazard(baseline):
    X, y = simulate(400, n_additive=2)
    X["w0"] = 50 + 20 * X["w0"]
    X["site"] = pd.Categorical.from_codes(X["site"], ["north", "east", "south"])
    model = CoxAalenIC(additive=["w0", "site", "w1"], baseline=baseline).fit(X, y)
    times = [0.3, 0.8, 1.2]
    functions = model.cumulative_regression_functions(times)
    assert list(functions) == ["baseline", "w0", "site=east", "site=south", "w1"]
    W = np.column_stack([np.ones(400), X["w0"], X["site"] == "east", X["site"] == "south", X["w1"]])
    expected = (
        W @ functions.to_numpy().T * np.exp(X[["z1", "z2"]].to_numpy() @ model.coef_)[:, None]
    )
    assert_allclose(model.predict_cumulative_hazard_function(X, times=times), expected, atol=1e-10)


def test_estimates_approach_the_truth():
    X, y = make_cox_aalen(50_000, random_state=0)
    model = CoxAalenIC(additive="w").fit(X, y)
    assert (np.abs(model.coef_ - np.log([2, 0.5])) < 4 * model.standard_errors_).all()
    times = np.array([2, 4, 6, 8]) / 9
    truth = np.column_stack([times**1.5, times ** (2 / 3)])
    assert_allclose(model.cumulative_regression_functions(times), truth, atol=0.12)


def test_an_infinite_last_jump_goes_to_the_intercept():
    X, y = simulate(100, n_additive=1)
    y[0] = (10, 11, 0)
    last = CoxAalenIC(additive="w0").fit(X, y).cumulative_regression_functions().iloc[-1]
    assert last["baseline"] == np.inf
    assert np.isfinite(last["w0"])


def test_outside_the_box_there_is_a_warning_and_a_valid_curve():
    X, y = make_cox_aalen(200, random_state=0)
    model = CoxAalenIC(additive="w").fit(X, y)
    with pytest.warns(UserWarning, match="'w' is outside its training range in rows 1"):
        curves = model.predict_survival_function(X.iloc[[0, 0]].assign(w=[X["w"].min(), -5]), True)
    assert_array_equal(curves[0], curves[1])


def test_risk_score_reflects_additive_and_multiplicative_covariates():
    X, y = make_cox_aalen(3000, random_state=0)
    model = CoxAalenIC(additive="w").fit(X, y)
    risk = model.predict(pd.DataFrame({"w": [0.1, 0.9, 0.1], "z1": [0, 0, 1], "z2": 0}))
    assert risk[1] > risk[0]
    assert risk[2] - risk[0] == pytest.approx(model.coef_[0])


def test_auto_baseline():
    X, y = simulate(150, n_additive=1, exact=0.3)
    X["site"] = X["site"].astype("category")
    chosen = {
        ("w0",): "sieve", ("z2",): "step", ("site",): "step", ("z2", "site"): "sieve", (): "step",
    }  # fmt: skip
    for additive, baseline in chosen.items():
        model = CoxAalenIC(additive=additive).fit(X[["z1", *additive]], y)
        assert model.baseline_ == baseline
    assert CoxAalenIC(additive="w0").fit(*simulate(150, n_additive=1)).baseline_ == "step"
    with pytest.warns(UserWarning, match="inconsistent"):
        CoxAalenIC(additive="w0", baseline="step").fit(X[["z1", "w0"]], y)


def test_sieve_size_and_extrapolation():
    X, y = simulate(1000, exact=1)
    assert len(CoxPHIC(baseline="sieve").fit(X, y).knots_) == 10 + 1
    assert len(CoxPHIC(baseline="sieve", sieve_rate=0.4, sieve_const=2).fit(X, y).knots_) == 32 + 1
    constant = CoxPHIC(baseline="sieve", knots=[]).fit(None, y)
    rate = np.isfinite(y["right"]).sum() / y["left"].sum()
    assert_allclose(constant.predict_cumulative_hazard_function(times=[1, 50]), [[rate, 50 * rate]])
    with pytest.warns(UserWarning, match="knots are ignored"):
        CoxPHIC(knots=[1]).fit(X, y)


def test_quantiles_of_exact_times_are_sample_quantiles():
    time = np.random.default_rng(0).exponential(size=20)
    model = Turnbull().fit(None, IntervalSurv.from_arrays(time, time))
    q = [0, 0.1, 0.25, 0.33, 0.5, 1]
    assert_array_equal(model.quantile(q), np.quantile(time, q, method="inverted_cdf"))
    assert model.quantile() == np.sort(time)[9]
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.quantile(50)


def test_an_event_at_entry_counts():
    model = Turnbull().fit(None, IntervalSurv.from_arrays([2, 3], [2, np.inf], entry=[2, 0]))
    assert_allclose(model.predict_survival_function(times=[1.9, 2]), [[1, 0.5]])


def test_a_piece_whose_rate_is_0_has_no_upper_limit():
    time = np.append(np.linspace(0.1, 0.9, 30), np.linspace(2.1, 2.9, 30))
    model = CoxPHIC(baseline="sieve", knots=[1, 2]).fit(None, IntervalSurv.from_arrays(time, time))
    rate, lower, upper = np.array(model.predict_hazard_function(times=[0.5, 1.5], level=0.95))[:, 0]
    assert lower[0] < rate[0] < upper[0]
    assert_allclose([rate[1], lower[1], upper[1]], [0, 0, np.nan])
    assert np.isfinite(plot.hazard_curves(model, level=0.95).get_ylim()).all()
