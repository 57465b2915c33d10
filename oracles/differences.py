"""Hold a likelihood's written derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose


def assert_derivatives(objective, here, steps, atol):
    """`here` and each of the small `steps` hold the coefficients, and then the rates.

    Return the gradient and the point.
    """
    p = len(here) - objective.size

    def at(values):
        point = objective.at(values[:p], values[p:])
        return point.value, np.append(point.coef_gradient, point.gain - point.cost), point

    _, gradient, point = at(here)
    curvature = point.curvature(np.ones(objective.size, dtype=bool))
    hessian = -np.block([[curvature.top, curvature.cross.T], [curvature.cross, curvature.block]])
    for step in steps:
        more, less = at(here + step), at(here - step)
        assert gradient @ step == pytest.approx((more[0] - less[0]) / 2, rel=1e-5)
        assert_allclose(hessian @ step, (more[1] - less[1]) / 2, rtol=1e-4, atol=atol)
    return gradient, point
