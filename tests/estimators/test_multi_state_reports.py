"""Faults that whole analyses with `MultiStateIC` brought to light."""

import numpy as np
import pandas as pd
import pytest

from icsurv import MultiStateIC, MultiStateSurv, metrics, plot

GRAPH = [("well", "ill"), ("ill", "well"), ("well", "dead"), ("ill", "dead")]
NAMES = {"subject": "id", "time": "year", "state": "state"}


@pytest.fixture(scope="module")
def visits():
    """Yearly visits. Half of the subjects start ill, and the ill die much sooner."""
    rng, rows = np.random.default_rng(0), []
    chances = {"well": [0.75, 0.15, 0.1], "ill": [0.15, 0.5, 0.35]}
    for subject in range(300):
        state = ["well", "ill"][subject % 2]
        for year in range(5):
            rows.append((subject, year, state))
            if state == "dead":
                break
            state = str(rng.choice(["well", "ill", "dead"], p=chances[state]))
    return pd.DataFrame(rows, columns=["id", "year", "state"])


@pytest.fixture(scope="module")
def y(visits):
    return MultiStateSurv.from_visits(visits, **NAMES)[1]


@pytest.fixture(scope="module")
def model(y):
    return MultiStateIC(GRAPH).fit(None, y)


@pytest.mark.filterwarnings("ignore:A quantile reaches")
def test_a_quantile_has_limits_when_its_endpoint_may_never_be_reached(model):
    _, lower, upper = np.squeeze(model.predict_quantile(q=[0.3, 0.999], endpoint="ill", level=0.9))
    curves = model.predict_survival_function(times=[lower[0], upper[0]], endpoint="ill", level=0.9)
    assert [curves[1][0, 0], curves[2][0, 1]] == pytest.approx([0.7, 0.7])
    assert lower[1] == upper[1] == np.inf


@pytest.mark.parametrize("start", [2.0, [3.0]])
def test_the_dead_do_not_count_among_those_at_risk_at_start(model, start):
    asked = {"times": [1, 3.5, 4], "endpoint": "ill", "start": start, "level": 0.95}
    np.testing.assert_allclose(
        model.predict_survival_function(**asked),
        model.predict_survival_function(**asked, state="well"),
    )


def test_the_concordance_uses_each_subjects_own_first_state(model, y):
    scorer = metrics.get_scorer("concordance_index")
    reordered = MultiStateIC(GRAPH[::-1]).fit(None, y)
    assert scorer(model, None, y) > 0.6
    assert scorer(reordered, None, y) == pytest.approx(scorer(model, None, y))


def test_a_list_of_destinations_is_no_pair(y):
    with pytest.raises(ValueError, match="graph must list"):
        MultiStateIC([("well", ["ill", "dead"]), ("ill", "dead")]).fit(None, y)


def test_a_first_visit_that_contradicts_initial_is_not_blamed_on_the_graph(visits):
    _, y = MultiStateSurv.from_visits(visits, initial="well", **NAMES)
    with pytest.raises(ValueError, match=r"both 'well' and 'ill'.*leave out initial"):
        MultiStateIC(GRAPH).fit(None, y)


def test_the_picture_of_intervals_refuses_histories_by_name(y):
    with pytest.raises(ValueError, match=r"censoring_intervals.*transition_counts"):
        plot.censoring_intervals(y)
