"""The true laws, and the hidden times that they give. Nothing here uses icsurv."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.special import expit, gammaincc, log_ndtr, ndtr

from benchmarks.truths.designs import ALL_DESIGNS
from oracles.mixtures import draw_frailty, frailty_nodes

EFFECTS = {"arm": -0.5, "z": 0.8, "noise": 0.0, "dose": 0.7}
# The share of those who leave state 0 that progress, and a panel's mean count over its hazard.
PROGRESSING, COUNTS = 0.75, 3.0
AFTER_PROGRESSION = {"arm": 0.4, "z": -0.5, "noise": 0.3, "dose": 0.0}
# Of a frailty, which each village of four shares; and of the log times, in the two gammas.
VARIANCE, VILLAGE, SCALE = 0.7, 4, 0.8
SHAPES = {"gamma times": SCALE, "gengamma times": 0.4}
# The standard deviation of log-normal times' logarithms, as for an incubation period.
INCUBATION = 0.45
# The log odds of cure. The others have three times the usual hazard, so that the curve levels off.
CURE, CURE_EFFECTS, UNCURED = -0.8, {"arm": 0.7, "z": -0.5, "noise": 0.0}, 3.0
# The effects on a death that ends counts, and the share who have died after five years.
ON_DEATH, DEAD = {"arm": -0.3, "z": 0.5, "noise": 0.0}, 1 / 3


@dataclass(frozen=True)
class Law:
    """`kind` is hazards, odds, additive, states or counts. States leave 0 at the hazards' rate."""

    kind: str
    design_name: str

    @property
    def design(self):
        return ALL_DESIGNS[self.design_name]

    @property
    def effects(self):
        """Those of the additive law are small beside the least hazard, which stays positive."""
        if self.kind != "additive":
            return EFFECTS
        time = self.design.times[0]
        scale = self.design.baseline(time) / (time - self.design.origin) / 8
        return {name: scale * abs(effect) for name, effect in EFFECTS.items()}

    def cumulative(self, people, times):
        """The cumulative hazard or mean count, at common times or at each person's own."""
        design, effects = self.design, self.effects
        arm, z, change = (np.asarray(people[name])[:, None] for name in ("arm", "z", "change"))
        times = np.maximum(times, design.origin) + 0 * z
        z = z + (self.kind == "additive")
        before = effects["arm"] * arm + effects["z"] * z
        after = effects["arm"] * arm if design.cut else before + effects["dose"]
        early = np.minimum(times, change)
        if self.kind == "additive":
            added = before * (early - design.origin) + after * (times - early)
            return design.baseline(times) + added
        first = design.baseline(early)
        hazard = np.exp(before) * first + np.exp(after) * (design.baseline(times) - first)
        return (
            np.log1p(hazard) if self.kind == "odds" else hazard * (1, COUNTS)[self.kind == "counts"]
        )

    def rate(self, people, times):
        return (self.cumulative(people, times) - self.cumulative(people, times - 1e-6)) / 1e-6

    def survival(self, people, times, start=0.0):
        return np.exp(self.cumulative(people, start) - self.cumulative(people, times))

    def area(self, people, horizon, start):
        grid = np.linspace(start, horizon, 201)
        return np.trapezoid(self.survival(people, grid, start), grid)

    def dying(self, people):
        """The constant rate of death after progression, so that both clocks are right."""
        predictor = sum(AFTER_PROGRESSION[name] * people[name] for name in ("arm", "z", "noise"))
        return 0.6 * np.exp(predictor.to_numpy())

    def states(self, people, horizon, start):
        """A grid of times, and the chances of the three states along it."""
        grid, dying = np.linspace(start, horizon, 401), self.dying(people)[:, None]
        well = self.survival(people, grid, start)
        entering = PROGRESSING * cumulative_trapezoid(
            np.exp(dying * (grid - start)), -well, initial=0
        )
        ill = entering * np.exp(-dying * (grid - start))
        return grid, np.stack([well, ill, 1 - well - ill], axis=-1)

    def draw(self, rng, n):
        """A sample of n, with its hidden times and weights."""
        design = self.design
        people = self.covariates(rng, 6 * n if design.entry[1] or design.is_survey else n)
        score = rng.normal(size=len(people))
        if design.is_survey:
            people["village"] = np.arange(len(people)) // 36
        if "village" in people:  # a copula ties the villagers together, and leaves each one's law
            score = 0.5 * rng.normal(size=len(people))[people["village"]] + 0.75**0.5 * score
        people["level"] = -np.log(ndtr(score))
        people["event"] = self._invert(people)
        is_ill = rng.random(len(people)) < PROGRESSING
        people["onset"] = people["event"].where(is_ill, np.inf)
        people["death"] = people["event"] + is_ill * rng.exponential(1 / self.dying(people))
        people["entry"], chance = rng.uniform(*design.entry, len(people)), np.ones(len(people))
        if design.is_survey:
            chance = np.where(people["z"] > 0, 0.3, 0.1) * np.where(people["level"] < 0.7, 2, 1)
        people["weight"] = 60 / chance
        at_risk = (people["event"] > people["entry"]) | (self.kind == "counts")
        return people[at_risk & (rng.random(len(people)) < chance)][:n].reset_index(drop=True)

    def covariates(self, rng, n):
        people = {name: rng.integers(2, size=n) for name in ("arm", "noise")}
        people["z"], people["site"] = rng.uniform(-1, 1, n), rng.choice(["long", "short"], n)
        people["change"] = (
            rng.uniform(0, 4, n) if self.design.exposure else self.design.cut or np.inf
        )
        if self.design.villages:
            people["village"] = np.arange(n) * self.design.villages // n
            people["arm"] = people["village"] % 2
        return pd.DataFrame(people)

    def _invert(self, people):
        low, high = np.zeros((len(people), 1)), np.full((len(people), 1), 256.0)
        columns = {name: column.to_numpy() for name, column in people.items()}
        for _ in range(40):
            reached = self.cumulative(columns, (low + high) / 2) >= columns["level"][:, None]
            low, high = np.where(reached, [low, (low + high) / 2], [(low + high) / 2, high])
        return high[:, 0]

    def population(self, arm):
        """Enough of one arm for its mean curve to be exact to about three digits."""
        return _population(self).assign(arm=arm)


