"""Whether each subject has entered some states, which visits show only in part.

As for one event, the chances come from the outcomes alone, given the rank of the prediction and the
time of entry. The working model is Markov in the time since entry, with rates that change in steps.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from icsurv._baselines.graph import Graph, Pair
from icsurv._design.pooling import rank_groups
from icsurv._models.multi_state.checks import check_histories
from icsurv._models.multi_state.estimator import MultiStateIC
from icsurv._models.multi_state.first_entries import FirstEntries
from icsurv._models.multi_state.graph import (
    exact_states,
    graph_of,
    moves_between_rows,
    read_pairs,
    visit_pairs,
)
from icsurv._models.multi_state.likelihood import StatesPoint
from icsurv._models.multi_state.observation import Observation, Probabilities, allowed_states
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._support.alerts import recording
from icsurv._targets.columns import listing
from icsurv._targets.multi_state import read_histories
from icsurv._targets.state_rows import ENTERED, StateRows
from icsurv._targets.times import build_target, merge_rounding
from icsurv._typing import Bools, Floats, Ints, Target
from icsurv.metrics._statuses import Outcomes, Status

States: TypeAlias = Hashable | list[Hashable]
# Predictions whose normal scores correlate as closely as this can share one working model.
_ALIKE = 0.995


@dataclass(frozen=True)
class Process:
    """What the user has said of the states: their `moves`, any `errors`, and `prompted` visits."""

    moves: Sequence[Pair] | None = None
    errors: Mapping[Pair, float] | None = None
    prompted: bool = False


@dataclass(frozen=True)
class Entries(Outcomes):
    """`rows` count from each subject's entry, and leave some states `possible`.

    `y` holds the gap before the first row in the `targets`, or else the last look for them.
    """

    rows: StateRows
    process: Process
    graph: Graph
    targets: Bools
    possible: Bools
    sieve_const: float = 0.6

    @classmethod
    def read(cls, y: Target, weight: Floats, state: States, process: Process) -> "Entries":
        rows = read_histories(y)
        moves = read_pairs(process.moves, rows.key)
        graph = graph_of(moves + (visit_pairs(moves, rows.key) if process.prompted else []))
        targets = np.isin(np.arange(len(graph.states)), places_of(graph, state))
        errors = Probabilities.read(process.errors, graph, rows.key)
        observation = Observation(errors, allowed_states(rows, graph))
        check_histories(rows, graph, moves_between_rows(graph, rows.key), observation)
        possible = observation.left_open(rows, graph)
        if (unknown := possible[rows.first].sum(axis=1) > 1).any():
            raise ValueError(
                f"The first state of subjects {listing(rows.ids[unknown])} is not known, so nor is "
                "their risk. Build y with initial or certain, or leave them out."
            )
        weight = weight * (possible[rows.first] @ (graph.reachable @ targets & ~targets))
        if not weight.any():
            raise ValueError(
                f"Nobody is at risk of entering state {state!r}: everyone starts in it, or has no "
                "way to it. Name a later state."
            )
        later = replace(rows, time=merge_rounding(rows.time - rows.start[rows.subject]))
        _require_sight(later, graph, targets, observation.allowed, weight)
        intervals = _intervals(later, graph, targets, possible)
        return cls(intervals, None, rows.start, weight, later, process, graph, targets, possible)

    def coarser(self) -> "Entries":
        """With a working model of half as many pieces."""
        return replace(self, sieve_const=self.sieve_const / 2)

    @property
    def first(self) -> Ints:
        """Each subject's first state."""
        return self.possible[self.rows.first].argmax(axis=1)

    @cached_property
    def _ends(self) -> Floats:
        return np.unique(self.rows.time)

    @cached_property
    def _is_spared(self) -> Bools:
        """Mark those who were last seen in a state with no way to the targets."""
        return ~(self.possible[self.rows.last] @ (self.graph.reachable @ self.targets))

    @cached_property
    def _free_until(self) -> Floats:
        """The last time by which each subject is known to have made no entry."""
        rows, is_free = self.rows, ~(self.possible @ (self.targets @ self.graph.reachable))
        until = np.maximum.reduceat(rows.time * is_free, rows.first)
        return np.where(self._is_spared & is_free[rows.last], np.inf, until)

    def _is_open(self, own: Floats) -> Bools:
        return super()._is_open(own) & ~self._is_spared

    def _is_unknown(self, own: Floats) -> Bools:
        return (self._free_until < own) & (own < self.y["right"])

    def _working_model(self, rows: Ints, predicted: Floats, last: object) -> "_Rates":
        weight = self.weight[rows]
        score = _normal_scores(predicted, weight)
        if isinstance(last, _Rates) and last.is_of(rows, score):
            return last
        n = self.n_distinct(rows, predicted)
        n_strata = int(np.ceil(n ** (1 / 3) / 8 * (1 - 1e-9)))
        stratum = rank_groups(predicted, weight, n_strata)
        # Lines that bend let every rate follow the prediction, and strata let its shape do so.
        columns = [
            stratum,
            *_bent_line(score, n_strata),
            *_bent_line(_normal_scores(self.entry[rows], weight), n_strata - 1),
        ]
        working = MultiStateIC(
            self.process.moves,
            baseline="sieve",
            sieve_const=self.sieve_const,
            misclassification=self.process.errors,
            informative_visits=self.process.prompted,
            strata=0,
            alpha=0.3,
            variance=None,
            tol=1e-6,
        )
        X, y = np.column_stack(columns), self.rows.take(rows).as_target()
        with recording(withhold=True):  # no single parameter of this fit is reported
            solved = working._refit(X, y, weight * n / weight.sum())[1]
        if not solved.fit.is_level:
            raise ValueError(
                "The rates that fill in what the visits missed did not converge. Score more "
                "subjects at once, or merge states that few of them reach."
            )
        problem, point = solved.problem, solved.fit.point
        assert isinstance(problem, MultiStateProblem)
        assert isinstance(point, StatesPoint)
        entries = FirstEntries(problem, point, self.targets, self.first[rows])
        return _Rates(rows, score, stratum, entries)


