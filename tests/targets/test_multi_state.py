"""Histories of states: what each builder stores, and what it refuses."""

import pickle
import pickletools
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.linalg import expm

from icsurv import (
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    MultiStateSurv,
    PanelCountMean,
    Trajectory,
    datasets,
)
from icsurv._targets.state_rows import CERTAIN, ENTERED, PROMPTED, StateRows
from icsurv.stats import logrank_test, transition_counts
from oracles import untidy
from oracles.awkward import pick

pytestmark = pytest.mark.filterwarnings("error")
FREE = "event-free"


def histories(y):
    """Each subject's rows, as (time, the state or states, marks)."""
    rows, found = StateRows.read(y), [[] for _ in y]
    for subject, time, code, marks in zip(
        rows.subject, rows.time, rows.code, rows.marks, strict=True
    ):
        states = rows.key["codes"][code]
        found[subject].append((time, states[0] if states and len(states) == 1 else states, marks))
    return found


def build(table, **options):
    return MultiStateSurv.from_visits(table, subject="id", time="t", state="s", **options)


def one(times, states, columns=None, **options):
    """The history of a single subject."""
    table = pd.DataFrame({"id": 7, "t": times, "s": states} | (columns or {}))
    return histories(build(table, **options)[1])[0]


def test_exact_missing_and_partly_known_states():
    table = pd.DataFrame({"id": 1, "t": range(6), "s": [1, 23, None, 32, 3, 4]})
    _, y = build(table, exact=4.0, partly_known={23: [2, 3], 32: np.array([3, 2])})
    states = [1, (2, 3), None, (2, 3), 3, 4]
    assert histories(y) == [list(zip(range(6), states, [0] * 5 + [ENTERED], strict=True))]
    key = {"codes": [(1,), (3,), (4,), (2, 3), None], "exact": (4,)}
    assert repr(y["key"][0]) == repr(key | {"graph": None, "prompted": False})


def test_a_repeated_exact_state_is_censoring():
    assert one([0, 1, 2, 3], list("abba"), exact=True) == [
        (0, "a", 0),
        (1, "b", ENTERED),
        (2, "b", 0),
        (3, "a", ENTERED),
    ]


def test_rows_at_one_time():
    times, states = [0, 0, 0.3, 0.1 + 0.2, 2, 2, 2, 2], [1, 1, None, 2, 4, None, 2, 4]
    sure = {"sure": [0, 1, 1, 0, None, None, 0, None]}
    assert one(times, states, sure, exact=[4], certain="sure") == [
        (0, 1, CERTAIN),
        (0.3, 2, 0),
        (2, 2, 0),
        (2, 4, ENTERED),
    ]
    assert one([0, 2, 2], [1, 4, None], exact=4) == [(0, 1, 0), (2, 4, ENTERED)]


@pytest.mark.parametrize(("closing", "marks"), [(None, 0), (2, 0), (4, ENTERED)])
def test_a_prompted_visit_comes_before_the_row_that_ends_follow_up(closing, marks):
    options = {"prompted": "p", "exact": [4] * (closing == 4)}
    found = one([0, 3, 3, 3], [1, closing, 2, 2], {"p": [False, False, True, True]}, **options)
    assert found == [(0, 1, 0), (3, 2, PROMPTED), (3, closing, marks)]


def test_initial_and_entry():
    assert one([2], ["ill"], initial="ill") == [(0, "ill", CERTAIN), (2, "ill", 0)]
    assert one([0, 0, 2], [1, None, 2], initial=1) == [(0, 1, CERTAIN), (2, 2, 0)]
    assert one([0, 2], [2, 1], initial=1) == [(0, 1, CERTAIN), (0, 2, 0), (2, 1, 0)]
    assert one([5, 6], [1, 2], initial=1, entry="first_visit") == [(5, 1, CERTAIN), (6, 2, 0)]
    with pytest.warns(UserWarning, match="leaves out 2 rows before entry.*subject 7"):
        found = one([1, 2, 6], [2, 1, 2], {"e": 3}, initial=1, entry="e")
    assert found == [(3, 1, CERTAIN), (6, 2, 0)]


