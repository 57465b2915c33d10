"""The states found at successive visits, against what a fit expects.

A visit that would have followed an exact death is never dated. So the chances are those of each
finding given that the subject was there to be seen, and given all its earlier rows. They need no
imputed visits, and hold for any gaps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from icsurv._checks.evidence import Departure, Direction
from icsurv._models.multi_state.graph import exact_states
from icsurv._models.multi_state.likelihood import MultiStatePoint
from icsurv._models.multi_state.observation import LAW
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.segments import STRETCH
from icsurv._targets.state_rows import CERTAIN, StateRows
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
        """One for the first visits, and one for the visits after each state."""
        allowed = self.problem.observation.allowed[self.problem.rows.code[self.row - 1]]
        after = allowed & (allowed.sum(axis=1) == 1)[:, None] & ~self.is_first[:, None]
        origins = [
            (f"visits after {state}", own) for state, own in zip(self._names, after.T, strict=True)
        ]
        return [
            Departure("goodness_of_fit", self._directions(where, chosen))
            for where, chosen in [("first visits", self.is_first), *origins]
        ]

    @property
    def _names(self) -> tuple[str, ...]:
        return self.problem.graph.state_names

    def _directions(self, where: str, chosen: Bools) -> list[Direction]:
        subject, n = self.subject[chosen], len(self.problem.weight)
        weight, chances, found = (
            self.problem.weight[subject],
            self.chances[chosen],
            self.found[chosen],
        )
        seen, expected, spread = (
            weight @ found,
            weight @ chances,
            weight @ (chances * (1 - chances)),
        )
        used = np.flatnonzero(spread >= _FEWEST)
        if np.count_nonzero(expected) == 2:  # each is the other's mirror
            used = used[-1:]
        if not len(used):
            return []
        worst = used[((seen - expected)[used] ** 2 / spread[used]).argmax()]
        name = " or ".join(np.array(self._names)[self.classes[:, worst]])
        where = f"{where}: {seen[worst]:,.0f} found {name}, for {expected[worst]:,.0f} expected"
        residual, variance = found - chances, chances * (1 - chances)
        return [
            Direction(
                where,
                np.bincount(subject, residual[:, k], n),
                float(seen.sum() - seen.max()),
                np.bincount(subject, variance[:, k] - residual[:, k] ** 2, n),
            )
            for k in used
        ]


def successive_states(problem: MultiStateProblem, point: MultiStatePoint) -> SuccessiveStates:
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
    tells = ~observation.allowed[:, ~exact_states(problem.graph, rows.key)].all(axis=1)
    row = np.flatnonzero(is_visit & tells[rows.code] & lists_every_visit(rows))
    used = observation.allowed[np.unique(rows.code[row])]
    n_classes, label = connected_components(used.T @ used)
    classes = label[:, None] == np.arange(n_classes)

    errors = observation.probabilities.at(point.coef[problem.loading.shape[2] :])[0][:-1]
    chances = np.where(rows.marked(CERTAIN)[row, None], reached[row], reached[row] @ errors)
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
