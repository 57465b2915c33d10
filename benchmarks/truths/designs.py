"""Study designs. Each says who is sampled, when they are seen, and what may be asked of the data.

Times are in years. Nothing here uses icsurv.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from benchmarks.truths.graphs import RECOVERY


def weibull(t):
    return (t / 3) ** 1.3


def scattered(rng, people):
    return rng.uniform(0.2, 0.8, (len(people), 10)).cumsum(axis=1)


def scheduled(rng, people):
    """Every half year, give or take a week."""
    return 0.5 * np.arange(1, 11) + rng.integers(-2, 3, (len(people), 10)) / 100


def staggered(rng, people):
    """The same, but two weeks sooner in one arm, and a month in one group of the null tests."""
    sooner = 0.04 * people["arm"] + 0.08 * people["noise"]
    return scheduled(rng, people) - sooner.to_numpy()[:, None]


def overlapping(rng, people):
    """Yearly within two months, in windows that are two months apart for the null tests' groups."""
    sooner = people[["noise"]].to_numpy() / 6
    return np.arange(1, 5) - sooner + rng.uniform(-1 / 6, 1 / 6, (len(people), 4))


def once(low, high):
    return lambda rng, people: rng.uniform(low, high, (len(people), 1))


def two_waves(rng, people):
    return people["entry"].to_numpy()[:, None] + [2.0, 4.0]


def after_entry(rng, people):
    return people["entry"].to_numpy()[:, None] + scattered(rng, people)


def until(stop):
    """Scattered visits, up to a time that depends on the subject."""

    def visits(rng, people):
        times = scattered(rng, people)
        return np.where(times <= np.asarray(stop(rng, people))[:, None], times, np.nan)

    return visits


def dropout(rng, people):
    """It differs by arm, and between the two groups of the null tests."""
    return 0.8 + rng.exponential(np.array([20, 3, 1.5])[people["arm"] + people["noise"]])


@dataclass(frozen=True)
class Design:
    """The defaults are a cohort that is followed from the origin for about five years.

    Attributes
    ----------
    times : two times within the data, at which the questions are asked.
    beyond : a time past the data of the row that is asked about.
    entry : the range of the times of entry. Only those who are still event-free enter.
    noise : about how much noisier an estimate is than a share of n subjects.
    spacing : of scheduled visits, by which a step's quantile is late.
    options : what a model must be told of the design.
    blind : whether many events come before anyone is seen, so that areas from 0 cannot be told.
    register : the time up to which deaths are known, if that is not the last visit that was due.
    hidden : what hides the event, if anything: tests that are "misread", or "prompted" visits.
        With "unequal", the errors and an unknown first state depend on the covariates.
        With "unwatched", only some of the time hides changes, and each row has its own type.
    uneven : whether the times of the visits depend on the covariates, which misleads a step.
    for_mixtures : whether the other models are spared it. They meet late entry on the age scale.
    villages : how many there are, if whole villages are randomised to the arms.
    power : that of a frailty in the hazard of death, for counts that death ends.
    """

    visits: Callable = scattered
    baseline: Callable = weibull
    times: tuple[float, float] = (1.5, 3.0)
    beyond: float = 14.0
    entry: tuple[float, float] = (0.0, 0.0)
    noise: float = 1.0
    spacing: float = 0.0
    options: dict = field(default_factory=dict)
    is_weibull: bool = True
    is_gompertz: bool = False
    exact: bool = False
    exposure: bool = False
    blind: bool = False
    register: float | None = None
    has_one_visit: bool = False
    hidden: str = ""
    uneven: bool = False
    for_mixtures: bool = False
    villages: int = 0
    power: float = 1.0

    @property
    def origin(self):
        return self.entry[0]

    @property
    def cut(self):
        """The time at which the effect of z ends, if it does."""
        return self.options.get("time_effects", {"z": [None]})["z"][0]

    @property
    def is_survey(self):
        return "weight_type" in self.options


