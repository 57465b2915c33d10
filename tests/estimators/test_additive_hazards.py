"""The additive hazards model."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

from icsurv import AdditiveHazardsIC, CoxPHIC, IntervalSurv, Turnbull
from icsurv.datasets import make_additive_hazards
from oracles import awkward
from oracles.designs import in_other_units, simulate
from oracles.mixtures import between_visits
from oracles.verdicts import attempt

pytestmark = pytest.mark.filterwarnings("ignore:The fitted hazard is negative")


def fixed(X, t):
    return np.asarray(X, dtype=float) * t[:, None]


def study_two(X, t):
    return pd.DataFrame({"z1": X["z1"] * t, "z2 t": X["z2"] * t**2 / 2})


def plain_maximum(model, X, y, weight=None):
    """Maximise the paper's likelihood by SLSQP, with a jump at every time or the model's knots."""
    weight = np.ones(len(y)) if weight is None else weight
    function = model.integrated_covariates or fixed
    event, exact = np.isfinite(y["right"]), y["left"] == y["right"]
    left = np.maximum(y["left"], y["entry"])
    right, knots = np.where(event, y["right"], left), model.knots_

    def design(t):
        if knots is None:
            baseline = np.unique(right[event]) <= t[:, None]
        else:
            baseline = ((t[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
        return np.column_stack(
            [np.asarray(function(X, t)) - t[:, None] * model.reference_, baseline]
        )

    survived, failed = weight @ (design(left) - design(y["entry"])), design(right) - design(left)
    failed[exact] = (design(right) - design(right - 1e-7))[exact] / 1e-7
    failed, exact, weight, p = failed[event], exact[event], weight[event], len(model.coef_)

    def loss(parameters):
        d = np.maximum(failed @ parameters, 1e-12)
        chance = np.where(exact, d, -np.expm1(-d))
        slope = weight * np.where(exact, 1, np.exp(-d)) / chance
        return survived @ parameters - weight @ np.log(chance), survived - slope @ failed

    size = failed.shape[1] - p
    best = minimize(
        loss,
        np.r_[np.zeros(p), np.full(size, 1 / size)],
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * p + [(0, 40)] * size,
        constraints={"type": "ineq", "fun": lambda x: failed @ x - 1e-6, "jac": lambda _: failed},
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    return -best.fun, best.x[:p]


@pytest.mark.parametrize("baseline", ["sieve", "step"])
@pytest.mark.parametrize("scenario", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_reaches_the_maximum_of_a_general_optimiser(baseline, scenario, seed):
    X, y = make_additive_hazards(80, scenario=scenario, random_state=seed)
    function = study_two if scenario == 2 else None
    model = AdditiveHazardsIC(baseline=baseline, integrated_covariates=function).fit(X, y)
    assert_array_equal(model.reference_, 0)
    value, coef = plain_maximum(model, X, y)
    assert_allclose(model.log_likelihood_, value, atol=1e-6, rtol=0)
    assert_allclose(model.coef_, coef, atol=1e-4)


@pytest.mark.parametrize("function", [None, study_two])
def test_exact_times_delayed_entry_and_weights(function):
    X, y = simulate(150, exact=0.4, delayed=0.3)
    X, weight = X[["z1", "z2"]] + [0, 5], np.random.default_rng(0).uniform(0.5, 2, 150)
    model = AdditiveHazardsIC(integrated_covariates=function).fit(X, y, weight)
    value, coef = plain_maximum(model, X, y, weight)
    assert_allclose(model.log_likelihood_, value, atol=1e-5, rtol=0)
    assert_allclose(model.coef_, coef, atol=1e-4)


def right_censored(n):
    """The hazard at age 0 is negative, and treatment lowers it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(50, 80, n), "treated": rng.integers(2, size=n)})
    time = rng.exponential(size=n) / (0.02 * X["age"] - 0.5 - 0.3 * X["treated"]).to_numpy()
    end = rng.uniform(0, 4, n)
    return X, np.minimum(time, end), time <= end


