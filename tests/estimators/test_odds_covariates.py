"""Covariates on error rates and on the first state, against msm and the plain likelihood."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from icsurv import MultiStateIC, MultiStateSurv, simulation, stats
from icsurv._design.naming import without_columns
from icsurv.datasets import load_heart_transplant_visits
from oracles import plain_states as plain
from oracles.differences import assert_derivatives

NAMES = {"subject": "id", "time": "time", "state": "state"}
ILL, STATES = [(0, 1), (0, 2), (1, 2)], [0, 1, 2]
ODDS = "0 seen as 1, not 0", "1 seen as 0, not 1", "starts in 1, not 0"
MODEL = MultiStateIC(
    ILL,
    transitions={(0, 1): "x", (0, 2): [], (1, 2): []},
    misclassification={(0, 1): None, (1, 0): None},
    misclassification_covariates=["kit", "x"],
    initial_covariates=["x", "site"],
)


def study(n, seed=0):
    """Five tests with one of two kits. The ill at entry are commoner at one site, and with x."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(3, 1, n), rng.choice(["a", "b"], n)
    first = 1 * (rng.random(n) < expit(-1.5 + 0.8 * (x - 3) + 0.7 * (site == "b")))
    rates = np.array([0.2, 0.05, 0.1]) * np.exp(np.outer(x - 3, [0.4, 0, 0]))
    visits = np.tile(np.arange(5.0), (n, 1))
    table = plain.visit_table(*plain.paths(rng, ILL, rates, first, 0.0, 4.0), visits, [2], [2])
    table = table.assign(x=x[table["id"]], site=site[table["id"]])
    table["kit"] = rng.integers(2, size=len(table))
    error = expit(-2.5 + table["kit"] * np.where(table["state"] == 0, 1, 0.5))
    wrong = (rng.random(len(table)) < error) & (table["state"] < 2)
    return table.assign(state=table["state"].mask(wrong, 1 - table["state"]))


def read(table):
    columns = {"covariates": ["x", "site"], "time_varying": ["kit"]}
    return MultiStateSurv.from_visits(table, **NAMES, exact=2, **columns)


@cache
def fitted():
    table = study(600)
    X, y = read(table)
    return table, X, y, clone(MODEL).fit(X, y)


@cache
def public_numbers(model):
    at_zero = pd.DataFrame({"x": [0.0], "site": "a", "kit": 0})
    rates = model.predict_hazard_function(at_zero, times=[1])[0, 0]
    return model.odds_summary()["coef"].to_dict(), rates, model.coef_[:, 0]


def plain_parts(model, rows):
    """One subject's rates, chances of a row's finding, and law, from the public tables alone."""
    (coef, rates, of_x), first = public_numbers(model), rows.iloc[0]

    def chance(name, **terms):
        return expit(coef[name, "(intercept)"] + sum(coef[name, k] * v for k, v in terms.items()))

    def finding(row):
        a, b = (chance(name, x=row.x, kit=row.kit) for name in ODDS[:2])
        return np.array([[1 - a, a, 0], [b, 1 - b, 0], [0, 0, 1]])[:, row.state]

    ill = chance(ODDS[2], **{"x": first["x"], "site=b": first["site"] == "b"})
    return rates * np.exp(of_x * first["x"]), finding, np.array([1 - ill, ill, 0])


def plain_term(model, rows, factor=1.0):
    rates, finding, law = plain_parts(model, rows)
    return plain.log_likelihood(rows, ILL, STATES, lambda _: rates * factor, (), [2], finding, law)


# From msm 1.7 on the heart transplants, with (donor_age - 30) / 10: the log-likelihood, and then
# the estimates and standard errors of the log rates, the intercepts of the odds, and the effects.
MSM = {
    "misclassification_covariates": (
        -1955.62466665,
        [-2.43012, -3.17647, -1.29867, -3.68660, -1.17487, -3.53571, -1.53621, -2.92131, -1.90205],
        [0.68853, -0.63763, -0.83824, -0.09158],
        [0.085531, 0.113302, 0.175529, 1.330086, 0.120705, 0.275117, 0.291757, 0.452294, 0.496650],
        [0.191627, 0.265888, 0.402183, 0.410450],
    ),
    "initial_covariates": (
        -1681.6634764,
        [-2.21501, -3.50225, -1.51153, -2.64748, -1.23051, -3.66095, -1.41684, -2.49039, -2.09265],
        [-2.20487, -3.34193, 0.66804, 0.57164],
        [0.105048, 0.215544, 0.170988, 0.412013, 0.126137, 0.320131, 0.275707, 0.283287, 0.392519],
        [0.231184, 0.345656, 0.160762, 0.245705],
    ),
}


