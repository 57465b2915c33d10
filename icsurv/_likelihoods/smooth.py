"""A likelihood whose increments are log-linear in a few free, penalised parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Smoothed:
    """The `whole` likelihood at ``scale * exp(loading @ c)``, less ``precision @ c**2 / 2``.

    `loading` may be sparse. `usable` marks the entries of c that are the levels of the curves.
    The negative entries of ``hinges @ c`` are penalised by half their squares too.
    """

    bounded: ClassVar[bool] = False

    whole: Any
    scale: Floats
    loading: Any
    precision: Floats
    hinges: Floats
    usable: Bools

    @property
    def total_weight(self) -> float:
        return self.whole.total_weight

    @property
    def anchors(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    def at(self, coef: Floats, increments: Floats) -> "SmoothedPoint":
        # Past a curve's data nothing holds it down, and it must stay finite.
        rates = self.scale * np.exp(np.minimum(self.loading @ increments, 600))
        return SmoothedPoint(self, self.whole.at(coef, rates), increments)

    def profile(self, coef: Floats) -> tuple["Smoothed", float]:
        held, constant = self.whole.profile(coef)
        return replace(self, whole=held), constant


class SmoothedPoint:
    """`whole` is the point of the plain likelihood, and `increments` is c."""

    def __init__(self, model: Smoothed, whole: Any, increments: Floats) -> None:
        self.coef, self.increments, self.whole, self._model = whole.coef, increments, whole, model
        self._below = np.minimum(model.hinges @ increments, 0)
        penalty = model.precision @ increments**2 + self._below @ self._below
        self.value: float = whole.value - float(penalty) / 2

    @property
    def coef_gradient(self) -> Floats:
        return self.whole.coef_gradient

    @cached_property
    def _in_logs(self) -> Floats:
        return self.whole.increments * (self.whole.gain - self.whole.cost)

    @cached_property
    def gradient(self) -> Floats:
        model = self._model
        penalty = model.precision * self.increments + self._below @ model.hinges
        return model.loading.T @ self._in_logs - penalty

    @cached_property
    def cost(self) -> Floats:
        n = self._model.total_weight
        return np.sqrt(n * (n + self._model.precision))

    @property
    def gain(self) -> Floats:
        return self.cost + self.gradient

    @cached_property
    def jacobian(self) -> Any:
        """The derivatives of the plain increments in c."""
        return self._model.loading * self.whole.increments[:, None]

    def scores(self) -> Scores:
        scores = self.whole.scores()
        return replace(scores, to_terms=lambda moves: scores.to_terms(self.jacobian @ moves))

    @cached_property
    def unpenalised(self) -> DenseCurvature:
        """The curvature without the `precision`."""
        model = self._model
        cells = model.scale > 0
        whole, loading = self.whole.curvature(cells), model.loading[cells]
        rates = self.whole.increments[cells]
        block = whole.dense() * rates * rates[:, None] - np.diag(self._in_logs[cells])
        cross = loading.T @ (whole.cross * rates[:, None])
        bent = model.hinges[self._below < 0]
        return DenseCurvature(
            whole.top,
            cross,
            loading.T @ block @ loading + bent.T @ bent,
            np.ones(len(cross), dtype=bool),
        )

    def curvature(self, cells: Bools) -> DenseCurvature:
        plain = self.unpenalised
        return replace(plain, block=plain.block + np.diag(self._model.precision))
