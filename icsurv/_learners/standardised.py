"""Many columns with a mean of 0 and a variance of 1, few of which are in use at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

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
        """For all the rows of Z, with a row for each of the predictors that `coef` holds."""
        coef = coef.reshape(-1, len(self.factor))
        used = np.flatnonzero(coef.any(axis=0))
        coef = (coef[:, used] * self.factor[used]).T
        return (self.Z[:, used] @ coef - self.centre[used] @ coef).T

    def total(self, values: Floats) -> Floats:
        """The sum of the rows, each times its value."""
        padded = np.bincount(self.rows, values, self.Z.shape[0])
        return (padded @ self.Z - values.sum() * self.centre) * self.factor
