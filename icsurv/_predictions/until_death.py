"""The mean count that people have before they die, and what else a fit with deaths predicts.

For a frailty u with the power p, the mean count until death is E[u ∫ exp(-u^p H) dΛ] (Ghosh and Lin
2000, Biometrics 56, 554-562). The integral is exact in each cell in which both curves are straight:
between their knots, and very nearly so on the fine mesh of a formula.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from icsurv._likelihoods.frailty_laws import NO_FRAILTY, Law
from icsurv._predictions.curves import Curves, own_times
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.frailty import Marginal
from icsurv._typing import Bools, Floats, Ints

_STEP = 1e-4


@dataclass(frozen=True)
class Mortality:
    """For some subjects, from a start: `counts` until death, and its `hazards`.

    The curves of both have gradients unless a history was given. That
    may say that some are already `dead`.
    """

    counts: Forecast
    hazards: Forecast
    dead: Bools

    def risks(self, times: Floats) -> Floats:
        """Of death by each time."""
        return np.where(self.dead[:, None], 1, -np.expm1(-self.hazards.curves.at(times)))


@dataclass(frozen=True)
class Dying(Marginal):
    """The cumulative hazard of death, over a frailty whose power and σ end the parameters."""

    def gradients(self, times: Floats) -> Floats:
        more, less = (
            replace(self, law=replace(self.law, power=self.law.power + step)).at(times)
            for step in (_STEP, -_STEP)
        )
        return np.insert(super().gradients(times), -1, (more - less) / (2 * _STEP), axis=-1)


@dataclass(frozen=True)
class UntilDeath(Curves):
    """From the `counts` and the hazards of `deaths` at a frailty of 1, which bend at the `knots`.

    The subjects are alive at `start`, as in `Conditional`. Their frailties follow the `law`, or
    else are `known` then: values and their chances, by subject and node. The parameters are those
    of the counts, those of the deaths, and the power and σ of any frailty.
    """

    counts: Curves
    deaths: Curves
    knots: Floats
    law: Law
    start: Floats
    known: tuple[Floats, Floats] | None = None

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, rows: Ints) -> "UntilDeath":
        return replace(
            self,
            counts=self.counts.take(rows),
            deaths=self.deaths.take(rows),
            start=own_times(self.start, rows),
            known=self.known and (self.known[0][rows], self.known[1][rows]),
        )

    def bends(self) -> Floats:
        return self.counts.bends()

    def at(self, times: Floats) -> Floats:
        found = np.empty((len(self), times.shape[-1]))
        for rows, some in self.batches(self._size(times, len(self.law.nodes()[0]))):
            cells = _Cells.cut(some, own_times(times, rows))
            found[rows] = cells.totals(cells.means(self.law))
        return found

    def gradients(self, times: Floats) -> Floats:
        n_parameters = self.take(np.arange(1)).counts.gradients(self.knots[:1]).shape[-1]
        parts = [
            _Cells.cut(some, own_times(times, rows)).gradients()
            for rows, some in self.batches(self._size(times, n_parameters))
        ]
        return np.concatenate(parts)

    def _size(self, times: Floats, values_each: int) -> int:
        """Every change of a covariate in a batch makes a cell for all its subjects."""
        size = (len(self.knots) + times.shape[-1]) * values_each
        return max(size, 50_000) if len(self.bends()) > len(self.knots) else size


@dataclass(frozen=True)
class _Cells:
    """The time from the start, cut at some `edges`. The times asked for are at their `places`.

    The count has its `growth` in each cell, and death its cumulative `hazard` at each edge.
    """

    curves: UntilDeath
    edges: Floats
    places: Ints
    growth: Floats
    hazard: Floats

    @classmethod
    def cut(cls, curves: UntilDeath, times: Floats) -> "_Cells":
        knots = np.union1d(0, np.append(curves.knots, curves.bends()))
        knots = knots[knots <= times.max(initial=0)]
        edges = np.concatenate([times, np.broadcast_to(knots, (*times.shape[:-1], len(knots)))], -1)
        edges = np.maximum(edges, curves.start)
        places = edges.argsort(axis=-1).argsort(axis=-1)[..., : times.shape[-1]]
        edges = np.sort(edges, axis=-1)
        growth, hazard = np.diff(curves.counts.at(edges)), curves.deaths.at(edges).clip(0, 1e100)
        return cls(curves, edges, np.atleast_2d(places), growth, hazard)

    def totals(self, amounts: Floats) -> Floats:
        """From amounts by subject and cell, and any further axis, to their sums up to the times."""
        sums = np.insert(amounts.cumsum(axis=1), 0, 0, axis=1)
        return sums[np.arange(len(sums))[:, None], self.places]

    def _nodes(self, law: Law) -> tuple[Floats, Floats]:
        """By subject and node: the frailty, and its chance at the start."""
        if self.curves.known is not None:
            return self.curves.known
        return law.nodes()[0][None], law.among_survivors(self.hazard[:, 0])[0]

    def _rates(self, law: Law) -> tuple[Floats, Floats]:
        """By subject, cell and node: the count per unit of growth, and the hazard in the cell."""
        frailty, chances = (own[:, None] for own in self._nodes(law))
        factor, since = law.on_hazard(frailty), self.hazard - self.hazard[:, :1]
        within = factor * np.diff(since)[..., None]
        alive = np.exp(-factor * since[:, :-1, None]) * exprel(-within)
        return chances * frailty * alive, within

    def means(self, law: Law) -> Floats:
        return self.growth * self._rates(law)[0].sum(axis=-1)

    def gradients(self) -> Floats:
        curves, law = self.curves, self.curves.law
        (rates, within), (frailty, chances) = self._rates(law), self._nodes(law)
        factor, rate = law.on_hazard(frailty[0]), rates.sum(axis=-1)
        in_counts = rate[..., None] * np.diff(curves.counts.gradients(self.edges), axis=1)

        # A cell's events lie this far through it on average, which shares out the loss by death.
        steep = within.clip(1e-4, 500)
        at_end = self.growth * ((rates * (1 / steep - 1 / np.expm1(steep))) @ factor)
        at_beginning = self.growth * (rates @ factor) - at_end
        at_start = self.growth * rate * (chances @ factor)[:, None]
        moves = curves.deaths.gradients(self.edges)
        in_deaths = at_start[..., None] * moves[:, :1]
        in_deaths -= at_beginning[..., None] * moves[:, :-1] + at_end[..., None] * moves[:, 1:]

        def slope(power: float, sigma: float) -> Floats:
            more, less = (
                self.means(Law(law.kind, law.sigma + side * sigma, law.power + side * power))
                for side in (1, -1)
            )
            return (more - less)[..., None] / (2 * _STEP)

        parts = [in_counts, in_deaths]
        if law is not NO_FRAILTY:
            parts += [slope(_STEP, 0), slope(0, _STEP)]
        return np.concatenate([self.totals(own) for own in parts], axis=-1)
