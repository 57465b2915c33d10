"""Large fits reorder their rows for the cache, which must change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import icsurv as ic
from icsurv import stats
from icsurv.datasets import make_additive_hazards, make_cox_aalen, make_panel_counts

EVENTS = make_cox_aalen(200, random_state=0)
COUNTS = make_panel_counts(100, scenario="regression", frailty=1, random_state=0)
CASES = [
    (ic.Turnbull(), EVENTS),
    (ic.CoxPHIC(variance="robust"), EVENTS),
    (ic.CoxPHIC(baseline="sieve", frailty="gamma"), EVENTS),
    (ic.CoxAalenIC(additive="w", variance="profile"), EVENTS),
    (ic.CoxnetIC(n_alphas=5, cv=None), EVENTS),
    (ic.GradientBoostingIC(max_iter=5, early_stopping=False), EVENTS),
    (ic.AdditiveHazardsIC(variance="robust"), make_additive_hazards(400, random_state=0)),
    (ic.PanelCountMean(), COUNTS),
    (ic.PanelCountMean(method="pseudo"), COUNTS),
    (ic.PanelCountMean(baseline="sieve", frailty="gamma"), COUNTS),
]


def results(model, X, y):
    weight = 1 + np.arange(len(y)) % 3
    model = clone(model).fit(X, y, weight)
    found = [model.log_likelihood_, model.predict(X)]
    if isinstance(model, ic.Turnbull):
        found.append(model.confidence_interval([1]))
    elif "variance" in model.get_params():
        found += [model.standard_errors_, stats.influence(model, X, y, weight)]
    return np.concatenate([np.ravel(own) for own in found])


@pytest.mark.parametrize(("model", "data"), CASES, ids=[repr(model) for model, _ in CASES])
def test_rows_in_tiles_give_the_same_results(model, data, monkeypatch):
    plain = results(model, *data)
    monkeypatch.setattr("icsurv._likelihoods.interval._CACHED_CELLS", 0)
    assert_allclose(results(model, *data), plain, rtol=1e-5, atol=1e-6)
