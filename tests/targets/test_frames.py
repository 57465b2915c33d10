"""Pandas, polars and Arrow give one target, with long integers and time zones intact."""

import warnings
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from icsurv import CoxPHIC, IllnessDeathSurv, IntervalSurv, MultiStateSurv, PanelCounts
from icsurv.exceptions import DataWarning
from icsurv.stats import logrank_test
from oracles.awkward import pick

LONG = 202401010000000001
BUILDERS = {
    IntervalSurv: {"status": "found"},
    IllnessDeathSurv: {"state": "found"},
    MultiStateSurv: {"state": "found", "initial": 0},
    PanelCounts: {"count": "found", "cumulative": True},
}


def in_arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def backed_by_arrow(table):
    return in_arrow(table).to_pandas(types_mapper=pd.ArrowDtype)


CONTAINERS = [pd.DataFrame, pl.from_pandas, in_arrow, backed_by_arrow]


def build(builder, table, **options):
    return builder.from_visits(table, subject="id", time="time", **BUILDERS[builder] | options)


def last_times(y):
    return [times[-1] for times in y["times"]] if "times" in y.dtype.names else y["right"].tolist()


def dated(origin, time):
    """Two visits each, of which the second finds the event."""
    found = pd.DataFrame({"id": range(len(time)), "zero": origin, "time": time, "found": 1})
    return pd.concat([found, found.assign(time=found["zero"], found=0)], ignore_index=True)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("builder", BUILDERS)
