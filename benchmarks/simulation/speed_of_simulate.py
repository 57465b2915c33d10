"""Time `simulate` against a prediction for the same subjects, and measure its peak memory.

Run ``python -m benchmarks.simulation.speed_of_simulate [n_subjects]``. Visits are compared with the
table of predictions at the same five times, and so is a list of every event.
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import icsurv
from icsurv import datasets, stats
from icsurv.simulation import simulate


def cases():
    """Each model with its data and the quantity that its simulation shows."""
    one_event = datasets.make_cox_aalen(1000, random_state=0)
    states = datasets.make_illness_death(1000, random_state=0)
    counts = datasets.make_panel_counts(500, frailty=0.5, random_state=0)
    yield "Cox, step", icsurv.CoxPHIC(), one_event, "risk"
    yield "Cox, smooth", icsurv.CoxPHIC(baseline="smooth"), one_event, "risk"
    yield "Weibull", icsurv.ParametricIC(), one_event, "risk"
    yield (
        "Counts, frailty",
        icsurv.PanelCountMean(baseline="sieve", frailty="gamma"),
        counts,
        "mean",
    )
    yield "Illness-death", icsurv.IllnessDeathSieve(knots=[0.5]), states, "state"
    yield "Multi-state", icsurv.MultiStateIC(), states, "state"


def seconds(function):
    """Of the processor, which other work on the machine disturbs least."""
    start = time.process_time()
    function()
    return time.process_time() - start


def peak_over_table(function):
    tracemalloc.start()
    size = function().memory_usage().sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / size


def main(n_subjects):
    rows = {}
    for name, model, (X, y), quantity in cases():
        X = pd.DataFrame(index=range(len(y))) if X is None else X
        model.fit(X if X.shape[1] else None, y)
        many = X.sample(n_subjects, replace=True, random_state=0, ignore_index=True)
        times = np.linspace(0.1, 0.5, 5) * model.unique_times_[-1]
        at_visits = partial(simulate, model, many, times)
        rows[name] = {
            "simulate": seconds(at_visits),
            "predict": seconds(partial(stats.predict_table, model, many, quantity, times)),
            "peak / table": peak_over_table(at_visits),
        }
        listed = seconds(partial(simulate, model, many, until=times[-1]))
        rows[f"{name}, listed"] = {"simulate": listed, "predict": rows[name]["predict"]}
    table = pd.DataFrame(rows).T
    print(table.assign(ratio=table["simulate"] / table["predict"]).round(2).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
