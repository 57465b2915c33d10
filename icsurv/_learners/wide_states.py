"""A likelihood of states in many standardised columns, few of which are in use at a time.

The columns reach the likelihood only through each subject's predictors, one for each transition.
So the gradient is the columns times the residuals, and the Hessian needs only each subject's
curvature in those few predictors.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from icsurv._learners.cohort import Cohort
from icsurv._learners.standardised import Standardised
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._solvers.objective import Objective
from icsurv._typing import Bools, Floats, Ints

_STEP = 1e-5
# A curvature serves until the log hazards have moved this far, or for this many Newton steps.
_DRIFT, _USES = 0.05, 8


class _Pass:
    """The likelihood under some predictors. `slopes` are minus its derivatives in them."""

    def __init__(self, cohort: Cohort, predictor: Floats, increments: Floats) -> None:
        self.cohort, self.predictor, self.increments = cohort, predictor, increments
        self.point = cohort.given(predictor).at(np.empty(0), increments)

    @cached_property
    def derivatives(self) -> Floats:
        return self.cohort.derivatives(self.point)

    @property
    def slopes(self) -> Floats:
        return self.derivatives[0]


class _Bend:
    """Minus the second derivatives: each subject's `within` its predictors and `across` to the
    rates, and the total in the `rates`.

    Subjects are independent, so one difference serves a transition's predictor for them all.
    """

    def __init__(self, base: _Pass) -> None:
        self._predictor, self._increments, self.n_uses = base.predictor, base.increments, 0
        self.rates = base.point.curvature(np.ones(len(base.increments), dtype=bool))
        self.within = np.empty((len(base.predictor), *base.predictor.shape))
        self.across: list[Floats | sparse.csr_array] = []
        scores = base.point.scores().terms
        for h, step in enumerate(_STEP * np.eye(len(base.predictor))):
            moved = _Pass(base.cohort, base.predictor + step[:, None], base.increments)
            self.within[h] = (moved.slopes - base.slopes) / _STEP
            self.across.append(((scores - moved.point.scores().terms) / _STEP).astype(np.float32))

    def serves(self, found: _Pass) -> bool:
        hazards = found.derivatives[1]
        squares = (hazards * (found.predictor - self._predictor) ** 2).sum(axis=1)
        change = np.abs(found.increments - self._increments)
        return bool(
            self.n_uses < _USES
            and (squares <= _DRIFT**2 * hazards.sum(axis=1)).all()
            and (change <= _DRIFT * (found.increments + self._increments)).all()
        )


@dataclass
class _Memory:
    """The last results along one path, which the next step or penalty can mostly use again."""

    coef: Floats | None = None
    last: _Pass | None = None
    bend: _Bend | None = None


@dataclass(frozen=True)
class WideStates:
    """What `maximise_sparse` needs. The coefficients are by transition, and then by column."""

    cohort: Cohort
    columns: Standardised
    ridge: Floats
    memory: _Memory = field(default_factory=_Memory)

    @property
    def total_weight(self) -> float:
        return float(self.cohort.weight.sum())

    def with_ridge(self, ridge: Floats) -> Self:
        if self.memory.bend is not None:
            self.memory.bend.n_uses = 0
        return replace(self, ridge=ridge)

    def evaluate(self, coef: Floats, increments: Floats) -> _Pass:
        memory, last = self.memory, self.memory.last
        if last and (coef == memory.coef).all() and (increments == last.increments).all():
            return last
        predictor = self.columns.predictor(coef).take(self.columns.rows, axis=1)
        memory.coef, memory.last = coef, _Pass(self.cohort, predictor, increments)
        return memory.last

    def bend(self, found: _Pass) -> _Bend:
        memory = self.memory
        if memory.bend is None or not memory.bend.serves(found):
            memory.bend = _Bend(found)
        memory.bend.n_uses += 1
        return memory.bend

    def at(self, coef: Floats, increments: Floats) -> _WidePoint:
        slopes = self.evaluate(coef, increments).slopes
        pull = -np.concatenate([self.columns.total(row) for row in slopes])
        return _WidePoint(coef, increments, pull - self.ridge * coef)

    def narrow(self, places: Ints, signs: Floats) -> _Narrow:
        return _Narrow(self, places, signs)


@dataclass(frozen=True)
class _WidePoint:
    coef: Floats
    increments: Floats
    coef_gradient: Floats


class _Narrow:
    """An `Objective` in the coefficients at some `places`, each times its sign."""

    bounded: ClassVar[bool] = True

    def __init__(self, wide: WideStates, places: Ints, signs: Floats) -> None:
        self.wide, self.places, self.signs, self.ridge = wide, places, signs, wide.ridge[places]
        cohort = wide.cohort
        transition, column = np.divmod(places, len(wide.columns.factor))
        self.Z = wide.columns.take(column)
        self.Z *= signs[:, None]
        bounds = transition.searchsorted(np.arange(cohort.n_predictors + 1))
        self.blocks = list(map(slice, bounds[:-1], bounds[1:]))
        plain: Objective = cohort.given(np.zeros((cohort.n_predictors, len(cohort.weight))))
        self.usable, self.anchors = plain.usable, plain.anchors
        self.total_weight = wide.total_weight
        self._known: tuple[_Bend, Floats, Floats] | None = None

    def at(self, coef: Floats, increments: Floats) -> _NarrowPoint:
        whole = np.zeros(len(self.wide.ridge))
        whole[self.places] = self.signs * coef
        return _NarrowPoint(self, coef, self.wide.evaluate(whole, increments))

    def curvature(self, found: _Pass, cells: Bools) -> DenseCurvature:
        bend = self.wide.bend(found)
        if self._known is None or self._known[0] is not bend:
            self._known = bend, *self._in_columns(bend)
        _, top, cross = self._known
        block = bend.rates.dense()[np.ix_(cells, cells)]
        return DenseCurvature(top, cross[cells], block, bend.rates.interior[cells])

    def _in_columns(self, bend: _Bend) -> tuple[Floats, Floats]:
        top, Z, blocks = np.empty((len(self.Z),) * 2), self.Z, self.blocks
        for h, g in combinations_with_replacement(range(len(blocks)), 2):
            within = (bend.within[h, g] + bend.within[g, h]) / 2
            top[blocks[h], blocks[g]] = (Z[blocks[h]] * within) @ Z[blocks[g]].T
            top[blocks[g], blocks[h]] = top[blocks[h], blocks[g]].T
        cross = [across.T @ Z[block].T for across, block in zip(bend.across, blocks, strict=True)]
        return top + np.diag(self.ridge), np.hstack(cross)


class _NarrowPoint:
    def __init__(self, model: _Narrow, coef: Floats, found: _Pass) -> None:
        self.coef, self.increments, self._model, self._found = coef, found.increments, model, found
        self.value = found.point.value - float(model.ridge @ coef**2) / 2

    @cached_property
    def coef_gradient(self) -> Floats:
        model, pairs = self._model, zip(self._model.blocks, self._found.slopes, strict=True)
        pull = -np.concatenate([model.Z[block] @ slopes for block, slopes in pairs])
        return pull - model.ridge * self.coef

    @property
    def gain(self) -> Floats:
        return self._found.point.gain

    @property
    def cost(self) -> Floats:
        return self._found.point.cost

    def curvature(self, cells: Bools) -> DenseCurvature:
        return self._model.curvature(self._found, cells)
