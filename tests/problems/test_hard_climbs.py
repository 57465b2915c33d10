"""Searches that coarse quadrature, a huge step or an endless rate could lead astray."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import comb, gammaln
from sklearn.exceptions import ConvergenceWarning

from icsurv import (
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
)
from icsurv._likelihoods.frailty_laws import Law
from icsurv._likelihoods.quadrature import Nodes
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.problem import ParametricProblem


@pytest.mark.parametrize("variance", [5, 10])
def test_counts_under_a_wide_frailty_reach_the_negative_binomials_maximum(variance):
    rng, cluster = np.random.default_rng(0), np.arange(300) // 6
    frailty, x = rng.gamma(1 / variance, variance, 50)[cluster], rng.integers(2, size=300)
    counts = rng.poisson(frailty[:, None], (300, 3))
    y = PanelCounts.from_arrays([np.arange(1.0, 4)] * 300, list(counts), cumulative=False)
    model = PanelCountMean(frailty="gamma", cluster="c")
    model.fit(pd.DataFrame({"x": x, "c": cluster}), y)

    def loss(parameters):
        shape, mean = np.exp(-parameters[0]), np.exp(parameters[1] * x[:, None] + parameters[2:])
        seen, expected = (np.bincount(cluster, each.sum(axis=1)) for each in (counts, mean))
        mixed = gammaln(shape + seen) - gammaln(shape) + shape * np.log(shape)
        mixed -= (shape + seen) * np.log(shape + expected)
        return -mixed.sum() - (counts * np.log(mean)).sum()

    best = minimize(loss, np.zeros(5), jac="3-point").x
    assert model.converged_
    assert_allclose([np.log(model.frailty_variance_), *model.coef_], best[:2], atol=1e-4)


def test_times_under_a_wide_frailty_reach_the_maximum_of_a_closed_form():
    rng, cluster = np.random.default_rng(0), np.arange(300) // 6
    time = np.minimum(rng.exponential(2, 300) / rng.gamma(1 / 6, 6, 50)[cluster], 5.5)
    left, right = np.floor(time), np.where(time < 5, np.ceil(time), np.inf)
    model = ParametricIC("exponential", frailty="gamma", cluster="c")
    model.fit(pd.DataFrame({"c": cluster}), IntervalSurv.from_arrays(left, right))

    def loss(parameters):
        """By the binomial theorem, from the gamma's Laplace transform."""
        variance, rate, total = *np.exp(parameters), 0
        for lived, n_events in zip(
            np.bincount(cluster, left), np.bincount(cluster, right < np.inf), strict=True
        ):
            k = np.arange(n_events + 1)
            signed = (-1) ** k * comb(n_events, k)
            total -= np.log(signed @ (1 + variance * rate * (lived + k)) ** (-1 / variance))
        return total

    best = minimize(loss, np.zeros(2), jac="3-point")
    assert model.converged_
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-4)
    assert_allclose([np.log(model.frailty_variance_), -model.intercept_], best.x, atol=1e-3)


@pytest.mark.parametrize("sigma", [2, 2.6, 3.5])
def test_nodes_come_to_rest_beside_a_cliff(sigma):
    hazard = np.geomspace(0.1, 1e5, 200)

    def event_free(u):
        return -hazard * np.exp(Law("gamma", sigma).logs(u)[..., 0])

    nodes = Nodes.plain(200).adapted(event_free)
    assert_allclose(nodes.adapted(event_free).centre, nodes.centre, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["lognormal", "gengamma"])
def test_wide_windows_reach_the_maximum_of_the_plain_integral(name):
    rng, n = np.random.default_rng(0), 180
    width = rng.choice([2, 10, 50], n, p=[0.15, 0.25, 0.6])
    day = np.floor(rng.uniform(0, width) + 4 / rng.gamma(2, 0.5, n) ** 0.3)
    y = IntervalSurv.from_windows(np.zeros(n), width, day, day + 1)
    model = ParametricIC(name).fit(None, y)

    def log_likelihood(location, scale, shape=None):
        def share(delay):
            z = (np.log(delay.clip(1e-300)) - location) / scale
            if shape is None:
                return stats.norm.cdf(z)
            gamma = stats.gamma(shape**-2, scale=shape**2)
            return (gamma.cdf if shape > 0 else gamma.sf)(np.exp((shape * z).clip(max=700)))

        # All ends are whole days, so each row's integral is a sum of those over single days.
        points, weights = np.polynomial.legendre.leggauss(30)
        delay = np.arange(-1, day.max())[:, None] + (points + 1) / 2
        area = np.append(0, ((share(delay + 1) - share(delay)) @ weights / 2).cumsum())
        first, stop = (day - width + 1).clip(0).astype(int), day.astype(int) + 1
        return np.log((area[stop] - area[first]) / width).sum()

    estimate = [model.intercept_, model.scale_] + ([model.shape_] if name == "gengamma" else [])
    best = minimize(lambda values: -log_likelihood(*values), estimate, method="Nelder-Mead")
    assert model.converged_
    assert_allclose(model.log_likelihood_, [log_likelihood(*estimate), -best.fun], atol=1e-5)


