"""A type of observation for each row, against msm and the plain likelihood."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from icsurv import MultiStateIC, MultiStateSurv, simulation, stats
from oracles import plain_states as plain
from oracles.designs import shared
from oracles.differences import assert_derivatives

# Made-up types test the likelihood, whatever they would mean in a study.
pytestmark = pytest.mark.filterwarnings("ignore:observed dates some entries")

NAMES = {"subject": "id", "time": "time", "state": "state"}
GRAPH, STATES = [(0, 1), (0, 2), (1, 0), (1, 2)], [0, 1, 2]
ILL = [(0, 1), (0, 2), (1, 2)]


def study(n, share=0.4):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=n)
    rates = np.array([0.4, 0.1, 0.3, 0.3]) * np.exp(np.outer(x, [0.5, 0, -0.3, 0]))
    course, visits = plain.paths(rng, GRAPH, rates, 0, 0.0, 5.0), np.tile(np.arange(6.0), (n, 1))
    table = plain.watched_table(rng, *course, visits, share, [2])
    return table.assign(x=x[table["id"]])


def with_entries(table):
    """Some visits become entries, and so do some that repeat the state before them."""
    chosen = (table["observed"] == "visit") & (table.index % 5 == 0)
    return table.assign(observed=table["observed"].mask(chosen, "entry"))


def read(table, **options):
    return MultiStateSurv.from_visits(table, **NAMES, observed="observed", **options)


def history(*rows, **options):
    table = pd.DataFrame(rows, columns=["time", "state", "observed"]).assign(id=7)
    return read(table, **options)[1]


@cache
def fitted():
    X, y = read(study(500), covariates="x")
    return X, y, MultiStateIC(GRAPH).fit(X, y)


def test_the_fit_matches_msm():
    entry = json.loads(shared("reference/rates_and_values.json").read_text())["msm_bos_obstype"]
    table = pd.read_csv(shared("data/bos_obstype.csv"))
    table["observed"] = table["obstype"].map({1: "visit", 2: "change", 3: "entry"})
    graph = [(1, 2), (1, 5), (2, 3), (2, 5), (3, 4), (3, 5), (4, 5)]
    # These types are made up: every row is truly a change.
    with pytest.warns(UserWarning, match="look like the times of the changes"):
        y = read(table)[1]
    model = MultiStateIC(graph).fit(None, y)
    assert model.log_likelihood_ == pytest.approx(entry["loglik"], abs=1e-5)
    estimates, covariance = stats.parameters(model)
    assert_allclose(estimates, entry["parameters"]["estimate"], atol=1e-4)
    assert_allclose(np.sqrt(np.diag(covariance)), entry["parameters"]["se"], rtol=1e-3)
    chances = model.predict_state_probabilities(None, [24])[0, 0]
    assert_allclose(chances, entry["predictions"]["P_24"][0], atol=1e-5)


@pytest.mark.parametrize("exact", [(), (2,)])
def test_the_likelihood_is_the_plain_one_whatever_the_order_of_the_rows(exact):
    table = with_entries(study(80))
    X, y = read(table.sample(frac=1, random_state=0), covariates="x", exact=exact)
    model = MultiStateIC(GRAPH, baseline={(0, 1): "sieve"}, knots=[2.4], alpha=1).fit(X, y)
    rates = model.predict_hazard_function(pd.DataFrame({"x": [0, 1]}), times=[1, 3])
    terms = [
        plain.log_likelihood(
            rows,
            GRAPH,
            STATES,
            lambda t, own=rates[rows["x"].iloc[0]]: own[int(t > 2.4)],
            [2.4],
            exact,
        )
        for _, rows in table.groupby("id")
    ]
    assert model.log_likelihood_ == pytest.approx(sum(terms), abs=1e-8)
    assert model.score(X, y) == pytest.approx(np.mean(terms), abs=0.02)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("speed", [1, 100])
def test_the_derivatives_are_those_of_differences_with_errors_at_the_visits(speed):
    table = with_entries(study(60))
    is_change = table["observed"] == "change"
    table["certain"] = is_change | is_change.shift(-1, fill_value=False)
    X, y = read(table, covariates="x", certain="certain", exact=2)
    model = MultiStateIC(
        GRAPH,
        baseline="sieve",
        knots=[2.4],
        misclassification={(0, 1): None, (1, 0): 0.1},
        max_iter=1,
    )
    fit, rng = model._refit(X, y, None)[1].fit, np.random.default_rng(0)
    objective, p = fit.objective, len(fit.point.coef)
    here = np.append(rng.normal(0, 0.1, p), speed * rng.uniform(1, 3, objective.size))
    steps = rng.normal(0, 1e-6, (3, len(here)))
    assert_derivatives(objective, here, steps, atol=1e-10)


@pytest.mark.parametrize(("share", "exact"), [(0, 2), (1, True)])
def test_types_that_say_what_exact_does_give_the_same_answers(share, exact):
    table = study(200, share)
    X, y = read(table, covariates="x")
    same = MultiStateSurv.from_visits(table, **NAMES, exact=exact)[1]
    model = MultiStateIC(GRAPH, variance="robust")
    model, other = clone(model).fit(X, y), model.fit(X, same)
    assert_allclose(model.summary(), other.summary(), rtol=1e-5)
    for helper in [
        stats.martingale_residuals,
        lambda *given: stats.observed_expected(*given, [1.5, 3.5]),
        lambda fit, X, y: stats.predict_table(fit, X[:9], "survival", times=[5], history=y[:9])[
            "estimate"
        ],
        lambda fit, X, y: stats.transition_counts(y),
    ]:
        assert_allclose(helper(model, X, y), helper(other, X, same), atol=1e-4)
    drawn = [simulation.simulate(fit, X, visits=[1, 2], random_state=0) for fit in (model, other)]
    assert_allclose(*drawn, atol=1e-4)


def test_nobody_is_placed_elsewhere_during_a_stay():
    X, _, model = fitted()
    y = history((0, 0, None), (2, 1, "change"), (4, 1, "visit"))
    shares = model._histories(X[:1], y).given_data(np.array([0, 1, 1.5, 2, 3]))[0]
    assert_allclose(shares[:4, 0], [1, 1, 1, 0], atol=1e-12)
    assert 0.01 < shares[4, 0] < 0.5
    assert model.decode(X[:1], y)["path"].tolist() == [0, 1, 1]


def test_a_right_model_passes_its_checks_and_weights_are_copies():
    X, y, model = fitted()
    table = stats.diagnose(model, X, y)
    assert not table["flagged"].any()
    assert not table["where"].str.contains("found").any()
    weight = np.arange(150) % 3
    rows, model = np.arange(150).repeat(weight), MultiStateIC(GRAPH, shared="x")
    model.set_params(variance="bootstrap", n_bootstrap=5, random_state=0)
    weighted = clone(model).fit(X[:150], y[:150], weight)
    assert_allclose(weighted.summary(), model.fit(X.iloc[rows], y[rows]).summary(), rtol=1e-5)


def test_a_change_dates_an_endpoint_and_an_entry_from_within_it_is_refused():
    model = MultiStateIC(ILL).fit(
        None,
        MultiStateSurv.from_visits(
            study(100, 0).groupby("id").filter(lambda rows: rows["state"].is_monotonic_increasing),
            **NAMES,
            exact=2,
        )[1],
    )
    for exact in [(), 2]:
        y = history((0, 0, None), (1, 0, "visit"), (2.5, 2, "change"), exact=exact)
        event = model._event(None, y, [1, 2], False)[0].intervals
        assert (event["left"].item(), event["right"].item()) == (2.5, 2.5)
    with pytest.raises(ValueError, match="may follow an unseen entry"):
        model._event(None, history((0, 0, None), (2.5, 2, "entry")), [1, 2], False)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 1, 2)], {}, "map it by"),
        ([(1, 1, None)], {}, "type in observed is missing"),
        ([(1, None, "change")], {}, "is missing in a row that observed calls"),
        ([(1, 2, "visit")], {"exact": 2}, "that observed calls a visit"),
        ([(1, 1, "entry"), (2, 1, "entry")], {"exact": 1}, "repeats a state in exact"),
        ([(1, 1, "visit"), (1, 1, "entry")], {}, "different types in observed"),
        ([(1, 1, "change")], {"exact": True}, "With observed, leave it out"),
        ([(1, 1, "change")], {"prompted": "time"}, "Only a visit can be prompted"),
    ],
)
def test_the_builder_refuses(rows, options, message):
    with pytest.raises(ValueError, match=message):
        history((0, 0, None), *rows, **options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, None, None), (2, 1, "change")], {}, "not known whether the true state changed"),
        ([(1, 1, "change")], {"misclassification": {(0, 1): 0.1}}, "open to misclassification"),
        ([(1, 2, "change")], {"graph": [(0, 1), (1, 2)]}, "is one direct move"),
        ([(1, 0, "entry"), (2, 1, "visit")], {"graph": ILL}, "graph makes impossible"),
    ],
)
def test_the_fit_refuses(rows, options, message):
    with pytest.raises(ValueError, match=message):
        MultiStateIC(**{"graph": GRAPH} | options).fit(None, history((0, 0, None), *rows))


def test_last_rows_of_survivors_need_death_in_exact():
    parts = [history((0, 0, None), (3, None, None)), history((0, 0, None), (2, 2, "entry"))]
    with pytest.raises(ValueError, match="name it in exact too"):
        MultiStateIC([(0, 2)]).fit(None, np.concatenate(parts))


def test_an_entry_to_a_state_that_is_left_again_draws_a_warning():
    with pytest.warns(match="dates some entries to 1,"):
        history((0, 0, None), (1, 1, "entry"), (2, 0, "visit"))
    with warnings.catch_warnings(action="error"):
        history((0, 0, None), (1, 1, "entry"), (2, 1, "visit"))
