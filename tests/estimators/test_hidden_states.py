"""Misclassification and prompted visits, against enumerations and plain matrix exponentials."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from icsurv import IntervalSurv, MultiStateIC, MultiStateSurv, plot, stats
from oracles import plain_states as plain

NAMES = {"subject": "id", "time": "time", "state": "state"}
ILL, STATES = [(0, 1), (0, 2), (1, 2)], [0, 1, 2]
ERRORS = {(0, 1): 0.05, (1, 0): 0.15}


def records(n, visit_rates=(0, 0), errors=(0.05, 0.15), first=0):
    """Yearly tests, and prompted ones at a rate for each living state, until death or time 4.5."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=n)
    course = plain.paths(
        rng, ILL, np.array([0.2, 0.05, 0.2]) * np.exp(np.outer(x, [0.5, 0, 0])), first, 0.0, 4.5
    )
    chances = rng.uniform(0, 4.5, (n, 30)) + np.where(rng.random((n, 30)) < 4.5 * 3 / 30, 0, np.inf)
    kept = 3 * rng.random((n, 30)) < np.append(visit_rates, 0)[plain.state_at(*course, chances)]
    visits = np.hstack(
        [np.tile([0, 1, 2, 3, 4, 4.5], (n, 1)), np.where(kept & (chances < 5), chances, 0)]
    )
    table = plain.visit_table(*course, visits, [2], [2]).drop_duplicates()
    wrong = rng.random(len(table)) < np.append(errors, 0)[table["state"]]
    return table.assign(
        state=table["state"].mask(wrong, 1 - table["state"]),
        prompted=(table["time"] % 0.5 > 0) & (table["state"] < 2),
        x=x[table["id"]],
    )


def read(table, **options):
    return MultiStateSurv.from_visits(table, **NAMES, exact=2, covariates="x", **options)


