"""Small illness-death data sets with ties, delayed entry and odd weights."""

import numpy as np
import pytest

from icsurv import IllnessDeathSieve, IllnessDeathSurv
from tests.helpers import plain_illness_death as plain
from tests.helpers.awkward import attempt

REFUSALS = "Nobody was seen to progress|No subject can have made|is constant|collinear|no follow-up"


def draw(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 5, 10, 25])
    X, y = plain.simulate(n, delayed=rng.choice([0, 0.3, 1]), seed=seed)
    left, right, time, entry = (y[field] for field in ("left", "right", "time", "entry"))
    if rng.random() < 0.5:
        left, right, time, entry = (
            np.where(left == right, np.round(3 * right), np.floor(3 * left)),
            np.where(left == right, np.round(3 * right), np.ceil(3 * right)),
            np.ceil(3 * time),
            np.floor(3 * entry),
        )
    unit = rng.choice([1, 1e-6, 3e7])
    y = IllnessDeathSurv.from_arrays(
        left * unit, right * unit, time * unit, y["death"], entry * unit
    )
    weight = [np.ones(n), rng.integers(1, 4, size=n), rng.exponential(size=n)][rng.integers(3)]
    model = IllnessDeathSieve(alpha=rng.choice([0, 0.5]), shared=[None, [0]][rng.integers(2)])
    return model, X[:, :1], y, weight


def check(seed):
    """Fit, and assert a clear refusal, a warning, or a verified maximum. Return which."""
    model, X, y, weight = draw(seed)
    messages = attempt(model, X, y, weight, REFUSALS)
    if messages is None:
        return "refused"
    times = np.sort(np.r_[y["left"], 2 * y["time"]])
    chances = model.predict_state_probabilities(X, times)
    assert np.allclose(chances.sum(axis=2), 1)
    assert (np.diff(model.predict_survival_function(X, times=times)) <= 0).all()
    assert np.isfinite(model.predict(X)).all()
    assert np.isfinite(model.score(X, y[::-1]))
    if "do not determine" in messages:
        return "unidentified"
    if not model.converged_:
        return "stopped short"
    estimate, lower, upper = model.predict_state_probabilities(X, times, level=0.95)
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)).all()

    if np.ptp(X @ model.coef_.T, axis=0).max() > 25:
        return "too steep for quadrature"
    knots, rates = list(model.knots_.values()), plain.fitted_rates(model, X)
    best = plain.total_log_likelihood(y, knots, rates, weight)
    assert model.log_likelihood_ == pytest.approx(best, abs=1e-6)
    # No rate, zero or not, can move to advantage.
    risk = np.exp((X - X.mean()) @ model.coef_.T) / (knots[0][-1] - knots[0][0])
    for h, own in enumerate(rates):
        for piece in np.eye(own.shape[1]):
            for moved in (own + 1e-4 * piece * risk[:, h, None], own * (1 - 1e-4 * piece)):
                others = [*rates[:h], moved, *rates[h + 1 :]]
                assert plain.total_log_likelihood(y, knots, others, weight) < best + 1e-9
    return "verified"
