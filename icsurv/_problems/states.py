"""What every model of states does with its likelihood, which often has no maximum."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np
from scipy import sparse

from icsurv._baselines.graph import Graph
from icsurv._baselines.spans import Spans
from icsurv._design.whitening import Whitening
from icsurv._likelihoods.smooth import Smoothed, SmoothedPoint
from icsurv._problems.base import ROUGH_STEPS, ROUGH_TOL, Fit, Problem
from icsurv._problems.restarts import starts_around
from icsurv._problems.smoother import SmoothFit
from icsurv._problems.verdict import (
    NEARLY,
    STALLED,
    Rates,
    Remedies,
    Verdict,
    explain,
    explain_flight,
)
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, Point
from icsurv._support.alerts import warn
from icsurv._typing import Bools, Floats, Ints

# A maximum is seldom more than a first leg away. Later legs that gain this little have stalled,
# unless they still close the gap.
_FIRST_LEG, _LEG, LEAST_RISE = 15, 4, 1e-4
# A search that begins in the logarithms of the rates leaves them after these steps, or at this gap.
_LOG_LEG, _NEAR = 10, 1e-4


def _in_logarithms(objective: Objective, increments: Floats) -> Smoothed:
    """Of the positive increments, over their present values."""
    loading = sparse.eye_array(len(increments), format="csr")[:, np.flatnonzero(increments)]
    n = loading.shape[1]
    return Smoothed(objective, increments, loading, np.zeros(n), np.empty((0, n)), np.ones(n, bool))


@dataclass(frozen=True, kw_only=True)
class StatesProblem(Problem):
    """Its increments are the rates of a `graph`'s transitions. `whitening` names the parameters.

    A model brings its own likelihood and `solve`, and says where its rates lie. `crude` has a rate
    to start from for each transition. An `offset` is added to the log rates, by transition and
    subject. It needs the forward clock, and no episodes.
    """

    hides_paths: ClassVar[bool] = True
    # Whether a fit that determines θ, but leaves a rate loose, has failed to converge.
    needs_every_rate: ClassVar[bool] = True
    remedies: ClassVar[Remedies] = Remedies()

    graph: Graph
    whitening: Whitening
    stratum: Ints
    crude: Floats
    offset: Floats | None = None

    def take(self, rows: Ints) -> Self:
        offset = None if self.offset is None else self.offset[:, rows]
        return replace(super().take(rows), stratum=self.stratum[rows], offset=offset)

    @property
    def unit(self) -> float:
        """The solver's unit of time."""
        raise NotImplementedError

    @property
    def transition(self) -> Ints:
        """That of each of the solver's rates."""
        raise NotImplementedError

    @property
    def first_rates(self) -> Floats:
        """The solver's rates to start from."""
        return (self.crude * self.unit)[self.transition]

    def piece_ends(self) -> tuple[Floats, Floats]:
        """When each of the solver's rates starts and stops, in the data's unit of time."""
        raise NotImplementedError

    def gaps(self) -> Floats:
        """The times from each observation of a subject to the next, in the data's unit."""
        raise NotImplementedError

    def obstacle(self, point: Point) -> str:
        """What bound of the model's own has stopped the search, if any."""
        return ""

    def has_run_away(self, point: Point) -> bool:
        """Whether some parameter is so absurd that going on is no use. The `obstacle` names it."""
        return False

    def explain_extras(self, is_loose: Bools, rates: Rates) -> list[str]:
        """Sentences on the model's own parameters in θ, where some are loose."""
        return []

    def climb(
        self,
        objective: Objective,
        increments: Floats,
        verbose: bool = False,
        coef: Floats | None = None,
        tol: float = 0.0,
        least: int = 0,
    ) -> Solution:
        """In legs, so as to stop where rounding error leaves nothing to gain.

        The way to a bound at infinity curves in the rates, but is straight in their logarithms. So
        those are tried after each leg that does not reach a maximum.
        """

        def leg(own: Objective, increments: Floats, coef: Floats | None, done: int) -> Solution:
            short = replace(self, max_iter=min(_LEG if done else _FIRST_LEG, self.max_iter - done))
            found = Problem.climb(short, own, increments, verbose, coef, tol, least * (not done))
            return replace(found, n_iter=done + found.n_iter)

        best = leg(objective, increments, coef, 0)
        while not best.converged and np.isfinite(best.gap) and best.n_iter < self.max_iter:
            if self.has_run_away(best.point):
                break
            before, increments = best, best.point.increments
            if objective.bounded and increments.any():
                logs = _in_logarithms(objective, increments)
                best = leg(logs, np.zeros(len(logs.usable)), best.point.coef, best.n_iter)
                increments = cast(SmoothedPoint, best.point).whole.increments
            best = leg(objective, increments, best.point.coef, best.n_iter)
            # The value falls only if the leg has added nodes, and then there is more to gain.
            has_moved = abs(best.value - before.value) > LEAST_RISE * self.weight.mean()
            if not (has_moved or best.gap < before.gap / 2):
                break
        return best

    def climb_by_logarithms(
        self,
        rough: Objective,
        objective: Objective,
        increments: Floats,
        verbose: bool,
        coef: Floats,
    ) -> Solution:
        """As `climb_after`, for parameters in θ that trade off against the rates' logarithms."""
        near = replace(self, max_iter=min(ROUGH_STEPS, self.max_iter - 1)).climb(
            rough, increments, verbose, coef, ROUGH_TOL
        )
        coef, increments, n_iter = near.point.coef, near.point.increments, near.n_iter
        if increments.any():
            logs = _in_logarithms(objective, increments)
            short = replace(self, max_iter=min(_LOG_LEG, self.max_iter - 1 - n_iter))
            near = Problem.climb(short, logs, np.zeros(len(logs.usable)), verbose, coef, _NEAR)
            coef, increments = near.point.coef, cast(SmoothedPoint, near.point).whole.increments
            n_iter += near.n_iter
        rest = replace(self, max_iter=self.max_iter - n_iter)
        best = rest.climb(objective, increments, verbose, coef)
        return replace(best, n_iter=best.n_iter + n_iter)

    def judge(
        self, objective: Objective, solution: Solution, smooth: SmoothFit | None, is_level: bool
    ) -> Verdict:
        return Verdict.at(self, objective, solution, smooth, self.whitening, is_level)

    def conclude(
        self, objective: Objective, solution: Solution, smooth: SmoothFit | None = None
    ) -> Fit:
        if not self.has_run_away(solution.point):
            solution = self.settled(objective, solution)
        if is_lost := self.has_run_away(solution.point):
            solution = replace(solution, converged=False)
        point, gave_up = solution.point, solution.n_iter < self.max_iter
        is_level = not is_lost and solution.gap < (STALLED if gave_up else NEARLY)
        verdict, doubt = self.judge(objective, solution, smooth, is_level), ""
        rates = self._rates(point, verdict, smooth)
        if solution.converged or is_level:
            of_extras = self.explain_extras(verdict.parameters, rates)
            doubt = explain(verdict, rates, self.whitening, self.graph, self.remedies, of_extras)
        if doubt and (higher := self._off_plateau(objective, solution, verdict, rates)):
            return self.conclude(objective, higher, smooth)
        if doubt and not (self.needs_every_rate or verdict.is_saddle or verdict.parameters.any()):
            fit = self.profiled(objective, solution, smooth)
            if fit.converged:
                return replace(fit, caveat=doubt)
        undetermined = verdict.parameters if doubt and not verdict.is_saddle else None
        if undetermined is None and not solution.converged:
            if obstacle := self.obstacle(point):
                doubt = obstacle
            elif gave_up or solution.n_iter >= 100:
                flight = explain_flight(
                    point.coef, rates, self.whitening, self.graph, self.remedies
                )
                doubt = flight or doubt
        return Fit(
            objective,
            solution,
            log_likelihood=self.log_likelihood(point),
            information=verdict.information,
            slope=verdict.slope,
            flat=np.empty((len(point.coef), 0)),
            smooth=smooth,
            doubt=doubt,
            undetermined=undetermined,
        )

    def _off_plateau(
        self, objective: Objective, solution: Solution, verdict: Verdict, rates: Rates
    ) -> Solution | None:
        """A higher point, if other effects on a rate of 0 would let that rate rise.

        At 0 those effects have no slope, so the search cannot see this. Where nothing is to gain,
        each further climb ends at once.
        """
        is_stuck = objective.bounded and rates.absent().any() and verdict.parameters.any()
        if not (is_stuck and np.isfinite(verdict.information).all()):
            return None
        point = solution.point
        starts = starts_around(point.coef, verdict.information, point.increments)
        best = self.climb_again(objective, solution, starts)
        is_higher = best.value > solution.value + LEAST_RISE * self.weight.mean()
        return best if is_higher and not self.obstacle(best.point) else None

    def _rates(self, point: Point, verdict: Verdict, smooth: SmoothFit | None) -> Rates:
        plain, transition = getattr(point, "whole", point), self.cells()[1]
        unknown = verdict.increments
        if smooth is not None:
            unknown = np.isin(transition, smooth.owner[unknown])
        (start, stop), gaps = self.piece_ends(), self.gaps() / self.unit
        return Rates(
            transition=transition,
            start=start,
            stop=stop,
            undetermined=unknown,
            moves=plain.increments * plain.cost / self.weight.min(),
            hazard=plain.increments * np.median(gaps[gaps > 0]),
            exposure=plain.cost / self.weight.mean(),
            is_stratified=bool(self.stratum.any()),
        )


def warn_of_deaths_in_gap(times: Floats, may_have_moved: Bools, spans: Spans) -> None:
    """Where nobody is examined, a sieve's shape decides which deaths came after another move.

    Each death has its time, and the span of the state in which its subject was last seen.
    """
    low, high = spans["gap_start"], spans["gap_stop"]
    inside = may_have_moved & (times > low) & (times < high)
    if inside.sum() > 0.1 * len(times):
        warn(
            "deaths_in_gap",
            f"Next to nobody was examined between times {low[inside][0]:g} and "
            f"{high[inside][0]:g}, when {inside.sum():,} subjects died. The data do not say which "
            "of them had progressed, and a sieve's constant rates can bias the coefficients. Use "
            "baseline='smooth', whose limits allow for other shapes.",
        )
