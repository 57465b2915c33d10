"""Awkward data for frailties, gammas, cures and delays, and a judge with its own likelihoods."""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import expit, gammainc, gammaincc, log_ndtr, logsumexp, xlogy

from icsurv import CoxPHIC, IntervalSurv, PanelCountMean, ParametricIC
from oracles.awkward import counts, intervals, pick
from oracles.mixtures import draw_frailty, frailty_nodes
from oracles.verdicts import attempt, by_its_warnings, check_predictions

NAMES = ["gammas", "cure", "delays", "Parametric frailty", "Cox frailty", "Panel frailty"]
FAMILIES = ["weibull", "loglogistic", "lognormal", "gamma", "gengamma"]


@dataclass(frozen=True)
class Case:
    name: str
    model: object
    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None


def delays(rng, z, unit):
    """Windows from none to far wider than the delays, and deadlines from tight to absent.

    The growth that is stated need not be true.
    """
    n = len(z)
    width = pick(rng, 0, 0.3, 1, 10) * rng.integers(pick(rng, 0, 1), 3, n)
    event = width * rng.random(n) + np.exp(0.5 * z + pick(rng, 0.2, 1) * rng.normal(size=n))
    gap = pick(rng, 0, 0.1, 2) * (rng.random(n) < 0.8)
    opens = event - gap * rng.random(n)
    deadline = opens + gap + pick(rng, 0.1, 3, 10, np.inf) * rng.exponential(size=n)
    ends = np.array([0 * width, width, opens, opens + gap]) * unit
    other = rng.spawn(1)[0]
    growth = pick(other, 0, 0, 1e-9, 0.2, -0.2, 3, -3) * pick(other, 1, other.normal(size=n))
    y = IntervalSurv.from_windows(*ends, deadline=deadline * unit, growth=growth / unit / 100)
    if np.any(growth):  # steeper than the builder allows in most of a list's rows
        y["growth"] = growth / unit
    return y


