"""Measure the coverage of 95% limits and the size of 5% tests, each study in samples of its own.

    python -m benchmarks.coverage [--seed 0] [--only WORD ...] [--share 1.0] [--details]
        [--jobs N] [--log FILE]

`--only` keeps the studies whose way, name and questions hold all the words, and `--share` takes
that share of their replicates. Finished blocks are added to the log, and a run of the same code
goes on from there. The exit status is 1 if there is a fault that is not a known shortfall.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks import shortfalls
from benchmarks.coverage.measure import measure
from benchmarks.coverage.studies import STUDIES
from benchmarks.coverage.verdicts import judge
from benchmarks.resuming import resume
from benchmarks.tables import row

_SHOWN = ("coverage", "standard error", "bias", "size")


def run(studies, seed, log, n_jobs):
    """Each study with its figures."""
    jobs = [study.jobs(seed) for study in studies]
    blocks = iter(resume(measure, [job for some in jobs for job in some], log, n_jobs))
    return [
        (study, judge(study, [found for block in islice(blocks, len(some)) for found in block]))
        for study, some in zip(studies, jobs, strict=True)
    ]


def faults(results):
    return [
        f"{study.name} | {figure.where} | {figure.kind} {figure.value:.3f} in {study.replicates}"
        for study, figures in results
        for figure in figures
        if figure.is_fault
    ]


def tabulate(results, by_study):
    """For each way of computing limits: the mean of each kind of figure, and its range."""
    groups = defaultdict(list)
    for study, figures in results:
        groups[f"{study.name} | {study.asks[0]}" if by_study else study.way].append(
            (study, figures)
        )
    row("Limits", "Studies", "Samples", "Coverage", "SE / SD", "Bias / SD", "Size")
    row("---", "--:", "--:", *["---"] * 4)
    for name, members in groups.items():
        every = [figure for _, figures in members for figure in figures]
        spans = [_span([one.value for one in every if one.kind == kind], kind) for kind in _SHOWN]
        n_samples = sum(study.replicates for study, _ in members)
        row(name.replace(" |", ";"), len(members), f"{n_samples:,}", *spans)


def _span(values, kind):
    if not values:
        return ""
    digits = 3 if kind in ("coverage", "size") else 2
    mean, least, most = (f"{f(values):z.{digits}f}" for f in (np.nanmean, np.nanmin, np.nanmax))
    return mean if len(values) == 1 else f"{mean} ({least} to {most})"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in [("seed", 0), ("jobs", -1), ("share", 1.0)]:
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--details", action="store_true", help="print a row for each study")
    parser.add_argument("--log", type=Path, default=Path("coverage.jsonl"))
    options = parser.parse_args(arguments)
    studies = [
        replace(study, replicates=max(round(options.share * study.replicates), 2))
        for study in STUDIES
        if all(word in " ".join([study.way, study.name, *study.asks]) for word in options.only)
    ]
    if not studies:
        parser.error(f"No study holds all of {options.only}.")
    results = run(studies, options.seed, options.log, options.jobs)
    tabulate(results, options.details)
    return shortfalls.report(faults(results))


if __name__ == "__main__":
    sys.exit(main())
