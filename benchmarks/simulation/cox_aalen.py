"""Measure the bias of θ and the coverage of its 95% intervals on Boruvka and Cook's design.

python -m benchmarks.simulation.cox_aalen [--replicates 1000]
"""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.tables import replicates, row, run_quietly, wald_cells
from icsurv import CoxAalenIC, CoxPHIC
from icsurv.datasets import make_cox_aalen

TRUTH = np.log([2, 0.5])
METHODS = [("step", "analytic"), ("step", "profile"), ("sieve", "analytic")]


def replicate(n, baseline, variance, seed):
    model = CoxAalenIC(additive="w", baseline=baseline, variance=variance)
    warned = run_quietly(model, *make_cox_aalen(n, random_state=seed))
    return model.coef_, model.standard_errors_, warned


def main():
    seeds = replicates(__doc__)
    print("| n | Baseline | Variance | Bias | SD | Mean SE | Coverage | Warned |")
    print("|--:|---|---|---|---|---|---|--:|")
    for n in (100, 200, 500):
        for method in METHODS:
            fits = Parallel(n_jobs=-1)(delayed(replicate)(n, *method, seed) for seed in seeds)
            coef, error, warned = map(np.array, zip(*fits, strict=True))
            row(n, *method, *wald_cells(coef, error, TRUTH), warned.sum())

    print("\n| Subjects per stratum | Estimate over truth, for z1 |\n|--:|--:|")
    X, y = make_cox_aalen(20_000, random_state=0)
    for size in (3, 10, 30, 100, 1000):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = CoxPHIC(strata="group").fit(X.assign(group=np.arange(len(y)) // size), y)
        print(f"| {size} | {model.coef_[1] / TRUTH[0]:.2f} |")


if __name__ == "__main__":
    main()
