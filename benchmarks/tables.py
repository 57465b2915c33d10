"""What the benchmarks share: the command line, quiet fits and rows of tables."""

import argparse
import warnings


def replicates(description, default=1000):
    """The seeds that the command line asks for."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=default)
    return range(parser.parse_args().replicates)


def run_quietly(model, X, y, weight=None):
    """Fit, and return whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y, weight)
    return len(caught) > 0


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
