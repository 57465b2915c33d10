"""Tables, weighted tests and residuals, against R's survival 3.5-3 on the WHAS500 data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import approx_fprime
from scipy.special import logit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.datasets import load_whas500
from sksurv.metrics import cumulative_dynamic_auc

from icsurv import (
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    PanelCounts,
    ParametricIC,
    Turnbull,
    metrics,
    stats,
)
from oracles.cohorts import cohort
from oracles.designs import simulate

X, y = load_whas500()


def test_restricted_means_are_kaplan_meiers_with_greenwoods_errors():
    # summary(survfit(Surv(lenfol, fstat) ~ gender), rmean = 1500)
    table = stats.group_table(y, X["gender"], horizon=1500)
    assert table[["subjects", "events", "median"]].to_numpy().tolist() == [
        [300, 111, 2160],
        [200, 104, 1317],
    ]
    mean = table["restricted_mean"]
    assert_allclose(mean, [1063.2666039, 920.6315344], rtol=1e-7)
    reach = logit(table["restricted_mean_upper"] / 1500) - logit(mean / 1500)
    assert_allclose(
        reach / 1.959964 * mean * (1 - mean / 1500), [36.16352224, 45.75030683], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("rho", "expected"), list(zip((0, 1), [1.701888835, 1.135535496], strict=True))
)
def test_stratified_logrank_is_near_survdiff(rho, expected):
    # survdiff(Surv(lenfol, fstat) ~ gender + strata(chf), rho). Our variance lacks its r / (r - 1).
    found = stats.logrank_test(y, X["gender"], strata=X["chf"], rho=rho).statistic
    assert 1 <= found / expected < 1.03


def test_martingale_residuals_and_dfbeta_are_those_of_coxph():
    # coxph(Surv(lenfol, fstat) ~ age + bmi, ties = "breslow"), rows 1, 4 and 6
    rows, columns = [0, 3, 5], X[["age", "bmi"]]
    model = CoxPHIC().fit(columns, y)
    assert_allclose(
        stats.martingale_residuals(model, columns, y)[rows],
        [-1.668236600, 0.782436172, 0.987747135],
        rtol=1e-6,
    )
    assert_allclose(
        stats.influence(model, columns, y)["age"].iloc[rows],
        [-0.0004531313389, -0.0001997140699, -0.0004644595009],
        rtol=1e-5,
    )


def test_auc_is_near_scikit_survivals_and_equal_without_censoring():
    times, complete = [100, 500, 1000], y.copy()
    complete["fstat"] = True
    for target, tolerance in [(complete, 1e-12), (y, 0.02)]:
        expected = cumulative_dynamic_auc(target, target, X["age"], times)[0]
        assert_allclose(
            metrics.cumulative_dynamic_auc(target, X["age"], times), expected, atol=tolerance
        )


def test_turnbull_spreads_its_mass_for_the_area_and_inverts_its_limits_for_the_median():
    model = Turnbull().fit(None, IntervalSurv.from_arrays([0, 1, 4, 6], [2, 3, 5, None]))
    assert_allclose(
        model.predict_restricted_mean_times(None, [1.5, 6]), [[1.4375, 0.75 + 1.125 + 1.5]]
    )
    model.fit(*simulate(150))
    _, lower, upper = np.ravel(model.predict_quantile(level=0.95))
    band = model.confidence_interval([lower - 1e-6, lower + 1e-6, upper - 1e-6, upper + 1e-6])
    assert band["lower"].iloc[0] > 0.5 >= band["lower"].iloc[1]
    assert band["upper"].iloc[2] > 0.5 >= band["upper"].iloc[3]


def test_limits_of_areas_and_contrasts_are_the_delta_method():
    table, target = simulate(200)
    table = table[["z1", "z2"]]
    model = ParametricIC().fit(table, target)
    best, covariance = (
        np.r_[model.coef_, model.intercept_, np.log(model.scale_)],
        model._joint_covariance_,
    )

    def area(p, z1, z2):
        scale = np.exp(p[2] + p[0] * z1 + p[1] * z2)
        return quad(lambda t: np.exp(-((t / scale) ** np.exp(-p[3]))).mean(), 0, 2, epsabs=1e-12)[0]

    def difference(p):
        return area(p, table["z1"].to_numpy(), 1) - area(p, table["z1"].to_numpy(), 0)

    found = stats.marginal_contrast(model, table, "z2", times=[2], measure="restricted_mean").iloc[
        1
    ]
    slope = approx_fprime(best, difference, 1e-6)
    reach = 1.959964 * np.sqrt(slope @ covariance @ slope)
    assert_allclose(found.iloc[3:], difference(best) + np.array([0, -reach, reach]), atol=1e-5)
    mean, _, upper = np.ravel(model.predict_restricted_mean_times(table[:1], [2], level=0.95))
    slope = approx_fprime(best, lambda p: logit(area(p, *table.to_numpy()[0]) / 2), 1e-6)
    assert logit(upper / 2) - logit(mean / 2) == pytest.approx(
        1.959964 * np.sqrt(slope @ covariance @ slope), rel=1e-4
    )
    wrapped = make_pipeline(FunctionTransformer(np.negative), ParametricIC()).fit(table, target)
    assert_allclose(
        stats.marginal_contrast(wrapped, table, "z2", times=[2], measure="restricted_mean").iloc[1],
        found,
    )


def test_state_contrasts_of_many_rows_equal_those_of_their_copies():
    table, target = cohort("IllnessDeathSieve")
    table = table[["z", "site"]]
    model = IllnessDeathSieve(knots=[1]).fit(table, target)
    few, many = (
        stats.marginal_contrast(model, pd.concat([table] * k), "site", times=[1], state=1)
        for k in (1, 20)
    )
    assert_allclose(few, many, atol=1e-4)
    expected = model.predict_state_probabilities(table.assign(site="south"), [1])[:, 0, 1].mean()
    assert few["estimate"].iloc[1] == pytest.approx(expected)


def test_lifetime_quantities_of_constant_rates():
    target = cohort("IllnessDeathSieve")[1]
    model = IllnessDeathSieve(knots=[]).fit(None, target)
    ill, dead, later = model.predict_hazard_function(times=[1])[0, 0]
    table = model.predict_lifetime(start=1, level=0.95).loc[0]
    risk, well = ill / (ill + dead), 1 / (ill + dead)
    assert_allclose(table["estimate"], [risk, well + risk / later, well, risk / later])
    examined = np.where(target["right"] < np.inf, target["right"], target["left"]).max()
    beyond = np.exp(-(examined - 1) / well)
    assert_allclose(table["extrapolated"].iloc[[0, 2]], beyond)
    slope = np.array([1 / ill, -1 / dead, 0])
    reach = 1.959964 * np.sqrt(slope @ model._joint_covariance_ @ slope)
    assert logit(table["upper"].iloc[0]) - logit(risk) == pytest.approx(reach, rel=1e-3)


def test_nothing_is_invented():
    table, target = cohort("CoxPHIC")
    table = table[["arm", "site"]]
    model = CoxPHIC(baseline="smooth", strata=["site"]).fit(table, target)
    assert np.isinf(model.predict_quantile(table[:1], 0.999, level=0.95)[::2]).all()
    for call in (
        lambda: model.predict_restricted_mean_times(table, [50]),
        lambda: stats.marginal_contrast(model, table, "arm", times=[50]),
        lambda: stats.group_table(target, table["arm"], horizon=50),
        lambda: ParametricIC().fit(None, target).predict_quantile(q=0.999),
    ):
        with pytest.warns(UserWarning, match="past the last observed time"):
            call()
    with pytest.raises(ValueError, match="'site' of X has a stratum or level not seen in fit"):
        stats.marginal_contrast(model, table, "site", times=[1], values=["north", "west"])
    with pytest.raises(ValueError, match="step function has no rate.*'smooth'"):
        CoxPHIC().fit(table, target).predict_hazard_function(table)
    with pytest.raises(ValueError, match="start has 2 times for 240 rows"):
        model.predict_quantile(table, start=[1, 2])


def test_a_smooth_curves_limits_do_not_soar_before_the_first_visit():
    _, target = cohort("CoxPHIC")
    _, lower, _ = (
        CoxPHIC(baseline="smooth")
        .fit(None, target)
        .predict_survival_function(times=[0.001, 0.01, 0.05, 0.3], level=0.95)
    )
    assert (lower >= lower[0, -1]).all()


def test_the_proportional_hazards_test_finds_the_transition_whose_effect_changes():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=1500)
    ill, dead, later = rng.exponential(size=(3, 1500))
    ill = np.where(z, ill**0.5, ill)
    time = np.where(ill < dead, ill + later, dead)
    left = np.where(ill < dead, ill, dead)
    target = IllnessDeathSurv.from_arrays(left, np.where(ill < dead, ill, np.inf), time, 1 + 0 * z)
    table = stats.proportional_hazards_test(
        IllnessDeathSieve(knots=[0.3, 0.6, 1]), z[:, None], target
    )
    alone = IntervalSurv.from_illness_death(target)
    alone["right"][ill >= dead] = np.inf
    expected = stats.proportional_hazards_test(CoxPHIC(knots=[0.3, 0.6, 1]), z[:, None], alone)
    assert table.loc[("01", "x0"), "statistic"] == pytest.approx(
        expected["statistic"].item(), rel=1e-5
    )
    assert (table["pvalue"] < 0.001).tolist() == [True, False, False]


@pytest.mark.parametrize("endpoint", ["overall", "progression_free"])
def test_illness_death_is_scored_by_its_endpoints(endpoint):
    table, target = cohort("IllnessDeathSieve")
    table, times = table[["z"]], [0.5, 1]
    model = IllnessDeathSieve().fit(table, target)
    event = IntervalSurv.from_illness_death(target, endpoint) if endpoint == "overall" else target
    survival = model.predict_survival_function(table, times=times, endpoint=endpoint)
    named = {"endpoint": endpoint} if event is target else {}
    for name, expected in [
        ("neg_brier_score", -metrics.brier_score(event, survival, times, **named).mean()),
        (
            "cumulative_dynamic_auc",
            metrics.cumulative_dynamic_auc(event, -survival, times, **named).mean(),
        ),
    ]:
        assert metrics.get_scorer(name, times=times, endpoint=endpoint)(
            model, table, target
        ) == pytest.approx(expected)
    found = metrics.get_scorer("concordance_index", endpoint=endpoint)(model, table, target)
    assert found == pytest.approx(metrics.concordance_index(event, table["z"]))


def test_panel_concordance_orders_subjects_by_their_rates():
    target = PanelCounts.from_arrays([[2], [4], [1], [3]], [[2], [2], [3], [3]], cumulative=True)
    assert metrics.concordance_index(target, [1, 2, 4, 3]) == pytest.approx(4 / 5)
