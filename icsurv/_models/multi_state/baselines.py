"""The pieces of each transition's rate, placed by a rough count of where its moves lie."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from icsurv._baselines.graph import Graph
from icsurv._baselines.knots import add_ends, check_pieces, event_ends, given_knots, with_cuts
from icsurv._baselines.splines import Spline
from icsurv._problems.pieces import Pieces, read_smoothing, require_pieces
from icsurv._problems.smoother import Smoother
from icsurv._support.parameters import check_number, check_option
from icsurv._targets.state_rows import PROMPTED, StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target

KINDS = ("constant", "sieve", "smooth")
# For a test: a log rate that rises in equal steps over this many pieces.
TREND, _TREND_PIECES = "<trend>", 6
_SMOOTH_PIECES, _JOINS, _MOST_COMMON = 32, 12, 32
# The Hessian of all rates is one dense matrix, and the work on a gap grows with its cells.
MAX_RATES, MAX_CELLS = 4000, 200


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

    def events(self) -> Floats:
        return np.bincount(self.pattern, self.weight).astype(float) @ self.moved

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


@dataclass(frozen=True)
class Baselines:
    """Each transition's kind and knots, and by stratum the solver's rate for each of the pieces."""

    kinds: list[str]
    knots: list[Floats]
    piece: Ints
    smoother: Smoother | None

    @classmethod
    def choose(
        cls,
        baseline: Any,
        pieces: Pieces,
        graph: Graph,
        *,
        rows: StateRows,
        changes: Changes,
        stratum: Ints,
        cuts: list[Floats],
    ) -> "Baselines":
        """Each transition's rate may jump at its `cuts`."""
        kinds, given = (
            graph.each("baseline", baseline, "constant"),
            graph.each("knots", pieces.knots, None),
        )
        _check_options(kinds, given, pieces)
        times = build_target(time=rows.time, entry=rows.start[rows.subject])
        whole, n_strata = add_ends(np.empty(0), times), stratum.max() + 1
        events, weight = changes.of(np.ones(len(kinds), dtype=bool))
        common = _sieves(pieces, graph, changes, whole, n_strata) if "sieve" in kinds else []
        # On unlike pieces, equal rates of visits that change over time would seem to differ.
        visits = [h for h, (a, b) in enumerate(graph.pairs) if a == b and kinds[h] == "sieve"]
        for h in visits:
            common[h] = np.unique(np.concatenate([common[other] for other in visits]))
        curved = (
            Spline.learn(times, events, weight, _SMOOTH_PIECES, _JOINS)
            if "smooth" in kinds
            else None
        )
        splines = []
        for h, kind in enumerate(kinds):
            if kind == "smooth" and curved is not None:
                splines.append(curved.jumping_at(cuts[h]))
                continue
            if kind == TREND:
                splines.append(
                    _trend(with_cuts(whole, _quantiles(events, weight, _TREND_PIECES))).jumping_at(
                        cuts[h]
                    )
                )
                continue
            knots = whole if kind == "constant" else common[h]
            if kind == "sieve" and given[h] is not None:
                knots = given_knots(given[h], times, MAX_CELLS)
            splines.append(_free_pieces(with_cuts(knots, cuts[h])))
        all_knots = [spline.knots for spline in splines]
        check_pieces(len(np.unique(np.concatenate(all_knots))) - 1, MAX_CELLS, "Use fewer knots.")
        n_rates = sum(len(own) - 1 for own in all_knots)
        check_pieces(n_strata * n_rates, MAX_RATES, "Use fewer strata, knots or smooth rates.")
        if curved is not None or TREND in kinds:
            penalties = np.array(
                list(map(read_smoothing, graph.each("smoothing", pieces.smoothing, "auto")))
            )
            piece = np.arange(n_strata * n_rates).reshape(n_strata, -1)
            return cls(kinds, all_knots, piece, Smoother(splines, penalties, graph.transitions))

        # A piece of an automatic sieve joins its neighbour where nothing would keep its rate
        # finite, or a rate of visits positive.
        opens = []
        for k, (h, knots) in product(range(n_strata), enumerate(all_knots)):
            own = np.ones(len(knots) - 1, dtype=bool)
            if kinds[h] == "sieve" and given[h] is None:
                own = changes.watched(knots, h, stratum == k)
                if h in visits:
                    own &= changes.visited(knots, h, stratum == k)
                own[own.argmax()], own[0] = False, True
            opens.append(own | np.isin(knots[:-1], cuts[h]))
        return cls(
            kinds, all_knots, (np.concatenate(opens).cumsum() - 1).reshape(n_strata, -1), None
        )


def _check_options(kinds: list[str], given: list[Any], pieces: Pieces) -> None:
    for kind in kinds:
        check_option("baseline", kind, (TREND,) if kind == TREND else KINDS)
    unused = [
        kind for kind, own in zip(kinds, given, strict=True) if kind != "sieve" and own is not None
    ]
    if unused and (isinstance(pieces.knots, Mapping) or "sieve" not in kinds):
        replace(pieces, smoothing="auto").check(unused[0])
    if "smooth" not in kinds:
        replace(pieces, knots=None).check(kinds[0])


def _sieves(
    pieces: Pieces, graph: Graph, changes: Changes, whole: Floats, n_strata: int
) -> list[Floats]:
    """Equal shares of each transition's moves. All take their knots from one grid, for speed."""
    consts = graph.each("sieve_const", pieces.sieve_const, 1.0)
    for const in consts:
        check_number("sieve_const", const)
    sizes = np.array(consts) * (changes.events() / n_strata).clip(1) ** pieces.sieve_rate
    check_pieces(sizes.max(), MAX_CELLS, "Lower sieve_const or sieve_rate.")
    sizes = np.maximum(np.floor(sizes * (1 + 1e-9)), 1).astype(int)
    n_common = max(min(2 * sizes.max(), _MOST_COMMON), sizes.max())
    grid = _quantiles(*changes.of(np.ones(len(sizes), dtype=bool)), n_common)
    found = []
    for h, size in enumerate(sizes):
        wanted = _quantiles(*changes.of(np.arange(len(sizes)) == h), size)
        nearest = grid[np.abs(wanted[:, None] - grid).argmin(axis=1)]
        found.append(with_cuts(whole, nearest))
    return found


def _quantiles(gaps: Target, weight: Floats, n_pieces: int) -> Floats:
    """A move counts half at each end of its gap, so the knots are observed times."""
    ends, copies = event_ends(gaps, weight)
    shares = np.arange(1, n_pieces) / n_pieces * (1 - 1e-12)
    return (
        np.quantile(ends, shares, weights=copies, method="inverted_cdf") if len(shares) else shares
    )


def _free_pieces(knots: Floats) -> Spline:
    """A level, and a step at each knot, for a rate that is not smooth."""
    basis = np.tril(np.ones((len(knots) - 1,) * 2))
    return Spline(knots, basis, n_rough=0, spread=1.0, power=np.zeros(len(basis)))


def _trend(knots: Floats) -> Spline:
    require_pieces(knots, 2)
    basis = np.column_stack([np.ones(len(knots) - 1), np.linspace(-1, 1, len(knots) - 1)])
    return Spline(knots, basis, n_rough=0, spread=1.0, power=np.zeros(2))
