"""Questions about scores of the risk of entering a state, and about the limits of any score."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.truths.answers import LEVEL, Answer, has_covariates, has_times, question
from benchmarks.truths.checks import axes
from benchmarks.truths.laws import PROGRESSING
from benchmarks.truths.models import MODELS
from benchmarks.truths.predictions import curve_error
from icsurv import RiskAt, metrics, plot

_THRESHOLD = 0.25


def fits(*names):
    """The answers do not depend on the model, so one of each kind will do."""
    estimators = [MODELS[name].estimator for name in names]
    return lambda cell: any(cell.model.estimator is own for own in estimators)


def has_plain_population(cell):
    """Whose subjects are independent, keep their covariates, and are all seen at like times."""
    design = cell.design
    is_tied = design.is_survey or design.villages
    is_ill_at_entry = cell.model.has_graph and cell.start
    return not (is_tied or design.exposure or design.uneven or design.blind or is_ill_at_entry)


def _guess(people):
    """A fixed prediction that is useful, but is not the truth."""
    return expit(people["z"] - people["arm"] / 3 - 0.8).to_numpy()


def _horizon(cell):
    return 3.0 if cell.start else cell.times[0]


def _population(cell):
    """Evenly spread people, the share of each among those who enter, and their true risks."""
    steps = (np.arange(40) + 0.5) / 40
    first, last = cell.design.entry
    grid = {"arm": [0, 1], "z": 2 * steps - 1, "entry": np.unique(first + (last - first) * steps)}
    people = pd.MultiIndex.from_product(grid.values(), names=grid).to_frame(False)
    people = people.assign(noise=0, change=cell.design.cut or np.inf)
    if cell.model.has_graph:
        risk = cell.law.chances(people, _horizon(cell), stops=[1])[:, 0, 1]
        return people, np.full(len(people), 1 / len(people)), risk
    entry = people[["entry"]].to_numpy()
    share = cell.law.survival(people, entry)[:, 0]
    risk = 1 - cell.law.survival(people, entry + _horizon(cell), entry)[:, 0]
    return people, share / share.sum(), risk * (PROGRESSING if cell.law.kind == "states" else 1)


def _limits_of_scores(cell, **event):
    people, share, risk = _population(cell)
    guess, time = _guess(people), _horizon(cell) * cell.unit
    cases, controls = share * risk, share * (1 - risk)
    given, options = _guess(cell.people), {"since_entry": True, "level": LEVEL} | event

    brier = cases @ (1 - guess) ** 2 + controls @ guess**2
    yield Answer.of(metrics.brier_score(cell.y, 1 - given, [time], **options), brier)
    levels, rank = np.unique(guess, return_inverse=True)
    agree = (levels[:, None] > levels) + np.eye(len(levels)) / 2
    area = np.bincount(rank, cases) @ agree @ np.bincount(rank, controls)
    found = metrics.cumulative_dynamic_auc(cell.y, given, [time], **options)
    yield Answer.of(found, area / cases.sum() / controls.sum())
    gain = (guess > _THRESHOLD) @ (cases - controls * _THRESHOLD / (1 - _THRESHOLD))
    ax = plot.decision_curve(
        given, None, cell.y, time, thresholds=[_THRESHOLD], ax=axes(), **options
    )
    ends = ax.collections[0].get_paths()[0].vertices[:, 1]
    yield Answer.of((ax.lines[0].get_ydata(), ends.min(), ends.max()), gain)

    # Each half of the sample has its own mean risk, which is what the picture estimates.
    ax = plot.calibration(given, None, cell.y, time, n_groups=2, ax=axes(), **options)
    is_high = guess > np.median(given)
    halves = [cases[own].sum() / share[own].sum() for own in (~is_high, is_high)]
    limits = np.array(ax.collections[0].get_segments())[..., 1].T
    yield Answer.of((ax.lines[0].get_ydata(), *limits), halves)


@question(
    "brier_score",
    "cumulative_dynamic_auc",
    "net_benefit",
    "plot.calibration",
    "plot.decision_curve",
    applies=lambda cell: (
        fits("Cox, Gompertz", "Illness-death, formulas")(cell) and has_plain_population(cell)
    ),
    repeated=True,
)
def limits_of_scores(cell):
    """Of the one event, or of progression."""
    yield from _limits_of_scores(cell, **{"state": 1} if cell.law.kind == "states" else {})


@question(
    "brier_score",
    applies=lambda cell: fits("Multi-state, recovery")(cell) and has_plain_population(cell),
    repeated=True,
    of_graphs=True,
)
def limits_of_scores_with_recovery(cell):
    yield from _limits_of_scores(cell, state=1, graph=cell.law.pairs)


@question(
    "RiskAt", applies=lambda cell: has_times(cell) and has_covariates(cell) and not cell.start
)
def absolute_risk(cell):
    """Of the one event, or of progression."""
    has_states, time = cell.law.kind == "states", cell.times[0]
    found = RiskAt(cell.fitted, time * cell.unit, state=1 if has_states else None).predict(
        cell.rows
    )
    truth = (1 - cell.law.survival(cell.subject, time)) * (PROGRESSING if has_states else 1)
    yield Answer.of(found[0], truth, curve_error(cell))


@question("RiskAt", applies=lambda cell: has_times(cell) and has_covariates(cell))
def absolute_risk_since_entry(cell):
    """For someone who enters, free of any event, at the first of the times."""
    has_states, (entry, end) = cell.law.kind == "states", cell.times[[0, -1]]
    given = {"state": 1 if has_states else None, "entry": entry * cell.unit}
    found = RiskAt(cell.fitted, (end - entry) * cell.unit, **given).predict(cell.rows)
    before, after = cell.law.survival(cell.subject, np.array([entry, end]))[0]
    truth = (1 - after / before) * (PROGRESSING if has_states else 1)
    yield Answer.of(found[0], truth, curve_error(cell) / before)
