"""The elastic-net path and its choice of a penalty."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

from icsurv import CoxnetIC, CoxPHIC, IntervalSurv, plot, stats
from oracles.wide import assert_optimal, visit, wide


@pytest.mark.parametrize("baseline", ["step", "sieve"])
@pytest.mark.parametrize("l1_ratio", [1, 0.4])
def test_the_conditions_for_a_maximum_hold(baseline, l1_ratio):
    X, y = wide(120, 300)
    X = X * np.geomspace(0.1, 10, 300) + 100
    model = CoxnetIC(l1_ratio, baseline=baseline, unpenalized=[7]).fit(X, y)
    spread = np.where(np.arange(300) == 7, 0, X.std(axis=0))
    lasso, ridge = l1_ratio * model.alpha_, (1 - l1_ratio) * model.alpha_
    assert_optimal(model, X, y, lasso * spread, ridge * spread**2)
    assert np.flatnonzero(model.coef_path_[:, 0]).tolist() == [7]
    assert np.count_nonzero(model.coef_path_[:, 1]) > 1
    assert (np.sign(model.coef_[:2]) == [1, -1]).all()
    assert model.converged_


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_right_censored_data_give_scikit_survivals_path(l1_ratio):
    X, y = wide(150, 40, exact=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = Surv.from_arrays(np.isfinite(y["right"]), y["left"])
    options = {"l1_ratio": l1_ratio, "n_alphas": 20, "alpha_min_ratio": 0.05}
    peer = CoxnetSurvivalAnalysis(tol=1e-15, **options).fit(X, y)
    model = CoxnetIC(cv=None, **options).fit(X, y)
    assert_allclose(model.alphas_, len(y) * peer.alphas_, rtol=1e-5)
    assert_allclose(model.coef_path_, peer.coef_, atol=1e-5)


def test_the_scores_are_those_of_separate_fits():
    X, y = wide(200, 12)
    alphas, folds, options = (
        [30, 10, 3],
        list(KFold(4).split(X)),
        {"baseline": "sieve", "knots": [1]},
    )
    model = CoxnetIC(alphas=alphas, cv=folds, standardize=False, **options).fit(X, y)
    scores = [
        np.mean(
            [
                CoxPHIC(alpha=0.75 * alpha, l1_ratio=1, **options).fit(X[a], y[a]).score(X[b], y[b])
                for a, b in folds
            ]
        )
        for alpha in alphas
    ]
    # The folds share the whole sample's constant-rate model, whose weight is 1 / 201.
    assert_allclose(model.cv_scores_, scores, atol=1e-3)
    assert model.alpha_ == alphas[np.argmax(scores)]
    plain = CoxPHIC(alpha=model.alpha_, l1_ratio=1, **options).fit(X, y)
    assert_allclose(model.coef_, plain.coef_, atol=1e-7)
    assert model.score(X, y) == pytest.approx(plain.score(X, y))
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_)


def test_units_constants_and_rows_without_weight_change_nothing():
    X, y = wide(150, 20)
    plain, unit = CoxnetIC().fit(X, y), np.geomspace(1e-6, 1e6, 20)
    more = np.column_stack([unit * (X + 1e6), np.full(150, 0.1)])
    model = CoxnetIC().fit(np.vstack([more, 9 * more]), np.tile(y, 2), np.repeat([1, 0], 150))
    assert_allclose(model.coef_[:20] * unit, plain.coef_, atol=1e-6)
    assert not model.coef_path_[20].any()
    assert model.score(more, y) == pytest.approx(plain.score(X, y))


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_input_gives_the_dense_fit(form):
    X, y = wide(150, 60)
    X[np.abs(X) < 1] = 0
    X[:, 59] = np.arange(150) % 2
    dense, model = (CoxnetIC(strata=59, unpenalized=4).fit(own, y) for own in (X, form(X)))
    assert_allclose(model.coef_path_, dense.coef_path_, atol=1e-6)
    assert_allclose(model.predict(form(X)), dense.predict(X), atol=1e-6)
    assert model.score(form(X), y) == pytest.approx(dense.score(X, y))
    X[5, 9] = np.nan
    with pytest.raises(ValueError, match="'x9' of X is NaN or infinite in row 5"):
        model.fit(form(X), y)


def test_sparse_input_stays_sparse():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(2000, 1))
    X = sparse.hstack([signal, sparse.random_array((2000, 30_000), density=1e-3, random_state=rng)])
    y = visit(rng, np.exp(signal[:, 0]))
    tracemalloc.start()
    model = CoxnetIC(n_alphas=5, alpha_min_ratio=0.2, cv=None).fit(X, y)
    model.score(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 30_000 / 10
    assert np.abs(model.coef_path_[:, 1]).argmax() == 0


@pytest.mark.parametrize("cv", [5, GroupKFold(5)])
def test_clusters_are_held_out_whole(cv):
    """Or else each row's copy in the training folds would reward noise."""
    X, y = wide(80, 150)
    X, y = pd.DataFrame(np.tile(X, (2, 1))).add_prefix("x"), np.tile(y, 2)
    model = CoxnetIC(cv=cv, cluster="id", n_alphas=15).fit(X.assign(id=X.index % 80), y)
    leaky = CoxnetIC(cv=KFold(5), alphas=model.alphas_).fit(X, y)
    assert model.alpha_ > 3 * leaky.alpha_
    assert model.predict(X).shape == (160,)


