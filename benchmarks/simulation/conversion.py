"""Measure the bias of treating progression and death as one event, in trials of 600.

python -m benchmarks.simulation.conversion [--replicates 400]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IllnessDeathSieve, IntervalSurv, stats
from oracles.trials import DROPOUT, HORIZON, MEANS, trial


def replicate(dropout, seed):
    """The control arm's error in days, and the effect: by illness-death, and as one event."""
    arm, y = trial(np.random.default_rng(seed), dropout)
    X, table = pd.DataFrame({"arm": arm}), stats.group_table(y, arm, horizon=HORIZON)
    with warnings.catch_warnings(action="ignore"):
        one_event = IntervalSurv.from_illness_death(y)
    curve = CoxPHIC(baseline="sieve", variance=None).fit(X, one_event)
    shared = IllnessDeathSieve(shared={"arm": ["01", "02"]}, variance=None).fit(X, y)
    return [
        table["restricted_mean"][0] - MEANS[0],
        curve.predict_restricted_mean_times(X[:1], [HORIZON]).item() - MEANS[0],
        shared.coef_[0, 0],
        curve.coef_[0],
    ]


def main():
    seeds = replicates(__doc__, 400)
    row("Scans stop early", "Bias in days", "Hazard ratio")
    row("---", "---", "---")
    for dropout in DROPOUT:
        found = np.mean(Parallel(-1)(delayed(replicate)(dropout, seed) for seed in seeds), axis=0)
        days, ratios = found[:2], np.exp(found[2:])
        row(dropout, "{:+.0f} ({:+.0f})".format(*days), "{:.2f} ({:.2f})".format(*ratios))


if __name__ == "__main__":
    main()
