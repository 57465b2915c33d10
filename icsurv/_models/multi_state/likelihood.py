"""What the likelihoods of states share, whichever clock their rates run on.

Each is ``Σ w log L - θ' penalty θ / 2`` over subjects, where L is the chance of a subject's rows
under the rates ``λ_h(t) exp(offset_h + Z'θ_h)`` (Kalbfleisch and Lawless 1985).

The solver's increments are the rates. Its coefficients are followed by the slopes of any formulas,
and then by the observation's own parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from icsurv._baselines.formulas import Formula
from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.exponential import Moves
from icsurv._likelihoods.quadrature import Resolution
from icsurv._likelihoods.scores import Scores
from icsurv._models.multi_state.observation import Observation
from icsurv._solvers.objective import Objective
from icsurv._solvers.restricted import Restricted
from icsurv._typing import Bools, Floats, Ints

_Block = TypeVar("_Block")
# Larger data do without the passes of the value when they come to the derivatives.
MOST_KEPT = 10_000_000
# With this many subjects for each parameter, the scores' products are off by about a tenth.
_MANY_EACH = 300


@dataclass(frozen=True)
class StatesLikelihood(Generic[_Block]):
    """The log-likelihood less ``θ' penalty θ / 2``, on either clock.

    `Z` has a column for each episode of a `subject`, and the coefficients by transition and term
    are ``loading @ θ``. The slopes by stratum and transition are ``to_slopes @ θ``. `piece` is the
    increment of each stratum and piece of the `grid`, which is a rate per `unit` of time. Any
    `offset` is as in `StatesProblem`.

    `cut` gives the blocks for a size of the `resolution`, which only inexact steps have. If it is
    `rough`, the products of the scores stand in for the curvature, at a fraction of the cost. If it
    `keeps_labels`, it is -inf unless each true state is likeliest to be seen as itself. If it
    `is_climbed`, the gradient is wanted at nearly every point.
    """

    bounded: ClassVar[bool] = True

    cut: Callable[[int], list[_Block]]
    resolution: Resolution | None
    moves: Moves
    observation: Observation
    grid: RateGrid
    piece: Ints
    formulas: Mapping[int, Formula]
    to_slopes: Floats
    Z: Floats
    subject: Ints
    loading: Floats
    weight: Floats
    penalty: Floats
    unit: float
    offset: Floats | None = None
    rough: bool = False
    keeps_labels: bool = False
    is_climbed: bool = False

    @property
    def n_parts(self) -> int:
        """The present size of the `resolution`."""
        return self.resolution.size if self.resolution else 0

    @property
    def blocks(self) -> list[_Block]:
        return self.cut(self.n_parts)

    @property
    def resolutions(self) -> tuple[Resolution, ...]:
        return (self.resolution,) if self.resolution else ()

    @property
    def is_dear(self) -> bool:
        """Whether the curvature costs several times as much as the gradient."""
        return not self.rough

    @cached_property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def size(self) -> int:
        return int(self.piece.max()) + 1

    @property
    def usable(self) -> Bools:
        raise NotImplementedError

    @property
    def anchors(self) -> Ints:
        return np.arange(self.size)

    def at(self, coef: Floats, increments: Floats) -> "StatesPoint":
        raise NotImplementedError

    def of_terms(self, stratum: int) -> Floats:
        """By transition and term, how θ gives its coefficient. Any slope is the last term."""
        if not self.formulas:
            return self.loading
        return np.concatenate([self.loading, self.to_slopes[stratum, :, None]], axis=1)

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> Self:
        """For a likelihood whose observation has no parameters."""
        (_, n_terms, n_coef), k = self.loading.shape, columns.shape[1]
        loading = np.pad(self.loading, [(0, 0), (0, k), (0, k)])
        loading[:, n_terms:, n_coef:] = np.eye(k)
        Z = np.vstack([self.Z, columns[self.subject].T])
        return replace(
            self,
            Z=Z,
            loading=loading,
            to_slopes=np.pad(self.to_slopes, [(0, 0), (0, 0), (0, k)]),
            weight=self.weight * factor,
            penalty=penalty,
        )


class StatesPoint:
    """`terms` holds each subject's log-likelihood."""

    def __init__(self, model: StatesLikelihood[Any], coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self._n_coef, self._n_parts = model.loading.shape[2], model.n_parts
        self._finder = model.observation.finder(coef[self._n_coef :])
        self.terms = self._terms()
        self.value = float(model.weight @ self.terms - coef @ model.penalty @ coef / 2)
        if model.keeps_labels and model.observation.margins(coef).min() <= 0:
            self.value = -np.inf

    def __getstate__(self) -> dict[str, object]:
        """A worker sends its point back without the passes, some of which cannot be pickled."""
        return vars(self) | {"_kept": {}}

    @cached_property
    def _blocks(self) -> list[Any]:
        return self._model.cut(self._n_parts)

    def _terms(self) -> Floats:
        raise NotImplementedError

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        """The gradient in θ without the penalty, and the gain and cost of the rates."""
        raise NotImplementedError

    def _hessian(self) -> Floats:
        """In θ and then the rates, without the penalty."""
        raise NotImplementedError

    def scores(self) -> Scores:
        raise NotImplementedError

    def residuals(self) -> Floats:
        """Each subject's expected transitions less its expected cumulative hazards."""
        raise NotImplementedError

    def posteriors(self, possible: Bools) -> Floats:
        """The chances by row and state, given whole histories. Each row leaves some `possible`."""
        raise NotImplementedError

    def by_segment(self, n_fitted: int, factor: float) -> "BySegment":
        """The transitions after the first `n_fitted` have a rate of 0, and count at `factor`."""
        raise NotImplementedError

    def distance(self, other: "StatesPoint") -> float:
        """The root of the weighted sum of the squared differences between their `terms`."""
        with np.errstate(invalid="ignore"):  # where some subject has no chance
            return float(np.sqrt(self._model.weight @ (self.terms - other.terms) ** 2))

    def row_terms(self) -> Floats:
        return self._model.weight * self.terms

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats, Floats]:
        model, (in_coef, gain, cost) = self._model, self._slopes()
        # A state that nobody can be in costs nothing, but the solver divides by the cost.
        floor = 1e-12 * model.total_weight
        return in_coef - model.penalty @ self.coef, gain + floor, cost + floor

    @property
    def coef_gradient(self) -> Floats:
        return self._gradient[0]

    @property
    def gain(self) -> Floats:
        return self._gradient[1]

    @property
    def cost(self) -> Floats:
        return self._gradient[2]

    def _penalised(self, is_rough: bool) -> Floats:
        model, p = self._model, len(self.coef)
        found = self.scores().information(model.weight) if is_rough else -self._hessian()
        found[:p, :p] += model.penalty
        return found

    @cached_property
    def _curvature(self) -> Floats:
        return self._penalised(self._model.rough)

    def curvature(self, cells: Bools) -> DenseCurvature:
        return self._on_cells(self._curvature, cells)

    def guess(self, cells: Bools) -> DenseCurvature | None:
        """In large data that suit the model, the products of the scores are nearly exact."""
        is_large = len(self.terms) >= _MANY_EACH * (len(self.coef) + len(self.increments))
        if not (is_large and self._model.is_climbed):
            return None
        return self._on_cells(self._penalised(True), cells)

    def _on_cells(self, whole: Floats, cells: Bools) -> DenseCurvature:
        p = len(self.coef)
        own = p + np.flatnonzero(cells)
        # A rate may reach 0 unless, like a count's, its slope there is infinite.
        needed = (self.increments * self.gain)[cells] > 0.5 * self._model.weight.min()
        is_pole = whole[own, own] * self.increments[cells] > 0.5 * self.gain[cells]
        return DenseCurvature(
            whole[:p, :p], whole[own, :p], whole[np.ix_(own, own)], needed & is_pole
        )


@dataclass(frozen=True)
class BySegment:
    """Each segment's `subject`, `row` and `cell`, and values by transition and segment.

    `moves` are the expected ones, and `slopes` the derivatives in the log rate.
    """

    subject: Ints
    row: Ints
    cell: Ints
    moves: Floats
    slopes: Floats

    @classmethod
    def joined(cls, parts: list["BySegment"]) -> "BySegment":
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(own, name) for own in parts], -1) for name in names))
