"""scikit-survival's models under our scorers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import ensemble, linear_model, svm, tree
from sksurv.linear_model import CoxPHSurvivalAnalysis

from icsurv import CoxPHIC, IntervalSurv, impute
from icsurv.impute import Imputed
from icsurv.metrics import get_scorer
from oracles.wide import wide

NAMES = ["log_likelihood", "concordance_index", "neg_integrated_brier_score"]
PEERS = [
    CoxPHSurvivalAnalysis(),
    linear_model.CoxnetSurvivalAnalysis(),
    linear_model.IPCRidge(),
    make_pipeline(StandardScaler(), linear_model.IPCRidge()),
    ensemble.RandomSurvivalForest(20, min_samples_leaf=15, random_state=0),
    ensemble.GradientBoostingSurvivalAnalysis(n_estimators=20),
    ensemble.GradientBoostingSurvivalAnalysis(loss="squared", n_estimators=20),
    ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(),
    tree.SurvivalTree(min_samples_leaf=40),
    svm.FastSurvivalSVM(max_iter=100),
    svm.FastSurvivalSVM(rank_ratio=0, fit_intercept=True, max_iter=100),
    GridSearchCV(linear_model.CoxnetSurvivalAnalysis(), {"alphas": [[0.1], [0.01]]}, cv=2),
]


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: type(peer).__name__)
def test_every_model_beats_no_covariates_under_every_scorer(peer):
    (X, y), new = wide(300, 3), wide(200, 3, seed=1)
    model, null = Imputed(peer).fit(X, y), Imputed(CoxPHIC(alpha=1e9)).fit(0 * X, y)
    for name in NAMES:
        assert get_scorer(name)(model, *new) > get_scorer(name)(null, *new)
    assert not hasattr(peer, "n_features_in_")


def test_on_exact_times_the_cox_models_score_alike():
    (X, y), new = wide(200, 3, exact=True), wide(100, 3, seed=1)
    model, ours = Imputed(CoxPHSurvivalAnalysis()).fit(X, y), CoxPHIC().fit(X, y)
    for name in NAMES:
        assert get_scorer(name)(model, *new) == pytest.approx(get_scorer(name)(ours, *new))
    assert_allclose(model.predict_quantile(X[:9], 0.3), ours.predict_quantile(X[:9], 0.3))


@pytest.mark.parametrize("rule", ["midpoint", "right_endpoint"])
def test_the_curves_are_the_models_own(rule):
    X, y = wide(150, 3)
    forest = ensemble.RandomSurvivalForest(5, random_state=0)
    found = Imputed(forest, rule).fit(X, y).predict_survival_function(X[:9], times=[0.5, 1, 1.5])
    curves = forest.fit(X, getattr(impute, rule)(y)).predict_survival_function(X[:9])
    assert_allclose(found, [curve([0.5, 1, 1.5]) for curve in curves])


def test_a_predicted_time_is_no_risk_even_without_the_wrapper():
    X, y = wide(200, 3)
    ridge, scorer = linear_model.IPCRidge(), get_scorer("concordance_index")
    wrapped = scorer(Imputed(ridge).fit(X, y), X, y)
    assert scorer(ridge.fit(X, impute.midpoint(y)), X, y) == wrapped > 0.7


def test_one_search_holds_both_libraries():
    X, y = wide(300, 3)
    grid = [
        {"model": [CoxPHIC(baseline="smooth")]},
        {"model": [Imputed(CoxPHSurvivalAnalysis())], "model__estimator__alpha": [0, 1e4]},
    ]
    search = GridSearchCV(Pipeline([("model", CoxPHIC())]), grid, error_score="raise").fit(X, y)
    assert search.cv_results_["rank_test_score"].tolist() == [1, 2, 3]


def test_weights_reach_the_model_or_are_refused():
    X, y = wide(100, 3)
    weight = np.arange(100) % 3
    model = Imputed(make_pipeline(StandardScaler(), CoxPHIC()))
    risk = model.fit(X, y, weight).predict(X)
    copied = model.fit(X.repeat(weight, axis=0), y.repeat(weight)).predict(X)
    assert_allclose(risk - risk.mean(), copied - copied.mean(), atol=1e-7)
    with pytest.raises(ValueError, match="CoxPHSurvivalAnalysis takes no sample_weight"):
        Imputed(CoxPHSurvivalAnalysis()).fit(X, y, weight)


def test_refusals():
    X, y = wide(60, 3)
    with pytest.raises(ValueError, match="rule must be one of"):
        Imputed(CoxPHSurvivalAnalysis(), "mean").fit(X, y)
    with pytest.raises(ValueError, match="no confidence limits, because imputed"):
        Imputed(CoxPHSurvivalAnalysis()).fit(X, y).predict_survival_function(X, level=0.9)
    late = IntervalSurv.from_arrays(y["left"] + 1, y["right"] + 1, np.ones(60))
    with pytest.raises(ValueError, match="delayed entry"):
        Imputed(CoxPHSurvivalAnalysis()).fit(X, late)
