"""Read the user's graph, and hold the data against it."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from icsurv._baselines.graph import Graph, Pair
from icsurv._design.factors import built_in
from icsurv._likelihoods.exponential import Moves
from icsurv._targets.columns import listing
from icsurv._targets.spaces import trim
from icsurv._targets.state_rows import ENTERED, Key, StateRows
from icsurv._typing import Bools

MAX_STATES, MAX_TRANSITIONS = 30, 100


def read_pairs(given: Any, key: Key) -> list[Pair]:
    if given is None:
        if key["graph"] is None:
            raise ValueError(
                "graph is needed, because visits do not show which moves are direct. List the "
                "allowed (from, to) pairs; stats.transition_counts(y) shows what was seen."
            )
        return _within_limits(list(key["graph"]), "y", "Merge rare causes.")
    form = f"graph must list (from, to) pairs of states, such as [(1, 2), (2, 3)], not {given!r}."
    if isinstance(given, Mapping | str) or not np.iterable(given):
        raise ValueError(form)
    items = list(given)
    if not items or not all(map(_is_pair, items)):
        raise ValueError(form)
    pairs = [(trim(built_in(a)), trim(built_in(b))) for a, b in items]
    odd = [pair for k, pair in enumerate(pairs) if pair[0] == pair[1] or pair in pairs[:k]]
    if odd:
        raise ValueError(
            f"graph has {listing(odd)}. List each move between two different states once."
        )
    return _within_limits(pairs, "graph", "Merge states, or leave out rare moves.")


def _within_limits(pairs: list[Pair], name: str, remedy: str) -> list[Pair]:
    n_states = len({state for pair in pairs for state in pair})
    if n_states > MAX_STATES or len(pairs) > MAX_TRANSITIONS:
        raise ValueError(
            f"{name} has {n_states:,} states and {len(pairs):,} transitions; the limits are "
            f"{MAX_STATES} and {MAX_TRANSITIONS}. {remedy}"
        )
    return pairs


def _is_pair(given: Any) -> bool:
    ends = np.array(given, dtype=object)
    return ends.shape == (2,) and all(isinstance(end, Hashable) for end in ends)


def order_states(pairs: list[Pair]) -> list[Hashable]:
    """Numbers are sorted. Other labels are in the graph's order, with absorbing states last."""
    named: list[Any] = list(dict.fromkeys([a for a, _ in pairs] + [b for _, b in pairs]))
    if all(isinstance(state, Real) for state in named) and any(a == min(named) for a, _ in pairs):
        return sorted(named)
    return named


def visit_pairs(pairs: list[Pair], key: Key) -> list[Pair]:
    """A rate of prompted visits for each state, except those in which follow-up has ended."""
    left = {a for a, _ in pairs}
    return [(s, s) for s in order_states(pairs) if s in left or not is_exact(s, key)]


def is_exact(state: Hashable, key: Key) -> bool:
    return key["exact"] is True or state in key["exact"]


def exact_states(graph: Graph, key: Key) -> Bools:
    return np.array([is_exact(state, key) for state in graph.states])


def timed_states(graph: Graph, rows: StateRows) -> Bools:
    """Those that are `exact`, and those to which every move in the data has its exact time."""
    moves = rows.later[rows.code[rows.later] != rows.code[rows.later - 1]]
    is_timed = rows.marked(ENTERED)[moves]
    codes = np.setdiff1d(rows.code[moves[is_timed]], rows.code[moves[~is_timed]])
    timed = [rows.key["codes"][code] for code in codes]
    return exact_states(graph, rows.key) | [(state,) in timed for state in graph.states]


def graph_of(pairs: Sequence[Pair]) -> Graph:
    moves = [pair for pair in pairs if pair[0] != pair[1]]
    states = order_states(moves)
    absorbing = tuple(state for state in states if all(a != state for a, _ in moves))
    return Graph(
        states=tuple(states),
        transitions=tuple(pairs),
        pairs=tuple((states.index(a), states.index(b)) for a, b in pairs),
        state_names=tuple(map(str, states)),
        transition_names=tuple(f"{a} to {b}" if a != b else f"Visits in {a}" for a, b in pairs),
        endpoints={},
        default=absorbing,
        checked=absorbing,
    )


def moves_between_rows(graph: Graph, key: Key) -> Moves:
    """Neither a prompted visit nor the entry to an exact state can have gone unseen."""
    source, target = np.transpose(graph.pairs)
    unseen = ~exact_states(graph, key)
    enters = unseen[target] & (source != target)
    return Moves(len(graph.states), source, target, enters, np.ones(len(source), dtype=bool))