def test_the_likelihood_is_that_of_plain_exponentials():
    table = records(250, (0.3, 3), first=np.arange(250) % 4 // 3)
    X, y = read(table, prompted="prompted")
    options = {"baseline": {(0, 1): "sieve", (1, 1): "sieve"}, "knots": [2.2]}
    model = MultiStateIC(
        ILL, misclassification=dict.fromkeys(ERRORS), informative_visits=True, **options
    ).fit(X, y)
    assert model.graph_ == [*ILL, (0, 0), (1, 1)]
    rates = model.predict_hazard_function(pd.DataFrame({"x": [0, 1]}), times=[1, 3])
    errors = model.misclassification_.to_numpy()
    total = sum(
        plain.log_likelihood(
            rows,
            model.graph_,
            STATES,
            lambda time, own=rates[rows["x"].iloc[0]]: own[int(time > 2.2)],
            cuts=[2.2],
            exact=[2],
            finding=lambda row: errors[:, row.state],
            law=model.initial_probabilities_,
        )
        for _, rows in table.groupby("id")
    )
    assert model.log_likelihood_ == pytest.approx(total, abs=1e-8)
    summary = model.misclassification_summary()
    assert (
        np.abs(summary["estimate"] - [0.05, 0.15, 0.75, 0.25]) < 3 * summary["standard_error"]
    ).all()
    assert stats.visit_rate_test(model).pvalue < 1e-6


def test_decoding_is_an_enumeration_of_the_paths():
    table = records(300, first=np.arange(300) % 2)
    X, y = read(table)
    model = MultiStateIC(ILL, misclassification=ERRORS, baseline="sieve", knots=[1.5]).fit(X, y)
    decoded, errors = model.decode(X[:25], y[:25]), model.misclassification_.to_numpy()
    for name, rows in table[table["id"] < 25].groupby("id"):
        rates = model.predict_hazard_function(X.loc[[name]], times=[1, 2])[0]

        def generator(time, rates=rates):
            return plain.generator(model.graph_, STATES, rates[int(time > 1.5)])

        times, seen = rows["time"].to_numpy(), rows["state"].to_numpy()
        paths = np.array(list(product(STATES, repeat=len(rows))))
        chances = model.initial_probabilities_[paths[:, 0]] * errors[paths, seen].prod(axis=1)
        for k in range(1, len(rows)):
            step = plain.transition_matrix(generator, times[k - 1], times[k], [1.5])
            step = step[:, :2] @ generator(times[k])[:2] if seen[k] == 2 else step
            chances *= step[paths[:, k - 1], paths[:, k]]
        expected = np.tensordot(chances / chances.sum(), np.eye(3)[paths], 1)
        assert_allclose(decoded.loc[name, STATES], expected, atol=1e-10)
        assert decoded.loc[name, "path"].tolist() == paths[chances.argmax()].tolist()


def test_error_rates_of_0_give_the_plain_fit():
    X, y = read(records(400, errors=(0, 0)), initial=0)
    fit = MultiStateIC(ILL).fit(X, y)
    given = MultiStateIC(ILL, misclassification=dict.fromkeys(ERRORS, 0)).fit(X, y)
    found = MultiStateIC(ILL, misclassification=dict.fromkeys(ERRORS)).fit(X, y)
    for model in (given, found):
        assert model.converged_
        assert_allclose(model.summary(), fit.summary(), rtol=1e-5)
    rates = found.misclassification_summary()
    assert_allclose(rates[["estimate", "lower"]], 0, atol=1e-10)
    assert ((rates["upper"] > 1e-4) & (rates["upper"] < 0.02)).all()


def test_visits_that_thin_out_alike_have_equal_rates():
    """With late entry, weights, and strata followed for 5 and 2 years."""
    rng, n = np.random.default_rng(0), 8000
    site, entry = np.arange(n) % 2, rng.uniform(0, 2, n)
    years, onset = np.where(site, 2, 5), entry + rng.exponential(2.5, n)
    asked = np.arange(n).repeat(rng.poisson(2 * years))
    when = entry[asked] + rng.uniform(0, years[asked])
    kept = rng.random(len(when)) < np.exp(-0.4 * when)
    who, time = np.append(np.arange(n), asked[kept]), np.append(entry + years, when[kept])
    table = pd.DataFrame({"id": who, "time": time, "state": (time > onset[who]).astype(int)})
    X, y = MultiStateSurv.from_visits(
        table.assign(site=site[who], entry=entry[who], prompted=table.index >= n),
        initial=0,
        entry="entry",
        prompted="prompted",
        covariates=["site"],
        **NAMES,
    )
    sieves = {(0, 0): "sieve", (1, 1): "sieve"}
    # Few pieces, so that a bias from their widths would stand out from the noise.
    model = MultiStateIC(
        [(0, 1)], strata="site", baseline=sieves, sieve_const=0.3, informative_visits=True
    ).fit(X, y, rng.integers(1, 3, n) / 1.5)
    assert_allclose(model.knots_[0, 0], model.knots_[1, 1])
    assert stats.visit_rate_test(model).pvalue > 0.001


def test_visits_are_compared_as_in_a_log_rank_test():
    """With exact moves, each state's visits and time are known, and plain sums give the test."""
    rng, n, knots = np.random.default_rng(0), 400, np.array([0, 1.5, 3, 6])
    site, entry, weight = np.arange(n) % 2, rng.uniform(0, 2, n), rng.integers(1, 4, n)
    end = entry + np.where(site, 2, 4)
    onset = np.minimum(entry + rng.exponential(4, n), end)
    who = np.arange(n).repeat(rng.poisson(2 * (end - entry)))
    when = rng.uniform(entry[who], end[who])
    is_ill, people = (when > onset[who]).astype(int), np.arange(n)
    table = pd.concat(
        [
            pd.DataFrame({"id": who, "time": when, "state": is_ill, "asked": True}),
            pd.DataFrame({"id": people, "time": onset - 1e-7, "state": 0, "asked": False}),
            pd.DataFrame({"id": people, "time": onset, "state": 1 * (onset < end), "asked": False}),
            pd.DataFrame({"id": people, "time": end, "state": 1, "asked": False})[onset < end],
        ]
    )
    X, y = MultiStateSurv.from_visits(
        table.assign(site=site[table["id"]], entry=entry[table["id"]]),
        initial=0,
        entry="entry",
        prompted="asked",
        covariates=["site"],
        **NAMES,
    )
    model = MultiStateIC(
        [(0, 1)], strata="site", baseline="sieve", knots=knots[1:-1], informative_visits=True
    ).fit(X, y, weight)

    visits = np.zeros((2, 2, 3))  # by state, site and piece
    np.add.at(visits, (is_ill, site[who], knots.searchsorted(when) - 1), weight[who])
    by_site = weight * (site == np.arange(2)[:, None])
    spans = [(entry, onset), (onset, end)]
    time = np.array([by_site @ np.diff(knots.clip(a[:, None], b[:, None])) for a, b in spans])
    share, seen = time / time.sum(axis=0), visits.sum(axis=(1, 2))
    due = (share * visits.sum(axis=0)).sum(axis=(1, 2))
    slope = np.reshape([-1, 1] / seen, (2, 1, 1)) + share[0] / due[0] - share[1] / due[1]
    expected = np.diff(np.log(seen / due))[0] ** 2 / (slope**2 * visits).sum()
    assert stats.visit_rate_test(model).statistic == pytest.approx(expected, rel=1e-4)
    boxes = plot.transition_graph(model, ax=Figure().subplots()).texts[:2]
    drawn = [float(box.get_text().split()[-1]) for box in boxes]
    assert_allclose(drawn, seen / time.sum(axis=(1, 2)), rtol=5e-3)


def test_a_rate_of_visits_is_not_0_on_a_piece_that_it_took_from_another_state():
    _, y = read(records(100, (3, 0.3), errors=(0, 0)), prompted="prompted")
    sieves = {(0, 0): "sieve", (1, 1): "sieve"}
    model = MultiStateIC(ILL, baseline=sieves, sieve_const=2, informative_visits=True).fit(None, y)
    assert (model.predict_hazard_function(times=np.arange(0.05, 4.5, 0.1)) > 0).all()


def test_a_state_without_visits_is_not_compared():
    _, y = read(records(200, (1, 0), errors=(0, 0)), prompted="prompted")
    with pytest.warns(UserWarning, match=r"rate of \(1, 1\) is 0"):
        model = MultiStateIC(ILL, informative_visits=True).fit(None, y)
    with pytest.raises(ValueError, match="no prompted visits in state 1"):
        stats.visit_rate_test(model)


def test_equal_visit_rates_give_the_plain_effects():
    table = records(1500, (1, 1), errors=(0, 0))
    X, y = read(table, prompted="prompted")
    fit, model = (MultiStateIC(ILL, informative_visits=own) for own in (False, True))
    (fit, plain_fit), (model, solved) = fit._refit(X, y, None), model._refit(X, y, None)
    assert stats.visit_rate_test(model).pvalue > 0.01
    assert (np.abs(model.coef_[:3] - fit.coef_) < 0.2 * fit.standard_errors_).all()
    # With the rates set equal, the plain estimates are a stationary point.
    coef = np.linalg.solve(solved.basis, np.append(fit.coef_, [0.3, 0.3]))
    point = solved.fit.objective.at(coef, np.append(plain_fit.fit.point.increments, [4, 4]))
    assert_allclose(np.linalg.solve(solved.basis.T, point.coef_gradient)[:3], 0, atol=1e-5)
    assert_allclose(point.gain[:3], point.cost[:3], rtol=1e-7)


@pytest.mark.parametrize("design", ["one test each", "ended at the first positive"])
def test_error_rates_that_the_design_cannot_tell_are_named(design):
    table = records(600).query("time > 0 and state < 2")
    if design == "one test each":
        table = table[table["time"] == 1 + table["id"] % 4]
    else:
        table = table[table.groupby("id")["state"].cumsum() <= table["state"]]
    X, y = MultiStateSurv.from_visits(table, **NAMES, initial=0, covariates="x")
    with pytest.warns(
        ConvergenceWarning,
        match="cannot tell the chance that 0 is seen as 1 or the chance that 1 is seen as 0",
    ):
        model = MultiStateIC([(0, 1)], misclassification=dict.fromkeys(ERRORS)).fit(X, y)
    assert model.misclassification_summary()["lower"].isna().all()
    assert MultiStateIC([(0, 1)], misclassification=ERRORS).fit(X, y).converged_


def test_what_the_models_need_is_asked_for():
    table = records(100, (0.3, 3), errors=(0, 0))
    for data, options, message in [
        (read(table), {"informative_visits": True}, "Name a column for that as prompted"),
        (
            read(table.query("time < 4.5"), prompted="prompted"),
            {"informative_visits": True},
            "ends with a prompted visit",
        ),
        (read(table), {"misclassification": {(0, 1): 0.95}}, "not the sensitivity or specificity"),
        (read(table), {"misclassification": {(1, 1): 0.9}}, "one minus a sensitivity"),
        (read(table), {"misclassification": {(1, 2): 0.1}}, "exact state is never mistaken"),
        (read(records(100)), {}, "from 1 to 0.*misclassification"),
    ]:
        with pytest.raises(ValueError, match=message):
            MultiStateIC(ILL, **options).fit(*data)
    with pytest.raises(ValueError, match="MultiStateIC.*misclassification"):
        IntervalSurv.from_visits(
            records(100).query("state < 2"), subject="id", time="time", status="state"
        )


def test_an_error_estimated_as_0_stays_possible_in_new_data():
    def tests_of(errors):
        table = records(200, errors=errors).query("time > 0 and state < 2")
        return MultiStateSurv.from_visits(table, **NAMES, initial=0, covariates="x")

    model = MultiStateIC([(0, 1)], misclassification=dict.fromkeys(ERRORS)).fit(*tests_of((0, 0)))
    assert -np.inf < model.score(*tests_of((0.05, 0.15))) < model.score(*tests_of((0, 0)))


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
def test_first_states_that_depend_on_the_covariates_draw_a_warning(weight_type):
    rng, n = np.random.default_rng(0), 3000
    people = pd.DataFrame({"id": range(n), "x": rng.integers(2, size=n)})
    people["onset"] = rng.exponential(1 / (0.03 * 2 ** people["x"]))
    tests = people.merge(pd.DataFrame({"time": [20, 22, 24, 26]}), how="cross")
    ill = rng.random(len(tests)) < np.where(tests["time"] > tests["onset"], 0.9, 0.05)
    names = {"subject": "id", "time": "time", "state": "ill", "covariates": ["x"]}
    model = MultiStateIC([(0, 1)], misclassification={(0, 1): 0.05, (1, 0): 0.1})
    model.set_params(weight_type=weight_type)
    tests, weight = tests.assign(ill=1 * ill), rng.integers(1, 3, n)
    with pytest.warns(UserWarning, match="they depend on 'x'"):
        model.fit(*MultiStateSurv.from_visits(tests, **names), weight)
    model.fit(*MultiStateSurv.from_visits(tests, initial=0, entry=0, **names), weight)
    assert abs(model.coef_[0, 0] - np.log(2)) < 3 * model.standard_errors_[0, 0]
