"""Time one fit, ours or a peer's. Each function returns a `Run`, or None if it cannot run.

icsurv is imported late, so that a process can take it from another checkout.
"""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy
from threadpoolctl import threadpool_limits


class Run(NamedTuple):
    """`peak` is that of the whole process, in GB. `knots` are a peer's, if it chose its own.

    Our log-likelihood must be within the `tolerance` of a peer's.
    """

    seconds: float
    log_likelihood: float
    peak: float
    knots: dict | None = None
    tolerance: float = 1e-4


def best_time(run):
    """Return the shortest of two or more runs (one, if it takes 30 s), and the last result."""
    times = []
    while (len(times) < 2 or sum(times) < 2) and sum(times) < 30:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_so_far():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _on_new_data(fit, design):
    return fit(*getattr(import_module("benchmarks.speed.designs"), design[0])(*design[1:]))


def _prefer(checkout):
    if checkout:
        sys.path.insert(0, checkout)


def alone(fit, design, checkout=None):
    """Draw the data and fit them in a new process, so that its peak belongs to this fit.

    With a `checkout`, that process takes icsurv from there.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _prefer, (checkout,)) as pool:
        return pool.submit(_on_new_data, fit, design).result()


def build(name, options):
    return getattr(import_module("icsurv"), name)(**options)


def ours(name, X, y, **options):
    model = build(name, options)
    seconds, _ = best_time(lambda: model.fit(X, y))
    if not model.converged_:
        raise RuntimeError(f"{model} did not converge")
    return Run(seconds, model.log_likelihood_, peak_so_far())


def one_thread(fit, X, y):
    import_module("icsurv")  # which loads the libraries that are to be limited
    with threadpool_limits(1):
        return fit(X, y)


def without(column, fit, X, y):
    return fit(X.drop(columns=column), y)


def timed(run):
    return Run(best_time(run)[0], np.nan, peak_so_far())


def limits(name, times, X, y, **options):
    model = build(name, options).fit(X, y)
    return timed(lambda: model.confidence_interval(times))


def group_table(X, y):
    return timed(lambda: import_module("icsurv").stats.group_table(y, X["z2"]))


def contrast(X, y):
    model, stats = build("CoxPHIC", {"baseline": "smooth"}).fit(X, y), import_module("icsurv").stats
    return timed(lambda: stats.marginal_contrast(model, X, "z2", times=[0.5, 1, 1.5]))


def from_table(visits, _):
    """Build the trajectories, and fit them."""
    builder, names = import_module("icsurv").IntervalSurv, {"subject": "id", "time": "time"}
    names |= {"status": "ill", "covariates": ["z2"], "time_varying": ["z1"]}
    return timed(lambda: build("CoxPHIC", {}).fit(*builder.from_visits(visits, **names)))


def sksurv_boosting(X, y):
    from sksurv.ensemble import GradientBoostingSurvivalAnalysis

    imputed = import_module("icsurv").impute.midpoint(y)
    return timed(lambda: GradientBoostingSurvivalAnalysis(n_estimators=100).fit(X, imputed))


def xgboost_aft(X, y):
    if not find_spec("xgboost"):
        return None
    from xgboost import DMatrix, train

    ends = {"label_lower_bound": y["left"], "label_upper_bound": y["right"], "nthread": 1}
    settings = {"objective": "survival:aft", "max_depth": 3, "learning_rate": 0.05, "nthread": 1}
    return timed(lambda: train(settings, DMatrix(X, **ends), 100))


def msm(X, y):
    return in_r("msm.R", X.reset_index(drop=True).join(pd.DataFrame(y)))


def of_states(graph, table, _, exact=4, **options):
    """MultiStateIC on a table of visits, whose first rows are certain."""
    columns = {"covariates": [name for name in table if name[0] == "x"], "certain": "first"}
    table, builder = (
        table.assign(first=~table["id"].duplicated()),
        import_module("icsurv").MultiStateSurv,
    )
    X, y = builder.from_visits(
        table, subject="id", time="time", state="state", exact=exact, **columns
    )
    run = ours("MultiStateIC", X, y, graph=graph, **options)
    return run._replace(log_likelihood=np.nan) if options.get("baseline") == "smooth" else run


def msm_states(kind, table, _):
    return in_r("msm_states.R", table, kind)


def surpyval_states(graph, table, _):
    if not find_spec("surpyval"):
        return None
    from surpyval import PanelMultiStateRegression

    columns = table["time"], table.filter(like="x").to_numpy(), table["state"], table["id"]
    seconds, model = best_time(
        lambda: PanelMultiStateRegression.fit(*columns, transitions=graph, exact_entry=[4])
    )
    return Run(seconds, model.log_likelihood, peak_so_far())


def surpyval_weibull(graph, clock, table, _):
    if not find_spec("surpyval"):
        return None
    from surpyval import ParametricPanelMultiState

    columns, dead = (table["time"], table["state"], table["id"]), [graph[-1][1]]
    seconds, model = best_time(
        lambda: ParametricPanelMultiState.fit(
            *columns, transitions=graph, clock=clock, exact_entry=dead
        )
    )
    return Run(seconds, model.log_likelihood, peak_so_far(), tolerance=0.02)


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
