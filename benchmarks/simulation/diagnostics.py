"""Measure the size, power and cost of stats.diagnose.

python -m benchmarks.simulation.diagnostics size|power [--replicates 200] [--only WORD ...]

size: under a true model in each design of the grid, how often any row is flagged, how often the
fit warns of a gross sign, and the table's cost in fits.
power: how often each departure is flagged under its own name. The sample is just so large that the
worst of twelve predictions is biased by three standard errors, but no larger than 4,000.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import icsurv as ic
from benchmarks.tables import row
from benchmarks.truths.cell import make_cell
from benchmarks.truths.designs import DESIGNS
from benchmarks.truths.models import MODELS
from icsurv.stats import diagnose
from oracles.departures import PROCESSES

GROSS_SIGNS = {
    "changing_rate",
    "enrolment_as_test",
    "events_as_visits",
    "events_at_zero",
    "missing_entry",
}
# Each design gets one model of each group that suits it, and they take turns.
GROUPS = [
    ["Cox, step", "Weibull", "Cox, smooth", "Additive hazards", "Proportional odds", "Cox-Aalen"],
    ["Panel, step", "Panel, smooth"],
    ["Illness-death, sieve", "Multi-state, recovery", "Illness-death, reset"],
    ["Multi-state, hidden"],
    ["Mixture: cure"],
]
ROWS = pd.DataFrame({"arm": [0, 0, 1, 1], "z": [-0.7, 0.0, 0.0, 0.7]})
TIMES, LARGE, MOST = [1.0, 2.5, 4.0], 20_000, 4000


def cells():
    for turn, (name, design) in enumerate(DESIGNS.items()):
        groups = [[own for own in group if MODELS[own].suits(design)] for group in GROUPS]
        for group in list(filter(None, groups))[:3]:
            yield name, group[turn % len(group)]


def one_size(design, model, n, seed):
    """The checks that were flagged or None, whether a gross sign was seen, and two durations."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        cell = make_cell(design, model, n, seed)
        start = time.process_time()
        fitted = cell.fitted
        middle = time.process_time()
        try:
            table = diagnose(fitted, cell.X, cell.y, sample_weight=cell.weight)
            flagged = set(table.loc[table["flagged"], "check"])
        except ValueError:  # the fit has no maximum
            flagged = None
    warned = any(getattr(own.message, "code", None) in GROSS_SIGNS for own in caught)
    return flagged, warned, middle - start, time.process_time() - middle


def size(replicates, is_chosen):
    row("Design", "Model", "n", "Checked", "Flagged", "Warned", "Cost in fits", "Flags")
    for design, model in cells():
        for n in (n for n in (200, 2000) if is_chosen(f"{design} {model} n={n}.")):
            flags, warned, fit, table = zip(
                *(one_size(design, model, n, seed) for seed in range(replicates)), strict=True
            )
            flags = [own for own in flags if own is not None]
            # Uneven visits do break an assumption of a step.
            false = [own - ({"visit_times"} if DESIGNS[design].uneven else set()) for own in flags]
            kinds = dict(Counter(check for own in flags for check in own))
            cost = f"{sum(table) / sum(fit):.1f}"
            row(design, model, n, len(flags), sum(map(bool, false)), sum(warned), cost, kinds)


def study(outcome, check, rng, n):
    """The model that ignores a departure, and a sample."""
    process, names = PROCESSES[outcome, check], {"subject": "id", "time": "time"}
    X, visits = process.sample(rng, n)
    if outcome == "counts":
        y = ic.PanelCounts.from_visits(visits, count="count", cumulative=True, **names)[1]
        return ic.PanelCountMean(baseline="smooth"), X, y
    if outcome == "one event":
        y = ic.IntervalSurv.from_visits(visits, status="state", **names)[1]
        has_formula = check == "baseline_form"
        return ic.ParametricIC() if has_formula else ic.CoxPHIC(baseline="smooth"), X, y
    if outcome == "illness-death":
        y = ic.IllnessDeathSurv.from_visits(visits, state="state", **names)[1]
        return ic.IllnessDeathSieve(), X, y
    graph = [pair for pair in process.pairs if (check, pair) != ("missing_transition", (0, 2))]
    y = ic.MultiStateSurv.from_visits(visits, state="state", exact=2, **names)[1]
    return ic.MultiStateIC(graph), X, y


def size_of_sample(outcome, check):
    """That at which the worst prediction is off by three standard errors."""
    rng = np.random.default_rng(0)
    model, X, y = study(outcome, check, rng, LARGE)
    model.fit(X, y)
    truth, asked = (
        PROCESSES[outcome, check].truth(rng, ROWS, TIMES),
        {"times": TIMES, "level": 0.95},
    )
    if outcome == "counts":
        estimate, lower, upper = model.predict_mean_function(ROWS, **asked)
    elif outcome == "one event":
        estimate, lower, upper = model.predict_survival_function(ROWS, **asked)
    else:
        estimate, lower, upper = np.array(model.predict_state_probabilities(ROWS, **asked))[..., 0]
    return int(LARGE * np.min((3 * (upper - lower) / 3.92 / (estimate - truth)) ** 2))


def power(replicates, is_chosen):
    row("Outcome", "Departure", "n", "Own name", "Any name", "Other flags")
    for outcome, check in PROCESSES:
        if check is None or not is_chosen(f"{outcome} {check}"):
            continue
        with warnings.catch_warnings(action="ignore"):
            n, flags = min(size_of_sample(outcome, check), MOST), []
            for seed in range(1, replicates + 1):
                table = diagnose(*study(outcome, check, np.random.default_rng(seed), n))
                flags.append(set(table.loc[table["flagged"], "check"]))
        kinds = Counter(name for own in flags for name in own)
        shares = kinds.pop(check, 0) / replicates, np.mean(list(map(bool, flags)))
        row(outcome, check, n, *(f"{share:.2f}" for share in shares), dict(kinds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["size", "power"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=[])
    options = parser.parse_args()
    run = size if options.study == "size" else power
    run(options.replicates, lambda name: all(word in name for word in options.only))
