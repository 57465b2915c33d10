"""What users' data do to every estimator: the same answer as the clean data, or a clear message."""

import io
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    TransformationIC,
    Turnbull,
)
from icsurv.datasets import make_panel_counts
from oracles import plain_illness_death, plain_panel
from oracles.designs import shared, simulate
from oracles.verdicts import attempt

pytestmark = pytest.mark.filterwarnings("ignore:The fitted hazard is negative")

MODELS = {
    "turnbull": Turnbull(),
    "cox": CoxPHIC(),
    "aalen": CoxAalenIC(additive=[1]),
    "smooth": CoxPHIC(baseline="smooth"),
    "odds": TransformationIC(),
    "weibull": ParametricIC(),
    "additive": AdditiveHazardsIC(),
    "illness-death": IllnessDeathSieve(),
    "panel": PanelCountMean(),
    "pseudo": PanelCountMean(method="pseudo"),
}
every = pytest.mark.parametrize("name", MODELS)
regressions = pytest.mark.parametrize("name", list(MODELS)[1:])


def table_for(name):
    """Covariates a and b, and times in whole days on a coarse grid."""
    if name == "illness-death":
        X, y = plain_illness_death.simulate(300, delayed=0.2)
        exact = y["left"] == np.minimum(y["right"], y["time"])
        times = {
            "left": np.where(exact, np.ceil(5 * y["left"]), np.floor(5 * y["left"])),
            "right": np.ceil(5 * y["right"]),
            "time": np.ceil(5 * y["time"]),
            "entry": np.floor(5 * y["entry"]),
        }
        return pd.DataFrame({"a": X[:, 0].round(1), "b": X[:, 1], "death": y["death"], **times})
    if name in ("panel", "pseudo"):
        X, y = make_panel_counts(80, scenario="regression", random_state=0)
        subject, _, time, _, total = plain_panel.visits(y)
        a, b = X.to_numpy()[subject].round(1).T
        table = pd.DataFrame({"a": a, "b": b, "id": subject, "time": np.ceil(time), "count": total})
        return table.drop_duplicates(["id", "time"], keep="last", ignore_index=True)
    X, y = simulate(150, delayed=0.2, exact=0.2)
    left = np.where(y["left"] == y["right"], np.ceil(5 * y["left"]), np.floor(5 * y["left"]))
    times = {"left": left, "right": np.ceil(5 * y["right"]), "entry": np.floor(5 * y["entry"])}
    return pd.DataFrame({"a": X["z1"].round(1), "b": X["z2"], **times})


def read(table, **options):
    if "count" in " ".join(table.columns):
        names = {"subject": "id", "time": "time", "count": "count", "covariates": ["a", "b"]}
        return PanelCounts.from_visits(table, cumulative=True, **names, **options)
    if "death" in table.columns:
        y = IllnessDeathSurv.from_dataframe(
            "left", "right", "time", "death", table, "entry", **options
        )
    else:
        y = IntervalSurv.from_dataframe("left", "right", table, "entry", **options)
    return table[["a", "b"]], y


def curves(model, X, times):
    predict = getattr(model, "predict_mean_function", None) or model.predict_survival_function
    return predict(X, times=times)


def answers(model, X, unit=1):
    return curves(model, X, unit * np.array([7, 0, 2.5, 99]))


def with_times(table, change):
    return table.assign(
        **{key: change(table[key]) for key in ("left", "right", "time", "entry") if key in table}
    )


def as_timedeltas(column):
    return pd.to_timedelta(column.replace(np.inf, np.nan), unit="D")


def saved(table, **options):
    return io.StringIO(table.to_csv(index=False, **options))


def open_ends(right, left):
    def change(table):
        if "right" not in table:
            return table
        ends = table["right"].astype(object).where(table["right"] < np.inf, right)
        censored = (table["left"] == 0) & (table["right"] < np.inf)
        return table.assign(right=ends, left=table["left"].astype(object).mask(censored, left))

    return change


