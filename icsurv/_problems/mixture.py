"""A likelihood whose units share a frailty: for each, a weighted sum over the frailty's values.

Its gradient is the posterior mean of the gradients at those values. Its Hessian is their mean
Hessian, plus the covariance of their scores.

Some rows may have the frailty raised to an estimated power, as death has in the joint model of Liu,
Wolfe and Huang (2004, Biometrics 60, 747-756).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.frailty_laws import Law
from icsurv._likelihoods.quadrature import Nodes, Resolution, log_sums
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._problems.mixture_curvature import MixtureCurvature, ScoreSpread
from icsurv._solvers.objective import Curvature, LargeCurvature, Objective, RowObjective, RowPoint
from icsurv._solvers.restricted import Restricted
from icsurv._typing import Bools, Floats, Ints

# The last parameter is σ less this, so that a search does not start from the level point at 0.
FIRST_SIGMA = 0.7
# Any power comes just before it, less this.
FIRST_POWER = 1.0


@dataclass
class Mixture:
    """Each row of the `inner` likelihood belongs to an `integral`, and each of those to a `unit`.

    An integral's logarithm counts `weight` times, which is negative for a chance that the unit is
    conditional on. The `nodes` follow the points whose gradients are asked for. `powered` marks any
    rows whose frailty is raised to the power.
    """

    inner: RowObjective
    kind: str
    integral: Ints
    unit: Ints
    weight: Floats
    penalty: Floats
    nodes: Nodes
    resolution: Resolution
    powered: Bools | None = None

    @property
    def n_extras(self) -> int:
        """The parameters of the frailty, which end θ."""
        return 1 if self.powered is None else 2

    @property
    def resolutions(self) -> tuple[Resolution, ...]:
        return self.resolution, *getattr(self.inner, "resolutions", ())

    @property
    def bounded(self) -> bool:
        return self.inner.bounded

    @property
    def total_weight(self) -> float:
        return self.inner.total_weight

    @property
    def usable(self) -> Bools:
        return self.inner.usable

    @property
    def anchors(self) -> Ints:
        return self.inner.anchors

    def at(self, coef: Floats, increments: Floats) -> "MixturePoint":
        return MixturePoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0

    def without_frailty(self) -> Objective:
        """The same at σ = 0, without the parameters of the frailty."""
        sign, kept = np.sign(self.weight)[self.integral], slice(-self.n_extras)
        return self.inner.extended(np.empty((len(sign), 0)), sign, self.penalty[kept, kept])

    def given(self, coef: Floats, increments: Floats, logs: Floats, factor: Floats) -> RowPoint:
        """The inner point at each integral's `logs`: its log frailty, and any derivatives in σ."""
        columns = self._columns(logs[self.integral], coef)
        coef = np.append(coef[: -self.n_extras], np.eye(columns.shape[1])[0])
        inner = self.inner.extended(columns, factor[self.integral], np.zeros((len(coef),) * 2))
        return inner.at(coef, increments)

    def _columns(self, logs: Floats, coef: Floats) -> Floats:
        """What each row adds to its log hazard, and any derivatives of that.

        They are those in the extra parameters, and then those in each of them and σ.
        """
        if self.powered is None:
            return logs
        raised = logs * np.where(self.powered, FIRST_POWER + coef[-2], 1)[:, None]
        if logs.shape[1] == 1:
            return raised
        in_power = logs * self.powered[:, None]
        return np.column_stack(
            [raised[:, 0], in_power[:, 0], raised[:, 1], in_power[:, 1], raised[:, 2]]
        )