def test_results_repeat():
    X, y = wide(100, 30)
    scores = [
        CoxnetIC(random_state=s, n_alphas=8).fit(X, y).cv_scores_ for s in (None, None, 1, 1, 2)
    ]
    assert_array_equal(scores[0], scores[1])
    assert_array_equal(scores[2], scores[3])
    assert scores[2][1] != scores[4][1]
    assert CoxnetIC(cv=StratifiedKFold(3), n_alphas=8).fit(X, y).coef_.any()


def test_it_says_when_it_falls_short():
    X, y = wide(100, 30)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        assert not CoxnetIC(max_iter=1, n_alphas=5, cv=None).fit(X, y).converged_
    with pytest.warns(UserWarning, match="lightest penalty scored best"):
        CoxnetIC(alpha_min_ratio=0.8, n_alphas=3).fit(X, y)
    X[:, 5] = np.isinf(y["right"])
    with pytest.warns(ConvergenceWarning, match="do not determine the coefficient of 'x5'"):
        assert not CoxnetIC(unpenalized=5, alphas=[20]).fit(X, y).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 0}, "For a ridge"),
        ({"alphas": [1, 0]}, "alphas must hold positive"),
        ({"alpha_min_ratio": 2}, "alpha_min_ratio must"),
        ({"cv": 1}, "cv must"),
        ({"cv": GroupKFold(2)}, "name them in cluster"),
        ({"unpenalized": "age"}, "Unknown column 'age' in unpenalized"),
        ({"unpenalized": 3, "strata": 3}, "one role"),
        ({"unpenalized": [3, 4]}, "collinear"),
    ],
)
def test_bad_options(options, message):
    X, y = wide(50, 5)
    X[:, 3] = X[:, 4] = np.arange(50) % 2
    with pytest.raises(ValueError, match=message):
        CoxnetIC(**options).fit(X, y)


def test_one_event_cannot_be_cross_validated():
    y = IntervalSurv.from_arrays([1, 2, 3, 3], [2, None, None, None])
    with pytest.raises(ValueError, match="no event to learn from.*cv=None"):
        CoxnetIC().fit(np.eye(4), y)


def test_after_the_fit():
    X, y = wide(150, 20)
    model = CoxnetIC().fit(X, y)
    with pytest.warns(UserWarning, match="estimates only"):
        assert_array_equal(model.summary()["coef"], model.coef_)
    with pytest.raises(ValueError, match="no confidence limits, because a lasso"):
        model.predict_survival_function(X, level=0.9)
    with pytest.raises(ValueError, match="CoxnetIC has no tests"):
        stats.wald_test(model, "x0")
    figure = pytest.importorskip("matplotlib.figure").Figure()
    lines = plot.coefficient_path(model, n_labels=3, ax=figure.subplots()).lines
    named = {line.get_label(): line.get_ydata() for line in lines[-4:-1]}
    assert set(named) == {"x0", "x1", "x2"}
    assert_array_equal(named["x1"], model.coef_path_[1])
    assert lines[-1].get_xdata()[0] == model.alpha_
    with pytest.raises(TypeError, match="with a path, not CoxPHIC"):
        plot.coefficient_path(CoxPHIC().fit(X, y))
