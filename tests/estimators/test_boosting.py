"""Boosted trees."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import partial_dependence

from icsurv import CoxPHIC, GradientBoostingIC, IllnessDeathSieve, IntervalSurv, ParametricIC
from icsurv.datasets import make_cox_aalen
from oracles.cohorts import cohort
from oracles.designs import simulate
from oracles.wide import visit


def curved(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["a", "b", "noise"])
    return X, visit(rng, np.exp(X["a"] ** 2 - 1.3 + 0.5 * X["b"]).to_numpy())


@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_trees_on_one_factor_reach_the_cox_model(baseline):
    """With weights, strata, exact times and delayed entry."""
    X, y = simulate(400, exact=0.3, delayed=0.3)
    X = X[["z2"]].assign(level=pd.qcut(X["z1"], 3, labels=list("abc")))
    weight, options = 1 + np.arange(400) % 3, {"baseline": baseline, "strata": "z2"}
    cox = CoxPHIC(**options).fit(X, y, weight)
    model = GradientBoostingIC(early_stopping=False, max_iter=200, learning_rate=0.3, **options)
    model.fit(X, y, weight)
    assert model.log_likelihood_ == pytest.approx(cox.log_likelihood_, abs=0.01)
    curves = (own.predict_survival_function(X, times=[0.5, 1]) for own in (model, cox))
    assert_allclose(*curves, atol=3e-3)


def test_it_finds_a_curved_effect_and_stops_at_the_best_score():
    (X, y), new = curved(1000), curved(3000, 1)
    model = GradientBoostingIC().fit(X, y)
    assert model.score(*new) > CoxPHIC(baseline="smooth").fit(X, y).score(*new) + 0.2
    assert model.n_iter_ == model.validation_score_.argmax() == len(model.validation_score_) - 31
    assert model.feature_importances_.argsort().tolist() == [2, 1, 0]
    assert model.feature_importances_.sum() == pytest.approx(1)
    same = GradientBoostingIC(early_stopping=False, max_iter=model.n_iter_).fit(X, y)
    assert_array_equal(same.predict(X), model.predict(X))
    found = partial_dependence(model, X, ["a"], grid_resolution=9)
    assert np.corrcoef(found["average"][0], found["grid_values"][0] ** 2)[0, 1] > 0.97


@pytest.mark.parametrize("model", [CoxPHIC(), ParametricIC(), IllnessDeathSieve()], ids=repr)
def test_partial_dependence_of_the_other_models(model):
    X, y = cohort(type(model).__name__)
    X = X[["z", "arm"]]
    found = partial_dependence(model.fit(X, y), X, ["z"], grid_resolution=3)
    means = [model.predict(X.assign(z=z)).mean() for z in found["grid_values"][0]]
    assert_allclose(found["average"][0], means)


@pytest.mark.parametrize("constraints", [{"a": -1, "b": 1}, [-1, 1, 0]])
def test_monotone_constraints(constraints):
    X, y = curved(600)
    model, grid = GradientBoostingIC(monotonic_cst=constraints).fit(X, y), np.linspace(-2, 2, 50)
    for column, sign in [("a", -1), ("b", 1)]:
        risks = [model.predict(X[:20].assign(**{column: value})) for value in grid[::5]]
        steps = sign * np.diff(risks, axis=0)
        assert steps.min() >= 0 < steps.max()


def test_missing_values_and_factors_carry_their_own_risk():
    rng = np.random.default_rng(0)
    site, lost = rng.integers(7, size=3000), rng.random(3000) < 0.3
    effect = np.array([1, -1, 0, 1, -1, 0.5, -0.5])
    X = pd.DataFrame({"lab": np.where(lost, np.nan, rng.normal(size=3000))})
    X["site"] = np.array([*"abcdef", None])[site]
    y = visit(rng, np.exp(effect[site] + lost - 0.5))
    model = GradientBoostingIC().fit(X, y)
    error = model.predict(X) - effect[site] - lost
    assert error.std() < 0.2
    assert_array_equal(model.predict(X.fillna({"site": " "})), model.predict(X))
    with pytest.warns(UserWarning, match="'site' of X has a missing value or a level"):
        unseen = model.predict(X.assign(site="new"))
    assert_array_equal(unseen, model.predict(X.assign(site=None)))
    codes = X.assign(site=np.where(site < 6, site, np.nan))
    for declared in (["site"], [False, True]):
        coded = GradientBoostingIC(categorical_features=declared).fit(codes, y)
        assert_array_equal(coded.predict(codes), model.predict(X))


def test_a_first_missing_value_counts_as_the_median_and_not_as_zero():
    X, y = curved(401)
    X["a"] += 50
    model = GradientBoostingIC().fit(X, y)
    with pytest.warns(UserWarning, match="'a' of X has a missing value"):
        found = model.predict(X.assign(a=np.nan))
    assert_array_equal(found, model.predict(X.assign(a=X["a"].median())))


def test_clusters_are_held_out_whole():
    """Or else each row's copies would reward noise."""
    X, y = curved(200)
    X, y = pd.concat([X[["noise"]]] * 5), np.tile(y, 5)
    whole = GradientBoostingIC(cluster="id", max_iter=200).fit(X.assign(id=X.index), y)
    with pytest.warns(ConvergenceWarning, match="reached max_iter=200"):
        by_row = GradientBoostingIC(max_iter=200).fit(X, y)
    assert whole.n_iter_ < 50 < by_row.n_iter_
    assert whole.converged_
    assert not by_row.converged_


