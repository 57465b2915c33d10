"""Cohorts that break one assumption each, simulated in short steps of time.

Everyone starts in state 0, and is seen about every half year for five years.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

STEP, N_STEPS = 0.02, 250
ONE_EVENT = [(0, 1)]
ILLNESS_DEATH = [(0, 1), (0, 2), (1, 2)]
RECOVERY = [(0, 1), (0, 2), (1, 0), (1, 2)]


@dataclass(frozen=True)
class Process:
    """`rates` takes the time, the time in the state and the people, and gives one for each pair.

    A pair (0, 0) is an event that repeats. `variance` is that of a gamma frailty, and `error` the
    chance that a visit mistakes states 0 and 1.
    """

    pairs: list
    rates: Callable
    variance: float = 0.0
    error: float = 0.0

    def paths(self, rng, people):
        """After each step, in columns: the states, and the numbers of moves."""
        n, (source, target) = len(people["z"]), np.transpose(self.pairs)
        frailty = rng.gamma(1 / self.variance, self.variance, n) if self.variance else np.ones(n)
        (states, moves), stay = np.zeros((2, N_STEPS + 1, n), dtype=np.int16), np.zeros(n)
        for k in range(N_STEPS):
            rates = self.rates((k + 0.5) * STEP, stay + STEP / 2, people)
            at_risk = frailty * (states[k] == source[:, None])
            total = (np.array(np.broadcast_arrays(*rates, stay)[:-1]) * at_risk).cumsum(axis=0)
            moved = rng.exponential(size=n) < total[-1] * STEP
            which = (rng.random(n) * total[-1] > total).sum(axis=0)
            states[k + 1], moves[k + 1] = (
                np.where(moved, target[which], states[k]),
                moves[k] + moved,
            )
            stay = np.where(moved, 0, stay + STEP)
        return states.T, moves.T

    def sample(self, rng, n):
        """The people, and a table of their visits. A death, which is state 2, has its own row."""
        people = {"arm": rng.integers(2, size=n), "z": rng.uniform(-1, 1, n)}
        states, moves = self.paths(rng, people)
        steps = np.pad(rng.integers(15, 36, (n, 10)).cumsum(axis=1), [(0, 0), (1, 0)])
        who, which = np.nonzero(steps <= N_STEPS)
        step = steps[who, which]
        seen = states[who, step]
        visits = pd.DataFrame({"id": who, "time": step * STEP, "count": moves[who, step]})
        visits["state"] = seen ^ ((rng.random(len(who)) < self.error) & (step > 0))
        last = np.where(steps <= N_STEPS, steps, 0).max(axis=1)
        died = np.flatnonzero(states[np.arange(n), last] == 2)
        when = ((states[died] == 2).argmax(axis=1) - rng.random(len(died))) * STEP
        deaths = pd.DataFrame({"id": died, "time": when, "state": 2})
        return pd.DataFrame(people), pd.concat([visits[seen < 2], deaths])

    def truth(self, rng, rows, times, n=40_000):
        """By row and time: the share in state 0, or the mean count if the event repeats."""
        people = {name: column.to_numpy().repeat(n) for name, column in rows.items()}
        states, moves = self.paths(rng, people)
        found = moves if self.pairs == [(0, 0)] else states == 0
        steps = np.round(np.asarray(times) / STEP).astype(int)
        return found[:, steps].reshape(len(rows), n, -1).mean(axis=1)


def _risk(people):
    return np.exp(0.6 * people["z"] - 0.5 * people["arm"])


def _single(pairs, level, factor, **options):
    return Process(pairs, lambda t, stay, x: [level * _risk(x) * factor(t, x)], **options)


def _recovery(falling_ill=lambda t, x: 1, recovering=lambda stay: 1, **options):
    def rates(t, stay, x):
        return [0.5 * _risk(x) * falling_ill(t, x), 0.05, 0.5 * recovering(stay), 0.25]

    return Process(RECOVERY, rates, **options)


def _wanes(t, people):
    return np.exp(0.3 * (t - 2) * people["arm"])


def _peaks(t, people):
    """All effects are twice as strong in the middle of follow-up."""
    return _risk(people) ** (1 < t < 3)


def _bends(t, people):
    return np.exp(0.8 * people["z"] ** 2)


def _interacts(t, people):
    return np.exp(0.8 * people["z"] * people["arm"])


REPEATS = [(0, 0)]
# By the kind of outcome, and the check that should find the departure.
PROCESSES = {
    ("one event", None): _single(ONE_EVENT, 0.3, lambda t, x: 1),
    ("one event", "baseline_form"): _single(ONE_EVENT, 0.6, lambda t, x: t * np.exp(-t / 2)),
    ("one event", "proportional_hazards"): _single(ONE_EVENT, 0.3, _wanes),
    ("one event", "linearity"): _single(ONE_EVENT, 0.3, _bends),
    ("one event", "heterogeneity"): _single(ONE_EVENT, 0.8, lambda t, x: _risk(x), variance=1.0),
    ("one event", "interaction"): _single(ONE_EVENT, 0.3, _interacts),
    ("one event", "goodness_of_fit"): _single(ONE_EVENT, 0.3, _peaks),
    ("counts", None): _single(REPEATS, 0.8, lambda t, x: 1, variance=0.5),
    ("counts", "proportional_hazards"): _single(REPEATS, 0.8, _wanes, variance=0.5),
    ("counts", "linearity"): _single(REPEATS, 0.8, _bends, variance=0.5),
    ("counts", "interaction"): _single(REPEATS, 0.8, _interacts, variance=0.5),
    ("counts", "goodness_of_fit"): _single(REPEATS, 0.8, _peaks, variance=0.5),
    ("illness-death", "time_in_state"): Process(
        ILLNESS_DEATH, lambda t, stay, x: [0.4 * _risk(x), 0.05, 1.2 * np.exp(-stay) + 0.1]
    ),
    ("states", None): _recovery(),
    ("states", "baseline_form"): _recovery(lambda t, x: np.exp(0.2 * (t - 2))),
    ("states", "proportional_hazards"): _recovery(_wanes),
    ("states", "linearity"): _recovery(_bends),
    ("states", "missing_transition"): Process(
        [(0, 1), (0, 2), (1, 2)], lambda t, stay, x: [0.3 * _risk(x), 0.02, 0.4]
    ),
    ("states", "time_in_state"): _recovery(recovering=lambda stay: 3 * np.exp(-1.5 * stay) + 0.2),
    ("states", "heterogeneity"): _recovery(variance=0.6),
    ("states", "goodness_of_fit"): _recovery(error=0.05),
}
