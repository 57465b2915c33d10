"""Every model against R on the bundled data, so that any clone can check it.

The numbers come from R 4.2.2 with icenReg 2.0.16, survival 3.5-3, msm 1.7, spef 1.0.9, lme4 1.1,
MASS 7.3 and coarseDataTools 0.6, and from flexsurv 2.3.2 and flexsurvcure 1.3.3, on what the
loaders return.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.util import Surv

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
    TransformationIC,
    Turnbull,
)
from icsurv.datasets import (
    load_bladder_tumors,
    load_breast_cosmesis,
    load_heart_transplant,
    load_heart_transplant_visits,
    load_psoriatic_arthritis,
)
from oracles.corrections import as_if_many_clusters

# ic_sp(cbind(left, right) ~ ., B = c(0, 1)). Its odds are those of survival, so they are negated.
COX = -310.10102728, [0.75785907, -0.47493527, -0.72088626]
ODDS = -308.86979463, [1.13675918, -0.63217693, -0.84684326]
# survreg(Surv(left, right, type = "interval2") ~ ., dist = ...)
SURVREG = {
    "weibull": (
        -359.55177748,
        [-0.6138727, 0.3714932, 0.5430302],
        [0.1970116, 0.2100166, 0.3416569],
    ),
    "exponential": (
        -363.01303795,
        [-0.7748566, 0.5068380, 0.7198616],
        [0.2395703, 0.2599858, 0.4262757],
    ),
    "loglogistic": (
        -358.6485581,
        [-0.7104893, 0.4103923, 0.5422699],
        [0.2164316, 0.2042218, 0.3168748],
    ),
    "lognormal": (
        -361.03649535,
        [-0.7553278, 0.4279444, 0.3129500],
        [0.2300632, 0.2119352, 0.3048952],
    ),
}


def assert_matches(model, log_likelihood, coef=None, errors=None, atol=1e-6):
    if log_likelihood is not None:
        assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-6)
    if coef is not None:
        assert_allclose(model.coef_, coef, rtol=0, atol=atol)
    if errors is not None:
        assert_allclose(model.standard_errors_, errors, rtol=1e-5)


def test_turnbull_matches_ic_np():
    assert_matches(Turnbull().fit(*load_psoriatic_arthritis()), -317.5623202)


@pytest.mark.parametrize(
    ("model", "peer"),
    [(CoxPHIC(), COX), (TransformationIC(), ODDS), (CoxnetIC(alphas=[1e-7], baseline="step"), COX)],
    ids=["Cox", "odds", "lasso"],
)
def test_step_regressions_match_ic_sp(model, peer):
    assert_matches(model.fit(*load_psoriatic_arthritis()), *peer, atol=1e-4)


def test_stumps_on_binary_columns_approach_ic_sp():
    model = GradientBoostingIC(
        baseline="step", max_depth=1, learning_rate=0.5, early_stopping=False
    )
    assert model.fit(*load_psoriatic_arthritis()).log_likelihood_ == pytest.approx(COX[0], abs=0.01)


@pytest.mark.parametrize("distribution", SURVREG)
def test_parametric_models_match_survreg(distribution):
    model = ParametricIC(distribution).fit(*load_psoriatic_arthritis())
    assert_matches(model, *SURVREG[distribution])


def test_one_additive_group_is_ic_np_within_each():
    X, y = load_psoriatic_arthritis()
    assert_matches(CoxAalenIC(additive=0).fit(X[["high_effusion"]], y), -291.73039059)


def test_cox_aalen_on_deaths_matches_coxph():
    """coxph(Surv(time, death) ~ age + donor_age + strata(female), ties = "breslow")"""
    X, y = load_heart_transplant()
    model = CoxAalenIC(additive="female").fit(X, Surv.from_arrays(y["death"], y["time"]))
    assert_matches(model, None, [0.02945066, 0.01112303], [0.006951403, 0.005853023])


def test_a_constant_additive_hazard_is_the_difference_of_survregs_rates():
    X, y = load_psoriatic_arthritis()
    model = AdditiveHazardsIC(knots=[]).fit(X[["high_effusion"]], y)
    assert_matches(model, -366.22444022, [0.03073038], [0.01168794])


def test_constant_transition_rates_match_msm():
    """msm(state ~ when, deathexact = 3, covariates = ~ age + donor_age + female)"""
    coef = [
        [-0.0066059, 0.0639902, -0.0005127],
        [0.0210881, 0.0228520, -0.0151413],
        [-0.5136122, 0.3653889, 0.5256749],
    ]
    errors = [
        [0.00623400, 0.01874181, 0.00894266],
        [0.00598197, 0.01046789, 0.00857953],
        [0.2505744, 0.3594409, 0.3013208],
    ]
    model = IllnessDeathSieve(knots=[]).fit(*load_heart_transplant())
    assert_matches(model, -1499.788002, np.transpose(coef), np.transpose(errors))


@pytest.mark.parametrize(
    ("method", "peer"),
    [
        ("likelihood", (-531.75485485, [0.2069086, -0.0355308, 0.0664309, -0.7972325])),
        ("pseudo", (2146.96610585, [0.1445934, -0.0450176, 0.1951463, -0.6880689])),
    ],
)
def test_panel_counts_match_spef(method, peer):
    """panelReg(method = "AEE" or "MPL"), with each criterion evaluated at its estimates."""
    assert_matches(PanelCountMean(method=method).fit(*load_bladder_tumors()), *peer, atol=1e-4)


STATES = ["well", "mild", "severe", "dead"]
ONWARD = [("well", "mild"), ("mild", "severe"), *((state, "dead") for state in STATES[:3])]
BACK = [("mild", "well"), ("severe", "mild")]


def four_states(**options):
    visits = load_heart_transplant_visits().assign(first=lambda own: ~own["patient"].duplicated())
    names = {"subject": "patient", "time": "years", "state": "state"}
    return MultiStateSurv.from_visits(visits, exact="dead", **names, **options)


def test_four_states_match_msm():
    """msm(state ~ years, deathexact = 4, covariates = list("1-2" = ~ donor_age))"""
    without = {pair: [] for pair in ONWARD[1:] + BACK}
    model = MultiStateIC(ONWARD + BACK, transitions=without)
    assert_matches(model.fit(*four_states(covariates="donor_age")), -1974.682466)
    found = model.summary().iloc[0, :2].to_numpy()
    assert_allclose(found, [0.02399003, 0.00535101], rtol=1e-3)
    chances = model.predict_state_probabilities(pd.DataFrame({"donor_age": [30]}), [5])[0, 0]
    expected = [0.5161901, 0.1401846, 0.0920433, 0.2515820]
    assert_allclose(pd.Series(chances, model.states_)[STATES], expected, atol=1e-5)


def test_a_death_that_is_typed_as_an_entry_matches_msm():
    """msm(state ~ years, obstype = ifelse(state == 4, 3, 1))"""
    visits = load_heart_transplant_visits()
    visits["how"] = np.where(visits["state"] == "dead", "entry", "visit")
    names = {"subject": "patient", "time": "years", "state": "state"}
    _, y = MultiStateSurv.from_visits(visits, observed="how", **names)
    assert_matches(MultiStateIC(ONWARD + BACK).fit(None, y), -1984.3989406)


def test_an_empty_lasso_of_states_matches_msm():
    """msm(state ~ years, deathexact = 4), which is the end of the lasso's path."""
    X, y = four_states(covariates="female")
    options = {"graph": ONWARD + BACK, "baseline": "constant"}
    assert_matches(CoxnetIC(alphas=[1e3], **options).fit(X, y), -1984.3989406)


