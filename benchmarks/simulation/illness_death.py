"""Measure bias and coverage for the illness-death model, on the designs of Boruvka (2013).

python -m benchmarks.simulation.illness_death [--replicates 1000]
"""

import numpy as np
from joblib import Parallel, delayed
from scipy.integrate import quad

from benchmarks.tables import replicates, row, run_quietly, wald_cells
from icsurv import IllnessDeathSieve
from icsurv.datasets import make_illness_death

TRUTH = np.log([0.5, 0.5, 1])
TIMES = [0.5, 1, 1.5]


def true_probabilities(t):
    """Of the three states, when z is 0."""

    def well(s):
        return np.exp(-(s**0.8) - 0.75 * s)

    def ill_from(s):
        return well(s) * 0.8 * s**-0.2 * np.exp((1.5 * s) ** 1.25 - (1.5 * t) ** 1.25)

    ill = quad(ill_from, 0, t)[0]
    return [well(t), ill, 1 - well(t) - ill]


def replicate(n, censoring, scenario, seed):
    X, y = make_illness_death(n, censoring=censoring, scenario=scenario, random_state=seed)
    model = IllnessDeathSieve()
    warned = run_quietly(model, X, y)
    covered = np.zeros((len(TIMES), 3))
    if model.converged_:
        _, lower, upper = model.predict_state_probabilities(0 * X[:1], TIMES, level=0.95)
        truth = np.array([true_probabilities(t) for t in TIMES])
        covered = (lower[0] <= truth) & (truth <= upper[0])
    return model.coef_.ravel(), model.standard_errors_.ravel(), warned, covered


def main():
    seeds = replicates(__doc__)
    row("Censoring", "Scenario", "n", "Bias", "SD", "Mean SE", "Coverage", "States", "Warned")
    row("---", "--:", "--:", "---", "---", "---", "---", "---", "--:")
    designs = [("right", 2, 500), ("interval", 1, 250), ("interval", 1, 1000), ("interval", 2, 500)]
    for censoring, scenario, n in designs:
        jobs = (delayed(replicate)(n, censoring, scenario, seed) for seed in seeds)
        coef, error, warned, covered = map(np.array, zip(*Parallel(n_jobs=-1)(jobs), strict=True))
        states = f"{covered.mean(axis=0).min():.3f} to {covered.mean(axis=0).max():.3f}"
        row(censoring, scenario, n, *wald_cells(coef, error, TRUTH), states, warned.sum())


if __name__ == "__main__":
    main()
