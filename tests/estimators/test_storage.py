"""Saved estimators and targets keep opening.

Each file in stored/ is written once, by ``python -m tests.estimators.test_storage FAMILY``, and
never changed.
"""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxnetIC,
    CoxPHIC,
    GradientBoostingIC,
    IllnessDeathSieve,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    RiskAt,
    Trajectory,
    TransformationIC,
    Turnbull,
    plot,
    stats,
)
from icsurv._estimators.storage import FORMAT
from icsurv.datasets import make_additive_hazards, make_panel_counts
from icsurv.impute import Imputed
from oracles import plain_clocks, plain_illness_death, plain_states
from oracles.counts_and_death import NAMES, Trial
from oracles.designs import simulate
from oracles.mixtures import clustered, spells
from oracles.wide import wide

pytestmark = pytest.mark.filterwarnings(
    "ignore:The table has estimates only",
    "ignore:The fit is of repeated",
    "ignore:smoothing is",
    "ignore:Every first row shows",
    "ignore:observed dates some",
)

STORED = Path(__file__).parents[1] / "stored"


def outputs(model, X, y):
    if isinstance(model, RiskAt):
        return {"risk": model.predict(X)}
    if isinstance(model, PanelCountMean):
        X = X if model.n_features_in_ else None
        found = {"mean": model.predict_mean_function(X, times=[1, 5]), "score": model.score(X, y)}
        if model.frailty:
            found["frailty"] = np.append(model.frailty_summary(), model.predict_frailty(X, y))
        if model._uncertainty_:
            found["bands"] = model.predict_mean_function(X, times=[1, 5], level=0.9)
        if hasattr(model, "death_coef_"):
            level = None if model.baseline == "step" else 0.9
            table = stats.predict_table(model, X, "mean_until_death", [1, 5], level=level)
            found["until_death"] = table.drop(columns="row").to_numpy()
        if X is None:
            return found | {"limits": model.confidence_interval([1, 5]).to_numpy()}
        return found | {"risk": model.predict(X), "summary": model.summary().to_numpy()}
    found = {
        "survival": model.predict_survival_function(X, times=[0.3, 1, 5]),
        "risk": model.predict(X),
        "score": model.score(X, y),
    }
    if hasattr(model, "_baseline_"):
        found["area"] = model.predict_restricted_mean_times(X, [1], start=0.1)
    if getattr(model, "_uncertainty_", None) or isinstance(model, ParametricIC):
        found["bands"] = model.predict_survival_function(X, times=[0.3, 1, 5], level=0.9)
    if isinstance(model, Turnbull):
        limits = model.confidence_interval([1]).to_numpy() if model._sample_ else None
        return found | {"median": model.quantile(), "limits": limits}
    if hasattr(model, "frailty_variance_"):
        found["frailty"] = np.append(model.frailty_summary(), model.predict_frailty(X, y))
    if isinstance(model, MultiStateIC) and not model.frailty:
        found["errors"] = model.misclassification_summary().to_numpy()
        if model.initial_covariates is not None:
            found["odds"] = model.odds_summary().to_numpy()
        found["decoded"] = model.decode(X, y).to_numpy()
    if isinstance(model, IllnessDeathSieve | MultiStateIC):
        chances = model.predict_state_probabilities(X, [0.3, 1, 5], level=0.9)
        return found | {"summary": model.summary().to_numpy(), "chances": chances}
    if hasattr(model, "graph_"):
        found["chances"] = model.predict_state_probabilities(X, [0.3, 1, 5])
    if not hasattr(model, "summary"):
        return found
    if not hasattr(model, "cumulative_regression_functions"):
        return found | {"summary": model.summary().to_numpy()}
    functions = model.cumulative_regression_functions()
    return found | {"summary": model.summary().to_numpy(), "functions": functions.to_numpy()}


def interval_models():
    X, y = simulate(120, n_additive=1, exact=0.2, delayed=0.1)
    X["site"] = np.array(["a", "b", "c"])[X["site"]]
    models = [
        Turnbull(),
        CoxPHIC(strata="site"),
        CoxAalenIC(additive=["w0", "site"]),
        CoxAalenIC(additive="z2", strata="site", variance="profile"),
        CoxPHIC(baseline="sieve", cluster="w0"),
    ]
    return X, y, models


