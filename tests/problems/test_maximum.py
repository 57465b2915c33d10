"""Fits reach the maximum, or say that they did not."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qpsolvers import Solution
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import icsurv
from benchmarks.truths.cell import make_cell
from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv, TransformationIC, Turnbull
from icsurv._likelihoods import curvature
from icsurv._likelihoods.stretches import tail_sums
from icsurv._models.illness_death.paths import truncated_mean, truncated_variance
from icsurv._problems import base
from icsurv._solvers import quadratic
from icsurv.datasets import make_cox_aalen
from oracles import awkward
from oracles.audit import audit
from oracles.cohorts import cohort
from oracles.designs import simulate
from oracles.plain import paper_algorithm
from oracles.verdicts import attempt, judge


@pytest.mark.parametrize("multiplicative", [["z1", "z2"], []])
@pytest.mark.parametrize("n_additive", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_same_maximum_as_the_papers_algorithm(n_additive, multiplicative, seed):
    X, y = simulate(80, n_additive=n_additive, seed=seed)
    additive = [f"w{k}" for k in range(n_additive)]
    X[additive] = 2 + 3 * X[additive]
    model = CoxAalenIC(additive=additive).fit(X[multiplicative + additive], y)
    log_likelihood, theta, times, functions = paper_algorithm(
        X[additive].to_numpy(), X[multiplicative].to_numpy(float), y["left"], y["right"]
    )
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(model.coef_, theta, atol=1e-4)
    # The data need not fix Λ at every time, but they fix each subject's hazard at its own visit.
    W = np.column_stack([np.ones(len(y)), X[additive]])
    expected = np.vstack([0 * functions[0], functions])[np.searchsorted(times, y["left"], "right")]
    ours = model.cumulative_regression_functions(y["left"]).to_numpy()
    assert_allclose((W * ours).sum(axis=1), (W * expected).sum(axis=1), atol=1e-3)


def test_two_thousand_small_fits_all_reach_the_maximum():
    for seed in range(2000):
        X, y = make_cox_aalen(100, scenario=1 + seed % 3, random_state=seed)
        model = CoxAalenIC(additive=["w"]).fit(X, y)
        log_likelihood, violation = audit(model, X, y)
        assert model.converged_, seed
        assert violation < 1e-7, seed
        assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-8), seed
        assert np.isfinite(model.standard_errors_).all(), seed


@pytest.mark.parametrize("name", awkward.SHARES)
def test_awkward_data_are_fitted_or_flagged(name):
    outcomes = Counter(judge(*awkward.draw(seed, name)) for seed in range(100))
    assert outcomes["verified"] > 30
    assert outcomes["stopped short"] < 5


@pytest.mark.parametrize("name", sorted(awkward.SHARES.keys() - {"GradientBoostingIC"}))
def test_the_audit_detects_a_fit_that_falsely_claims_its_maximum(name):
    X, y = cohort(name)
    model = getattr(icsurv, name)(tol=0.02).fit(X[["z"]], y)
    assert model.converged_
    assert audit(model, X[["z"]], y)[1] > 1e-6


def test_the_audit_detects_a_fit_that_stopped_early():
    X, y = simulate(200)
    with pytest.warns(ConvergenceWarning, match="iteration 2.*Raise max_iter"):
        model = CoxPHIC(max_iter=2).fit(X, y)
    assert not model.converged_
    assert model.optimality_gap_ > 1e-4
    assert np.isnan(model.standard_errors_).all()
    assert audit(model, X, y)[1] > 1e-4


def test_sieve_matches_a_general_optimiser():
    X, y = simulate(300, n_additive=1, exact=0.3, delayed=0.3)
    X = X.drop(columns="site")
    model = CoxAalenIC(additive="w0", knots=[0.4, 1.0]).fit(X, y)
    assert model.baseline_ == "sieve"
    u = ((X["w0"] - X["w0"].min()) / np.ptp(X["w0"])).to_numpy()[:, None]
    left, exact = np.maximum(y["left"], y["entry"]), y["left"] == y["right"]
    censored, Z = np.isfinite(y["right"]) & ~exact, X[["z1", "z2"]].to_numpy()

    def loss(x):
        rates = (u * x[2:5] + (1 - u) * x[5:]) * np.exp(Z @ x[:2])[:, None]

        def hazard(t):
            return (rates * (t[:, None] - [0, 0.4, 1]).clip(0, [0.4, 0.6, 99])).sum(axis=1)

        at_event = rates[exact, np.searchsorted([0.4, 1], left[exact])]
        within = (hazard(y["right"]) - hazard(left))[censored]
        lived = hazard(left) - hazard(y["entry"])
        return lived.sum() - np.log(at_event).sum() - np.log(-np.expm1(-within)).sum()

    bounds = [(None, None)] * 2 + [(1e-9, None)] * 6
    best = minimize(loss, np.r_[0, 0, np.ones(6)], bounds=bounds, tol=1e-14, jac="3-point")
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(model.coef_, best.x[:2], atol=1e-5)


def test_an_exact_time_lets_the_hazard_jump_right_after_it():
    # The exact subject's term, log(a) - a, peaks at -1. The other is certain by time 2.
    model = CoxPHIC().fit(None, IntervalSurv.from_arrays([1, 0], [1, 2]))
    assert model.log_likelihood_ == pytest.approx(-1)


@pytest.mark.parametrize(
    "model",
    [
        Turnbull(),
        CoxPHIC(),
        CoxPHIC(strata=["site"]),
        CoxPHIC(baseline="sieve", sieve_const=40),
        CoxAalenIC(additive=["w0"], strata=["site"], sieve_const=8),
    ],
    ids=repr,
)
def test_many_exact_times(model):
    X, y = simulate(2000, n_additive=1, exact=0.5, delayed=0.2)
    log_likelihood, violation = audit(model.fit(X, y), X, y)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-6)
    assert violation < 1e-7


@pytest.mark.parametrize("baseline", ["step", "sieve"])
@pytest.mark.parametrize("additive", [[], ["w0"], ["w0", "w1"]])
@pytest.mark.parametrize("strata", [[], ["site", "z2"]])
@pytest.mark.parametrize("route", ["pivoting", "iterative"])
def test_routes_for_large_problems_agree_with_daqp(monkeypatch, route, strata, additive, baseline):
    X, y = simulate(400, n_additive=2, delayed=0.1)
    options = {"additive": additive, "strata": strata, "baseline": baseline}
    monkeypatch.setattr(quadratic, "_LARGEST_FOR_DAQP", 10_000)
    monkeypatch.setattr(curvature, "_ALWAYS_DENSE", 10_000)
    expected = CoxAalenIC(**options).fit(X, y)
    monkeypatch.setattr(quadratic, "_LARGEST_FOR_DAQP", 0)
    if route == "iterative":
        monkeypatch.setattr(curvature, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(curvature, "_LARGEST_DENSE", 0)
    model = CoxAalenIC(**options).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-8)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert_allclose(model.covariance_, expected.covariance_, atol=1e-7)


def test_a_failure_of_daqp_falls_back_to_pivoting(monkeypatch):
    X, y = simulate(200)
    expected = CoxPHIC().fit(X, y).coef_
    monkeypatch.setattr("qpsolvers.solve_problem", lambda problem, **_: Solution(problem))
    assert_allclose(CoxPHIC().fit(X, y).coef_, expected, atol=1e-7)


@pytest.mark.parametrize("baseline", ["step", "sieve"])
@pytest.mark.parametrize("exact", [0, 1])
@pytest.mark.parametrize("kind", ["no events in a group", "early against late", "perfect order"])
def test_separation_is_named_and_a_penalty_cures_it(kind, exact, baseline):
    X, y = simulate(200, exact=exact, grid=True)
    X["culprit"] = {
        "no events in a group": np.isinf(y["right"]) & (np.arange(200) % 2 == 0),
        "early against late": y["right"] <= 0.4,
        "perfect order": np.minimum(y["right"], 3),
    }[kind]
    if baseline == "sieve" and kind != "no events in a group":
        options = {"baseline": "sieve", "knots": np.unique(y["right"])[:-1]}
    else:
        options = {"baseline": baseline}
    with pytest.warns(ConvergenceWarning, match="'culprit'.*alpha"):
        model = CoxPHIC(**options).fit(X, y)
    assert not model.converged_
    assert CoxPHIC(alpha=1, **options).fit(X, y).converged_


def test_a_covariate_that_the_baseline_absorbs_is_named():
    X, y = simulate(200)
    with pytest.warns(ConvergenceWarning, match="coefficient of 'z2':"):
        CoxAalenIC(additive="copy").fit(X.assign(copy=X["z2"]), y)


def test_intervals_that_all_overlap_say_nothing_about_covariates():
    y = IntervalSurv.from_arrays([0, 1, 2, 1], [5, 4, 3, np.inf])
    assert_allclose(Turnbull().fit(None, y).masses_, [1])
    with pytest.warns(ConvergenceWarning, match="'z'"):
        CoxPHIC().fit(pd.DataFrame({"z": [0, 1, 2, 3]}), y)


def test_a_gap_in_the_risk_set_is_reported():
    y = IntervalSurv.from_arrays([1, 4, 5], [2, 5, np.inf], entry=[0, 3, 3])
    with pytest.warns(UserWarning, match="degenerate.*by time 2"):
        Turnbull().fit(None, y)


@pytest.mark.parametrize("baseline", ["step", "sieve"])
@pytest.mark.parametrize("strata", [None, "site"])
def test_an_outlier_whose_event_is_certain_adds_nothing(strata, baseline):
    X, y = simulate(300, delayed=0.3, grid=True)
    y = np.append(y, IntervalSurv.from_arrays([0], [1.2]))
    X.loc[300] = [3000, 0, 1]
    options = {"strata": strata, "baseline": baseline}
    if baseline == "sieve":
        options["knots"] = [0.5, 1]
    expected = CoxPHIC(**options).fit(X[:-1], y[:-1])
    assert_allclose(CoxPHIC(**options).fit(X, y).coef_, expected.coef_, atol=1e-6)


def test_many_small_strata_are_reported_unless_the_likelihood_is_partial():
    X, y = simulate(300)
    X["site"] = np.arange(300) // 5
    with pytest.warns(UserWarning, match="strata have only.*biases"):
        CoxPHIC(strata="site").fit(X, y)
    assert CoxPHIC(strata="site").fit(X, simulate(300, exact=1)[1]).converged_


@pytest.mark.parametrize("n_curves", [3, 40])
@pytest.mark.parametrize("size", [1e9, 1e90])
def test_a_huge_curve_does_not_swamp_the_next(n_curves, size):
    values = np.random.default_rng(0).random((n_curves, 30))
    values[1] *= size
    found = tail_sums(values.ravel(), 30 * np.arange(n_curves))
    assert found == pytest.approx(values[:, ::-1].cumsum(axis=1)[:, ::-1].ravel(), rel=1e-12)


def test_events_at_entry_can_leave_a_transformation_without_a_maximum():
    """As Λ grows, an event at 0 gains log Λ, and a later one loses only 1 / r of that."""
    model = TransformationIC(r=1, baseline="sieve", knots=[])
    few, many = (np.append(np.zeros(n), np.arange(1.0, 11)) for n in (5, 15))
    assert model.fit(None, IntervalSurv.from_arrays(few, few)).converged_
    with pytest.warns(ConvergenceWarning, match="hazard at time 0, where it grows without bound"):
        assert not model.fit(None, IntervalSurv.from_arrays(many, many)).converged_


@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_a_few_separated_rows_are_found_in_a_large_sample(baseline):
    rng, n = np.random.default_rng(0), 30_000
    time, first = rng.exponential(5, n), rng.uniform(0.5, 2, n)
    y = IntervalSurv.from_arrays(
        *np.where(time < first, [0 * first, first], [first, first + np.inf])
    )
    X = pd.DataFrame({"z": rng.normal(size=n), "rare": 0.0})
    X.loc[np.flatnonzero(time < first)[:3], "rare"] = 1
    model = CoxPHIC(baseline=baseline, variance="robust")
    with pytest.warns(ConvergenceWarning, match="do not determine the coefficient of 'rare'"):
        assert not model.fit(X, y).converged_
    X.loc[np.argmax(time > first), "rare"] = 1  # one without an event gives it a maximum
    assert model.fit(X, y).converged_


def test_a_rare_level_without_moves_is_found_in_a_large_sample():
    rng, n = np.random.default_rng(0), 60_000
    X, times = pd.DataFrame({"rare": np.arange(n) < 1}), rng.uniform(0.5, 2, n)
    table = X.assign(id=range(n), t=times, s=(rng.exponential(2, n) < times) * ~X["rare"])
    y = icsurv.MultiStateSurv.from_visits(table, subject="id", time="t", state="s", initial=False)[
        1
    ]
    with pytest.warns(ConvergenceWarning, match="rare.*no finite estimate"):
        assert not icsurv.MultiStateIC([(False, True)], variance="robust").fit(X, y).converged_


def test_a_progression_at_a_huge_rate_has_the_moments_of_an_exponential():
    """With a wrong variance, a coefficient that has run away seems to have information."""
    fall = np.array([0, 50, 1e60, 1e130])
    assert_allclose(truncated_mean(fall), [1 / 2, *1 / fall[1:]])
    assert_allclose(truncated_variance(fall), [1 / 12, *1 / fall[1:] ** 2])


def test_a_certain_event_soon_after_a_late_entry_does_not_move_a_weibull_fit():
    rng, n = np.random.default_rng(0), 2000
    X, entry = pd.DataFrame({"z": rng.normal(size=n)}), rng.uniform(0, 2, n)
    time = entry + rng.exponential(4 * np.exp(-0.5 * X["z"]))
    left = entry + np.floor(time - entry)
    X.loc[0, "z"], left[0] = 150, entry[0]
    y = IntervalSurv.from_arrays(left, left + 1, entry)
    with_it, without = (icsurv.ParametricIC().fit(X[k:], y[k:]) for k in (0, 1))
    assert_allclose(with_it.summary(), without.summary(), rtol=1e-6, atol=1e-12)


def test_a_leap_to_huge_rates_is_no_gain():
    """A trial step here reaches rates at which differences of hazards lose all their digits."""
    cell = make_cell("Current status", "Illness-death, smooth", 8000, 900)
    free = cell.fitted
    held = clone(free).set_params(smoothing=free.smoothing_).fit(cell.X, cell.y)
    assert held.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-5)


# Each once ended in a foreign error or warning, or at a wrong likelihood.
FAULTY = [200, 1449, 3883, 4746, 7229, 9222, 9628, 10898, 23733, 28447, 34868, 45318, 72001]
FAULTY += [77807, 79701, 99929, 1004819, 2012288, 2014874, 3025784, 3012079, 3075267]


@pytest.mark.parametrize("seed", FAULTY)
def test_awkward_cases(seed):
    assert judge(*awkward.draw(seed)) in (
        "verified",
        "refused",
        "no maximum",
        "stopped short",
        "doubtful data",
    )


def test_further_starts_find_the_higher_of_two_maxima(monkeypatch):
    def log_likelihoods():
        cases = [awkward.draw(seed, "CoxAalenIC") for seed in range(250)]
        kept = [case for case in cases if case[0].baseline == "step" and 8 <= len(case[2]) <= 30]
        return np.array([m.log_likelihood_ for m, *data in kept if attempt(m, *data) is not None])

    several = log_likelihoods()
    monkeypatch.setattr(base, "_FEW_ROWS", 0)
    gains = several - log_likelihoods()
    assert gains.min() >= 0
    assert gains.max() > 0.01
