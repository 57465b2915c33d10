"""Windows in an epidemic that grows or declines, against a peer and plain integrals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as laws
from scipy.integrate import quad

from icsurv import CoxPHIC, IntervalSurv, ParametricIC, impute, metrics, stats
from icsurv._models.parametric.alternatives import log_likelihoods
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.jets import Jet
from icsurv._models.parametric.problem import ParametricProblem
from icsurv.simulation import simulate
from oracles.epidemics import line_list

# pprimarycensored of primarycensored 1.3.0 with dexpgrowth, at TIMES. Its own error reaches 1.4e-5.
# Each case is a window's width, the growth and the deadline.
TIMES = np.array([0.5, 2, 4, 7, 10, 15])
CASES = [(1, 0.2, None), (7, 0.2, None), (7, -0.1, None), (7, 0.2, 15)]
PEER = {
    "lognormal": [
        [2.5e-07, 0.017881, 0.30715588, 0.76840133, 0.93259361, 0.99045449],
        [2e-08, 0.00130957, 0.03505001, 0.23142082, 0.61780063, 0.94691373],
        [5e-08, 0.00364814, 0.08361782, 0.39808165, 0.74288357, 0.96483237],
        [2e-08, 0.00138299, 0.037015, 0.24439483, 0.65243602, 1],
    ],
    "gamma": [
        [0.00426725, 0.17170565, 0.51823914, 0.83324737, 0.94957038, 0.99405159],
        [0.00030913, 0.01519792, 0.09135287, 0.36461362, 0.73224428, 0.9607859],
        [0.0009029, 0.03900409, 0.19152912, 0.53135954, 0.81791268, 0.97444805],
        [0.00032175, 0.01581822, 0.0950814, 0.37949518, 0.76213054, 1],
    ],
    "weibull": [
        [0.00582293, 0.15021562, 0.44031249, 0.77071522, 0.92616482, 0.99270063],
        [0.00042411, 0.01383634, 0.07868812, 0.32134875, 0.66680736, 0.94331715],
        [0.00122641, 0.03512939, 0.16379285, 0.47335935, 0.76448561, 0.96354795],
        [0.00044959, 0.01466775, 0.0834164, 0.34065822, 0.70687505, 1],
    ],
}
# The location and scale of meanlog 1.5 and sdlog 0.5, shape 2 and scale 2, shape 1.5 and scale 5.
LAWS = {"lognormal": (1.5, 0.5), "gamma": (np.log(4), 0.5**0.5), "weibull": (np.log(5), 1 / 1.5)}


def row_terms(y, name, location, scale):
    given = {"location": location, "log_scale": np.log(scale)}
    values = {key: Jet.of(np.full(len(y), own), 0) for key, own in given.items()}
    return log_likelihoods(y, Family(name, None, False), values)


@pytest.mark.parametrize("name", PEER)
def test_chances_match_primarycensored(name):
    zero = 0 * TIMES
    for (width, growth, deadline), peer in zip(CASES, PEER[name], strict=True):
        y = IntervalSurv.from_windows(
            zero, zero + width, zero, TIMES, growth=growth, deadline=deadline
        )
        assert_allclose(np.exp(row_terms(y, name, *LAWS[name])), peer, rtol=0, atol=1.5e-5)


def plain_term(law, width, opens, closes, deadline, growth):
    def integral(function):
        def tilted(origin):
            return np.exp(growth * (origin - width * (growth > 0))) * function(origin)

        kinks = [own for own in (opens, closes, deadline) if 0 < own < width]
        return quad(tilted, 0, width, points=kinks or None, epsabs=0, epsrel=1e-9, limit=200)[0]

    def chance(origin):
        if opens == closes:
            return law.pdf(opens - origin) if origin < opens else 0
        return law.cdf(closes - origin) - law.cdf(opens - origin)

    return np.log(integral(chance) / integral(lambda origin: law.cdf(deadline - origin)))


@pytest.mark.parametrize("growth", [-140, -0.3, -1e-300, 1e-12, 0.2, 140])
def test_every_kind_of_row_is_a_plain_integral(growth):
    """The delay's density is infinite at 0."""
    rows = [
        (7, 9, 10, 12),
        (7, 3, 4, 5),
        (7, 9, 9, np.inf),
        (7, 3, 3, 20),
        (1e-4, 9, 9, 20),
        (7, 5, np.inf, np.inf),
    ]
    width, opens, closes, deadline = np.transpose(rows)
    y = IntervalSurv.from_windows(0 * width, width, opens, closes, deadline=deadline, growth=1)
    y["growth"] = growth  # the builder allows the steepest only in a minority of rows
    expected = [plain_term(laws.weibull_min(0.7, scale=5), *row, growth) for row in rows]
    assert_allclose(row_terms(y, "weibull", np.log(5), 1 / 0.7), expected, rtol=0, atol=1e-7)


