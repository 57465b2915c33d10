"""The part of some integrals' log-likelihoods that depends on their frailty z.

An integral whose rows lived through the hazard S in all, with K exact events, and with censored
events that have the hazards d and the weights c, has

    -z S + K log z + Σ c log(1 - exp(-z d)).

This is the shared frailty model of Bellamy et al. (2004, Statistics in Medicine 23, 3607-3621), for
any law of z. Integrals with about as many censored events form a dense batch. Arrays run over the
nodes, then any events, and last the integrals. The *variables* of an integral are S and each log d.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from icsurv._typing import Floats, Ints

# The variables of a batch: its arrays then stay in the cache.
_BATCH = 4000
# Padding that costs less than another batch would.
_FREE_PADDING = 300
# Past this hazard an event is certain, and nothing must overflow.
_CERTAIN = 300.0


@dataclass(frozen=True)
class Batch:
    """A run of `integrals`, with the numbers of their censored `events`, padded with -1.

    `weight` is c, which is 0 for the padding, and `n_exact` is K.
    """

    integrals: slice
    events: Ints
    weight: Floats
    n_exact: Floats


def batches(integral: Ints, weight: Floats, n_exact: Floats) -> Iterator[Batch]:
    """From the integral and weight of each censored event. Later integrals have no fewer events."""
    counts = np.bincount(integral, minlength=len(n_exact))
    before = np.append(0, counts.cumsum())
    events, weight = np.append(integral.argsort(kind="stable"), -1), np.append(weight, 0)
    start = 0
    while start < len(counts):
        widths = counts[start : start + _BATCH]
        sizes, filled = np.arange(1, len(widths) + 1), widths.cumsum()
        fits = (sizes * (widths + 1) <= _BATCH) & (sizes * widths <= 1.1 * filled + _FREE_PADDING)
        run = slice(start, start + max(int(np.append(fits, False).argmin()), 1))
        place = np.arange(counts[run.stop - 1])[:, None]
        chosen = events[np.where(place < counts[run], before[run] + place, -1)]
        yield Batch(run, chosen, weight[chosen], n_exact[run])
        start = run.stop


class BatchAtNodes:
    """A batch whose S is `lived` and whose d is `within`, at the log frailties `logs`."""

    def __init__(self, batch: Batch, lived: Floats, within: Floats, logs: Floats) -> None:
        self.batch, self._lived, self._within = batch, lived, within
        self._frailty = np.exp(logs)
        hazard = self._hazard()
        odds = np.expm1(hazard)
        # The derivative of an event's term in log d, and so in log z.
        self._slope = np.divide(hazard, odds, out=hazard)
        odds /= odds + 1
        self.value = self._over_events(np.log(odds, out=odds))
        self.value += batch.n_exact * logs - self._frailty * lived

    def _hazard(self) -> Floats:
        hazard = self._frailty[:, None] * self._within
        return np.minimum(hazard, _CERTAIN, out=hazard)

    def _over_events(self, values: Floats) -> Floats:
        return np.einsum("qji,ji->qi", values, self.batch.weight)

    def in_log_frailty(self) -> Floats:
        """The derivative at each node."""
        return self._over_events(self._slope) + self.batch.n_exact - self._frailty * self._lived

    def sums(self, factor: Floats) -> tuple[Floats, Floats]:
        """Over the nodes, each times its factor: the frailty, and the events' slopes."""
        frailty = np.einsum("qi,qi->i", factor, self._frailty)
        return frailty, np.einsum("qi,qji->ji", factor, self._slope)

    def bend_sums(self, factors: Floats) -> Floats:
        """The same for the events' bends, as in `Averages`, and for each of several factors."""
        bend = self._hazard()
        bend += self._slope
        bend *= self._slope
        return np.einsum("kqi,qji->kji", factors, bend)

    def deviations(self, chance: Floats) -> Floats:
        """The variables' scores less their means, times the roots of the nodes' chances."""
        scores = np.empty((len(chance), 1 + len(self._within), chance.shape[1]))
        np.negative(self._frailty, out=scores[:, 0])
        np.multiply(self._slope, self.batch.weight, out=scores[:, 1:])
        scores -= np.einsum("qi,qji->ji", chance, scores)
        scores *= np.sqrt(chance)[:, None]
        return scores
