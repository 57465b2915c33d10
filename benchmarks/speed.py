"""Time each speed goal, beside the peers that are installed.

    python benchmarks/speed.py [--only WORD]

Everything runs on one core, and fits include standard errors (icenReg's do not). A time is the
best of several fits. Where a peer runs, the two log-likelihoods must agree.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy
from threadpoolctl import threadpool_limits

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    Turnbull,
)
from icsurv.datasets import make_additive_hazards, make_illness_death
from icsurv.datasets._simulate import bracket, event_times


def design(n, n_additive=0, exact=0.0):
    """Boruvka and Cook's first scenario, with the mean of the additive columns as its w."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})
    W = rng.random((n, n_additive))
    X[[f"w{k}" for k in range(n_additive)]] = W
    risk = 2 ** (X["z1"] - X["z2"]).to_numpy()
    times = event_times(rng, W.sum(axis=1) / max(n_additive, 1), risk)
    left, right = bracket(rng, times, 8, 0.1)
    seen = rng.random(n) < exact
    left[seen] = right[seen] = times[seen]
    return X, IntervalSurv.from_arrays(left, right)


def panel_design(n, covariates):
    """Eight visits each, at continuous times, and a Poisson process."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})
    times = np.sort(rng.uniform(0, 10, (n, 8)))
    rate = np.exp(0.5 * X[["z1"]].to_numpy() - X[["z2"]].to_numpy()) if covariates else 1
    counts = rng.poisson(rate * np.diff(times, prepend=0))
    return X if covariates else None, PanelCounts.from_arrays(times, counts, cumulative=False)


def data_for(model, n, n_additive=0):
    if isinstance(model, IllnessDeathSieve):
        X, y = make_illness_death(n, random_state=0)
        # coxdual's format cannot hold a progression that is found at the end of follow-up.
        y["right"][y["right"] == y["time"]] = np.inf
        return X, y
    if isinstance(model, PanelCountMean):
        return panel_design(n, covariates=model.variance is not None)
    return design(n, n_additive)


def best_time(run):
    """Return the shortest of at least two runs, repeated for two seconds, and the last result."""
    times = []
    with threadpool_limits(1):
        while len(times) < 2 or sum(times) < 2:
            start = time.perf_counter()
            result = run()
            times.append(time.perf_counter() - start)
    return min(times), result


def ours(model, X, y):
    seconds, model = best_time(lambda: model.fit(X, y))
    if not model.converged_:
        raise RuntimeError(f"{model} did not converge")
    return seconds, model.log_likelihood_


def in_r(script, table, *arguments):
    """Run a script beside this one. Return the numbers that it prints, or None."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        table.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name(script), *arguments, path]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [[float(word) for word in line.split()] for line in output.splitlines()] or None


def icenreg(function, X, y):
    found = in_r("icenreg.R", X.assign(left=y["left"], right=y["right"]), function)
    return found and found[0]


def coxdual(X, y):
    """Its sieve differs from ours, so we must reach its maximum on its knots."""
    found = in_r("coxdual.R", X.join(pd.DataFrame(y)))
    if found is None:
        return None
    (seconds, log_likelihood), *knots = found
    same = IllnessDeathSieve(knots=dict(zip(("01", "02", "12"), knots, strict=True))).fit(X, y)
    return seconds, log_likelihood, same.log_likelihood_


def surpyval(X, y):
    try:
        from surpyval import IntervalCoxPH
    except ImportError:
        return None
    left, right = y["left"], y["right"]
    flag = np.select([np.isinf(right), left == 0], [1, -1], 2)
    ends = np.column_stack([np.where(flag == -1, right, left), np.where(flag == 1, left, right)])
    seconds, model = best_time(lambda: IntervalCoxPH.fit(ends, X.to_numpy(float), flag))
    return seconds, model.log_likelihood


def surpyval_panel(how, X, y):
    try:
        from surpyval import PanelCountMCF, PanelCountRegression
    except ImportError:
        return None
    times, subject = np.concatenate(y["times"]), np.arange(len(y)).repeat(8)
    counts = np.diff(np.stack(y["counts"]), prepend=0).ravel()
    if X is None:
        seconds, model = best_time(lambda: PanelCountMCF.fit(times, counts, subject, how=how))
        mean = model.mcf(times)
    else:
        Z = X.to_numpy(float)[subject]
        seconds, model = best_time(lambda: PanelCountRegression.fit(times, Z, counts, subject, how))
        mean = model.mcf(times, Z[:1] * 0) * np.exp(Z @ model.params)
    mean, counts = np.reshape(mean, (-1, 8)), np.stack(y["counts"])
    if how == "MLE":
        mean, counts = np.diff([mean, counts], prepend=0)
    return seconds, np.sum(xlogy(counts, mean) - mean)


PEERS = {
    "surpyval": lambda X, y: surpyval_panel("MLE", X, y),
    "surpyval pseudo": lambda X, y: surpyval_panel("pseudo", X, y),
    "icenReg ic_sp": lambda X, y: icenreg("ic_sp", X, y),
    "icenReg ic_np": lambda X, y: icenreg("ic_np", X, y),
    "surpyval IntervalCoxPH": surpyval,
    "coxinterval coxdual": coxdual,
}


def against_peer(model, n, peer, goal):
    X, y = data_for(model, n)
    seconds, log_likelihood = ours(model, X, y)
    theirs = PEERS[peer](X, y)
    if theirs is None:
        return seconds, f"{peer} is not installed", f"{goal}x", None
    if len(theirs) > 2:
        log_likelihood = theirs[2]
    if abs(log_likelihood - theirs[1]) > 1e-4:
        raise RuntimeError(f"log-likelihoods differ: ours {log_likelihood}, {peer} {theirs[1]}")
    ratio = theirs[0] / seconds
    return (
        seconds,
        f"{ratio:.1f}x faster than {peer} ({theirs[0]:.3g} s)",
        f"{goal}x",
        ratio >= goal,
    )


