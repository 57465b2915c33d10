"""Accelerated failure time models, against survreg and SciPy's distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxPHIC, IntervalSurv, ParametricIC
from icsurv._inference.sandwich import Units
from oracles.designs import extension, simulate

LAWS = {"weibull": stats.gumbel_l, "loglogistic": stats.logistic, "lognormal": stats.norm}


def errors(model):
    return np.r_[model.intercept_error_, model.standard_errors_, model.log_scale_error_]


@pytest.mark.parametrize("distribution", LAWS)
@pytest.mark.parametrize("name", ["cosmesis", "hemophilia", "areds"])
def test_matches_survreg(name, distribution, monkeypatch):
    table, y, peer = extension(name, f"aft_{distribution}")
    columns = list(peer["coef"])[1:]
    model = ParametricIC(distribution).fit(table[columns], y)
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(
        [model.intercept_, *model.coef_, model.scale_],
        [*peer["coef"].values(), peer["scale"]],
        atol=1e-6,
    )
    assert_allclose(errors(model), list(peer["se"].values()), rtol=1e-6)
    assert_allclose(model.summary()["time_ratio"], np.exp(model.coef_))
    if name == "areds":
        monkeypatch.setattr(Units, "correction", lambda self, *_: np.ones(len(self.copies)))
        model.set_params(cluster="id").fit(table[[*columns, "id"]], y)
        assert_allclose(errors(model), list(peer["se_cluster_recomputed"].values()), rtol=1e-5)


@pytest.mark.parametrize("distribution", LAWS)
def test_exact_times_entry_and_weights_against_scipy(distribution):
    X, y = simulate(200, exact=0.3, delayed=0.4)
    X, weight, law = X[["z1", "z2"]].to_numpy(), np.arange(200) % 3, LAWS[distribution]
    model = ParametricIC(distribution).fit(X, y, weight)

    def survival(p, time):
        with np.errstate(divide="ignore"):
            return law.sf(np.log(time), p[0] + X @ p[1:3], np.exp(p[3]))

    def log_likelihood(p):
        left, exact = np.maximum(y["left"], y["entry"]), y["left"] == y["right"]
        chance = survival(p, left) - survival(p, y["right"])
        chance[exact] = (
            law.pdf(np.log(left[exact]), p[0] + X[exact] @ p[1:3], np.exp(p[3])) / left[exact]
        )
        return weight @ np.log(chance / survival(p, y["entry"]))

    best = np.r_[model.intercept_, model.coef_, np.log(model.scale_)]
    assert model.log_likelihood_ == pytest.approx(log_likelihood(best))
    assert_allclose(approx_fprime(best, log_likelihood), 0, atol=1e-4)
    covariance = np.linalg.inv(
        -approx_fprime(best, lambda p: approx_fprime(p, log_likelihood, 1e-5), 1e-5)
    )
    assert_allclose(errors(model), np.sqrt(covariance.diagonal()), rtol=1e-3)
    estimate, lower, _ = model.predict_survival_function(X, times=[1], level=0.95)
    assert_allclose(estimate[:, 0], survival(best, 1.0))
    slope = approx_fprime(best, lambda p: np.log(-np.log(survival(p, 1.0)[0])))
    reach = np.log(np.log(lower[0, 0]) / np.log(estimate[0, 0]))
    assert reach == pytest.approx(1.959964 * np.sqrt(slope @ covariance @ slope), rel=1e-3)
    assert np.corrcoef(model.predict(X), estimate[:, 0])[0, 1] < -0.9


def test_the_exponential_is_a_sieve_of_one_piece():
    X, y = simulate(200, exact=0.3, delayed=0.4)
    model, cox = (
        ParametricIC("exponential").fit(X, y),
        CoxPHIC(baseline="sieve", knots=[]).fit(X, y),
    )
    assert model.scale_ == 1
    assert_allclose(model.coef_, -cox.coef_, atol=1e-7)
    assert_allclose(
        *(own.predict_survival_function(X, times=[1], level=0.9) for own in (model, cox)), atol=1e-7
    )
    assert model.score(X, y) == pytest.approx(cox.score(X, y))


def test_what_it_cannot_fit_is_named():
    with pytest.raises(
        ValueError, match="at time 0 in row 1 .*set right to the time of that visit"
    ):
        ParametricIC().fit(None, IntervalSurv.from_arrays([1, 0, 2], [2, 0, 3]))
    with pytest.raises(ValueError, match="distribution must be one of"):
        ParametricIC("pareto").fit(*simulate(20))
    for ends, cause in [
        (([0, 1, 1.5], [2, 3, 4]), "σ runs to 0"),
        (([0, 0, 2], [2, 2, None]), "do not determine the intercept and scale"),
    ]:
        with pytest.warns(ConvergenceWarning, match=cause):
            assert not ParametricIC().fit(None, IntervalSurv.from_arrays(*ends)).converged_


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("exact", [False, True])
def test_a_scale_that_runs_to_zero_is_named_whatever_the_penalty(alpha, exact):
    z = np.linspace(-1, 1, 30)
    y = IntervalSurv.from_arrays(np.exp(z - 0.2 * (not exact)), np.exp(z + 0.2 * (not exact)))
    with pytest.warns(ConvergenceWarning, match="σ runs to 0.*A penalty does not help"):
        assert not ParametricIC(alpha=alpha).fit(z[:, None], y).converged_
