"""Panel counts under the mean function W'Λ(t) exp(Z'θ).

The Poisson likelihood adds N log(d) - d for the count N and the mean d of each interval between
visits, and the pseudo-likelihood does so for each interval from time 0 to a visit. So each is an
`IntervalLikelihood` with two kinds of row: events with the term log(d), and exposures with -d.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.generators import Generators
from icsurv._baselines.layout import Layout, lay_out
from icsurv._likelihoods.interval import IntervalLikelihood, IntervalPoint
from icsurv._problems.base import Fit, Problem
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target


def count_rows(panel: Panel, weight: Floats, pseudo: bool) -> tuple[Target, Ints, Floats]:
    """The events and then the exposures, as intervals. Also return their subjects and weights."""
    counts = panel.total if pseudo else panel.new
    events = np.flatnonzero(counts)
    ends = np.arange(len(counts)) if pseudo else panel.last
    start = np.zeros(len(events)) if pseudo else panel.previous[events]
    subject = panel.subject[np.concatenate([events, ends])]
    rows = build_target(
        left=np.concatenate([start, panel.time[ends]]),
        right=np.concatenate([panel.time[events], np.full(len(ends), np.inf)]),
        entry=np.zeros(len(subject)),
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

    def solve(self, verbose: bool = False) -> Fit:
        _, subject, weight = self._rows
        event, share = self.layout.event, self.generators.share.take(subject, 1)
        objective = IntervalLikelihood.build(
            self.layout, share, self.Z[subject], weight, event, self.penalty
        )
        objective = replace(
            objective, exposure=np.where(event, 0, weight), total_weight=self.count_events() or 1.0
        )
        level = self.weight @ self.panel.total[self.panel.last] / self.weight.sum()
        return self.conclude(objective, self.climb(objective, level * self.layout.start, verbose))

    def count_events(self) -> float:
        return float(self._rows[2] @ self.layout.event)

    def outcomes(self) -> Floats:
        return self.panel.ranks()[:, None].astype(float)

    def take(self, rows: Ints) -> Self:
        return replace(
            super().take(rows), panel=self.panel.take(rows), generators=self.generators.take(rows)
        )

    def robust(self, fit: Fit, covariance: Floats) -> Floats:
        """The sandwich of each subject's efficient score, since counts are seldom Poisson."""
        point, subject = fit.solution.point, self._rows[1]
        assert isinstance(point, IntervalPoint)
        positive = point.increments > 0
        slope = np.zeros((len(positive), len(point.coef)))
        with np.errstate(all="ignore"):
            slope[positive] = QuadraticModel(fit.objective, point, positive).profile_slope()
        totals = np.array([np.bincount(subject, own) for own in point.row_scores(slope)])
        return covariance @ (totals / self.weight) @ totals.T @ covariance

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        strata = tabulate(self.layout, fit.solution.point.increments, n_strata, n_levels)
        stop = float(self.panel.time.max())
        return Baseline(strata=strata, sieve=self.knots is not None, start=0.0, stop=stop)