def illness_death_models():
    X, y = plain_illness_death.simulate(150, delayed=0.1)
    models = [
        IllnessDeathSieve(),
        IllnessDeathSieve(transitions={"12": "a"}, shared="b", knots=[1]),
        IllnessDeathSieve(strata="b", knots=[], variance="robust"),
    ]
    return pd.DataFrame(X, columns=["a", "b"]), y, models


def multi_state_models():
    table, _ = plain_states.four_states(300, n_covariates=1)
    table["prompted"] = table["id"].duplicated(keep="last") & (table.index % 2 == 0)
    names = {"subject": "id", "time": "time", "state": "state", "prompted": "prompted"}
    X, y = MultiStateSurv.from_visits(table, **names, exact=4, covariates="x0")
    models = [
        MultiStateIC(plain_states.CAV, baseline={(1, 2): "smooth"}, shared="x0"),
        MultiStateIC(
            plain_states.CAV, misclassification={(3, 2): 0.1, (1, 2): None}, informative_visits=True
        ),
    ]
    return X, y, models


def odds_models():
    table, _ = plain_states.four_states(300, n_covariates=1, delayed=True)
    table.loc[(table["state"] == 2) & (table.index % 5 == 0), "state"] = 1
    names = {"subject": "id", "time": "time", "state": "state"}
    X, y = MultiStateSurv.from_visits(table, **names, exact=4, covariates="x0")
    model = MultiStateIC(
        plain_states.CAV,
        misclassification={(1, 2): 0.01, (2, 1): None},
        misclassification_covariates="x0",
        initial_covariates="x0",
        alpha=1,
    )
    return X, y, [model]


def clock_models():
    names = {"subject": "id", "time": "time", "state": "state"}
    table, pairs = plain_clocks.relapsing_table(200, n_visits=5), plain_clocks.RELAPSING.pairs
    X, y = MultiStateSurv.from_visits(table, **names, exact=2, covariates="z")
    kinds = {(0, 1): "weibull", (1, 2): "gompertz"}
    models = [
        MultiStateIC(pairs, baseline=kinds, clock=own, shared="z") for own in ("forward", "reset")
    ]
    return X, y, models


def row_type_models():
    table, _ = plain_states.four_states(200, n_covariates=1)
    table["observed"] = np.array(["visit", "change", "entry"])[table.index % 3]
    table.loc[(table["state"].diff().abs() > 1) & (table["observed"] == "change"), "observed"] = (
        "visit"
    )
    names = {"subject": "id", "time": "time", "state": "state", "observed": "observed"}
    X, y = MultiStateSurv.from_visits(table, **names, covariates="x0")
    return X, y, [MultiStateIC(plain_states.CAV, shared="x0")]


def panel_models():
    X, y = make_panel_counts(60, scenario="regression", random_state=0)
    sieve = PanelCountMean(method="pseudo", baseline="sieve", strata="z2")
    return X, y, [PanelCountMean(additive="z2"), sieve, PanelCountMean(method="pseudo")]


def additive_models():
    X, y = make_additive_hazards(400, random_state=0)
    return X[["z1"]], y, [AdditiveHazardsIC(), AdditiveHazardsIC(baseline="step")]


def smooth_models():
    X, y = simulate(120, exact=0.2, delayed=0.1)
    models = [
        CoxPHIC(baseline="smooth", bias_correction=True),
        TransformationIC(0.5),
        ParametricIC("lognormal", strata="z2"),
    ]
    return X, y, models


def formula_models():
    X, y = simulate(120, exact=0.2, delayed=0.1)
    models = [
        CoxPHIC(baseline="weibull", strata="z2", time_effects={"z1": [1]}),
        CoxAalenIC(baseline="gompertz", additive="z2"),
    ]
    return X, y, models


def formula_state_models():
    X, y = plain_illness_death.simulate(150, delayed=0.1)
    model = IllnessDeathSieve(baseline={"01": "weibull", "12": "gompertz"}, strata="b", knots=[1])
    return pd.DataFrame(X, columns=["a", "b"]), y, [model]


def changing_models():
    X, y = plain_illness_death.simulate(150)
    dose = [Trajectory([0, 0.5], [0, b]) for b in X[:, 1]]
    models = [
        IllnessDeathSieve(clock="reset", baseline="smooth"),
        IllnessDeathSieve(time_effects={"a": [1]}),
    ]
    return pd.DataFrame({"a": X[:, 0], "dose": dose}), y, models


