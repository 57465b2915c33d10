"""Measure speed and peak memory, beside the peers that are installed.

    python -m benchmarks.speed [--only WORD]

Thread settings are left as users have them. Fits include standard errors (icenReg's do not). A
time is the best of several fits. Where a peer runs, the two log-likelihoods must agree.
"""

import argparse
from functools import partial

import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.speed.designs import additive, illness_death, intervals, panel
from benchmarks.speed.timing import (
    allocated,
    alone,
    best_time,
    coxdual,
    icenreg,
    ours,
    surpyval_cox,
    surpyval_panel,
)
from benchmarks.tables import row
from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    PanelCountMean,
    Turnbull,
)

AALEN, PSEUDO = CoxAalenIC(additive="w0"), PanelCountMean(method="pseudo")
ONE_ADDITIVE, NO_COVARIATES = partial(intervals, n_additive=1), partial(panel, covariates=False)
MLE, ISOTONIC = partial(surpyval_panel, "MLE"), partial(surpyval_panel, "pseudo")
THOUSANDS = (1000, 10_000)

# The fit, its data, the sizes, the peer, and how many times faster than it we mean to be.
PEERS = [
    ("Cox", CoxPHIC(), intervals, [1000], "surpyval", surpyval_cox, 100),
    ("Cox", CoxPHIC(), intervals, [10_000, 100_000], "icenReg", partial(icenreg, "ic_sp"), 20),
    (
        "Turnbull",
        Turnbull(),
        intervals,
        [10**4, 10**5, 10**6],
        "icenReg",
        partial(icenreg, "ic_np"),
        1,
    ),
    ("Illness-death", IllnessDeathSieve(), illness_death, [1000], "coxinterval", coxdual, 10),
    ("Panel mean", PanelCountMean(), NO_COVARIATES, THOUSANDS, "surpyval", MLE, 3),
    ("Panel mean, pseudo", PSEUDO, NO_COVARIATES, THOUSANDS, "surpyval", ISOTONIC, 3),
    ("Panel regression", PanelCountMean(), panel, THOUSANDS, "surpyval", MLE, 3),
    ("Panel regression, pseudo", PSEUDO, panel, THOUSANDS, "surpyval", ISOTONIC, 3),
]


def against_peer(model, design, n, peer, goal):
    own, theirs = (alone(fit, partial(design, n)) for fit in (partial(ours, model), peer))
    if theirs is None:
        return f"{own.seconds:.3g}", "not installed", f"{own.peak:.2f}", f"{goal}x", "not measured"
    reached = own.log_likelihood
    if theirs.knots:  # its sieve differs from ours, so we must reach its maximum on that
        reached = clone(model).set_params(knots=theirs.knots).fit(*design(n)).log_likelihood_
    if abs(reached - theirs.log_likelihood) > 1e-4:
        raise RuntimeError(f"log-likelihoods differ: {reached} and {theirs.log_likelihood}")
    ratio = theirs.seconds / own.seconds
    seconds, peaks = (
        f"{own.seconds:.3g} / {theirs.seconds:.3g}",
        f"{own.peak:.2f} / {theirs.peak:.2f}",
    )
    return seconds, f"{ratio:.1f}x", peaks, f"{goal}x", verdict(ratio >= goal)


def against_clock(model, design, n, seconds, gigabytes=np.inf):
    run = alone(partial(ours, model), partial(design, n))
    goal = f"{seconds} s" + f", {gigabytes} GB" * (gigabytes < np.inf)
    return (
        f"{run.seconds:.3g} s, {run.peak:.2f} GB",
        goal,
        run.seconds <= seconds and run.peak <= gigabytes,
    )


def against_fit(model, design, n, other, other_design, name, goal):
    runs = [
        alone(partial(ours, own), partial(data, n))
        for own, data in [(model, design), (other, other_design)]
    ]
    ratio = runs[0].seconds / runs[1].seconds
    return f"{runs[0].seconds:.3g} s, {ratio:.1f}x {name}", f"at most {goal}x", ratio <= goal


