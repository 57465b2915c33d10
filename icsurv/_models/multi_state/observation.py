"""What a row says about the true state: error rates, and the law of an unknown first state.

An estimated probability has the odds u² against its row's own state. So a probability of 0 is an
ordinary point of the likelihood, and not a bound.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._models.multi_state.findings import (
    Found,
    FoundAlike,
    FoundByRow,
    OddsEffects,
    Shares,
)
from icsurv._models.multi_state.graph import exact_states, is_exact
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import CERTAIN, ENTERED, Key, StateRows
from icsurv._typing import Bools, Floats, Ints

# The rows of a table: no examination, and the law. Two follow for each code: plain, and certain.
NOTHING_SEEN, LAW = 0, 1
_USUAL_ERROR = 0.05


def table_rows(rows: StateRows) -> Ints:
    return 2 + 2 * rows.code + rows.marked(CERTAIN)


def allowed_states(rows: StateRows, graph: Graph) -> Bools:
    """For each code, the states that it names.

    A row without a state rules out only an exact end, such as death. That no other exact state was
    entered is in the likelihood of the gap before it, and the subject may still be in one.
    """
    codes, used = rows.key["codes"], np.bincount(rows.code, minlength=len(rows.key["codes"])) > 0
    ends = exact_states(graph, rows.key) & graph.absorbing
    unexamined = tuple(
        state for state, is_end in zip(graph.states, ends, strict=True) if not is_end
    )
    named = [unexamined if code is None else code for code in codes]
    for k in np.flatnonzero(used):
        if unknown := [state for state in named[k] if state not in graph.states]:
            remedy = (
                f"partly_known has a code for {listing(named[k])}: give each of those its moves "
                "in graph, even if it is never seen alone, or correct the code's list."
                if len(named[k]) > 1
                else "Add its moves, correct the label, or list a code for several states in "
                "partly_known."
            )
            raise ValueError(
                f"State {listing(unknown)} of subjects "
                f"{listing(rows.ids[np.unique(rows.subject[rows.code == k])])} is not in graph, "
                f"whose states are {listing(graph.states)}. {remedy}"
            )
    return np.array([[state in own for state in graph.states] for own in named])


@dataclass(frozen=True)
class Probabilities:
    """A row for each true state with the chances of the seen ones, and a last row with the law.

    What the `fixed` entries leave of a row is shared by its `anchor` and its `free` entries, whose
    places are in two rows. Each of those has ``u = start + parameter``.
    """

    fixed: Floats
    anchor: Ints
    free: Ints
    start: Floats

    @classmethod
    def known(cls, errors: Floats, law: Floats) -> "Probabilities":
        values = np.vstack([errors, law])
        return cls(values, values.argmax(axis=1), np.empty((2, 0), dtype=np.intp), np.empty(0))

    @classmethod
    def read(cls, given: Any, graph: Graph, key: Key) -> "Probabilities":
        """From the parameter `misclassification`, with a law that is still to be set."""
        if not isinstance(given, Mapping | None):
            raise ValueError(
                "misclassification must be a dictionary such as {(true, seen): 0.05}, with "
                f"None for a rate to estimate; not {given!r}."
            )
        k, free = len(graph.states), []
        fixed = np.zeros((k + 1, k))
        for pair, value in (given or {}).items():
            if not (isinstance(pair, tuple) and len(pair) == 2) or pair[0] == pair[1]:
                raise ValueError(
                    f"misclassification has the key {pair!r}. Give (true, seen) pairs of different "
                    "states, with the chance of that error: one minus a sensitivity or specificity."
                )
            place = tuple(graph.place(state, "A state in misclassification") for state in pair)
            if any(is_exact(state, key) for state in pair):
                raise ValueError(
                    f"misclassification has {pair!r}, but an exact state is never mistaken. "
                    "Remove one or the other."
                )
            if value is None:
                free.append(place)
            else:
                check_number(f"misclassification[{pair!r}]", value, allow_zero=True, below=1)
                fixed[place] = value
        for state in np.flatnonzero(fixed.max(axis=1) >= 1 - fixed.sum(axis=1)):
            raise ValueError(
                f"In misclassification, state {graph.states[state]!r} is no likelier to be seen "
                "as itself than as another. Give the chances of errors, not the sensitivity or "
                "specificity."
            )
        places = np.array(free, dtype=np.intp).reshape(-1, 2).T
        return cls(fixed, np.append(np.arange(k), 0), places, np.full(len(free), _USUAL_ERROR**0.5))

    def with_law(self, shares: Floats) -> "Probabilities":
        """Estimate the law over the states that have a share, starting from those."""
        anchor, last = int(shares.argmax()), len(self.fixed) - 1
        others = np.setdiff1d(np.flatnonzero(shares), [anchor])
        return replace(
            self,
            anchor=np.append(self.anchor[:-1], anchor),
            free=np.hstack([self.free, [np.full(len(others), last), others]]),
            start=np.append(self.start, np.sqrt(shares[others] / shares[anchor])),
        )

    @property
    def is_law(self) -> Bools:
        """Mark the estimated entries that belong to the law."""
        return self.free[0] == len(self.fixed) - 1

    @property
    def values(self) -> Floats:
        """The table at the start."""
        return self.at(np.zeros(len(self.start)))[0]

    @property
    def possible(self) -> Bools:
        return self.values > 0

    @cached_property
    def in_shares(self) -> tuple[Floats, Floats]:
        """The table when every free entry is 0, and what a unit of each one's share adds to it."""
        (row, column), each = self.free, np.arange(len(self.start))
        contrasts, left = np.zeros((len(each), *self.fixed.shape)), 1 - self.fixed.sum(axis=1)[row]
        contrasts[each, row, column], contrasts[each, row, self.anchor[row]] = left, -left
        return self.at(-self.start)[0], contrasts

    def shares(self, effects: OddsEffects, parameters: Floats) -> Shares:
        """At each row of the `effects`, whose parameters come first."""
        of_effects, of_roots = np.split(parameters, [len(effects.start)])
        factors, row = effects.factors(of_effects, len(self.start)), self.free[0]
        return Shares(effects.roots(self.start, of_roots), factors, row[:, None] == row)

    def by_row(self, effects: OddsEffects, parameters: Floats | None = None) -> Floats:
        """A table for each row of the `effects`; by default, at the start."""
        if parameters is None:
            parameters = np.zeros(len(effects.start) + len(self.start))
        base, contrasts = self.in_shares
        return (base + np.tensordot(self.shares(effects, parameters).value.T, contrasts, 1)).clip(0)

    def at(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The table, and along leading axes its first and second derivatives."""
        u, each = self.start + parameters, np.zeros((len(self.start), *self.fixed.shape))
        each[np.arange(len(u)), *self.free] = 1
        odds = np.eye(self.fixed.shape[1])[self.anchor] + np.tensordot(u**2, each, 1)
        total = odds.sum(axis=1, keepdims=True)
        share, in_row = odds / total, each.sum(axis=2, keepdims=True) / total
        in_odds, twice = each / total - share * in_row, 2 * u[:, None, None]
        first = twice * in_odds
        half = np.eye(len(u))[..., None, None] * in_odds - first[:, None] * (twice * in_row)
        left = (1 - self.fixed.sum(axis=1, keepdims=True)).clip(0)
        return self.fixed + left * share, left * first, left * (half + half.swapaxes(0, 1))

    def names(self, graph: Graph) -> list[str]:
        states = graph.states
        return [
            f"the chance that {states[a]!r} is seen as {states[b]!r}"
            if a < len(states)
            else f"the share who start in {states[b]!r}"
            for a, b in self.free.T
        ]


@dataclass(frozen=True)
class Observation:
    """The `probabilities`, and the states that each code has `allowed`.

    Under `effects`, the probabilities are those at the mean covariates. The parameters are those of
    any effects, and then those of the probabilities.
    """

    probabilities: Probabilities
    allowed: Bools
    effects: OddsEffects | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.probabilities.start) + (len(self.effects.start) if self.effects else 0)

    @property
    def is_logged(self) -> Bools:
        """Mark the roots whose parameters move their logarithms."""
        n_roots = len(self.probabilities.start)
        return self.effects.is_logged(n_roots) if self.effects else np.zeros(n_roots, dtype=bool)

    def at_centre(self, parameters: Floats) -> Floats:
        """The parameters of the `probabilities` alone, from some that end in the observation's."""
        start = self.probabilities.start
        last = parameters[len(parameters) - len(start) :]
        return last if self.effects is None else self.effects.roots(start, last) - start

    def margins(self, parameters: Floats) -> Floats:
        """For each true state, how much likelier it is to be seen as itself than as any other.

        That is at the mean covariates. A test may truly be wrong more often than not for a few.
        """
        errors = self.probabilities.at(self.at_centre(parameters))[0][:-1]
        return errors.diagonal() - (errors - np.diag(errors.diagonal())).max(axis=1)

    def take(self, rows: Ints) -> "Observation":
        """For some rows of the data."""
        return self if self.effects is None else replace(self, effects=self.effects.take(rows))

    def finder(self, parameters: Floats) -> Callable[[Ints, Ints], Found]:
        """From rows of the table, and their rows of the data, to the chances of those findings."""
        probabilities, effects = self.probabilities, self.effects
        if effects is None:
            value, first, second = probabilities.at(parameters)
            tables = self._table(value, 1), self._table(first, 0), self._table(second, 0)
            return lambda seen, _: FoundAlike(tables, seen)
        base, contrasts = map(self._table, probabilities.in_shares, (1, 0))

        def found(seen: Ints, row: Ints) -> Found:
            own = effects.take(row)
            shares = probabilities.shares(own, parameters)
            return FoundByRow(base.take(seen, axis=1), contrasts.take(seen, axis=2), shares, own)

        return found

    def chances(self, rows: Ints, parameters: Floats | None = None) -> Floats:
        """The table of the `Probabilities` at some rows of the data, or one table for them all."""
        parameters = np.zeros(self.size) if parameters is None else parameters
        if self.effects is None:
            return self.probabilities.at(parameters)[0][None]
        return self.probabilities.by_row(self.effects.take(rows), parameters)

    def _table(self, values: Floats, constant: float) -> Floats:
        table = np.empty((*values.shape[:-1][:-1], values.shape[-1], 2 + 2 * len(self.allowed)))
        table[..., NOTHING_SEEN], table[..., LAW] = constant, values[..., -1, :]
        table[..., 2::2] = values[..., :-1, :] @ self.allowed.T
        table[..., 3::2] = constant * self.allowed.T
        return table

    @cached_property
    def possible(self) -> Bools:
        """For each row of the table, the true states that it leaves open."""
        return self._table(self.probabilities.possible.astype(float), 1).T > 0

    def left_open(self, rows: StateRows, graph: Graph) -> Bools:
        """For each row of the data, the true states that it leaves open.

        An exact state is open only if every row since the last entry, or the start, allows it.
        """
        possible, place = self.possible[table_rows(rows)], np.arange(len(rows.time))
        is_fresh = rows.marked(ENTERED) | (place == rows.first[rows.subject])
        since = np.maximum.accumulate(place * is_fresh)
        for state in np.flatnonzero(exact_states(graph, rows.key)):
            ruled_out = np.maximum.accumulate(np.where(possible[:, state], -1, place))
            possible[:, state] = ruled_out < since
        return possible

    @cached_property
    def is_hidden(self) -> Bools:
        """Mark the states that can be mistaken for another, or another for them."""
        errors = self.probabilities.possible[:-1]
        return (errors.sum(axis=0) > 1) | (errors.sum(axis=1) > 1)

    def tests(self, rows: StateRows) -> Bools:
        """Mark the rows whose chance depends on an estimated error rate."""
        true, seen = self.probabilities.free[:, ~self.probabilities.is_law]
        tells_apart = (self.allowed[:, true] != self.allowed[:, seen]).any(axis=1)
        return tells_apart[rows.code] & ~rows.marked(CERTAIN)

    def needs_law(self, rows: StateRows) -> Bools:
        """Mark the subjects whose first true state counts as unknown."""
        first = table_rows(rows)[rows.first]
        is_open = self.possible[first].sum(axis=1) > 1
        # If a test can err, even a finding that proves the state tells of how subjects start.
        can_err = self.is_hidden
        could_err = (self.possible[first] & can_err).any(axis=1) & ~rows.marked(CERTAIN)[rows.first]
        return is_open | could_err

    @classmethod
    def learn(cls, given: Any, rows: StateRows, graph: Graph, weight: Floats) -> "Observation":
        """From the parameter `misclassification`. The law is estimated if some subject needs it."""
        allowed = allowed_states(rows, graph)
        plain = cls(Probabilities.read(given, graph, rows.key), allowed)
        unknown, named = plain.needs_law(rows), allowed[rows.code[rows.first]]
        counted = weight * (unknown | ~unknown.any())
        shares = counted @ (named / named.sum(axis=1, keepdims=True)) / counted.sum()
        if not unknown.any():
            fixed = np.vstack([plain.probabilities.fixed[:-1], shares])
            return cls(replace(plain.probabilities, fixed=fixed), allowed)
        support = plain.possible[table_rows(rows)[rows.first[unknown]]].any(axis=0)
        return cls(plain.probabilities.with_law((shares + 0.02) * support), allowed)

    def untested(self, rows: StateRows) -> Bools:
        """Mark the estimated error rates between two states, one of which is never tested again.

        Only the assumed shape of the rates could tell such an error from a transition.
        """
        tests = np.flatnonzero(self.allowed[rows.code].sum(axis=1) == 1)
        again = tests[:-1][np.diff(rows.subject[tests]) == 0]
        is_repeated = np.append(
            self.allowed[rows.code[again[~rows.marked(CERTAIN)[again]]]].any(axis=0), True
        )
        true, seen = self.probabilities.free
        return (true < self.allowed.shape[1]) & ~(is_repeated[true] & is_repeated[seen])
