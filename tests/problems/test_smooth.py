"""Smooth baselines and the bias correction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from icsurv import (
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    ParametricIC,
    TransformationIC,
    Turnbull,
)
from oracles.designs import extension, in_other_units, shared, simulate

SMOOTH = CoxPHIC(baseline="smooth")


@pytest.mark.parametrize("name", ["cosmesis", "areds"])
@pytest.mark.parametrize("scale", ["hazard", "odds"])
def test_limits_hold_the_spline_fit_of_flexsurv(name, scale):
    table, y, peer = extension(name, f"royston_parmar_{scale}_2_knots")
    model = TransformationIC(int(scale == "odds"), baseline="smooth").fit(
        table[list(peer["coef"])], y
    )
    coef, error = (np.array(list(peer["polished"][key].values())) for key in ("coef", "se"))
    assert (np.abs(model.coef_ - coef) < error / 4).all()
    assert_allclose(model.standard_errors_, error, rtol=0.02)
    curve = peer["curve"]
    _, lower, upper = model.predict_survival_function(
        pd.DataFrame([curve["at"]]), times=curve["time"], level=0.5
    )
    assert ((lower < curve["survival"]) & (curve["survival"] < upper)).all()


def test_paquid_agrees_with_smoothhazard():
    table, _, peer = extension("paquid", "penalised_splines")
    y = IllnessDeathSurv.from_dataframe("left", "right", "time", "death", table, "entry")
    model = IllnessDeathSieve(baseline="smooth").fit(table[["certif", "male"]], y)
    for found, own in zip(model.coef_, peer["transitions"].values(), strict=True):
        assert (
            np.abs(found - list(own["coef"].values())) < np.array(list(own["se"].values())) / 2
        ).all()
    assert len(set(model.smoothing_.values())) == 3
    fixed = clone(model).set_params(smoothing=model.smoothing_).fit(table[["certif", "male"]], y)
    assert_allclose(fixed.coef_, model.coef_, atol=1e-6)


def test_hepatitis_at_age_5_is_within_turnbulls_limits():
    table = pd.read_csv(shared("data/hepatitis_a.csv"))
    age, none = table["age"].to_numpy(), np.zeros(len(table))
    y = IntervalSurv.from_arrays(np.r_[none, age], np.r_[age, none + np.inf])
    weight = np.r_[table["positive"], table["tested"] - table["positive"]]
    assert 0.56 < clone(SMOOTH).fit(None, y, weight).predict_survival_function(times=5) < 0.76


def test_a_heavy_penalty_gives_weibull():
    X, y = simulate(500, exact=0.2)
    y = IntervalSurv.from_arrays(np.sqrt(y["left"]), np.sqrt(y["right"]))
    model, weibull = CoxPHIC(baseline="smooth", smoothing=1e12).fit(X, y), ParametricIC().fit(X, y)
    assert model.effective_df_ == pytest.approx(2, abs=1e-3)
    assert_allclose(model.coef_, -weibull.coef_ / weibull.scale_, atol=1e-3)
    found, expected = (
        own.predict_survival_function(X[:5], times=[0.5, 1], level=0.9) for own in (model, weibull)
    )
    assert_allclose(found, expected, atol=1e-3)


def test_units_order_and_weights_do_not_matter():
    X, y = simulate(200, exact=0.2, delayed=0.2)
    weight = 1 + np.arange(200) % 3
    rows = np.random.default_rng(0).permutation(np.arange(200).repeat(weight))
    one, other = (
        clone(SMOOTH).fit(X, y, weight),
        clone(SMOOTH).fit(X.iloc[rows], in_other_units(y[rows], 365)),
    )
    assert one.smoothing_ == pytest.approx(other.smoothing_)
    found = (
        own.predict_survival_function(X, times=[t], level=0.9)
        for own, t in [(one, 1), (other, 365)]
    )
    assert_allclose(*found, atol=1e-7)


def test_truncated_data_whose_step_estimate_is_degenerate():
    rng = np.random.default_rng(0)
    entry = np.r_[0, rng.uniform(0.3, 2, 400)]
    gap = np.r_[0.1, rng.exponential(size=400)] // 0.25 * 0.25
    y = IntervalSurv.from_arrays(entry + gap, entry + gap + 0.25, entry)
    with pytest.warns(UserWarning, match="degenerate"):
        assert Turnbull().fit(None, y).predict_survival_function(times=1) == 0
    hazard = clone(SMOOTH).fit(None, y).predict_cumulative_hazard_function(times=[1, 2])[0]
    assert np.diff(hazard) == pytest.approx(1, abs=0.2)
    assert hazard[0] < 3


def test_options_that_a_baseline_has_no_use_for_are_named():
    X, y = simulate(50)
    with pytest.warns(UserWarning, match="smoothing is ignored by a sieve"):
        CoxPHIC(baseline="sieve", smoothing=1).fit(X, y)
    with pytest.warns(UserWarning, match="knots are ignored by a smooth"):
        CoxPHIC(baseline="smooth", knots=[1]).fit(X, y)
    with pytest.raises(ValueError, match="bias_correction is unstable on a step.*'smooth'"):
        CoxPHIC(bias_correction=True).fit(X, y)
    with pytest.raises(ValueError, match="smoothing must be a number.*'auto'"):
        CoxPHIC(baseline="smooth", smoothing="reml").fit(X, y)


def test_the_correction_of_two_exponential_groups_has_its_closed_form():
    # In a group of n with the mean m, tr(E / J) is sum((1 - rate t)²) / (rate m n).
    time = np.random.default_rng(0).exponential(size=40) ** 1.5
    group, y = np.arange(40) < 12, IntervalSurv.from_arrays(time, time)
    shifts = [
        (1 - np.mean(own**2) / own.mean() ** 2) / (2 * len(own))
        for own in (time[group], time[~group])
    ]
    for model, sign in [
        (CoxPHIC(baseline="sieve", knots=[]), 1),
        (ParametricIC("exponential"), -1),
    ]:
        plain = clone(model).fit(group[:, None], y).coef_
        corrected = model.set_params(bias_correction=True).fit(group[:, None], y).coef_
        assert sign * (corrected - plain) == pytest.approx(shifts[0] - shifts[1], rel=1e-4)


def test_curves_are_the_best_at_the_corrected_coefficient():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 3))
    time = rng.exponential(size=40) * np.exp(-X[:, 0])
    model = CoxPHIC(baseline="sieve", knots=[], bias_correction=True).fit(
        X, IntervalSurv.from_arrays(time, time)
    )
    risk = np.exp(X @ model.coef_)
    assert_allclose(
        model.predict_cumulative_hazard_function(X, times=1)[:, 0],
        risk * 40 / (risk @ time),
        rtol=1e-7,
    )
