"""Panel counts under the mean function W'Λ(t) exp(Z'θ).

The Poisson likelihood adds N log(d) - d for the count N and the mean d of each interval between
visits, and the pseudo-likelihood does so for each interval from entry to a visit. So each is an
`IntervalLikelihood` with two kinds of row: events with the term log(d), and exposures with -d.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.generators import Generators
from icsurv._baselines.layout import Layout, lay_out
from icsurv._likelihoods.interval import IntervalLikelihood, IntervalPoint
from icsurv._problems.base import Fit, Problem
from icsurv._solvers.objective import Point
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target

# A subject that alone decides a coefficient has no score to restore.
_MOST_LEVERAGE = 0.75


def count_rows(panel: Panel, weight: Floats, pseudo: bool) -> tuple[Target, Ints, Floats]:
    """The events and then the exposures, as intervals. Also return their subjects and weights."""
    counts = panel.total if pseudo else panel.new
    events = np.flatnonzero(counts)
    ends = np.arange(len(counts)) if pseudo else panel.last
    start = panel.start[panel.subject[events]] if pseudo else panel.previous[events]
    subject = panel.subject[np.concatenate([events, ends])]
    rows = build_target(
        left=np.concatenate([start, panel.time[ends]]),
        right=np.concatenate([panel.time[events], np.full(len(ends), np.inf)]),
        entry=panel.start[subject],
    )
    return rows, subject, weight[subject] * np.concatenate([counts[events], np.ones(len(ends))])


@dataclass(frozen=True, kw_only=True)
class PanelProblem(Problem):
    """Without `knots` the baseline is a step."""

    panel: Panel
    pseudo: bool
    generators: Generators
    knots: Floats | None

    @cached_property
    def _rows(self) -> tuple[Target, Ints, Floats]:
        return count_rows(self.panel, self.weight, self.pseudo)

    @cached_property
    def layout(self) -> Layout:
        rows, subject, weight = self._rows
        exact = np.zeros(len(rows), dtype=bool)
        return lay_out(rows, weight, self.generators.take(subject), self.knots, exact)

    @property
    def start(self) -> Floats:
        return self.layout.start * np.average(
            self.panel.total[self.panel.last], weights=self.weight
        )

    @cached_property
    def objective(self) -> IntervalLikelihood:
        _, subject, weight = self._rows
        event, share = self.layout.event, self.generators.share.take(subject, 1)
        plain = IntervalLikelihood.build(
            self.layout, share, self.Z[subject], weight, event, self.penalty
        )
        return replace(
            plain, exposure=np.where(event, 0, weight), total_weight=self.count_events() or 1.0
        )

    def solve(self, verbose: bool = False) -> Fit:
        return self.conclude(self.objective, self.climb(self.objective, self.start, verbose))

    def count_events(self) -> float:
        return float(self._rows[2] @ self.layout.event)

    def outcomes(self) -> Floats:
        return self.panel.ranks()[:, None].astype(float)

    def take(self, rows: Ints) -> Self:
        return replace(
            super().take(rows), panel=self.panel.take(rows), generators=self.generators.take(rows)
        )

    def _along(
        self, point: Point, directions: Floats, by_row: Callable[[Any, Floats, Floats], Floats]
    ) -> Floats:
        """Add up, by subject, a derivative of each row along each of some directions.

        A direction is a column, with the coefficients and then the positive increments.
        """
        p, increments = len(point.coef), np.zeros(len(point.increments))
        totals = np.empty((directions.shape[1], len(self.weight)))
        for total, direction in zip(totals, directions.T, strict=True):
            increments[point.increments > 0] = direction[p:]
            total[:] = np.bincount(self._rows[1], by_row(point, direction[:p], increments))
        return totals

    def _profile_directions(self, point: Point) -> Floats:
        """A unit step in each coefficient, with the move of the increments that best offsets it."""
        with np.errstate(all="ignore"):
            slope = QuadraticModel(self.objective, point, point.increments > 0).profile_slope()
        return np.vstack([np.eye(len(point.coef)), slope])

    def efficient_scores(self, point: Point) -> Floats:
        """Each subject's weighted score for θ, net of its effect through the baseline."""
        return self._along(point, self._profile_directions(point), IntervalPoint.row_slopes)

    def _sandwich(self, fit: Fit, profile: Floats, directions: Floats) -> Floats:
        """The variance of the scores along some directions, over subjects.

        A fit bends towards a subject with a large mean count, and so shrinks its score. Dividing
        by one minus its leverage undoes that, as a jackknife would. The leverage is taken along
        `profile`, the fit's profile directions.
        """
        point = fit.solution.point
        assert isinstance(point, IntervalPoint)
        mean = np.bincount(self._rows[1], point.row_exposure)
        moves = self._along(point, profile, IntervalPoint.exposure_slopes)
        spread = (moves * np.linalg.solve(fit.information, moves)).sum(axis=0)
        leverage = (spread / np.where(mean > 0, mean, 1) + mean / mean.sum()) / self.weight
        scores = self._along(point, directions, IntervalPoint.row_slopes)
        scores /= np.sqrt(self.weight) * (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return scores @ scores.T

    def robust(self, fit: Fit, covariance: Floats) -> Floats:
        """The sandwich, since counts are seldom Poisson."""
        profile = self._profile_directions(fit.solution.point)
        return self._sandwich(fit, profile, profile @ covariance)

    def joint_covariance(self, fit: Fit, coef_covariance: Floats, basis: Floats) -> Floats:
        """The analytic sandwich, whichever method gave the covariance of θ."""
        inverse = super().joint_covariance(fit, np.linalg.inv(fit.information), np.eye(len(basis)))
        inverse[:, : len(basis)] = inverse[:, : len(basis)] @ basis.T
        return self._sandwich(fit, self._profile_directions(fit.solution.point), inverse)

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        strata = tabulate(self.layout, fit.solution.point.increments, n_strata, n_levels)
        start, stop = float(self.panel.start.min()), float(self.panel.time.max())
        return Baseline(strata=strata, sieve=self.knots is not None, start=start, stop=stop)