def draw(seed):
    rng, name = np.random.default_rng(seed), NAMES[seed % len(NAMES)]
    n, unit = pick(rng, 4, 8, 15, 30, 30, 60, 60), pick(rng, 1, 1e-6, 3e7)
    X = pd.DataFrame({"z": rng.normal(size=n), "c": np.arange(n) // pick(rng, 1, 2, 4, 10)})
    kind = pick(rng, "gamma", "lognormal")
    hidden = np.log(draw_frailty(rng, kind, pick(rng, 0, 1, 3), n)[X["c"]]) * ("frailty" in name)
    target = {"delays": delays, "Panel frailty": counts}.get(name, intervals)
    with warnings.catch_warnings(action="ignore"):  # a time of 99 looks like a code
        y = target(rng, X["z"].to_numpy() + hidden.clip(-3, 3), unit)
        if name == "cure":
            cured, end = rng.random(n) < pick(rng, 0, 0.4), pick(rng, 1, 3) * y["left"].max()
            end = np.maximum(end, y["entry"])
            left, right = np.where(cured, end, y["left"]), np.where(cured, np.inf, y["right"])
            y = IntervalSurv.from_arrays(left, right, y["entry"])
        if name == "Cox frailty":  # the judge has no rule for an exact time on a step
            y = IntervalSurv.from_arrays(
                y["left"], y["right"] + 0.1 * unit * (y["left"] == y["right"])
            )
    family = pick(rng, *FAMILIES[3 * (name == "gammas") :])
    model = ParametricIC(family, scale=pick(rng, None, None, None, 0.7), cure=name == "cure")
    if name in ("Cox frailty", "Panel frailty"):
        estimator = CoxPHIC if name == "Cox frailty" else PanelCountMean
        # A huge variance on a step takes a second for each iteration.
        model = estimator(baseline=pick(rng, "step", "sieve", "sieve"), max_iter=25)
    if "frailty" in name:
        model.set_params(frailty=kind, cluster="c")
    model.set_params(variance=pick(rng, "analytic", "analytic", "robust"))
    weight = pick(rng, None, None, rng.integers(1, 4, size=n))
    return Case(name, model, X if "frailty" in name else X[["z"]], y, weight)


def cumulative_hazard(family, w, shape):
    """At the standardised log time w."""
    if family in ("weibull", "loglogistic"):
        return np.exp(w) if family == "weibull" else np.logaddexp(0, w)
    if family == "lognormal" or abs(shape) < 1e-6:
        return -log_ndtr(-w)
    level = shape**-2, shape**-2 * np.exp(shape * w)
    risk, left = (gammainc(*level), gammaincc(*level))[:: 1 if shape > 0 else -1]
    return np.where(risk < 0.5, -np.log1p(-risk), -np.log(left))


def mixed_poisson(count, mean, frailty, weights):
    """The log of the mean of u^count exp(-u mean). A peak that the grid would miss gets its own."""
    logs = np.log(frailty[1:])
    if len(logs) and (step := logs[1] - logs[0]) * np.sqrt(count) > 0.8:
        peak = np.log(count / mean) + np.linspace(-40, 12, 521) / np.sqrt(count)
        density = np.exp(CubicSpline(logs, np.log(weights[1:] / step))(peak))
        frailty, weights = np.exp(peak), density * (peak[1] - peak[0])
    return logsumexp(xlogy(count, frailty) - mean * frailty, b=weights)


class PlainMixture:
    """The likelihood from a fit's public results. A free baseline moves only in its level."""

    def __init__(self, case):
        self.model, self.y, self.X = case.model, case.y, case.X
        self.z = case.X[["z"]].to_numpy()
        self.weight = np.ones(len(self.y)) if case.weight is None else case.weight
        model, self.start = case.model, {"coef": case.model.coef_[0], "level": 0.0}
        if isinstance(model, ParametricIC) and model.scale is None:
            self.start["log_scale"] = np.log(model.scale_)
        for name in ("shape", "cure_intercept", "cure_coef", "frailty_variance"):
            if hasattr(model, f"{name}_"):
                self.start[name] = np.ravel(getattr(model, f"{name}_"))[0]
        self.baselines = {}

    def baseline(self, times):
        if (key := times.tobytes()) not in self.baselines:
            known, place = np.unique(np.where(times < np.inf, times, 0), return_inverse=True)
            found = self.model.cumulative_regression_functions(known).to_numpy()[:, 0]
            self.baselines[key] = np.where(
                times < np.inf, found[place].reshape(times.shape), np.inf
            )
        return self.baselines[key]

    def hazard(self, given, times):
        """Cumulative, by row, at a frailty of 1."""
        model, predictor = self.model, given["level"] + given["coef"] * self.z
        if not isinstance(model, ParametricIC):
            return self.baseline(times) * np.exp(predictor)
        scale = np.exp(given["log_scale"]) if "log_scale" in given else model.scale
        w = (np.log(times.clip(0)) - model.intercept_ - predictor) / scale
        hazard = cumulative_hazard(model.distribution, w, given.get("shape", scale))
        if not model.cure:
            return hazard
        uncured = expit(-given["cure_intercept"] - given["cure_coef"] * self.z)
        return np.where(times < np.inf, -np.log1p(uncured * np.expm1(-hazard)), np.inf)

    def log_chance(self, given, left, right, frailty=1.0):
        """Of an interval, or the density where its ends are equal."""
        is_exact = left == right
        low, high = (left * (1 - 1e-5 * is_exact), right * (1 + 1e-5 * is_exact))
        before, after = self.hazard(given, low), self.hazard(given, high)
        within = frailty * (after - before)
        density = np.log(within / (high - low)) - frailty * (before + after) / 2
        chance = np.where(after < np.inf, np.log(-np.expm1(-within)), 0) - frailty * before
        return np.where(is_exact, density, chance)

    def over_origins(self, given, opens, closes):
        """The mean chance over the origin's window, which is cut where the integrand bends."""
        width = self.y["width"][:, None]
        growth = self.y["growth"][:, None] if "growth" in self.y.dtype.names else 0 * width
        mean_tilt = np.where(growth * width == 0, 1, np.expm1(growth * width) / (growth * width))
        points, weights = np.polynomial.legendre.leggauss(240)
        shares = (1 + np.sin(np.pi * points / 2)) / 2
        weights = weights * np.cos(np.pi * points / 2) * np.pi / 4
        cuts, terms = [0 * width, opens.clip(0, width), closes.clip(0, width)], []
        tilts = []
        for low, high in pairwise(cuts):
            origin = low + (high - low) * shares
            logs = self.log_chance(given, opens - origin, closes - origin)
            tilts.append(growth * origin - np.log(mean_tilt))
            terms.append(
                np.where(high > low, logs + np.log(weights * (high - low) / width), -np.inf)
            )
        even = logsumexp(np.hstack(terms), axis=1, keepdims=True)
        found = logsumexp(np.hstack(terms) + np.hstack(tilts), axis=1, keepdims=True)
        # Of a density that is infinite at a delay of 0, the nodes miss a share that lies there.
        whole = self.log_chance(given, closes - width, closes) - np.log(width)
        missed = -np.expm1(even - whole) * (closes <= width)
        at_zero = np.log(missed) + growth * closes - np.log(mean_tilt)
        tilted = np.where(missed > 1e-7, np.logaddexp(found, whole + at_zero), found)
        exact = np.where(growth == 0, whole, tilted)
        found = np.where(opens == closes, exact, found)
        return np.where(width > 0, found, self.log_chance(given, opens, closes))[:, 0]

    def log_likelihood(self, values):
        given, y = dict(zip(self.start, values, strict=True)), self.y
        if "deadline" in y.dtype.names:
            opens, closes, deadline = (y[name][:, None] for name in ("opens", "right", "deadline"))
            sampled = self.over_origins(given, 0 * opens, deadline)
            return self.weight @ (self.over_origins(given, opens, closes) - sampled)
        frailty, weights = frailty_nodes(self.model.frailty, given.get("frailty_variance", 0))
        if isinstance(self.model, PanelCountMean):
            new = np.diff(np.stack(y["counts"]), prepend=0)
            means = np.diff(self.hazard(given, np.stack(y["times"])), prepend=0)
            totals = (np.bincount(self.X["c"], self.weight * own.sum(1)) for own in (new, means))
            mixed = sum(mixed_poisson(*own, frailty, weights) for own in zip(*totals, strict=True))
            return float(self.weight @ xlogy(new, means).sum(axis=1) + mixed)
        left = np.maximum(y["left"], y["entry"])[:, None]
        events = self.log_chance(given, left, y["right"][:, None], frailty)
        entered = -self.hazard(given, y["entry"][:, None])
        units = self.X["c"] if "c" in self.X else np.arange(len(y))
        sums = np.zeros((2, np.max(units) + 1, len(frailty)))
        for own, terms in zip(sums, (events, entered * frailty), strict=True):
            np.add.at(own, units, self.weight[:, None] * terms)
        return float(np.subtract(*logsumexp(sums, axis=2, b=weights).sum(axis=1)))

    @np.errstate(all="ignore")
    def climb(self):
        """The log-likelihood, and how much a local search adds to it."""
        start = np.array(list(self.start.values()))
        lower = np.where([name == "frailty_variance" for name in self.start], 0, -np.inf)
        bounds = np.transpose([np.maximum(start - 0.3, lower), start + 0.3])
        value = self.log_likelihood(start)
        found = minimize(
            lambda own: (
                -np.nan_to_num(self.log_likelihood(own), nan=-1e9, posinf=-1e9, neginf=-1e9)
            ),
            start,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 3, "maxls": 5, "eps": 1e-6, "gtol": 1e-3},
        )
        return value, -found.fun - value


def judge(case):
    model = case.model
    said = attempt(model, case.X, case.y, case.weight)
    if said is None:
        return "refused"
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        check_predictions(model, case.X, case.y)
    if verdict := by_its_warnings(model, said):
        return verdict
    if "may be off" in said:
        return "doubtful data"
    with warnings.catch_warnings(action="ignore"):
        value, gain = PlainMixture(case).climb()
    if not np.isfinite(value):
        return "too steep to audit"
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-4), f"likelihood, not {value}"
    assert gain < 1e-4, f"no maximum: {gain:.1e}"
    errors = model.standard_errors_
    assert "errors are NaN" in said or ((errors >= 0) & (errors < np.inf)).all(), "standard errors"
    if model.frailty and "errors are NaN" not in said:
        table = model.frailty_summary()
        assert 0 <= table["lower"] <= table["variance"] <= table["upper"], "limits of the variance"
    return "verified"
