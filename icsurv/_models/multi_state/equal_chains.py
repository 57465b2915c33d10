"""Find the chains that have the same likelihood, so that each is worked out once.

With scheduled visits and covariates that are factors, a few chains stand for any number of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from icsurv._design.pooling import number_rows, number_runs
from icsurv._models.multi_state.blocks import Block, Chains
from icsurv._models.multi_state.observation import Observation
from icsurv._typing import Floats, Ints

# Pooling pays from this many segments, if at most this share of them is left.
_LEAST_SEGMENTS, _MOST_LEFT = 500, 0.5


@dataclass(frozen=True)
class Pool:
    """In these `blocks` each distinct chain is a subject. `counts` is by true subject and chain."""

    blocks: list[Block]
    counts: sparse.csr_array


def pool_chains(
    chains: Chains,
    Z: Floats,
    observation: Observation,
    has_formulas: bool,
    n_subjects: int,
    width: int,
) -> Pool | None:
    """None if there is little to gain. Z has a row for each episode."""
    if (kind := _number_segments(chains, Z, observation, has_formulas)) is None:
        return None
    group = number_runs(kind, chains.first, chains.sizes)
    examples = np.empty(group.max() + 1, dtype=np.intp)
    examples[group] = np.arange(len(group))
    if chains.sizes[examples].sum() > _MOST_LEFT * len(kind):
        return None
    distinct, subject = chains.take(examples), chains.segments.subject[chains.first]
    segments = replace(distinct.segments, subject=np.arange(len(examples)).repeat(distinct.sizes))
    counts = sparse.csr_array((np.ones(len(group)), (subject, group)), (n_subjects, len(examples)))
    return Pool(replace(distinct, segments=segments).blocks(width), counts)


def _number_segments(
    chains: Chains, Z: Floats, observation: Observation, has_formulas: bool
) -> Ints | None:
    """Equal numbers for segments that act alike, or None if few do."""
    segments = chains.segments
    most = _MOST_LEFT * len(segments)

    def columns() -> Iterator[np.ndarray]:
        yield segments.stop - segments.start
        yield number_rows(Z.T, len(Z), np.inf)[segments.episode]
        if has_formulas:
            yield from (segments.start, segments.stop, segments.half)
        if observation.effects is not None:
            yield from (term[segments.row] for term in observation.effects.W.T)
        yield (segments.seen * 3 + segments.kind) * 2 + segments.is_stay
        yield segments.cell
        starts = [*np.packbits(chains.initial, axis=1).T, chains.stratum]
        yield number_rows(starts, len(chains.sizes), np.inf).repeat(chains.sizes)

    if len(segments) < _LEAST_SEGMENTS:
        return None
    kind = number_rows(columns(), len(segments), most)
    return None if kind.max() + 1 > most else kind
