"""The maximum, the variance and the score of the panel-count models."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score

from icsurv import PanelCountMean, PanelCounts
from icsurv.datasets import load_bladder_tumors, make_panel_counts
from oracles import plain_panel as plain
from oracles.designs import shared
from oracles.verdicts import attempt

METHODS = ["likelihood", "pseudo"]
COLUMNS = {
    "bladder_panel": ["number", "size", "pyridoxine", "thiotepa"],
    "skin_panel": ["age", "male", "dfmo", "prior_tumors"],
}


def reference(name):
    X, y = PanelCounts.from_visits(
        pd.read_csv(shared(f"data/{name}.csv")),
        subject="id",
        time="time",
        count="count",
        cumulative=False,
        covariates=COLUMNS[name],
    )
    return X, y, json.loads(shared("reference/peers.json").read_text())[name]


def regression(n, **options):
    return make_panel_counts(n, scenario="regression", random_state=0, **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [("bladder_panel", "likelihood"), ("bladder_panel", "pseudo"), ("skin_panel", "pseudo")],
)
def test_regression_matches_spef(name, method):
    X, y, peers = reference(name)
    peer = peers[
        "regression_likelihood" if method == "likelihood" else "regression_pseudo_likelihood"
    ]
    model = PanelCountMean(method=method).fit(X, y)
    assert -1e-6 < model.log_likelihood_ - peer.get("loglik", peer.get("pseudo_loglik")) < 1e-4
    assert_allclose(model.coef_, [peer["coef"][column] for column in X], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("arm", ["placebo", "pyridoxine", "thiotepa"])
def test_mean_matches_spef(arm, method):
    X, y, peers = reference("bladder_panel")
    chosen = X.assign(placebo=1 - X["pyridoxine"] - X["thiotepa"])[arm] == 1
    peer = peers[f"{'npmle' if method == 'likelihood' else 'npmple'}_{arm}"]
    model = PanelCountMean(method=method).fit(None, y[chosen])
    assert_allclose(
        model.log_likelihood_, peer.get("loglik", peer.get("pseudo_loglik")), atol=1e-6, rtol=0
    )
    if method == "pseudo":
        assert_allclose(model.predict_mean_function(times=peer["time"])[0], peer["mean"])


def test_converges_on_the_skin_data_where_spef_stalls():
    X, y, peers = reference("skin_panel")
    model = PanelCountMean().fit(X, y)
    assert model.log_likelihood_ > peers["regression_likelihood"]["loglik"]
    assert (
        plain.violation(model, X, y, np.ones(len(y)), [np.exp(X.to_numpy() @ model.coef_)]) < 1e-7
    )


def test_bundled_bladder_data_equal_the_reference_copy():
    (X, y), (expected_X, expected, _) = load_bladder_tumors(), reference("bladder_panel")
    assert_array_equal(X, expected_X)
    assert_array_equal(plain.visits(y), plain.visits(expected))


@pytest.mark.parametrize("scenario", ["poisson", "one_jump", "mixed_case"])
def test_npmle_agrees_with_the_modified_icm(scenario):
    _, y = make_panel_counts(60, scenario=scenario, random_state=0)
    model, (times, mean, value) = PanelCountMean().fit(None, y), plain.modified_icm(y)
    assert_allclose(model.log_likelihood_, value, atol=1e-6, rtol=0)
    # The mean is unique only through its growth over the intervals that hold events.
    subject, before, time, new, _ = plain.visits(y)
    ours, theirs = plain.fitted_mean(model, None, y), np.r_[0, mean]
    start, stop = (np.r_[0, times].searchsorted(end) for end in (before, time))
    difference = ours(subject, time) - ours(subject, before) - theirs[stop] + theirs[start]
    assert np.abs(difference[new > 0]).max() < 1e-4


def test_additive_effects_are_recovered():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"w": rng.random(6000), "z": rng.normal(size=6000)})
    times = np.sort(rng.uniform(0, 3, (6000, 4)))
    mean = (times**2 + 4 * X[["w"]].to_numpy() * times**0.5) * np.exp(0.5 * X[["z"]].to_numpy())
    y = PanelCounts.from_arrays(times, rng.poisson(np.diff(mean, prepend=0)), cumulative=False)
    for baseline in ("step", "sieve"):
        model = PanelCountMean(additive="w", baseline=baseline).fit(X, y)
        assert abs(model.coef_[0] - 0.5) < 3 * model.standard_errors_[0]
        assert_allclose(
            model.cumulative_regression_functions([1, 2]), [[1, 4], [4, 5.66]], atol=0.4
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_analytic_variance_tends_to_the_infinitesimal_jackknife(method, baseline):
    X, y = regression(30, frailty=1)
    X["site"] = np.arange(30) % 2
    options = {"method": method, "baseline": baseline, "strata": "site", "tol": 1e-12}
    options["knots"] = [2, 5] if baseline == "sieve" else None
    model, steps = PanelCountMean(**options).fit(X, y), 1e-6 * np.eye(30)
    moves = np.array([PanelCountMean(**options).fit(X, y, 1 + step).coef_ for step in steps])
    influence = (moves - model.coef_) / 1e-6
    many_copies = PanelCountMean(**options).fit(X, y, np.full(30, 1e6))
    assert_allclose(1e6 * many_copies.covariance_, influence.T @ influence, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_on_a_common_grid_the_variance_is_that_of_poisson_regression_by_hc3(method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    counts = rng.poisson(rng.gamma(1, size=(40, 1)) * np.exp(X[:, :1] / 2), size=(40, 3))
    y = PanelCounts.from_arrays([[1, 2, 3]] * 40, counts, cumulative=False)
    model = PanelCountMean(method=method).fit(X, y)
    total = (counts if method == "likelihood" else counts.cumsum(axis=1)).sum(axis=1)
    design, risk = np.column_stack([X, np.ones(40)]), np.exp(X @ model.coef_)
    mean = risk * total.sum() / risk.sum()
    moves = np.linalg.solve((design.T * mean) @ design, design.T)
    influence = moves[:2] * (total - mean) / (1 - mean * (design.T * moves).sum(axis=0))
    assert_allclose(model.covariance_, influence @ influence.T, rtol=1e-6)


def test_every_variance_method_allows_for_overdispersion():
    X, y = regression(300, frailty=1)
    analytic, profile, bootstrap = (
        PanelCountMean(variance=variance, n_bootstrap=100, random_state=0)
        .fit(X, y)
        .standard_errors_
        for variance in ("analytic", "profile", "bootstrap")
    )
    assert_allclose(profile, analytic, rtol=0.1)
    assert_allclose(bootstrap, analytic, rtol=0.25)
    assert (analytic > 1.4 * PanelCountMean().fit(*regression(300)).standard_errors_).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"baseline": "sieve", "variance": "profile"}, {"variance": "bootstrap"}]
)
def test_weights_equal_copies_in_any_order_and_any_units(method, options):
    X, y = regression(80)
    rng = np.random.default_rng(1)
    weight = rng.integers(4, size=len(y))
    rows = rng.permutation(np.arange(len(y)).repeat(weight))
    seconds = PanelCounts.from_arrays(3e7 * y["times"][rows], y["counts"][rows], cumulative=True)
    options = options | {"method": method, "n_bootstrap": 8, "random_state": 0}
    one = PanelCountMean(**options).fit(X, y, weight)
    other = PanelCountMean(**options).fit(X.iloc[rows] * 100 + 2000, seconds)
    assert_allclose(100 * other.coef_, one.coef_, rtol=1e-6)
    assert_allclose(100 * other.standard_errors_, one.standard_errors_, rtol=1e-5)
    assert_allclose(other.log_likelihood_, one.log_likelihood_)
    assert_allclose(other.score(X.iloc[rows] * 100 + 2000, seconds), one.score(X, y, weight))


def test_score_is_the_poisson_log_likelihood_and_always_finite():
    X, y = regression(300)
    model = PanelCountMean(baseline="sieve").fit(X, y)
    model._score_rule_["mixing"] = 1e-30
    subject, before, time, new, _ = plain.visits(y)
    mean = plain.fitted_mean(model, X, y)
    expected = poisson.logpmf(new, mean(subject, time) - mean(subject, before)).sum() / 300
    assert_allclose(model.score(X, y), expected)
    odd = PanelCounts.from_arrays([[1e-9, 50], [0], [3]], [[2, 9], [0], [1]], cumulative=True)
    far = pd.DataFrame({"z1": [0, 1e5, -1e5], "z2": 0})
    assert np.isfinite(PanelCountMean().fit(X, y).score(far, odd))


def test_cross_validation_prefers_the_covariates():
    X, y = regression(200)
    grid = {"baseline": ["step", "sieve"], "method": METHODS}
    search = GridSearchCV(PanelCountMean(), grid, cv=3, n_jobs=2, error_score="raise").fit(X, y)
    null = cross_val_score(PanelCountMean(), X[[]], y, cv=3, error_score="raise").mean()
    assert (search.cv_results_["mean_test_score"] > null).all()
    assert_array_equal(np.argsort(search.predict(X)), np.argsort(X @ search.best_estimator_.coef_))


def test_a_group_without_events_is_named():
    X, y = regression(100)
    X["spared"] = [counts[-1] == 0 and i % 2 for i, counts in enumerate(y["counts"])]
    with pytest.warns(ConvergenceWarning, match="coefficient of 'spared'"):
        assert not PanelCountMean().fit(X, y).converged_


def check_awkward(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 3, 8, 30])
    X = pd.DataFrame({"z": rng.normal(size=n), "w": rng.random(n), "s": rng.integers(2, size=n)})
    times = [
        np.unique(rng.uniform(0, 4, rng.integers(1, 5)).round(rng.choice([0, 3]))) for _ in range(n)
    ]
    rate = rng.choice([0.1, 1, 1000]) * rng.exponential(size=n)
    counts = [rng.poisson(own * np.diff(t, prepend=0)) for own, t in zip(rate, times, strict=True)]
    unit = rng.choice([1, 1e-6, 3e7])
    y = PanelCounts.from_arrays([unit * own for own in times], counts, cumulative=False)
    weight = [np.ones(n), rng.integers(1, 4, size=n), rng.exponential(size=n)][rng.integers(3)]
    columns, options = [
        ("", {}),
        ("", {"method": "pseudo"}),
        ("zs", {"strata": "s", "method": METHODS[rng.integers(2)]}),
        ("zw", {"additive": "w"}),
    ][rng.integers(4)]
    model = PanelCountMean(baseline=["step", "sieve"][rng.integers(2)], **options)
    if attempt(model, X[list(columns)], y, weight) is None:
        return "refused"
    mean = model.predict_mean_function(X[list(columns)], times=unit * np.arange(0, 6, 0.1))
    assert (np.diff(mean, prepend=0) >= -1e-12 * mean.max()).all()
    assert np.isfinite(model.score(X[list(columns)], y[::-1]))
    if not model.converged_:
        return "flagged"
    risk = np.exp(model.coef_[0] * X["z"]) if columns else np.ones(n)
    shares = {
        "": [1],
        "zs": [X["s"], 1 - X["s"]],
        "zw": [X["w"] - X["w"].min(), X["w"].max() - X["w"]],
    }
    shapes = [np.asarray(risk * share) for share in shares[columns]]
    assert plain.violation(model, X[list(columns)], y, weight, shapes) < 1e-6
    found = plain.terms(y, plain.fitted_mean(model, X[list(columns)], y), model.method == "pseudo")
    assert model.log_likelihood_ == pytest.approx(weight @ found, abs=1e-6, rel=1e-9)
    if model._sample_ and model.method == "pseudo":
        estimate, lower, upper = model.confidence_interval(unit * np.arange(0, 5, 0.5)).T.to_numpy()
        assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper)).all()
    return "verified"


@pytest.mark.filterwarnings("ignore:Next to nobody was examined")
def test_awkward_data_are_fitted_or_flagged():
    outcomes = Counter(check_awkward(seed) for seed in range(300))
    assert outcomes["verified"] > 180
