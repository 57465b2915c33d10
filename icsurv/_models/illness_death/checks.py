"""Refuse, or warn of, illness-death data and fits that cannot tell some transition."""

import numpy as np

from icsurv._baselines.knots import add_ends
from icsurv._models.illness_death.graph import TRANSITIONS
from icsurv._models.illness_death.problem import IllnessDeathProblem
from icsurv._support.alerts import warn
from icsurv._targets.columns import refuse_rows
from icsurv._targets.illness_death import enters_ill, progressions
from icsurv._typing import Floats, Ints, Target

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
    if looks_flag_coded(y):
        warn("all_progressed", f"Every subject in y has progressed. {_FLAG_CODING}")
    well = np.isinf(y["right"])
    unknown = y["death"] & well & (y["left"] < y["time"])
    if unknown.any() and unknown.sum() == y["death"].sum() and not (y["right"] < y["time"]).any():
        warn(
            "no_follow_up_after_progression",
            "Nobody was followed after a progression was found, and no death has a known status. "
            "So the data cannot tell death after progression from death without it, and only the "
            "state probabilities and survival are reliable. Add the later follow-up for death.",
        )
    add_ends(np.empty(0), y)  # refuses data with no follow-up


def refuse_prevalent(y: Target, rows: Ints) -> None:
    refuse_rows(
        np.isin(np.arange(rows.max(initial=-1) + 1), rows[enters_ill(y)]),
        "clock='reset' needs the time since progression, but the subject entered progressed",
        "Keep the rows for which y['right'] > y['entry'], or use clock='forward'.",
    )


def refuse_clocks_at_zero(y: Target, rows: Ints, kinds: list[str], reset: bool) -> None:
    """A Weibull rate is 0 or infinite when its clock starts."""
    is_ill = np.isfinite(y["right"])
    origin = np.where(is_ill & reset, y["left"], 0)
    is_weibull = np.where(is_ill, kinds[2] == "weibull", kinds[1] == "weibull")
    refuse_rows(
        np.isin(
            np.arange(rows.max(initial=-1) + 1),
            rows[y["death"] & (y["time"] == origin) & is_weibull],
        ),
        "The death is at time 0 on the clock of a Weibull rate, which is then 0 or infinite",
        "If a progression was only found at death, set left to the last visit before. Otherwise "
        "use baseline='gompertz' or 'smooth' for that transition.",
    )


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
                f"{_FLAG_CODING if looks_flag_coded(problem.y) else remedy}"
            )


def warn_of_zero_rates(rates: Floats, knots: dict[str, Floats], explained: bool) -> None:
    transition = np.repeat(TRANSITIONS, [len(ends) - 1 for ends in knots.values()])
    rates = rates.reshape(-1, len(transition))
    where = " in some stratum" * (len(rates) > 1)
    for key in _MEANING:
        absent = ~rates[:, transition == key].any(axis=1)
        if absent.any() and not (explained and key == "02"):
            remedy = (
                f"Effects on it cannot be estimated, so set transitions={{'{key}': []}} if there "
                "are any."
                if absent.all()
                else "Merge small strata."
            )
            warn(
                "zero_rate",
                f"The estimated rate of transition '{key}' ({_MEANING[key]}) is 0 "
                f"throughout{where}: no death is known to be of that kind. {remedy}",
            )


def looks_flag_coded(y: Target) -> bool:
    return bool(np.isfinite(y["right"]).all() and (y["left"] == y["right"]).mean() > 0.1)
