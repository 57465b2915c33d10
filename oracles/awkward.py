"""Small data sets with ties, exact times, delayed entry and odd weights, for any model."""

import warnings

import numpy as np
import pandas as pd

import icsurv
from icsurv import IllnessDeathSurv, IntervalSurv, PanelCounts, Trajectory
from oracles import plain_illness_death

# The share of the seeds that each estimator gets.
SHARES = {
    "Turnbull": 0.07,
    "CoxPHIC": 0.18,
    "CoxAalenIC": 0.15,
    "TransformationIC": 0.12,
    "ParametricIC": 0.12,
    "AdditiveHazardsIC": 0.1,
    "PanelCountMean": 0.1,
    "IllnessDeathSieve": 0.1,
    "CoxnetIC": 0.04,
    "GradientBoostingIC": 0.02,
}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def intervals(rng, z, unit):
    n = len(z)
    left = rng.exponential(size=n) * np.exp(-pick(rng, 0, 0.5, 2) * z)
    right = left + rng.exponential(pick(rng, 0.01, 0.5, 5), size=n)
    entry = left * rng.random(n) * (rng.random(n) < pick(rng, 0, 0, 0.3, 1))
    if rng.random() < 0.5:
        left, right, entry = np.floor(left * 3), np.ceil(right * 3), np.floor(entry * 3)
    shares = rng.dirichlet(np.ones(4) * 0.7) * [1, pick(rng, 0, 1, 1), 1, 1]
    kind = rng.choice(4, size=n, p=shares / shares.sum())
    right = np.select([kind == 1, kind == 2], [left, np.inf], right)
    return IntervalSurv.from_arrays(np.where(kind == 3, 0, left) * unit, right * unit, entry * unit)


def histories(rng, z, unit):
    _, y = plain_illness_death.simulate(len(z), delayed=pick(rng, 0, 0.3, 1), seed=rng)
    left, right, time, entry = (y[field] for field in ("left", "right", "time", "entry"))
    if rng.random() < 0.5:
        left, right, time, entry = (
            np.where(left == right, np.round(3 * right), np.floor(3 * left)),
            np.where(left == right, np.round(3 * right), np.ceil(3 * right)),
            np.ceil(3 * time),
            np.floor(3 * entry),
        )
    return IllnessDeathSurv.from_arrays(
        left * unit, right * unit, time * unit, y["death"], entry * unit
    )


def counts(rng, z, unit):
    gaps = rng.exponential(size=(len(z), pick(rng, 1, 2, 5)))
    gaps = np.ceil(gaps) if rng.random() < 0.5 else gaps
    frailty = rng.gamma(*pick(rng, (50, 0.02), (0.3, 3)), len(z))
    rate = pick(rng, 0.05, 1, 30) * frailty * np.exp(pick(rng, 0, 0.5, 2) * z)
    new = rng.poisson(rate[:, None] * gaps)
    return PanelCounts.from_arrays(unit * gaps.cumsum(axis=1), new, cumulative=False)


def draw(seed, name=None):
    """A model, X, y and weights."""
    rng = np.random.default_rng(seed)
    name = name or rng.choice(list(SHARES), p=list(SHARES.values()))
    n, unit = pick(rng, 2, 4, 8, 15, 15, 30, 30, 60), pick(rng, 1, 1e-6, 3e7)
    X = pd.DataFrame(
        {
            "z": rng.normal(size=n),
            "b": rng.integers(2, size=n),
            "w": rng.random(n) if rng.random() < 0.5 else rng.integers(3, size=n),
            "f": pd.Categorical(rng.choice(["p", "q", "r"], size=n)),
            "c": np.arange(n) // 2,
        }
    )
    target = {"IllnessDeathSieve": histories, "PanelCountMean": counts}.get(name, intervals)
    with warnings.catch_warnings(action="ignore"):  # a time of 99 looks like a code
        y = target(rng, X["z"].to_numpy(), unit)
    weight = pick(rng, None, rng.integers(1, 4, size=n), rng.exponential(size=n))
    model = getattr(icsurv, name)()
    options = {
        key: own for key, own in choose(rng, name, unit).items() if key in model.get_params()
    }
    columns = pick(rng, ["z"], ["z"], ["z", "b"], ["b"])
    columns += [own for role in ("additive", "strata") for own in options.get(role) or []]
    columns += ["c"] * (options.get("cluster") == "c")
    if rng.random() < 0.15 and name in ("CoxPHIC", "CoxAalenIC", "TransformationIC"):
        cut = unit * pick(rng, 1, rng.exponential())
        if "time_effects" in model.get_params() and rng.random() < 0.5:
            options["time_effects"] = {columns[0]: [cut]}
        else:
            changes = cut * pick(rng, np.ones(n), rng.exponential(size=n))
            X["z"] = [
                Trajectory([0, t], [z, rng.normal()]) for t, z in zip(changes, X["z"], strict=True)
            ]
    return model.set_params(**options), X[list(dict.fromkeys(columns))], y, weight


