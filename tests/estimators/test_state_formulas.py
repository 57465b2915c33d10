"""Weibull and Gompertz rates in MultiStateIC, against published fits and plain integration."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from sklearn.exceptions import ConvergenceWarning

from icsurv import (
    CoxPHIC,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    ParametricIC,
    simulation,
    stats,
)
from icsurv.datasets import load_breast_cosmesis, load_heart_transplant_visits
from icsurv.exceptions import ExtrapolationWarning
from oracles import plain_clocks
from oracles.designs import shared
from oracles.differences import assert_derivatives
from oracles.plain_states import CAV, four_states, generator

ONWARD = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
NAMES = {"subject": "id", "time": "time", "state": "state"}


def transplants(worst=False, merged=None, **options):
    table = load_heart_transplant_visits().rename(columns={"patient": "id", "years": "time"})
    table["state"] = table["state"].cat.codes + 1
    if worst:
        table["state"] = table.groupby("id")["state"].cummax().replace(merged or {})
    return MultiStateSurv.from_visits(table, **NAMES, exact=table["state"].max(), **options)


def usual_form(model):
    """The effects, then each rate's a, then its b or log k: exp(a + b t), or exp(a) k t^(k-1)."""

    def converted(fitted):
        values = stats.parameters(fitted)[0]
        shapes, zeros = values.filter(like="shape").to_numpy(), np.zeros((1, fitted.coef_.shape[1]))
        row = pd.DataFrame(zeros, columns=fitted.feature_names_in_) if zeros.size else None
        at_1 = np.log(fitted.predict_hazard_function(row, times=[1])[0, 0])
        return np.r_[values[: -2 * len(shapes)], at_1 - shapes, shapes]

    table = stats.limits(model, converted)
    return table["estimate"].to_numpy(), table["standard_error"].to_numpy()


def assert_published(model, log_likelihood, estimates, errors):
    found, found_errors = usual_form(model)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.02)
    assert_allclose((found - estimates) / errors, 0, atol=0.05)
    assert_allclose(found_errors, errors, rtol=0.02)


def test_gompertz_rates_match_nhm():
    X, y = transplants(covariates=["female"])
    model = MultiStateIC(CAV, baseline="gompertz", transitions={own: [] for own in CAV[1:]}).fit(
        X, y
    )
    a = [-2.2813, -2.7371, -0.7473, -1.0074, -3.7568, -2.5547, -2.1387]
    b = [0.10249, -0.26526, -0.12011, -0.03829, 0.22890, 0.12643, 0.10398]
    of_a = [0.1361, 0.2185, 0.3654, 0.2367, 0.6933, 0.7448, 0.4398]
    of_b = [0.02194, 0.14837, 0.06355, 0.04640, 0.06112, 0.11272, 0.06163]
    assert_published(model, -1936.1072, [-0.5786, *a, *b], [0.2293, *of_a, *of_b])
    man = pd.DataFrame({"female": [0]})
    found = model.predict_state_probabilities(man, [10], start=5, state=2)[0, 0]
    assert_allclose(found, [0.19216, 0.19391, 0.13917, 0.47476], atol=1e-4)
    years, lower, upper = model.predict_restricted_mean_times(man, [10], level=0.95)
    assert_allclose(years[0, 0], [5.6901, 1.3552, 0.7547, 2.1999], atol=1e-3)
    assert_allclose((upper - lower)[0, 0] / 3.92, [0.1528, 0.0863, 0.0774, 0.1377], rtol=0.02)


