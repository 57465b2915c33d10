"""Hold every number that a user can print against a known truth, across study designs.

    python -m benchmarks.truths [--seed 0] [--n 8000] [--only WORD ...] [--jobs N] [--log FILE]

Each cell is asked at large n, and again in disguise. `--only` keeps the cells whose names hold all
the words. Finished cells are added to the log, and a run of the same code goes on from there. The
exit status is 1 if there is a fault that is not a known shortfall.
"""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks import shortfalls
from benchmarks.resuming import resume
from benchmarks.tables import row
from benchmarks.truths import judge


def report(cells, results):
    counts, faults = defaultdict(Counter), []
    for (design, model), verdicts in zip(cells, results, strict=True):
        for question, (verdict, reason) in verdicts:
            for key in (design, "All"):
                counts[key]["Fault" if verdict in judge.FAULTS else verdict] += 1
            line = f"{design} | {model} | {question} | {verdict}: {reason}"
            if verdict in judge.FAULTS:
                faults.append(line)
            elif verdict == judge.CHANCE:
                print(line)
    columns = [judge.RIGHT, judge.SPOKE, judge.SAME, judge.CHANCE, "Fault"]
    row("Design", *columns)
    row("---", *["--:"] * len(columns))
    for name in sorted(counts, key=lambda name: name == "All"):
        row(name, *(f"{counts[name][column]:,}" for column in columns))
    return shortfalls.report(faults)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in [("seed", 0), ("n", 8000), ("jobs", -1)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--log", type=Path, default=Path("truths.jsonl"))
    options = parser.parse_args(arguments)
    cells = [cell for cell in judge.CELLS if all(word in " ".join(cell) for word in options.only)]
    if not cells:
        parser.error(f"No cell holds all of {options.only}.")
    jobs = [(*cell, options.n, options.seed) for cell in cells]
    return report(cells, resume(judge.run_cell, jobs, options.log, options.jobs))


if __name__ == "__main__":
    sys.exit(main())
