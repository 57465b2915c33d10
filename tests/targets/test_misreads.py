"""Tables that would give a plausible wrong number, and untidy ones that have only one meaning."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from icsurv import (
    CoxPHIC,
    IllnessDeathSurv,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    Trajectory,
    Turnbull,
    metrics,
    plot,
    stats,
)
from icsurv.datasets import make_cox_aalen

BUILDERS = {
    "event": lambda data, **more: IntervalSurv.from_visits(data, status="ill", **more),
    "states": lambda data, **more: IllnessDeathSurv.from_visits(data, state="ill", **more),
    "counts": lambda data, **more: PanelCounts.from_visits(
        data, count="ill", cumulative=True, **more
    ),
}
each_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
DATED = {"subject": "id", "time": "date", "origin": "origin", "unit": "days"}


def trial(n=60):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "id": [f"P{i}" for i in range(n)],
            "arm": rng.choice(["drug", "placebo"], n),
            "origin": pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
            "T": rng.exponential(300, n),
        }
    )
    table = people.merge(pd.DataFrame({"day": np.arange(56, 400, 56)}), how="cross")
    table["date"] = table["origin"] + pd.to_timedelta(table["day"], "D")
    table["ill"] = (table.pop("T") < table["day"]).astype(int)
    return table.astype({"origin": str, "date": str})


def survey(n=300):
    """One row each, in an order that sorting the names changes."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": [f"S{i}" for i in range(n)], "age": rng.uniform(1, 40, n)})
    table["group"], table["weight"] = rng.integers(0, 2, n), rng.integers(1, 9, n)
    return table.assign(ill=rng.exponential(30 / (1 + 3 * table["group"])) < table["age"])


def read_survey(table):
    return IntervalSurv.from_visits(
        table, subject="id", time="age", status="ill", covariates=["group", "weight"]
    )


def same(one, other):
    return repr(one[1].tolist()) == repr(other[1].tolist()) and (
        one[0].reset_index().to_numpy().tolist() == other[0].reset_index().to_numpy().tolist()
    )


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(
    "use",
    [
        lambda X, y, column: CoxPHIC().fit(X, y, column),
        lambda X, y, column: Turnbull().fit(None, y, column),
        lambda X, y, column: CoxPHIC().fit(X, y).score(X, y, column),
        lambda X, y, column: CoxPHIC().fit(column.to_frame(), y),
        lambda X, y, column: stats.logrank_test(y, column),
        lambda X, y, column: stats.logrank_test(y, X["group"], strata=column),
        lambda X, y, column: stats.group_table(y, X["group"], sample_weight=column),
        lambda X, y, column: metrics.concordance_index(y, column),
        lambda X, y, column: plot.survival_by_group(y, column),
    ],
)
def test_a_column_in_the_order_of_the_file_is_refused(use, by_name):
    table = survey()
    X, y = read_survey(table)
    with pytest.raises(ValueError, match="matched by position"):
        use(X, y, table.set_index("id")["weight"] if by_name else 2 * table["weight"])


def test_columns_in_the_order_of_the_target_pass():
    table = survey()
    X, y = read_survey(table)
    expected = stats.logrank_test(y, X["group"])
    for groups in (table.sort_values("id")["group"], table.set_index("id")["group"][X.index]):
        assert stats.logrank_test(y, groups) == expected
    ordered = table.sort_values("id")
    assert stats.logrank_test(read_survey(ordered)[1], ordered["group"]) == expected
    # Row numbers that merely overlap, as after a filter and a reset, are no sign of anything.
    X, y = make_cox_aalen(100, random_state=0)
    assert CoxPHIC().fit(X, y, pd.Series(np.ones(100), np.arange(100) * 2)).converged_


def test_labels_are_compared_in_builders_predictions_and_folds():
    X, y = make_cox_aalen(100, random_state=0)
    left, right = pd.Series(y["left"]), pd.Series(y["right"])
    with pytest.raises(ValueError, match=r"pass right.loc\[left.index\]"):
        IntervalSurv.from_arrays(left, right[::-1])
    with pytest.raises(ValueError, match="X and start have the same labels"):
        CoxPHIC().fit(X, y).predict_quantile(X, start=left[::-1] / 9)
    X.index = [f"S{i}" for i in range(100)]
    with pytest.raises(ValueError, match="different orders"):
        CoxPHIC().fit(X[:80], y[:80], X["w"][::-1][:80])


