"""Questions about a frailty, a cured share, the shape of a distribution and delays."""

import numpy as np
from scipy.optimize import brentq

from benchmarks.truths.answers import LEVEL, Answer, question
from benchmarks.truths.laws import SCALE, SHAPES, VARIANCE
from benchmarks.truths.predictions import first_row, survival
from oracles.mixtures import frailty_nodes


def has_frailty(cell):
    return cell.model.has_frailty


@question("frailty_summary", applies=has_frailty, repeated=True)
def frailty_variance(cell):
    table = cell.fitted.frailty_summary(LEVEL)
    yield Answer.of(tuple(table[["variance", "lower", "upper"]]), VARIANCE)


@question("predict_frailty", applies=has_frailty)
def own_frailties(cell):
    """Low and high estimates are both calibrated, and the limits hold the hidden values."""
    table = cell.fitted.predict_frailty(cell.X, cell.y)
    hidden = cell.people.groupby("village")["frailty"].first()[table.index]
    for rows in (table["estimate"] < 1, table["estimate"] >= 1):
        yield Answer.of(table["estimate"][rows].mean() / hidden[rows].mean(), 1, 5 * cell.error)
    inside = hidden.between(table["lower"], table["upper"]).mean()
    yield Answer.of(inside, LEVEL, 1.5 * cell.error)


@question(
    "frailty_summary",
    "predict_state_probabilities",
    applies=has_frailty,
    repeated=True,
    of_graphs=True,
)
def frailty_of_moves(cell):
    yield from frailty_variance(cell)
    frailties, weights = frailty_nodes(cell.model.mixture, VARIANCE)
    kinds = cell.subject.loc[[0] * len(frailties)].assign(frailty=frailties)
    found = cell.fitted.predict_state_probabilities(cell.rows, cell.times * cell.unit, level=LEVEL)
    yield Answer.of(first_row(found), np.tensordot(weights, cell.law.chances(kinds, cell.times), 1))


@question(
    "predict_cure_probability", applies=lambda cell: cell.model.mixture == "cure", repeated=True
)
def cured_share(cell):
    found = cell.fitted.predict_cure_probability(cell.rows, level=LEVEL)
    yield Answer.of(first_row(found), cell.law.cured(cell.subject))
    yield Answer.of(np.isinf(cell.fitted.predict_quantile(cell.rows, 0.95)[0]), 1)


@question(applies=lambda cell: cell.model.mixture in SHAPES)
def shapes(cell):
    fitted = cell.fitted
    truth = np.full(np.size(fitted.scale_), 1.0)
    yield Answer.of(np.log(fitted.scale_), np.log(SCALE) * truth, fitted.log_scale_error_, 1e-12)
    if hasattr(fitted, "shape_"):
        yield Answer.of(fitted.shape_, SHAPES[cell.model.mixture] * truth, fitted.shape_error_)


@question("predict_quantile", applies=lambda cell: bool(cell.model.growth), repeated=True)
def early_middle_and_late_delays(cell):
    def excess(time, share):
        return 1 - survival(cell, np.array([time]))[0] - share

    shares = [0.05, 0.5, 0.95]
    found = cell.fitted.predict_quantile(cell.rows, shares, level=LEVEL)
    truth = [brentq(excess, 0.01, 100, args=(share,)) for share in shares]
    yield Answer.of(first_row(found, 1 / cell.unit), truth)
