"""Every fit with a covariance is a function of one record of named parameters."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import icsurv
from icsurv import stats
from icsurv.datasets import load_breast_cosmesis, make_cox_aalen, make_illness_death
from tests.stats.fits import FITS, fitted

pytestmark = pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
Z = ndtri(0.975)


def written(model, X, times):
    """A prediction on the scale on which its own limits are symmetric, and those limits."""
    if hasattr(model, "predict_state_probabilities"):
        found = np.array(model.predict_state_probabilities(X, times, level=0.95))
        return np.log(found / (1 - found))
    if hasattr(model, "predict_mean_function"):
        return np.log(model.predict_mean_function(X, times=times, level=0.95))
    return np.log(model.predict_cumulative_hazard_function(X, times=times, level=0.95))


@pytest.mark.parametrize("name", FITS)
def test_limits_agree_with_the_written_gradients(name):
    model, X, _, times = fitted(name)
    estimate, lower, _ = written(model, X[:3], times)
    table = stats.limits(model, lambda fit: written(fit, X[:3], times)[0])
    assert_allclose(table["estimate"], estimate.ravel())
    assert_allclose(table["standard_error"], (estimate - lower).ravel() / Z, rtol=3e-3)


@pytest.mark.parametrize("name", FITS)
def test_a_copy_at_the_estimates_predicts_the_same_and_others_come_back(name):
    model, X, y, times = fitted(name)
    before = pickle.dumps(model)
    values, covariance = stats.parameters(model)
    assert values.index.is_unique
    assert np.isfinite(values).all()
    same = stats.with_parameters(model, values.to_numpy())
    assert_allclose(written(same, X[:9], times), written(model, X[:9], times), rtol=1e-8)
    assert_allclose(same.score(X, y), model.score(X, y), rtol=1e-8)

    (drawn,) = stats.draw(model, 1, random_state=0)
    changed, kept = stats.parameters(pickle.loads(pickle.dumps(drawn)))
    assert (changed != values).any()
    assert np.isnan(drawn.log_likelihood_)
    pd.testing.assert_frame_equal(kept, covariance)
    again = stats.with_parameters(drawn, values)
    assert_allclose(written(again, X[:9], times), written(model, X[:9], times), rtol=1e-8)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("name", FITS)
def test_draws_spread_as_the_limits_say(name):
    model, X, _, times = fitted(name)

    def prediction(fit):
        return (
            fit.predict_state_probabilities(X[:1], times)[0, -1, 0]
            if hasattr(fit, "predict_state_probabilities")
            else fit._forecast(X[:1]).curves.at(times)[0, -1]
        )

    estimate, error = stats.limits(model, prediction).iloc[0, :2]
    draws = [prediction(fit) for fit in stats.draw(model, 150, random_state=1)]
    assert abs(np.median(draws) - estimate) < 0.5 * error
    assert 0.75 < np.std(draws) / error < 1.3


def test_constant_rates_are_named_and_at_covariates_of_zero():
    X, y = make_illness_death(500, random_state=0)
    X = pd.DataFrame({"a": np.asarray(X)[:, 0] + 5, "b": np.arange(500) % 3})
    model = icsurv.MultiStateIC(shared=["b"]).fit(X, y)
    values, covariance = stats.parameters(model)
    assert {"a: (0, 1)", "b: (0, 1), (0, 2), (1, 2)", "log rate: (1, 2)"} < set(values.index)
    assert len(values) == 7
    rates = np.log(model.predict_hazard_function(0 * X[:1], times=[1], level=0.95))[:, 0, 0]
    assert_allclose(values[-3:], rates[0])
    assert_allclose(np.sqrt(np.diag(covariance))[-3:], (rates[2] - rates[0]) / Z)
    changed = stats.with_parameters(model, {"a: (0, 1)": 0.0, "log rate: (1, 2)": -1.0})
    found = changed.predict_hazard_function(0 * X[:1], times=[1])[0, 0]
    assert_allclose(np.log(found), [*rates[0, :2], -1])


def test_error_rates_have_the_limits_of_their_own_table():
    model = fitted("hidden")[0]
    own = model.misclassification_summary()
    table = stats.limits(model, lambda fit: fit.misclassification_summary()["estimate"])
    assert list(table.index) == list(own.index)
    assert_allclose(table["standard_error"], own["standard_error"], rtol=1e-4)


def test_wrappers_come_back_around_the_copy():
    X, y = make_cox_aalen(200, random_state=0)
    X = X.iloc[:, -1:]
    steps = make_pipeline(StandardScaler(), icsurv.CoxPHIC(baseline="sieve"))
    search = GridSearchCV(steps, {"coxphic__sieve_const": [1.0]}, cv=2).fit(X, y)
    before = search.predict(X)
    for wrapper in (search, search.best_estimator_, FrozenEstimator(search.best_estimator_)):
        copy = stats.with_parameters(wrapper, {"x0": 1.0})
        assert type(copy) is type(wrapper)
        assert_allclose(copy.predict(X), StandardScaler().fit_transform(X)[:, 0])
    assert_allclose(search.predict(X), before)


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (icsurv.CoxPHIC(), "baseline='smooth'"),
        (icsurv.Turnbull(), "baseline='smooth'"),
        (icsurv.CoxPHIC(baseline="sieve", alpha=0.01, l1_ratio=1), "l1_ratio=0"),
        (icsurv.CoxPHIC(baseline="sieve", variance=None), "variance='analytic'"),
        (icsurv.CoxnetIC(), "lasso"),
    ],
)
def test_a_fit_without_a_covariance_refuses_with_the_remedy(model, remedy):
    model.fit(*load_breast_cosmesis())
    for call in (stats.parameters, lambda fit: stats.draw(fit, 1)):
        with pytest.raises(ValueError, match=remedy):
            call(model)


def test_functions_that_cannot_have_limits_are_refused():
    model, X, _, _ = fitted("sieve")
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="must use the fit that it is given"):
        stats.limits(model, lambda fit: model.predict(X))
    with pytest.raises(ValueError, match="fixed random_state"):
        stats.limits(model, lambda fit: fit.coef_ + random.normal())
    with pytest.raises(TypeError, match="pass times"):
        stats.limits(model, lambda fit: fit.predict_survival_function(X[:1]))
    with pytest.raises(ValueError, match="no parameter 'agee'"):
        stats.with_parameters(model, {"agee": 1})


@cache
def _separated():
    X, y = make_illness_death(300, random_state=0)
    X = pd.DataFrame({"a": np.asarray(X)[:, 0], "spared": 1.0 * ~y["death"] * (np.arange(300) % 2)})
    with warnings.catch_warnings(action="ignore"):
        return icsurv.MultiStateIC().fit(X, y)


def test_what_rests_on_an_undetermined_coefficient_has_no_limits():
    model = _separated()
    table = stats.limits(model, lambda fit: fit.coef_.ravel())
    assert_allclose(table["standard_error"], model.standard_errors_.ravel(), rtol=1e-5)
    assert table["standard_error"].isna().any()
    with pytest.raises(ValueError, match="do not determine 'spared"):
        stats.draw(model, 5)
