"""Reports on cohorts whose data are thin somewhere: at entry, in one group, or at the end."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from benchmarks.simulation.reports import HORIZON, MEANS, trial
from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv, Turnbull, plot, stats
from icsurv.datasets import load_breast_cosmesis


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


def test_a_median_that_only_the_last_jump_reaches_is_reported():
    rng, n_reached = np.random.default_rng(0), 0
    for _ in range(40):  # two thirds are event-free at the last visit
        y = IntervalSurv.from_arrays(*ends(rng.exponential(30, 1000), schedule(rng, 1000, 3, 12)))
        model = Turnbull().fit(None, y)
        if model.masses_[model.intervals_[:, 1] < np.inf].sum() > 0.5:
            n_reached += 1
            with pytest.warns(UserWarning, match="Read it as not reached"):
                model.predict_quantile()
        else:
            assert model.predict_quantile().item() == np.inf
    assert n_reached > 3


def test_deaths_before_anyone_is_examined_are_reported_by_a_sieve():
    rng = np.random.default_rng(0)
    _, y = histories(rng, np.full(600, 0.05), 10 + rng.uniform(0, 10, (600, 3)), 20)
    with pytest.warns(UserWarning, match="do not say which of them had progressed"):
        IllnessDeathSieve().fit(rng.normal(size=(600, 1)), y)


def test_a_trial_whose_first_step_overflows_is_fitted():
    arm, y = trial(np.random.default_rng(165), "None")
    table = stats.group_table(y, arm, horizon=HORIZON)
    assert_allclose(table["restricted_mean"], MEANS, rtol=0.1)
