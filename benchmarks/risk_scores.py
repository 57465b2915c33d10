"""Hold the scores of a state's risk against those from the hidden paths.

    python -m benchmarks.risk_scores [--n 8000] [--samples 3]

The risk is that of entering state 1 within three and a half years of entry.
"""

import argparse

import numpy as np

from benchmarks.tables import row
from icsurv import MultiStateSurv, metrics
from oracles.risks import GRAPHS, Cohort

HORIZON = 3.5
DESIGNS = {
    "Complete visits": {},
    "Dropout": {"dropout": True},
    "Dropout, delayed entry and weights": {"dropout": True, "delayed": True, "weighted": True},
}


def errors(graph, design, n, seed):
    """Of the true model's Brier score and AUC, and whether it beats two wrong ones on both."""
    people, (pairs, *_, exact) = Cohort.draw(graph, n, seed, **design), GRAPHS[graph]
    names = {"subject": "id", "time": "time", "state": "state"}
    y = MultiStateSurv.from_visits(people.table, **names, exact=exact)[1]
    asked = {"times": [HORIZON], "sample_weight": people.weight, "since_entry": True}
    asked |= {"state": 1, "graph": pairs}
    true, blind = (people.risk(1, people.entry + HORIZON, people.X * [1, b]) for b in (1, 0))
    brier = [metrics.brier_score(y, 1 - own, **asked)[0] for own in (true, blind, 0.8 * true)]
    area = [metrics.cumulative_dynamic_auc(y, own, **asked)[0] for own in (true, blind)]
    hidden = people.scores(1, people.entry + HORIZON, true)
    return brier[0] - hidden[0], area[0] - hidden[1], np.argmin(brier) == np.argmax(area) == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=8000)
    parser.add_argument("--samples", type=int, default=3)
    options = parser.parse_args()
    row("Graph", "Design", "Largest error: Brier", "AUC", "True model first")
    row("---", "---", "--:", "--:", "--:")
    for graph in GRAPHS:
        for name, design in DESIGNS.items():
            found = np.array([errors(graph, design, options.n, k) for k in range(options.samples)])
            largest = (f"{own:.4f}" for own in np.abs(found[:, :2]).max(axis=0))
            row(graph, name, *largest, f"{found[:, 2].sum():.0f} of {len(found)}")


if __name__ == "__main__":
    main()
