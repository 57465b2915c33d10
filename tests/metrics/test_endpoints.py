"""A score of an illness-death model must be of the endpoint that was predicted."""

import numpy as np
import pytest

from icsurv import IllnessDeathSieve, datasets, metrics
from icsurv.exceptions import IcsurvWarning

TIMES = [0.5, 1]


@pytest.fixture(scope="module")
def fitted():
    X, y = datasets.make_illness_death(300, random_state=0)
    return IllnessDeathSieve().fit(X, y), X, y


@pytest.mark.parametrize(
    "name", ["brier_score", "integrated_brier_score", "cumulative_dynamic_auc"]
)
def test_an_unnamed_endpoint_warns_once_and_keeps_its_default(fitted, name):
    model, X, y = fitted
    metric, survival = getattr(metrics, name), model.predict_survival_function(X, times=TIMES)
    with pytest.warns(IcsurvWarning) as caught:
        found = metric(y, survival, TIMES)
    assert [item.message.code for item in caught] == ["unnamed_endpoint"]
    np.testing.assert_array_equal(found, metric(y, survival, TIMES, endpoint="progression_free"))


@pytest.mark.parametrize("endpoint", [None, "progression_free", "overall"])
def test_a_scorer_predicts_what_it_scores_and_so_does_not_warn(fitted, endpoint):
    model, X, y = fitted
    named = {"endpoint": endpoint or "progression_free"}
    survival = model.predict_survival_function(X, times=TIMES, **named)
    for name, expected in [
        ("neg_brier_score", -metrics.brier_score(y, survival, TIMES, **named)),
        ("cumulative_dynamic_auc", metrics.cumulative_dynamic_auc(y, -survival, TIMES, **named)),
    ]:
        scorer = metrics.get_scorer(name, times=TIMES, endpoint=endpoint)
        assert scorer(model, X, y) == pytest.approx(expected.mean())
