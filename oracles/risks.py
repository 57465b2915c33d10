"""Cohorts whose hidden paths are kept, and the scores of risks against those paths."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from sklearn.metrics import roc_auc_score

from icsurv import MultiStateSurv
from oracles.plain_states import generator, paths, state_at, visit_table

# For each graph: its moves, their rates, the effects of two covariates, and the exact states.
GRAPHS = {
    "illness-death": (
        [(0, 1), (0, 2), (1, 2)],
        [0.12, 0.06, 0.5],
        [[0.9, -0.3], [0.2, 0.7], [0.2, 0.4]],
        [2],
    ),
    "competing": ([(0, 1), (0, 2)], [0.1, 0.15], [[0.9, -0.3], [-0.3, 0.7]], []),
    "recovery": (
        [(0, 1), (0, 2), (1, 0), (1, 2)],
        [0.15, 0.05, 0.4, 0.3],
        [[0.9, -0.3], [0.2, 0.7], [-0.3, 0.0], [0.2, 0.4]],
        [2],
    ),
}


def clock(times):
    """The integral of the factor on every rate, which doubles over the first five years."""
    return times + times**2 / 10


def linear(graph, X):
    """The log hazard ratios, by subject and move."""
    return X[:, :2] @ np.transpose(GRAPHS[graph][2])


def nonlinear(graph, X):
    """A wave, a bowl and an interaction on the first move, and a step on the second."""
    found = linear(graph, X) / 2
    found[:, 0] = np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] ** 2 + X[:, 2] * (X[:, 3] > 0) - 0.5
    found[:, 1] += (np.abs(X[:, 2]) > 1) - 0.3
    return found


def sparse(graph, X):
    """Five effects: three on the first move, and one each on the second and the last."""
    found = np.zeros((len(X), len(GRAPHS[graph][0])))
    found[:, 0], found[:, 1] = X[:, :3] @ [0.6, -0.6, 0.6], 0.6 * X[:, 3]
    found[:, -1] -= 0.6 * X[:, 4]
    return found


@dataclass(frozen=True)
class Cohort:
    """People who are in state 0 at their `entry`, with a `table` of visits and hidden paths."""

    graph: str
    X: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    table: object
    path: tuple
    effect: object = linear

    @classmethod
    def draw(
        cls,
        graph,
        n,
        seed,
        dropout=False,
        delayed=False,
        weighted=False,
        effect=linear,
        n_columns=2,
    ):
        """Visits are about a year apart. Dropout follows a covariate, and sampling the outcome."""
        rng, size = np.random.default_rng(seed), 4 * n if weighted else n
        pairs, rates, _, exact = GRAPHS[graph]
        X, entry = rng.normal(size=(size, n_columns)), delayed * rng.uniform(0, 3, size)
        own = rates * np.exp(effect(graph, X))
        gaps = np.pad(rng.uniform(0.6, 1.4, (size, 6)), [(0, 0), (1, 0)]).cumsum(axis=1)
        if dropout:
            last = rng.geometric(0.1 + 0.15 * (X[:, 0] > 0))
            gaps = np.minimum(gaps, gaps[np.arange(size), last.clip(max=6), None])
        times, states = paths(rng, pairs, own, 0, clock(entry), clock(entry + 9))
        times = np.maximum(np.sqrt(25 + 10 * times) - 5, entry[:, None])
        times[:, 0] = entry
        is_early = state_at(times, states, entry[:, None] + 2)[:, 0] > 0
        chance = np.where(is_early, 0.6, 0.25) if weighted else np.ones(size)
        kept = np.flatnonzero(rng.random(size) < chance)[:n]
        path, ended = (times[kept], states[kept]), {1, 2} - {source for source, _ in pairs}
        table = visit_table(*path, (entry[:, None] + gaps)[kept], exact, list(ended))
        table = table.drop_duplicates()
        return cls(graph, X[kept], entry[kept], 1 / chance[kept], table, path, effect)

    def target(self, kind=MultiStateSurv):
        """From `MultiStateSurv`, or for that graph from `IllnessDeathSurv`."""
        told = (
            {"exact": GRAPHS[self.graph][3]} if kind is MultiStateSurv else {"entry": "first_visit"}
        )
        return kind.from_visits(self.table, subject="id", time="time", state="state", **told)[1]

    def has_entered(self, state, times):
        when, states = self.path
        return ((states == state) & (when <= np.reshape(times, (-1, 1)))).any(axis=1)

    def risk(self, state, times, X=None):
        """The true risk from entry, or what it would be with other covariates."""
        pairs, rates, *_ = GRAPHS[self.graph]
        own = rates * np.exp(self.effect(self.graph, self.X if X is None else X))
        moves = np.array([generator([pair], [0, 1, 2], [pair[0] != state]) for pair in pairs])
        span = (clock(times) - clock(self.entry)).clip(0)
        return expm(np.tensordot(own * span[:, None], moves, 1))[:, 0, state].clip(0, 1)

    def scores(self, state, times, risk, threshold=0.2):
        """The Brier score, the AUC and the net benefit."""
        case, weight = self.has_entered(state, times), self.weight
        gain = (risk > threshold) * np.where(case, 1, -threshold / (1 - threshold))
        return np.array(
            [
                np.average((case - risk) ** 2, weights=weight),
                roc_auc_score(case, risk, sample_weight=weight),
                np.average(gain, weights=weight),
            ]
        )
