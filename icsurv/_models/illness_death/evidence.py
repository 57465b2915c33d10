"""The evidence on an illness-death fit's assumptions, from its scores in finer pieces."""

from dataclasses import replace

import numpy as np

from icsurv._baselines.knots import with_cuts
from icsurv._checks.evidence import (
    Evidence,
    Stretches,
    baseline_moves,
    cell_edges,
    frailty_slopes,
    middle_of,
)
from icsurv._estimators.solving import Solved
from icsurv._likelihoods.scores import pooling, selection
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._targets.illness_death import progressions
from icsurv._typing import Floats, Ints

_PROGRESSING, _DYING_WELL, _DYING_ILL = range(3)


def illness_death_evidence(solved: Solved) -> Evidence:
    problem, fit = solved.problem, solved.fit
    assert isinstance(problem, IllnessDeathProblem)
    n, edges = len(problem.y), _edges(problem)
    finer, subject = _split_at_progression(problem)
    knots = [[with_cuts(*own) for own in zip(each, edges, strict=True)] for each in problem.knots]
    finer = replace(finer, knots=knots, weight=np.ones(len(subject)))
    parent, curve, cell = _pieces(problem, finer, edges)
    rates, pool, coef = fit.plain.increments, pooling(subject, n), fit.point.coef

    def total_at(factor: float) -> Floats:
        moved = factor * rates[parent]
        found = finer.objective.at(coef, moved).scores()
        return pool @ found.along(np.zeros((len(coef), 1)), moved[:, None])[:, 0]

    scores = finer.objective.at(coef, rates[parent]).scores()

    def along(moves: Floats) -> Floats:
        return scores.along(np.zeros((len(coef), moves.shape[1])), moves)

    stretches, total = [], np.zeros(n)
    splines = problem.smoother.splines if problem.smoother else []
    shaped = [h for h, spline in enumerate(splines) if spline.formula]
    events = np.bincount(problem.transition, rates * fit.plain.gain)
    for h, inner in enumerate(edges):
        in_cell = (cell[:, None] == np.arange(len(inner) + 1)) & (finer.transition == h)[:, None]
        slopes = along(in_cell * rates[parent, None])
        row, own = np.nonzero(slopes)
        start, stay = np.append(0, inner)[own], None
        if h == _DYING_ILL and problem.reset:
            start = finer.y["entry"][row]  # its cells are on another clock than the covariates
        elif h == _DYING_ILL:
            stay = (start - finer.y["entry"][row]).clip(0) * (row >= n)
        who, has_formula = subject[row], len(problem.knots[0][h]) <= 2 or h in shaped
        slope, weight = slopes[row, own], problem.weight[who]
        stretches.append(Stretches(who, own, start, slope, weight, events[h], has_formula, stay))
        total += pool @ slopes.sum(axis=1)
    first = np.unique(parent, return_index=True)[1]
    moves = baseline_moves(rates, curve[first], cell[first])
    if shaped and fit.smooth:  # a formula moves only by its own parameters
        is_free = ~moves[np.isin(problem.transition, shaped)].any(axis=0)
        axes = selection(np.isin(fit.smooth.owner, shaped))
        moves = np.hstack([moves[:, is_free], fit.to_increments(axes)])
    return Evidence(
        subject=np.arange(n),
        residual=np.ones(n),
        variance=np.ones(n),
        fitted=pool @ np.hstack([scores.coef, along(moves[parent])]),
        n_levels=moves.shape[1],
        stretches=stretches,
        middle=middle_of(edges[_PROGRESSING]),
        frailty=frailty_slopes(total, total_at),
    )


def _edges(problem: IllnessDeathProblem) -> list[Floats]:
    """Those of each transition's cells, on its own clock."""
    y, weight, ill = problem.y, problem.weight, np.isfinite(problem.y["right"])
    since = np.where(ill & problem.reset, y["right"], 0)
    events = {
        _PROGRESSING: (y["right"], progressions(y)),
        _DYING_WELL: (y["time"], y["death"] & ~ill),
        _DYING_ILL: (y["time"] - since, y["death"] & ill),
    }
    return [cell_edges(times[own], weight[own]) for times, own in events.values()]


def _split_at_progression(problem: IllnessDeathProblem) -> tuple[IllnessDeathProblem, Ints]:
    """With a second row for the time after a progression was found. Also return the subjects.

    On the forward clock the likelihood is the product of the two.
    """
    y, n = problem.y, len(problem.y)
    split = np.flatnonzero(progressions(y) & (y["right"] < y["time"]) & (not problem.reset))
    subject = np.append(np.arange(n), split)
    y, found = y[subject], y["right"][split]
    y["time"][split], y["death"][split] = found, False
    y["entry"][n:] = y["left"][n:] = found
    return problem.take(subject).with_target(y), subject


def _pieces(
    problem: IllnessDeathProblem, finer: IllnessDeathProblem, edges: list[Floats]
) -> tuple[Ints, Ints, Ints]:
    """For each finer piece: the fitted one that holds it, its curve, and its cell."""
    parents, curves, cells, first = [], [], [], 0
    for stratum, (coarse, fine) in enumerate(zip(problem.knots, finer.knots, strict=True)):
        for h, inner in enumerate(edges):
            middle = (fine[h][1:] + fine[h][:-1]) / 2
            parents.append(first + (coarse[h].searchsorted(middle) - 1).clip(0))
            curves.append(np.full(len(middle), stratum * len(edges) + h))
            cells.append(inner.searchsorted(middle))
            first += len(coarse[h]) - 1
    return np.concatenate(parents), np.concatenate(curves), np.concatenate(cells)