def test_weibull_rates_with_poles_at_0_match_nhm():
    model = MultiStateIC(ONWARD, baseline="weibull").fit(*transplants(worst=True))
    a, log_k = (
        [-2.9053, -2.5895, 0.1098, -7.1371, -2.8319],
        [0.3074, -0.6396, -0.8348, 1.0668, 0.4204],
    )
    errors = [0.1536, 0.1308, 0.5936, 2.5215, 0.7835, 0.05635, 0.1154, 0.3639, 0.3269, 0.1817]
    assert_published(model, -1712.7225, a + log_k, errors)
    found = model.predict_state_probabilities(None, [1, 10])[0]
    expected = [[0.87828, 0.03909, 0.01106, 0.07158], [0.22175, 0.18227, 0.11130, 0.48468]]
    assert_allclose(found, expected, atol=2e-4)


def test_healthy_life_expectancies_in_paquid():
    entry = json.loads(shared("reference/rates_and_values.json").read_text())["gompertz_paquid"]
    X, y = MultiStateSurv.from_visits(
        pd.read_csv(shared("data/paquid_visits.csv")),
        **NAMES | {"time": "age"},
        exact=3,
        partly_known={99: [1, 2]},
        covariates=["certif", "male"],
    )
    model = MultiStateIC([(1, 2), (1, 3), (2, 3)], baseline="gompertz").fit(X, y)
    estimates, errors = (np.array(entry["parameters"][own]) for own in ("estimate", "se"))
    assert model.log_likelihood_ == pytest.approx(entry["loglik"], abs=0.02)
    assert_allclose((model.coef_.T.ravel() - estimates[6:]) / errors[6:], 0, atol=0.05)
    assert_allclose(model.standard_errors_.T.ravel(), errors[6:], rtol=0.02)
    man = pd.DataFrame({"certif": [1], "male": [1]})
    for age in (70, 90):
        expected = entry["predictions"]["e11_e12_e22_man_with_certificate"][f"age_{age}"]
        well, ill = (model.predict_lifetime(man, start=age, state=s, level=0.95) for s in (1, 2))
        table = pd.concat([well[1:3], ill[2:3]])
        assert_allclose(table["estimate"], expected["estimate"], rtol=1e-3)
        spread = np.log(table["upper"] / table["lower"]) / 3.92 * table["estimate"]
        assert_allclose(spread, expected["se"], rtol=0.02)


def test_one_move_is_the_weibull_regression():
    X, y = load_breast_cosmesis()
    y = y[keep := y["left"] != y["right"]]
    cause = np.where(np.isfinite(y["right"]), "worse", None)
    states = MultiStateSurv.from_competing_risks(y["left"], y["right"], cause)
    model, plain = (
        MultiStateIC(baseline="weibull").fit(X[keep], states),
        ParametricIC().fit(X[keep], y),
    )
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-7)
    found, expected = (own.predict_quantile(X[:1], 0.3, level=0.9) for own in (model, plain))
    assert_allclose(found[0], expected[0], rtol=1e-6)


@pytest.fixture(scope="module")
def ageing():
    table = four_states(400, delayed=True, trend=lambda t: np.exp(np.outer(t - 12, [0.1] * 7)))[0]
    return table.assign(site=table["id"] % 2, time=5 * table["time"])


