"""Visit tables of cohorts and trials: entry, prevalent cases, dates, and files read wrongly."""

import io
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import xlogy

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    Turnbull,
    metrics,
)
from oracles.designs import shared

NAMES = {"subject": "id", "time": "t"}
BUILDERS = {
    "event": lambda table, **more: IntervalSurv.from_visits(table, status="s", **NAMES, **more),
    "states": lambda table, **more: IllnessDeathSurv.from_visits(table, state="s", **NAMES, **more),
    "counts": lambda table, **more: PanelCounts.from_visits(
        table, count="s", cumulative=True, **NAMES, **more
    ),
}
every_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=list(BUILDERS))


def histories(times, *groups):
    courses = [course for course, copies in groups for _ in range(copies)]
    rows = [(i, *pair) for i, own in enumerate(courses) for pair in zip(times, own, strict=False)]
    return pd.DataFrame(rows, columns=["id", "t", "s"])


def cohort(n=400, truncated=True, n_visits=5, seed=0):
    """Yearly visits from an age of 40 to 60, with events at the rate 0.1."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(40, 60, n)
    event = truncated * first + rng.exponential(10 if truncated else 50, n)
    times = first[:, None] + np.arange(n_visits)
    status = times >= event[:, None]
    return pd.DataFrame(
        {"id": np.arange(n).repeat(n_visits), "t": times.ravel(), "s": status.ravel()}
    )


def as_lists(y):
    return [[np.round(1.0 * value, 9).tolist() for value in row] for row in y.tolist()]


def test_transplants_on_the_age_scale_match_msm():
    table = pd.read_csv(shared("data/cav_visits.csv")).eval("t = age").eval("s = state3 - 1")
    with pytest.warns(UserWarning, match="Is entry missing"):
        BUILDERS["states"](table)
    model = IllnessDeathSieve(knots=[]).fit(None, BUILDERS["states"](table, entry="first_visit")[1])
    found = model.predict_state_probabilities(None, [55], start=50)
    assert_allclose(found[0, 0], [0.499, 0.249, 0.252], atol=5e-4)


def test_paquid_as_visits_equals_paquid_as_subjects():
    table = pd.read_csv(shared("data/paquid.csv")).reset_index(names="id")
    parts = [(table["entry"], 0), (table["left"], 0), (table["right"], 1)]
    parts.append((table["time"], np.where(table["death"], 2, np.nan)))
    visits = pd.concat(table.assign(t=t, s=s) for t, s in parts).query("t < 200")
    with pytest.warns(UserWarning, match="Is entry missing"):
        BUILDERS["states"](visits)
    expected = IllnessDeathSurv.from_dataframe("left", "right", "time", "death", table, "entry")
    for entry in ("entry", "first_visit"):
        assert as_lists(BUILDERS["states"](visits, entry=entry)[1]) == as_lists(expected)
    model = IllnessDeathSieve().fit(None, expected)
    years = model.predict_restricted_mean_times(None, [100], start=65)
    assert years[0, 0, 0] == pytest.approx(16.7, abs=0.05)


@every_builder
def test_a_forgotten_entry_draws_a_warning_and_a_survey_does_not(build):
    with pytest.warns(UserWarning, match="Is entry missing.*first_visit") as caught:
        build(cohort())
    assert caught[0].filename == __file__
    for seed in range(10):
        build(cohort(truncated=False, n_visits=1, seed=seed))
        build(cohort(truncated=False, seed=seed))
    assert_array_equal(build(cohort(), entry=0)[1]["entry"], 0)


@pytest.mark.parametrize(
    "build",
    [
        BUILDERS["states"],
        partial(MultiStateSurv.from_visits, state="s", exact=2, initial=0, **NAMES),
    ],
    ids=["illness-death", "multi-state"],
)
def test_a_forgotten_entry_shows_in_the_deaths_when_the_ill_join_too(build):
    rng, n = np.random.default_rng(0), 1500
    onset, first = rng.exponential(8, n), rng.uniform(0, 5, n)
    people = pd.DataFrame({"id": range(n), "onset": onset, "first": first})
    people["death"] = onset + rng.exponential(3, n)
    visits = people.merge(pd.DataFrame({"k": range(7)}), how="cross").eval("t = first + k")
    visits["s"] = 1 * (visits["t"] > visits["onset"])
    deaths = people.query("death < first + 6").eval("t = death").assign(s=2)
    table = pd.concat([visits.query("t < death"), deaths])
    assert len(build(table)[1]) == n
    with pytest.warns(UserWarning, match="Is entry missing. 0 subjects died before their first"):
        build(table.query("death > first"))


def trial_with_a_register(n=600):
    """Scans until progression or time 2, and deaths until 6. Also each survivor's last row."""
    rng, scans = np.random.default_rng(0), np.arange(1, 21) / 10
    onset = rng.exponential(2, (n, 1))
    death = onset + rng.exponential(3, (n, 1))
    who, which = np.nonzero((scans < death) & (scans < onset + 0.1))
    visits = pd.DataFrame({"id": who, "t": scans[which], "s": 1.0 * (scans > onset)[who, which]})
    ends = pd.DataFrame({"id": range(n), "t": death.ravel().clip(0, 6), "s": 2.0})
    lived = ends["t"] == 6
    seen = visits.groupby("id")["s"].max()
    return pd.concat([visits, ends[~lived]]), ends[lived].assign(s=ends["id"].map(seen))


