"""Hypothesis tests and profile intervals. Their sizes are measured in benchmarks/."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from sksurv.compare import compare_survival
from sksurv.util import Surv

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    Turnbull,
    stats,
)
from icsurv.datasets import (
    make_additive_hazards,
    make_cox_aalen,
    make_illness_death,
    make_panel_counts,
)
from oracles.designs import in_other_units, simulate


def score_statistic(value, estimate, tested):
    """U' I^-1 U in the parameters numbered `tested`, by finite differences."""
    steps = 2e-4 * np.eye(len(estimate))
    slope = np.array([value(estimate + step) - value(estimate - step) for step in steps]) / 4e-4
    signs = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    hessian = [
        [sum(a * b * value(estimate + a * one + b * other) for a, b in signs) for one in steps]
        for other in steps
    ]
    return (
        slope[tested]
        @ np.linalg.inv(np.array(hessian) / -1.6e-7)[np.ix_(tested, tested)]
        @ slope[tested]
    )


def test_logrank_on_right_censored_data_is_the_ordinary_one():
    rng = np.random.default_rng(0)
    group = rng.choice(list("abc"), 200)
    y = Surv.from_arrays(np.arange(200) % 4 > 0, rng.exponential(1 + (group == "a") / 2))
    result = stats.logrank_test(y, group)
    # Each event adds a share 1 - 1/r of the hypergeometric variance of r subjects at risk.
    assert compare_survival(y, group)[0] < result.statistic < 1.05 * compare_survival(y, group)[0]
    assert_allclose(result.pvalue, chi2.sf(result.statistic, 2))


@pytest.mark.parametrize("options", [{"grid": True}, {"delayed": 0.3}, {"exact": 0.2}])
def test_logrank_is_the_score_test_of_suns_logistic_model(options):
    X, y = simulate(60, **options)
    pooled, group = Turnbull().fit(None, y), X["site"].to_numpy()
    times, masses = pooled.intervals_[pooled.masses_ > 0, 1], pooled.masses_[pooled.masses_ > 0]
    hazard = (masses / masses[::-1].cumsum()[::-1])[:-1]
    left = np.maximum(y["left"], y["entry"])[:, None] - 1e-12 * (y["left"] == y["right"])[:, None]

    def value(parameters):
        increments = np.logaddexp(0, np.r_[0, parameters[:2]][group, None] + parameters[2:])
        increments = np.column_stack([increments, np.full(60, 1e3)])
        entry, start, stop = (
            (increments * (times <= end)).sum(axis=1)
            for end in (y["entry"][:, None], left, y["right"][:, None])
        )
        return np.sum(entry + np.log(np.exp(-start) - np.exp(-stop)))

    expected = score_statistic(value, np.r_[0, 0, np.log(hazard / (1 - hazard))], [0, 1])
    assert_allclose(stats.logrank_test(y, group).statistic, expected, rtol=1e-4)


def test_panel_test_on_a_common_grid_compares_the_total_counts():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=80)
    counts = rng.poisson(rng.gamma(1, 1 + group)[:, None], (80, 3))
    y = PanelCounts.from_arrays([[1, 2, 3]] * 80, counts, cumulative=False)
    terms = (group - group.mean()) * (counts.sum(axis=1) - counts.sum(axis=1).mean())
    assert_allclose(stats.panel_count_test(y, group).statistic, terms.sum() ** 2 / (terms @ terms))


@pytest.mark.parametrize(
    ("test", "y"),
    [
        (stats.logrank_test, simulate(90)[1]),
        (stats.panel_count_test, make_panel_counts(90, random_state=0)[1]),
    ],
    ids=["logrank", "panel"],
)
def test_group_tests_ignore_labels_and_take_weights_as_copies(test, y):
    rng = np.random.default_rng(0)
    group, weight = rng.integers(3, size=90), rng.integers(3, size=90)
    rows = rng.permutation(np.arange(90).repeat(weight))
    assert_allclose(
        test(y, group, weight), test(y[rows], np.array(list("zxy"))[group[rows]]), rtol=1e-6
    )
    with pytest.raises(ValueError, match="must have 2 to"):
        test(y, np.ones(90))
    with pytest.raises(ValueError, match="groups is missing in row 0"):
        test(y, [None, *group[1:]])


@pytest.mark.parametrize(
    ("model", "data", "dropped"),
    [
        (CoxPHIC(), make_cox_aalen(200, random_state=0), ["w", "z2"]),
        (CoxAalenIC(additive="w"), make_cox_aalen(200, random_state=0), ["z2"]),
        (AdditiveHazardsIC(), make_additive_hazards(400, random_state=0), ["z1"]),
        (IllnessDeathSieve(), make_illness_death(200, random_state=0), ["z"]),
    ],
    ids=["cox", "aalen", "additive", "illness-death"],
)
@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
def test_likelihood_ratio_equals_that_of_two_fits(model, data, dropped):
    X, y = data
    result = stats.likelihood_ratio_test(model, X, y, dropped)
    assert not hasattr(model, "coef_")
    whole, n_coef = model.fit(X, y).log_likelihood_, model.coef_.size
    statistic = 2 * (whole - model.fit(X.drop(columns=dropped), y).log_likelihood_)
    assert_allclose(result, (statistic, chi2.sf(statistic, n_coef - model.coef_.size)), rtol=1e-6)