def test_rows_taken_from_the_table_are_traced_to_their_subjects():
    table = trial().assign(weight=lambda own: 1 + own.index // 7)
    X, y = BUILDERS["event"](table, **DATED, covariates=["arm"])
    first = table.drop_duplicates("id")
    with pytest.raises(ValueError, match="groups is in the order of its table"):
        stats.logrank_test(y, first["arm"])
    assert stats.logrank_test(y, first.sort_values("id")["arm"]) == stats.logrank_test(y, X["arm"])
    model = CoxPHIC(baseline="sieve").fit(X, y)
    with pytest.raises(ValueError, match="sample_weight is in the order of its table"):
        stats.marginal_contrast(model, X, "arm", times=[99], sample_weight=first["weight"])


def test_row_numbers_are_not_taken_for_subjects_of_the_same_numbers():
    table = survey().assign(id=np.random.default_rng(0).permutation(300))
    X, y = read_survey(table)
    found = CoxPHIC().fit(X, y, table.sort_values("id")["weight"])
    assert_array_equal(found.coef_, CoxPHIC().fit(X, y, X["weight"]).coef_)


def test_a_column_of_the_visit_table_is_named_as_such():
    table = trial()
    _, y = BUILDERS["event"](table, **DATED)
    with pytest.raises(ValueError, match=r"one row per visit.*covariates"):
        stats.logrank_test(y, table["arm"])


@each_builder
@pytest.mark.parametrize("date", ["9999-12-31", "2204-03-01", "2042-03-01"])
def test_a_far_date_is_reported(build, date):
    table = trial()
    table.loc[6, "date"] = date
    reported = pytest.warns(UserWarning, match=f"'date' has dates far.*{date}.*rows 6")
    if pd.isna(pd.to_datetime(pd.Series([date]), format="ISO8601", errors="coerce")[0]):
        reported = pytest.raises(ValueError, match="row 6")  # pandas 2 cannot hold the date
    with reported:
        build(table, **DATED)


@each_builder
def test_a_placeholder_origin_and_an_early_scan_are_reported(build):
    table = trial()
    with pytest.warns(UserWarning, match="'origin' has dates far.*1900-01-01"):
        build(table.assign(origin=table["origin"].mask(table["id"] == "P3", "1900-01-01")), **DATED)
    well = table.index[table["ill"] == 0][0]
    table.loc[well, "day"] = -3650
    with pytest.warns(UserWarning, match=f"long before the origin in rows {well} "):
        build(table, subject="id", time="day")
    table.loc[well, "day"] = -21
    build(table, subject="id", time="day")


@pytest.mark.parametrize("code", [100, 888, 1000, 10000, 36500, 1e6])
def test_a_heap_of_right_ends_far_beyond_the_rest_is_a_code(code):
    left, right = np.repeat([[0, 2, 4, 6], [2, 4, 6, code]], [10, 15, 15, 60], axis=1)
    with pytest.warns(UserWarning, match=f"{code:.0f} looks like a code"):
        IntervalSurv.from_arrays(left, right)


def test_times_from_a_placeholder_date_stand_out_and_long_tails_do_not():
    rng = np.random.default_rng(0)
    days = rng.uniform(1, 700, 600)
    with pytest.warns(UserWarning, match="far beyond all others"):
        IntervalSurv.from_arrays(np.append(days, [2913113, 2913200]), np.full(602, np.inf))
    for n in (30, 200, 2000) * 20:
        times = np.exp(rng.logistic(size=n))
        IntervalSurv.from_arrays(times, times)
    IntervalSurv.from_arrays([0, 7, 28, 28, 28], [7, 28, 365, 365, 365])


@each_builder
@pytest.mark.parametrize(
    "form", ["%d%b%Y", "%d-%b-%Y", "%B %d, %Y", "%d %B %Y", "%d%b%Y:%H:%M:%S", "%Y/%m/%d"]
)
def test_dates_that_have_one_meaning_are_read(build, form):
    table = trial()
    written = {name: pd.to_datetime(table[name]).dt.strftime(form) for name in ("origin", "date")}
    written["date"] = written["date"].str.upper()
    assert same(build(table.assign(**written), **DATED), build(table, **DATED))


def test_dates_with_two_meanings_are_refused():
    table = trial()
    short = table.assign(date=pd.to_datetime(table["date"]).dt.strftime("%d-%b-%y"))
    with pytest.raises(ValueError, match="not a date of the form"):
        BUILDERS["event"](short, **DATED)
    with pytest.raises(ValueError, match="holds dates, such as '26APR2024'"):
        IntervalSurv.from_arrays(["26APR2024"], [None])


@each_builder
@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_blank_rows_at_the_end_and_spaces_mean_nothing(build, read):
    table = trial()
    padded = table.rename(columns=lambda name: f" {name} ")
    padded.loc[::3, [" id ", " arm "]] += " "
    text = padded.to_csv(index=False) + ",,,,,\n" * 3
    options = DATED | {"covariates": ["arm"]}
    assert same(build(read(io.BytesIO(text.encode())), **options), build(table, **options))


def test_blank_rows_that_stay_in_x_are_named():
    table = pd.read_csv(io.StringIO("z,left,right\n0,1,2\n1,2,\n0,0,3\n,,\n"))
    y = IntervalSurv.from_dataframe("left", "right", table)
    with pytest.raises(ValueError, match=r"X ends in 1 blank rows.*dropna"):
        CoxPHIC().fit(table[["z"]], y)


def test_spaces_around_levels_make_no_new_ones():
    X, y = BUILDERS["event"](trial(), **DATED, covariates=["arm"])
    padded = X.assign(arm=np.where(np.arange(len(X)) % 2, " " + X["arm"], X["arm"]))
    plain = CoxPHIC().fit(X, y)
    for table in (padded, padded.astype("category")):
        assert_allclose(np.abs(CoxPHIC().fit(table, y).coef_), np.abs(plain.coef_), rtol=1e-6)
    assert_array_equal(plain.predict(padded), plain.predict(X))
    assert stats.logrank_test(y, padded["arm"]) == stats.logrank_test(y, X["arm"])


def recurrences(n=2000):
    """Rows (start, stop] of a Poisson process with the rate exp(z / 2), followed to time 3."""
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, n)
    stops = (rng.exponential(size=(n, 30)).cumsum(axis=1) / np.exp(z / 2)[:, None]).clip(max=3)
    starts = np.pad(stops[:, :-1], [(0, 0), (1, 0)])
    i, j = np.nonzero(starts < 3)
    rows = {"id": i, "z": z[i], "start": starts[i, j], "stop": stops[i, j]}
    return pd.DataFrame(rows | {"event": stops[i, j] < 3}).sample(frac=1, random_state=0)


