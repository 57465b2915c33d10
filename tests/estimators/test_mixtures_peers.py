"""Frailty, cure, truncation and windows against R's packages, from the default starts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxPHIC, IntervalSurv, ParametricIC
from oracles.corrections import as_if_many_clusters
from oracles.designs import shared

DOSES = ["low", "medium", "high"]


def read(name):
    entry = json.loads(shared("reference/next_models.json").read_text())[name]
    table = pd.read_csv(shared(f"data/{entry['data']}"))
    if "severity" in table:
        table = table.assign(sev=table["severity"] - 7, age10=(table["age"] - 70) / 10)
    return entry, entry["recomputed"], table


def target(table, **options):
    return IntervalSurv.from_arrays(table["left"], table["right"], **options)


def assert_same_curves(model, entry, columns):
    for peer in entry["predictions"]:
        row = pd.DataFrame([peer["covariates"]])[columns] if columns else None
        assert_allclose(
            model.predict_survival_function(row, times=peer["t"])[0], peer["survival"], rtol=1e-4
        )
        assert_allclose(
            model.predict_hazard_function(row, times=peer["t"])[0], peer["hazard"], rtol=1e-3
        )


@pytest.mark.parametrize(
    ("name", "distribution", "frailty"),
    [
        ("lme4_areds_exponential", "exponential", "lognormal"),
        ("no_peer_areds_weibull_lognormal", "weibull", "lognormal"),
        ("frailtypack_areds_weibull_gamma", "weibull", "gamma"),
    ],
)
@as_if_many_clusters
def test_parametric_frailties(name, distribution, frailty):
    _, best, table = read(name)
    model = ParametricIC(distribution, cluster="id", frailty=frailty).fit(
        table[["sev", "age10", "id"]], target(table)
    )
    estimate, error = best["estimate"], best["se"]
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=1e-5)
    found = -np.append(model.intercept_, model.coef_) / model.scale_
    assert_allclose(found, [estimate[key] for key in ("intercept", "sev", "age10")], atol=1e-4)
    key, power = ("log_variance", 1) if frailty == "gamma" else ("log_sigma", 2)
    assert np.log(model.frailty_variance_) == pytest.approx(power * estimate[key], abs=1e-4)
    assert model.frailty_variance_error_ / model.frailty_variance_ == pytest.approx(
        power * error[key], rel=1e-3
    )
    if distribution == "exponential":
        assert_allclose(model.standard_errors_, [error["sev"], error["age10"]], rtol=1e-3)
    else:
        assert model.log_scale_error_ == pytest.approx(error["log_shape"], rel=1e-3)


@as_if_many_clusters
def test_a_step_baseline_with_a_frailty_matches_lme4():
    _, best, table = read("lme4_rats_grouped")
    model = CoxPHIC(cluster="litter", frailty="lognormal").fit(
        table[["rx", "litter"]], target(table)
    )
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=2e-6)
    assert model.coef_[0] == pytest.approx(best["estimate"]["rx"], abs=1e-4)
    assert model.standard_errors_[0] == pytest.approx(best["se"]["rx"], rel=1e-3)
    assert np.log(model.frailty_variance_) / 2 == pytest.approx(
        best["estimate"]["log_sigma"], abs=1e-4
    )
    jumps = np.diff(model.cumulative_regression_functions([0, 60, 75, 90, 104])["baseline"])
    assert_allclose(np.log(jumps), [best["estimate"][f"period{k}"] for k in range(1, 5)], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("areds_gamma", ["sev", "age10"]),
        ("cosmesis_gamma", ["chemo"]),
        ("cosmesis_gengamma", ["chemo"]),
    ],
)
def test_gammas_match_flexsurv(name, columns):
    entry, best, table = read(f"flexsurv_{name}")
    model = ParametricIC(name.split("_")[1]).fit(table[columns], target(table))
    sign = 1 if name.endswith("gengamma") else -1
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=1e-6)
    assert_allclose(sign * model.coef_, [best["estimate"][key] for key in columns], atol=1e-4)
    assert_allclose(model.standard_errors_, [best["se"][key] for key in columns], rtol=1e-3)
    if sign == 1:
        assert_allclose(
            [model.shape_, model.shape_error_], [best["estimate"]["Q"], best["se"]["Q"]], rtol=1e-4
        )
    assert_same_curves(model, entry, columns)


@pytest.mark.parametrize("name", ["exact_gamma", "interval_gamma", "interval_weibull"])
def test_right_truncation_matches_flexsurv(name):
    entry, best, table = read(f"flexsurv_kids_rtrunc_{name}")
    table = table.assign(left=table["right"]) if name.startswith("exact") else table
    model = ParametricIC(name.split("_")[1]).fit(None, target(table, deadline=table["rtrunc"]))
    power = 2 if name.endswith("gamma") else 1
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=1e-6)
    assert -power * np.log(model.scale_) == pytest.approx(best["estimate"]["shape"], abs=1e-4)
    assert power * model.log_scale_error_ == pytest.approx(best["se"]["shape"], rel=1e-3)
    assert_same_curves(model, entry, [])


@pytest.mark.parametrize("distribution", ["weibull", "gamma"])
def test_truncation_without_a_finite_estimate_says_so(distribution):
    table = pd.read_csv(shared("data/aids_transfusion.csv"))
    with pytest.warns(
        ConvergenceWarning, match="Under these deadlines there is no finite estimate"
    ):
        model = ParametricIC(distribution).fit(None, target(table, deadline=table["rtrunc"]))
    assert not model.converged_


@pytest.mark.parametrize("latency", [False, True])
def test_a_cured_share_matches_flexsurvcure(latency):
    entry, best, table = read("flexsurvcure_hemophilia_weibull" + "_latency" * latency)
    model = ParametricIC(cure=latency or {"timing": []}).fit(table[DOSES], target(table))
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=1e-6)
    keys = [f"scale({key})" for key in DOSES] * latency + DOSES
    assert model.summary().index.tolist() == DOSES * latency + [f"cure: {key}" for key in DOSES]
    assert_allclose(model.summary()["coef"], [entry["working"][key] for key in keys], atol=1e-4)
    assert_allclose(
        model.summary()["standard_error"], [entry["working_se"][key] for key in keys], rtol=1e-3
    )
    share, lower, _ = np.ravel(model.predict_cure_probability(0 * table[DOSES][:1], level=0.95))
    assert share == pytest.approx(entry["natural"]["theta"], abs=1e-5)
    reach = np.log(share / (1 - share) * (1 - lower) / lower)
    assert reach / 1.959964 == pytest.approx(entry["working_se"]["theta"], rel=1e-3)
    assert_same_curves(model, entry, DOSES)


@pytest.mark.parametrize("distribution", ["gamma", "lognormal", "weibull"])
def test_windows_match_coarse_data_tools(distribution):
    entry, best, table = read(f"dic_flu_a_{distribution}")
    model = ParametricIC(distribution).fit(
        None, IntervalSurv.from_windows(*table[["EL", "ER", "SL", "SR"]].to_numpy().T)
    )
    assert model.log_likelihood_ == pytest.approx(best["loglik_as_probability"], abs=1e-6)
    assert_allclose(
        model.predict_quantile(None, [0.05, 0.5, 0.95])[0],
        list(entry["quantiles"].values()),
        rtol=1e-4,
    )
