"""Likelihood of interval-censored times under the cumulative hazard Λ(t) + β'Z(t).

The terms are those of `IntervalLikelihood`, but s and d are linear in β and the increments
together, so it is jointly concave. It is -inf where some d is not positive.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from icsurv._likelihoods.curvature import StretchCurvature
from icsurv._likelihoods.events import EventTerms
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._likelihoods.stretches import tail_sums
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class AdditiveLikelihood:
    """The log-likelihood less ``β' penalty β / 2``. `baseline` is that of Λ alone.

    `lived` is the growth of Z over each stretch lived through, and `survived` its weighted total.
    `failed` is its growth over each event's stretch, with one column per event.
    """

    bounded: ClassVar[bool] = True

    baseline: IntervalLikelihood
    lived: Floats
    survived: Floats
    failed: Floats
    offset: Floats
    cost: Floats
    penalty: Floats

    @classmethod
    def build(
        cls, baseline: IntervalLikelihood, Z: Floats, penalty: Floats
    ) -> "AdditiveLikelihood":
        """`Z` holds each subject's growth over its two stretches, with shape (n, 2, n_coef)."""
        events = baseline.order[: len(baseline.weight)]
        return cls(
            baseline=baseline,
            lived=Z[:, 0],
            survived=baseline.exposure @ Z[baseline.order, 0],
            failed=np.ascontiguousarray(Z[events, 1].T),
            offset=np.zeros(len(events)),
            cost=baseline.survived.spread(baseline.exposure),
            penalty=penalty,
        )

    @property
    def total_weight(self) -> float:
        return self.baseline.total_weight

    @property
    def usable(self) -> Bools:
        return self.baseline.usable

    @property
    def anchors(self) -> Ints:
        return self.baseline.anchors

    def at(self, coef: Floats, increments: Floats) -> "AdditivePoint":
        return AdditivePoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["AdditiveLikelihood", float]:
        held = replace(
            self,
            lived=self.lived[:, :0],
            survived=self.survived[:0],
            failed=self.failed[:0],
            offset=coef @ self.failed,
            penalty=np.zeros((0, 0)),
        )
        return held, -float(coef @ self.survived + coef @ self.penalty @ coef / 2)


class AdditivePoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(self, model: AdditiveLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self.cost, self._model = coef, increments, model.cost, model
        baseline = model.baseline
        d = baseline.failed.dot(increments) + coef @ model.failed + model.offset
        self._terms = EventTerms(d, baseline.weight, baseline.n_censored)
        hazard = model.cost @ increments + coef @ model.survived
        self.value = self._terms.value - float(hazard + coef @ model.penalty @ coef / 2)

    @cached_property
    def coef_gradient(self) -> Floats:
        model = self._model
        return model.failed @ self._terms.slope - model.survived - model.penalty @ self.coef

    @cached_property
    def gain(self) -> Floats:
        return self._model.baseline.failed.spread(self._terms.slope)

    def scores(self) -> Scores:
        model, alone = self._model, self._model.baseline
        n = len(alone.order)
        lived = pooling(alone.order, n, alone.exposure)
        failed = pooling(alone.order[: len(alone.weight)], n, self._terms.slope)
        return Scores(
            failed @ model.failed.T - lived @ model.lived[alone.order],
            failed @ alone.failed.matrix - lived @ alone.survived.matrix,
            alone.survived.levels,
        )

    def curvature(self, cells: Bools) -> StretchCurvature:
        model, keep, bend = self._model, cells.copy(), self._terms.bend()
        keep[model.anchors] = True
        failed, bent = model.baseline.failed.restrict(keep), model.failed * bend
        cross, nodes = np.empty((failed.size, len(self.coef))), keep.nonzero()[0]
        for column, values in enumerate(bent):
            cross[:, column] = np.add.reduceat(model.baseline.failed.scatter(values), nodes)
        top = model.penalty + bent @ model.failed.T
        return _Unbounded(top, tail_sums(cross, failed.anchors), failed, bend)


class _Unbounded(StretchCurvature):
    @property
    def interior(self) -> Bools:
        """None: the covariates can give an event its hazard where the baseline gives none."""
        return np.zeros(len(self.cross), dtype=bool)
