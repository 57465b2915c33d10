"""Compare the curves of step, sieve and smooth baselines, and measure the smooth ones' coverage.

python -m benchmarks.simulation.smooth [--replicates 500]
"""

from itertools import product

import numpy as np
from joblib import Parallel, delayed

from benchmarks.simulation.trials import HAZARDS, SCHEDULES, survival, trial
from benchmarks.tables import replicates, row
from icsurv import CoxPHIC

EARLY, TIMES = [10, 28], np.arange(56, 505, 14)


def replicate(hazard, schedule, n, seed):
    # The method's constants were chosen on other seeds.
    X, y = trial(np.random.default_rng([1, seed]), n, hazard, schedule)
    times = np.r_[EARLY, TIMES]
    truth, errors = survival(hazard, times), []
    for baseline in ("step", "sieve", "smooth"):
        model = CoxPHIC(baseline=baseline).fit(X, y)
        error = model.predict_survival_function(X[:1], times=times)[0] - truth
        errors.append(np.mean(error[len(EARLY) :] ** 2))
    _, lower, upper = model.predict_survival_function(X[:1], times=times, level=0.95)
    return np.r_[errors, (lower[0] <= truth) & (truth <= upper[0])]


def main():
    seeds = replicates(__doc__, 500)
    row("Hazard", "Visits", "n", "RMSE: step, sieve, smooth", "Coverage", "At days 10, 28")
    row("---", "---", "--:", "---", "---", "---")
    for design in product(HAZARDS, SCHEDULES, (100, 500, 2000)):
        found = np.mean(
            Parallel(n_jobs=-1)(delayed(replicate)(*design, seed) for seed in seeds), axis=0
        )
        errors, early, later = np.split(found, [3, 3 + len(EARLY)])
        cells = (
            ", ".join(f"{value:.4f}" for value in errors**0.5),
            f"{later.min():.2f} to {later.max():.2f}",
        )
        row(*design, *cells, ", ".join(f"{value:.2f}" for value in early))


if __name__ == "__main__":
    main()
