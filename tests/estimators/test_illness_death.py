"""The illness-death likelihood, its maximum and its sieve."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv
from icsurv._baselines.rates import RateGrid
from icsurv._design.whitening import Penalty, Whitening
from icsurv._models.illness_death.likelihood import subject_terms
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._targets.illness_death import as_illness_death_target
from icsurv.datasets import make_illness_death
from oracles import plain_illness_death as plain
from oracles.designs import shared
from oracles.plain_illness_death import simulate

KEYS = ("01", "02", "12")
KNOTS = [np.array(own) for own in ([0, 0.5, 1.2, 4], [0, 0.8, 4], [0, 0.5, 0.9, 2, 4])]


def reference(name, fit):
    table = pd.read_csv(shared(f"data/{name}.csv"))
    entry = "entry" if name == "paquid" else None
    y = IllnessDeathSurv.from_dataframe("left", "right", "time", "death", table, entry)
    X = table[["certif", "male"] if name == "paquid" else ["z"]]
    peer = json.loads(shared("reference/peers.json").read_text())[name][fit]
    coef, error = ([[peer[k][f"{c}_{key}"] for c in X] for key in KEYS] for k in ("coef", "se"))
    return X, y, peer, np.array(coef), np.array(error)


@pytest.mark.parametrize(
    ("name", "fit"),
    [("dualic", "sieve_default"), ("dualic", "sieve_rate_0.4"), ("dualrc", "sieve_default")],
)
def test_matches_coxinterval_on_its_knots(name, fit):
    X, y, peer, coef, _ = reference(name, fit)
    model = IllnessDeathSieve(knots=peer["knots"]).fit(X, y)
    assert_allclose(model.log_likelihood_, peer["loglik"], atol=1e-5, rtol=0)
    assert_allclose(model.coef_, coef, atol=1e-4)
    for key, rates in zip(KEYS, plain.fitted_rates(model, 0 * X[:1]), strict=True):
        assert_allclose(rates[0], peer["hazard"][key], rtol=1e-4)


@pytest.mark.parametrize("name", ["dualic", "dualrc", "paquid"])
@pytest.mark.parametrize("options", [{"knots": []}, {"sieve_rate": 0}])
def test_constant_rates_match_msm(name, options):
    X, y, peer, coef, error = reference(name, "constant_rates")
    model = IllnessDeathSieve(**options).fit(X, y)
    assert_allclose(model.log_likelihood_, peer["loglik"], atol=1e-6, rtol=0)
    assert_allclose(model.coef_, coef, atol=1e-5)
    assert_allclose(model.standard_errors_, error, rtol=1e-5)
    after_one = [y["entry"].min() + 1]
    rate, _, upper = model.predict_cumulative_intensities(0 * X[:1], after_one, level=0.95)
    assert_allclose(rate.ravel(), [peer["rate"][key] for key in KEYS], rtol=1e-5)
    log_error = np.log(upper / rate).ravel() / 1.959964
    assert_allclose(log_error, [peer["log_rate_se"][key] for key in KEYS], rtol=1e-5)


def test_paquid_is_near_the_weibull_fit_though_no_death_is_known_free_of_dementia():
    X, y, _, coef, error = reference("paquid", "weibull")
    model = IllnessDeathSieve().fit(X, y)
    assert model.converged_
    assert len(model.knots_["02"]) > 5
    assert (np.abs(model.coef_ - coef) < error).all()
    assert_allclose(model.standard_errors_, error, rtol=0.1)


@pytest.mark.parametrize(
    "levels",
    [(0.9, 0.4, 2), (0.5, 0.25, 0.75), (0.5, 0.25, 0.75 + 1e-9), (9, 1, 0.1), (0.1, 0.1, 12)],
    ids=["ordinary", "equal rates", "almost equal", "quick exit", "quick death"],
)
def test_likelihood_agrees_with_quadrature_for_each_kind_of_observation(levels):
    ends = [(0, 1), (0.3, 1.7), (0.5, 0.9), (1, 2), (0.5, 0.5), (0.7, 0.7), (2, 2)]
    ends += [(0, np.inf), (0.6, np.inf), (2, np.inf)]
    rows = [(*pair, 2, death, entry) for pair in ends for death in (0, 1) for entry in (0, 0.3)]
    rows += [(0.5, 0.5, 1, 1, 0.5), (0.8, np.inf, 0.8, 1, 0.8), (3, np.inf, 6, 1, 0)]
    y = as_illness_death_target(IllnessDeathSurv.from_arrays(*np.transpose(rows)))
    for shape in (np.ones, lambda size: 1 + np.arange(size) / 2):
        rates = [level * shape(len(own) - 1) for level, own in zip(levels, KNOTS, strict=True)]
        ours = subject_terms(y, RateGrid(KNOTS), np.zeros((3, len(y))), np.hstack(rates))[0]
        assert_allclose(ours, [plain.log_likelihood(row, KNOTS, rates) for row in y], atol=1e-10)


@pytest.mark.parametrize("zeros", [[], [1, 6]])
def test_derivatives_agree_with_finite_differences(zeros):
    rng = np.random.default_rng(0)
    y = as_illness_death_target(simulate(200, delayed=0.3)[1])
    if zeros:  # keep those to whom these pieces are not the only possibility
        y = y[np.isinf(y["right"])]
    objective = IllnessDeathProblem(
        y=y,
        weight=rng.uniform(0.5, 2, len(y)),
        Z=rng.normal(size=(len(y), 3, 2)),
        penalty=np.eye(2),
        whitening=Whitening.identity(["a", "b"], Penalty(alpha=1)),
        stratum=np.zeros(len(y), dtype=int),
        knots=[KNOTS],
        crude=np.ones(3),
        tol=0,
        max_iter=0,
    ).objective
    here = np.r_[0.3, -0.2, rng.uniform(1, 5, 9)]
    here[2:][zeros] = 0

    def slopes(where):
        point = objective.at(where[:2], where[2:])
        return np.r_[point.value, point.coef_gradient, point.gain - point.cost]

    with np.errstate(all="ignore"):
        steps = 1e-5 * np.eye(11)
        numeric = np.array([slopes(here + step) - slopes(here - step) for step in steps]) / 2e-5
        curvature = objective.at(here[:2], here[2:]).curvature(np.ones(9, dtype=bool))
        assert_allclose(slopes(here)[1:], numeric[:, 0], atol=1e-6)
    hessian = np.block([[curvature.top, curvature.cross.T], [curvature.cross, curvature.block]])
    assert_allclose(hessian, -numeric[:, 1:], atol=1e-6)


def test_fit_is_a_maximum_of_the_plain_likelihood():
    X, y = simulate(80, delayed=0.3)
    model = IllnessDeathSieve(sieve_const=0.6).fit(X, y)
    knots, rates = list(model.knots_.values()), plain.fitted_rates(model, X)
    assert_allclose(model.log_likelihood_, plain.total_log_likelihood(y, knots, rates), rtol=1e-12)
    rng = np.random.default_rng(0)
    for _ in range(4):
        moves = [X @ rng.normal(size=(2, 1)) + rng.normal(size=own.shape[1]) for own in rates]
        for size in (1e-4, -1e-4):
            moved = [own * np.exp(size * move) for own, move in zip(rates, moves, strict=True)]
            assert plain.total_log_likelihood(y, knots, moved) < model.log_likelihood_


def test_fully_observed_histories_are_three_piecewise_exponential_regressions():
    X, y = simulate(400, delayed=0.3)
    known = (y["left"] == y["right"]) | (y["left"] == y["time"])
    X, y = X[known], y[known]
    model = IllnessDeathSieve().fit(X, y)
    ill, total = np.isfinite(y["right"]), 0
    parts = [
        (slice(None), y["left"], ill, y["entry"]),
        (slice(None), y["left"], y["death"] & ~ill, y["entry"]),
        (ill, y["time"][ill], y["death"][ill], y["right"][ill]),
    ]
    for h, (rows, time, event, entry) in enumerate(parts):
        target = IntervalSurv.from_arrays(time, np.where(event, time, np.inf), entry)
        cox = CoxPHIC(baseline="sieve", knots=model.knots_[KEYS[h]]).fit(X[rows], target)
        assert_allclose(model.coef_[h], cox.coef_, atol=1e-7)
        assert_allclose(model.standard_errors_[h], cox.standard_errors_, rtol=1e-6)
        total += cox.log_likelihood_
    assert_allclose(model.log_likelihood_, total)


def test_each_piece_holds_the_number_of_events_that_algorithm_3_9_sets():
    X, y = make_illness_death(1000, censoring="right", random_state=0)
    model = IllnessDeathSieve(sieve_const=(1, 0.5, 2)).fit(X, y)
    ill = np.isfinite(y["right"])
    known = y["death"] & (y["left"] == y["time"])
    support = [y["right"][ill], y["time"][known], y["time"][ill & y["death"]]]
    for knots, times, pieces in zip(model.knots_.values(), support, (10, 5, 20), strict=True):
        counts, size = (
            np.diff(np.sort(times).searchsorted(knots, "right")),
            -(-len(times) // pieces),
        )
        assert (counts[:-1] == size).all()
        assert size / 2 <= counts[-1] < 1.5 * size


def test_progression_knots_are_ends_of_maximal_intersections():
    X, y, peer, _, _ = reference("dualic", "sieve_default")
    knots = IllnessDeathSieve().fit(X, y).knots_
    for key, size in zip(KEYS, (6, 3, 13), strict=True):
        expected = peer["support_points"][key][size - 1 :: size]
        assert_allclose(knots[key][1:-1], expected[:-1])


def test_tied_times_give_distinct_knots_and_an_event_in_every_piece():
    X, y = make_illness_death(2000, random_state=0)
    down, up = np.floor(4 * y["left"]) / 4, np.ceil(4 * y["time"]) / 4
    y = IllnessDeathSurv.from_arrays(down, np.ceil(4 * y["right"]) / 4, up, y["death"])
    model = IllnessDeathSieve(sieve_const=3).fit(X, y)
    assert model.converged_
    assert_array_equal(model.knots_["01"], np.arange(9) / 4)
    assert_array_equal(model.knots_["12"], np.delete(np.arange(9) / 4, 1))


@pytest.mark.parametrize("variance", ["analytic", "profile", "bootstrap"])
def test_weights_equal_copies_in_any_order_and_any_units(variance):
    X, y = simulate(400, delayed=0.3)
    rng = np.random.default_rng(1)
    weight = rng.integers(4, size=len(y))
    rows = rng.permutation(np.arange(len(y)).repeat(weight))
    seconds = y[rows]
    for field in ("left", "right", "time", "entry"):
        seconds[field] *= 3e7
    options = {"variance": variance, "n_bootstrap": 8, "random_state": 0, "sieve_const": 0.5}
    one = IllnessDeathSieve(**options).fit(X, y, weight)
    other = IllnessDeathSieve(**options).fit(X[rows] * [1e4, 1] + [0, 2000], seconds)
    assert_allclose(other.unique_times_, 3e7 * one.unique_times_)
    assert_allclose(other.coef_ * [1e4, 1], one.coef_, atol=1e-7)
    assert_allclose(other.standard_errors_ * [1e4, 1], one.standard_errors_, rtol=1e-5)
    assert_allclose(
        other.predict_state_probabilities(X[:3] * [1e4, 1] + [0, 2000], [3e7], level=0.9),
        one.predict_state_probabilities(X[:3], [1], level=0.9),
        rtol=1e-5,
    )


def test_the_variance_methods_agree():
    X, y = make_illness_death(400, random_state=0)
    analytic, profile, bootstrap = (
        IllnessDeathSieve(variance=variance, n_bootstrap=100, random_state=0).fit(X, y)
        for variance in ("analytic", "profile", "bootstrap")
    )
    assert_allclose(profile.standard_errors_, analytic.standard_errors_, rtol=0.05)
    assert_allclose(bootstrap.standard_errors_, analytic.standard_errors_, rtol=0.25)


def test_effects_left_off_and_shared():
    X, y = simulate(300)
    X = pd.DataFrame(X, columns=["a", "b"])
    model = IllnessDeathSieve(transitions={"12": "b"}, shared={"b": ["02", "12"]}).fit(X, y)
    assert model.coef_[2, 0] == model.standard_errors_[2, 0] == 0
    assert model.coef_[1, 1] == model.coef_[2, 1] != model.coef_[0, 1]
    assert model.covariance_[3, 5] == model.covariance_[3, 3]
    expected = [("01", "a"), ("01", "b"), ("02", "a"), ("02", "b"), ("12", "b")]
    assert list(model.summary().index) == expected
    # The plain likelihood is level along the shared coefficient, but not along one of its halves.
    knots, rates = list(model.knots_.values()), plain.fitted_rates(model, X)

    def slope(direction):
        ahead, behind = (
            [rates[h] * np.exp(step * direction[h] * X[["b"]].to_numpy()) for h in range(3)]
            for step in (1e-4, -1e-4)
        )
        values = [plain.total_log_likelihood(y, knots, moved) for moved in (ahead, behind)]
        return (values[0] - values[1]) / 2e-4

    assert abs(slope([0, 1, 1])) < 1e-5 < 0.1 < abs(slope([0, 1, 0]))
    everywhere = IllnessDeathSieve(transitions={"12": []}, shared=["a", "b"]).fit(X, y)
    assert_array_equal(everywhere.coef_, [everywhere.coef_[0], everywhere.coef_[0], [0, 0]])


def test_ridge_penalty_is_on_the_users_scale():
    X, y = simulate(100)
    model = IllnessDeathSieve(alpha=5).fit(X, y)
    knots, rates = list(model.knots_.values()), plain.fitted_rates(model, X)
    values = [
        plain.total_log_likelihood(y, knots, [rates[0] * np.exp(step * X[:, :1]), *rates[1:]])
        for step in (1e-4, -1e-4)
    ]
    assert_allclose((values[0] - values[1]) / 2e-4, 5 * model.coef_[0, 0], rtol=1e-5)


def test_grid_search_prefers_a_rich_sieve_when_the_rates_vary():
    X, y = make_illness_death(600, random_state=0)
    for field in ("left", "right", "time"):
        y[field] **= 0.5  # every rate now rises about linearly
    grid = {"sieve_rate": [0, 0.2, 1 / 3], "sieve_const": [1, (2, 1, 1), 3]}
    search = GridSearchCV(IllnessDeathSieve(), grid, cv=3, error_score="raise").fit(X, y)
    scores = np.array([search.cv_results_[f"split{k}_test_score"] for k in range(3)])
    assert np.isfinite(scores).all()
    assert search.cv_results_["params"][0] == {"sieve_const": 1, "sieve_rate": 0}
    assert search.best_score_ > scores[:, 0].mean() + 0.05
    assert len(search.best_estimator_.unique_times_) > 5


def test_a_fit_that_stops_short_says_so_and_gives_no_intervals():
    X, y = simulate(100)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        model = IllnessDeathSieve(max_iter=1).fit(X, y)
    assert not model.converged_
    assert np.isnan(model.standard_errors_).all()
    with pytest.raises(ValueError, match="Intervals need a converged fit"):
        model.predict_state_probabilities(X, [1], level=0.95)


def test_extra_starts_keep_a_sound_fit_and_expose_a_local_maximum():
    X, y = simulate(200)
    one = IllnessDeathSieve().fit(X, y)
    assert_array_equal(IllnessDeathSieve(n_init=4, random_state=0).fit(X, y).coef_, one.coef_)
    # Here the likelihood has a finite local maximum, and rises above it towards infinity.
    X, y = simulate(40, delayed=0.3, seed=30)
    local = IllnessDeathSieve().fit(X, y)
    with pytest.warns(ConvergenceWarning, match="has no finite estimate"):
        best = IllnessDeathSieve(n_init=8, random_state=0).fit(X, y)
    assert best.log_likelihood_ > local.log_likelihood_ + 1
