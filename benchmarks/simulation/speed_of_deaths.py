"""Time the joint fit of counts and deaths against the frailty fit of the same counts alone.

Run ``python -m benchmarks.simulation.speed_of_deaths [n_subjects]``. A third of the subjects die.
Each time is the mean over three samples, on each of which the two fits take turns.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.simulation.speed_of_simulate import seconds
from icsurv import PanelCountMean
from oracles.counts_and_death import Trial, counts_alone


def main(n_subjects):
    rows = {}
    for kind, power in product(["gamma", "lognormal"], [0, 1, 2]):
        trial = Trial(power, kind=kind).with_deaths(1 / 3)
        rng = np.random.default_rng(0)
        samples = [trial.draw(rng, n_subjects, jitter=0.2) for _ in range(3)]
        for baseline in ("step", "sieve", "smooth"):
            fit = PanelCountMean(baseline=baseline, frailty=kind).fit
            times = [
                [seconds(partial(fit, X, own)) for own in (y, counts_alone(y))] for X, y in samples
            ]
            rows[kind, power, baseline] = np.mean(times, axis=0)
    table = pd.DataFrame(rows, index=["joint", "counts alone"]).T
    print(table.assign(ratio=table["joint"] / table["counts alone"]).round(2).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
