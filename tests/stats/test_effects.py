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


def test_late_entry_unequal_follow_up_and_weights_give_the_effects_of_coxph():
    X, y = trial(600)
    entry, end = np.random.default_rng(2).uniform(0, 0.4, 600), np.where(X["arm"] == "drug", 0.8, 3)
    time, kept = np.minimum(y["time"], end), y["time"] > entry
    right = np.where(y["event"] & (y["time"] <= end), time, np.inf)
    X, y = X[kept], ic.IntervalSurv.from_arrays(time[kept], right[kept], entry=entry[kept])
    model = ic.CoxPHIC(strata="site")
    used = X[["arm", "age", "site", "sex"]]
    table = stats.subgroup_effects(model, used, y, "arm", "sex", sample_weight=X["w"]).loc["sex"]
    expected = [[-0.495270237, -0.940383428], [0.145242734, 0.155926047]]
    assert_allclose(on_log_scale(table), expected, rtol=1e-5)
    assert_allclose(table["interaction_pvalue"], 0.031626155, rtol=1e-4)
    model = make_pipeline(FunctionTransformer(interactions), ic.CoxPHIC())
    model.fit(X, y, coxphic__sample_weight=X["w"])
    table = stats.compare_rows(model, X[:1].assign(arm="drug", age=70), {"arm": "placebo"})
    assert_allclose(on_log_scale(table), [[-0.711202778], [0.134721847]], rtol=1e-5)


def test_dropped_weights_draw_a_warning_though_a_quiet_subgroup_leaves_the_model():
    X, y = trial()
    y["event"][X["sex"] == "f"] = False
    model = ic.CoxPHIC().fit(X[["arm"]], y, X["w"])
    with pytest.warns(UserWarning, match="fitted with weights"):
        stats.subgroup_effects(model, X[["arm", "sex"]], y, "arm", "sex")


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
        stats.marginal_contrast(model, own, "arm", times=[1], start=start, trajectories="hold")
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


def test_labels_and_references_in_another_order_are_refused(curved):
    X, y = trial()
    X.index = [f"p{k}" for k in X.index]
    for labels in (X["sex"].sort_index(), X[["sex"]].sort_index()):
        with pytest.raises(ValueError, match="X and subgroups have the same labels in different"):
            stats.subgroup_effects(ic.CoxPHIC(), X[["arm"]], y, "arm", labels)
    model, rows = curved
    with pytest.raises(ValueError, match="X and reference have the same labels in different"):
        stats.compare_rows(model, rows, rows.sort_values("age"))


def test_a_trajectory_does_not_stand_in_for_the_subgroup_of_its_first_value():
    X, y = trial()
    rng, male, drug = np.random.default_rng(1), X["sex"] == "m", X["arm"] == "drug"
    smokes = [ic.Trajectory([0, rng.uniform(0, 0.3)], [own, rng.integers(2)]) for own in 1 * male]
    X = X[["arm"]].assign(smokes=smokes)
    table = stats.subgroup_effects(ic.CoxPHIC(), X, y, "arm", male)
    plain = X[["smokes"]].assign(male=male, women=drug & ~male, men=drug & male)
    assert_allclose(table.iloc[1:, 2:5], ic.CoxPHIC().fit(plain, y).summary().iloc[2:, 2:5], 1e-5)
    with pytest.raises(ValueError, match="'smokes' holds trajectories"):
        stats.subgroup_effects(ic.CoxPHIC(), X, y, "arm", "smokes")


@pytest.mark.parametrize("name", ["age", "family"])
def test_a_quiet_subgroup_that_is_no_level_of_the_model_counts_for_everyone(name):
    X, y = trial()
    X = X[["arm", "age", "family"]].astype({"family": str})
    labels = X["age"] < 50 if name == "age" else X["family"].str[-1]
    y["event"][labels == labels.max()] = False
    model = ic.CoxPHIC(cluster="family")
    table = stats.subgroup_effects(model, X, y, "arm", labels)
    assert_allclose(table.iloc[0, 2:5], model.fit(X, y).summary().iloc[0, 2:5], rtol=1e-6)


