"""The pieces of each transition's rate, and its formula if it has one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from icsurv._baselines.formulas import FORMULAS, Formula
from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.knots import (
    NO_CUTS,
    add_ends,
    check_pieces,
    event_ends,
    given_knots,
    with_cuts,
)
from icsurv._baselines.spans import person_time
from icsurv._baselines.splines import Spline
from icsurv._models.multi_state.changes import Changes
from icsurv._problems.pieces import Pieces, read_smoothing, require_pieces
from icsurv._problems.smoother import Smoother
from icsurv._support.parameters import check_number, check_option
from icsurv._targets.state_rows import StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target

KINDS = ("constant", "sieve", "smooth", *FORMULAS)
# For a test: a log rate that rises in equal steps over this many pieces.
TREND, _TREND_PIECES = "<trend>", 6
_SMOOTH_PIECES, _JOINS, _MOST_COMMON = 32, 12, 32
# The Hessian of all rates is one dense matrix, and the work on a gap grows with its cells.
MAX_RATES, MAX_CELLS = 4000, 200


@dataclass(frozen=True)
class Timeline:
    """The `changes` on one clock, and the `times` that it runs through."""

    changes: Changes
    times: Target

    @classmethod
    def of_stays(cls, changes: Changes) -> "Timeline":
        return cls(changes, build_target(time=changes.gaps["right"], entry=changes.gaps["entry"]))

    @cached_property
    def whole(self) -> Floats:
        return add_ends(np.empty(0), self.times)

    @cached_property
    def events(self) -> tuple[Target, Floats]:
        """The gaps that hold any move, and their weights."""
        return self.changes.of(np.ones(self.changes.moved.shape[1], dtype=bool))

    @cached_property
    def spline(self) -> Spline:
        return Spline.learn(self.times, *self.events, _SMOOTH_PIECES, _JOINS)

    def formula(self, kind: str) -> Formula:
        gaps, weight = self.events
        return Formula.learn(kind, gaps["left"], gaps["right"], weight)


@dataclass(frozen=True)
class Baselines:
    """Each transition's kind and knots, and by stratum the solver's rate for each of the pieces.

    The transitions that are `reset` have their knots, and any of the `formulas`, in the time since
    their state was entered, as their `timelines` do.
    """

    kinds: list[str]
    knots: list[Floats]
    formulas: dict[int, Formula]
    reset: tuple[int, ...]
    timelines: list[Timeline]
    piece: Ints
    smoother: Smoother | None

    @classmethod
    def choose(
        cls,
        kinds: list[str],
        reset: tuple[int, ...],
        pieces: Pieces,
        graph: Graph,
        *,
        rows: StateRows,
        changes: Changes,
        allowed: Bools,
        stratum: Ints,
        cuts: list[Floats],
    ) -> "Baselines":
        """Each transition's rate may jump at its `cuts`, unless it runs on another clock."""
        given, n_strata = graph.each("knots", pieces.knots, None), stratum.max() + 1
        _check_options(kinds, given, pieces)
        source = np.transpose(graph.pairs)[0]
        forward = Timeline(changes, build_target(time=rows.time, entry=rows.start[rows.subject]))
        of_states = {
            state: Timeline.of_stays(changes.in_state(rows, allowed, state, source == state))
            for state in set(source[list(reset)].tolist())
        }
        lines = [of_states[a] if h in reset else forward for h, a in enumerate(source)]
        cuts = [NO_CUTS if h in reset else own for h, own in enumerate(cuts)]
        sieves = {
            h: _sieve(pieces, graph, lines[h], h, n_strata)
            for h, kind in enumerate(kinds)
            if kind == "sieve"
        }
        # On unlike pieces, equal rates of visits that change over time would seem to differ.
        visits = [h for h, (a, b) in enumerate(graph.pairs) if a == b and kinds[h] == "sieve"]
        for h in visits:
            sieves[h] = np.unique(np.concatenate([sieves[other] for other in visits]))
        splines = []
        for h, (kind, line) in enumerate(zip(kinds, lines, strict=True)):
            if kind == "smooth":
                splines.append(line.spline.jumping_at(cuts[h]))
            elif kind == TREND:
                knots = with_cuts(line.whole, _quantiles(*line.events, _TREND_PIECES))
                splines.append(_trend(knots).jumping_at(cuts[h]))
            else:
                knots = sieves.get(h, line.whole)
                if kind == "sieve" and given[h] is not None:
                    knots = given_knots(given[h], line.times, MAX_CELLS)
                splines.append(Spline.of_sieve(with_cuts(knots, cuts[h])))
        all_knots = [spline.knots for spline in splines]
        n_cells = len(np.unique(np.concatenate(all_knots))) - 1
        check_pieces(0 if reset else n_cells, MAX_CELLS, "Use fewer knots.")
        n_rates = sum(len(own) - 1 for own in all_knots)
        check_pieces(n_strata * n_rates, MAX_RATES, "Use fewer strata, knots or smooth rates.")
        formulas = {h: lines[h].formula(kind) for h, kind in enumerate(kinds) if kind in FORMULAS}
        chosen = partial(cls, kinds, all_knots, formulas, reset, lines)
        if "smooth" in kinds or TREND in kinds:
            penalties = np.array(
                list(map(read_smoothing, graph.each("smoothing", pieces.smoothing, "auto")))
            )
            piece = np.arange(n_strata * n_rates).reshape(n_strata, -1)
            return chosen(piece, Smoother(splines, penalties, graph.transitions))

        # A piece of an automatic sieve joins its neighbour where nothing would keep its rate
        # finite, or a rate of visits positive.
        opens = []
        for k, (h, knots) in product(range(n_strata), enumerate(all_knots)):
            own = np.ones(len(knots) - 1, dtype=bool)
            if kinds[h] == "sieve" and given[h] is None:
                own = lines[h].changes.watched(knots, h, stratum == k)
                if h in visits:
                    own &= changes.visited(knots, h, stratum == k)
                own[own.argmax()], own[0] = False, True
            opens.append(own | np.isin(knots[:-1], cuts[h]))
        return chosen((np.concatenate(opens).cumsum() - 1).reshape(n_strata, -1), None)

    @property
    def varies(self) -> Bools:
        """Mark the rates that change with the time since the origin."""
        changes = [len(own) > 2 or h in self.formulas for h, own in enumerate(self.knots)]
        return np.array(changes) & ~np.isin(np.arange(len(changes)), self.reset)

    def times(self, rows: StateRows) -> Floats:
        """0, the forward knots, and an even grid unless those are all that the curves bend at."""
        knots = [own for h, own in enumerate(self.knots) if h not in self.reset]
        if self.formulas or self.reset or not self.varies.any():
            knots.append(np.linspace(rows.start.min(), rows.end.max(), 51))
        return np.unique(np.concatenate([[0], *knots]))

    def shape_names(self, graph: Graph, strata: list[str]) -> list[str]:
        """Of the formulas' slopes, by stratum and then transition."""
        return [
            f"the shape of {graph.transitions[h]!r}{f' in {stratum}' * bool(stratum)}"
            for stratum in strata
            for h in self.formulas
        ]

    def to_slopes(self, n_coef: int) -> Floats:
        """By stratum and transition: the slope, from the coefficients and then the shapes."""
        n_strata, n_formulas = len(self.piece), len(self.formulas)
        matrix = np.zeros((n_strata, len(self.kinds), n_coef + n_strata * n_formulas))
        for j, (h, formula) in enumerate(self.formulas.items()):
            strata = np.arange(n_strata)
            matrix[strata, h, n_coef + strata * n_formulas + j] = 1 / formula.spread
        return matrix

    def follow_up(self, rows: StateRows, weight: Floats, stratum: Ints) -> Floats:
        """The person-time by stratum and piece. On the reset clock, it is that in the state."""
        parts = []
        for h, knots in enumerate(self.knots):
            subject: Ints = np.arange(len(rows))
            start, stop = rows.start, rows.end
            if h in self.reset:
                changes = self.timelines[h].changes
                start, stop, subject = changes.gaps["left"], changes.gaps["right"], changes.subject
            time = person_time(knots, start, stop, weight[subject], stratum[subject])
            parts.append(np.pad(time, [(0, len(self.piece) - len(time)), (0, 0)]))
        return np.hstack(parts)


