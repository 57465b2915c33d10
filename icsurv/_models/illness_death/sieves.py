"""The steps of a fit that only the illness-death model has."""

from typing import Any

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import NO_CUTS, add_ends, check_pieces, given_knots, with_cuts
from icsurv._baselines.spans import Spans, plain_spans, span_of
from icsurv._baselines.splines import Spline
from icsurv._design.transition_effects import by_transition, expansion
from icsurv._estimators.steps import MAX_SMOOTH_PIECES, Solved, check_baseline, read_smoothing
from icsurv._models.illness_death.knots import (
    MAX_TRANSITION_PIECES,
    TRANSITIONS,
    merge_unwatched,
    transition_knots,
)
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._problems.smoother import Smoother
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number, check_option
from icsurv._targets.columns import refuse_rows
from icsurv._targets.illness_death import enters_ill, progressions
from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target

_SMOOTH_PIECES = 48
_MEANING = {"02": "death without progression", "12": "death after progression"}
_FLAG_CODING = (
    "Equal left and right mean a progression at exactly that time. SmoothHazard writes them so for "
    "no event, with a separate flag: where that flag is 0, set right to inf."
)


def check_histories(y: Target) -> None:
    if not progressions(y).any():
        raise ValueError(
            "Nobody was seen to progress after entry, so transitions '01' and '12' cannot be "
            "estimated. Check that right is finite for those who progressed, or model death with "
            "CoxPHIC."
        )
    if _looks_flag_coded(y):
        warn(f"Every subject in y has progressed. {_FLAG_CODING}")
    well = np.isinf(y["right"])
    unknown = y["death"] & well & (y["left"] < y["time"])
    if unknown.any() and unknown.sum() == y["death"].sum() and not (y["right"] < y["time"]).any():
        warn(
            "Nobody was followed after a progression was found, and no death has a known status. "
            "So the data cannot tell death after progression from death without it, and only the "
            "state probabilities and survival are reliable. Add the later follow-up for death."
        )
    add_ends(np.empty(0), y)  # refuses data with no follow-up


