"""Find what the data do not determine at the end of a fit, and say so in the user's terms."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._design.whitening import Whitening
from icsurv._problems.base import Problem
from icsurv._problems.frailty import FRAILTY
from icsurv._problems.smoother import SmoothFit
from icsurv._solvers.newton import Solution
from icsurv._solvers.objective import Objective, in_use
from icsurv._support.alerts import ridge_advice
from icsurv._targets.columns import listing
from icsurv._typing import Bools, Floats, Ints

# On the way to a bound at infinity, rounding error can stop the search at a gap below this.
NEARLY = 1e-6
# The same, for a search that could gain no more with steps to spare.
STALLED = 1e-4
# The information that stands in for none, so that what depends on it has very wide limits.
_FLOOR = 1e-5
# The information that a smooth curve's faint prior can pass for.
_FAINT = 1e-2
# No data support a larger effect of a standard deviation, or a larger hazard in a usual gap.
_WILD_EFFECT, _WILD_HAZARD = 5, 50
_MOST_SHORTCUTS = 4


@dataclass(frozen=True)
class Verdict:
    """The `information` and `slope` of a `Fit`, with a floor under the flat directions.

    `parameters` marks those of θ, in their own units, that lie along such a direction. `increments`
    marks the solver's that do so even when θ is known.
    """

    information: Floats
    slope: Floats
    parameters: Bools
    increments: Bools
    is_saddle: bool = False

    @classmethod
    def at(
        cls,
        problem: Problem,
        objective: Objective,
        solution: Solution,
        smooth: SmoothFit | None,
        whitening: Whitening,
        is_level: bool,
    ) -> "Verdict":
        point, used = solution.point, in_use(objective, solution.point)
        p, increments = len(point.coef), np.zeros(len(used), dtype=bool)
        unknown = cls(
            np.full((p, p), np.nan), np.zeros((len(used), p)), np.zeros(p, bool), increments
        )
        if not is_level:
            return unknown
        with np.errstate(all="ignore"):
            curvature, rise = point.curvature(used), point.gain - point.cost
        # A rate's unit is itself, or the rate that yields one move if that is larger.
        scale = min(problem.weight.mean(), 1)
        unit = (
            np.maximum(point.increments, scale / point.cost)[used]
            if objective.bounded
            else np.ones(used.sum())
        )
        if smooth is not None:  # a wiggle's unit is at least the spread of its prior
            unit = np.where(smooth.rough < 0, 1, smooth.objective.precision.clip(max=1) ** -0.5)
        free = (
            np.ones(p, dtype=bool)
            if solution.price is None
            else (point.coef != 0) | (solution.price == 0)
        )
        cross, block = unit[:, None] * curvature.cross, curvature.dense() * np.outer(unit, unit)
        matrix = np.block(
            [
                [curvature.top * np.outer(free, free) + np.diag(~free), cross.T * free[:, None]],
                [cross * free, block],
            ]
        )
        if not np.isfinite(matrix).all():
            return replace(unknown, is_saddle=True)

        least = (
            100 * objective.total_weight * min(solution.gap, NEARLY)
            + 1e-4 * scale
            + _FAINT * (smooth is not None)
        )
        # The gap measures a rate's slope against its number of moves, which grows with the rate.
        # So one that runs to infinity has next to no gap, though a Newton step would still add half
        # to it. Curvature counts only if it leaves a step of under a tenth.
        pull = np.append(point.coef_gradient * (solution.price is None), unit * rise[used])
        values, vectors = np.linalg.eigh(matrix)
        enough = np.maximum(least, 10 * np.abs(pull @ vectors))
        is_flat = (values < enough) | problem.separates_few(values, vectors, solution.gap)
        own_units = whitening.spread[:, None] * whitening.basis
        along = own_units @ vectors[:p, is_flat]
        parameters = (along**2).sum(axis=1) > 1e-3 * (own_units**2).sum(axis=1)
        inner, directions = np.linalg.eigh(block)
        is_loose = inner < np.maximum(least, 10 * np.abs(pull[p:] @ directions))
        increments[used] = (directions[:, is_loose] ** 2).sum(axis=1) > 0.01
        if is_flat.any() and not (parameters.any() or increments.any()):
            increments[used] = (vectors[p:, is_flat] ** 2).sum(axis=1) > 0.01
        verdict = replace(
            unknown, parameters=parameters, is_saddle=bool((values < -10 * enough).any())
        )
        if solution.price is not None:
            return verdict
        if is_flat.any():
            matrix = (vectors * np.where(is_flat, _FLOOR * scale, values)) @ vectors.T
        moves, slope = -np.linalg.solve(matrix[p:, p:], matrix[p:, :p]), unknown.slope
        slope[used] = unit[:, None] * moves
        information = matrix[:p, :p] + matrix[:p, p:] @ moves
        return replace(verdict, information=(information + information.T) / 2, slope=slope)


@dataclass(frozen=True)
class Rates:
    """Each of the solver's rates: its piece, its expected `moves`, and its `hazard` in a gap.

    `exposure` is the time at its risk, as a number of subjects who are followed throughout.
    """

    transition: Ints
    start: Floats
    stop: Floats
    undetermined: Bools
    moves: Floats
    hazard: Floats
    exposure: Floats
    is_stratified: bool

    def describe(self, graph: Graph, chosen: Bools) -> str:
        """The transitions that have a chosen rate, with the times if those are not all."""
        parts = []
        for h in np.unique(self.transition[chosen]):
            own, text = self.transition == h, repr(graph.transitions[h])
            first, last = self.start[own & chosen].min(), self.stop[own & chosen].max()
            if (first, last) != (self.start[own].min(), self.stop[own].max()):
                text += f" between times {first:g} and {last:g}"
            parts.append(text + " in some stratum" * (self.is_stratified and not chosen[own].all()))
        return " and ".join(parts)

    def absent(self) -> Bools:
        """Mark the rates of the transitions that nobody seems to have made."""
        return (np.bincount(self.transition, self.moves) < 0.01)[self.transition]

    def idle(self) -> Bools:
        """Mark the rates of the transitions of which nobody seems to have been at risk."""
        return (np.bincount(self.transition, self.exposure) < 1e-6)[self.transition]


@dataclass(frozen=True)
class Remedies:
    """What a user can do about each kind of loose rate. By default, they can change the graph.

    `shortcut` is for an `endless` rate that may stand in for the absent `{moves}`.
    """

    unmade: str = "Remove it from graph."
    idle: str = "Remove that state from graph."
    tangled: str = "Remove a move from graph, merge states, or use fewer pieces."
    endless: str = "Merge it with the next state, or give the rate fewer pieces."
    shortcut: str = (
        "That can stand in for a direct move that graph lacks, such as {moves}. Add that move, "
        "merge the state with the next state, or give the rate fewer pieces."
    )


def explain(
    verdict: Verdict,
    rates: Rates,
    whitening: Whitening,
    graph: Graph,
    remedies: Remedies,
    of_extras: list[str],
) -> str:
    """What is wrong with a point at which the likelihood is level, if anything.

    `of_extras` is what the model has to say of its own parameters.
    """
    if verdict.is_saddle:
        return "The fit stopped at a point that is level, but no maximum. Raise n_init."
    found, absent = [], rates.absent()
    is_flat = verdict.parameters.any() or rates.undetermined.any()
    endless = (rates.hazard > np.where(rates.undetermined, 5, _WILD_HAZARD)) & ~absent & is_flat
    tangled = rates.undetermined & ~endless & ~absent
    idle = absent & rates.idle()
    is_visit = np.equal(*np.transpose(graph.pairs))[rates.transition]
    if (unmade := absent & ~idle & ~is_visit).any() and is_flat:
        remedy = remedies.unmade if whitening.n_coef else "Use a graph without it."
        found.append(
            f"The rate of {rates.describe(graph, unmade)} runs to 0: the data need no such move, "
            f"and say nothing of effects on it. {remedy}"
        )
    if (unprompted := absent & ~idle & is_visit).any() and is_flat:
        found.append(
            f"The rate of {rates.describe(graph, unprompted)} runs to 0: no visit seems to be "
            "prompted in that state. Leave every column off it in transitions."
        )
    if idle.any() and is_flat:
        found.append(
            f"The data do not determine the rate of {rates.describe(graph, idle)}: nobody seems "
            f"to spend time in the state that it starts from. {remedies.idle}"
        )
    if endless.any():
        found.append(_endless(rates, graph, endless, remedies))
    if tangled.any():
        found.append(
            f"The data do not determine the rate of {rates.describe(graph, tangled)}: other "
            f"values fit as well, alone or in exchange for another rate. {remedies.tangled}"
        )
    effects, extras = np.split(verdict.parameters, [whitening.n_coef])
    if effects.any():
        found.append(_separated(effects, whitening))
    if extras[-1:].any() and whitening.names[-1] == FRAILTY:
        found.append("The data do not determine the frailty's variance. Leave out frailty.")
    found += of_extras
    return " ".join([*found, "What the data do determine is still reported."]) if found else ""


def explain_flight(
    coef: Floats, rates: Rates, whitening: Whitening, graph: Graph, remedies: Remedies
) -> str:
    """What has run away, if anything, in a long search that did not level off."""
    effects = np.abs(whitening.spread * (whitening.basis @ coef))[: whitening.n_coef] > _WILD_EFFECT
    endless = (rates.hazard > _WILD_HAZARD) & ~rates.absent()
    found = [_separated(effects, whitening)] if effects.any() else []
    if endless.any():
        found.append(_endless(rates, graph, endless, remedies))
    return (
        " ".join([*found, "The search did not level off, so trust no estimate."]) if found else ""
    )


def _endless(rates: Rates, graph: Graph, endless: Bools, remedies: Remedies) -> str:
    shortcuts = _shortcuts(graph, np.unique(rates.transition[endless]))[:_MOST_SHORTCUTS]
    moves = " or ".join(map(repr, shortcuts))
    return (
        f"The rate of {rates.describe(graph, endless)} runs to infinity: the state is left too "
        "fast for these visits to see. "
        + (remedies.shortcut.format(moves=moves) if shortcuts else remedies.endless)
    )


def _shortcuts(graph: Graph, endless: Ints) -> list[tuple[Hashable, Hashable]]:
    """The absent moves that are one ordinary move and then some of the `endless` transitions."""
    (source, target), n_states = np.transpose(graph.pairs), len(graph.states)
    present, instant = np.zeros((n_states, n_states), dtype=bool), np.eye(n_states, dtype=bool)
    present[source, target] = instant[source[endless], target[endless]] = True
    at_once = np.linalg.matrix_power(instant, n_states)
    absent = ((present & ~instant) @ at_once) & ~present & ~at_once
    return [(graph.states[a], graph.states[b]) for a, b in np.argwhere(absent)]


def _separated(effects: Bools, whitening: Whitening) -> str:
    names = np.array(whitening.names[: len(effects)], dtype=object)
    return (
        f"The effect of {listing(names[effects])} has no finite estimate, or none of its own: too "
        "few subjects with some values make that move. Leave the column off it in transitions, "
        f"join it to others in shared, or {ridge_advice(whitening.penalty.alpha)}."
    )
