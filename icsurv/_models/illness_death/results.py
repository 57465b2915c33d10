"""The attributes of a fitted illness-death model."""

from typing import Any

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._baselines.shapes import Shapes
from icsurv._baselines.spans import Spans, person_time, plain_spans, span_of
from icsurv._estimators.solving import Solved
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._models.illness_death.checks import looks_flag_coded, warn_of_zero_rates
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._targets.illness_death import enters_ill
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target


def state_spans(y: Target, weight: Floats, stratum: Ints, reset: bool) -> Spans:
    """For each stratum, the spans of the data on being progression-free, progressed and alive.

    On the reset clock, the second ends at the longest time since a progression.
    """
    spans = plain_spans(np.zeros((stratum.max() + 1, 3)), 0)
    for k, rows, _ in Generators.of_strata(stratum, len(spans)).members():
        own, stop = y[rows], y["time"][rows].max()
        well, ill = ~enters_ill(own), own[np.isfinite(own["right"])]
        spans[k] = plain_spans(np.full(3, stop), stop)
        if well.any():
            examined = build_target(**{end: own[end][well] for end in ("left", "right", "entry")})
            spans[k, 0] = span_of(examined, weight[rows][well])
        if len(ill):
            spans[k, 1] = plain_spans(ill["left"].min(), (ill["time"] - reset * ill["left"]).max())
        spans["entry"][k, 2] = spans["entry"][k, 0]
    return spans


def time_in_pieces(
    y: Target, weight: Floats, stratum: Ints, knots: dict[str, Floats], reset: bool
) -> Floats:
    """By stratum, the person-time in each piece. The reset clock counts it from a progression."""
    ends = [(y["entry"], y["time"])] * 3
    if reset:
        onset = np.minimum((y["left"] + y["right"]) / 2, y["time"])
        ends[2] = np.zeros(len(y)), y["time"] - onset
    return np.hstack(
        [
            person_time(own, *times, weight, stratum)
            for own, times in zip(knots.values(), ends, strict=True)
        ]
    )


def fitted_rates(
    problem: IllnessDeathProblem, solved: Solved, effects: Ints, knots: dict[str, Floats]
) -> dict[str, Any]:
    """The attributes that hold the coefficients by transition, and each stratum's rates."""
    fit, piece = solved.fit, _solver_pieces(problem.knots, knots)
    if fit.undetermined is None:  # or else the verdict has named any rate of 0
        warn_of_zero_rates(fit.unwarped[piece], knots, looks_flag_coded(problem.y))
    found = solved.by_transition(effects, piece, problem.unit)
    if not (problem.smoother and isinstance(fit.point, SmoothedPoint) and fit.has_formulas):
        return found
    formulas = {h: own.formula for h, own in enumerate(problem.smoother.splines) if own.formula}
    shapes = Shapes(formulas, fit.point.slopes.reshape(-1, len(formulas)))
    return found | {"_shapes_": shapes.stored()}


def _solver_pieces(by_stratum: list[list[Floats]], knots: dict[str, Floats]) -> Ints:
    """For each stratum and each piece of the shared sieves, the solver's rate that covers it."""
    pieces, first = [], 0
    for three in by_stratum:
        for own, shared in zip(three, knots.values(), strict=True):
            pieces.append(first + own.searchsorted(shared[:-1], "right") - 1)
            first += len(own) - 1
    return np.concatenate(pieces)
