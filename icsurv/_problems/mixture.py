"""A likelihood whose units share a frailty: for each, a weighted sum over the frailty's values.

With u a standard normal variable and z(u) the frailty, a unit has the likelihood

    ∫ φ(u) Π L_row(θ, increments | z(u)) du.

Its gradient is the posterior mean of the gradients at those values. Its Hessian is their mean
Hessian, plus the covariance of their scores (Louis, 1982).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icsurv._likelihoods.frailty_laws import Law
from icsurv._likelihoods.quadrature import Nodes, Resolution, log_sums
from icsurv._likelihoods.scores import Scores
from icsurv._solvers.objective import Curvature, Objective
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
    conditional on. The `nodes` follow the points whose gradients are asked for.
    """

    inner: Objective
    kind: str
    integral: Ints
    unit: Ints
    weight: Floats
    penalty: Floats
    nodes: Nodes
    resolution: Resolution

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
        raise NotImplementedError

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0

    def without_frailty(self) -> Objective:
        """The same at σ = 0, without the parameters of the frailty."""
        raise NotImplementedError


class MixturePoint:
    """Derivatives are computed on demand."""

    def __init__(self, model: Mixture, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self._kept: tuple[Bools, Curvature] | None = None
        self._law = Law(model.kind, FIRST_SIGMA + coef[-1])
        self.nodes = replace(model.nodes, size=model.resolution.size).adapted(self._integrand)
        self._u, logs = self.nodes.terms(self._integrand)
        self._logs = log_sums(logs)
        self._posterior = np.exp(logs - self._logs)
        self.value = float(model.weight @ self._logs - coef @ model.penalty @ coef / 2)

    def _integrand(self, u: Floats) -> Floats:
        """The log-likelihood of each integral's rows, at some nodes."""
        raise NotImplementedError

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        """The gradient in θ without its penalty, that in the increments, and their cost."""
        raise NotImplementedError

    def _mean_scores(self, factors: Floats) -> Scores:
        """The posterior mean of the scores times `factors`, which are by node and integral."""
        raise NotImplementedError

    def _bend(self, cells: Bools) -> Curvature:
        raise NotImplementedError

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats, Floats]:
        model = self._model
        model.nodes = self.nodes
        in_coef, slope, cost = self._slopes()
        if not model.bounded:
            cost = np.full(len(cost), model.total_weight)
        # What a unit is conditional on can cancel all of an early increment's cost.
        cost = np.maximum(cost, 1e-9 * model.total_weight * (model.weight < 0).any())
        return in_coef, cost + slope, cost

    @property
    def coef_gradient(self) -> Floats:
        return self._gradient[0] - self._model.penalty @ self.coef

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

    def curvature(self, cells: Bools) -> Curvature:
        if self._kept is None or not np.array_equal(cells, self._kept[0]):
            self._kept = cells, self._bend(cells)
        return self._kept[1]