def test_agrees_with_lin_and_ying_for_age_and_a_negative_effect():
    X, time, event = right_censored(5000)
    model = AdditiveHazardsIC().fit(
        X, IntervalSurv.from_arrays(time, np.where(event, time, np.inf))
    )
    order = np.argsort(-time)
    Z, time, event = X.to_numpy()[order], time[order], event[order]
    totals, at_risk = Z.cumsum(axis=0), np.arange(1, 5001)[:, None]
    gaps = -np.diff(time, append=0)[:, None]
    information = (Z * time[:, None]).T @ Z - (totals * gaps / at_risk).T @ totals
    residuals = (Z - totals / at_risk)[event]
    influence = np.linalg.solve(information, residuals.T)
    errors = np.sqrt((influence**2).sum(axis=1))
    assert (np.abs(model.coef_ - influence.sum(axis=1)) < errors).all()
    assert (np.abs(model.coef_ - [0.02, -0.3]) < 3 * model.standard_errors_).all()
    assert (
        (model.standard_errors_ > 0.8 * errors) & (model.standard_errors_ < 1.02 * errors)
    ).all()
    assert 50 < model.reference_[0] < 80
    assert model.reference_[1] == 0


@pytest.mark.parametrize("baseline", ["sieve", "step"])
@pytest.mark.parametrize("variance", ["analytic", "profile", "bootstrap"])
def test_time_units_rescale_the_coefficients_and_weights_equal_copies(baseline, variance):
    X, y = make_additive_hazards(150, random_state=0)
    rng = np.random.default_rng(0)
    weight = rng.integers(4, size=150)
    rows = rng.permutation(np.arange(150).repeat(weight))
    model = AdditiveHazardsIC(baseline=baseline, variance=variance, n_bootstrap=8, random_state=0)
    one = model.fit(X, y, weight).summary()
    survival = model.predict_survival_function(X, times=[0.5, 2])
    other = model.fit(X.iloc[rows] * 1000, in_other_units(y[rows], 3e7)).summary()
    assert_allclose(other.iloc[:, :5] * 3e10, one.iloc[:, :5], rtol=1e-6)
    assert_allclose(
        model.predict_survival_function(X * 1000, times=[1.5e7, 6e7]), survival, rtol=1e-6
    )
    assert_array_equal(one["hazard_difference"], one["coef"])
    assert_allclose(one["hazard_difference_upper"], one["coef"] + 1.959964 * one["standard_error"])


def test_the_variance_methods_agree():
    X, y = make_additive_hazards(1000, random_state=0)
    analytic, profile, bootstrap = (
        AdditiveHazardsIC(variance=variance, n_bootstrap=100, random_state=0).fit(X, y)
        for variance in ("analytic", "profile", "bootstrap")
    )
    assert_allclose(profile.standard_errors_, analytic.standard_errors_, rtol=0.1)
    assert_allclose(bootstrap.standard_errors_, analytic.standard_errors_, rtol=0.25)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, lambda X: X.to_numpy()])
def test_a_function_for_fixed_covariates_changes_nothing(frame):
    X, y = simulate(200, exact=0.3, delayed=0.3)
    X = frame(X[["z1", "z2"]] + [30, 0])
    one, other = (AdditiveHazardsIC(integrated_covariates=f).fit(X, y) for f in (None, fixed))
    assert_allclose(other.coef_, one.coef_, rtol=1e-5)
    assert_allclose(other.score(X, y), one.score(X, y), rtol=1e-5)
    assert_allclose(other.predict(X), one.predict(X), rtol=1e-5)
    assert_allclose(*(m.predict_survival_function(X)[3]([1, 9]) for m in (one, other)), rtol=1e-4)