def test_illness_death_coefficients_are_named_by_transition():
    X, y = make_illness_death(200, random_state=0)
    whole, part = (IllnessDeathSieve(transitions=own).fit(X, y) for own in (None, {"02": []}))
    result = stats.likelihood_ratio_test(whole, X, y, ("02", "z"))
    assert_allclose(result.statistic, 2 * (whole.log_likelihood_ - part.log_likelihood_))
    table = stats.profile_intervals(IllnessDeathSieve(shared={"z": ["01", "02"]}), X, y)
    assert (table.iloc[0] == table.iloc[1]).all()
    assert list(table.index) == list(whole.summary().index)


def test_profile_limits_are_where_the_partial_likelihood_falls_by_the_quantile():
    rng = np.random.default_rng(0)
    z = rng.normal(size=25)
    time = rng.exponential(np.exp(-z))
    table = stats.profile_intervals(
        CoxPHIC(), z[:, None], IntervalSurv.from_arrays(time, time), 0.9
    )
    ordered, (coef, lower, upper, pvalue) = z[np.argsort(-time)], table.iloc[0]

    def ratio(value):
        terms = [own * ordered - np.logaddexp.accumulate(own * ordered) for own in (coef, value)]
        return 2 * (terms[0] - terms[1]).sum()

    assert lower < coef < upper
    assert_allclose([ratio(lower), ratio(upper)], chi2.ppf(0.9, 1), rtol=1e-5)
    assert_allclose(pvalue, chi2.sf(ratio(0), 1), rtol=1e-6)


def test_profile_limits_approach_walds():
    X, y = make_additive_hazards(3000, random_state=0)
    table, wald = stats.profile_intervals(AdditiveHazardsIC(), X, y), AdditiveHazardsIC().fit(X, y)
    assert_allclose(table[["lower", "upper"]], wald.summary().iloc[:, 3:5], atol=0.005)


def test_proportional_hazards_test_is_the_score_test_of_a_trend():
    X, y = simulate(150, exact=0.3, delayed=0.3)
    X, model = X[["z1", "z2"]] + [0, 9], CoxPHIC(baseline="sieve", knots=[0.4, 0.8, 1.5])
    knots, Z = model.fit(X, y).knots_, X.to_numpy() - [0, 9]
    rates = np.diff(model.predict_cumulative_hazard_function(X[:1] * 0 + [0, 9], times=knots)[0])
    left, exact = np.maximum(y["left"], y["entry"]), y["left"] == y["right"]
    entry, start, stop = (
        ((end[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
        for end in (y["entry"], left, y["right"])
    )
    piece = np.eye(4)[knots.searchsorted(y["right"][exact]) - 1]
    for j, statistic in enumerate(stats.proportional_hazards_test(model, X, y)["statistic"]):

        def value(parameters, j=j):
            predictor = (Z @ parameters[1:3])[:, None] + parameters[0] * Z[:, [j]] * np.arange(4)
            growth = np.exp(predictor + parameters[3:])
            within = -np.expm1(-(growth * (stop - start)).sum(axis=1))
            within[exact] = (growth[exact] * piece).sum(axis=1)
            return np.log(within[np.isfinite(y["right"])]).sum() - (growth * (start - entry)).sum()

        expected = score_statistic(value, np.r_[0, model.coef_, np.log(rates)], [0])
        assert_allclose(statistic, expected, rtol=1e-3)


def test_additive_effect_tests_tell_none_from_constant_from_changing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(4000, 3)), columns=["none", "constant", "rising"])
    rate, hazard = 0.3 + 0.5 * X["constant"], rng.exponential(size=4000)
    time = 2 * hazard / (rate + np.sqrt(rate**2 + 2 * X["rising"] * hazard))
    y = IntervalSurv.from_arrays(
        np.minimum(np.floor(4 * time) / 4, 2), np.where(time < 2, np.ceil(4 * time) / 4, np.inf)
    )
    model = CoxAalenIC(additive=list(X))
    zero, constant = (
        stats.additive_effect_test(model, X, y, null) for null in ("zero", "constant")
    )
    assert list(zero["pvalue"] < 1e-3) == [False, True, True]
    assert list(constant["pvalue"] < 1e-3) == [False, False, True]
    assert_allclose(
        stats.additive_effect_test(model, 5 - 9 * X, in_other_units(y, 1e6)), zero, rtol=1e-5
    )


def test_unsuitable_models_are_refused():
    X, y = make_cox_aalen(100, random_state=0)
    for call, error, message in [
        (
            lambda: stats.likelihood_ratio_test(CoxPHIC(), X, y, "age"),
            ValueError,
            "Unknown coefficient",
        ),
        (lambda: stats.profile_intervals(CoxPHIC(alpha=1), X, y), ValueError, "alpha=0"),
        (lambda: stats.profile_intervals(PanelCountMean(), X, y), TypeError, "working one"),
        (
            lambda: stats.proportional_hazards_test(Turnbull(), X, y),
            TypeError,
            "CoxPHIC, CoxAalenIC",
        ),
        (lambda: stats.proportional_hazards_test(CoxPHIC(knots=[]), X, y), ValueError, "2 or more"),
        (lambda: stats.additive_effect_test(CoxAalenIC(), X, y), ValueError, "no additive"),
    ]:
        with pytest.raises(error, match=message):
            call()