def mixture_models():
    X, y, _ = clustered(60, 4, exact=0.2)
    models = [
        CoxPHIC(baseline="sieve", cluster="family", frailty="gamma"),
        ParametricIC("lognormal", cluster="family", frailty="lognormal"),
        ParametricIC("gengamma", cluster="family"),
        ParametricIC("gamma", scale=0.5, cure={"timing": []}, cluster="family"),
    ]
    return X, y, models


def repeated_models():
    X, y = spells(np.random.default_rng(0), 60)[:2]
    models = [
        CoxPHIC(cluster="id", baseline="sieve", smoothing=1),
        ParametricIC(cluster="id", frailty="gamma"),
    ]
    return X, y, models


def frail_count_models():
    X, y = make_panel_counts(60, scenario="regression", frailty=1, random_state=0)
    return X, y, [PanelCountMean(baseline="smooth", frailty="gamma")]


def counts_and_death_models():
    table = Trial(power=0.3).table(np.random.default_rng(0), 60, latest_entry=2.5)
    X, y = PanelCounts.from_visits(table, **NAMES, covariates="arm", entry="entry")
    return X, y, [PanelCountMean(), PanelCountMean(baseline="sieve", frailty="gamma")]


def frail_state_models():
    table, _ = plain_states.four_states(200, n_covariates=1)
    names = {"subject": "id", "time": "time", "state": "state"}
    X, y = MultiStateSurv.from_visits(table, **names, exact=4, covariates="x0")
    model = MultiStateIC(
        plain_states.CAV, baseline={(1, 2): "sieve"}, shared="x0", frailty="lognormal"
    )
    return X, y, [model]


def delay_models(**stated):
    rng = np.random.default_rng(0)
    X, first = pd.DataFrame({"x": rng.normal(size=99)}), rng.integers(9, size=99)
    day = np.floor(first + rng.gamma(4, 1, 99))
    return (
        X,
        IntervalSurv.from_windows(first, first + 1, day, day + 1, deadline=day + 6, **stated),
        [ParametricIC()],
    )


def penalised_models():
    X, y = simulate(120, exact=0.2, delayed=0.1)
    return X, y, [CoxPHIC(baseline="sieve", alpha=5, l1_ratio=0.9)]


def wide_models():
    X, y = wide(15, 501)
    return pd.DataFrame(X).add_prefix("x"), y, [CoxPHIC(baseline="sieve", alpha=100)]


def learned_models():
    X, y = simulate(150, exact=0.2)
    X["site"] = np.array(["a", "b", "c"])[X["site"]]
    models = [
        CoxnetIC(n_alphas=9),
        GradientBoostingIC(max_iter=9, early_stopping=False),
        GradientBoostingIC(learning_rate=0.5, linear_start=True, honest_baseline=True),
        Imputed(CoxPHIC()),
    ]
    return X, y, models


def learned_state_models():
    X, y = plain_illness_death.simulate(150, delayed=0.1)
    models = [
        CoxnetIC(alphas=[9, 2], cv=None, baseline="weibull"),
        GradientBoostingIC(
            [(0, 1), (0, 2), (1, 2)], learning_rate=0.5, strata="b", baseline="sieve"
        ),
    ]
    return pd.DataFrame(X, columns=["a", "b"]), y, models


def risk_models():
    X, y, (model, *_) = illness_death_models()
    return X, y, [RiskAt(model, 1), RiskAt(model, 1, state=1), RiskAt(model, 0.5, entry=0.2)]


FAMILIES = {
    "risks": risk_models,
    "learned": learned_models,
    "states-learned": learned_state_models,
    "penalised": penalised_models,
    "wide": wide_models,
    "mixture": mixture_models,
    "frail-counts": frail_count_models,
    "counts-and-death": counts_and_death_models,
    "frail-states": frail_state_models,
    "repeated": repeated_models,
    "delay": delay_models,
    "growth": lambda: delay_models(growth=np.linspace(-0.5, 1, 99)),
    "changing": changing_models,
    "smooth": smooth_models,
    "formula": formula_models,
    "shaped-states": formula_state_models,
    "additive": additive_models,
    "format": interval_models,
    "illness-death": illness_death_models,
    "multi-state": multi_state_models,
    "odds": odds_models,
    "clocks": clock_models,
    "row-types": row_type_models,
    "panel": panel_models,
}


