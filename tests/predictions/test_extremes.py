"""Predictions where chances are tiny, or requests are huge."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma

import icsurv
from icsurv import MultiStateIC, MultiStateSurv
from icsurv.datasets import make_illness_death, make_panel_counts
from oracles.designs import simulate


def chain(n_moves, rival):
    """Each move takes 2.5 on average. With a `rival`, a few leave the first state for good."""
    rng, n, visits = np.random.default_rng(0), 300, np.arange(0, 81, 4.0)
    entered = rng.exponential(2.5, (n, n_moves)).cumsum(axis=1)
    state = (visits[:, None] > entered[:, None]).sum(axis=2)
    state[: 15 * rival] = np.where(state[: 15 * rival], -1, 0)
    table = pd.DataFrame(
        {"id": np.arange(n).repeat(21), "t": np.tile(visits, n), "s": state.ravel()}
    )
    table = table[~table.groupby("id")["s"].shift().isin([n_moves, -1])]
    y = MultiStateSurv.from_visits(table, subject="id", time="t", state="s")[1]
    return MultiStateIC([(k, k + 1) for k in range(n_moves)] + [(0, -1)] * rival).fit(None, y)


@pytest.mark.parametrize(("n_moves", "rival", "start"), [(8, 0, None), (12, 0, None), (12, 1, 0.5)])
def test_the_limits_of_a_median_at_the_end_of_a_long_chain(n_moves, rival, start):
    model, asked = chain(n_moves, rival), {"endpoint": n_moves, "start": start, "level": 0.95}
    median, lower, upper = np.ravel(model.predict_quantile(**asked))
    # The time is a gamma's, and that of 300 subjects is known to about this share.
    reach = 1.96 / np.sqrt(300 * n_moves)
    assert_allclose(median, gamma(n_moves, scale=2.5).ppf(0.5 / (1 - 0.05 * rival)), rtol=2 * reach)
    assert_allclose([1 - lower / median, upper / median - 1], reach, rtol=0.25)


def test_a_tiny_risk_has_the_limits_of_a_product_of_rates():
    model = chain(12, 0)
    risk, lower, upper = np.squeeze(
        model.predict_cumulative_hazard_function(times=[1e-5, 1e-3], level=0.95)
    )
    state = np.squeeze(model.predict_state_probabilities(None, [1e-5, 1e-3], level=0.95))
    assert_allclose([risk, lower, upper], state[..., -1], rtol=1e-6)
    assert_allclose(np.log(upper / risk), 1.96 * np.sqrt(12 / 300), rtol=0.15)


def fitted(name):
    if name in ("IllnessDeathSieve", "MultiStateIC"):
        X, y = make_illness_death(150, random_state=0)
        if name == "MultiStateIC":
            model = MultiStateIC([(0, 1), (0, 2), (1, 2)])
            return model.fit(X, MultiStateSurv.from_illness_death(y)), X
    else:
        X, y = make_panel_counts(random_state=0) if name == "PanelCountMean" else simulate(150)
    model = getattr(icsurv, name)()
    if model.get_params().get("baseline") == "step":
        model.set_params(baseline="sieve")
    return model.fit(X, y), X


@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
@pytest.mark.parametrize(
    "name",
    [
        "CoxPHIC",
        "AdditiveHazardsIC",
        "TransformationIC",
        "ParametricIC",
        "IllnessDeathSieve",
        "MultiStateIC",
        "PanelCountMean",
    ],
)
def test_a_huge_prediction_is_refused_before_it_takes_memory(name):
    model, X = fitted(name)
    rows, times = pd.DataFrame(X).iloc[np.zeros(30_000, dtype=int)], np.linspace(0, 1, 30_000)
    methods = ["hazard_function", "rate_function", "survival_function", "mean_function"]
    methods += ["cumulative_hazard_function", "restricted_mean_times", "cumulative_intensities"]
    for method in filter(None, (getattr(model, f"predict_{end}", None) for end in methods)):
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="exceeds the limit"):
                method(rows, times=times)
            assert tracemalloc.get_traced_memory()[1] < 3e7, method
        finally:
            tracemalloc.stop()
