"""Minus the Hessian of a likelihood that is a sum over paths.

The Hessian of its logarithm is the mean of the paths' Hessians plus the covariance of their
gradients (Louis, 1982). Both are written without dividing by a rate, which may be 0.
"""

import numpy as np

from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.paths import Paths
from icsurv._typing import Bools, Floats, Ints


class PathCurvature:
    """Sums over batches of subjects, gathered in the grid's terms."""

    def __init__(self, grid: RateGrid, penalty: Floats) -> None:
        self._grid, self._top = grid, penalty.copy()
        self._cross = np.zeros((len(penalty), grid.n_terms))
        self._half = np.zeros((grid.n_terms, grid.n_terms))  # to be added to its transpose
        self._outer = np.zeros((grid.size, grid.size))

    def add(self, paths: Paths, Z: Floats, weight: Floats) -> None:
        """Add some subjects. `Z` has shape (3, n_coef, n_subjects)."""
        # Each path's gradient times its chance: six terms of hazards, then two of events. The
        # fixed times are the same on all of a subject's paths, so they cancel in a covariance.
        place, slope = self._grid.terms(paths.piece, paths.into, -paths.risk)
        place = np.concatenate([place, paths.event])
        amount = np.concatenate([paths.chance * slope, paths.bare * paths.factor[::-1]])
        self._add_second_moments(paths, paths.repeat(weight), place, slope, amount)

        place += paths.repeat(np.arange(len(weight)) * self._grid.n_terms)
        gradients = self._grid.in_rates(self._by_subject(place, amount, len(weight)))
        gradients *= np.sqrt(weight)[:, None]
        self._outer += gradients.T @ gradients
        if len(self._top):
            self._add_coefficients(paths, Z, weight, place, amount)

    def on(self, cells: Bools, interior: Bools) -> DenseCurvature:
        """The curvature in the coefficients and the chosen rates."""
        in_rates = self._grid.in_rates
        block = (self._outer - in_rates(in_rates(self._half + self._half.T).T))[cells][:, cells]
        cross = in_rates(self._cross).T[cells]
        return DenseCurvature(self._top, cross, block, interior[cells])

    def _by_subject(self, place: Ints, amount: Floats, n_subjects: int) -> np.ndarray:
        sums = np.bincount(place.ravel(), amount.ravel(), n_subjects * self._grid.n_terms)
        return sums.reshape(n_subjects, -1)

    def _add_second_moments(
        self, paths: Paths, weight: Floats, place: Ints, slope: Floats, amount: Floats
    ) -> None:
        """Add each likelihood's Hessian in the rates, over its value."""
        flat, width = self._half.reshape(-1), self._grid.n_terms
        spread = weight * paths.chance * paths.variance
        for term in range(6):
            products = amount[term:] * (weight * slope[term])
            if term < 3:
                products[: 3 - term] += paths.risk[term:] * (spread * paths.risk[term])
            products[0] *= 0.5
            np.add.at(flat, (place[term:] + width * place[term]).ravel(), products.ravel())
        # The likelihood is linear in the rate of each event, so these have no squares.
        np.add.at(flat, place[6] + width * place[7], weight * paths.bare)

    def _add_coefficients(
        self, paths: Paths, Z: Floats, weight: Floats, place: Ints, amount: Floats
    ) -> None:
        """Add the parts that involve the three linear predictors."""
        residual = paths.count - paths.hazard
        residual -= paths.repeat(paths.total(paths.chance * residual))
        spread = paths.chance * paths.variance * paths.flow
        fixed_place, fixed_amount = paths.fixed_terms
        for h, weighted in enumerate(Z * weight):
            bend = -paths.total(paths.chance * residual[h] * residual + spread[h] * paths.flow)
            bend[h] += paths.total(paths.chance * paths.hazard[h])
            self._top += weighted @ np.einsum("gki,gi->ik", Z, bend)

            own = [h, h + 3]
            mixed = amount * residual[h]
            mixed[own] += amount[own]
            mixed[:3] += spread[h] * paths.risk
            by_subject = self._by_subject(place, mixed, len(weight))
            by_subject[np.arange(len(weight)), fixed_place[own]] += fixed_amount[own]
            self._cross -= weighted @ by_subject
