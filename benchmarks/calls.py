"""Time every public function on every fitted model, against the time of its fit.

    python -m benchmarks.calls [--n 600] [--only WORD ...] [--all]

A call on one row may cost the fit or a tenth of a second, whichever is longer. A check that refits,
or that reads all the subjects, may cost ten times that. A hundred equal rows may cost twice what
one may. Only calls that go over are listed, unless --all is given, and then the exit status is 1.
So it is if some call is refused by every model.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import icsurv as ic
from benchmarks.tables import row
from icsurv import impute, metrics, plot, simulation, stats
from oracles.cohorts import cohort
from oracles.counts_and_death import NAMES, Trial

THREE = [(0, 1), (0, 2), (1, 2)]
TIME, LEAST, REFITS, COPIES = 1.0, 0.1, 10, 100
TIMES = [TIME / 2, TIME]
FRAIL = {"frailty": "gamma", "cluster": "family"}
EVENT, ILLNESS, COUNTS, DEATHS = "CoxPHIC", "IllnessDeathSieve", "PanelCountMean", "deaths"
MODELS = {
    "Turnbull": (ic.Turnbull(), EVENT),
    "Cox, step": (ic.CoxPHIC(), EVENT),
    "Cox, smooth": (ic.CoxPHIC(baseline="smooth"), EVENT),
    "Cox, Weibull": (ic.CoxPHIC(baseline="weibull"), EVENT),
    "Cox, frailty": (ic.CoxPHIC(baseline="sieve", **FRAIL), EVENT),
    "Cox-Aalen": (ic.CoxAalenIC(additive="z", baseline="sieve"), EVENT),
    "Proportional odds": (ic.TransformationIC(baseline="smooth"), EVENT),
    "Additive hazards": (ic.AdditiveHazardsIC(), EVENT),
    "Weibull": (ic.ParametricIC(), EVENT),
    "Weibull, frailty": (ic.ParametricIC(**FRAIL), EVENT),
    "Weibull, cure": (ic.ParametricIC(cure=True), EVENT),
    "Generalised gamma": (ic.ParametricIC("gengamma"), EVENT),
    "Lasso": (ic.CoxnetIC(), EVENT),
    "Boosting": (ic.GradientBoostingIC(), EVENT),
    "Illness-death": (ic.IllnessDeathSieve(), ILLNESS),
    "Illness-death, smooth": (ic.IllnessDeathSieve(baseline="smooth"), ILLNESS),
    "Illness-death, reset": (ic.IllnessDeathSieve(baseline="smooth", clock="reset"), ILLNESS),
    "Multi-state": (ic.MultiStateIC(THREE), ILLNESS),
    "Multi-state, smooth": (ic.MultiStateIC(THREE, baseline="smooth"), ILLNESS),
    "Multi-state, Gompertz": (ic.MultiStateIC(THREE, baseline="gompertz"), ILLNESS),
    "Multi-state, reset": (ic.MultiStateIC(THREE, baseline="weibull", clock="reset"), ILLNESS),
    "Multi-state, frailty": (ic.MultiStateIC(THREE, **FRAIL), ILLNESS),
    "Lasso, states": (ic.CoxnetIC(n_alphas=10), ILLNESS),
    "Boosting, states": (ic.GradientBoostingIC(), ILLNESS),
    "Counts": (ic.PanelCountMean(), COUNTS),
    "Counts, frailty": (ic.PanelCountMean(baseline="smooth", **FRAIL), COUNTS),
    "Counts and death": (ic.PanelCountMean(baseline="smooth", frailty="gamma"), DEATHS),
}


@dataclass(frozen=True)
class Case:
    """A fitted model, all its data, and the `rows` of X that a prediction is for."""

    model: object
    X: pd.DataFrame
    y: np.ndarray
    rows: pd.DataFrame

    @property
    def history(self):
        return self.y[[0] * len(self.rows)]


def method(name, *arguments, **options):
    return name, lambda case: getattr(case.model, name)(case.rows, *arguments, **options)


def table(quantity, **options):
    times = None if quantity in ("quantile", "sojourn") else [TIME]
    return f"predict_table {quantity}", lambda case: stats.predict_table(
        case.model, case.rows, quantity, times, **options
    )


def on_axes(function, *arguments, **options):
    return function(*arguments, ax=Figure().subplots(), **options)


def contrast(case, **options):
    return stats.marginal_contrast(case.model, case.rows, "z", values=[0, 1], **options)


def score(name, case, **options):
    return metrics.get_scorer(name, **options)(case.model, case.X, case.y)


TIMED = [
    *("state_probabilities", "cumulative_incidence"),
    *("restricted_mean_times", "cumulative_intensities"),
]
CURVES = ["survival", "cumulative_hazard", "hazard", "mean"]
QUANTITIES = [
    *("survival", "risk", "hazard", "cumulative_hazard", "restricted_mean", "quantile"),
    *("state", "incidence", "sojourn", "mean", "mean_until_death"),
]
# Those that the fit alone can answer for some rows.
OF_ROWS = dict(
    [
        method("predict"),
        *(method(f"predict_{name}", [TIME]) for name in TIMED),
        *(method(f"predict_{name}_function") for name in CURVES),
        *(method(f"predict_{name}") for name in ("quantile", "lifetime", "sojourn_times")),
        method("predict_cure_probability"),
        ("predict_quantile, limits", method("predict_quantile", 0.2, level=0.95)[1]),
        *map(table, QUANTITIES),
        table("value", values={0: 1.0}, discount=0.03),
    ]
) | {
    "predict_table, history": lambda case: stats.predict_table(
        case.model, case.rows, "risk", [5 * TIME], history=case.history
    ),
    "RiskAt": lambda case: ic.RiskAt(case.model, TIME).predict(case.rows),
    "marginal_contrast": partial(contrast, times=[TIME]),
    "marginal_contrast, mean": partial(contrast, times=[TIME], measure="mean_until_death"),
    "marginal_contrast, lifetime": partial(
        contrast, times=[np.inf], measure="restricted_mean", state=1
    ),
}
OF_ONE_ROW = {
    **{
        name: lambda case, name=name: getattr(case.model, name)()
        for name in [
            *("summary", "frailty_summary", "misclassification_summary", "odds_summary"),
            *("cumulative_regression_functions", "quantile"),
        ]
    },
    **{
        name: lambda case, name=name: getattr(case.model, name)(case.rows, case.history)
        for name in ("score", "decode", "predict_frailty")
    },
    "martingale_residuals": lambda case: stats.martingale_residuals(
        case.model, case.rows, case.history
    ),
    "compare_rows": lambda case: stats.compare_rows(case.model, case.rows, {"z": 0}),
    "wald_test": lambda case: stats.wald_test(case.model, "arm"),
    "visit_rate_test": lambda case: stats.visit_rate_test(case.model),
    "parameters": lambda case: stats.parameters(case.model),
    "with_parameters": lambda case: stats.with_parameters(
        case.model, stats.parameters(case.model)[0]
    ),
    "draw": lambda case: stats.draw(case.model, 1),
    "limits": lambda case: stats.limits(case.model, lambda fit: fit.coef_),
    "pool": lambda case: stats.pool([case.model] * 2),
    "simulation.simulate": lambda case: simulation.simulate(case.model, case.rows, [TIME]),
    **{
        f"plot.{name}": lambda case, name=name: on_axes(getattr(plot, name), case.model, case.rows)
        for name in ("survival_curves", "hazard_curves", "mean_curves", "state_probabilities")
    },
    **{
        f"plot.{name}": lambda case, name=name: on_axes(getattr(plot, name), case.model)
        for name in ("forest", "transition_graph", "regression_functions", "coefficient_path")
    },
}
OF_ALL_SUBJECTS = {
    **{
        name: lambda case, name=name: getattr(stats, name)(case.model, case.X, case.y)
        for name in [
            *("diagnose", "influence", "profile_intervals"),
            *("proportional_hazards_test", "constant_rate_test", "additive_effect_test"),
        ]
    },
    "likelihood_ratio_test": lambda case: stats.likelihood_ratio_test(
        case.model, case.X, case.y, "arm"
    ),
    "subgroup_effects": lambda case: stats.subgroup_effects(
        case.model, case.X, case.y, "arm", case.X[["z"]] > 0.5
    ),
    "observed_expected": lambda case: stats.observed_expected(case.model, case.X, case.y, [TIME]),
    "confidence_interval": lambda case: case.model.confidence_interval([TIME]),
    "mean_function_test": lambda case: stats.mean_function_test(case.model, TIME, 1.0),
    "get_scorer, concordance": partial(score, "concordance_index"),
    "get_scorer, Brier": partial(score, "neg_brier_score", times=[TIME]),
    "get_scorer, AUC of a state": partial(score, "cumulative_dynamic_auc", times=[TIME], state=1),
    **{
        f"plot.{name}": lambda case, name=name, more=more: on_axes(
            getattr(plot, name), case.model, case.X, case.y, *more
        )
        for name, more in {
            "cox_snell": (),
            "risk_groups": (),
            "observed_expected": (),
            "calibration": (TIME,),
            "decision_curve": (TIME,),
        }.items()
    },
    "plot.effect_curve": lambda case: on_axes(plot.effect_curve, case.model, case.X, "z"),
    "simulation.power, 2 replicates": lambda case: simulation.power(
        case.model, case.X, [TIME / 2, TIME, 2 * TIME], n_replicates=2, random_state=0
    ),
}


def survival_at_times(case):
    return case.model.predict_survival_function(case.X, times=TIMES)


def mean_at_visits(case):
    return [times * 0.7 for times in case.y["times"]]


# These take no fitted model, so they are timed beside one of each kind.
BESIDE = ["Cox, smooth", "Illness-death, smooth", "Counts"]
OF_DATA = {
    **{
        name: lambda case, name=name: getattr(stats, name)(case.y, case.X["arm"])
        for name in ("logrank_test", "panel_count_test")
    },
    **{
        f"impute.{name}": lambda case, name=name: getattr(impute, name)(case.y)
        for name in ("midpoint", "right_endpoint", "progression_free_survival")
    },
    **{
        f"metrics.{name}": lambda case, name=name: getattr(metrics, name)(
            case.y, mean_at_visits(case)
        )
        for name in ("panel_deviance", "panel_squared_error")
    },
    **{
        f"metrics.{name}": lambda case, name=name: getattr(metrics, name)(
            case.y, survival_at_times(case), TIMES
        )
        for name in ("brier_score", "integrated_brier_score")
    },
    "metrics.log_likelihood": lambda case: metrics.log_likelihood(
        case.y, case.y, survival_at_times(case), TIMES
    ),
    "metrics.net_benefit": lambda case: metrics.net_benefit(
        case.y, case.X["z"], TIME, thresholds=[0.2, 0.5]
    ),
    "group_table": lambda case: stats.group_table(case.y, case.X["arm"], horizon=TIME),
    "transition_counts": lambda case: stats.transition_counts(case.y),
    "simulation.assume": lambda case: simulation.assume(
        ic.MultiStateIC(), case.X, rates=dict.fromkeys(THREE, 0.3)
    ),
    "plot.censoring_intervals": lambda case: on_axes(plot.censoring_intervals, case.y),
    "plot.survival_by_group": lambda case: on_axes(plot.survival_by_group, case.y, case.X["arm"]),
    "plot.sieve_scores, with its search": lambda case: on_axes(
        plot.sieve_scores,
        GridSearchCV(ic.CoxPHIC(baseline="sieve"), {"sieve_const": [1, 2]}, cv=2).fit(
            case.X, case.y
        ),
    ),
}


def data(kind, n, estimator):
    if kind == DEATHS:
        visits = Trial().table(np.random.default_rng(0), n)
        X, y = ic.PanelCounts.from_visits(visits, **NAMES, covariates="arm")
        return X.assign(z=np.random.default_rng(1).random(len(X))), y
    X, y = cohort(kind, n)
    X["arm"] = X["arm"].cat.codes.clip(0, 1)
    return X[["z", "arm", *["family"] * bool(getattr(estimator, "cluster", None))]], y


def seconds(call, enough=LEAST / 2):
    """The CPU time of a call. A short one is tried again, unless it is fast `enough`."""
    times = []
    while not times or (len(times) < 2 and enough < times[0] < 2):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def measure(name, n):
    """Yield each call that the model takes, its seconds, those of the fit, and those allowed."""
    estimator, kind = MODELS[name]
    (X, y), model = data(kind, n, estimator), clone(estimator)
    fit = seconds(lambda: model.fit(X, y), enough=0)
    one, many = (Case(model, X, y, X.iloc[[0] * k].reset_index(drop=True)) for k in (1, COPIES))
    for calls, case, factor, suffix in [
        (OF_ROWS | OF_ONE_ROW, one, 1, ""),
        (OF_ROWS, many, 2, f", {COPIES} equal rows"),
        (OF_ALL_SUBJECTS, one, REFITS, ""),
        (OF_DATA if name in BESIDE else {}, one, REFITS, ""),
    ]:
        for label, call in calls.items():
            allowed = factor * max(fit, LEAST)
            try:
                yield label + suffix, seconds(partial(call, case), allowed), fit, allowed
            except (AttributeError, TypeError, ValueError):  # which is how a model refuses
                continue


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=600)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    row("Model", "Call", "Seconds", "Of the fit", "Over what is allowed")
    row("---", "---", "--:", "--:", "--:")
    n_calls, n_over, untimed = 0, 0, {*OF_ROWS, *OF_ONE_ROW, *OF_ALL_SUBJECTS, *OF_DATA}
    for name in (name for name in MODELS if all(word in name for word in options.only)):
        for label, taken, fit, allowed in measure(name, options.n):
            n_calls, n_over = n_calls + 1, n_over + (taken > allowed)
            untimed.discard(label)
            if options.all or taken > allowed:
                row(name, label, f"{taken:.2f}", f"{fit:.2f}", f"{taken / allowed:.1f}")
    print(f"{n_over} of {n_calls} calls went over.")
    if untimed and not options.only:
        print("No model took", ", ".join(sorted(untimed)))
        return 1
    return int(n_over > 0)


if __name__ == "__main__":
    sys.exit(main())
