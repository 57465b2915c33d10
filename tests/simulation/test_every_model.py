"""Simulated frequencies match the predictions, and a refit finds the parameters again."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import icsurv
from icsurv import stats
from icsurv.simulation import simulate
from tests.simulation.cases import CASES, copies, fitted, read

# Some 1,500 numbers are judged, so chance passes this many standard errors in one run of 100.
ERRORS = 4.5
# They have no standard errors to judge a refit by.
CURVES_ONLY = ["Turnbull", "lasso", "boosting"]
pytestmark = pytest.mark.filterwarnings("ignore:.*baseline is a step")


def by_time(table, times):
    """By subject, time and state: whether it was last seen there, or else its events so far."""
    subject, is_past = table["subject"].to_numpy(), table[["time"]].to_numpy() <= times
    firsts = np.flatnonzero(np.diff(subject, prepend=-1))
    if "state" in table:
        return table["state"].to_numpy()[firsts[:, None] + np.add.reduceat(1 * is_past, firsts) - 1]
    if "count" in table:
        return np.add.reduceat(is_past * table[["count"]].to_numpy(), firsts)
    return np.maximum.reduceat(is_past * table[["status"]].to_numpy(), firsts)


def frequency_errors(name, n_rows, is_listed, seed=0, start=None, state=None):
    """In standard errors, among the rows of low and of high risk."""
    model, X, times = fitted(name)
    many, inner, given = (
        copies(X, n_rows),
        icsurv.unwrap(model)[0],
        {"start": start, "state": state},
    )
    times = times[times > (start or 0)]
    visits = None if is_listed else times
    table = simulate(model, many, visits, until=times[-1], random_state=seed, **given)
    if "count" in table and is_listed and inner.baseline_ == "step":  # exact only at its jumps
        times = inner.unique_times_[inner.unique_times_.searchsorted(times) - 1]
    seen = by_time(table, times)
    if "state" in table:
        seen = seen[..., None] == np.array(inner.states_, dtype=object)
        if name == "hidden":
            given["state"] = dict(zip(inner.states_, inner.initial_probabilities_, strict=True))
    quantity = "state" if "state" in table else "mean" if "count" in table else "risk"
    expected = stats.predict_table(model, X, quantity, times, **given)["estimate"].to_numpy()
    expected = expected.reshape(len(X), *seen.shape[1:])
    if "certain" in table:
        expected = expected @ inner.misclassification_.to_numpy()
    risk = expected.reshape(len(X), -1)[:, -1]
    misses = seen.reshape(-1, *expected.shape) - expected
    # The copies of X are independent, though the rows within one may share a frailty.
    is_high = risk.argsort().argsort() >= len(X) // 2
    sums = np.array([misses[:, rows].sum(axis=1) for rows in (is_high, ~is_high)])
    spread = np.maximum(sums.std(axis=1, ddof=1), np.sqrt(misses.var(axis=0).sum(axis=0) / 2))
    return sums.mean(axis=1) / (spread / np.sqrt(len(misses)) + 1e-9)


def refit_errors(name, n_rows, seed=0):
    """Of the coefficients, any frailty or error rates, and a curve, in standard errors."""
    model, X, times = fitted(name)
    inner, many = icsurv.unwrap(model)[0], copies(X, n_rows)
    rng = np.random.default_rng(seed)
    start = rng.uniform(1.01, 2, len(many)) if "late" in name else None
    visits = np.outer(rng.uniform(0.8, 1.2, len(many)), times)
    if "repeats" in name:
        visits = None
    table = simulate(model, many, visits, until=1.2 * times[-1], start=start, random_state=seed)
    X_new, y = read(name, table, list(X))
    again = clone(inner)
    if name == "states":
        again.set_params(graph=inner.graph_)
    if vars(again).get("baseline") == "sieve" and isinstance(inner.knots_, np.ndarray):
        inside = (inner.knots_ > 1.02 * inner.knots_[0]) & (inner.knots_ < times[-1])
        again.set_params(knots=inner.knots_[inside])
    again.fit(icsurv.unwrap(model, X_new[list(X)])[1], y)
    true, found = inner.summary(), again.summary()
    errors = list((found["coef"] - true["coef"]) / found["standard_error"])
    if vars(inner).get("frailty"):
        errors.append(
            (again.frailty_variance_ - inner.frailty_variance_) / again.frailty_variance_error_
        )
    if name == "hidden":
        true, found = inner.misclassification_summary(), again.misclassification_summary()
        errors += list((found["estimate"] - true["estimate"]) / found["standard_error"])
    if vars(inner).get("baseline") != "step":
        row = icsurv.unwrap(model, X[:1])[1]
        quantity = "mean" if "count" in table or "state" in table else "risk"
        quantity = "hazard" if name == "prompted" else quantity
        asked = row, quantity, times[-2:-1]
        since = {"start": 2} if "late" in name else {}
        true = stats.predict_table(inner, *asked, **since)["estimate"]
        found = stats.predict_table(again, *asked, level=0.95, **since)
        errors += list((found["estimate"] - true) / (found["upper"] - found["lower"]) * 3.92)
    return np.array(errors)


@pytest.mark.parametrize("is_listed", [False, True], ids=["visits", "listed"])
@pytest.mark.parametrize("name", CASES)
def test_frequencies_match_the_predictions(name, is_listed):
    assert np.abs(frequency_errors(name, 6000, is_listed)).max() < ERRORS


@pytest.mark.parametrize(
    ("name", "start", "state"),
    [
        ("smooth", 0.4, None),
        ("late and frail", 2.0, None),
        ("counts", 1.0, None),
        ("reset", 0.2, 1),
        ("illness along", 0.3, {0: 0.4, 1: 0.6}),
        ("frail states", 1.0, 1),
    ],
)
def test_they_match_from_a_later_start(name, start, state):
    assert np.abs(frequency_errors(name, 4000, False, start=start, state=state)).max() < ERRORS


@pytest.mark.parametrize("name", [name for name in CASES if name not in CURVES_ONLY])
def test_a_refit_finds_the_parameters(name):
    assert np.abs(refit_errors(name, 200 if name == "frail states" else 900)).max() < ERRORS


@pytest.mark.parametrize("name", CURVES_ONLY)
def test_a_refit_finds_the_curve(name):
    model, X, times = fitted(name)
    table = simulate(model, copies(X, 2000), times, random_state=0)
    X_new, y = read(name, table, list(X))
    again = clone(model).fit(X_new if X.shape[1] else None, y)
    true, found = (own.predict_survival_function(X, times=times).mean(0) for own in (model, again))
    np.testing.assert_allclose(found, true, atol=ERRORS * 0.5 / np.sqrt(2000))


def test_copies_with_other_parameters_simulate_by_those():
    model, X, times = fitted("illness")
    copy = stats.with_parameters(model, {"z: 01": 1.5})
    X_new, y = read("illness", simulate(copy, copies(X, 2000), times, random_state=0), list(X))
    found = clone(model).fit(X_new, y).summary().iloc[0]
    assert abs(found["coef"] - 1.5) < ERRORS * found["standard_error"] < 0.5
    first, second = (simulate(own, X, times, random_state=0) for own in stats.draw(model, 2))
    assert isinstance(first, pd.DataFrame)
    assert not first.equals(second)
