"""Two likelihoods, one judge: illness-death and multi-state fits agree on thin data."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from icsurv import IllnessDeathSieve, MultiStateIC, MultiStateSurv
from icsurv.datasets import make_illness_death
from icsurv.exceptions import ConvergenceWarning, InferenceWarning

PAIRS = {"01": (0, 1), "02": (0, 2), "12": (1, 2)}
CONSTANT = {key: [] for key in PAIRS}


def complaints(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y)
    return [str(own.message) for own in caught]


def both(n, seed):
    """The two fits with constant rates, and the warnings of each."""
    X, y = make_illness_death(n, random_state=seed)
    three, general = IllnessDeathSieve(knots=CONSTANT), MultiStateIC(list(PAIRS.values()))
    said = complaints(three, X, y), complaints(general, X, MultiStateSurv.from_illness_death(y))
    return three, general, said


@pytest.mark.filterwarnings("ignore:For some rows, the rate of")
def test_an_infinite_effect_draws_one_warning_and_leaves_the_other_errors():
    three, general, (ours, theirs) = both(25, 22)
    assert len(ours) == 1
    assert "'z on 02' has no finite estimate" in ours[0]
    assert [ours[0].replace("on 02", "on (0, 2)")] == theirs
    assert_array_equal(np.isnan(three.standard_errors_).ravel(), [False, True, False])
    assert_allclose(three.standard_errors_, general.standard_errors_, rtol=1e-6)
    z = np.array([[0], [1]])
    X = make_illness_death(25, random_state=22)[0].iloc[:2].assign(z=z)
    found = (own.predict_state_probabilities(X, [1], level=0.95) for own in (three, general))
    assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("n", [12, 25])
def test_the_two_likelihoods_agree_on_every_thin_sample(n):
    n_without_maximum = 0
    for seed in range(50):
        three, general, said = both(n, seed)
        assert three.log_likelihood_ == pytest.approx(general.log_likelihood_, abs=1e-5), seed
        assert three.converged_ == general.converged_, seed
        assert_allclose(three.summary(), general.summary(), rtol=1e-3, atol=1e-4, err_msg=str(seed))
        ours, theirs = ([text.rsplit("[")[-1] for text in own] for own in said)
        assert ours == theirs, seed
        assert not any("graph" in text for text in said[0]), "it has no such parameter"
        n_without_maximum += not three.converged_
    assert n_without_maximum >= 3


def test_errors_beside_an_infinite_effect_are_those_of_the_closed_form():
    """With every move seen exactly, a log rate ratio has the variance 1 / d0 + 1 / d1."""
    X, y = make_illness_death(300, censoring="right", random_state=0)
    ill, z = np.isfinite(y["right"]), X["z"].to_numpy()
    keep = (ill | (y["left"] == y["time"])) & ~(y["death"] & ~ill & (z == 1))
    X, y, ill, z = X[keep], y[keep], ill[keep], z[keep]
    with pytest.warns(ConvergenceWarning, match="effect of 'z on 02' has no finite estimate"):
        model = IllnessDeathSieve(knots=CONSTANT).fit(X, y)
    for h, moved, time in [(0, ill, y["left"]), (2, ill & y["death"], y["time"] - y["left"])]:
        moves, at_risk = np.bincount(z.astype(int), moved), np.bincount(z.astype(int), time)
        assert_allclose(model.coef_[h], np.diff(np.log(moves / at_risk)), rtol=1e-6)
        assert_allclose(model.standard_errors_[h], np.sqrt((1 / moves).sum()), rtol=1e-6)


@pytest.mark.parametrize("model", [IllnessDeathSieve(knots=CONSTANT), MultiStateIC()], ids=repr)
@pytest.mark.filterwarnings("ignore:For some rows, the rate of")
def test_a_sandwich_leaves_wide_limits_on_what_rests_on_an_infinite_effect(model):
    """Nobody with z = 1 dies without progression. That does not show that nobody can."""
    X, y = make_illness_death(300, censoring="right", random_state=0)
    ill, z = np.isfinite(y["right"]), X["z"].to_numpy()
    keep = (ill | (y["left"] == y["time"])) & ~(y["death"] & ~ill & (z == 1))
    with pytest.warns(ConvergenceWarning, match="no finite estimate"):
        model = clone(model).set_params(variance="robust").fit(X[keep], y[keep])
    rates = model.predict_hazard_function(X[:2].assign(z=[0, 1]), times=[0.5], level=0.95)
    estimate, _, upper = np.array(rates)[:, :, 0, 1]
    n_deaths = (y["death"] & ~ill)[keep].sum()
    assert np.log(upper[0] / estimate[0]) == pytest.approx(1.96 / n_deaths**0.5, rel=0.2)
    assert estimate[1] < 1e-6
    assert upper[1] > 3 / y["left"][keep & (z == 1)].sum(), "the limit for a count of 0"


def test_a_loose_curve_does_not_undo_a_maximum_in_the_coefficients():
    X, y = make_illness_death(25, random_state=9)
    with pytest.warns(InferenceWarning, match="do not determine the rate of '12'"):
        model = IllnessDeathSieve(baseline="smooth").fit(X, y)
    assert model.converged_
    assert (model.standard_errors_ < 2).all()
