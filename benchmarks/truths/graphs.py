"""Laws on any graph, and the visits that see them. Nothing here uses icsurv."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import interp1d
from scipy.linalg import expm
from scipy.special import expit, logit

from oracles.plain_clocks import WeibullStays
from oracles.plain_states import generator, paths, state_at, visit_table, watched_table

# The chances that the well test positive and the ill negative, and their rates of prompted visits.
ERRORS, VISIT_RATES = np.array([0.05, 0.1]), np.array([0.3, 3.0])
# The log odds ratios of z on those two errors, and of the arm on being ill at the first test.
ON_ODDS = np.array([0.5, -0.4, 1.0])
_STEPS, _NODES = 600, 25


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


@dataclass(frozen=True)
class SemiMarkov(Markov):
    """Each cumulative rate is its entry of `rates` times a power of the time in the state."""

    shapes: tuple = ()

    def on(self, pairs):
        """With only some of its moves."""
        kept = [self.pairs.index(pair) for pair in pairs]
        effects = {name: np.take(own, kept) for name, own in self.effects.items()}
        return SemiMarkov(
            pairs, np.take(self.rates, kept), effects, shapes=np.take(self.shapes, kept)
        )

    def flows(self, people, horizon, stops=(), state=0):
        """At the ends of short steps: the times, and the chances and mean numbers of moves.

        A move counts as made in the middle of its step, and no step has two.
        """
        edges = np.linspace(0, horizon, _STEPS + 1)
        source, target = np.transpose(self.pairs)
        rates = self.own_rates(people) * ~np.isin(source, stops)
        in_state = np.eye(len(self.states))

        def fates(ages):
            """By person, and state or move: the chances of staying to each age, and of moving."""
            each = rates[..., None] * np.diff(ages ** np.array(self.shapes)[:, None])
            total = in_state[source].T @ each
            staying = np.exp(-total.cumsum(axis=2))
            leaving = -np.diff(staying, prepend=1) / total.clip(1e-300)
            return staying, each * leaving[:, source]

        (chances, moves), later = fates(edges), fates(np.append(0, edges[1:] + edges[1] / 2))
        chances, moves = chances * in_state[state, :, None], moves * (source == state)[:, None]
        for k in range(_STEPS):
            entered = (moves[..., k] @ in_state[target])[..., None]
            chances[..., k : k + 1] += entered
            chances[..., k + 1 :] += entered * later[0][..., : _STEPS - k - 1]
            moves[..., k + 1 :] += entered[:, source] * later[1][..., : _STEPS - k - 1]
        first = np.tile(in_state[state, :, None], (len(rates), 1, 1))
        return edges, np.dstack([first, chances]), np.dstack([0 * rates, moves.cumsum(axis=2)])

    def chances(self, people, times, start=0.0, stops=(), state=0):
        if len(people) > 4 * _NODES:  # who differ only in their arm and z
            nodes = np.linspace(people["z"].min(), people["z"].max(), _NODES)
            few = pd.DataFrame({"z": nodes, "noise": 0})
            arms = [self.chances(few.assign(arm=arm), times, start, stops, state) for arm in (0, 1)]
            found = interp1d(nodes, arms, "cubic", axis=1)(people["z"])
            return found[people["arm"].to_numpy(int), np.arange(len(people))]
        elapsed = np.atleast_1d(times) - start
        edges, chances, _ = self.flows(people, elapsed.max(), stops, state)
        return interp1d(edges, chances)(elapsed).swapaxes(1, 2)

    def history(self, rng, people, first, start, stop):
        law = WeibullStays(self.pairs, np.ones(len(self.pairs)), self.shapes)
        return law.paths(rng, self.own_rates(people), first, start, stop)

    def years_to_come(self, people):
        """In each state but the last, from the first: the mean number of stays times their mean."""
        ages, (source, target) = np.linspace(0, 8, 4001) ** 3, np.transpose(self.pairs)
        each = self.own_rates(people)[0, :, None] * ages ** np.array(self.shapes)[:, None]
        in_state = np.eye(len(self.states))
        staying = np.exp(-in_state[source].T @ each)
        chain = (in_state[source].T * np.trapezoid(staying[source], each)) @ in_state[target]
        return (np.linalg.inv(in_state - chain)[0] * np.trapezoid(staying, ages))[:-1]


# Well, ill and dead. The ill may recover.
RECOVERY = Markov(
    [(0, 1), (0, 2), (1, 0), (1, 2)],
    [0.4, 0.1, 0.3, 0.3],
    {"arm": [-0.5, -0.3, 0.4, 0], "z": [0.5, 0.4, -0.3, 0.3], "noise": [0, 0, 0, 0]},
)
# The same, where illness comes on with time, recovery comes early, and death late.
RELAPSES = SemiMarkov(
    RECOVERY.pairs, [0.2, 0.1, 0.4, 0.2], RECOVERY.effects, shapes=(1.4, 1, 0.8, 1.5)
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
