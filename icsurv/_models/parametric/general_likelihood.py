"""The likelihood of any `Family`, with deadlines and windows, or under a frailty.

A row has Σ w [S(left) - S(right)] over its `Alternatives`, divided by the same sum for its chance
of being sampled (Reich et al., 2009). A cured share π makes the survival π + (1 - π) S (Farewell,
1982, Biometrics 38, 1041-1046), and a frailty z makes it S^z.

The solver's increments are each stratum's value of each of the family's variables in turn.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.quadrature import Resolution
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.parametric.alternatives import RowSums
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.jets import Jet
from icsurv._solvers.objective import Objective
from icsurv._solvers.restricted import Restricted
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class GeneralParametricLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``.

    `Z` holds the covariates of the variables that have any, by row and coefficient. Copies under a
    frailty differ only in that variable, so they share the last hazards that were `kept`.
    """

    bounded: ClassVar[bool] = False

    family: Family
    sums: RowSums
    Z: Mapping[str, Floats]
    stratum: Ints
    n_strata: int
    weight: Floats
    total_weight: float
    penalty: Floats
    kept: dict[tuple[int, int, bytes], tuple[Jet, Jet, Jet]] = field(default_factory=dict)

    @property
    def resolutions(self) -> tuple[Resolution, ...]:
        return (self.sums.resolution,) if self.sums.has_windows else ()

    @property
    def usable(self) -> Bools:
        """A larger σ brings every probability away from 0 and 1."""
        lifted = "log_scale" if self.family.scale is None else "location"
        return np.repeat([name == lifted for name in self.family.variables], self.n_strata)

    @property
    def anchors(self) -> Ints:
        return np.zeros(1, dtype=np.intp)

    def at(self, coef: Floats, increments: Floats) -> "GeneralParametricPoint":
        return GeneralParametricPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple[Objective, float]:
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0

    def extended(self, columns: Floats, factor: Floats, penalty: Floats) -> Self:
        Z = {**self.Z, "frailty": columns} if columns.size else self.Z
        return replace(self, Z=Z, weight=self.weight * factor, penalty=penalty)


class GeneralParametricPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(
        self, model: GeneralParametricLikelihood, coef: Floats, increments: Floats
    ) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        self.sums = model.sums.current()
        self._events, self._sampling = self.sums
        self._p = p = model.Z["location"].shape[1]
        levels = increments.reshape(-1, model.n_strata)[:, model.stratum]
        self._values = dict(zip(model.family.variables, levels, strict=True))
        # The coefficients of each variable that has any.
        self._places = {name: slice(p, None) if name == "frailty" else slice(p) for name in model.Z}
        for name, Z in model.Z.items():
            self._values[name] = self._values.get(name, 0) + Z @ coef[self._places[name]]

    def _terms(self, n_variables: int) -> Jet:
        model, n = self._model, len(self._model.weight)
        values = {
            name: Jet.of(own, n_variables, k) for k, (name, own) in enumerate(self._values.items())
        }
        place = self.coef[: self._p].tobytes() + self.increments.tobytes()
        key = n_variables, len(self._events.row), place
        if (hazards := model.kept.get(key)) is None:
            hazards = self._events.hazards(model.family, values)
            if "frailty" in values:
                for old in [old for old in model.kept if old[1:] != key[1:]]:
                    del model.kept[old]
                model.kept[key] = hazards
        terms = self._events.log_sums(model.family, values, hazards)
        if len(self._sampling.row):
            hazards = self._sampling.hazards(model.family, values)
            terms -= self._sampling.log_sums(model.family, values, hazards).placed(
                self._sampling.rows, n
            )
        return terms

    def row_terms(self) -> Floats:
        return self._model.weight * self._terms(0).value

    @cached_property
    def value(self) -> float:
        return float(self.row_terms().sum() - self.coef @ self._model.penalty @ self.coef / 2)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            terms = self._terms(len(self._values))
        return terms.first * self._model.weight, terms.second * self._model.weight

    def _in_coef(self, by_variable: Floats) -> Floats:
        """From derivatives in the variables, to those by row and coefficient."""
        found = np.zeros((by_variable.shape[1], len(self.coef)))
        for name, own in zip(self._values, by_variable, strict=True):
            if name in self._places:
                found[:, self._places[name]] += own[:, None] * self._model.Z[name]
        return found

    def _by_stratum(self, values: Floats) -> Floats:
        """Add up the rows, which lie along the first axis."""
        if self._model.n_strata == 1:
            return values.sum(axis=0, keepdims=True)
        return pooling(self._model.stratum, self._model.n_strata) @ values

    @cached_property
    def _coef_scores(self) -> Floats:
        return self._in_coef(self._derivatives[0])

    @property
    def coef_gradient(self) -> Floats:
        return self._coef_scores.sum(axis=0) - self._model.penalty @ self.coef

    @property
    def cost(self) -> Floats:
        return np.full(len(self.increments), self._model.total_weight)

    @cached_property
    def gain(self) -> Floats:
        return (
            self.cost + self._by_stratum(self._derivatives[0].T).T.ravel()[: len(self.increments)]
        )

    def scores(self) -> Scores:
        model, k = self._model, len(self._model.family.variables)
        places = model.stratum[:, None] + model.n_strata * np.arange(k)
        parts = self._derivatives[0][:k].T.ravel(), places.ravel(), np.arange(0, places.size + 1, k)
        return Scores(
            self._coef_scores,
            sparse.csr_array(parts, (len(places), len(self.increments))),
            np.asarray,
        )

    def curvature(self, cells: Bools) -> DenseCurvature:
        model, second, k = self._model, -self._derivatives[1], len(self._model.family.variables)
        top, cross = model.penalty.copy(), []
        for name, own in zip(self._values, second, strict=True):
            in_coef = self._in_coef(own)
            cross.append(self._by_stratum(in_coef))
            if name in self._places:
                top[self._places[name]] += model.Z[name].T @ in_coef
        block = np.block(
            [[np.diag(own) for own in self._by_stratum(row[:k].T).T] for row in second[:k]]
        )
        return DenseCurvature(top, np.vstack(cross[:k]), block, cells)
