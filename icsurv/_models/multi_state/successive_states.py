"""The states found at successive visits, against what a fit expects.

A visit that would have followed an exact death is never dated. So the chances are those of each
finding given that the subject was there to be seen, and given all its earlier rows. They need no
imputed visits, and hold for any gaps.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from icsurv._checks.evidence import Departure, Direction, totals
from icsurv._models.multi_state.graph import exact_states
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.observation import LAW
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.segments import STRETCH
from icsurv._targets.state_rows import CERTAIN, REPORTED, StateRows
from icsurv._typing import Bools, Floats, Ints

_FEWEST = 5.0


@dataclass(frozen=True)
class SuccessiveStates:
    """For some visits, by `row`: what each `found`, and the `chances` of all findings.

    A finding is one of the `classes`, which has a row for each state. States that a partly known
    code does not tell apart are one class.
    """

    problem: MultiStateProblem
    row: Ints
    classes: Bools
    found: Bools
    chances: Floats

    @property
    def subject(self) -> Ints:
        return self.problem.rows.subject[self.row]

    @property
    def is_first(self) -> Bools:
        """Mark the visits that follow a stated start."""
        rows = self.problem.rows
        return (self.row - 1 == rows.first[self.subject]) & rows.marked(CERTAIN)[self.row - 1]

    def departures(self) -> list[Departure]:
        """One for the counts of findings after each state, and one for the changes of any kind."""
        if not len(self.row):
            return []
        rows, graph, allowed = (
            self.problem.rows,
            self.problem.graph,
            self.problem.observation.allowed,
        )
        before = allowed[rows.code[self.row - 1]]
        before = before & (before.sum(axis=1) == 1)[:, None]
        counts = self._findings("first visits", self.is_first)
        for name, chosen in zip(graph.state_names, before.T, strict=True):
            counts += self._findings(f"visits after {name}", chosen & ~self.is_first)

        # Errors of a test, and stays that are too short to see, show as quick changes.
        stays, is_known = before @ self.classes, before.any(axis=1)
        gap = rows.time[self.row] - rows.time[self.row - 1]
        weight = self.problem.weight[self.subject]
        is_short = gap < np.quantile(gap, 1 / 3, weights=weight, method="inverted_cdf")
        is_third = self.row - 2 >= rows.first[self.subject]
        earlier = allowed[rows.code[np.maximum(self.row - 2, 0)]]
        is_new = is_third & ~(earlier & before).any(axis=1)
        changed, chance = ~(self.found & stays).any(axis=1), 1 - (self.chances * stays).sum(axis=1)
        changes = [
            direction
            for where, chosen in [("visits after a change", is_new), ("short gaps", is_short)]
            if (direction := self._count(where, "a new state", chosen & is_known, changed, chance))
        ]
        return [Departure("goodness_of_fit", own) for own in (counts, changes)]

    def _findings(self, where: str, chosen: Bools) -> list[Direction]:
        """They share the label of the one that is furthest out, as they depend on each other."""
        names, weight = np.array(self.problem.graph.state_names), self.problem.weight[self.subject]
        seen, expected = (weight * chosen) @ self.found, (weight * chosen) @ self.chances
        order = np.argsort(-((seen - expected) ** 2) / expected.clip(1e-300), kind="stable")
        directions = []
        for k in order[:1] if np.count_nonzero(expected) == 2 else order:  # two are mirror images
            name = " or ".join(names[self.classes[:, k]])
            if own := self._count(where, name, chosen, self.found[:, k], self.chances[:, k]):
                directions.append(own)
        return [replace(own, where=directions[0].where) for own in directions]

    def _count(
        self, where: str, what: str, chosen: Bools, found: Bools, chance: Floats
    ) -> Direction | None:
        """The number of the chosen visits that found something, unless it is all but certain."""
        subject, found, chance = self.subject[chosen], found[chosen], chance[chosen]
        weight, n = self.problem.weight[subject], len(self.problem.weight)
        residual, variance = found - chance, chance * (1 - chance)
        if not weight @ variance >= _FEWEST:
            return None
        seen, expected = weight @ found, weight @ chance
        return Direction(
            f"{where}: {seen:,.0f} found {what}, for {expected:,.0f} expected",
            totals(subject, residual, n),
            float(min(max(seen, expected), weight.sum() - min(seen, expected))),
            totals(subject, variance - residual**2, n),
        )


def successive_states(problem: MultiStateProblem, point: MarkovPoint) -> SuccessiveStates:
    rows, observation = problem.rows, problem.observation
    reached, is_visit = (
        np.zeros((len(rows.time), len(problem.graph.states))),
        np.zeros(len(rows.time), bool),
    )
    for passes in point.passes():
        closes = (passes.block.seen > LAW) & (passes.block.kind == STRETCH)
        reached[passes.block.row[closes]] = passes.reached.T[closes]
        is_visit[passes.block.row[closes]] = True
    is_visit[rows.first] = False
    # A code that allows every state that a visit can find says only that the subject was there.
    tells = np.asarray(~observation.allowed[:, ~exact_states(problem.graph, rows.key)].all(axis=1))
    # Where some moves are reported as they happen, a visit finds fewer than the fit would expect.
    is_countable = lists_every_visit(rows) and not rows.marked(REPORTED).any()
    row = np.flatnonzero(is_visit & tells[rows.code] & is_countable)
    used = observation.allowed[np.unique(rows.code[row])]
    n_classes, label = connected_components(used.T @ used)
    classes = label[:, None] == np.arange(n_classes)

    errors = observation.chances(row, point.coef[problem.loading.shape[2] :])[:, :-1]
    misread = np.einsum("...r,...rs->...s", reached[row], errors)
    chances = np.where(rows.marked(CERTAIN)[row, None], reached[row], misread)
    chances = chances @ classes / chances.sum(axis=1, keepdims=True).clip(1e-300)
    return SuccessiveStates(
        problem, row, classes, observation.allowed[rows.code[row]] @ classes, chances
    )


def lists_every_visit(rows: StateRows) -> bool:
    """Some targets keep only the visits on either side of a change, which no count can use."""
    inner = np.intersect1d(rows.later, rows.later - 1)
    is_idle = (rows.code[inner] == rows.code[inner - 1]) & (
        rows.code[inner] == rows.code[inner + 1]
    )
    return len(np.unique(rows.subject[inner[is_idle]])) >= 0.05 * len(
        np.unique(rows.subject[inner])
    )