def snapshot(family):
    X, y, models = FAMILIES[family]()
    fitted = []
    for model in models:
        nonparametric = model.get_params() == PanelCountMean(method="pseudo").get_params()
        model.fit(None if nonparametric else X, y)
        fitted.append((model, outputs(model, X[:10], y[:10])))
    if family in ("multi-state", "odds"):
        (drawn,) = stats.draw(model, 1, random_state=0)
        fitted.append((drawn, outputs(drawn, X[:10], y[:10])))
    return pickle.dumps({"X": X[:10].to_dict("list"), "y": y[:10], "fitted": fitted}, protocol=4)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in ("icsurv", "icsurv.impute") or module.split(".")[0] == "numpy", (
            f"{module}.{name}"
        )
        return super().find_class(module, name)


def assert_opens_whole(data, corrected=()):
    saved = PublicOnly(io.BytesIO(data)).load()
    for model, expected in saved["fitted"]:
        found = outputs(model, pd.DataFrame(saved["X"]), saved["y"])
        # Limits are found by a search, which a later solver may end at another point.
        for name in expected.keys() - corrected:
            assert_allclose(
                found[name],
                expected[name],
                # The reset clock's limits are differences, which magnify rounding errors.
                rtol=1e-7 if getattr(model, "_on_reset_clock_", ()) else 1e-10,
                atol=1e-6 if name == "limits" else 1e-12,
                err_msg=name,
            )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_new_pickle_holds_only_arrays_built_ins_and_public_classes(family):
    assert_opens_whole(snapshot(family))


@pytest.mark.parametrize("family", FAMILIES)
def test_stored_pickles(family):
    paths = list(STORED.glob(f"{family}-*.pkl"))
    assert paths
    for path in paths:
        # That file's limits for Turnbull used a critical value too small for exact times.
        assert_opens_whole(path.read_bytes(), ["limits"] if path.name == "format-2.pkl" else [])


@pytest.mark.parametrize("path", sorted(STORED.glob("illness-death-*")), ids=lambda path: path.name)
def test_a_stored_graph_shows_a_mean_of_each_transitions_rates(path):
    for model, _ in pickle.loads(path.read_bytes())["fitted"]:
        texts = plot.transition_graph(model, ax=Figure().subplots()).texts[3:]
        shown = [float(text.get_text()) for text in texts if text.get_text()]
        by_transition = np.split(
            model._rates_.reshape(len(model._centre_), -1),
            np.cumsum([len(own) - 1 for own in model.knots_.values()])[:-1],
            axis=1,
        )
        for rate, own in zip(shown, by_transition, strict=True):
            assert 0.99 * own.min() <= rate <= 1.01 * own.max()


def test_stored_fits_keep_their_warnings_and_their_repeated_events():
    for version, codes in [(11, []), (12, ["ignored_parameter"])]:
        saved = pickle.loads((STORED / f"repeated-{version}.pkl").read_bytes())
        model, X = saved["fitted"][0][0], pd.DataFrame(saved["X"])
        assert [code for code, _ in model.warnings_] == codes
        by_spell, by_subject = (
            stats.marginal_contrast(model, rows, "arm", times=[2], measure="mean", values=[0, 1])
            for rows in (X, X.drop_duplicates("id"))
        )
        assert X["id"].duplicated().any()
        assert_allclose(by_spell, by_subject)


def test_a_stored_draw_finds_its_way_back_to_the_fit():
    saved = pickle.loads((STORED / "multi-state-13.pkl").read_bytes())
    (model, expected), (drawn, _) = saved["fitted"][-2:]
    back = stats.with_parameters(drawn, stats.parameters(model)[0])
    found = outputs(back, pd.DataFrame(saved["X"]), saved["y"])
    for name in ("chances", "decoded"):
        assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-12)


def test_a_later_format_is_refused():
    model = Turnbull()
    with pytest.raises(ValueError, match="later icsurv"):
        model.__setstate__(model.__getstate__() | {"_format": 10**6})


if __name__ == "__main__":
    data = snapshot(sys.argv[1])
    with (STORED / f"{sys.argv[1]}-{FORMAT}.pkl").open("xb") as file:
        file.write(data)
