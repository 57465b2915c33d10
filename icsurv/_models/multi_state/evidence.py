"""The evidence on a multi-state fit's assumptions, from one pass over finer cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from icsurv._baselines.knots import NO_CUTS, with_cuts
from icsurv._baselines.rates import RateGrid
from icsurv._checks.evidence import (
    Departure,
    Direction,
    Evidence,
    Stretches,
    baseline_moves,
    cell_edges,
    frailty_slopes,
    middle_of,
    totals,
)
from icsurv._estimators.solving import Solved
from icsurv._likelihoods.frailty_laws import Law
from icsurv._models.multi_state.likelihood import BySegment, StatesPoint
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.successive_states import successive_states
from icsurv._problems.mixture import FIRST_SIGMA
from icsurv._typing import Floats, Ints

_N_NODES = 15
# Where a formula is cut for a check, in its spreads from its centre.
_PARTS_OF_A_STAY = np.array([-0.6, 0.3, 1.0])


@dataclass(frozen=True)
class Inspection:
    """A problem at its fitted `coef` and `rates`. The `absent` moves join it at a rate of 0."""

    problem: MultiStateProblem
    coef: Floats
    rates: Floats
    absent: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, solved: Solved) -> "Inspection":
        assert isinstance(solved.problem, MultiStateProblem)
        return cls(solved.problem.refined(), solved.fit.point.coef, solved.fit.plain.increments)

    def with_absent_moves(self) -> "Inspection":
        """Those that the data could hide: a short cut, or any move if a test can be wrong."""
        graph, is_hidden = self.problem.graph, self.problem.observation.is_hidden
        may_hide = (graph.reachable | (is_hidden[:, None] & is_hidden)) & ~graph.absorbing[:, None]
        pairs = [(a, b) for a, b in np.argwhere(may_hide).tolist() if a != b]
        return replace(self, absent=tuple(pair for pair in pairs if pair not in graph.pairs))

    @cached_property
    def edges(self) -> Floats:
        rows = self.problem.rows
        changed = rows.later[rows.code[rows.later] != rows.code[rows.later - 1]]
        is_examined = np.array([code is not None for code in rows.key["codes"]])
        changed = changed[is_examined[rows.code[changed]]]
        edges = cell_edges(rows.time[changed], self.problem.weight[rows.subject[changed]])
        return edges[edges > rows.start.min()]

    @cached_property
    def _finer(self) -> MultiStateProblem:
        """Cut at the edges too, with weights of 1 and no frailty. Absent moves share one rate."""
        problem, graph, n_absent = self.problem, self.problem.graph, len(self.absent)
        cuts = NO_CUTS if problem.reset else self.edges
        knots = [with_cuts(problem.knots[0], cuts), *problem.knots[1:]]
        parent = problem.knots[0].searchsorted(knots[0][:-1], "right") - 1
        piece = problem.piece[:, np.append(parent, np.arange(parent[-1] + 1, problem.grid.size))]
        p = len(self.coef) - (problem.frailty is not None)
        return replace(
            problem,
            graph=replace(graph, pairs=graph.pairs + self.absent),
            knots=knots + [knots[0][[0, -1]]] * n_absent,
            piece=np.pad(piece, [(0, 0), (0, n_absent)], constant_values=len(self.rates)),
            loading=np.pad(problem.loading, [(0, n_absent), (0, 0), (0, 0)]),
            to_slopes=np.pad(problem.to_slopes, [(0, 0), (0, n_absent), (0, 0)]),
            cuts=self.edges,
            weight=np.ones(len(problem.weight)),
            penalty=np.zeros((p, p)),
            frailty=None,
        )

    def point(self, factor: float = 1.0) -> StatesPoint:
        """With every rate times a factor."""
        rates = np.append(factor * self.rates, np.zeros(int(bool(self.absent))))
        return self._finer.objective.at(self.coef[: len(self._finer.penalty)], rates)

    @cached_property
    def _at_estimate(self) -> tuple[StatesPoint, BySegment]:
        point = self.point()
        return point, point.by_segment(len(self.problem.graph.pairs), 1.0)

    @cached_property
    def _segments(self) -> tuple[Ints, Ints, Floats]:
        """The subject and row of each, and the time at which its cell starts."""
        segments, first = self._at_estimate[1], self.problem.rows.start.min()
        return segments.subject, segments.row, self._finer.clocks.edges[segments.cell].clip(first)

    def _slopes(
        self, point: StatesPoint, segments: BySegment, factor: float = 1.0
    ) -> tuple[Floats, Floats, Floats]:
        """By transition and segment: the slopes and the expected moves; and the fitted slopes."""
        problem, n_moves = self.problem, len(self.problem.graph.pairs)
        stratum = np.zeros(len(self.rates), dtype=np.intp)
        stratum[problem.piece] = np.arange(len(problem.piece))[:, None]
        cell = self.edges.searchsorted(problem.cells()[0])
        for h in problem.reset:  # whose pieces are on another clock than the edges
            pieces = problem.piece[:, problem.grid.blocks[h]]
            cell[pieces] = np.arange(pieces.shape[1]) * (len(self.edges) + 1) // pieces.shape[1]
        along = baseline_moves(factor * self.rates, stratum * n_moves + problem.transition, cell)
        scores = point.scores()
        fitted = np.hstack([scores.coef, scores.terms[:, : len(along)] @ along])
        return segments.slopes, segments.moves, fitted

    def _slopes_over_frailty(self, kind: str) -> tuple[Floats, Floats, Floats]:
        """Those of each subject's own likelihood, which hold whoever shares its frailty."""
        nodes, prior = np.polynomial.hermite_e.hermegauss(_N_NODES)
        logs, in_sigma, _ = Law(kind, FIRST_SIGMA + self.coef[-1]).logs(nodes).T
        terms = np.array([self.point(factor).terms for factor in np.exp(logs)])
        chances = softmax(np.nan_to_num(terms, nan=-1e300) + np.log(prior)[:, None], axis=0)
        subject, totals = self._segments[0], [np.zeros(1)] * 3
        for factor, speed, chance in zip(np.exp(logs), in_sigma, chances, strict=True):
            point = self.point(factor)
            slopes, moves, fitted = self._slopes(
                point, point.by_segment(len(self.problem.graph.pairs), factor), factor
            )
            fitted = np.column_stack([speed * point.residuals().sum(axis=1), fitted])
            parts = slopes * chance[subject], moves * chance[subject], fitted * chance[:, None]
            totals = [a + np.nan_to_num(b) for a, b in zip(totals, parts, strict=True)]
        return totals[0], totals[1], totals[2]

    def evidence(self, in_full: bool = True) -> Evidence:
        """Unless `in_full`, only what a check of the baselines needs."""
        problem, (subject, _, start) = self.problem, self._segments
        (point, segments), n = self._at_estimate, len(problem.weight)
        slopes, moves, fitted = (
            self._slopes(point, segments)
            if problem.frailty is None
            else self._slopes_over_frailty(problem.frailty.kind)
        )
        weight, cell = problem.weight[subject], self.edges.searchsorted(start, "right")
        events, sources = moves @ weight, [a for a, _ in problem.graph.pairs]
        stays = {state: self._stay(state) for state in set(sources)} if in_full else {}
        stretches = []
        for h, (a, knots) in enumerate(zip(sources, problem.knots, strict=True)):
            # A flexible rate follows the data on its own clock, and on no other.
            is_flexible, is_reset = len(knots) > 2 and h not in problem.formulas, h in problem.reset
            stay = None if is_reset else stays.get(a)
            has_formula = is_reset or not is_flexible
            stretches.append(
                Stretches(
                    subject, cell, start, slopes[h], weight, events[h], has_formula, stay, is_reset
                )
            )
        others, frailty = list(self._of_absent_moves(slopes, events)), None
        if in_full and problem.frailty is None:
            others += self._of_durations(events)
            if isinstance(point, MarkovPoint):
                others += successive_states(problem, point).departures()
            if any(stay is not None for stay in stays.values()):  # some move can follow another
                frailty = frailty_slopes(
                    point.residuals().sum(axis=1), lambda u: self.point(u).residuals().sum(axis=1)
                )
        return Evidence(
            subject=np.arange(n),
            residual=np.ones(n),
            variance=np.ones(n),
            fitted=fitted,
            n_levels=fitted.shape[1] - len(self.coef),
            stretches=stretches,
            middle=middle_of(self.edges),
            frailty=frailty,
            others=others,
        )

    def _of_absent_moves(self, slopes: Floats, events: Floats) -> Iterator[Departure]:
        graph, n = self.problem.graph, len(self.problem.weight)
        source = np.transpose(graph.pairs)[0]
        for h, (a, b) in enumerate(self.absent, len(source)):
            if events[h] > 0:  # or else no gap could hold it
                move, exits = (
                    (graph.states[a], graph.states[b]),
                    events[: len(source)] @ (source == a),
                )
                slope = totals(self._segments[0], slopes[h], n)
                direction = Direction(f"{move[0]} to {move[1]}", slope, exits, only_rises=True)
                yield Departure("missing_transition", [direction], move=move)

    def _of_durations(self, events: Floats) -> Iterator[Departure]:
        """A formula on the reset clock may be too high or too low in some part of a stay."""
        problem = self.problem
        shaped = [h for h in problem.reset if h in problem.formulas]
        if not shaped:
            return
        knots = list(problem.knots)
        for h in shaped:
            formula = problem.formulas[h]
            x = formula.spread * _PARTS_OF_A_STAY
            cuts = formula.middle * np.exp(x) if formula.is_weibull else formula.middle + x
            knots[h] = with_cuts(knots[h], cuts)
        grid = RateGrid(knots)
        parent = [
            block.start + own.searchsorted(new[:-1], "right") - 1
            for block, own, new in zip(problem.grid.blocks, problem.knots, knots, strict=True)
        ]
        rates = self.rates[problem.piece[:, np.concatenate(parent)]]
        piece, n = np.arange(rates.size).reshape(rates.shape), len(problem.weight)
        apart = replace(problem, knots=knots, piece=piece, weight=np.ones(n))
        in_rates = apart.objective.at(self.coef, rates.ravel()).scores().terms
        for h in shaped:
            name, pieces = problem.graph.transition_names[h], piece[:, grid.blocks[h]].T
            directions = [
                Direction(name, in_rates[:, own] @ rates.ravel()[own], events[h]) for own in pieces
            ]
            yield Departure(
                "time_in_state", directions, move=problem.graph.transitions[h], is_reset=True
            )

    def _stay(self, state: int) -> Floats | None:
        """For each segment, the time for which the rows before it have shown this state."""
        graph, rows, (_, row, start) = self.problem.graph, self.problem.rows, self._segments
        sources = [a for a, b in graph.pairs if b == state != a]
        if not sources:
            return None
        allowed, place = self.problem.observation.allowed[rows.code], np.arange(len(rows.time))
        is_first = place == rows.first[rows.subject]
        is_known = (allowed.sum(axis=1) == 1) | is_first
        shown = allowed[np.maximum.accumulate(place * is_known), state]
        arrival = np.maximum.accumulate(place * (is_first | (shown != np.roll(shown, 1))))
        before = np.maximum(row - 1, rows.first[rows.subject[row]])
        # Without a way back, a table may list only the last visit in a state. The time of that
        # visit then gives away the next move, so it must not count.
        if graph.reachable[state, sources].any():
            start = np.maximum(start, rows.time[before])
        return (start - rows.time[arrival[before]]).clip(0) * shown[before]