EPISODES = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}


def test_exact_repeated_events_are_sent_to_the_clustered_cox_fit():
    rows = recurrences()
    with pytest.warns(UserWarning, match=r"exactly one event.*from_episodes\(repeated=True\)"):
        PanelCounts.from_visits(rows, subject="id", time="stop", count="event", cumulative=False)
    with pytest.raises(ValueError, match="pass repeated=True"):
        IntervalSurv.from_episodes(rows, **EPISODES)
    X, y = IntervalSurv.from_episodes(rows, **EPISODES, covariates=["z"], repeated=True)
    model = CoxPHIC(cluster="id").fit(X, y)
    assert abs(model.coef_[0] - 0.5) < 3 * model.standard_errors_[0] < 0.1
    mean = model.predict_cumulative_hazard_function(pd.DataFrame({"z": [0]}), times=[0.1, 2])
    assert_allclose(mean[0], [0.1, 2], atol=0.02, rtol=0.05)


def test_repeated_events_give_means_and_not_survival():
    rows = recurrences(300)
    X, y = IntervalSurv.from_episodes(rows, **EPISODES, covariates=["z"], repeated=True)
    for forgetful in (lambda: CoxPHIC().fit(X, y), lambda: stats.logrank_test(y, X["z"])):
        with pytest.warns(UserWarning, match="Give the subject's column as cluster"):
            forgetful()
    with pytest.raises(ValueError, match="order of its table"):
        stats.logrank_test(y, rows["z"], cluster=rows["id"])
    with pytest.raises(ValueError, match="no one survival curve"):
        stats.group_table(y.copy(), X["z"], cluster=X["id"])
    model = CoxPHIC(cluster="id", baseline="sieve").fit(X, y.copy())
    for predict in (model.predict_survival_function, model.predict_quantile):
        with pytest.warns(UserWarning, match="Report the mean count"):
            predict(X[:1])
    means = stats.marginal_contrast(model, X, "z", times=[2], measure="mean")
    error = (means["upper"] - means["lower"]) / 3.92
    assert (abs(means["estimate"] - [2, 2 * np.exp(0.5)]) < 3 * error).all()
    assert plot.mean_curves(model, X[:1], ax=Figure().subplots()).lines