def against_one_thread(model, design, n, goal):
    """The two settings take turns, so that a change in the machine's load hits both."""
    data, default, pinned = design(n), [], []
    for _ in range(3):
        default.append(ours(model, *data).seconds)
        with threadpool_limits(1):
            pinned.append(ours(model, *data).seconds)
    ratio = min(default) / min(pinned)
    return f"{min(default):.3g} s, {ratio:.2f}x with one thread", f"at most {goal}x", ratio <= goal


def limits_against_clock(model, design, n, goal):
    model.fit(*design(n))
    seconds, _ = best_time(lambda: model.confidence_interval(np.linspace(0.1, 9.9, 100)))
    return f"{seconds:.3g} s", f"{goal} s", seconds <= goal


INTERVAL_MODELS = [
    ("Cox", CoxPHIC(), intervals),
    ("Cox-Aalen", AALEN, ONE_ADDITIVE),
    ("Turnbull", Turnbull(), intervals),
]
GOALS = [
    ("Cox, default threads", against_one_thread, CoxPHIC(), intervals, 30_000, 1.1),
    ("Cox-Aalen, default threads", against_one_thread, AALEN, ONE_ADDITIVE, 30_000, 1.1),
    ("Cox", against_clock, CoxPHIC(), intervals, 10**6, 10, 1.5),
    ("Cox-Aalen", against_clock, AALEN, ONE_ADDITIVE, 10**6, 10, 1.5),
    (
        "Cox-Aalen, profile variance",
        against_clock,
        clone(AALEN).set_params(variance="profile"),
        ONE_ADDITIVE,
        500,
        0.1,
    ),
    (
        "Cox-Aalen, 8 additive",
        against_clock,
        CoxAalenIC(additive=range(2, 10)),
        partial(intervals, n_additive=8),
        5000,
        3,
    ),
    *[
        (
            f"{name}, {share:.0%} exact",
            against_fit,
            model,
            partial(design, exact=share),
            10**5,
            model,
            design,
            "with no exact times",
            5,
        )
        for name, model, design in INTERVAL_MODELS
        for share in (0.3, 1)
    ],
    (
        "Additive hazards",
        against_fit,
        AdditiveHazardsIC(),
        additive,
        10**5,
        CoxPHIC(),
        additive,
        "the Cox fit",
        3,
    ),
    ("Illness-death", against_clock, IllnessDeathSieve(), illness_death, 10**4, 2),
    ("Illness-death", against_clock, IllnessDeathSieve(), illness_death, 10**5, 30, 2),
    ("Panel regression", against_clock, PanelCountMean(), panel, 10**5, 10),
    ("Panel intervals at 100 times", limits_against_clock, PSEUDO, NO_COVARIATES, 2000, 1),
]

GROWTH = [
    *INTERVAL_MODELS,
    ("Additive hazards", AdditiveHazardsIC(), additive),
    ("Illness-death", IllnessDeathSieve(), illness_death),
    ("Panel regression", PanelCountMean(), panel),
]


def verdict(met):
    return "yes" if met else "no"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the jobs whose name holds this word")
    only = parser.parse_args().only
    row(
        "Fit",
        "n",
        "Peer",
        "Seconds, ours / theirs",
        "Faster",
        "Peak GB, ours / theirs",
        "Goal",
        "Met",
    )
    row("---", "--:", "---", "--:", "--:", "--:", "--:", "---")
    for name, model, design, sizes, package, peer, goal in PEERS:
        for n in sizes if only in name else []:
            row(name, f"{n:,}", package, *against_peer(model, design, n, peer, goal))

    print()
    row("Fit", "n", "Measured", "Goal", "Met")
    row("---", "--:", "---", "---", "---")
    for name, measure, model, design, n, *details in GOALS:
        if only in name:
            *cells, met = measure(model, design, n, *details)
            row(name, f"{n:,}", *cells, verdict(met))

    print()
    row("From n = 10,000 to 100,000", "Time", "Memory of the fit")
    row("---", "--:", "--:")
    for name, model, design in GROWTH:
        if only in name:
            data = [design(n) for n in (10_000, 100_000)]
            small, large = np.array(
                [(ours(model, *own).seconds, allocated(model, *own)) for own in data]
            )
            row(name, *(f"{ratio:.1f}x" for ratio in large / small))


if __name__ == "__main__":
    main()
