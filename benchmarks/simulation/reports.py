"""Measure what a trial's report rests on, and the size of the score tests with one visit each.

python -m benchmarks.simulation.reports [--replicates 1000]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IllnessDeathSieve, IntervalSurv, stats
from oracles.trials import DROPOUT, HORIZON, MEANS, bracket, trial


def covers(table, name, truth):
    return (table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"])


def progression_free(dropout, seed):
    rng = np.random.default_rng(seed)
    arm, y = trial(rng, dropout)
    X, table = pd.DataFrame({"arm": arm}), stats.group_table(y, arm, horizon=HORIZON)
    with warnings.catch_warnings(action="ignore"):
        one_event = IntervalSurv.from_illness_death(y)
    curve = CoxPHIC(baseline="sieve", variance=None).fit(X, one_event)
    shared = IllnessDeathSieve(shared={"arm": ["01", "02"]}, variance=None).fit(X, y)
    return [
        *covers(table, "restricted_mean", MEANS),
        covers(table, "difference", MEANS[1] - MEANS[0])[1],
        stats.logrank_test(*trial(rng, dropout, ratio=1)[::-1]).pvalue < 0.05,
        table["restricted_mean"][0] - MEANS[0],
        curve.predict_restricted_mean_times(X[:1], [HORIZON]).item() - MEANS[0],
        shared.coef_[0, 0],
        curve.coef_[0],
    ]


def under_jitter(seed):
    """One event at a constant rate, in two arms of 1,000."""
    rng = np.random.default_rng(seed)
    visits = 56 * np.arange(1, 9) + rng.integers(-4, 5, (2000, 8))
    y = IntervalSurv.from_arrays(*bracket(visits, rng.exponential(121, 2000)))
    table = stats.group_table(y, np.arange(2000) % 2, horizon=365)
    truth = -121 * np.expm1(-365 / 121)
    return covers(table, "restricted_mean", truth).mean(), covers(table, "difference", 0)[1]


def current_status(seed):
    rng = np.random.default_rng(seed)
    X, visit = (
        np.column_stack([rng.integers(2, size=200), rng.normal(size=200)]),
        rng.uniform(1, 40, (200, 1)),
    )
    null, y = (
        IntervalSurv.from_arrays(*bracket(visit, rng.exponential(20 * np.exp(-X @ effects))))
        for effects in ([0, 0], [0.5, 0.7])
    )
    found = [
        stats.logrank_test(null, X[:, 0], **own).pvalue for own in ({}, {"rho": 1}, {"gamma": 1})
    ]
    return np.append(found, stats.proportional_hazards_test(CoxPHIC(), X, y)["pvalue"]) < 0.05


def mean(function, seeds, *arguments):
    return np.mean(
        Parallel(n_jobs=-1)(delayed(function)(*arguments, seed) for seed in seeds), axis=0
    )


def main():
    seeds = replicates(__doc__)
    row(
        "Scans stop early",
        "Coverage: control, treated, difference",
        "Log-rank size",
        "Bias in days",
        "Hazard ratio",
    )
    row("---", "---", "--:", "---", "---")
    for dropout in DROPOUT:
        found = mean(progression_free, seeds, dropout)
        row(
            dropout,
            ", ".join(f"{share:.3f}" for share in found[:3]),
            f"{found[3]:.3f}",
            "{:+.0f} ({:+.0f})".format(*found[4:6]),
            "{:.2f} ({:.2f})".format(*np.exp(found[6:])),
        )
    print("\nOne event under jitter, a mean and a difference:", mean(under_jitter, seeds).round(3))
    print("Current status: log-rank, rho=1, gamma=1, and proportional hazards for two columns:")
    print(mean(current_status, range(5 * len(seeds))).round(3))  # these are cheap


if __name__ == "__main__":
    main()
