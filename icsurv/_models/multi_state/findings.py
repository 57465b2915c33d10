"""The chance of what each segment of a block found, from each true state, and its derivatives.

An estimated chance is ``odds / (1 + Σ odds)`` of what the fixed ones leave, where
``odds = root² exp(β'w)``: a multinomial logit, as in Jackson et al. (2003).

The derivatives are in the observation's parameters: any effects on the odds, and then the roots.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from icsurv._likelihoods.scores import pooling
from icsurv._typing import Bools, Floats, Ints

# Odds beyond the exponential of this are as good as certain, and their products stay finite.
_MOST_LOG_ODDS = 100


class Found(Protocol):
    @property
    def value(self) -> Floats:
        """By state and segment."""

    @property
    def slopes(self) -> Floats:
        """By parameter, state and segment."""

    def bend(self, chances: Floats, weight: Floats) -> Floats:
        """The sum of the second derivatives, times `chances` by state and a `weight` by segment."""


@dataclass(frozen=True)
class FoundAlike:
    """With the same chances for everyone. The `tables` have a column for each kind of finding."""

    tables: tuple[Floats, Floats, Floats]
    seen: Ints

    @property
    def value(self) -> Floats:
        return self.tables[0].take(self.seen, axis=1)

    @cached_property
    def slopes(self) -> Floats:
        return self.tables[1].take(self.seen, axis=2)

    def bend(self, chances: Floats, weight: Floats) -> Floats:
        by_finding = pooling(self.seen, self.tables[0].shape[1], weight) @ chances.T
        return np.einsum("xysc,cs->xy", self.tables[2], by_finding)


@dataclass(frozen=True)
class OddsEffects:
    """Each effect multiplies the odds of one estimated probability, its `entry`, by exp(βw).

    `W` has a row for each row of the data, and w is in its column `term`. As with the roots,
    ``β = start + parameter``. If the effects `may_run` to infinity, the roots of their entries are
    ``start exp(parameter)`` instead. The way there is then straight, and the search levels off.
    """

    W: Floats
    entry: Ints
    term: Ints
    start: Floats
    may_run: bool = False

    def take(self, rows: Ints) -> Self:
        return replace(self, W=self.W[rows])

    def is_logged(self, n_entries: int) -> Bools:
        """Mark the entries whose roots move on the scale of logarithms."""
        return (np.bincount(self.entry, minlength=n_entries) > 0) & self.may_run

    def roots(self, start: Floats, parameters: Floats) -> Floats:
        """From the roots' own start and parameters."""
        growth = np.exp(parameters.clip(-_MOST_LOG_ODDS / 2, _MOST_LOG_ODDS / 2))
        return np.where(self.is_logged(len(start)), start * growth, start + parameters)

    def factors(self, parameters: Floats, n_entries: int) -> Floats:
        """Those on the odds, by entry and row."""
        coef = np.zeros((n_entries, self.W.shape[1]))
        coef[self.entry, self.term] = self.start + parameters
        return np.exp((coef @ self.W.T).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))


@dataclass(frozen=True)
class Shares:
    """The estimated probabilities at some rows, as shares of what the fixed ones leave.

    Entry f has the odds ``roots[f]² factors[f]``, and competes with its `rivals`, itself included.
    """

    roots: Floats
    factors: Floats
    rivals: Bools

    @cached_property
    def odds(self) -> Floats:
        return self.roots[:, None] ** 2 * self.factors

    @cached_property
    def total(self) -> Floats:
        return 1 + self.rivals @ self.odds

    @cached_property
    def value(self) -> Floats:
        return self.odds / self.total


@dataclass(frozen=True)
class FoundByRow:
    """With covariates. A finding's chance is its `base`, plus each share times its `contrasts`."""

    base: Floats
    contrasts: Floats
    shares: Shares
    effects: OddsEffects

    @property
    def value(self) -> Floats:
        return (self.base + np.einsum("fn,fsn->sn", self.shares.value, self.contrasts)).clip(0)

    @cached_property
    def _in_odds(self) -> Floats:
        shares = self.shares
        mean = np.tensordot(shares.rivals, shares.value[:, None] * self.contrasts, 1)
        return (self.contrasts - mean) / shares.total[:, None]

    @cached_property
    def _entry(self) -> Ints:
        """That of each parameter."""
        return np.append(self.effects.entry, np.arange(len(self.shares.roots)))

    @cached_property
    def _terms(self) -> Floats:
        return self.effects.W.T[self.effects.term]

    @cached_property
    def _is_logged(self) -> Bools:
        return self.effects.is_logged(len(self.shares.roots))[:, None]

    @cached_property
    def _odds_slopes(self) -> Floats:
        """The slope of each parameter's own odds."""
        shares = self.shares
        in_roots = 2 * np.where(
            self._is_logged, shares.odds, shares.roots[:, None] * shares.factors
        )
        return np.vstack([shares.odds[self.effects.entry] * self._terms, in_roots])

    @cached_property
    def slopes(self) -> Floats:
        return self._in_odds[self._entry] * self._odds_slopes[:, None]

    def bend(self, chances: Floats, weight: Floats) -> Floats:
        shares, entry, n_effects = self.shares, self._entry, len(self._terms)
        pull = np.einsum("fsn,sn->fn", self._in_odds, chances) * weight
        pulled = pull[entry] * self._odds_slopes
        # The shares bend in the odds of rivals.
        half = (pulled / shares.total[entry]) @ self._odds_slopes.T
        bend = -(half + half.T) * shares.rivals[np.ix_(entry, entry)]
        # The odds bend in their own parameters. An effect multiplies any slope by its term.
        in_roots = (pull * np.where(self._is_logged, 4 * shares.odds, 2 * shares.factors)).sum(
            axis=1
        )
        own = np.diag(np.append(np.zeros(n_effects), in_roots))
        own[:, :n_effects] = pulled @ self._terms.T
        own[:n_effects, n_effects:] = own[n_effects:, :n_effects].T
        return bend + own * (entry[:, None] == entry)
