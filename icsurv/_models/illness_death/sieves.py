"""The sieves, splines or formulas of the three transitions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from icsurv._baselines.formula_knots import graded_knots
from icsurv._baselines.formulas import FORMULAS, Formula
from icsurv._baselines.knots import NO_CUTS, check_pieces, given_knots, with_cuts
from icsurv._baselines.splines import Spline
from icsurv._models.illness_death.graph import GRAPH, TRANSITIONS
from icsurv._models.illness_death.knots import (
    MAX_TRANSITION_PIECES,
    merge_unwatched,
    transition_knots,
)
from icsurv._problems.pieces import MAX_SMOOTH_PIECES, Pieces, read_smoothing
from icsurv._problems.smoother import Smoother
from icsurv._support.parameters import check_number, check_option
from icsurv._targets.illness_death import progressions
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target

_SMOOTH_PIECES, _FORMULA_PIECES = 48, 120
# Fewer events say too little of when a formula's centre should be.
_FEW_EVENTS = 5


def read_kinds(baseline: str | Mapping[str, str]) -> list[str]:
    kinds = GRAPH.each("baseline", baseline, "sieve")
    for kind in kinds:
        check_option("baseline", kind, ("sieve", "smooth", *FORMULAS))
    return kinds


def choose_sieves(
    kinds: list[str],
    reset: bool,
    pieces: Pieces,
    y: Target,
    weight: Floats,
    stratum: Ints,
    cuts: list[Floats],
) -> tuple[dict[str, Floats], list[list[Floats]], Smoother | None]:
    """The knots of each transition, those among them that each stratum uses, and any smoother.

    Each transition's rate may jump at its `cuts`, unless it runs on another clock than they do.
    """
    _check_options(kinds, pieces)
    n_strata = stratum.max() + 1
    # What places each transition's knots: the targets on its own clock, their weights and strata.
    samples = [(y, weight, stratum)] * 3
    if reset:
        samples[2], cuts = _since_progression(y, weight, stratum), [*cuts[:2], NO_CUTS]
    if set(kinds) == {"sieve"}:
        return *_sieves(pieces, samples, cuts), None
    check_pieces(3 * _SMOOTH_PIECES * n_strata, MAX_SMOOTH_PIECES, "Use fewer strata.")
    sieves = _sieves(pieces, samples, cuts)[0] if "sieve" in kinds else {}
    n_pieces = min(_FORMULA_PIECES, MAX_SMOOTH_PIECES // (3 * n_strata))
    splines = [
        Spline.of_sieve(sieves[key])
        if kind == "sieve"
        else _spline(kind, seen, copies, n_pieces).jumping_at(at)
        for key, kind, (seen, copies, _), at in zip(TRANSITIONS, kinds, samples, cuts, strict=True)
    ]
    penalties = list(map(read_smoothing, GRAPH.each("smoothing", pieces.smoothing, "auto")))
    return (
        {key: spline.kept_knots for key, spline in zip(TRANSITIONS, splines, strict=True)},
        [[spline.knots for spline in splines]] * n_strata,
        Smoother(splines, np.array(penalties), TRANSITIONS),
    )


def _check_options(kinds: list[str], pieces: Pieces) -> None:
    """Name the knots and penalties that are meant for rates which have no use for them."""
    if len(set(kinds)) == 1:
        pieces.check(kinds[0])
        return
    for name, user, default in [("knots", "sieve", None), ("smoothing", "smooth", "auto")]:
        given = getattr(pieces, name)
        if user in kinds and not isinstance(given, Mapping):
            continue
        for kind, value in zip(kinds, GRAPH.each(name, given, default), strict=True):
            if kind != user and not (value is None or isinstance(value, str)):
                replace(Pieces(), **{name: value}).check(kind)
                break


def _sieves(
    pieces: Pieces, samples: list[tuple[Target, Floats, Ints]], cuts: list[Floats]
) -> tuple[dict[str, Floats], list[list[Floats]]]:
    _, weight, stratum = samples[0]
    consts, n_strata = pieces.sieve_const, stratum.max() + 1
    if np.ndim(consts) != 1:
        consts = GRAPH.each("sieve_const", consts, 1.0)
    elif len(consts) != 3:
        raise ValueError(f"sieve_const must be one number or three, not {consts!r}.")
    knots, own = {}, []
    givens, size = (
        GRAPH.each("knots", pieces.knots, None),
        (weight.sum() / n_strata) ** pieces.sieve_rate,
    )
    for key, const, given, (seen, copies, where), at in zip(
        TRANSITIONS, consts, givens, samples, cuts, strict=True
    ):
        check_number("sieve_const", const)
        if given is None:
            knots[key] = with_cuts(transition_knots(seen, copies, key, const * size), at)
            own.append(
                [merge_unwatched(knots[key], seen[where == k], key) for k in range(n_strata)]
            )
        else:
            knots[key] = with_cuts(given_knots(given, seen, MAX_TRANSITION_PIECES), at)
            own.append([knots[key]] * n_strata)
    n_pieces = n_strata * sum(len(ends) - 1 for ends in knots.values())
    check_pieces(n_pieces, 10 * MAX_TRANSITION_PIECES, "Use fewer strata or knots.")
    return knots, [list(three) for three in zip(*own, strict=True)]


def _since_progression(y: Target, weight: Floats, stratum: Ints) -> tuple[Target, Floats, Ints]:
    """Those seen to progress, from their interval's middle. A last row marks the longest time."""
    ill = np.isfinite(y["right"])
    time = np.append((y["time"] - (y["left"] + y["right"]) / 2)[ill], (y["time"] - y["left"]).max())
    right = np.append(np.zeros(ill.sum()), np.inf)
    seen = build_target(
        left=0 * time,
        right=right,
        time=time,
        death=np.append(y["death"][ill], False),
        entry=0 * time,
    )
    return seen, np.append(weight[ill], 0), np.append(stratum[ill], -1)


def _spline(kind: str, y: Target, weight: Floats, n_pieces: int) -> Spline:
    """The same for all transitions on one clock, as the work grows with their distinct knots."""
    ill, died = progressions(y), y["death"]
    events = build_target(
        **{end: np.append(y[end][ill], y["time"][died]) for end in ("left", "right")}
    )
    copies = np.append(weight[ill], weight[died])
    if kind == "smooth":
        return Spline.learn(y, events, copies, _SMOOTH_PIECES, 17)
    left, right = events["left"], events["right"]
    if np.count_nonzero(right) < _FEW_EVENTS:
        left, right, copies = y["entry"], y["time"], np.ones(len(y))
    formula = Formula.learn(kind, left, right, copies)
    return Spline.of_formula(
        formula, graded_knots(formula, y, (left + right) / 2, copies, n_pieces)
    )
