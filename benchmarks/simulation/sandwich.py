"""Measure the coverage of sandwich intervals, with clusters and with sampling weights.

python -m benchmarks.simulation.sandwich [--replicates 1000]

Clusters share a covariate and a frailty, which acts through a Gaussian copula so that each
subject's own model still holds. Sampling favours early events among subjects with z = 1.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from benchmarks.tables import replicates, row, run_quietly
from icsurv import (
    AdditiveHazardsIC,
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
)

MODELS = {
    "Cox": CoxPHIC,
    "Additive hazards": AdditiveHazardsIC,
    "Illness-death": IllnessDeathSieve,
    "Panel counts": PanelCountMean,
}
TRUTH = np.array([0.5, 0.3])


def population(rng, name, n, size):
    """Return X, y, and whether each subject's first event was early."""
    group = np.arange(n) // size
    X = pd.DataFrame({"z": group % 2, "x": rng.random(n), "group": group})
    effect = X[["z", "x"]].to_numpy() @ TRUTH
    risk = 0.6 + effect if name == "Additive hazards" else 0.6 * np.exp(effect)
    visits = rng.uniform(0.2, 0.7, (n, 4)).cumsum(axis=1)
    if name == "Panel counts":
        mean = (risk * rng.gamma(2, 0.5, n)[group])[:, None] * np.diff(visits, prepend=0)
        counts = rng.poisson(mean)
        return X, PanelCounts.from_arrays(visits, counts, cumulative=False), counts[:, 0] > 0
    shock = (rng.normal(size=(3, n))[:, group] + rng.normal(size=(3, n))) / np.sqrt(2)
    ill, dead, later = -norm.logsf(shock) / risk * [[1], [2], [1]]
    end = np.full(n, np.inf)
    if name == "Illness-death":
        ill, dead = np.where(ill < dead, [ill, ill + later], [end, dead])
        end = np.minimum(dead, visits[:, -1])
    held = visits <= end[:, None]
    left = np.where(held & (visits < ill[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= ill[:, None]), visits, np.inf).min(axis=1)
    if name == "Illness-death":
        return X, IllnessDeathSurv.from_arrays(left, right, end, dead == end), ill < 0.5
    return X, IntervalSurv.from_arrays(left, right), ill < 0.5


def replicate(name, n_clusters, seed):
    """Whether each interval covers: with the sandwich, and with the default variance."""
    rng = np.random.default_rng(seed)
    if n_clusters:
        size = 200 // n_clusters
        X, y, _ = population(rng, name, 200, size)
        fits = [({"cluster": "group"}, X, None), ({}, X[["z", "x"]], None)]
    else:
        X, y, early = population(rng, name, 5000, 1)
        chance = np.where(early & (X["z"] == 1), 4.0, 1.0)
        rows = np.flatnonzero(rng.random(5000) < 500 * chance / chance.sum())
        X, y = X[["z", "x"]].iloc[rows], y[rows]
        weight = 1 / chance[rows]
        fits = [({"weight_type": "sampling"}, X, weight), ({}, X, weight / weight.mean())]
    covered = []
    for options, table, weight in fits:
        model = MODELS[name](**options)
        run_quietly(model, table, y, weight)
        covered.append((np.abs(model.coef_ - TRUTH) <= 1.959964 * model.standard_errors_).ravel())
    return covered


def main():
    seeds = replicates(__doc__)
    designs = {"50 clusters of 4": 50, "10 clusters of 20": 10, "Sampling weights": 0}
    row("Model", *designs)
    row(*["---"] * 4)
    for name in MODELS:
        cells = []
        for count in designs.values():
            found = np.mean(
                Parallel(n_jobs=-1)(delayed(replicate)(name, count, seed) for seed in seeds), axis=0
            )
            cells.append(f"{found[0].min():.3f} to {found[0].max():.3f} ({found[1].min():.2f})")
        row(name, *cells)


if __name__ == "__main__":
    main()
