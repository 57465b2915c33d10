"""A likelihood whose increments follow a few free parameters, of a spline or a formula.

It is ``l(θ, scale exp(B c)) - c' diag(precision) c / 2``, for a plain log-likelihood l and a basis
B: a penalised spline for the logarithm of the hazard (O'Sullivan 1988).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from icsurv._baselines.formulas import Formula, Warped
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Warp:
    """A curve with a `formula`, whose increments in some `cells` lie between the `knots`.

    Its slope, times the formula's spread, is the entry of c in some `column`.
    """

    formula: Formula
    cells: Ints
    knots: Floats
    column: int

    def at(self, c: Floats) -> Warped:
        """The factor on each increment, and the derivatives of its logarithm in that entry."""
        spread = self.formula.spread
        found = self.formula.over(self.knots[:-1], self.knots[1:], c[self.column] / spread)
        return Warped(
            found.length / np.diff(self.knots), found.mean / spread, found.variance / spread**2
        )


@dataclass(frozen=True)
class Smoothed:
    """The `whole` likelihood at ``scale * exp(loading @ c)``, less ``precision @ c**2 / 2``.

    `loading` may be sparse. `usable` marks the entries of c that are the levels of the curves.
    The negative entries of ``hinges @ c`` are penalised by half their squares too. The `warps`
    multiply some of the increments. A search may `resume` from a point under another precision.
    """

    bounded: ClassVar[bool] = False

    whole: Any
    scale: Floats
    loading: Any
    precision: Floats
    hinges: Floats
    usable: Bools
    warps: tuple[Warp, ...] = ()
    _start: list["SmoothedPoint"] = field(default_factory=list, init=False, compare=False)

    @property
    def total_weight(self) -> float:
        return self.whole.total_weight

    @property
    def is_dear(self) -> bool:
        return getattr(self.whole, "is_dear", False)

    @property
    def anchors(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    def at(self, coef: Floats, increments: Floats) -> "SmoothedPoint":
        start = self._start.pop() if self._start else None
        is_known = start is not None and coef is start.coef and increments is start.increments
        return SmoothedPoint(self, coef, increments, start.whole if start and is_known else None)

    def resume(self, point: "SmoothedPoint") -> None:
        """If the next call of `at` is for that point, it keeps the work on the plain likelihood."""
        self._start[:] = [point]

    def profile(self, coef: Floats) -> tuple["Smoothed", float]:
        held, constant = self.whole.profile(coef)
        return replace(self, whole=held), constant


class SmoothedPoint:
    """`whole` is the point of the plain likelihood, and `increments` is c.

    `unwarped` holds the plain increments as they would be if no formula had a slope.
    """

    def __init__(
        self, model: Smoothed, coef: Floats, increments: Floats, whole: Any = None
    ) -> None:
        # Past a curve's data nothing holds it down, and it must stay finite.
        self.unwarped: Floats = model.scale * np.exp(np.minimum(model.loading @ increments, 600))
        self._warped = [(warp, warp.at(increments)) for warp in model.warps]
        rates = self.unwarped.copy()
        for warp, factor in self._warped:
            rates[warp.cells] *= factor.length
        if whole is None:
            whole = model.whole.at(coef, rates)
        self.coef, self.increments, self.whole, self._model = whole.coef, increments, whole, model
        self._below = np.minimum(model.hinges @ increments, 0)
        penalty = model.precision @ increments**2 + self._below @ self._below
        self.value: float = whole.value - float(penalty) / 2

    @property
    def coef_gradient(self) -> Floats:
        return self.whole.coef_gradient

    @property
    def slopes(self) -> Floats:
        """Those of the formulas."""
        return self._to_slopes @ self.increments

    @property
    def _to_slopes(self) -> Floats:
        matrix = np.zeros((len(self._warped), len(self.increments)))
        for row, warp in zip(matrix, self._model.warps, strict=True):
            row[warp.column] = 1 / warp.formula.spread
        return matrix

    def to_estimates(self, moves: Floats, chosen: Ints) -> Floats:
        """From moves of c, in columns, to those of some `unwarped` increments and the `slopes`."""
        in_logs = self._model.loading[chosen] @ moves
        return np.vstack([self.unwarped[chosen, None] * in_logs, self._to_slopes @ moves])

    @cached_property
    def _loading(self) -> Any:
        """The derivatives of the logarithms of the plain increments in c."""
        loading = self._model.loading
        if not self._warped:
            return loading
        parts = [
            (factor.mean, warp.cells, np.full(len(warp.cells), warp.column))
            for warp, factor in self._warped
        ]
        means, *places = (np.concatenate(own) for own in zip(*parts, strict=True))
        return loading + sparse.csr_array((means, places), loading.shape)

    @cached_property
    def _in_logs(self) -> Floats:
        return self.whole.increments * (self.whole.gain - self.whole.cost)

    @cached_property
    def gradient(self) -> Floats:
        model = self._model
        penalty = model.precision * self.increments + self._below @ model.hinges
        return self._loading.T @ self._in_logs - penalty

    @cached_property
    def cost(self) -> Floats:
        n = self._model.total_weight
        return np.sqrt(n * (n + self._model.precision))

    @property
    def gain(self) -> Floats:
        return self.cost + self.gradient

    @cached_property
    def jacobian(self) -> Any:
        """The derivatives of the plain increments in c."""
        return self._loading * self.whole.increments[:, None]

    def scores(self) -> Scores:
        scores = self.whole.scores()
        if self._warped:  # c is far shorter than the terms
            moves = self.jacobian @ np.eye(len(self.increments))
            return Scores(scores.coef, scores.terms @ scores.to_terms(moves), np.asarray)
        return replace(scores, to_terms=lambda moves: scores.to_terms(self.jacobian @ moves))

    @cached_property
    def unpenalised(self) -> DenseCurvature:
        """The curvature without the `precision`."""
        model = self._model
        cells = model.scale > 0
        whole, loading = self.whole.curvature(cells), self._loading[cells]
        rates, in_logs = self.whole.increments[cells], self._in_logs[cells]
        if self._warped:  # whose many pieces rule out the dense block
            moves = (loading @ axis for axis in np.eye(loading.shape[1]))
            block = np.array(
                [loading.T @ (rates * whole.dot(rates * own) - in_logs * own) for own in moves]
            )
            block = (block + block.T) / 2
        else:
            block = whole.dense() * rates * rates[:, None] - np.diag(in_logs)
            block = loading.T @ block @ loading
        for warp, factor in self._warped:
            block[warp.column, warp.column] -= self._in_logs[warp.cells] @ factor.variance
        cross = loading.T @ (whole.cross * rates[:, None])
        bent = model.hinges[self._below < 0]
        return DenseCurvature(
            whole.top, cross, block + bent.T @ bent, np.ones(len(cross), dtype=bool)
        )

    def curvature(self, cells: Bools) -> DenseCurvature:
        plain = self.unpenalised
        return replace(plain, block=plain.block + np.diag(self._model.precision))
