"""What standard errors allow for: few clusters, rates of 0, and flexible curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as laws
from scipy.optimize import minimize_scalar

from icsurv import (
    CoxPHIC,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    stats,
)
from icsurv._problems.base import Problem
from icsurv._problems.mixture import FIRST_SIGMA
from icsurv._problems.variance import Variance
from oracles.corrections import as_if_many_clusters
from oracles.mixtures import between_visits, clustered
from oracles.plain_states import paths, visit_table


def large_clusters(n_clusters):
    """So many events that each cluster's log rate is as good as seen. x differs within them."""
    rng, site = np.random.default_rng(0), np.arange(4 * n_clusters) // 4
    X = pd.DataFrame({"x": np.arange(len(site)) % 2, "arm": site % 2, "site": site})
    counts = rng.poisson(300 * np.exp(0.5 * X["x"] + 0.6 * rng.normal(size=n_clusters)[site]))
    y = PanelCounts.from_arrays(np.ones((len(site), 1)), counts[:, None], cumulative=False)
    return X, y, np.log(np.bincount(site, counts))


@pytest.mark.filterwarnings("ignore:.*only 12 clusters")
@pytest.mark.parametrize("n_clusters", [12, 40])
@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_large_clusters_give_the_t_test_of_their_means(n_clusters, baseline):
    X, y, logs = large_clusters(n_clusters)
    model = PanelCountMean(baseline=baseline, frailty="lognormal", cluster="site")
    with as_if_many_clusters:
        coef, errors = model.fit(X, y).coef_, model.standard_errors_
    assert_allclose(model.fit(X, y).coef_, coef, rtol=1e-12)
    assert model.standard_errors_[0] == pytest.approx(errors[0], rel=1e-4)

    line, df = laws.linregress(np.arange(n_clusters) % 2, logs), n_clusters - 2
    assert model.standard_errors_[1] == pytest.approx(line.stderr * laws.t.std(df), rel=2e-3)
    # Between the variance's limits lies 95% of the exact distribution of its estimate.
    squares = df * line.stderr**2 * n_clusters / 4
    ends = squares / model.frailty_summary()[["upper", "lower"]]
    assert np.diff(laws.chi2.cdf(ends, df))[0] == pytest.approx(0.95, abs=0.015)
    if baseline == "sieve":
        estimate, _, upper = model.predict_mean_function(X[:1], times=[1.0], level=0.95)
        # The logarithm of the mean is that of the median, plus half the variance.
        in_median = line.intercept_stderr**2 * laws.t.var(df)
        error = np.sqrt(in_median + model.frailty_variance_error_**2 / 4)
        assert np.log(upper / estimate).item() == pytest.approx(1.96 * error, rel=3e-3)


def test_a_sandwich_leaves_a_variance_of_0_an_upper_limit():
    """The counts vary less than Poisson ones."""
    y = PanelCounts.from_arrays(np.ones((40, 1)), 3 + np.arange(40)[:, None] % 3, cumulative=False)
    plain, robust = (
        PanelCountMean(frailty="gamma", variance=method).fit(None, y).frailty_summary()
        for method in ("analytic", "robust")
    )
    assert robust["variance"] < 1e-10 < 0.01 < plain["upper"]
    assert robust["upper"] == pytest.approx(plain["upper"])


def two_visit_times(positive):
    """200 subjects are seen once at time 1, and 200 at time 2."""
    weight = np.ravel([positive, 200 - np.array(positive)])
    y = IntervalSurv.from_arrays([0, 0, 1, 2], [1, 2, np.inf, np.inf])
    return y[weight > 0], weight[weight > 0]


@pytest.mark.parametrize("positive", [(61, 60), (70, 55)])
def test_a_rate_of_0_has_the_variance_of_its_profile_likelihood(positive):
    """Fewer are positive at the second visit, so the rate between the two is 0."""
    y, weight = two_visit_times(positive)
    model = CoxPHIC(baseline="sieve", knots=[1.0]).fit(None, y, weight)

    def loss(first, second):
        return -laws.binom.logpmf(positive, 200, -np.expm1([-first, -first - second])).sum()

    rates = (np.arange(200) + 0.5) / 500
    profile = [minimize_scalar(loss, bounds=(0.01, 1), args=(rate,)).fun for rate in rates]
    variance = np.cov(rates, aweights=np.exp(-np.array(profile)), ddof=0)
    assert model._joint_covariance_[1, 1] == pytest.approx(variance, rel=0.1)
    # The two visits still agree on their mean, which is binomial.
    share, middle = sum(positive) / 400, np.array([1, 0.5])
    assert middle @ model._joint_covariance_ @ middle == pytest.approx(
        share / (1 - share) / 400, rel=0.02
    )


def test_a_curve_of_0_has_the_upper_limit_of_a_count_of_0():
    y, weight = two_visit_times((0, 60))
    model = CoxPHIC(baseline="sieve", knots=[1.0]).fit(None, y, weight)
    estimate, lower, upper = model.predict_survival_function(None, times=[1.0], level=0.95)
    assert estimate == upper == 1
    assert 1 - lower.item() == pytest.approx(laws.beta.isf(0.025, 1, 200), rel=1e-3)


def test_rates_of_0_ignore_the_scale_of_sampling_weights():
    rng = np.random.default_rng(0)
    X, visit = rng.normal(size=(200, 1)), rng.uniform(0.1, 2.5, 200)
    seen = rng.exponential(2, 200) < visit
    y = IntervalSurv.from_arrays(np.where(seen, 0, visit), np.where(seen, visit, np.inf))
    model = CoxPHIC(baseline="sieve", weight_type="sampling")
    weight, knots = rng.uniform(1, 3, 200), np.linspace(0, 2.5, 11)[1:-1]
    model.set_params(knots=knots)
    found = [model.fit(X, y, scale * weight)._joint_covariance_ for scale in (1, 1000)]
    assert (model.predict_hazard_function(X[:1], times=knots) == 0).any()
    assert_allclose(*found, rtol=1e-4, atol=1e-9)
    assert found[1][0, 0] == pytest.approx(model.covariance_[0, 0])


