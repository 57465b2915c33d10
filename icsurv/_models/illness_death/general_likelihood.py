"""Likelihood of the illness-death model along `GeneralPaths`.

A subject has Σ_paths Π_h a_h^N_h exp(-A_h), where a path makes transition h N_h times at the
intensity a_h, and meets the cumulative hazard A_h. Its time of progression is integrated over its
cell. This extends densities (3.4) and (4.2) of Boruvka (2013) to episodes and to the reset clock.

It holds `IllnessDeathLikelihood` as the case of fixed covariates on the forward clock, which that
computes faster and in less memory. The Hessian is again the mean of the paths' own plus the
covariance of their gradients, and never divides by a rate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.special import exprel

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.rates import RateGrid
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.illness_death.general_paths import GeneralPaths
from icsurv._models.illness_death.paths import truncated_mean, truncated_variance
from icsurv._typing import Bools, Floats, Ints, Target

_PATHS_IN_A_BATCH = 8000


@dataclass(frozen=True)
class GeneralLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``. `Z` has one row for each predictor.

    If it is `rough`, the products of the scores stand in for the curvature.
    """

    bounded: ClassVar[bool] = True

    grid: RateGrid
    batches: list[tuple[GeneralPaths, Floats]]
    Z: Floats
    offset: Floats | float
    penalty: Floats
    rough: bool = False

    @classmethod
    def build(
        cls,
        grid: RateGrid,
        y: Target,
        episodes: Episodes,
        weight: Floats,
        penalty: Floats,
        reset: bool,
        subject: Ints | None = None,
    ) -> "GeneralLikelihood":
        """The episodes' Z has shape (n_episodes, 3, n_coef). Rows of y may share a `subject`."""
        subject = np.arange(len(y)) if subject is None else subject
        n_cells = np.diff(
            grid.edges.searchsorted([y["left"], np.minimum(y["right"], y["time"])]), axis=0
        )[0]
        load = np.cumsum((n_cells + 2) * np.diff(episodes.bounds)[subject]) // _PATHS_IN_A_BATCH
        groups = np.split(np.arange(len(y)), np.flatnonzero(np.diff(load)) + 1)
        batches = [
            (GeneralPaths.lay_out(y[rows], subject[rows], episodes, grid, reset), weight[rows])
            for rows in groups
        ]
        Z = episodes.Z.reshape(3 * len(episodes.Z), len(penalty))
        # The last row serves the events that do not happen.
        return cls(grid, batches, np.pad(Z, [(0, 1), (0, 0)]), 0.0, penalty)

    @cached_property
    def total_weight(self) -> float:
        return float(sum(weight.sum() for _, weight in self.batches))

    @cached_property
    def usable(self) -> Bools:
        events = np.concatenate([routes.event.ravel() for routes, _ in self.batches])
        return np.bincount(events, minlength=self.grid.size + 1)[:-1] > 0

    @cached_property
    def interior(self) -> Bools:
        """The pieces in which some event must lie."""
        certain = np.zeros(self.grid.size + 1, dtype=bool)
        for routes, _ in self.batches:
            least, most = (
                own.reduceat(routes.event, routes.starts, axis=1)
                for own in (np.minimum, np.maximum)
            )
            certain[least[least == most]] = True
        return certain[:-1]

    @property
    def anchors(self) -> Ints:
        return np.arange(self.grid.size)

    def at(self, coef: Floats, increments: Floats) -> "GeneralPoint":
        return GeneralPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["GeneralLikelihood", float]:
        held = replace(self, Z=self.Z[:, :0], offset=self.Z @ coef, penalty=np.zeros((0, 0)))
        return held, -float(coef @ self.penalty @ coef) / 2


