"""The second derivatives of the log-likelihood of one block of chains.

Each segment adds its own, and each pair in a chain adds the covariance of their scores given the
rows (Louis 1982), which one forward pass sums (Lystig and Hughes 2002).

They are by slots: the extra parameters, then each term's coefficient on each transition, then under
any formula each transition's slope, then each cell's rate of each transition.
"""

from itertools import pairwise

import numpy as np

from icsurv._likelihoods.series import Slopes
from icsurv._models.multi_state.forward import Passes
from icsurv._typing import Floats, Ints


def block_hessian(passes: Passes, weight: Floats) -> Floats:
    """By slots, from the block's first cell to its last. Each segment has a `weight`."""
    slopes, block, n_extras = passes.find_slopes(True), passes.block, len(passes.in_extras)
    size = n_extras + len(passes.coef) * (passes.n_terms + block.cell[-1] - block.cell[0] + 1)
    half = np.zeros((size, size))
    _add_within(half, passes, slopes, weight)
    if n_extras or any(len(step.follow) for step in block.steps):
        _add_between(half, passes, slopes, weight)
    return half + half.T


def _slots(passes: Passes, cell: int) -> Ints:
    """Those of the coefficients, and of one cell's rates."""
    n_moves, p = len(passes.coef), passes.n_terms
    rates = n_moves * (p + cell - passes.block.cell[0]) + np.arange(n_moves)
    return len(passes.in_extras) + np.append(np.arange(n_moves * p), rates)


def _add_within(half: Floats, passes: Passes, slopes: Slopes, weight: Floats) -> None:
    """Half of each segment's own second derivatives."""
    (n_moves, p), block, exposure = passes.coef.shape, passes.block, passes.exposure
    first = (slopes.gain - slopes.cost) * exposure
    terms, moves = np.vstack([passes.Z, np.ones(len(weight))]), np.arange(n_moves)
    for a, b in pairwise([*block.cell_starts, len(weight)]):
        span = slice(a, b)
        products = ((weight[span] * terms[:, span])[:, None] * terms[:, span]).reshape(-1, b - a)
        if passes.shared:
            total = passes.shared.total_bend(passes.before * weight, passes.later * passes.finding)
            second = total * np.outer(passes.relative, passes.relative) - (weight * first) @ first.T
            found = np.multiply.outer(np.outer(terms[:, 0], terms[:, 0]), second)
        else:
            second = slopes.bend[..., span] * exposure[:, span]
            second *= exposure[:, None, span]
            second -= first[:, None, span] * first[:, span]
            found = products @ second.reshape(-1, b - a).T
            found = found.reshape(p + 1, p + 1, n_moves, n_moves)
        # A hazard moves with a coefficient as it does with the logarithm of its rate.
        factor = np.vstack([np.tile(passes.rates[:, block.cell[a]], (p, 1)), np.ones(n_moves)])
        found *= factor[:, None, :, None] * factor[:, None]
        plain = (products @ first[:, span].T).reshape(p + 1, p + 1, n_moves)
        plain[:p, :p] *= factor[0]
        plain[p, p] = 0
        found[..., moves, moves] += plain
        if passes.formulas:
            found = _with_slopes(found, passes, weight, span, first[:, span], second, factor)
        slots = _slots(passes, block.cell[a])
        half[np.ix_(slots, slots)] += found.swapaxes(1, 2).reshape(len(slots), -1) / 2
    if n_extras := len(passes.in_extras):
        found = passes.found.bend(passes.reached * passes.later, weight)
        half[:n_extras, :n_extras] += (found - (weight * passes.in_extras) @ passes.in_extras.T) / 2