@pytest.mark.parametrize(
    "build",
    [BUILDERS["states"], partial(MultiStateSurv.from_visits, state="s", exact=2, **NAMES)],
    ids=["illness-death", "multi-state"],
)
def test_survivors_need_a_last_row_if_deaths_are_counted_after_the_scans(build):
    table, survivors = trial_with_a_register()
    with pytest.warns(UserWarning, match="add a last row with a missing state"):
        build(table.sample(frac=1, random_state=0))
    for last in (np.nan, survivors["s"]):
        assert len(build(pd.concat([survivors.assign(s=last), table]))[1]) == 600
    assert len(build(table[~table["id"].isin(survivors["id"])])[1]) == 600 - len(survivors)


def test_survivors_of_a_survey_with_one_visit_need_a_last_row_too():
    rng, n = np.random.default_rng(0), 500
    visits = pd.DataFrame(
        {"id": range(n), "t": rng.uniform(1, 10, n), "s": rng.integers(2, size=n)}
    )
    ends = visits.assign(t=rng.exponential(30, n).clip(0, 30), s=2.0)
    table = pd.concat([visits[visits["t"] < ends["t"]], ends.query("t < 30")])
    with pytest.warns(UserWarning, match="add a last row with a missing state"):
        BUILDERS["states"](table)
    assert (
        len(BUILDERS["states"](pd.concat([table, ends.query("t == 30").assign(s=np.nan)]))[1]) == n
    )


def test_entry_recovers_the_rate_of_a_cohort():
    _, y = BUILDERS["event"](cohort(4000), entry="first_visit")
    hazard = CoxPHIC(baseline="sieve", knots=[]).fit(None, y).predict_cumulative_hazard_function
    assert np.diff(hazard(times=[50, 51])) == pytest.approx(0.1, rel=0.08)


@pytest.mark.parametrize("shift", [0, 70])
def test_people_who_enter_ill_inform_only_their_death_rate(shift):
    groups = (
        ([0, 0, 0], 60),
        ([0, 0, 1], 8),
        ([0, 1, 1], 8),
        ([0, 2], 10),
        ([1, 1, 1], 28),
        ([1, 1, 2], 2),
    )
    table = histories(shift + np.arange(3), *groups)
    _, y = BUILDERS["states"](table, entry="first_visit" if shift else None)
    model = IllnessDeathSieve(knots=[]).fit(None, y)
    found = model.predict_state_probabilities(None, [shift + 2], start=shift)
    assert_allclose(found[0, 0], [0.6994925, 0.1851951, 0.1153124], atol=1e-6)  # msm 1.7


def test_every_builder_lets_a_subject_enter_ill():
    rows = pd.DataFrame(
        [(1, 1, 2, 70, 75, 1)], columns=["id", "from", "to", "start", "stop", "status"]
    )
    assert IllnessDeathSurv.from_transitions(rows)[1].tolist() == [(70, 70, 75, True, 70)]
    base = [(70, 72, 74, 1, 70), (73, np.inf, 73, 1, 70), (74, np.inf, 74, 0, 70)]
    values = [
        IllnessDeathSieve(knots=[]).fit(
            None, IllnessDeathSurv.from_arrays(*np.transpose([*base, row]))
        )
        for row in [(70, 70, 75, 1, 70), (0, 70, 75, 1, 70), (60, 65, 75, 1, 70)]
    ]
    assert np.ptp([model.log_likelihood_ for model in values]) < 1e-10


