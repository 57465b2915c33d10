"""The quadratic model of one Newton step, and its maximum under lower bounds."""

from typing import cast

import numpy as np
import qpsolvers
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from icsurv._solvers.objective import Curvature, LargeCurvature, Objective, Point
from icsurv._typing import Bools, Floats

# Keeps the model strictly concave where different increments have the same effect.
LEAST_DAMPING = 1e-11

_LARGEST_FOR_DAQP = 150
_PIVOT_ROUNDS = 3


class QuadraticModel:
    """Second-order model of the objective in the coefficients and the chosen increments.

    Variables are divided by `unit`, which brings the diagonal of the curvature near 1. Methods
    raise LinAlgError where the damped model is not concave. The `curvature` may be that of a point
    nearby.
    """

    def __init__(
        self, objective: Objective, point: Point, cells: Bools, curvature: Curvature | None = None
    ) -> None:
        self.curvature = curvature = curvature or point.curvature(cells)
        self.n_coef = len(point.coef)
        # At a maximum no diagonal entry is below this, so it guards against ones that vanish.
        diagonal = np.maximum(curvature.diagonal, point.cost[cells] ** 2 / objective.total_weight)
        top = np.maximum(curvature.top.diagonal(), 1e-8 * objective.total_weight)
        self.unit = np.concatenate([top, diagonal]) ** -0.5
        slope = point.gain[cells] - point.cost[cells]
        self.gradient = self.unit * np.concatenate([point.coef_gradient, slope])
        self._matrix = None
        if curvature.block is not None:
            p = self.n_coef
            matrix = np.empty((len(self.unit), len(self.unit)))
            matrix[:p, :p], matrix[:p, p:] = curvature.top, curvature.cross.T
            matrix[p:, :p], matrix[p:, p:] = curvature.cross, curvature.block
            matrix *= self.unit
            matrix *= self.unit[:, None]
            self._matrix = matrix

    def maximise(self, lower: Floats, damping: float) -> Floats:
        """Return a step of at least `lower` that raises the model, both in original units."""
        bound = lower / self.unit
        step = None
        if self._matrix is not None and np.isinf(bound).all():
            step = self._solve(np.isinf(bound), self.gradient, damping, 0)
        elif self._matrix is not None and len(bound) <= _LARGEST_FOR_DAQP:
            step = self._by_daqp(self._matrix + damping * np.eye(len(bound)), bound)
        if step is None:
            step = self._by_pivoting(bound, damping)
        return np.where(step <= bound, lower, step * self.unit)

    def solve(self, targets: Floats) -> Floats:
        """Multiply each column by the inverse of the whole curvature."""
        unit, free = self.unit[:, None], np.ones(len(self.unit), dtype=bool)
        return unit * self._solve(free, targets * unit, LEAST_DAMPING, 1e-9)

    def profile_slope(self) -> Floats:
        """How the best increments move with the coefficients: one column for each."""
        unit = self.unit[self.n_coef :, None]
        free = np.arange(len(self.unit)) >= self.n_coef
        return -unit * self._solve(free, self.curvature.cross * unit, LEAST_DAMPING, 1e-9)

    def profile(self) -> tuple[Floats, Floats]:
        """The curvature in the coefficients with the increments maximised out, and their slope."""
        slope = self.profile_slope()
        explained = self.curvature.cross.T @ slope
        return self.curvature.top + (explained + explained.T) / 2, slope

    def _by_daqp(self, matrix: Floats, bound: Floats) -> Floats | None:
        np.linalg.cholesky(matrix)  # raises unless the model is concave
        # DAQP's tolerances are absolute, so the problem is scaled to a gradient of size 1.
        size = np.abs(self.gradient).max()
        problem = qpsolvers.Problem(matrix, -self.gradient / size, lb=bound / size)
        solution = qpsolvers.solve_problem(problem, solver="daqp", primal_tol=1e-10)
        if not solution.found:
            return None
        return np.where(solution.z_box != 0, bound, solution.x * size)

    def _by_pivoting(self, bound: Floats, damping: float) -> Floats:
        """Fix all variables that cross their bound at once, then free all that would rise.

        DAQP changes one variable at a time and needs the whole matrix. This takes a few linear
        solves instead. It may stop short of the model's maximum, which the next step makes up.
        """
        free = np.ones(len(bound), dtype=bool)
        best, best_rise = None, 0.0
        for _ in range(_PIVOT_ROUNDS):
            while True:
                step = np.where(free, 0, bound)
                slope = self.gradient - self._dot(step, damping) if step.any() else self.gradient
                step[free] = self._solve(free, slope[free, None], damping, 1e-3)[:, 0]
                crossed = step < bound
                if not crossed.any():
                    break
                free &= ~crossed
            slope = self.gradient - self._dot(step, damping)
            rise = step @ (self.gradient + slope) / 2
            settled = best is not None and rise < 1.05 * best_rise
            if rise > best_rise:
                best, best_rise = step, rise
            rising = ~free & (slope > 0)
            if settled or not rising.any():
                break
            free |= rising
        if best is None:
            raise LinAlgError("no step raises the model")
        return best

    def _dot(self, step: Floats, damping: float) -> Floats:
        if self._matrix is not None:
            return self._matrix @ step + damping * step
        curvature, original = cast(LargeCurvature, self.curvature), step * self.unit
        coef, increments = original[: self.n_coef], original[self.n_coef :]
        upper = curvature.top @ coef + increments @ curvature.cross
        lower = curvature.cross @ coef + curvature.dot(increments)
        return self.unit * np.concatenate([upper, lower]) + damping * step

    def _solve(self, free: Bools, targets: Floats, damping: float, rtol: float) -> Floats:
        """Solve the damped system on the free variables for each column of `targets`."""
        if not targets.size:
            return targets
        if self._matrix is not None:
            matrix = self._matrix[free][:, free]
            matrix.flat[:: len(matrix) + 1] += damping
            factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            return cho_solve(factor, targets, check_finite=False)

        size, unit = len(targets), self.unit[free]
        chosen = free[: self.n_coef]
        p = int(chosen.sum())
        curvature = cast(LargeCurvature, self.curvature)
        top = curvature.top[chosen][:, chosen] * np.outer(unit[:p], unit[:p])
        top_inverse = np.linalg.inv(top + damping * np.eye(p))
        block_inverse = curvature.preconditioner(free[self.n_coef :], damping / unit[p:] ** 2)

        def multiply(vector: Floats) -> Floats:
            step = np.zeros(len(free))
            step[free] = vector
            product = self._dot(step, damping)[free]
            if not vector @ product >= 0:
                raise LinAlgError("the model is not concave")
            return product

        def precondition(vector: Floats) -> Floats:
            rest = block_inverse(vector[p:] / unit[p:]) / unit[p:]
            return np.concatenate([top_inverse @ vector[:p], rest])

        system = LinearOperator((size, size), multiply, dtype=float)
        inverse = LinearOperator((size, size), precondition, dtype=float)
        solved = [cg(system, column, rtol=rtol, maxiter=2000, M=inverse) for column in targets.T]
        if any(failed for _, failed in solved):
            raise LinAlgError("conjugate gradients did not converge")
        return np.column_stack([solution for solution, _ in solved])
