"""Measure coverage and size for frailties, cured shares and delays.

python -m benchmarks.simulation.mixtures [--replicates 1000] [--jobs N] [--only WORD ...]

Coverage is that of the limits that a user is shown. Missing limits count as a miss.
"""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, ndtri

from benchmarks.tables import row, run_quietly
from icsurv import CoxPHIC, IntervalSurv, ParametricIC
from oracles.mixtures import between_visits, clustered, marginal_survival

TIMES, SHARES = np.array([0.5, 1.0, 2.0]), np.array([0.05, 0.5, 0.95])
ARMS = pd.DataFrame({"arm": [0, 1]})
# Each model, and the true effect of x on its scale.
MODELS = {"Weibull": (ParametricIC, {}, -0.5 / 1.3), "Cox": (CoxPHIC, {"baseline": "sieve"}, 0.5)}


def covers(truth, lower, upper):
    return np.ravel((lower <= truth) & (truth <= upper))


def fit_frailty(name, kind, n_clusters, size, variance, seed):
    """x differs within a cluster. The arm is that of a whole cluster, and has no effect."""
    X, y, _ = clustered(n_clusters, size, kind, variance, seed)
    estimator, options, _ = MODELS[name]
    model = estimator(frailty=kind, cluster="family", **options)
    return model, run_quietly(model, X.assign(arm=X["family"] % 2), y)


def frailty(name, kind, n_clusters, size, seed):
    model, warned = fit_frailty(name, kind, n_clusters, size, 1.0, seed)
    subject = pd.DataFrame({"x": [0.0], "family": 0, "arm": 0})
    curve = model.predict_survival_function(subject, times=TIMES, level=0.95)
    return warned, {
        "Effects": covers([MODELS[name][2], 0], *np.log(model.summary().iloc[:, 3:5].to_numpy().T)),
        "Curve": covers(marginal_survival(kind, 1.0, (TIMES / 2) ** 1.3), *curve[1:]),
        "Variance": covers(1.0, *model.frailty_summary()[["lower", "upper"]]),
    }


def no_frailty(name, kind, n_clusters, size, seed):
    model, warned = fit_frailty(name, kind, n_clusters, size, 0.0, seed)
    return warned, {"Size": [not model.frailty_summary()["p_value"] >= 0.05]}


def cure(seed, n=300):
    """0.40 and 0.60 are cured, and nearly all the others have the event within follow-up."""
    rng, shares = np.random.default_rng(seed), expit([-0.4, 0.4])
    arm = rng.integers(2, size=n)
    time = np.where(rng.random(n) < shares[arm], np.inf, 0.8 * rng.weibull(1.5, n))
    model = ParametricIC(cure=True)
    warned = run_quietly(model, pd.DataFrame({"arm": arm}), between_visits(rng, time))
    return warned, {"Shares": covers(shares, *model.predict_cure_probability(ARMS, level=0.95)[1:])}


def delays(growth, seed, n=300):
    """Infections grow at a daily rate and are known to the week. Onsets are seen up to day 60."""
    rng = np.random.default_rng(seed)
    infected = np.log(rng.uniform(1, np.exp(growth * 60), 5 * n)) / growth
    onset = infected + rng.lognormal(np.log(14), 0.4, 5 * n)
    seen = np.flatnonzero(onset < 60)[:n]
    week, day = 7 * (infected[seen] // 7), np.floor(onset[seen])
    y = IntervalSurv.from_windows(week, week + 7, day, day + 1, deadline=np.full(n, 60))
    model = ParametricIC("lognormal")
    warned = run_quietly(model, None, y)
    found = model.predict_quantile(None, SHARES, level=0.95)
    return warned, {"Quantiles": covers(14 * np.exp(0.4 * ndtri(SHARES)), *found[1:])}


DESIGNS = {
    "Cure, n = 300": (cure,),
    "Delays, growing": (delays, 0.06),
    "Delays, steady": (delays, 1e-6),
    **{
        f"{name}, {kind}, {n_clusters} of {size}{note}": (study, name, kind, n_clusters, size)
        for study, note in [(frailty, ""), (no_frailty, ", variance 0")]
        for name, kind in [("Weibull", "gamma"), ("Cox", "lognormal")]
        for n_clusters, size in [(100, 4), (20, 50)]
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="*", default=[""], help="the designs that end with these")
    options = parser.parse_args()
    seeds, run = range(options.replicates), Parallel(options.jobs)
    row("Design", "Replicates", "Coverage, or size", "Warned")
    row("---", "--:", "---", "--:")
    for design, (study, *details) in DESIGNS.items():
        if design.endswith(tuple(options.only)):
            warned, found = zip(*run(delayed(study)(*details, seed) for seed in seeds), strict=True)
            shares = {name: np.mean([own[name] for own in found], axis=0) for name in found[0]}
            cells = [name + " " + ", ".join(f"{x:.3f}" for x in shares[name]) for name in shares]
            row(design, len(seeds), ". ".join(cells), sum(warned))


if __name__ == "__main__":
    main()
