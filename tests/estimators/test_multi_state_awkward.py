"""Awkward data get a true maximum, or a warning that names what is at fault."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from icsurv import MultiStateIC, MultiStateSurv
from oracles import awkward_clocks, awkward_states
from oracles.audit_states import PlainFit
from oracles.plain_states import paths, visit_table

THREE = [(0, 1), (0, 2), (1, 2)]


def cohort(pairs, rates, seed, n=200, effect=1.0, exact=(2,)):
    """`effect` multiplies the rates of those with b = 1."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"z": rng.normal(size=n), "b": rng.integers(2, size=n)})
    rates = rates * np.where(people[["b"]] == 1, effect, 1)
    visits = np.pad(rng.uniform(0.5, 1.5, (n, 4)), [(0, 0), (1, 0)]).cumsum(axis=1)
    ended = sorted({b for _, b in pairs} - {a for a, _ in pairs})
    table = visit_table(*paths(rng, pairs, rates, 0, 0, visits[:, -1]), visits, exact, ended)
    table = table.assign(prompted=False).join(people, "id")
    building = {"exact": list(exact), "covariates": ["z", "b"]}
    return awkward_states.Case(MultiStateIC(pairs), table, building, None)


def complaint(model, X, y):
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(X, y)
    assert not model.converged_
    return str(caught.pop(ConvergenceWarning).message)


# The large seeds have endless effects or hazards, no positive rate, or a probability of 1.
@pytest.mark.parametrize("seed", [*range(20), 200014, 300015, 300120, 300135, 300404])
def test_a_random_graph_is_verified_or_explained(seed):
    assert awkward_states.judge(awkward_states.draw(seed), further_starts=0) != "stopped short"


@pytest.mark.parametrize("seed", [11, 22, 30, 31, 48, 54, 61, 69, 75])
def test_formulas_and_the_reset_clock_are_verified_or_explained(seed):
    assert awkward_clocks.judge(awkward_clocks.draw(seed)) in ("verified", "no maximum")


def test_the_audit_finds_a_false_maximum():
    case = cohort(THREE, [0.3, 0.1, 0.4], seed=0)
    X, y = case.build()
    assert awkward_states.judge(case) == "verified"
    early = case.model.set_params(tol=0.05).fit(X, y)
    assert PlainFit(early, X, case.table, case.building, None).climb() > 1e-4


@pytest.mark.parametrize("baseline", ["constant", "sieve", "smooth"])
@pytest.mark.parametrize("seed", range(2))
def test_ordinary_data_draw_no_warning(baseline, seed):
    X, y = cohort(THREE, [0.3, 0.15, 0.4], seed, n=300).build()
    with warnings.catch_warnings(action="error"):
        assert MultiStateIC(THREE, baseline=baseline).fit(X, y).converged_


@pytest.mark.parametrize("seed", range(3))
def test_separation_is_named_and_the_rest_keeps_its_errors(seed):
    pairs = [(0, 1), (0, 2)]
    case = cohort(pairs, [0.3, 0.2], seed, effect=[1, 0])
    assert "The effect of 'b on (0, 2)' has no" in complaint(case.model, *case.build())
    assert np.isnan(case.model.standard_errors_).tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("seed", range(3))
def test_an_endless_rate_is_named_and_the_rest_keeps_its_errors(seed):
    case = cohort([(0, 1), (1, 2)], [0.3, 1e6], seed, exact=())
    said = complaint(case.model, *case.build())
    assert "The rate of (1, 2) runs to infinity" in said
    assert "(0, 1)" not in said
    assert np.isfinite(case.model.standard_errors_[0]).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_absent_move_is_named_and_the_rest_keeps_its_errors(seed):
    case = cohort([(0, 1), (0, 2)], [0.3, 0], seed)
    assert "The rate of (0, 2) runs to 0" in complaint(case.model, *case.build())
    assert np.isfinite(case.model.standard_errors_).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize("baseline", ["constant", "smooth"])
def test_labels_are_kept_where_the_likelihood_would_swap_them(baseline):
    """Everyone starts well and next to nobody falls ill, yet most tests are positive."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(40).repeat(4), "time": np.tile([1, 2, 3, 4], 40)})
    table["state"] = (rng.random(160) < 0.7).astype(int)
    _, y = MultiStateSurv.from_visits(table, subject="id", time="time", state="state", initial=0)
    model = MultiStateIC([(0, 1)], baseline=baseline, misclassification={(0, 1): None})
    assert "state 0 is no likelier to be seen as itself" in complaint(model, None, y)
    assert model.misclassification_.loc[0, 0] >= 0.5
