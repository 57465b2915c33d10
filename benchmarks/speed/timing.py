"""Time one fit, ours or a peer's. Each function returns a `Run`, or None if it cannot run."""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy


class Run(NamedTuple):
    """`peak` is that of the whole process, in GB. `knots` are a peer's, if it chose its own."""

    seconds: float
    log_likelihood: float
    peak: float
    knots: dict | None = None


def best_time(run):
    """Return the shortest of at least two runs, repeated for two seconds, and the last result."""
    times = []
    while len(times) < 2 or sum(times) < 2:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_so_far():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _on_new_data(fit, design):
    return fit(*design())


def alone(fit, design):
    """Draw the data and fit them in a new process, so that its peak belongs to this fit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_on_new_data, fit, design).result()


def ours(model, X, y):
    seconds, model = best_time(lambda: model.fit(X, y))
    if not model.converged_:
        raise RuntimeError(f"{model} did not converge")
    return Run(seconds, model.log_likelihood_, peak_so_far())


def allocated(model, X, y):
    """The most bytes that a fit holds at once, apart from the data and the interpreter."""
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_r(script, table, *arguments):
    """Run a script beside this one. It prints a line of figures, and then any knots."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        table.to_csv(path, index=False)
        command = ["Rscript", script, *arguments, path]
        options = {"capture_output": True, "text": True, "check": True}
        output = subprocess.run(command, cwd=Path(__file__).parent, **options).stdout
    if not output:
        return None
    figures, *knots = ([float(word) for word in line.split()] for line in output.splitlines())
    return Run(*figures, dict(zip(("01", "02", "12"), knots, strict=False)))


def icenreg(function, X, y):
    return in_r("icenreg.R", X.assign(left=y["left"], right=y["right"]), function)


def survreg(distribution, X, y):
    return in_r("survreg.R", X.assign(left=y["left"], right=y["right"]), distribution)


def lifelines_weibull(X, y):
    if not find_spec("lifelines"):
        return None
    from lifelines import WeibullAFTFitter

    table = X.assign(left=y["left"], right=y["right"])
    with warnings.catch_warnings(action="ignore"):
        seconds, model = best_time(
            lambda: WeibullAFTFitter().fit_interval_censoring(table, "left", "right")
        )
    return Run(seconds, model.log_likelihood_, peak_so_far())


def coxdual(X, y):
    return in_r("coxdual.R", X.join(pd.DataFrame(y)))


def surpyval_cox(X, y):
    if not find_spec("surpyval"):
        return None
    from surpyval import IntervalCoxPH

    left, right = y["left"], y["right"]
    flag = np.select([np.isinf(right), left == 0], [1, -1], 2)
    ends = np.column_stack([np.where(flag == -1, right, left), np.where(flag == 1, left, right)])
    seconds, model = best_time(lambda: IntervalCoxPH.fit(ends, X.to_numpy(float), flag))
    return Run(seconds, model.log_likelihood, peak_so_far())


def surpyval_panel(how, X, y):
    if not find_spec("surpyval"):
        return None
    from surpyval import PanelCountMCF, PanelCountRegression

    totals = np.stack(y["counts"])
    times, subject = np.concatenate(y["times"]), np.arange(len(y)).repeat(totals.shape[1])
    counts = np.diff(totals, prepend=0).ravel()
    if X is None:
        seconds, model = best_time(lambda: PanelCountMCF.fit(times, counts, subject, how))
        mean = model.mcf(times)
    else:
        Z = X.to_numpy(float)[subject]
        seconds, model = best_time(lambda: PanelCountRegression.fit(times, Z, counts, subject, how))
        mean = model.mcf(times, Z[:1] * 0) * np.exp(Z @ model.params)
    mean = np.reshape(mean, totals.shape)
    if how == "MLE":
        mean, totals = np.diff([mean, totals], prepend=0)
    return Run(seconds, np.sum(xlogy(totals, mean) - mean), peak_so_far())