def test_one_event_models_name_those_who_are_positive_at_entry():
    table = histories([5, 6], ([0, 1], 1), ([1, 1], 2))
    with pytest.raises(ValueError, match="already 1 at entry for subjects 1, 2.*remove them"):
        BUILDERS["event"](table, entry="first_visit")
    with pytest.raises(ValueError, match="row 0.*says nothing.*Remove it"):
        IntervalSurv.from_arrays([0], [5], [5])


@pytest.mark.parametrize(
    "model",
    [Turnbull(), CoxPHIC(), CoxAalenIC(), CoxPHIC(baseline="sieve"), AdditiveHazardsIC(knots=[])],
    ids=repr,
)
def test_a_negative_visit_at_time_0_counts(model):
    _, y = BUILDERS["event"](histories([0, 12], ([1, 1], 5), ([0, 1], 45), ([0, 0], 50)))
    assert_allclose(model.fit(None, y).predict_survival_function(times=[0, 12]), [[0.95, 0.5]])
    assert model.score(None, y) == pytest.approx(xlogy(*[[0.05, 0.45, 0.5]] * 2).sum(), abs=0.01)
    if isinstance(model, Turnbull):
        assert model.intervals_.tolist() == [[0, 0], [0, 12], [12, np.inf]]
        limits = model.confidence_interval([0]).iloc[0, 1:].to_numpy()
        ratio = 2 * (5 * np.log(0.05 / (1 - limits)) + 95 * np.log(0.95 / limits))
        assert_allclose(ratio, 3.8415, atol=0.01)


def test_arrays_cannot_say_whether_time_0_was_examined():
    with pytest.warns(UserWarning, match=r"event by time 0.*from_visits"):
        IntervalSurv.from_arrays([0, 0, 12], [0, 12, None])


@pytest.mark.parametrize("method", ["likelihood", "pseudo"])
def test_panel_counts_with_entry_equal_a_plain_poisson_fit(method):
    rng = np.random.default_rng(0)
    times = rng.uniform(1, 5, (150, 1)) + rng.uniform(0.2, 1, (150, 4)).cumsum(axis=1)
    z = rng.normal(size=(150, 1))
    total = rng.poisson(np.exp(z / 2) * np.diff(times**2 / 8, prepend=0)).cumsum(axis=1)
    y = PanelCounts.from_arrays(times, total, cumulative=True, entry=times[:, 0])
    model = PanelCountMean(method=method, baseline="sieve", knots=[4]).fit(z, y)

    def loss(p):
        mean = np.exp(z * p[0]) * (np.exp(p[1]) * times.clip(0, 4) + np.exp(p[2]) * times.clip(4))
        mean, count = (
            (own - own[:, :1])[:, 1:] if method == "pseudo" else np.diff(own)
            for own in (mean, total)
        )
        return (mean - xlogy(count, mean)).sum()

    best = minimize(loss, np.zeros(3), tol=1e-10)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert model.coef_[0] == pytest.approx(best.x[0], abs=1e-5)
    assert PanelCountMean(method=method).fit(z, y).log_likelihood_ > model.log_likelihood_
    mean = model.predict_mean_function(z)
    gained = np.array([own(t) - own(t[0]) for own, t in zip(mean, times, strict=True)])
    error = np.mean((total - total[:, :1] - gained) ** 2)
    assert metrics.get_scorer("neg_panel_squared_error")(model, z, y) == pytest.approx(-error)
    with pytest.raises(ValueError, match="delayed entry"):
        PanelCountMean(method="pseudo").fit(None, y).confidence_interval([4])


def test_counts_before_an_entry_that_is_no_visit_are_refused():
    with pytest.raises(ValueError, match="no visit at entry.*subject 0"):
        PanelCounts.from_arrays([[1, 3]], [[2, 5]], cumulative=True, entry=[2])


TRIAL = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2, 2],
        "t": [
            "2021-02-22",
            "2021-03-29",
            "2021-04-26",
            "2021-05-24",
            "2021-05-31",
            None,
            "2021-07-27",
        ],
        "start": ["2021-03-01", None, None, None, *["2021-06-01"] * 3],
        "s": [0, 0, None, 1, 0, None, 0],
    }
)


def dated(table):
    return table.assign(t=pd.to_datetime(table["t"]), start=pd.to_datetime(table["start"]))


