"""Measure the coverage of the panel-count intervals: of coefficients, and of the mean function.

python -m benchmarks.simulation.panel [--replicates 1000]
"""

import numpy as np
from joblib import Parallel, delayed

from benchmarks.tables import replicates, row, run_quietly, wald_cells
from icsurv import PanelCountMean, PanelCounts
from icsurv.datasets import make_panel_counts


def regression(method, variance, frailty, seed):
    X, y = make_panel_counts(300, scenario="regression", frailty=frailty, random_state=seed)
    model = PanelCountMean(method=method, variance=variance)
    warned = run_quietly(model, X, y)
    return model.coef_, model.standard_errors_, warned


def on_a_grid(n, spacing, seed):
    """Sen and Banerjee's design, with each visit put off to the next multiple of `spacing`."""
    rng = np.random.default_rng(seed)
    times = np.ceil(rng.uniform(0, 3, (n, 4)) / spacing) * spacing
    status = (rng.exponential(size=(n, 1)) <= times).astype(float)
    unheld = np.arange(4) >= rng.integers(1, 5, size=(n, 1))
    times[unheld] = status[unheld] = np.nan
    return PanelCounts.from_arrays(times, status, cumulative=True)


def counts(scenario, frailty=0):
    return lambda n, seed: make_panel_counts(
        n, scenario=scenario, frailty=frailty, random_state=seed
    )[1]


# How to draw the data, the time of interest, and the true mean there.
DESIGNS = {
    "One event, grid of 0.1": (lambda n, seed: on_a_grid(n, 0.1, seed), 1, 1 - np.exp(-1)),
    "One event, grid of 0.5": (lambda n, seed: on_a_grid(n, 0.5, seed), 1, 1 - np.exp(-1)),
    "Poisson": (counts("poisson"), 5, 10),
    "Poisson, frailty 0.5": (counts("poisson", 0.5), 5, 10),
}
JOBS = [
    *[(design, 500, "pseudo", "lr") for design in DESIGNS],
    *[("Poisson, frailty 0.5", 500, "pseudo", method) for method in ("wald", "subsampling")],
    ("Poisson, frailty 0.5", 100, "likelihood", "subsampling"),
]


def interval(design, n, estimator, method, seed):
    draw, time, truth = DESIGNS[design]
    model = PanelCountMean(method=estimator, random_state=seed).fit(None, draw(n, seed))
    _, lower, upper = model.confidence_interval([time], method=method).iloc[0]
    return upper - lower, lower <= truth <= upper


def main():
    seeds, parallel = replicates(__doc__), Parallel(n_jobs=-1)
    row("Frailty", "Method", "Variance", "Bias", "SD", "Mean SE", "Coverage", "Warned")
    row("--:", "---", "---", "---", "---", "---", "---", "--:")
    for frailty, *method in [
        (0, "likelihood", "analytic"),
        (1, "likelihood", "analytic"),
        (1, "likelihood", "profile"),
        (0.5, "pseudo", "analytic"),
        (1, "pseudo", "analytic"),
    ]:
        fits = parallel(delayed(regression)(*method, frailty, seed) for seed in seeds)
        coef, error, warned = map(np.array, zip(*fits, strict=True))
        row(frailty, *method, *wald_cells(coef, error, [0.5, -1]), warned.sum())

    print()
    row("Design", "n", "Estimator", "Interval", "Replicates", "Mean length", "Coverage")
    row("---", "--:", "---", "---", "--:", "--:", "--:")
    for job in JOBS:
        # Subsampling takes thousands of refits for each replicate.
        share = 1 if job[3] != "subsampling" else 2 if job[2] == "pseudo" else 20
        used = seeds[: len(seeds) // share]
        length, coverage = np.mean(parallel(delayed(interval)(*job, seed) for seed in used), axis=0)
        row(*job, len(used), f"{length:.3f}", f"{coverage:.3f}")


if __name__ == "__main__":
    main()
