"""Bring covariates to the solver's scale, and refuse those that no data could tell apart."""

from dataclasses import dataclass

import numpy as np

from icsurv._support.alerts import ridge_advice
from icsurv._support.resources import require_memory
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Whitening:
    """The solver sees ``(Z - centre[stratum]) @ basis``, so that ``θ = basis @ coef``.

    `spread` is each column's standard deviation within strata, and `penalty` the ridge penalty's
    matrix on the solver's scale.
    """

    centre: Floats
    spread: Floats
    basis: Floats
    penalty: Floats
    names: list[str]

    @classmethod
    def learn(
        cls,
        Z: Floats,
        stratum: Ints,
        weight: Floats,
        alpha: float,
        names: list[str],
        penalised: bool = True,
        copies: int = 1,
    ) -> "Whitening":
        """Each subject has `copies` rows, in as many strata, if it has several hazards."""
        require_memory(8 * len(names) ** 2 + 4 * Z.size, f"A fit of {len(names):,} coefficients")
        remedy = f", or {ridge_advice(alpha)}" if penalised else ""
        sizes = np.bincount(stratum, weight)
        centre = np.empty((len(sizes), len(names)))
        for out, column in zip(centre.T, Z.T, strict=True):
            out[:] = np.bincount(stratum, weight * column) / sizes
        centred = Z.T - centre.T.take(stratum, axis=1)
        moments = (centred * weight) @ centred.T + alpha * np.eye(len(names))
        moments /= sizes.sum() / copies
        spread = np.sqrt(moments.diagonal())
        within = " within strata" if len(sizes) > copies else ""
        where = f"{within} over the {len(Z) // copies} sample(s)"
        constant = spread <= 1e-11 * np.abs(centre).max(axis=0)
        if constant.any():
            raise ValueError(
                f"Column {listing(np.array(names)[constant])} of X is constant{where}, so its "
                f"effect cannot be estimated. Remove it{remedy}."
            )
        values, vectors = np.linalg.eigh(moments / np.outer(spread, spread))
        if (values < 1e-11).any():
            raise ValueError(
                f"Columns {listing(_involved(vectors[:, values < 1e-11], names))} of X are "
                f"collinear{where}, so their effects cannot be told apart. "
                f"Remove some (with OneHotEncoder, use drop='first'){remedy}."
            )
        basis = (vectors / np.sqrt(values)) @ vectors.T / spread[:, None]
        return cls(centre, spread, basis, alpha * basis.T @ basis, names)

    def apply(self, Z: Floats, stratum: Ints) -> Floats:
        return (self.basis.T @ (Z.T - self.centre.T.take(stratum, axis=1))).T

    def standardised_axes(self) -> Floats:
        """Columns: a unit step in the coefficient of each standardised covariate."""
        return np.linalg.inv(self.spread[:, None] * self.basis)

    def columns_along(self, directions: Floats) -> list[str]:
        """The columns that take part in some directions of the solver's coefficients."""
        if not directions.size:
            return []
        return _involved(self.spread[:, None] * self.basis @ directions, self.names)


def _involved(directions: Floats, names: list[str]) -> list[str]:
    loading = np.abs(directions) / np.abs(directions).max(axis=0)
    return [name for name, row in zip(names, loading, strict=True) if row.max() > 0.05]
