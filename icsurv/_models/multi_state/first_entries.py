"""Each subject's chance of not having entered some states by a time, given its whole history.

Every state that can follow them gets a second copy, for those who have been there. The chance is
then a ratio of two likelihoods, with and without a row that puts the subject in a first copy.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from icsurv._baselines.graph import Graph
from icsurv._models.multi_state.graph import exact_states
from icsurv._models.multi_state.likelihood import StatesPoint
from icsurv._models.multi_state.observation import Observation, Probabilities
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._targets.state_rows import CERTAIN, STAYED, StateRows
from icsurv._typing import Bools, Floats, Ints

_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class FirstEntries:
    """A fit at its maximum, the `targets` among its states, and each subject's `first` state."""

    problem: MultiStateProblem
    point: StatesPoint
    targets: Bools
    first: Ints

    def chances(self, subjects: Ints, times: Floats, slopes: bool) -> tuple[Floats, Floats]:
        """For some subjects, each at its own time. With `slopes`, also in the fit's parameters."""
        size = slopes * (len(self.point.coef) + len(self.point.increments))
        chance, gradient = np.zeros(len(subjects)), np.zeros((len(subjects), size))
        for places, terms, scores in self._by_state(subjects, times, slopes):
            share = np.nan_to_num(np.exp(terms - self.point.terms[subjects[places]]))
            chance[places] += share
            if slopes:
                change = np.nan_to_num(scores) - self._scores[subjects[places]]
                gradient[places] += share[:, None] * change
        return chance.clip(0, 1), gradient

    def influence(self, gradients: Floats) -> Floats:
        """Each subject's part in the errors of some estimates, whose gradients are columns."""
        # A rate that was estimated as 0 is uncertain too. The curvature there may have either sign,
        # so the products of the scores stand in for it.
        scores, weight, n_coef = self._scores, self.problem.weight[:, None], len(self.point.coef)
        information = scores.T @ (weight * scores)
        information[:n_coef, :n_coef] += self.problem.penalty
        scale = information.diagonal().clip(1e-300) ** -0.5
        inverse = scale[:, None] * pinvh(scale[:, None] * information * scale, rtol=1e-9) * scale
        # As in a jackknife, a subject that a rate rests on has pulled its own score towards 0.
        pulls = weight * (scores @ inverse)
        leverage = (pulls * scores).sum(axis=1, keepdims=True).clip(0, _MOST_LEVERAGE)
        return pulls @ gradients / (1 - leverage)

    @cached_property
    def _scores(self) -> Floats:
        return _scores_of(self.point) / self.problem.weight[:, None]

    @cached_property
    def _original(self) -> Ints:
        """The state that each copy is of. Those that come before any entry are first."""
        follows = self.targets @ self.problem.graph.reachable
        return np.append(np.flatnonzero(~self.targets), np.flatnonzero(follows))

    def _by_state(
        self, subjects: Ints, times: Floats, slopes: bool
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The log-likelihoods with each first copy, at the time or at an earlier end."""
        graph, n_codes = self.problem.graph, len(self.problem.observation.allowed)
        doubled, before = self._doubled(), np.flatnonzero(~self.targets)
        rows = doubled.rows
        ends = rows.end[subjects]
        may_end_in = self.problem.observation.left_open(self.problem.rows, graph)[rows.last]
        for copy, state in enumerate(before):
            places = np.flatnonzero((times < ends) | may_end_in[subjects, state])
            if not len(places):
                continue
            some, code = doubled.take(subjects[places]), n_codes + copy
            longer = _with_row(some.rows, np.minimum(times, ends)[places], code)
            terms, scores = self._evaluate(replace(some, rows=longer), slopes)
            is_lost = (ends < times)[places] & (graph.reachable[state] & self.targets).any()
            if len(lost := np.flatnonzero(is_lost)):
                later = _unwatched(some.take(lost), times[places[lost]], code)
                later_terms, later_scores = self._evaluate(later, slopes)
                terms[lost] += later_terms
                scores[lost] += later_scores
            yield places, terms, scores

    def _evaluate(self, problem: MultiStateProblem, slopes: bool) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):  # many histories have no chance with some copy
            point = problem.objective.at(self.point.coef, self.point.increments)
            return point.terms, _scores_of(point) if slopes else np.empty((len(point.terms), 0))

    def _doubled(self) -> MultiStateProblem:
        """The same problem on the copies, with a code for each first copy and one for them all."""
        problem, original = self.problem, self._original
        has_entered = np.arange(len(original)) >= (~self.targets).sum()
        moves, pairs = [], []
        for h, (source, target) in enumerate(problem.graph.pairs):
            for copy in np.flatnonzero(original == source).tolist():
                is_after = has_entered[copy] or self.targets[target]
                moves.append(h)
                pairs.append(
                    (copy, int(np.argmax((original == target) & (has_entered == is_after))))
                )
        is_one = np.eye(len(original), dtype=bool)
        allowed = np.vstack(
            [problem.observation.allowed[:, original], is_one[~has_entered], ~has_entered]
        )
        # A finding names both copies, so its chance is given to one of them.
        errors = problem.observation.probabilities.values[np.ix_(original, original)]
        errors = errors * (~has_entered | self.targets[original])
        rows, exact = problem.rows, exact_states(problem.graph, problem.rows.key)[original]
        code, marks = rows.code.copy(), rows.marks.copy()
        code[rows.first] = (
            len(problem.observation.allowed) + (~self.targets).cumsum()[self.first] - 1
        )
        marks[rows.first] |= CERTAIN
        key = rows.key | {"exact": tuple(np.flatnonzero(exact).tolist())}
        return replace(
            _with_moves(problem, np.array(moves), pairs, len(original)),
            rows=replace(rows, code=code, marks=marks, key=key),
            observation=Observation(Probabilities.known(errors, is_one[0] * 1.0), allowed),
            weight=np.ones(len(rows)),
        )


def _scores_of(point: StatesPoint) -> Floats:
    scores = point.scores()
    return np.hstack([scores.coef, scores.terms.toarray()])


def _with_moves(
    problem: MultiStateProblem, moves: Ints, pairs: list[tuple[int, int]], n_states: int
) -> MultiStateProblem:
    """Between numbered states, each pair with the parameters of one of the problem's `moves`."""
    pieces = np.concatenate([np.flatnonzero(problem.grid.transition == h) for h in moves])
    graph = Graph(tuple(range(n_states)), tuple(pairs), tuple(pairs), (), (), {}, None, None)
    return replace(
        problem,
        graph=graph,
        knots=[problem.knots[h] for h in moves],
        piece=problem.piece[:, pieces],
        loading=problem.loading[moves],
        to_slopes=problem.to_slopes[:, moves],
    )


def _with_row(rows: StateRows, times: Floats, code: int) -> StateRows:
    """One more row for each subject, after any that it has at that time."""
    place = rows.first + np.add.reduceat(rows.time <= times[rows.subject], rows.first, dtype=int)
    # A row within a stay splits it in two.
    stayed = np.append(rows.marks, 0)[place] & STAYED * (place <= rows.last)
    return replace(
        rows,
        subject=np.insert(rows.subject, place, np.arange(len(rows))),
        time=np.insert(rows.time, place, times),
        code=np.insert(rows.code, place, code),
        marks=np.insert(rows.marks, place, CERTAIN | stayed),
    )


def _unwatched(problem: MultiStateProblem, times: Floats, code: int) -> MultiStateProblem:
    """From one code at the end of follow-up to the last code at the times, with nothing seen."""
    rows, graph = problem.rows, problem.graph
    onward = replace(
        rows,
        subject=np.arange(len(rows)).repeat(2),
        time=np.column_stack([rows.end, times]).ravel(),
        code=np.tile([code, len(problem.observation.allowed) - 1], len(rows)),
        marks=np.full(2 * len(rows), CERTAIN),
        key=rows.key | {"exact": ()},
    )
    moves = np.flatnonzero(np.not_equal(*np.transpose(graph.pairs)))  # and no prompted visits
    pairs = [graph.pairs[h] for h in moves]
    return replace(_with_moves(problem, moves, pairs, len(graph.states)), rows=onward)
