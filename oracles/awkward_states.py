"""Awkward data on random graphs, and the judge of a multi-state fit to them."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from icsurv import MultiStateIC, MultiStateSurv
from oracles.audit import FAINT
from oracles.audit_states import PlainFit
from oracles.awkward import pick
from oracles.plain_states import paths, visit_table
from oracles.verdicts import attempt, is_ours

# The code for "1 or 2".
EITHER = 12


@dataclass(frozen=True)
class Case:
    model: MultiStateIC
    table: pd.DataFrame
    building: dict
    weight: np.ndarray | None

    @property
    def name(self):
        model = self.model
        options = [
            "misclassified" * bool(model.misclassification),
            "prompted" * model.informative_visits,
        ]
        return ", ".join(filter(None, options)) or model.baseline

    def build(self):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return MultiStateSurv.from_visits(
                self.table, subject="id", time="time", state="state", **self.building
            )

    def fit(self):
        """X, y and the text of the fit's warnings, or None after a refusal of our own."""
        try:
            X, y = self.build()
        except ValueError as error:
            if is_ours(error):
                return None
            raise
        X = X if X.shape[1] else None
        said = attempt(self.model, X, y, self.weight)
        return None if said is None else (X, y, said)


def random_graph(rng):
    """A tree from state 0, which gives chains and competing risks, and then any other moves."""
    k = pick(rng, 2, 2, 3, 3, 3, 4, 4, 5, 6)
    pairs = {(int(pick(rng, b - 1, rng.integers(b))), b) for b in range(1, k)}
    for _ in range(pick(rng, 0, 1, 1, 2, 4)):
        pairs.add(tuple(rng.choice(k, 2, replace=False).tolist()))
    return k, sorted(pairs)


def draw(seed):
    rng = np.random.default_rng(seed)
    (k, pairs), n = random_graph(rng), pick(rng, 3, 8, 15, 30, 30, 60, 60, 120)
    z, b = rng.normal(size=n), rng.integers(2, size=n)
    rates = (
        rng.uniform(0.2, 0.7, len(pairs)) * np.exp(pick(rng, 0, 0.5, 1.5) * z.clip(-2, 2))[:, None]
    )
    # One move may be rare, absent, very fast, or never made by half of the subjects.
    rates[:, rng.integers(len(pairs))] *= pick(rng, 1, 1, 1, 1, 0.03, 0, 50, b)
    living = sorted({a for a, _ in pairs})
    absorbing = [state for state in range(k) if state not in living]
    exact = pick(rng, [], absorbing, absorbing, absorbing[:1], [k - 1])
    is_hidden, is_prompted = rng.random(2) < [0.3, 0.2]

    start = pick(rng, 0, 0, 1) * rng.integers(3, size=n)
    gaps = rng.uniform(0.3, 1.7, (n, pick(rng, 1, 3, 3, 6)))
    gaps = pick(rng, gaps, gaps, np.ceil(gaps))
    visits = start[:, None] + np.pad(gaps, [(0, 0), (1, 0)]).cumsum(axis=1)
    first = pick(rng, 0, rng.choice(living, n))
    history = paths(rng, pairs, rates, first, start, visits[:, -1])
    errors = {}
    inexact = [state for state in range(k) if state not in exact]
    for _ in range(pick(rng, 1, 2, 3) * (is_hidden and len(inexact) > 1)):
        errors[tuple(rng.choice(inexact, 2, replace=False).tolist())] = pick(rng, 0, 0.05, 0.15)
    mistaken = {state for pair in errors for state in pair}
    ended = [s for s in absorbing if s in exact or not (s in mistaken or is_prompted)]
    table = visit_table(*history, visits, exact, ended).assign(prompted=False)
    if is_prompted:
        table = with_prompted_visits(rng, table, history, rng.uniform(0.1, 1.5, k), exact)
    true, chance = table["state"].to_numpy().copy(), rng.random(len(table))
    for (state, seen), error in errors.items():
        table.loc[(true == state) & (chance >= 0) & (chance < error), "state"] = seen
        chance = chance - error * (true == state)

    unit, columns = pick(rng, 1, 1, 1e-6, 3e7), pick(rng, [], ["z"], ["z"], ["b"], ["z", "b"])
    strata = pick(rng, None, None, None, None, ["f"])
    building = {"exact": exact, "covariates": columns + (strata or [])}
    if is_prompted:
        building["prompted"] = "prompted"
    if {1, 2} <= set(living) - set(exact) and rng.random() < 0.3:
        table.loc[table["state"].isin([1, 2]) & (rng.random(len(table)) < 0.3), "state"] = EITHER
        building["partly_known"] = {EITHER: [1, 2]}
    people = pd.DataFrame({"z": pick(rng, z, 2000 + 10 * z, 1e-5 * z), "b": b})
    people["f"] = rng.choice(["p", "q"], n)
    model = MultiStateIC(
        pairs,
        baseline=pick(rng, "constant", "constant", "constant", "sieve", "sieve", "smooth"),
        misclassification={pair: pick(rng, own, None, None) for pair, own in errors.items()},
        informative_visits=bool(is_prompted),
        strata=strata,
        alpha=pick(rng, 0, 0, 0, 0.5),
        variance=pick(rng, "analytic", "analytic", "robust"),
        random_state=0,
    )
    weight = pick(rng, None, None, rng.integers(1, 4, size=n), rng.exponential(size=n))
    return Case(model, table.assign(time=table["time"] * unit).join(people, "id"), building, weight)


