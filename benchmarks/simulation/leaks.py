"""Check that a trajectory of noise gains nothing in cross-validation, and that it finds the clock.

python -m benchmarks.simulation.leaks [--replicates 50]
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.model_selection import cross_val_score, cross_validate

from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv, Trajectory
from icsurv.metrics import get_scorer
from oracles.trials import bracket

METRICS = [
    "log_likelihood",
    "concordance_index",
    "neg_integrated_brier_score",
    "cumulative_dynamic_auc",
]


def draw(rng, n=300):
    """Noise is measured at four visits. Its history ends with the visit that finds the event."""
    visits = rng.uniform(0.2, 0.8, (n, 4)).cumsum(axis=1)
    times, values = np.column_stack([np.zeros(n), visits]), rng.normal(size=(n, 5))
    left, right = bracket(visits, rng.exponential(size=n) / 0.6)
    z = [Trajectory(*own).until(end) for *own, end in zip(times, values, right, strict=True)]
    return pd.DataFrame({"z": z}), IntervalSurv.from_arrays(left, right)


def noise(seed):
    X, y = draw(np.random.default_rng(seed))
    scoring = {name: get_scorer(name) for name in METRICS}
    found = [
        cross_validate(CoxPHIC(baseline="sieve"), own, y, scoring=scoring, cv=3)
        for own in (X, X[[]])
    ]
    return [[own[f"test_{name}"].mean() for own in found] for name in METRICS]


def picks_the_clock(truth, seed, n=1000):
    """The cumulative rate of death after progression is 2 t², on the true clock."""
    rng = np.random.default_rng(seed)
    ill, dead, later = rng.exponential(size=(3, n)) / [[1], [0.2], [2]]
    after = ill + np.sqrt(later) if truth == "reset" else np.sqrt(ill**2 + later)
    ill, dead = np.where(ill < dead, [ill, after], [np.full(n, np.inf), dead])
    end, visits = np.minimum(dead, 3), rng.uniform(0.1, 0.5, (n, 20)).cumsum(axis=1)
    held = visits <= end[:, None]
    left = np.where(held & (visits < ill[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= ill[:, None]), visits, np.inf).min(axis=1)
    X, y = np.empty((n, 0)), IllnessDeathSurv.from_arrays(left, right, end, dead == end)
    scores = {
        clock: cross_val_score(
            IllnessDeathSieve(clock=clock, variance=None), pd.DataFrame(X), y, cv=3
        ).mean()
        for clock in ("forward", "reset")
    }
    return max(scores, key=scores.get) == truth


def each(function, seeds, *arguments):
    return Parallel(n_jobs=-1)(delayed(function)(*arguments, seed) for seed in seeds)


def main():
    seeds = replicates(__doc__, 50)
    row("Metric", "With a noise trajectory", "With no covariate")
    row("---", "--:", "--:")
    for name, found in zip(METRICS, np.mean(each(noise, seeds), axis=0), strict=True):
        row(f"`{name}`", *(f"{value:.3f}" for value in found))
    print()
    for truth in ("forward", "reset"):
        print(f"The {truth} clock is chosen in {np.mean(each(picks_the_clock, seeds, truth)):.0%}.")


if __name__ == "__main__":
    main()