FORMS = {
    "None and -inf": open_ends(None, -np.inf),
    "pandas NA": open_ends(pd.NA, pd.NA),
    "text Inf": open_ends("Inf", ""),
    "nullable": lambda table: table.replace(np.inf, np.nan).convert_dtypes(),
    "float32": lambda table: with_times(table, lambda column: column.astype("float32")),
    "text": lambda table: table.astype(float).astype(str).assign(**table.filter(["id"])),
    "boolean": lambda table: table.astype({"b": bool}),
    "repeated index": lambda table: table.set_axis(np.arange(len(table))[::-1] // 2),
    "rounding": lambda table: with_times(
        table, lambda column: column * (1 + 2e-16 * (column.index % 3))
    ),
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "csv": lambda table: pd.read_csv(saved(table)),
    "csv with blanks": lambda table: pd.read_csv(
        saved(table.replace(np.inf, np.nan), lineterminator="\r\n")
    ),
}


@every
def test_each_way_of_writing_the_table_gives_the_same_fit(name):
    table = table_for(name)
    X, y = read(table)
    expected = answers(clone(MODELS[name]).fit(X, y), X)
    for form, change in FORMS.items():
        X, y = read(change(table))
        assert_allclose(
            answers(clone(MODELS[name]).fit(X, y), X), expected, atol=1e-7, err_msg=form
        )


@every
@pytest.mark.parametrize(
    ("unit", "per_day"), [("seconds", 86_400), ("years", 1 / 365.25), (pd.Timedelta("2D"), 0.5)]
)
def test_timedeltas_in_any_unit_and_unscaled_covariates(name, unit, per_day):
    table = table_for(name)
    X, y = read(table)
    expected = answers(clone(MODELS[name]).fit(X, y), X)
    X, y = read(with_times(table, as_timedeltas).assign(a=1e5 * table["a"]), unit=unit)
    if name != "additive":  # whose constraint moves with a covariate's zero
        X = X + np.array([1e6, 2000])
    assert_allclose(answers(clone(MODELS[name]).fit(X, y), X, per_day), expected, atol=1e-6)


def test_timedeltas_reach_every_builder():
    day, delta = pd.Timedelta(days=1), np.timedelta64(36, "h")
    y = IntervalSurv.from_arrays([0, day, delta], [delta, np.inf, pd.NaT], unit="days")
    assert y.tolist() == [(0, 1.5, 0), (1, np.inf, 0), (1.5, np.inf, 0)]
    assert IllnessDeathSurv.from_arrays([day], [None], [2 * day], [1], unit="hours")["time"] == 48
    panel = PanelCounts.from_arrays(
        [[7 * day, 14 * day], [day * 21]], [[0, 1], [1]], cumulative=True, unit="weeks"
    )
    assert_array_equal(np.concatenate(panel["times"]), [1, 2, 3])
    visits = pl.DataFrame({"id": [1], "t": [day.to_pytimedelta()], "s": [1]})
    assert (
        IntervalSurv.from_visits(visits, subject="id", time="t", status="s", unit="days")[1][
            "right"
        ]
        == 1
    )
    assert (
        IllnessDeathSurv.from_visits(visits, subject="id", time="t", state="s", unit="days")[1][
            "time"
        ]
        == 1
    )
    rows = pd.DataFrame(
        {"id": 1, "from": 0, "to": [1, 2], "start": 0 * day, "stop": day, "status": 0}
    )
    assert IllnessDeathSurv.from_transitions(rows, unit="days")[1]["time"] == 1
    with pytest.raises(ValueError, match="unit must be one of"):
        IntervalSurv.from_arrays([1], [2], unit="M")
    with pytest.raises(ValueError, match="left holds timedeltas"):
        IntervalSurv.from_arrays([0.5, delta], [2, 2])


def as_dates(column):
    return pd.Timestamp("2020-01-01") + as_timedeltas(column)


@pytest.mark.parametrize("name", ["cox", "illness-death", "panel"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: with_times(table, as_dates), "holds dates.*Subtract"),
        (lambda table: pd.read_csv(saved(with_times(table, as_dates))), "holds dates.*Subtract"),
        (lambda table: with_times(table, as_timedeltas), "holds timedeltas.*unit='days'"),
        (lambda table: pd.read_csv(saved(table, sep=";", decimal=","), sep=";"), "decimal=','"),
        (lambda table: pd.read_csv(saved(table, sep=";")), "Unknown column.*with its separator"),
        (
            lambda table: table.rename(columns={"left": "Left", "time": "Time "}),
            "only in capitals",
        ),
        (
            lambda table: with_times(table, lambda column: column.mask(column.index == 3, -1)),
            "negative in row 3",
        ),
        (
            lambda table: with_times(table, lambda column: column.mask(column.index == 3)),
            "missing.* in row 3",
        ),
        (
            lambda table: table.assign(a="mild"),
            "Column 'a.*' of X is constant",
        ),
    ],
)
def test_tables_with_no_good_answer(name, change, message):
    with pytest.raises(ValueError, match=message):
        clone(MODELS[name]).fit(*read(change(table_for(name))))


