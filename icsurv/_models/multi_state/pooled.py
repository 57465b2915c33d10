"""The likelihood of a Markov process, with equal chains worked out once.

A subject contributes ``Σ n log L`` over the distinct chains, where it has n of a chain whose
likelihood is L. That sum is as in Kalbfleisch and Lawless (1985), who count the moves in each gap.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from icsurv._likelihoods.scores import Scores
from icsurv._models.multi_state.equal_chains import Pool
from icsurv._models.multi_state.markov import MarkovLikelihood, MarkovPoint
from icsurv._typing import Bools, Floats


@dataclass(frozen=True, kw_only=True)
class PooledLikelihood(MarkovLikelihood):
    """`pool` is like `cut`, but gives None where few chains are equal.

    An offset, or a further column, tells all subjects apart.
    """

    pool: Callable[[int], Pool | None]

    @property
    def _pool(self) -> Pool | None:
        return self.pool(self.n_parts) if self.offset is None else None

    @cached_property
    def usable(self) -> Bools:
        return self.followed(self.blocks if self._pool is None else self._pool.blocks)

    def at(self, coef: Floats, increments: Floats) -> MarkovPoint:
        if (pool := self._pool) is None:
            return MarkovPoint(self, coef, increments)
        shared = {field.name: getattr(self, field.name) for field in fields(MarkovLikelihood)}
        changes = {"cut": lambda _: pool.blocks, "weight": self.weight @ pool.counts}
        of_chains = MarkovLikelihood(**shared | changes)
        return PooledPoint(self, of_chains.at(coef, increments), pool.counts)

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> Self:
        wider = super().extended(columns, factor, penalty)
        return replace(wider, pool=lambda _: None) if columns.size else wider


class PooledPoint(MarkovPoint):
    """What is asked by row or by segment still comes from passes over all the chains."""

    def __init__(
        self, model: PooledLikelihood, chains: MarkovPoint, counts: sparse.csr_array
    ) -> None:
        self._chains, self._counts = chains, counts
        super().__init__(model, chains.coef, chains.increments)

    def _terms(self) -> Floats:
        return self._counts @ self._chains.terms

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        return self._chains._slopes()

    def _hessian(self) -> Floats:
        return self._chains._hessian()

    def residuals(self) -> Floats:
        return self._counts @ self._chains.residuals()

    def hazards(self) -> Floats:
        return self._counts @ self._chains.hazards()

    def scores_under(self, weight: Floats) -> Scores:
        each = self._chains.scores_under(np.ones(self._counts.shape[1]))
        counts = sparse.diags_array(weight) @ self._counts
        return replace(each, coef=counts @ each.coef, terms=counts @ each.terms)
