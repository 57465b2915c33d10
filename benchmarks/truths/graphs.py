"""Markov laws on any graph, and the visits that see them. Nothing here uses icsurv."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import expit, logit

from oracles.plain_states import generator, paths, state_at, visit_table, watched_table

# The chances that the well test positive and the ill negative, and their rates of prompted visits.
ERRORS, VISIT_RATES = np.array([0.05, 0.1]), np.array([0.3, 3.0])
# The log odds ratios of z on those two errors, and of the arm on being ill at the first test.
ON_ODDS = np.array([0.5, -0.4, 1.0])


@dataclass(frozen=True)
class Markov:
    """All the rates change by one factor, so they are constant in the time that `clock` shows.

    `effects` has an entry for each of the `pairs`, by column.
    """

    pairs: list
    rates: list
    effects: dict
    clock: Callable = np.asarray

    @property
    def states(self):
        return np.unique(self.pairs).tolist()

    def own_rates(self, people):
        predictor = sum(np.outer(people[name], own) for name, own in self.effects.items())
        return self.rates * np.exp(predictor) * np.reshape(people.get("frailty", 1), (-1, 1))

    def generators(self, people, stops=()):
        """Nobody leaves the states in `stops`."""
        going = ~np.isin(np.transpose(self.pairs)[0], stops)
        return np.array(
            [generator(self.pairs, self.states, own * going) for own in self.own_rates(people)]
        )

    def chances(self, people, times, start=0.0, stops=(), state=0):
        """By person, time and state."""
        elapsed = self.clock(np.atleast_1d(times)) - self.clock(start)
        return expm(self.generators(people, stops)[:, None] * elapsed[:, None, None])[:, :, state]

    def history(self, rng, people, first, start, stop):
        """The times of change, which are turned back from the clock's, and the states entered."""
        rates = self.own_rates(people)
        shown, states = paths(rng, self.pairs, rates, first, self.clock(start), self.clock(stop))
        grid = np.linspace(np.min(start), np.max(stop), 100_001)
        times = np.interp(shown, self.clock(grid), grid)
        return np.where(shown == shown[:, :1], np.reshape(start, (-1, 1)), times), states


# Well, ill and dead. The ill may recover.
RECOVERY = Markov(
    [(0, 1), (0, 2), (1, 0), (1, 2)],
    [0.4, 0.1, 0.3, 0.3],
    {"arm": [-0.5, -0.3, 0.4, 0], "z": [0.5, 0.4, -0.3, 0.3], "noise": [0, 0, 0, 0]},
)
# The risk within a year is 0.095 in the control arm.
ONE_EVENT = Markov([(0, 1)], [0.1], {"arm": [0.5]})


def imperfect_tests(rng, people):
    """Six yearly tests, which go on after a positive one. `true` is hidden from the model."""
    visits = np.tile(np.arange(1.0, 7), (len(people), 1))
    table = visit_table(*ONE_EVENT.history(rng, people, 0, 0.0, 6.0), visits)
    is_wrong = rng.random(len(table)) < ERRORS[table["state"]]
    return table.assign(true=table["state"], state=table["state"] ^ is_wrong)


def unequal_tests(rng, people):
    """Seven yearly tests from time 0, when some are ill already. Their errors depend on z."""
    visits = np.tile(np.arange(7.0), (len(people), 1))
    table = visit_table(
        *ONE_EVENT.history(rng, people, people["first"].to_numpy(), 0.0, 6.0), visits
    )
    true, z = table["state"].to_numpy(), people["z"].to_numpy()[table["id"]]
    is_wrong = rng.random(len(table)) < expit(logit(ERRORS)[true] + ON_ODDS[true] * z)
    return table.assign(true=true, state=true ^ is_wrong)


def first_states(rng, people):
    return 1 * (rng.random(len(people)) < expit(-1.8 + ON_ODDS[2] * people["arm"]))


def partly_watched(rng, people):
    """Yearly visits for six years. In two years out of five, every change is seen as it happens."""
    visits = np.tile(np.arange(7.0), (len(people), 1))
    return watched_table(rng, *RECOVERY.history(rng, people, 0, 0.0, 6.0), visits, 0.4, [2])


def prompted_visits(rng, people):
    """For six years, with no scheduled visit. The last row ends follow-up, and shows nothing."""
    n, (times, states) = len(people), ONE_EVENT.history(rng, people, 0, 0.0, 6.0)
    who = np.arange(n).repeat(rng.poisson(6 * VISIT_RATES.max(), n))
    who, when = np.append(who, np.arange(n)), np.append(rng.uniform(0, 6, len(who)), np.full(n, 6))
    true = state_at(times[who], states[who], when[:, None])[:, 0]
    table = pd.DataFrame({"id": who, "time": when, "true": true, "prompted": when < 6})
    comes = rng.random(len(who)) < VISIT_RATES[true] / VISIT_RATES.max()
    table = table[comes | ~table["prompted"]].sort_values(["id", "time"], ignore_index=True)
    return table.assign(state=table["true"].where(table["prompted"]))
