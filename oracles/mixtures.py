"""Clusters that share a frailty, cured shares, and delays, with known truths."""

import numpy as np
import pandas as pd
from scipy.stats import loggamma, norm

from icsurv import IntervalSurv


def draw_frailty(rng, kind, variance, n):
    if kind == "gamma" and variance:
        return rng.gamma(1 / variance, variance, n)
    return np.exp(np.sqrt(variance) * rng.normal(size=n))


def between_visits(rng, time, entry=0.0, exact=0.0):
    """Five visits in about the first 2.5 units of time after entry."""
    entry = np.broadcast_to(entry, len(time))
    visits = entry[:, None] + rng.uniform(0.2, 0.8, (len(time), 5)).cumsum(axis=1)
    left = np.where(visits < time[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    seen = (rng.random(len(time)) < exact) & np.isfinite(right)
    return IntervalSurv.from_arrays(np.where(seen, time, left), np.where(seen, time, right), entry)


def clustered(n_clusters, size, kind="gamma", variance=1.0, seed=0, delayed=False, exact=0.0):
    """The hazard has the integral frailty * exp(0.5 x) * (t / 2) ** 1.3.

    With delayed entry, a cluster is in the sample only if all its subjects reach their entries.
    """
    rng, n = np.random.default_rng(seed), n_clusters * size
    X = pd.DataFrame({"x": rng.normal(size=n), "family": np.arange(n) // size})
    X["frailty"] = draw_frailty(rng, kind, variance, n_clusters)[X["family"]]
    time = 2 * (rng.exponential(size=n) / (X["frailty"] * np.exp(0.5 * X["x"])).to_numpy()) ** (
        1 / 1.3
    )
    entry = delayed * rng.uniform(0, 1.5, n) * (rng.random(n) < 0.7)
    kept = (time > entry).reshape(-1, size).all(axis=1).repeat(size)
    X = X[kept].reset_index(drop=True)
    return X, between_visits(rng, time[kept], entry[kept], exact), X.pop("frailty")


def frailty_nodes(kind, variance):
    """Frailties and their weights, on a fine grid of the logarithm. The first stands for 0."""
    if variance < 1e-8:
        return np.ones(1), np.ones(1)
    law = loggamma(1 / variance, np.log(variance)) if kind == "gamma" else norm(0, variance**0.5)
    # Late entry can select frailties far out in the lower tail.
    logs = np.linspace(max(law.ppf(1e-100), -60), law.isf(1e-16), 1001)
    weights = law.pdf(logs) * (logs[1] - logs[0])
    below = max(1 - weights.sum(), 0) if logs[0] == -60 else 0
    return np.append(0, np.exp(logs)), np.append(below, weights)


def marginal_survival(kind, variance, hazards):
    """From the cumulative hazards at a frailty of 1."""
    frailties, weights = frailty_nodes(kind, variance)
    return np.exp(-np.multiply.outer(hazards, frailties)) @ weights


def spells(rng, n, pause=0.0, **options):
    """Poisson events over three years at the rate exp(0.8 z - 0.5 arm), and each subject's z.

    After an event the subject is not at risk for the `pause`.
    """
    arm, z, rows = np.arange(n) % 2, rng.normal(size=n), []
    for i, rate in enumerate(np.exp(0.8 * z - 0.5 * arm)):
        start = 0.0
        while start < 3:
            stop = start + rng.exponential(1 / rate)
            rows.append((i, i // 5, arm[i], z[i], start, min(stop, 3), stop < 3))
            start = stop + pause
    table = pd.DataFrame(rows, columns=["id", "site", "arm", "z", "start", "stop", "event"])
    names = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}
    options = {"covariates": ["arm", "z"]} | options
    return *IntervalSurv.from_episodes(table, **names, **options, repeated=True), z
