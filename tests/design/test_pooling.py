"""Equal rows are fitted once, and nothing that a user sees depends on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from icsurv import (
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    ParametricIC,
    TransformationIC,
    Turnbull,
    stats,
)
from icsurv._design import pooling
from oracles.cohorts import cohort, curves


def repeated(name):
    X, y = cohort(name, 150, delayed=name == "CoxPHIC")
    rows = np.random.default_rng(0).integers(150, size=6000)
    return X[["z", "arm", "site"]].iloc[rows], y[rows], 1 + np.arange(6000) % 3


@pytest.mark.parametrize(
    "model",
    [
        Turnbull(),
        CoxPHIC(strata="site", baseline="sieve", variance="robust"),
        CoxPHIC(baseline="sieve", variance="bootstrap", n_bootstrap=3, random_state=0),
        CoxPHIC(baseline="sieve", weight_type="sampling"),
        CoxAalenIC(additive="arm", baseline="smooth"),
        TransformationIC(baseline="sieve", knots=[1], bias_correction=True),
        ParametricIC(),
        IllnessDeathSieve(knots=[1]),
    ],
    ids=repr,
)
def test_pooling_changes_no_result(model, monkeypatch):
    X, y, weight = repeated(type(model).__name__)
    times = np.array([0.5, 1.5]) + y["entry"].min()
    pooled = clone(model).fit(X, y, weight)
    monkeypatch.setattr(pooling, "_LEAST_ROWS", np.inf)
    model.fit(X, y, weight)
    assert pooled.log_likelihood_ == pytest.approx(model.log_likelihood_, rel=1e-9)
    assert pooled.score(X, y) == pytest.approx(model.score(X, y))
    if isinstance(model, Turnbull):
        assert len(pooled._sample_["y"]) <= 150
        assert_allclose(*(own.confidence_interval(times) for own in (pooled, model)), atol=1e-6)
    else:
        assert_allclose(pooled.summary(), model.summary(), rtol=1e-5, atol=1e-12)
        assert_allclose(*(curves(own, X[:2], times, level=0.9) for own in (pooled, model)), 1e-5)


def test_influence_is_still_per_row():
    X, y, _ = repeated("CoxPHIC")
    assert len(stats.influence(CoxPHIC(), X, y)) == 6000


def test_rows_that_only_share_a_hash_stay_apart(monkeypatch):
    columns = [np.arange(6000) % 3, np.arange(6000.0) % 2]
    first, group = pooling.equal_rows(columns)
    assert (first[group] == np.arange(6000) % 6).all()
    monkeypatch.setattr(pooling, "_hashes", lambda columns: columns[0])
    assert pooling.equal_rows(columns) is None
