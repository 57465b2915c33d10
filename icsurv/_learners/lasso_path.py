"""Follow the elastic net from a heavy penalty to a light one, and score it on folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from icsurv._learners.cohort import Cohort
from icsurv._learners.folds import Split
from icsurv._solvers.lasso import maximise_sparse
from icsurv._solvers.newton import Solution
from icsurv._typing import Bools, Floats, Ints

# A fold is only scored, which needs less precision than the coefficients that are reported.
_FOLD_TOL = 1e-6
# Lighter penalties are not scored once the total has fallen this far, at under half the best one.
_HOPELESS = 10.0


@dataclass(frozen=True)
class Net:
    """The problem on all subjects. Z is an array or a CSC matrix, and `free` marks its columns."""

    cohort: Cohort
    Z: Any
    free: Bools
    l1_ratio: float
    standardize: bool
    tol: float
    max_iter: int


class Walk:
    """The solution on some rows, which each new penalty starts from."""

    def __init__(self, net: Net, rows: Ints, tol: float = 0.0) -> None:
        self._net, self._tol = net, max(net.tol, tol)
        self.cohort = cohort = net.cohort.take(rows)
        columns, self._wide = cohort.wide(net.Z, rows)
        self._columns = columns
        # The penalty is on the total, so a fold takes its share.
        self._share = cohort.weight.sum() / net.cohort.weight.sum()
        unit = np.where(net.standardize | (columns.factor == 0), 1, columns.factor)
        self._unit = np.tile(
            np.where(net.free & (columns.factor > 0), 0, unit), cohort.n_predictors
        )
        self._coef: Floats = np.zeros(len(self._unit))
        self._increments = cohort.start

    def heaviest(self) -> float:
        """The least penalty that keeps every penalised coefficient at 0."""
        priced = self._unit > 0
        point = self._solve(np.where(priced, np.inf, 0), 0 * self._unit).point
        most = (np.abs(point.coef_gradient[priced]) / self._unit[priced]).max(initial=0)
        # The margin is for the solver's error. With nothing to penalise, any penalty will do.
        return float(most * (1 + 1e-6) / self._net.l1_ratio) or 1.0

    def move(self, alpha: float) -> Solution:
        lasso = alpha * self._share * self._net.l1_ratio
        return self._solve(lasso * self._unit, (alpha * self._share - lasso) * self._unit**2)

    def select(self, prices: Floats) -> None:
        """Choose columns by a price for each predictor, and then fit them with hardly a penalty."""
        ridge = np.ones(len(self._unit))
        self._solve(prices.repeat(len(ridge) // len(prices)), ridge)
        self._solve(np.where(self._coef == 0, 1e300, 0), ridge)

    def _solve(self, price: Floats, ridge: Floats) -> Solution:
        likelihood: Any = self._wide.with_ridge(ridge)
        limits: dict[str, Any] = {"tol": self._tol, "max_iter": self._net.max_iter}
        solution = maximise_sparse(likelihood, price, self._coef, self._increments, **limits)
        self._coef, self._increments = solution.point.coef, solution.point.increments
        return solution

    @property
    def coef(self) -> Floats:
        """In the units of Z, with a row for each predictor."""
        return self._coef.reshape(self.cohort.n_predictors, -1) * self._columns.factor + 0.0

    def score(self, held: Cohort, rows: Ints) -> float:
        """That of the subjects `held` out, who have those `rows`."""
        predictor = self._columns.predictor(self._coef).take(rows, axis=1)
        return held.score(self.cohort, self._increments, predictor).total


def score_path(net: Net, alphas: Floats, splits: list[Split]) -> tuple[Floats, Bools]:
    """The mean held-out score of each penalty, or NaN; and whether some fold fell short there."""
    walks = [Walk(net, train, _FOLD_TOL) for train, _ in splits]
    tests = [(net.cohort.take(test), test) for _, test in splits]
    held = np.concatenate([test for _, test in splits])
    scores, short = np.full(len(alphas), np.nan), np.zeros(len(alphas), dtype=bool)
    for k, alpha in enumerate(alphas):
        converged = [walk.move(alpha).converged for walk in walks]
        total = sum(walk.score(*test) for walk, test in zip(walks, tests, strict=True))
        scores[k], short[k] = total / net.cohort.weight[held].sum(), not all(converged)
        best = np.nanargmax(scores)
        if alpha < alphas[best] / 2 and (scores[best] - scores[k]) * len(held) > _HOPELESS:
            break
    return scores, short
