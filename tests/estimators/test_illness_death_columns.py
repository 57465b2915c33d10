"""The illness-death likelihood in columns that its transitions share."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from icsurv import IllnessDeathSieve
from icsurv._design.whitening import Penalty, Whitening
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv.datasets import make_illness_death

N, N_COEF = 150, 5


def posed(n_strata=1):
    """Coefficients that mix three columns, and have no effect on the second transition."""
    rng, y = np.random.default_rng(0), make_illness_death(N, random_state=0)[1]
    loading = rng.normal(size=(3, 3, N_COEF)) * np.array([1, 0, 1])[:, None, None]
    problem = IllnessDeathProblem(
        y=y,
        weight=rng.uniform(0.5, 2, N),
        Z=rng.normal(size=(N, 3)),
        loading=loading,
        offset=rng.normal(size=(3, N)) / 3,
        penalty=np.eye(N_COEF),
        whitening=Whitening.identity(list("abcde"), Penalty(alpha=1)),
        stratum=np.arange(N) % n_strata,
        knots=[[np.linspace(0, y["time"].max(), k) for k in (5, 3, 4)]] * n_strata,
        crude=np.ones(3),
    )
    return problem, rng.normal(size=N_COEF) / 5, rng.uniform(1, 3, 9 * n_strata)


@pytest.mark.parametrize("n_strata", [1, 2])
def test_derivatives_in_the_coefficients_agree_with_differences(n_strata):
    problem, coef, rates = posed(n_strata)
    point = problem.objective.at(coef, rates)
    moved = [
        [problem.objective.at(coef + sign * step, rates) for step in 1e-5 * np.eye(N_COEF)]
        for sign in (1, -1)
    ]

    def slopes(name):
        up, down = (np.array([getattr(each, name) for each in side]).T for side in moved)
        return (up - down) / 2e-5

    curvature = point.curvature(np.ones(len(rates), dtype=bool))
    assert_allclose(point.coef_gradient, slopes("value"), atol=1e-5)
    assert_allclose(point.scores().coef.sum(axis=0) - coef, slopes("value"), atol=1e-5)
    assert_allclose(curvature.top, -slopes("coef_gradient"), atol=1e-5)
    assert_allclose(curvature.cross, slopes("cost") - slopes("gain"), atol=1e-5)
    assert_allclose(point.cost_slopes(), slopes("cost"), atol=1e-5)


def test_a_loading_is_the_same_as_its_expansion():
    problem, coef, rates = posed()
    Z = np.einsum("ik,hkj->ihj", problem.Z, problem.loading)
    expanded = replace(problem, Z=Z, loading=None)
    assert_allclose(
        problem.objective.at(coef, rates).terms, expanded.objective.at(coef, rates).terms
    )
    for each in (problem, expanded):
        assert_allclose(each.predictors(each.Z, coef), Z @ coef)
        assert_allclose(each.predictors(each.Z, np.eye(N_COEF)), Z)
        assert_allclose(each.acting_on(each.Z, 2), Z[:, 2])


def test_holding_the_coefficients_keeps_the_offset():
    problem, coef, rates = posed()
    held, constant = problem.objective.profile(coef)
    assert_allclose(
        held.at(coef[:0], rates).value + constant, problem.objective.at(coef, rates).value
    )


def test_nearly_collinear_columns_keep_the_error_of_their_difference():
    X, y = make_illness_death(400, random_state=0)
    x, noise = np.asarray(X)[:, 0], np.random.default_rng(0).normal(size=400)
    apart = IllnessDeathSieve().fit(np.c_[x, noise], y)
    close = IllnessDeathSieve().fit(np.c_[1e6 * x, x + 1e-5 * noise], y)
    assert_allclose(1e-5 * close.coef_[:, 1], apart.coef_[:, 1], rtol=1e-7)
    assert_allclose(1e-5 * close.standard_errors_[:, 1], apart.standard_errors_[:, 1], rtol=1e-7)
