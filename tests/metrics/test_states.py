"""Scores of the risk of entering a state, against the hidden paths."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import expm
from sklearn.metrics import roc_auc_score

from icsurv import (
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    metrics,
    plot,
    stats,
)
from icsurv._models.multi_state.first_entries import FirstEntries
from icsurv.datasets import make_cox_aalen
from icsurv.exceptions import ExtrapolationWarning
from oracles import plain_illness_death
from oracles.plain_states import generator
from oracles.risks import GRAPHS, Cohort

NAMES = {"subject": "id", "time": "time", "state": "state"}
RECOVERY = GRAPHS["recovery"][0]


@cache
def cohort(graph, n, **design):
    people = Cohort.draw(graph, n, 0, **design)
    return people, MultiStateSurv.from_visits(people.table, **NAMES, exact=GRAPHS[graph][3])[1]


def axes():
    return Figure().subplots()


@pytest.mark.parametrize("graph", ["illness-death", "competing"])
def test_scores_are_those_of_the_hidden_truth(graph):
    people, y = cohort(graph, 8000, dropout=True, delayed=True, weighted=True)
    risk = people.risk(1, people.entry + 3.5)
    options = {"state": 1, "graph": GRAPHS[graph][0], "since_entry": True}
    brier, area, _ = people.scores(1, people.entry + 3.5, risk)
    assert abs(metrics.brier_score(y, 1 - risk, [3.5], people.weight, **options) - brier) < 0.01
    found = metrics.cumulative_dynamic_auc(y, risk, [3.5], people.weight, **options)
    assert abs(found - area) < 0.02


def test_the_true_model_ranks_first():
    people, y = cohort("illness-death", 3000)
    true = people.risk(1, 3.5)
    # The first is about what those who miss the illness before a death would predict.
    others = [0.7 * true, true**0.6, people.risk(1, 3.5, people.X * [0.4, 0])]
    options = {"state": 1, "graph": GRAPHS["illness-death"][0]}
    scores = [metrics.brier_score(y, 1 - risk, [3.5], **options) for risk in (true, *others)]
    assert np.argmin(scores) == 0


@cache
def constant_rates():
    _, y = cohort("recovery", 150)
    model, solved = MultiStateIC(RECOVERY)._refit(None, y, None)
    targets = np.array([False, True, False])
    entries = FirstEntries(solved.problem, solved.fit.point, targets, np.zeros(150, dtype=int))
    return entries, model.predict_hazard_function(times=[1])[0, 0]


@pytest.mark.parametrize("time", [0.3, 2.5, 7])
def test_each_chance_is_a_ratio_of_plain_products(time):
    entries, rates = constant_rates()
    whole = generator(RECOVERY, [0, 1, 2], rates)
    barred, living = whole * [1, 0, 1], np.array([1, 1, 0])

    def step(start, stop, bar):
        middle = np.clip(time, start, stop) if bar else start
        return expm(barred * (middle - start)) @ expm(whole * (stop - middle))

    def likelihood(rows, bar):
        times, states = rows["time"].to_numpy(), rows["state"].to_numpy()
        found = step(times[-1], max(time, times[-1]), bar)[states[-1]].sum()
        for start, stop, a, b in zip(times, times[1:], states, states[1:], strict=False):
            chances = step(start, stop, bar)[a]
            found *= (chances * living) @ whole[:, 2] if b == 2 else chances[b]
        return found

    people = cohort("recovery", 150)[0].table.groupby("id")
    expected = [likelihood(rows, True) / likelihood(rows, False) for _, rows in people]
    found = entries.chances(np.arange(150), np.full(150, time), slopes=False)[0]
    assert ((found > 0.01) & (found < 0.99)).sum() > 10
    assert_allclose(found, expected, atol=1e-8)


def test_the_slopes_of_the_chances_are_their_differences():
    entries, _ = constant_rates()
    asked, point = (np.arange(150), np.full(150, 5.5)), entries.point
    chances, slopes = entries.chances(*asked, slopes=True)
    for rate, step in enumerate(1e-7 * np.eye(4)):
        moved = entries.problem.objective.at(point.coef, point.increments + step)
        other = FirstEntries(entries.problem, moved, entries.targets, entries.first)
        assert_allclose(
            (other.chances(*asked, False)[0] - chances) / 1e-7, slopes[:, rate], atol=1e-4
        )


def test_known_statuses_give_the_ordinary_scores_and_limits():
    rng = np.random.default_rng(0)
    time, cause, risk = rng.exponential(size=400), rng.choice(["a", "b"], 400), rng.random(400)
    y, case = MultiStateSurv.from_competing_risks(time, time, cause), (time <= 1) & (cause == "a")
    estimate, lower, upper = metrics.brier_score(y, 1 - risk, [1], state="a", level=0.95)
    assert_allclose(estimate, np.mean((case - risk) ** 2))
    assert_allclose(upper - lower, 3.92 * np.std((case - risk) ** 2) / 20, rtol=0.005)
    area = metrics.cumulative_dynamic_auc(y, risk, [1], state="a")
    assert_allclose(area, roc_auc_score(case, risk))
    table = metrics.net_benefit(y, risk, 1, [0.2], state="a")
    gain = np.where(case, 1, -0.25)
    assert_allclose(table.loc[0.2], [np.mean(gain * (risk > 0.2)), gain.mean()])


def test_limits_leave_the_scores_of_one_event_as_they_are():
    X, y = make_cox_aalen(300, random_state=0)
    survival = CoxPHIC().fit(X, y).predict_survival_function(X, times=[0.5, 1])
    for metric in (metrics.brier_score, metrics.integrated_brier_score):
        estimate, lower, upper = np.array(metric(y, survival, [0.5, 1], level=0.9))
        assert_allclose(estimate, metric(y, survival, [0.5, 1]))
        assert np.all((lower < estimate) & (estimate < upper) & (upper - lower < 0.08))


def test_scorers_and_pictures_agree_with_the_functions():
    X, y = plain_illness_death.simulate(300)
    model, asked = IllnessDeathSieve().fit(X, y), {"times": [1], "state": 1}
    risk = (
        stats.predict_table(model, X, "incidence", [1]).query("state == 1")["estimate"].to_numpy()
    )
    table = metrics.net_benefit(y, risk, 1, [0.1, 0.3], state=1, level=0.95)
    scorers = {
        metrics.get_scorer("neg_brier_score", **asked): -metrics.brier_score(y, 1 - risk, **asked),
        metrics.get_scorer("net_benefit", thresholds=[0.1, 0.3], **asked): table["estimate"].mean(),
    }
    for scorer, expected in scorers.items():
        assert_allclose(scorer(model, X, y), expected)
    ax = plot.decision_curve(model, X, y, 1, thresholds=[0.1, 0.3], state=1, ax=axes())
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    assert ax.get_xlabel() == "Threshold for the chance of entering state Progressed by time 1"
    ours, plain = (plot.calibration(own, X, y, 1, state=1, ax=axes()) for own in (model, risk))
    assert_allclose(ours.lines[0].get_data(), plain.lines[0].get_data())
    assert_allclose(ours.collections[0].get_segments(), plain.collections[0].get_segments())
    assert "Progressed or Dead" in plot.calibration(model, X, y, 1, ax=axes()).get_xlabel()


def test_a_picture_takes_frequency_weights_as_copies():
    people, y = cohort("competing", 300)
    model = MultiStateIC(GRAPHS["competing"][0]).fit(people.X, y)
    widths = []
    for weight in (np.ones(300), np.full(300, 4)):
        ax = plot.calibration(model, people.X, y, 3, state=1, sample_weight=weight, ax=axes())
        widths.append(np.ptp(ax.collections[0].get_segments()[2][:, 1]))
    assert widths[0] / widths[1] == pytest.approx(2, abs=0.05)


def test_those_who_start_in_the_state_do_not_count():
    people, y = cohort("recovery", 150)
    ill = pd.DataFrame({"id": 999, "time": [0, 1], "state": [1, 0]})
    more = MultiStateSurv.from_visits(pd.concat([people.table, ill]), **NAMES, exact=2)[1]
    survival, asked = 1 - people.risk(1, 2), {"times": [2], "state": 1, "graph": RECOVERY}
    assert_allclose(
        metrics.brier_score(more, np.append(survival, 1), **asked),
        metrics.brier_score(y, survival, **asked),
    )


def test_a_time_past_the_visits_draws_a_warning():
    _, y = cohort("recovery", 150)
    with pytest.warns(ExtrapolationWarning, match="past the last observed time"):
        metrics.brier_score(y, np.full(150, 0.5), [15], state=1, graph=RECOVERY)


def test_refusals():
    people, y = cohort("recovery", 150)
    unseen = MultiStateSurv.from_visits(people.table.query("state != 1"), **NAMES, exact=2)[1]
    one_event = IntervalSurv.from_arrays(np.ones(150), np.full(150, 3))
    for target, options, message in [
        (y, {"state": 1}, "graph is needed"),
        (y, {}, "say as state"),
        (y, {"state": 7, "graph": RECOVERY}, "state must be 0, 1 or 2"),
        (y, {"state": 0, "graph": RECOVERY}, "Nobody is at risk"),
        (y, {"state": 1, "endpoint": "overall"}, "Leave out one"),
        (y, {"state": 1, "graph": GRAPHS["illness-death"][0]}, "graph makes impossible"),
        (y, {"state": 1, "graph": RECOVERY, "level": 95}, "level must be"),
        (unseen, {"state": 1, "graph": RECOVERY}, "No visit finds"),
        (one_event, {"state": 1}, "only for targets of several states"),
    ]:
        with pytest.raises(ValueError, match=message):
            metrics.brier_score(target, np.full(150, 0.5), [2], **options)
    with pytest.raises(ValueError, match="thresholds must be risks"):
        metrics.net_benefit(one_event, np.full(150, 0.5), 2, [10, 20])
    with pytest.raises(ValueError, match="give its times and thresholds"):
        metrics.get_scorer("net_benefit", times=[1])
    with pytest.raises(ValueError, match="state does not apply"):
        metrics.get_scorer("concordance_index", state=1)
