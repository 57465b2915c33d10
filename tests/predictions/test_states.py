"""Predictions, intervals and the score of the illness-death model."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from icsurv import IllnessDeathSieve, IllnessDeathSurv
from oracles import plain_illness_death as plain

X, y = plain.simulate(300, delayed=0.3)
TIMES = np.array([1.7, 0.6, 9, 0.6, 0.9])  # in no order, and beyond the last knot


@pytest.fixture(scope="module")
def model():
    return IllnessDeathSieve(sieve_const=0.5).fit(X, y)


def everything(model, rows, **options):
    methods = ["state_probabilities", "cumulative_incidence", "restricted_mean_times"]
    parts = [getattr(model, f"predict_{name}")(rows, TIMES, **options) for name in methods]
    return np.concatenate(parts, axis=-1)


def plain_flows(model, rows, start):
    knots, rates = list(model.knots_.values()), plain.fitted_rates(model, rows)
    own = list(zip(*rates, strict=True))
    return np.array([[plain.flow(knots, each, start, time) for time in TIMES] for each in own])


@pytest.mark.parametrize("start", [0, 0.6])
def test_predictions_agree_with_matrix_exponentials(model, start):
    rows = np.vstack([X[:3], [[9, 0], [-12, 1]]])
    expected = plain_flows(model, rows, start)
    assert_allclose(everything(model, rows, start=start), expected[:, :, 0], atol=1e-11)
    for state in (0, 1, 2):
        chances = model.predict_state_probabilities(rows, TIMES, start=start, state=state)
        durations = model.predict_restricted_mean_times(rows, TIMES, start=start, state=state)
        assert_allclose(chances, expected[:, :, state, :3], atol=1e-11)
        assert_allclose(durations, expected[:, :, state, 5:], atol=1e-11)
        assert_allclose(chances.sum(axis=2), 1, rtol=1e-12)


@pytest.mark.parametrize("rates", [(0.5, 0.25, 0.75), (1e-5, 1e-5, 2e-5), (2, 0, 0), (0, 1, 3)])
def test_equal_tiny_and_zero_rates(rates):
    model = IllnessDeathSieve(knots=[]).fit(None, y)
    model._rates_ = np.array(rates, dtype=float)
    assert_allclose(everything(model, None), plain_flows(model, None, 0)[:, :, 0], atol=1e-11)


def test_survival_curves_in_every_form(model):
    chances = model.predict_state_probabilities(X[:4], TIMES)
    for endpoint, expected in [
        ("overall", 1 - chances[..., 2]),
        ("progression_free", chances[..., 0]),
    ]:
        options = {"endpoint": endpoint}
        assert_allclose(model.predict_survival_function(X[:4], times=TIMES, **options), expected)
        assert_allclose(
            [f(TIMES) for f in model.predict_survival_function(X[:4], **options)], expected
        )
        hazard = model.predict_cumulative_hazard_function(X[:4], times=TIMES, **options)
        assert_allclose(hazard, -np.log(expected))
    _, lower, upper = model.predict_survival_function(X[:4], times=TIMES, level=0.9)
    _, least, most = model.predict_state_probabilities(X[:4], TIMES, level=0.9)
    assert_allclose([lower, upper], [1 - most[..., 2], 1 - least[..., 2]])
    assert model.predict_survival_function(X[:4], True).shape == (4, len(model.unique_times_))


def test_limits_are_the_delta_method_on_the_plain_likelihood():
    rows, target, new = X[:60, :1], y[:60], np.array([[0.7]])
    model = IllnessDeathSieve(knots={"01": [0.5], "02": [], "12": [1]}, shared={0: ["02", "12"]})
    model.fit(rows, target)
    knots, baseline = list(model.knots_.values()), np.hstack(plain.fitted_rates(model, [[0]]))[0]
    estimate = np.r_[model.coef_[:2, 0], np.log(baseline)]

    def rates(parameters, z):
        pieces = np.split(parameters[2:], [2, 3])
        return [np.exp(own + z * parameters[min(h, 1)]) for h, own in enumerate(pieces)]

    def value(parameters):
        return plain.total_log_likelihood(target, knots, rates(parameters, rows))

    def on_logit_scale(parameters):
        flows = np.array([plain.flow(knots, rates(parameters, 0.7), 0.2, t)[0] for t in TIMES])
        flows[:, 5:] /= TIMES[:, None] - 0.2
        return logit(flows)

    steps = 1e-3 * np.eye(7)
    hessian = np.zeros((7, 7))
    for i, j in zip(*np.triu_indices(7), strict=True):
        corners = [value(estimate + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = np.dot(corners, [1, -1, -1, 1]) / 4e-6
    slopes = np.array([on_logit_scale(estimate + s) - on_logit_scale(estimate - s) for s in steps])
    variance = np.einsum("itq,ij,jtq->tq", slopes / 2e-3, np.linalg.inv(-hessian), slopes / 2e-3)

    found = everything(model, new, start=0.2, level=0.95)[:, 0]
    found[..., 5:] /= TIMES[:, None] - 0.2
    assert_allclose(logit(found[2]) - logit(found[0]), 1.959964 * np.sqrt(variance), rtol=1e-4)
    assert_allclose(logit(found[0]) - logit(found[1]), 1.959964 * np.sqrt(variance), rtol=1e-4)


def test_limits_are_valid_at_the_start_and_for_extreme_rows(model):
    rows, times = [[0, 0], [300, 0], [-1e4, 1]], [0, 1e-9, 1, 1e6]
    for method in ("state_probabilities", "cumulative_incidence", "restricted_mean_times"):
        estimate, lower, upper = getattr(model, f"predict_{method}")(rows, times, level=0.95)
        assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper)).all()
    assert_allclose(model.predict_state_probabilities(rows, times).sum(axis=2), 1)


def test_nothing_happens_before_the_earliest_entry(model):
    later = y.copy()
    for field in ("left", "right", "time", "entry"):
        later[field] = np.maximum(y[field], y["entry"]) + 60
    shifted = IllnessDeathSieve(sieve_const=0.5).fit(X, later)
    with pytest.warns(UserWarning, match="start holds 0, but nobody was observed before.* 60"):
        found = shifted.predict_state_probabilities(X[:2], np.r_[30, TIMES + 60])
    with pytest.warns(UserWarning, match="start holds 50.*Use start from 60 on"):
        shifted.predict_restricted_mean_times(X[:2], [62], start=50)
    shifted.predict_restricted_mean_times(X[:2], [62], start=60)
    assert_allclose(found, model.predict_state_probabilities(X[:2], np.r_[0, TIMES]), atol=1e-8)
    assert_allclose(shifted.predict(X), model.predict(X), rtol=1e-7)
    assert np.isfinite(shifted.score(X, y))


@pytest.mark.parametrize("transition", [0, 1, 2])
def test_risk_rises_with_every_intensity(model, transition):
    changed = copy.copy(model)
    changed.coef_ = np.zeros((3, 2))
    changed.coef_[transition, 0] = 1
    assert (np.diff(changed.predict([[-1, 0], [0, 0], [1, 0]])) > 0).all()


def test_score_is_the_log_likelihood_also_beyond_the_last_knot(model):
    new = IllnessDeathSurv.from_arrays([1, 4, 4.5], [2, None, 4.5], [4, 4.2, 5], [1, 1, 0])
    assert new["time"].min() > model.unique_times_[-1]
    exact = copy.copy(model)
    exact._score_rule_ = model._score_rule_ | {"mixing": 1e-30}
    expected = plain.total_log_likelihood(
        new, list(model.knots_.values()), plain.fitted_rates(model, X[:3])
    )
    assert_allclose(3 * exact.score(X[:3], new), expected)
    assert_allclose(model.score(X, y), model.log_likelihood_ / len(y), atol=0.01)
    assert -50 < model.score([[1e6, 0], [-1e6, 0], [1e3, 1]], new) < 0


def test_bad_requests(model):
    for options, message in [
        ({"start": 2}, "before start=2"),
        ({"state": 3}, "state must be"),
        ({"level": 95}, "level must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict_state_probabilities(X, TIMES, **options)
    with pytest.raises(ValueError, match="exceeds the limit"):
        model.predict_state_probabilities(X, np.arange(1e6))
    with pytest.raises(ValueError, match="endpoint must be"):
        model.predict_survival_function(X, endpoint="pfs")
    with pytest.raises(ValueError, match="variance='analytic'"):
        IllnessDeathSieve(variance=None).fit(X, y).predict_survival_function(X, level=0.9)
