"""The metrics and their scorers."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics as theirs
from sksurv.util import Surv

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IntervalSurv,
    PanelCountMean,
    Turnbull,
    metrics,
)
from icsurv.datasets import make_panel_counts
from icsurv.metrics import get_scorer
from oracles import plain_panel
from oracles.designs import simulate

TIMES = np.array([0.4, 0.8, 1.5])
FOR_INTERVALS = [
    "log_likelihood",
    "concordance_index",
    "neg_brier_score",
    "neg_integrated_brier_score",
]


def exponential(n, visits=None):
    """Rates, times, and either a right-censored target or intervals between random visits."""
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(size=n))
    time = rng.exponential(size=(n, 1)) / rate[:, None]
    if visits is None:
        return rate, time, Surv.from_arrays(np.ones(n, dtype=bool), time[:, 0])
    held = rng.uniform(0, 2.5, (n, visits))
    left, right = np.where(held < time, held, 0), np.where(held >= time, held, np.inf)
    return rate, time, IntervalSurv.from_arrays(left.max(axis=1), right.min(axis=1))


def test_concordance_equals_harrells_with_ties_and_right_censoring():
    rng = np.random.default_rng(0)
    time, risk = rng.integers(1, 20, (2, 500))
    for event in (rng.random(500) < 0.6, np.ones(500, dtype=bool)):
        expected = theirs.concordance_index_censored(event, time, risk)[0]
        assert_allclose(metrics.concordance_index(Surv.from_arrays(event, time), risk), expected)


@pytest.mark.parametrize("options", [{}, {"grid": True, "exact": 0.3}, {"delayed": 0.5}])
def test_concordance_equals_a_count_over_all_pairs(options):
    X, y = simulate(200, **options)
    risk, weight = (
        1e-9 * X["z1"].round(1).to_numpy(),
        np.random.default_rng(0).integers(3, size=200),
    )
    left, right = np.maximum(y["left"], y["entry"]), y["right"][:, None]
    known = np.where(y["left"] == y["right"], right < left, right <= left) & (y["entry"] < right)
    pairs = known * np.outer(weight, weight)
    expected = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
    assert_allclose(metrics.concordance_index(y, risk, weight), expected)


def test_brier_scores_equal_scikit_survivals_without_censoring():
    rate, _, y = exponential(300)
    survival = np.exp(-rate[:, None] * TIMES)
    assert_allclose(
        metrics.brier_score(y, survival, TIMES), theirs.brier_score(y, y, survival, TIMES)[1]
    )
    assert_allclose(
        metrics.integrated_brier_score(y, survival, TIMES),
        theirs.integrated_brier_score(y, y, survival, TIMES),
    )


@pytest.mark.parametrize("visits", [1, 4])
def test_brier_score_estimates_the_uncensored_one_and_does_not_reward_confidence(visits):
    rate, time, y = exponential(20_000, visits)
    truth = np.exp(-rate[:, None] * TIMES)
    candidates = [truth, np.tile(truth.mean(axis=0), (len(y), 1)), np.round(truth), 0 * truth]
    found = np.array([metrics.brier_score(y, survival, TIMES) for survival in candidates])
    assert (found[0] < found[1:]).all()
    # A prediction of 0 inherits the error of Turnbull's curve, which is about 0.02 here.
    expected = [np.mean(((time > TIMES) - survival) ** 2, axis=0) for survival in candidates[:3]]
    assert_allclose(found[:3], expected, atol=0.015)


def test_brier_weights_equal_copies():
    rate, _, y = exponential(200, 2)
    survival, weight = (
        np.exp(-rate[:, None] * TIMES),
        np.random.default_rng(0).integers(4, size=200),
    )
    copies = metrics.brier_score(y.repeat(weight), survival.repeat(weight, axis=0), TIMES)
    assert_allclose(metrics.brier_score(y, survival, TIMES, weight), copies, rtol=1e-6)


def test_brier_scorer_conditions_on_entry():
    X, y = simulate(700, delayed=0.8, exact=1)
    X = X[["z1", "z2"]]
    model, entered = CoxPHIC(baseline="sieve").fit(X, y), y["entry"] <= 0.3
    survival = model.predict_survival_function(X, times=[0.3])[:, 0]
    survival /= model.predict_survival_function(X, times=y["entry"]).diagonal()
    expected = np.mean(((y["left"] > 0.3) - survival)[entered] ** 2)
    assert_allclose(get_scorer("neg_brier_score", times=0.3)(model, X, y), -expected)


def test_log_likelihood_of_curves_equals_the_models_score():
    X, y = simulate(300, exact=0.3, delayed=0.3)
    model = CoxPHIC(baseline="sieve").fit(X, y)
    survival = model.predict_survival_function(X, times=model.knots_)
    assert_allclose(metrics.log_likelihood(y, y, survival, model.knots_), model.score(X, y))
    assert np.isfinite(metrics.log_likelihood(y, y, np.zeros((300, 1)), [0.1]))


def test_panel_metrics_equal_their_definitions():
    X, y = make_panel_counts(100, scenario="regression", random_state=0)
    model = PanelCountMean(baseline="sieve").fit(X, y)
    subject, before, time, new, total = plain_panel.visits(y)
    mean, functions = plain_panel.fitted_mean(model, X, y), model.predict_mean_function(X)
    deviance = (
        mean_poisson_deviance(new, mean(subject, time) - mean(subject, before)) * len(new) / 100
    )
    error = np.mean((total - mean(subject, time)) ** 2)
    assert_allclose(metrics.panel_deviance(y, functions), deviance)
    assert_allclose(metrics.panel_squared_error(y, functions), error)
    assert_allclose(get_scorer("neg_panel_squared_error")(model, X, y), -error)
    assert_allclose(get_scorer("neg_panel_deviance")(model, X, y), -deviance, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
@pytest.mark.parametrize(
    "model", [CoxPHIC(), CoxAalenIC(additive=[2]), AdditiveHazardsIC()], ids=repr
)
def test_scorers_work_in_a_pipeline_on_polars_and_beyond_the_training_range(model):
    X, y = simulate(400, n_additive=1, exact=0.2)
    X, late = pl.DataFrame(X.drop(columns="site").to_dict("list")), np.argsort(y["left"])[-5:]
    train = np.setdiff1d(np.arange(250), late)
    options = {"cv": [(train, np.setdiff1d(np.arange(400), train))], "error_score": "raise"}
    scoring = pickle.loads(pickle.dumps({name: get_scorer(name) for name in FOR_INTERVALS}))
    if isinstance(model, CoxAalenIC):
        scoring.pop("concordance_index")  # predict warns of values outside the training range
    ours, null = (
        cross_validate(make_pipeline(StandardScaler(), own), X, y, scoring=scoring, **options)
        for own in (model, Turnbull())
    )
    for name in scoring:
        assert ours[f"test_{name}"] > null[f"test_{name}"], name
    assert get_scorer("neg_brier_score", times=100)(Turnbull().fit(X, y), X, y) > -0.25


def test_scorers_drive_and_score_a_search():
    X, y = make_panel_counts(150, scenario="regression", random_state=0)
    scorer, pipeline = (
        get_scorer("neg_panel_deviance"),
        make_pipeline(StandardScaler(), PanelCountMean()),
    )
    search = GridSearchCV(pipeline, {"panelcountmean__alpha": [0, 1e5]}, scoring=scorer, cv=3).fit(
        X, y
    )
    assert search.best_params_ == {"panelcountmean__alpha": 0}
    assert scorer(search, X, y) == search.score(X, y)


def test_bad_input():
    y, (X, panel) = IntervalSurv.from_arrays([0, 1], [2, 3]), make_panel_counts(5, random_state=0)
    for call, message in [
        (lambda: metrics.concordance_index(y, [1, 2]), "No pair"),
        (lambda: metrics.concordance_index(y, [1, np.nan]), "NaN or infinite in row 1"),
        (lambda: metrics.brier_score(y, [[0.5, 0.5]], [1, 2]), r"shape \(2, 2\)"),
        (lambda: metrics.brier_score(y, [0.5, 2], [1]), r"not in \[0, 1\] in row 1"),
        (lambda: metrics.integrated_brier_score(y, np.ones((2, 2)), [2, 1]), "increasing"),
        (lambda: metrics.log_likelihood(y, y, [[1, 1], [0, 1]], [1, 2]), "survival rises in row 1"),
        (lambda: metrics.panel_deviance(panel, [[1]] * 5), "wrong length"),
        (lambda: metrics.panel_deviance(panel, [lambda t: 1 / t] * 5), "mean falls"),
        (lambda: get_scorer("auc"), "name must be one of"),
        (lambda: get_scorer("log_likelihood", times=[1]), "only for the Brier"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="does not apply to PanelCountMean"):
        get_scorer("neg_brier_score")(PanelCountMean().fit(X, panel), X, panel)
