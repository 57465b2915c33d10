"""Hold every number that a user can print against a known truth, across study designs.

    python -m benchmarks.truths [--seed 0] [--n 8000] [--replicates 5] [--only WORD ...]

Each cell is asked at large n, again in disguise, and then in several samples of 600 for the
coverage of its limits and the size of its tests. `--only` keeps the cells whose names hold all the
words. The exit status is 1 if there is a fault.
"""

import argparse
import sys
from collections import Counter, defaultdict

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks.tables import row
from benchmarks.truths import judge

USUAL_N, LEAST_COVERAGE = 600, 0.93


def run_cell(design, model, options):
    seeds = range(options.seed + 1, options.seed + 1 + options.replicates)
    verdicts = [
        *judge.at_large_n(design, model, options.n, options.seed).items(),
        *judge.in_disguise(design, model, USUAL_N, options.seed).items(),
    ]
    return design, model, verdicts, judge.coverage(design, model, USUAL_N, seeds)


def covers_too_little(shares):
    """Whether chance cannot explain it, among the thousands of such comparisons."""
    return binom.cdf(np.ceil(sum(shares)), len(shares), LEAST_COVERAGE) < 1e-4


def report(results):
    counts, shares, faults = defaultdict(Counter), defaultdict(list), []

    def fault(description):
        faults.append(description)
        print(description, flush=True)

    for design, model, verdicts, covered in results:
        for question, (verdict, reason) in verdicts:
            for key in (design, "All"):
                counts[key]["Fault" if verdict in judge.FAULTS else verdict] += 1
            if verdict in judge.FAULTS:
                fault(f"{design} | {model} | {question} | {verdict}: {reason}")
        for question, own in covered.items():
            for key in (design, "All"):
                shares[key, "test" in question or question == "logrank"] += own
            shares[f"{design} | {model} | {question}"] = own
            shares[f"All designs | {model} | {question}"] += own
    for name, own in shares.items():
        if isinstance(name, str) and covers_too_little(own):
            fault(f"{name} | covers {np.mean(own):.3f} in {len(own)} samples")
    columns = [judge.RIGHT, judge.SPOKE, judge.SAME, "Fault"]
    row("Design", *columns, "Coverage", "Size")
    row("---", *["--:"] * 6)
    for name in sorted(counts, key=lambda name: name == "All"):
        limits, tests = (np.mean(shares[name, is_test] or np.nan) for is_test in (False, True))
        row(
            name,
            *(f"{counts[name][own]:,}" for own in columns),
            f"{limits:.3f}",
            f"{1 - tests:.3f}",
        )
    return int(bool(faults))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in [("seed", 0), ("n", 8000), ("replicates", 5), ("jobs", -1)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", nargs="*", default=[])
    options = parser.parse_args(arguments)
    cells = [cell for cell in judge.CELLS if all(word in " ".join(cell) for word in options.only)]
    run = Parallel(options.jobs, return_as="generator", verbose=5)
    return report(run(delayed(run_cell)(*cell, options) for cell in cells))


if __name__ == "__main__":
    sys.exit(main())
