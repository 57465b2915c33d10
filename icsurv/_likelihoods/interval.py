"""Likelihood of interval-censored times under a hazard multiplied by exp(Z'θ).

Let s be a subject's cumulative hazard over the stretch that it lived through, and d that over
the stretch that holds its event. It contributes -s + log(1 - exp(-d)) if the event is
censored, -s + log(d) if it is exact, and -s if there is none. The model is that of Boruvka and
Cook (2015), which holds the proportional hazards of Finkelstein (1986, Biometrics 42, 845-854).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from icsurv._baselines.layout import Layout
from icsurv._likelihoods.curvature import StretchCurvature
from icsurv._likelihoods.events import EventTerms
from icsurv._likelihoods.row_hazards import AveragedTerms, Averages
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._likelihoods.stretches import Stretches, tail_sums
from icsurv._typing import Bools, Floats, Ints

_CACHED_CELLS = 16_000


@dataclass(frozen=True)
class IntervalLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``.

    Rows are in the `order`: censored events, then exact events, then the rest. `Z` is transposed.
    `weight` multiplies a row's term in d, and `exposure` its term in s.
    """

    bounded: ClassVar[bool] = True

    order: Ints
    Z: Floats
    fixed_risk: Floats
    weight: Floats
    exposure: Floats
    penalty: Floats
    survived: Stretches
    failed: Stretches
    n_censored: int
    usable: Bools
    anchors: Ints
    total_weight: float

    @classmethod
    def build(
        cls,
        layout: Layout,
        share: Floats,
        Z: Floats,
        weight: Floats,
        density: Bools,
        penalty: Floats,
    ) -> "IntervalLikelihood":
        censored = layout.event & ~density
        order = _local_order(layout, np.where(density, 1, np.uint16(2) * ~layout.event))
        events = order[: np.count_nonzero(layout.event | density)]

        def stretches(stretch: np.ndarray, rows: Ints) -> Stretches:
            parts = layout.origin.take(rows, -1), stretch.take(rows, -1), share.take(rows, -1)
            return Stretches.between(*parts, layout.anchors, len(layout.usable))

        weight = weight[order]
        return cls(
            order=order,
            Z=Z.T.take(order, 1),
            fixed_risk=np.broadcast_to(1.0, len(order)),
            weight=weight[: len(events)],
            exposure=weight,
            penalty=penalty,
            survived=stretches(layout.survived, order).lean(),
            failed=stretches(layout.failed, events),
            n_censored=int(np.count_nonzero(censored)),
            usable=layout.usable,
            anchors=layout.anchors,
            total_weight=float(weight.sum()),
        )

    @cached_property
    def fixed_cost(self) -> Floats:
        """Without coefficients, the sum of s is linear in the increments."""
        return self.survived.spread(self.exposure * self.fixed_risk)

    def at(self, coef: Floats, increments: Floats) -> "IntervalPoint":
        return IntervalPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["IntervalLikelihood", float]:
        """Hold θ fixed. Return the likelihood of the baseline, and the constant left out."""
        return self.given(coef @ self.Z), -float(coef @ self.penalty @ coef) / 2

    def given(self, predictor: Floats) -> "IntervalLikelihood":
        """The likelihood of the baseline alone. The `predictor` is in the `order`."""
        return replace(self, Z=self.Z[:0], fixed_risk=_risk(predictor), penalty=np.zeros((0, 0)))

    @property
    def event_weight(self) -> Floats:
        return self.weight

    def hazards(self, coef: Floats, increments: Floats) -> "IntervalPoint":
        return replace(self, penalty=np.zeros((len(coef),) * 2)).at(coef, increments)

    def scaled(self, factor: Floats, penalty: Floats) -> "IntervalLikelihood":
        factor = factor[self.order]
        return replace(
            self,
            weight=self.weight * factor[: len(self.weight)],
            exposure=self.exposure * factor,
            penalty=penalty,
        )

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> "IntervalLikelihood":
        Z = np.vstack([self.Z, columns.T.take(self.order, 1)])
        return replace(self.scaled(factor, penalty), Z=Z)


class IntervalPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(
        self,
        model: IntervalLikelihood,
        coef: Floats,
        increments: Floats,
        averages: Averages | None = None,
    ) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self._events = events = slice(model.failed.node.shape[2])
        self._risk = _risk(coef @ model.Z) if len(coef) else model.fixed_risk
        d = self._risk[events] * model.failed.dot(increments)
        self._terms = (
            EventTerms(d, model.weight, model.n_censored)
            if averages is None
            else AveragedTerms(d, averages)
        )
        hazard = self.row_exposure.sum() if len(coef) else model.fixed_cost @ increments
        self.value = self._terms.value - float(hazard + coef @ model.penalty @ coef / 2)

    @property
    def _weighted_risk(self) -> Floats:
        return self._model.exposure * self._risk

    @cached_property
    def residual(self) -> Floats:
        """Minus the derivative of each row's term in its linear predictor."""
        residual = self.row_exposure.copy()
        residual[self._events] -= self._terms.slope * self._terms.d
        return residual

    def row_curvature(self) -> Floats:
        """Minus its second derivative."""
        curvature = self.residual.copy()
        curvature[self._events] += self._terms.bend() * self._terms.d**2
        return curvature

    def row_terms(self) -> Floats:
        terms, order = np.empty(len(self._risk)), self._model.order
        terms[order] = -self.row_exposure
        terms[order[self._events]] += self._terms.each()
        return terms

    @cached_property
    def coef_gradient(self) -> Floats:
        if not len(self.coef):
            return self.coef
        return -(self._model.Z @ self.residual) - self._model.penalty @ self.coef

    @cached_property
    def cost(self) -> Floats:
        if not len(self.coef):
            return self._model.fixed_cost
        return self._model.survived.spread(self._weighted_risk)

    @cached_property
    def gain(self) -> Floats:
        return self._model.failed.spread(self._risk[self._events] * self._terms.slope)

    def scores(self) -> Scores:
        model, exposure = self._model, self.exposure_scores()
        slope, events = self._terms.slope, model.order[self._events]
        coef = np.zeros_like(exposure.coef)
        coef[model.order] = -(model.Z * self.residual).T
        gains = pooling(events, len(coef), self._risk[self._events] * slope) @ model.failed.matrix
        return replace(exposure, coef=coef, terms=gains - exposure.terms)

    def exposure_scores(self) -> Scores:
        """The gradient of each row's weighted s."""
        model = self._model
        coef = np.empty(model.Z.shape[::-1])
        coef[model.order] = (model.Z * self.row_exposure).T
        terms = pooling(model.order, len(coef), self._weighted_risk) @ model.survived.matrix
        return Scores(coef, terms, model.survived.levels, model.anchors)

    @cached_property
    def row_exposure(self) -> Floats:
        """Each row's weighted s."""
        return self._weighted_risk * self._model.survived.dot(self.increments)

    @property
    def event_hazard(self) -> Floats:
        return self._terms.d

    def hazard_gradients(self) -> tuple[Scores, Scores]:
        model, events = self._model, self._events
        lived = model.survived.times(self._weighted_risk)
        failed = model.failed.times(self._risk[events] / self._terms.d)
        return (
            Scores((model.Z * self.row_exposure).T, lived, model.survived.levels, model.anchors),
            Scores(model.Z[:, events].T, failed, model.survived.levels, model.anchors),
        )

    def averaged(self, averages: Averages) -> "IntervalPoint":
        model = replace(self._model, exposure=self._model.exposure * averages.frailty)
        return IntervalPoint(model, self.coef, self.increments, averages)

    def curvature(self, cells: Bools) -> StretchCurvature:
        model, events = self._model, self._events
        keep = cells.copy()
        keep[model.anchors] = True
        failed, nodes = model.failed.restrict(keep), keep.nonzero()[0]
        bend = self._terms.bend()
        top, cross = model.penalty.copy(), np.empty((failed.size, len(self.coef)))
        if len(self.coef):
            top += (model.Z * self.row_curvature()) @ model.Z.T
            mixed = (bend * self._terms.d - self._terms.slope) * self._risk[events]
            exposed, width = self._weighted_risk, max(200_000 // (len(self._risk) + len(keep)), 1)
            for first in range(0, len(self.coef), width):
                z = model.Z[first : first + width]
                at_nodes = model.survived.scatter((z * exposed).T)
                at_nodes += model.failed.scatter((z[:, events] * mixed).T)
                cross[:, first : first + width] = np.add.reduceat(at_nodes, nodes)
        bend *= self._risk[events] ** 2
        return StretchCurvature(top, tail_sums(cross, failed.anchors), failed, bend)


def _local_order(layout: Layout, kind: np.ndarray) -> Ints:
    """The rows by their kind, and then by the tiles of cells in which their intervals end.

    Neighbours so touch cells that are in the cache together. Sixteen bits sort in linear time.
    """
    key, n_cells = kind.astype(np.uint16), len(layout.usable)
    if n_cells > _CACHED_CELLS:
        tiles = ((layout.origin[0] + layout.failed[:, 0]) // (n_cells // 128 + 1)).astype(np.uint16)
        key = key << 14 | tiles[0] << 7 | tiles[1]
    return key.argsort(kind="stable")


def _risk(predictor: Floats) -> Floats:
    # An outlier whose event is already certain must not overflow, even when squared.
    return np.exp(np.minimum(predictor, 300))