class _Chances:
    """One batch under given parameters. The attributes are as in `Paths`."""

    def __init__(
        self, routes: GeneralPaths, weight: Floats, predictor: Floats, rates: Floats, terms: Floats
    ) -> None:
        self.routes, self.weight, n = routes, weight, len(routes.owner)
        self.risk = np.exp(predictor[routes.predictor])
        self._early, self.change = (
            self.risk * (routes.early @ terms),
            self.risk * (routes.change @ terms),
        )
        early, self.fall = (np.bincount(routes.path, own, n) for own in (self._early, self.change))
        # After a huge rate, rounding can make a difference of levels negative, and so a gain.
        least = np.maximum(early + np.minimum(self.fall, 0), 0)
        exponent = predictor[routes.event_predictor].sum(axis=0) - least
        peak = np.maximum.reduceat(exponent, routes.starts)
        self.bare = (
            np.exp(exponent - peak[routes.owner]) * exprel(-np.abs(self.fall)) * routes.length
        )
        self.factor = np.append(rates, 1)[routes.event]
        total = np.add.reduceat(self.bare * self.factor[0] * self.factor[1], routes.starts)
        self.log_likelihood = peak + np.log(total)
        self.bare /= total[routes.owner]
        self.chance = self.bare * self.factor[0] * self.factor[1]

    @cached_property
    def late(self) -> Floats:
        """How far through its cell the progression lies on average, for each stretch."""
        mean = truncated_mean(np.abs(self.fall))
        return np.where(self.fall < 0, 1 - mean, mean)[self.routes.path]

    @cached_property
    def hazard(self) -> Floats:
        """Of each stretch, on average."""
        return self._early + self.late * self.change

    def exposure(self, pool: Any) -> Any:
        """Pool the stretches' mean gradients in the terms."""
        return (pool * self.risk) @ self.routes.early + (
            pool * (self.risk * self.late)
        ) @ self.routes.change

    def residuals(self, place: Ints, event_place: Ints, size: int, weight: Floats) -> np.ndarray:
        """Add up the weighted paths' events less their hazards, by some place for each."""
        events = np.bincount(
            event_place.ravel(), (weight * (self.routes.event_predictor >= 0)).ravel(), size
        )
        return events - np.bincount(place, weight[self.routes.path] * self.hazard, size)

    def events(self, size: int) -> Any:
        """Each path's gradient through the rates of its events, times its chance."""
        entries = (self.bare * self.factor[::-1]).T.ravel(), self.routes.event.T.ravel()
        n = len(self.bare)
        return sparse.csr_array((*entries, np.arange(0, 2 * n + 1, 2)), (n, size + 1))[:, :size]


class GeneralPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(self, model: GeneralLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        predictor = (model.Z @ coef + model.offset).clip(-300, 300)
        terms = np.concatenate([increments, [0], model.grid.levels(increments)])
        self._batches = [_Chances(*batch, predictor, increments, terms) for batch in model.batches]
        self.value = float(sum(own.weight @ own.log_likelihood for own in self._batches))
        self.value -= float(coef @ model.penalty @ coef) / 2

    @cached_property
    def coef_gradient(self) -> Floats:
        gradient, Z = -self._model.penalty @ self.coef, self._model.Z
        for own in self._batches:
            routes, weight = own.routes, own.weight[own.routes.owner] * own.chance
            gradient += weight @ Z[routes.event_predictor].sum(axis=0)
            gradient -= (weight[routes.path] * own.hazard) @ Z[routes.predictor]
        return gradient

    @cached_property
    def gain(self) -> Floats:
        gain = np.zeros(self._model.grid.size + 1)
        for own in self._batches:
            amounts = own.weight[own.routes.owner] * own.bare * own.factor[::-1]
            gain += np.bincount(own.routes.event.ravel(), amounts.ravel(), len(gain))
        return gain[:-1]

    @cached_property
    def cost(self) -> Floats:
        terms = sum(
            own.exposure((own.weight[own.routes.owner] * own.chance)[own.routes.path])
            for own in self._batches
        )
        return np.maximum(
            self._model.grid.in_rates(np.asarray(terms)), 1e-13 * self._model.total_weight
        )

    def log_likelihoods(self) -> Floats:
        return np.concatenate([own.log_likelihood for own in self._batches])

    def subject_terms(self) -> Floats:
        """Each subject's log-likelihood, and then its three martingale residuals, in rows."""
        parts = []
        for own in self._batches:
            routes, n = own.routes, len(own.weight)
            places = (
                n * (routes.predictor % 3) + routes.owner[routes.path],
                n * (routes.event_predictor % 3) + routes.owner,
            )
            parts.append(
                np.vstack(
                    [own.log_likelihood, own.residuals(*places, 3 * n, own.chance).reshape(3, n)]
                )
            )
        return np.hstack(parts)

    def _path_gradients(self, own: _Chances) -> tuple[Any, Floats, Any]:
        """The map from stretches to paths, and their gradients in θ and, negated, the terms."""
        routes, Z = own.routes, self._model.Z
        pool = pooling(routes.path, len(routes.owner))
        in_coef = Z[routes.event_predictor].sum(axis=0) - pool @ (
            own.hazard[:, None] * Z[routes.predictor]
        )
        in_terms = (
            _scaled(pool, own.risk) @ routes.early
            + _scaled(pool, own.risk * own.late) @ routes.change
        )
        return pool, in_coef, in_terms

    def _subject_gradients(self, own: _Chances, in_coef: Floats, in_terms: Any) -> Floats:
        grid, owner = self._model.grid, own.routes.owner
        mean = pooling(owner, len(own.weight), own.chance)
        events = pooling(owner, len(own.weight)) @ own.events(grid.size)
        return np.hstack(
            [mean @ in_coef, events.toarray() - grid.in_rates((mean @ in_terms).toarray())]
        )

    def scores(self) -> Scores:
        parts = [
            own.weight[:, None] * self._subject_gradients(own, *self._path_gradients(own)[1:])
            for own in self._batches
        ]
        coef, rates = np.split(np.concatenate(parts), [len(self.coef)], axis=1)
        return Scores(coef, rates, np.asarray)

    @cached_property
    def _hessian(self) -> Floats:
        model, grid, p = self._model, self._model.grid, len(self.coef)
        to_rates = grid.in_rates(np.eye(grid.n_terms))
        top, cross = np.zeros((p, p)), np.zeros((grid.n_terms, p))
        terms, outer = np.zeros((grid.n_terms,) * 2), np.zeros((p + grid.size,) * 2)
        for own in self._batches:
            routes, Z = own.routes, model.Z[own.routes.predictor]
            pool, in_coef, in_terms = self._path_gradients(own)
            copies = own.weight[routes.owner]
            weight = copies * own.chance
            spread = weight * truncated_variance(np.abs(own.fall))
            coef_change, term_change = (
                pool @ (own.change[:, None] * Z),
                _scaled(pool, own.risk) @ routes.change,
            )
            events = own.events(grid.n_terms)
            events.data *= copies.repeat(np.diff(events.indptr)) * (events.indices < grid.size)

            weighted, bent = weight[:, None] * in_coef, spread[:, None] * coef_change
            top += (
                in_coef.T @ weighted
                + coef_change.T @ bent
                - (Z.T * (weight[routes.path] * own.hazard)) @ Z
            )
            cross += term_change.T @ bent - in_terms.T @ weighted + events.T @ in_coef
            cross -= own.exposure(Z.T * weight[routes.path]).T
            half = in_terms.T @ (in_terms * (weight[:, None] / 2) - events) + term_change.T @ (
                term_change * (spread[:, None] / 2)
            )
            terms += half.toarray()
            np.add.at(terms, tuple(routes.event), copies * own.bare)
            gradients = (
                self._subject_gradients(own, in_coef, in_terms) * np.sqrt(own.weight)[:, None]
            )
            outer += gradients.T @ gradients
        cross = to_rates.T @ cross
        return (
            np.block([[top, cross.T], [cross, to_rates.T @ (terms + terms.T) @ to_rates]]) - outer
        )

    def curvature(self, cells: Bools) -> DenseCurvature:
        if self._model.rough:
            matrix = self.scores().information(
                np.concatenate([own.weight for own in self._batches])
            )
        else:
            matrix = -self._hessian
        p = len(self.coef)
        block = matrix[p:, p:][cells][:, cells]
        top = matrix[:p, :p] + self._model.penalty
        return DenseCurvature(top, matrix[p:, :p][cells], block, self._model.interior[cells])


def _scaled(pool: Any, by_column: Floats) -> Any:
    return sparse.csr_array((by_column[pool.indices], pool.indices, pool.indptr), pool.shape)
