"""Knots of a sieve: a baseline whose rate is constant between them."""

import numpy as np
from numpy.typing import ArrayLike

from icsurv._targets.columns import as_times
from icsurv._typing import Floats, Ints, Target

MAX_PIECES = 10_000


def automatic_knots(y: Target, weight: Floats, rate: float, const: float) -> Floats:
    """Cut follow-up into about const * n**rate pieces with equal shares of the events.

    An event counts half at each end of its interval, so the knots are observed times.
    """
    # The margin keeps 1000 ** (1 / 3) at 10 however it is rounded.
    n_pieces = np.ceil(const * weight.sum() ** rate * (1 - 1e-9))
    _check_size(n_pieces, "Lower sieve_const or sieve_rate.")
    event = np.isfinite(y["right"])
    left, right = y["left"][event], y["right"][event]
    ends = np.concatenate([np.where(left > y["entry"][event], left, right), right])
    order = np.argsort(ends)
    share = np.cumsum(np.tile(weight[event], 2)[order])
    wanted = np.arange(1, n_pieces) / n_pieces * share[-1] * (1 - 1e-12)
    inner = ends[order[np.searchsorted(share, wanted)]]
    # A piece that starts after the last event-free visit would get an infinite rate.
    return _add_ends(inner[inner < y["left"].max()], y)


def given_knots(knots: ArrayLike, y: Target) -> Floats:
    """Check the user's knots, and keep those inside the span of the data."""
    inner = as_times(knots, "knots")
    _check_size(len(inner) - 1, "Give fewer knots.")
    if (np.diff(inner) <= 0).any():
        raise ValueError("knots must be strictly increasing. Sort them and remove repeats.")
    return _add_ends(inner, y)


def sieve_piece(knots: Floats, y: Target) -> Ints:
    """The piece that holds each exact time. Pieces are closed on the right."""
    piece = np.searchsorted(knots, y["right"], side="left") - 1
    # An event at entry belongs to the piece that the subject was entering.
    piece += (y["right"] == y["entry"]) & np.isin(y["right"], knots)
    return np.clip(piece, 0, len(knots) - 2)


def time_span(y: Target) -> tuple[float, float]:
    """Return the earliest entry and the latest finite time."""
    last = np.where(np.isfinite(y["right"]), y["right"], y["left"]).max()
    return float(y["entry"].min()), float(last)


def _add_ends(inner: Floats, y: Target) -> Floats:
    start, stop = time_span(y)
    if stop <= start:
        raise ValueError(f"Every time in y is {start:g}, so there is no follow-up to model.")
    return np.r_[start, np.unique(inner[(inner > start) & (inner < stop)]), stop]


def _check_size(n_pieces: float, remedy: str) -> None:
    if n_pieces > MAX_PIECES:
        raise ValueError(
            f"The sieve would have {n_pieces:,.0f} pieces; the limit is {MAX_PIECES:,}. {remedy}"
        )