def choose_sieves(
    model: Any, y: Target, weight: Floats, stratum: Ints, cuts: list[Floats]
) -> tuple[dict[str, Floats], list[list[Floats]], Smoother | None]:
    """The knots of each transition, those among them that each stratum uses, and any smoother.

    Each transition's rate may jump at its `cuts`, unless it runs on another clock than they do.
    """
    check_option("baseline", model.baseline, ("sieve", "smooth"))
    check_baseline(model, model.baseline)
    consts, n_strata = model.sieve_const, stratum.max() + 1
    # What places each transition's knots: the targets on its own clock, their weights and strata.
    samples = [(y, weight, stratum)] * 3
    if model.clock == "reset":
        samples[2], cuts = _since_progression(y, weight, stratum), [*cuts[:2], NO_CUTS]
    if model.baseline == "smooth":
        check_pieces(3 * _SMOOTH_PIECES * n_strata, MAX_SMOOTH_PIECES, "Use fewer strata.")
        splines = [_spline(*own[:2]).jumping_at(at) for own, at in zip(samples, cuts, strict=True)]
        penalties = list(map(read_smoothing, by_transition("smoothing", model.smoothing, "auto")))
        three = [spline.knots for spline in splines]
        return (
            dict(zip(TRANSITIONS, three, strict=True)),
            [three] * n_strata,
            Smoother(splines, np.array(penalties)),
        )
    if np.ndim(consts) != 1:
        consts = by_transition("sieve_const", consts, 1.0)
    elif len(consts) != 3:
        raise ValueError(f"sieve_const must be one number or three, not {consts!r}.")
    knots, own = {}, []
    givens, size = (
        by_transition("knots", model.knots, None),
        (weight.sum() / n_strata) ** model.sieve_rate,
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


def warn_of_deaths_in_gap(y: Target, stratum: Ints, spans: Spans) -> None:
    """Where nobody is examined, a sieve's shape decides which deaths came after a progression."""
    low, high = (spans[end][stratum, 0] for end in ("gap_start", "gap_stop"))
    inside = y["death"] & np.isinf(y["right"]) & (y["time"] > low) & (y["time"] < high)
    if inside.sum() > 0.1 * y["death"].sum():
        warn(
            f"Next to nobody was examined between times {low[inside][0]:g} and "
            f"{high[inside][0]:g}, when {inside.sum():,} subjects died. The data do not say which "
            "of them had progressed, and a sieve's constant rates can bias the coefficients. Use "
            "baseline='smooth', whose limits allow for other shapes."
        )


def refuse_prevalent(y: Target, rows: Ints) -> None:
    refuse_rows(
        np.isin(np.arange(rows.max(initial=-1) + 1), rows[enters_ill(y)]),
        "clock='reset' needs the time since progression, but the subject entered progressed",
        "Keep the rows for which y['right'] > y['entry'], or use clock='forward'.",
    )


def _spline(y: Target, weight: Floats) -> Spline:
    """The same for all transitions on one clock, as the work grows with their distinct knots."""
    ill, died = progressions(y), y["death"]
    events = build_target(
        **{end: np.append(y[end][ill], y["time"][died]) for end in ("left", "right")}
    )
    return Spline.learn(y, events, np.append(weight[ill], weight[died]), _SMOOTH_PIECES, 17)


def refuse_effects_without_events(
    problem: IllnessDeathProblem, effects: Ints, alpha: float
) -> None:
    possible = np.bincount(problem.transition, problem.objective.usable) > 0
    for key, own in zip(np.array(TRANSITIONS)[~possible], effects[~possible], strict=True):
        if not alpha and not np.isin(own[own >= 0], effects[possible]).all():
            remedy = f"Set transitions={{'{key}': []}} to fit it with a rate of 0."
            raise ValueError(
                f"No subject can have made transition '{key}' ({_MEANING[key]}), so the effects on "
                "it cannot be estimated. "
                f"{_FLAG_CODING if _looks_flag_coded(problem.y) else remedy}"
            )


def fitted_rates(
    problem: IllnessDeathProblem, solved: Solved, effects: Ints, knots: dict[str, Floats]
) -> dict[str, Any]:
    """The attributes that hold the coefficients by transition, and each stratum's rates."""
    increments, piece = solved.fit.plain.increments, _solver_pieces(problem.knots, knots)
    expand = expansion(effects).reshape(effects.size, len(solved.basis))
    covariance = expand @ solved.attributes["covariance_"] @ expand.T
    errors, joint = np.sqrt(covariance.diagonal().clip(0)).reshape(effects.shape), None
    if solved.variance.is_known:
        unit = np.append(np.ones(len(expand)), np.full(len(piece), problem.unit))
        joint = solved.variance.of_increments(expand @ solved.basis, piece) / np.outer(unit, unit)
    undetermined = increments * np.concatenate([grid.width for grid in problem.grids]) > 1e4
    if solved.fit.converged and problem.smoother is None:
        undetermined = solved.variance.rates.undetermined
    _warn_of_weak_rates(increments[piece], undetermined[piece], knots, _looks_flag_coded(problem.y))
    return {
        "coef_": (expand @ solved.attributes["coef_"]).reshape(effects.shape),
        "covariance_": covariance,
        "standard_errors_": np.where(effects >= 0, errors, 0),
        "_rates_": increments[piece] / problem.unit,
        "_joint_covariance_": joint,
    }


def _solver_pieces(by_stratum: list[list[Floats]], knots: dict[str, Floats]) -> Ints:
    """For each stratum and each piece of the shared sieves, the solver's rate that covers it."""
    pieces, first = [], 0
    for three in by_stratum:
        for own, shared in zip(three, knots.values(), strict=True):
            pieces.append(first + own.searchsorted(shared[:-1], "right") - 1)
            first += len(own) - 1
    return np.concatenate(pieces)


def _warn_of_weak_rates(
    rates: Floats, undetermined: Bools, knots: dict[str, Floats], explained: bool
) -> None:
    transition = np.repeat(TRANSITIONS, [len(ends) - 1 for ends in knots.values()])
    rates, undetermined = (
        rates.reshape(-1, len(transition)),
        undetermined.reshape(-1, len(transition)),
    )
    where = " in some stratum" * (len(rates) > 1)
    for key, ends in knots.items():
        pieces = np.flatnonzero(undetermined[:, transition == key].any(axis=0))
        absent = ~rates[:, transition == key].any(axis=1)
        if len(pieces):
            warn(
                f"The data do not determine the rate of transition '{key}'{where} between times "
                f"{ends[pieces[0]]:g} and {ends[pieces[-1] + 1]:g}, so predictions that involve it "
                "are unreliable. Give it fewer knots, or a lower sieve_const."
            )
        elif key in _MEANING and absent.any() and not (explained and key == "02"):
            remedy = (
                f"Effects on it cannot be estimated, so set transitions={{'{key}': []}} if there "
                "are any."
                if absent.all()
                else "Merge small strata."
            )
            warn(
                f"The estimated rate of transition '{key}' ({_MEANING[key]}) is 0 "
                f"throughout{where}: no death is known to be of that kind. {remedy}"
            )


def _looks_flag_coded(y: Target) -> bool:
    return bool(np.isfinite(y["right"]).all() and (y["left"] == y["right"]).mean() > 0.1)
