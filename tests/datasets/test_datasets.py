"""The bundled data and the generator."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from icsurv import IllnessDeathSieve
from icsurv.datasets import (
    load_breast_cosmesis,
    load_heart_transplant,
    load_psoriatic_arthritis,
    make_additive_hazards,
    make_cox_aalen,
    make_illness_death,
    make_panel_counts,
)


def kinds(y):
    """Numbers of left-censored, right-censored and exact times."""
    return (y["left"] == 0).sum(), np.isinf(y["right"]).sum(), (y["left"] == y["right"]).sum()


def test_breast_cosmesis():
    X, y = load_breast_cosmesis()
    assert X.shape == (95, 1)
    assert kinds(y) == (5, 37, 2)


def test_psoriatic_arthritis():
    X, y = load_psoriatic_arthritis()
    assert X.shape == (305, 3)
    assert kinds(y)[0] == 17
    assert not (X["low_esr"] & X["esr_missing"]).any()
    assert y[:2].tolist() == [(17.078, np.inf, 0), (26.3217, 29.4839, 0)]


def test_the_generator_is_seeded():
    first, again, other = (make_cox_aalen(50, random_state=seed)[1] for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    with pytest.raises(ValueError, match="scenario"):
        make_cox_aalen(scenario=4)


@pytest.mark.parametrize(
    ("scenario", "n_visits", "missed"), [(1, 8, [0.1, 0.1]), (2, 4, [0.1, 0.1]), (3, 8, [0.2, 0.1])]
)
def test_the_generator_follows_the_design(scenario, n_visits, missed):
    X, y = make_cox_aalen(200_000, scenario=scenario, random_state=0)
    # Nobody misses the first visit, so left-censoring is binomial given its time.
    first = np.random.default_rng(0).normal(1, 0.25, 400_000)
    first = first[(first > 0) & (first < 1.5)][: len(y)] * 2 / (n_visits + 1)
    hazard = (first**1.5 + X["w"] * first ** (2 / 3)) * 2 ** (X["z1"] - X["z2"])
    assert np.mean(y["left"] == 0) == pytest.approx(np.mean(1 - np.exp(-hazard)), abs=0.004)
    # Of the events before the second visit and after the first, this share is seen later.
    slot = np.round(np.array([y["left"], y["right"]]) * (n_visits + 1) / 2)
    for z2, chance in enumerate(missed):
        after_first = (slot[0] == 1) & (X["z2"] == z2)
        assert chance < np.mean(slot[1][after_first] > 2) < 2 * chance


def test_heart_transplant():
    X, y = load_heart_transplant()
    assert X.shape == (622, 3)
    assert X.notna().all(axis=None)
    assert np.allclose(y[0].tolist(), (1.002740, 2.002740, 5.854795, True, 0))
    assert not (y["death"] & (y["left"] == y["time"])).any()
    assert IllnessDeathSieve().fit(X, y).converged_


@pytest.mark.parametrize(("scenario", "exact", "doubly"), [(2, 0.473, 0.385), (3, 0.722, 0.128)])
def test_dropout_gives_the_rates_of_table_3_1_of_the_thesis(scenario, exact, doubly):
    _, y = make_illness_death(200_000, censoring="right", scenario=scenario, random_state=0)
    unknown = np.isinf(y["right"]) & (y["left"] < y["time"])
    assert unknown.mean() == pytest.approx(doubly, abs=0.005)
    # The table counts a death as exact only if it precedes dropout, which y does not record.
    assert exact < np.mean(y["death"] & ~unknown) < 0.85


@pytest.mark.parametrize("censoring", ["interval", "right"])
def test_the_illness_death_generator_has_the_stated_intensities(censoring):
    X, y = make_illness_death(10_000, censoring=censoring, scenario=3, random_state=0)
    model, t = IllnessDeathSieve().fit(X, y), np.array([0.5, 1, 1.5])
    assert (np.abs(model.coef_.ravel() + np.log([2, 2, 1])) < 3 * model.standard_errors_.T).all()
    _, lower, upper = model.predict_cumulative_intensities(0 * X[:1], t, level=0.999)
    truth = np.column_stack([t**0.8, 0.75 * t, (1.5 * t) ** 1.25])
    assert ((lower < truth) & (truth < upper)).all()


@pytest.mark.parametrize(
    ("scenario", "n_visits", "mean"),
    [
        ("poisson", 3.5, lambda t: 2 * t),
        ("one_jump", 3.5, lambda t: 1 - np.exp(-0.2 * t)),
        ("mixed_case", 2.5, lambda t: 1 - np.exp(-t)),
    ],
)
def test_the_panel_generator_follows_the_designs(scenario, n_visits, mean):
    _, y = make_panel_counts(50_000, scenario=scenario, random_state=0)
    times, counts = np.concatenate(y["times"]), np.concatenate(y["counts"])
    assert len(times) / len(y) == pytest.approx(n_visits, abs=0.03)
    for part in (times < 1, times >= 1):
        assert counts[part].mean() == pytest.approx(mean(times[part]).mean(), rel=0.05)


@pytest.mark.parametrize("scenario", [1, 2])
def test_the_additive_generator_follows_the_design(scenario):
    X, y = make_additive_hazards(200_000, scenario=scenario, random_state=0)
    pairs = np.random.default_rng(1).uniform([0.1, 0], [2, 4], (400_000, 2))
    t = pairs[pairs[:, 1] > pairs[:, 0] + 0.5][: len(y)].T
    z1, z2 = X.to_numpy().T
    rate = 0.2 + 0.5 * z1 + 0.2 * z2 if scenario == 1 else 0.1 + 0.5 * z1 + 0.1 * z2 * t
    found = np.mean(y["left"] > 0), np.isinf(y["right"]).mean()
    assert found == pytest.approx(np.exp(-rate * t).mean(axis=1), abs=0.004)