def _with_slopes(
    found: Floats,
    passes: Passes,
    weight: Floats,
    span: slice,
    first: Floats,
    second: Floats,
    factor: Floats,
) -> Floats:
    """Add the slopes to one cell's second derivatives, which are by two terms and two moves.

    A slope is like a coefficient whose term is the transition's own mean of x.
    """
    (p, n_moves), rates = passes.coef.T.shape, passes.rates[:, passes.block.cell[span.start]]
    mean, variance = passes.warped.mean[:, span], passes.warped.variance[:, span]
    plain = first[:, None] * np.eye(n_moves)[..., None]
    tilted = (second * rates[:, None, None] + plain) * (weight[span] * mean)[:, None]
    across = np.einsum("hgn,an->ahg", tilted, np.vstack([passes.Z[:, span], np.ones(len(mean.T))]))
    within = np.einsum("hgn,gn->hg", tilted, mean) * rates
    within += np.diag((first * variance) @ weight[span] * rates)
    found = np.insert(np.insert(found, p, 0, axis=0), p, 0, axis=1)
    others = np.append(np.arange(p), p + 1)
    found[p, others] = across * factor[:, None]
    found[others, p], found[p, p] = found[p, others].swapaxes(1, 2), within
    return found


def _factors(passes: Passes, chosen: Ints | slice) -> Floats:
    """How the hazards move with their slots, by term or rate, transition and segment."""
    hazard = passes.hazard[:, chosen]
    of_slopes = [passes.warped.mean[None, :, chosen] * hazard] if passes.formulas else []
    return np.concatenate(
        [passes.Z[:, None, chosen] * hazard, *of_slopes, passes.exposure[None, :, chosen]]
    )


def _in_slots(values: Floats, factors: Floats) -> Floats:
    """From derivatives by hazard, state and segment, to those by segment, state and slot."""
    found = np.multiply(values.swapaxes(0, 1)[:, None], factors, order="C")
    return found.reshape(-1, found.shape[-1]).T.reshape(found.shape[-1], len(found), -1).copy()


def _add_between(half: Floats, passes: Passes, slopes: Slopes, weight: Floats) -> None:
    """The covariances of each segment's scores with those of the later ones in its chain.

    `carried` holds the derivatives of each chain's forward chances, less their mean.
    """
    block, n_extras, n_moves = passes.block, len(passes.in_extras), len(passes.coef)
    longer = (np.bincount(block.chain) > 1) | bool(n_extras)
    place, fixed = (longer.cumsum() - 1)[block.chain], n_extras + n_moves * passes.n_terms
    # No hazard acts on what follows the other states.
    states = np.arange(len(passes.before)) if n_extras else passes.moves.live
    carried = np.zeros((longer.sum(), len(states), len(half)))
    for step in block.steps:
        within = np.flatnonzero(longer[block.chain[step.span]])
        if not len(within):
            continue
        is_whole = len(within) == step.span.stop - step.span.start
        chosen = step.span if is_whole else step.span.start + within
        slots, factors = _slots(passes, step.cell), _factors(passes, chosen)
        stop = slots[-1] + 1
        now = carried[place[chosen], :, :stop]
        if len(step.follow):
            behind = _in_slots(slopes.behind[..., chosen][:, states] * weight[chosen], factors)
            half[:stop, slots] += now.reshape(-1, stop).T @ behind.reshape(-1, len(slots))
        if not (n_extras or len(step.precede)):
            continue
        reached, scale = passes.reached[:, chosen][states], passes.scale[chosen]
        kept = passes.finding[:, chosen][states] / scale
        # The findings' own parameters need the derivatives before the finding is made.
        early = np.ones(1) if n_extras else kept
        if len(step.follow):
            matrices = passes.matrices(step)[states[:, None], states].take(within, axis=2) * early
            now = np.ascontiguousarray(matrices.T) @ now
        in_hazards = slopes.gain[:, None, chosen] - slopes.cost[:, None, chosen]
        ahead = slopes.ahead[..., chosen][:, states] - in_hazards * reached
        new = _in_slots(ahead * early, factors)
        now[..., n_extras:fixed] += new[..., :-n_moves]
        now[..., -n_moves:] += new[..., -n_moves:]
        if n_extras:
            changes = passes.found.slopes[..., chosen]
            behind = (changes * (weight[chosen] * passes.later[:, chosen])).T.reshape(-1, n_extras)
            half[:stop, :n_extras] += now.reshape(-1, stop).T @ behind
            now *= kept.T[..., None]
            changes = changes - passes.in_extras[:, None, chosen] * passes.finding[:, chosen]
            now[..., :n_extras] += (changes * (reached / scale)).T
        carried[place[chosen], :, :stop] = now
