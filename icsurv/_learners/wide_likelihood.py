"""The Cox likelihood in many standardised columns, few of which are in use at a time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Standardised:
    """``(Z[rows] - centre) * factor``, which is never formed: Z may be sparse, and folds share it.

    The factor of a constant column is 0.
    """

    Z: Any
    rows: Ints
    centre: Floats
    factor: Floats

    @classmethod
    def learn(cls, Z: Any, rows: Ints, weight: Floats) -> "Standardised":
        share = np.bincount(rows, weight / weight.sum(), Z.shape[0])
        centre = share @ Z
        squares = share @ Z.power(2) if sparse.issparse(Z) else np.einsum("i,ij,ij->j", share, Z, Z)
        variance = squares - centre**2
        varies = variance > 1e-12 * squares
        return cls(Z, rows, centre, np.where(varies, variance, np.inf) ** -0.5)

    def take(self, columns: Ints) -> Floats:
        """Some columns, transposed."""
        block = self.Z[:, columns]
        block = (block.toarray() if sparse.issparse(block) else block).T.take(self.rows, axis=1)
        return (block - self.centre[columns, None]) * self.factor[columns, None]

    def predictor(self, coef: Floats) -> Floats:
        """For all the rows of Z."""
        used = np.flatnonzero(coef)
        coef = coef[used] * self.factor[used]
        return self.Z[:, used] @ coef - self.centre[used] @ coef

    def total(self, values: Floats) -> Floats:
        """The sum of the rows, each times its value."""
        padded = np.bincount(self.rows, values, self.Z.shape[0])
        return (padded @ self.Z - values.sum() * self.centre) * self.factor


@dataclass(frozen=True)
class WideLikelihood:
    """What `maximise_sparse` needs. The rows of the `columns` are in the order of the `plain`."""

    plain: IntervalLikelihood
    columns: Standardised
    ridge: Floats

    @property
    def total_weight(self) -> float:
        return self.plain.total_weight

    def at(self, coef: Floats, increments: Floats) -> "_WidePoint":
        return _WidePoint(self, coef, increments)

    def narrow(self, columns: Ints, signs: Floats) -> IntervalLikelihood:
        Z = self.columns.take(columns) * signs[:, None]
        return replace(self.plain, Z=Z, penalty=np.diag(self.ridge[columns]))


class _WidePoint:
    def __init__(self, model: WideLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self.predictor = model.columns.predictor(coef)

    @cached_property
    def coef_gradient(self) -> Floats:
        model = self._model
        given = model.plain.given(self.predictor[model.columns.rows])
        residual = given.at(self.coef[:0], self.increments).residual
        return -model.columns.total(residual) - model.ridge * self.coef
