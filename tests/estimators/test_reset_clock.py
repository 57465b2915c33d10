"""MultiStateIC on the reset clock, against published fits, other models and plain steps."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from icsurv import IllnessDeathSieve, MultiStateIC, MultiStateSurv, plot, simulation, stats
from icsurv._models.multi_state import webs
from icsurv.datasets import make_illness_death
from oracles import plain_clocks
from oracles.differences import assert_derivatives
from oracles.plain_clocks import ONE_WAY, RELAPSING, relapsing_table
from oracles.plain_states import visit_table
from tests.estimators.test_state_formulas import NAMES, ONWARD, assert_published, transplants

PAIRS = RELAPSING.pairs


def read(table, **options):
    return MultiStateSurv.from_visits(table, **NAMES, **{"exact": 2, "covariates": ["z"]} | options)


def weibull(graph=PAIRS, **options):
    return MultiStateIC(graph, **{"baseline": "weibull", "clock": "reset"} | options)


def test_three_states_match_surpyval():
    model = weibull([(1, 2), (1, 3), (2, 3)]).fit(*transplants(True, {3: 2, 4: 3}))
    estimates = [-2.8534, -2.6215, -2.4743, 0.29456, -0.65045, 0.30311]
    assert_published(
        model, -1487.4553, estimates, [0.1535, 0.1354, 0.3225, 0.05812, 0.1324, 0.1105]
    )


def test_four_states_match_surpyval():
    model = weibull(ONWARD).fit(*transplants(worst=True))
    a, log_k = (
        [-2.7846, -2.7727, -1.2242, -1.7045, -1.3151],
        [0.2987, -0.9119, -0.1810, -0.6486, 0.0209],
    )
    errors = [0.1563, 0.1735, 0.1706, 0.2979, 0.4492, 0.05498, 0.1769, 0.1210, 0.5878, 0.1942]
    assert_published(model, -1726.7264, a + log_k, errors)
    found, lower, upper = model.predict_state_probabilities(None, [5], level=0.95)
    assert_allclose(found[0, 0], [0.51683, 0.17560, 0.08631, 0.22127], atol=3e-4)
    assert_allclose((upper - lower)[0, 0] / 3.92, [0.01875, 0.01207, 0.00869, 0.01515], rtol=0.02)


def answers(model, X, y):
    """One of each kind."""
    row, alive = X[:1], np.array([codes[-1] != 2 for codes in y["codes"]])
    history = {"history": y[alive][:6], "times": [4.0, 4.5]}
    values = {"values": {0: 1, 1: 0.5, (0, 1): -2}, "discount": 0.1}
    found = [
        model.predict_state_probabilities(row, [1, 3], start=0.5, state=1, level=0.9),
        model.predict_cumulative_incidence(row, [3]),
        model.predict_restricted_mean_times(row, [3]),
        model.predict_cumulative_intensities(row, [1, 3]),
        model.predict_hazard_function(row, times=[0.5, 2], endpoint=2),
        model.predict_survival_function(row, times=[3], start=1),
        model.predict_quantile(row, 0.1),
        model.predict_lifetime(row)["estimate"],
        stats.predict_table(model, X[alive][:6], "state", **history)["estimate"],
        stats.predict_table(model, row, "value", [3], **values)["estimate"],
        model.decode(X, y)[model.states_],
        stats.martingale_residuals(model, X, y),
    ]
    return np.concatenate([np.ravel(own) for own in found])


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_with_constant_rates_the_clocks_agree():
    """A sieve without knots is constant too, but is followed through cells like any other."""
    X, y = read(relapsing_table(150, n_visits=3).query("time < 3.9"), initial=0)
    options = {"misclassification": {(1, 0): 0.1}, "shared": "z"}
    forward = MultiStateIC(PAIRS, **options).fit(X, y)
    assert MultiStateIC(PAIRS, clock="reset", **options).fit(X, y).score(X, y) == forward.score(
        X, y
    )
    reset = weibull(baseline="sieve", knots=[], **options).fit(X, y)
    assert reset.log_likelihood_ == pytest.approx(forward.log_likelihood_, abs=0.01)
    assert reset.score(X, y) == pytest.approx(forward.score(X, y), abs=1e-4)
    assert_allclose(answers(reset, X, y), answers(forward, X, y), rtol=3e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_three_states_equal_the_illness_death_model():
    X, y = make_illness_death(300, random_state=0)
    knots = {"01": [0.5], "02": [0.8], "12": [0.2, 0.6]}
    plain = IllnessDeathSieve(clock="reset", knots=knots).fit(X, y)
    by_pair = dict(zip(ONE_WAY.pairs, knots.values(), strict=True))
    model = weibull(ONE_WAY.pairs, baseline="sieve", knots=by_pair).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.02)
    assert_allclose(model.coef_, plain.coef_, atol=2e-3)
    assert_allclose(model.standard_errors_, plain.standard_errors_, rtol=5e-3)
    alive = np.flatnonzero(~y["death"])[:20]

    def predictions(own):
        return np.r_[
            np.ravel(own.predict_state_probabilities(X[:2], [0.7, 1.5], start=0.1, level=0.9)),
            own.predict_restricted_mean_times(X[:2], [1.5], start=0.3, state=1).ravel(),
            stats.predict_table(
                own, X.iloc[alive], "state", [y["time"].max() + 0.3], history=y[alive]
            )["estimate"],
        ]

    assert_allclose(predictions(model), predictions(plain), atol=2e-3)


def tangled_table(n):
    """A test that errs, a partly known state, and a covariate that changes at each visit."""
    table, rng = relapsing_table(n, n_visits=3), np.random.default_rng(1)
    is_test = (table["state"] < 2) & (table["time"] > 0)
    table["state"] ^= 1 * (is_test & (rng.random(len(table)) < 0.1))
    table["state"] = table["state"].mask(is_test & (rng.random(len(table)) < 0.15), 9)
    return table.assign(x=rng.normal(size=len(table)), site=table["id"] % 2)


TANGLED = {"partly_known": {9: [0, 1]}, "time_varying": "x", "initial": 0}
ERRORS = {(0, 1): 0.1, (1, 0): 0.1}


def test_the_likelihood_is_that_of_many_short_steps():
    table = tangled_table(150)
    X, y = read(table, **TANGLED | {"covariates": []})
    is_reset = [True, False, True, True]
    model = weibull(
        baseline={(0, 1): "weibull", (0, 2): "gompertz", (1, 0): "sieve", (1, 2): "gompertz"},
        clock={pair: "reset" for pair, own in zip(PAIRS, is_reset, strict=True) if own},
        knots={(1, 0): [0.7]},
        shared="x",
        misclassification=ERRORS,
    ).fit(X, y)
    grid = np.linspace(0, 5, 2001)
    with pytest.warns(UserWarning, match="past the last"):
        curves = model.predict_cumulative_intensities(pd.DataFrame({"x": [0.0]}), grid)[0]
    finding = np.eye(10)[table["state"]] @ np.vstack(
        [model.misclassification_.T, np.zeros((6, 3)), [1, 1, 0]]
    )
    finding[table["time"] == 0] = [1, 0, 0]
    terms = plain_clocks.log_likelihoods(
        table,
        PAIRS,
        is_reset,
        lambda h, times: np.interp(times, grid, curves[:, h]),
        np.exp(table[["x"]].to_numpy() @ model.coef_.T),
        [2],
        finding,
    )
    assert model.log_likelihood_ == pytest.approx(terms.sum(), abs=0.03)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("exact", [2, (1, 2)])
def test_derivatives_match_finite_differences(exact, monkeypatch):
    monkeypatch.setattr(webs, "_LINKS", 3000)
    table, building = tangled_table(30), TANGLED | {"covariates": ["z", "site"], "exact": exact}
    options = {"misclassification": {(0, 1): None, (1, 0): 0.1}} if exact == 2 else {}
    if not options:
        table["state"], building["partly_known"] = table["state"].replace({9: 0}), None
    X, y = read(table, **building)
    model = weibull(
        baseline={(0, 1): "weibull", (0, 2): "gompertz", (1, 0): "sieve", (1, 2): "weibull"},
        clock={(0, 1): "reset", (1, 0): "reset", (1, 2): "reset"},
        knots={(1, 0): [0.4, 1]},
        time_effects={"z": [1.5]},
        strata="site",
        misclassification_covariates="z" if options else None,
        max_iter=1,
        alpha=1,
        **options,
    )
    rng = np.random.default_rng(0)
    solved = model._refit(X, y, rng.integers(1, 4, len(y)))[1]
    objective, p = solved.fit.objective, len(solved.fit.point.coef)
    here = np.append(rng.normal(0, 0.1, p), rng.uniform(1, 3, objective.size))
    assert_derivatives(objective, here, rng.normal(0, 1e-6, (4, len(here))), atol=1e-11)


@pytest.fixture(scope="module")
def relapses():
    X, y = read(relapsing_table(150, seed=1, n_visits=3))
    model = weibull(shared="z").fit(X, y)
    values = stats.parameters(model)[0]
    shapes, rates = np.array(RELAPSING.shapes), np.array(RELAPSING.rates)
    centre = values.filter(like="rate").index.str.extract(r"time ([\d.]+)")[0].astype(float)
    values[:] = np.r_[0, np.log(rates * shapes * centre ** (shapes - 1)), np.log(shapes)]
    return stats.with_parameters(model, values), X[:1]


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_predictions_and_simulation_match_plain_paths(relapses):
    (model, row), n = relapses, 40_000
    times, states = RELAPSING.paths(np.random.default_rng(0), np.ones((n, 4)), 0, 0.0, np.inf)
    at_4 = states[np.arange(n), (times <= 4).sum(axis=1) - 1]
    expected = np.bincount(at_4) / n
    assert_allclose(
        model.predict_state_probabilities(row, [4])[0, 0], expected, atol=2 / np.sqrt(n)
    )
    years = [(np.diff(times) * (states[:, :-1] == state)).sum() / n for state in (0, 1)]
    assert_allclose(model.predict_lifetime(row)["estimate"][1:3], years, rtol=4 / np.sqrt(n))
    many = row.loc[row.index.repeat(20_000)].reset_index(drop=True)
    table = simulation.simulate(model, many, [4], random_state=0)
    assert_allclose(
        np.bincount(table.groupby("subject")["state"].last()) / 20_000, expected, atol=0.012
    )


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_a_history_tells_how_long_the_state_has_lasted(relapses):
    model, n = relapses[0], 200_000
    times, states = RELAPSING.paths(np.random.default_rng(0), np.ones((n, 4)), 0, 0.0, 5)
    seen = np.take_along_axis(
        states, (times[:, None] <= np.c_[1:5].T[..., None]).sum(axis=2) - 1, 1
    )
    for path in ([1, 1, 1], [0, 0, 1]):
        table = pd.DataFrame({"id": 0, "time": [0, 1, 2, 3], "state": [0, *path], "z": 0.0})
        X, y = read(table, exact=())
        found = stats.predict_table(model, X, "state", [4], history=y)["estimate"]
        alike = seen[(seen[:, :3] == path).all(axis=1), 3]
        assert_allclose(found, np.bincount(alike) / len(alike), atol=2 / np.sqrt(len(alike)))


def test_the_checks_and_the_score_prefer_the_right_clock():
    X, y = read(relapsing_table(600, law=ONE_WAY, n_visits=6))
    forward = MultiStateIC(ONE_WAY.pairs, baseline={(1, 2): "weibull"}).fit(X, y)
    reset = weibull(ONE_WAY.pairs, baseline={(1, 2): "weibull"}).fit(X, y)
    flags = stats.diagnose(forward, X, y).query("flagged").set_index("check")
    assert "clock='reset'" in flags.loc["time_in_state", "remedy"]
    flags = stats.diagnose(reset, X, y).query("flagged")
    assert "time_in_state" not in set(flags["check"])
    X, y = read(relapsing_table(600, seed=1, law=ONE_WAY, n_visits=6))
    assert reset.score(X, y) > forward.score(X, y)


def test_the_checks_find_a_formula_of_the_wrong_form():
    """Half of the stays end after about a year, and the others last for long."""
    rng, n = np.random.default_rng(0), 500
    stay = np.where(rng.random(n) < 0.5, rng.uniform(0.8, 1.4, n), rng.exponential(8, n))
    times = np.column_stack([np.zeros(n), rng.exponential(2, n), stay]).cumsum(axis=1)
    visits = np.pad(rng.uniform(0.4, 0.9, (n, 8)), [(0, 0), (1, 0)]).cumsum(axis=1)
    table = visit_table(times, np.tile([0, 1, 2], (n, 1)), visits, ended=[2])
    _, y = read(table, exact=(), covariates=[])
    flags = stats.diagnose(weibull([(0, 1), (1, 2)]), None, y).query("flagged").set_index("check")
    assert "smooth rate" in flags.loc["time_in_state", "remedy"]


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
def test_assumed_rates_may_last_far_longer_than_the_stays():
    """Death comes at one rate from both states, so survival is known."""
    rates = {(0, 1): 0.2, (1, 0): lambda stay: 0.4 / np.sqrt(stay), (0, 2): 0.08, (1, 2): 0.08}
    model = simulation.assume(MultiStateIC(clock="reset"), None, rates=rates, exact=2)
    times = np.array([1, 10, 40])
    assert_allclose(
        model.predict_survival_function(times=times)[0], np.exp(-0.08 * times), atol=2e-3
    )
    table = simulation.simulate(
        model, pd.DataFrame(index=range(300)), [1, 2, 3], state=1, random_state=0
    )
    y = MultiStateSurv.from_visits(
        table, **NAMES | {"subject": "subject"}, exact=2, observed="observed"
    )[1]
    assert np.isfinite(model.score(None, y))


def test_a_history_of_one_row_must_say_when_its_state_began(relapses):
    model = relapses[0]
    with pytest.warns(UserWarning, match="only one row"):
        X, y = read(pd.DataFrame({"id": [0], "time": [2.0], "state": [1], "z": [0.0]}), exact=())
    with pytest.raises(ValueError, match="time already spent in state 1"):
        stats.predict_table(model, X, "state", [3], history=y)


def test_on_the_age_scale_a_stay_is_drawn_and_judged_on_its_own_clock():
    table = relapsing_table(200, law=ONE_WAY)
    X, y = read(table.assign(time=table["time"] + 60 + table["id"] % 9))
    model = weibull(ONE_WAY.pairs, baseline={(1, 2): "weibull"}, shared="z").fit(X, y)
    line = plot.hazard_curves(model, X[:1], ax=Figure().subplots()).lines[2]
    ages, rates = (own[50:] for own in line.get_data())
    assert line.get_label() == "1 to 2 (entered at 60)"
    assert_allclose(rates, model.predict_hazard_function(X[:1], times=ages - 60)[0, :, 2])
    with pytest.warns(UserWarning, match="The time in the state reaches 65"):
        model.predict_hazard_function(X[:1], times=[65])


def test_a_first_row_may_be_the_entry_to_its_state():
    table = relapsing_table(100, law=ONE_WAY)
    late = table.assign(time=table["time"] + 1990 + table["id"] % 20)
    late["how"] = np.where(table["time"] == 0, "entry", "visit")
    late.loc[late["state"] == 2, "how"] = "entry"
    X, y = read(late, observed="how")
    model, plain = weibull(ONE_WAY.pairs).fit(X, y), weibull(ONE_WAY.pairs).fit(*read(table))
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.01)
    found = model.predict_state_probabilities(X[:1], [2002], start=2000)
    assert_allclose(found, plain.predict_state_probabilities(X[:1], [2]), atol=1e-3)
    assert_allclose(
        model.predict_quantile(X[:1], 0.2, start=2000, state=0) - 2000,
        plain.predict_quantile(X[:1], 0.2),
        rtol=3e-3,
    )


def test_an_unknown_time_in_the_first_state_is_refused_if_it_matters():
    X, y = read(
        relapsing_table(100).query("time > 0").groupby("id").filter(lambda own: len(own) > 1)
    )
    with pytest.raises(ValueError, match=r"time already spent in state 0.*'entry'.*forward clock"):
        weibull().fit(X, y)
    well = np.array([codes[0] == 0 for codes in y["codes"]])
    assert weibull(baseline={(1, 2): "weibull"}, shared="z").fit(X[well], y[well]).converged_


@pytest.mark.parametrize("option", [{"frailty": "gamma"}, {"informative_visits": True}])
def test_what_the_clock_cannot_take_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"clock='reset' does not take {next(iter(option))}"):
        weibull(**option).fit(*read(relapsing_table(20)))


def test_too_many_visits_are_refused():
    table = pd.DataFrame(
        {"id": 0, "time": np.arange(103.0), "state": np.arange(103) // 9 % 2, "z": 0.0}
    )
    with pytest.raises(ValueError, match="up to 100 gaps"):
        weibull().fit(None, read(table, exact=())[1])
