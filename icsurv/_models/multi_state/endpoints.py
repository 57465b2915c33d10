"""One endpoint of a multi-state target, as the scorers and checks take it."""

from dataclasses import replace

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._models.multi_state.graph import is_exact
from icsurv._targets.columns import listing
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.state_rows import ENTERED, REPORTED, STAYED, StateRows
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats


def endpoint_of(rows: StateRows, graph: Graph, possible: Bools, staying: list[int]) -> Endpoint:
    """`possible` holds the true states that each row leaves open."""
    inside = ~np.isin(np.arange(len(graph.states)), staying)
    is_in, is_out = ~(possible @ ~inside), ~(possible @ inside)
    labels = listing(np.array(graph.states, dtype=object)[inside])
    if graph.reachable[np.ix_(inside, ~inside)].any() or (graph.absorbing & ~inside).any():
        raise ValueError(
            "Scores and checks of one event need an endpoint that holds every absorbing state "
            f"and has no way out, which {labels} is not: visits would not show who is still to "
            "reach it. Add the later states to endpoint. The metrics can also score the chance of "
            "a state: give them state= in place of endpoint."
        )
    names_one = np.array([code is not None and len(code) == 1 for code in rows.key["codes"]])
    if (~is_in & ~is_out & names_one[rows.code]).any():
        raise ValueError(
            f"Under misclassification the data do not show who has reached {labels}. Choose an "
            "endpoint that is seen without error, or use score and observed_expected."
        )

    def first_time(chosen: Bools) -> Floats:
        return np.minimum.reduceat(np.where(chosen, rows.time, np.inf), rows.first)

    exact = np.array([is_exact(state, rows.key) for state in graph.states])
    # The states that can be reached from elsewhere in the endpoint, after an entry that nobody saw.
    is_deep = (inside & ~exact) @ (graph.reachable & ~np.eye(len(exact), dtype=bool))
    dead = exact & graph.absorbing & is_deep
    is_dead = ~(possible @ ~dead)
    is_first_entry = rows.marked(STAYED) | ~(possible @ is_deep)
    right = first_time(is_in & (~is_dead | rows.marked(STAYED)))
    if (first_time(is_in & rows.marked(REPORTED) & ~is_first_entry) == right)[right < np.inf].any():
        raise ValueError(
            f"Some rows that observed calls an entry may follow an unseen entry to {labels}, so "
            "they give the event neither a time nor an interval between visits. Name a state such "
            "as death in exact too, or use score and observed_expected."
        )
    left = np.maximum.reduceat(np.where(is_out, rows.time, rows.start[rows.subject]), rows.first)
    is_timed = first_time(is_in & rows.marked(ENTERED) & is_first_entry) == right
    ends = {"left": np.where(is_timed & (right < np.inf), right, left), "right": right}
    at_risk = ~is_in[rows.first]
    if not dead.any():
        return Endpoint(build_target(**ends, entry=rows.start), at_risk)
    # A death at a known time can hide an earlier entry, as in the illness-death model.
    y = build_target(**ends, time=rows.end, death=is_dead[rows.last], entry=rows.start)
    event = Endpoint.read(y, "progression_free")
    return replace(event, at_risk=event.at_risk & at_risk)
