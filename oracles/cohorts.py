"""One small data set for each kind of target, with the same columns."""

import numpy as np
import pandas as pd

import icsurv
from icsurv import IllnessDeathSurv, IntervalSurv, MultiStateSurv, PanelCounts

LEVELS = ["placebo", "low", "high"]


def cohort(name, n=240, seed=0, delayed=False):
    """Data for the named estimator. Rows come in families of four, who share a frailty."""
    if name == "MultiStateIC":
        X, y = cohort("IllnessDeathSieve", n, seed, delayed)
        return X, MultiStateSurv.from_illness_death(y)
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"z": rng.random(n), "arm": pd.Categorical(rng.choice(LEVELS, n), LEVELS)})
    X["site"], X["family"] = rng.choice(["north", "south"], n), np.arange(n) // 4
    risk = (0.4 + 0.5 * X["z"] + 0.1 * X["arm"].cat.codes).to_numpy()
    risk = risk * np.where(X["site"] == "north", 1, 1.5) * rng.gamma(4, 1 / 4, n)[X["family"]]
    entry = delayed * (10 + rng.integers(3, size=n) / 2)
    visits = entry[:, None] + rng.uniform(0.2, 0.8, (n, 4)).cumsum(axis=1)
    if name == "PanelCountMean":
        counts = rng.poisson(risk[:, None] * np.diff(visits, prepend=entry[:, None]))
        return X, PanelCounts.from_arrays(visits, counts, cumulative=False, entry=entry)
    ill, dead, later = entry + rng.exponential(size=(3, n)) / [risk, risk / 2, risk]
    time = np.full(n, np.inf)
    if name == "IllnessDeathSieve":
        ill, dead = np.where(ill < dead, [ill, ill + later - entry], [time, dead])
        time = np.minimum(dead, visits[:, -1])
    held = visits <= time[:, None]
    left = np.where(held & (visits < ill[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= ill[:, None]), visits, np.inf).min(axis=1)
    if name == "IllnessDeathSieve":
        return X, IllnessDeathSurv.from_arrays(left, right, time, dead == time, entry)
    return X, IntervalSurv.from_arrays(left, right, entry)


def default(name, *arguments, **options):
    """The named estimator, with only the parameters that it cannot do without."""
    graph = {"graph": [(0, 1), (0, 2), (1, 2)]} if name == "MultiStateIC" else {}
    return getattr(icsurv, name)(*arguments, **graph | options)


def build(name, **options):
    """The named estimator, with a baseline that is the same for any subset of the rows."""
    known = default(name).get_params()
    fixed = {"baseline": "sieve", "knots": [1.0]}
    return default(name, **{key: value for key, value in fixed.items() if key in known} | options)


def curves(model, X, times, **options):
    predict = getattr(model, "predict_mean_function", None) or model.predict_survival_function
    return np.array(predict(X, times=times, **options))
