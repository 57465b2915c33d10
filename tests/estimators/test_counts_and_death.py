"""Panel counts joined to deaths: the likelihood, what it predicts, and every helper."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.model_selection import cross_val_score

from benchmarks.truths.cell import make_cell
from icsurv import (
    CoxPHIC,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    Trajectory,
    metrics,
    plot,
    simulation,
    stats,
)
from oracles import awkward_deaths
from oracles.counts_and_death import NAMES, PlainJoint, Trial, counts_alone, mean_over
from oracles.differences import assert_derivatives

ARMS = pd.DataFrame({"arm": [0, 1]})
TRIAL = Trial(power=1.5)
UNTIL = "mean_until_death"
# The sick die no sooner here, so a fit needs no frailty.
UNLINKED = Trial(power=0)


def draw(trial=TRIAL, n=300, **options):
    return trial.draw(np.random.default_rng(0), n, **options)


@cache
def fitted(baseline="sieve", n=300):
    X, y = draw(n=n)
    return PanelCountMean(baseline=baseline, frailty="gamma").fit(X, y), X, y


@cache
def assumed():
    """A fit with the true parameters in place of its own."""
    model = PanelCountMean(baseline="sieve", knots=[], frailty="gamma").fit(*draw(n=100))
    logs = np.log([TRIAL.ratio, TRIAL.hazard_ratio, TRIAL.rate, TRIAL.hazard])
    return stats.with_parameters(model, [*logs, TRIAL.power, 1])


def changing(X):
    steps = np.random.default_rng(1).uniform(0, 3, len(X))
    return X.assign(dose=[Trajectory([0, step], [0, 1]) for step in steps])


@pytest.mark.parametrize("latest_entry", [0, 1.5])
@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_the_likelihood_is_a_plain_integral_and_at_its_maximum(kind, latest_entry):
    X, y = draw(replace(TRIAL, kind=kind), 80, latest_entry=latest_entry, jitter=0.3)
    model = PanelCountMean(baseline="sieve", frailty=kind).fit(X, y)
    plain, variance = PlainJoint.of(model, X, y), model.frailty_variance_
    best = plain.integral(kind, variance, model.frailty_power_)
    assert model.log_likelihood_ == pytest.approx(best, abs=1e-5)
    for step in (-0.02, 0.02):
        assert plain.integral(kind, variance, model.frailty_power_ + step) < best


@pytest.mark.parametrize("latest_entry", [0, 1.5])
def test_a_gamma_with_the_power_one_has_the_closed_form(latest_entry):
    X, y = draw(Trial(), 80, latest_entry=latest_entry)
    model, solved = PanelCountMean(baseline="sieve", frailty="gamma")._refit(X, y, None)
    coef = solved.fit.point.coef.copy()
    coef[-2] = 0
    value = solved.problem.log_likelihood(
        solved.fit.objective.at(coef, solved.fit.point.increments)
    )
    exact = PlainJoint.of(model, X, y).closed_form(model.frailty_variance_)
    assert value == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("case", ["gamma", "lognormal", "late", "changing", "shared"])
def test_derivatives(case):
    X, y = draw(n=60, latest_entry=1.0 * (case == "late"), jitter=0.3)
    model = PanelCountMean(baseline="sieve", frailty="gamma", variance=None, knots=[1, 2])
    if case == "lognormal":
        model.set_params(frailty=case, additive="arm")
    if case == "shared":
        X = X.assign(pair=np.arange(len(X)) // 2)
        model.set_params(cluster="pair")
    X = changing(X) if case == "changing" else X.assign(z=np.cos(np.arange(len(X))))
    fit = model._refit(X, y, 1 + np.arange(len(y)) % 2)[1].fit
    used, rng = fit.point.increments > 0, np.random.default_rng(0)

    def at(coef, rates):
        increments = np.zeros(len(used))
        increments[used] = rates
        point = fit.objective.at(coef, increments)
        return SimpleNamespace(
            value=point.value,
            coef_gradient=point.coef_gradient,
            gain=point.gain[used],
            cost=point.cost[used],
            curvature=lambda _: point.curvature(used),
        )

    here = np.append(fit.point.coef + 0.1, 1.1 * fit.point.increments[used])
    steps = 1e-6 * rng.normal(size=(3, len(here)))
    assert_derivatives(SimpleNamespace(at=at, size=used.sum()), here, steps, atol=1e-8)


@pytest.mark.parametrize("baseline", ["step", "smooth"])
@pytest.mark.parametrize("case", ["plain", "changing", "strata"])
def test_without_a_frailty_the_parts_are_the_separate_fits(case, baseline):
    X, y = draw(UNLINKED, 150, jitter=0.3)
    X, options = changing(X) if case == "changing" else X, {}
    if case == "strata":
        X, options = X.assign(site=np.arange(len(X)) // 2 % 2), {"strata": "site"}
    if baseline == "smooth":
        options["smoothing"] = 1.0
    weight = 1 + np.arange(len(y)) % 3
    joint = PanelCountMean(baseline=baseline, **options).fit(X, y, weight)
    counts = PanelCountMean(baseline=baseline, **options).fit(X, counts_alone(y), weight)
    deaths = CoxPHIC(baseline="sieve" if baseline == "step" else baseline, **options)
    deaths.fit(X, as_deaths(y), weight)
    assert_allclose(joint.coef_, counts.coef_, atol=1e-6)
    assert_allclose(joint.standard_errors_, counts.standard_errors_, rtol=1e-5)
    assert_allclose(joint.death_coef_, deaths.coef_, atol=1e-6)
    assert joint.log_likelihood_ == pytest.approx(counts.log_likelihood_ + deaths.log_likelihood_)
    both = counts.score(X, y) + deaths.score(X, as_deaths(y))
    assert joint.score(X, y) == pytest.approx(both)


def as_deaths(y):
    return IntervalSurv.from_arrays(y["end"], np.where(y["died"], y["end"], np.inf))


def test_a_large_trial_gives_the_truths():
    model = fitted("smooth", 2000)[0]
    table, link = model.summary(0.999), model.frailty_summary(0.999)
    assert table.index.tolist() == [("events", "arm"), ("death", "arm")]
    assert_allclose(table["coef"], [*model.coef_, *model.death_coef_])
    assert (table["ratio_lower"] < [0.7, 0.6]).all()
    assert (table["ratio_upper"] > [0.7, 0.6]).all()
    assert link["power_lower"] < TRIAL.power < link["power_upper"] < link["power_lower"] + 1
    for quantity, truth in [("mean", [6, 4.2]), (UNTIL, TRIAL.mean_until_death(np.arange(2), 3))]:
        found = stats.predict_table(model, ARMS, quantity, [3], level=0.999)
        assert (found["lower"] < truth).all()
        assert (found["upper"] > truth).all()


def test_the_mean_until_death_is_the_plain_integral():
    model, arms = assumed(), np.arange(2)
    table = stats.predict_table(model, ARMS, UNTIL, [2.3])
    assert_allclose(table["estimate"], TRIAL.mean_until_death(arms, 2.3), rtol=1e-7)
    assert_allclose(table["risk_of_death"], TRIAL.risk(arms, 2.3), rtol=1e-7)
    later = stats.predict_table(model, ARMS, UNTIL, [[2.3], [2.3]], start=[1, 1])["estimate"]
    gained = TRIAL.mean_until_death(arms, 2.3) - TRIAL.mean_until_death(arms, 1)
    assert_allclose(later, gained / (1 - TRIAL.risk(arms, 1)), rtol=1e-7)


def test_the_dead_cost_nothing():
    values = {("event-free", "event"): 10}
    table = stats.predict_table(assumed(), ARMS[:1], "value", [3], values=values, discount=0.1)

    def given(u):
        loss = TRIAL.hazard * u**TRIAL.power + 0.1
        return -10 * TRIAL.rate * u * np.expm1(-3 * loss) / loss

    assert_allclose(table["estimate"], mean_over(given, "gamma", 1), rtol=1e-4)


def test_a_history_tells_of_the_frailty_and_the_dead_have_no_more_events():
    rows = {"id": [0, 0, 1], "t": [1, 1.5, 1], "n": [4, None, 2], "dead": [0, 0, 1]}
    history = PanelCounts.from_visits(pd.DataFrame(rows), **NAMES)[1]
    table = stats.predict_table(assumed(), ARMS, UNTIL, [3], history=history)

    def given(u):
        hazard = TRIAL.hazard * u**TRIAL.power
        ahead = np.array([1, TRIAL.rate * u / hazard, 1]) * [1, *[-np.expm1(-1.5 * hazard)] * 2]
        return u**4 * np.exp(-TRIAL.rate * u - 1.5 * hazard) * ahead

    chance, mean, risk = mean_over(given, "gamma", 1)
    assert_allclose(table["estimate"], [mean / chance, 0], rtol=1e-4)
    assert_allclose(table["risk_of_death"], [risk / chance, 1], rtol=1e-4)


def test_the_events_of_a_step_come_before_its_jumps():
    step, sieve = (
        stats.predict_table(fitted(baseline)[0], ARMS, UNTIL, [0.75, 3])["estimate"]
        for baseline in ("step", "sieve")
    )
    assert_allclose(step, sieve, rtol=1e-5)


@pytest.mark.parametrize("frailty", ["gamma", None])
def test_written_gradients_give_the_limits_of_differences(frailty):
    X, y = draw(TRIAL if frailty else UNLINKED, 150)
    X = changing(X)
    model = PanelCountMean(baseline="sieve", knots=[1, 2], frailty=frailty).fit(X, y)
    options = {"times": [2.5], "measure": UNTIL, "start": 0.7, "trajectories": "follow"}
    table = stats.marginal_contrast(model, X[:4], "arm", **options).iloc[1]

    def differences(copy):
        found = stats.marginal_contrast(copy, X[:4], "arm", level=None, **options)
        return found.iloc[1][["difference", "death_difference"]]

    expected = stats.limits(model, differences)["upper"]
    assert_allclose(table[["difference_upper", "death_difference_upper"]], expected, atol=1e-5)
    for given in ({"start": [0, 0.5, 1, 2]}, {"average": True}):
        written, plain = (
            stats.predict_table(model, X[:4], UNTIL, times, level=0.95, **given)
            for times in ([2.5], np.full((4, 1), 2.5))
        )
        assert_allclose(written, plain, rtol=1e-5)


@pytest.mark.parametrize("level", [0.95, None])
def test_a_treatment_that_kills_does_not_seem_to_prevent_events(level):
    X, y = draw(Trial(ratio=1, hazard_ratio=3))
    model = PanelCountMean(baseline="sieve", frailty="gamma").fit(X, y)
    with pytest.warns(UserWarning, match="arm=1 there are fewer events .* but more deaths"):
        table = stats.marginal_contrast(model, ARMS, "arm", times=[3], measure=UNTIL, level=level)
    assert table["difference"].iloc[1] < 0 < table["death_difference"].iloc[1]
    ax = plot.mean_curves(model, ARMS, level=level, until_death=True, ax=Figure().subplots())
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], table["estimate"])
    for text, risk in zip(ax.get_legend().texts, table["risk_of_death"], strict=True):
        assert f"{risk:.0%} dead by 3" in text.get_text()


@pytest.mark.parametrize(("power", "word"), [(1, "sooner"), (-1, "later")])
def test_counts_that_predict_death_call_for_a_frailty(power, word):
    X, y = draw(Trial(power))
    with pytest.warns(UserWarning, match=f"more events die {word}.*counts_predict_death"):
        PanelCountMean().fit(X, y)
    flagged = stats.diagnose(PanelCountMean(), X, y).query("flagged")
    assert flagged[["check", "where"]].to_numpy().tolist() == [
        ["heterogeneity", "counts and death"]
    ]


def test_diagnose_finds_a_fault_in_the_deaths_alone():
    model, X, y = fitted(n=600)
    assert not stats.diagnose(model, X, y)["flagged"].any()
    early = np.where(
        y["died"] & (y["end"] < 0.5), 1, np.random.default_rng(0).integers(2, size=600)
    )
    flagged = stats.diagnose(model, X.assign(early=early), y).query("flagged")
    assert "early, on death" in flagged["where"].tolist()


def test_a_power_without_a_frailty_to_raise_leaves_the_other_errors():
    table = Trial(variance=1e-6).table(np.random.default_rng(0), 200)
    X, y = PanelCounts.from_visits(table.assign(n=table["n"].clip(0, 2)), **NAMES, covariates="arm")
    with pytest.warns(UserWarning, match="undetermined_power"):
        model = PanelCountMean(baseline="sieve", frailty="gamma").fit(X, y)
    table, plain = model.summary(), PanelCountMean().fit(X, y).summary()
    assert ((table["coef"] - plain["coef"]).abs() < plain["standard_error"] / 2).all()
    assert table["standard_error"].between(0.01, 0.5).all()
    assert model.frailty_summary()["power_upper"] > 100


@pytest.mark.parametrize("start", [None, 1.0])
def test_simulated_subjects_follow_the_predictions(start):
    model, X = assumed(), pd.DataFrame({"arm": np.zeros(10_000, dtype=int)})
    expected = stats.predict_table(model, X[:1], UNTIL, [3], start=start).iloc[0]
    listed = simulation.simulate(model, X, until=3, start=start, random_state=0)
    totals = listed.groupby("subject")[["count", "death"]].sum()
    gaps = totals.mean().to_numpy() - expected[["estimate", "risk_of_death"]].to_numpy(float)
    assert (np.abs(gaps) < 4 * totals.sem()).all()

    table = simulation.simulate(model, X, [2, 2.5], until=3, start=start, random_state=0)
    names = {"subject": "subject", "time": "time", "count": "count", "death": "death"}
    y = PanelCounts.from_visits(table, **names, cumulative=False, entry="first_visit")[1]
    assert (y["end"][~y["died"]] == 3).all()
    assert abs(y["died"].mean() - expected["risk_of_death"]) < 0.02
    residuals = stats.martingale_residuals(model, X, y)
    assert abs(residuals.mean()) < 4 * residuals.std() / 100


def test_with_one_visit_each_the_expected_count_is_that_of_those_alive_at_the_time():
    cell = make_cell("Exact times", "Mixture: counts and death", 8000, 0)
    table = stats.observed_expected(cell.fitted, cell.X, cell.y, cell.times)
    people = cell.people
    means = people[["frailty"]].to_numpy() * cell.law.cumulative(people, cell.times)
    truth = np.average(means, axis=0, weights=people[["event"]].to_numpy() > cell.times)
    assert_allclose(table["expected"], truth, rtol=0.06)


def test_checks_and_scorers_expect_the_counts_of_those_who_live():
    model, (X, y) = assumed(), draw(n=4000)
    table = stats.observed_expected(model, X, y, [1, 3])
    assert_allclose(table["observed"], table["expected"], rtol=0.06)
    log_rate = stats.parameters(model)[0]["log rate"]
    others = [stats.with_parameters(model, {"log rate": log_rate + step}) for step in (-0.2, 0.2)]
    for name in ("log_likelihood", "neg_panel_deviance", "neg_panel_squared_error"):
        true, *wrong = (metrics.get_scorer(name)(own, X[:800], y[:800]) for own in [model, *others])
        assert true > max(wrong)


def test_a_count_taken_at_death_is_of_a_frail_subject():
    X = pd.DataFrame({"arm": np.zeros(10_000, dtype=int)})
    listed = simulation.simulate(assumed(), X, until=3, random_state=0).groupby("subject")
    table = listed.agg(t=("time", "max"), n=("count", "sum"), dead=("death", "max"))
    y = PanelCounts.from_visits(table.rename_axis("id").reset_index(), **NAMES)[1]
    residuals = stats.martingale_residuals(assumed(), X, y)[y["died"]]
    assert abs(residuals.mean()) < 4 * residuals.std() / np.sqrt(len(residuals))


def test_weights_are_copies_and_the_order_of_rows_is_nothing():
    X, y = draw(n=60, latest_entry=1)
    weight, model = np.arange(len(y)) % 3, PanelCountMean(baseline="sieve", frailty="gamma")
    rows = np.arange(len(y)).repeat(weight)[::-1]
    weighted = model.fit(X, y, weight).summary()
    assert_allclose(model.fit(X.iloc[rows], y[rows]).summary(), weighted, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "bootstrap", "n_bootstrap": 60, "random_state": 0},
        {"cluster": "pair"},
        {"weight_type": "sampling"},
        {"alpha": 0.01},
        {"frailty": "gamma", "variance": "robust"},
    ],
)
def test_every_variance_covers_both_parts(options):
    X, y = draw(UNLINKED)
    plain = PanelCountMean(baseline="sieve").fit(X, y).summary()["standard_error"]
    X = X.assign(pair=np.arange(len(X)) // 2) if "cluster" in options else X
    model = PanelCountMean(baseline="sieve", **options).fit(X, y)
    assert_allclose(model.summary()["standard_error"], plain, rtol=0.25)


def test_refitting_helpers_keep_both_parts():
    X, y = draw(UNLINKED)
    model = PanelCountMean().fit(X, y)
    moves = stats.influence(model, X, y)
    assert_allclose(np.sqrt((moves**2).sum()), model.summary()["standard_error"], rtol=0.03)
    table = stats.subgroup_effects(model, X, y, "arm", pd.Series(X.index < 150, name="early"))
    assert table.loc["death"].iloc[0]["events"] == y["died"].sum()
    assert_allclose(table.xs("all", level="subgroup")["estimate"], model.summary()["ratio"])
    assert stats.proportional_hazards_test(model, X, y).index.equals(model.summary().index)
    assert np.isfinite(cross_val_score(model, X, y, cv=3)).all()
    with pytest.warns(UserWarning, match="simulated as independent"):
        study = simulation.power(model, X, [1, 2, 3], n_replicates=20, random_state=0)
    assert (study["bias"].abs() < study["sd"]).tolist() == [True, True]


def test_what_cannot_take_deaths_says_so():
    model, X, y = fitted()
    plain, means = PanelCountMean().fit(X, counts_alone(y)), y["counts"]
    for call, message in [
        (lambda: stats.panel_count_test(y, X["arm"]), "panel_count_test does not take"),
        (lambda: metrics.panel_deviance(y, means), "panel_deviance does not take"),
        (lambda: metrics.panel_squared_error(y, means), "panel_squared_error does not take"),
        (lambda: PanelCountMean(method="pseudo").fit(X, y), "'pseudo' does not take"),
        (lambda: PanelCountMean(bias_correction=True).fit(X, y), "bias_correction does not take"),
        (lambda: PanelCountMean().fit(None, y[~y["died"]]), "nobody died"),
        (lambda: model.confidence_interval([1]), "or deaths"),
        (lambda: model.score(X, counts_alone(y)), "only a target that records deaths"),
        (lambda: stats.predict_table(model, X, UNTIL, [np.inf]), "infinite"),
        (lambda: stats.predict_table(plain, X, UNTIL, [1]), "counts with deaths"),
        (lambda: stats.marginal_contrast(plain, X, "arm", times=[1], measure=UNTIL), "with deaths"),
        (lambda: plot.mean_curves(plain, ARMS, until_death=True), "counts with deaths"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    X, y = draw(latest_entry=1)
    with pytest.raises(ValueError, match="hazard of death before its entry"):
        PanelCountMean(frailty="gamma").fit(changing(X), y)


def test_the_integral_holds_beside_the_cliff_of_a_negative_power():
    case = awkward_deaths.draw(55)
    model = case.model.set_params(baseline="sieve").fit(case.X, case.y, case.weight)
    assert model.frailty_power_ < 0
    plain = awkward_deaths.plain_log_likelihood(case, model)
    assert model.log_likelihood_ == pytest.approx(plain, abs=1e-5)


def test_the_audit_finds_a_false_maximum():
    case = awkward_deaths.draw(87)
    assert awkward_deaths.judge(case) == "verified"
    moved = stats.with_parameters(case.model, {"z: death": case.model.death_coef_[0] + 0.1})
    assert awkward_deaths.rise(replace(case, model=moved)) > 1e-3


def test_a_contrast_with_deaths_needs_its_measure_and_says_which_it_is():
    model, X, y = fitted()
    with pytest.raises(ValueError, match="no measure 'survival'"):
        stats.marginal_contrast(model, ARMS, "arm", times=[2])
    headings = {"mean": "mean if nobody died", UNTIL: "mean until death", "risk": "risk of death"}
    for measure, heading in headings.items():
        table = stats.marginal_contrast(model, ARMS, "arm", times=[2], measure=measure)
        assert table.columns.name == heading
    plain = PanelCountMean(baseline="sieve").fit(X, counts_alone(y))
    table = stats.marginal_contrast(plain, ARMS, "arm", times=[2], measure="survival")
    assert_allclose(table["estimate"], plain.predict_mean_function(ARMS, times=[2])[:, 0])


def test_each_arm_has_its_risk_of_death_with_limits():
    table = stats.predict_table(assumed(), ARMS, "risk", [2.3])
    assert_allclose(table["estimate"], TRIAL.risk(np.arange(2), 2.3), rtol=1e-7)
    (model, X, y), ends = fitted(), ["estimate", "lower", "upper"]
    by_differences = stats.predict_table(model, ARMS, "risk", [[2], [2]], level=0.95)[ends]
    contrast = stats.marginal_contrast(model, ARMS, "arm", times=[2], measure="risk")
    assert_allclose(contrast[ends], by_differences, rtol=1e-3)
    # Those limits are symmetric in the log odds, and a single row's in the log cumulative hazard.
    risk, lower, upper = by_differences.to_numpy().T
    width = (logit(upper) - logit(lower)) * risk * (1 - risk)
    table = stats.predict_table(model, ARMS, "risk", [2], level=0.95)[ends]
    hazard, lower, upper = -np.log1p(-table.to_numpy().T)
    assert_allclose(np.log(upper / lower) * hazard * np.exp(-hazard), width, rtol=1e-3)
    alive = stats.predict_table(model, X[:8], "survival", [3], history=y[:8])
    beside = stats.predict_table(model, X[:8], UNTIL, [3], history=y[:8])
    assert_allclose(1 - alive["estimate"], beside["risk_of_death"])


def test_refusals_give_a_remedy_that_works():
    model, X, y = fitted()
    for call in [
        lambda: CoxPHIC().fit(X, y),
        lambda: stats.group_table(y, X["arm"]),
        lambda: stats.logrank_test(y, X["arm"]),
        lambda: stats.subgroup_effects(model, X, y, "arm", X.index % 3, endpoint="death"),
    ]:
        with pytest.raises(ValueError, match="ounts with deaths") as caught:
            call()
        code = "IntervalSurv" + str(caught.value).partition("IntervalSurv")[2].removesuffix(".")
        deaths = eval(code, {"IntervalSurv": IntervalSurv, "np": np, "y": y})
        assert (np.isfinite(deaths["right"]) == y["died"]).all()
    with pytest.raises(ValueError, match=r"stats\.diagnose"):
        stats.proportional_hazards_test(model, X, y)
    with pytest.raises(ValueError, match="'risk' and 'survival' are those of death"):
        stats.predict_table(model, X, "hazard", [1], endpoint="death")
