"""A frailty on any likelihood of rows, which is evaluated anew at each node of the quadrature.

Some rows may have the frailty raised to an estimated power, as death has in the joint model of Liu,
Wolfe and Huang (2004, Biometrics 60, 747-756).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._problems.mixture import FIRST_POWER, Mixture, MixturePoint
from icsurv._problems.mixture_curvature import MixtureCurvature, NodeScores
from icsurv._solvers.objective import Curvature, LargeCurvature, Objective, RowObjective, RowPoint
from icsurv._typing import Bools, Floats, Ints


@dataclass
class RowMixture(Mixture):
    """`powered` marks any rows whose frailty is raised to the power."""

    inner: RowObjective
    powered: Bools | None = None

    @property
    def n_extras(self) -> int:
        """The parameters of the frailty, which end θ."""
        return 1 if self.powered is None else 2

    def at(self, coef: Floats, increments: Floats) -> "RowMixturePoint":
        return RowMixturePoint(self, coef, increments)

    def without_frailty(self) -> Objective:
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


class RowMixturePoint(MixturePoint):
    """Its derivatives come from one inner point for each node."""

    _model: RowMixture

    def __init__(self, model: RowMixture, coef: Floats, increments: Floats) -> None:
        super().__init__(model, coef, increments)
        self._posterior = np.maximum(self._posterior, 1e-100)  # the scores are divided by it

    def _integrand(self, u: Floats) -> Floats:
        model, found = self._model, np.empty(u.shape)
        for own, logs in zip(found, self._law.log(u)[..., None], strict=True):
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
    def _totals(self) -> list[Floats]:
        """The gradient in an inner point's coefficients and in the increments, and the cost."""
        n_columns = len(self.coef) + 1 + self._model.n_extras
        totals = [np.zeros(n_columns), *np.zeros((2, len(self.increments)))]
        for point, _ in self._points():
            totals[0] += point.coef_gradient
            totals[1] += point.gain - point.cost
            totals[2] += point.cost
        return totals

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        in_coef, slope, cost = self._totals
        return in_coef[self._own], slope, cost

    def _mean_scores(self, factors: Floats) -> Scores:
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

    def _bend(self, cells: Bools) -> Curvature:
        model, own = self._model, self._own
        pool, by_node = pooling(model.integral, len(model.weight)), NodeScores(model.weight, cells)
        top, cross = model.penalty.copy(), np.zeros((cells.sum(), len(own)))
        blocks: list[Curvature] = []
        # The log frailty itself bends in σ, and across that and any power.
        top[-1, -model.n_extras :] -= self._totals[0][-model.n_extras :]
        top[-model.n_extras :, -1] = top[-1, -model.n_extras :]
        for point, chance in self._points():
            part, scores = point.curvature(cells), point.scores()
            top, cross = top + part.top[np.ix_(own, own)], cross + part.cross[:, own]
            by_node.add(replace(scores, coef=scores.coef[:, own]), pool, chance)
            if part.block is None or not blocks:
                blocks.append(part)
            else:
                blocks[0] = DenseCurvature(
                    top, cross, blocks[0].dense() + part.block, part.interior
                )
        spread = by_node.spread()
        less_top, less_cross = spread.in_coef()
        if part.block is not None:
            block = blocks[0].dense() - spread.block()
            return DenseCurvature(top - less_top, cross - less_cross, block, part.interior)
        mean = np.log((self._posterior * np.exp(self._law.log(self._u))).sum(axis=0))
        typical = model.given(self.coef, self.increments, mean[:, None], np.sign(model.weight))
        return MixtureCurvature(
            top - less_top,
            cross - less_cross,
            blocks,
            spread,
            cast(LargeCurvature, typical.curvature(cells)),
        )
