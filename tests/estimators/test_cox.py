"""Agreement with other software."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.datasets import load_whas500
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator

from icsurv import CoxPHIC, IntervalSurv, Turnbull
from oracles.designs import shared

COVARIATE = {"cosmesis": "chemo", "mice": "germ_free", "hemophilia": "heavy", "diabetes": "male"}


def reference(name):
    peer = json.loads(shared("reference/peers.json").read_text())[name]
    return pd.read_csv(shared(f"data/{name}.csv")), peer


def assert_same_npmle(model, peer):
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(model.intervals_.T, np.array([peer["left"], peer["right"]], dtype=float))
    assert_allclose(model.masses_, peer["mass"], atol=1e-6)


@pytest.mark.parametrize("name", ["cosmesis", "mice", "hemophilia"])
def test_cox_matches_icenreg(name):
    table, peer = reference(name)
    peer, column = peer["cox_ph"], COVARIATE[name]
    model = CoxPHIC().fit(table[[column]], IntervalSurv.from_dataframe("left", "right", table))
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-6)
    assert model.coef_[0] == pytest.approx(peer["coef"][column], abs=1e-4)
    times = np.array(peer["baseline"]["right"], dtype=float)
    expected = np.array(peer["baseline"]["survival_after_interval_at_zero_covariates"])
    finite = np.isfinite(times)
    survival = model.predict_survival_function(pd.DataFrame({column: [0]}), times=times[finite])
    assert_allclose(survival[0], expected[finite], atol=1e-4)


def test_cox_is_near_icenreg_when_exact_times_are_treated_differently():
    # icenReg gives an exact time its probability mass; we give it Breslow's hazard jump.
    table, peer = reference("diabetes")
    model = CoxPHIC().fit(table[["male"]], IntervalSurv.from_dataframe("left", "right", table))
    assert abs(model.coef_[0] - peer["cox_ph"]["coef"]["male"]) < model.standard_errors_[0] / 4


@pytest.mark.parametrize("group", [None, 0, 1])
@pytest.mark.parametrize("name", COVARIATE)
def test_turnbull_matches_icenreg(name, group):
    table, peer = reference(name)
    key = "npmle"
    if group is not None:
        table, key = table[table[COVARIATE[name]] == group], f"npmle_{COVARIATE[name]}_{group}"
    y = IntervalSurv.from_dataframe("left", "right", table)
    assert_same_npmle(Turnbull().fit(None, y), peer[key])


def test_weighted_current_status_matches_icenreg_and_curstatci():
    table, peer = reference("hepatitis_a")
    age = table["age"].to_numpy()
    y = IntervalSurv.from_arrays(np.r_[0 * age, age], np.r_[age, np.inf * age])
    weight = np.r_[table["positive"], table["tested"] - table["positive"]]
    model = Turnbull().fit(None, y, weight)
    assert_same_npmle(model, peer["npmle"])
    mle = peer["current_status_mle"]
    survival = model.predict_survival_function(times=mle["jump_time"])
    assert_allclose(1 - survival[0], mle["cdf"], atol=1e-8)


@pytest.fixture(scope="module")
def whas():
    X, y = load_whas500()
    return X[["age", "bmi", "hr", "chf", "gender"]].astype(float), y


@pytest.mark.parametrize("alpha", [0, 5])
def test_right_censored_cox_is_breslow(whas, alpha):
    X, y = whas
    ours = CoxPHIC(alpha=alpha).fit(X, y)
    peer = CoxPHSurvivalAnalysis(alpha=alpha, ties="breslow", tol=1e-14).fit(X, y)
    assert_allclose(ours.coef_, peer.coef_, rtol=1e-7)
    assert_allclose(ours.predict(X), peer.predict(X), atol=1e-6)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        expected = getattr(peer, method)(X[:20], return_array=True)
        assert_allclose(getattr(ours, method)(X[:20], times=peer.unique_times_), expected, 1e-5)


def test_strata_entry_and_standard_errors_match_r_survival(whas):
    # survival 3.5: coxph(Surv(entry, lenfol, fstat) ~ age + bmi + hr + chf + strata(gender),
    #                     ties = "breslow")
    X, y = whas
    entry = np.floor(y["lenfol"] * (np.arange(len(y)) % 3) / 4)
    y = IntervalSurv.from_arrays(y["lenfol"], np.where(y["fstat"], y["lenfol"], np.inf), entry)
    model = CoxPHIC(strata="gender").fit(X, y)
    assert_allclose(
        model.coef_, [0.05326936143, -0.03253878747, 0.006321725094, 0.7519019789], rtol=1e-7
    )
    assert_allclose(
        model.standard_errors_,
        [0.006838815657, 0.01629049758, 0.002834353042, 0.1467855002],
        rtol=1e-7,
    )


@pytest.mark.parametrize("delayed", [False, True])
def test_right_censored_turnbull_is_kaplan_meier(whas, delayed):
    _, y = whas
    event, time = y["fstat"], y["lenfol"]
    entry = np.floor(time * (np.arange(len(y)) % 3) / 4) + 0.5 if delayed else None
    if delayed:
        y = IntervalSurv.from_arrays(time, np.where(event, time, np.inf), entry)
    times, expected = kaplan_meier_estimator(event, time, time_enter=entry)
    survival = Turnbull().fit(None, y).predict_survival_function(times=times)
    assert_allclose(survival[0], expected, atol=1e-8)


def test_events_at_time_zero_are_kaplan_meier():
    y = np.array([(1, 0), (0, 0), (1, 1), (0, 2), (1, 3)], dtype=[("event", "?"), ("time", "f8")])
    times, expected = kaplan_meier_estimator(y["event"], y["time"])
    assert_allclose(Turnbull().fit(None, y).predict_survival_function(times=times)[0], expected)