def test_effects_allow_for_the_noise_of_smooth_rates(monkeypatch):
    """Against second differences of the likelihood, across the effects and the curves."""
    rng, pairs, n = np.random.default_rng(0), [(0, 1), (0, 2), (1, 2)], 300
    X = pd.DataFrame({"arm": np.arange(n) % 2})
    rates = [0.4, 0.1, 0.3] * np.exp(np.outer(X["arm"], [-0.5, -0.3, 0]))
    visits = rng.uniform(0.5, 1.5, (n, 5)).cumsum(axis=1)
    table = visit_table(*paths(rng, pairs, rates, 0, 0.0, 7.5), visits, [2], [2])
    names = {"subject": "id", "time": "time", "state": "state"}
    y = MultiStateSurv.from_visits(table, initial=0, exact=2, **names)[1]
    seen, joint = [], Variance.joint
    monkeypatch.setattr(Variance, "joint", lambda self: seen.append(self) or joint(self))
    model = MultiStateIC(pairs, baseline="smooth").fit(X, y)
    assert_allclose(model._joint_covariance_[:3, :3], model.covariance_, rtol=1e-6)

    variance, fit = seen[0], seen[0].fit
    here = np.append(fit.point.coef, fit.point.increments)

    def bend(first, second, step=1e-3):
        """Between the rows of two arrays of directions."""

        def value(move):
            return fit.objective.at(*np.split(here + step * move, [3])).value

        corners = [
            [value(a - b) + value(b - a) - value(a + b) - value(-a - b) for b in second]
            for a in first
        ]
        return np.array(corners) / (4 * step**2)

    axes = np.eye(len(here))
    levels = axes[3:][fit.objective.usable]
    effects = axes[:3] - bend(axes[:3], levels) @ np.linalg.solve(bend(levels, levels), levels)
    shapes = np.hstack([np.eye(3), fit.slope.T]) - effects
    scores = variance.scores.along(axes[:3], axes[3:])
    across = effects @ scores.T @ scores @ shapes.T - bend(effects, shapes)
    added = variance.coef - fit.smooth.extra_covariance(fit.point)[:3, :3]
    found = np.linalg.eigvals(added @ fit.information) - 1
    expected = np.linalg.eigvals(np.linalg.solve(fit.information, across + across.T)).clip(0)
    assert expected.max() > 0.01
    assert_allclose(np.sort(found), np.sort(expected), atol=1e-3)


def test_the_bootstrap_folds_the_two_signs_of_a_frailtys_sigma(monkeypatch):
    """A refit may end at -σ, which is the same law."""
    X, y, _ = clustered(20, 10, "lognormal", 0.5)
    model = ParametricIC(
        frailty="lognormal", cluster="family", variance="bootstrap", n_bootstrap=6, random_state=0
    )
    expected, refit, calls = model.fit(X, y).frailty_variance_error_, Problem.refit, []

    def mirrored(problem, weight):
        coef = refit(problem, weight).copy()
        calls.append(coef)
        if len(calls) % 2:
            coef[-1] = -coef[-1] - 2 * FIRST_SIGMA
        return coef

    monkeypatch.setattr(Problem, "refit", mirrored)
    assert_allclose(model.fit(X, y).frailty_variance_error_, expected)
    assert len(calls) == 6


def test_smooth_limits_do_not_run_away_where_the_rate_is_tiny():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"arm": np.arange(300) % 2}), between_visits(rng, 1.5 * rng.weibull(3, 300))
    model, times = CoxPHIC(baseline="smooth").fit(X, y), np.linspace(0.02, 0.6, 30)
    # Under 7% have the event by then.
    assert model.predict_survival_function(X[:1], times=times, level=0.95)[1].min() > 0.7
    assert stats.marginal_contrast(model, X, "arm", times=times)["lower"].min() > 0.7


def test_a_stratum_without_events_has_room_for_some():
    """Eight subjects without an event allow a risk of 0.37, by the exact binomial limit."""
    X = pd.DataFrame({"spared": 1 * (np.arange(120) < 8)})
    time = np.where(X["spared"], np.inf, np.random.default_rng(0).exponential(20, 120))
    y = IntervalSurv.from_arrays(
        np.floor(time).clip(0, 5), np.where(time < 5, np.ceil(time), np.inf)
    )
    model = CoxPHIC(baseline="sieve", strata="spared").fit(X, y)
    table = stats.predict_table(model, X[:1], "risk", [5], level=0.95)
    assert table["estimate"].item() == 0
    assert 0.36 < table["upper"].item() < 0.7
    with pytest.warns(match="Some stratum has no events"):
        CoxPHIC(baseline="smooth", strata="spared").fit(X, y)


def test_a_level_that_is_one_cluster_draws_a_warning():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"herd": np.arange(200) // 5, "z": rng.normal(size=200)})
    time = rng.exponential(size=200)
    y = IntervalSurv.from_arrays(time, time)
    with pytest.warns(match="Only one cluster differs from the rest in 'rare'"):
        CoxPHIC(cluster="herd").fit(X.assign(rare=X["herd"] == 0), y)
    assert not CoxPHIC(cluster="herd").fit(X.assign(half=X["herd"] % 2), y).warnings_
