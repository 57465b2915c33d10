"""Predictions, scores and checks that once looked right and were not."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import gamma

from icsurv import (
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    ParametricIC,
    Trajectory,
    TransformationIC,
    Turnbull,
    metrics,
    plot,
    stats,
)
from oracles.cohorts import build, cohort, curves
from oracles.trials import bracket, trial

strict = pytest.mark.filterwarnings("error:times reaches")


def seen(visits, time, entry=None):
    left, right = bracket(visits, time)
    return IntervalSurv.from_arrays(
        left if entry is None else np.maximum(left, entry), right, entry
    )


@pytest.mark.parametrize("baseline", ["step", "sieve", "smooth"])
def test_time_effects_do_not_depend_on_a_covariates_zero(baseline):
    rng = np.random.default_rng(0)
    z, level = rng.normal(0, 5, 3000), rng.exponential(size=3000)
    rate = 0.15 * np.exp(0.1 * z)
    time = np.where(level < 3 * rate, level / rate, 3 + (level - 3 * rate) / 0.15)
    y, found = seen(rng.uniform(0.5, 1.5, (3000, 10)).cumsum(axis=1), time), []
    for shift in (0, 60, 2010):
        X = pd.DataFrame({"z": z + shift})
        model = CoxPHIC(baseline=baseline, time_effects={"z": [3]}).fit(X, y)
        found.append(
            np.r_[model.coef_, model.standard_errors_, curves(model, X[:2], [2, 5]).ravel()]
        )
        assert_allclose(model.predict(0 * X[:1]), 0)
    assert_allclose(found[1:], found[:1] * 2, rtol=1e-6)
    assert_allclose(model.coef_, [0.1, 0], atol=0.02)


@pytest.mark.parametrize("name", ["CoxPHIC", "IllnessDeathSieve"])
def test_time_effects_do_not_depend_on_a_factors_first_level(name):
    X, y = cohort(name, 600)
    X = X[["site"]].astype("category")
    other = X.assign(site=X["site"].cat.reorder_categories(["south", "north"]))
    options = {"baseline": "smooth", "knots": None, "time_effects": {"site": [0.9]}}
    first, second = (build(name, **options).fit(own, y) for own in (X, other))
    assert_allclose(first.coef_, -second.coef_, atol=2e-3)


def test_the_baseline_of_time_effects_is_the_curve_at_zero():
    X, y = cohort("CoxPHIC")
    model = CoxPHIC(baseline="sieve", time_effects={"z": [0.9]}).fit(X[["z"]] + 1, y)
    times = [0.5, 0.9, 1.7]
    expected = model.predict_cumulative_hazard_function(0 * X[["z"]][:1], times=times, level=0.9)
    assert_allclose(
        np.ravel(model.cumulative_regression_functions(times, level=0.9)), np.ravel(expected)
    )


@pytest.fixture(scope="module")
def short_site():
    rng = np.random.default_rng(0)
    visits = rng.uniform(0.3, 0.7, (2000, 20)).cumsum(axis=1)
    visits[1000:][visits[1000:] > 3] = np.nan
    return pd.DataFrame({"site": np.repeat(["A", "B"], 1000)}), seen(
        visits, rng.exponential(1 / 0.15, 2000)
    )


@pytest.mark.parametrize(
    "model",
    [CoxPHIC(baseline=kind, strata="site") for kind in ("step", "sieve", "smooth")]
    + [CoxAalenIC(additive="site", baseline="sieve"), TransformationIC(strata="site")],
    ids=repr,
)
@strict
def test_a_short_stratum_or_level_has_its_own_last_time(model, short_site):
    X, y = short_site
    model.fit(X, y)
    assert curves(model, X[:1], [9]) == pytest.approx(0.26, abs=0.05)
    for ask in (
        lambda: curves(model, X[-1:], [9]),
        lambda: model.predict_survival_function(X[-1:]),
        lambda: model.predict_restricted_mean_times(X[-1:], [9]),
        lambda: stats.marginal_contrast(model, X, "site", times=[9], level=None),
    ):
        with pytest.warns(
            UserWarning, match=r"last observed time of 2\.99\d+ in the stratum or group"
        ):
            ask()
    assert np.isinf(model.predict_quantile(X.iloc[[0, -1]])[:, 0]).tolist() == [False, True]
    lines = plot.survival_curves(model, X.iloc[[0, -1]], ax=Figure().subplots()).lines
    assert lines[1].get_xdata().max() < 3 < 9 < lines[0].get_xdata().max()


def test_a_function_warns_past_the_data(short_site):
    (function,) = Turnbull().fit(*short_site).predict_survival_function()
    with pytest.warns(UserWarning, match="times reaches 30, past the last observed time"):
        function(30)


@strict
def test_progression_is_extrapolated_after_the_scans_end_though_deaths_go_on():
    _, y = trial(np.random.default_rng(0), "None", n=2000)
    late = (y["right"] > 230) & (y["left"] >= 221)
    y["left"][late], y["right"][late] = 221, np.inf
    model = IllnessDeathSieve(knots=[]).fit(None, y[y["right"].clip(max=230) >= y["left"]])
    model.predict_survival_function(times=[600])
    for ask in (
        lambda: model.predict_survival_function(times=[600], endpoint="progression_free"),
        lambda: model.predict_state_probabilities(None, [600]),
    ):
        with pytest.warns(UserWarning, match="last observed time of 227 without progression"):
            ask()
    leaving = model.predict_hazard_function(times=[100])[0, 0, :2].sum()
    share = model.predict_lifetime().loc[(0, "lifetime_risk"), "extrapolated"]
    assert share == pytest.approx(np.exp(-227 * leaving))


@pytest.mark.filterwarnings("ignore:Next to nobody")
def test_a_short_stratums_lifetime_says_how_much_is_extrapolated():
    X, y = cohort("IllnessDeathSieve", 1000)
    short = (X["site"] == "north").to_numpy()
    cut = short & (y["time"] > 0.6)
    y["right"][short & (y["right"] > 0.6)] = np.inf
    y["left"][short] = y["left"][short].clip(max=0.6)
    y["time"][cut], y["death"][cut] = 0.6, False
    model = IllnessDeathSieve(knots=[], strata="site").fit(X[["site"]], y)
    row = pd.DataFrame({"site": ["north"]})
    found = model.predict_lifetime(row).loc[(0, "life_expectancy")]
    within = model.predict_restricted_mean_times(row, [0.6])[0, 0, :2].sum()
    assert found["extrapolated"] == pytest.approx(1 - within / found["estimate"])
    assert found["extrapolated"] > 0.5


def test_scores_on_the_age_scale_use_only_those_who_could_be_followed():
    def hazard(age):
        return 0.02 * np.expm1((age - 55) / 8)

    rng = np.random.default_rng(0)
    entry, risk = rng.uniform(65, 85, 10_000), np.exp(0.7 * rng.normal(size=10_000))
    time = 55 + 8 * np.log1p((hazard(entry) + rng.exponential(1 / risk)) / 0.02)
    y, near = seen(entry[:, None] + [2, 4], time, entry), (entry >= 78) & (entry <= 82)
    for factor in (1, 2):
        curve = np.exp(-factor * risk * (hazard(82) - hazard(entry)).clip(0))
        with pytest.warns(UserWarning, match="entered too early.*from 78 on.*since_entry=True"):
            found = metrics.brier_score(y, curve, [82])
        assert found == pytest.approx(np.mean(((time > 82) - curve)[near] ** 2), abs=0.008)
        curve = np.exp(-factor * risk * (hazard(entry + 4) - hazard(entry)))
        found = metrics.brier_score(y, curve, [4], since_entry=True)
        assert found == pytest.approx(np.mean(((time > entry + 4) - curve) ** 2))
    with pytest.raises(ValueError, match="Next to nobody was followed until time 95"):
        metrics.cumulative_dynamic_auc(y, risk, [95])


def test_the_checks_pass_a_true_model_with_trajectories_and_fail_one_without():
    rng = np.random.default_rng(0)
    start, level = rng.uniform(0, 2, 3000), rng.exponential(size=3000)
    time = np.where(level < 0.2 * start, level / 0.2, start + (level - 0.2 * start) / 0.8)
    X = pd.DataFrame({"x": [Trajectory([0, own], [0, 1]) for own in start]})
    y = seen(rng.uniform(0.2, 0.6, (3000, 10)).cumsum(axis=1), time)
    model = CoxPHIC(baseline="smooth").fit(X, y)
    assert_allclose(stats.observed_expected(model, X, y, [3]), np.mean(time > 3), atol=0.02)
    points = plot.calibration(model, X, y, 3, ax=Figure().subplots()).lines[0].get_data()
    assert_allclose(points, np.mean(time <= 3), atol=0.02)
    never = pd.DataFrame({"x": [Trajectory([0], [0])] * 3000})
    assert np.ptp(stats.observed_expected(model, never, y, [3]).to_numpy()) > 0.2


def test_dropout_by_risk_does_not_condemn_a_true_model():
    rng = np.random.default_rng(0)
    X, visits = rng.integers(2, size=(8000, 1)), rng.uniform(0.1, 0.3, (8000, 15)).cumsum(axis=1)
    visits[visits > 0.3 + rng.exponential(np.where(X, 0.4, 50))] = np.nan
    y = seen(visits, rng.exponential(np.where(X[:, 0], 1, 8)))
    model = CoxPHIC(baseline="smooth").fit(X, y)
    observed, expected = stats.observed_expected(model, X, y, [2]).iloc[0]
    assert observed == pytest.approx(expected, abs=0.02)
    assert observed > curves(model, X, [2]).mean() + 0.08


def test_the_concordance_reads_a_history_at_the_subjects_own_entry():
    rng = np.random.default_rng(0)
    entry, (old, z) = np.append(0.01, rng.uniform(1, 5, 999)), rng.normal(size=(2, 1000))
    y = seen(entry[:, None] + np.arange(1, 9) / 4, entry + rng.exponential(np.exp(-z)), entry)
    X = pd.DataFrame({"x": [Trajectory([0, t], v) for t, *v in zip(entry, old, z, strict=True)]})
    found = metrics.get_scorer("concordance_index")(CoxPHIC(baseline="smooth").fit(X, y), X, y)
    assert found == pytest.approx(metrics.concordance_index(y, z))


def test_weights_are_scale_free_in_scores_and_not_forgotten_in_averages():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.normal(size=1000), "arm": rng.integers(2, size=1000)})
    y = seen(rng.uniform(0, 2, (1000, 1)), rng.exponential(np.exp(-X["z"].to_numpy())))
    weight = np.where(X["z"] > 0, 400.0, 50.0)
    model = CoxPHIC(baseline="smooth", weight_type="sampling").fit(X, y, weight)
    for name in ("cumulative_dynamic_auc", "neg_brier_score"):
        scorer = metrics.get_scorer(name, times=[0.7])
        assert np.ptp([scorer(model, X, y, weight / by) for by in (1, 225, 1e6)]) < 1e-8
    for ask in (
        lambda: stats.marginal_contrast(model, X, "arm", times=[0.7]),
        lambda: stats.observed_expected(model, X, y, [0.7]),
        lambda: stats.proportional_hazards_test(model, X, y),
        lambda: plot.calibration(model, X, y, 0.7, ax=Figure().subplots()),
    ):
        with pytest.warns(UserWarning, match="fitted with weights.*Pass the weights"):
            ask()


@pytest.mark.parametrize(
    ("distribution", "shape", "mean"),
    [
        ("weibull", 10, lambda s: gamma(1 + s)),
        ("weibull", 0.3, lambda s: gamma(1 + s)),
        ("weibull", 200, lambda s: gamma(1 + s)),
        ("lognormal", 0.5, lambda s: np.exp(s**2 / 2)),
        ("loglogistic", 2, lambda s: np.pi * s / np.sin(np.pi * s)),
        ("loglogistic", 0.88, lambda s: np.pi * s / np.sin(np.pi * s)),
        ("loglogistic", 0.4, lambda s: np.inf),
    ],
)
def test_an_endless_horizon_gives_the_mean(distribution, shape, mean):
    time = 60 * np.random.default_rng(0).weibull(shape, 300)
    model = ParametricIC(distribution).fit(None, IntervalSurv.from_arrays(time, time))
    expected = np.exp(model.intercept_) * mean(model.scale_)
    found = np.ravel(model.predict_restricted_mean_times(None, [np.inf], level=0.9))
    assert found[0] == pytest.approx(expected, rel=1e-5)
    assert found[1] < expected < found[2] or np.isinf(expected)
    if distribution != "loglogistic":
        assert model.predict_restricted_mean_times(None, [1e12]) == pytest.approx(
            expected, rel=1e-5
        )


def test_a_restricted_mean_does_not_depend_on_other_rows_or_horizons():
    time = 60 * np.random.default_rng(0).weibull(10, 300)
    y = IntervalSurv.from_arrays(
        np.minimum(time // 1, 64), np.where(time < 64, time // 1 + 1, np.inf)
    )
    model, grid = ParametricIC().fit(np.arange(300)[:, None] % 2, y), np.linspace(63, 100, 20_001)
    expected = np.trapezoid(curves(model, [[0]], grid, start=63)[0], grid)
    mean = model.predict_restricted_mean_times
    assert_allclose(
        [mean([[0]], [1e9], start=63)[0, 0], mean([[0], [0]], [5, 1e3], start=[0, 63])[1, 1]],
        expected,
        rtol=1e-6,
    )


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_endless_times_in_states_and_of_a_sieve_and_a_step(clock):
    model = IllnessDeathSieve(knots=[], clock=clock).fit(None, cohort("IllnessDeathSieve")[1])
    ill, dead, later = model.predict_hazard_function(times=[1])[0, 0]
    expected = np.array([1, ill / later]) / (ill + dead)
    found = model.predict_restricted_mean_times(None, [1e9, np.inf])[0]
    assert_allclose(found[:, :2], [expected] * 2, rtol=1e-4)
    assert found[1, 2] == np.inf
    y = cohort("CoxPHIC")[1]
    sieve = CoxPHIC(baseline="sieve", knots=[]).fit(None, y)
    assert sieve.predict_restricted_mean_times(None, [np.inf]) == pytest.approx(
        1 / sieve.predict_hazard_function(times=[1])
    )
    level = Turnbull().fit(None, IntervalSurv.from_arrays([1, 2], [1, None]))
    assert level.predict_restricted_mean_times(None, [np.inf]) == np.inf


@strict
def test_complete_data_have_a_mean_and_no_warning():
    model = Turnbull().fit(None, IntervalSurv.from_arrays([1, 2, 6], [1, 2, 6]))
    assert model.predict_restricted_mean_times(None, [np.inf], level=0.9)[0] == pytest.approx(3)


@strict
def test_the_later_data_answer_a_start_after_an_empty_risk_set():
    y = IntervalSurv.from_arrays([2, 5, 6, 7, 8], [2, 5, 6, 7, np.inf], entry=[1, 3, 3, 3, 3])
    with pytest.warns(UserWarning, match="degenerate.*Predict from a start after"):
        model = Turnbull().fit(None, y)
    later = Turnbull().fit(None, y[1:])
    assert model.predict_survival_function(times=[5.5], start=3) == pytest.approx(0.75)
    for ask in (
        lambda own: own.predict_quantile(q=0.4, start=3, level=0.8),
        lambda own: own.predict_restricted_mean_times(None, [7.5], start=3, level=0.8),
    ):
        assert_allclose(ask(model), ask(later), rtol=1e-6)
    assert stats.group_table(y, np.ones(5), start=3)["restricted_mean"].item() == pytest.approx(3.5)
    ended = Turnbull().fit(None, IntervalSurv.from_arrays([1, 4, 4], [1, 5, 9]))
    with pytest.raises(ValueError, match="already 0 at start"):
        ended.predict_survival_function(times=[7], start=6)


def test_a_reset_clocks_hazard_is_the_slope_of_its_cumulative():
    X, y = cohort("IllnessDeathSieve", 600, delayed=True)
    model = IllnessDeathSieve(clock="reset", knots=[], time_effects={"z": [11]}).fit(X[["z"]], y)
    # These are lengths of stay, so they draw no warning though they come before every entry.
    levels = model.predict_cumulative_intensities(X[["z"]][:3], [0.3, 0.4, 1.5, 1.6])[..., 2]
    rates = model.predict_hazard_function(X[["z"]][:3], times=[0.35, 1.55])[..., 2]
    assert_allclose(np.diff(levels)[:, ::2] / 0.1, rates)
    assert np.abs(np.diff(rates)).min() > 1e-3


@pytest.mark.parametrize("name", ["CoxPHIC", "IllnessDeathSieve", "ParametricIC"])
def test_a_lassos_influence_is_the_change_on_refitting(name):
    X, y = cohort(name)
    X = X[["z", "site"]].assign(noise=np.random.default_rng(1).normal(0, 0.02, len(y)))
    model, weight = build(name, alpha=0.5, l1_ratio=1, tol=1e-11), np.ones(len(y))
    found = stats.influence(model, X, y).iloc[7]
    weight[7] -= 1e-3
    before, after = (np.ravel(model.fit(X, y, own).coef_) for own in (None, weight))
    assert_allclose(found, (before - after) / 1e-3, rtol=0.02, atol=1e-5)
    assert (found == 0).any()
    assert found.any()
