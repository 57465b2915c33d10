"""The piecewise-constant rates of all transitions, as one vector on one time line."""

from collections.abc import Sequence

import numpy as np

from icsurv._typing import Floats, Ints


class RateGrid:
    """The pieces of all sieves, and the cells between their merged knots.

    The sieves share their first knot. The last piece of each has no end.

    Attributes
    ----------
    transition, lower, width : arrays of shape (n_pieces,)
        Each piece's transition, start, and length up to the last knot.
    edges : array of shape (n_cells + 1,)
    piece : array of shape (n_transitions, n_cells)
        The piece of each transition that covers each cell.
    """

    def __init__(self, knots: Sequence[Floats]) -> None:
        self.knots, sizes = knots, [len(own) - 1 for own in knots]
        self.size = sum(sizes)
        self.n_terms = 2 * self.size + 1
        self.transition = np.repeat(np.arange(len(knots)), sizes)
        self.lower = np.concatenate([own[:-1] for own in knots])
        self.width = np.concatenate([np.diff(own) for own in knots])
        self.edges = np.append(np.unique(self.lower), np.inf)
        stops = np.cumsum(sizes)
        self.blocks = [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]
        self.piece = np.array(
            [
                block.start - 1 + self.lower[block].searchsorted(self.edges[:-1], "right")
                for block in self.blocks
            ]
        )

    def cell_after(self, times: Floats) -> Ints:
        """The cell that starts at each time or runs through it; -1 before the first."""
        return self.edges.searchsorted(times, "right") - 1

    def levels(self, rates: Floats) -> Floats:
        """The cumulative rate of its transition at the start of each piece."""
        growth = rates * self.width
        return np.concatenate([np.append(0, growth[block][:-1].cumsum()) for block in self.blocks])

    def terms(self, piece: Ints, into: Floats, risk: Floats) -> tuple[Ints, Floats]:
        """Places and amounts of the derivative of `risk` times the cumulative rates.

        A cumulative rate is a part of one piece's rate, plus the level at which that piece
        starts. The `n_terms` places are the rates, a spare one for "no event", and the levels.
        """
        return np.concatenate([piece, piece + (self.size + 1)]), np.concatenate([risk * into, risk])

    def in_rates(self, terms: Floats) -> Floats:
        """Turn derivatives in the terms, along the last axis, into derivatives in the rates."""
        levels = terms[..., self.size + 1 :]
        later = np.zeros_like(levels)
        for block in self.blocks:
            later[..., block][..., :-1] = levels[..., block][..., :0:-1].cumsum(axis=-1)[..., ::-1]
        later *= self.width
        later += terms[..., : self.size]
        return later
