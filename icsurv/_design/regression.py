"""The training data of a regression, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from icsurv._design.encoding import (
    Covariates,
    Encoding,
    encode,
    learn_encoding,
    read_clusters,
    terms,
)
from icsurv._design.table import Table
from icsurv._design.whitening import Whitening
from icsurv._targets.columns import check_lengths, refuse_rows
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The targets and weights of the `rows` that have a weight, out of `n_given`."""

    y: Any
    weight: Floats
    rows: Ints
    n_given: int

    def refuse(self, bad: Bools, problem: str, remedy: str) -> None:
        """Raise a ValueError that names the rows where `bad` holds, as the user numbers them."""
        if bad.any():
            refuse_rows(np.isin(np.arange(self.n_given), self.rows[bad]), problem, remedy)


@dataclass(frozen=True)
class Design:
    """The columns of X in their roles, for the rows of a `Sample`."""

    table: Table
    encoding: Encoding
    covariates: Covariates
    cluster: Ints | None

    @classmethod
    def learn(cls, model: Any, X: Any, sample: Sample, covariates: bool = True) -> "Design":
        """The roles are the model's parameters, and the model learns the names of the columns."""
        table = Table(model, X, sample.n_given, reset=True)
        check_lengths(X=table, y=range(sample.n_given))
        roles = {role: getattr(model, role, None) for role in ("additive", "strata", "cluster")}
        encoding = learn_encoding(
            table, sample.rows, sample.weight.sum(), covariates=covariates, **roles
        )
        parts = encode(table, encoding, sample.rows), read_clusters(table, encoding, sample.rows)
        return cls(table, encoding, *parts)

    @property
    def n_strata(self) -> int:
        return len(self.encoding["combinations"])

    def whiten(self, weight: Floats, alpha: float) -> tuple[Whitening, Floats]:
        """The solver's scale, and Z on it."""
        Z, stratum = self.covariates.Z, self.covariates.stratum
        whitening = Whitening.learn(Z, stratum, weight, alpha, terms(self.encoding)[0])
        return whitening, whitening.apply(Z, stratum)

    def earliest(self, times: Floats) -> Floats:
        """The least of the subjects' times in each stratum."""
        least = np.full(self.n_strata, np.inf)
        np.minimum.at(least, self.covariates.stratum, times)
        return least


def read_covariates(model: Any, X: Any, n_rows: int = 1) -> tuple[Table, Covariates]:
    """New rows for a fitted model: those of X, or `n_rows` subjects if there is no X."""
    table = Table(model, X, n_rows, reset=False)
    return table, encode(table, model._encoding_, np.arange(len(table)))
