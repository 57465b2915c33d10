"""Delta-method limits for the curves of sieve models."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from icsurv import AdditiveHazardsIC, CoxAalenIC, CoxPHIC, PanelCountMean, Turnbull
from icsurv.datasets import make_panel_counts
from oracles.designs import simulate

KNOTS, TIMES, Z95 = np.array([0, 0.6, 1.2, np.inf]), np.array([1.7, 0.3, 9]), 1.959964
X, y = simulate(500, n_additive=1, delayed=0.2)


def spent(times):
    return (np.minimum(times[:, None], KNOTS[1:]) - KNOTS[:-1]).clip(0)


def jacobian(function, at):
    return (
        np.array([function(at + step) - function(at - step) for step in 1e-4 * np.eye(len(at))])
        / 2e-4
    )


def delta_errors(hazard, estimate, quantity):
    """`hazard(parameters, X, times)` gives each row's cumulative hazard at its own time."""
    event = np.isfinite(y["right"])

    def value(parameters):
        entry, left, right = (
            hazard(parameters, X, t)
            for t in (y["entry"], np.maximum(y["left"], y["entry"]), np.where(event, y["right"], 0))
        )
        return np.log(-np.expm1((left - right)[event])).sum() - (left - entry).sum()

    covariance = np.linalg.inv(-jacobian(lambda at: jacobian(value, at), estimate))
    slopes = jacobian(quantity, estimate)
    return np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))


def check_curves(model, columns, hazard, estimate):
    def curves(parameters):
        return np.column_stack([hazard(parameters, X[:4], np.full(4, time)) for time in TIMES])

    found, lower, upper = model.predict_cumulative_hazard_function(
        X[columns][:4], times=TIMES, level=0.95
    )
    assert_allclose(found, curves(estimate))
    reach = Z95 * delta_errors(hazard, estimate, curves) / found
    assert_allclose([np.log(upper / found), np.log(found / lower)], [reach, reach], rtol=1e-4)
    survival = model.predict_survival_function(X[columns][:4], times=TIMES, level=0.95)
    assert_allclose(survival, np.exp(-np.array([found, upper, lower])))


def rates_of(values):
    return (np.diff(values, axis=0, prepend=0).T / 0.6).ravel()


def test_cox_aalen():
    model = CoxAalenIC(additive="w0", baseline="sieve", knots=KNOTS[:-1]).fit(X[["w0", "z2"]], y)
    estimate = np.r_[model.coef_, rates_of(model.cumulative_regression_functions([0.6, 1.2, 1.8]))]

    def hazard(parameters, rows, times):
        baseline, effect = parameters[1:].reshape(2, 3) @ spent(times).T
        return ((baseline + rows["w0"] * effect) * np.exp(parameters[0] * rows["z2"])).to_numpy()

    check_curves(model, ["w0", "z2"], hazard, estimate)
    found, lower, upper = model.cumulative_regression_functions(TIMES, level=0.95)
    errors = delta_errors(hazard, estimate, lambda at: spent(TIMES) @ at[1:].reshape(2, 3).T)
    assert_allclose([upper - found, found - lower], [Z95 * errors] * 2, rtol=1e-4)


def test_stratified_cox():
    model = CoxPHIC(strata="z2", baseline="sieve", knots=KNOTS[:-1]).fit(X[["z1", "z2"]], y)
    table = model.cumulative_regression_functions([0.6, 1.2, 1.8]).to_numpy().reshape(2, 3)

    def hazard(parameters, rows, times):
        rates = parameters[1:].reshape(2, 3)[rows["z2"]]
        return (rates * spent(times)).sum(axis=1) * np.exp(parameters[0] * rows["z1"].to_numpy())

    check_curves(model, ["z1", "z2"], hazard, np.r_[model.coef_, rates_of(table.T)])
    at_zero = model.predict_cumulative_hazard_function(
        pd.DataFrame({"z1": 0, "z2": [0, 1]}), times=TIMES, level=0.9
    )
    assert_allclose(
        np.reshape(model.cumulative_regression_functions(TIMES, level=0.9), (3, 2, 3)), at_zero
    )


def test_additive_hazards():
    model = AdditiveHazardsIC(knots=KNOTS[:-1]).fit(X[["w0"]], y)
    baseline = model.predict_cumulative_hazard_function(0 * X[["w0"]][:1], times=[0.6, 1.2, 1.8])[0]

    def hazard(parameters, rows, times):
        return spent(times) @ parameters[1:] + parameters[0] * rows["w0"].to_numpy() * times

    check_curves(model, ["w0"], hazard, np.r_[model.coef_, rates_of(baseline)])


@pytest.mark.parametrize("method", ["likelihood", "pseudo"])
def test_panel_limits_tend_to_the_infinitesimal_jackknife(method):
    X, y = make_panel_counts(30, scenario="regression", frailty=1, random_state=0)
    model = PanelCountMean(method=method, baseline="sieve", knots=[4], tol=1e-12)

    def log_mean(weight):
        return np.log(model.fit(X, y, weight).predict_mean_function(X[:2], times=TIMES))

    expected = np.sqrt((jacobian(log_mean, np.ones(30)) ** 2).sum(axis=0))
    mean, _, upper = model.fit(X, y, np.full(30, 1e6)).predict_mean_function(
        X[:2], times=TIMES, level=0.95
    )
    assert_allclose(1e3 * np.log(upper / mean), Z95 * expected, rtol=1e-3)


def test_limits_hold_the_estimate_with_redundant_curves_and_many_pieces():
    X, y = simulate(1500, n_additive=3, exact=0.3)
    for model in (
        CoxAalenIC(additive=["w0", "w1", "w2"]),
        CoxPHIC(baseline="sieve", sieve_const=40),
    ):
        estimate, lower, upper = model.fit(X, y).predict_survival_function(
            X[:5], times=[0, 1], level=0.95
        )
        assert (lower[:, 0] == 1).all()
        assert ((lower < estimate) & (estimate < upper) & (upper < lower + 0.3))[:, 1].all()


def test_fits_without_a_joint_covariance_say_what_is_needed():
    saved = pickle.loads((Path(__file__).parents[1] / "stored" / "format-1.pkl").read_bytes())
    cases = [(saved["fitted"][2][0], pd.DataFrame(saved["X"]))]
    cases += [
        (model.fit(X, y), X)
        for model in (Turnbull(), CoxPHIC(), CoxPHIC(baseline="sieve", variance=None))
    ]
    with pytest.warns(UserWarning, match="stopped short"):
        cases.append((CoxPHIC(baseline="sieve", max_iter=1).fit(X, y), X))
    reasons = [
        "icsurv 0.1",
        "a step function",
        "a step function",
        "variance=None",
        "did not converge",
    ]
    for (model, rows), reason in zip(cases, reasons, strict=True):
        with pytest.raises(ValueError, match=f"no confidence limits, because .*{reason}"):
            model.predict_survival_function(rows, level=0.95)
