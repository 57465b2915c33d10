"""Hold every number that a user can print against a known truth, across study designs.

    python -m benchmarks.truths [--seed 0] [--n 8000] [--replicates 5] [--only WORD ...]
        [--jobs N] [--log FILE]

Each cell is asked at large n, again in disguise, and then in several samples of 600 for the
coverage of its limits and the size of its tests. `--only` keeps the cells whose names hold all the
words. Finished cells are added to the log, and a run that finds one goes on from there; so delete
it when the code changes. The exit status is 1 if there is a fault.
"""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.resuming import resume
from benchmarks.tables import row
from benchmarks.truths import judge

USUAL_N, LEAST_COVERAGE = 600, 0.93


def run_cell(design, model, n, seed, replicates):
    seeds = range(seed + 1, seed + 1 + replicates)
    verdicts = [
        *judge.at_large_n(design, model, n, seed).items(),
        *judge.in_disguise(design, model, USUAL_N, seed).items(),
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
    parser.add_argument("--log", type=Path, default=Path("truths.jsonl"))
    options = parser.parse_args(arguments)
    cells = [cell for cell in judge.CELLS if all(word in " ".join(cell) for word in options.only)]
    jobs = [(*cell, options.n, options.seed, options.replicates) for cell in cells]
    return report(resume(run_cell, jobs, options.log, options.jobs))


if __name__ == "__main__":
    sys.exit(main())
