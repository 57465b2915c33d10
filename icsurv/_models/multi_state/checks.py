"""Refuse histories that the model makes impossible, and data that lack what it needs."""

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._likelihoods.exponential import Moves
from icsurv._models.multi_state.graph import exact_states, is_exact, timed_states
from icsurv._models.multi_state.observation import Observation, table_rows
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import ENTERED, PROMPTED, REPORTED, STAYED, StateRows
from icsurv._typing import Bools, Floats, Ints

MAX_EFFECTS = 2000


def check_histories(rows: StateRows, graph: Graph, moves: Moves, observation: Observation) -> None:
    """Follow the set of states that each subject may be in."""
    possible, direct = observation.possible[table_rows(rows)], np.zeros((moves.n_states,) * 2, bool)
    direct[moves.source, moves.target] = moves.source != moves.target
    unseen = np.eye(len(direct), dtype=bool)
    unseen[moves.source[moves.enters], moves.target[moves.enters]] = True
    unseen = np.linalg.matrix_power(unseen, len(direct))
    ended = graph.absorbing & ~observation.is_hidden
    ended[moves.source[moves.source == moves.target]] = False  # its visits still count

    _refuse_unclear_changes(rows, possible)
    is_free = (np.diff(rows.time, prepend=0) > 0) & ~rows.marked(STAYED)
    row, now = rows.first, possible[rows.first]
    while len(row):
        goes_on = row < rows.last[rows.subject[row]]
        row, now = row[goes_on] + 1, now[goes_on]
        _refuse_rows_after(rows, row[~(now & ~ended).any(axis=1)])
        now = np.where(is_free[row, None], now @ unseen, now)
        now = np.where(rows.marked(ENTERED)[row, None], now @ direct, now) & possible[row]
        _refuse_moves(rows, graph, row[~now.any(axis=1)])


def _refuse_unclear_changes(rows: StateRows, possible: Bools) -> None:
    """A move has a density and a stay a probability, so a row must show which of them it is."""
    row = np.flatnonzero(rows.marked(STAYED))
    before, after = possible[row - 1], possible[row]
    if len(bad := row[(before & after).any(axis=1) & ((before | after).sum(axis=1) > 1)]):
        raise ValueError(
            f"Subjects {listing(rows.ids[np.unique(rows.subject[bad])])} have a row that observed "
            f"calls a change, such as {_label(rows, bad[0])!r} at time {rows.time[bad[0]]:g} after "
            f"{_label(rows, bad[0] - 1)!r}, but it is not known whether the true state changed "
            "then: one of the two is missing, partly known or open to misclassification. Give both "
            "states and mark them as certain, or make the row an 'entry' or a 'visit'."
        )


def check_last_rows(rows: StateRows, graph: Graph) -> None:
    """Rows without a state are meant to count the survivors' time, but rule out only exact ends."""
    if not rows.marked(REPORTED).any():
        return
    is_blank = np.array([code is None for code in rows.key["codes"]])[rows.code[rows.last]]
    ends = graph.absorbing & timed_states(graph, rows) & ~exact_states(graph, rows.key)
    if ends.any() and is_blank.any():
        states = listing(graph.states[k] for k in np.flatnonzero(ends))
        raise ValueError(
            f"Subjects {listing(rows.ids[is_blank])} end with a missing state, which does not say "
            f"that they had not reached {states}, though observed gives every entry to it a time. "
            "If none can be missed, name it in exact too. Otherwise remove those rows."
        )


def _label(rows: StateRows, row: int) -> object:
    code = rows.key["codes"][rows.code[row]]
    return "not examined" if code is None else code[0] if len(code) == 1 else list(code)


def _refuse_rows_after(rows: StateRows, bad: Ints) -> None:
    if len(bad):
        raise ValueError(
            f"Subjects {listing(rows.ids[rows.subject[bad]])} have a row after reaching an "
            f"absorbing state, such as {_label(rows, bad[0])!r} at time {rows.time[bad[0]]:g}, "
            f"after {_label(rows, bad[0] - 1)!r}. End each history at the first such state, or "
            "add the move out of it to graph. If a test can be wrong, give its errors in "
            "misclassification."
        )


