"""Illness-death and multi-state fits answer the same questions, with the same numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from icsurv import IllnessDeathSieve, MultiStateIC
from icsurv.datasets import make_illness_death

pytestmark = pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")


@pytest.fixture(scope="module")
def fits():
    X, y = make_illness_death(400, random_state=3)
    return X[:3], IllnessDeathSieve(knots=[]).fit(X, y), MultiStateIC().fit(X, y)


def test_both_have_the_same_states_and_graph(fits):
    _, own, general = fits
    assert own.states_ == general.states_ == [0, 1, 2]
    assert own.graph_ == general.graph_ == [(0, 1), (0, 2), (1, 2)]
    assert not hasattr(IllnessDeathSieve(), "states_")


def test_sojourns_and_lifetimes_agree(fits):
    X, own, general = fits
    found, wanted = (model.predict_sojourn_times(X, level=0.9) for model in (own, general))
    assert_allclose(np.array(found)[..., :2], np.array(wanted)[..., :2], rtol=1e-4)
    rates = own.predict_hazard_function(X, times=[1.0])[:, 0]
    assert_allclose(found[0][:, 0], 1 / rates[:, :2].sum(axis=1))
    found, wanted = (model.predict_lifetime(X, level=0.9) for model in (own, general))
    names = {
        "lifetime_risk": "lifetime_risk_of_1",
        "life_expectancy": "life_expectancy",
        "time_progression_free": "time_in_0",
        "time_progressed": "time_in_1",
    }
    columns = ["estimate", "lower", "upper"]
    for name, other in names.items():
        assert_allclose(
            found.xs(name, level="quantity")[columns],
            wanted.xs(other, level="quantity")[columns],
            rtol=1e-4,
        )


def test_the_horizon_may_be_infinite(fits):
    X, own, general = fits
    rates = own.predict_hazard_function(X, times=[1.0])[:, 0]
    shares = rates[:, :2] / rates[:, :2].sum(axis=1, keepdims=True)
    assert_allclose(own.predict_cumulative_incidence(X, [np.inf])[:, 0], shares)
    assert_allclose(general.predict_cumulative_incidence(X, [np.inf])[:, 0, 1], shares[:, 0], 1e-5)
    for model in (own, general):
        assert_allclose(model.predict_state_probabilities(X, [1, np.inf])[:, 1, 2], 1)


def test_the_mean_stay_on_a_reset_clock_is_the_same_whenever_it_begins():
    X, y = make_illness_death(400, random_state=3)
    model = IllnessDeathSieve(clock="reset").fit(X, y)
    early, late = (model.predict_sojourn_times(X[:2], start=start) for start in (0.1, 0.8))
    assert_allclose(early[:, 1], late[:, 1], rtol=1e-4)
    ill = model.predict_restricted_mean_times(X[:2], [np.inf], start=0.1, state=1)
    assert_allclose(early[:, 1], ill[:, 0, 1], rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        IllnessDeathSieve(knots=[1]),
        IllnessDeathSieve(knots=[1], clock="reset"),
        MultiStateIC(baseline={(1, 2): "weibull"}, clock="reset"),
        MultiStateIC(frailty="gamma"),
    ],
)
def test_equal_rows_get_what_each_would_alone(model):
    X, y = make_illness_death(200, random_state=0)
    rows, start = pd.DataFrame({"z": [0, 1, 0, 0, 1, 0] * 2}), [0, 0, 0.3, 0, 0, 0.3] * 2
    model, asked = clone(model).fit(X, y), {"times": [0.5, 1], "level": 0.9}
    together = np.array(model.predict_state_probabilities(rows, start=start, **asked))
    for k in (0, 1, 2, 9, 10, 11):
        alone = model.predict_state_probabilities(rows[k : k + 1], start=start[k], **asked)
        assert_allclose(together[:, k], np.array(alone)[:, 0], rtol=1e-6)
