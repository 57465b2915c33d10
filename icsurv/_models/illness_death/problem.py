"""Progression and death under the intensities λ_hj(t) exp(Z_hj'θ)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._models.illness_death.general_likelihood import GeneralLikelihood
from icsurv._models.illness_death.graph import GRAPH
from icsurv._models.illness_death.histories import Histories
from icsurv._models.illness_death.likelihood import IllnessDeathLikelihood
from icsurv._models.illness_death.stratified import Stratified
from icsurv._problems.base import Fit, TimeProblem
from icsurv._problems.states import StatesProblem
from icsurv._problems.verdict import Remedies
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective
from icsurv._targets.illness_death import progressions
from icsurv._typing import Floats, Ints, Target

# With fewer, a Hessian is cheap anyway, and another start could lead to another maximum.
_MANY_SUBJECTS = 5000
_FEWER_PIECES = "Give it a sieve with fewer pieces, by knots or sieve_const."


@dataclass(frozen=True, kw_only=True)
class IllnessDeathProblem(StatesProblem, TimeProblem):
    """Transition h has the predictor ``Z @ loading[h] @ θ``, or without a loading ``Z[:, h] @ θ``.

    `knots` holds the three sieves of each stratum. With `reset`, the last sieve runs on the time
    since progression.
    """

    needs_every_rate: ClassVar[bool] = False
    remedies: ClassVar[Remedies] = Remedies(
        unmade="Leave every column off it in transitions.",
        idle="Model death alone, with CoxPHIC.",
        tangled=_FEWER_PIECES,
        endless=_FEWER_PIECES,
        shortcut=_FEWER_PIECES,
    )

    graph: Graph = GRAPH
    knots: list[list[Floats]]
    reset: bool = False
    loading: Floats | None = None

    @property
    def unit(self) -> float:
        """The solver's unit of time."""
        return float(self.knots[0][0][-1])

    @cached_property
    def grids(self) -> list[RateGrid]:
        """One for each stratum that has subjects."""
        present = np.flatnonzero(np.bincount(self.stratum))
        return [RateGrid([own / self.unit for own in self.knots[k]]) for k in present]

    @property
    def transition(self) -> Ints:
        """The transition of each of the solver's rates."""
        return np.concatenate([grid.transition for grid in self.grids])

    @cached_property
    def objective(self) -> Any:
        order = np.argsort(self.stratum, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1)
        penalty = self.penalty / len(members)
        parts = [self._likelihood(*own, penalty) for own in zip(self.grids, members, strict=True)]
        return parts[0] if len(parts) == 1 else Stratified(parts, order)

    def _likelihood(self, grid: RateGrid, rows: Ints, penalty: Floats) -> Objective:
        y, weight = self.y[rows], self.weight[rows]
        if self.episodes is None and not self.reset:
            columns, loading = self._factored(self.Z[rows])
            return IllnessDeathLikelihood(
                grid,
                Histories.place(y, grid, self.unit),
                columns=columns,
                loading=loading,
                offset=np.zeros((3, len(rows))) if self.offset is None else self.offset[:, rows],
                weight=weight,
                penalty=penalty,
            )
        for field in ("entry", "left", "right", "time"):
            y[field] /= self.unit
        episodes = (self.episodes or Episodes.fixed(self.Z)).take(rows)
        episodes = replace(episodes, start=episodes.start / self.unit)
        if self.loading is not None:
            episodes = episodes.with_Z((episodes.Z @ self.loading).swapaxes(0, 1))
        return GeneralLikelihood.build(grid, y, episodes, weight, penalty, self.reset)

    def _factored(self, Z: Floats) -> tuple[Floats, Floats]:
        """Some rows as columns that the transitions share, and their loading."""
        if self.loading is not None:
            return Z, self.loading
        n, _, p = Z.shape
        return Z.reshape(n, 3 * p), np.eye(3 * p).reshape(3, p, 3 * p).mT

    def acting_on(self, Z: Floats, transition: int) -> Floats:
        return Z[:, transition] if self.loading is None else Z @ self.loading[transition]

    def predictors(self, Z: Floats, coef: Floats) -> Floats:
        columns, loading = self._factored(Z)
        return np.stack([columns @ (part @ coef[: part.shape[1]]) for part in loading], axis=1)

    def reweighted(self, weight: Floats) -> Objective:
        return replace(self, weight=weight).objective

    def solve(self, verbose: bool = False) -> Fit:
        objective: Objective = self.objective
        crude, smooth = self.first_rates, None
        if self.smoother is None:
            best = self._climb_from(crude * objective.usable, verbose)
        else:
            groups, climb = (
                np.tile(np.arange(3), len(self.grids)),
                partial(self.climb, verbose=verbose),
            )
            smooth = self.smoother.maximise(objective, crude, groups, climb)
            # Further starts keep these penalties, so that their maxima can be compared.
            objective, best = smooth.objective, smooth.solution
        starts = self.restarts.random(objective, len(self.penalty), crude, self.transition)
        return self.conclude(objective, self.climb_again(objective, best, starts, verbose), smooth)

    def _climb_from(self, start: Floats, verbose: bool) -> Solution:
        objective = self.objective
        if isinstance(objective, GeneralLikelihood) and len(self.y) >= _MANY_SUBJECTS:
            return self.climb_after(replace(objective, rough=True), objective, start, verbose)
        return self.climb(objective, start, verbose)

    def rates(self, fit: Fit) -> list[tuple[RateGrid, Floats]]:
        """Each stratum's sieves and rates, in the data's unit of time."""
        stops = np.cumsum([grid.size for grid in self.grids])[:-1]
        parts = np.split(fit.plain.increments / self.unit, stops)
        return [(RateGrid(knots), own) for knots, own in zip(self.knots, parts, strict=True)]

    def cells(self) -> tuple[Floats, Ints]:
        middle = np.concatenate([grid.lower + grid.width / 2 for grid in self.grids])
        return middle * self.unit, self.transition

    def piece_ends(self) -> tuple[Floats, Floats]:
        start = np.concatenate([grid.lower for grid in self.grids]) * self.unit
        return start, np.concatenate([grid.lower + grid.width for grid in self.grids]) * self.unit

    def gaps(self) -> Floats:
        y = self.y
        seen = [y["entry"], y["left"], np.minimum(y["right"], y["time"]), y["time"]]
        return np.diff(np.maximum(seen, y["entry"]), axis=0).ravel()

    def constant(self) -> float:
        exact = progressions(self.y) & (self.y["left"] == self.y["right"])
        return -float((self.weight @ self.y["death"] + self.weight @ exact) * np.log(self.unit))

    def count_events(self) -> float:
        return float(self.weight @ (progressions(self.y) | self.y["death"]))


def crude_rates(y: Target, weight: Floats) -> Floats:
    """Positive constant rates of about the right size, as if progressions were at midpoints."""
    ill = np.isfinite(y["right"])
    leaves = np.where(ill, (y["left"] + y["right"]) / 2, y["time"])
    events = np.array([progressions(y), y["death"] & ~ill, y["death"] & ill]) @ weight
    exposure = np.array([leaves - y["entry"], leaves - y["entry"], y["time"] - leaves]) @ weight
    # Half an event in half the span of the data keeps each rate finite and positive.
    share = min(float(weight.sum()), 1) / 2
    return (events + share) / (exposure + share * (y["time"].max() - y["entry"].min()))