@pytest.mark.parametrize(
    ("times", "states", "options", "message", "kept"),
    [
        ([0, 1, 2], [None, 1, 2], {}, "1 row with a missing state before.*subject 7", [1, 2]),
        ([None, 1, 2], [None, 1, 2], {}, "neither a time nor a state", [1, 2]),
        ([-0.5, 1], [1, 2], {}, "screening visits, at time 0", [0, 1]),
        ([3], [1], {}, "only one row.*initial", [3]),
        ([0, 1], [1, 2], {"exact": 4}, "exact names 4, which never occurs", [0, 1]),
        ([1, 2], [1, 2], {"initial": 0}, "initial names 0, which never occurs", [0, 1, 2]),
        ([0, 1], ["ill", "Ill"], {}, "look alike", [0, 1]),
        ([0, 1], ["ill", "."], {}, "counts as a state of its own", [0, 1]),
        ([0, 1], [1, 99], {}, "counts as a state of its own", [0, 1]),
    ],
)
def test_warnings(times, states, options, message, kept):
    with pytest.warns(UserWarning, match=message):
        assert [row[0] for row in one(times, states, **options)] == kept


@pytest.mark.parametrize(
    ("times", "states", "options", "message"),
    [
        ([0, 1, 1], [1, 1, 2], {}, "two states at one time for subject 7. The first is at time 1"),
        ([0, 1, 1], [1, 3, 4], {"exact": [3, 4]}, "two states at one time"),
        ([0, 1], [None, None], {}, "always missing for subject 7"),
        ([0, None], [1, 2], {}, "'t' is missing"),
        ([0, 1], [1, 4], {"exact": "4"}, "exact names '4', but Column 's' has 4"),
        ([0, 1], ["1", "4"], {"initial": 1}, "initial names 1, but Column 's' has '1'"),
        ([0, 1], ["well", "dead"], {"exact": "Dead"}, "has 'dead'"),
        ([0, 1], [1, 9], {"partly_known": {"9": [1]}}, "partly_known names '9'"),
        ([0, 1, 2], [1, 9, 4], {"partly_known": {9: [1, 4]}, "exact": 4}, "mixes exact"),
        ([0, 1], [1, 9], {"partly_known": {9: [1]}, "exact": 9}, "a code in partly_known"),
        ([0, 1], [1, 9], {"partly_known": {9: []}}, "is empty"),
        ([0, 1], [1, 2], {"initial": [1, 2]}, "one state"),
        ([0, 1], [1, 2], {"initial": "s"}, "is a column"),
        ([0, 1], [1, 2], {"entry": 0}, "entry needs initial"),
        ([1, 3], [2, 1], {"initial": 1, "entry": 2}, "not the initial state.*subject 7"),
        ([-2, 0], [4, 1], {"exact": 4}, "exact state before the origin"),
        ([0, 1], [1, "1"], {}, "one number written in several ways"),
        ([0, 1], [1, np.inf], {}, "no label in row 1"),
        ([0, 1], [[1], [1, 2]], {}, "holds lists"),
        ([0, 1], [1, 2], {"certain": "c", "columns": {"c": [1, None]}}, "'c' is not 0 or 1"),
        ([], [], {}, "no rows"),
    ],
)
def test_refusals(times, states, options, message):
    with pytest.raises(ValueError, match=message):
        one(times, states, **options)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_dates_covariates_and_trajectories(container):
    table = pd.DataFrame(
        {
            "id": ["b", "a ", "a", "b", "a"],
            "t": ["2020-01-15", "2020-01-22", "2020-01-01", "2020-01-01", "2020-01-08"],
            "s": pd.Categorical(["ill", "dead", "well", " well", "ill"]),
            "zero": "2020-01-01",
            "age": [60, None, 50, None, None],
            "dose": [None, None, 1, 3, 2],
        }
    )
    before, options = table.copy(), {"covariates": ["age"], "time_varying": ["dose"]}
    X, y = build(container(table), exact="dead", origin="zero", unit="weeks", **options)
    assert X.to_dict("index") == {
        "a": {"age": 50, "dose": Trajectory([0, 1], [1, 2])},
        "b": {"age": 60, "dose": Trajectory([0], [3])},
    }
    assert histories(y) == [
        [(0, "well", 0), (1, "ill", 0), (3, "dead", ENTERED)],
        [(0, "well", 0), (2, "ill", 0)],
    ]
    assert y["subject"].tolist() == ["a", "b"]
    pd.testing.assert_frame_equal(table, before)


