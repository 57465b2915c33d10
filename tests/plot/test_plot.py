"""Pictures show the numbers that the models give."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from icsurv import (
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    MultiStateIC,
    PanelCountMean,
    ParametricIC,
    Turnbull,
    plot,
    simulation,
)
from icsurv.datasets import make_illness_death, make_panel_counts
from oracles.cohorts import build, cohort
from oracles.designs import simulate

plt.switch_backend("agg")
X, y = simulate(200, n_additive=1)


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


def heights(collection, x):
    vertices = collection.get_paths()[0].vertices
    return np.unique(vertices[vertices[:, 0] == x, 1])


def test_importing_the_package_does_not_need_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import icsurv; icsurv.plot.forest"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_censoring_intervals(ax):
    assert plot.censoring_intervals(IntervalSurv.from_arrays([2, 0, 1], [5, 3, None]), ax=ax) is ax
    intervals = next(own for own in ax.collections if own.get_label() == "Event in here")
    assert_allclose(intervals.get_segments(), [[(0, 2), (3, 2)], [(2, 3), (5, 3)]])
    labels = plot.censoring_intervals(
        make_illness_death(40, random_state=0)[1]
    ).get_legend_handles_labels()[1]
    assert {"Status unknown", "Progressed", "Death"} < set(labels)


def test_survival_curves_with_bands(ax):
    model = CoxPHIC(baseline="sieve").fit(X, y)
    assert (
        plot.survival_curves(model, X[:2], level=0.9, labels=["a", "b"], times=[2, 1], ax=ax) is ax
    )
    estimate, lower, upper = model.predict_survival_function(X[:2], times=[1, 2], level=0.9)
    assert_allclose([line.get_ydata() for line in ax.lines], estimate)
    assert_allclose(heights(ax.collections[1], 2), [lower[1, 1], upper[1, 1]])


def test_turnbulls_undetermined_regions(ax):
    model = Turnbull().fit(None, IntervalSurv.from_arrays([0, 1, 4, 6], [2, 3, 5, None]))
    plot.survival_curves(model, level=0.95, times=[3, 6], ax=ax)
    band, first, second = ax.collections
    assert_allclose(heights(band, 3), model.confidence_interval([3]).iloc[0, 1:])
    assert_allclose([heights(first, 1), heights(second, 5)], [[0.5, 1], [0.25, 0.5]], atol=1e-8)


def test_mean_curves_jump_at_the_fitted_times(ax):
    model = PanelCountMean(method="pseudo").fit(*make_panel_counts(50, random_state=0))
    times, values = plot.mean_curves(model, level=0.95, ax=ax).lines[0].get_data()
    assert_allclose(values, model.predict_mean_function(times=times)[0])
    assert np.diff(times)[np.diff(values) > 0].max() < 1e-9


def test_regression_functions_by_stratum(ax):
    model = CoxAalenIC(additive="w0", strata="z2", baseline="sieve").fit(X, y)
    plot.regression_functions(model, ["w0"], level=0.9, times=[0.5, 1], ax=ax)
    assert [line.get_label() for line in ax.lines[1:]] == ["w0, 0", "w0, 1"]
    assert_allclose(
        ax.lines[2].get_ydata(), model.cumulative_regression_functions([0.5, 1])["w0"][1]
    )


def test_state_probabilities_and_forest(ax):
    X, y = make_illness_death(200, random_state=0)
    model = IllnessDeathSieve().fit(X, y)
    plot.state_probabilities(model, X, times=[0, 1], ax=ax)
    chances = model.predict_state_probabilities(X, [1]).mean(axis=0)[0]
    assert_allclose(heights(ax.collections[1], 1), chances.cumsum()[:2])
    forest = plot.forest(model)
    assert [label.get_text() for label in forest.get_yticklabels()] == [
        "Progression: z",
        "Death without progression: z",
        "Death after progression: z",
    ]
    assert_allclose(
        np.array(forest.collections[0].get_segments())[..., 0], model.summary().iloc[:, 3:5]
    )


def test_risk_groups(ax):
    model = CoxPHIC().fit(X, y)
    high = model.predict(X) > np.median(model.predict(X))
    fitted, observed = plot.risk_groups(model, X, y, ax=ax).lines[2:]
    expected = model.predict_survival_function(X[high], times=fitted.get_xdata()).mean(axis=0)
    assert_allclose(fitted.get_ydata(), expected)
    turnbull = Turnbull().fit(None, y[high])
    assert_allclose(
        observed.get_ydata(), turnbull.predict_survival_function(times=observed.get_xdata())[0]
    )


def test_sieve_scores(ax):
    grid = {"coxphic__sieve_const": [4, 0.5], "coxphic__sieve_rate": [0.2, 1 / 3]}
    search = GridSearchCV(make_pipeline(CoxPHIC(baseline="sieve")), grid, cv=2).fit(X, y)
    plot.sieve_scores(search, ax=ax)
    assert ax.containers[1].get_label() == "sieve_rate=0.333"
    assert_allclose(
        ax.containers[1][0].get_ydata().astype(float), search.cv_results_["mean_test_score"][[3, 1]]
    )
    with pytest.raises(ValueError, match="did not vary 'alpha'"):
        plot.sieve_scores(search, "alpha")


def test_curves_by_group_count_those_known_to_be_at_risk(ax):
    target = IntervalSurv.from_arrays([1, 3, 5, 2, 6], [4, 4, None, 2, None])
    plot.survival_by_group(target, list("aaabb"), at_risk=[0, 2, 4], failure=True, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["At risk", *"a321b221"]
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], [2 / 3, 1 / 2], atol=1e-8)


def test_the_time_axis_runs_from_the_first_entry_past_no_straggler(ax):
    rows, target = cohort("CoxPHIC", delayed=True)
    target[0] = 90, np.inf, 10
    model = CoxPHIC(baseline="smooth").fit(rows[["z"]], target)
    plot.hazard_curves(model, rows[["z"]][:2], level=0.9, labels=["a", "b"], ax=ax)
    assert ax.get_xlim()[0] == 10 < ax.get_xlim()[1] < 15
    times, rates = ax.lines[0].get_data()
    assert_allclose(rates, model.predict_hazard_function(rows[["z"]][:1], times=times)[0])


def test_legends_cover_no_data():
    model = CoxPHIC(baseline="smooth").fit(X, y)
    rows = X[:8].assign(z1=np.linspace(-6, 6, 8))
    ax = plot.survival_curves(model, rows, level=0.95, labels=list("abcdefgh"))
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    plt.close("all")


def test_a_forest_prints_its_estimates_on_a_readable_axis(ax):
    model = CoxPHIC().fit(X[["z2"]], y)
    plot.forest(model, ax=ax)
    ratio, lower, upper = model.summary().iloc[0, 2:5]
    assert (
        ax.child_axes[0].get_yticklabels()[0].get_text()
        == f"{ratio:.2f} ({lower:.2f} to {upper:.2f})"
    )
    low, high = ax.get_xlim()
    assert sum(low <= tick <= high for tick in ax.get_xticks()) >= 3


@pytest.mark.parametrize("name", ["CoxPHIC", "IllnessDeathSieve", "PanelCountMean"])
@pytest.mark.parametrize("delayed", [False, True])
def test_a_right_model_follows_the_data_in_each_risk_group(name, delayed, ax):
    rows, target = cohort(name, 3000, delayed=delayed)
    rows = rows[["z", "site"]]
    lines = plot.risk_groups(
        build(name, baseline="sieve", knots=None).fit(rows, target), rows, target, ax=ax
    ).lines
    times = 10 * delayed + np.array([1, 1.5, 2])
    values = [np.interp(times, *line.get_data()) for line in lines]
    assert_allclose(values[::2], values[1::2], rtol=0.1, atol=0.04)


def test_the_checks_flag_a_wrong_model_and_pass_a_right_one():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4000, 1))
    time, visits = (
        np.exp(z + rng.logistic(size=(4000, 1)) / 3),
        rng.uniform(0.1, 0.7, (4000, 12)).cumsum(axis=1),
    )
    target = IntervalSurv.from_arrays(
        np.where(visits < time, visits, 0).max(1), np.where(visits >= time, visits, np.inf).min(1)
    )

    def gaps(model):
        band = plot.cox_snell(model, z, target).collections[0].get_paths()[0]
        outside = 1 - band.contains_points(np.linspace([0.1, 0.1], [1.5, 1.5], 50)).mean()
        calibrated = plot.calibration(model, z, target, 1, level=None).lines[0].get_data()
        observed = plot.observed_expected(model, z, target, times=[0.3, 0.5, 1, 2]).lines
        plt.close("all")
        pairs = calibrated, [line.get_ydata() for line in observed]
        return np.array([outside, *(np.abs(np.subtract(*pair)).max() for pair in pairs)])

    right, wrong = (
        gaps(ParametricIC(name).fit(z, target)) for name in ("loglogistic", "exponential")
    )
    assert (right < [0.2, 0.05, 0.03]).all()
    assert (wrong > [0.2, 0.05, 0.03]).all()


@pytest.mark.parametrize("size", [None, (6, 4)])
def test_no_label_hides_another_among_thirteen_states(size):
    grades = [f"grade {k}" for k in range(13)]
    moves = [(a, b) for k, a in enumerate(grades[:-1]) for b in grades[max(k - 2, 0) :] if a != b]
    rates = dict(zip(moves, np.geomspace(1e-3, 1, len(moves)), strict=True))
    model = simulation.assume(MultiStateIC(moves), None, rates=rates)
    ax = plot.transition_graph(model, ax=size and plt.subplots(figsize=size)[1])
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * (13 + len(moves))
    assert size or {text.get_size() for text in ax.texts} == {10}
    plt.close("all")


def test_the_graph_says_for_which_ages_its_rates_hold():
    X, y = cohort("IllnessDeathSieve", delayed=True)
    caption = plot.transition_graph(IllnessDeathSieve().fit(X[["z"]], y)).get_xlabel()
    assert f"mean covariates (z {X['z'].mean():.3g})" in caption
    assert f"times from 10 to {y['time'].max():.4g}" in caption
    plt.close("all")


def test_checks_draw_nothing_as_observed_before_anyone_was_examined():
    rng = np.random.default_rng(0)
    z, visit = rng.normal(size=(3000, 1)), rng.uniform(2, 5, 3000)
    found = rng.exponential(3 * np.exp(-0.05 * z[:, 0])) < visit
    target = IntervalSurv.from_arrays(np.where(found, 0, visit), np.where(found, visit, np.inf))
    model = ParametricIC().fit(z, target)
    residuals, hazard = plot.cox_snell(model, z, target, level=None).lines[1].get_data()
    assert np.isnan(hazard[(residuals > 0) & (residuals < 0.5)]).all()
    assert np.interp(1.2, residuals, hazard) == pytest.approx(1.2, abs=0.15)
    plt.close("all")
    times, survival = plot.risk_groups(model, z, target).lines[1].get_data()
    assert np.isnan(survival[(times > 0) & (times < 2.005)]).all()
    assert np.interp(3, times, survival) == pytest.approx(np.exp(-1), abs=0.08)
