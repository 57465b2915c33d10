"""Measure speed and peak memory, beside the peers that are installed.

    python -m benchmarks.speed [--only WORD] [--most N] [--against CHECKOUT]

Thread settings are left as users have them. Fits include standard errors (icenReg's do not). A
time is the best of several fits. Where a peer fits the same model, the log-likelihoods must agree.
With --against, only our own fits are timed: here, and in another checkout of icsurv.
"""

import argparse
from functools import partial

import numpy as np

from benchmarks.speed import designs, timing
from benchmarks.speed.timing import alone, icenreg, limits, one_thread, surpyval_panel
from benchmarks.tables import row


def fit(name, **options):
    return partial(timing.ours, name, **options)


COX, TURNBULL, ILLNESS = fit("CoxPHIC"), fit("Turnbull"), fit("IllnessDeathSieve")
AALEN, SIEVE = fit("CoxAalenIC", additive="w0"), fit("CoxPHIC", baseline="sieve")
PANEL, PSEUDO = fit("PanelCountMean"), fit("PanelCountMean", method="pseudo")
WEIBULL = fit("ParametricIC")
TREES = fit("GradientBoostingIC", early_stopping=False, max_iter=100, max_leaf_nodes=8, max_depth=3)
TURNBULL_LIMITS = partial(limits, "Turnbull", np.linspace(0.1, 1.8, 50))
MLE, ISOTONIC = partial(surpyval_panel, "MLE"), partial(surpyval_panel, "pseudo")
CAV, ONWARD = designs.plain_states.CAV, [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
THREE = [(1, 2), (1, 3), (2, 3)]
STAYS = partial(timing.of_states, exact=2, baseline="weibull", clock="reset")
ONE_WAY, RELAPSING = designs.plain_clocks.ONE_WAY, designs.plain_clocks.RELAPSING
STATES, MSM = partial(timing.of_states, CAV), partial(timing.msm_states, "plain")
SMOOTH_STATES = partial(STATES, baseline="smooth")
ACCOUNTS = partial(timing.of_states, designs.ARREARS, exact=())
RATINGS = partial(timing.of_states, designs.RATINGS, exact=())
NINE = partial(timing.of_states, designs.NINE_STATES, exact=8)
ERRORS = dict.fromkeys([(1, 2), (2, 1), (2, 3), (3, 2)])
TESTS = partial(
    timing.of_states, [(1, 2), (2, 1)], exact=(), misclassification=dict.fromkeys([(1, 2), (2, 1)])
)

# Data are the name of a function in designs.py, n, and its other arguments.
PEERS = [
    *[("Cox", COX, ("intervals", 10**k), "icenReg", partial(icenreg, "ic_sp")) for k in (3, 4, 5)],
    ("Cox", COX, ("intervals", 1000), "surpyval", timing.surpyval_cox),
    *[
        ("Turnbull", TURNBULL, ("intervals", 10**k), "icenReg", partial(icenreg, "ic_np"))
        for k in (4, 5, 6)
    ],
    (
        "Proportional odds",
        fit("TransformationIC"),
        ("intervals", 10**5),
        "icenReg",
        partial(icenreg, "ic_po"),
    ),
    ("Weibull", WEIBULL, ("intervals", 10**5), "survreg", partial(timing.survreg, "weibull")),
    ("Weibull", WEIBULL, ("intervals", 10**4), "lifelines", timing.lifelines_weibull),
    ("Illness-death", ILLNESS, ("illness_death", 1000), "coxinterval", timing.coxdual),
    (
        "Illness-death, constant rates",
        fit("IllnessDeathSieve", knots=[]),
        ("transplants", 622),
        "msm",
        timing.msm,
    ),
    ("Multi-state, constant rates", STATES, ("four_state_table", 1000), "msm", MSM),
    (
        "Multi-state, constant rates",
        STATES,
        ("four_state_table", 1000),
        "surpyval",
        partial(timing.surpyval_states, CAV),
    ),
    (
        "Multi-state, smooth rates against constant",
        SMOOTH_STATES,
        ("four_state_table", 1000),
        "msm",
        MSM,
    ),
    (
        "Multi-state, misclassified",
        partial(timing.of_states, ONWARD, misclassification=ERRORS),
        ("transplant_table", 622),
        "msm",
        partial(timing.msm_states, "hidden"),
    ),
    *[
        (
            f"Multi-state, Weibull, {graph[-1][1]} states, {clock} clock",
            partial(timing.of_states, graph, exact=graph[-1][1], baseline="weibull", clock=clock),
            ("worst_grades", 622, graph[-1][1]),
            "surpyval",
            partial(timing.surpyval_weibull, graph, clock),
        )
        for graph, clock in [(ONWARD, "forward"), (THREE, "reset"), (ONWARD, "reset")]
    ],
    ("Panel mean", PANEL, ("panel", 10**4, False), "surpyval", MLE),
    ("Panel mean, pseudo", PSEUDO, ("panel", 10**4, False), "surpyval", ISOTONIC),
    ("Panel regression", PANEL, ("panel", 10**4), "surpyval", MLE),
    ("Boosting, 100 trees", TREES, ("wide", 2000, 10), "scikit-survival", timing.sksurv_boosting),
    ("Boosting, 100 trees", TREES, ("wide", 10**5, 10), "XGBoost", timing.xgboost_aft),
]
# These use nothing that release 0.2 lacks, so that --against can take it.
LASTING = [
    *[("Cox", COX, ("intervals", 10**k)) for k in (3, 5, 6)],
    ("Cox, yearly visits and binary covariates", COX, ("yearly", 10**6)),
    *[("Cox-Aalen", AALEN, ("intervals", 10**k, 1)) for k in (3, 6)],
    ("Cox-Aalen, 8 additive", fit("CoxAalenIC", additive=range(2, 10)), ("intervals", 5000, 8)),
    ("Turnbull's limits at 50 times", TURNBULL_LIMITS, ("intervals", 400)),
    ("Additive hazards", fit("AdditiveHazardsIC"), ("additive", 10**5)),
    *[("Illness-death", ILLNESS, ("illness_death", 10**k)) for k in (3, 4, 5)],
    ("Illness-death, 60 columns", ILLNESS, ("illness_death", 20_000, 59)),
    ("Panel regression", PANEL, ("panel", 10**5)),
]
# With --against, these need a checkout that has MultiStateIC.
OF_STATES = [
    ("Multi-state, constant rates", STATES, ("four_state_table", 1000)),
    ("Multi-state, smooth rates", SMOOTH_STATES, ("four_state_table", 1000)),
    ("Multi-state, monthly snapshots", ACCOUNTS, ("monthly_accounts", 20_000)),
    ("Multi-state, 52 rates and no covariates", RATINGS, ("ratings", 1300)),
    *[
        ("Multi-state, 9 states and 5 covariates", NINE, ("nine_states", n))
        for n in (13_000, 130_000)
    ],
]
LARGE = [
    ("Cox", COX, ("intervals", 10**7)),
    ("Multi-state, monthly snapshots and 3 factors", ACCOUNTS, ("monthly_accounts", 200_000, 3)),
    *[(f"Multi-state, {k} imperfect tests each", TESTS, ("screening", 1000, k)) for k in (20, 200)],
    *[
        (f"Multi-state, reset clock, {name}", partial(STAYS, law.pairs), ("stays", n, law))
        for name, law, sizes in [
            ("one way", ONE_WAY, (10**4, 10**5)),
            ("recovery", RELAPSING, (1000, 10**4)),
        ]
        for n in sizes
    ],
    ("Ridge, 15,000 columns", fit("CoxPHIC", alpha=1000), ("wide", 300, 15_000)),
    ("Lasso path, 10,000 columns", fit("CoxnetIC", cv=None), ("wide", 1000, 10_000)),
    ("Lasso path and five folds", fit("CoxnetIC"), ("wide", 1000, 10_000)),
    ("Cox, 8 values each, from the table", timing.from_table, ("remeasured", 10**5)),
    ("`group_table`", timing.group_table, ("intervals", 800)),
    ("`marginal_contrast`", timing.contrast, ("intervals", 10**5)),
]
SMALL = [
    (name, own, (design, 1000, *more))
    for name, own, design, *more in [
        ("Turnbull", TURNBULL, "intervals"),
        ("Cox, sieve", SIEVE, "intervals"),
        ("Cox, smooth", fit("CoxPHIC", baseline="smooth"), "intervals"),
        ("Proportional odds", fit("TransformationIC"), "intervals"),
        ("Weibull", WEIBULL, "intervals"),
        ("Additive hazards", fit("AdditiveHazardsIC"), "additive"),
        ("Illness-death, reset clock", fit("IllnessDeathSieve", clock="reset"), "illness_death"),
        ("Panel regression", PANEL, "panel"),
        ("Lasso path", fit("CoxnetIC", cv=None), "wide", 100),
        ("Boosting, 100 trees", TREES, "wide", 10),
    ]
]
# Two fits, their data, and any other data for the second.
PAIRS = [
    ("Cox: default threads, over one", COX, partial(one_thread, COX), ("intervals", 30_000)),
    ("Cox: sandwich, over analytic", fit("CoxPHIC", variance="robust"), COX, ("intervals", 10**5)),
    ("Cox: smooth, over sieve", fit("CoxPHIC", baseline="smooth"), SIEVE, ("intervals", 10**4)),
    ("Cox: all times exact, over none", COX, COX, ("intervals", 10**5, 0, 1), ("intervals", 10**5)),
    (
        "Cox: 8 values each, over one",
        timing.from_table,
        COX,
        ("remeasured", 10**5),
        ("intervals", 10**5),
    ),
    *[
        (
            "Illness-death: reset clock, over Markov",
            fit("IllnessDeathSieve", clock="reset"),
            ILLNESS,
            ("illness_death", n),
        )
        for n in (1000, 10**4)
    ],
    (
        "Illness-death: 60 columns, over one",
        ILLNESS,
        ILLNESS,
        ("illness_death", 20_000, 59),
        ("illness_death", 20_000),
    ),
    ("Multi-state: smooth, over constant", SMOOTH_STATES, STATES, ("four_state_table", 1000)),
    *[
        (f"Ten times the subjects: {name}", own, own, (design, n, *more), (design, n // 10, *more))
        for name, own, sizes, design, *more in [
            ("Cox", COX, (10**6, 10**7), "intervals"),
            ("Turnbull", TURNBULL, (10**6, 10**7), "intervals"),
            ("Cox-Aalen", AALEN, (10**6,), "intervals", 1),
            ("panel regression", PANEL, (10**6,), "panel"),
            ("illness-death", ILLNESS, (10**6,), "illness_death"),
        ]
        for n in sizes
    ],
]
FRAILTIES = [
    (f"Frailty: {name}", plain, ("families", n))
    for name, plain in [("Cox", COX), ("Cox, sieve", SIEVE), ("Weibull", WEIBULL)]
    for n in (10**4, 10**5)
]


def against_peer(own, data, package, peer):
    ours, theirs = alone(own, data), alone(peer, data)
    if theirs is None:
        return data[1], package, f"{ours.seconds:.3g}", "not installed", f"{ours.peak:.2f}"
    reached = ours.log_likelihood
    if theirs.knots:  # its sieve differs from ours, so we must reach its maximum on that
        model = timing.build(*own.args, {"knots": theirs.knots})
        reached = model.fit(*getattr(designs, data[0])(*data[1:])).log_likelihood_
    if abs(reached - theirs.log_likelihood) > theirs.tolerance:
        raise RuntimeError(f"log-likelihoods differ: {reached} and {theirs.log_likelihood}")
    return data[1], package, *side_by_side(ours, theirs)


def side_by_side(ours, theirs):
    seconds, ratio = f"{ours.seconds:.3g} / {theirs.seconds:.3g}", theirs.seconds / ours.seconds
    return seconds, f"{ratio:.1f}x", f"{ours.peak:.2f} / {theirs.peak:.2f}"


def against_checkout(checkout, own, data):
    return data[1], *side_by_side(alone(own, data), alone(own, data, checkout))


def on_its_own(own, data):
    run = alone(own, data)
    return data[1], f"{run.seconds:.3g}", f"{run.peak:.2f}"


def ratio(one, other, data, other_data=None):
    seconds = alone(one, data).seconds / alone(other, other_data or data).seconds
    return data[1], f"{seconds:.2f}"


def with_frailty(plain, data):
    """The plain fit has no sandwich, and so does not get the cluster's column."""
    frail = alone(partial(plain, frailty="gamma", cluster="family"), data)
    usual = alone(partial(timing.without, "family", plain), data)
    seconds = f"{frail.seconds:.3g} / {usual.seconds:.3g}"
    return data[1], seconds, f"{frail.seconds / usual.seconds:.1f}", f"{frail.peak:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the jobs whose name holds this word")
    parser.add_argument("--most", type=float, default=np.inf, help="skip the jobs of a larger n")
    parser.add_argument("--against", help="the folder of another checkout")
    options = parser.parse_args()
    both = "Seconds, ours / theirs", "Faster", "Peak GB, ours / theirs"
    tables = [
        (("Peer", *both), against_peer, PEERS),
        (("Seconds", "Peak GB"), on_its_own, LASTING + OF_STATES + LARGE),
        (("Ratio of times",), ratio, PAIRS),
        (("Seconds, with / without", "Ratio of times", "Peak GB"), with_frailty, FRAILTIES),
    ]
    if options.against:
        tables = [(both, partial(against_checkout, options.against), LASTING + SMALL + OF_STATES)]
    for columns, measure, jobs in tables:
        row("Job", "n", *columns)
        row("---", "--:", *("---" if name == "Peer" else "--:" for name in columns))
        for name, *details in jobs:
            data = next(own for own in details if isinstance(own, tuple))
            if options.only in name and data[1] <= options.most:
                n, *cells = measure(*details)
                row(name, f"{n:,}", *cells)
        print()


if __name__ == "__main__":
    main()
