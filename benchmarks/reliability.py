"""Fit small awkward data sets with every estimator, and give the builders untidy tables.

    python -m benchmarks.reliability [--fits N] [--states N] [--mixtures N] [--deaths N]
        [--clocks N] [--learners N] [--tables N] [--seed FIRST] [--jobs N] [--log FILE]

Each case depends only on its seed. Finished blocks are added to the log, and a run that finds one
goes on from there. The exit status is 1 if there is a fault. To look into one, call
`draw` with its seed, from `awkward`, `awkward_states`, `awkward_clocks`, `awkward_learners`,
`awkward_mixtures`, `awkward_deaths` or `untidy` in `oracles`.
"""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.resuming import resume
from benchmarks.tables import row
from oracles import (
    awkward,
    awkward_clocks,
    awkward_deaths,
    awkward_learners,
    awkward_mixtures,
    awkward_states,
    untidy,
)
from oracles.verdicts import judge

BLOCK = 250


def fit_case(seed):
    case = awkward.draw(seed)
    return type(case[0]).__name__, lambda: judge(*case)


def states_case(seed):
    case = awkward_states.draw(seed)
    return f"MultiStateIC, {case.name}", lambda: awkward_states.judge(case)


def clocks_case(seed):
    case = awkward_clocks.draw(seed)
    return f"MultiStateIC, {awkward_clocks.name_of(case)}", lambda: awkward_clocks.judge(case)


def learners_case(seed):
    case = awkward_learners.draw(seed)
    return f"{type(case.model).__name__}, states", lambda: awkward_learners.judge(case)


def mixture_case(seed):
    case = awkward_mixtures.draw(seed)
    return case.name, lambda: awkward_mixtures.judge(case)


def deaths_case(seed):
    case = awkward_deaths.draw(seed)
    return case.name, lambda: awkward_deaths.judge(case)


def table_case(seed):
    case = untidy.draw(seed)
    return case.builder.__name__, lambda: untidy.judge(case)


KINDS = {
    "fits": fit_case,
    "states": states_case,
    "clocks": clocks_case,
    "learners": learners_case,
    "mixtures": mixture_case,
    "deaths": deaths_case,
    "tables": table_case,
}


def run_block(kind, first, stop):
    counts, faults = defaultdict(Counter), []
    for seed in range(first, stop):
        name, verdict = KINDS[kind](seed)
        try:
            counts[name][verdict()] += 1
        except Exception as error:
            counts[name]["fault"] += 1
            faults.append(f"{kind} {seed}, {name}: {error!r:.150}")
    return {"counts": counts, "faults": faults}


def report(results):
    counts = defaultdict(Counter)
    for result in results:
        for name, own in result["counts"].items():
            counts[f"`{name}`"].update(own)
    total = sum(counts.values(), Counter())
    verdicts = [*(verdict for verdict, _ in total.most_common() if verdict != "fault"), "fault"]
    row("", *(verdict.capitalize() for verdict in verdicts))
    row("---", *["--:"] * len(verdicts))
    for name, own in [*sorted(counts.items()), ("All", total)]:
        row(name, *(f"{own[verdict]:,}" for verdict in verdicts))
    print()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=100_000)
    parser.add_argument("--states", type=int, help="by default a fiftieth of --fits")
    parser.add_argument("--clocks", type=int, help="likewise")
    parser.add_argument("--learners", type=int, help="likewise")
    parser.add_argument("--mixtures", type=int, help="likewise")
    parser.add_argument("--deaths", type=int, help="likewise")
    parser.add_argument("--tables", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first case of each kind")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--log", type=Path, default=Path("reliability.jsonl"))
    options = vars(parser.parse_args(arguments))
    for kind in ("states", "clocks", "learners", "mixtures", "deaths"):
        if options[kind] is None:
            options[kind] = options["fits"] // 50
    seed = options["seed"]
    blocks = [
        (kind, seed + first, seed + min(first + BLOCK, options[kind]))
        for kind in KINDS
        for first in range(0, options[kind], BLOCK)
    ]
    results = resume(run_block, blocks, options["log"], options["jobs"])
    for kind in filter(options.get, KINDS):
        report([own for block, own in zip(blocks, results, strict=True) if block[0] == kind])
    faults = [fault for own in results for fault in own["faults"]]
    print(*faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
