"""The Cox likelihood in many standardised columns, few of which are in use at a time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._learners.standardised import Standardised
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class WideLikelihood:
    """What `maximise_sparse` needs. The rows of the `columns` are in the order of the `plain`."""

    plain: IntervalLikelihood
    columns: Standardised
    ridge: Floats

    @property
    def total_weight(self) -> float:
        return self.plain.total_weight

    def with_ridge(self, ridge: Floats) -> Self:
        return replace(self, ridge=ridge)

    def at(self, coef: Floats, increments: Floats) -> "_WidePoint":
        return _WidePoint(self, coef, increments)

    def narrow(self, columns: Ints, signs: Floats) -> IntervalLikelihood:
        Z = self.columns.take(columns) * signs[:, None]
        return replace(self.plain, Z=Z, penalty=np.diag(self.ridge[columns]))


class _WidePoint:
    def __init__(self, model: WideLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self.predictor = model.columns.predictor(coef)[0]

    @cached_property
    def coef_gradient(self) -> Floats:
        model = self._model
        given = model.plain.given(self.predictor[model.columns.rows])
        residual = given.at(self.coef[:0], self.increments).residual
        return -model.columns.total(residual) - model.ridge * self.coef
