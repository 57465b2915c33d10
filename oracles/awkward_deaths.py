"""Awkward counts with deaths, and a judge that integrates their likelihood plainly."""

import warnings

import numpy as np
import pandas as pd
import pytest

from icsurv import PanelCountMean, PanelCounts, stats
from oracles.awkward import pick
from oracles.awkward_mixtures import Case
from oracles.counts_and_death import NAMES, PlainJoint
from oracles.mixtures import draw_frailty
from oracles.verdicts import attempt, by_its_warnings, check_predictions

KINDS = (None, "gamma", "gamma", "lognormal")


def draw(seed):
    """Few deaths or nearly all, tied with visits or not, counted or not, and after any entry."""
    rng = np.random.default_rng(seed)
    n, unit, kind = pick(rng, 4, 8, 15, 30, 60, 60), pick(rng, 1, 1e-6, 3e7), pick(rng, *KINDS)
    z, frailty = rng.normal(size=n), draw_frailty(rng, kind or "gamma", pick(rng, 0, 1, 3), n)
    entry = rng.integers(2, size=n) * pick(rng, 0, 0, 1)
    hazard = pick(rng, 0.05, 0.3, 2) * frailty.clip(1e-3) ** pick(rng, -1, 0, 1, 2) * np.exp(z / 2)
    gaps = rng.exponential(size=(n, pick(rng, 1, 2, 5)))
    life = rng.exponential(1 / hazard) + 1e-3
    if rng.random() < 0.5:
        gaps, life = np.ceil(gaps), np.ceil(life)
    times = gaps.cumsum(axis=1)
    end = np.minimum(life, times[:, -1] + pick(rng, 0, 1))
    times = np.column_stack([times, end]).clip(max=end[:, None])
    spans = np.diff(times, prepend=0)
    new = rng.poisson(pick(rng, 0.1, 1, 20) * (frailty * np.exp(z / 2))[:, None] * spans)
    who, place = np.nonzero(spans > 0)
    is_last = times[who, place] == end[who]
    table = pd.DataFrame({"id": who, "t": entry[who] + times[who, place], "entry": entry[who]})
    table = (table * [1, unit, unit]).assign(
        n=np.where(
            is_last & (rng.random(len(who)) < pick(rng, 0, 0.5, 1)), np.nan, new[who, place]
        ),
        dead=is_last & (life == end)[who],
    )
    with warnings.catch_warnings(action="ignore"):  # a time of 99 looks like a code
        y = PanelCounts.from_visits(table, **NAMES, entry="entry")[1].copy()
    model = PanelCountMean(
        # A step with a frailty has no public hazard of death at a frailty of 1 to audit.
        baseline=pick(rng, "sieve", "sieve", "smooth", "sieve" if kind else "step"),
        frailty=kind,
        variance=pick(rng, "analytic", "analytic", "robust"),
        max_iter=40,
    )
    weight = pick(rng, None, None, rng.integers(1, 4, size=n))
    return Case("Counts and death", model, pd.DataFrame({"z": z}), y, weight)


def check_until_death(model, X, y):
    times = np.sort(np.append(y["end"][:4], 2 * y["end"].max()))
    table = stats.predict_table(model, X[:3], "mean_until_death", times)
    means, risks = (table[name].to_numpy().reshape(-1, len(times)) for name in table.columns[2:])
    assert (means >= 0).all(), "means out of range"
    assert ((risks >= 0) & (risks <= 1)).all(), "risks out of range"
    assert (np.diff([means, risks]) >= -1e-9 * means.max()).all(), "not monotone"
    if model.baseline != "step":  # whose own mean waits for its jumps
        most = model.predict_mean_function(X[:3], times=times)
        assert (means <= most * (1 + 1e-4)).all(), "more events with deaths than without"


@np.errstate(all="ignore")
def plain_log_likelihood(case, model):
    rows = np.arange(len(case.y)).repeat(1 if case.weight is None else case.weight)
    plain = PlainJoint.of(model, case.X.iloc[rows], case.y[rows])
    if not model.frailty or model.frailty_variance_ < 1e-10:
        return plain.without_frailty()
    return plain.integral(model.frailty, model.frailty_variance_, model.frailty_power_)


def rise(case):
    """The most that a step in one effect, or in the frailty's law, adds to the log-likelihood."""
    values = stats.parameters(case.model)[0]
    moved = (
        stats.with_parameters(case.model, {name: values[name] + step})
        for name in values.index[values.index.str.contains("z:|frailty")]
        for step in (-0.01, 0.01)
    )
    best = np.nanmax([plain_log_likelihood(case, own) for own in moved])
    return best - plain_log_likelihood(case, case.model)


def judge(case):
    model = case.model
    said = attempt(model, case.X, case.y, case.weight)
    if said is None:
        return "refused"
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        check_predictions(model, case.X, case.y)
        check_until_death(model, case.X, case.y)
    if verdict := by_its_warnings(model, said):
        return verdict
    if "may be off" in said or "undetermined_power" in said:
        return "doubtful data"
    errors = model.summary()["standard_error"]
    assert ((errors >= 0) & (errors < np.inf)).all(), "standard errors"
    with warnings.catch_warnings(action="ignore"):
        if not np.isfinite(value := plain_log_likelihood(case, model)):
            return "too steep to audit"
        assert model.log_likelihood_ == pytest.approx(value, abs=1e-4), f"likelihood, not {value}"
        if model.baseline != "step":  # which has no parameters to move
            assert (gain := rise(case)) < 1e-4, f"no maximum: {gain:.1e}"
    return "verified"
