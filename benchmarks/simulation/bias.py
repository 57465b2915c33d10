"""Measure the bias from many covariates or many small strata, and its correction.

python -m benchmarks.simulation.bias [--replicates 500]
"""

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

from benchmarks.tables import replicates, row, run_quietly
from icsurv import CoxPHIC, IntervalSurv, ParametricIC
from icsurv.datasets import make_cox_aalen

TRUTH = np.log(2)
DESIGNS = [
    ("Sieve", CoxPHIC(baseline="sieve"), 100, 10, 0),
    ("Smooth", CoxPHIC(baseline="smooth"), 100, 10, 0),
    ("Weibull", ParametricIC(), 100, 10, 0),
    ("Sieve of 3 pieces", CoxPHIC(baseline="sieve", knots=[0.5, 1], strata=-1), 500, 2, 10),
    ("Sieve of 1 piece", CoxPHIC(baseline="sieve", knots=[], strata=-1), 500, 2, 10),
]


def replicate(model, n, p, size, seed):
    """An exponential baseline, so that every model is right. Only two columns have an effect."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    time = rng.exponential(size=(n, 1)) * np.exp(TRUTH * (X[:, 1:2] - X[:, :1]))
    visits = rng.uniform(0.1, 0.6, (n, 6)).cumsum(axis=1)
    left = np.where(visits < time, visits, 0).max(axis=1)
    y = IntervalSurv.from_arrays(left, np.where(visits >= time, visits, np.inf).min(axis=1))
    X, found = np.column_stack([X, np.arange(n) // size]) if size else X, []
    for corrected in (False, True):
        fitted = clone(model).set_params(bias_correction=corrected)
        run_quietly(fitted, X, y)
        error = abs(fitted.coef_[0]) - TRUTH
        found.append([error, error**2, abs(error) <= 1.959964 * fitted.standard_errors_[0]])
    return found


def main():
    seeds = replicates(__doc__, 500)
    row("Baseline", "n", "Covariates", "Stratum size", "Plain", "Corrected")
    row("---", "--:", "--:", "--:", "---", "---")
    for name, model, *sizes in DESIGNS:
        found = np.mean(
            Parallel(n_jobs=-1)(delayed(replicate)(model, *sizes, seed) for seed in seeds), axis=0
        )
        cells = [f"{bias:.3f}, {square**0.5:.3f}, {covered:.3f}" for bias, square, covered in found]
        row(name, *sizes[:2], sizes[2] or "", *cells)
    print()
    row("Subjects per stratum", "A step's estimate over the truth")
    row("--:", "--:")
    X, y = make_cox_aalen(20_000, random_state=0)
    for size in (3, 10, 30, 100, 1000):
        model = CoxPHIC(strata="group")
        run_quietly(model, X.assign(group=np.arange(len(y)) // size), y)
        row(size, f"{model.coef_[1] / TRUTH:.2f}")


if __name__ == "__main__":
    main()