def test_spells_end_at_events_and_gaps_and_keep_the_history():
    rows = pd.DataFrame(
        [(7, 0, 2, 0, 1), (7, 2, 3, 1, 2), (7, 3, 4, 0, 3), (7, 6, 8, 1, 4), (2, 1, 5, 0, 9)],
        columns=["id", "start", "stop", "event", "dose"],
    )
    X, y = IntervalSurv.from_episodes(rows, **EPISODES, time_varying=["dose"], repeated=True)
    assert X["id"].tolist() == [2, 7, 7, 7]
    assert y.tolist() == [(5, np.inf, 1, 2), (3, 3, 0, 7), (4, np.inf, 3, 7), (8, 8, 6, 7)]
    assert X["dose"][3].values.tolist() == [1, 2, 3, 4]


def test_several_cluster_columns_are_their_combination():
    X, y = make_cox_aalen(400, random_state=0)
    design = X[["z1"]].assign(region=np.arange(400) // 100, unit=np.arange(400) % 10)
    for strata in (None, "region"):
        both = CoxPHIC(cluster=["region", "unit"], strata=strata).fit(design, y)
        joined = design.assign(unit=10 * design["region"] + design["unit"])
        joined = joined if strata else joined.drop(columns="region")
        one = CoxPHIC(cluster="unit", strata=strata).fit(joined, y)
        assert_allclose(both.standard_errors_, one.standard_errors_)
        assert_allclose(both.predict(joined.drop(columns="unit")), one.predict(joined))
    alone = CoxPHIC(cluster=["region", "unit"]).fit(design[["region", "unit"]], y)
    assert_allclose(
        alone.predict_survival_function(None, times=[1]),
        Turnbull().fit(None, y).predict_survival_function(None, times=[1]),
        rtol=1e-5,
    )


def restless(n, n_changes, noise=1):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 3, (n, n_changes)) * (np.arange(n_changes) > 0))
    values = rng.normal(size=(n, 1)) + noise * rng.normal(size=times.shape)
    return pd.DataFrame({"z": list(map(Trajectory, times, values))})


def test_a_step_under_restless_covariates_warns_and_then_refuses():
    T = np.random.default_rng(1).exponential(2, 200)
    y = IntervalSurv.from_arrays(np.floor(T).clip(max=3), np.where(T < 3, np.ceil(T), np.inf))
    counts = PanelCounts.from_arrays(
        np.tile([1, 3], (200, 1)), np.full((200, 2), 2), cumulative=False
    )
    with pytest.warns(UserWarning, match="exaggerates their effects.*'smooth'"):
        CoxPHIC().fit(restless(200, 40), y)
    for model, target in [(CoxPHIC(), y), (PanelCountMean(), counts)]:
        with pytest.raises(ValueError, match="limit for a step baseline is 50"):
            model.fit(restless(200, 1000), target)
    with warnings.catch_warnings(action="error"):
        CoxPHIC().fit(restless(200, 40, noise=0.05), y)
        CoxPHIC(baseline="sieve").fit(restless(200, 1000), y)


def test_too_many_cuts_or_levels_are_named():
    X, y = make_cox_aalen(12_000, random_state=0)
    with pytest.raises(ValueError, match="time_effects has 500 cut points; the limit is 200"):
        CoxPHIC(time_effects={"z1": np.linspace(0.01, 1, 500)}).fit(X, y)
    with pytest.raises(ValueError, match="'zip' of X is a factor with 5,000 levels; the limit"):
        CoxPHIC().fit(X.assign(zip=pd.Categorical(np.arange(12_000) % 5000)), y)