def test_misclassified_states_match_msm():
    """msm(state ~ years, deathexact = 4, obstrue = first, ematrix = ...)"""
    errors = ONWARD[:2] + BACK
    model = MultiStateIC(ONWARD, misclassification=dict.fromkeys(errors))
    assert_matches(model.fit(*four_states(certain="first")), -1966.868951)
    found = [model.misclassification_.loc[pair] for pair in errors]
    assert_allclose(found, [0.0269061, 0.0631728, 0.1749099, 0.1151001], atol=1e-5)


@pytest.mark.parametrize(
    ("frailty", "coef", "errors", "variance"),
    [
        ("gamma", [0.35982178, -1.14050176], None, 2.85651273),
        ("lognormal", [0.44936888, -1.01465682], [0.11625142, 0.46184003], 3.45013278),
    ],
)
@as_if_many_clusters
def test_frailties_match_mixed_poisson_models(frailty, coef, errors, variance):
    """glm.nb, and glmer(nAGQ = 60), of total ~ number + thiotepa + offset(log(time))"""
    X, y = load_bladder_tumors()
    last = ([own[-1:] for own in y[field]] for field in ("times", "counts"))
    model = PanelCountMean(baseline="sieve", knots=[], frailty=frailty)
    model.fit(X[["number", "thiotepa"]], PanelCounts.from_arrays(*last, cumulative=True))
    assert_matches(model, None, coef, errors)
    assert model.frailty_variance_ == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize(
    ("distribution", "peer"),
    [
        ("gamma", (-361.8431103, [-0.6660262], [0.19441358])),
        ("gengamma", (-361.4978166, [-0.7193238], [0.21303814])),
    ],
)
def test_gammas_match_flexsurv(distribution, peer):
    """flexsurvreg(Surv(left, right, type = "interval2") ~ high_effusion). A rate's is negated."""
    X, y = load_psoriatic_arthritis()
    assert_matches(ParametricIC(distribution).fit(X[["high_effusion"]], y), *peer)


def test_a_cured_share_matches_flexsurvcure():
    X, y = load_psoriatic_arthritis()
    with pytest.warns(UserWarning, match="too short to tell a cured share"):
        model = ParametricIC(cure=True).fit(None, y[X["high_effusion"] == 0])
    assert_matches(model, -290.8778679)
    expected = [[3.2910446, 0.3140937], [-0.3529551, 0.1264111], [-1.8840602, 1.9313032]]
    assert_allclose(model.summary().iloc[:, :2], expected, atol=1e-4)


def test_deadlines_match_flexsurv_and_windows_match_coarse_data_tools():
    """flexsurvreg(rtrunc = 60), and dic.fit with EL = 0 and ER = 3, on those with an event."""
    X, y = load_breast_cosmesis()
    X, y = (own[np.isfinite(y["right"])] for own in (X, y))
    truncated = IntervalSurv.from_arrays(y["left"], y["right"], deadline=np.full(len(y), 60))
    assert_matches(ParametricIC().fit(X, truncated), -109.7915644, [0.0694036], [0.16395197])
    y = y[y["left"] < y["right"]]
    windows = IntervalSurv.from_windows(np.zeros(56), np.full(56, 3), y["left"], y["right"])
    model = ParametricIC("lognormal").fit(None, windows)
    assert_matches(model, -42.59402429 - 56 * np.log(3))  # dic.fit does not divide by the width
    found = model.predict_quantile(None, [0.05, 0.5, 0.95])[0]
    assert_allclose(found, [4.684, 14.720, 46.255], atol=1e-3)
