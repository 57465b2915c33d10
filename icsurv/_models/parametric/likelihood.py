"""Likelihood of interval-censored times under log T = μ + Z'θ + σ W.

The solver's increments are each stratum's μ, and then each one's log σ unless that is fixed at 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.events import EventTerms
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.parametric.distributions import Distribution
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class End:
    """The log `time` at which some `rows` enter, were last event-free, or had their event."""

    rows: Ints | slice
    time: Floats


@dataclass(frozen=True)
class ParametricLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``, with the densities those of log time.

    Rows are in the `order`: censored events, then exact events, then the rest. `Z` is transposed.
    """

    bounded: ClassVar[bool] = False

    distribution: Distribution
    order: Ints
    Z: Floats
    offset: Floats | float
    stratum: Ints
    weight: Floats
    entry: End
    left: End
    right: End
    exact: End
    n_strata: int
    has_scale: bool
    penalty: Floats

    @classmethod
    def build(
        cls,
        distribution: Distribution,
        y: Target,
        Z: Floats,
        stratum: Ints,
        weight: Floats,
        has_scale: bool,
        penalty: Floats,
    ) -> "ParametricLikelihood":
        kind = np.where(np.isinf(y["right"]), 2, y["left"] == y["right"]).astype(np.int8)
        order, (n_censored, n_events, _) = (
            np.argsort(kind, kind="stable"),
            np.bincount(kind, minlength=3).cumsum(),
        )
        y = y.take(order)

        def end(field: str, rows: Ints | slice) -> End:
            return End(rows, np.log(y[field][rows]))

        return cls(
            distribution=distribution,
            order=order,
            Z=Z.T.take(order, 1),
            offset=0.0,
            stratum=stratum[order],
            weight=weight[order],
            entry=end("entry", np.flatnonzero(y["entry"])),
            left=end("left", np.flatnonzero(y["left"])),
            right=end("right", slice(n_censored)),
            exact=end("right", slice(n_censored, n_events)),
            n_strata=int(stratum.max()) + 1,
            has_scale=has_scale,
            penalty=penalty,
        )

    @cached_property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def usable(self) -> Bools:
        """A larger σ brings every probability away from 0 and 1."""
        return np.arange(self.n_strata * (1 + self.has_scale)) >= self.n_strata * self.has_scale

    @property
    def anchors(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    def at(self, coef: Floats, increments: Floats) -> "ParametricPoint":
        return ParametricPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["ParametricLikelihood", float]:
        held = replace(self, Z=self.Z[:0], offset=coef @ self.Z, penalty=np.zeros((0, 0)))
        return held, -float(coef @ self.penalty @ coef) / 2


class ParametricPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(self, model: ParametricLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        k, weight = model.n_strata, model.weight
        location = increments[:k][model.stratum] + coef @ model.Z + model.offset
        self._precision = (
            np.exp(-increments[k:])[model.stratum] if model.has_scale else np.ones(len(weight))
        )
        self._ends = []
        for end in (model.entry, model.left, model.right, model.exact):
            z = (end.time - location[end.rows]) * self._precision[end.rows]
            self._ends.append((end.rows, z, *model.distribution(z)))
        entry, left, right, exact = self._ends
        lived = np.zeros(len(weight))
        lived[left[0]] = left[2]
        self._terms = EventTerms(right[2] - lived[right[0]], weight[right[0]], len(right[1]))
        density = weight[exact[0]] @ np.log(exact[3] * self._precision[exact[0]])
        lived[entry[0]] -= entry[2]  # row by row, or an outlier's hazard would swamp the sum
        hazard = weight @ lived
        self.value = self._terms.value + float(density - hazard - coef @ model.penalty @ coef / 2)

    @cached_property
    def _derivatives(self) -> Floats:
        """Of each row's term: in its location and log scale, and then in their three pairs."""
        weight, (entry, left, right, exact) = self._model.weight, self._ends

        def chain(
            rows: Ints | slice, z: Floats, first: Floats | float, second: Floats | float
        ) -> Floats:
            precision, mixed = self._precision[rows], second * z + first
            return np.array(
                [
                    -first * precision,
                    -first * z,
                    second * precision**2,
                    mixed * precision,
                    mixed * z,
                ]
            )

        def of_hazard(end: tuple) -> Floats:
            rows, z, _, hazard, slope, _ = end
            return chain(rows, z, hazard, hazard * slope)

        total = np.zeros((5, len(weight)))
        total[:, left[0]] = -of_hazard(left)
        growth = of_hazard(right) + total[:, right[0]]
        total[:, entry[0]] += of_hazard(entry)
        total[:, exact[0]] += chain(exact[0], exact[1], *exact[4:])
        total[1, exact[0]] -= 1
        total *= weight
        total[:, right[0]] += self._terms.slope * growth
        bent = self._terms.bend() * growth[:2]
        total[2:, right[0]] -= [bent[0] * growth[0], bent[0] * growth[1], bent[1] * growth[1]]
        return total

    def _by_stratum(self, values: Floats) -> Floats:
        """Add up the last axis."""
        model = self._model
        if model.n_strata == 1:
            return values.sum(axis=-1, keepdims=True)
        return (pooling(model.stratum, model.n_strata) @ values.T).T

    @cached_property
    def coef_gradient(self) -> Floats:
        return self._model.Z @ self._derivatives[0] - self._model.penalty @ self.coef

    @property
    def cost(self) -> Floats:
        return np.full(len(self.increments), self._model.total_weight)

    @cached_property
    def gain(self) -> Floats:
        return self.cost + self._by_stratum(self._derivatives[:2]).ravel()[: len(self.increments)]

    def scores(self) -> Scores:
        model, n = self._model, len(self._model.order)
        coef = np.empty((n, len(self.coef)))
        coef[model.order] = (model.Z * self._derivatives[0]).T
        place = pooling(model.order, n)
        parts = [
            place @ pooling(model.stratum, model.n_strata, own).T
            for own in self._derivatives[: 1 + model.has_scale]
        ]
        return Scores(coef, sparse.hstack(parts, format="csr"), np.asarray)

    def curvature(self, cells: Bools) -> DenseCurvature:
        model, second, size = self._model, -self._derivatives[2:], len(cells)
        in_location = model.Z * second[0]
        cross = np.vstack([self._by_stratum(own).T for own in (in_location, model.Z * second[1])])
        first, mixed, last = map(np.diag, self._by_stratum(second))
        block = np.block([[first, mixed], [mixed, last]])
        return DenseCurvature(
            model.penalty + in_location @ model.Z.T, cross[:size], block[:size, :size], cells
        )
