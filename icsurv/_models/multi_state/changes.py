"""A rough count of where each transition's moves lie, to place knots and to start a search."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from icsurv._baselines.graph import Graph
from icsurv._targets.state_rows import BEGAN, ENTERED, PROMPTED, StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class Changes:
    """The gaps between examinations, as if each subject had taken the shortest way.

    `moved` and `stayed` say by transition which gaps hold it, and their share of time at its risk.
    """

    gaps: Target
    weight: Floats
    subject: Ints
    moved: Bools
    stayed: Floats
    pattern: Ints

    @classmethod
    def count(cls, rows: StateRows, graph: Graph, allowed: Bools, weight: Floats) -> "Changes":
        source, target = np.transpose(graph.pairs)
        k, is_visit = len(graph.states), source == target
        number = np.full((k, k), -1)
        number[source[~is_visit], target[~is_visit]] = np.flatnonzero(~is_visit)
        steps, before = shortest_path(number >= 0, unweighted=True, return_predecessors=True)
        later = rows.later
        keys = (rows.code[later - 1] * len(allowed) + rows.code[later]) * 2 + rows.marked(PROMPTED)[
            later
        ]
        distinct, pattern = np.unique(keys, return_inverse=True)
        moved, stayed = np.zeros((len(distinct), len(source)), bool), np.zeros((len(distinct), k))
        for row, key in enumerate(distinct):
            first, second = allowed[[*divmod(key // 2, len(allowed))]]
            distance = np.where(first[:, None] & second, steps, np.inf)
            ends = np.argwhere((distance == distance.min()) & (distance < np.inf))
            stayed[row] = first if not len(ends) else 0
            for a, b in ends:
                stayed[row, b] += 1
                moved[row] |= is_visit & (source == b) & bool(key % 2)
                while b != a:
                    moved[row, number[before[a, b], b]], b = True, before[a, b]
                    stayed[row, b] += 1
        stayed /= stayed.sum(axis=1, keepdims=True).clip(1)
        subject = rows.subject[later]
        gaps = build_target(
            left=rows.time[later - 1], right=rows.time[later], entry=rows.start[subject]
        )
        return cls(gaps, weight[subject], subject, moved, stayed[:, source], pattern)

    def in_state(self, rows: StateRows, allowed: Bools, state: int, exits: Bools) -> "Changes":
        """The gaps that touch a state, in the time since it was entered, and only its `exits`.

        An entry that was not seen counts as made in the middle of its gap.
        """
        place, later, may_be = np.arange(len(rows.time)), rows.later, allowed[rows.code, state]
        is_first = place == rows.first[rows.subject]
        is_told = is_first | ~may_be | (allowed.sum(axis=1) == 1)[rows.code]
        is_there = may_be[np.maximum.accumulate(place * is_told)]
        middle = (rows.time + np.roll(rows.time, 1)) / 2
        entry = np.where(rows.marked(ENTERED | BEGAN), rows.time, middle * ~is_first)
        entry = entry[
            np.maximum.accumulate(place * (is_first | (is_there & ~np.roll(is_there, 1))))
        ]
        left = np.where(is_there, rows.time - entry, 0)[later - 1]
        right = left + np.diff(rows.time)[later - 1] / np.where(is_there[later - 1], 1, 2)
        is_at_risk = (self.stayed @ exits > 0)[self.pattern] & (right > 0)
        is_at_risk &= is_there[later - 1] | ~rows.marked(ENTERED)[later] | ~is_there[later]
        own = np.flatnonzero(is_at_risk if is_at_risk.any() else right > 0)
        return replace(
            self,
            gaps=build_target(left=left[own], right=right[own], entry=np.zeros(len(own))),
            weight=self.weight[own],
            subject=self.subject[own],
            moved=self.moved & exits,
            pattern=self.pattern[own],
        )

    def events(self) -> Floats:
        return np.bincount(self.pattern, self.weight, len(self.moved)).astype(float) @ self.moved

    def crude_rates(self) -> Floats:
        """Half an event in half the span of the data keeps each one finite and positive."""
        length, share = self.gaps["right"] - self.gaps["left"], min(self.weight.mean(), 1) / 2
        exposure = np.bincount(self.pattern, self.weight * length) @ self.stayed
        return (self.events() + share) / (exposure + share * length.max())

    def of(self, chosen: Bools) -> tuple[Target, Floats]:
        """The gaps that hold one of the chosen transitions, or else all gaps, and their weights."""
        own = (self.moved @ chosen)[self.pattern]
        return (self.gaps[own], self.weight[own]) if own.any() else (self.gaps, self.weight)

    def watched(self, knots: Floats, transition: int, chosen: Bools) -> Bools:
        """The pieces in which one of the chosen subjects seems to have stayed at risk."""
        gaps = self.gaps[(self.stayed[:, transition] == 1)[self.pattern] & chosen[self.subject]]
        start, stop = np.sort(gaps["left"]), np.sort(gaps["right"])
        return start.searchsorted(knots[1:], "left") > stop.searchsorted(knots[:-1], "right")

    def visited(self, knots: Floats, transition: int, chosen: Bools) -> Bools:
        """The pieces in which one of the chosen subjects made a prompted visit of that kind."""
        times = self.gaps["right"][self.moved[self.pattern, transition] & chosen[self.subject]]
        return np.isin(np.arange(len(knots) - 1), knots[1:-1].searchsorted(times))