def _refuse_moves(rows: StateRows, graph: Graph, bad: Ints) -> None:
    if not len(bad):
        return
    before, after = _label(rows, bad[0] - 1), _label(rows, bad[0])
    alike = bad[
        (rows.code[bad] == rows.code[bad[0]]) & (rows.code[bad - 1] == rows.code[bad[0] - 1])
    ]
    remedy = "Add the move to graph, or correct the rows."
    is_tied = rows.time[bad[0]] == rows.time[bad[0] - 1]
    if is_tied and not rows.marked(ENTERED)[bad[0]]:
        raise ValueError(
            f"Subjects {listing(rows.ids[rows.subject[alike]])} are both {before!r} and {after!r} "
            "at the same time. Correct the rows, or leave out initial if not everyone starts in "
            "that state. If a test can be wrong, give its errors in misclassification."
        )
    if is_tied:
        remedy = "The two rows have the same time. Correct them, or add the move to graph."
    elif rows.marked(STAYED)[bad[0]]:
        remedy += " A 'change' in observed is one direct move; an 'entry' may follow unseen ones."
    elif any(
        is_exact(state, rows.key) for state in np.array(graph.states, object)[~graph.absorbing]
    ):
        remedy += " A state in exact cannot be passed through without a row."
    raise ValueError(
        f"Subjects {listing(rows.ids[rows.subject[alike]])} move from {before!r} to {after!r}, "
        f"which graph makes impossible after their earlier rows. {remedy} If a test can be wrong, "
        "give its errors in misclassification."
    )


def check_prompted(rows: StateRows, graph: Graph, observation: Observation, weight: Floats) -> None:
    """The time without visits tells as much as the visits do, so its end must be known."""
    if not (rows.key["prompted"] and rows.marked(PROMPTED)[rows.later].any()):
        raise ValueError(
            "informative_visits needs to know which visits were not scheduled, and y marks none "
            "after the first rows. Name a column for that as prompted in "
            "MultiStateSurv.from_visits."
        )
    last = rows.last[np.diff(rows.bounds) > 1]
    is_over = ~(observation.allowed[rows.code[last]] & ~graph.absorbing).any(axis=1)
    cut = rows.marked(PROMPTED)[last] & ~rows.marked(ENTERED)[last] & ~is_over
    if np.average(cut, weights=weight[rows.subject[last]]) > 0.02:
        raise ValueError(
            f"The follow-up of subjects {listing(rows.ids[rows.subject[last[cut]]])} ends with a "
            "prompted visit, which leaves out the time that they went on without one. Add a last "
            "row for each subject at the end of follow-up, with a missing state and prompted "
            "False."
        )


def require_changes(rows: StateRows) -> None:
    if not (rows.end > rows.start).any():
        raise ValueError(
            "No subject has rows at two different times, so there is no follow-up to model. If "
            "everyone starts in a known state, give it as initial in MultiStateSurv.from_visits."
        )
    if not np.ptp(rows.code):
        raise ValueError("Every row of y has the same state, so no transition can be estimated.")


def check_slots(graph: Graph, effects: Ints) -> None:
    if effects.size > MAX_EFFECTS:
        raise ValueError(
            f"X has {effects.shape[1]:,} terms for each of {len(graph.pairs)} transitions; the "
            f"limit on their product is {MAX_EFFECTS:,}. Leave out columns, or merge rare levels."
        )


def check_frailty(rows: StateRows, observation: Observation) -> None:
    if np.ptp(rows.start):
        raise ValueError(
            "A frailty needs every subject to start at one time, because the frail are lost "
            "before a later entry. Count time from each one's first row, or leave out frailty."
        )
    if len(observation.probabilities.start):
        raise ValueError(
            "A frailty does not combine with estimated error rates, or an unknown first state. "
            "Give the rates in misclassification and the state as initial, or leave out frailty."
        )