def test_a_trial_step_stays_near_where_the_curvature_vanishes():
    """Far out the likelihood is all but straight, so a whole Newton step would be huge."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 200)
    time = rng.exponential(np.exp(-x))
    y = IntervalSurv.from_arrays(np.floor(time), np.ceil(time))
    problem = ParametricProblem(
        y=y,
        weight=np.ones(200),
        Z=x[:, None],
        penalty=np.zeros((1, 1)),
        family=Family("loglogistic", None, False),
        stratum=np.zeros(200, dtype=int),
    )
    objective, tried = problem.objective(), []

    class Watched:
        def __getattr__(self, name):
            return getattr(objective, name)

        def at(self, coef, increments):
            tried.append(np.append(coef, increments))
            return objective.at(coef, increments)

    far = problem.climb(Watched(), np.zeros(2), coef=np.array([20.0]))
    assert far.converged
    assert_allclose(far.point.coef, problem.solve().point.coef, atol=1e-7)
    assert np.abs(tried).max() < 100


# Pairs of visits, by the first state and then the second. Many go from 1 to 3.
COUNTS = [25029, 1182, 23231, 2130, 486, 1237, 718, 2250]
COUNTS += [10461, 643, 43579, 4220, 492, 1185, 2629, 8181]
WITHOUT_1_TO_3 = [(1, 2), (2, 1), (2, 4), (3, 1), (3, 4), (4, 2), (4, 3)]


def pairs_of_visits():
    rows = [(k, t, s + 1) for k in range(16) for t, s in zip((0, 2), divmod(k, 4), strict=True)]
    table = pd.DataFrame(rows, columns=["id", "t", "s"])
    return MultiStateSurv.from_visits(table, subject="id", time="t", state="s")[1]


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize(("n_init", "seed"), [(1, 0), (3, 0), (3, 1), (3, 2)])
def test_rates_that_run_to_infinity_are_no_maximum(copies, n_init, seed):
    model = MultiStateIC(WITHOUT_1_TO_3, n_init=n_init, random_state=seed)
    with pytest.warns(ConvergenceWarning, match=r"runs to infinity.*graph lacks, such as \(1, "):
        model.fit(None, pairs_of_visits(), copies * np.array(COUNTS))
    assert not model.converged_


def test_the_missing_move_is_named_and_gives_a_maximum():
    y = pairs_of_visits()
    with pytest.warns(ConvergenceWarning, match=r"graph lacks, such as \(1, 3\)"):
        MultiStateIC(WITHOUT_1_TO_3, n_init=10, random_state=3).fit(None, y, COUNTS)
    model = MultiStateIC([*WITHOUT_1_TO_3, (1, 3)]).fit(None, y, COUNTS)
    assert model.converged_
    assert model.predict_hazard_function(times=[1]).max() < 1


def test_an_exact_death_gains_nothing_from_an_absurd_rate(monkeypatch):
    """If the ill die at once, the density of a death is that of falling ill."""
    table = pd.DataFrame({"id": [0, 0, 1, 1], "t": [0, 1, 0, 1], "s": [0, 2, 0, 1]})
    y = MultiStateSurv.from_visits(table, subject="id", time="t", state="s", exact=[2])[1]
    problems, solve = [], MultiStateProblem.solve
    monkeypatch.setattr(
        MultiStateProblem, "solve", lambda self, *rest: problems.append(self) or solve(self, *rest)
    )
    with warnings.catch_warnings(action="ignore"):
        MultiStateIC([(0, 1), (1, 2)]).fit(None, y)
    for rate in (1e7, 1e12):
        point = problems[0].objective.at(np.empty(0), np.array([0.5, rate]))
        assert_allclose(point.terms.max(), np.log(0.5) - 0.5, atol=1e-5)
