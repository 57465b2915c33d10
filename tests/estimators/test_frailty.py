"""Frailties against closed forms, plain integrals and invariances."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as laws
from scipy.optimize import approx_fprime, minimize
from scipy.special import gammaln, ndtr
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

from icsurv import (
    CoxAalenIC,
    CoxPHIC,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    Trajectory,
    stats,
)
from icsurv._likelihoods import curvature
from oracles import plain_states
from oracles.corrections import as_if_many_clusters
from oracles.mixtures import clustered

KINDS = ["gamma", "lognormal"]
SHARED = {"cluster": "family"}
U = np.linspace(-7, 7, 561)


def values_of(kind, variance):
    """A fine grid of frailties, and their chances."""
    law = (
        laws.gamma(1 / variance, scale=variance) if kind == "gamma" else laws.lognorm(variance**0.5)
    )
    return law.ppf(ndtr(U)), laws.norm.pdf(U) * (U[1] - U[0])


def plain_joint(y, family, cumulative, rate, frailty):
    """By frailty and cluster: the chance of the data from time 0, and that of reaching entry."""
    left, right, entry = (
        np.exp(-frailty[:, None] * cumulative(y[end])) for end in ("left", "right", "entry")
    )
    chance = np.where(
        y["left"] == y["right"], left * frailty[:, None] * rate(y["left"]), left - right
    )
    starts = np.flatnonzero(np.diff(family, prepend=-1))
    return (np.multiply.reduceat(own, starts, axis=1) for own in (chance, entry))


def weibull(X, coef, intercept, scale):
    def cumulative(time):
        return (time * np.exp(-intercept - coef * X["x"].to_numpy())) ** (1 / scale)

    return cumulative, lambda time: cumulative(time) / (scale * time.clip(1e-9))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("delayed", [False, True])
@as_if_many_clusters
def test_a_parametric_fit_is_the_maximum_of_the_plain_integral(kind, delayed):
    X, y, _ = clustered(250, 3, kind, delayed=delayed, exact=0.3)
    model = ParametricIC(frailty=kind, **SHARED).fit(X, y)

    def total(own):
        frailty, chances = values_of(kind, own[3] ** 2)
        data, entry = plain_joint(y, X["family"], *weibull(X, *own[:2], np.exp(own[2])), frailty)
        return np.log(chances @ data / (chances @ entry)).sum()

    here = np.array(
        [model.coef_[0], model.intercept_, np.log(model.scale_), model.frailty_variance_**0.5]
    )
    assert model.log_likelihood_ == pytest.approx(total(here), abs=1e-5)
    steps = 1e-3 * np.eye(4)
    assert_allclose([(total(here + a) - total(here - a)) / 2e-3 for a in steps], 0, atol=2e-3)
    hessian = [
        [
            total(here + a + b) - total(here + a - b) - total(here - a + b) + total(here - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.divide(hessian, -4e-6))
    assert_allclose(model._joint_covariance_, covariance, rtol=2e-3, atol=1e-6)

    def log_hazards(own):
        frailty, chances = values_of(kind, own[3] ** 2)
        cumulative, rate = weibull(X[:1], *own[:2], np.exp(own[2]))
        survival = np.exp(-frailty * cumulative(np.array([1.5])))
        return np.log(
            [
                -np.log(chances @ survival),
                chances @ (frailty * survival) * rate(np.array([1.5]))[0] / (chances @ survival),
            ]
        )

    slopes = approx_fprime(here, log_hazards, 1e-6)
    found = np.log(
        [
            method(X[:1], times=[1.5], level=0.95)
            for method in (model.predict_cumulative_hazard_function, model.predict_hazard_function)
        ]
    )[..., 0, 0]
    assert_allclose(found[:, 0], log_hazards(here), atol=1e-6)
    assert_allclose(
        (found[:, 2] - found[:, 0]) / 1.959964,
        np.sqrt((slopes @ covariance @ slopes.T).diagonal()),
        rtol=2e-3,
    )

    frailty, chances = values_of(kind, model.frailty_variance_)
    data, _ = plain_joint(y, X["family"], *weibull(X, *here[:2], model.scale_), frailty)
    posterior, table = chances[:, None] * data / (chances @ data), model.predict_frailty(X, y)
    assert table.index.tolist() == X["family"].unique().tolist()
    assert_allclose(table["estimate"], frailty @ posterior, rtol=1e-4)
    assert_allclose(
        ((frailty[:, None] < table["upper"].to_numpy()) * posterior).sum(axis=0), 0.975, atol=3e-3
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("delayed", [False, True])
def test_one_piece_of_a_sieve_is_the_exponential(kind, delayed):
    X, y, _ = clustered(250, 3, kind, delayed=delayed, exact=0.3)
    cox = CoxPHIC(baseline="sieve", knots=[], frailty=kind, **SHARED).fit(X, y)
    formula = ParametricIC("exponential", frailty=kind, **SHARED).fit(X, y)
    assert cox.log_likelihood_ == pytest.approx(formula.log_likelihood_, abs=1e-5)
    assert_allclose(
        [-cox.coef_, cox.standard_errors_], [formula.coef_, formula.standard_errors_], rtol=1e-4
    )
    assert_allclose(cox.frailty_summary(), formula.frailty_summary(), rtol=1e-3)
    assert_allclose(
        *(
            own.predict_survival_function(X[:3], times=[1, 2], start=0.5, level=0.9)
            for own in (cox, formula)
        ),
        rtol=1e-4,
    )
    assert cox.score(X, y) == pytest.approx(formula.score(X, y), abs=1e-6)


@as_if_many_clusters
def test_a_gamma_frailty_on_counts_has_a_closed_form():
    rng, n = np.random.default_rng(0), 300
    X, times = pd.DataFrame({"x": rng.normal(size=n)}), np.tile([1.0, 2.5], (n, 1))
    counts = rng.poisson(rng.gamma(1.25, 0.8, (n, 1)) * np.exp(0.5 * X.to_numpy()) * [1, 2])
    y = PanelCounts.from_arrays(times, counts, cumulative=False)
    model = PanelCountMean(frailty="gamma").fit(X, y)

    def loss(own):
        means, k, total = np.exp(own[0] * X.to_numpy() + own[1:3]), 1 / own[3], counts.sum(axis=1)
        mixing = (
            gammaln(k + total)
            - gammaln(k)
            + k * np.log(k)
            - (k + total) * np.log(k + means.sum(axis=1))
        )
        return -(counts * np.log(means)).sum() - mixing.sum()

    best = minimize(
        loss,
        [0, 0, 0, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 4000},
    )
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose([model.coef_[0], model.frailty_variance_], best.x[[0, 3]], atol=1e-5)
    hessian = approx_fprime(best.x, lambda own: approx_fprime(own, loss, 1e-5), 1e-4)
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())[[0, 3]]
    assert_allclose([model.standard_errors_[0], model.frailty_variance_error_], errors, rtol=2e-3)
    k, mean = 1 / model.frailty_variance_, model.predict_mean_function(X, times=[2.5])[:, 0]
    posterior = laws.gamma(k + counts.sum(axis=1), scale=1 / (k + mean))
    assert_allclose(
        model.predict_frailty(X, y).T, [posterior.mean(), *posterior.interval(0.95)], rtol=3e-3
    )
    assert model.score(X, y) > PanelCountMean().fit(X, y).score(X, y) + 0.1


@pytest.mark.parametrize("baseline", ["step", "sieve", "smooth"])
def test_weights_copies_trajectories_and_order_change_nothing(baseline):
    X, y, _ = clustered(60, 4, exact=0.2)
    model, weight = CoxPHIC(baseline=baseline, frailty="gamma", **SHARED), 1 + np.arange(len(y)) % 2
    rows = np.random.default_rng(0).permutation(np.arange(len(y)).repeat(weight))
    weighted, copied = clone(model).fit(X, y, weight), clone(model).fit(X.iloc[rows], y[rows])
    wobbly = X.assign(x=[Trajectory([0, 0.7], [x, x + 1e-10]) for x in X["x"]])
    for other in (copied, clone(model).fit(wobbly, y, weight)):
        assert_allclose(other.summary(), weighted.summary(), rtol=1e-3)
        assert_allclose(other.frailty_summary(), weighted.frailty_summary(), rtol=1e-3)
    assert weighted.score(X, y, weight) == pytest.approx(weighted.score(X.iloc[rows], y[rows]))
    assert "conditional on the frailty" in str(weighted.summary())


def test_the_iterative_route_reaches_the_same_maximum(monkeypatch):
    X, y, _ = clustered(60, 4, exact=0.5)
    model = CoxPHIC(frailty="lognormal", **SHARED)
    dense = clone(model).fit(X, y)
    monkeypatch.setattr(curvature, "_LARGEST_DENSE", 0)
    assert_allclose(model.fit(X, y).summary(), dense.summary(), rtol=1e-5)


def test_clusters_of_a_thousand_give_their_own_frailties():
    X, y, frailty = clustered(20, 1000, "lognormal", 0.5)
    model = CoxPHIC(baseline="sieve", frailty="lognormal", **SHARED).fit(X, y)
    logs, found = (
        np.log(frailty[::1000].to_numpy()),
        np.log(model.predict_frailty(X, y)["estimate"]),
    )
    assert abs(model.coef_[0] - 0.5) < 3 * model.standard_errors_[0]
    assert model.frailty_variance_ == pytest.approx(logs.var(), rel=0.1)
    assert_allclose(found - found.mean(), logs - logs.mean(), atol=0.2)


def test_no_variance_is_an_ordinary_fit():
    """Each pair has one early and one late time, so its rows are less alike than strangers."""
    X, y, _ = clustered(300, 1, variance=0)
    order = np.argsort(np.argsort(y["left"]))
    X["family"] = np.minimum(order, 299 - order)
    model, plain = CoxPHIC(frailty="gamma", **SHARED).fit(X, y), CoxPHIC().fit(X[["x"]], y)
    assert model.converged_
    assert_allclose(model.summary(), plain.summary(), rtol=1e-5)
    table = model.frailty_summary()
    assert_allclose(table[["variance", "lower", "p_value"]], [0, 0, 0.5], atol=1e-4)
    assert 0.01 < table["upper"] < 0.5
    assert model.score(X, y) == pytest.approx(plain.score(X[["x"]], y), abs=1e-7)


def test_the_helpers_take_a_frailty():
    X, y, _ = clustered(100, 4)
    model, plain = (ParametricIC(frailty=kind, **SHARED).fit(X, y) for kind in ("gamma", None))
    ratio = 2 * (model.log_likelihood_ - plain.log_likelihood_)
    assert model.frailty_summary()["p_value"] == pytest.approx(laws.chi2.sf(ratio, 1) / 2, rel=1e-3)
    without = clone(model).fit(X[["family"]], y).log_likelihood_
    assert stats.likelihood_ratio_test(model, X, y, "x").statistic == pytest.approx(
        2 * (model.log_likelihood_ - without), abs=1e-2
    )
    contrast = stats.marginal_contrast(model, X, "x", values=[0], times=[2])["estimate"].item()
    assert contrast == pytest.approx(
        model.predict_survival_function(X[:1].assign(x=0), times=[2]).item()
    )
    scores = [
        cross_val_score(own, X, y, groups=X["family"], cv=GroupKFold(2)).mean()
        for own in (model, plain)
    ]
    assert scores[0] > scores[1]
    moves = stats.influence(model, X, y)["x"][::4]
    robust = clone(model).set_params(variance="robust").fit(X, y)
    assert np.sqrt((moves**2).sum()) == pytest.approx(robust.standard_errors_[0], rel=0.1)


def test_what_cannot_be_done_rightly_is_refused():
    X, y, _ = clustered(100, 3, delayed=True)
    changing = X.assign(x=[Trajectory([0, 1], [0, x]) for x in X["x"]])
    for model, rows, weight, message in [
        (CoxPHIC(), None, None, "cannot be told from a subject's own frailty"),
        (CoxPHIC(**SHARED), X, None, "needs baseline='smooth' or 'sieve'"),
        (CoxPHIC(baseline="sieve", **SHARED), changing, None, "trajectories do not give"),
        (CoxPHIC(strata="family", **SHARED), X, None, "Each stratum is one cluster"),
        (ParametricIC(weight_type="sampling", **SHARED), X, 1 + X.index % 2, "one sampling weight"),
        (ParametricIC(cure=True), X, None, "does not combine with cure"),
        (ParametricIC(bias_correction=True), X, None, "bias_correction does not take"),
    ]:
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            model.set_params(frailty="gamma").fit(rows, y, weight)
    with pytest.raises(TypeError, match="frailty"):
        CoxAalenIC(frailty="gamma")
    with pytest.raises(ValueError, match="needs its cluster column"):
        ParametricIC(frailty="gamma", **SHARED).fit(X, y).score(X[["x"]], y)
    with pytest.raises(ValueError, match="needs a fit with frailty"):
        CoxPHIC().fit(X[["x"]], IntervalSurv.from_arrays(y["left"], y["right"])).predict_frailty(
            X, y
        )


@pytest.mark.parametrize("kind", KINDS)
def test_two_states_are_the_cox_model(kind):
    X, y, _ = clustered(60, 4, kind, exact=0.3)
    options = {"baseline": "sieve", "knots": [1], "frailty": kind, **SHARED}
    states = MultiStateSurv.from_competing_risks(
        y["left"], y["right"], np.where(y["right"] < np.inf, "event", None)
    )
    cox, model = CoxPHIC(**options).fit(X, y), MultiStateIC(**options).fit(X, states)
    assert model.log_likelihood_ == pytest.approx(cox.log_likelihood_, abs=1e-5)
    assert_allclose(model.summary(), cox.summary(), rtol=1e-4)
    assert_allclose(model.frailty_summary(), cox.frailty_summary(), rtol=1e-3)
    assert_allclose(model.predict_frailty(X, states), cox.predict_frailty(X, y), rtol=1e-3)
    rows, times = X[:2], [0.8, 2]
    rates = np.array(model.predict_hazard_function(rows, times=times, level=0.9))[..., 0]
    assert_allclose(rates, cox.predict_hazard_function(rows, times=times, level=0.9), rtol=1e-4)
    staying = np.array(model.predict_state_probabilities(rows, times, start=0.5, level=0.1))[..., 0]
    assert_allclose(
        staying, cox.predict_survival_function(rows, times=times, start=0.5, level=0.1), rtol=2e-4
    )


@np.errstate(divide="ignore")  # a path has no chance at the outermost nodes
def test_a_subjects_own_frailty_on_a_graph_is_the_plain_integral():
    rng, pairs, n = np.random.default_rng(0), [(1, 2), (2, 1), (2, 3)], 120
    course = plain_states.paths(
        rng, pairs, rng.lognormal(0, 0.9, (n, 1)) * [0.5, 0.4, 0.1], 1, 0.0, 6
    )
    table = plain_states.visit_table(*course, np.tile(np.arange(7.0), (n, 1)), [3], [3])
    _, y = MultiStateSurv.from_visits(table, subject="id", time="time", state="state", exact=3)
    model = MultiStateIC(pairs, frailty="lognormal").fit(None, y)
    u, weights = np.polynomial.hermite_e.hermegauss(40)
    chances = [
        [
            np.exp(
                plain_states.log_likelihood(
                    rows, pairs, [1, 2, 3], lambda _, own=own: own * model._rates_, exact=[3]
                )
            )
            for own in np.exp(model.frailty_variance_**0.5 * u)
        ]
        for _, rows in table[table["id"] < 10].groupby("id")
    ]
    total = np.log(chances @ weights / weights.sum()).sum()
    assert model.score(None, y[:10]) == pytest.approx(total / 10, abs=0.01)
    assert model.frailty_summary()["lower"] < 0.81 < model.frailty_summary()["upper"]
    with pytest.raises(ValueError, match="finite horizon"):
        model.predict_sojourn_times()


def test_an_observed_curve_of_selected_clusters_is_refused():
    X, y, _ = clustered(150, 3, delayed=True)
    model = ParametricIC(frailty="gamma", **SHARED).fit(X, y)
    with pytest.raises(ValueError, match="shared frailty with delayed entry"):
        stats.observed_expected(model, X, y, [1])
    X, y, _ = clustered(150, 3)
    table = stats.observed_expected(model.fit(X, y), X, y, [1])
    assert_allclose(table["observed"], table["expected"], atol=0.06)


@pytest.mark.parametrize("model", [ParametricIC(), CoxPHIC(baseline="sieve")], ids=repr)
def test_clusters_that_seem_to_have_entered_one_by_one_draw_a_warning(model):
    X, y, _ = clustered(150, 3, delayed=True)
    with pytest.warns(UserWarning, match="joined one by one"):
        clone(model).set_params(frailty="gamma", **SHARED).fit(X[1:], y[1:])
