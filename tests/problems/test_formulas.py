"""Weibull and Gompertz rates, against plain integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from icsurv._baselines.formulas import Formula

CASES = [
    (Formula("weibull", 2.0, 1.0, 2.0), slope, start, stop)
    for slope in (-0.6, 0.0, 1e-9, 3.0)
    for start, stop in [(0.0, 3.0), (1.0, 1.001), (0.5, 40.0)]
] + [
    (Formula("gompertz", 2010.0, 5.0, 2010.0), slope, start, stop)
    for slope in (-0.3, 0.0, 1e-9, 0.1)
    for start, stop in [(1990.0, 2030.0), (2000.0, 2000.01)]
]


@pytest.mark.parametrize(("formula", "slope", "start", "stop"), CASES)
def test_a_stretch_has_the_length_and_moments_of_a_plain_integral(formula, slope, start, stop):
    def integral(function):
        return quad(lambda t: function(formula.x(t)) * formula.factor(t, slope), start, stop)[0]

    found, length = formula.over(np.array(start), np.array(stop), slope), integral(np.ones_like)
    assert_allclose(found.length, length, rtol=1e-7)
    assert_allclose(found.mean, integral(lambda x: x) / length, rtol=1e-6, atol=1e-9)
    spread = integral(lambda x: (x - found.mean) ** 2) / length
    assert_allclose(found.variance, spread, rtol=1e-5)
    assert_allclose(formula.reached(np.array(start), found.length, slope), stop, rtol=1e-6)


def test_a_falling_gompertz_clock_runs_only_so_far():
    formula = Formula("gompertz", 0.0, 1.0, 0.0)
    reached = formula.reached(np.zeros(2), np.array([1.99, 2.01]), -0.5)
    assert_allclose(reached, [-2 * np.log(0.005), np.inf])
