"""The three variance methods and the summary table."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv
from icsurv.datasets import make_cox_aalen
from oracles.designs import simulate


@pytest.mark.parametrize(("coef_typ", "coef_max"), [(1, 10), (0.1, 0.3), (6, 7)])
def test_profile_follows_equations_4_and_5(coef_typ, coef_max):
    # For exact times the profile likelihood is the partial likelihood less the number of events.
    rng = np.random.default_rng(0)
    n = 150
    Z = stats.zscore(rng.exponential(size=(n, 3)))
    time = rng.exponential(size=n) * np.exp(-Z @ [0.4, 0.6, 0.8])
    model = CoxPHIC(variance="profile", coef_typ=coef_typ, coef_max=coef_max)
    theta = model.fit(Z, IntervalSurv.from_arrays(time, time)).coef_

    def profile(step):
        eta = Z @ (theta + step)
        return sum(eta[i] - logsumexp(eta[time >= time[i]]) for i in range(n)) - n

    top, unit = profile(0), np.eye(3)
    third = np.array([3 * (profile(e / n**0.5) - profile(-e / n**0.5)) * n**1.5 for e in unit])

    def term(direction):
        scale = np.cbrt(-2 * top / (direction @ third))
        size = max(min(abs(scale), coef_max), *np.abs(theta * direction), coef_typ)
        h = np.sign(scale) * size / np.sqrt(n)
        return (profile(h * direction) - top) / h**2

    information = np.diag([-2 * term(e) for e in unit])
    for i, j in combinations(range(3), 2):
        information[i, j] = term(unit[i]) + term(unit[j]) - term(unit[i] + unit[j])
        information[j, i] = information[i, j]
    assert_allclose(model.covariance_, np.linalg.inv(information), rtol=1e-5)


@pytest.mark.parametrize("alpha", [0, 10])
@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_analytic_is_the_limit_of_finite_differences(baseline, alpha):
    # Large weights shrink the steps of the profile method without moving the estimate.
    X, y = simulate(300, n_additive=2, delayed=0.2)
    options = {"additive": ["w0", "w1"], "baseline": baseline, "sieve_rate": 0, "sieve_const": 5}
    weight = 1e6
    analytic = CoxAalenIC(alpha=alpha, **options).fit(X, y)
    profile = CoxAalenIC(alpha=alpha * weight, variance="profile", **options)
    profile.fit(X, y, np.full(len(y), weight))
    assert_allclose(profile.covariance_ * weight, analytic.covariance_, atol=1e-5)


def test_methods_agree_in_a_large_sample():
    X, y = make_cox_aalen(2000, random_state=0)
    analytic, profile, bootstrap = (
        CoxAalenIC(additive="w", variance=method, random_state=0).fit(X, y).standard_errors_
        for method in ("analytic", "profile", "bootstrap")
    )
    assert_allclose(profile, analytic, rtol=0.1)
    # 200 resamples estimate a standard deviation to 5%.
    assert_allclose(bootstrap, analytic, rtol=0.2)


@pytest.mark.parametrize("variance", ["profile", "bootstrap"])
def test_results_do_not_depend_on_n_jobs(variance):
    X, y = simulate(150)
    options = {"variance": variance, "n_bootstrap": 10, "random_state": 1}
    serial, parallel = (CoxPHIC(n_jobs=n_jobs, **options).fit(X, y) for n_jobs in (1, 2))
    assert_allclose(serial.covariance_, parallel.covariance_, rtol=1e-8)


def test_bootstrap_treats_weights_as_shuffled_copies():
    X, y = simulate(100)
    rng = np.random.default_rng(0)
    weight = rng.integers(4, size=len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), weight))
    model = CoxPHIC(variance="bootstrap", n_bootstrap=10, random_state=0)
    weighted = model.fit(X, y, weight).covariance_
    assert_allclose(model.fit(X.iloc[rows], y[rows]).covariance_, weighted, rtol=1e-6)


def test_bootstrap_counts_resamples_without_a_maximum():
    X, y = simulate(100, grid=True)
    X["rare"] = np.isin(np.arange(100), np.flatnonzero(y["left"] == 0.4)[:2])
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 50 resamples have no maximum"):
        model = CoxPHIC(variance="bootstrap", n_bootstrap=50, random_state=0).fit(X, y)
    assert np.isfinite(model.standard_errors_).all()


def test_profile_warns_when_its_steps_are_too_long():
    X, y = simulate(100)
    X["twin"] = X["z1"] + np.random.default_rng(1).normal(scale=0.01, size=100)
    with pytest.warns(ConvergenceWarning, match="standard errors"):
        CoxPHIC(variance="profile").fit(X, y)


def test_summary():
    X, y = simulate(200, n_additive=1)
    model = CoxAalenIC(additive="w0", strata="site").fit(X, y)
    table = model.summary(level=0.9)
    assert list(table.index) == ["z1", "z2"]
    limits = np.exp(stats.norm.interval(0.9, model.coef_, model.standard_errors_))
    assert_allclose(table[["hazard_ratio_lower", "hazard_ratio_upper"]].T, limits)
    assert_allclose(table["p_value"], stats.chi2.sf((model.coef_ / model.standard_errors_) ** 2, 1))
    assert_allclose(table["hazard_ratio"], np.exp(model.coef_))
    with pytest.raises(ValueError, match="level"):
        model.summary(95)


def test_no_variance_and_no_coefficients():
    X, y = simulate(100, n_additive=1)
    table = CoxPHIC(variance=None).fit(X, y).summary()
    assert_array_equal(table["coef"], CoxPHIC().fit(X, y).coef_)
    assert table["p_value"].isna().all()
    assert CoxAalenIC(additive="w0", variance="profile").fit(X[["w0"]], y).summary().empty
