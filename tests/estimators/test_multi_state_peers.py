"""MultiStateIC against R's msm 1.8.2, and against the models that it contains."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxPHIC, IllnessDeathSieve, MultiStateIC, MultiStateSurv, stats
from icsurv.datasets import load_heart_transplant_visits
from icsurv.metrics import get_scorer
from oracles import plain_illness_death
from oracles.designs import shared, simulate
from oracles.plain_states import CAV

ONWARD = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
CHAIN, PSOR = [(1, 2), (2, 3), (3, 4)], {"time_varying": ["ollwsdrt", "hieffusn"]}
TESTS = {"certain": "firstobs", "covariates": ["sex", "dage10"]}
GROUPS = [[(1, 2), (2, 3)], [(1, 4), (2, 4), (3, 4)], [(2, 1), (3, 2)]]
# For each entry: the builder's options, and the model's.
CASES = {
    "bos_exact": (
        {"exact": True},
        {"graph": [(1, 2), (1, 5), (2, 3), (2, 5), (3, 4), (3, 5), (4, 5)]},
    ),
    "cav_age": ({"exact": 4, "time_varying": "age10"}, {}),
    "cav_censored_last": (
        {"exact": 4, "state": "state_cens_last", "partly_known": {99: [1, 2, 3]}},
        {},
    ),
    "cav_censored_mid": ({"exact": 4, "state": "state_coarse", "partly_known": {23: [2, 3]}}, {}),
    "cav_death_at_visits": ({}, {}),
    "cav_sex_constrained": ({"exact": 4, "covariates": "sex"}, {"shared": {"sex": GROUPS}}),
    "cav_sex_death_at_visits_limit": ({"covariates": "sex"}, {}),
    "cav_sex_limit": ({"exact": 4, "covariates": "sex"}, {}),
    "psor_constrained": (
        PSOR,
        {"graph": CHAIN, "shared": {"hieffusn": CHAIN, "ollwsdrt": CHAIN[:2]}},
    ),
    "psor_free": (PSOR, {"graph": CHAIN}),
    "psor_null": ({}, {"graph": CHAIN}),
    "four_state_sim": ({"exact": 4, "covariates": ["x1", "x2", "x3"]}, {}),
    "cav_misclassified": (
        {"exact": 4, "certain": "firstobs"},
        {"graph": ONWARD, "misclassification": dict.fromkeys([(1, 2), (2, 1), (2, 3), (3, 2)])},
    ),
    "tests_estimated": (
        TESTS,
        {"graph": [(1, 2)], "misclassification": {(1, 2): None, (2, 1): None}},
    ),
    "tests_fixed": (TESTS, {"graph": [(1, 2)], "misclassification": {(1, 2): 0.03, (2, 1): 0.15}}),
}


def fit_entry(name, building, options):
    entry = json.loads(shared("reference/next_models.json").read_text())[f"msm_{name}"]
    table = pd.read_csv(shared(f"data/{entry['data']}"))
    if "positive" in table:
        table["state"] = table["positive"] + 1
    if building is PSOR:
        table = table.dropna()
    X, y = MultiStateSurv.from_visits(
        table, **{"subject": "id", "time": "time", "state": "state"} | building
    )
    model = MultiStateIC(**{"graph": CAV} | options)
    if name.endswith("limit"):
        with pytest.warns(ConvergenceWarning, match=r"effect of 'sex on \(2, 4\)' has no finite"):
            return entry, model.fit(X, y), X, y
    return entry, model.fit(X, y), X, y


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings(r"ignore:For some rows, the rate of \(2, 4\) rests on the effect")
def test_fits_and_predictions_match_msm(name):
    entry, model, X, y = fit_entry(name, *CASES[name])
    assert model.converged_ != name.endswith("limit")
    best = entry["recomputed"]
    assert model.log_likelihood_ == pytest.approx(best["loglik"], abs=2e-6)
    keys, zero = [f"{a}>{b}" for a, b in model.graph_], pd.DataFrame(0.0, [0], X.columns)
    rate, lower, _ = np.log(
        model.predict_hazard_function(zero, times=model.unique_times_[9:10], level=0.95)
    )[:, 0, 0]
    assert_allclose(rate, [best["estimate"]["log_rate"][key] for key in keys], atol=1e-4)
    assert_allclose(
        (rate - lower) / 1.959964, [best["se"]["log_rate"][key] for key in keys], rtol=1e-3
    )
    for j, column in enumerate(X):
        assert np.isfinite(model.standard_errors_[:, j]).sum() == len(keys) - name.endswith("limit")
        for h, key in enumerate(keys):
            if np.isfinite(model.standard_errors_[h, j]):
                assert model.coef_[h, j] == pytest.approx(
                    entry.get("coef", best["estimate"])[column][key], abs=1e-4
                )
                assert model.standard_errors_[h, j] == pytest.approx(
                    entry.get("coef_se", best["se"])[column][key], rel=1e-3
                )

    for peer in entry.get("predictions", []):
        row, time, states = zero.assign(**peer["covariates"] or {}), [peer["t"]], model.states_
        for key, method in [
            ("pmatrix", model.predict_state_probabilities),
            ("ppass_by_t", model.predict_cumulative_incidence),
        ]:
            assert_allclose(
                [method(row, time, state=own)[0, 0] for own in states], peer[key], atol=2e-5
            )
        stay, lower, _ = np.array(model.predict_sojourn_times(row, level=0.95))[:, 0, :-1]
        assert_allclose(stay, peer["sojourn"], rtol=1e-4)
        assert_allclose(
            stay * np.log(stay / lower) / 1.959964, np.atleast_1d(peer["sojourn_se"]), rtol=2e-3
        )
        within, ever = model.predict_restricted_mean_times(row, [*time, np.inf])[0]
        assert_allclose(within, peer["totlos_from_1_to_t"], rtol=1e-4)
        assert_allclose(ever, np.append(peer["totlos_from_1_forever"], np.inf), rtol=1e-4)

    if "misc_logit_se" in entry and "fixed" not in name:
        assert_allclose(model.misclassification_, entry["ematrix"], atol=1e-5)
        # Where a state has one error, its standard error follows from that of the logit.
        value, error = model.misclassification_summary().iloc[0, :2]
        assert error / (value * (1 - value)) == pytest.approx(
            entry["misc_logit_se"]["1>2"], rel=1e-3
        )
    decoded = model.decode(X, y)
    for subject, peer in entry.get("decoding", {}).items():
        own = decoded.loc[int(subject)]
        assert_allclose(own[model.states_], peer["posterior_recomputed"], atol=1e-4)


def test_piecewise_rates_match_msm():
    entry, model, _, _ = fit_entry("cav_pci", {"exact": 4}, {"baseline": "sieve", "knots": [5]})
    assert model.log_likelihood_ == pytest.approx(entry["recomputed"]["loglik"], abs=1e-6)
    found = [
        model.predict_state_probabilities(None, [8], start=2, state=own)[0, 0]
        for own in model.states_
    ]
    assert_allclose(found, entry["pmatrix_2_to_8"], atol=2e-5)


def test_the_bundled_transplants_match_msm():
    """The figures are msm's, with death not exact."""
    table = load_heart_transplant_visits()
    _, y = MultiStateSurv.from_visits(table, subject="patient", time="years", state="state")
    names = dict(enumerate(["well", "mild", "severe", "dead"], 1))
    model = MultiStateIC([(names[a], names[b]) for a, b in CAV]).fit(None, y)
    assert model.states_ == list(names.values())
    assert model.log_likelihood_ == pytest.approx(-1993.0435, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"variance": "robust", "strata": "site"}, {"time_effects": {"a": [1]}}]
)
def test_three_states_are_the_illness_death_model(options):
    X, y = plain_illness_death.simulate(600, delayed=0.2)
    X = pd.DataFrame(X, columns=["a", "b"])
    X = X.assign(site=X.index % 2) if "strata" in options else X
    pairs, knots, times = [(0, 1), (0, 2), (1, 2)], [[0.5, 1.2], [0.8], [0.9]], [0.3, 1.5]
    three = IllnessDeathSieve(
        knots=dict(zip(["01", "02", "12"], knots, strict=True)), **options
    ).fit(X, y)
    states = MultiStateSurv.from_illness_death(y)
    model = MultiStateIC(
        pairs, baseline="sieve", knots=dict(zip(pairs, knots, strict=True)), **options
    ).fit(X, states)
    assert model.log_likelihood_ == pytest.approx(three.log_likelihood_, abs=1e-8)
    assert_allclose(model.summary(), three.summary(), rtol=1e-5, atol=1e-7)
    for method in (
        "predict_state_probabilities",
        "predict_restricted_mean_times",
        "predict_cumulative_intensities",
    ):
        assert_allclose(
            *(getattr(own, method)(X[:3], times, level=0.9) for own in (model, three)), atol=1e-6
        )
    for ours, theirs in [(None, "overall"), ([1, 2], "progression_free")]:
        for method, more in [
            ("predict_survival_function", {"start": 0.1}),
            ("predict_hazard_function", {"endpoint": ours or 2}),
        ]:
            found = getattr(model, method)(
                X[:3], times=times, level=0.9, **{"endpoint": ours} | more
            )
            assert_allclose(
                found,
                getattr(three, method)(
                    X[:3], times=times, level=0.9, **more | {"endpoint": theirs}
                ),
                atol=1e-6,
            )
        for name in ("neg_brier_score", "concordance_index"):
            scores = (
                get_scorer(name, endpoint=ours)(model, X, states),
                get_scorer(name, endpoint=theirs)(three, X, y),
            )
            assert scores[0] == pytest.approx(scores[1], abs=1e-5)
    assert_allclose(
        stats.martingale_residuals(model, X, states),
        stats.martingale_residuals(three, X, y),
        atol=1e-6,
    )
    assert model.score(X, states) == pytest.approx(three.score(X, y), abs=1e-3)
    for state in (None, 1):
        found = (
            stats.marginal_contrast(
                own, X, "b", values=[0, 1], times=times, state=state, measure="restricted_mean"
            )
            for own in (model, three)
        )
        assert_allclose(*found, atol=1e-6)


def test_two_states_are_the_cox_model():
    X, y = simulate(400, exact=0.2, delayed=0.1)
    X, knots = X[["z1", "z2"]], [0.4, 1]
    cox = CoxPHIC(baseline="sieve", knots=knots).fit(X, y)
    cause = np.where(np.isfinite(y["right"]), "event", None)
    model = MultiStateIC(baseline="sieve", knots=knots).fit(
        X, MultiStateSurv.from_competing_risks(y["left"], y["right"], cause, y["entry"])
    )
    assert model.log_likelihood_ == pytest.approx(cox.log_likelihood_, abs=1e-8)
    assert_allclose(model.summary(), cox.summary(), rtol=1e-5, atol=1e-9)
    assert_allclose(model.predict_quantile(X[:5], 0.3), cox.predict_quantile(X[:5], 0.3), rtol=1e-6)
