"""One fit of each kind that has a covariance, with its data and some times."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import icsurv
from icsurv import datasets
from oracles.mixtures import clustered


def _one_event():
    X, y = datasets.make_cox_aalen(400, random_state=0)
    return X.assign(site=np.arange(400) % 2), y


def _states():
    X, y = datasets.make_illness_death(400, random_state=1)
    return X.assign(site=np.arange(400) % 2), y


def _counts():
    return datasets.make_panel_counts(200, frailty=0.5, random_state=0)


def _cured():
    rng = np.random.default_rng(0)
    z = rng.normal(size=500)
    time = np.where(rng.random(500) < 0.4, np.inf, rng.weibull(2, 500) * np.exp(0.3 * z))
    left = np.minimum(np.floor(4 * time) / 4, 5)
    y = icsurv.IntervalSurv.from_arrays(left, np.where(left < 5, left + 0.25, np.inf))
    return pd.DataFrame({"z": z}), y


def _two_additive():
    X, y = _one_event()
    return X.assign(site=np.random.default_rng(7).random(len(X))), y


def _shared_rates():
    rng = np.random.default_rng(0)
    z, frailty = rng.normal(size=200), rng.gamma(2, 0.5, 200)
    state, rows = np.zeros(200, int), []
    for time in range(9):
        rows.append(pd.DataFrame({"id": range(200), "time": time, "state": state, "z": z}))
        up, down = 0.3 * np.exp(0.3 * z), 0.4
        chance = np.where(state, down, up) / (up + down) * -np.expm1(-(up + down) * frailty)
        state = state ^ (rng.random(200) < chance)
    return icsurv.MultiStateSurv.from_visits(
        pd.concat(rows), subject="id", time="time", state="state", covariates=["z"]
    )


def _misread():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    onset = np.where(rng.random(300) < 0.2, -1, rng.exponential(4 * np.exp(-0.4 * z)))
    table = pd.DataFrame({"id": np.arange(300).repeat(6), "time": np.tile(np.arange(6), 300)})
    is_ill = table["time"] > onset[table["id"]]
    table["state"] = 1 * (is_ill ^ (rng.random(len(table)) < 0.08))
    table["z"] = z[table["id"]]
    return icsurv.MultiStateSurv.from_visits(
        table, subject="id", time="time", state="state", covariates=["z"]
    )


FITS = {
    "sieve": (icsurv.CoxPHIC(baseline="sieve", strata="site"), _one_event),
    "smooth": (icsurv.CoxPHIC(baseline="smooth"), _one_event),
    "aalen": (icsurv.CoxAalenIC(additive=["w", "site"], baseline="sieve"), _two_additive),
    "odds": (icsurv.TransformationIC(baseline="sieve"), _one_event),
    "additive": (
        icsurv.AdditiveHazardsIC(),
        lambda: datasets.make_additive_hazards(400, random_state=0),
    ),
    "weibull": (icsurv.ParametricIC(strata="site"), _one_event),
    "cure": (icsurv.ParametricIC(cure=True), _cured),
    "frailty": (
        icsurv.CoxPHIC(baseline="sieve", frailty="gamma", cluster="family"),
        lambda: clustered(100, 4)[:2],
    ),
    "counts": (icsurv.PanelCountMean(baseline="sieve", frailty="gamma"), _counts),
    "illness": (icsurv.IllnessDeathSieve(strata="site", knots=[0.5]), _states),
    "reset": (icsurv.IllnessDeathSieve(clock="reset", knots=[0.5]), _states),
    "states": (icsurv.MultiStateIC(baseline={(0, 1): "smooth"}), _states),
    "frail states": (icsurv.MultiStateIC([(0, 1), (1, 0)], frailty="gamma"), _shared_rates),
    "hidden": (
        icsurv.MultiStateIC([(0, 1)], misclassification={(0, 1): None, (1, 0): None}),
        _misread,
    ),
}


@cache
def fitted(name):
    model, data = FITS[name]
    X, y = data()
    with warnings.catch_warnings(action="ignore", category=icsurv.exceptions.AssumptionWarning):
        model.fit(X, y)
    return model, X, y, np.array([0.2, 0.35]) * model.unique_times_[-1]
