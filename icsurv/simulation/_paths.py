"""Draw each subject's true path through the states.

Each way out of a state has a time of its own, at which its cumulative rate passes an exponential
draw, and the earliest is taken. A prompted visit is a move from a state to itself. Such a process
has no memory, so it is drawn afresh whenever a covariate changes.
"""

from dataclasses import dataclass

import numpy as np

from icsurv._baselines.episodes import Episodes, paired
from icsurv._predictions.occupancy import Occupancy
from icsurv._typing import Bools, Floats, Ints
from icsurv.simulation._schedule import Schedule, require_room

_MOST_MOVES = 10_000


@dataclass(frozen=True)
class Moves:
    """A `subject` enters a `state` from a `source` at a `time`, in no order of subjects."""

    subject: Ints
    time: Floats
    source: Ints
    state: Ints


def draw_moves(
    subjects: Occupancy, first: Ints, schedule: Schedule, n_batches: float, rng: np.random.Generator
) -> Moves:
    """From the `first` states. The whole table will be `n_batches` times as large as this one."""
    source, target = np.transpose(subjects.graph.pairs)
    episodes = subjects.episodes or Episodes.fixed(subjects.Z)
    risk = np.exp((episodes.Z @ subjects.coef.T).clip(-300, 300))
    # Before the first knot every rate is 0, so no clock runs.
    state, time = first.copy(), np.maximum(schedule.start, subjects.first_risk)
    entered, n_moves, found = time.copy(), np.zeros(len(first), dtype=int), []
    active = np.arange(len(first))
    episode = episodes.find(active, time, after=True)
    while len(active):
        arrival, way = np.full(len(active), np.inf), np.zeros(len(active), dtype=np.intp)
        for h, leaves in enumerate(source):
            if len(at_risk := np.flatnonzero(state[active] == leaves)):
                who = active[at_risk]
                lag = subjects.clock_start(h, entered[who])
                wait = rng.exponential(size=len(who)) / risk[episode[who], h]
                when = lag + _passing(subjects, h, subjects.stratum[who], time[who] - lag, wait)
                is_first = when < arrival[at_risk]
                arrival[at_risk[is_first]], way[at_risk[is_first]] = when[is_first], h
        change, end = episodes.stop[episode[active]], schedule.end[active]
        moves: Bools = arrival <= np.minimum(change, end)
        movers, way = active[moves], way[moves]
        # Rounding must not put two moves at one time.
        when = np.maximum(arrival[moves], np.nextafter(time[movers], np.inf))
        found.append((movers, when, source[way], target[way]))
        entered[movers] = np.where(source[way] == target[way], entered[movers], when)
        state[movers], time[movers] = target[way], when
        n_moves[movers] += 1
        changes = ~moves & (change < end)
        time[active[changes]] = change[changes]
        episode[active[changes]] += 1
        active = active[moves | changes]
        _require_room(n_moves, n_batches, schedule.n_columns)
    return Moves(*map(np.concatenate, zip(*found, strict=True)))


def _passing(subjects: Occupancy, h: int, stratum: Ints, time: Floats, growth: Floats) -> Floats:
    """When a transition's cumulative baseline rate has grown by so much since the time."""
    block, formula = subjects.grid.blocks[h], subjects.shapes.formulas.get(h)
    lower, rates = subjects.grid.lower[block], subjects.rates[:, block].clip(0, 1e250)
    piece, widths = (lower.searchsorted(time, "right") - 1).clip(0), np.diff(lower)
    into = time - lower[piece]
    if formula is not None:
        slopes = subjects.shapes.slopes[:, list(subjects.shapes.formulas).index(h)]
        widths = formula.lengths(lower[:-1], lower[1:], slopes[:, None])
        into = formula.lengths(lower[piece], time, slopes[stratum])
    levels = np.zeros(rates.shape)
    levels[:, 1:] = (rates[:, :-1] * widths).cumsum(axis=1)
    goal = levels[stratum, piece] + rates[stratum, piece] * into + growth
    keys = paired(np.arange(len(rates))[:, None], levels).ravel()
    piece = keys.searchsorted(paired(stratum, goal), "right") - 1 - stratum * len(lower)
    with np.errstate(all="ignore"):  # the last piece has no end, and may have a rate of 0
        into = (goal - levels[stratum, piece]) / rates[stratum, piece]
    if formula is None:
        return lower[piece] + into
    return formula.reached(lower[piece], into, slopes[stratum])


def _require_room(n_moves: Ints, n_batches: float, n_columns: int) -> None:
    require_room(n_moves.sum() * n_batches, n_columns)
    if n_moves.max() > _MOST_MOVES:
        raise ValueError(
            f"Some subjects move more than {_MOST_MOVES:,} times. Check that the times are in the "
            "unit of the rates, and follow them for less long."
        )
