"""One endpoint of a multi-state target, as the scorers and checks take it."""

from dataclasses import replace

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._models.multi_state.graph import is_exact
from icsurv._targets.columns import listing
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.state_rows import ENTERED, StateRows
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
            "reach it. Add the later states to endpoint, or use score and observed_expected."
        )
    is_exact_end = np.array([is_exact(state, rows.key) for state in graph.states]) & graph.absorbing
    is_dead = ~(possible @ ~is_exact_end)
    names_one = np.array([code is not None and len(code) == 1 for code in rows.key["codes"]])
    if (~is_in & ~is_out & names_one[rows.code]).any():
        raise ValueError(
            f"Under misclassification the data do not show who has reached {labels}. Choose an "
            "endpoint that is seen without error, or use score and observed_expected."
        )

    def each(reduce: np.ufunc, chosen: Bools, otherwise: Floats | float) -> Floats:
        return reduce.reduceat(np.where(chosen, rows.time, otherwise), rows.first)

    entry, at_risk = rows.start, ~is_in[rows.first]
    exactly = is_in & rows.marked(ENTERED) & np.roll(is_out, 1)
    if not (is_exact_end.any() and (inside & ~is_exact_end).any()):
        left = each(
            np.maximum,
            is_out | (is_in & rows.marked(ENTERED) & (is_dead | exactly)),
            entry[rows.subject],
        )
        right = each(np.minimum, is_in, np.inf)
        return Endpoint(
            build_target(left=np.minimum(left, right), right=right, entry=entry), at_risk
        )
    # A death at a known time can hide an earlier entry, as in the illness-death model.
    direct = np.array([is_exact(state, rows.key) for state in graph.states])
    left = each(
        np.maximum, is_out | (exactly & ~is_dead & direct[inside].all()), entry[rows.subject]
    )
    right = each(np.minimum, is_in & ~is_dead, np.inf)
    death = is_dead[rows.last]
    y = build_target(
        left=np.where(direct[inside].all() & np.isinf(right), rows.end, left),
        right=right,
        time=rows.end,
        death=death,
        entry=entry,
    )
    event = Endpoint.read(y, "progression_free")
    return replace(event, at_risk=event.at_risk & at_risk)