def test_results_repeat():
    X, y = curved(400)
    risks = [
        GradientBoostingIC(max_features=0.5, random_state=seed, n_jobs=n_jobs).fit(X, y).predict(X)
        for seed, n_jobs in [(1, None), (1, 2), (2, None)]
    ]
    assert_array_equal(risks[0], risks[1])
    assert not np.allclose(risks[0], risks[2])


@pytest.mark.parametrize("n", [15, 200])
def test_with_nothing_to_split_it_is_the_baseline(n):
    _, y = curved(n)
    X = np.zeros((n, 2)) if n > 40 else np.arange(n)[:, None]
    with pytest.warns(UserWarning, match="No tree grew"):
        model = GradientBoostingIC().fit(X, y)
    plain = CoxPHIC(baseline="smooth").fit(None, y)
    assert model.n_iter_ == 0 == model.feature_importances_.max()
    assert model.score(X, y) == pytest.approx(plain.score(None, y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning_rate": 0}, "learning_rate must"),
        ({"max_features": 2}, "max_features must"),
        ({"max_leaf_nodes": 1}, "max_leaf_nodes must"),
        ({"early_stopping": "yes"}, "early_stopping must"),
        ({"monotonic_cst": [1]}, "have 4 entries"),
        ({"monotonic_cst": {"z": 2}}, "-1, 0 or 1"),
        ({"monotonic_cst": {"arm": 1}}, "'arm' of X is in monotonic_cst"),
        ({"categorical_features": "z"}, "identifies subjects"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        GradientBoostingIC(**options).fit(*cohort("GradientBoostingIC"))


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"pip install 'icsurv\[boosting\]'"):
        GradientBoostingIC().fit(*curved(50))


def test_a_round_of_useless_columns_is_not_the_end():
    X, y = curved(1000)
    rare = np.random.default_rng(0).random((1000, 17)) < 0.005
    model = GradientBoostingIC(max_features=0.3, early_stopping=False, max_iter=60)
    assert model.fit(np.column_stack([X, rare]), y).n_iter_ == 60


def test_frequency_weights_are_copies():
    X, y = curved(1500)
    rows = pd.DataFrame(
        {"z": X.iloc[:, 0] > 0, "left": np.floor(y["left"]), "right": np.ceil(y["right"])}
    )
    table = rows.value_counts().reset_index()
    y, copies = (
        IntervalSurv.from_dataframe("left", "right", table),
        table.index.repeat(table["count"]),
    )
    weighted = GradientBoostingIC().fit(table[["z"]], y, table["count"])
    expanded = GradientBoostingIC().fit(table.loc[copies, ["z"]], y[copies])
    assert weighted.n_iter_ == expanded.n_iter_ > 0
    assert_allclose(weighted.predict(table[["z"]]), expanded.predict(table[["z"]]), atol=1e-6)


def test_a_group_at_low_risk_reaches_its_own_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"low": np.arange(3000) < 200})
    T = rng.exponential(np.exp(3.5 * X["low"]))
    y = IntervalSurv.from_arrays(np.minimum(T, 1), np.where(T < 1, T, np.inf))
    model = GradientBoostingIC(early_stopping=False, max_iter=300).fit(X, y)
    effect = np.mean(model.predict(X.assign(low=True)) - model.predict(X.assign(low=False)))
    assert effect == pytest.approx(CoxPHIC().fit(X, y).coef_[0], abs=0.1)


def test_small_values_split_and_tiny_ones_are_named():
    X, y = curved(400)
    assert_allclose(
        GradientBoostingIC().fit(X * 1e-20, y).predict(X * 1e-20),
        GradientBoostingIC().fit(X, y).predict(X),
    )
    with pytest.warns(UserWarning, match="'noise' of X has only tiny values"):
        GradientBoostingIC().fit(X.assign(noise=X["noise"] * 1e-40), y)


def test_the_booster_takes_the_users_labels_and_explains_the_prediction():
    X, y = make_cox_aalen(400, random_state=0)
    X["z2"] = pd.Series(np.where(X["z2"], "treated", "control")).mask(X["z1"] > 0.8)
    X["z1"] = X["z1"].mask(X["z1"] > 0.5)
    model = GradientBoostingIC(max_iter=20, early_stopping=False)
    assert not hasattr(model, "booster_")
    labels = pd.Categorical(X["z2"].fillna("(missing)"), ["treated", "(missing)", "control"])
    parts = model.fit(X, y).booster_.predict(X.assign(z2=labels), pred_contrib=True)
    assert np.ptp(parts[:, X.columns.get_loc("z2")]) > 0.1
    assert_allclose(parts.sum(axis=1), model.predict(X), atol=1e-12)
