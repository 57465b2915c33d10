"""Measure bias and coverage for additive hazards, on the designs of Zeng, Cai and Shen (2006).

python benchmarks/additive.py [--replicates 1000]
"""

import numpy as np
from inference import replicates, row, run_quietly, wald_cells
from joblib import Parallel, delayed

from icsurv import AdditiveHazardsIC
from icsurv.datasets import make_additive_hazards

JOBS = [
    (1, 100, "sieve", "analytic"),
    (1, 200, "sieve", "analytic"),
    (1, 200, "sieve", "profile"),
    (1, 1000, "sieve", "analytic"),
    (2, 200, "sieve", "analytic"),
    (1, 100, "step", "analytic"),
    (1, 200, "step", "analytic"),
    (1, 1000, "step", "analytic"),
    (2, 200, "step", "analytic"),
]


def study_two(X, t):
    return np.column_stack([X["z1"] * t, X["z2"] * t**2 / 2])


def replicate(study, n, baseline, variance, seed):
    function = study_two if study == 2 else None
    model = AdditiveHazardsIC(integrated_covariates=function, baseline=baseline, variance=variance)
    run_quietly(model, *make_additive_hazards(n, scenario=study, random_state=seed))
    return model.coef_, model.standard_errors_, not model.converged_


def main():
    seeds = replicates(__doc__)
    row("Study", "n", "Baseline", "Variance", "Bias", "SD", "Mean SE", "Coverage", "Not converged")
    row("--:", "--:", "---", "---", "---", "---", "---", "---", "--:")
    for job in JOBS:
        fits = Parallel(n_jobs=-1)(delayed(replicate)(*job, seed) for seed in seeds)
        coef, error, failed = map(np.array, zip(*fits, strict=True))
        row(*job, *wald_cells(coef, error, [0.5, 0.2]), failed.sum())


if __name__ == "__main__":
    main()
