"""Rows at which the state was not seen, or only in part, beside states whose entry is dated."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from icsurv import MultiStateIC, MultiStateSurv, metrics
from icsurv._targets.state_rows import ENTERED
from icsurv.exceptions import DataWarning
from icsurv.stats import transition_counts
from oracles.plain_states import CAV, four_states, generator, paths, state_at, visit_table

STATES, RATES = [1, 2, 3, 4], np.array([0.3, 0.05, 0.2, 0.3, 0.1, 0.15, 0.3])
ALIVE, ELSEWHERE = 9, 8


def build(table, **options):
    return MultiStateSurv.from_visits(table, subject="id", time="time", state="state", **options)


def cohort(n, exact, errors=None):
    """Visits, dated entries, and rows without a state: between those, and last for survivors.

    `enters` comes from the true paths, and so owes nothing to the builder.
    """
    rng = np.random.default_rng(0)
    times, states = paths(rng, CAV, np.tile(RATES, (n, 1)), 1, 0, 6)
    visits = np.pad(rng.uniform(0, 4, (n, 6)), [(0, 0), (1, 1)], constant_values=(0, 6))
    table = visit_table(times, states, visits, exact, [4])
    is_visit = table["time"].isin(visits.ravel())
    table["enters"], table["first"] = ~is_visit, table["time"] == 0
    for (true, seen), chance in (errors or {}).items():
        errs = (table["state"] == true) & ~table["first"] & (rng.random(len(table)) < chance)
        table.loc[errs, "state"] = seen
    is_blank = is_visit & ~table["first"] & ((table["time"] == 6) | (rng.random(len(table)) < 0.4))
    return table.assign(state=table["state"].mask(is_blank & (table["state"] != 4)))


def plain_log_likelihood(table, rates, exact, errors):
    """A blank row multiplies by nothing. Between rows no exact state is entered."""
    whole, seen_as = generator(CAV, STATES, rates), np.eye(4)
    unseen = np.where(np.isin(STATES, exact) & (whole > 0), 0, whole)
    for (true, seen), chance in (errors or {}).items():
        seen_as[true - 1, [true - 1, seen - 1]] = 1 - chance, chance
    total = 0
    for _, rows in table.groupby("id"):
        chances = np.eye(4)[0]
        for before, row in pairwise(rows.itertuples()):
            chances = chances @ expm(unseen * (row.time - before.time))
            if row.enters:
                chances = chances @ whole.clip(0)
            if not np.isnan(row.state):
                chances = chances * seen_as[:, int(row.state) - 1]
        total += np.log(chances.sum())
    return total


def rates_of(model):
    return model.predict_hazard_function(times=[1]).ravel()


@pytest.mark.parametrize(
    ("exact", "errors"),
    [([4], None), ([3, 4], None), ([2, 3, 4], None), (STATES, None), ([3, 4], {(1, 2): 0.1})],
)
def test_blank_rows_have_the_plain_likelihood(exact, errors):
    table = cohort(300, exact, errors)
    # A repeated state reads as a stay, so a return needs a row that shows the subject elsewhere.
    returns = table["enters"] & (table["state"] == table["state"].ffill().shift())
    away = table[returns].assign(state=ELSEWHERE)
    codes = {ELSEWHERE: sorted({*STATES} - {*exact})} if len(away) else None
    options = {"exact": exact == STATES or exact, "partly_known": codes, "certain": "first"}
    _, y = build(pd.concat([table, away]), **options)
    model = MultiStateIC(CAV, misclassification=errors).fit(None, y)
    plain = plain_log_likelihood(table, rates_of(model), exact, errors)
    assert model.log_likelihood_ == pytest.approx(plain, rel=1e-10)
    assert plain > plain_log_likelihood(table, RATES, exact, errors)


@pytest.mark.parametrize("closing", [None, ALIVE])
def test_a_log_of_changes_gives_events_over_time_at_risk(closing):
    table = cohort(300, STATES)
    known = table.assign(state=table["state"].ffill())
    gaps = known.assign(to=known["state"].shift(-1), length=-known.groupby("id")["time"].diff(-1))
    stays = [gaps[gaps["state"] == a].dropna() for a, _ in CAV]
    expected = [
        (s["to"] == b).sum() / s["length"].sum() for s, (_, b) in zip(stays, CAV, strict=True)
    ]
    options = {"partly_known": {ALIVE: [1, 2, 3]}} if closing else {}
    _, y = build(table.fillna({"state": closing or np.nan}), exact=True, **options)
    np.testing.assert_allclose(rates_of(MultiStateIC(CAV).fit(None, y)), expected, rtol=1e-5)


@pytest.mark.parametrize("baseline", ["constant", "sieve", "smooth"])
@pytest.mark.parametrize("exact", [[4], [3, 4], STATES])
def test_blank_rows_between_others_change_nothing(exact, baseline):
    table = cohort(300, exact)
    is_needed = table["state"].notna() | (table["time"] == 6)
    targets = [build(rows, exact=exact)[1] for rows in (table, table[is_needed])]
    fits = [MultiStateIC(CAV, baseline={(1, 2): baseline}).fit(None, y) for y in targets]
    assert fits[0].log_likelihood_ == pytest.approx(fits[1].log_likelihood_, rel=1e-8)
    np.testing.assert_allclose(*map(rates_of, fits), rtol=1e-4)


def test_a_closing_row_in_a_state_that_only_death_ends():
    graph, rng = [(1, 2), (1, 3), (2, 3)], np.random.default_rng(0)
    times, states = paths(rng, graph, np.tile([0.3, 0.1, 0.2], (300, 1)), 1, 0, 5)
    table = visit_table(times, states, np.tile([0, 5], (300, 1)), [2, 3], [3])
    blank = table.assign(state=table["state"].mask(table["time"] == 5))
    targets = [build(rows, exact=[2, 3])[1] for rows in (table, blank)]
    fits = [MultiStateIC(graph).fit(None, y) for y in targets]
    assert fits[0].log_likelihood_ == pytest.approx(fits[1].log_likelihood_, rel=1e-10)
    # The blank row still shows who has not reached a dated endpoint.
    scorer = metrics.get_scorer("neg_brier_score", times=[4], endpoint=[2, 3])
    is_well = state_at(times, states, np.full((300, 1), 4)) == 1
    chance = fits[0].predict_state_probabilities(None, [4])[0, 0, 0]
    assert scorer(fits[0], None, targets[1]) == pytest.approx(-np.mean((is_well - chance) ** 2))
    assert fits[0].decode(None, targets[1])["path"].tolist() == table["state"].tolist()


def test_a_stored_target_that_marks_a_stay_as_an_entry():
    table = cohort(100, STATES).fillna({"state": ALIVE})
    _, y = build(table, exact=True, partly_known={ALIVE: [1, 2, 3]})
    stored = pickle.loads(pickle.dumps(y))
    for codes, marks in zip(stored["codes"], stored["marks"], strict=True):
        marks[1:] = ENTERED * (np.diff(codes) != 0)
    model = MultiStateIC(CAV).fit(None, y)
    assert model.score(None, stored) == model.score(None, y)


def test_a_state_that_the_code_before_it_allowed_draws_a_warning():
    table = pd.DataFrame({"id": 7, "time": range(4), "state": [1, 23, None, 3]})
    with pytest.warns(DataWarning, match="subject 7, first at time 3. It counts as a move"):
        _, y = build(table, exact=True, partly_known={23: [2, 3]})
    assert y["marks"][0].tolist() == [0, ENTERED, 0, ENTERED]
    _, y = build(table.assign(state=[2, 23, None, 3]), exact=True, partly_known={23: [2, 3]})
    assert y["marks"][0].tolist() == [0, 0, 0, ENTERED]


def test_hidden_phases_draw_no_warning_and_a_mistyped_one_is_named():
    table = four_states(50)[0].replace({"state": {2: 23, 3: 23}})
    _, y = build(table, exact=4, partly_known={23: [2, 5]})
    with pytest.raises(ValueError, match="State 5 of .* partly_known has a code for 2, 5"):
        MultiStateIC(CAV).fit(None, y)
    with pytest.warns(DataWarning, match="partly_known names 32, which never occurs"):
        build(table, exact=4, partly_known={23: [2, 3], 32: [2, 3]})


def test_joined_parts_have_the_order_of_one_target():
    rng = np.random.default_rng(0)
    time = rng.exponential(3, 60)
    cause = np.append(
        rng.choice(["relapse", "transplant"], 30), rng.choice(["relapse", "death"], 30)
    )
    whole, *parts = (
        MultiStateSurv.from_competing_risks(time[rows], time[rows] + 1, cause[rows])
        for rows in (slice(60), slice(30), slice(30, 60))
    )
    expected, tables = MultiStateIC().fit(None, whole), set()
    for _ in range(10):
        y = pickle.loads(pickle.dumps(np.concatenate(parts)[rng.permutation(60)]))
        model = MultiStateIC().fit(None, y)
        assert (model.states_, model.graph_) == (expected.states_, expected.graph_)
        np.testing.assert_allclose(rates_of(model), rates_of(expected), rtol=1e-6)
        tables.add(transition_counts(y).to_csv())
    assert len(tables) == 1


def test_too_many_states_are_refused():
    time = np.linspace(1, 5, 100_000)
    y = MultiStateSurv.from_competing_risks(time[:99], time[:99] + 1, np.arange(99) % 35)
    with pytest.raises(ValueError, match="y has 36 states.*Merge rare causes"):
        MultiStateIC().fit(None, y)
    with pytest.raises(ValueError, match="cause has 100,000 different values"):
        MultiStateSurv.from_competing_risks(time, time + 1, time)
    with pytest.raises(ValueError, match="'state' has 100,000 different values"):
        build(pd.DataFrame({"id": 1, "time": time, "state": time}))