def test_a_quiet_subgroup_may_be_named_in_the_parameters(transplants):
    X, y = trial()
    men = (X["sex"] == "m").to_numpy()
    y["event"][~men] = False
    model = ic.CoxPHIC(time_effects={"sex": [0.3]})
    table = stats.subgroup_effects(model, X[["arm", "sex"]], y, "arm", "sex")
    alone = ic.CoxPHIC().fit(X[men][["arm"]], y[men]).summary()
    assert_allclose(table.iloc[2, 2:5], alone.iloc[0, 2:5], rtol=1e-5)

    X, y = transplants
    quiet = np.isinf(y["right"]) & ~y["death"] & (X["age"] < 40).to_numpy()
    model = ic.IllnessDeathSieve(knots=[], transitions={"12": ["arm", "quiet"]})
    table = stats.subgroup_effects(model, X[["arm"]].assign(quiet=quiet), y, "arm", "quiet")
    alone = ic.IllnessDeathSieve(knots=[]).fit(X[~quiet][["arm"]], y[~quiet]).summary()
    assert_allclose(table.xs(False, level="level").iloc[:, 2:5], alone.iloc[:, 2:5], rtol=1e-4)


def test_subgroups_of_unlike_types_keep_their_labels():
    X, y = trial()
    labels = pd.DataFrame({"old": X["age"] > 60, "stage": X["w"] - 1, "band": pd.cut(X["age"], 2)})
    table = stats.subgroup_effects(ic.CoxPHIC(), X[["arm"]], y, "arm", labels)
    for name, own in labels.items():
        assert list(map(str, table.loc[name].index)) == list(map(str, sorted(set(own))))


@pytest.mark.parametrize("graph", [[(1, 2), (0, 1), (0, 2)], [(0, 2), (1, 2), (0, 1)]])
def test_progression_free_subgroups_ignore_the_order_of_the_graph(transplants, graph):
    X, y = transplants
    asked = {"column": "arm", "subgroups": ["old"], "endpoint": "progression_free"}
    three = stats.subgroup_effects(ic.IllnessDeathSieve(knots=[]), X, y, **asked)
    states = ic.MultiStateSurv.from_illness_death(y)
    assert_allclose(stats.subgroup_effects(ic.MultiStateIC(graph), X, states, **asked), three, 1e-3)
    model = ic.MultiStateIC(graph, transitions={(0, 1): ["old"]})
    with pytest.raises(ValueError, match=r"'arm' does not act on \(0, 1\)"):
        stats.subgroup_effects(model, X, states, **asked)


def test_a_rate_of_visits_is_no_way_out_of_the_first_state():
    people, y = trial()
    people, rng = people.assign(id=people.index, onset=y["time"]), np.random.default_rng(1)
    calls = people.loc[people.index.repeat(rng.poisson(4, len(people)))]
    calls = calls.assign(year=rng.uniform(0, 1, len(calls)), prompted=True)
    calls["state"] = np.where(calls["year"] > calls["onset"], "ill", "well")
    X, y = ic.MultiStateSurv.from_visits(
        pd.concat([calls, people.assign(year=1.0, prompted=False)]),
        subject="id",
        time="year",
        state="state",
        initial="well",
        prompted="prompted",
        covariates=["arm", "sex"],
    )
    model = ic.MultiStateIC([("well", "ill")], informative_visits=True)
    each = stats.subgroup_effects(model, X, y, "arm", "sex")
    found = stats.subgroup_effects(model, X, y, "arm", "sex", endpoint="progression_free")
    assert_allclose(found, each[:3], rtol=1e-6)
    # The events are not those of any one transition, so the picture leaves them out.
    labels = [own.get_text() for own in plot.forest(each).get_yticklabels()]
    assert labels[::4] == [
        f"{name}: All (subjects: 300)"
        for name in ("well to ill", "visits in well", "visits in ill")
    ]


