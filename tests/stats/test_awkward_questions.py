"""Whatever fit awkward data give, its tables are in range, or are refused in our own words."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

from icsurv import stats
from oracles import awkward, awkward_mixtures, awkward_states
from oracles.verdicts import attempt, is_ours


@contextmanager
def unless_refused():
    try:
        yield
    except (ValueError, TypeError) as error:
        if not is_ours(error):
            raise


def awkward_fit(family, seed):
    with unless_refused():
        if family == "plain":
            model, X, y, weight = awkward.draw(seed)
        else:
            case = (awkward_states if family == "states" else awkward_mixtures).draw(seed)
            X, y = case.build() if family == "states" else (case.X, case.y)
            model, weight, X = case.model, case.weight, X if X.shape[1] else None
        if attempt(model, X, y, weight) is not None:
            return model, None if X is None else X[:3], y[:3]
    return None


def check_tables(model, X, y):
    stop = model.unique_times_[-1]
    times, move = np.array([0.7, 2]) * stop, getattr(model, "graph_", [("event-free", "event")])[0]
    with unless_refused():
        each = stats.predict_table(model, X, "mean", times)["estimate"].to_numpy()
        options = {"values": {move: 1}, "average": True}
        mean = stats.predict_table(model, X, "value", times, **options)["estimate"]
        n_moves = len(each) // 2 // (1 if X is None else len(X))
        if not model._facts().is_step:  # whose values spread the jumps
            assert_allclose(mean, each.reshape(-1, 2, n_moves)[..., 0].mean(axis=0), 1e-6, 1e-12)
        less = stats.predict_table(model, X, "value", times, discount=1 / stop, **options)
        assert (less["estimate"] <= mean * (1 + 1e-6) + 1e-9).all()
        assert (less["estimate"] >= np.exp(-2) * mean - 1e-9).all()
    with unless_refused():
        chances = stats.predict_table(model, X, "state", [3 * stop], history=y)
        assert (chances["estimate"] >= 0).all()
        assert_allclose(chances.groupby("row")["estimate"].sum(), 1, rtol=1e-6)
    with unless_refused():
        same = stats.with_parameters(model, stats.parameters(model)[0])
        found, wanted = (stats.predict_table(fit, X, "mean", times) for fit in (same, model))
        assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-6, atol=1e-12)
        band = stats.predict_table(model, X, "mean", times, level=0.9, simultaneous=True)
        assert not (band["lower"] > band["estimate"]).any()
        assert not (band["upper"] < band["estimate"]).any()
        for drawn in stats.draw(model, 3, random_state=0):
            assert (stats.predict_table(drawn, X, "mean", times)["estimate"] >= 0).all()


def examine(family, seed):
    if (found := awkward_fit(family, seed)) is None:
        return False
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        check_tables(*found)
    return True


@pytest.mark.parametrize(("family", "n"), [("plain", 40), ("states", 8), ("mixtures", 8)])
def test_tables_of_awkward_fits(family, n):
    assert sum(examine(family, seed) for seed in range(n)) > n / 3
