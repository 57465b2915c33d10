"""Gammas, cured shares, deadlines and windows, against SciPy's laws and plain integrals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as laws
from scipy.integrate import quad
from scipy.optimize import approx_fprime, brentq, minimize_scalar

from icsurv import CoxPHIC, IntervalSurv, ParametricIC, Turnbull, impute, metrics, plot, stats
from icsurv._models.parametric.distributions import generalised_gamma
from icsurv.exceptions import ExtrapolationWarning
from oracles.mixtures import between_visits, clustered


def prentice(location, scale, shape):
    k = shape**-2
    return laws.gengamma(k, shape / scale, scale=np.exp(location) * k ** (-scale / shape))


@pytest.mark.parametrize("shape", [-2, -0.3, 0.05, 1, 3])
def test_the_generalised_gamma_is_scipys(shape):
    z, law = np.linspace(-3, 1.5, 10), prentice(0, 1, shape)
    cumulative, log_hazard, *_ = generalised_gamma(z, np.full(10, float(shape)))
    risk = law.cdf(np.exp(z))  # an older SciPy's logsf loses the digits of a small one
    expected = np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -law.logsf(np.exp(z)))
    assert_allclose(cumulative, expected, rtol=1e-9, atol=1e-300)
    assert_allclose(log_hazard - cumulative, law.logpdf(np.exp(z)) + z, rtol=1e-9)


@pytest.mark.parametrize("shape", [-1e-3, -1e-5, 0.0, 4e-4])
def test_the_generalised_gamma_near_the_normal_is_its_first_order_expansion(shape):
    z = np.linspace(-3, 1.5, 10)
    survival = laws.norm.sf(z) - shape * (z**2 + 2) / 6 * laws.norm.pdf(z)
    found = generalised_gamma(z, np.full(10, shape))[0]
    assert_allclose(np.exp(-found), survival, atol=1e-14 + shape**2, rtol=0)


def test_a_cured_generalised_gamma_is_the_maximum_of_the_plain_likelihood():
    rng, n = np.random.default_rng(0), 1500
    X, entry = pd.DataFrame({"x": rng.normal(size=n)}), rng.uniform(0, 0.3, n)
    time = np.where(
        rng.logistic(size=n) < X["x"] - 1, 1e9, rng.gamma(4, 0.2, n) * np.exp(0.2 * X["x"])
    )
    X, y = X[time > entry], between_visits(rng, time[time > entry], entry[time > entry], 0.3)
    model = ParametricIC("gengamma", cure=True).fit(X, y)

    def parts(own, x):
        return prentice(own[2] + own[0] * x, np.exp(own[3]), own[4]), laws.logistic.cdf(
            own[5] + own[1] * x
        )

    def total(own):
        law, cured = parts(own, X["x"].to_numpy())
        event = np.where(
            y["left"] == y["right"], law.pdf(y["left"]), law.sf(y["left"]) - law.sf(y["right"])
        )
        chance = (1 - cured) * event + cured * np.isinf(y["right"])
        return np.log(chance / (cured + (1 - cured) * law.sf(y["entry"]))).sum()

    here = np.array(
        [
            *model.coef_,
            *model.cure_coef_,
            model.intercept_,
            np.log(model.scale_),
            model.shape_,
            model.cure_intercept_,
        ]
    )
    steps = 1e-3 * np.eye(6)
    assert model.log_likelihood_ == pytest.approx(total(here), abs=1e-8)
    assert_allclose(
        [(total(here + a / 99) - total(here - a / 99)) / 2e-5 for a in steps], 0, atol=1e-4
    )
    hessian = [
        [
            total(here + a + b) - total(here + a - b) - total(here - a + b) + total(here - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(
        model._joint_covariance_, np.linalg.inv(np.divide(hessian, -4e-6)), rtol=2e-3, atol=1e-7
    )

    def logs(own):
        law, cured = parts(own, 0.5)
        first, later = cured + (1 - cured) * law.sf([y["entry"].min(), 1])
        return np.log([np.log(first / later), (1 - cured) * law.pdf(1) / later])

    slopes, row = approx_fprime(here, logs, 1e-7), pd.DataFrame({"x": [0.5]})
    found = np.log(
        [
            method(row, times=[1], level=0.95)
            for method in (model.predict_cumulative_hazard_function, model.predict_hazard_function)
        ]
    )[..., 0, 0]
    assert_allclose(found[:, 0], logs(here))
    assert_allclose(
        (found[:, 2] - found[:, 0]) / 1.959964,
        np.sqrt((slopes @ model._joint_covariance_ @ slopes.T).diagonal()),
        rtol=1e-4,
    )
    assert model.predict_quantile(row, 0.9).item() == np.inf
    assert stats.wald_test(model, "cure: x").statistic == pytest.approx(
        model.summary()["z"].iloc[1] ** 2
    )


def test_short_follow_up_draws_a_warning():
    rng = np.random.default_rng(0)
    y = between_visits(rng, np.where(rng.random(5000) < 0.5, 1e9, 3.6 * rng.weibull(3, 5000)))
    with pytest.warns(UserWarning, match="too short to tell (a cured share|it) from a long tail"):
        ParametricIC(cure=True).fit(None, y)


def test_endless_means_of_the_cured_have_no_difference():
    rng, X = np.random.default_rng(0), pd.DataFrame({"arm": np.arange(600) % 2})
    y = between_visits(rng, np.where(rng.random(600) < 0.4, 1e9, 0.7 * rng.weibull(2, 600)))
    model = ParametricIC(cure=True).fit(X, y)
    with pytest.warns(UserWarning, match="extrapolation") as caught:
        table = stats.marginal_contrast(model, X, "arm", times=[np.inf], measure="restricted_mean")
    assert {warning.category for warning in caught} == {ExtrapolationWarning}
    assert np.isinf(table["estimate"]).all()
    assert table["difference"].isna().all()


def test_a_fixed_scale_is_the_free_fit_at_its_own_scale():
    X, y, _ = clustered(300, 1, variance=0, exact=0.3)
    free = ParametricIC("lognormal").fit(X[["x"]], y)
    fixed = ParametricIC("lognormal", scale=free.scale_).fit(X[["x"]], y)
    assert fixed.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-8)
    assert (fixed.scale_, fixed.log_scale_error_) == (pytest.approx(free.scale_), 0)
    one = [
        ParametricIC(name, scale=1).fit(X[["x"]], y) for name in ("weibull", "gamma", "exponential")
    ]
    for model in one[:2]:
        assert_allclose(
            model.predict_quantile(X[["x"]][:2], level=0.9),
            one[2].predict_quantile(X[["x"]][:2], level=0.9),
            rtol=1e-6,
        )
    table = ParametricIC().fit(None, y).summary()
    assert table.index.tolist() == ["intercept", "log_scale"]
    assert table["time_ratio"].iloc[1] == pytest.approx(ParametricIC().fit(None, y).scale_)


def test_the_limits_of_a_quantile_with_few_failures_are_near_the_profiles():
    time = np.append([9.0, 21, 30, 44, 57], np.full(100, 60))
    model = ParametricIC().fit(
        None, IntervalSurv.from_arrays(time, np.where(time < 60, time, np.inf))
    )

    def excess(quantile):
        def loss(shape):
            law = laws.weibull_min(shape, scale=quantile / (-np.log(0.98)) ** (1 / shape))
            return -law.logpdf(time[:5]).sum() - law.logsf(time[5:]).sum()

        return (
            2
            * (
                model.log_likelihood_
                + minimize_scalar(loss, bounds=(0.05, 9), method="bounded").fun
            )
            - 3.841
        )

    estimate, lower, upper = np.ravel(model.predict_quantile(None, 0.02, level=0.95))
    assert_allclose(
        np.log([lower, upper]),
        np.log([brentq(excess, 1, estimate), brentq(excess, estimate, 500)]),
        atol=0.4,
    )


@pytest.mark.parametrize("shape", [0.7, 30])
def test_windows_and_deadlines_are_plain_integrals(shape):
    rng, n = np.random.default_rng(0), 150
    first, width = rng.uniform(0, 20, n), rng.choice([0, 1, 6], n)
    event, is_exact = (
        first + width * rng.random(n) + rng.gamma(shape, 5 / shape, n),
        rng.random(n) < 0.2,
    )
    ends = np.array(
        [
            first,
            first + width,
            np.where(is_exact, event, np.floor(event)),
            np.where(is_exact, event, np.ceil(event)),
        ]
    )[:, event < 24]
    y = IntervalSurv.from_windows(*ends, deadline=np.full(ends.shape[1], 24))
    model = ParametricIC("gamma").fit(None, y)
    law = laws.gamma(model.scale_**-2, scale=np.exp(model.intercept_) * model.scale_**2)

    def mean(function, low, high, kinks):
        return (
            function(low)
            if low == high
            else quad(function, low, high, points=np.clip(kinks, low, high))[0] / (high - low)
        )

    total = 0
    for low, high, opens, closes in ends.T:

        def chance(origin, opens=opens, closes=closes):
            return (
                law.pdf(opens - origin)
                if opens == closes
                else law.cdf(closes - origin) - law.cdf(opens - origin)
            )

        total += np.log(
            mean(chance, low, high, [opens, closes])
            / mean(lambda origin: law.cdf(24 - origin), low, high, [24])
        )
    assert model.log_likelihood_ == pytest.approx(total, abs=2e-6)
    assert model.score(None, y) == pytest.approx(total / len(y), abs=0.01)
    dates = [
        pd.Timestamp("2024-02-20") + pd.to_timedelta(own, "D") for own in (*ends, 24 + 0 * ends[0])
    ]
    dated = ParametricIC("gamma").fit(
        None, IntervalSurv.from_windows(*dates[:4], deadline=dates[4], unit="weeks")
    )
    assert_allclose(7 * dated.predict_quantile(), model.predict_quantile(), rtol=1e-6)


def test_nothing_else_drops_a_deadline():
    rng = np.random.default_rng(0)
    X, time = rng.normal(size=(99, 1)), rng.gamma(3, 1, 99)
    y = IntervalSurv.from_arrays(np.floor(time), np.ceil(time), deadline=np.ceil(time) + 9)
    model, groups = ParametricIC().fit(X, y), np.arange(99) % 2
    for call in [
        lambda: CoxPHIC().fit(X, y),
        lambda: Turnbull().fit(None, y),
        lambda: impute.midpoint(y),
        lambda: metrics.concordance_index(y, time),
        lambda: metrics.get_scorer("neg_brier_score")(model, X, y),
        lambda: stats.logrank_test(y, groups),
        lambda: stats.group_table(y, groups),
        lambda: stats.martingale_residuals(model, X, y),
        lambda: stats.observed_expected(model, X, y, [2]),
        lambda: plot.censoring_intervals(y),
        lambda: plot.cox_snell(model, X, y),
    ]:
        with pytest.raises(ValueError, match="deadline or an uncertain origin"):
            call()
    assert stats.profile_intervals(model, X, y)["coef"].item() == pytest.approx(model.coef_[0])
    with pytest.raises(ValueError, match="ends after the deadline"):
        IntervalSurv.from_arrays([1, 2], [2, None], deadline=[5, 5])
