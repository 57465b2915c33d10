"""The sieves or splines of the three transitions."""

import numpy as np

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

_SMOOTH_PIECES = 48


def choose_sieves(
    kind: str,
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
    check_option("baseline", kind, ("sieve", "smooth"))
    pieces.check(kind)
    consts, n_strata = pieces.sieve_const, stratum.max() + 1
    # What places each transition's knots: the targets on its own clock, their weights and strata.
    samples = [(y, weight, stratum)] * 3
    if reset:
        samples[2], cuts = _since_progression(y, weight, stratum), [*cuts[:2], NO_CUTS]
    if kind == "smooth":
        check_pieces(3 * _SMOOTH_PIECES * n_strata, MAX_SMOOTH_PIECES, "Use fewer strata.")
        splines = [_spline(*own[:2]).jumping_at(at) for own, at in zip(samples, cuts, strict=True)]
        penalties = list(map(read_smoothing, GRAPH.each("smoothing", pieces.smoothing, "auto")))
        three = [spline.knots for spline in splines]
        return (
            dict(zip(TRANSITIONS, three, strict=True)),
            [three] * n_strata,
            Smoother(splines, np.array(penalties), TRANSITIONS),
        )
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
    return knots, [list(three) for three in zip(*own, strict=True)], None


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


def _spline(y: Target, weight: Floats) -> Spline:
    """The same for all transitions on one clock, as the work grows with their distinct knots."""
    ill, died = progressions(y), y["death"]
    events = build_target(
        **{end: np.append(y[end][ill], y["time"][died]) for end in ("left", "right")}
    )
    return Spline.learn(y, events, np.append(weight[ill], weight[died]), _SMOOTH_PIECES, 17)
