"""Which rates run on the time since their state was entered, and what the data must then tell."""

from collections.abc import Mapping

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.formulas import Formula
from icsurv._baselines.graph import Graph, Pair
from icsurv._models.multi_state.observation import Observation, table_rows
from icsurv._models.multi_state.segments import STRETCH, Segments
from icsurv._support.parameters import check_option
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import BEGAN, ENTERED, StateRows
from icsurv._typing import Bools

# The work on a subject grows with the square of its stretches, and its chance must not underflow.
MAX_STRETCHES = 100


def asks_for_reset(clock: str | Mapping[Pair, str], graph: Graph) -> Bools:
    """By transition."""
    clocks = graph.each("clock", clock, "forward")
    for own in clocks:
        check_option("clock", own, ("forward", "reset"))
    return np.array(clocks) == "reset"


def entered_late(rows: StateRows, observation: Observation) -> Bools:
    """Mark the states that some first row enters after time 0."""
    late = rows.first[rows.marked(BEGAN)[rows.first] & (rows.start > 0)]
    return np.asarray(observation.possible[table_rows(rows)[late]].any(axis=0))


def reset_transitions(
    is_asked: Bools, graph: Graph, is_late: Bools | bool = False
) -> tuple[int, ...]:
    """Those for which the clock matters.

    It does not in a state that has no way in, which subjects have been in since time 0, unless
    their entry `is_late`.
    """
    source, target = np.transpose(graph.pairs)
    is_entered = np.isin(np.arange(len(graph.states)), target) | is_late
    return tuple(np.flatnonzero(is_asked & is_entered[source]).tolist())


def check_stays(
    rows: StateRows,
    graph: Graph,
    observation: Observation,
    reset: tuple[int, ...],
    episodes: Episodes | None,
) -> None:
    """Refuse the histories that the reset clock cannot follow."""
    if reset:
        check_entries(rows, graph, observation, reset, among=rows.end > rows.start)
        _check_length(rows, Segments.cut(rows, np.array([0, np.inf]), episodes, observation, False))


def check_entries(
    rows: StateRows,
    graph: Graph,
    observation: Observation,
    reset: tuple[int, ...],
    among: Bools | bool = True,
) -> None:
    """Refuse subjects whose time in their first state is unknown, if a rate depends on it."""
    source, target = np.transpose(graph.pairs)
    states = np.arange(len(graph.states))
    # Time 0 is the entry to the first state, and to any that has no way in.
    from_zero = (states == 0) | ~np.isin(states, target)
    is_known = rows.marked(BEGAN)[rows.first, None] | ((rows.start == 0)[:, None] & from_zero)
    unknown = observation.possible[table_rows(rows)[rows.first]] & ~is_known
    unknown &= np.isin(states, source[list(reset)]) & np.reshape(among, (-1, 1))
    if not unknown.any():
        return
    state = int(unknown.sum(axis=0).argmax())
    label, exits = graph.states[state], [graph.transitions[h] for h in reset if source[h] == state]
    is_hidden = observation.needs_law(rows)[unknown[:, state]].all()
    raise ValueError(
        f"clock='reset' needs the time already spent in state {label!r}, and subjects "
        f"{listing(rows.ids[unknown[:, state]])} {'may be' if is_hidden else 'are'} in it at their "
        "first row. In MultiStateSurv.from_visits, "
        + "give initial if everyone starts in one state, or "
        * bool(is_hidden)
        + "mark each first row that is the moment of entry as an 'entry' in observed. Otherwise "
        f"leave out those subjects, or keep {listing(exits)} on the forward clock by giving clock "
        "as a dictionary."
    )


def _check_length(rows: StateRows, segments: Segments) -> None:
    is_counted = (segments.kind == STRETCH) & (segments.stop > segments.start)
    counts = np.bincount(segments.subject, is_counted, len(rows))
    if (is_long := counts > MAX_STRETCHES).any():
        raise ValueError(
            f"clock='reset' takes up to {MAX_STRETCHES} gaps between a subject's rows and the "
            f"changes of its covariates, and subjects {listing(rows.ids[is_long])} have up to "
            f"{counts.max():,.0f}. Keep fewer of their visits, let the covariates change less "
            "often, or use clock='forward'."
        )


def check_instants(
    rows: StateRows,
    graph: Graph,
    observation: Observation,
    formulas: Mapping[int, Formula],
    reset: tuple[int, ...],
) -> None:
    """A Weibull rate is 0 or infinite when its clock reads 0, so no move can be dated to then."""
    later, possible = rows.later, observation.possible[table_rows(rows)]
    is_sudden = rows.marked(ENTERED)[later] & (rows.time[later] == rows.time[later - 1])
    has_just_entered = rows.marked(ENTERED | BEGAN)[later - 1]
    for h, formula in formulas.items():
        (a, b), at_zero = graph.pairs[h], rows.time[later] == 0
        is_made = is_sudden & possible[later - 1, a] & possible[later, b]
        bad = later[is_made & (at_zero | (has_just_entered & (h in reset)))]
        if formula.is_weibull and len(bad):
            raise ValueError(
                f"Subjects {listing(rows.ids[rows.subject[bad]])} make the move "
                f"{graph.transitions[h]!r} after no time at all, when a Weibull rate is 0 or "
                "infinite. If the times are rounded, move it on by half their unit. Otherwise use "
                "a Gompertz or smooth rate."
            )