DESIGNS = {
    "Continuous visits": Design(),
    "A jittered schedule": Design(scheduled, spacing=0.5, times=(1.52, 3.02)),
    "Exact times": Design(once(1, 6), exact=True),
    "Current status": Design(once(0.1, 5), noise=2, register=6.0, has_one_visit=True),
    "Nobody seen early": Design(
        once(2, 5),
        baseline=lambda t: 0.6 * -np.expm1(-3 * t) + 0.15 * t,
        times=(3.0, 4.0),
        noise=2,
        is_weibull=False,
        blind=True,
        has_one_visit=True,
        register=6.0,
    ),
    "Age scale, short follow-up": Design(
        two_waves,
        baseline=lambda t: (np.maximum(t, 65) / 80) ** 8 - (65 / 80) ** 8,
        times=(76.0, 82.0),
        beyond=100.0,
        entry=(65.0, 85.0),
        noise=2.5,
    ),
    "Dropout that differs by arm": Design(until(dropout), noise=1.5),
    "Strata with unequal follow-up": Design(
        until(lambda rng, people: np.where(people["site"] == "short", 2.0, np.inf)),
        times=(1.0, 1.6),
        beyond=4.0,
        noise=1.5,
        options={"strata": "site"},
    ),
    "Deaths after the scans stop": Design(until(dropout), noise=1.5, register=6.0),
    "An exposure that starts": Design(exposure=True),
    "An effect that ends": Design(options={"time_effects": {"z": [2.0]}}),
    "A clustered, weighted survey": Design(
        once(0.1, 5),
        noise=3,
        has_one_visit=True,
        register=6.0,
        options={"cluster": "village", "weight_type": "sampling"},
    ),
    "A plateau": Design(
        baseline=lambda t: -np.expm1(-t), times=(1.0, 3.5), is_weibull=False, is_gompertz=True
    ),
    "Few events": Design(baseline=lambda t: weibull(t) / 30),
    "An imperfect test": Design(
        times=(1.0, 4.0),
        hidden="misread",
        options={"misclassification": {(0, 1): None, (1, 0): None}},
    ),
    "Errors and first states that differ": Design(
        times=(1.0, 4.0),
        hidden="unequal",
        options={
            "misclassification": {(0, 1): None, (1, 0): None},
            "misclassification_covariates": "z",
            "initial_covariates": "arm",
        },
    ),
    "Some years are watched": Design(
        times=(1.0, 4.0), hidden="unwatched", options={"graph": RECOVERY.pairs}
    ),
    "Visits that illness prompts": Design(
        times=(1.0, 4.0), hidden="prompted", options={"informative_visits": True}
    ),
    "Late entry to a mixture": Design(after_entry, entry=(0.0, 1.5), noise=2, for_mixtures=True),
    "Visits that depend on a covariate": Design(
        staggered, spacing=0.5, times=(1.52, 3.02), uneven=True
    ),
}
# These strain limits and not estimates, so they serve only the check of coverage.
ALL_DESIGNS = DESIGNS | {
    "Twelve randomised villages": Design(villages=12, options={"cluster": "village"}),
    "Twenty randomised villages": Design(villages=20, options={"cluster": "village"}),
    "Overlapping visits": Design(overlapping, uneven=True),
    # The hazard peaks at five times its usual rate.
    "A bump": Design(
        baseline=lambda t: 0.15 * t + 0.45 * (ndtr((t - 1.5) / 0.3) - ndtr(-5)), is_weibull=False
    ),
    # The risk doubles every seven years.
    "Ageing by Gompertz's law": replace(
        DESIGNS["Age scale, short follow-up"],
        baseline=lambda t: np.exp((np.maximum(t, 65) - 80) / 10) - np.exp(-1.5),
        is_weibull=False,
        is_gompertz=True,
    ),
    "Falling rates": Design(baseline=lambda t: -2.2 * np.expm1(-0.3 * t), is_weibull=False),
    "The sick die no sooner": Design(power=0.0),
    "The sick die far sooner": Design(power=2.0),
}