def choose(rng, name, unit):
    """Options for every estimator. Each takes those that it has."""
    baseline = pick(rng, "step", "step", "sieve", "sieve", "smooth")
    if name == "IllnessDeathSieve":
        baseline = pick(rng, "sieve", "sieve", "smooth")
    if name in ("IllnessDeathSieve", "AdditiveHazardsIC", "CoxAalenIC") and rng.random() < 0.75:
        baseline = baseline.replace("smooth", "sieve")  # those take ten times as long
    alpha, l1_ratio = pick(rng, (0, 0), (0, 0), (0, 0), (0.5, 0), (0.5, 1), (2, 0.5))
    additive = pick(rng, ["w"], ["w"], ["w", "b"], ["w", "f"], ["f"])
    additive = pick(rng, None, None, additive) if name == "PanelCountMean" else additive
    rare = rng.random(3)
    is_slow = name == "IllnessDeathSieve" and baseline == "sieve"  # as a formula, not as a sieve
    if baseline != "step" and name != "CoxnetIC" and not is_slow:
        # From a draw that is made anyway, so that the seeds of old faults keep their cases.
        baseline = "weibull" if 0.2 < rare[2] < 0.35 else baseline
        baseline = "gompertz" if 0.7 < rare[2] < 0.85 else baseline
    options = {
        "baseline": baseline,
        "alpha": alpha,
        "l1_ratio": l1_ratio,
        "additive": additive,
        "strata": pick(rng, None, None, None, ["f"]),
        "cluster": pick(rng, *[None] * 7, "c"),
        "weight_type": pick(rng, "frequency", "frequency", "sampling"),
        "variance": "bootstrap"
        if rare[0] < 0.01
        else "profile"
        if rare[0] < 0.04
        else pick(rng, "analytic", "analytic", "robust"),
        "n_bootstrap": 4,
        "max_iter": 100,
        "random_state": 0,
        "bias_correction": bool(rare[1] < 0.3 and baseline != "step" and not l1_ratio),
        "knots": [unit, 2 * unit] if rare[2] < 0.2 and baseline == "sieve" else None,
        "r": pick(rng, 1, 1, 0.3, 4),
        "distribution": pick(rng, "weibull", "exponential", "loglogistic", "lognormal"),
        "method": pick(rng, "likelihood", "pseudo"),
        "clock": pick(rng, "forward", "forward", "reset"),
        "shared": pick(rng, None, None, None, [0]),
    }
    if name in ("CoxAalenIC", "PanelCountMean") and "f" in (additive or []):
        options["strata"] = None
    if name == "AdditiveHazardsIC":
        options["alpha"] *= unit ** (2 - l1_ratio)
    if name == "CoxnetIC":
        options |= {"l1_ratio": l1_ratio or 1, "n_alphas": 3, "alpha_min_ratio": 0.1, "cv": 2}
        options["baseline"] = pick(rng, "step", "sieve") if options["knots"] is None else "sieve"
    if name == "GradientBoostingIC":
        options |= {"n_iter_no_change": 2, "tol": 0.01, "learning_rate": 0.5, "min_samples_leaf": 2}
    return options
