"""Transformation models, against icenReg and a plain likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from sklearn.model_selection import GridSearchCV

from icsurv import CoxPHIC, IntervalSurv, Trajectory, TransformationIC
from icsurv._likelihoods import curvature
from oracles.cohorts import cohort
from oracles.designs import extension, simulate


@pytest.mark.parametrize("name", ["cosmesis", "hemophilia", "areds"])
def test_proportional_odds_matches_icenreg(name):
    table, y, peer = extension(name, "proportional_odds")
    model = TransformationIC().fit(table[list(peer["coef"])], y)
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(-np.log(model.summary()["odds_ratio"]), list(peer["coef"].values()), atol=1e-4)
    times = np.array(peer["baseline"]["time"], dtype=float)
    found = model.predict_survival_function(
        0 * table[list(peer["coef"])][:1], times=times[times < np.inf]
    )
    assert_allclose(found[0], np.array(peer["baseline"]["survival"])[times < np.inf], atol=1e-4)


@pytest.mark.parametrize("baseline", ["step", "sieve", "smooth"])
@pytest.mark.parametrize("r", [0, 1e-9])
def test_no_transformation_is_cox(baseline, r):
    X, y = simulate(200, exact=0.3, delayed=0.2)
    options = {"baseline": baseline, "strata": "z2", "variance": "robust"}
    model, cox = TransformationIC(r, **options).fit(X, y), CoxPHIC(**options).fit(X, y)
    assert_allclose(model.summary(), cox.summary(), rtol=1e-5)
    assert model.score(X, y) == pytest.approx(cox.score(X, y))


@pytest.mark.parametrize("r", [0.5, 3])
def test_a_sieve_with_exact_times_and_entry_reaches_the_plain_maximum(r):
    X, y = simulate(200, exact=0.3, delayed=0.4)
    X, weight = X[["z1", "z2"]].to_numpy(), 1 + np.arange(200) % 3
    model = TransformationIC(r, baseline="sieve", knots=[0.7]).fit(X, y, weight)

    def survival(p, time):
        grown = np.exp(p[2]) * np.minimum(time, 0.7) + np.exp(p[3]) * np.maximum(time - 0.7, 0)
        return (1 + r * grown * np.exp(X @ p[:2])) ** (-1 / r)

    def loss(p):
        left = np.maximum(y["left"], y["entry"])
        density = np.exp(X @ p[:2] + np.where(left > 0.7, p[3], p[2])) * survival(p, left) ** (
            1 + r
        )
        chance = np.where(left == y["right"], density, survival(p, left) - survival(p, y["right"]))
        return -weight @ np.log(chance / survival(p, y["entry"]))

    best = minimize(
        loss,
        np.zeros(4),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000},
    )
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    covariance = np.linalg.inv(approx_fprime(best.x, lambda p: approx_fprime(p, loss, 1e-5), 1e-5))
    assert_allclose(model.standard_errors_, np.sqrt(covariance.diagonal()[:2]), rtol=1e-3)
    assert_allclose(
        model.predict_survival_function(X, times=[1])[:, 0], survival(best.x, 1), atol=1e-6
    )


def test_many_exact_times_give_the_same_fit_without_a_dense_matrix(monkeypatch):
    X, y = simulate(700, exact=0.8, delayed=0.2)
    sparse = TransformationIC().fit(X, y)
    monkeypatch.setattr(curvature, "_ALWAYS_DENSE", 10_000)
    assert_allclose(sparse.summary(), TransformationIC().fit(X, y).summary(), rtol=1e-5)


def test_a_search_finds_r():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3000, 1))
    time = np.expm1(rng.exponential(size=3000)) * np.exp(-1.5 * z[:, 0])
    y = IntervalSurv.from_arrays(
        np.minimum(time // 0.5, 20), np.where(time < 10, time // 0.5 + 1, np.inf)
    )
    assert GridSearchCV(TransformationIC(), {"r": [0, 1, 4]}, cv=3).fit(z, y).best_params_ == {
        "r": 1
    }


def test_a_negative_r_is_refused():
    with pytest.raises(ValueError, match="r must be .* not -1. Use 0 for proportional hazards"):
        TransformationIC(-1).fit(*simulate(20))


def test_a_history_from_before_entry_is_reported():
    X, y = cohort("TransformationIC", delayed=True)
    X = X[["z"]].assign(z=[Trajectory([0, 10.2], [0, z]) for z in X["z"]])
    with pytest.warns(UserWarning, match="change before their entry"):
        TransformationIC(baseline="sieve").fit(X, y)
