"""The awkward data of `awkward_states`, fitted with formulas and on the reset clock."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from oracles import awkward_states, plain_clocks
from oracles.awkward import pick
from oracles.verdicts import attempt

# The most that the plain steps may differ among themselves, if they are to judge a fit.
_ROUGH = 0.1


def draw(seed):
    """Each first row is a certain entry to its state, and no visit counts as prompted."""
    case, rng = awkward_states.draw(seed), np.random.default_rng([seed, 1])
    pairs, table = case.model.graph, case.table[case.table["id"] < 40]
    is_first = ~table["id"].duplicated()
    is_dated = table["state"].isin(case.building["exact"])
    is_over = ~table["state"].isin([awkward_states.EITHER, *(a for a, _ in pairs)])
    if not case.model.misclassification:
        table = table[is_over.groupby(table["id"]).cumsum() <= is_over]
    how = pd.Series(np.select([is_first, is_dated], ["entry", ""], "visit"), is_first.index)
    building = case.building | {"prompted": None, "observed": "how", "certain": "is_first"}
    kinds = pick(rng, ["weibull"], ["gompertz"], ["weibull", "gompertz", "constant", "sieve"])
    clocks = pick(rng, ["forward"], ["reset"], ["reset"], ["forward", "reset"])
    model = clone(case.model).set_params(
        baseline={pair: str(rng.choice(kinds)) for pair in pairs},
        clock={pair: str(rng.choice(clocks)) for pair in pairs},
        informative_visits=False,
    )
    weight = None if case.weight is None else case.weight[:40]
    return replace(
        case,
        model=model,
        table=table.assign(how=how, is_first=is_first),
        building=building,
        weight=weight,
    )


def name_of(case):
    return "reset clock" if "reset" in case.model.clock.values() else "formulas"


def judge(case):
    """As `awkward_states.judge`. The likelihood is that of many short steps."""
    if (fitted := case.fit()) is None:
        return "refused"
    model, (X, y, said) = case.model, fitted
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        if not model.converged_:
            model.predict(None if X is None else X[:3])
            return "stopped short" if "stopped short" in said else "no maximum"
        awkward_states.check_predictions(model, X, y)
        if "inexact_integral" in said:
            return "too steep to audit"
        coarse, fine = plain_log_likelihoods(case, X)
    if not abs(fine - coarse) < _ROUGH:
        return "too steep to audit"
    assert abs(model.log_likelihood_ - fine) < 0.05 + 2 * abs(fine - coarse), "likelihood"
    assert "errors are NaN" in said or np.isfinite(model.standard_errors_).all(), "standard errors"
    other = clone(model).set_params(n_init=3)
    attempt(other, X, y, case.weight)
    is_lower = awkward_states.penalised(other) > awkward_states.penalised(model) + 0.05
    return "a lower maximum" if is_lower else "verified"


def plain_log_likelihoods(case, X):
    """With two sizes of step, from the cumulative rates that the fit predicts."""
    model, table, states = case.model, case.table, case.model.states_
    n, last = table["id"].nunique(), table["time"].max()
    grid = last * np.union1d(np.linspace(0, 1.1, 1000), np.geomspace(1e-9, 0.1, 400))
    sieves = [h for h, pair in enumerate(model.graph_) if model.baseline[pair] == "sieve"]
    grid = np.union1d(grid, np.concatenate(list(model.knots_.values())))
    curves = np.broadcast_to(
        model.predict_cumulative_intensities(X, grid), (n, len(grid), len(model.graph_))
    )

    def cumulative(h, times):
        return np.array([np.interp(own, grid, curves[i, :, h]) for i, own in enumerate(times)])

    codes = case.building.get("partly_known", {})
    named = np.array([np.isin(states, codes.get(own, own)) for own in table["state"]])
    finding = np.where(table[["is_first"]], named, named @ model.misclassification_.to_numpy().T)
    is_unknown = (named.sum(axis=1) > 1) & table["is_first"].to_numpy()
    finding[is_unknown] *= model.initial_probabilities_
    is_reset = [
        model.clock[pair] == "reset" and model.baseline[pair] != "constant" for pair in model.graph_
    ]
    arguments = (
        table,
        model.graph_,
        is_reset,
        cumulative,
        np.ones((len(table), len(is_reset))),
        case.building["exact"],
        finding,
    )
    weight = np.ones(n) if case.weight is None else case.weight
    with np.errstate(all="ignore"):
        return [
            weight @ plain_clocks.log_likelihoods(*arguments, n_steps=own, sieves=sieves)
            for own in (16, 32)
        ]
