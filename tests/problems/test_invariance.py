"""Changes to the data that must leave the results alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv, Turnbull
from oracles.designs import in_other_units, simulate

TIMES = np.array([0.2, 0.55, 0.9, 1.3])
CASES = {
    "turnbull": (Turnbull(), 0.3),
    "cox": (CoxPHIC(), 0),
    "cox exact strata": (CoxPHIC(strata="site", variance="profile"), 0.3),
    "cox sieve": (CoxPHIC(baseline="sieve", variance="profile"), 0.3),
    "cox-aalen": (CoxAalenIC(additive="w0", variance="profile"), 0),
    "cox-aalen two": (CoxAalenIC(additive=["w0", "w1"]), 0),
    "cox-aalen sieve": (CoxAalenIC(additive=["w0", "w1"]), 0.3),
}


@pytest.fixture(params=CASES)
def case(request):
    model, exact = CASES[request.param]
    return clone(model), *simulate(300, n_additive=2, exact=exact, delayed=0.2)


def results(model, X, y, weight=None, *, new, time_unit=1, coef_unit=1):
    """Fit, then evaluate on the subjects in `new`."""
    model = clone(model).fit(X, y, weight)
    X_new, y_new = new
    censored = y_new["left"] < y_new["right"]
    found = {
        "survival": model.predict_survival_function(X_new, times=TIMES * time_unit),
        "score": model.score(X_new[censored], y_new[censored]),
        "risk": np.diff(model.predict(X_new)),
    }
    if hasattr(model, "coef_"):
        found["coef"] = model.coef_ * coef_unit
        found["errors"] = model.standard_errors_ * np.abs(coef_unit)
    return found


def assert_same(found, expected):
    for name in expected:
        assert_allclose(found[name], expected[name], atol=1e-6, err_msg=name)


def test_row_order(case):
    model, X, y = case
    order = np.random.default_rng(0).permutation(len(y))
    assert_same(
        results(model, X.iloc[order], y[order], new=(X, y)), results(model, X, y, new=(X, y))
    )


@pytest.mark.parametrize("unit", [1e-7, 365.25 * 86400])
def test_time_units(case, unit):
    model, X, y = case
    other = in_other_units(y, unit)
    assert_same(
        results(model, X, other, new=(X, other), time_unit=unit), results(model, X, y, new=(X, y))
    )


@pytest.mark.parametrize(("shift", "scale"), [(2000, 1), (0, 1e7), (1e-4, -1e-6)])
def test_covariate_shift_and_scale(case, shift, scale):
    model, X, y = case
    moved = X * scale + shift
    assert_same(
        results(model, moved, y, new=(moved, y), coef_unit=scale), results(model, X, y, new=(X, y))
    )


def test_weights_equal_copies(case):
    model, X, y = case
    weight = np.random.default_rng(0).integers(4, size=len(y))
    rows = np.repeat(np.arange(len(y)), weight)
    new = X.iloc[rows], y[rows]
    assert_same(results(model, X, y, weight, new=new), results(model, *new, new=new))


def test_times_that_differ_by_rounding_are_tied():
    y = IntervalSurv.from_arrays([0, 0.3, 0.3], [0.1 + 0.2, 0.6, 0.1 + 0.2])
    tied = IntervalSurv.from_arrays([0, 0.3, 0.3], [0.3, 0.6, 0.3])
    assert np.array_equal(y, tied)


@pytest.mark.parametrize("baseline", ["step", "sieve"])
@pytest.mark.parametrize("column", ["site", "z2"])
def test_one_additive_factor_is_a_stratum(column, baseline):
    X, y = simulate(300, exact=0.3)
    X["site"] = X["site"].astype("category") if column == "site" else X["site"]
    additive = CoxAalenIC(additive=column, baseline=baseline).fit(X, y)
    strata = CoxPHIC(strata=column, baseline=baseline).fit(X, y)
    assert additive.log_likelihood_ == pytest.approx(strata.log_likelihood_, abs=1e-8)
    assert_allclose(additive.covariance_, strata.covariance_, atol=1e-8)
    curves = [model.predict_survival_function(X, times=TIMES) for model in (additive, strata)]
    assert_allclose(*curves, atol=1e-7)
    assert additive.score(X, y) == pytest.approx(strata.score(X, y), abs=1e-7)


def test_stratified_aalen_is_separate_fits():
    X, y = simulate(300, n_additive=1)
    joint = CoxAalenIC(additive="w0", strata="site").fit(X[["w0", "site"]], y)
    functions, total = joint.cumulative_regression_functions(TIMES), 0
    for site, rows in X.groupby("site").indices.items():
        alone = CoxAalenIC(additive="w0").fit(X[["w0"]].iloc[rows], y[rows])
        total += alone.log_likelihood_
        assert_allclose(
            functions.loc[site], alone.cumulative_regression_functions(TIMES), atol=1e-6
        )
    assert joint.log_likelihood_ == pytest.approx(total)


def test_cox_without_covariates_is_turnbull():
    _, y = simulate(200, delayed=0.3)
    assert CoxPHIC().fit(None, y).score(None, y) == pytest.approx(
        Turnbull().fit(None, y).score(None, y)
    )


def test_inputs_are_not_changed(case):
    model, X, y = case
    array, weight = X.to_numpy(), np.ones(len(y))
    for values in (array, y, weight):
        values.flags.writeable = False
    before = X.copy()
    model.fit(X, y, weight).score(X, y, weight)
    CoxPHIC().fit(array, y, weight).score(array, y, weight)
    assert X.equals(before)