def draw_frailties(rng, kind, people):
    if "village" not in people:
        people["village"] = np.arange(len(people)) // VILLAGE
    people["frailty"] = draw_frailty(rng, kind, VARIANCE, len(people))[people["village"]]


@dataclass(frozen=True)
class MixedLaw(Law):
    """`mixture` is a frailty's law, "cure", "lognormal times" or one of `SHAPES`.

    Curves are the population's.
    """

    mixture: str

    def cured(self, people):
        return expit(
            CURE + sum(np.asarray(people[name]) * own for name, own in CURE_EFFECTS.items())
        )

    def cumulative(self, people, times):
        hazard = super().cumulative(people, times)
        if self.mixture == "gamma":
            return hazard if self.kind == "counts" else np.log1p(VARIANCE * hazard) / VARIANCE
        if self.mixture == "lognormal":
            nodes, weights = np.polynomial.hermite_e.hermegauss(40)
            left = np.exp(-hazard[..., None] * np.exp(VARIANCE**0.5 * nodes))
            return -np.log(left @ weights / weights.sum())
        if self.mixture == "cure":
            return -np.log1p((1 - self.cured(people))[:, None] * np.expm1(-UNCURED * hazard))
        if self.mixture == "lognormal times":
            return -log_ndtr(-np.log(hazard.clip(1e-300)) / 1.3 / INCUBATION)
        shape = SHAPES[self.mixture]
        level = hazard ** (shape / SCALE / 1.3) / shape**2
        return -np.log(gammaincc(shape**-2, level).clip(1e-300))

    def draw(self, rng, n):
        if self.mixture not in ("gamma", "lognormal"):
            return super().draw(rng, n)
        given, size = Law(self.kind, self.design_name), 6 * n if self.design.entry[1] else n
        people = given.draw(rng, size)
        # Whole villages must reach their entry, not people; and only the frailty ties them.
        if self.design.entry[1] or self.design.villages:
            people["level"] = rng.exponential(size=size)
        draw_frailties(rng, self.mixture, people)
        people["event"] = given._invert(people.assign(level=people["level"] / people["frailty"]))
        at_risk = (people["event"] > people["entry"]) | (self.kind == "counts")
        return people[at_risk.groupby(people["village"]).transform("all")][:n].reset_index(
            drop=True
        )


@dataclass(frozen=True)
class MortalLaw(MixedLaw):
    """Counts that death ends. Each subject has its own frailty."""

    def death_hazard(self, people, frailty):
        """The cumulative hazard of death is this times the time to the power 1.2."""
        return _death_level(self) * self.relative_hazard(people, frailty)

    def relative_hazard(self, people, frailty):
        predictor = sum(effect * np.asarray(people[name]) for name, effect in ON_DEATH.items())
        return np.exp(predictor)[:, None] * frailty**self.design.power

    def until_death(self, people, horizon):
        """Their mean count, and their risk of death."""
        grid, (frailty, chances) = np.linspace(0, horizon, 201), _nodes(self.mixture)
        alive = np.exp(-self.death_hazard(people, frailty)[:, None] * grid[:, None] ** 1.2)
        means = np.trapezoid(alive @ (frailty * chances), self.cumulative(people, grid))
        return means.mean(), 1 - (alive[:, -1] @ chances).mean()

    def draw(self, rng, n):
        size = 3 * n if self.design.entry[1] else n
        people = self.covariates(rng, size).assign(entry=rng.uniform(*self.design.entry, size))
        people["frailty"] = draw_frailty(rng, self.mixture, VARIANCE, size)
        hazard = self.death_hazard(people, people[["frailty"]].to_numpy())[:, 0]
        people["event"] = (rng.exponential(size=size) / hazard) ** (1 / 1.2)
        people = people[people["event"] > people["entry"]][:n].reset_index(drop=True)
        return people.assign(village=people.index, weight=1.0)


@cache
def _nodes(mixture):
    return frailty_nodes(mixture, VARIANCE)


@cache
def _death_level(law):
    frailty, chances = _nodes(law.mixture)
    hazards = law.relative_hazard(_population(law), frailty) * 5**1.2
    return brentq(lambda level: -(np.expm1(-level * hazards) @ chances).mean() - DEAD, 1e-3, 10)


@cache
def _population(law):
    people = law.covariates(np.random.default_rng(0), 1600)
    steps = (np.arange(40) + 0.5) / 40
    people["z"] = np.repeat(2 * steps - 1, 40)
    return people.assign(change=np.tile(4 * steps, 40)) if law.design.exposure else people
