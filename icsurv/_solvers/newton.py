"""Maximise over free coefficients and nonnegative increments by support reduction.

Few increments are positive at the maximum. Each iteration takes the positive ones and the most
promising zero between each pair of them, and makes one joint, bounded Newton step in those and
the coefficients. It may go on with steps on the cheap curvatures that a `Secant` offers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError

from icsurv._solvers.objective import Objective, Point, in_use
from icsurv._solvers.quadratic import LEAST_DAMPING, QuadraticModel
from icsurv._solvers.secant import Secant
from icsurv._typing import Bools, Floats

_MOST_DAMPING = 1e9
_HALVINGS = 12
# A trial step moves a free parameter, which is of order 1, by at most this plus its own size.
_REACH = 5.0


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `gap` is the largest violation of the first-order conditions.

    A lasso charges a `price` for each unit of a coefficient's size, which the point leaves out.
    """

    point: Point
    gap: float
    n_iter: int
    converged: bool
    price: Floats | None = None

    @property
    def value(self) -> float:
        charge = 0.0 if self.price is None else float(self.price @ np.abs(self.point.coef))
        return self.point.value - charge


def maximise(
    objective: Objective,
    coef: Floats,
    increments: Floats,
    *,
    tol: float,
    max_iter: int,
    min_iter: int = 0,
    verbose: bool = False,
    least: Floats | float = -np.inf,
) -> Solution:
    """Climb from the given point until the gap is at most `tol`. `least` bounds the `coef`."""
    # Trial points may overflow or leave the domain; they are rejected by their value.
    with np.errstate(all="ignore"):
        point = _feasible(objective, coef, increments)
        damping, n_iter, secant = LEAST_DAMPING, 0, Secant(objective)
        while True:
            if objective.bounded:
                point = _rescale(objective, point, attempts=1 if n_iter else 3)
            positive = in_use(objective, point)
            slope = np.where(objective.usable | positive, point.gain / point.cost - 1, 0)
            pull = point.coef_gradient / objective.total_weight
            violations = [np.where(point.coef > least, np.abs(pull), pull), slope]
            gap = float(np.concatenate([*violations, -slope[positive]]).max())
            is_over = not gap > (tol if n_iter >= min_iter else 1e-12) or n_iter == max_iter
            cells, offered = positive, None
            if not is_over:
                cells = positive | _best_newcomers(objective, slope, positive, tol)
                offered = secant.offer(point, cells, gap)
            counts = offered is None or not n_iter
            if verbose and counts:
                print(
                    f"iteration {n_iter}: objective {point.value:.8f}, gap {gap:.1e}, "
                    f"{positive.sum()} positive increments"
                )
            if is_over:
                break
            model = QuadraticModel(objective, point, cells, offered)
            moved = _newton_step(objective, point, model, cells, damping, least)
            secant.note(point, model.curvature, cells, moved is None or moved[1] > LEAST_DAMPING)
            if moved is None and offered is None:
                break
            point, damping = moved or (point, damping)
            del model, moved  # which hold several values per subject
            n_iter += counts
    return Solution(point, gap, n_iter, gap <= tol)


def _feasible(objective: Objective, coef: Floats, increments: Floats) -> Point:
    """Raise the increments if need be: other coefficients can leave an additive hazard at 0."""
    point, lift = objective.at(coef, increments), 1e-3 * np.abs(increments).sum() + 1e-9
    while lift < 1e9 and not np.isfinite(point.value):
        raised = point.increments + objective.usable * (lift / objective.usable.sum())
        point, lift = objective.at(coef, raised), 4 * lift
    return point


def _rescale(objective: Objective, point: Point, attempts: int) -> Point:
    """Mend increments of the wrong magnitude, which a Newton step can at most double."""
    for _ in range(attempts):
        ratio = np.where(point.increments > 0, point.gain / point.cost, 1)
        if np.abs(ratio - 1).max() < 0.1:
            break
        trial = objective.at(point.coef, point.increments * ratio.clip(0.01, 100))
        if not trial.value > point.value:
            break
        point = trial
    return point


def _best_newcomers(objective: Objective, slope: Floats, positive: Bools, tol: float) -> Bools:
    """Mark the steepest rising increment in each run of zeros."""
    fences = positive.copy()
    fences[objective.anchors] = True
    starts, run = fences.nonzero()[0], fences.cumsum() - 1
    rising = np.where(positive, 0, slope)
    steepest = np.maximum(np.maximum.reduceat(rising, starts), tol)
    best = (rising >= steepest[run]).nonzero()[0]
    newcomers = np.zeros_like(positive)
    newcomers[best] = True
    newcomers[best[1:][run[best[1:]] == run[best[:-1]]]] = False  # of a tie, only the first
    return newcomers


def _newton_step(
    objective: Objective,
    point: Point,
    model: QuadraticModel,
    cells: Bools,
    damping: float,
    least: Floats | float,
) -> tuple[Point, float] | None:
    """Damp the step until it succeeds. Return the new point and the damping to try next."""
    interior = model.curvature.interior
    bounds = np.where(interior | (not objective.bounded), -np.inf, -point.increments[cells])
    lower = np.concatenate([least - point.coef, bounds])
    while damping <= _MOST_DAMPING:
        try:
            step = model.maximise(lower, damping)
        except LinAlgError:
            pass
        else:
            rise = float(model.gradient @ (step / model.unit))
            found = _line_search(objective, point, cells, interior, step, rise)
            if found is not None:
                return found, max(damping / 100, LEAST_DAMPING)
        damping = max(damping * 10, 1e-7)
    return None


def _longest(objective: Objective, point: Point, step: Floats) -> float:
    """The share of the step that may be tried.

    Where the curvature all but vanishes, a Newton step is huge. It can land higher, yet on a
    plateau from which there is no way back, or where the value is no longer computed rightly.
    """
    free = point.coef if objective.bounded else np.append(point.coef, point.increments)
    return 1 / (np.abs(step[: len(free)]) / (_REACH + np.abs(free))).max(initial=1)


def _line_search(
    objective: Objective, point: Point, cells: Bools, interior: Bools, step: Floats, rise: float
) -> Point | None:
    """Halve the step until it yields a fair part of the first-order `rise`."""
    coef_step, cell_step = step[: len(point.coef)], step[len(point.coef) :]
    current = point.increments[cells]
    # The last steps gain less than the rounding error of the sum.
    noise = 1e-13 * (abs(point.value) + objective.total_weight)
    for length in _longest(objective, point, step) * 0.5 ** np.arange(_HALVINGS):
        change = length * cell_step
        # Near its pole the objective is like log(a) - c a, for which this path is exact.
        paths = [
            np.where(interior & (change < 0), current / (1 - change / current), current + change)
        ]
        if not objective.bounded:
            paths = [current + change]
        elif len(coef_step) and length == 1:
            # Increments that make up for a change in a linear predictor must do so by a factor.
            paths.append(
                np.where(np.abs(change) < 3 * current, current * np.exp(change / current), paths[0])
            )
        for moved in paths:
            increments = np.zeros_like(point.increments)
            increments[cells] = moved
            trial = objective.at(point.coef + length * coef_step, increments)
            gained = trial.value - point.value
            if np.isfinite(gained) and gained >= 0.1 * length * rise - noise:
                return trial
    return None
