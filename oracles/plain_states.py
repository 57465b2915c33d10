"""Paths through any graph, the visits that see them, and their likelihood one subject at a time."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm

CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def paths(rng, pairs, rates, first, start, stop, trend=None):
    """Each subject's times of change and the states entered, in columns.

    `rates` has a row per subject. `trend` gives factors on them, none above 1, at each one's time.
    """
    source, target = np.transpose(pairs)
    times, states, now = [start + np.zeros(len(rates))], [first + np.zeros(len(rates), int)], start
    while True:
        own = (rates * (source == states[-1][:, None])).cumsum(axis=1)
        with np.errstate(divide="ignore"):
            now = now + rng.exponential(size=len(rates)) / own[:, -1]
        if not (now < stop).any():
            return np.transpose(times), np.transpose(states)
        move = (
            (own <= rng.random((len(rates), 1)) * own[:, -1:]).sum(axis=1).clip(0, len(pairs) - 1)
        )
        happens = now < stop
        if trend is not None:
            happens &= (
                rng.random(len(now)) < trend(np.minimum(now, stop))[np.arange(len(now)), move]
            )
        times.append(np.where(happens, now, times[-1]))
        states.append(np.where(happens, target[move], states[-1]))


def state_at(times, states, when):
    """`when` has a row per subject."""
    return np.take_along_axis(states, (times[:, None] <= when[..., None]).sum(axis=2) - 1, 1)


def visit_table(times, states, visits, exact=(), ended=()):
    """The visits and each entry to an `exact` state, up to the first state that has `ended`."""
    entered = np.isin(states, exact) & (np.diff(states, prepend=states[:, :1]) != 0)
    entered &= times < visits.max(axis=1, keepdims=True)
    table = pd.DataFrame(
        {
            "id": np.append(np.arange(len(times)).repeat(visits.shape[1]), entered.nonzero()[0]),
            "time": np.append(visits, times[entered]),
            "state": np.append(state_at(times, states, visits), states[entered]),
        }
    ).sort_values(["id", "time"])
    is_over = table["state"].isin(ended)
    return table[is_over.groupby(table["id"]).cumsum() <= is_over].reset_index(drop=True)


def watched_table(rng, times, states, visits, share, ended):
    """A `share` of the gaps between visits is watched, so that each change in them has a row.

    The entry to a state that has `ended` is always seen. `observed` has each row's type.
    """
    table = visit_table(times, states, visits, np.unique(states), ended)
    own = visits[table["id"]]
    gap, is_visit = (
        (own < table[["time"]].to_numpy()).sum(axis=1),
        (own == table[["time"]].to_numpy()).any(axis=1),
    )
    is_watched = (rng.random(visits.shape) < share)[table["id"], gap]
    table["observed"] = np.select([is_watched, is_visit], ["change", "visit"], "entry")
    return table[is_watched | is_visit | table["state"].isin(ended)].reset_index(drop=True)


def four_states(n, seed=0, n_covariates=2, exact=(4,), delayed=False, trend=None):
    """Up to seven visits on the transplant graph, with effects of 0.3 and -0.3 in turn."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, n_covariates))
    coef = 0.3 * (-1.0) ** np.add.outer(np.arange(7), np.arange(n_covariates))
    rates = np.array([0.3, 0.05, 0.2, 0.3, 0.1, 0.15, 0.3]) * np.exp(x @ coef.T)
    start = delayed * rng.uniform(0, 2, n)
    visits = start[:, None] + np.pad(rng.uniform(0.5, 1.5, (n, 6)), [(0, 0), (1, 0)]).cumsum(axis=1)
    first = rng.choice([1, 2], n) if delayed else 1
    table = visit_table(
        *paths(rng, CAV, rates, first, start, visits[:, -1], trend), visits, exact, [4]
    )
    return table.assign(**{f"x{j}": own[table["id"]] for j, own in enumerate(x.T)}), coef


def generator(pairs, states, rates):
    """Q, with a row and a column for each state. A pair (s, s) is left out."""
    matrix = np.zeros((len(states),) * 2)
    for (a, b), rate in zip(pairs, rates, strict=True):
        matrix[states.index(a), states.index(b)] = rate * (a != b)
    return matrix - np.diag(matrix.sum(axis=1))


def transition_matrix(generator_at, start, stop, cuts=()):
    """The product of the exponentials between the cuts."""
    ends = np.unique(np.clip([start, *cuts, stop], start, stop))
    found = np.eye(len(generator_at(start)))
    for a, b in pairwise(ends):
        found = found @ expm(generator_at((a + b) / 2) * (b - a))
    return found


def log_likelihood(rows, pairs, states, rates_at, cuts=(), exact=(), finding=None, law=None):
    """Of one subject's rows. `finding` gives the chance of a row's state from each true one.

    A column `observed` may give each row's type.
    """
    finding = finding or (lambda row: np.array(states) == row.state)
    is_exact, is_visit = np.isin(states, exact), np.array([a == b for a, b in pairs])

    def visit_rates(time):
        found = dict(zip(pairs, rates_at(time), strict=True))
        return np.array([found.get((state, state), 0) for state in states])

    def unseen(time):
        matrix = generator(pairs, states, rates_at(time))
        return np.where(is_exact & ~np.eye(len(states), dtype=bool), 0, matrix) - np.diag(
            visit_rates(time)
        )

    def unmoved(time):
        return np.diag(unseen(time).diagonal())

    rows = list(rows.itertuples())
    chances = finding(rows[0]) * (1.0 if law is None else law)
    for before, row in pairwise(rows):
        observed = getattr(row, "observed", "visit")
        between = unmoved if observed == "change" else unseen
        chances = chances @ transition_matrix(between, before.time, row.time, cuts)
        is_dated = row.state in exact or observed == "change"
        if observed == "entry" or (is_dated and row.state != before.state):
            chances = chances @ generator(pairs, states, rates_at(row.time - 1e-12)).clip(0)
        elif is_visit.any() and row.prompted:
            chances = chances * visit_rates(row.time - 1e-12)
        chances = chances * finding(row)
    return np.log(chances.sum())