@every_builder
@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        dated,
        lambda table: pl.from_pandas(dated(table)).with_columns(pl.col("t", "start").cast(pl.Date)),
        lambda table: pa.Table.from_pandas(dated(table)),
        lambda table: dated(table).convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.assign(t=table["t"] + "T00:00Z", start=table["start"] + "T01:00+01:00"),
    ],
)
def test_a_dated_trial_table(build, form):
    clean = pd.DataFrame({"id": [1, 1, 1, 2, 2], "t": [0, 4, 12, 0, 8], "s": [0, 0, 1, 0, 0]})
    table = TRIAL.dropna(subset="s") if build is BUILDERS["counts"] else TRIAL
    expected = as_lists(build(clean)[1])
    assert as_lists(build(form(table), origin="start", unit="weeks")[1]) == expected
    assert as_lists(build(clean.replace({"t": {0: -2}}))[1]) == expected


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"unit": None}, "State the unit"),
        ({}, {"origin": None}, "holds dates.*an origin"),
        ({"t": "01/02/2021"}, {}, "not a date of the form.*format="),
        ({"start": 0}, {}, "both hold dates"),
        ({"start": "2021-06-01T00:00Z"}, {}, "time zone"),
        ({"start": TRIAL["start"].mask(TRIAL["id"] == 2)}, {}, "missing for subject 2"),
        ({"start": TRIAL["t"]}, {}, "origin 'start' changes between visits"),
        ({"start": "2021-06-01"}, {}, "1 at a negative time for subject 1"),
        ({"s": "PD"}, {}, "found 'PD'.*It holds words"),
    ],
)
def test_bad_trial_tables(change, options, message):
    with pytest.raises(ValueError, match=message) as error:
        BUILDERS["event"](TRIAL.assign(**change), **{"origin": "start", "unit": "days", **options})
    assert "decimal" not in str(error.value)


@every_builder
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Visits of 2021\nid,t,s\n1,2,0\n", "title above its header.*header=1"),
        ("Visits,,\n,,\nid,t,s\n1,2,0\n", "title above its header.*header=2"),
        ("sep=;\nid;t;s\n1;2;0\n", "sep= line"),
        ("sep=,\nid,t,s\n1,2,0\n", "sep= line"),
        ("id,t,s\n1,2,0\n,,\n,,\n2,3,1\n", "blank in rows 1, 2.*dropna"),
    ],
)
def test_files_that_were_read_wrongly(build, text, message):
    with pytest.raises(ValueError, match=message):
        build(pd.read_csv(io.StringIO(text)))


def test_shifted_columns_are_reported():
    table = pd.read_csv(io.StringIO("id,l,r,age\n1,2,3,50,\n2,1,4,60,\n"))
    with pytest.warns(UserWarning, match="shifted.*index_col=False"):
        IntervalSurv.from_dataframe("l", "r", table)


@every_builder
def test_codes_are_reported(build):
    with pytest.warns(UserWarning, match="9999 looks like a code"):
        build(histories([30, 400, 9999], ([0, 0, 1], 1)))
    with pytest.warns(UserWarning, match="20210301 look like dates"):
        build(histories([20210301, 20210415], ([0, 1], 1)))
    build(histories([9000, 9999], ([0, 1], 3)))
    build(histories([20210301, 20214301], ([0, 1], 3)))


def test_codes_are_reported_in_arrays():
    for build in (
        lambda: IntervalSurv.from_arrays([1, 2], [3, 99999]),
        lambda: IllnessDeathSurv.from_arrays([1], [3], [99999], [0]),
        lambda: PanelCounts.from_arrays([[1, 99999]], [[0, 1]], cumulative=True),
    ):
        with pytest.warns(UserWarning, match="99999 looks like a code"):
            build()


def test_the_coding_of_smoothhazard_is_named():
    table = pd.read_csv(shared("data/paquid.csv"))
    table["right"] = table["right"].where(table["right"] < np.inf, table["left"])
    y = IllnessDeathSurv.from_dataframe("left", "right", "time", "death", table, "entry")
    with pytest.warns(UserWarning, match="SmoothHazard"):
        IllnessDeathSieve(knots=[]).fit(None, y)
    with (
        pytest.warns(UserWarning, match="SmoothHazard"),
        pytest.raises(ValueError, match="flag is 0"),
    ):
        IllnessDeathSieve().fit(table[["male"]], y)
