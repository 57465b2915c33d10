"""The true states behind a history: the likeliest path, and rows for asking about other times."""

from dataclasses import replace
from typing import Any

import numpy as np

from icsurv._baselines.episodes import paired, ranges
from icsurv._likelihoods.exponential import product
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.observation import LAW
from icsurv._targets.state_rows import CERTAIN, STAYED, StateRows
from icsurv._typing import Bools, Floats, Ints


def likeliest_path(point: MarkovPoint, possible: Bools) -> Ints:
    """Viterbi's path through the rows. What happens between two rows is summed over."""
    path = possible.argmax(axis=1)
    for passes in point.passes():
        block, k = passes.block, possible.shape[1]
        best, came_from = block.initial.copy(), np.zeros((k, len(block.chain)), dtype=np.intp)
        pending = np.eye(k)[..., None].repeat(best.shape[1], axis=2)
        for step in block.steps:
            own, chain = np.arange(step.span.start, step.span.stop), block.chain[step.span]
            joined = product(pending[..., chain], passes.matrices(step)) * passes.finding[:, own]
            pending[..., chain] = joined / joined.max(axis=(0, 1))
            own, chain = own[block.seen[own] > LAW], chain[block.seen[own] > LAW]
            chances = best[:, None, chain] * pending[..., chain]
            came_from[:, own], top = chances.argmax(axis=0), chances.max(axis=0)
            best[:, chain], pending[..., chain] = top / top.max(axis=0), np.eye(k)[..., None]
        state = best.argmax(axis=0)
        for step in reversed(block.steps):
            own = step.span.start + np.flatnonzero(block.seen[step.span] > LAW)
            chain = block.chain[own]
            path[block.row[own]], state[chain] = state[chain], came_from[state[chain], own]
    return path


def with_blank_rows(rows: StateRows, times: Floats) -> tuple[StateRows, Ints, Ints]:
    """Add rows that tell nothing, at those of the times that lie within a subject's follow-up.

    Also return where they are, and which of the times each is.
    """
    which, subject = ranges(times.searchsorted(rows.start), times.searchsorted(rows.end))
    codes = rows.key["codes"]
    # A row within a stay splits it in two.
    following = paired(rows.subject, rows.time).searchsorted(paired(subject, times[which]), "right")
    columns = {
        "subject": (rows.subject, subject),
        "time": (rows.time, times[which]),
        "code": (rows.code, np.full(len(which), len(codes))),
        "marks": (rows.marks, CERTAIN | rows.marks[following] & STAYED),
    }
    joined: dict[str, Any] = {name: np.concatenate(parts) for name, parts in columns.items()}
    order = np.lexsort([joined["time"], joined["subject"]])
    longer = replace(rows, **{name: own[order] for name, own in joined.items()})
    return longer, np.argsort(order)[len(rows.time) :], which
