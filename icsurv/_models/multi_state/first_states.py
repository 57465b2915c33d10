"""Warn where the subjects do not start as the model and its predictions assume."""

import numpy as np
from scipy.special import ndtr

from icsurv._models.multi_state.observation import table_rows
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._problems.base import Fit
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing

_LEVEL = 0.01


def warn_of_other_start(problem: MultiStateProblem) -> None:
    """Predictions start in the first state, which may be so only by the order of the graph."""
    rows, states = problem.rows, problem.graph.states
    starts = np.flatnonzero(problem.observation.possible[table_rows(rows)[rows.first]].any(axis=0))
    if len(starts) == 1 and starts[0] > 0:
        start = states[int(starts[0])]
        warn(
            "other_first_state",
            f"Every subject starts in state {start!r}, but predictions and contrasts start in the "
            f"first of states_, which is {states[0]!r}. Give {start!r} the lowest number or, for "
            "text labels, list a move out of it first in graph.",
        )


def warn_of_unequal_starts(
    problem: MultiStateProblem, fit: Fit, names: list[str], in_law: list[str], is_sampled: bool
) -> None:
    """A score test of the law of the first state against each term, the entry and the strata.

    The law depends only on the terms `in_law`. If that is wrong, the rates take up the difference.
    """
    observation, rows = problem.observation, problem.rows
    is_law = observation.probabilities.is_law
    if not (is_law.any() and fit.is_level):
        return
    own, strata = observation.needs_law(rows), np.arange(problem.stratum.max() + 1)
    scores, weight = fit.point.scores().coef[own, -len(is_law) :][:, is_law], problem.weight[own]
    columns = np.column_stack([problem.Z, rows.start, problem.stratum[:, None] == strata])[own]
    labels = np.array([*names, "the time of entry", *["the stratum"] * len(strata)])
    varies = (np.ptp(columns, axis=0) > 0) & ~np.isin(labels, in_law)
    centred = (columns - np.average(columns, axis=0, weights=weight))[:, varies]
    variance = (centred**2).T @ (scores**2 / (1 if is_sampled else weight[:, None]))
    pvalues = 2 * ndtr(-np.abs(centred.T @ scores) / np.sqrt(variance).clip(1e-300))
    if len(found := labels[varies][(pvalues * pvalues.size < _LEVEL).any(axis=1)]):
        warn(
            "unequal_first_states",
            "The model misses a difference in the chances of the unknown first state: in these "
            f"data they depend on {listing(dict.fromkeys(found.tolist()))}. That biases the rates "
            "and effects, often by much. Name the columns in initial_covariates; the time of entry "
            "needs one of its own in X. Or, in MultiStateSurv.from_visits, give as initial and "
            "entry a state and time at which everyone was known to be, or mark the first visits "
            "that are certain.",
        )
