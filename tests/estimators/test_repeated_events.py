"""A target says that it holds repeated events, and averages and counts then go by subject."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln

from icsurv import (
    AdditiveHazardsIC,
    CoxPHIC,
    IntervalSurv,
    ParametricIC,
    Turnbull,
    metrics,
    plot,
    stats,
)
from icsurv.exceptions import DataWarning, InferenceWarning
from oracles.mixtures import spells


def without_subjects(y):
    """As earlier releases saved it."""
    return IntervalSurv.from_arrays(y["left"], y["right"], y["entry"])


def mean_counts(model, X, **options):
    return stats.marginal_contrast(model, X, "arm", times=[2.5], measure="mean", **options)


@pytest.mark.parametrize(
    "changed",
    [
        lambda y: y.copy(),
        lambda y: y[::-1],
        lambda y: pickle.loads(pickle.dumps(y)),
        lambda y: np.concatenate([y[:50], y[50:]]),
    ],
)
@pytest.mark.parametrize("model", [CoxPHIC(), ParametricIC(), AdditiveHazardsIC(), Turnbull()])
def test_any_copy_knows_that_its_rows_are_spells(model, changed):
    y = changed(spells(np.random.default_rng(0), 60)[1])
    with pytest.warns(InferenceWarning, match="unclustered_repeats"):
        model.fit(None, y)
    with pytest.warns(UserWarning, match="survival_of_repeats"):
        model.predict_survival_function(times=[1])


def test_first_spells_alone_are_one_event():
    X, y, _ = spells(np.random.default_rng(0), 200)
    first = ~X["id"].duplicated().to_numpy()
    for rows, weight in [(first, None), (slice(None), 1 * first)]:
        model = CoxPHIC().fit(X[["arm"]][rows], y[rows], weight)
        model.predict_survival_function(X[["arm"]][:1], times=[1])
        table = stats.group_table(y[rows], X["arm"][rows], sample_weight=weight)
        assert table["subjects"].tolist() == [100, 100]


@pytest.mark.parametrize("pause", [0, 0.05])
@pytest.mark.parametrize("stored", [False, True])
def test_each_subject_counts_once(stored, pause):
    X, y, z = spells(np.random.default_rng(1), 500, pause)
    y = without_subjects(y) if stored else y
    model = CoxPHIC(cluster="id", baseline="sieve").fit(X, y)
    found = mean_counts(model, X)
    truth = 2.5 * np.exp(0.8 * z).mean() * np.exp([0, -0.5])
    assert (abs(found["estimate"] - truth) < 3 * (found["upper"] - found["lower"]) / 3.92).all()
    assert_allclose(found, mean_counts(model, X.drop_duplicates("id")))

    weight = 1.0 + X["id"] % 3
    once = ~X["id"].duplicated()
    assert_allclose(
        mean_counts(model, X, sample_weight=weight),
        mean_counts(model, X[once], sample_weight=weight[once]),
    )
    table = stats.subgroup_effects(model, X, y, "arm", (X["z"] > 0).rename("high"))
    assert table["subjects"].tolist() == [500, (z <= 0).sum(), (z > 0).sum()]
    assert table["events"].iloc[0] == np.isfinite(y["right"]).sum()


def test_checks_of_survival_say_once_what_it_means():
    X, y, _ = spells(np.random.default_rng(2), 100)
    model = CoxPHIC(cluster="id", baseline="sieve").fit(X, y)
    for check in [
        lambda: stats.observed_expected(model, X, y, [1]),
        lambda: plot.calibration(model, X, y, 1, n_groups=2, ax=Figure().subplots()),
        lambda: plot.risk_groups(model, X, y, ax=Figure().subplots()),
        lambda: metrics.get_scorer("neg_brier_score", times=[1])(model, X, y),
    ]:
        with pytest.warns(UserWarning, match="survival_of_repeats") as caught:
            check()
        assert len(caught) == 1


def test_clusters_that_group_subjects():
    X, y, _ = spells(np.random.default_rng(2), 200, covariates=["site", "arm", "z"])
    once, X = ~X["id"].duplicated(), X.drop(columns="id")
    model = CoxPHIC(cluster="site", baseline="sieve").fit(X, y)
    with pytest.warns(DataWarning, match="spells_as_subjects"):
        by_spell = mean_counts(model, X)
    assert (by_spell["estimate"] > 1.2 * mean_counts(model, X[once])["estimate"]).all()
    table = stats.subgroup_effects(model, X, y, "arm", X["site"] < 10)
    assert table["subjects"].tolist() == [200, 150, 50]


def test_a_cluster_that_splits_subjects_is_no_remedy():
    X, y, _ = spells(np.random.default_rng(2), 100)
    X["id"] = np.arange(len(X)) % 30
    with pytest.warns(InferenceWarning, match="unclustered_repeats"):
        CoxPHIC(cluster="id").fit(X, y)
    with pytest.raises(ValueError, match="spells of one subject must share a frailty"):
        ParametricIC(cluster="id", frailty="gamma").fit(X, y)


def test_parents_and_children_are_not_spells():
    """Their rows never overlap. The fit is the closed form's for families that enter whole."""
    rng, n = np.random.default_rng(0), 1000
    x, frailty = rng.integers(2, size=(n, 1)).repeat(2, 1), rng.gamma(2, 0.5, (n, 1))
    age = rng.exponential(size=(n, 2)) / (0.04 * frailty * np.exp(0.5 * x))
    entry = np.column_stack([rng.uniform(0, 1, n), rng.uniform(13, 15, n)])
    x, age, entry = (values[(age > entry).all(axis=1)] for values in (x, age, entry))
    end, event = np.minimum(age, entry + 12), age < entry + 12

    def loss(parameters):
        rate, variance = np.exp(-parameters[0] - parameters[1] * x), np.exp(parameters[2])
        shape, count = 1 / variance, event.sum(axis=1)
        return -np.sum(
            (event * np.log(rate * variance)).sum(axis=1)
            + gammaln(shape + count)
            - gammaln(shape)
            - (shape + count) * np.log1p(variance * (rate * end).sum(axis=1))
            + shape * np.log1p(variance * (rate * entry).sum(axis=1))
        )

    best = minimize(loss, [3, 0, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    y = IntervalSurv.from_arrays(end.ravel(), np.where(event, end, np.inf).ravel(), entry.ravel())
    X = pd.DataFrame({"x": x.ravel(), "family": np.arange(x.size) // 2})
    model = ParametricIC("exponential", frailty="gamma", cluster="family").fit(X, y)
    assert_allclose(model.coef_[0], best.x[1], atol=1e-4)
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-4)
    assert stats.group_table(y, X["x"], cluster=X["family"])["subjects"].sum() == len(y)
