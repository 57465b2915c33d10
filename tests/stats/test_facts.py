"""No result depends on the form of the input, and tables say what they are."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from icsurv import (
    CoxAalenIC,
    CoxPHIC,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    ParametricIC,
    Trajectory,
    Turnbull,
    plot,
    stats,
    unwrap,
)
from icsurv._design import naming
from icsurv.datasets import load_breast_cosmesis, make_panel_counts
from icsurv.exceptions import AssumptionWarning
from oracles.mixtures import spells
from tests.test_documentation import PUBLIC


def yearly(time, last=5):
    return IntervalSurv.from_arrays(
        np.minimum(np.floor(time), last), np.where(time < last, np.floor(time) + 1, np.inf)
    )


COLUMNS = ["site", "arm", "rare", "age", "noise", "id"]
RELAPSE, DEATH = ("event-free", "relapse"), ("event-free", "death")


def cohort(rng, kind):
    """Age confounds the arm, and a rare level has no events, so subgroup_effects drops it."""
    X, y, _ = spells(rng, 150, covariates=["arm", "z"])
    if kind != "spells":
        X = pd.DataFrame({"z": rng.normal(size=500), "id": np.arange(500) // 2})
        X["arm"] = 1 * (rng.normal(size=500) < X["z"])
        times = rng.exponential([[4], [4]] / np.exp([0 * X["z"], X["z"]]))
        y = yearly(np.where(rng.random(500) < 0.3 * (kind == "cure"), np.inf, times.min(0)), 15)
    X = X.rename(columns={"z": "age"}).assign(
        site=X["id"] % 3 // 2, rare=1 * (X["id"] < 8), noise=np.sin(X["id"])
    )
    y["right"][X["rare"] == 1] = np.inf
    if kind == "states":
        cause = np.array(["relapse", "death", None])[np.where(y["right"] < 99, times.argmin(0), 2)]
        y = MultiStateSurv.from_competing_risks(y["left"], y["right"], cause)
    return X[COLUMNS], y


def random_model(rng, kind, key):
    """With two or three options that name columns, each of which is spelt by `key`."""
    options = {"strata": key("site"), "cluster": [key("id")]}
    if kind in ("one", "spells"):
        options["time_effects"] = {key("age"): [2]}
        model = CoxPHIC(baseline="sieve", knots=[1, 2])
    elif kind == "additive":
        options["additive"] = [key("noise")]
        model = CoxAalenIC(baseline="sieve", knots=[2])
    elif kind == "cure":
        options["cure"] = {"fraction": [key("noise")]}
        model = ParametricIC()
    else:
        options["transitions"] = {DEATH: [key(name) for name in ("arm", "rare", "age", "noise")]}
        options["shared"] = [[key("noise")], {key("noise"): [RELAPSE, DEATH]}][rng.integers(2)]
        model = MultiStateIC()
    needed = {"spells": "cluster", "one": "time_effects"}.get(kind, list(options)[-1])
    others = rng.permutation([name for name in options if name != needed])[: rng.integers(1, 3)]
    return model.set_params(**{name: options[name] for name in [needed, *others]})


@pytest.mark.filterwarnings("ignore:Follow-up is too short")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["one", "spells", "additive", "cure", "states"])
def test_no_result_depends_on_copies_positions_or_the_kind_of_frame(kind, seed):
    X, y = cohort(np.random.default_rng(seed), kind)
    forms = [
        (X, y, str),
        (X, y.copy(), COLUMNS.index),
        (pl.from_pandas(X), pickle.loads(pickle.dumps(y)), str),
        (X.to_numpy(), y[:], lambda name: np.int64(COLUMNS.index(name) - len(COLUMNS))),
    ]
    results = []
    for rows, target, key in forms:
        model = random_model(np.random.default_rng(seed), kind, key)
        effects = stats.subgroup_effects(model, rows, target, key("arm"), [key("rare")])
        model.set_params(alpha=0.1).fit(rows, target)
        measure = "mean" if kind == "spells" else "survival"
        contrast = stats.marginal_contrast(model, rows, key("arm"), times=[2], measure=measure)
        results.append([effects.to_numpy(float), contrast.to_numpy(), model.score(rows, target)])
    assert np.isfinite(results[0][0][0, :5]).all()
    for found in results[1:]:
        for value, expected in zip(found, results[0], strict=True):
            assert_allclose(value, expected, rtol=1e-6, atol=1e-9)


def test_every_parameter_that_takes_columns_is_declared():
    declared = {*naming._BY_KEY, *naming._BY_VALUE}
    taking = {
        name
        for item in PUBLIC.values()
        if hasattr(item, "fit")
        for name, parameter in inspect.signature(item).parameters.items()
        if "Columns" in str(parameter.annotation) or "str | int" in str(parameter.annotation)
    }
    assert taking == declared


def test_selectors_see_the_cure_part_and_sliding_positions():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(800, 2)), columns=["noise", "marker"])
    is_cured = rng.logistic(size=800) < 2 * X["marker"]
    y = yearly(np.where(is_cured, np.inf, 2 * rng.weibull(2, 800)), 15)
    model, ranked = ParametricIC(cure={"timing": []}), {"importance_getter": "feature_importances_"}
    with pytest.raises(ValueError, match="a cure.*feature_importances_"):
        SelectFromModel(model, max_features=1).fit(X, y)
    selector = SelectFromModel(model, max_features=1, **ranked).fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["marker"]
    with pytest.raises(ValueError, match="positions in cure would slide"):
        RFE(ParametricIC(cure={"fraction": [1]}), **ranked).fit(X, y)


def test_a_pipeline_is_handed_its_own_kind_of_frame():
    rng, n = np.random.default_rng(0), 600
    smokes = rng.choice(np.array(["no", "yes", None], object), n)
    columns = {"smokes": smokes.tolist(), "arm": np.arange(n) % 2, "age": rng.integers(40, 80, n)}
    y = yearly(rng.exponential(5 / np.exp(1.5 * pd.isna(smokes) - 0.5 * columns["arm"])), 8)
    seen = []

    class Encoder(OneHotEncoder):
        def transform(self, X):
            seen.append(type(X))
            return super().transform(X)

    found = []
    for X in (pd.DataFrame(columns), pl.DataFrame(columns)):
        encoder = Encoder(drop="first", sparse_output=False)
        steps = make_column_transformer((encoder, [0]), ("passthrough", [1, 2]))
        fit = make_pipeline(steps, ParametricIC()).fit(X, y)
        seen.clear()
        curve = plot.effect_curve(fit, X, "age", ax=Figure().subplots()).lines[1].get_xydata()
        found.append(
            [
                stats.marginal_contrast(fit, X, "arm", times=[3]),
                stats.compare_rows(fit, X[:9], {"smokes": "no", "age": 60.5}),
                stats.subgroup_effects(fit, X, y, "arm", columns["age"] > 60).to_numpy(float),
                curve,
            ]
        )
        assert set(seen) == {type(X)}
    for value, expected in zip(*found, strict=True):
        assert_allclose(value, expected, rtol=1e-6)
    model, rows = unwrap(fit, pl.DataFrame(columns | {"arm": np.zeros(n, int)}))
    truth = model.predict_survival_function(rows, times=[3]).mean()
    assert_allclose(found[1][0]["estimate"].iloc[0], truth)


def test_a_contrast_follows_age_if_asked_to():
    """The hazard of death is Gompertz's, so survival from 66 to 80 has a closed form."""
    rng, ages = np.random.default_rng(0), np.arange(65, 101.0)
    death, entry = 65 + 10 * np.log1p(10 * rng.exponential(size=1500)), rng.uniform(65, 90, 1500)
    death, entry = death[death > entry], entry[death > entry]
    end = np.minimum(death, entry + 10)
    y = IntervalSurv.from_arrays(end, np.where(death == end, end, np.inf), entry)
    X = pd.DataFrame({"g": np.arange(len(y)) % 2, "age": [Trajectory(ages, ages + 0.5)] * len(y)})
    model = CoxPHIC(baseline="sieve", knots=[]).fit(X, y)

    def survival(rows=X[:9], **options):
        return stats.marginal_contrast(model, rows, "g", **{"times": [80], "start": 66} | options)

    followed, truth = survival(trajectories="follow"), np.exp((np.exp(0.1) - np.exp(1.5)) / 10)
    assert (
        abs(followed["estimate"] - truth) < 3 * (followed["upper"] - followed["lower"]) / 3.92
    ).all()
    with pytest.warns(AssumptionWarning, match="'age' changes before time 80.*'follow'"):
        held = survival()
    assert_allclose(held, survival(trajectories="hold"))
    assert_allclose(held, survival(X[:9].assign(age=66.5)))
    survival(times=[67])  # by which nothing has changed
    late = X[:2].assign(age=[Trajectory(ages, ages), Trajectory([70], [70])])
    with pytest.raises(ValueError, match="begins after the start, at 66, in row 1"):
        survival(late, trajectories="follow")


def test_every_table_knows_its_level():
    functions = [
        function
        for item in PUBLIC.values()
        for function in (
            [getattr(item, name, None) for name in dir(item) if name[0] != "_"]
            if inspect.isclass(item)
            else [item]
        )
        if inspect.isfunction(function)
        and "level" in inspect.signature(function).parameters
        and "pd." in str(inspect.signature(function).return_annotation)
    ]
    assert len(functions) > 20

    def notes_it(function):
        inner = getattr(function, "__wrapped__", None)
        return function.__code__.co_name == "noting" or (inner and notes_it(inner))

    assert not [function.__qualname__ for function in functions if not notes_it(function)]

    X, y = load_breast_cosmesis()
    counts = PanelCountMean(method="pseudo").fit(*make_panel_counts(50, random_state=0))
    tables = [
        stats.group_table(y, X["chemotherapy"], level=0.8),
        stats.profile_intervals(CoxPHIC(), X, y, 0.8),
        Turnbull().fit(None, y).confidence_interval([20], 0.8),
        ParametricIC().fit(None, y).summary(0.8),
        counts.confidence_interval([3], level=0.8),
    ]
    for table in tables:
        with pytest.raises(ValueError, match=r"made at level=0\.8"):
            stats.pool([table, table + 0.01])