@dataclass(frozen=True)
class _Rates:
    """The working model of some `rows`, whose predictions have the normal scores `score`."""

    rows: Ints
    score: Floats
    group: Ints
    entries: FirstEntries

    def is_of(self, rows: Ints, score: Floats) -> bool:
        if not np.array_equal(rows, self.rows):
            return False
        gaps = np.average((score - self.score) ** 2, weights=self.entries.problem.weight)
        return bool(gaps <= 2 * (1 - _ALIKE))

    def fill(self, status: Status, unknown: Bools, times: Floats, slopes: bool) -> Status:
        free = status.free.copy()
        subjects = np.flatnonzero(unknown[self.rows])
        free[unknown], gradient = self.entries.chances(subjects, times[unknown], slopes)

        def through_fit(pulls: Floats) -> Floats:
            influence = np.zeros(pulls.shape)
            influence[self.rows] = self.entries.influence(gradient.T @ pulls[unknown])
            return influence

        return Status(free, status.weight, through_fit)


def places_of(graph: Graph, state: States) -> list[int]:
    if isinstance(state, list) and not state:
        raise ValueError("state is an empty list. Name at least one state.")
    return sorted({graph.place(own) for own in (state if isinstance(state, list) else [state])})


def _normal_scores(values: Floats, weight: Floats) -> Floats:
    which = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(which, weight) / weight.sum()
    return ndtri((shares.cumsum() - shares / 2).clip(1e-3, 1 - 1e-3))[which]


def _bent_line(score: Floats, n_bends: int) -> list[Floats]:
    bends = ndtri(np.arange(1, n_bends + 1) / (n_bends + 1))
    return [own for own in [score, *np.maximum(score - bends[:, None], 0)] if np.ptp(own)]


def _intervals(rows: StateRows, graph: Graph, targets: Bools, possible: Bools) -> Target:
    is_in = ~(possible @ ~targets)
    right = np.minimum.reduceat(np.where(is_in, rows.time, np.inf), rows.first)
    # A death, or news that somebody is alive, is no look for a state that only visits can find.
    exact = exact_states(graph, rows.key)
    is_blank = np.array([code is None for code in rows.key["codes"]])[rows.code]
    is_look = exact[targets].all() | (~is_blank & (possible @ ~exact))
    is_before = (rows.time < right[rows.subject]) | (is_in & rows.marked(ENTERED))
    left = np.maximum.reduceat(rows.time * (is_look & is_before), rows.first)
    return build_target(left=np.minimum(left, right), right=right, entry=0 * left)


def _require_sight(
    rows: StateRows, graph: Graph, targets: Bools, allowed: Bools, weight: Floats
) -> None:
    """Without a row in the targets, nothing tells how many passed through them unseen."""
    named = allowed[np.unique(rows.code[weight[rows.subject] > 0])]
    follows = targets @ graph.reachable
    may_hide = (named @ follows).any() and not exact_states(graph, rows.key)[targets].all()
    if may_hide and (named @ ~targets).all():
        labels = listing(graph.states[k] for k in np.flatnonzero(targets))
        raise ValueError(
            f"No visit finds any subject at risk in state {labels}, so the data cannot tell how "
            "many entered it unseen. Score more subjects at once, or a state that is seen."
        )
