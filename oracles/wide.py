"""Data with many columns, and the elastic net's conditions for a maximum."""

import numpy as np
from numpy.testing import assert_allclose

from icsurv import IntervalSurv


def visit(rng, risk, exact=False):
    """Four visits for each subject, whose hazard is `risk`."""
    time = (rng.exponential(size=len(risk)) / risk)[:, None]
    visits = rng.uniform(0.2, 0.8, (len(risk), 4)).cumsum(axis=1)
    left = np.where(visits < time, visits, 0).max(axis=1)
    right = np.where(visits >= time, visits, np.inf).min(axis=1)
    if exact:
        left, right = np.where(right < np.inf, time[:, 0], [left, right])
    return IntervalSurv.from_arrays(left, right)


def wide(n, p, seed=0, exact=False):
    """The first three columns have effects."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, visit(rng, np.exp(X[:, :3] @ [0.8, -0.8, 0.5]), exact)


def assert_optimal(model, X, y, lasso, ridge):
    """Recompute the gradient of a Cox model's likelihood from its predicted hazards."""
    event = np.isfinite(y["right"])
    s, later = (
        model.predict_cumulative_hazard_function(X, times=end).diagonal()
        for end in (y["left"], np.where(event, y["right"], 0))
    )
    d = np.where(event, later - s, np.inf).clip(None, 700)
    coef = model.coef_
    pull = (d / np.expm1(d) - s) @ (X - X.mean(axis=0)) - ridge * coef
    assert_allclose(pull[coef != 0], (lasso * np.sign(coef))[coef != 0], atol=1e-4)
    assert (np.abs(pull) <= lasso + 1e-4).all()
