"""Illness-death with changing covariates, on either clock, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.base import clone

from icsurv import IllnessDeathSieve, IllnessDeathSurv, Trajectory
from icsurv.datasets import make_illness_death
from oracles.corrections import as_if_zero_rates_were_known
from oracles.plain_illness_death import simulate

KNOTS = {"01": [0.6], "02": [], "12": [0.45]}
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(6)


def nodes(cuts, start, stop):
    cuts = np.unique(np.clip([start, stop, *cuts], start, stop))
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + POINTS)).ravel(), (half * WEIGHTS).ravel()


class Plain:
    """One subject. p holds the three coefficients, and then the five rates."""

    def __init__(self, p, z, reset):
        self.p, self.z, self.reset = p, z, reset

    def rate(self, h, t, since=0.0):
        first, knot = [(3, 0.6), (5, np.inf), (6, 0.45 + since * self.reset)][h]
        return np.where(t <= knot, self.p[first], self.p[first + 1]) * np.exp(
            self.p[h] * self.z.at(t)
        )

    def total(self, h, start, stop, since=0.0):
        cuts = np.unique(
            np.clip([start, stop, 0.6, 0.45 + since * self.reset, *self.z.times], start, stop)
        )
        return self.rate(h, (cuts[1:] + cuts[:-1]) / 2, since) @ np.diff(cuts)

    def well(self, start, stop):
        return np.exp(-self.total(0, start, stop) - self.total(1, start, stop))

    def through(self, entry, u, time, death):
        return (
            self.well(entry, u)
            * self.rate(0, u)
            * np.exp(-self.total(2, u, time, u))
            * self.rate(2, time, u) ** death
        )

    def ill(self, entry, left, right, time, death=False):
        times, weights = nodes(
            [0.45, 0.6, time - 0.45, *self.z.times, *(self.z.times - 0.45)], left, right
        )
        return weights @ np.array([self.through(entry, u, time, death) for u in times], dtype=float)

    def log_likelihood(self, left, right, time, death, entry):
        if left == right:
            return np.log(self.through(entry, left, time, death))
        spared = np.isinf(right) * self.well(entry, time) * self.rate(1, time) ** death
        return np.log(self.ill(entry, max(left, entry), min(right, time), time, death) + spared)


@pytest.fixture(
    scope="module", params=[("forward", True), ("reset", True), ("reset", False)], ids=str
)
def case(request):
    (clock, changing), rng = request.param, np.random.default_rng(0)
    y = simulate(40, delayed=0.3)[1]
    z = [Trajectory([0, *rng.uniform(0, 2, 2 * changing)], rng.random(1 + 2 * changing)) for _ in y]
    model = IllnessDeathSieve(clock=clock, knots=KNOTS).fit(pd.DataFrame({"z": z}), y)
    rates = model.predict_hazard_function(pd.DataFrame({"z": [0]}), times=[0.1, 1])[0].T.ravel()
    return model, z, y, np.r_[model.coef_[:, 0], rates[[0, 1, 2, 4, 5]]]


def test_the_fit_is_the_maximum_of_the_plain_likelihood(case):
    model, z, y, best = case
    with as_if_zero_rates_were_known:
        model = clone(model).fit(pd.DataFrame({"z": z}), y)

    def log_likelihood(p):
        return sum(
            Plain(p, own, model.clock == "reset").log_likelihood(*row)
            for own, row in zip(z, y.tolist(), strict=True)
        )

    assert model.log_likelihood_ == pytest.approx(log_likelihood(best), abs=1e-8)
    # Along a column of the covariance, the log-likelihood is a parabola of known width.
    covariance = np.zeros((3, 8))
    moves = model._joint_covariance_[:3]
    covariance[:, :3], shift = (
        moves[:, :3],
        np.exp(-model.coef_[:, 0] * model._centre_[0, 0])[[0, 0, 1, 2, 2]],
    )
    covariance[:, 3:] = (
        moves[:, 3:] * shift - moves[:, [0, 0, 1, 2, 2]] * model._centre_[0, 0] * best[3:]
    )
    for direction, error in zip(covariance, model.standard_errors_[:, 0], strict=True):
        falls = [
            log_likelihood(best) - log_likelihood(best + step * direction / error)
            for step in (1e-3, -1e-3)
        ]
        assert_allclose(falls, 0.5e-6, rtol=0.01)


def test_predictions_and_their_gradients(case):
    model, z, _, best = case
    X, plain = pd.DataFrame({"z": z[:1]}), Plain(best, z[0], model.clock == "reset")
    found = model.predict_state_probabilities(X, [1.7], start=0.2)[0, 0]
    assert_allclose(found[:2], [plain.well(0.2, 1.7), plain.ill(0.2, 0.2, 1.7, 1.7)], rtol=1e-8)
    after = model.predict_state_probabilities(X, [1.7], start=0.2, state=1)[0, 0, 1]
    assert after == pytest.approx(np.exp(-plain.total(2, 0.2, 1.7, 0.2)))
    times, weights = nodes(np.linspace(0, 2, 400), 0.2, 1.7)
    chances = model.predict_state_probabilities(X, times, start=0.2)[0]
    assert_allclose(
        model.predict_restricted_mean_times(X, [1.7], start=0.2)[0, 0], weights @ chances, rtol=1e-4
    )
    hazard = model.predict_cumulative_hazard_function(X, times=[1.7 - 1e-5, 1.7 + 1e-5])
    assert model.predict_hazard_function(
        X, times=[1.7], endpoint="overall"
    ).item() == pytest.approx(np.diff(hazard).item() / 2e-5)

    def logits(p):
        moved = IllnessDeathSieve()
        moved.__dict__ = model.__dict__ | {"coef_": p[:3, None], "_rates_": p[3:]}
        shares = moved.predict_restricted_mean_times(X, [1.7], start=0.2)[0, 0] / 1.5
        return np.log(shares / (1 - shares))

    here = np.r_[model.coef_.ravel(), model._rates_]
    slopes, upper = (
        approx_fprime(here, logits, 1e-7),
        model.predict_restricted_mean_times(X, [1.7], start=0.2, level=0.95)[2][0, 0],
    )
    errors = np.sqrt((slopes @ model._joint_covariance_ @ slopes.T).diagonal())
    assert_allclose(np.log(upper / (1.5 - upper)) - logits(here), 1.959964 * errors, rtol=1e-3)


def test_with_a_constant_rate_the_clocks_agree_in_everything():
    X, y = simulate(200, delayed=0.3)
    forward, reset = (
        IllnessDeathSieve(clock=clock, knots={"12": []}, strata=1, variance="robust").fit(X, y)
        for clock in ("forward", "reset")
    )
    assert_allclose(reset.summary(), forward.summary(), rtol=1e-5)
    assert reset.score(X, y) == pytest.approx(forward.score(X, y))
    # They differ in what is extrapolated, as one has seen durations and the other ages.
    tables = (own.predict_lifetime(X[:2], level=0.9) for own in (reset, forward))
    assert_allclose(*(table.drop(columns="extrapolated") for table in tables), rtol=2e-3)


def test_the_reset_clock_refuses_those_who_enter_progressed():
    y = IllnessDeathSurv.from_arrays([1, 0, 2], [2, 0, None], [3, 4, 2], [1, 1, 1])
    with pytest.raises(ValueError, match="entered progressed in row 1.*clock='forward'"):
        IllnessDeathSieve(clock="reset").fit(None, y)


def test_a_death_at_a_knot_since_progression_is_in_the_same_piece_in_any_unit():
    X, y = simulate(150)
    ends = [np.ceil(10 * y[field]) for field in ("left", "right", "time")]
    found = [
        IllnessDeathSieve(clock="reset", knots=unit * np.arange(1, 9))
        .fit(X, IllnessDeathSurv.from_arrays(*(unit * own for own in ends), y["death"]))
        .coef_
        for unit in (1, 0.1, 7)
    ]
    assert_allclose(found, [found[0]] * 3, atol=1e-7)


def test_many_subjects_start_roughly_and_reach_the_same_maximum(monkeypatch):
    X, y = make_illness_death(5000, random_state=0)
    weight = 1 + np.arange(5000) % 3
    rough = IllnessDeathSieve(clock="reset").fit(X, y, weight)
    monkeypatch.setattr("icsurv._models.illness_death.problem._MANY_SUBJECTS", np.inf)
    plain = IllnessDeathSieve(clock="reset").fit(X, y, weight)
    assert_allclose(rough.log_likelihood_, plain.log_likelihood_, rtol=1e-10)
    assert_allclose(rough.coef_, plain.coef_, atol=1e-6)
    assert_allclose(rough.standard_errors_, plain.standard_errors_, rtol=1e-5)
