"""The times at which a multi-state model's data speak of each state."""

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._baselines.graph import Graph
from icsurv._baselines.spans import Spans, last_time, plain_spans, span_of
from icsurv._models.multi_state.baselines import Baselines
from icsurv._problems.states import warn_of_deaths_in_gap
from icsurv._targets.state_rows import StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints


def state_spans(
    rows: StateRows,
    graph: Graph,
    possible: Bools,
    timed: Bools,
    baselines: Baselines,
    stratum: Ints,
    weight: Floats,
) -> Spans:
    """For each stratum and state, the time on which the rates of leaving it have data.

    `possible` holds the states of each row, and `timed` marks the states whose entries have exact
    times. A state with only constant rates has all the time. On the reset clock, a state's span
    ends at the longest stay in it.
    """
    spans, later = plain_spans(np.zeros((stratum.max() + 1, len(graph.states))), 0), rows.later
    source = np.transpose(graph.pairs)[0]
    # A death with an exact time does not say when any other move was made.
    is_dated = possible[:, ~timed].sum(axis=1) == 0
    is_clear = possible.sum(axis=1) == 1
    for k, subjects, _ in Generators.of_strata(stratum, len(spans)).members():
        ends = build_target(
            left=rows.end[subjects],
            right=np.full(len(subjects), np.inf),
            entry=rows.start[subjects],
        )
        spans[k] = plain_spans(
            np.full(spans.shape[1], ends["entry"].min()), last_time(ends, weight[subjects])
        )
        own = later[stratum[rows.subject[later]] == k]
        for state in np.unique(source[baselines.varies]):
            gaps = own[possible[own - 1, state] | possible[own, state]]
            if len(gaps):
                left = ~possible[gaps, state]
                y = build_target(
                    left=np.where(left, rows.time[gaps - 1], rows.time[gaps]),
                    right=np.where(left, rows.time[gaps], np.inf),
                    entry=np.full(len(gaps), rows.time[gaps - 1].min()),
                )
                examined = np.where(left, ~is_dated[gaps], is_clear[gaps])
                spans[k, state] = span_of(y, weight[rows.subject[gaps]], examined)
        for h in baselines.reset:
            stays = baselines.timelines[h].changes
            longest = stays.gaps["right"][stratum[stays.subject] == k].max(initial=0)
            spans[k, source[h]] = plain_spans(ends["entry"].min(), longest)
    return spans


def warn_of_unexamined_deaths(
    rows: StateRows, graph: Graph, possible: Bools, timed: Bools, stratum: Ints, spans: Spans
) -> None:
    """For a sieve. It matters if a subject may have made an unseen move before dying."""
    source, target = np.transpose(graph.pairs)
    deaths = rows.later[~(possible[rows.later] & ~(timed & graph.absorbing)).any(axis=1)]
    before = possible[deaths - 1].argmax(axis=1)
    may_move = np.isin(before, source[(source != target) & ~(timed | graph.absorbing)[target]])
    warn_of_deaths_in_gap(rows.time[deaths], may_move, spans[stratum[rows.subject[deaths]], before])
