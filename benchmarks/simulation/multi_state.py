"""Measure bias, coverage and size for the multi-state model, with hidden states too.

python -m benchmarks.simulation.multi_state [--replicates 1000] [--jobs N] [--only WORD ...]

Each column of coverage gives the least and the most over its quantities. A fit that reaches no
maximum counts as a miss.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.tables import row, run_quietly, wald_cells
from benchmarks.truths.graphs import (
    ERRORS,
    ONE_EVENT,
    RECOVERY,
    imperfect_tests,
    prompted_visits,
)
from icsurv import MultiStateIC, MultiStateSurv, stats
from oracles.plain_states import visit_table

TIMES = [1.0, 2.0, 4.0]
NAMES = {"subject": "id", "time": "time", "state": "state"}
CONSTANT = replace(RECOVERY, effects={"arm": RECOVERY.effects["arm"]})
# Over five years the rates rise, or fall, by a factor of about 4.5.
RISING = replace(CONSTANT, clock=lambda t: 1.5 * np.expm1(0.3 * np.asarray(t)))
FALLING = replace(CONSTANT, clock=lambda t: -6.5 * np.expm1(-0.3 * np.asarray(t)))
DESIGNS = {
    "constant": (CONSTANT, 500, {}),
    "rising": (RISING, 500, {"baseline": "smooth"}),
    "falling": (FALLING, 500, {"baseline": "smooth"}),
    "misread": (ONE_EVENT, 1000, {"misclassification": {(0, 1): None, (1, 0): None}}),
    "prompted": (ONE_EVENT, 1000, {"informative_visits": True}),
}


def simulate(design, seed):
    """With recovery, there are five visits about a year apart, and deaths are exact."""
    (law, n, _), rng = DESIGNS[design], np.random.default_rng(seed)
    X = pd.DataFrame({"arm": rng.integers(2, size=n)})
    if design == "misread":
        table, options = imperfect_tests(rng, X), {}
    elif design == "prompted":
        table, options = prompted_visits(rng, X), {"prompted": "prompted"}
    else:
        visits = rng.uniform(0.5, 1.5, (n, 5)).cumsum(axis=1)
        table = visit_table(*law.history(rng, X, 0, 0.0, 7.5), visits, [2], [2])
        options = {"exact": 2}
    return X, MultiStateSurv.from_visits(table, initial=0, **NAMES, **options)[1]


def replicate(design, seed):
    (law, _, options), (X, y) = DESIGNS[design], simulate(design, seed)
    model, arms = MultiStateIC(law.pairs, **options), pd.DataFrame({"arm": [0, 1]})
    warned, truth = run_quietly(model, X, y), law.chances(arms, TIMES)
    states, errors = np.zeros(truth.shape), np.zeros(2)
    if model.converged_:
        _, lower, upper = model.predict_state_probabilities(arms, TIMES, level=0.95)
        states = (lower <= truth) & (truth <= upper)
    if model.converged_ and design == "misread":
        table = model.misclassification_summary()
        errors = (table["lower"] <= ERRORS) & (table["upper"] >= ERRORS)
    moves = slice(len(law.pairs))
    return model.coef_[moves, 0], model.standard_errors_[moves, 0], states, errors, warned


def pvalues(seed):
    model = MultiStateIC(CONSTANT.pairs)
    return stats.constant_rate_test(model, *simulate("constant", seed))["pvalue"]


def span(covered):
    shares = covered.mean(axis=0)
    return f"{shares.min():.3f} to {shares.max():.3f}, mean {shares.mean():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="*", choices=[*DESIGNS, "size"], default=[*DESIGNS, "size"])
    options = parser.parse_args()
    seeds, run = range(options.replicates), Parallel(options.jobs)
    row("Design", "n", "Bias", "SD", "Mean SE", "Coverage", "States", "Error rates", "Warned")
    row("---", "--:", *["---"] * 6, "--:")
    for design in (own for own in DESIGNS if own in options.only):
        found = run(delayed(replicate)(design, seed) for seed in seeds)
        coef, error, states, errors, warned = map(np.array, zip(*found, strict=True))
        law, n, _ = DESIGNS[design]
        effects = wald_cells(coef, error, law.effects["arm"])
        row(design, n, *effects, span(states), span(errors) * (design == "misread"), warned.sum())
    if "size" in options.only:
        found = np.array(run(delayed(pvalues)(seed) for seed in seeds))
        sizes = ", ".join(f"{size:.3f}" for size in (found < 0.05).mean(axis=0))
        print(
            f"\nconstant_rate_test rejects {sizes} at 0.05, with {np.isnan(found).sum()} missing."
        )


if __name__ == "__main__":
    main()