class MixturePoint:
    """Derivatives are computed on demand, from one inner point for each node."""

    def __init__(self, model: Mixture, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self._kept: tuple[Bools, Curvature] | None = None
        self._law = Law(model.kind, FIRST_SIGMA + coef[-1])
        self.nodes = replace(model.nodes, size=model.resolution.size).adapted(self._integrand)
        self._u, logs = self.nodes.terms(self._integrand)
        self._logs = log_sums(logs)
        self._posterior = np.maximum(np.exp(logs - self._logs), 1e-100)
        self.value = float(model.weight @ self._logs - coef @ model.penalty @ coef / 2)

    def _integrand(self, u: Floats) -> Floats:
        model, found = self._model, np.empty(u.shape)
        for own, logs in zip(found, self._law.logs(u)[..., :1], strict=True):
            terms = model.given(self.coef, self.increments, logs, np.ones(len(own))).row_terms()
            own[:] = np.bincount(model.integral, terms, len(own))
        return found / np.abs(model.weight)

    def _points(self) -> Iterator[tuple[RowPoint, Floats]]:
        """With each node's posterior weights. They are not kept, for the sake of memory."""
        model = self._model
        for u, chance in zip(self._u[self._counts], self._posterior[self._counts], strict=True):
            factor = chance * np.sign(model.weight)
            yield model.given(self.coef, self.increments, self._law.logs(u), factor), chance

    @cached_property
    def _counts(self) -> Bools:
        """Mark the nodes that have any weight."""
        return self._posterior.max(axis=1) > 1e-14

    @cached_property
    def _own(self) -> Ints:
        """The places of θ and the extra parameters among an inner point's coefficients."""
        return np.delete(np.arange(len(self.coef) + 1), len(self.coef) - self._model.n_extras)

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats, Floats]:
        model = self._model
        n_columns = len(self.coef) + 1 + model.n_extras
        totals = [np.zeros(n_columns), *np.zeros((2, len(self.increments)))]
        model.nodes = self.nodes
        for point, _ in self._points():
            totals[0] += point.coef_gradient
            totals[1] += point.gain - point.cost
            totals[2] += point.cost
        in_coef, slope, cost = totals
        if not model.bounded:
            cost = np.full(len(cost), model.total_weight)
        # What a unit is conditional on can cancel all of an early increment's cost.
        cost = np.maximum(cost, 1e-9 * model.total_weight * (model.weight < 0).any())
        return in_coef, cost + slope, cost

    @property
    def coef_gradient(self) -> Floats:
        return self._gradient[0][self._own] - self._model.penalty @ self.coef

    @property
    def gain(self) -> Floats:
        return self._gradient[1]

    @property
    def cost(self) -> Floats:
        return self._gradient[2]

    def scores(self) -> Scores:
        """One row per unit."""
        return self._mean_scores(np.ones(self._u.shape))

    def frailty_information(self) -> tuple[Floats, Scores]:
        """For each unit: its data's share in what is known of u, and the covariance of u and score.

        u is the standard normal variable behind the frailty. But for signs, these are the second
        derivatives of the log-likelihood: in the mean of u, and across that and the parameters.
        """
        model = self._model
        centred = self._u - (self._posterior * self._u).sum(axis=0)
        known = np.sign(model.weight) * (1 - (self._posterior * centred**2).sum(axis=0))
        return np.bincount(model.unit, known).clip(0), self._mean_scores(centred)

    def _mean_scores(self, factors: Floats) -> Scores:
        """The posterior mean of the scores times `factors`, which are by node and integral."""
        model, total = self._model, None
        for (point, _), factor in zip(self._points(), factors[self._counts], strict=True):
            part = point.scores().pooled(
                model.unit[model.integral], model.unit.max() + 1, factor[model.integral]
            )
            total = (
                part
                if total is None
                else replace(part, coef=total.coef + part.coef, terms=total.terms + part.terms)
            )
        assert total is not None
        return replace(total, coef=total.coef[:, self._own])

    def curvature(self, cells: Bools) -> Curvature:
        if self._kept is None or not np.array_equal(cells, self._kept[0]):
            self._kept = cells, self._bend(cells)
        return self._kept[1]

    def _bend(self, cells: Bools) -> Curvature:
        model, own = self._model, self._own
        pool, spread = pooling(model.integral, len(model.weight)), ScoreSpread(model.weight, cells)
        top, cross = model.penalty.copy(), np.zeros((cells.sum(), len(own)))
        blocks: list[Curvature] = []
        # The log frailty itself bends in σ, and across that and any power.
        top[-1, -model.n_extras :] -= self._gradient[0][-model.n_extras :]
        top[-model.n_extras :, -1] = top[-1, -model.n_extras :]
        for point, chance in self._points():
            part, scores = point.curvature(cells), point.scores()
            top, cross = top + part.top[np.ix_(own, own)], cross + part.cross[:, own]
            spread.add(replace(scores, coef=scores.coef[:, own]), pool, chance)
            if part.block is None or not blocks:
                blocks.append(part)
            else:
                blocks[0] = DenseCurvature(
                    top, cross, blocks[0].dense() + part.block, part.interior
                )
        less_top, less_cross = spread.in_coef()
        if part.block is not None:
            block = blocks[0].dense() - spread.block()
            return DenseCurvature(top - less_top, cross - less_cross, block, part.interior)
        mean = np.log((self._posterior * np.exp(self._law.logs(self._u)[..., 0])).sum(axis=0))
        typical = model.given(self.coef, self.increments, mean[:, None], np.sign(model.weight))
        return MixtureCurvature(
            top - less_top,
            cross - less_cross,
            blocks,
            spread,
            cast(LargeCurvature, typical.curvature(cells)),
        )
