"""The generalised gamma near the log-normal, against plain integrals of its density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import factorial, perm

from icsurv._models.parametric.distributions import generalised_gamma, hazard_jets
from icsurv._models.parametric.jets import Jet

POWERS = np.arange(2, 40)
TERMS = [perm(POWERS - 2, order) / factorial(POWERS) for order in range(3)]


def log_kernel(w, shape, order=0):
    """Of the density, -(exp(Qw) - 1 - Qw) / Q², or a derivative of that in Q."""
    return -(float(w) ** POWERS * TERMS[order]) @ float(shape) ** (POWERS - 2 - order).clip(0)


def log_mass(low, high, shape):
    """The logarithm of the kernel's integral, and its two derivatives in Q."""

    def integral(factor):
        return quad(
            lambda w: factor(w) * np.exp(log_kernel(w, shape)), low, high, epsabs=0, epsrel=1e-11
        )[0]

    mass = integral(lambda w: 1)
    # The shift keeps an integral of about 0 from failing its relative tolerance.
    first = integral(lambda w: log_kernel(w, shape, 1) + 0.1) / mass - 0.1
    second = integral(lambda w: log_kernel(w, shape, 2) + log_kernel(w, shape, 1) ** 2) / mass
    return np.array([np.log(mass), first, second - first**2])


@pytest.mark.parametrize("shape", [0, 1e-7, -4e-4, 1e-3, 0.0045, -0.0079, 0.0101, -0.015, 0.05])
def test_the_tails_and_their_derivatives_in_the_shape(shape):
    z = np.array([-12, -6, -4.6, -0.5, 0, 2, 4.6, 6, 12])
    hazard, log_hazard = hazard_jets(
        "gengamma", Jet.of(z, 2, 0), Jet.of(np.full(len(z), float(shape)), 2, 1)
    )
    whole = log_mass(-15, 15, shape)
    for k, at in enumerate(z):
        tail = hazard[[k]].log_chance() if at < 0 else -hazard[[k]]
        plain = (log_mass(at - 12, at, shape) if at < 0 else log_mass(at, at + 12, shape)) - whole
        assert_allclose(tail.value, plain[0], rtol=1e-10)
        assert_allclose([tail.first[1, 0], tail.second[1, 1, 0]], plain[1:], rtol=1e-6, atol=1e-6)
        density = log_hazard[[k]] - hazard[[k]]
        plain = [log_kernel(at, shape, order) for order in range(3)] - whole
        found = [density.value[0], density.first[1, 0], density.second[1, 1, 0]]
        assert_allclose(found, plain, rtol=1e-6, atol=1e-6)


def test_the_far_tails_are_finite_and_in_order():
    z = np.concatenate([-np.geomspace(1e5, 1, 200), np.geomspace(1, 1e5, 200)])
    for shape in (0, 1e-9, 0.003, -0.003, 0.0099, -0.0099):
        cumulative, log_hazard, _, _ = generalised_gamma(z, np.full(len(z), float(shape)))
        assert np.isfinite([cumulative, log_hazard]).all()
        assert (np.diff(cumulative) >= 0).all()
