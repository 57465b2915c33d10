"""Rerun the papers' simulation studies, and print our figures beside the published ones.

    python -m benchmarks.replication [--replicates 500] [--only WORD] > docs/replication-tables.md

Replicate k has the seed k. Finished batches are kept in .replication/, under a hash of the code,
so an interrupted run resumes and a longer one reuses a shorter one.
"""

import argparse
import hashlib
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import icsurv
from benchmarks.replication.studies import STUDIES
from benchmarks.tables import row
from icsurv import PanelCountMean, PanelCounts

HERE, BATCH = Path(__file__).parent, 25
NAMES = {"bias": "Bias", "sd": "SD", "se": "Mean SE", "coverage": "Coverage", "length": "Length"}
INTRODUCTION = """# Replication tables

`python -m benchmarks.replication` writes this page, and [Replication](replication.md) discusses it.
Each cell has our figure from {} replicates ({} for subsampling), its Monte Carlo error, and the
published figure in brackets. It is bold if they differ by more than rounding and three errors of
the difference. A numbered design is the generator's `scenario`."""

# Table 2 of Sen and Banerjee at times 6 to 15: the estimate and its likelihood-ratio limits, for
# the lightly and the heavily treated, in thousandths.
HAEMOPHILIA = [
    [
        (160, 160, 160, 160, 250, 357, 556, 556, 792, 891),
        (68, 68, 68, 69, 69, 99, 187, 402, 439, 637),
        (285, 285, 298, 321, 458, 546, 660, 700, 888, 943),
    ],
    [
        (340, 340, 340, 340, 340, 588, 588, 588, 588, 852),
        (0, 92, 240, 240, 240, 242, 472, 484, 504, 504),
        (442, 442, 442, 442, 451, 665, 665, 673, 676, 927),
    ],
]


def cache_folder():
    sources = [*sorted(Path(icsurv.__file__).parent.rglob("*.py")), HERE / "studies.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    folder = HERE.parents[1] / ".replication" / digest
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def batch(folder, study, design, n, first):
    path = folder / f"{study.__name__}-{design}-{n}-{first}.pkl"
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):
            results = [study(design, n, seed) for seed in range(first, first + BATCH)]
        path.with_suffix(".part").write_bytes(pickle.dumps(results))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def figures(results, line):
    """Our value of each statistic in a line of a table, and then its values in 200 resamples."""
    count = len(results)
    picks = np.vstack(
        [np.arange(count), np.random.default_rng(0).integers(count, size=(200, count))]
    )

    def draws(method):
        return np.array([own[method, line.parameter] for own in results], dtype=float).T[:, picks]

    if " over " in line.method:
        top, bottom = draws(line.method.split()[0])[0], draws("SMLE")[0]
        return {"bias": top.mean(1) - bottom.mean(1), "sd": top.std(1) / bottom.std(1)}
    first, second = draws(line.method)
    if line.length:
        return {"length": first.mean(1), "coverage": second.mean(1)}
    found = {"bias": first.mean(1), "sd": first.std(1, ddof=1)}
    if line.se:
        # A fit that gave no standard error counts as a miss.
        found |= {
            "se": np.nanmean(second, 1),
            "coverage": (abs(first) <= 1.959964 * second).mean(1),
        }
    return found


def compare(values, published, count, published_count):
    """Format one cell, and say whether the two differ by over three errors of their difference."""
    error = np.diff(np.quantile(values[1:], [0.1587, 0.8413])).item() / 2
    digits = len(published.partition(".")[2])
    allowed = 3 * error * np.sqrt(1 + count / published_count) + 0.5 * 10.0**-digits
    differs = abs(values[0] - float(published)) > allowed
    shown = min(max(digits, 3), 4)
    cell = f"{values[0]:.{shown}f} ± {error:.{shown}f} ({published})"
    return f"**{cell}**" if differs else cell, differs


