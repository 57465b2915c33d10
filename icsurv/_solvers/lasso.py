"""Maximise an objective less a price on the size of each coefficient.

With their signs fixed, the sizes of the coefficients are nonnegative and their cost is linear, so
Newton's method applies. Each round solves that problem for the coefficients in use and the most
promising of the others. Only those enter a Hessian.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from icsurv._solvers.newton import Solution, maximise
from icsurv._solvers.objective import Objective
from icsurv._solvers.restricted import Restricted
from icsurv._typing import Floats, Ints

_ROUND = 3


def maximise_sparse(
    objective: Objective,
    price: Floats,
    coef: Floats,
    increments: Floats,
    *,
    tol: float,
    max_iter: int,
    min_iter: int = 0,
    verbose: bool = False,
) -> Solution:
    """As `maximise`. A coefficient with a `price` of 0 is free."""
    n_iter, inner, stuck = 0, None, False
    while True:
        with np.errstate(all="ignore"):
            point = objective.at(coef, increments)
            pull = np.nan_to_num(point.coef_gradient)
        used = (coef != 0) | (price == 0)
        excess = np.where(used, 0, np.abs(pull) - price) / objective.total_weight
        gap = float(np.append(excess, 1e-2 if inner is None else inner.gap).max(initial=0))
        if inner is not None and (gap <= tol or stuck or n_iter >= max_iter):
            return Solution(point, gap, n_iter, inner.converged and gap <= tol, price)
        steepest = np.argsort(-excess)[: max(10, int(used.sum()) // 4)]
        used[steepest[excess[steepest] > tol]] = True
        columns = np.flatnonzero(used)
        signs = np.where(np.where(coef == 0, pull, coef)[columns] < 0, -1.0, 1.0)
        # Columns that have left must not stay: with more than there are rows, no step is concave.
        allowed, before = min(max_iter - n_iter, _ROUND), inner
        inner = maximise(
            _Priced(_narrow(objective, len(coef), columns, signs), price[columns]),
            signs * coef[columns],
            increments,
            # Precision is wasted while coefficients are still to come in.
            tol=max(tol, gap / 30 if excess.max(initial=0) > tol else 0),
            max_iter=allowed,
            min_iter=min_iter - n_iter,
            verbose=verbose,
            least=np.where(price[columns] > 0, 0, -np.inf),
        )
        coef, increments = np.zeros(len(coef)), inner.point.increments
        coef[columns] = signs * inner.point.coef + 0.0  # which turns -0 into 0
        n_iter += max(inner.n_iter, 1)
        stuck = not inner.converged and (inner.n_iter < allowed or _has_stalled(before, inner))


def _has_stalled(before: Solution | None, after: Solution) -> bool:
    """As on the way to an infinite rate, where rounding error leaves nothing to gain."""
    if before is None or after.gap < 0.9 * before.gap:
        return False
    return abs(after.value - before.value) <= 1e-11 * abs(after.value)


def _narrow(objective: Any, size: int, columns: Ints, signs: Floats) -> Objective:
    """The objective in some coefficients, each times its sign, with the others at 0."""
    if hasattr(objective, "narrow"):
        return objective.narrow(columns, signs)
    return Restricted(objective, np.zeros(size), (np.arange(size)[:, None] == columns) * signs)


@dataclass(frozen=True)
class _Priced:
    """The `whole` objective less ``price @ coef``."""

    whole: Any
    price: Floats

    def at(self, coef: Floats, increments: Floats) -> "_PricedPoint":
        return _PricedPoint(self.whole.at(coef, increments), self.price)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)


class _PricedPoint:
    def __init__(self, whole: Any, price: Floats) -> None:
        self._whole, self._price = whole, price
        self.value: float = whole.value - float(price @ whole.coef)

    @property
    def coef_gradient(self) -> Floats:
        return self._whole.coef_gradient - self._price

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)