def varied(n=80):
    """Rates of both signs and 0; exact origins and events; rows without a deadline or an event."""
    rng = np.random.default_rng(0)
    x, growth, width = rng.normal(size=n), rng.choice([-0.4, 0, 0.3], n), rng.choice([0, 2, 7], n)
    event = width * rng.random(n) + rng.gamma(4, 1, n) * np.exp(0.3 * x)
    event[rng.random(n) < 0.3] = np.inf
    is_exact, waits = rng.random(n) < 0.3, event > 30
    opens = np.where(waits, 30, np.where(is_exact, event, np.floor(event)))
    closes = np.where(waits, np.inf, np.where(is_exact, event, opens + 1))
    deadline = np.where(rng.random(n) < 0.3, np.maximum(closes, 12), np.inf)
    y = IntervalSurv.from_windows(0 * x, width, opens, closes, deadline=deadline, growth=growth)
    return x[:, None], y, rng.integers(1, 4, n)


def test_derivatives_with_a_cure_covariates_and_weights_are_finite_differences():
    X, y, weight = varied()
    model = ParametricIC("gamma", cure=True)
    problem = model._refit(X, y, weight)[1].problem
    assert isinstance(problem, ParametricProblem)
    objective, here = problem.objective(), np.array([0.2, -0.1, 1.2, -0.5, -0.7])

    def at(values):
        point = objective.at(values[:2], values[2:])
        return np.r_[point.value, point.coef_gradient, point.gain - point.cost]

    slopes = np.array([(at(here + step) - at(here - step)) / 2e-4 for step in 1e-4 * np.eye(5)])
    curvature = objective.at(here[:2], here[2:]).curvature(np.ones(3, dtype=bool))
    assert_allclose(at(here)[1:], slopes[:, 0], rtol=1e-5)
    assert_allclose(curvature.dense(), -slopes[2:, 3:], rtol=1e-4, atol=1e-4)


def test_a_chance_near_the_smallest_float_has_derivatives():
    """Some node of a wide window often has one, and a NaN there would end the search."""
    log_hazard = np.log([1e-310])
    found = Jet.of(log_hazard, 1, 0).exp().log_chance()
    assert_allclose(np.r_[found.value, found.first[0]], [log_hazard[0], 1])
    assert_allclose(found.second, 0, atol=1e-9)


def test_weights_are_copies_and_rows_that_differ_only_in_growth_stay_apart():
    ends = line_list(np.random.default_rng(0), 600, 0.2, 7)
    growth, weight = np.resize([0.3, 0.1], 600), np.resize([1, 2, 3], 600)
    y = IntervalSurv.from_windows(*ends, deadline=42, growth=growth)
    model = ParametricIC("lognormal").fit(None, y.repeat(weight))
    expected = weight @ row_terms(y, "lognormal", model.intercept_, model.scale_)
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-4)
    assert model.score(None, y, weight) == pytest.approx(expected / weight.sum(), abs=1e-3)
    weighted = ParametricIC("lognormal").fit(None, y, weight)
    assert_allclose(weighted.summary(), model.summary(), rtol=1e-5)


@pytest.mark.parametrize(("growth", "width"), [(0.2, 7), (0.2, 14), (-0.15, 14)])
def test_the_stated_growth_finds_the_true_delays(growth, width):
    ends = line_list(np.random.default_rng(0), 20_000, growth, width)
    y = IntervalSurv.from_windows(*ends, deadline=42, growth=growth)
    shares = [0.05, 0.5, 0.95]
    found, lower, upper = (
        ParametricIC("lognormal").fit(None, y).predict_quantile(None, shares, level=0.999)
    )
    truth = laws.lognorm(0.45, scale=5).ppf(shares)
    assert ((lower < truth) & (truth < upper)).all()
    assert_allclose(found[0], truth, rtol=0.1)


def test_growth_is_per_unit_of_the_dates():
    ends = line_list(np.random.default_rng(0), 200, 0.2, 7)
    dates = [pd.Timestamp("2024-02-20") + pd.to_timedelta(own, "D") for own in ends]
    in_days, in_weeks = (
        ParametricIC().fit(
            None, IntervalSurv.from_windows(*dates, deadline=np.inf, growth=growth, unit=unit)
        )
        for growth, unit in [(0.2, "days"), (1.4, "weeks")]
    )
    assert_allclose(7 * in_weeks.predict_quantile(), in_days.predict_quantile(), rtol=1e-6)


