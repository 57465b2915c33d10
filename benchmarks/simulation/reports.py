"""Measure what a trial's report rests on: limits at n = 400, new tests, checks, and a shortcut.

python -m benchmarks.simulation.reports [--replicates 1000]
"""

from itertools import product

import numpy as np
from joblib import Parallel, delayed

from benchmarks.simulation.trials import DAYS, SCHEDULES, survival, trial
from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IllnessDeathSieve, IllnessDeathSurv, IntervalSurv, ParametricIC, stats

HORIZON = 400


def coverage(hazard, schedule, seed):
    """Turnbull's is for an arm of 400, and the smooth fit's for a trial of 400."""
    rng = np.random.default_rng(seed)
    curves, days = np.array([survival(hazard, DAYS, arm) for arm in (0, 1)]), DAYS <= HORIZON
    median, areas = DAYS[(curves[0] > 0.5).sum()], np.trapezoid(curves[:, days], DAYS[days])
    X, y = trial(rng, 400, hazard, schedule)
    model = CoxPHIC(baseline="smooth").fit(X, y)
    found = [
        (median, model.predict_quantile(X[:1], level=0.95)[1:]),
        (areas[0], model.predict_restricted_mean_times(X[:1], [HORIZON], level=0.95)[1:]),
    ]
    for measure, truth in [("survival", curves[:, days][:, -1]), ("restricted_mean", areas)]:
        table = stats.marginal_contrast(model, X, "arm", times=[HORIZON], measure=measure)
        found.append((truth[1] - truth[0], table.iloc[1, -2:]))
    X, y = trial(rng, 800, hazard, schedule)
    table = stats.group_table(y[::2], X["arm"][::2], horizon=HORIZON).iloc[0]
    found += [(median, table.iloc[3:5]), (areas[0], table.iloc[6:8])]
    return [np.ravel(limits)[0] <= truth <= np.ravel(limits)[1] for truth, limits in found]


def illness_death(rng, n, gap, change=1.0):
    """Rates of 1, 0.3 and 2, with visits about `gap` apart. `change` bends one effect with time."""
    z = rng.integers(2, size=n)
    ill, dead, later = rng.exponential(size=(3, n)) / [[1], [0.3], [2]]
    ill = np.where(z, ill**change, ill)
    ill, dead = np.where(ill < dead, [ill, ill + later], [np.full(n, np.inf), dead])
    end, visits = (
        np.minimum(dead, 3),
        rng.uniform(gap / 2, 1.5 * gap, (n, int(7 / gap))).cumsum(axis=1),
    )
    held = visits <= end[:, None]
    left = np.where(held & (visits < ill[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= ill[:, None]), visits, np.inf).min(axis=1)
    return z[:, None], IllnessDeathSurv.from_arrays(left, right, end, dead == end)


def pvalues(alternative, seed):
    rng = np.random.default_rng(seed)
    X, y = trial(rng, 400, "Weibull", "eight-weekly")
    group, site = X["arm"] if alternative else rng.integers(2, size=400), np.arange(400) % 7
    tests = [{"strata": site}, {"rho": 1}, {"gamma": 1}]
    found = [stats.logrank_test(y, group, **options).pvalue for options in tests]
    data = illness_death(rng, 400, 0.25, 0.6 if alternative else 1)
    return [*found, *stats.proportional_hazards_test(IllnessDeathSieve(), *data)["pvalue"]]


def flags(right, seed):
    """Whether the residuals trend with the square of the covariate, which the model leaves out."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(400, 1))
    time = np.exp(z / 2 + (0 if right else 0.3) * z**2) * rng.exponential(size=(400, 1))
    visits = rng.uniform(0.1, 0.7, (400, 8)).cumsum(axis=1)
    left = np.where(visits < time, visits, 0).max(axis=1)
    y = IntervalSurv.from_arrays(left, np.where(visits >= time, visits, np.inf).min(axis=1))
    residuals = stats.martingale_residuals(ParametricIC().fit(z, y), z, y)
    return abs(np.corrcoef(residuals, z[:, 0] ** 2)[0, 1]) * 20 > 1.96


def shortcut(gap, seed):
    """The errors of progression-free survival at time 1: as one event, and by illness-death."""
    _, y = illness_death(np.random.default_rng(seed), 1000, gap)
    one = CoxPHIC(baseline="smooth", variance=None).fit(None, IntervalSurv.from_illness_death(y))
    both = IllnessDeathSieve(variance=None).fit(None, y)
    found = (
        one.predict_survival_function(times=1),
        both.predict_survival_function(times=1, endpoint="progression_free"),
    )
    return np.ravel(found) - np.exp(-1.3)


def mean(function, seeds, *arguments):
    return np.mean(
        Parallel(n_jobs=-1)(delayed(function)(*arguments, seed) for seed in seeds), axis=0
    )


def rejections(alternative, seed):
    return np.array(pvalues(alternative, seed)) < 0.05


def limits_table(seeds):
    names = (
        "Median",
        "Restricted mean",
        "Survival difference",
        "Its area",
        "Turnbull's median",
        "Its restricted mean",
    )
    row("Hazard", "Visits", *names)
    row("---", "---", *["--:"] * 6)
    for design in product(("Weibull", "Bump"), SCHEDULES):
        row(*design, *(f"{share:.3f}" for share in mean(coverage, seeds, *design)))


def main():
    seeds = replicates(__doc__)
    limits_table(seeds)
    names = ["Log-rank, 7 strata", "Log-rank, early weights", "Log-rank, late weights"]
    names += [f"Proportional hazards, transition {key}" for key in ("01", "02", "12")]
    print()
    row("Test", "Size", "Power")
    row("---", "--:", "--:")
    for name, size, power in zip(
        names, mean(rejections, seeds, False), mean(rejections, seeds[:200], True), strict=True
    ):
        row(name, f"{size:.3f}", f"{power:.2f}")
    row(
        "Trend in martingale residuals",
        f"{mean(flags, seeds, True):.3f}",
        f"{mean(flags, seeds[:200], False):.2f}",
    )

    print()
    row("Mean gap between visits", "As one event", "Illness-death")
    row("--:", "--:", "--:")
    for gap in (0.1, 0.3, 1):
        row(gap, *(f"{bias:+.3f}" for bias in mean(shortcut, seeds[:100], gap)))


if __name__ == "__main__":
    main()
