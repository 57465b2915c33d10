"""MultiStateIC against plain matrix exponentials, finite differences and invariances."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from icsurv import (
    IllnessDeathSieve,
    IllnessDeathSurv,
    MultiStateIC,
    MultiStateSurv,
    Trajectory,
    plot,
    stats,
)
from icsurv._baselines.spans import person_time
from icsurv._likelihoods.exponential import Moves
from icsurv._models.multi_state import blocks
from icsurv.datasets import load_heart_transplant, make_illness_death
from icsurv.metrics import get_scorer
from oracles import plain_states as plain
from oracles.differences import assert_derivatives
from oracles.plain_states import CAV, four_states

STATES, KNOTS = [1, 2, 3, 4], {(1, 2): [1.5, 4], (2, 3): [3], (3, 4): [4.5]}
SIEVES = {"baseline": dict.fromkeys(KNOTS, "sieve"), "knots": KNOTS}


def read(table, **options):
    names = {"subject": "id", "time": "time", "state": "state", "covariates": ["x0", "x1"]}
    return MultiStateSurv.from_visits(table, **names | {"exact": 4} | options)


def rates_of(model, row):
    """A function of time, which knows the model only by its predicted rates."""
    times = np.append(np.unique(np.concatenate(list(model.knots_.values())))[1:], 1e9)
    rates = model.predict_hazard_function(row, times=times.clip(0, times[-2]))[0]
    return lambda time: rates[times.searchsorted(time)]


@pytest.mark.parametrize("scale", [1e-6, 0.1, 3, 40, 3000])
def test_exponentials_and_their_derivatives(scale):
    rng, (source, target) = np.random.default_rng(0), np.transpose(CAV) - 1
    moves = Moves(4, source, target, np.arange(7) != 1, np.ones(7, dtype=bool))
    hazard = (
        rng.uniform(0.5, 1, (7, 3)) * np.where([1, 0, 1, 1, 0, 1, 0], scale, min(scale, 1))[:, None]
    )
    hazard[:, 0] = hazard[0, 0] if scale < 10 else hazard[:, 0]  # equal rates are no special case
    a, b = rng.random((2, 4, 3))

    def matrices(own):
        return np.array([expm(matrix) for matrix in moves.generator(own).transpose(2, 0, 1)])

    assert_allclose(
        moves.matrices(hazard).transpose(2, 0, 1), matrices(hazard), rtol=1e-9, atol=1e-30
    )
    found = moves.slopes(hazard, a, b, second=True, behind=True)
    for h, step in enumerate(1e-5 * np.eye(7)[..., None]):
        change = (matrices(hazard + step) - matrices(hazard - step)) / 2e-5
        assert_allclose(found.ahead[h], np.einsum("rn,nrs->sn", a, change), atol=1e-7)
        assert_allclose(found.behind[h], np.einsum("nrs,sn->rn", change, b), atol=1e-7)
        assert_allclose(
            (found.gain - found.cost)[h], np.einsum("rn,nrs,sn->n", a, change, b), atol=1e-7
        )
        more, less = (moves.slopes(hazard + side * step, a, b) for side in (1, -1))
        assert_allclose(
            found.bend[h], (more.gain - more.cost - less.gain + less.cost) / 2e-5, atol=1e-7
        )


@pytest.mark.parametrize("exact", [(), (4,), (3, 4), (1, 2, 3, 4)])
def test_piecewise_rates_are_a_product_of_exponentials(exact):
    table, _ = four_states(400, exact=exact, delayed=True)
    X, y = read(table, exact=exact)
    model = MultiStateIC(CAV, **SIEVES).fit(X, y)
    total = sum(
        plain.log_likelihood(
            rows, CAV, STATES, rates_of(model, X.loc[[name]]), [1.5, 3, 4, 4.5], exact
        )
        for name, rows in table.groupby("id")
    )
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(total, abs=1e-8)


def awkward_table():
    """Errors, partly known states, prompted visits and a covariate that changes, all at once."""
    table, rng = four_states(60, delayed=True)[0], np.random.default_rng(1)
    table["x1"] += rng.normal(size=len(table))
    alive = table["state"] < 4
    table["prompted"] = (rng.random(len(table)) < 0.4) & table["id"].duplicated(keep="last")
    table["state"] = table["state"].mask(alive & (rng.random(len(table)) < 0.2), 23)
    return table.assign(site=table["id"] % 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("speed", [1, 60])
def test_derivatives_match_finite_differences(hidden, speed, monkeypatch):
    monkeypatch.setattr(blocks, "_SEGMENTS", 200)
    monkeypatch.setattr(blocks, "_CHAINS", 1)
    X, y = read(
        awkward_table(),
        partly_known={23: [2, 3]},
        prompted="prompted",
        covariates=["x0", "site"],
        time_varying="x1",
    )
    errors = {(1, 2): None, (2, 1): None, (2, 3): None, (3, 2): 0.1} if hidden else None
    model = MultiStateIC(
        CAV,
        **SIEVES,
        strata="site",
        shared="x0",
        misclassification=errors,
        informative_visits=hidden,
        max_iter=1,
        alpha=1,
    )
    rng = np.random.default_rng(0)
    solved = model._refit(X, y, rng.integers(1, 4, len(y)))[1]
    objective, p = solved.fit.objective, len(solved.fit.point.coef)
    here = np.append(rng.normal(0, 0.1, p), rng.uniform(1, 3, objective.size))
    here[p:][np.isin(solved.problem.transition, [0, 2])] *= speed
    steps = rng.normal(0, 1e-6, (5, len(here)))
    gradient, point = assert_derivatives(objective, here, steps, atol=1e-11)
    each = np.eye(len(here))
    pull = np.append(objective.penalty @ here[:p], np.zeros(objective.size))
    assert_allclose(
        point.scores().along(each[:p], each[p:]).sum(axis=0), gradient + pull, atol=1e-8
    )


def test_predictions_are_those_of_the_fitted_rates():
    X, y = read(four_states(500)[0])
    model, start, cuts = MultiStateIC(CAV, **SIEVES).fit(X, y), 1.0, [1.5, 3, 4, 4.5]
    rates = rates_of(model, X[:1])

    def chances(time, closed=(), state=1):
        def generator(when):
            return plain.generator(CAV, STATES, rates(when)) * ~np.isin(STATES, closed)[:, None]

        return plain.transition_matrix(generator, start, time, cuts)[state]

    given = {"start": start, "state": 2}
    assert_allclose(model.predict_state_probabilities(X[:1], [5], **given)[0, 0], chances(5))
    entered = [chances(5, [state])[k] for k, state in enumerate(STATES)]
    assert_allclose(model.predict_cumulative_incidence(X[:1], [5], **given)[0, 0], entered)
    spent = quad_vec(chances, start, 5, points=cuts)[0]
    assert_allclose(model.predict_restricted_mean_times(X[:1], [5], **given)[0, 0], spent)
    survival = model.predict_survival_function(X[:1], times=[5], endpoint=[3, 4], **given)
    assert survival.item() == pytest.approx(chances(5, [3, 4])[:2].sum())
    median = model.predict_quantile(X[:1], endpoint=[3, 4], **given).item()
    assert chances(median, [3, 4])[:2].sum() == pytest.approx(0.5)
    stay = quad_vec(lambda time: chances(time, [1, 3, 4])[1], start, 80, points=cuts)[0]
    with pytest.warns(UserWarning, match="mean stay in state .* lies past the last observed"):
        assert model.predict_sojourn_times(X[:1], start=start)[0, 1] == pytest.approx(stay)
    contrast = stats.marginal_contrast(
        model, X[:1], "x0", times=[5], values=[X["x0"].iloc[0]], endpoint=[3, 4]
    )
    assert_allclose(
        contrast["estimate"], model.predict_survival_function(X[:1], times=[5], endpoint=[3, 4])[0]
    )


@pytest.mark.parametrize("changing", [False, True])
def test_limits_are_the_delta_method(changing):
    X, y = read(four_states(500)[0])
    model = MultiStateIC(CAV, **SIEVES).fit(X, y)
    row = X[:1].assign(x1=[Trajectory([0, 2], [1, -1])]) if changing else X[:1]
    coef, rates, given = model.coef_.copy(), model._rates_.copy(), {"start": 0.5, "state": 2}

    def logits(level=None):
        found = [
            model.predict_state_probabilities(row, [3], **given, level=level),
            np.array(model.predict_cumulative_incidence(row, [3], **given, level=level))[
                ..., [0, 2]
            ],
            np.divide(model.predict_restricted_mean_times(row, [3], **given, level=level), 2.5),
        ]
        rate = model.predict_hazard_function(row, times=[2.5], endpoint=[3, 4], level=level)
        found = np.concatenate(found, axis=-1)
        return np.concatenate([np.log(found / (1 - found)), np.log(rate)[..., None]], axis=-1)

    estimate, lower, _ = logits(0.95)[:, 0, 0]
    slopes = []
    for step in 1e-7 * np.eye(coef.size + len(rates)):
        model.coef_, model._rates_ = (
            coef + step[: coef.size].reshape(coef.shape),
            rates + step[coef.size :],
        )
        slopes.append((logits()[0, 0] - estimate) / 1e-7)
    errors = np.sqrt(np.einsum("ji,jk,ki->i", slopes, model._joint_covariance_, slopes))
    assert_allclose((estimate - lower) / 1.959964, errors, rtol=1e-4)


@pytest.mark.parametrize("baseline", ["constant", "sieve", "smooth"])
def test_units_origins_and_labels_change_nothing(baseline):
    table = four_states(400)[0]
    model = MultiStateIC(CAV, baseline=baseline, sieve_const=0.5).fit(*read(table))
    names = dict(zip(STATES, ["well", "mild", "severe", "dead"], strict=True))
    other = table.assign(
        time=table["time"] * 365.25,
        x0=table["x0"] * 12 + 60,
        x1=table["x1"] * 5 + 2010,
        state=table["state"].map(names),
    )
    X, y = read(other.sample(frac=1, random_state=0), exact="dead")
    raw = MultiStateIC(
        [(names[a], names[b]) for a, b in CAV], baseline=baseline, sieve_const=0.5
    ).fit(X, y)
    assert_allclose(raw.coef_ * [12, 5], model.coef_, atol=1e-6)
    assert_allclose(raw.standard_errors_ * [12, 5], model.standard_errors_, rtol=1e-5)
    expected = model.predict_state_probabilities(read(table)[0][:2], [2], level=0.9)
    assert_allclose(
        raw.predict_state_probabilities(X.loc[:1], [730.5], level=0.9), expected, atol=1e-6
    )


def test_competing_risks_with_unknown_causes_have_a_closed_form():
    """With one inspection time, the total rate and the shares of the causes separate."""
    cause, weight = ["a", "b", None, None], np.array([30, 10, 8, 52])
    y = MultiStateSurv.from_competing_risks([0, 0, 0, 2], [2, 2, 2, np.inf], cause)
    model = MultiStateIC().fit(None, y, weight)
    assert model.graph_ == [("event-free", "a"), ("event-free", "b")]
    assert_allclose(model.predict_cumulative_incidence(None, [2])[0, 0], [1, 0.36, 0.12])


def test_an_unknown_first_state_gets_a_law():
    table = four_states(3000, delayed=True)[0]
    table["state"] = table["state"].where(table["id"].duplicated(), 12)
    model = MultiStateIC(CAV).fit(*read(table, partly_known={12: [1, 2]}))
    share = model.misclassification_summary().loc["starts in 1"]
    assert share["estimate"] == model.initial_probabilities_[0]
    assert abs(share["estimate"] - 0.5) < 3 * share["standard_error"] < 0.15


def test_rates_without_a_maximum_are_named():
    X, y = read(four_states(300)[0])
    with pytest.warns(
        ConvergenceWarning, match=r"rate of \(3, 5\) runs to 0.*Remove it from graph"
    ):
        model = MultiStateIC([*CAV, (3, 5)]).fit(X, y)
    plain_fit = MultiStateIC(CAV).fit(X, y)
    assert not model.converged_
    assert_allclose(model.summary()[:14], plain_fit.summary(), rtol=1e-5)
    assert model.summary()[14:].isna().all(axis=None)
    found = np.array(model.predict_state_probabilities(X[:2], [2], level=0.9))
    assert_allclose(
        found[..., :4], plain_fit.predict_state_probabilities(X[:2], [2], level=0.9), atol=1e-6
    )

    y = MultiStateSurv.from_competing_risks([0, 2], [2, np.inf], ["event", None])
    detour = [("event-free", "unseen"), ("unseen", "event")]
    with pytest.warns(ConvergenceWarning, match=r"\('unseen', 'event'\) runs to infinity"):
        MultiStateIC(detour).fit(None, y, [40, 60])


def test_impossible_histories_and_wrong_graphs_are_refused():
    table = four_states(100)[0]
    X, y = read(table)
    dead = table.loc[table["state"] == 4].iloc[:1]
    revived = read(pd.concat([table, dead.assign(time=99, state=1)]))
    for options, data, message in [
        (
            {"graph": [pair for pair in CAV if pair != (2, 1)]},
            (X, y),
            r"Subjects \d.* move from [23] to 1.*Add the move",
        ),
        ({"graph": CAV}, revived, f"Subjects {dead['id'].item()} have a row after"),
        ({"graph": CAV[:3]}, (X, y), "State 3 of subjects .* is not in graph"),
        ({}, (X, y), "graph is needed"),
        ({"graph": np.eye(4)}, (X, y), "must list .from, to. pairs"),
        ({"graph": [*CAV, (1, 1)]}, (X, y), r"graph has \(1, 1\)"),
        ({"graph": [(k, k + 1) for k in range(40)]}, (X, y), "the limits are 30 and 100"),
        (
            {"graph": CAV, "transitions": {(1, 3): []}},
            (X, y),
            r"Unknown transition \(1, 3\) in transitions",
        ),
        ({"graph": CAV, "baseline": "step"}, (X, y), "baseline must be one of"),
        (
            {"graph": CAV, "baseline": "sieve", "knots": np.linspace(0.1, 6, 300)},
            (X, y),
            "the limit is 200",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            MultiStateIC(**options).fit(*data)
    with pytest.raises(ValueError, match="no way out"):
        get_scorer("neg_brier_score", endpoint=[3, 4])(MultiStateIC(CAV).fit(X, y), X, y)


def test_a_rate_that_changes_is_found_by_the_test_the_score_and_the_check():
    def trend(times):
        return np.column_stack([0.1 + 0.9 * np.minimum(times / 5, 1), np.ones((len(times), 2))])

    rng, pairs, n = np.random.default_rng(0), [(1, 2), (2, 1), (2, 3)], 1000
    course = plain.paths(rng, pairs, np.tile([0.6, 0.2, 0.3], (n, 1)), 1, 0.0, 7.0, trend)
    visits = np.pad(rng.uniform(0.5, 2, (n, 3)).cumsum(axis=1), [(0, 0), (1, 0)])
    X, y = read(plain.visit_table(*course, visits, [3], [3]), exact=3, covariates=[])
    pvalues = stats.constant_rate_test(MultiStateIC(pairs, baseline={(1, 2): "sieve"}), None, y)
    assert pvalues["pvalue"].iloc[0] < 1e-6 < 0.01 < pvalues["pvalue"].iloc[1:].min()
    grid = {"baseline": ["constant", {(1, 2): "smooth"}]}
    assert GridSearchCV(MultiStateIC(pairs), grid, cv=2, refit=False).fit(X, y).best_index_ == 1
    table = stats.observed_expected(MultiStateIC(pairs).fit(None, y), None, y, [1.2])
    shares = (plain.state_at(*course, np.full((n, 1), 1.2)) == [1, 2, 3]).mean(axis=0)
    # Twice the standard error of a share.
    assert_allclose(table["observed"], shares, atol=0.02)
    assert table["expected"].iloc[0] < shares[0] - 0.04


def test_the_graph_shows_the_fitted_rates():
    y = load_heart_transplant()[1]
    three = IllnessDeathSieve(knots=[]).fit(None, y)
    rates = [f"{rate:.3g}" for rate in three.predict_hazard_function(times=[1])[0, 0]]
    for model in (
        three,
        MultiStateIC([(0, 1), (0, 2), (1, 2)]).fit(None, MultiStateSurv.from_illness_death(y)),
    ):
        ax = plot.transition_graph(model, ax=Figure().subplots())
        assert [text.get_text() for text in ax.texts[3:] if text.get_text()] == rates


@pytest.fixture(scope="module")
def short_and_long():
    """The first rate rises from 0.1 to 0.5 at time 1, and one stratum is followed only up to 2."""
    rng, n = np.random.default_rng(0), 6000
    X = pd.DataFrame({"stop": np.where(np.arange(n) % 2, 2.0, 6.0)})
    hazard, stop = rng.exponential(size=n), X["stop"].to_numpy()
    onset = np.where(hazard < 0.1, hazard / 0.1, 1 + (hazard - 0.1) / 0.5)
    first = np.minimum(onset, rng.exponential(5, n))
    death = np.where(first < onset, first, onset + rng.exponential(2, n))
    ill, end = (onset == first) & (onset < stop), np.minimum(death, stop)
    y = IllnessDeathSurv.from_arrays(
        np.minimum(first, stop), np.where(ill, onset, np.inf), end, death < stop
    )
    options = {"strata": "stop", "knots": {"01": [1], "02": [], "12": [1]}}
    weight = np.where(stop == 2, 5, 1)
    models = [IllnessDeathSieve(**options, clock=own) for own in ("forward", "reset")]
    return X, y, weight, [model.fit(X, y, weight) for model in models]


def test_the_graph_averages_over_the_person_time(short_and_long):
    _, y, weight, models = short_and_long
    early = weight @ y["time"].clip(0, 1) / (weight @ y["time"])
    for model in models:
        ax = plot.transition_graph(model, ax=Figure().subplots())
        rates = [float(text.get_text()) for text in ax.texts[3:] if text.get_text()]
        # Evenly over time the first would be 0.43, not 0.28. Each has an error of about 2.5%.
        assert_allclose(rates, [0.1 * early + 0.5 * (1 - early), 0.2, 0.5], rtol=0.075)


def test_person_time_is_the_sum_of_the_overlaps():
    rng, knots = np.random.default_rng(0), np.array([1, 2, 2.5, 7])
    start, stop = np.sort(rng.integers(0, 17, (2, 200)) / 2, axis=0)
    weight, stratum = rng.random(200), rng.integers(3, size=200)
    overlaps = np.diff(knots.clip(start[:, None], stop[:, None]))
    expected = (weight * (stratum == np.arange(3)[:, None])) @ overlaps
    assert_allclose(person_time(knots, start, stop, weight, stratum), expected)


def test_a_warning_tells_the_end_of_a_stratum_from_that_of_a_state(short_and_long):
    X, _, _, (model, _) = short_and_long
    with pytest.warns(UserWarning, match="of 2 without progression in the stratum of some rows"):
        model.predict_state_probabilities(X[1:2], times=[4])


def test_smooth_rates_on_an_age_scale_are_determined():
    table = four_states(400, delayed=True)[0]
    young, old = (
        MultiStateIC(CAV, baseline={(1, 2): "smooth"}).fit(
            *read(table.assign(time=table["time"] + age))
        )
        for age in (1, 70)
    )
    assert_allclose(old.standard_errors_, young.standard_errors_, rtol=0.02)


def test_one_arm_can_be_checked_alone():
    X, y = read(four_states(600)[0])
    X["x0"] = X["x0"] > X["x0"].median()
    model, own = MultiStateIC(CAV, shared=["x0", "x1"]).fit(X, y), X["x0"].to_numpy()
    table = stats.observed_expected(model, X[own], y[own], [2])
    assert_allclose(table["observed"], table["expected"], atol=0.05)


def test_a_first_state_in_which_nobody_starts_draws_a_warning():
    table = four_states(200)[0]
    _, y = read(table.assign(state=table["state"].replace({1: 2, 2: 1})), covariates=[], initial=2)
    with pytest.warns(UserWarning, match="Every subject starts in state 2"):
        MultiStateIC([(2, 1), (1, 2), (1, 3), (3, 1), (2, 4), (1, 4), (3, 4)]).fit(None, y)


def test_deaths_long_after_the_visits_need_the_survivors_time():
    table = four_states(600)[0]
    alive = table[~table["id"].duplicated(keep="last") & (table["state"] != 4)]
    table = table[(table["time"] < 2) | (table["state"] == 4)]
    with pytest.warns(UserWarning, match="add a last row with a missing state"):
        read(table)
    ends = alive[alive["time"] >= 2].assign(state=np.nan)
    assert len(read(pd.concat([table, ends]))[1]) == 600


@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize("kind", [MultiStateIC, IllnessDeathSieve])
def test_only_the_rows_that_rest_on_an_undetermined_effect_lose_their_limits(kind, is_reference):
    X, y = make_illness_death(600, random_state=0)
    survived = np.isfinite(y["right"]) & ~y["death"] & (y["time"] > y["right"])
    is_rare = survived & (survived.cumsum() <= 10)  # none of them dies once ill
    X = pd.DataFrame({"level": 1.0 * (is_rare != is_reference)})
    common, rare = X[~is_rare][:1], X[is_rare][:1]
    move = (1, 2) if kind is MultiStateIC else "12"
    others = [(0, 1), (0, 2)] if kind is MultiStateIC else ["01", "02"]
    model = kind(baseline="weibull", transitions={key: [] for key in others})
    with pytest.warns(ConvergenceWarning, match="no finite estimate"):
        model.fit(X, y)
    with pytest.warns(UserWarning, match=re.escape(f"rate of {move!r} rests on the effect of")):
        model.predict_state_probabilities(rare, [1], level=0.95)

    written = np.ravel(model.predict_restricted_mean_times(common, [1], level=0.95))[1::3]
    table = stats.predict_table(model, common, "value", [1], values={1: 1}, level=0.95)
    assert_allclose(table[["estimate", "lower", "upper"]].to_numpy()[0], written, rtol=0.02)
