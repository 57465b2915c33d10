"""Knots of a sieve: a baseline whose rate is constant between them."""

import numpy as np
from numpy.typing import ArrayLike

from icsurv._targets.columns import as_times
from icsurv._targets.times import INSTANT, fields_of, tie_to
from icsurv._typing import Floats, Ints, Target

MAX_PIECES = 10_000
NO_CUTS = np.empty(0)


def automatic_knots(y: Target, weight: Floats, size: float) -> Floats:
    """Cut follow-up into about `size` pieces with equal shares of the events.

    An event counts half at each end of its interval, so the knots are observed times.
    """
    # The margin keeps 1000 ** (1 / 3) at 10 however it is rounded.
    n_pieces = np.ceil(size * (1 - 1e-9))
    check_pieces(n_pieces, MAX_PIECES, "Lower sieve_const or sieve_rate.")
    ends, copies = event_ends(y, weight)
    if np.ptp(copies):
        order = np.argsort(ends)
        ends, copies = ends[order], copies[order]
    else:
        ends.sort()
    share = np.cumsum(copies)
    wanted = np.arange(1, n_pieces) / n_pieces * share[-1] * (1 - 1e-12)
    inner = ends[np.searchsorted(share, wanted)]
    # A piece that starts after the last event-free visit would get an infinite rate.
    return add_ends(inner[inner < y["left"].max()], y)


def event_ends(y: Target, weight: Floats) -> tuple[Floats, Floats]:
    """Both ends of each event's interval, and their weights. Entry does not count as an end."""
    event = np.isfinite(y["right"])
    left, right = y["left"][event], y["right"][event]
    ends = np.concatenate([np.where(left > y["entry"][event], left, right), right])
    return ends, np.tile(weight[event], 2)


def given_knots(knots: ArrayLike, y: Target, limit: int = MAX_PIECES) -> Floats:
    """Check the user's knots, and keep those inside the span of the data."""
    inner = as_times(knots, "knots")
    if (np.diff(inner) <= 0).any():
        raise ValueError("knots must be strictly increasing. Sort them and remove repeats.")
    # A knot copied from a printout must not move the event that it names into the next piece.
    ends = add_ends(tie_to(inner, np.concatenate([y[field] for field in _times(y)])), y)
    check_pieces(max(len(inner), len(ends)) - 1, limit, "Give fewer knots.")
    return ends


def with_cuts(knots: Floats, cuts: Floats) -> Floats:
    """The knots, and those of the cuts that lie within their span."""
    cuts = tie_to(cuts, knots) if len(cuts) else cuts
    return np.union1d(knots, cuts[(cuts > knots[0]) & (cuts < knots[-1])])


def sieve_piece(knots: Floats, time: Floats, entry: Floats) -> Ints:
    """The piece that holds each exact time. Pieces are closed on the right."""
    piece = np.searchsorted(knots, time, side="left") - 1
    # An event at entry belongs to the piece that the subject was entering.
    piece += (time == entry) & np.isin(time, knots)
    return np.clip(piece, 0, len(knots) - 2)


def time_span(y: Target) -> tuple[float, float]:
    """Return the earliest entry and the latest finite time."""
    last = max(y[field].max(where=np.isfinite(y[field]), initial=0) for field in _times(y))
    return float(y["entry"].min()), float(last)


def _times(y: Target) -> set[str]:
    return fields_of(y) & {"entry", "left", "right", "time"}


def add_ends(inner: Floats, y: Target) -> Floats:
    """The ends of the data's span, and the distinct knots inside it."""
    start, stop = time_span(y)
    if stop <= start:
        raise ValueError(f"Every time in y is {start:g}, so there is no follow-up to model.")
    if "time" not in fields_of(y) and (y["right"] == INSTANT).any():
        inner = np.append(inner, INSTANT)  # events found at time 0 get a piece of their own
    return np.r_[start, np.unique(inner[(inner > start) & (inner < stop)]), stop]


def check_pieces(n_pieces: float, limit: int, remedy: str) -> None:
    if n_pieces > limit:
        raise ValueError(
            f"The sieve would have {n_pieces:,.0f} pieces; the limit is {limit:,}. {remedy}"
        )
