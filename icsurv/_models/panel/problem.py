"""Panel counts under the mean function W'Λ(t) exp(Z'θ).

The Poisson likelihood adds N log(d) - d for the count N and the mean d of each interval between
visits, and the pseudo-likelihood does so for each interval from entry to a visit. So each is an
`IntervalLikelihood` with two kinds of row: events with the term log(d), and exposures with -d.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.generators import Generators
from icsurv._baselines.layout import Layout, lay_out
from icsurv._inference.sandwich import Leverage, inverse_root
from icsurv._likelihoods.general_interval import GeneralIntervalLikelihood
from icsurv._likelihoods.interval import IntervalLikelihood
from icsurv._likelihoods.scores import Scores
from icsurv._problems.base import Fit, Problem
from icsurv._problems.episode_rows import CutRows
from icsurv._problems.formula_curves import formula_baseline
from icsurv._solvers.objective import Objective, Point
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target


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

    working: ClassVar[bool] = True

    panel: Panel
    pseudo: bool
    generators: Generators
    knots: Floats | None

    @classmethod
    def pooled(cls, panel: Panel, weight: Floats, Z: Floats | None = None, **control: Any) -> Self:
        """The full likelihood, with one step function for everyone."""
        Z = np.empty((len(panel), 0)) if Z is None else Z
        return cls(
            panel=panel,
            weight=weight,
            pseudo=False,
            generators=Generators.single(len(panel)),
            Z=Z,
            penalty=np.zeros((Z.shape[1],) * 2),
            knots=None,
            **control,
        )

    @cached_property
    def _rows(self) -> tuple[Target, Ints, Floats]:
        return count_rows(self.panel, self.weight, self.pseudo)

    @cached_property
    def _cut(self) -> CutRows | None:
        if self.episodes is None:
            return None
        rows, subject, weight = self._rows
        rows = rows.copy()
        # The time before a count's interval is the business of the exposure rows.
        rows["entry"] = np.where(np.isinf(rows["right"]), rows["entry"], rows["left"])
        return CutRows.cut(
            self.episodes,
            rows,
            subject,
            weight,
            self.generators,
            self.knots,
            self.smoother is not None,
        )

    @cached_property
    def layout(self) -> Layout:
        if self._cut:
            return self._cut.layout
        rows, subject, weight = self._rows
        exact = np.zeros(len(rows), dtype=bool)
        return lay_out(
            rows,
            weight,
            self.generators.take(subject),
            self.knots,
            exact,
            self.smoother is not None,
        )

    @property
    def mean_count(self) -> float:
        return float(np.average(self.panel.total[self.panel.last], weights=self.weight))

    def _row_covariates(self) -> Floats:
        return self.Z[self._rows[1]]

    @cached_property
    def objective(self) -> IntervalLikelihood | GeneralIntervalLikelihood:
        (_, subject, weight), event = self._rows, (self._cut or self.layout).event
        plain: IntervalLikelihood | GeneralIntervalLikelihood
        if self._cut:
            plain = self._cut.likelihood(weight, event, self.penalty)
        else:
            share = self.generators.share.take(subject, 1)
            plain = IntervalLikelihood.build(
                self.layout, share, self._row_covariates(), weight, event, self.penalty
            )
        exposure = np.where(event, 0, weight)[plain.order]
        return replace(plain, exposure=exposure, total_weight=self.count_events() or 1.0)

    def reweighted(self, weight: Floats) -> Objective:
        return replace(self, weight=weight).objective

    def solve(self, verbose: bool = False) -> Fit:
        objective = self.mixed(self.objective, self._rows[1])
        return self.solve_curves(objective, self.layout, self.mean_count or 1e-9, verbose)

    def count_events(self) -> float:
        return float(self._rows[2] @ (self._cut or self.layout).event)

    def cells(self) -> tuple[Floats, Ints]:
        return self.layout.upper, np.zeros(len(self.layout.upper), dtype=np.intp)

    def outcomes(self) -> Floats:
        return self.panel.ranks()[:, None].astype(float)

    def take(self, rows: Ints) -> Self:
        return replace(
            super().take(rows), panel=self.panel.take(rows), generators=self.generators.take(rows)
        )

    def scores(self, point: Point) -> Scores:
        if self.frailty is not None:
            return point.scores()
        return point.scores().pooled(self._rows[1], len(self.weight))

    def leverage(self, fit: Fit, efficient: Floats) -> tuple[Leverage, Floats]:
        """That of Poisson regression, in which a subject's information is its mean count."""
        if self.frailty is not None:
            return super().leverage(fit, efficient)
        subject, root = self._rows[1], inverse_root(fit.information)
        exposure, scores = self._exposures(fit)
        mean = np.bincount(subject, exposure)
        moves = scores.pooled(subject, len(mean)).along(root, fit.to_increments(fit.slope @ root))
        roots = moves / np.sqrt(np.where(mean > 0, mean, 1))[:, None]
        return Leverage(roots, mean / mean.sum(), 1), efficient @ root

    def _exposures(self, fit: Fit) -> tuple[Floats, Scores]:
        """Each row's weighted mean count, and its gradient."""
        exposure = np.empty(len(self._rows[1]))
        exposure[self.objective.order] = fit.plain.row_exposure
        return exposure, fit.plain.exposure_scores()

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        if curves := fit.formula_curves(self.layout):
            return formula_baseline(curves, n_strata, n_levels)
        return self.baseline_of(fit.plain.increments, n_strata, n_levels)

    def baseline_of(self, increments: Floats, n_strata: int, n_levels: list[int]) -> Baseline:
        strata = tabulate(self.layout, increments, n_strata, n_levels)
        start, stop = float(self.panel.start.min()), float(self.panel.time.max())
        return Baseline(strata=strata, sieve=self.knots is not None, start=start, stop=stop)
