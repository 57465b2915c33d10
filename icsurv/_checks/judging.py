"""The score test of one added parameter, net of the fitted ones.

This is Neyman's C(α) test. The added parameter's slopes are regressed on the fitted ones', and what
is left is summed. Its variance comes from the spread over subjects or clusters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from icsurv._checks.evidence import Departure, Direction, Evidence, totals
from icsurv._inference.sandwich import Units, inverse_root
from icsurv._typing import Floats

# With less than this share of its information left, the fit itself has taken up a direction. One
# that only rises is not centred, so most of it always goes.
_TAKEN_UP = {False: 0.02, True: 1e-3}
_MOST_LEVERAGE = 0.75
# Where more events than this are expected, some are all but sure to be seen.
_MOST_UNSEEN = 5


@dataclass(frozen=True)
class Finding:
    """`size` is about the typical change in a log rate that the data call for."""

    where: str
    pvalue: float
    size: float


@dataclass(frozen=True)
class Judge:
    """Each subject has a `weight`. `known` has the slopes of the parameters to allow for."""

    evidence: Evidence
    weight: Floats
    units: Units
    known: Floats

    @cached_property
    def _information(self) -> Floats:
        return self.weight[self.evidence.subject] * self.evidence.variance

    @cached_property
    def _basis(self) -> Floats:
        """Orthonormal under the information."""
        scale = np.sqrt(self._information @ self.known**2 + self._unseen)
        columns, unseen = self.known[:, scale > 0], self._unseen[scale > 0]
        columns, unseen = columns / scale[scale > 0], unseen / scale[scale > 0] ** 2
        return columns @ inverse_root((columns.T * self._information) @ columns + np.diag(unseen))

    @cached_property
    def _unseen(self) -> Floats:
        """The information on each known parameter that the squares of its slopes may lack.

        Where a rate expects events and has none, the slopes all share one sign, and their squares
        are next to 0. The expected number is then their total, which is 0 for a free parameter.
        That holds only of log rates: the levels, and any known directions beyond the fitted ones.
        """
        evidence = self.evidence
        scores = (self.weight[evidence.subject] * evidence.residual) @ self.known
        scores[: evidence.fitted.shape[1] - evidence.n_levels] = 0
        usual_weight = self.weight.sum() / self.units.copies.sum()
        return np.minimum(np.abs(scores), _MOST_UNSEEN * usual_weight)

    @cached_property
    def _stretching(self) -> Floats:
        """The regression bends towards a subject with leverage, and so shrinks what is left."""
        pull = self._by_subject(self.evidence.variance * (self._basis**2).sum(axis=1))
        return 1 / (1 - np.minimum(pull / self.units.copies, _MOST_LEVERAGE))

    def _by_subject(self, values: Floats) -> Floats:
        return self.weight * totals(self.evidence.subject, values, len(self.weight))

    def findings(self, departures: list[Departure]) -> list[tuple[Departure, Finding]]:
        """Those that can be tested, each with its `strongest` finding."""
        return [(own, found) for own in departures if (found := self.strongest(own))]

    def strongest(self, departure: Departure) -> Finding | None:
        """Its most significant direction, allowing for their number. None if none can be tested."""
        found = [own for own in map(self.test, departure.directions) if own is not None]
        if not found:
            return None
        best = min(found, key=lambda own: (own.pvalue, -own.size))
        return Finding(best.where, min(best.pvalue * len(found), 1), best.size)

    def test(self, direction: Direction) -> Finding | None:
        slope, basis = direction.slope, self._basis
        # The events make up most of the spread, and each fitted parameter uses one up. Halving
        # what is left allows for their unequal sizes.
        spare = (direction.events - basis.shape[1] / len(self.evidence.stretches)) / 2
        net = slope - basis @ (basis.T @ (self._information * slope))
        information = self._information @ net**2
        least = _TAKEN_UP[direction.only_rises] * (self._information @ slope**2)
        if not (information > least and spare >= 1):
            return None
        scores = self._by_subject(net * self.evidence.residual)
        total, (variance, df) = scores.sum(), self._spread(scores)
        if direction.shortfall is not None:
            # Too few events make the spread too small as well, which would count them twice.
            missing = self._by_subject(direction.shortfall) @ (self.weight / self.units.copies)
            variance += max(float(missing), 0.0)
        z, df = total / np.sqrt(max(variance, 1e-300)), min(df, spare)
        pvalue = stdtr(df, -z) if direction.only_rises else 2 * stdtr(df, -abs(z))
        size = abs(total) / np.sqrt(information * direction.events)
        return Finding(direction.where, float(pvalue), float(size))

    def likelihood_ratio(self, direction: Direction, gains: Floats) -> Finding:
        """From each subject's gain in log-likelihood, when a rate of 0 is set free."""
        ratio, (variance, df) = (
            max(2 * float(self.weight @ gains), 0),
            self._spread(self.weight * gains),
        )
        design_effect = max(variance / max(float(self.weight @ gains**2), 1e-300), 1)
        pvalue = stdtr(df, -np.sqrt(ratio / design_effect))
        return Finding(direction.where, float(pvalue), float(np.sqrt(ratio / direction.events)))

    def _spread(self, scores: Floats) -> tuple[float, float]:
        """The variance of their total, and its degrees of freedom."""
        units = self.units
        n = float(units.copies.sum() if units.cluster is None else units.cluster.max() + 1)
        centred = (scores - scores.sum() * self.weight / self.weight.sum()) * self._stretching
        df = max(n - 1, 1)
        return float(units.variance(centred[:, None])[0, 0]) * n / df, df
