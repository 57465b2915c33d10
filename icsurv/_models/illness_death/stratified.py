"""A sum of likelihoods that share their coefficients, each with its own subjects and baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Stratified:
    """`rows` holds the subjects of the `parts`, in turn. Each part has a dense curvature."""

    bounded: ClassVar[bool] = True

    parts: list[Any]
    rows: Ints

    @property
    def total_weight(self) -> float:
        return sum(part.total_weight for part in self.parts)

    @cached_property
    def usable(self) -> Bools:
        return np.concatenate([part.usable for part in self.parts])

    @property
    def anchors(self) -> Ints:
        return np.arange(len(self.usable))

    def split(self, increments: np.ndarray) -> list[np.ndarray]:
        return np.split(
            increments, np.cumsum([len(part.usable) for part in self.parts[:-1]], dtype=int)
        )

    def at(self, coef: Floats, increments: Floats) -> "StratifiedPoint":
        return StratifiedPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["Stratified", float]:
        held, constants = zip(*(part.profile(coef) for part in self.parts), strict=True)
        return replace(self, parts=list(held)), sum(constants)


class StratifiedPoint:
    def __init__(self, model: Stratified, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        pairs = zip(model.parts, model.split(increments), strict=True)
        self._points = points = [part.at(coef, own) for part, own in pairs]
        self.value: float = sum(point.value for point in points)
        self.coef_gradient: Floats = np.sum([point.coef_gradient for point in points], axis=0)
        self.gain: Floats = np.concatenate([point.gain for point in points])
        self.cost: Floats = np.concatenate([point.cost for point in points])

    def cost_slopes(self) -> Floats | None:
        """The derivatives of each rate's `cost` in θ, if the parts have them."""
        if not hasattr(self._points[0], "cost_slopes"):
            return None
        return np.concatenate([point.cost_slopes() for point in self._points])

    def scores(self) -> Scores:
        parts, back = [point.scores() for point in self._points], np.argsort(self._model.rows)
        terms = sparse.block_diag([sparse.csr_array(part.terms) for part in parts], format="csr")
        return Scores(np.concatenate([part.coef for part in parts])[back], terms[back], np.asarray)

    def curvature(self, cells: Bools) -> DenseCurvature:
        pairs = zip(self._points, self._model.split(cells), strict=True)
        parts = [point.curvature(own) for point, own in pairs]
        block = block_diag(*(part.block for part in parts))
        return DenseCurvature(
            top=np.sum([part.top for part in parts], axis=0),
            cross=np.concatenate([part.cross for part in parts]),
            block=block,
            interior=np.concatenate([part.interior for part in parts]),
        )