@pytest.mark.parametrize("parameter", MSM)
def test_fits_match_msm(parameter):
    table = load_heart_transplant_visits().rename(columns={"patient": "id", "years": "time"})
    table["state"], table["first"] = table["state"].cat.codes + 1, ~table["id"].duplicated()
    table["dage10"] = (table["donor_age"] - 30) / 10
    if parameter == "initial_covariates":
        table = table[~table["first"]].groupby("id").filter(lambda rows: len(rows) > 1)
    X, y = MultiStateSurv.from_visits(table, **NAMES, exact=4, certain="first", covariates="dage10")
    graph = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
    model = MultiStateIC(
        graph,
        transitions={pair: [] for pair in graph},
        misclassification=dict.fromkeys([(1, 2), (2, 1), (2, 3), (3, 2)]),
        **{parameter: "dage10"},
    ).fit(X, y)
    log_likelihood, *values = MSM[parameter]
    estimates, errors = np.concatenate(values).reshape(2, -1)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-5)
    rates = model.predict_hazard_function(X[:1], times=[2])[0, 0]
    rate_errors = np.sqrt(model._joint_covariance_.diagonal()[-5:]) / rates
    odds = model.odds_summary().sort_index(level="covariate")
    assert_allclose(np.append(np.log(rates), odds["coef"]), estimates, atol=1e-3)
    assert_allclose(np.append(rate_errors, odds["standard_error"]), errors, rtol=1e-3)


def test_the_likelihood_score_and_residuals_are_the_plain_ones():
    table, X, y, _ = fitted()
    model = clone(MODEL).fit(X[:150], y[:150])
    subjects = [rows for _, rows in table[table["id"] < 150].groupby("id")]
    terms = np.array([plain_term(model, rows) for rows in subjects])
    assert model.log_likelihood_ == pytest.approx(terms.sum(), abs=1e-8)
    # The score mixes in 1 / 151 of another model.
    for i in range(5):
        assert model.score(X[i : i + 1], y[i : i + 1]) == pytest.approx(terms[i], abs=0.02)
    slope = (plain_term(model, subjects[0], 1 + 1e-6) - terms[0]) / 1e-6
    residuals = stats.martingale_residuals(model, X[:1], y[:1])
    assert np.sum(np.asarray(residuals)) == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("alpha", [0, 1])
def test_the_derivatives_are_those_of_differences(alpha):
    table, _ = plain.four_states(80, delayed=True)
    table["kit"] = np.arange(len(table)) % 3
    X, y = MultiStateSurv.from_visits(
        table.assign(
            state=table["state"].mask(table.index % 17 == 5, 23).mask(table["state"] == 4, 4)
        ),
        **NAMES,
        exact=4,
        partly_known={23: [2, 3]},
        covariates=["x0", "x1"],
        time_varying="kit",
    )
    model = MultiStateIC(
        plain.CAV,
        misclassification={(1, 2): None, (1, 3): 0.02, (2, 1): None, (2, 3): None},
        misclassification_covariates=["x0", "kit"],
        initial_covariates=["x0", "x1"],
        max_iter=1,
        alpha=alpha,
    )
    rng = np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning):
        fit = model._refit(X, y, rng.integers(1, 4, len(y)))[1].fit
    objective, p = fit.objective, len(fit.point.coef)
    here = np.append(rng.normal(0, 0.1, p), rng.uniform(1, 3, objective.size))
    steps = rng.normal(0, 1e-6, (5, len(here)))
    assert_derivatives(objective, here, steps, atol=1e-11)


