"""Measure the tests' size and power, and the choice of a family.

python -m benchmarks.simulation.checking [--replicates 1000]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.model_selection import cross_val_score

from benchmarks.tables import replicates, row
from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    PanelCountMean,
    PanelCounts,
    Turnbull,
    stats,
)
from icsurv.datasets import (
    make_illness_death,
    make_panel_counts,
)
from icsurv.datasets._simulate import bracket

GRID = np.linspace(0, 2, 401)


def draw(rng, n, hazard, missing=0.1, exact=0.0):
    """`hazard(t, w, z, g)` is cumulative; w is uniform, z standard normal and g 0 or 1."""
    X = pd.DataFrame({"w": rng.random(n), "z": rng.normal(size=n), "g": rng.integers(2, size=n)})
    curves = np.broadcast_to(hazard(GRID, *X.to_numpy().T[..., None]), (n, len(GRID)))
    levels = rng.exponential(size=n)
    time = np.array(
        [np.interp(*pair, GRID, right=np.inf) for pair in zip(levels, curves, strict=True)]
    )
    left, right = bracket(rng, time, 8, np.broadcast_to(missing, 2)[X["g"]])
    seen = np.isfinite(right) & (rng.random(n) < exact)
    left[seen] = right[seen] = time[seen]
    return X, IntervalSurv.from_arrays(left, right)


def logrank(rng, effect, missing=0.1, n_groups=2):
    X, y = draw(rng, 300, lambda t, w, z, g: t**1.5 * np.exp(0.35 * effect * g), missing)
    return stats.logrank_test(y, X["g"] + (n_groups > 2) * 2 * (X["z"] > 0)).pvalue


def panel_groups(rng, effect):
    group = rng.integers(2, size=(300, 1))
    times = np.sort(rng.uniform(0, 5 + 5 * group, (300, 4)))
    rate = rng.gamma(2, 0.5, (300, 1)) * np.exp(0.3 * effect * group)
    y = PanelCounts.from_arrays(
        times, rng.poisson(rate * np.diff(times, prepend=0)), cumulative=False
    )
    return stats.panel_count_test(y, group[:, 0]).pvalue


def mean_value(rng, effect):
    model = PanelCountMean(method="pseudo").fit(
        *make_panel_counts(300, frailty=0.5, random_state=rng)
    )
    return stats.mean_function_test(model, 5, 10 + 3 * effect).pvalue


def ratio(model):
    def test(rng, effect):
        X, y = draw(rng, 300, lambda t, w, z, g: (0.3 + w) * t * np.exp(0.35 * effect * g))
        return stats.likelihood_ratio_test(model, X, y, "g").pvalue

    return test


def illness_death_ratio(rng, effect):
    X, y = make_illness_death(300, random_state=rng)
    return stats.likelihood_ratio_test(
        IllnessDeathSieve(), X, y, ("02" if effect else "12", "z")
    ).pvalue


def proportional(rng, effect):
    X, y = draw(
        rng, 300, lambda t, w, z, g: t ** (1 + 0.5 * effect * g) * np.exp(0.5 * z + 0.3 * g)
    )
    return stats.proportional_hazards_test(CoxPHIC(), X, y)["pvalue"]["g"]


def additive_effect(null, column):
    def test(rng, effect):
        def hazard(t, w, z, g):
            added = 0.6 * effect * t if null == "zero" else t ** (1 + effect)
            return (0.5 * t**1.5 + (w if column == "w" else g) * added) * np.exp(0.5 * z)

        X, y = draw(rng, 300, hazard)
        model = CoxAalenIC(additive=column)
        return stats.additive_effect_test(model, X[[column, "z"]], y, null)["pvalue"].item()

    return test


TESTS = {
    "Log-rank, two groups": logrank,
    "Log-rank, four groups": lambda rng, effect: logrank(rng, effect, n_groups=4),
    "Log-rank, 10% and 70% of visits missed": lambda rng, effect: logrank(rng, effect, (0.1, 0.7)),
    "Panel groups, frailty, unequal follow-up": panel_groups,
    "Value of a mean function, frailty": mean_value,
    "Likelihood ratio, Cox": ratio(CoxPHIC()),
    "Likelihood ratio, Cox-Aalen": ratio(CoxAalenIC(additive="w")),
    "Likelihood ratio, additive hazards": ratio(AdditiveHazardsIC()),
    "Likelihood ratio, illness-death": illness_death_ratio,
    "Proportional hazards": proportional,
    "Additive effect is zero, binary": additive_effect("zero", "g"),
    "Additive effect is zero, continuous": additive_effect("zero", "w"),
    "Additive effect is constant, binary": additive_effect("constant", "g"),
    "Additive effect is constant, continuous": additive_effect("constant", "w"),
}

FAMILIES = {
    "Cox": (CoxPHIC(baseline="sieve"), lambda t, w, z, g: 0.1 * t**2.5 * np.exp(2.5 * w + 1.5 * g)),
    "Cox-Aalen": (
        CoxAalenIC(additive="w", baseline="sieve"),
        lambda t, w, z, g: (0.3 * (1 - w) * t**3 + 0.6 * w * t**0.5) * np.exp(1.2 * g),
    ),
    "Additive": (AdditiveHazardsIC(), lambda t, w, z, g: 0.3 * t**3 + (1.5 * w + g) * t),
}


def choose(truth, exact, seed):
    """Whether the true family wins, and whether every regression beats Turnbull."""
    X, y = draw(np.random.default_rng(seed), 1000, FAMILIES[truth][1], exact=exact)
    models = [*(model for model, _ in FAMILIES.values()), Turnbull()]
    scores = [
        cross_val_score(model, X[["w", "g"]], y, error_score="raise").mean() for model in models
    ]
    return np.argmax(scores) == list(FAMILIES).index(truth), np.argmin(scores) == 3


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def mean_over(seeds, job):
    return np.mean(Parallel(n_jobs=-1)(delayed(quietly)(job, seed) for seed in seeds), axis=0)


def rejections(test, effect, seeds):
    return mean_over(seeds, lambda seed: test(np.random.default_rng(seed), effect) < 0.05)


def main():
    seeds = replicates(__doc__)
    row("Test", "Size", "Power")
    row("---", "--:", "--:")
    for name, test in TESTS.items():
        size, power = rejections(test, 0, seeds), rejections(test, 1, seeds[: len(seeds) // 5])
        row(name, f"{size:.3f}", f"{power:.2f}")

    print()
    row("Truth", "Exact times", "Right family wins", "Turnbull is last")
    row("---", "--:", "--:", "--:")
    for truth in FAMILIES:
        for exact in (0, 0.5):
            shares = mean_over(
                seeds[: len(seeds) // 10], lambda seed, job=(truth, exact): choose(*job, seed)
            )
            row(truth, f"{exact:.0%}", *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    main()