def test_random_untidy_tables():
    for seed in range(150):
        rng, rows, meant = np.random.default_rng(seed), [], {}
        names = pick(rng, [1, 2, 3], ["well", "ill", "dead"], [0.5, 1, 1.5])
        for subject in range(rng.integers(1, 5)):
            times = np.sort(rng.choice(40, rng.integers(2, 6), replace=False)) / 4
            states = [pick(rng, *names[:2]), *(pick(rng, None, *names[:2]) for _ in times[1:])]
            states[-1] = names[2] if subject == 0 else states[-1]
            own = list(zip(times.tolist(), states, strict=True))
            meant[subject] = [(time, state, ENTERED * (state == names[2])) for time, state in own]
            own += [pick(rng, *own), (pick(rng, *own)[0], None)]
            rows += [(subject, *row) for row in own]
        ids, times, states = zip(*(rows[k] for k in rng.permutation(len(rows))), strict=True)
        (column, labels), style = untidy.as_ids(rng, ids), pick(rng, "number", "duration", "date")
        states = pd.Series(states, dtype=pick(rng, None, object, "category"))
        table = pd.DataFrame({"id": column, "t": untidy.as_times(rng, times, style)})
        table = table.assign(s=pick(rng, states, states.convert_dtypes()), zero=untidy.ORIGIN)
        options = {"unit": "days", "origin": "zero" if style == "date" else None}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            X, y = build(untidy.in_container(rng, table), exact=names[2], **options)
        found = dict(zip(X.index, histories(y), strict=True))
        assert found == {labels[k]: own for k, own in meant.items()}, seed


def test_a_target_is_sliced_joined_and_pickled():
    _, y = datasets.load_heart_transplant_states()
    whole = histories(y)
    assert histories(y[[5, 2, 5]]) == [whole[5], whole[2], whole[5]]
    stored = pickle.dumps(y[:20])
    assert histories(pickle.loads(stored)) == whole[:20]
    words = [own for _, own, _ in pickletools.genops(stored) if isinstance(own, str)]
    assert not [word for word in words if word.startswith(("icsurv", "pandas"))]
    table = pd.DataFrame({"id": 1, "t": [0, 1, 2], "s": ["severe", None, "dead"]})
    _, other = build(table, exact="dead")
    assert histories(np.concatenate([other, y[:9]])) == histories(other) + whole[:9]


def test_competing_risks():
    y = MultiStateSurv.from_competing_risks(
        left=[1, 4, 6, None, 2, 3],
        right=[2, 4, None, 5, 3, np.inf],
        cause=["relapse", "death", "censored", "death ", np.nan, None],
        entry=[0, 1, 0, 2, 2, 3],
    )
    assert histories(y) == [
        [(0, FREE, CERTAIN), (1, FREE, 0), (2, "relapse", 0)],
        [(1, FREE, CERTAIN), (4, "death", ENTERED)],
        [(0, FREE, CERTAIN), (6, FREE, 0)],
        [(2, FREE, CERTAIN), (5, "death", 0)],
        [(2, FREE, CERTAIN), (3, ("death", "relapse"), 0)],
        [(3, FREE, CERTAIN)],
    ]
    assert y["key"][0]["graph"] == [(FREE, "death"), (FREE, "relapse")]
    assert y["key"][0]["exact"] == ()