def test_an_exposure_that_starts_at_the_subjects_own_time():
    rng = np.random.default_rng(0)
    start = np.where(rng.random(4000) < 0.7, rng.uniform(0, 2, 4000), np.inf)
    time = np.minimum(rng.exponential(1 / 0.3, 4000), start + rng.exponential(1 / 0.5, 4000))
    left, right = (
        np.minimum(np.floor(2 * time) / 2, 4),
        np.where(time < 4, np.ceil(2 * time) / 2, np.inf),
    )
    left[:1000] = right[:1000] = time[:1000]
    model = AdditiveHazardsIC(integrated_covariates=lambda X, t: np.maximum(t - X[:, 0], 0))
    model.fit(start[:, None], IntervalSurv.from_arrays(left, right))
    assert abs(model.coef_[0] - 0.5) < 3 * model.standard_errors_[0] < 0.1
    hazard = model.predict_cumulative_hazard_function([[1], [np.inf]], times=[1, 3])
    assert_allclose(hazard[0] - hazard[1], [0, 2 * model.coef_[0]], atol=1e-12)


@pytest.mark.parametrize("baseline", ["sieve", "step"])
def test_survival_is_the_largest_falling_curve_below_the_raw_one(baseline):
    X, y = make_additive_hazards(400, random_state=0)
    model = AdditiveHazardsIC(baseline=baseline).fit(X, y)
    new = pd.DataFrame({"z1": [0, -0.4, -3, 2], "z2": 0})
    times = np.union1d(model.unique_times_, np.linspace(0, 5, 50))
    # Row 1 has a true hazard of 0, and only a sieve has the standard errors to see that.
    rows = "2" if baseline == "sieve" else "1, 2"
    with pytest.warns(UserWarning, match=f"negative at some times for rows {rows}\\."):
        hazard = model.predict_cumulative_hazard_function(new, times=times)
    raw = hazard[0] + model.coef_[0] * new[["z1"]].to_numpy() * times
    assert_allclose(hazard, np.maximum.accumulate(raw, axis=1), atol=1e-12)
    # A value does not depend on the other times that were asked for.
    assert_array_equal(
        model.predict_cumulative_hazard_function(new, times=times[[40, 9]]), hazard[:, [40, 9]]
    )


def test_fit_warns_only_if_a_training_hazard_is_negative():
    X, y = make_additive_hazards(2000, random_state=0)
    assert attempt(AdditiveHazardsIC(), X, y, None) == ""
    X["z1"] = np.where(np.isinf(y["right"]) & (np.arange(2000) < 9), -2, X["z1"])
    assert "hazard is negative" in attempt(AdditiveHazardsIC(), X, y, None)


def one_visit(seed, n, hazard):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"z": rng.uniform(-1, 1, n)})
    time, visit = rng.exponential(size=n) / hazard(X["z"]), rng.uniform(0.1, 5, n)
    seen = time < visit
    return X, IntervalSurv.from_arrays(np.where(seen, 0, visit), np.where(seen, visit, np.inf))


def test_a_fall_that_could_be_chance_brings_no_warning():
    """The true hazard is 0.1 at the least, but pieces of the sieve are often estimated as 0."""
    by_size_alone = 0
    for seed in range(20):
        X, y = one_visit(seed, 400, lambda z: 0.3 + 0.2 * z)
        by_size_alone += "is negative" in attempt(AdditiveHazardsIC(variance=None), X, y, None)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The fitted hazard is negative")
            AdditiveHazardsIC().fit(X, y).predict_survival_function(X, times=[1.0])
    assert by_size_alone >= 10