def with_prompted_visits(rng, table, history, rates, exact):
    """By thinning visits that come at the highest of the rates."""
    span = table.groupby("id")["time"].agg(["min", "max"]).to_numpy()
    who = np.arange(len(span)).repeat(rng.poisson(rates.max() * np.diff(span)[:, 0]))
    time = rng.uniform(*span[who].T)
    state = history[1][who, (history[0][who] <= time[:, None]).sum(axis=1) - 1]
    extra = pd.DataFrame({"id": who, "time": time, "state": state, "prompted": True})
    extra = extra[(rng.random(len(who)) < rates[state] / rates.max()) & ~np.isin(state, exact)]
    return pd.concat([table, extra]).sort_values(["id", "time"], ignore_index=True)


def judge(case, further_starts=4):
    """A refusal, a warning that is borne out, or a true maximum. Anything else raises."""
    if (fitted := case.fit()) is None:
        return "refused"
    model, (X, y, said) = case.model, fitted
    errors = model.misclassification_.to_numpy()
    assert (errors.diagonal() >= errors.max(axis=1)).all(), "labels swapped"
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        check_predictions(model, X, y)
        if "stopped short" in said or "Raise n_init" in said:
            return "stopped short"
        if np.isinf(model.predict_hazard_function(X, times=model.unique_times_[-1:])).any():
            assert not model.converged_, "an endless rate"
            return "no maximum"
        plain = PlainFit(model, X, case.table, case.building, case.weight)
    is_audited = plain.is_gentle()
    if is_audited:
        found = plain.log_likelihood(plain.start)
        assert model.log_likelihood_ == pytest.approx(found, rel=1e-7, abs=1e-6), "likelihood"
    if not model.converged_:
        check_warning(model, said, plain if is_audited else None)
        return "no maximum"
    if not is_audited:
        return "too steep to audit"
    rise = plain.climb()
    assert rise < (FAINT if model.baseline == "smooth" else 1e-5), f"no maximum: {rise:.1e}"
    assert "errors are NaN" in said or np.isfinite(model.standard_errors_).all(), "standard errors"
    if further_starts and model.baseline != "smooth":  # whose log-likelihood leaves out a penalty
        other = clone(model).set_params(n_init=1 + further_starts)
        attempt(other, X, y, case.weight)
        if penalised(other) > penalised(model) + 1e-3:
            return "a lower maximum"
    return "verified"


def penalised(model):
    return model.log_likelihood_ - model.alpha * (model.coef_**2).sum() / 2


def check_predictions(model, X, y):
    times, rows = np.unique(np.hstack(y["times"]))[[-1]], None if X is None else X[:3]
    chances = model.predict_state_probabilities(rows, times)
    assert (chances >= 0).all(), "chances below 0"
    assert np.allclose(chances.sum(axis=2), 1), "chances do not sum to 1"
    assert np.isfinite(model.predict(rows)).all(), "risks"
    assert np.isfinite(model.score(X, y)), "score"
    if model.converged_:
        chances = model.decode(X, y)[model.states_].to_numpy()
        assert np.allclose(chances.sum(axis=1), 1), "posteriors"


def check_warning(model, said, plain):
    """What is not named keeps its standard errors, and a rate that is called 0 is not needed."""
    if "still reported" in said and "errors are NaN" not in said:
        is_unknown = np.isnan(model.standard_errors_)
        assert is_unknown.any() == ("The effect of" in said), "standard errors"
    named = re.search(r"The rate of ([^.]*) runs to 0", said)
    if named and plain:
        absent = [h for h, pair in enumerate(model.graph_) if repr(pair) in named[1]]
        loss = model.log_likelihood_ - plain.log_likelihood(plain.without(absent))
        assert loss < FAINT, "a needed move is called absent"