def test_the_target_holds_its_growth_and_one_without_has_no_such_field():
    ends = [0, 7], [7, 14], [8, 15], [9, 16]
    y = IntervalSurv.from_windows(*ends, growth=pd.Series([0.2, -0.1]))
    assert pickle.loads(pickle.dumps(y.copy()[::-1]))["growth"].tolist() == [-0.1, 0.2]
    plain = IntervalSurv.from_windows(*ends)
    assert plain.dtype.names == ("left", "right", "entry", "deadline", "opens", "width")
    assert IntervalSurv.from_windows(*ends, growth=0).tobytes() == plain.tobytes()


@pytest.mark.parametrize(
    ("growth", "message"),
    [
        ([0.1, np.nan], "growth is missing or infinite in row 1"),
        (np.inf, "growth is missing or infinite"),
        (None, "growth is missing or infinite"),
        ([0.1], "origins has 2, growth has 1"),
        ([[0.1, 0.1]], "growth must be one-dimensional"),
        ("fast", "growth"),
        (True, "not True or False"),
        (8, "in rows 0, 1.* per unit of these times.* not as a percentage"),
        ([0, -200], "beyond ±1000 in row 1"),
        (pd.Series([0.1, 0.2], index=[1, 0]), "same labels in different orders"),
    ],
)
def test_a_bad_growth_is_refused(growth, message):
    with pytest.raises(ValueError, match=message):
        IntervalSurv.from_windows(pd.Series([0, 7]), [7, 14], [8, 15], [9, 16], growth=growth)


def test_whatever_cannot_use_the_growth_refuses_the_target():
    X, y, _ = varied()
    model = ParametricIC(cure=True).fit(X, y)
    for call in [
        lambda: CoxPHIC().fit(X, y),
        lambda: impute.midpoint(y),
        lambda: metrics.concordance_index(y, X[:, 0]),
        lambda: stats.martingale_residuals(model, X, y),
        lambda: stats.observed_expected(model, X, y, [2]),
    ]:
        with pytest.raises(ValueError, match="deadline or an uncertain origin"):
            call()


def test_the_evidence_has_the_scores_of_the_likelihood():
    X, y, weight = varied()
    model, solved = ParametricIC("gamma", cure=True)._refit(X, y, weight)
    evidence, fitted = model._evidence(X, y, solved), stats.parameters(model)[0]

    def terms(values):
        moved = stats.with_parameters(model, values)
        curves = moved._general(moved._read_covariates(X)[1])
        return log_likelihoods(y, curves.family, curves.variables())

    slopes = [(terms(fitted + step) - terms(fitted - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(evidence.fitted, np.transpose(slopes), atol=1e-4)


def test_diagnose_flags_a_wrong_growth_and_a_wrong_distribution():
    ends = line_list(np.random.default_rng(0), 1200, 0.2, [1, 14])

    def flags(distribution, growth):
        y = IntervalSurv.from_windows(*ends, deadline=42, growth=growth)
        table = stats.diagnose(ParametricIC(distribution), None, y)
        assert not table["remedy"].str.contains("Cox").any()
        return table.loc[table["flagged"], "check"].tolist()

    assert flags("lognormal", 0.2) == []
    assert "growth" in flags("lognormal", 0)
    assert "baseline_form" in flags("weibull", 0.2)


@pytest.mark.parametrize("growth", [0.2, 0, -0.1])
def test_a_simulated_epidemic_has_its_growth_and_the_models_delays(growth):
    ends = line_list(np.random.default_rng(0), 300, 0, 1)
    model = ParametricIC("lognormal").fit(None, IntervalSurv.from_windows(*ends, deadline=42))
    table = simulate(model, None, until=42, growth=np.full(3000, growth), random_state=0)
    origin, time, is_ill = table["origin"], table["time"], table["status"] == 1
    share = np.expm1(growth * origin) / np.expm1(growth * 42) if growth else origin / 42
    assert laws.kstest(share, "uniform").pvalue > 1e-3
    assert_allclose((origin + time)[~is_ill], 42)
    law = laws.lognorm(model.scale_, scale=np.exp(model.intercept_))
    assert laws.kstest((law.cdf(time) / law.cdf(42 - origin))[is_ill], "uniform").pvalue > 1e-3
    with pytest.raises(ValueError, match="growth needs until"):
        simulate(model, None, [1, 2], growth=[growth])


def test_one_very_wide_window_may_be_steep():
    y = IntervalSurv.from_windows([-365, 0, 0], [7, 7, 7], [8, 8, 8], [9, 9, 9], growth=0.2)
    assert y["width"][0] == 372


def test_a_chance_that_rounds_to_zero_leaks_no_warning():
    ends = line_list(np.random.default_rng(0), 100, 0.08, 28, on_grid=False, median=20, spread=0.3)
    y = IntervalSurv.from_windows(*ends, deadline=42, growth=0.08)
    assert ParametricIC("lognormal").fit(None, y).converged_
