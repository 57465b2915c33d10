"""The sieves of the illness-death model: Algorithms 3.9 and 4.5 of Boruvka (2013)."""

import numpy as np

from icsurv._baselines.intersections import maximal_intersections, open_ends
from icsurv._baselines.knots import add_ends, check_pieces
from icsurv._targets.illness_death import enters_ill, progressions
from icsurv._typing import Bools, Floats, Target

# The Hessian of all three sieves is one dense matrix.
MAX_TRANSITION_PIECES = 500


def transition_knots(y: Target, weight: Floats, transition: str, n_pieces: float) -> Floats:
    """Cut follow-up into pieces that each hold a share 1 / n_pieces of the support."""
    check_pieces(n_pieces, MAX_TRANSITION_PIECES, "Lower sieve_const or sieve_rate.")
    if transition == "01":
        times, counts = _progression_support(y, weight, progressions(y))
        if counts.sum() < n_pieces:
            # With one visit each, the intervals of progression all overlap. Those found well cut
            # them up.
            times, counts = _progression_support(y, weight, ~enters_ill(y))
    else:
        times, counts = _death_support(y, weight, transition, n_pieces)
    # The margins keep 1000 ** (1 / 3) at 10, and sums of weights whole, however they are rounded.
    size = np.ceil(counts.sum() / n_pieces * (1 - 1e-9)) * (1 - 1e-9)
    passed, inner, used = counts.cumsum(), [], 0.0
    while len(times):
        # Tied times stay in one piece, and a remainder of under half a piece joins the last.
        last = passed.searchsorted(used + size)
        if last >= len(times) - 1 or passed[-1] - passed[last] < size / 2:
            break
        inner.append(times[last])
        used = passed[last]
    return merge_unwatched(add_ends(np.array(inner), y), y, transition)


def _progression_support(y: Target, weight: Floats, chosen: Bools) -> tuple[Floats, Floats]:
    """Right ends of the maximal intersections. An exact time counts once for each subject."""
    y, weight = y[chosen], weight[chosen]
    exact = y["left"] == y["right"]
    _, times, _ = maximal_intersections(
        np.empty(0), open_ends(y)[1], y["right"], np.zeros_like(exact)
    )
    counts = np.bincount(times.searchsorted(y["right"][exact]), weight[exact], len(times))
    return times, np.where(counts > 0, counts, 1.0)


def _death_support(
    y: Target, weight: Floats, transition: str, n_pieces: float
) -> tuple[Floats, Floats]:
    """The deaths known to be of this kind; if too few, also those that may be."""
    ill = np.isfinite(y["right"])
    unknown = ~ill & (y["left"] < y["time"])
    chosen = y["death"] & (ill if transition == "12" else ~ill & ~unknown)
    if weight @ chosen < n_pieces * (1 - 1e-9):
        chosen |= y["death"] & unknown
    times, which = np.unique(y["time"][chosen], return_inverse=True)
    return times, np.bincount(which, weight[chosen]).astype(float)


def merge_unwatched(knots: Floats, y: Target, transition: str) -> Floats:
    """Join to a neighbour each piece in which nobody is known to be at risk.

    Nothing would keep the rate of such a piece finite.
    """
    start, stop = (y["right"], y["time"]) if transition == "12" else (y["entry"], y["left"])
    start, stop = np.sort(start[start < stop]), np.sort(stop[start < stop])
    watched = start.searchsorted(knots[1:], "left") > stop.searchsorted(knots[:-1], "right")
    return np.r_[knots[0], knots[1:][watched][:-1], knots[-1]]
