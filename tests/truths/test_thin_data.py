"""Reports on cohorts whose data are thin somewhere: at entry, in one group, or at the end."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv, Turnbull, plot, stats
from icsurv.datasets import load_breast_cosmesis
from oracles.trials import HORIZON, MEANS, trial


def ends(T, visits, entry=0):
    before = np.where(visits < T[:, None], visits, 0).max(axis=1)
    return np.maximum(before, entry), np.where(visits >= T[:, None], visits, np.inf).min(axis=1)


def schedule(rng, n, step, stop, jitter=0.1):
    due = np.arange(step, stop + 1e-9, step)
    return due + rng.uniform(-jitter, jitter, (n, len(due)))


def ageing(seed, n=3000):
    """The hidden times of everyone; and the covariate and target of those who enter."""
    rng = np.random.default_rng(seed)
    z, entry = rng.normal(size=n), rng.uniform(65, 85, n)
    T = 60 + 10 * np.log1p(rng.exponential(size=n) / 0.15 / np.exp(z / 2))
    seen = entry < T
    visits = entry[seen, None] + schedule(rng, seen.sum(), 2, 12)
    return T, z[seen], IntervalSurv.from_arrays(*ends(T[seen], visits, entry[seen]), entry[seen])


def test_a_start_may_be_a_whole_number():
    X, y = load_breast_cosmesis()
    tables = [stats.group_table(y, X["chemotherapy"], horizon=36, start=s) for s in (6, 6.0)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("seed", range(4))
def test_limits_of_areas_hold_under_continuous_entry(seed):
    T, _, y = ageing(seed)
    table = stats.group_table(y, np.arange(len(y)) % 2, horizon=85, start=68)
    error = (table["restricted_mean_upper"] - table["restricted_mean_lower"]) / 3.92
    assert (error < 0.6).all()
    assert (abs(table["restricted_mean"] - np.mean(T[T > 68].clip(max=85) - 68)) < 4 * error).all()


def test_a_fall_among_the_first_few_entrants_is_reported():
    _, _, y = ageing(0)
    first = y["entry"].argmin()
    y[first] = (y["entry"][first] + 1e-6,) * 2 + (y["entry"][first],)
    y = np.append(y, np.array((99, np.inf, y["entry"][first]), y.dtype))
    with pytest.warns(UserWarning, match="leaps before time 65.4"):
        stats.group_table(y, np.zeros(len(y)), horizon=85)


def test_the_expected_curve_does_not_hang_on_the_first_entrant():
    _, z, y = ageing(0)
    model, found = CoxPHIC(baseline="sieve").fit(z[:, None], y), []
    for value, times in [(-3, [70]), (3, [70]), (3, [66, 67, 68, 69, 70])]:
        z[y["entry"].argmin()] = value
        found.append(stats.observed_expected(model, z[:, None], y, times)["expected"].iloc[-1])
    assert np.ptp(found) < 0.01


def histories(rng, rate, visits, stop):
    P, D = rng.exponential(1 / rate), rng.exponential(25, len(rate))
    P, D = np.where(P < D, P, np.inf), np.where(P < D, P + rng.exponential(5, len(rate)), D)
    time = np.minimum(D, stop)
    left, right = ends(P, np.where(visits <= time[:, None], visits, np.nan))
    return np.minimum(P, D), IllnessDeathSurv.from_arrays(left, right, time, stop > D)


def test_a_group_in_which_nobody_progresses():
    rng, group = np.random.default_rng(0), np.arange(1200) % 2
    T, y = histories(rng, np.where(group, 1e-9, 0.1), schedule(rng, 1200, 2, 20), 20)
    table = stats.group_table(y, group, horizon=12)
    assert_allclose(table["restricted_mean"], pd.Series(T.clip(max=12)).groupby(group).mean(), 0.02)
    assert np.isfinite(table["difference_lower"]).all()
    ax = plot.survival_by_group(y, group, level=0.95, ax=Figure().subplots())
    assert len(ax.get_legend().get_texts()) == 2


def test_a_few_late_subjects_do_not_hide_an_extrapolation():
    rng = np.random.default_rng(0)
    visits = schedule(rng, 1000, 2, 30)
    visits[8:, 4:] = np.nan
    _, y = histories(rng, np.append(np.full(8, 0.01), np.full(992, 0.05)), visits, 30)
    model = IllnessDeathSieve().fit(None, y)
    with pytest.warns(UserWarning, match="past the last observed time of 8"):
        model.predict_survival_function(None, times=[15], endpoint="progression_free")
    assert model.predict_lifetime(None)["extrapolated"].iloc[0] > 0.3


def trial_with_visits(rng, outlast, n=300):
    """Five yearly visits, give or take. This share is event-free after five years."""
    visits = np.arange(1, 6) + rng.uniform(-0.3, 0.3, (n, 5))
    return IntervalSurv.from_arrays(*ends(rng.exponential(-5 / np.log(outlast), n), visits))


@pytest.mark.parametrize("model", [Turnbull(), CoxPHIC(), CoxPHIC(strata=[0])])
def test_a_median_that_only_a_chance_plunge_reaches_is_not_reached(model):
    rng, X = np.random.default_rng(0), np.arange(300)[:, None] % 2
    plunges, medians = [], []
    for _ in range(150):
        model.fit(X, trial_with_visits(rng, 0.7))
        plunges.append(model.predict_survival_function(X[:2], return_array=True)[:, -1] < 0.5)
        medians.append(model.predict_quantile(X[:2]))
    assert np.mean(plunges) > 0.15
    assert np.isfinite(medians).mean() < 0.05


def test_a_table_of_groups_has_no_median_from_a_plunge():
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    tables = [stats.group_table(trial_with_visits(rng, 0.7), group, horizon=3) for _ in range(10)]
    table = pd.concat(tables)
    assert np.isfinite(table["median"]).sum() <= 1
    assert table["median_lower"].between(3, 5.3).all()


def test_a_median_in_the_last_round_of_visits_is_reached():
    rng = np.random.default_rng(0)
    medians = [Turnbull().fit(None, trial_with_visits(rng, 0.4)).quantile() for _ in range(40)]
    assert np.isfinite(medians).all()
    assert_allclose(np.median(medians), 5 * np.log(0.5) / np.log(0.4), atol=0.3)


@pytest.mark.parametrize("kind", ["exact", "common visits", "nobody censored"])
def test_a_last_jump_that_speaks_for_no_censored_subject_counts(kind):
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(0, 4, 400), 5)
    left, right = {
        "exact": (time, time),
        "common visits": (np.ceil(time) - 1, np.ceil(time)),
        "nobody censored": ((time - 2).clip(0), time),
    }[kind]
    if kind != "nobody censored":
        right = np.where(np.arange(401) < 350, np.inf, right)
    y = IntervalSurv.from_arrays(left, right)
    model = Turnbull().fit(None, y)
    assert model.quantile(1) == model.intervals_[model.masses_ > 0][-1, 1] < np.inf


def test_weights_count_as_copies_at_a_thin_end():
    y = IntervalSurv.from_arrays([0, 1, 1.9, 1], [1, np.inf, np.inf, 2])
    for n_found, median in [(9, np.inf), (10, 2)]:
        counts = [5, 20, 100, n_found]
        assert Turnbull().fit(None, y, counts).quantile() == median
        assert Turnbull().fit(None, y.repeat(counts)).quantile() == median


def test_a_fit_from_before_thin_ends_were_recorded_says_so():
    y = IntervalSurv.from_arrays([0, 1.9, 1], [1, np.inf, 2])
    model = Turnbull().fit(None, y, [5, 100, 1])
    model._spans_ = model._spans_[list(model._spans_.dtype.names[:-1])]
    with pytest.warns(UserWarning, match="saved by an earlier icsurv"):
        assert model.quantile() == 2


def test_deaths_before_anyone_is_examined_are_reported_by_a_sieve():
    rng = np.random.default_rng(0)
    _, y = histories(rng, np.full(600, 0.05), 10 + rng.uniform(0, 10, (600, 3)), 20)
    with pytest.warns(UserWarning, match="do not say which of them had progressed"):
        IllnessDeathSieve().fit(rng.normal(size=(600, 1)), y)


def test_a_trial_whose_first_step_overflows_is_fitted():
    arm, y = trial(np.random.default_rng(165), "None")
    table = stats.group_table(y, arm, horizon=HORIZON)
    assert_allclose(table["restricted_mean"], MEANS, rtol=0.1)