def test_a_forest_of_subgroups_says_which_arm_is_the_reference():
    X, y = trial()
    for arm, text in [
        (X[["arm"]], "drug against placebo"),
        (X[["arm"]].astype(str), "placebo against drug"),
    ]:
        table = stats.subgroup_effects(ic.CoxPHIC(), arm, y, "arm", X["sex"])
        assert plot.forest(table).get_xlabel() == f"Hazard ratio, {text} (95% interval)"


def test_a_table_made_at_another_level_is_refused(imputed):
    rows = pd.DataFrame({"arm": ["drug"], "age": 61.0})
    tables = [stats.compare_rows(fit, rows, {"arm": "placebo"}, level=0.8) for fit in imputed]
    with pytest.raises(ValueError, match=r"Pass level=0\.8"):
        stats.pool(tables)
    for table in (tables[0], stats.pool(tables, level=0.8), stats.pool(imputed, level=0.8)):
        with pytest.raises(ValueError, match=r"Pass level=0\.8"):
            plot.forest(table)
        assert "80%" in plot.forest(table, level=0.8).get_xlabel()


@pytest.mark.parametrize("triple", [(0.993, 0.932, 0.99999), (10, 9.5, 30), (0.1, 0, 0.4)])
def test_pooling_equal_predictions_keeps_their_skewed_limits(triple):
    with pytest.warns(UserWarning, match="all equal"):
        assert_allclose(stats.pool([triple] * 3), triple, atol=1e-12)


def test_pooled_limits_stop_where_their_own_do():
    assert stats.pool([(0.1, 0.0, 0.4), (0.2, 0.0, 0.5)])[1] == 0
    assert stats.pool([(0.9, 0.6, 1.0), (0.8, 0.5, 1.0)])[2] == 1


def test_small_strata_of_counts_draw_a_warning_unless_they_are_clusters():
    X, y = load_bladder_tumors()
    sets = np.arange(len(y)) % 29
    with pytest.warns(UserWarning, match="29 strata have only 4 subjects"):
        stats.panel_count_test(y, X["thiotepa"], strata=sets)
    assert 0 < stats.panel_count_test(y, X["thiotepa"], strata=sets, cluster=sets).pvalue < 1


@pytest.mark.parametrize("is_array", [False, True])
def test_a_main_effect_has_the_periods_of_the_treatment(is_array):
    X, y = trial()
    X = X[["arm", "age"]].assign(arm=1 * (X["arm"] == "drug"), male=1 * (X["sex"] == "m"))
    model = ic.CoxPHIC(time_effects={0: [0.3]})
    table = stats.subgroup_effects(model, X.to_numpy() if is_array else X, y, 0, [2])
    plain = X[["age", "male"]].assign(women=X["arm"] * (1 - X["male"]), men=X["arm"] * X["male"])
    model = ic.CoxPHIC(time_effects={name: [0.3] for name in ("male", "women", "men")})
    summary = model.fit(plain, y).summary()
    assert_allclose(table.iloc[[1, 4, 2, 5], 2:5], summary.iloc[3:, 2:5], rtol=1e-5)


def test_a_main_effect_is_shared_no_further_than_the_treatment(transplants):
    X, y = transplants
    model = ic.IllnessDeathSieve(knots=[], shared={"old": ["01", "02"]})
    with pytest.raises(ValueError, match="'old' has one effect on transitions"):
        stats.subgroup_effects(model, X, y, "arm", "old")
    inside, outside = (
        stats.subgroup_effects(own, rows, y, "arm", X["old"], endpoint="progression_free")
        for own, rows in [(model, X), (ic.IllnessDeathSieve(knots=[]), X.drop(columns="old"))]
    )
    assert_allclose(inside[1:], outside[1:], rtol=1e-4)


def test_a_summary_at_another_level_is_not_drawn_as_95_percent(imputed):
    with pytest.raises(ValueError, match="level"):
        plot.forest(imputed[0].summary(level=0.8))
