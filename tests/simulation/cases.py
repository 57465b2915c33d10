"""A fit of every model and option, and the calls by which the builders read its simulation."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import icsurv
from icsurv import datasets
from oracles.mixtures import clustered
from tests.stats import fits


def _plain():
    return datasets.make_cox_aalen(400, random_state=0)


def _alone():
    return pd.DataFrame(index=range(400)), _plain()[1]


def _families():
    return clustered(100, 4)[:2]


def _illness():
    return datasets.make_illness_death(400, random_state=1)


def _exposed(data):
    def with_dose():
        X, y = data()
        changes = np.random.default_rng(3).uniform(0.05, 1, len(X))
        return X.assign(dose=[icsurv.Trajectory([0, own], [0, 1]) for own in changes]), y

    return with_dose


def _late():
    rng = np.random.default_rng(0)
    z, entry = rng.normal(size=900), rng.uniform(1, 2, 900)
    time = 3 * (rng.exponential(size=900) / np.exp(0.5 * z) / rng.gamma(1.5, 1 / 1.5, 900)) ** 0.5
    z, entry, time = (own[time > entry] for own in (z, entry, time))
    y = icsurv.IntervalSurv.from_arrays(time.clip(max=6), np.where(time < 6, time, np.inf), entry)
    return pd.DataFrame({"z": z}), y


def _repeats():
    rng = np.random.default_rng(0)
    z, rows = rng.normal(size=150), []
    for k, mean in enumerate(2 * np.exp(0.4 * z) * rng.gamma(2, 0.5, 150)):
        ends = np.r_[0, np.sort(rng.uniform(0, 4, rng.poisson(mean))), 4]
        rows.append(pd.DataFrame({"id": k, "a": ends[:-1], "b": ends[1:], "z": z[k]}))
    table = pd.concat(rows).eval("event = b < 4")
    return icsurv.IntervalSurv.from_episodes(
        table, subject="id", start="a", stop="b", event="event", covariates=["z"], repeated=True
    )


def _counts():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.normal(size=200), "w": rng.integers(2, size=200)})
    gaps = rng.uniform(0.5, 1.5, (200, 4))
    counts = rng.poisson(gaps * X.eval("(1 + w) * exp(0.4 * z)").to_numpy()[:, None])
    return X, icsurv.PanelCounts.from_arrays(gaps.cumsum(axis=1), counts, cumulative=False)


def _prompted():
    rng = np.random.default_rng(0)
    z, rows = rng.normal(size=200), []
    for k, onset in enumerate(rng.exponential(3 * np.exp(-0.4 * z))):
        extra = rng.uniform(0, 4, rng.poisson(4))
        times = np.r_[0, 2, 4, extra[(extra > onset) | (rng.random(len(extra)) < 0.2)]]
        found = {"state": np.where(times > onset, "ill", "well"), "asked": times % 2 > 0}
        rows.append(pd.DataFrame({"id": k, "time": times, "z": z[k], **found}))
    return icsurv.MultiStateSurv.from_visits(
        pd.concat(rows), subject="id", time="time", state="state", prompted="asked", covariates="z"
    )


def _stays():
    """Admissions have exact times, and discharges are found at visits."""
    rng = np.random.default_rng(0)
    z, rows = rng.normal(size=150), []
    for k in range(150):
        moves = rng.exponential(np.tile([np.exp(-0.3 * z[k]), 0.5], 30)).cumsum()
        admitted = moves[::2][moves[::2] < 4]
        visits = np.arange(9) / 2
        states = np.where(moves.searchsorted(visits) % 2, "ward", "home")
        times = np.r_[visits, admitted, admitted]
        states = np.r_[states, ["home"] * len(admitted), ["ward"] * len(admitted)]
        rows.append(pd.DataFrame({"id": k, "time": times, "state": states, "z": z[k]}))
    return icsurv.MultiStateSurv.from_visits(
        pd.concat(rows), subject="id", time="time", state="state", exact="ward", covariates="z"
    )


COX, ILLNESS = icsurv.CoxPHIC, icsurv.IllnessDeathSieve
CASES = fits.FITS | {
    "Turnbull": (icsurv.Turnbull(), _alone),
    "step": (COX(), _plain),
    "lasso": (icsurv.CoxnetIC(alphas=[0.01]), _plain),
    "boosting": (icsurv.GradientBoostingIC(random_state=0), _plain),
    "trajectory": (COX(baseline="sieve"), _exposed(_plain)),
    "periods": (COX(baseline="sieve", time_effects={"z1": [0.6]}), _plain),
    "lognormal frailty": (icsurv.ParametricIC(frailty="lognormal", cluster="family"), _families),
    "late": (COX(baseline="sieve", knots=[2, 3]), _late),
    "late and frail": (icsurv.ParametricIC(frailty="gamma"), _late),
    "repeats": (COX(cluster="id"), _repeats),
    "frail repeats": (COX(baseline="sieve", cluster="id", frailty="gamma"), _repeats),
    "step counts": (icsurv.PanelCountMean(), _counts),
    "additive counts": (icsurv.PanelCountMean(baseline="sieve", additive="w"), _counts),
    "illness along": (ILLNESS(knots=[0.5], time_effects={"z": [0.5]}), _exposed(_illness)),
    "reset along": (ILLNESS(clock="reset", knots=[0.3]), _exposed(_illness)),
    "prompted": (icsurv.MultiStateIC([("well", "ill")], informative_visits=True), _prompted),
    "stays": (icsurv.MultiStateIC([("home", "ward"), ("ward", "home")]), _stays),
    "pipeline": (make_pipeline(StandardScaler(), COX(baseline="sieve")), _plain),
    "search": (GridSearchCV(COX(baseline="sieve"), {"sieve_const": [0.5, 1]}, cv=2), _plain),
}
EXACT = {"states": 2, "stays": "ward"}


@cache
def fitted(name):
    """The fit, its subjects, and some times within its data."""
    model, data = CASES[name]
    X, y = data()
    with warnings.catch_warnings(action="ignore", category=icsurv.exceptions.AssumptionWarning):
        model = clone(model).fit(X if X.shape[1] else None, y)
    facts = icsurv.unwrap(model)[0]._facts()
    times = facts.origin + np.linspace(0.1, 0.6, 6) * (facts.horizon - facts.origin)
    return model, X.drop_duplicates("id") if "id" in X else X, times


def copies(X, n_rows):
    """About so many rows, in clusters of the sizes that X has."""
    number = np.arange(n_rows // len(X)).repeat(len(X))
    many = X.iloc[np.tile(np.arange(len(X)), n_rows // len(X))].reset_index(drop=True)
    for name in {"family", "id"} & set(X):
        many[name] += number * (X[name].max() + 1)
    return many


def read(name, table, columns):
    names = {"subject": "subject", "covariates": columns}
    if "start" in table:
        repeated = "count" in table
        event = "count" if repeated else "status"
        return icsurv.IntervalSurv.from_episodes(
            table, start="start", stop="time", event=event, repeated=repeated, **names
        )
    names["time"] = "time"
    if isinstance(CASES[name][0], icsurv.MultiStateIC):
        marks = {own: own for own in ("certain", "prompted") if own in table}
        return icsurv.MultiStateSurv.from_visits(
            table, state="state", exact=EXACT.get(name, ()), **marks, **names
        )
    names["entry"] = "first_visit"
    if "state" in table:
        return icsurv.IllnessDeathSurv.from_visits(table, state="state", **names)
    if "count" in table:
        return icsurv.PanelCounts.from_visits(table, count="count", cumulative=False, **names)
    return icsurv.IntervalSurv.from_visits(table, status="status", **names)
