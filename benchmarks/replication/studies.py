"""One replicate of each published simulation study.

Each function takes a design, a sample size and a seed. It returns, for each method and parameter,
the error of the estimate and then its standard error, or the length of an interval and whether it
covers.
"""

import numpy as np

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IntervalSurv,
    PanelCountMean,
    datasets,
    impute,
)
from icsurv.datasets._simulate import event_times

HALF = np.log(0.5)
EFFECTS = {"01": HALF, "02": HALF, "12": 0}


def errors(method, model, truth):
    estimates = zip(truth.items(), model.coef_.ravel(), model.standard_errors_.ravel(), strict=True)
    return {(method, name): (coef - value, error) for (name, value), coef, error in estimates}


def right_censored(time, event, entry=None):
    return IntervalSurv.from_arrays(time, np.where(event, time, np.inf), entry)


def boruvka_cook(design, n, seed):
    X, y = datasets.make_cox_aalen(n, scenario=int(design), random_state=seed)
    latent = event_times(
        np.random.default_rng([seed, 1]), X["w"].to_numpy(), X.eval("2 ** (z1 - z2)").to_numpy()
    )
    targets = {"Mid": impute.midpoint(y), "End": impute.right_endpoint(y)}
    if design == "1":
        targets["Latent"] = right_censored(np.minimum(latent, 2), latent <= 2)
    truth = {"z1": -HALF, "z2": HALF}
    found = errors("SPMLE", CoxAalenIC(additive="w", variance="profile").fit(X, y), truth)
    for method, target in targets.items():
        found |= errors(method, CoxAalenIC(additive="w").fit(X, target), truth)
    return found


def three_cox_fits(method, X, progression, time, death):
    """The usual analysis, which needs every progression up to `time` to be known exactly."""
    ill, exit_time = progression <= time, np.minimum(progression, time)
    fits = [
        CoxPHIC().fit(X, right_censored(exit_time, ill)),
        CoxPHIC().fit(X, right_censored(exit_time, death & ~ill)),
        CoxPHIC().fit(X[ill], right_censored(time[ill], death[ill], progression[ill])),
    ]
    pairs = zip(EFFECTS.items(), fits, strict=True)
    return {
        key: own
        for (name, value), fit in pairs
        for key, own in errors(method, fit, {name: value}).items()
    }


def sieves(X, y, design, rates):
    """The first rate is the table's own. The others are for the comparison of sieve sizes."""
    found = {}
    for method, rate in list(rates.items())[: None if design == "1" else 1]:
        found |= errors(method, IllnessDeathSieve(sieve_rate=rate).fit(X, y), EFFECTS)
    return found


def thesis_right(design, n, seed):
    X, y = datasets.make_illness_death(
        n, censoring="right", scenario=int(design), random_state=seed
    )
    found = sieves(X, y, design, {"SMLE": 2 / 5, "4/15": 4 / 15, "1/3": 1 / 3})
    pfs = impute.progression_free_survival(y, unknown="censor")
    found |= errors("PFS", CoxPHIC().fit(X, pfs), {"z": HALF})
    # Whoever drops out before progression is censored there; the others are followed to the end.
    unknown = np.isinf(y["right"]) & (y["left"] < y["time"])
    time, death = np.where(unknown, y["left"], y["time"]), y["death"] & ~unknown
    return found | three_cox_fits("Censored", X, y["right"], time, death)


def thesis_interval(design, n, seed):
    X, y = datasets.make_illness_death(n, scenario=int(design), random_state=seed)
    found = sieves(X, y, design, {"SMLE": 1 / 3, "4/15": 4 / 15, "2/5": 2 / 5})
    found |= errors("PFS", CoxPHIC().fit(X, impute.progression_free_survival(y)), {"z": HALF})
    return found | three_cox_fits("Mid", X, (y["left"] + y["right"]) / 2, y["time"], y["death"])


def study_two(X, t):
    return X * np.column_stack([t, t**2 / 2])


def zeng(design, n, seed):
    X, y = datasets.make_additive_hazards(n, scenario=int(design), random_state=seed)
    function, found = study_two if design == "2" else None, {}
    for baseline in ("sieve", "step"):
        model = AdditiveHazardsIC(integrated_covariates=function, baseline=baseline)
        found |= errors(baseline, model.fit(X.to_numpy(), y), {"z1": 0.5, "z2": 0.2})
    return found


def wellner_zhang(design, n, seed):
    _, y = datasets.make_panel_counts(n, scenario=design, random_state=seed)
    times, found = np.arange(1.5, 10, 0.5), {}
    truth = 2 * times if design == "poisson" else 1 - np.exp(-0.2 * times)
    for method in ("pseudo", "likelihood"):
        mean = PanelCountMean(method=method).fit(None, y).predict_mean_function(times=times)[0]
        found |= {
            (method, str(t)): (error, np.nan) for t, error in zip(times, mean - truth, strict=True)
        }
    return found


def sen_banerjee(design, n, seed):
    _, y = datasets.make_panel_counts(n, scenario=design, random_state=seed)
    model, found = PanelCountMean(method="pseudo", random_state=seed).fit(None, y), {}
    # Subsampling takes thousands of refits, so it has two replicates in five.
    for method in ("lr", "wald", "subsampling")[: 2 + (seed % 5 < 2)]:
        _, lower, upper = model.confidence_interval([np.log(2)], method=method).iloc[0]
        found[method, "log 2"] = upper - lower, lower <= 0.5 <= upper
    return found


# By the start of a table's name in published.csv.
STUDIES = {
    "Boruvka and Cook": boruvka_cook,
    "Thesis 3": thesis_right,
    "Thesis 4": thesis_interval,
    "Zeng": zeng,
    "Wellner and Zhang": wellner_zhang,
    "Sen and Banerjee": sen_banerjee,
}
