"""The libraries around us: data frames, routing, feature selection, plotting idioms, threads."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from threadpoolctl import threadpool_info, threadpool_limits

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    PanelCountMean,
    plot,
)
from icsurv.datasets import (
    load_bladder_tumors,
    load_breast_cosmesis,
    load_heart_transplant,
    make_additive_hazards,
)
from icsurv.metrics import get_scorer
from oracles.designs import simulate

X, y = simulate(200)


def kinds_of_table(levels):
    labels = np.array(levels)[X["site"]]
    frame = X.assign(site=pd.Categorical(labels, levels))
    arrow = pa.Table.from_pandas(frame)
    enum = pl.from_pandas(X).with_columns(site=pl.Series(labels, dtype=pl.Enum(levels)))
    return frame, enum, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("levels", [["1", "2", "3"], ["placebo", "low", "high"]])
def test_categories_mean_the_same_in_every_library(levels):
    def take(table):
        return (
            table.with_columns(id=np.arange(200), t=1, s=0)
            if isinstance(table, pl.DataFrame)
            else None
        )

    tables = kinds_of_table(levels)
    found = [
        CoxAalenIC(additive="site").fit(t, y).cumulative_regression_functions() for t in tables
    ]
    assert list(found[0]) == ["baseline", f"site={levels[1]}", f"site={levels[2]}"]
    for other in found[1:]:
        pd.testing.assert_frame_equal(other, found[0])
    built, _ = IntervalSurv.from_visits(
        take(tables[1]), subject="id", time="t", status="s", covariates="site"
    )
    assert list(built["site"].cat.categories) == levels


def test_sparse_columns_equal_dense_ones():
    model = CoxPHIC().fit(sparse.csr_matrix(X.to_numpy()), y)
    assert_allclose(model.predict(sparse.csc_array(X.to_numpy())), CoxPHIC().fit(X, y).predict(X))


@pytest.mark.parametrize("routing", [False, True])
def test_scorers_receive_weights(routing):
    weight, folds = np.random.default_rng(0).integers(1, 9, len(y)), KFold(2)
    scoring = {name: get_scorer(name) for name in ("log_likelihood", "concordance_index")}
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(CoxPHIC(), {}, scoring=scoring, refit=False, cv=folds)
        results = search.fit(X, y, sample_weight=weight).cv_results_
        for name, scorer in scoring.items():
            train, test = (rows.repeat(weight[rows]) for rows in next(folds.split(X)))
            expected = scorer(CoxPHIC().fit(X.iloc[train], y[train]), X.iloc[test], y[test])
            assert results[f"split0_test_{name}"][0] == pytest.approx(expected)
            if routing:
                options = {"scoring": pickle.loads(pickle.dumps(scorer)), "cv": folds}
                found = cross_val_score(
                    CoxPHIC(), X, y, params={"sample_weight": weight}, **options
                )
                assert found[0] == pytest.approx(expected)


def test_scorers_see_through_a_frozen_estimator():
    model, scorer = CoxPHIC().fit(X, y), get_scorer("neg_brier_score")
    assert scorer(FrozenEstimator(model), X, y) == scorer(model, X, y)


@pytest.mark.parametrize(
    ("model", "load", "method"),
    [
        (CoxPHIC(baseline="sieve"), load_breast_cosmesis, "predict_survival_function"),
        (CoxPHIC(baseline="sieve"), load_breast_cosmesis, "predict_cumulative_hazard_function"),
        (
            AdditiveHazardsIC(),
            lambda: make_additive_hazards(500, random_state=0),
            "predict_survival_function",
        ),
        (IllnessDeathSieve(), load_heart_transplant, "predict_survival_function"),
        (PanelCountMean(baseline="sieve", knots=[9]), load_bladder_tumors, "predict_mean_function"),
    ],
)
def test_steps_through_x_follow_the_curve(model, load, method):
    table, target = load()
    for fn in getattr(model.fit(table, target), method)(table.iloc[[0, -1]]):
        times = np.linspace(0, fn.x[-1], 5000)
        drawn = fn(fn.x)[fn.x.searchsorted(times, "right") - 1]
        assert (np.abs(drawn - fn(times)) <= 0.01 * np.maximum(fn(times) / 10, 1)).all()
        assert_allclose(fn.y, fn(fn.x))


@pytest.mark.parametrize("selector", [RFE, SelectFromModel])
def test_selectors_cannot_drop_the_wrong_column(selector):
    for model in (CoxPHIC(strata=1), CoxAalenIC(additive=1)):
        with pytest.raises(
            ValueError, match=f"{selector.__name__} (needs one coef|refits on fewer)"
        ):
            selector(model).fit(X, y)
    assert not selector(CoxPHIC()).fit(X, y).get_support()[2]


def test_text_stays_text_in_plots():
    names = ["$25k_$50k", "_BMI5"]
    table = X[["z1", "z2"]].set_axis(names, axis=1)
    model, figure = CoxPHIC().fit(table, y), Figure()
    one, two, three = figure.subplots(3)
    plot.forest(model, ax=one)
    plot.survival_curves(model, table[:2], labels=names, ax=two)
    plot.regression_functions(CoxAalenIC(additive=names).fit(table, y), names, ax=three)
    figure.draw_without_rendering()
    for texts in (
        one.get_yticklabels(),
        two.get_legend().get_texts(),
        three.get_legend().get_texts(),
    ):
        assert [text.get_text().replace(r"\$", "$") for text in texts] == names


def test_ridge_advice_knows_the_penalty():
    with pytest.warns(ConvergenceWarning, match="alpha is 10000"):
        AdditiveHazardsIC(alpha=1e4).fit(X.assign(spared=1e3 * np.isinf(y["right"])), y)


def test_given_knots_obey_the_limit():
    with pytest.raises(ValueError, match="10,001 pieces; the limit is 10,000"):
        CoxPHIC(baseline="sieve", knots=np.linspace(0.1, 1, 10_000)).fit(X, y)


def test_requests_beyond_the_memory_get_our_message(monkeypatch):
    with pytest.raises(MemoryError, match="needs about .* GB of memory"):
        CoxPHIC().fit(sparse.coo_array((10**9, 10**4)), y)
    monkeypatch.setattr(np.linalg, "eigh", lambda _: np.empty(2**58))
    with pytest.raises(MemoryError, match="does not fit in the memory.*fewer columns"):
        CoxPHIC().fit(X, y)


def test_fits_use_one_thread_and_restore_the_setting():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    inside = set()

    def spy(table, time):
        inside.update(threads())
        return table["z1"] * time

    table, target = make_additive_hazards(300, random_state=0)

    def fit(_):
        AdditiveHazardsIC(integrated_covariates=spy).fit(table, target)

    with threadpool_limits(2):
        before = threads()
        fit(None)
        assert (inside, threads()) == ({1}, before)
    before = threads()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, range(6)))
    assert threads() == before
