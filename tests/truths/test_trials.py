"""Progression-free survival, and the tables and tests of groups, against hidden times."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from benchmarks.truths.cell import make_cell
from benchmarks.truths.models import THREE_STATES
from icsurv import (
    CoxnetIC,
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCounts,
    Turnbull,
    metrics,
    plot,
    stats,
)
from icsurv.datasets import load_heart_transplant
from oracles.trials import HORIZON, MEANS, bracket, trial


@pytest.mark.parametrize("dropout", ["None", "In the control arm"])
def test_progression_free_means_and_curves_are_those_of_the_hidden_times(dropout):
    arm, y = trial(np.random.default_rng(0), dropout, n=8000)
    table = stats.group_table(y, arm, horizon=HORIZON)
    assert_allclose(table["restricted_mean"], MEANS, atol=7)
    assert table["difference_lower"][1] < MEANS[1] - MEANS[0] < table["difference_upper"][1]
    assert table["median"][0] == pytest.approx(230 * np.log(2) ** (1 / 1.3), abs=8)
    line = plot.survival_by_group(y, arm, ax=Figure().subplots()).lines[0]
    assert np.interp(300, *line.get_data()) == pytest.approx(
        np.exp(-((300 / 230) ** 1.3)), abs=0.02
    )


def test_unequal_dropout_is_no_difference_in_progression_free_survival():
    arm, y = trial(np.random.default_rng(0), "In the control arm", ratio=1, n=4000)
    with pytest.warns(UserWarning, match="deaths came with the progression status unknown"):
        one_event = IntervalSurv.from_illness_death(y)
    assert stats.logrank_test(one_event, arm).pvalue < 1e-4
    assert stats.logrank_test(y, arm).pvalue > 0.01
    assert stats.logrank_test(*trial(np.random.default_rng(0), "None")[::-1]).pvalue < 1e-3


def test_overall_survival_is_the_right_censored_analysis():
    arm, y = trial(np.random.default_rng(0), "In both arms")
    deaths = IntervalSurv.from_illness_death(y, "overall")
    pd.testing.assert_frame_equal(
        stats.group_table(y, arm, endpoint="overall"), stats.group_table(deaths, arm)
    )
    assert stats.logrank_test(y, arm, endpoint="overall") == stats.logrank_test(deaths, arm)
    with pytest.raises(ValueError, match="endpoint is only for IllnessDeathSurv"):
        stats.group_table(deaths, arm, endpoint="overall")
    with pytest.raises(ValueError, match="CoxPHIC cannot fit progression-free survival"):
        plot.survival_by_group(y, arm, model=CoxPHIC(), ax=Figure().subplots())


def test_the_conversion_is_silent_only_where_no_death_can_matter():
    IntervalSurv.from_illness_death(
        IllnessDeathSurv.from_arrays([1, 3, 3], [2, None, None], [5, 3, 3], [1, 1, 0])
    )
    IntervalSurv.from_illness_death(IllnessDeathSurv.from_arrays([1, 3], [2, None], [5, 9], [1, 0]))
    with pytest.warns(UserWarning, match="time that survivors lived after it is lost"):
        IntervalSurv.from_illness_death(
            IllnessDeathSurv.from_arrays([7, 3], [None, None], [7, 9], [1, 0])
        )
    with pytest.raises(ValueError, match="Fit IllnessDeathSieve") as refusal:
        CoxPHIC().fit(*load_heart_transplant())
    assert "from_illness_death" not in str(refusal.value)


def test_nobody_is_observed_to_progress_before_anyone_is_examined():
    X, y = load_heart_transplant()
    table = stats.observed_expected(IllnessDeathSieve().fit(X, y), X, y, [0.1])
    assert_allclose(table["observed"], table["expected"], atol=0.01)


def test_a_risk_that_only_hastens_later_death_does_not_rank_progression():
    rng = np.random.default_rng(0)
    risk, time = rng.normal(size=8000), 230 * rng.weibull(1.3, 8000)
    death = time + rng.exponential(300 * np.exp(-risk))
    visits, last = 56.0 * np.arange(1, 13), np.minimum(death, rng.exponential(300, 8000))
    ends = bracket(np.where(visits < last[:, None], visits, np.nan), time)
    y = IllnessDeathSurv.from_arrays(*ends, death.clip(0, 700), death < 700)
    assert metrics.concordance_index(y, risk) == pytest.approx(0.5, abs=0.02)
    area = metrics.cumulative_dynamic_auc(y, risk, [224], endpoint="progression_free")
    assert area == pytest.approx(0.5, abs=0.03)


def test_follow_up_that_ends_at_progression_cannot_tell_the_deaths_apart():
    _, y = trial(np.random.default_rng(0), "None")
    ill = y["right"] < np.inf
    y["time"][ill], y["death"][ill] = y["right"][ill], False
    y = y[~y["death"] | (y["left"] < y["time"])]
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        IllnessDeathSieve(knots=[]).fit(None, y)
    assert "Nobody was followed after a progression" in str(caught[0].message)


def test_one_visit_each_still_gives_progression_a_sieve():
    rng = np.random.default_rng(0)
    time, visit = rng.weibull(2, 1000), rng.uniform(0, 2, (1000, 1))
    death = time + (rng.random(1000) < 0.8) * rng.exponential(1, 1000)
    ends = bracket(np.where(visit < death[:, None], visit, np.nan), time)
    model = IllnessDeathSieve().fit(None, IllnessDeathSurv.from_arrays(*ends, death, np.ones(1000)))
    found = model.predict_survival_function(times=[0.4, 1], endpoint="progression_free")[0]
    assert_allclose(found, np.exp(-np.square([0.4, 1])), atol=0.06)


def jittered(rng, n):
    visits = 56 * np.arange(1, 9) + rng.integers(-3, 4, (n, 8))
    return IntervalSurv.from_arrays(*bracket(visits, rng.exponential(121, n)))


@pytest.mark.parametrize("extra", [(52, 112), (0, 5), (5, 5), (56, 84), (84, 112)])
@pytest.mark.parametrize("model", [Turnbull(), CoxPHIC()])
def test_one_more_patient_hardly_moves_a_steps_restricted_mean(model, extra):
    y = jittered(np.random.default_rng(0), 1000)
    before, after = (
        model.fit(None, own).predict_restricted_mean_times(None, [365]).item()
        for own in (y, np.append(y, IntervalSurv.from_arrays(*np.c_[list(extra)])))
    )
    assert after == pytest.approx(before, abs=0.5)
    assert before == pytest.approx(-121 * np.expm1(-365 / 121), abs=8)


@pytest.mark.parametrize("early", [2, 16])
def test_the_limits_of_a_mean_allow_for_events_anywhere_before_the_first_visit(early):
    rng = np.random.default_rng(0)
    time = np.where(
        rng.random(5000) < 0.7, early * rng.uniform(0.9, 1.1, 5000), rng.uniform(18, 90, 5000)
    )
    y = IntervalSurv.from_arrays(*bracket(rng.uniform(18, 60, (5000, 1)), time))
    row = stats.group_table(y, np.ones(5000), horizon=50).iloc[0]
    assert row["restricted_mean_lower"] < time.clip(0, 50).mean() < row["restricted_mean_upper"]
    for model in (Turnbull(), CoxPHIC(baseline="sieve"), CoxPHIC(baseline="smooth")):
        with pytest.warns(UserWarning, match="Next to nobody was examined between times 0 and 18"):
            model.fit(None, y).predict_restricted_mean_times(None, [50])
        model.predict_restricted_mean_times(None, [50], start=20)


def test_a_difference_of_means_has_the_sum_of_their_variances():
    rng = np.random.default_rng(0)
    time, arm = rng.exponential(1, 400), np.arange(400) % 2
    row = stats.group_table(IntervalSurv.from_arrays(time, time), arm, horizon=1).iloc[1]
    halves = time.clip(0, 1).reshape(-1, 2)
    reach = 1.959964 * np.sqrt(halves.var(axis=0).sum() / 200)
    assert_allclose(
        row.iloc[-3:], np.diff(halves.mean(axis=0)) + reach * np.array([0, -1, 1]), atol=1e-6
    )


def test_a_strong_effect_on_current_status_data_is_found():
    rng = np.random.default_rng(0)
    for _ in range(10):
        group = rng.integers(2, size=2000)
        ends = bracket(rng.uniform(1, 40, (2000, 1)), rng.exponential(25 / 8.0**group))
        assert stats.logrank_test(IntervalSurv.from_arrays(*ends), group).pvalue < 1e-20


def current_status(seed):
    rng = np.random.default_rng(seed)
    X, visit = (
        np.column_stack([rng.integers(2, size=200), rng.normal(size=200)]),
        rng.uniform(1, 40, (200, 1)),
    )
    null, y = (
        IntervalSurv.from_arrays(*bracket(visit, rng.exponential(20 * np.exp(-X @ effects))))
        for effects in ([0, 0], [0.5, 0.7])
    )
    found = [
        stats.logrank_test(null, X[:, 0], **own).pvalue for own in ({}, {"rho": 1}, {"gamma": 1})
    ]
    return np.append(found, stats.proportional_hazards_test(CoxPHIC(), X, y)["pvalue"]) < 0.05


def test_score_tests_keep_their_size_on_current_status_data():
    """Late weights, and proportional hazards. The observed information gave 0.11."""
    assert np.mean([current_status(seed)[2:] for seed in range(200)]) < 0.07


def villages(seed):
    """Forty villages of 10, with a group each and no difference between the groups."""
    rng = np.random.default_rng(seed)
    village = np.arange(400) // 10
    rate, visits = (
        rng.gamma(1.5, 1 / 1.5, 40)[village],
        rng.uniform(0.2, 0.6, (400, 5)).cumsum(axis=1),
    )
    y = IntervalSurv.from_arrays(*bracket(visits, rng.exponential(1 / rate)))
    counts = PanelCounts.from_arrays(
        visits, rng.poisson(rate[:, None] * np.diff(visits, prepend=0)), cumulative=False
    )
    return y, counts, village, rng.choice([150, 400], 400)


def test_clusters_and_sampling_weights_give_tests_and_differences_their_level():
    rejected = []
    for seed in range(40):
        y, counts, village, weight = villages(seed)
        design = {"sample_weight": weight, "cluster": village, "weight_type": "sampling"}
        row = stats.group_table(y, village % 2, horizon=1.5, **design).iloc[1]
        rejected.append(
            [
                stats.logrank_test(y, village % 2, **design).pvalue < 0.05,
                stats.panel_count_test(counts, village % 2, **design).pvalue < 0.05,
                row["difference_lower"] * row["difference_upper"] > 0,
                stats.logrank_test(y, village % 2).pvalue < 0.05,
            ]
        )
    *ours, naive = np.mean(rejected, axis=0)
    assert max(ours) < 0.15 < naive


def test_tables_and_pictures_of_groups_ignore_the_scale_of_sampling_weights():
    y, _, village, weight = villages(0)
    tables, bands = [], []
    for own in (weight, weight / weight.sum()):
        design = {"sample_weight": own, "cluster": village, "weight_type": "sampling"}
        tables.append(stats.group_table(y, village % 2, **design))
        ax = plot.survival_by_group(y, village % 2, level=0.95, ax=Figure().subplots(), **design)
        bands.append(ax.collections[0].get_paths()[0].vertices)
    assert_allclose(*tables, rtol=1e-6)
    assert_allclose(*bands, atol=1e-6)
    assert tables[0]["subjects"].tolist() == [200, 200]


def test_a_picture_from_a_start_does_not_move_earlier_events_past_it():
    rng = np.random.default_rng(0)
    y = IntervalSurv.from_arrays(
        *bracket(rng.uniform(0.1, 2, (6000, 4)).cumsum(axis=1), rng.exponential(2, 6000))
    )
    ax = plot.survival_by_group(y, np.ones(6000), start=1, level=0.95, ax=Figure().subplots())
    assert np.interp(2, *ax.lines[0].get_data()) == pytest.approx(np.exp(-0.5), abs=0.05)


@pytest.fixture(scope="module")
def unexamined():
    """Nobody is examined for two years, in which most fall ill and many die."""
    cell = make_cell("Nobody seen early", "Illness-death, sieve", 1000, 0)
    return cell.X[["arm"]], cell.y


@pytest.mark.parametrize(
    "model",
    [
        IllnessDeathSieve(baseline="smooth"),
        MultiStateIC(THREE_STATES, baseline="smooth"),
        CoxnetIC(graph=THREE_STATES, alphas=[0.01], cv=None),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("converted", [False, True])
def test_deaths_do_not_fill_a_stretch_without_visits(unexamined, model, converted):
    X, y = unexamined
    if converted and not isinstance(model, IllnessDeathSieve):
        y = MultiStateSurv.from_illness_death(y)
    model.fit(X, y)
    with pytest.warns(UserWarning, match="Next to nobody was examined between times 0 and 2"):
        model.predict_state_probabilities(X[:1], [0.5])
    model.predict_state_probabilities(X[:1], [3])
    model.predict_survival_function(X[:1], times=[0.5])  # deaths were seen all along


def test_both_sieves_count_the_same_deaths_in_a_stretch_without_visits(unexamined):
    X, y = unexamined
    n_deaths = (y["death"] & (y["time"] < 2)).sum()
    for model in (
        IllnessDeathSieve(knots=[3]),
        MultiStateIC(THREE_STATES, baseline="sieve", knots=[3]),
    ):
        with pytest.warns(UserWarning, match="subjects died") as caught:
            model.fit(X, y)
        counted = re.search(r"(\d+) subjects died", str(caught[0].message))
        assert int(counted[1]) == pytest.approx(n_deaths, abs=5)


def test_formulas_of_states_warn_alike_of_a_stretch_without_visits(unexamined):
    X, y = unexamined
    endpoints = {IllnessDeathSieve(): "progression_free", MultiStateIC(THREE_STATES): [1, 2]}
    for model, endpoint in endpoints.items():
        model.set_params(baseline="gompertz").fit(X, y)
        with pytest.warns(UserWarning, match="Next to nobody was examined"):
            model.predict_state_probabilities(X[:1], [0.5])
        with pytest.warns(UserWarning, match="Next to nobody was examined"):
            model.predict_survival_function(X[:1], times=[0.5], endpoint=endpoint)
