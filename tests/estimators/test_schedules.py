"""Visits that depend on a covariate: a step warns, a smooth fit is right, and others are quiet."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import kstest

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxnetIC,
    CoxPHIC,
    GradientBoostingIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    Trajectory,
    TransformationIC,
    datasets,
    plot,
    stats,
)
from icsurv._design.schedules import screen_visits
from icsurv.exceptions import AssumptionWarning, ConvergenceWarning

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
REMEDY = r"times of the visits depend on '?(arm|groups).*baseline='smooth'"


def between(visits, time):
    return IntervalSurv.from_arrays(
        np.where(visits < time[:, None], visits, 0).max(axis=1),
        np.where(visits >= time[:, None], visits, np.inf).min(axis=1),
    )


def trial(seed, n=1000, lead=1.0, window=0.25, effect=0.0, target="event"):
    """One arm is seen at months 6, 12, 18 and 24, and the other `lead` months sooner."""
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    visits = np.arange(6, 25, 6) - lead * arm[:, None] + rng.uniform(-window, window, (n, 4))
    X = pd.DataFrame({"arm": arm, "age": rng.normal(size=n)})
    if target == "counts":
        means = rng.gamma(4, 0.075, (n, 1)) * np.diff(visits, prepend=0)
        return X, PanelCounts.from_arrays(visits, rng.poisson(means), cumulative=False)
    time = 12 * (rng.exponential(size=n) / np.exp(effect * arm)) ** (1 / 1.3)
    if target == "event":
        return X, between(visits, time)
    is_ill = rng.random(n) < 0.7
    death = time + is_ill * rng.exponential(10 + 10 * arm)
    y = between(np.where(visits < death[:, None], visits, 0), np.where(is_ill, time, np.inf))
    return X, IllnessDeathSurv.from_arrays(y["left"], y["right"], death.clip(0, 26), death < 26)


@pytest.mark.filterwarnings(r"ignore:.*\[negative_hazard\]")
@pytest.mark.parametrize(
    "model",
    [
        CoxPHIC(),
        CoxPHIC(variance=None, alpha=0.1),
        CoxPHIC(alpha=1, l1_ratio=1),
        CoxPHIC(time_effects={"age": [12]}, weight_type="sampling"),
        CoxAalenIC(additive="age"),
        TransformationIC(),
        AdditiveHazardsIC(baseline="step"),
        PanelCountMean(),
        PanelCountMean(method="pseudo"),
        CoxnetIC(baseline="step", alphas=[1e-4]),
        GradientBoostingIC(baseline="step", max_iter=30, early_stopping=False),
    ],
    ids=repr,
)
def test_every_step_regression_warns_and_names_a_remedy_that_works(model):
    X, y = trial(0, 600, target="counts" if isinstance(model, PanelCountMean) else "event")
    with pytest.warns(AssumptionWarning, match=REMEDY):
        model.fit(X, y)
    assert "'age'" not in dict(model.warnings_)["visits_differ"]
    assert "visits_differ" not in dict(model.set_params(baseline="smooth").fit(X, y).warnings_)


def test_tests_tables_and_pictures_warn():
    (X, y), counts = trial(1), trial(1, target="counts")[1]
    for call in [
        lambda: stats.logrank_test(y, X["arm"], rho=1, strata=X["age"] > 0),
        lambda: stats.panel_count_test(counts, X["arm"]),
        lambda: stats.likelihood_ratio_test(CoxPHIC(), X, y, "arm"),
        lambda: stats.group_table(y, X["arm"]),
        lambda: plot.survival_by_group(y, X["arm"], ax=Figure().subplots()),
    ]:
        with pytest.warns(AssumptionWarning, match=REMEDY):
            call()
    plot.survival_by_group(y, X["arm"], model=CoxPHIC(baseline="smooth"), ax=Figure().subplots())
    stats.group_table(y, X["age"] > 0)


@pytest.mark.parametrize(
    "model",
    [
        CoxPHIC(),
        TransformationIC(),
        PanelCountMean(),
        CoxPHIC(baseline="sieve", sieve_const=2),
        PanelCountMean(baseline="sieve", sieve_const=2),
    ],
    ids=repr,
)
def test_visits_that_never_meet_are_named_as_the_cause(model):
    target = "counts" if isinstance(model, PanelCountMean) else "event"
    for seed in range(4):
        with pytest.warns((ConvergenceWarning, AssumptionWarning)) as caught:
            model.fit(*trial(seed, 300, window=0, target=target))
        (text,) = (str(warning.message) for warning in caught)
        assert "times of the visits depend on" in text
        assert "baseline='smooth'" in text


def test_a_sieve_of_states_with_a_knot_at_each_visit_warns():
    X, y = trial(0, window=0, target="states")
    moves = MultiStateIC([(0, 1), (0, 2), (1, 2)], baseline={(0, 1): "sieve"}, sieve_const=2)
    for call in [
        lambda: IllnessDeathSieve().fit(X, y),
        lambda: moves.fit(X, MultiStateSurv.from_illness_death(y)),
        lambda: stats.logrank_test(y, X["arm"]),
    ]:
        with pytest.warns(AssumptionWarning, match=REMEDY):
            call()
    assert not IllnessDeathSieve(baseline="smooth").fit(X, y).warnings_
    assert not IllnessDeathSieve().fit(*trial(0, target="states")).warnings_


def test_a_rare_arm_and_the_tests_name_that_cause_too():
    for seed in range(8):
        X, y = trial(seed, 2000, window=0)
        rows = (X["arm"] == 0) | (X.index < 80)
        with pytest.warns(UserWarning, match=REMEDY.replace("on '?(arm|groups)", "on")):
            CoxPHIC().fit(X[rows], y[rows])
    with pytest.raises(ValueError, match="visits depend on the groups.*baseline='smooth'"):
        stats.panel_count_test(trial(0, window=0, target="counts")[1], np.arange(1000) % 2)


def test_a_covariate_counts_as_it_is_at_each_visit():
    X, y = trial(0)
    X["arm"] = [Trajectory([0, 2], [0, arm]) for arm in X["arm"]]
    with pytest.warns(AssumptionWarning, match=REMEDY):
        CoxPHIC().fit(X, y)
    X, y = trial(0, lead=0, effect=0.5)
    assert not CoxPHIC(time_effects={"arm": [7, 13, 19]}).fit(X, y).warnings_


def test_strata_are_screened_one_by_one():
    """The arms swap their schedules between the sites, so the pooled visits look even."""
    X, y = trial(2)
    site = np.arange(1000) // 500
    swapped = np.abs(X[["arm"]].to_numpy() - site[:, None]).astype(float)
    assert not screen_visits(y, np.ones(1000), 0 * site, swapped).suspect.any()
    assert screen_visits(y, np.ones(1000), site, swapped).plain.all()
    # A schedule that belongs to the stratum is no harm.
    assert not CoxPHIC(strata="arm").fit(X.assign(age=X["age"] + X["arm"]), y).warnings_


def test_the_screen_reads_weights_as_copies():
    """Unless each row has times of its own, which its copies would only repeat."""
    X, y = trial(3, 200, lead=0)
    assert not screen_visits(y, np.full(200, 1e6), np.zeros(200, int), X.to_numpy()).suspect.any()
    X, y = trial(3, 200)
    y["left"], y["right"] = y["left"].round(1), y["right"].round(1)
    copies, Z = np.arange(200) % 3 + 1, X.to_numpy(float)
    rows = np.arange(200).repeat(copies)
    weighted = screen_visits(y, 1.0 * copies, np.zeros(200, int), Z)
    repeated = screen_visits(y[rows], np.ones(len(rows)), 0 * rows, Z[rows])
    assert weighted.plain[0]
    assert_allclose(weighted.ragged, repeated.ragged)


@pytest.mark.parametrize(("window", "n"), [(0.25, 200), (1.0, 1000), (2.0, 1000)])
def test_a_step_that_is_silent_agrees_with_the_smooth_fit(window, n):
    """So it rejects a true null hardly more often, however far the windows overlap."""
    for seed in range(12):
        X, y = trial(seed, n, window=window)
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            step = CoxPHIC().fit(X[["arm"]], y)
        if not step.warnings_:
            smooth = CoxPHIC(baseline="smooth").fit(X[["arm"]], y)
            assert abs(step.coef_ - smooth.coef_) < 0.5 * smooth.standard_errors_


def test_one_visit_each_at_very_different_ages():
    warned = []
    for seed in range(10):
        rng, arm = np.random.default_rng(seed), np.arange(300) % 2
        y = between(rng.normal(12 + 10 * arm, 4).clip(0.2)[:, None], 12 * rng.weibull(1.3, 300))
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            warned.append(bool(CoxPHIC().fit(arm[:, None], y).warnings_))
    assert sum(warned) >= 5


def test_copies_and_clusters_with_their_own_dates_are_no_schedule():
    for seed in range(5):
        rng, (X, y) = np.random.default_rng(seed), trial(seed, 200, lead=0, window=2)
        rows = np.arange(200).repeat(6)
        assert not screen_visits(y[rows], np.ones(1200), 0 * rows, X.to_numpy()[rows]).suspect.any()
        site = np.arange(1200) // 20
        y = between(rng.uniform(2, 9, (60, 4)).cumsum(axis=1)[site], 12 * rng.weibull(1.3, 1200))
        assert not screen_visits(y, np.ones(1200), 0 * site, site[:, None] % 2.0).suspect.any()


def test_many_fixed_rounds_that_interleave_are_found():
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    y = between(np.arange(3, 37, 3) - arm[:, None], 20 * rng.weibull(1.3, 300))
    assert screen_visits(y, np.ones(300), 0 * arm, arm[:, None]).plain.all()


def test_harmless_designs_are_quiet():
    for seed, effect in enumerate([0, 1, 3, -4]):
        X, y = trial(seed, 4000, lead=0, effect=effect)
        assert not screen_visits(y, np.ones(4000), np.zeros(4000, int), X.to_numpy()).suspect.any()
    rng, arm = np.random.default_rng(0), np.arange(1000) % 2
    every_other = np.arange(3, 25, 3) * (arm[:, None] | np.arange(8) % 2)
    y = between(every_other, 12 * rng.weibull(1.3, 1000))
    assert not CoxPHIC().fit(arm[:, None], y).warnings_
    stats.logrank_test(y, arm)
    shorter = rng.exponential(4, (1000, 20)).cumsum(axis=1)
    y = between(shorter * (shorter < 10 + 14 * arm[:, None]), 12 * rng.weibull(1.3, 1000))
    stats.group_table(y, arm)


def real_sets():
    for name in ("breast_cosmesis", "psoriatic_arthritis", "bladder_tumors"):
        yield getattr(datasets, f"load_{name}")()
    if not DATA.exists():
        return
    for name, columns in {
        "mice": ["germ_free"],
        "diabetes": ["male"],
        "hemophilia": ["heavy"],
        "hemophilia_dose": ["low", "medium", "high"],
        "areds": ["right_eye", "severity", "age"],
        "rats_grouped": ["rx"],
        "udder": ["lactation", "multiparous", "rear"],
        "aids_transfusion": ["adult"],
        "competing_sim": ["z1", "z2"],
    }.items():
        table = pd.read_csv(DATA / f"{name}.csv")
        yield table[columns], IntervalSurv.from_arrays(table["left"], table["right"])
    names = {"subject": "id", "time": "time", "count": "count", "cumulative": False}
    for name, columns in {"bladder_visits": ["thiotepa"], "skin_panel": ["dfmo", "age"]}.items():
        yield PanelCounts.from_visits(
            pd.read_csv(DATA / f"{name}.csv"), **names, covariates=columns
        )


def test_real_data_draw_no_warning():
    for X, y in real_sets():
        has_counts = "counts" in y.dtype.names
        assert not (PanelCountMean() if has_counts else CoxPHIC()).fit(X, y).warnings_
        for name in X.columns[X.nunique() == 2]:
            (stats.panel_count_test if has_counts else stats.logrank_test)(y, X[name])
            if not has_counts:
                plot.survival_by_group(y, X[name], ax=Figure().subplots())


@pytest.mark.parametrize("target", ["event", "counts", "states"])
def test_a_smooth_test_is_the_score_test_of_the_smooth_regression(target):
    """Near the null hypothesis, Wald's statistic is the same."""
    X, y = trial(4, 1500, effect=0.1, target=target)
    X = pd.DataFrame({"group": pd.Categorical(X["arm"] + 2 * (X["age"] > 0)), "site": X.index % 3})
    model, test, tested = CoxPHIC(), stats.logrank_test, "group"
    if target == "counts":
        model, test = PanelCountMean(), stats.panel_count_test
    elif target == "states":
        model, tested = IllnessDeathSieve(shared={"group": ["01", "02"]}), ("01", "group")
    model.set_params(baseline="smooth", strata="site").fit(X, y)
    found = test(y, X["group"], strata=X["site"], baseline="smooth")
    assert_allclose(
        found.statistic, stats.wald_test(model, [tested]).statistic, rtol=0.05, atol=0.05
    )


def test_a_smooth_weighted_test_is_the_usual_one_on_exact_times():
    rng, arm = np.random.default_rng(0), np.arange(2000) % 2
    time = rng.weibull(1 + 0.6 * arm)
    y = IntervalSurv.from_arrays(time.clip(0, 2), np.where(time < 2, time, np.inf))
    for stress in ({"rho": 1}, {"gamma": 1}, {"rho": 2, "cluster": np.arange(2000) // 4}):
        step, smooth = (
            stats.logrank_test(y, arm, baseline=kind, **stress).statistic
            for kind in ("step", "smooth")
        )
        assert step > 9
        assert_allclose(smooth, step, rtol=0.05)


@pytest.mark.parametrize("target", ["event", "counts"])
def test_smooth_tests_hold_their_size(target):
    test = stats.logrank_test if target == "event" else stats.panel_count_test
    trials = (trial(seed, 400, target=target) for seed in range(40))
    pvalues = [test(y, X["arm"], baseline="smooth").pvalue for X, y in trials]
    assert kstest(pvalues, "uniform").pvalue > 0.01
    with pytest.raises(ValueError, match="baseline must be one of"):
        test(trial(0, 50, target=target)[1], np.arange(50) % 2, baseline="sieve")
