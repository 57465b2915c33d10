"""One data set under the hazard W'Λ(t) exp(Z'θ), reduced to arrays and ready to maximise."""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import sieve_piece, time_span
from icsurv._baselines.layout import Layout, lay_out
from icsurv._inference.covariance import analytic_information
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._solvers.newton import Solution, maximise
from icsurv._typing import Bools, Floats, Target


@dataclass(frozen=True)
class Fit:
    """A solved `Problem`. The columns of `flat` span the unidentified directions of θ."""

    layout: Layout
    objective: IntervalLikelihood
    solution: Solution
    log_likelihood: float
    information: Floats
    flat: Floats

    @property
    def converged(self) -> bool:
        return self.solution.converged and not self.flat.size


@dataclass(frozen=True)
class Problem:
    """`density` marks the exact times that contribute a hazard; without `knots` it is a step."""

    y: Target
    weight: Floats
    density: Bools
    generators: Generators
    Z: Floats
    penalty: Floats
    knots: Floats | None
    tol: float
    max_iter: int

    def solve(self, verbose: bool = False) -> Fit:
        layout = lay_out(self.y, self.weight, self.generators, self.knots, self.density)
        objective = IntervalLikelihood.build(
            layout, self.generators.share, self.Z, self.weight, self.density, self.penalty
        )
        coef: Floats = np.zeros(len(self.penalty))
        solution = maximise(
            objective, coef, layout.start, tol=self.tol, max_iter=self.max_iter, verbose=verbose
        )
        coef = solution.point.coef
        log_likelihood = solution.point.value + float(coef @ self.penalty @ coef) / 2
        if self.knots is not None:
            # The solver works with a piece's whole increment; the density has its rate.
            widths = np.diff(self.knots)[sieve_piece(self.knots, self.y[self.density])]
            log_likelihood -= float(self.weight[self.density] @ np.log(widths))
        information = analytic_information(objective, solution)
        flat = self._flat_directions(solution, information)
        return Fit(layout, objective, solution, log_likelihood, information, flat)

    def _flat_directions(self, solution: Solution, information: Floats) -> Floats:
        """Columns that span the directions in which the data do not pin θ down."""
        coef = solution.point.coef
        if not solution.converged:
            # Under complete separation θ and Λ run away together, too slowly to level off.
            tried_hard = solution.n_iter >= 100 or solution.n_iter < self.max_iter
            running = tried_hard and not self.penalty.any() and np.ptp(self.Z @ coef) > 10
            return coef[:, None] if running else np.empty((len(coef), 0))
        if not np.isfinite(information).all():
            return np.eye(len(coef))
        # When a covariate separates the events, slope and curvature die away together, so a
        # small gap alone would pass for a maximum.
        slope = self.weight.sum() * min(solution.gap, 1e-5)
        least = 100 * slope
        if not self.penalty.any():
            least += 1e-6 * self.weight @ np.isfinite(self.y["right"])
        values, vectors = np.linalg.eigh(information)
        return vectors[:, values <= least]

    def refit(self, weight: Floats) -> Floats:
        """The coefficients under other weights, or NaN if they have no maximum."""
        rows = np.flatnonzero(weight)
        fit = replace(
            self,
            y=self.y[rows],
            weight=weight[rows],
            density=self.density[rows],
            generators=self.generators.take(rows),
            Z=self.Z[rows],
        ).solve()
        informative = fit.converged and fit.layout.event.any()
        return np.where(informative, fit.solution.point.coef, np.nan)

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        start, stop = time_span(self.y)
        strata = tabulate(fit.layout, fit.solution.point.increments, n_strata, n_levels)
        return Baseline(strata=strata, sieve=self.knots is not None, start=start, stop=stop)

    def first_dead_end(self, fit: Fit) -> float | None:
        """The first time at which a fitted survival curve reaches 0 although more enter later."""
        if not self.y["entry"].any():
            return None
        latest = np.zeros(self.generators.n_curves)
        for curve, rows, _ in self.generators.members():
            latest[curve] = self.y["entry"][rows].max()
        layout, entry = fit.layout, latest[fit.layout.curve]
        times = layout.upper[
            (layout.absorbed > 0) & ((layout.lower < entry) | (layout.upper <= entry))
        ]
        return float(times.min()) if len(times) else None
