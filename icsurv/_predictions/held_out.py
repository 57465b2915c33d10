"""The held-out log-likelihood, by one rule for every model of interval-censored times."""

from collections.abc import Callable
from typing import TypedDict

import numpy as np

from icsurv._baselines.knots import MAX_PIECES, automatic_knots, sieve_piece
from icsurv._predictions.multiplicative import Hazards
from icsurv._targets.interval import require_events
from icsurv._typing import Floats, Target


class ScoreRule(TypedDict):
    """What a score takes from the training targets. Part of the pickle format.

    It does not depend on the model, so models fitted to the same rows are scored alike.
    """

    grid: Floats
    rate: float
    mixing: float


def learn_score_rule(y: Target, weight: Floats) -> ScoreRule:
    """Choose the cells for exact times, and the constant-rate model that is mixed in."""
    require_events(y)
    grid = score_grid(y, weight, weight.sum())
    event = np.isfinite(y["right"])
    exposure = np.where(event, (y["left"] + y["right"]) / 2, y["left"]) - y["entry"]
    person_time = max(float(weight @ exposure), grid[-1] - grid[0])
    return ScoreRule(
        grid=grid,
        rate=float(weight[event].sum()) / person_time,
        mixing=mixing_weight(weight),
    )


def score_grid(y: Target, weight: Floats, n_subjects: float) -> Floats:
    """About n^(1/3) cells with equal shares of the events."""
    return automatic_knots(y, weight, min(n_subjects ** (1 / 3), MAX_PIECES))


def log_mean_level(hazards: Hazards, rule: ScoreRule) -> Floats:
    """A risk score: the logarithm of each smoothed curve, averaged over the rule's grid."""
    # The end of follow-up is left out: Λ rests on a handful of subjects there.
    grid = rule["grid"]
    times = grid[1:-1] if len(grid) > 2 else grid.mean(keepdims=True)
    floor = rule["mixing"] * rule["rate"] * (times - grid[0]).mean()
    return hazards.predictor + np.log(hazards.mean_smoothed_baseline(times) + floor)


def mixing_weight(weight: Floats) -> float:
    """The share of the constant-rate model: that of one more subject."""
    return 1 / (1 + max(float(weight.sum()), 1))


def mix(model: Floats, constant: Floats, mixing: float) -> Floats:
    """Log-likelihoods under the mixture of the fitted model and the constant-rate one."""
    return np.logaddexp(np.log1p(-mixing) + model, np.log(mixing) + constant)


def held_out_log_likelihood(
    hazard_between: Callable[[Floats, Floats], Floats], y: Target, rule: ScoreRule
) -> Floats:
    """Each row's log-likelihood under the mixture of a model and the constant rate."""
    return held_out_given(hazard_between, y, rule)(np.ones(1))


def held_out_given(
    hazard_between: Callable[[Floats, Floats], Floats], y: Target, rule: ScoreRule
) -> Callable[[Floats], Floats]:
    """The same as a function of a factor on each row's hazard."""
    exact = y["left"] == y["right"]
    left, right = y["left"].copy(), y["right"].copy()
    left[exact], right[exact] = _enclosing_cells(y[exact], rule["grid"])
    event = np.isfinite(right)
    right = np.where(event, right, left)

    def log_probability(before: Floats, within: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(event, np.log(-np.expm1(-within)), 0) - before

    before, within = hazard_between(y["entry"], left), hazard_between(left, right)
    constant = log_probability(rule["rate"] * (left - y["entry"]), rule["rate"] * (right - left))
    width = np.log(np.where(exact, right - left, 1))
    return lambda factor: (
        mix(log_probability(factor * before, factor * within), constant, rule["mixing"]) - width
    )


def _enclosing_cells(y: Target, grid: Floats) -> tuple[Floats, Floats]:
    """The cell around each exact time, cut at entry. Cells of mean width continue the grid."""
    time, entry = y["right"], y["entry"]
    width = (grid[-1] - grid[0]) / (len(grid) - 1)
    edges = np.union1d(0, grid)
    piece = sieve_piece(edges, time, entry)
    steps = (time - grid[-1]) / width
    steps = np.where(time == entry, np.floor(steps), np.ceil(steps) - 1)
    lower = np.maximum(np.where(steps >= 0, grid[-1] + steps * width, edges[piece]), entry)
    upper = np.where(steps >= 0, grid[-1] + (steps + 1) * width, edges[piece + 1])
    return lower, np.maximum(upper, lower * (1 + 1e-9))
