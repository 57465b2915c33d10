"""A quick slice of the grid of known truths, which must reach all that is public."""

from inspect import isclass, isfunction

import numpy as np
import pytest
from sklearn.base import BaseEstimator

import icsurv
from benchmarks.truths import judge
from benchmarks.truths.answers import QUESTIONS, Answer
from benchmarks.truths.cell import make_cell
from benchmarks.truths.designs import DESIGNS
from benchmarks.truths.models import MODELS

SLICE = [
    ("A jittered schedule", "Turnbull"),
    ("Few events", "Cox, step"),
    ("Strata with unequal follow-up", "Cox, sieve"),
    ("An effect that ends", "Cox, smooth"),
    ("An effect that ends", "Cox, Weibull"),
    ("A plateau", "Cox, Gompertz"),
    ("An exposure that starts", "Cox-Aalen"),
    ("Age scale, short follow-up", "Proportional odds"),
    ("A clustered, weighted survey", "Weibull"),
    ("Continuous visits", "Additive hazards"),
    ("Nobody seen early", "Lasso"),
    ("Dropout that differs by arm", "Boosting"),
    ("Exact times", "Lasso, states"),
    ("A jittered schedule", "Boosting, states"),
    ("Exact times", "Imputed"),
    ("Strata with unequal follow-up", "Illness-death, sieve"),
    ("Deaths after the scans stop", "Illness-death, smooth"),
    ("Exact times", "Illness-death, reset"),
    ("A jittered schedule", "Illness-death, formulas"),
    ("Continuous visits", "Multi-state, smooth"),
    ("Exact times", "Multi-state, mixed"),
    ("Dropout that differs by arm", "Multi-state, recovery"),
    ("A jittered schedule", "Multi-state, smooth recovery"),
    ("Exact times", "Multi-state, Weibull recovery"),
    ("A plateau", "Multi-state, Gompertz recovery"),
    ("Exact times", "Multi-state, reset"),
    ("Visits that illness prompts", "Multi-state, hidden"),
    ("An imperfect test", "Multi-state, smooth hidden"),
    ("Errors and first states that differ", "Multi-state, hidden"),
    ("Some years are watched", "Multi-state, hidden"),
    ("A plateau", "Panel, step"),
    ("Age scale, short follow-up", "Panel, smooth"),
    ("Current status", "Panel, isotonic"),
    ("Late entry to a mixture", "Mixture: Cox, gamma frailty"),
    ("Exact times", "Mixture: Weibull, log-normal frailty"),
    ("A jittered schedule", "Mixture: panel, gamma frailty"),
    ("Late entry to a mixture", "Mixture: counts and death"),
    ("Exact times", "Mixture: multi-state, gamma frailty"),
    ("Dropout that differs by arm", "Mixture: cure"),
    ("A clustered, weighted survey", "Mixture: generalised gamma"),
    ("Exact times", "Mixture: delays, gamma of fixed scale"),
    ("Continuous visits", "Mixture: delays, growing epidemic"),
    ("A clustered, weighted survey", "Groups, one event"),
    ("Deaths after the scans stop", "Groups, states"),
    ("Dropout that differs by arm", "Groups, counts"),
    ("Visits that depend on a covariate", "Groups, one event"),
    ("Visits that depend on a covariate", "Cox, smooth"),
]
# Only the full grid has the time to fit these twice more.
SLOW = {
    "Lasso, states",
    "Boosting, states",
    "Multi-state, Weibull recovery",
    "Multi-state, Gompertz recovery",
    "Multi-state, reset",
    "Illness-death, formulas",
    "Mixture: multi-state, gamma frailty",
    "Mixture: cure",
    "Mixture: generalised gamma",
    "Mixture: delays, growing epidemic",
    "Mixture: counts and death",
}
# Its predictions take milliseconds for each row.
SMALLER = {"Multi-state, reset": 300}
# These estimate nothing. They draw their input, or a search's results, as it is.
NO_TRUTH = {"plot.censoring_intervals", "plot.coefficient_path", "plot.sieve_scores", "fit"}


def faults(verdicts):
    assert verdicts
    return {name: own for name, own in verdicts.items() if own[0] in judge.FAULTS}


@pytest.mark.parametrize(("design", "model"), SLICE)
def test_each_answer_is_right_or_speaks_up(design, model):
    assert not faults(judge.at_large_n(design, model, SMALLER.get(model, 1500), seed=0))


@pytest.mark.parametrize(("design", "model"), [own for own in SLICE if own[1] not in SLOW])
def test_no_answer_depends_on_units_zeros_or_other_rows(design, model):
    assert not faults(judge.in_disguise(design, model, 400, seed=0))


def test_the_slice_reaches_every_design_model_and_question():
    assert set(SLICE) <= set(judge.CELLS)
    assert tuple(map(set, zip(*SLICE, strict=True))) == (set(DESIGNS), set(MODELS))
    cells = [make_cell(*own, 50, seed=0) for own in SLICE]
    assert not [name for name, own in QUESTIONS.items() if not any(map(own.applies, cells))]


def test_the_grid_reaches_every_estimator_and_public_function():
    exported = [getattr(own, name) for own in (icsurv, icsurv.impute) for name in own.__all__]
    estimators = {own for own in exported if isclass(own) and issubclass(own, BaseEstimator)}
    assert estimators - {icsurv.RiskAt} <= {type(model.estimator) for model in MODELS.values()}
    public = {"RiskAt"} | {
        name
        for kind in estimators
        for name in dir(kind)
        if not (name.startswith(("_", "set_")) or hasattr(BaseEstimator, name))
        and isfunction(getattr(kind, name, None))
    }
    prefixes = {icsurv.plot: "plot.", icsurv.simulation: "simulation."}
    for module, prefix in [(icsurv.stats, ""), (icsurv.metrics, ""), *prefixes.items()]:
        public |= {
            prefix + name
            for name in module.__all__
            if callable(own := getattr(module, name)) and not hasattr(own, "ppf")
        }
    assert not public - NO_TRUTH - {name for own in QUESTIONS.values() for name in own.names}


def test_the_judge_finds_a_wrong_number(monkeypatch):
    right = icsurv.Turnbull.predict_restricted_mean_times
    monkeypatch.setattr(
        icsurv.Turnbull,
        "predict_restricted_mean_times",
        lambda *given, **named: tuple(0.88 * np.array(right(*given, **named))),
    )
    verdicts = judge.at_large_n("Continuous visits", "Turnbull", 1500, seed=0)
    assert verdicts["restricted_mean"][0] == judge.WRONG
    assert not Answer.of(np.nan, 0.5, error=1).is_right
