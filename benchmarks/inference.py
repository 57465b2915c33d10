"""Measure the bias of θ and the coverage of its 95% intervals on Boruvka and Cook's design.

python benchmarks/inference.py [--replicates 1000]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

from icsurv import CoxAalenIC, CoxPHIC
from icsurv.datasets import make_cox_aalen

TRUTH = np.log([2, 0.5])
METHODS = [("step", "analytic"), ("step", "profile"), ("sieve", "analytic")]


def replicate(n, baseline, variance, seed):
    model = CoxAalenIC(additive="w", baseline=baseline, variance=variance)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*make_cox_aalen(n, random_state=seed))
    return model.coef_, model.standard_errors_, [len(caught) > 0] * 2


def pair(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    seeds = range(parser.parse_args().replicates)
    print("| n | Baseline | Variance | Bias | SD | Mean SE | Coverage | Warned |")
    print("|--:|---|---|---|---|---|---|--:|")
    for n in (100, 200, 500):
        for method in METHODS:
            fits = Parallel(n_jobs=-1)(delayed(replicate)(n, *method, seed) for seed in seeds)
            coef, error, warned = np.swapaxes(fits, 0, 1)
            cells = [
                pair(coef.mean(axis=0) - TRUTH, 3),
                pair(coef.std(axis=0, ddof=1), 3),
                pair(np.nanmean(error, axis=0), 3),
                # A missing standard error counts as a miss.
                pair((np.abs(coef - TRUTH) <= 1.959964 * error).mean(axis=0), 3),
                f"{warned[:, 0].sum():.0f}",
            ]
            print("|", " | ".join([str(n), *method, *cells]), "|", flush=True)

    print("\n| Subjects per stratum | Estimate over truth, for z1 |\n|--:|--:|")
    X, y = make_cox_aalen(20_000, random_state=0)
    for size in (3, 10, 30, 100, 1000):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = CoxPHIC(strata="group").fit(X.assign(group=np.arange(len(y)) // size), y)
        print(f"| {size} | {model.coef_[1] / TRUTH[0]:.2f} |")


if __name__ == "__main__":
    main()