def read_published():
    """A ratio of two biases near 0 has no stable value, so each is turned into a difference."""
    table = pd.read_csv(HERE / "published.csv", dtype=str, keep_default_na=False)
    own = table.query("method == 'SMLE' and design == '1'").set_index(["table", "n", "parameter"])
    for line in table[table["method"].str.contains(" over ")].itertuples():
        base = float(own["bias"][f"{line.table[:-1]}2", line.n, line.parameter])
        table.loc[line.Index, "bias"] = f"{(float(line.bias) - 1) * base:.4f}"
    return table


def print_table(name, lines, count, folder):
    study = next(study for start, study in STUDIES.items() if name.startswith(start))
    statistics = [key for key in NAMES if lines[key].any()]
    print(f"\n## {name.rsplit(' ', 1)[0]}, Table {name.rsplit(' ', 1)[1]}\n")
    ratio = " over " in lines["method"].iloc[0]
    headings = ["Change in bias", "SD ratio"] if ratio else [NAMES[key] for key in statistics]
    row("Design", "n", "Method", "Parameter", *headings)
    row("---", "--:", "---", "---", *["--:"] * len(statistics))
    n_apart = 0
    for (design, n), cell_lines in lines.groupby(["design", "n"], sort=False):
        jobs = (
            delayed(batch)(folder, study, design, int(n), first) for first in range(0, count, BATCH)
        )
        results = [own for part in Parallel(n_jobs=-1)(jobs) for own in part][:count]
        for line in cell_lines.itertuples():
            used = [own for own in results if ratio or (line.method, line.parameter) in own]
            ours = figures(used, line)
            pairs = [
                compare(ours[key], getattr(line, key), len(used), int(line.replicates))
                for key in statistics
            ]
            row(design, n, line.method, line.parameter, *(cell for cell, _ in pairs))
            n_apart += sum(differs for _, differs in pairs)
    print(f"\n{n_apart} of {len(lines) * len(statistics)} figures differ.")


def print_haemophilia(path):
    """The infected patients, with the two visits that section 3.2 of the paper gives each."""
    print("\n## Sen and Banerjee, Table 2\n")
    if not path.exists():
        print("The haemophilia data were not found. Give the file with --haemophilia.")
        return
    row("Treated", "Time", "Estimate", "Lower", "Upper")
    row("---", "--:", "--:", "--:", "--:")
    infected, times = pd.read_csv(path).query("xr < inf"), np.arange(6, 16)
    for heavy, patients in infected.groupby("heavy"):
        early, (start, stop) = patients["xl"].to_numpy() == 1, patients[["xl", "xr"]].to_numpy().T
        # In three rows both visits have one time, so the negative one is put just before it.
        visits = np.where(early, [stop, 0 * stop + 22], [start - 1e-9 * (start == stop), stop]).T
        y = PanelCounts.from_arrays(visits, np.column_stack([early, early | True]), cumulative=True)
        model = PanelCountMean(method="pseudo").fit(None, y)
        table = model.confidence_interval(times - 1e-6)
        table["estimate"] = model.predict_mean_function(times=times)[0]
        for time, ours, theirs in zip(
            times, table.to_numpy(), np.transpose(HAEMOPHILIA[heavy]), strict=True
        ):
            cells = (
                f"{own:.3f} ({other / 1000:.3f})" for own, other in zip(ours, theirs, strict=True)
            )
            row(["Lightly", "Heavily"][heavy], time, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--only", default="", help="run the tables whose name holds this word")
    parser.add_argument(
        "--haemophilia", type=Path, default=HERE / "../../../shared/data/hemophilia.csv"
    )
    options, folder = parser.parse_args(), cache_folder()
    print(INTRODUCTION.format(options.replicates, options.replicates * 2 // 5))
    for name, lines in sorted(read_published().groupby("table")):
        if options.only in name:
            print_table(name, lines, options.replicates, folder)
    if options.only in "Sen and Banerjee 2":
        print_haemophilia(options.haemophilia)


if __name__ == "__main__":
    main()
