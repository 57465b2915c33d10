"""Bring covariates to the solver's scale, and refuse those that no data could tell apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from icsurv._support.alerts import ridge_advice
from icsurv._support.resources import require_memory
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints

# With more columns than this, and than rows, a ridge fit works in the space of the rows.
WIDE = 500


@dataclass(frozen=True)
class Penalty:
    """``ridge / 2`` times the sum of the squared coefficients, and `lasso` times that of sizes."""

    alpha: float = 0.0
    l1_ratio: float = 0.0

    @property
    def ridge(self) -> float:
        return self.alpha * (1 - self.l1_ratio)

    @property
    def lasso(self) -> float:
        return self.alpha * self.l1_ratio


@dataclass(frozen=True)
class Whitening:
    """The solver sees ``(Z - centre[stratum]) @ basis``, so that ``θ = basis @ coef``.

    `spread` is each column's standard deviation within strata. The basis is diagonal under a lasso,
    and has fewer columns than rows if it spans only the rows of a wide Z. The last `n_extras`
    parameters belong to no column.
    """

    centre: Floats
    spread: Floats
    basis: Floats
    penalty: Penalty
    names: list[str]
    n_extras: int = 0

    @classmethod
    def learn(
        cls,
        Z: Floats,
        stratum: Ints,
        weight: Floats,
        penalty: Penalty | None,
        names: list[str],
        copies: int = 1,
        by_rows: bool = False,
        stands_for: tuple[int, int] | None = None,
    ) -> "Whitening":
        """Each subject has `copies` rows, in as many strata, if it has several hazards.

        `penalty` is None for columns that cannot have one. With `by_rows`, the model sees θ only
        through the centred rows of Z. If Z only has the moments of the data, it `stands_for` some
        rows and strata.
        """
        remedy = "" if penalty is None else f", or {ridge_advice(penalty.ridge)}"
        penalty = penalty or Penalty()
        by_rows &= len(names) > max(len(Z), WIDE) and penalty.ridge > 0 and not penalty.lasso
        require_memory(
            8 * len(names) * (len(Z) if by_rows else len(names)) + 4 * Z.size,
            f"A fit of {len(names):,} coefficients",
        )
        sizes = np.bincount(stratum, weight)
        centre = np.empty((len(sizes), len(names)))
        for out, column in zip(centre.T, Z.T, strict=True):
            out[:] = np.bincount(stratum, weight * column) / sizes
        centred, n = Z.T - centre.T.take(stratum, axis=1), sizes.sum() / copies
        centred *= np.sqrt(weight / n)
        spread = np.sqrt(np.einsum("ji,ji->j", centred, centred) + penalty.ridge / n)
        constant = spread <= 1e-11 * np.abs(centre).max(axis=0)
        if penalty.lasso:
            spread[constant] = 1
            return cls(centre, spread, np.diag(1 / spread), penalty, names)
        if by_rows:
            vectors, roots, _ = np.linalg.svd(centred, full_matrices=False)
            return cls(
                centre, spread, vectors / np.sqrt(roots**2 + penalty.ridge / n), penalty, names
            )

        n_rows, n_strata = stands_for or (len(Z) // copies, len(sizes) // copies)
        where = f"{' within strata' * (n_strata > 1)} over the {n_rows} sample(s)"
        if constant.any():
            raise ValueError(
                f"Column {listing(np.array(names)[constant])} of X is constant{where}, so its "
                f"effect cannot be estimated. Remove it{remedy}."
            )
        moments = centred @ centred.T + penalty.ridge / n * np.eye(len(names))
        values, vectors = np.linalg.eigh(moments / np.outer(spread, spread))
        if (values < 1e-11).any():
            raise ValueError(
                f"Columns {listing(_involved(vectors[:, values < 1e-11], names))} of X are "
                f"collinear{where}, so their effects cannot be told apart. "
                f"Remove some (with OneHotEncoder, use drop='first'){remedy}."
            )
        basis = (vectors / np.sqrt(values)) @ vectors.T / spread[:, None]
        return cls(centre, spread, basis, penalty, names)

    @classmethod
    def identity(cls, names: list[str], penalty: Penalty) -> "Whitening":
        """For columns that the solver sees as they are."""
        p = len(names)
        return cls(np.zeros((1, p)), np.ones(p), np.eye(p), penalty, names)

    @property
    def is_by_rows(self) -> bool:
        return self.basis.shape[1] < len(self.basis)

    def with_extras(self, names: Sequence[str]) -> "Whitening":
        """With further parameters after the coefficients, which are not scaled or penalised."""
        if names and self.is_by_rows:
            raise ValueError(f"With more columns than rows, {listing(names)} cannot be estimated.")
        return replace(
            self,
            spread=np.append(self.spread, np.ones(len(names))),
            basis=block_diag(self.basis, np.eye(len(names))) if names else self.basis,
            names=[*self.names, *names],
            n_extras=self.n_extras + len(names),
        )

    @property
    def n_coef(self) -> int:
        return len(self.names) - self.n_extras

    @cached_property
    def penalties(self) -> dict[str, Any]:
        """Those of a `Problem`, on the solver's scale."""
        ridge, lasso, own = self.penalty.ridge, self.penalty.lasso, self.basis[: self.n_coef]
        if lasso and self.n_coef:
            size = (np.arange(len(self.names)) < self.n_coef) / self.spread
            return {"penalty": np.diag(ridge * size**2), "price": lasso * size}
        return {"penalty": ridge * own.T @ own}

    def apply(self, Z: Floats, stratum: Ints) -> Floats:
        return (self.basis.T @ (Z.T - self.centre.T.take(stratum, axis=1))).T

    def standardised_axes(self) -> Floats:
        """Columns: a unit step in the coefficient of each standardised covariate."""
        if self.is_by_rows:
            return np.eye(self.basis.shape[1])
        return np.linalg.inv(self.spread[:, None] * self.basis)

    def columns_along(self, directions: Floats) -> list[str]:
        """The columns that take part in some directions of the solver's coefficients."""
        if not directions.size:
            return []
        return _involved(self.spread[:, None] * self.basis @ directions, self.names)


def _involved(directions: Floats, names: list[str]) -> list[str]:
    loading = np.abs(directions) / np.abs(directions).max(axis=0)
    return [name for name, row in zip(names, loading, strict=True) if row.max() > 0.05]