MIXED = {(1, 2): "gompertz", (1, 4): "weibull", (2, 3): "sieve", (3, 4): "gompertz"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"misclassification": {(1, 2): None, (2, 1): 0.1}}])
def test_derivatives_match_finite_differences(ageing, options):
    table = ageing[ageing["id"] < 40]
    table = table.assign(x1=table["x1"] + np.sin(table["time"]))
    X, y = MultiStateSurv.from_visits(
        table, **NAMES, exact=4, covariates=["x0", "site"], time_varying="x1"
    )
    model = MultiStateIC(
        CAV,
        baseline=MIXED,
        strata="site",
        time_effects={"x0": [15]},
        max_iter=1,
        alpha=1,
        **options,
    )
    rng = np.random.default_rng(0)
    solved = model._refit(X, y, rng.integers(1, 4, len(y)))[1]
    objective, p = solved.fit.objective, len(solved.fit.point.coef)
    here = np.append(rng.normal(0, 0.1, p), rng.uniform(1, 3, objective.size))
    assert_derivatives(objective, here, rng.normal(0, 1e-6, (4, len(here))), atol=1e-11)


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.IcsurvWarning")
def test_formulas_beside_pieces_have_the_likelihood_of_short_steps(ageing):
    table = ageing[ageing["id"] < 200]
    X, y = MultiStateSurv.from_visits(table, **NAMES, exact=4, covariates=["x0"])
    model = MultiStateIC(CAV, baseline=MIXED, knots={(2, 3): [15]}, shared="x0").fit(X, y)
    grid = np.linspace(0, 60, 2401)
    curves = model.predict_cumulative_intensities(0 * X[:1], grid)[0]
    terms = plain_clocks.log_likelihoods(
        table.assign(state=table["state"] - 1),
        np.subtract(CAV, 1),
        [False] * len(CAV),
        lambda h, times: np.interp(times, grid, curves[:, h]),
        np.exp(table[["x0"]].to_numpy() @ model.coef_.T),
        [3],
        np.eye(4)[table["state"] - 1],
        n_steps=16,
    )
    assert model.log_likelihood_ == pytest.approx(terms.sum(), abs=0.3)


def test_calendar_years_need_no_centring(ageing):
    def fitted(origin):
        table = ageing.assign(time=ageing["time"] + origin)
        X, y = MultiStateSurv.from_visits(table, **NAMES, exact=4, covariates=["x0"])
        model = MultiStateIC(CAV, baseline={(1, 2): "gompertz", (2, 3): "gompertz"}).fit(X, y)
        chances = model.predict_state_probabilities(
            X[:1], [origin + 30], start=origin + 5, level=0.9
        )
        return np.r_[model.log_likelihood_, model.coef_.ravel(), np.ravel(chances)]

    assert_allclose(fitted(1990), fitted(0), atol=1e-3)


def test_the_unit_of_time_does_not_move_the_steps():
    table, pairs = plain_clocks.relapsing_table(200, n_visits=5), plain_clocks.RELAPSING.pairs

    def fitted(unit):
        rescaled = table.assign(time=table["time"] * unit)
        X, y = MultiStateSurv.from_visits(rescaled, **NAMES, exact=2, covariates="z")
        model = MultiStateIC(pairs, baseline="weibull", shared="z").fit(X, y)
        chances = model.predict_state_probabilities(X[:1], [unit], state=1)
        checks = stats.diagnose(model, X, y).query("check == 'time_in_state'")
        return np.r_[model.coef_.ravel(), chances.ravel(), checks["p_value"]]

    assert_allclose(fitted(365.25), fitted(1), atol=1e-6)


@pytest.fixture(scope="module")
def mixed():
    X, y = transplants(covariates=["female"])
    kinds = {(1, 2): "weibull", (1, 4): "gompertz", (2, 4): "gompertz", (3, 4): "gompertz"}
    return MultiStateIC(CAV, baseline=kinds, shared="female").fit(X, y), X[:1]


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_the_formulas_hold_past_the_data(mixed):
    model, row = mixed

    grid = np.geomspace(2, 45, 2000)
    logs = CubicSpline(grid, np.log(model.predict_hazard_function(row, times=grid)[0]))

    def change(time, values):
        return np.append(values[:4] @ generator(CAV, model.states_, np.exp(logs(time))), values[:4])

    solved = solve_ivp(
        change, (2, 45), np.eye(8)[0], t_eval=[6, 45], method="LSODA", rtol=1e-7, atol=1e-10
    ).y.T
    assert_allclose(
        model.predict_state_probabilities(row, [6, 45], start=2)[0], solved[:, :4], atol=2e-5
    )
    assert_allclose(
        model.predict_restricted_mean_times(row, [6, 45], start=2)[0], solved[:, 4:], rtol=2e-4
    )
    table = model.predict_lifetime(row, start=2, level=0.95)
    assert table["estimate"].iloc[0] == pytest.approx(solved[1, 4:7].sum(), rel=1e-3)
    by_differences = stats.limits(
        model, lambda own: own.predict_lifetime(row, start=2)["estimate"][:1]
    )
    written = np.log(table["upper"] / table["lower"]) / (2 * 1.959964) * table["estimate"]
    assert by_differences["standard_error"].iloc[0] == pytest.approx(written.iloc[0], rel=1e-3)


