"""A frailty on each row's two hazards, against the whole likelihood at every node."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma, norm

from icsurv._baselines.generators import Generators
from icsurv._likelihoods import curvature, frail_batches
from icsurv._likelihoods.frailty_laws import Law
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.problem import ParametricProblem
from icsurv._problems.hazard_mixture import HazardMixture
from icsurv._problems.interval import IntervalProblem
from icsurv._problems.row_mixture import RowMixture
from icsurv._targets.interval import as_interval_target
from oracles.mixtures import clustered

# Clusters on both sides of the size from which the scores' covariance is not formed.
SIZES = np.array([60, 1, 2, 1, 7, 45, 3, 1, 4, 4, 2, 20])
COEF = np.array([0.3, -0.2, 0.25])


def mixture_of(model, kind):
    """With weights, exact times and delayed entry. Also return some increments."""
    rng, n = np.random.default_rng(0), SIZES.sum()
    y = as_interval_target(clustered(2 * n, 1, delayed=True, exact=0.2)[1])[:n]
    owner, copies = rng.permutation(np.arange(len(SIZES)).repeat(SIZES)), rng.integers(1, 3, n)
    weight = copies * rng.uniform(0.5, 2, len(SIZES))[owner]
    shared = {
        "y": y,
        "weight": weight,
        "Z": rng.normal(size=(n, 2)),
        "penalty": np.diag([1.0, 2, 0]),
    }
    if model == "sieve":
        last = max(y["left"].max(), y["right"][np.isfinite(y["right"])].max())
        problem = IntervalProblem(
            **shared,
            density=y["left"] == y["right"],
            generators=Generators.single(n),
            knots=np.linspace(0, last, 6),
        )
    else:
        problem = ParametricProblem(**shared, family=Family(model, None, False), stratum=owner % 2)
    with pytest.warns(UserWarning, match="delayed entry"):
        problem = problem.sharing(kind, owner, copies).selected(np.zeros(n))
    if model != "sieve":
        return problem.objective(), np.array([0.5, 0.8, -0.2, 0.1])
    mixture = problem.mixed(problem.objective(problem.weight))
    return mixture, mixture.usable * rng.uniform(0.3, 1, len(mixture.usable))


def matrix_of(point, cells):
    found = point.curvature(cells)
    return np.block([[found.top, found.cross.T], [found.cross, found.dense()]])


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
@pytest.mark.parametrize("is_large", [False, True])
def test_it_agrees_with_the_likelihood_at_each_node(kind, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(frail_batches, "_BATCH", 12)
        monkeypatch.setattr(curvature, "_LARGEST_DENSE", 0)
    fast, increments = mixture_of("sieve", kind)
    assert isinstance(fast, HazardMixture)
    slow, cells = RowMixture(**vars(fast)), fast.usable
    ours, theirs = fast.at(COEF, increments), slow.at(COEF, increments)
    for name in ("value", "coef_gradient", "gain", "cost"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-10, atol=1e-10)
    matrix, bend = matrix_of(theirs, cells), ours.curvature(cells)
    assert_allclose(matrix_of(ours, cells), matrix, atol=1e-9)
    assert (bend.block is None) == is_large
    assert_allclose(bend.dot(increments[cells]), matrix[3:, 3:] @ increments[cells], atol=1e-9)
    axes = np.split(np.eye(3 + len(cells)), [3])
    assert_allclose(ours.scores().along(*axes), theirs.scores().along(*axes), atol=1e-10)
    moves = [point.frailty_information()[1].along(*axes) for point in (ours, theirs)]
    assert_allclose(*moves, atol=1e-10)


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
@pytest.mark.parametrize("name", ["weibull", "loglogistic"])
def test_a_parametric_model_agrees_with_its_general_likelihood(name, kind, monkeypatch):
    fast, increments = mixture_of(name, kind)
    monkeypatch.setattr(ParametricProblem, "is_plain", False)
    slow, cells = mixture_of(name, kind)[0], np.ones(4, dtype=bool)
    assert (type(fast), type(slow)) == (HazardMixture, RowMixture)
    ours, theirs = fast.at(COEF, increments), slow.at(COEF, increments)
    log_times = fast.inner.weight[fast.inner.exact.rows] @ fast.inner.exact.time
    assert_allclose(ours.value - log_times, theirs.value, rtol=1e-12)
    assert_allclose(ours.coef_gradient, theirs.coef_gradient, atol=1e-10)
    assert_allclose(ours.gain, theirs.gain, rtol=1e-12)
    assert_allclose(matrix_of(ours, cells), matrix_of(theirs, cells), atol=1e-9)
    axes = np.split(np.eye(7), [3])
    assert_allclose(ours.scores().along(*axes), theirs.scores().along(*axes), atol=1e-10)


def test_derivatives_agree_with_finite_differences():
    mixture, increments = mixture_of("lognormal", "lognormal")
    mixture = replace(mixture, resolution=replace(mixture.resolution, level=4))
    here = np.append(COEF, increments)

    def slopes(where):
        point = mixture.at(where[:3], where[3:])
        return np.r_[point.value, point.coef_gradient, point.gain - point.cost]

    steps = 1e-5 * np.eye(7)
    numeric = np.array([slopes(here + step) - slopes(here - step) for step in steps]) / 2e-5
    assert_allclose(slopes(here)[1:], numeric[:, 0], atol=1e-5)
    matrix = matrix_of(mixture.at(COEF, increments), np.ones(4, dtype=bool))
    assert_allclose(matrix, -numeric[:, 1:], atol=1e-5)


def test_a_gamma_frailty_is_its_quantile():
    u = np.linspace(-5, 5, 37)
    expected = np.log(gamma(4, scale=1 / 4).ppf(norm.cdf(u)))
    assert_allclose(Law("gamma", 0.5).log(u), expected, atol=1e-7)
