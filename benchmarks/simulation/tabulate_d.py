"""Tabulate the distribution D of Banerjee and Wellner (2001) by simulation.

    python -m benchmarks.simulation.tabulate_d > icsurv/_pointwise/d_table.py

D is the integral of g² - g0², where g is the slope of the greatest convex minorant of Brownian
motion plus t², and g0 is that slope constrained to change sign at 0. It takes about five minutes
on two cores.
"""

import textwrap

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import isotonic_regression
from scipy.special import expit

STEP, REACH, BATCHES, BATCH = 0.001, 3, 200, 10_000
LOGITS = np.arange(-4, 9.5, 0.5)


def draws(seed):
    rng = np.random.default_rng(seed)
    drift = 2 * np.arange(-REACH + STEP / 2, REACH, STEP)
    values = np.empty(BATCH)
    for draw in range(BATCH):
        slopes = drift + rng.normal(scale=STEP**-0.5, size=len(drift))
        left, right = (isotonic_regression(half).x for half in np.split(slopes, 2))
        free = isotonic_regression(np.concatenate([left, right])).x
        constrained = np.concatenate([np.minimum(left, 0), np.maximum(right, 0)])
        values[draw] = STEP * (free @ free - constrained @ constrained)
    return values


def main():
    sample = np.concatenate(Parallel(n_jobs=-1)(delayed(draws)(seed) for seed in range(BATCHES)))
    quantiles = " ".join(f"{value:.4g}," for value in np.quantile(sample, expit(LOGITS)))
    print(f'"""Quantiles of D from {len(sample):,} draws, by benchmarks.simulation.tabulate_d."""')
    print(f"\n# At the probabilities with the logits {LOGITS[0]}, {LOGITS[1]}, ..., {LOGITS[-1]}.")
    print(f"FIRST_LOGIT, LOGIT_STEP = {LOGITS[0]}, {LOGITS[1] - LOGITS[0]}")
    print("QUANTILES = (")
    print(textwrap.fill(quantiles, 96, initial_indent="    ", subsequent_indent="    "))
    print(")  # fmt: skip")


if __name__ == "__main__":
    main()
