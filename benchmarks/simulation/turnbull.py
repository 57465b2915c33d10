"""Measure the coverage of Turnbull's intervals, and of the two fixed critical values they blend.

python -m benchmarks.simulation.turnbull [--replicates 1000]
"""

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import chi2

from benchmarks.tables import replicates, row
from icsurv import IntervalSurv, Turnbull
from icsurv.stats import D

# n, the most visits, the spacing of a grid of visits, and the share of events seen exactly.
DESIGNS = {
    "Continuous visits, n = 100": (100, 4, 0, 0),
    "Continuous visits": (500, 4, 0, 0),
    "Continuous visits, n = 5,000": (5000, 4, 0, 0),
    "One visit each": (500, 1, 0, 0),
    "Grid of 0.1": (500, 4, 0.1, 0),
    "Grid of 0.5": (500, 4, 0.5, 0),
    "10% exact": (500, 4, 0, 0.1),
    "All exact or right-censored": (500, 4, 0, 1),
}


def draw(n, most, spacing, exact, seed):
    """Sen and Banerjee's design: an exponential time, and visits spread evenly over (0, 3)."""
    rng = np.random.default_rng(seed)
    time, visits = rng.exponential(size=(n, 1)), rng.uniform(0, 3, (n, most))
    if spacing:
        visits = np.ceil(visits / spacing) * spacing
    held = np.arange(most) < rng.integers(1, most + 1, size=(n, 1))
    left = np.where(held & (visits < time), visits, 0).max(axis=1)
    right = np.where(held & (visits >= time), visits, np.inf).min(axis=1)
    seen = np.isfinite(right) & (rng.random(n) < exact)
    left[seen] = right[seen] = time[seen, 0]
    return IntervalSurv.from_arrays(left, right)


def replicate(design, seed):
    y, time = draw(*design, seed), 1.0 if design[2] else np.log(2)
    model, truth = Turnbull().fit(None, y), np.exp(-time)
    estimate, lower, upper = model.confidence_interval([time]).iloc[0]
    covered = lower <= truth <= upper
    # The blend lies between the two, so only one of them can differ from it.
    critical, raising = D.ppf(0.95) if covered else chi2.ppf(0.95, 1), truth > estimate
    other = (model._profile(None).limit(time, raising, critical) >= truth) == raising
    return upper - lower, covered, covered and other, covered or other


def main():
    seeds = replicates(__doc__)
    row("Design", "Mean length", "Coverage", "With D alone", "With χ² alone")
    row("---", "--:", "--:", "--:", "--:")
    for name, design in DESIGNS.items():
        results = Parallel(n_jobs=-1)(delayed(replicate)(design, seed) for seed in seeds)
        row(name, *(f"{mean:.3f}" for mean in np.mean(results, axis=0)))


if __name__ == "__main__":
    main()