def test_current_status_with_one_cause():
    y = MultiStateSurv.from_competing_risks([0, 3, 0], [2, None, 4], pl.Series([1.0, 0, None]))
    assert [own[1:] for own in histories(y)] == [[(2, 1, 0)], [(3, FREE, 0)], [(4, 1, 0)]]
    assert repr(y["key"][0]["codes"]) == "[('event-free',), (1,)]"


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        ([1, 2, 2], "cause 2, but so do subjects with no finite right, in row 2.*missing"),
        ([FREE, 1, None], "right is finite, in row 0"),
        ([None, None, 0], "No event has a cause"),
        ([1, 2], "Lengths differ"),
        (pd.Series([1, 2, 0], [2, 1, 0]), "different orders"),
    ],
)
def test_causes_that_are_refused(cause, message):
    with pytest.raises(ValueError, match=message):
        MultiStateSurv.from_competing_risks(pd.Series([1, 2, 3]), [2, 3, None], cause)


def test_illness_death_keeps_its_likelihood():
    a, b, c = 0.3, 0.1, 0.7
    rates = np.array([[0, a, b], [0, 0, c], [0, 0, 0]])
    generator = rates - np.diag(rates.sum(axis=1))

    def by_rows(rows):
        chances = np.eye(3)[rows[0][1]]
        for (before, *_), (time, state, marks) in pairwise(rows):
            chances = chances @ expm(generator * (time - before))
            chances = chances @ rates if marks & ENTERED else chances
            chances = chances * np.isin(range(3), (0, 1) if state is None else state)
        return chances.sum()

    def by_formula(left, right, time, death, entry):
        if right <= entry:
            return np.exp(-c * (time - entry)) * c**death
        low, high, k = max(left, entry), min(right, time), a + b - c
        onset = np.exp(-k * low) if left == right else (np.exp(-k * low) - np.exp(-k * high)) / k
        ill = a * onset * np.exp(-c * time) * c**death
        well = np.exp(-(a + b) * time) * b**death * (right == np.inf)
        return (ill + well) * np.exp((a + b) * entry)

    ends = [(1, 2), (2, 2), (1, 4), (4, 4), (0, 3), (0, 0.5), (0, 0), (4, np.inf), (1, np.inf)]
    fields = [
        (*own, 4, death, entry)
        for own in [*ends, (0, np.inf)]
        for death in (0, 1)
        for entry in (0, 1)
    ]
    y = MultiStateSurv.from_illness_death(IllnessDeathSurv.from_arrays(*zip(*fields, strict=True)))
    np.testing.assert_allclose(
        [by_rows(own) for own in histories(y)], [by_formula(*own) for own in fields]
    )


def test_counts_are_those_of_the_msm_manual():
    X, y = datasets.load_heart_transplant_states()
    counts = transition_counts(y)
    assert list(counts) == ["well", "mild", "severe", "dead"] == [*counts.index, "dead"]
    assert counts.to_numpy().tolist() == [[1367, 204, 44, 148], [46, 134, 54, 48], [4, 13, 107, 55]]
    pd.testing.assert_frame_equal(X, datasets.load_heart_transplant()[0])
    weight = np.arange(len(y)) % 3
    assert (transition_counts(y, weight) == transition_counts(y.repeat(weight))).all(axis=None)
    with pytest.raises(ValueError, match="the builder sorted the subjects"):
        transition_counts(y, X["age"][::-1])


def test_counts_of_states_that_are_not_known():
    table = pd.DataFrame({"id": 1, "t": range(4), "s": [1, None, 9, 2]})
    counts = transition_counts(build(table, partly_known={9: [1, 2]})[1]).stack()
    pairs = [(1, "not examined"), ("1 or 2", 2), ("not examined", "1 or 2")]
    assert counts[counts > 0].to_dict() == dict.fromkeys(pairs, 1)
    y = IllnessDeathSurv.from_arrays([1], [2], [5], [1])
    assert transition_counts(y).to_numpy().tolist() == [[1, 1, 0], [0, 0, 1]]


def test_others_point_to_the_right_estimator():
    X, y = datasets.load_heart_transplant_states()
    for model in (CoxPHIC(), IllnessDeathSieve(), PanelCountMean()):
        with pytest.raises(ValueError, match="MultiStateIC"):
            model.fit(X, y)
    with pytest.raises(ValueError, match="MultiStateIC"):
        logrank_test(y, X["female"])