def test_a_plainly_wrong_model_warns_at_the_fit_and_in_predictions():
    """A line through hazards that grow twentyfold goes below 0."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.normal(size=2000)})
    y = between_visits(rng, rng.exponential(size=2000) / (0.3 * np.exp(0.75 * X["z"].to_numpy())))
    with pytest.warns(UserWarning, match="hazard is negative"):
        model = AdditiveHazardsIC().fit(X, y)
    with pytest.warns(UserWarning, match="negative at some times for rows 0\\."):
        model.predict_survival_function(pd.DataFrame({"z": [-4, 0]}), times=[1.0])


def test_score_is_comparable_with_the_other_models():
    X, y = make_additive_hazards(1000, random_state=0)
    same = AdditiveHazardsIC().fit(None, y), CoxPHIC(baseline="sieve").fit(None, y)
    assert_allclose(same[0].score(None, y), same[1].score(None, y))
    model = AdditiveHazardsIC().fit(X, y)
    assert_allclose(model.score(X, y), model.log_likelihood_ / 1000, atol=1e-3)
    null = cross_val_score(Turnbull(), X, y).mean()
    for baseline in ("sieve", "step"):
        assert cross_val_score(AdditiveHazardsIC(baseline=baseline), X, y).mean() > null
    assert np.isfinite(model.score(-1e6 * X, y))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X, t: t[:3], r"returned the shape \(3,\)"),
        (lambda X, t: fixed(X, t).T, r"returned the shape \(2, 50\)"),
        (lambda X, t: 0.0, r"returned the shape \(\)"),
        (lambda X, t: fixed(X, t)[:, : 1 + t.any()], r"shape \(50, 2\), not \(50, 1\)"),
        (lambda X, t: np.where(t > 3, np.nan, t * X["z1"]), "NaN or infinity in rows"),
        (lambda X, t: X, "not 0 at time 0"),
        (lambda X, t: np.column_stack([X["z1"] * t, t**2]), "'z1' of X is constant"),
        ("z * t", "must be a function"),
    ],
)
def test_bad_integrated_covariates(function, message):
    with pytest.raises(ValueError, match=message):
        AdditiveHazardsIC(integrated_covariates=function).fit(
            *make_additive_hazards(50, random_state=0)
        )


def test_the_step_refuses_exact_times():
    with pytest.raises(ValueError, match=r"exact in rows .*baseline='sieve'"):
        AdditiveHazardsIC(baseline="step").fit(*simulate(50, exact=0.5))


@pytest.mark.parametrize(
    "ends", [np.isinf, lambda right: right < 0.6], ids=["no events", "all events"]
)
def test_a_covariate_that_separates_is_named(ends):
    X, y = make_additive_hazards(200, random_state=0)
    X["group"] = ends(y["right"]) & (np.arange(200) % 2 == 0)
    with pytest.warns(ConvergenceWarning, match="coefficient of 'group':"):
        assert not AdditiveHazardsIC().fit(X, y).converged_


def check_awkward(seed):
    model, X, y, weight = awkward.draw(seed, "AdditiveHazardsIC")
    X = X.select_dtypes("number")
    step = getattr(model, "baseline", None) == "step" and (y["left"] < y["right"]).all()
    model = AdditiveHazardsIC(baseline="step" if step else "sieve", max_iter=100)
    messages = attempt(model, X, y, weight)
    if messages is None:
        return "refused"
    survival = model.predict_survival_function(X, times=np.sort(np.r_[y["left"], y["left"] * 2]))
    assert (np.diff(survival, prepend=1, append=0) <= 0).all()
    assert np.isfinite(model.score(X, y[::-1]))
    if not model.converged_:
        return "unidentified" if "do not determine" in messages else "stopped short"
    if (y["right"] == y["entry"]).any() or (y["entry"].any() and model.knots_ is None):
        return "not audited"
    unit = model.unique_times_[-1]
    y = in_other_units(y, 1 / unit)
    if attempt(model, X, y, weight) is not None:
        assert plain_maximum(model, X, y, weight)[0] < model.log_likelihood_ + 1e-4
    return "verified"


def test_awkward_data_are_fitted_or_flagged():
    outcomes = Counter(check_awkward(seed) for seed in range(200))
    assert outcomes["verified"] > 40
    assert outcomes["stopped short"] < 5