def against_clock(model, n, n_additive, goal):
    seconds, _ = ours(model, *data_for(model, n, n_additive))
    return seconds, "", f"{goal} s", seconds <= goal


def against_intervals(model, n, n_additive, exact, goal):
    plain, _ = ours(model, *design(n, n_additive))
    seconds, _ = ours(model, *design(n, n_additive, exact))
    ratio = seconds / plain
    return seconds, f"{ratio:.1f}x the interval-only fit", f"at most {goal}x", ratio <= goal


def against_cox(model, n, goal):
    X, y = make_additive_hazards(n, random_state=0)
    (cox, _), (seconds, _) = ours(CoxPHIC(), X, y), ours(model, X, y)
    ratio = seconds / cox
    return seconds, f"{ratio:.1f}x the Cox fit", f"at most {goal}x", ratio <= goal


def intervals_against_clock(model, n, goal):
    model.fit(*panel_design(n, covariates=False))
    seconds, _ = best_time(lambda: model.confidence_interval(np.linspace(0.1, 9.9, 100)))
    return seconds, "", f"{goal} s", seconds <= goal


def _time_and_peak(model, n, n_additive):
    seconds, _ = ours(model, *data_for(model, n, n_additive))
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def with_memory(model, n, n_additive, goal, gigabytes):
    # A new process, so that the peak belongs to this fit alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak = pool.submit(_time_and_peak, model, n, n_additive).result()
    met = seconds <= goal and peak <= gigabytes
    return seconds, f"{peak:.2f} GB peak for the process", f"{goal} s, {gigabytes} GB", met


AALEN, PROFILE = CoxAalenIC(additive="w0"), CoxAalenIC(additive="w0", variance="profile")
EIGHT = CoxAalenIC(additive=[f"w{k}" for k in range(8)])
# data_for gives no covariates to a panel model that has no variance.
PANEL = {
    ("Panel mean", "surpyval"): PanelCountMean(variance=None),
    ("Panel mean, pseudo", "surpyval pseudo"): PanelCountMean(method="pseudo", variance=None),
    ("Panel regression", "surpyval"): PanelCountMean(),
    ("Panel regression, pseudo", "surpyval pseudo"): PanelCountMean(method="pseudo"),
}
JOBS = [
    ("Cox", against_peer, CoxPHIC(), 1000, "surpyval IntervalCoxPH", 100),
    ("Cox", against_peer, CoxPHIC(), 10_000, "icenReg ic_sp", 20),
    ("Cox", against_peer, CoxPHIC(), 100_000, "icenReg ic_sp", 20),
    ("Turnbull", against_peer, Turnbull(), 10_000, "icenReg ic_np", 1),
    ("Turnbull", against_peer, Turnbull(), 100_000, "icenReg ic_np", 1),
    ("Turnbull", against_peer, Turnbull(), 1_000_000, "icenReg ic_np", 1),
    ("Cox-Aalen, profile variance", against_clock, PROFILE, 500, 1, 0.1),
    ("Cox-Aalen, 8 additive", against_clock, EIGHT, 5000, 8, 3),
    ("Cox, 30% exact", against_intervals, CoxPHIC(), 100_000, 0, 0.3, 5),
    ("Cox, all exact", against_intervals, CoxPHIC(), 100_000, 0, 1, 5),
    ("Cox-Aalen, 30% exact", against_intervals, AALEN, 100_000, 1, 0.3, 5),
    ("Cox-Aalen, all exact", against_intervals, AALEN, 100_000, 1, 1, 5),
    ("Turnbull, 30% exact", against_intervals, Turnbull(), 100_000, 0, 0.3, 5),
    ("Turnbull, all exact", against_intervals, Turnbull(), 100_000, 0, 1, 5),
    ("Cox", with_memory, CoxPHIC(), 1_000_000, 0, 10, 1.5),
    ("Cox-Aalen", with_memory, AALEN, 1_000_000, 1, 10, 1.5),
    ("Additive hazards", against_cox, AdditiveHazardsIC(), 100_000, 3),
    ("Additive hazards, step", against_cox, AdditiveHazardsIC(baseline="step"), 100_000, 3),
    ("Illness-death", against_peer, IllnessDeathSieve(), 1000, "coxinterval coxdual", 10),
    ("Illness-death", against_clock, IllnessDeathSieve(), 10_000, 0, 2),
    ("Illness-death", with_memory, IllnessDeathSieve(), 100_000, 0, 30, 2),
    *[
        (name, against_peer, model, n, peer, 3)
        for (name, peer), model in PANEL.items()
        for n in (1000, 10_000)
    ],
    ("Panel regression", against_clock, PanelCountMean(), 100_000, 0, 10),
    (
        "Panel intervals at 100 times",
        intervals_against_clock,
        PanelCountMean(method="pseudo"),
        2000,
        1,
    ),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the jobs whose name holds this word")
    only = parser.parse_args().only
    print("| Fit | n | Seconds | Comparison | Goal | Met |\n|---|--:|--:|---|---|---|")
    for name, measure, model, n, *details in JOBS:
        if only in name:
            seconds, comparison, goal, met = measure(model, n, *details)
            verdict = {True: "yes", False: "no", None: "not measured"}[met]
            print(
                f"| {name} | {n:,} | {seconds:.3g} | {comparison} | {goal} | {verdict} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