def test_decoding_and_histories_sum_over_all_paths_at_any_parameters():
    table, X, y, model = fitted()
    model = stats.with_parameters(model, {f"kit: {ODDS[0]}": 2.0, f"x: {ODDS[2]}": -1.0})
    assert model.odds_summary().loc[(ODDS[0], "kit"), "coef"] == 2
    alive = table.groupby("id").filter(lambda rows: set(rows["state"]) == {0, 1})
    i, rows = next(iter(alive.groupby("id")))
    rates, finding, law = plain_parts(model, rows)
    step, paths = (
        expm(plain.generator(ILL, STATES, rates)),
        np.array(list(product([0, 1], repeat=5))),
    )
    found = np.array([finding(row) for row in rows.itertuples()])
    chances = law[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    chances *= found[np.arange(5), paths].prod(axis=1)
    ill, own = chances @ paths / chances.sum(), slice(i, i + 1)
    decoded = model.decode(X[own], y[own])
    assert_allclose(decoded[1], ill, atol=1e-10)
    assert decoded["path"].tolist() == paths[chances.argmax()].tolist()
    ahead = stats.predict_table(fitted()[3], X[own], "state", times=[4], history=y[own], level=0.95)
    assert ((ahead["lower"] < ahead["upper"]) == (ahead["state"] < 2)).all()
    with pytest.warns(UserWarning, match="past|after|beyond"):
        ahead = stats.predict_table(model, X[own], "state", times=[5], history=y[own])
    assert_allclose(ahead["estimate"], np.array([1 - ill[-1], ill[-1], 0]) @ step, atol=1e-9)


def test_limits_by_differences_are_those_of_the_table():
    model = fitted()[3]
    found = stats.limits(model, lambda fit: fit.odds_summary()["coef"])
    assert_allclose(found["standard_error"], model.odds_summary()["standard_error"], rtol=1e-4)
    draws = [own.odds_summary()["coef"] for own in stats.draw(model, 200, random_state=0)]
    assert_allclose(np.std(draws, axis=0), found["standard_error"], rtol=0.25)


@pytest.mark.parametrize("variance", ["analytic", "robust"])
def test_weights_are_copies(variance):
    _, X, y, _ = fitted()
    weight = np.arange(300) % 3
    model = clone(MODEL).set_params(variance=variance)
    weighted = clone(model).fit(X[:300], y[:300], weight).odds_summary()
    rows = np.arange(300).repeat(weight)
    assert_allclose(weighted, model.fit(X.iloc[rows], y[rows]).odds_summary(), rtol=1e-3, atol=1e-6)


def test_a_bootstrap_refit_is_the_fit_to_its_resample():
    _, X, y, model = fitted()
    solved, weight = model._refit(X, y, None)[1], np.random.default_rng(0).poisson(1.0, len(y))
    direct = clone(MODEL).fit(X, y, weight).odds_summary().loc[(ODDS[0], "x"), "coef"]
    refit = solved.problem.refit(1.0 * weight)[1]
    spread = solved.problem.observation.effects.W[:, 0].std() / fitted()[0]["x"].std(ddof=0)
    assert refit * spread == pytest.approx(direct, abs=1e-4)


def test_the_sandwich_is_near_the_information_and_clusters_of_copies_add_nothing():
    _, X, y, model = fitted()
    robust = clone(MODEL).set_params(variance="robust").fit(X, y).odds_summary()["standard_error"]
    assert_allclose(robust, model.odds_summary()["standard_error"], rtol=0.2)
    rows = np.arange(len(y)).repeat(2)
    twice = clone(MODEL).set_params(cluster="who").fit(X.iloc[rows].assign(who=rows), y[rows])
    assert_allclose(twice.odds_summary()["standard_error"], robust, rtol=0.05)


def test_a_simulation_has_the_odds_of_the_fit():
    _, X, _, model = fitted()
    many = pd.concat([X] * 5, ignore_index=True)
    table = simulation.simulate(model, many, visits=[1, 2, 3, 4], random_state=0)
    y = MultiStateSurv.from_visits(
        table, subject="subject", time="time", state="state", exact=2, certain="certain"
    )[1]
    again = clone(MODEL).fit(many, y.copy()).odds_summary()
    miss = (again["coef"] - model.odds_summary()["coef"]) / again["standard_error"]
    assert miss.abs().max() < 3.5
    planned = simulation.power(model, X, visits=[1, 2, 3, 4], n_replicates=2, random_state=0)
    assert (planned["failed"] == 0).all()


def test_the_checks_of_a_right_model_pass_also_in_a_subgroup():
    _, X, y, model = fitted()
    table = stats.diagnose(model, X, y)
    assert "goodness_of_fit" in set(table.reset_index()["check"])
    assert not table["flagged"].any()
    own = (X["site"] == "b").to_numpy()
    shares = stats.observed_expected(model, X[own], y[own], [0, 2.5])
    assert_allclose(shares["observed"], shares["expected"], atol=0.04)
    laws = [plain_parts(model, rows.to_frame().T)[2] for _, rows in X[own][:20].iterrows()]
    first = model._histories(X[own][:20], y[own][:20]).given_start(np.zeros(1))
    assert_allclose(first[:, 0], laws, atol=1e-10)


def test_following_the_warning_mends_the_hazard_ratio():
    rng, n = np.random.default_rng(0), 3000
    people = pd.DataFrame({"id": range(n), "x": rng.integers(2, size=n)})
    people["onset"] = rng.exponential(1 / (0.03 * 2 ** people["x"]))
    tests = people.merge(pd.DataFrame({"time": [20, 22, 24, 26]}), how="cross")
    positive = rng.random(len(tests)) < np.where(tests["time"] > tests["onset"], 0.8, 0.15)
    X, y = MultiStateSurv.from_visits(tests.assign(state=1 * positive), **NAMES, covariates="x")
    model = MultiStateIC([(0, 1)], misclassification={(0, 1): 0.15, (1, 0): 0.2})
    with pytest.warns(UserWarning, match="depend on 'x'.*initial_covariates"):
        assert model.fit(X, y).summary()["hazard_ratio_lower"].item() > 2
    lower, upper = model.set_params(initial_covariates="x").fit(X, y).summary().iloc[0, 3:5]
    assert lower < 2 < upper
    model.set_params(initial_covariates=None, strata="x")
    with pytest.warns(UserWarning, match="depend on 'the stratum'"):
        model.fit(X, y)
    model.set_params(initial_covariates="x").fit(X, y)
    odds = np.expm1(0.03 * 20 * np.array([1, 2]))
    coef, error = model.odds_summary().loc[("starts in 0, not 1", "x=1")].iloc[:2]
    assert abs(coef - np.log(odds[0] / odds[1])) < 3 * error


def test_columns_keep_their_meaning_in_a_pipeline_and_when_others_are_dropped():
    _, X, y, _ = fitted()
    X = pd.DataFrame({"b": 1.0 * (X["site"] == "b"), "x": X["x"]})
    model = MultiStateIC(ILL, misclassification=MODEL.misclassification, initial_covariates=[0, 1])
    scaled = make_pipeline(StandardScaler(), clone(model)).fit(X, y)[-1].odds_summary()["coef"]
    found = model.fit(X, y).odds_summary()["coef"]
    assert_allclose(scaled[-2:], found[-2:] * X.std(ddof=0).to_numpy(), rtol=1e-4)
    given = {"initial_covariates": [0, 2], "misclassification_covariates": "a"}
    moved = {"initial_covariates": [1], "misclassification_covariates": None}
    assert without_columns(given, ["a", "b", "c"], {0}) == moved


def test_an_effect_without_an_estimate_is_named_and_a_ridge_gives_it_one():
    table = study(400)
    # Nobody at site b is ever seen to be ill at the first two visits.
    table = table.groupby("id").filter(
        lambda rows: rows["site"].iloc[0] == "a" or not rows["state"].iloc[:2].any()
    )
    X, y = read(table)
    with pytest.warns(ConvergenceWarning, match="effect of site=b on the share who start in 1"):
        odds = clone(MODEL).fit(X, y).odds_summary()
    assert odds.loc[ODDS[2], "site=b"].isna().all()
    assert odds.loc[ODDS[0]].notna().all(axis=None)
    assert clone(MODEL).set_params(alpha=0.1).fit(X, y).odds_summary().notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_covariates": "age"}, "Unknown column 'age' in initial_covariates"),
        ({"initial_covariates": "one"}, "'one in initial_covariates' of X is constant"),
        ({"initial_covariates": "who", "cluster": "who"}, "cluster. Remove it from initial_cov"),
        ({"misclassification": {(0, 1): 0.1, (1, 0): 0.1}}, "no error rate is estimated"),
        ({"frailty": "gamma"}, "A frailty does not combine"),
    ],
)
def test_refusals(options, message):
    _, X, y, _ = fitted()
    with pytest.raises(ValueError, match=message):
        clone(MODEL).set_params(**options).fit(X.assign(one=1.0, who=X.index // 2), y)


def test_options_with_nothing_to_act_on_are_refused():
    table, _ = plain.four_states(100)
    X, y = MultiStateSurv.from_visits(table, **NAMES, exact=4, covariates="x0")
    model = MultiStateIC(plain.CAV, initial_covariates="x0")
    with pytest.raises(ValueError, match="first true state is known"):
        model.fit(X, y)
    with pytest.raises(ValueError, match="leave out initial_covariates"):
        simulation.assume(model, X, rates=dict.fromkeys(plain.CAV, 0.1))
    with pytest.raises(ValueError, match="no odds ratios"):
        MultiStateIC(plain.CAV, shared="x0").fit(X, y).odds_summary()