@regressions
def test_columns_that_no_data_could_tell_apart_are_named(name):
    X, y = read(table_for(name))
    wide = np.random.default_rng(0).normal(size=(len(y), len(y) + 5))
    for columns, message in [
        (X.assign(year=2020), "'year.* constant.*alpha"),
        (X.assign(twice=2 * X["a"] + 1), "'a.*'twice.* collinear.*alpha"),
        (wide, "collinear.*alpha"),
        (X.assign(a=X["a"].mask(np.arange(len(X)) == 2)), "'a' of X is NaN or infinite in row 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(MODELS[name]).fit(columns, y)


@regressions
def test_a_separating_column_is_named_and_never_converges(name):
    X, y = read(table_for(name))
    if "counts" in y.dtype.names:
        spared = np.array([counts[-1] == 0 for counts in y["counts"]])
    else:
        spared = np.isinf(y["right"]) & (y["left"] > y["entry"])
    X = X.assign(spared=spared & (np.arange(len(y)) % 2 == 0))
    model = clone(MODELS[name])
    assert "'spared" in attempt(model, X, y, None)
    assert not model.converged_
    unknown = np.isnan(model.standard_errors_)
    if name == "illness-death":  # the spared never progress, so only their 02 says anything
        assert np.argwhere(unknown).tolist() == [[0, 2], [2, 2]]
    else:
        assert unknown.all()


def test_all_but_perfect_separation_does_not_pass_for_convergence():
    time, z = np.arange(1.0, 13), -np.arange(12.0)
    z[5] = z[6] - 1e-3  # the one pair that is out of order
    with pytest.warns(ConvergenceWarning, match="coefficient of 'x0'"):
        assert not CoxPHIC().fit(z[:, None], IntervalSurv.from_arrays(time, time)).converged_
    # A strong effect that the data do determine is no fault.
    rng = np.random.default_rng(0)
    z = rng.normal(size=500)
    time = np.exp(-z) * rng.exponential(size=500) ** 0.05
    assert CoxPHIC().fit(z[:, None], IntervalSurv.from_arrays(time, time)).coef_ == pytest.approx(
        20, rel=0.1
    )


def test_a_small_penalty_does_not_hide_an_unbounded_additive_likelihood():
    X, y = read(table_for("additive"))
    with pytest.warns(ConvergenceWarning, match="'spared'.*a larger one"):
        assert (
            not AdditiveHazardsIC(alpha=1).fit(X.assign(spared=np.isinf(y["right"])), y).converged_
        )


@every
def test_zero_weights_equal_dropped_rows_and_one_row_is_predicted_alike(name):
    X, y = read(table_for(name))
    kept = np.arange(len(y)) % 3 > 0
    one, other = clone(MODELS[name]).fit(X, y, kept), clone(MODELS[name]).fit(X[kept], y[kept])
    assert_allclose(answers(one, X), answers(other, X), atol=1e-9)
    assert_allclose(curves(one, X[4:5], 2.5), answers(one, X)[4:5, 2:3])


@pytest.mark.parametrize("name", ["turnbull", "cox", "aalen", "additive", "panel", "pseudo"])
def test_aggregated_current_status_data_equal_their_subjects(name):
    table = pd.read_csv(shared("data/hepatitis_a.csv"))
    age, positive = np.tile(table["age"], 2), np.repeat([1, 0], len(table))
    weight = np.r_[table["positive"], table["tested"] - table["positive"]]
    y = IntervalSurv.from_arrays(age * (1 - positive), np.where(positive, age, np.inf))
    if name in ("panel", "pseudo"):
        y = PanelCounts.from_arrays(age[:, None], positive[:, None], cumulative=True)
    model = CoxAalenIC() if name == "aalen" else MODELS[name]
    one, other = clone(model).fit(None, y, weight), clone(model).fit(None, y.repeat(weight))
    assert_allclose(answers(one, None), answers(other, None), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Next to nobody was examined between times 0.9")
@pytest.mark.parametrize("name", ["turnbull", "cox", "aalen", "additive"])
@pytest.mark.parametrize(
    "ends",
    [
        lambda u: (u, u + 2),
        lambda u: (np.where(u < 0.5, 0, u), np.where(u < 0.5, 2 * u + 0.1, np.inf)),
        lambda u: (4 * u, 4 * u + 1),
    ],
    ids=["all overlap", "half-open", "none right-censored"],
)
def test_lopsided_censoring_gives_a_valid_curve_or_says_what_is_undetermined(name, ends):
    X, _ = read(table_for(name))
    model, y = (
        clone(MODELS[name]),
        IntervalSurv.from_arrays(*ends(np.random.default_rng(0).random(150))),
    )
    messages = attempt(model, X, y, None)
    assert model.converged_ or "do not determine" in messages
    survival = curves(model, X, np.linspace(0, 6, 30))
    assert (np.diff(survival, prepend=1, append=0) <= 0).all()


@pytest.mark.parametrize("name", ["cox", "aalen", "panel", "pseudo"])
@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_a_lone_subject_and_a_stratum_without_events(name, baseline):
    X, y = read(table_for(name))
    panel = "counts" in y.dtype.names
    quiet = np.flatnonzero([own[-1] == 0 for own in y["counts"]] if panel else np.isinf(y["right"]))
    site = np.full(len(y), "main", dtype=object)
    site[quiet[:3]], site[quiet[3]] = "quiet", "lone"
    model = clone(MODELS[name]).set_params(
        baseline=baseline, knots=[2, 4] if baseline == "sieve" else None
    )
    if name == "aalen" and baseline == "step":
        model.set_params(additive=None)
    rest = clone(model).fit(X[site == "main"], y[site == "main"])
    model.set_params(strata="site").fit(X.assign(site=pd.Categorical(site)), y)
    assert_allclose(model.coef_, rest.coef_, rtol=1e-6)
    assert_array_equal(answers(model, X.assign(site=site)[site != "main"]), 1 - panel)
    with pytest.raises(ValueError, match="not seen in fit"):
        model.predict(X.assign(site="new"))


@every
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_refit_leaves_the_earlier_fit_whole(name, error, monkeypatch):
    X, y = read(table_for(name))
    model, fresh = clone(MODELS[name]).fit(X, y), clone(MODELS[name])
    before = answers(model, X)

    def fail(*_, **__):
        raise error

    monkeypatch.setattr("icsurv._estimators.base.Estimator._keep", fail)
    for each in (model, fresh):
        with suppress(error):
            each.fit(X[::2].set_axis(["c", "d"], axis=1), y[::2])
    assert_array_equal(answers(model, X), before)
    assert not [key for key in vars(fresh) if key.endswith("_")]


@regressions
def test_requests_beyond_memory_are_refused(name):
    X, y = read(table_for(name))
    model = clone(MODELS[name])
    with pytest.raises(ValueError, match="exceeds the limit"):
        curves(model.fit(X, y), X.iloc[np.zeros(10_000, dtype=int)], np.arange(1e5))
    with pytest.raises(ValueError, match="the limit is 20,000"):
        model.fit(np.zeros((len(y), 21_000)), y)
    if name == "weibull":
        return
    if name != "illness-death":
        model.set_params(baseline="sieve")
    with pytest.raises(ValueError, match=r"pieces; the limit is"):
        model.set_params(sieve_const=1e6).fit(X, y)


def test_too_many_increments_or_illness_death_effects_are_refused():
    X, y = simulate(6000)
    with pytest.raises(ValueError, match="limit of 50,000,000 increments"):
        CoxPHIC(strata="id", baseline="sieve", knots=np.linspace(0, 2, 9000)).fit(
            X[[]].assign(id=X.index), y
        )
    with pytest.raises(ValueError, match="would not fit in memory"):
        IllnessDeathSieve(alpha=1).fit(np.eye(20, 4000), plain_illness_death.simulate(20)[1])