def test_simulated_paths_follow_the_formulas(mixed):
    model, row = mixed
    table = simulation.simulate(
        model, row.loc[row.index.repeat(20_000)].reset_index(drop=True), [12], random_state=0
    )
    found = table.groupby("subject")["state"].last().value_counts(normalize=True).sort_index()
    assert_allclose(found, model.predict_state_probabilities(row, [12])[0, 0], atol=0.012)


def test_a_falling_gompertz_rate_leaves_some_who_never_move():
    rng = np.random.default_rng(0)
    with np.errstate(invalid="ignore"):  # the rate is exp(-t), so 37% never fail
        failure = np.nan_to_num(-np.log1p(-rng.exponential(size=2000)), nan=np.inf)
    y = MultiStateSurv.from_competing_risks(
        np.minimum(failure, 3),
        np.where(failure < 3, failure, np.inf),
        np.where(failure < 3, "gone", None),
    )
    model = MultiStateIC(baseline="gompertz").fit(None, y)
    table = model.predict_lifetime(level=0.95).loc[0]
    assert table.loc["life_expectancy", "estimate"] == np.inf
    risk = table.loc["lifetime_risk_of_gone"]
    assert risk["lower"] < 1 - np.exp(-1) < risk["upper"] < risk["lower"] + 0.05
    assert 0.01 < risk["extrapolated"] < 0.06
    assert model.predict_quantile(None, 0.8)[0, 0] == np.inf


def test_a_sure_end_has_sure_limits(mixed):
    model, row = mixed
    assert model.predict_lifetime(row, level=0.95)["lower"].iloc[-1] > 0.999


def test_a_shape_that_the_data_cannot_tell_is_named():
    failed = np.arange(100) < 40
    y = MultiStateSurv.from_competing_risks(
        2.0 * ~failed, np.where(failed, 2, np.inf), np.where(failed, "gone", None)
    )
    with pytest.warns(ConvergenceWarning, match="do not determine the shape of"):
        MultiStateIC(baseline="weibull").fit(None, y)


def test_a_weibull_move_at_time_0_is_refused():
    y = MultiStateSurv.from_competing_risks([0, 1, 2], [0, 1, 3], ["a", "a", "a"])
    with pytest.raises(ValueError, match="after no time at all"):
        MultiStateIC(baseline="weibull").fit(None, y)


@pytest.mark.parametrize("kind", [CoxPHIC, MultiStateIC])
def test_the_share_past_the_data_is_that_of_the_rows_own_stratum(kind):
    rng, end = np.random.default_rng(0), np.tile([1.0, 3.0], 500)
    death = rng.weibull(1.5, 1000) * 3
    left, right = np.minimum(death, end), np.where(death < end, death, np.inf)
    y = MultiStateSurv.from_competing_risks(left, right, np.where(death < end, "dead", None))
    X = pd.DataFrame({"end": end})
    model = kind(baseline="weibull", strata="end")
    model.fit(X, y if kind is MultiStateIC else IntervalSurv.from_arrays(left, right))
    with warnings.catch_warnings(action="ignore"):
        years = stats.predict_table(model, X[:1], "value", [1, 2.5], values={"event-free": 1})
    share = 1 - years["estimate"][0] / years["estimate"][1]
    with pytest.warns(ExtrapolationWarning, match=f"{share:.1%} of the value rests"):
        stats.predict_table(model, X[:1], "value", [2.5], values={"event-free": 1})
