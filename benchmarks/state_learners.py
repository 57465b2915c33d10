"""The lasso and boosting on several states: their errors against a known truth, and their cost.

    python -m benchmarks.state_learners {errors,selection,cost} [--samples 5]

The risk is that of falling ill within four years, whether or not a visit finds it before death.
"""

import argparse
import resource
import time

import numpy as np

from benchmarks.tables import row
from icsurv import (
    CoxnetIC,
    GradientBoostingIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    RiskAt,
)
from oracles.risks import Cohort, linear, nonlinear, sparse

GRAPH, HORIZON = "illness-death", 4.0


def draw(n, seed, effect, n_columns):
    people = Cohort.draw(GRAPH, n, seed, effect=effect, n_columns=n_columns)
    return people.X, people.target(IllnessDeathSurv)


def errors(samples):
    row("Truth", "Model", "Mean absolute error", "Mean risk less the true one", "Its range")
    row("---", "---", "--:", "--:", "--:")
    for effect in (nonlinear, linear):
        new = Cohort.draw(GRAPH, 5000, samples, effect=effect, n_columns=6)
        truth = new.risk(1, HORIZON)
        for model in (IllnessDeathSieve(baseline="smooth"), GradientBoostingIC()):
            fits = (
                RiskAt(model, HORIZON, state=1).fit(*draw(6000, seed, effect, 6))
                for seed in range(samples)
            )
            off = np.array([fit.predict(new.X) - truth for fit in fits])
            means = off.mean(axis=1)
            row(
                effect.__name__,
                type(model).__name__,
                f"{np.abs(off).mean():.3f}",
                f"{means.mean():+.3f}",
                f"{means.min():+.3f} to {means.max():+.3f}",
            )


def selection(samples):
    is_real = np.pad(sparse(GRAPH, np.eye(5)).T != 0, [(0, 0), (0, 495)])
    row("Sample", "Real effects chosen", "Among the five largest", "Others chosen")
    row("--:", "--:", "--:", "--:")
    for seed in range(samples):
        coef = CoxnetIC().fit(*draw(1000, seed, sparse, 500)).coef_
        largest = is_real.ravel()[np.argsort(-np.abs(coef.ravel()))[:5]]
        row(seed, np.count_nonzero(coef[is_real]), largest.sum(), np.count_nonzero(coef[~is_real]))


def cost(_):
    X, y = draw(50_000, 0, nonlinear, 60)
    one_event = IntervalSurv.from_arrays(y["left"], y["right"])
    trees = GradientBoostingIC(max_iter=100, early_stopping=False)
    row("Job", "Seconds of CPU", "Over the first of its kind", "Peak GB so far")
    row("---", "--:", "--:", "--:")
    for jobs in [
        {"Boosting, one event": (trees, one_event), "Boosting, illness-death": (trees, y)},
        {
            "IllnessDeathSieve": (IllnessDeathSieve(), y),
            "Lasso path": (CoxnetIC(cv=None), y),
            "Lasso path and five folds": (CoxnetIC(), y),
        },
    ]:
        seconds = []
        for name, (model, target) in jobs.items():
            start = time.process_time()
            model.fit(X, target)
            seconds.append(time.process_time() - start)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            row(name, f"{seconds[-1]:.1f}", f"{seconds[-1] / seconds[0]:.1f}", f"{peak:.2f}")


def main():
    studies = {study.__name__: study for study in (errors, selection, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--samples", type=int, default=5)
    options = parser.parse_args()
    studies[options.study](options.samples)


if __name__ == "__main__":
    main()
