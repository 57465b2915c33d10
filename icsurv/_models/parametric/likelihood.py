"""Likelihood of interval-censored times under log T = μ + Z'θ + σ W.

With H the cumulative hazard of W at (log t - μ - Z'θ) / σ, a row contributes H(entry) - H(left).
An event adds log(1 - exp(H(left) - H(right))), or the log hazard if its time is exact (Kalbfleisch
and Prentice, 2002, The Statistical Analysis of Failure Time Data, chapter 3).

The solver's increments are each stratum's μ, and then each one's log σ unless that is fixed at 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.events import EventTerms
from icsurv._likelihoods.row_hazards import AveragedTerms, Averages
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
    total_weight: float
    n_censored: int
    n_events: int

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
            total_weight=float(weight.sum()),
            n_censored=int(n_censored),
            n_events=int(n_events),
        )

    @property
    def event_weight(self) -> Floats:
        return self.weight[: self.n_events]

    @property
    def usable(self) -> Bools:
        """A larger σ brings every probability away from 0 and 1."""
        return np.arange(self.n_strata * (1 + self.has_scale)) >= self.n_strata * self.has_scale

    @property
    def anchors(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    def at(self, coef: Floats, increments: Floats) -> "ParametricPoint":
        return ParametricPoint(ParametricHazards(self, coef, increments))

    def profile(self, coef: Floats) -> tuple["ParametricLikelihood", float]:
        held = replace(self, Z=self.Z[:0], offset=coef @ self.Z, penalty=np.zeros((0, 0)))
        return held, -float(coef @ self.penalty @ coef) / 2

    def hazards(self, coef: Floats, increments: Floats) -> "ParametricHazards":
        return ParametricHazards(
            replace(self, penalty=np.zeros((len(coef),) * 2)), coef, increments
        )

    def scaled(self, factor: Floats, penalty: Floats) -> "ParametricLikelihood":
        return replace(self, weight=self.weight * factor[self.order], penalty=penalty)


class ParametricHazards:
    """The hazard that each row lived through, that of its event, and their derivatives.

    Those are in the row's location and log scale, and then in their three pairs.
    """

    def __init__(self, model: ParametricLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self.model = coef, increments, model
        k, n = model.n_strata, len(model.weight)
        location = increments[:k][model.stratum] + coef @ model.Z + model.offset
        self._precision = np.exp(-increments[k:])[model.stratum] if model.has_scale else np.ones(n)
        self._ends = []
        for end in (model.entry, model.left, model.right, model.exact):
            z = (end.time - location[end.rows]) * self._precision[end.rows]
            self._ends.append((end.rows, z, *model.distribution(z)))
        entry, left, right, exact = self._ends
        self.lived = np.zeros(n)
        self.lived[left[0]] = left[2]
        self.within = right[2] - self.lived[right[0]]
        self.exact = exact[3] * self._precision[exact[0]]
        self.lived[entry[0]] -= entry[2]  # row by row, or an outlier's hazard would swamp the sum

    def _chain(
        self, rows: Ints | slice, z: Floats, first: Floats | float, second: Floats | float
    ) -> Floats:
        """From the two derivatives of a function of z."""
        precision, mixed = self._precision[rows], second * z + first
        return np.array(
            [-first * precision, -first * z, second * precision**2, mixed * precision, mixed * z]
        )

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Of `lived`, of `within`, and of the logarithm of `exact`."""
        (entry, left, right, exact), lived = self._ends, np.zeros((5, len(self.lived)))
        of_entry, of_left, of_right = (
            self._chain(rows, z, hazard, hazard * slope)
            for rows, z, _, hazard, slope, _ in (entry, left, right)
        )
        lived[:, left[0]] = of_left
        of_right -= lived[:, right[0]]
        lived[:, entry[0]] -= of_entry
        of_exact = self._chain(exact[0], exact[1], *exact[4:])
        of_exact[1] -= 1
        return lived, of_right, of_exact

    @cached_property
    def shared_derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The `derivatives`, kept for the several points that a frailty needs."""
        return self.derivatives()

    @property
    def row_exposure(self) -> Floats:
        return self.model.weight * self.lived

    @property
    def event_hazard(self) -> Floats:
        return np.append(self.within, self.exact)

    def hazard_gradients(self) -> tuple[Scores, Scores]:
        lived, within, exact = (part[:2] for part in self.shared_derivatives)
        events = np.hstack([within / self.within, exact])
        return self.as_scores(lived * self.model.weight), self.as_scores(events)

    def as_scores(self, slopes: Floats) -> Scores:
        """From the derivatives of the first rows in their location and log scale."""
        model, n, k = self.model, slopes.shape[1], 1 + self.model.has_scale
        places = model.stratum[:n] + model.n_strata * np.arange(k)[:, None]
        parts = slopes[:k].T.ravel(), places.T.ravel(), np.arange(0, n * k + 1, k)
        terms = sparse.csr_array(parts, (n, len(self.increments)))
        return Scores((model.Z[:, :n] * slopes[0]).T, terms, np.asarray)

    def averaged(self, averages: Averages) -> "ParametricPoint":
        return ParametricPoint(self, averages)


class ParametricPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(self, hazards: ParametricHazards, averages: Averages | None = None) -> None:
        self.coef, self.increments, self._model = hazards.coef, hazards.increments, hazards.model
        self._hazards, self._averages = hazards, averages
        model, d = hazards.model, hazards.within
        self._terms = (
            EventTerms(d, model.weight[: len(d)], len(d))
            if averages is None
            else AveragedTerms(d, averages)
        )
        rest = model.weight[model.exact.rows] @ np.log(hazards.exact) - model.weight @ hazards.lived
        self.value = self._terms.value + float(rest - self.coef @ model.penalty @ self.coef / 2)

    @cached_property
    def _derivatives(self) -> Floats:
        """Of each row's term: in its location and log scale, and then in their three pairs."""
        model, averages = self._model, self._averages
        censored, exact = model.right.rows, model.exact.rows
        if averages is None:
            total, growth, density = self._hazards.derivatives()
            total *= -model.weight
            total[:, exact] += density * model.weight[exact]
        else:
            lived, growth, density = self._hazards.shared_derivatives
            total = lived * -(model.weight * averages.frailty)
            total[:, exact] += density * averages.slope[exact]
        total[:, censored] += self._terms.slope * growth
        bent = self._terms.bend() * growth[:2]
        total[2:, censored] -= [bent[0] * growth[0], bent[0] * growth[1], bent[1] * growth[1]]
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
        order = self._model.order
        return self._hazards.as_scores(self._derivatives).pooled(order, len(order))

    def curvature(self, cells: Bools) -> DenseCurvature:
        model, second, size = self._model, -self._derivatives[2:], len(cells)
        in_location = model.Z * second[0]
        cross = np.vstack([self._by_stratum(own).T for own in (in_location, model.Z * second[1])])
        first, mixed, last = map(np.diag, self._by_stratum(second))
        block = np.block([[first, mixed], [mixed, last]])
        return DenseCurvature(
            model.penalty + in_location @ model.Z.T, cross[:size], block[:size, :size], cells
        )
