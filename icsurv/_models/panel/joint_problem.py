"""Panel counts and death, after Liu, Wolfe and Huang (2004, Biometrics 60, 747-756).

Given a frailty u, the counts are Poisson with the mean u W'Λ(t) exp(Z'θ), and death has the
cumulative hazard u^p W'H(t) exp(Z'a), with a power p. A subject adds the logarithm of

    E[ P(counts up to the last visit | u) · hazard(end | u)^died · survival(end | u) ]
    / E[ survival(entry | u) ].

Without a frailty the two parts are separate, and only the sandwich joins them. A death is one more
count of 1, at an exact time on curves of its own, so the likelihood has the rows of `PanelProblem`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from icsurv._baselines.curves import Baseline, tabulate
from icsurv._baselines.knots import sieve_piece
from icsurv._baselines.layout import Layout, lay_out
from icsurv._likelihoods.scores import Scores
from icsurv._models.panel.problem import PanelProblem
from icsurv._problems.base import Fit
from icsurv._problems.episode_rows import CutRows
from icsurv._problems.formula_curves import formula_baseline
from icsurv._problems.frailty import Frailty
from icsurv._solvers.objective import Objective, RowObjective
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target

# The information on a power that the data do not determine, which gives it very wide limits.
_NO_INFORMATION = 1e-6


@dataclass(frozen=True, kw_only=True)
class JointProblem(PanelProblem):
    """Z has a second axis, for the events and for death, which always has `death_knots`.

    A frailty has its law among those who are alive at each subject's `origin`.
    """

    n_of_frailty: ClassVar[int] = 2

    death_knots: Floats
    origin: Floats

    @cached_property
    def counts(self) -> PanelProblem:
        """The part of the events alone."""
        return PanelProblem(
            panel=self.panel,
            weight=self.weight,
            pseudo=False,
            generators=self.generators,
            knots=self.knots,
            Z=self.Z[:, 0],
            episodes=self.episodes and self.episodes.with_Z(self.episodes.Z[:, 0]),
            penalty=self.penalty,
            smoother=self.smoother,
        )

    @cached_property
    def late(self) -> Ints:
        """The subjects whose being alive at entry tells of their frailty."""
        return np.flatnonzero((self.panel.start > self.origin) & (self.frailty is not None))

    @cached_property
    def _death_rows(self) -> tuple[Target, Ints]:
        """The deaths, everyone's exposure, and that of the `late` up to entry; and their owners."""
        panel, late = self.panel, self.late
        dead, start = np.flatnonzero(panel.died), self.origin if len(late) else panel.start
        subject = np.concatenate([dead, np.arange(len(panel)), late])
        rows = build_target(
            left=np.concatenate([panel.end[dead], panel.end, panel.start[late]]),
            right=np.append(panel.end[dead], np.full(len(panel) + len(late), np.inf)),
            entry=start[subject],
        )
        return rows, subject

    @cached_property
    def _rows(self) -> tuple[Target, Ints, Floats]:
        rows, subject = self._death_rows
        of_counts, of_deaths = self.counts._rows, (rows, subject, self.weight[subject])
        return (
            np.concatenate([of_counts[0], of_deaths[0]]),
            np.concatenate([of_counts[1], of_deaths[1]]),
            np.concatenate([of_counts[2], of_deaths[2]]),
        )

    @property
    def _is_of_death(self) -> Bools:
        return np.arange(len(self._rows[1])) >= len(self.counts._rows[1])

    @cached_property
    def _death_cut(self) -> CutRows | None:
        if self.episodes is None:
            return None
        (rows, subject), is_smooth = self._death_rows, self.smoother is not None
        episodes, weight = self.episodes.with_Z(self.episodes.Z[:, 1]), self.weight[subject]
        return CutRows.cut(
            episodes, rows, subject, weight, self.generators, self.death_knots, is_smooth
        )

    @cached_property
    def _cut(self) -> CutRows | None:
        counts, deaths = self.counts._cut, self._death_cut
        if counts is None or deaths is None:
            return None
        return CutRows(
            self.layout,
            np.hstack([counts.share, deaths.share]),
            np.vstack([counts.Z, deaths.Z]),
            np.append(counts.row, len(self.counts._rows[1]) + deaths.row),
        )

    @cached_property
    def death_layout(self) -> Layout:
        if self._death_cut:
            return self._death_cut.layout
        (rows, subject), is_smooth = self._death_rows, self.smoother is not None
        generators, is_exact = self.generators.take(subject), np.isfinite(rows["right"])
        return lay_out(
            rows, self.weight[subject], generators, self.death_knots, is_exact, is_smooth
        )

    @cached_property
    def layout(self) -> Layout:
        return self.counts.layout.beside(self.death_layout)

    @property
    def _n_count_cells(self) -> int:
        return len(self.counts.layout.curve)

    def _row_covariates(self) -> Floats:
        return self.Z[self._rows[1], self._is_of_death.astype(np.intp)]

    def mixed(self, inner: RowObjective, subject: Ints | slice = slice(None)) -> Objective:
        if self.frailty is None or self.owner is None:
            return inner
        # Each late subject comes once more, for the integral that it is conditional on.
        n, n_late = len(self.weight), len(self.late)
        each, place = np.append(np.arange(n), self.late), self._rows[1].copy()
        place[len(place) - n_late :] = n + np.arange(n_late)
        frailty = Frailty(self.frailty.kind, self.frailty.copies[each], np.arange(len(each)) >= n)
        return frailty.mix(
            inner, self.owner[each], self.weight[each], place, self.penalty, self._is_of_death
        )

    def solve(self, verbose: bool = False) -> Fit:
        totals = np.where(self.cells()[1], 1.0, self.mean_count)
        return self._judged(
            self.solve_curves(self.mixed(self.objective), self.layout, totals, verbose)
        )

    def _judged(self, fit: Fit) -> Fit:
        """A frailty near 0 leaves its power loose, which must not take away the other errors."""
        if not (self.frailty and fit.flat.size and fit.solution.converged and self.price is None):
            return fit
        held = fit.information.copy()
        held[-2] = held[:, -2] = 0
        held[-2, -2] = self.count_events()
        if self._flat_directions(fit.solution, held).size:
            return fit
        held[-2, -2] = _NO_INFORMATION
        return replace(fit, information=held, flat=fit.flat[:, :0])

    def leaves_power_loose(self, fit: Fit) -> bool:
        return self.frailty is not None and fit.information[-2, -2] == _NO_INFORMATION

    def refit(self, weight: Floats) -> Floats:
        if not weight @ self.panel.died or not weight @ self.panel.total[self.panel.last]:
            return np.full(len(self.penalty), np.nan)
        return super().refit(weight)

    def constant(self) -> float:
        """The solver works with a piece's whole increment; the density has its rate."""
        died, knots = self.panel.died, self.death_knots
        piece = sieve_piece(knots, self.panel.end[died], self.panel.start[died])
        return -float(self.weight[died] @ np.log(np.diff(knots)[piece]))

    def cells(self) -> tuple[Floats, Ints]:
        upper = self.layout.upper
        return upper, (np.arange(len(upper)) >= self._n_count_cells).astype(np.intp)

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), origin=self.origin[rows])

    def _exposures(self, fit: Fit) -> tuple[Floats, Scores]:
        """Those of the counts alone, so that their errors are as in a fit without deaths."""
        (mean, scores), is_count = super()._exposures(fit), ~self._is_of_death
        return mean * is_count, scores.pooled(np.arange(len(mean)), len(mean), 1.0 * is_count)

    def baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        if curves := fit.formula_curves(self.layout):
            return formula_baseline(curves, n_strata, n_levels)
        increments = fit.plain.increments[: self._n_count_cells]
        return self.counts.baseline_of(increments, n_strata, n_levels)

    def death_baseline(self, fit: Fit, n_strata: int, n_levels: list[int]) -> Baseline:
        if curves := fit.formula_curves(self.layout):
            return formula_baseline(curves, n_strata, n_levels, first=self.generators.n_curves)
        increments, knots = fit.plain.increments[self._n_count_cells :], self.death_knots
        strata = tabulate(self.death_layout, increments, n_strata, n_levels)
        return Baseline(strata=strata, sieve=True, start=float(knots[0]), stop=float(knots[-1]))