def read_kinds(baseline: str | Mapping[Pair, str], graph: Graph) -> list[str]:
    kinds = graph.each("baseline", baseline, "constant")
    for kind in kinds:
        check_option("baseline", kind, (TREND,) if kind == TREND else KINDS)
    return kinds


def _check_options(kinds: list[str], given: list[Any], pieces: Pieces) -> None:
    unused = [
        kind for kind, own in zip(kinds, given, strict=True) if kind != "sieve" and own is not None
    ]
    if unused and (isinstance(pieces.knots, Mapping) or "sieve" not in kinds):
        replace(pieces, smoothing="auto").check(unused[0])
    if "smooth" not in kinds:
        replace(pieces, knots=None).check(kinds[0])


def _sieve(pieces: Pieces, graph: Graph, line: Timeline, transition: int, n_strata: int) -> Floats:
    """Equal shares of its moves. All on one clock take their knots from one grid, for speed."""
    consts = graph.each("sieve_const", pieces.sieve_const, 1.0)
    for const in consts:
        check_number("sieve_const", const)
    sizes = np.array(consts) * (line.changes.events() / n_strata).clip(1) ** pieces.sieve_rate
    check_pieces(sizes.max(), MAX_CELLS, "Lower sieve_const or sieve_rate.")
    sizes = np.maximum(np.floor(sizes * (1 + 1e-9)), 1).astype(int)
    grid = _quantiles(*line.events, max(min(2 * sizes.max(), _MOST_COMMON), sizes.max()))
    wanted = _quantiles(*line.changes.of(np.arange(len(sizes)) == transition), sizes[transition])
    return with_cuts(line.whole, grid[np.abs(wanted[:, None] - grid).argmin(axis=1)])


def _quantiles(gaps: Target, weight: Floats, n_pieces: int) -> Floats:
    """A move counts half at each end of its gap, so the knots are observed times."""
    ends, copies = event_ends(gaps, weight)
    shares = np.arange(1, n_pieces) / n_pieces * (1 - 1e-12)
    return (
        np.quantile(ends, shares, weights=copies, method="inverted_cdf") if len(shares) else shares
    )


def _trend(knots: Floats) -> Spline:
    require_pieces(knots, 2)
    basis = np.column_stack([np.ones(len(knots) - 1), np.linspace(-1, 1, len(knots) - 1)])
    return Spline(knots, basis, n_rough=0, spread=1.0, power=np.zeros(2))
