"""How often windows draw the warning of growth, beside the harm of ignoring the growth.

    python -m benchmarks.growth_warning [--samples 100] [--fits 10]

The harm is the bias of the log-normal median, in its standard errors, over the first few samples.
"""

import argparse
import re

import numpy as np

from benchmarks.tables import row
from icsurv import IntervalSurv, ParametricIC
from icsurv._support.alerts import recording
from oracles.epidemics import DAYS, line_list, wave

NONE = {"deadline": np.inf}
# The growth, the widths, and the other options of the line list.
EPIDEMICS = {
    "Flat, weeks": (0, 7, {}),
    "Flat, fortnights": (0, 14, {}),
    "Flat, weeks, no deadline": (0, 7, NONE),
    "Flat, weeks, long delays": (0, 7, {"median": 14}),
    "Flat, mixed widths": (0, [1, 7, 14], {}),
    "Flat, scattered windows": (0, [3, 7, 10], {"on_grid": False}),
    "Flat, scattered, no deadline": (0, [3, 7, 10], {"on_grid": False, **NONE}),
    "A whole wave, weeks": (wave(21, 0.25, 0.25), 7, NONE),
    "A wave that falls slowly, weeks": (wave(12, 0.4, 0.15), 7, NONE),
    "0.2, days": (0.2, 1, {}),
    "0.2, weeks": (0.2, 7, {}),
    "0.2, fortnights": (0.2, 14, {}),
    "0.2, weeks, no deadline": (0.2, 7, NONE),
    "0.2, mixed widths": (0.2, [1, 7, 14], {}),
    "0.2, scattered windows": (0.2, [3, 7, 10], {"on_grid": False}),
    "0.2, scattered, no deadline": (0.2, [3, 7, 10], {"on_grid": False, **NONE}),
    "0.05, weeks": (0.05, 7, {}),
    "-0.1, weeks": (-0.1, 7, {}),
}


def measure(growth, width, options, n, n_samples, n_fits):
    rng, rates, medians = np.random.default_rng([0, n]), [], []
    for sample in range(n_samples):
        ends = line_list(rng, n, growth, width, **options)
        with recording(withhold=True) as said:
            y = IntervalSurv.from_windows(*ends, deadline=options.get("deadline", DAYS))
        rates += [float(re.search(r"growth=(\S+),", text)[1]) for _, text in said]
        if sample < n_fits:
            with recording(withhold=True):
                model = ParametricIC("lognormal").fit(None, y)
            medians.append((model.intercept_, model.intercept_error_))
    log_median, error = np.nanmean(medians, axis=0)
    harm = (log_median - np.log(options.get("median", 5))) / error
    return (
        f"{harm:z.1f}",
        f"{len(rates) / n_samples:.3f}",
        f"{np.median(rates):.2f}" if rates else "",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--fits", type=int, default=10)
    options = parser.parse_args()
    row("Epidemic", "n", "Bias / SE", "Warned", "Suggested rate")
    row("---", *["--:"] * 4)
    for name, epidemic in EPIDEMICS.items():
        for n in (300, 2000):
            row(name, n, *measure(*epidemic, n, options.samples, options.fits))


if __name__ == "__main__":
    main()
