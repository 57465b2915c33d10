"""Likelihood of the Markov illness-death model: densities (3.4) and (4.2) of Boruvka (2013).

A subject's likelihood is a sum over paths, so its gradient is the mean of theirs. The solver's
increments are the rates themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from icsurv._baselines.layout import coverage
from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.path_curvature import PathCurvature
from icsurv._likelihoods.paths import Histories, Paths
from icsurv._likelihoods.scores import Scores
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class IllnessDeathLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``. `Z` has shape (3, n_coef, n_subjects)."""

    bounded: ClassVar[bool] = True

    grid: RateGrid
    seen: Histories
    Z: Floats
    offset: Floats
    weight: Floats
    penalty: Floats
    usable: Bools
    interior: Bools
    total_weight: float

    @classmethod
    def build(
        cls, grid: RateGrid, seen: Histories, Z: Floats, weight: Floats, penalty: Floats
    ) -> "IllnessDeathLikelihood":
        """`Z` has shape (n_subjects, 3, n_coef)."""
        possible, certain = _pieces_with_events(grid, seen)
        return cls(
            grid=grid,
            seen=seen,
            Z=np.ascontiguousarray(Z.transpose(1, 2, 0)),
            offset=np.zeros((3, len(weight))),
            weight=weight,
            penalty=penalty,
            usable=possible,
            interior=certain,
            total_weight=float(weight.sum()),
        )

    @property
    def anchors(self) -> Ints:
        """There are few pieces, so each is a run of its own."""
        return np.arange(self.grid.size)

    def at(self, coef: Floats, increments: Floats) -> "IllnessDeathPoint":
        return IllnessDeathPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["IllnessDeathLikelihood", float]:
        held = replace(self, Z=self.Z[:, :0], offset=coef @ self.Z, penalty=np.zeros((0, 0)))
        return held, -float(coef @ self.penalty @ coef) / 2


class IllnessDeathPoint:
    """The likelihood and its gradient at one value of the parameters."""

    def __init__(self, model: IllnessDeathLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        grid = model.grid
        self.value = -float(coef @ model.penalty @ coef) / 2
        self.coef_gradient = -model.penalty @ coef
        gain, exposure = np.zeros((2, grid.n_terms))
        for paths, Z, weight in self._batches():
            self.value += float(weight @ paths.log_likelihood)
            copies = paths.repeat(weight)
            np.add.at(gain, paths.event.ravel(), (copies * paths.bare * paths.factor[::-1]).ravel())
            place, amount = grid.terms(paths.piece, paths.into, copies * paths.chance * paths.risk)
            np.add.at(exposure, place.ravel(), amount.ravel())
            place, amount = paths.fixed_terms
            np.subtract.at(exposure, place.ravel(), (weight * amount).ravel())
            if len(coef):
                residual = weight * paths.total(paths.chance * (paths.count - paths.hazard))
                self.coef_gradient += np.einsum("hki,hi->k", Z, residual)
        self.gain = gain[: grid.size]
        # Nobody is in state 1 until some rate of progression is positive.
        self.cost = np.maximum(grid.in_rates(exposure), 1e-13 * model.total_weight)

    def _batches(self) -> Iterator[tuple[Paths, Floats, Floats]]:
        """Paths far outnumber subjects, so they are built again each time and never kept."""
        model = self._model
        for rows in model.seen.batches(model.grid.size):
            Z = model.Z[..., rows]
            predictor = model.offset[:, rows] + self.coef @ Z
            paths = Paths(model.grid, model.seen.take(rows), predictor, self.increments)
            yield paths, Z, model.weight[rows]

    def scores(self) -> Scores:
        grid, coef, rates = self._model.grid, [], []
        for paths, Z, weight in self._batches():
            residual = weight * paths.total(paths.chance * (paths.count - paths.hazard))
            coef.append(np.einsum("hki,hi->ik", Z, residual))
            first = np.arange(len(weight)) * grid.n_terms
            place, amount = grid.terms(paths.piece, paths.into, -paths.chance * paths.risk)
            parts = [
                (place + paths.repeat(first), amount),
                (paths.event + paths.repeat(first), paths.bare * paths.factor[::-1]),
                (paths.fixed_terms[0] + first, paths.fixed_terms[1]),
            ]
            size = len(weight) * grid.n_terms
            terms = sum(np.bincount(at.ravel(), by.ravel(), size) for at, by in parts)
            rates.append(grid.in_rates(np.reshape(terms, (len(weight), -1))) * weight[:, None])
        return Scores(np.concatenate(coef), np.concatenate(rates), np.asarray)

    @cached_property
    def _curvature(self) -> PathCurvature:
        sums = PathCurvature(self._model.grid, self._model.penalty)
        for batch in self._batches():
            sums.add(*batch)
        return sums

    def curvature(self, cells: Bools) -> DenseCurvature:
        return self._curvature.on(cells, self._model.interior)


def _pieces_with_events(grid: RateGrid, seen: Histories) -> tuple[Bools, Bools]:
    """Mark the pieces in which some event may lie, and those in which one must."""
    ill = seen.n_cells > 0
    new = ill & ~seen.prevalent
    first = grid.piece[0, seen.first_cell[new]]
    last = grid.piece[0, (seen.first_cell + seen.n_cells - 1)[new]]
    possible, certain = coverage(first, last + 1, grid.size) > 0, np.zeros(grid.size, dtype=bool)
    certain[first[(first == last) & ~seen.well[new]]] = True
    for piece, may, may_not in zip(grid.piece[1:], (seen.well, ill), (ill, seen.well), strict=True):
        possible[piece[seen.last_cell[seen.death & may]]] = True
        certain[piece[seen.last_cell[seen.death & ~may_not]]] = True
    return possible, certain
