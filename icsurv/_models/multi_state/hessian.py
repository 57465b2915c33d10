"""The second derivatives of the log-likelihood of one block of chains.

They are by slots: the extra parameters, then each term's coefficient on each transition, then under
any formula each transition's slope, then each cell's rate of each transition.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from icsurv._likelihoods.exponential import Slopes
from icsurv._models.multi_state.forward import Passes
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class BlockHessian:
    passes: Passes

    def hessian(self, weight: Floats) -> Floats:
        """By slots, from the block's first cell to its last. Each segment has a `weight`."""
        slopes, block = self.passes.find_slopes(True), self.passes.block
        n_moves, p, n_extras = (
            len(self.passes.coef),
            self.passes.n_terms,
            len(self.passes.in_extras),
        )
        size = n_extras + n_moves * (p + block.cell[-1] - block.cell[0] + 1)
        half = np.zeros((size, size))
        self._add_within(half, slopes, weight)
        if n_extras or any(len(step.follow) for step in block.steps):
            self._add_between(half, slopes, weight)
        return half + half.T

    def _slots(self, cell: int) -> Ints:
        """Those of the coefficients, and of one cell's rates."""
        n_moves, p = len(self.passes.coef), self.passes.n_terms
        rates = n_moves * (p + cell - self.passes.block.cell[0]) + np.arange(n_moves)
        return len(self.passes.in_extras) + np.append(np.arange(n_moves * p), rates)

    def _add_within(self, half: Floats, slopes: Slopes, weight: Floats) -> None:
        """Half of each segment's own second derivatives."""
        (n_moves, p), block = self.passes.coef.shape, self.passes.block
        first = (slopes.gain - slopes.cost) * self.passes.exposure
        second = (
            slopes.bend * (self.passes.exposure[:, None] * self.passes.exposure)
            - first[:, None] * first
        )
        terms, moves = np.vstack([self.passes.Z, np.ones(len(weight))]), np.arange(n_moves)
        for a, b in pairwise([*block.cell_starts, len(weight)]):
            products = ((weight[a:b] * terms[:, a:b])[:, None] * terms[:, a:b]).reshape(-1, b - a)
            found = products @ second[..., a:b].reshape(-1, b - a).T
            found = found.reshape(p + 1, p + 1, n_moves, n_moves)
            # A hazard moves with a coefficient as it does with the logarithm of its rate.
            factor = np.vstack(
                [np.tile(self.passes.rates[:, block.cell[a]], (p, 1)), np.ones(n_moves)]
            )
            found *= factor[:, None, :, None] * factor[:, None]
            plain = (products @ first[:, a:b].T).reshape(p + 1, p + 1, n_moves)
            plain[:p, :p] *= factor[0]
            plain[p, p] = 0
            found[..., moves, moves] += plain
            if self.passes.formulas:
                own = slice(a, b)
                found = self._with_slopes(
                    found, weight, own, first[:, own], second[..., own], factor
                )
            slots = self._slots(block.cell[a])
            half[np.ix_(slots, slots)] += found.swapaxes(1, 2).reshape(len(slots), -1) / 2
        if n_extras := len(self.passes.in_extras):
            found = self.passes.found.bend(self.passes.reached * self.passes.later, weight)
            half[:n_extras, :n_extras] += (
                found - (weight * self.passes.in_extras) @ self.passes.in_extras.T
            ) / 2

    def _with_slopes(
        self,
        found: Floats,
        weight: Floats,
        own: slice,
        first: Floats,
        second: Floats,
        factor: Floats,
    ) -> Floats:
        """Add the slopes to one cell's second derivatives, which are by two terms and two moves.

        A slope is like a coefficient whose term is the transition's own mean of x.
        """
        (p, n_moves), rates = (
            self.passes.coef.T.shape,
            self.passes.rates[:, self.passes.block.cell[own.start]],
        )
        mean, variance = self.passes.warped.mean[:, own], self.passes.warped.variance[:, own]
        plain = first[:, None] * np.eye(n_moves)[..., None]
        tilted = (second * rates[:, None, None] + plain) * (weight[own] * mean)[:, None]
        across = np.einsum(
            "hgn,an->ahg", tilted, np.vstack([self.passes.Z[:, own], np.ones(len(mean.T))])
        )
        within = np.einsum("hgn,gn->hg", tilted, mean) * rates
        within += np.diag((first * variance) @ weight[own] * rates)
        found = np.insert(np.insert(found, p, 0, axis=0), p, 0, axis=1)
        others = np.append(np.arange(p), p + 1)
        found[p, others] = across * factor[:, None]
        found[others, p], found[p, p] = found[p, others].swapaxes(1, 2), within
        return found

    def _in_slots(self, values: Floats, own: Ints) -> Floats:
        """From derivatives by hazard, state and segment, to those by segment, state and slot."""
        hazard = self.passes.hazard[:, own]
        of_slopes = [self.passes.warped.mean[None, :, own] * hazard] if self.passes.formulas else []
        factors = np.concatenate(
            [self.passes.Z[:, None, own] * hazard, *of_slopes, self.passes.exposure[None, :, own]]
        )
        found = np.multiply(values.T[:, :, None], factors.transpose(2, 0, 1)[:, None], order="C")
        return found.reshape(len(own), values.shape[1], -1)

    def _add_between(self, half: Floats, slopes: Slopes, weight: Floats) -> None:
        """The covariances of each segment's scores with those of the later ones in its chain.

        `carried` holds the derivatives of each chain's forward chances, less their mean.
        """
        block, n_extras, n_moves = (
            self.passes.block,
            len(self.passes.in_extras),
            len(self.passes.coef),
        )
        longer = (np.bincount(block.chain) > 1) | bool(n_extras)
        place, fixed = (longer.cumsum() - 1)[block.chain], n_extras + n_moves * self.passes.n_terms
        carried = np.zeros((longer.sum(), len(self.passes.before), len(half)))
        ahead = slopes.ahead - (slopes.gain - slopes.cost)[:, None] * self.passes.reached
        kept = self.passes.finding / self.passes.scale
        for step in block.steps:
            slots, first = self._slots(step.cell), step.span.start
            stop = slots[-1] + 1
            if len(own := first + step.follow):
                behind = self._in_slots(slopes.behind[..., own] * weight[own], own)
                earlier = carried[place[own], :, :stop].reshape(-1, stop)
                half[:stop, slots] += earlier.T @ behind.reshape(len(earlier), -1)
            own = np.arange(first, step.span.stop) if n_extras else first + step.precede
            if not len(own):
                continue
            now = (
                np.ascontiguousarray(self.passes.matrices[..., own].T)
                @ carried[place[own], :, :stop]
            )
            new = self._in_slots(ahead[..., own], own)
            now[..., n_extras:fixed] += new[..., :-n_moves]
            now[..., -n_moves:] += new[..., -n_moves:]
            if n_extras:
                changes = self.passes.found.slopes[..., own]
                behind = (changes * (weight[own] * self.passes.later[:, own])).T.reshape(
                    -1, n_extras
                )
                half[:stop, :n_extras] += now.reshape(-1, stop).T @ behind
            now *= kept[:, own].T[..., None]
            if n_extras:
                changes = (
                    changes - self.passes.in_extras[:, None, own] * self.passes.finding[:, own]
                )
                now[..., :n_extras] += (
                    changes * (self.passes.reached[:, own] / self.passes.scale[own])
                ).T
            carried[place[own], :, :stop] = now
