"""What the estimators accept, and what they say when they refuse."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv, Turnbull
from oracles.designs import simulate

X, y = simulate(120, n_additive=1)
SITES = np.array(["a", "b", "c"])[X["site"]]
ROW = np.arange(len(y))


@pytest.mark.parametrize("model", [Turnbull(), CoxPHIC(), CoxAalenIC(additive="w0")], ids=repr)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:-1], y), "X has 119, y has 120"),
        ((X, y, np.ones(3)), "y has 120, sample_weight has 3"),
        ((X, y, np.where(ROW == 4, -1, 1)), "sample_weight.*negative in row 4"),
        ((X, y, 0 * ROW), "Every sample_weight is zero"),
        ((X, y, np.isinf(y["right"])), "no events"),
        ((X, IntervalSurv.from_arrays(ROW, ROW + np.inf)), "no events"),
        ((X, np.column_stack([y["left"], y["right"]])), "IntervalSurv.from_arrays"),
        ((X[:1], np.array([(2, 1, 0)], dtype=y.dtype)), "left is greater than right in row 0"),
        ((X[:0], y[:0]), "0 samples"),
    ],
)
def test_bad_targets_and_weights(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*arguments)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"z1": X["z1"].mask(ROW == 7)}, {}, "'z1' of X is NaN or infinite in row 7"),
        ({"w0": X["w0"].mask(ROW == 7)}, {"additive": "w0"}, "'w0' of X is NaN.*row 7"),
        ({"site": X["site"].mask(ROW == 7)}, {"strata": "site"}, "'site' of X is missing.*row 7"),
        ({"site": np.where(ROW == 7, "n/a", X["site"])}, {}, "'site' of X cannot be read.*row 7"),
        ({"site": np.where(ROW == 7, "3,0", X["site"])}, {}, "row 7.*decimal commas.*'category'"),
        ({"site": np.where(ROW == 7, " ", SITES)}, {}, "'site' of X is blank in row 7"),
        ({"id": [f"p{row}" for row in ROW]}, {}, "'id' of X is a factor with 120 levels"),
        ({"day": "2020-01-01"}, {}, "'day' of X holds dates"),
        ({"site": X["site"].mask(ROW == 7)}, {"cluster": "site"}, "'site' is missing in row 7"),
        ({"site": 1}, {"cluster": "site"}, "'site' has a single cluster"),
        ({}, {"weight_type": "survey"}, "weight_type must be one of"),
        ({"day": pd.Timestamp("2020")}, {}, "'day' of X holds dates"),
        ({"w0": np.where(ROW % 2, "0,5", "1,5")}, {"additive": "w0"}, "'w0'.*decimal commas"),
        ({"one": 0.1}, {}, "'one' of X is constant.*alpha"),
        ({"one": 0.1}, {"additive": "one"}, "'one' of X is constant"),
        ({"zone": X["site"] * 2}, {"strata": "site"}, "'zone' of X is constant within strata"),
        ({"sum": X["z1"] + X["z2"]}, {}, "'z1', 'z2', 'sum' of X are collinear"),
        ({"v": 1 - X["w0"]}, {"additive": ["w0", "v"]}, "'w0', 'v' of X are collinear"),
        ({}, {"additive": ["w9"]}, "Unknown column 'w9' in additive.*'w0'"),
        ({}, {"strata": [9]}, "Unknown column 9 in strata"),
        ({}, {"additive": "site", "strata": 3}, "'site' is listed twice"),
        ({}, {"baseline": "spline"}, "baseline must be one of"),
        ({}, {"variance": "sandwich"}, "variance must be one of"),
        ({}, {"alpha": np.nan}, "alpha must be a number"),
        ({}, {"max_iter": 0}, "max_iter must be an integer"),
        ({}, {"baseline": "sieve", "knots": [2, 1]}, "strictly increasing"),
        ({}, {"baseline": "sieve", "sieve_const": 1e6}, "limit is 10,000"),
    ],
)
def test_bad_covariates_and_parameters(columns, options, message):
    with pytest.raises(ValueError, match=message):
        CoxAalenIC(**options).fit(X.assign(**columns), y)


def test_too_many_additive_columns():
    with pytest.raises(ValueError, match="the limit is 200"):
        CoxAalenIC(additive=range(300)).fit(np.ones((120, 300)), y)


def test_names_need_a_data_frame():
    with pytest.raises(ValueError, match="set_output"):
        CoxAalenIC(additive="w0").fit(X.to_numpy(), y)


def test_a_penalty_admits_more_covariates_than_subjects():
    wide = np.random.default_rng(0).normal(size=(120, 200))
    with pytest.raises(ValueError, match="collinear"):
        CoxPHIC().fit(wide, y)
    assert CoxPHIC(alpha=10).fit(wide, y).converged_


@pytest.mark.parametrize(
    "table",
    [
        X.assign(site=SITES),
        X.assign(site=pd.Categorical(SITES, ["c", "unused", "a", "b"])),
        X.assign(site=SITES, z2=X["z2"].astype(bool), z1=X["z1"].astype(str)).set_index(ROW % 2),
        X.assign(site=SITES).convert_dtypes(),
        X.assign(site=SITES).to_numpy(),
        X.assign(site=SITES).to_numpy().tolist(),
        pl.DataFrame({**X.to_dict("list"), "site": SITES}),
        pl.DataFrame(X.to_dict("list")).with_columns(site=pl.Series(SITES, dtype=pl.Categorical)),
    ],
)
@pytest.mark.parametrize("roles", [{"additive": 2, "strata": 3}, {"additive": [2, 3]}], ids=str)
def test_tables_of_every_kind_give_the_same_fit(table, roles):
    clean = X.astype({"site": "category"})
    expected, model = CoxAalenIC(**roles).fit(clean, y), CoxAalenIC(**roles).fit(table, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    assert_allclose(
        model.predict_survival_function(table, times=0.5),
        expected.predict_survival_function(clean, times=0.5),
        atol=1e-6,
    )


@pytest.mark.parametrize("typo", ["A", "a.", "\uff41"])
def test_labels_that_look_alike_are_reported(typo):
    with pytest.warns(UserWarning, match="'site' of X has labels that look alike"):
        CoxPHIC(strata="site").fit(X.assign(site=np.where(ROW == 0, typo, SITES)), y)


def test_unseen_strata_and_levels():
    table = X.assign(site=SITES)
    with pytest.raises(ValueError, match=r"'site'.*not seen in fit in row 0.*'d'"):
        CoxPHIC(strata="site").fit(table, y).predict(table[:1].assign(site="d"))
    rows = (X["site"] > 0) | (X["z2"] > 0)
    with pytest.raises(ValueError, match="combination of strata"):
        CoxPHIC(strata=["site", "z2"]).fit(table[rows], y[rows]).predict(table)
    with pytest.raises(ValueError, match="level of 'site' was not seen in the subject's stratum"):
        CoxAalenIC(additive="site", strata="z2").fit(table[rows], y[rows]).predict(table)


def test_a_lone_subject_and_a_stratum_without_events_add_nothing():
    extra = IntervalSurv.from_arrays([1, 1, 2], [2, np.inf, np.inf])
    table = pd.concat([X, X[:3].assign(site=[7, 8, 8])])
    model = CoxPHIC(strata="site").fit(table, np.concatenate([y, extra]))
    assert_allclose(model.covariance_, CoxPHIC(strata="site").fit(X, y).covariance_, rtol=1e-6)
    assert_array_equal(model.predict_survival_function(table[-3:], times=5), [[0], [1], [1]])


def test_columns_are_checked_at_prediction():
    model = CoxPHIC().fit(X, y)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[X.columns[::-1]])
    with pytest.raises(ValueError, match="X is None"):
        model.predict_survival_function()
    with pytest.raises(ValueError, match="without covariates"):
        CoxPHIC().fit(None, y).predict(X)


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    model = CoxPHIC()
    with pytest.raises(ValueError, match="constant"):
        model.fit(X.assign(one=1), y)
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="constant"):
        model.fit(X.assign(one=1), y)
    assert_array_equal(model.predict(X), before)