def test_long_integers_with_nulls(builder, container):
    rows = [(LONG + k, time, time - 1, LONG + k // 2) for k in range(4) for time in (1, 2)]
    table = pd.DataFrame(rows, columns=["id", "time", "found", "family"]).astype("Int64")
    table.loc[1::2, "family"] = None
    X, _ = build(builder, container(table.reindex(range(9))), covariates=["family"])
    assert X["family"].to_dict() == {LONG + k: LONG + k // 2 for k in range(4)}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("builder", BUILDERS)
@pytest.mark.parametrize("zone", ["Europe/London", "Australia/Sydney"])
def test_days_go_by_the_calendar_and_hours_by_the_time_that_passed(zone, builder, container):
    start = pd.to_datetime(["2020-01-10 00:00", "2020-05-10 09:30", "2020-09-10 12:00"])
    origin, time = start.tz_localize(zone), (start + pd.Timedelta(days=91)).tz_localize(zone)
    table = container(dated(origin, time))
    assert last_times(build(builder, table, origin="zero", unit="weeks")[1]) == [13] * 3
    shifts = [-1, 0, 1] if zone == "Europe/London" else [1, 0, -1]
    hours = last_times(build(builder, table, origin="zero", unit="hours")[1])
    assert hours == [91 * 24 + shift for shift in shifts]


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Dublin", "America/Havana"])
def test_the_repeated_hour_keeps_its_order(zone):
    time = pd.date_range("2020-10-24", "2020-11-03", freq="20min", tz="UTC").tz_convert(zone)
    zero = pd.Series(pd.Timestamp("2020-10-01", tz=zone), range(len(time)))
    days = IntervalSurv.from_windows(zero, zero, time, time, unit="days")["right"]
    assert (np.diff(days) > 0).all()


@pytest.mark.parametrize("offset", ["+01", "+0100", "+01:00", " +01:00", ".0+01"])
@pytest.mark.parametrize("builder", BUILDERS)
def test_offsets_in_text(builder, offset):
    table = dated(
        ["2024-03-30 12:00:00+00"] * 2, ["2024-03-31 12:00:00" + offset, "2024-03-31T12Z"]
    )
    assert last_times(build(builder, table, origin="zero", unit="hours")[1]) == [23, 24]
    table.loc[1, "time"] = "2024-03-31 12:00:00"
    with pytest.raises(ValueError, match="has offsets such as .* but none in row 1"):
        build(builder, table, origin="zero", unit="hours")


@pytest.mark.parametrize("column", [list, pd.Series, pl.Series, pa.array, np.array])
def test_the_zones_of_windows(column):
    def moment(day, hour, zone):
        return column([datetime(2024, 1, day, hour, tzinfo=zone and ZoneInfo(zone))])

    onset = [moment(4, hour, "Australia/Sydney") for hour in (9, 10)]
    for zone, longest in [("Australia/Sydney", 82), ("UTC", 71)]:
        y = IntervalSurv.from_windows(moment(1, 0, zone), moment(2, 0, zone), *onset, unit="hours")
        assert y["right"] == longest
    with pytest.raises(ValueError, match="both have a time zone, or neither"):
        IntervalSurv.from_windows(moment(1, 0, None), moment(2, 0, None), *onset, unit="hours")


@pytest.mark.parametrize("kind", [str, date.fromisoformat, pd.Timestamp, np.datetime64])
def test_one_date_is_everyones_deadline(kind):
    days = [[f"2024-03-0{day + k}" for k in (0, 1)] for day in (1, 2, 5, 6)]
    y = IntervalSurv.from_windows(*days, deadline=kind("2024-03-11"), unit="days")
    assert y["deadline"].tolist() == [10, 9]


def test_one_number_is_everyones_deadline():
    assert IntervalSurv.from_arrays([1, 2], [2, 3], deadline=5)["deadline"].tolist() == [5, 5]
    y = IntervalSurv.from_windows([0, 1], [1, 2], [2, 3], [3, 4], deadline=5)
    assert y["deadline"].tolist() == [5, 4]
    with pytest.raises(ValueError, match="deadline is before the origin"):
        IntervalSurv.from_arrays([1], [2], deadline=-1)


def test_the_advice_on_delays_within_a_day_keeps_their_mean():
    rng = np.random.default_rng(0)
    origin = rng.uniform(0, 30, 20_000)
    first, second = np.floor([origin, origin + rng.exponential(2, len(origin))])
    with pytest.raises(ValueError, match="add one day to origin_right and to event_right"):
        IntervalSurv.from_windows(first, first, second, second)
    y = IntervalSurv.from_windows(first, first + 1, second, second + 1)
    assert np.mean((y["opens"] + y["right"] - y["width"]) / 2) == pytest.approx(2, abs=0.05)
    with pytest.raises(ValueError, match="A delay cannot be negative"):
        IntervalSurv.from_windows([5], [6], [1], [2])


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_blank_last_row_that_could_be_a_subject(container):
    table = pd.DataFrame({"left": [1, 2, None], "right": [2, None, None]})
    with pytest.warns(DataWarning, match="leaves out the blank rows 2 "):
        assert len(IntervalSurv.from_dataframe("left", "right", container(table))) == 2
    exported = container(table.assign(id=["a", "b", None]))
    assert len(IntervalSurv.from_dataframe("left", "right", exported)) == 2
    with pytest.raises(ValueError, match="Both left and right are missing in row 2"):
        IntervalSurv.from_dataframe("left", "right", table.assign(id=list("abc")).set_index("id"))


def test_other_forms_of_table():
    columns = {"left": [1, 2, 0, 1], "right": [2, None, 3, 4]}
    y = IntervalSurv.from_arrays(**columns)
    repeats = pa.table([*columns.values(), [0] * 4, [0] * 4], [*columns, "", ""])
    for table in (pa.record_batch(columns), repeats):
        assert IntervalSurv.from_dataframe("left", "right", table).tolist() == y.tolist()
    groups = pa.array(list("abab")).dictionary_encode()
    assert logrank_test(y, groups).pvalue == logrank_test(y, list("abab")).pvalue
    with pytest.raises(TypeError, match="not LazyFrame. Call its collect"):
        IntervalSurv.from_dataframe("left", "right", pl.LazyFrame(columns))
    with pytest.raises(TypeError, match="not LazyFrame. Call its collect"):
        CoxPHIC().fit(pl.LazyFrame(columns), y)


@pytest.mark.parametrize(
    ("builder", "options", "times", "message"),
    [
        (IntervalSurv, {}, [-3, -2, 1], "is 1 at a negative time"),
        (PanelCounts, {}, [-3, -2, 1], "Events were counted at a negative time"),
        (MultiStateSurv, {"initial": None}, [-3, 0, 1], "after a visit at a negative time"),
        (MultiStateSurv, {"initial": None, "exact": True}, [-3, -2, 1], "at a negative time"),
        *[(builder, {}, [-1, 1, 2], "looks like a code for 'missing'") for builder in BUILDERS],
    ],
)
def test_negative_times_are_named_as_the_cause(builder, options, times, message):
    with pytest.raises(ValueError, match=message):
        build(builder, pd.DataFrame({"id": 1, "time": times, "found": [0, 1, 1]}), **options)


def test_times_that_count_backwards():
    table = pd.DataFrame({"id": 1, "time": [-5, -3], "found": [0, 1]})
    with pytest.warns(DataWarning, match="negative times and no positive one"):
        build(IllnessDeathSurv, table)
    with pytest.raises(ValueError, match="A visit time is negative"):
        PanelCounts.from_arrays([[-2, 1]], [[0, 1]], cumulative=True)


def random_visits(rng, builder):
    """A table, and two or three options that bear on how it is read."""
    n = 12
    subject, day = np.arange(n).repeat(3), rng.integers(20, 99, (n, 3)).cumsum(axis=1).ravel()
    found = np.sort(rng.integers(2, size=(n, 3)) * [0, 1, 1]).ravel()
    table = pd.DataFrame({"id": subject, "time": day, "found": found, "start": subject % 5})
    choices = ["ids", "covariates", "time_varying", "entry", "clock", "gaps", "blank_end"]
    chosen = rng.choice(choices + ["states"] * (builder is MultiStateSurv), pick(rng, 2, 3), False)
    options = {}
    if "ids" in chosen:
        table["id"] = pick(rng, pd.array(LONG + subject), [f" p{k}" for k in subject])
    if "gaps" in chosen and builder is not PanelCounts:
        table["found"] = table["found"].astype("Int64").mask(table.index % 6 == 1)
    if "states" in chosen:
        table.loc[2::9, "found"] = 9
        options |= {"partly_known": {9: [0, 1]}, "exact": pick(rng, True, [])}
    for role in sorted({"covariates", "time_varying"}.intersection(chosen)):
        value = subject % 3 if role == "covariates" else day % 3
        words = np.array(["x", "y ", "z"])[value]
        kinds = value / 2, value > 0, pd.array(LONG + value), words, pd.Categorical(words)
        column = pd.Series(pick(rng, *kinds)).convert_dtypes()
        table[role], options[role] = column.mask(table.index % 3 == 2), [role]
    if "entry" in chosen:
        options["entry"] = pick(rng, "start", "first_visit", 0.001)
    if "clock" in chosen:
        options["unit"] = pick(rng, "hours", "days", "years")
        spans = (
            table[["time", "start"]].apply(pd.to_timedelta, unit="D").assign(zero=pd.Timedelta(0))
        )
        if zone := pick(rng, None, "naive", "Europe/Paris", "Australia/Sydney"):
            options["origin"], zone = "zero", None if zone == "naive" else zone
            for name in spans:
                spans[name] = (spans[name] + pd.Timestamp("2021-02-01")).dt.tz_localize(zone)
        table = table.assign(**spans)
    table = table.iloc[rng.permutation(len(table))].reset_index(drop=True)
    if "blank_end" in chosen:
        table = table.convert_dtypes().reindex(range(len(table) + 2))
    return table, options


@pytest.mark.parametrize("builder", BUILDERS)
def test_no_result_depends_on_the_library(builder):
    for seed in range(40):
        table, options = random_visits(np.random.default_rng(seed), builder)
        results = []
        for container in CONTAINERS:
            with warnings.catch_warnings(record=True, action="always") as caught:
                X, y = build(builder, container(table), **options)
            fields = [[np.asarray(cell).tolist() for cell in row] for row in y.tolist()]
            results.append((X.to_dict("index"), fields, [str(item.message) for item in caught]))
        assert all(result == results[0] for result in results), seed
