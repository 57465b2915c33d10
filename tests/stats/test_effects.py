"""Rows against a reference, subgroups and pooling. R's values are from survival 3.5.3."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import t as student
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, SplineTransformer, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import icsurv as ic
from icsurv import plot, stats
from icsurv.datasets import load_bladder_tumors, load_heart_transplant, make_cox_aalen
from icsurv.impute import Imputed

Z = 1.959963985


def trial(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "arm": pd.Categorical(rng.choice(["placebo", "drug"], n), ["placebo", "drug"]),
            "age": rng.uniform(40, 80, n),
            "sex": rng.choice(["f", "m"], n),
            "site": rng.choice(list("ABC"), n),
        }
    )
    risk = -0.5 * (X["arm"] == "drug") * (1 + (X["sex"] == "m")) + ((X["age"] - 60) / 20) ** 2
    time, end = rng.exponential(np.exp(-risk)), rng.uniform(0, 3, n)
    X = X.assign(family=np.arange(n) // 3, w=rng.integers(1, 4, n))
    return X, Surv.from_arrays(time < end, np.minimum(time, end))


def on_log_scale(table):
    return np.log(table["estimate"]), np.log(table["upper"] / table["lower"]) / (2 * Z)


def interactions(X):
    drug = 1.0 * (X["arm"] == "drug")
    return np.column_stack([drug, X["age"], X["age"] ** 2, drug * X["age"]])


@pytest.fixture(scope="module")
def curved():
    X, y = trial()
    steps = FunctionTransformer(interactions), StandardScaler(), ic.CoxPHIC()
    return make_pipeline(*steps).fit(X[["arm", "age"]], y), X[["arm", "age"]]


@pytest.fixture(scope="module")
def transplants():
    X, y = load_heart_transplant()
    X = X.assign(arm=np.arange(len(X)) % 2, old=X["age"] > 48)
    return X[["arm", "old", "age"]], y


def test_contrasts_through_a_pipeline_are_those_of_coxph(curved):
    model, _ = curved
    rows = pd.DataFrame({"arm": ["drug", "drug", "placebo"], "age": [50, 70, 75]})
    table = stats.compare_rows(model, rows, rows.assign(arm="placebo", age=[50, 70, 60]))
    estimate, error = on_log_scale(table)
    assert_allclose(estimate, [-1.01771596, -0.973987352, 0.519294712], rtol=1e-5)
    assert_allclose(error, [0.199277076, 0.187240393, 0.167176642], rtol=1e-5)
    assert_allclose(stats.compare_rows(model, rows[:2], {"arm": "placebo"}), table[:2])
    for reference in (rows[2:], rows.iloc[2], ["placebo", 75]):
        assert stats.compare_rows(model, rows, reference).iloc[2, :3].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "model",
    [
        ic.CoxPHIC(time_effects={"arm": [0.3]}),
        ic.ParametricIC(),
        ic.ParametricIC(cure=True),
        ic.AdditiveHazardsIC(),
        ic.TransformationIC(r=1),
        ic.CoxPHIC(baseline="smooth", frailty="gamma", cluster="family"),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:.*(negative|cured share)")
def test_a_change_of_arm_is_its_rows_of_the_summary(model):
    X, y = trial()
    y["event"] &= y["time"] < 1
    X = X[["arm", "sex", "family"] if vars(model).get("cluster") else ["arm", "sex"]]
    summary = model.fit(X, y).summary().filter(like="arm", axis=0)
    found = stats.compare_rows(model, X[X["arm"] == "drug"][:1], {"arm": "placebo"})
    assert_allclose(found, summary.iloc[:, [2, 3, 4, 6]])
    assert found.columns.name.startswith(summary.columns[2])


def test_states_have_a_result_for_each_transition(transplants):
    X, y = transplants
    model = ic.IllnessDeathSieve(transitions={"12": ["old"]}, shared={"age": ["01", "02"]})
    summary = model.fit(X, y).summary()
    found = stats.compare_rows(model, X[:2].assign(age=60), {"age": 50})["estimate"]
    ratio = np.exp(10 * summary.loc[("01", "age"), "coef"])
    assert_allclose(found.unstack().loc[["01", "02", "12"]], [[ratio] * 2, [ratio] * 2, [1, 1]])


def test_rows_without_one_effect_are_refused():
    X, y = trial()
    X = X[["age", "site"]]
    model = ic.CoxPHIC(strata="site").fit(X, y)
    for reference, message in [
        ({"site": "A"}, "differs from its reference in a stratum"),
        (X[:2], "reference has 2 rows"),
        ({"weight": 1}, "weight"),
        ({"age": ic.Trajectory([0, 1], [50, 51])}, "hold trajectories"),
    ]:
        with pytest.raises(ValueError, match=message):
            stats.compare_rows(model, X, reference)


@pytest.mark.parametrize(
    ("options", "columns", "subgroup", "estimates", "errors", "pvalue"),
    [
        (
            {"strata": "site"},
            ["site"],
            "sex",
            [-0.504839647, -1.41304972],
            [0.199868541, 0.231605978],
            0.00283976965,
        ),
        (
            {"strata": "site"},
            ["site"],
            "site",
            [-0.747167677, -1.23604463, -0.865037821],
            [0.278697464, 0.292876092, 0.229087881],
            0.447122772,
        ),
        (
            {},
            ["w"],
            "site",
            [-0.860661726, -1.34936863, -0.719308776],
            [0.187814438, 0.2027682, 0.153292702],
            0.040241199,
        ),
    ],
)
@pytest.mark.parametrize("is_in_X", [False, True])
def test_subgroups_are_those_of_coxph(
    options, columns, subgroup, estimates, errors, pvalue, is_in_X
):
    X, y = trial()
    weight = X["w"] if "w" in columns else None
    used = list(dict.fromkeys(["arm", "age", *options.values(), *[subgroup] * is_in_X]))
    table = stats.subgroup_effects(
        ic.CoxPHIC(**options),
        X[used],
        y,
        "arm",
        subgroup if is_in_X else X[subgroup],
        sample_weight=weight,
    )
    own = table.loc[subgroup]
    assert_allclose(on_log_scale(own), [estimates, errors], rtol=1e-5)
    assert_allclose(own["interaction_pvalue"], pvalue, rtol=1e-4)
    counts = pd.DataFrame({"subjects": 1, "events": y["event"]}).mul(
        1 if weight is None else weight, axis=0
    )
    assert_allclose(own[["subjects", "events"]], counts.groupby(X[subgroup]).sum())
    assert table.iloc[0, :2].tolist() == counts.sum().tolist()


def test_subgroups_keep_clusters_and_pass_through_a_pipeline():
    X, y = trial()
    steps = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = make_pipeline(steps.set_output(transform="pandas"), ic.CoxPHIC(cluster="family"))
    table = stats.subgroup_effects(model, X[["arm", "age", "family"]], y, "arm", X[["site"]])
    estimate, error = on_log_scale(table.loc["site"])
    assert_allclose(estimate, [-0.831111546, -1.25610456, -0.856831007], rtol=1e-5)
    # Our sandwich allows for each cluster's leverage, and R's does not.
    assert ((error > [0.253192, 0.260226, 0.209938]) & (error < [0.27, 0.28, 0.225])).all()
    plain = X[["age", "family"]].assign(
        B=X["site"] == "B",
        C=X["site"] == "C",
        **{k * 2: (X["site"] == k) & (X["arm"] == "drug") for k in "ABC"},
    )
    assert_allclose(
        error, ic.CoxPHIC(cluster="family").fit(plain, y).standard_errors_[-3:], rtol=1e-5
    )


@pytest.mark.parametrize("subgroup", ["sex", "site"])
@pytest.mark.parametrize("is_in_X", [False, True])
def test_a_subgroup_without_events_is_shown_and_changes_nothing_else(subgroup, is_in_X):
    X, y = trial()
    quiet = (X[subgroup] == X[subgroup].min()).to_numpy()
    y["event"][quiet] = False
    used = X[["arm", "age", *[subgroup] * is_in_X]]
    table = stats.subgroup_effects(ic.CoxPHIC(), used, y, "arm", X[[subgroup]]).loc[subgroup]
    assert table.iloc[0, :2].tolist() == [quiet.sum(), 0]
    assert table.iloc[0, 2:5].isna().all()
    rest = stats.subgroup_effects(
        ic.CoxPHIC(), X[["arm", "age"]][~quiet], y[~quiet], "arm", X[[subgroup]][~quiet]
    )
    assert_allclose(table[1:], rest.loc[subgroup], rtol=1e-5)


@pytest.mark.parametrize("arm", ["placebo", "drug"])
def test_an_arm_without_events_or_subjects_has_no_estimate(arm):
    X, y = trial()
    cell = ((X["site"] == "B") & (X["arm"] == arm)).to_numpy()
    X, model = X[["arm", "site"]], ic.CoxPHIC(strata="site")
    absent = stats.subgroup_effects(model, X[~cell], y[~cell], "arm", "site").loc["site"]
    y["event"][cell] = False
    found = stats.subgroup_effects(model, X, y, "arm", "site").loc["site"]
    assert found["estimate"].isna().tolist() == [False, True, False]
    assert_allclose(found.iloc[:, 2:], absent.iloc[:, 2:], rtol=1e-5)
    alone = (X["site"] == "A").to_numpy()
    assert_allclose(
        found.iloc[0, 2:5],
        ic.CoxPHIC().fit(X[alone][["arm"]], y[alone]).summary().iloc[0, 2:5],
        rtol=1e-5,
    )


def test_three_arms_and_periods_have_their_own_rows():
    X, y = trial(600)
    model = ic.CoxPHIC(strata="sex", time_effects={"site": [0.3]})
    table = stats.subgroup_effects(model, X[["site", "sex"]], y, "site", "sex")
    assert table.index.names == ["period", "site", "subgroup", "level"]
    men = (X["sex"] == "m").to_numpy()
    alone = ic.CoxPHIC(time_effects={"site": [0.3]}).fit(X[men][["site"]], y[men])
    assert_allclose(
        table.xs("m", level="level").iloc[:, 2:5], alone.summary().iloc[:, 2:5], rtol=1e-4
    )


def test_progression_free_subgroups_share_the_effect_on_both_ways_out(transplants):
    X, y = transplants
    model = ic.IllnessDeathSieve(knots=[], shared=["age"])
    table = stats.subgroup_effects(model, X, y, "arm", ["old"], endpoint="progression_free")
    plain = X[["old", "age"]].assign(young=X["arm"] * ~X["old"], elder=X["arm"] * X["old"])
    exits = ["01", "02"]
    model.set_params(shared={"age": [*exits, "12"], "young": exits, "elder": exits})
    assert_allclose(
        table.iloc[1:, 2:5], model.fit(plain, y).summary().loc["01"].iloc[2:, 2:5], rtol=1e-4
    )
    assert table.iloc[0, 1] == (np.isfinite(y["right"]) | y["death"]).sum()


def test_any_graph_gives_the_subgroups_of_illness_death(transplants):
    X, y = transplants
    three = stats.subgroup_effects(ic.IllnessDeathSieve(knots=[]), X, y, "arm", ["old"])
    states = ic.MultiStateSurv.from_illness_death(y)
    found = stats.subgroup_effects(
        ic.MultiStateIC([(0, 1), (0, 2), (1, 2)]), X, states, "arm", ["old"]
    )
    assert found.index.names == ["transition", "subgroup", "level"]
    assert_allclose(found, three, rtol=1e-3)


def test_what_has_no_table_of_subgroups_is_refused(transplants, curved):
    X, y = trial()
    for model, column, subgroups, options, message in [
        (ic.CoxPHIC(), "age", X["sex"], {}, "2 to 10 levels"),
        (ic.CoxPHIC(), "arm", ["age"], {}, "Group them"),
        (ic.CoxPHIC(strata="arm"), "arm", X["sex"], {}, "is a stratum"),
        (ic.CoxPHIC(alpha=1), "arm", X["sex"], {}, "under a penalty"),
        (
            ic.CoxPHIC(),
            "arm",
            X["sex"],
            {"endpoint": "progression_free"},
            "only for a model of states",
        ),
        (curved[0], "arm", X["sex"], {}, "as one column"),
    ]:
        with pytest.raises(ValueError, match=message):
            stats.subgroup_effects(model, X[["arm", "age"]], y, column, subgroups, **options)
    with pytest.raises(ValueError, match="must act on all the transitions"):
        stats.subgroup_effects(
            ic.IllnessDeathSieve(transitions={"02": ["arm"]}), *transplants, "arm", ["old"]
        )


@pytest.fixture(scope="module")
def imputed():
    X, y = trial()
    noise = np.random.default_rng(1).normal(0, 8, (5, len(X)))
    return [ic.CoxPHIC().fit(X[["arm"]].assign(age=X["age"] + own), y) for own in noise]


def test_pooling_follows_the_formulas_of_barnard_and_rubin(imputed):
    estimates = [fit.coef_[1] for fit in imputed]
    within = np.mean([fit.standard_errors_[1] ** 2 for fit in imputed])
    between = np.var(estimates, ddof=1)
    total, r = within + 1.2 * between, 1.2 * between / within
    old, observed = 4 * (1 + 1 / r) ** 2, 299 / 301 * 298 / (1 + r)
    df = old * observed / (old + observed)
    coef, reach = np.mean(estimates), student.ppf(0.95, df) * total**0.5
    expected = [coef, total**0.5, *np.exp([coef, coef - reach, coef + reach]), coef / total**0.5]
    expected += [2 * student.sf(abs(coef) / total**0.5, df), df, (r + 2 / (df + 3)) / (r + 1)]
    assert_allclose(stats.pool(imputed, level=0.9).loc["age"], expected)
    assert stats.pool(imputed, df=np.inf).loc["age", "df"] == pytest.approx(old)


@pytest.mark.parametrize(
    ("link", "inverse"), [(np.positive,) * 2, (np.log, np.exp), (logit, expit)]
)
def test_predictions_are_pooled_on_the_scale_of_their_limits(link, inverse):
    centres, errors = np.array([-1.0, -1.4, -1.2]), np.array([0.3, 0.4, 0.5])
    triples = [
        tuple(inverse(c + Z * e * np.array([0, -1, 1])))
        for c, e in zip(centres, errors, strict=True)
    ]
    between = 4 / 3 * 0.04
    total = 0.5 / 3 + between
    reach = student.ppf(0.975, 2 * (total / between) ** 2) * total**0.5
    assert_allclose(link(stats.pool(triples)), [-1.2, -1.2 - reach, -1.2 + reach])


def test_pooled_contrasts_are_the_pooled_coefficients(imputed):
    rows = pd.DataFrame({"arm": ["drug", "placebo"], "age": 61.0})
    found = stats.pool([stats.compare_rows(fit, rows, {"arm": "placebo"}) for fit in imputed])
    assert_allclose(found, [stats.pool(imputed, df=np.inf).iloc[0, 2:5], [1, 1, 1]])
    assert plot.forest(found).get_xscale() == "log"


def test_an_open_limit_stays_open():
    assert stats.pool([(3.0, 2.0, 5.0), (4.0, 2.5, np.inf)]) == (3.5, 2.0, np.inf)


def test_what_cannot_be_pooled_is_refused(imputed):
    X, y = trial()
    with pytest.warns(UserWarning, match="sample_posterior=True"):
        stats.pool([imputed[0]] * 2)
    for fits, message in [
        (imputed[:1], "two or more"),
        ([imputed[0], ic.CoxPHIC().fit(X[["arm"]], y)], "same coefficients"),
        ([imputed[0], ic.CoxPHIC(variance=None).fit(X[["arm", "age"]], y)], "no standard errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            stats.pool(fits)
    with pytest.raises(ValueError, match=r"suits only prediction.*stats\.pool"):
        ic.CoxPHIC().fit(X[["age"]].mask(X["age"] > 70), y)


def test_the_curve_is_that_of_compare_rows(curved):
    model, X = curved
    for reference in (60, {"arm": "placebo"}, {"arm": "drug"}):
        age, found = plot.effect_curve(model, X, "age", reference=reference).lines[1].get_data()
        arm = "placebo" if reference == {"arm": "drug"} else "drug"
        rows = pd.DataFrame({"arm": X["arm"].mode()[0] if reference == 60 else arm, "age": age})
        table = stats.compare_rows(model, rows, {"age": 60} if reference == 60 else reference)
        assert_allclose(found, table["estimate"])
        assert np.ptp(found) > 0


def test_a_forest_leaves_out_a_spline_or_keeps_its_axis():
    X, y = trial()
    spline = SplineTransformer(n_knots=8, include_bias=False)
    steps = make_column_transformer((spline, ["age"]), remainder="passthrough")
    model = make_pipeline(steps.set_output(transform="pandas"), ic.CoxPHIC()).fit(
        X[["arm", "age"]], y
    )
    assert model[-1].summary()["hazard_ratio_upper"].max() > 1e4
    assert plot.forest(model).get_xlim()[1] < 1e4
    (label,) = plot.forest(model, exclude="age").get_yticklabels()
    assert label.get_text().endswith("arm=drug")
    with pytest.raises(ValueError, match="Nothing is named 'ag'"):
        plot.forest(model, exclude="ag")


def test_a_forest_draws_subgroups_and_pooled_fits(imputed):
    X, y = trial()
    table = stats.subgroup_effects(ic.CoxPHIC(), X[["arm"]], y, "arm", X[["sex", "site"]])
    ax = plot.forest(table)
    assert_allclose(ax.lines[1].get_data(), [table["estimate"], [0, 2, 3, 5, 6, 7]])
    pvalue = table.loc[("site", "A"), "interaction_pvalue"]
    assert ax.child_axes[0].get_yticklabels()[4].get_text() == f"Interaction p = {pvalue:.2f}"
    pooled = stats.pool(imputed)
    assert_allclose(plot.forest(pooled).lines[1].get_xdata(), pooled["hazard_ratio"])


@pytest.mark.parametrize("start", [None, 0.2])
def test_a_contrast_holds_late_histories_at_their_first_values(start):
    X, y = trial()
    entry = np.random.default_rng(1).uniform(0, 0.8, len(y)) * y["time"]
    y = ic.IntervalSurv.from_arrays(y["time"], np.where(y["event"], y["time"], np.inf), entry=entry)
    histories = [
        ic.Trajectory([a, a + 0.5], [b, b + 5]) for a, b in zip(entry, X["age"], strict=True)
    ]
    X = X[["arm", "age"]]
    model = ic.CoxPHIC(baseline="smooth").fit(X.assign(age=histories), y)
    found, fixed = (
        stats.marginal_contrast(model, own, "arm", times=[1], start=start)
        for own in (X.assign(age=histories), X)
    )
    assert_allclose(found, fixed)


def test_counts_are_compared_within_strata():
    X, y = load_bladder_tumors()
    arm, plain = X["thiotepa"], stats.panel_count_test(y, X["thiotepa"])
    assert stats.panel_count_test(y, arm, strata=0 * arm) == pytest.approx(plain)
    # A second stratum, with the same subjects in another unit of time, doubles the statistic.
    later = y.copy()
    later["times"] = [3 * own for own in y["times"]]
    both, strata = np.concatenate([y, later]), np.repeat([0, 1], len(y))
    found = stats.panel_count_test(both, np.tile(arm, 2), strata=strata)
    assert found.statistic == pytest.approx(2 * plain.statistic, rel=0.01)
    assert stats.panel_count_test(both, strata).pvalue < 0.01


def test_an_imputed_model_is_calibrated_by_its_own_curves():
    X, y = make_cox_aalen(400, random_state=0)
    model = Imputed(make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())).fit(X, y)
    found = plot.calibration(model, X, y, time=0.5, n_groups=1).lines[0].get_xdata()
    assert_allclose(found, 1 - model.predict_survival_function(X, times=[0.5]).mean(), atol=1e-6)
