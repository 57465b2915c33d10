"""Draw paths through the states, and what a study would see of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.episodes import paired
from icsurv._baselines.graph import Graph
from icsurv._estimators.protocol import Examination, Facts
from icsurv._predictions.cautions import refuse_unknown_history
from icsurv._predictions.course import Course
from icsurv._predictions.frail_occupancy import FrailOccupancy
from icsurv._typing import Bools, Floats, Ints
from icsurv.simulation._frailties import draw_frailties, frailty_units
from icsurv.simulation._paths import Moves, draw_moves
from icsurv.simulation._schedule import Rows, Schedule, joined

# The kinds of row. The last says only that the subject was still followed.
_START, _MOVE, _PROMPTED, _VISIT, _END = range(5)
UNEXAMINED = -1
_JUDGED = 1000


def draw_states(
    course: Course,
    examination: Examination,
    facts: Facts,
    X: Any,
    chances: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Rows:
    """`chances` are those of each subject's first state. The states are given by their places."""
    subjects, graph, first = course.subjects, course.graph, _choose(chances, rng)
    _warn_of_unobserved(course, first, schedule)
    if isinstance(subjects, FrailOccupancy):
        unit = frailty_units(facts, X, len(first))
        log_chances = _log_chances(subjects, schedule.start, first)
        subjects = subjects.conditional(draw_frailties(subjects.law, unit, log_chances, rng))
    batches = []
    for rows, some in schedule.batches():
        moves = draw_moves(subjects.take(rows), first[rows], some, len(schedule) / len(some), rng)
        subject, time, state, kind = _seen(graph, examination, first[rows], moves, some)
        found = {"subject": rows.start + subject, "time": time, "state": state}
        if examination.findings is not None and some.visits is not None:
            is_known = chances[rows].max(axis=1) == 1
            found["certain"] = (kind == _START) & is_known[subject]
            tested = ~found["certain"] & (kind != _END)
            readings = examination.findings[state[tested]]
            if examination.by_row is not None and tested.any():
                tables = examination.by_row(X, found["subject"][tested], time[tested])
                readings = tables[np.arange(len(tables)), state[tested]]
            state[tested] = _choose(readings, rng)
        if (
            examination.timed and some.visits is not None
        ):  # a subject has just entered its first state
            is_entry = (kind == _START) & np.isin(state, examination.timed)
            is_visit = (kind != _END) & (kind != _MOVE) & ~examination.exact[state]
            found["observed"] = np.select([is_entry, is_visit], ["entry", "visit"], "")
        if any(source == target for source, target in graph.pairs):
            found["prompted"] = kind == _PROMPTED
        batches.append(found)
    return joined(batches)


def _choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row."""
    passed = chances.cumsum(axis=1)
    return (passed <= rng.random((len(passed), 1)) * passed[:, -1:]).sum(axis=1)


def _log_chances(
    subjects: FrailOccupancy, start: Floats, first: Ints
) -> Callable[[Ints, Floats], Floats] | None:
    """As in the predictions, a subject with a later start was in the first state at the origin."""
    if (start <= subjects.origin).all():
        return None

    def given(rows: Ints, frailty: Floats) -> Floats:
        chances = subjects.take(rows).conditional(frailty).at(start[rows, None])
        return np.log(chances[np.arange(len(rows)), 0, first[rows]].clip(0) + 1e-200)

    return given


def _seen(
    graph: Graph, examination: Examination, first: Ints, moves: Moves, schedule: Schedule
) -> tuple[Ints, Floats, Ints, Ints]:
    """The subject, time, true state and kind of each row that is seen, in order."""
    everyone, exact = np.arange(len(first)), examination.exact
    if schedule.visits is None:
        exact = np.ones_like(exact)
        visitor = np.flatnonzero(schedule.end > schedule.start)
        visit, unfinished = schedule.end[visitor], everyone[:0]
    else:
        times, is_held = schedule.with_start()
        visitor, visit = is_held[:, 1:].nonzero()[0], times[:, 1:][is_held[:, 1:]]
        unfinished = np.flatnonzero(times.max(axis=1, where=is_held, initial=0) < schedule.end)
    parts: list[tuple[Ints, Floats, ArrayLike, ArrayLike]] = [
        (everyone, schedule.start, first, _START),
        (
            moves.subject,
            moves.time,
            moves.state,
            np.where(moves.source == moves.state, _PROMPTED, _MOVE),
        ),
        (visitor, visit, 0, _VISIT),
        (unfinished, schedule.end[unfinished], 0, _END),
    ]
    subject, time, state, kind = map(
        np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    )
    order = np.argsort(paired(subject, time), kind="stable")
    subject, time, state, kind = subject[order], time[order], state[order], kind[order]
    # A visit finds the state of the last move before it.
    state = state[np.maximum.accumulate(np.arange(len(kind)) * (kind < _VISIT))]
    kept = np.flatnonzero((kind != _MOVE) | exact[state])
    is_over = _final_states(graph, examination, exact)[state[kept]]
    kept = kept[(kind[kept] == _START) | ~np.roll(is_over, 1)]

    # Two rows with one exact state would say that the subject stayed. So where it left unseen and
    # came back, the state that it came from is seen too.
    returns = np.flatnonzero((kind[kept] == _MOVE) & (state[kept] == np.roll(state[kept], 1)))
    moved = kept[returns]
    return (
        np.insert(subject[kept], returns, subject[moved]),
        np.insert(time[kept], returns, time[moved]),
        np.insert(np.where(kind == _END, UNEXAMINED, state)[kept], returns, state[moved - 1]),
        np.insert(kind[kept], returns, _VISIT),
    )


def _final_states(graph: Graph, examination: Examination, exact: Bools) -> Bools:
    """A history ends at an absorbing state, unless further tests or visits still tell something."""
    goes_on = np.zeros(len(exact), dtype=bool)
    goes_on[[source for source, target in graph.pairs if source == target]] = True
    if examination.findings is not None:
        errs = (examination.findings > 0) & ~np.eye(len(exact), dtype=bool)
        goes_on |= errs.any(axis=0) | errs.any(axis=1)
    return graph.absorbing & (exact | ~goes_on)


def _warn_of_unobserved(course: Course, first: Ints, schedule: Schedule) -> None:
    refuse_unknown_history(course.begins, np.maximum(schedule.start, course.subjects.origin))
    for state in np.flatnonzero(np.bincount(first)):
        rows = np.flatnonzero(first == state)
        if len(rows) > _JUDGED:  # the chances of them all would take longer than the simulation
            ends = schedule.start[rows].argmin(), schedule.end[rows].argmax()
            rows = rows[np.append(np.arange(0, len(rows), len(rows) // _JUDGED), ends)]
        some, end = replace(course.take(rows), begins=None), schedule.end[rows, None]
        subjects = some.given(schedule.start[rows], course.graph.states[state], end)
        some.warn_of_unobserved(subjects, end, area=False)
