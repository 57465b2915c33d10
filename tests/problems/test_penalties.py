"""The lasso's conditions for a maximum, and ridge fits in the space of the rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

from icsurv import CoxPHIC, PanelCountMean, ParametricIC, TransformationIC, stats
from icsurv._design import whitening
from oracles.cohorts import cohort, curves
from oracles.wide import assert_optimal, wide


@pytest.mark.parametrize("baseline", ["step", "sieve", "smooth"])
@pytest.mark.parametrize(("p", "l1_ratio"), [(10, 1), (150, 1), (150, 0.3)])
def test_the_conditions_for_a_maximum_hold(baseline, p, l1_ratio):
    X, y = wide(100, p)
    X = X * np.geomspace(0.5, 2, p) + 3
    model = CoxPHIC(baseline=baseline, alpha=8 / l1_ratio, l1_ratio=l1_ratio).fit(X, y)
    assert 0 < np.count_nonzero(model.coef_) < p
    assert_optimal(model, X, y, 8, model.alpha - 8)


def test_right_censored_data_give_scikit_survivals_fit():
    X, y = wide(150, 30, exact=True)
    y = Surv.from_arrays(np.isfinite(y["right"]), y["left"])
    peer = CoxnetSurvivalAnalysis(alphas=[0.1], l1_ratio=0.7, tol=1e-15).fit(X, y).coef_[:, 0]
    model = CoxPHIC(alpha=0.1 * len(y), l1_ratio=0.7).fit(X, y)
    assert_allclose(model.coef_, peer, atol=1e-6)
    assert ((model.coef_ == 0) == (peer == 0)).all()


def test_a_lasso_takes_constant_and_repeated_columns():
    X, y = wide(100, 6)
    model = CoxPHIC(alpha=5, l1_ratio=1)
    plain = clone(model).fit(X, y).coef_
    found = model.fit(np.column_stack([X, X[:, 0], np.full(100, 0.1)]), y).coef_
    assert_allclose([found[0] + found[6], *found[1:6]], plain, atol=1e-6)
    assert found[7] == 0


def test_a_lasso_gives_no_inference_and_says_why():
    X, y = wide(100, 6)
    model = CoxPHIC(baseline="sieve", alpha=5, l1_ratio=1, variance="bootstrap").fit(X, y)
    with pytest.warns(UserWarning, match="a lasso chooses the coefficients from the same data"):
        table = model.summary()
    assert table.columns[table.notna().any()].tolist() == ["coef", "hazard_ratio"]
    with pytest.raises(ValueError, match="no confidence limits, because a lasso"):
        model.predict_survival_function(X, level=0.9)
    with pytest.raises(ValueError, match="under a penalty"):
        stats.wald_test(model, "x0")
    with pytest.raises(ValueError, match="bias_correction cannot undo a lasso"):
        model.set_params(bias_correction=True).fit(X, y)
    with pytest.raises(ValueError, match=r"l1_ratio must be a number in \[0, 1\]"):
        model.set_params(l1_ratio=1.5).fit(X, y)
    assert CoxPHIC(l1_ratio=1).fit(X, y).summary().notna().all(axis=None)


@pytest.mark.parametrize(
    "model",
    [
        CoxPHIC(baseline="sieve", strata=0),
        CoxPHIC(baseline="smooth", variance="robust"),
        CoxPHIC(baseline="sieve", variance="bootstrap", n_bootstrap=5, random_state=0),
        TransformationIC(baseline="sieve"),
        ParametricIC(strata=0),
        PanelCountMean(baseline="sieve"),
    ],
    ids=repr,
)
def test_the_space_of_the_rows_loses_nothing(model, monkeypatch):
    _, y = cohort(type(model).__name__, 60)
    X, new = np.random.default_rng(0).normal(1, size=(2, 60, 90))
    X[:, 0] = new[:, 0] = np.arange(60) % 2
    # Under a light penalty, so many columns put every time in its interval and a scale at 0.
    whole = clone(model).set_params(alpha=1000).fit(X, y)
    monkeypatch.setattr(whitening, "WIDE", 10)
    by_rows = pickle.loads(pickle.dumps(clone(whole).fit(X, y)))
    assert "covariance_" not in vars(by_rows)
    assert_allclose(by_rows.summary(), whole.summary(), rtol=1e-5, atol=1e-8)
    assert_allclose(by_rows.covariance_, whole.covariance_, atol=1e-8)
    limits = (curves(own, new[:3], [0.5, 1.5], level=0.9) for own in (by_rows, whole))
    assert_allclose(*limits, rtol=1e-5)


def test_a_wide_fit_holds_nothing_square():
    X, y = wide(40, 4000)
    model = CoxPHIC(baseline="sieve", alpha=1000).fit(X, y)
    assert_optimal(model, X, y, 0, 1000)
    assert len(pickle.dumps(model)) < 5 * X.nbytes
