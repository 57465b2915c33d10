"""`predict_table` means the same in every model, and agrees with plain calculations."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.special import ndtri

import icsurv
from icsurv import stats
from icsurv._support.wrappers import unwrap
from icsurv.datasets import load_breast_cosmesis, make_illness_death
from icsurv.stats import predict_table
from oracles.designs import shared
from oracles.mixtures import spells
from oracles.plain_states import CAV
from tests.stats.fits import FITS, fitted

pytestmark = pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
STATES = ["illness", "reset", "states", "frail states", "hidden"]
EVENTS = [name for name in FITS if name not in [*STATES, "counts"]]
LIMITS = ["estimate", "lower", "upper"]


def numbers(model, X, *arguments, **options):
    return predict_table(model, X, *arguments, **options)["estimate"].to_numpy()


@pytest.fixture(scope="module")
def cav():
    reference = json.loads(shared("reference/rates_and_values.json").read_text())
    table = pd.read_csv(shared("data/cav.csv"))
    _, y = icsurv.MultiStateSurv.from_visits(
        table, subject="id", time="time", state="state", exact=4
    )
    return icsurv.MultiStateIC(CAV).fit(None, y), reference["msm_cav_summaries"]


def assert_matches(model, function, wanted):
    table = stats.limits(model, function)
    assert_allclose(table["estimate"], np.ravel(wanted["estimate"]), rtol=1e-4, atol=1e-9)
    assert_allclose(table["standard_error"], np.ravel(wanted["se"]), rtol=1e-3, atol=1e-6)


def test_msm_parameters(cav):
    values, covariance = stats.parameters(cav[0])
    assert_allclose(values, cav[1]["parameters"]["estimate"], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(covariance)), cav[1]["parameters"]["se"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "times", "discount"),
    [
        ("totlos_10", [0, 10], 0),
        ("totlos_10_discount_0.035", [0, 10], 0.035),
        ("totlos_2_to_10_discount_0.035", [2, 10], 0.035),
        ("totlos_inf", [0, np.inf], 0),
        # msm ignores the discount at infinity. The reference holds the right values.
        ("totlos_inf_discount_0.035", [0, np.inf], 0.035),
        ("envisits_10", [0, 10], 0),
        ("envisits_10_discount_0.035", [0, 10], 0.035),
        ("envisits_inf", [0, np.inf], 0),
    ],
)
def test_msm_lengths_of_stay_and_numbers_of_visits(cav, name, times, discount):
    wanted = cav[1]["predictions"][name]
    amounts = [
        {k: 1} if name.startswith("totlos") else {move: 1 for move in CAV if move[1] == k}
        for k in range(1, 1 + len(wanted["estimate"][0]))
    ]

    def function(fit):
        options = {"state": [1, 2, 3], "discount": discount}
        totals = [numbers(fit, None, "value", times, values=own, **options) for own in amounts]
        return np.diff(np.reshape(totals, (-1, 3, 2)))[..., 0].T

    assert_matches(cav[0], function, wanted)


def test_msm_first_passages_next_states_and_ratios(cav):
    model, wanted = cav[0], cav[1]["predictions"]

    def passage(endpoint, state):
        return lambda fit: predict_table(
            fit, None, "restricted_mean", [np.inf], endpoint=endpoint, state=state
        )

    def rates(fit):
        return predict_table(fit, None, "hazard", [1]).set_index("transition")["estimate"].to_dict()

    def next_states(fit):
        q = np.array([[rates(fit).get((a, b), 0) for b in (1, 2, 3, 4)] for a in (1, 2, 3)])
        return q / q.sum(axis=1, keepdims=True)

    assert_matches(model, passage(4, [1, 2, 3]), wanted["efpt_to_4_from_1_2_3"])
    assert_matches(model, passage([3, 4], [1, 2]), wanted["efpt_to_3_or_4_from_1_2"])
    assert_matches(model, next_states, wanted["pnext"])
    assert_matches(
        model, lambda fit: rates(fit)[2, 1] / rates(fit)[2, 3], wanted["qratio_21_over_23"]
    )


def test_both_models_of_states_give_one_table():
    X, y = make_illness_death(400, random_state=3)
    fits = icsurv.IllnessDeathSieve(knots=[]).fit(X, y), icsurv.MultiStateIC().fit(X, y)
    rows = X[:2].set_axis(["ann", "bo"])
    for quantity in ["survival", "risk", "hazard", "state", "incidence", "restricted_mean", "mean"]:
        own, general = (predict_table(fit, rows, quantity, [0.5, 1], level=0.9) for fit in fits)
        pd.testing.assert_frame_equal(own, general, rtol=1e-4)
    assert list(own.columns) == ["row", "time", "transition", *LIMITS]
    assert own.iloc[-1, :3].tolist() == ["bo", 1, (1, 2)]
    late = 1.01 * y["time"][:40, None]
    own, general = (predict_table(fit, X[:40], "state", late, history=y[:40]) for fit in fits)
    pd.testing.assert_frame_equal(own, general, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("name", [*EVENTS, *STATES])
def test_an_average_of_one_row_by_differences_is_that_row_by_its_gradients(name):
    model, X, _, times = fitted(name)
    endpoint = {"endpoint": 1} if name in ("frail states", "hidden") else {}
    asked = [("risk", endpoint), ("restricted_mean", {"start": times[0] / 2})]
    for quantity, options in asked + [("mean", {}), ("incidence", {})] * (name in STATES):
        plain, mean = (
            predict_table(model, X[:1], quantity, times, level=0.9, average=average, **options)
            for average in (False, True)
        )
        assert_allclose(mean["estimate"], plain["estimate"], rtol=1e-6)
        # One event's own limits for a risk are on another scale.
        close = 0.1 if quantity == "risk" and name in EVENTS else 3e-3
        assert_allclose(mean["upper"] - mean["lower"], plain["upper"] - plain["lower"], close, 1e-7)


@pytest.mark.parametrize("name", FITS)
def test_discounted_values_are_integrals_of_the_curves(name):
    model, X, _, times = fitted(name)
    X, start, stop = X[:2], times[0] / 2, times[1]
    grid, rate = np.linspace(start, stop, 401), 2 / stop
    options = {"start": start} | ({"state": 0} if name in STATES else {})
    moves = predict_table(model, X, "mean", grid, **options)
    labels = moves["transition"].unique() if name in STATES else [("event-free", "event")]
    means = moves["estimate"].to_numpy().reshape(2, len(grid), -1)
    worth = np.exp(-rate * ((grid[1:] + grid[:-1]) / 2 - start))
    wanted = np.einsum("itk,t,k->i", np.diff(means, axis=1), worth, 1.0 + np.arange(len(labels)))
    values = {move: 1 + k for k, move in enumerate(labels)}
    found = numbers(model, X, "value", [stop], values=values, discount=rate, **options)
    assert_allclose(found, wanted, rtol=1e-4)
    if name != "counts":
        chances = predict_table(model, X, "state", grid, **options)
        values = {label: k - 0.5 for k, label in enumerate(chances["state"].unique())}
        flow = chances["estimate"].to_numpy().reshape(2, len(grid), -1) @ list(values.values())
        found = numbers(model, X, "value", [stop], values=values, discount=rate, **options)
        assert_allclose(
            found, simpson(flow * np.exp(-rate * (grid - start)), x=grid), atol=1e-4 * stop
        )


def test_rows_may_have_their_own_states_times_and_weights():
    model, X, _, _ = fitted("illness")
    X, start, state = X[:3], np.array([0.1, 0.3, 0.2]), [0, 1, 0]
    times = start[:, None] + [0.2, 0.5]
    each = [
        model.predict_state_probabilities(X[k : k + 1], times[k], start=start[k], state=state[k])[0]
        for k in range(3)
    ]
    assert_allclose(numbers(model, X, "state", times, start=start, state=state), np.ravel(each))
    mean = predict_table(
        model, X, "state", times, start=start, state=state, average=True, sample_weight=[1, 0, 3]
    )
    assert_allclose(mean["estimate"], np.average(each, axis=0, weights=[1, 0, 3]).ravel())
    assert_allclose(mean["time"].unique(), [0.375, 0.675])
    well, ill = (numbers(model, X, "risk", [1], start=0.3, state=own) for own in (0, 1))
    mixed = numbers(model, X, "risk", [1], start=0.3, state={0: 0.8, 1: 0.2})
    assert_allclose(mixed, 0.8 * well + 0.2 * ill)


def test_an_average_of_repeated_events_counts_each_subject_once():
    X, y = spells(np.random.default_rng(0), 60)[:2]
    model = icsurv.CoxPHIC(cluster="id", baseline="sieve").fit(X, y)
    subjects = X.drop_duplicates("id")
    assert len(subjects) < len(X)
    assert_allclose(
        numbers(model, X, "mean", [2], average=True), numbers(model, subjects, "mean", [2]).mean()
    )


def test_a_history_of_repeated_events_gives_one_row_for_each_subject():
    X, y = spells(np.random.default_rng(0), 60)[:2]
    model = icsurv.CoxPHIC(cluster="id", baseline="sieve").fit(X, y)
    subjects, ends = (
        X.drop_duplicates("id", keep="last"),
        pd.Series(y["left"]).groupby(X["id"].to_numpy()).max(),
    )
    horizon = [ends.max() + 1]
    table = predict_table(model, X, "mean", horizon, history=y)
    assert list(table["row"]) == list(subjects.index)
    assert_allclose(
        table["estimate"], numbers(model, subjects, "mean", horizon, start=ends.to_numpy())
    )
    assert_allclose(
        numbers(model, X, "mean", horizon, history=y, average=True), table["estimate"].mean()
    )


def test_lifetime_moves_are_the_share_that_is_not_cured_and_counts_have_no_end():
    model, X, _, _ = fitted("cure")
    assert_allclose(
        numbers(model, X[:3], "mean", [np.inf]), 1 - model.predict_cure_probability(X[:3])
    )
    model, X, _, _ = fitted("counts")
    assert np.isinf(numbers(model, X[:1], "mean", [np.inf])).all()


def test_a_steps_discounted_time_events_and_survivors_add_up_to_one():
    model = icsurv.Turnbull().fit(*load_breast_cosmesis())
    values = {"event-free": 0.1, ("event-free", "event"): 1}
    spent = numbers(model, None, "value", [20.5, 20.6], values=values, discount=0.1)
    survival = np.diff(model.predict_restricted_mean_times(None, [20.5, 20.6])).item() / 0.1
    assert_allclose(spent.mean() + np.exp(-2.055) * survival, 1, rtol=1e-5)


def test_histories_that_the_fit_cannot_place_are_refused():
    names = {"subject": "id", "time": "time", "state": "state"}
    late = icsurv.MultiStateSurv.from_visits(
        pd.DataFrame({"id": 0, "time": [2, 3], "state": 1}), **names
    )[1]
    model, X, y, _ = fitted("frail states")
    with pytest.raises(ValueError, match="do not start at 0"):
        predict_table(model, X[:1], "state", [9], history=late)
    with pytest.raises(ValueError, match="different orders"):
        predict_table(model, X[5:9][::-1], "state", [9], history=y[5:9])
    visits = pd.DataFrame({"id": np.arange(40).repeat(2), "time": [1, 2] * 40})
    visits["state"] = 1 * (visits["id"] % 4 < visits["time"])
    y = icsurv.MultiStateSurv.from_visits(visits, **names, initial=0)[1]
    model = icsurv.MultiStateIC([(0, 1)], misclassification={(0, 1): 0.02}).fit(None, y)
    with pytest.raises(ValueError, match="Build the history with initial"):
        predict_table(model, None, "state", [9], history=late)


def test_states_in_another_order_than_the_rows_are_refused():
    model, X, _, _ = fitted("states")
    with pytest.raises(ValueError, match="different orders"):
        predict_table(model, X[5:8], "state", [1], state=pd.Series([0, 1, 1], X.index[5:8])[::-1])


def test_a_populations_quantile_is_that_of_its_mean_survival():
    model, X, _, _ = fitted("smooth")
    table = predict_table(model, X, "quantile", q=[0.3, 0.5], average=True, level=0.9)
    assert_allclose(numbers(model, X, "risk", table["estimate"], average=True), table["q"])
    risks = predict_table(model, X, "risk", table["lower"], average=True, level=0.9)
    assert_allclose(risks["upper"], table["q"], atol=0.01)


def test_a_history_of_counts_updates_a_gamma_frailty_as_bayes_does():
    model, X, y, _ = fitted("counts")
    ends = np.array([own[-1] for own in y["times"][:5]])
    counts = np.array([own[-1] for own in y["counts"][:5]])
    before, after = (
        np.diag(model.predict_mean_function(X[:5], times=own)) for own in (ends, ends + 1)
    )
    shape = 1 / model.frailty_variance_
    found = numbers(model, X[:5], "mean", ends[:, None] + 1, history=y[:5])
    assert_allclose(found, (after - before) * (shape + counts) / (shape + before), rtol=1e-5)


def chance_by_likelihoods(model, X, longer, y):
    """That of the further findings in a longer history, up to the mixing in `score`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(model._score_rule_, "mixing", 1e-300)
        return np.exp(len(y) * (model.score(X, longer) - model.score(X, y)))


@pytest.mark.parametrize("name", ["illness", "reset"])
@pytest.mark.parametrize("right", [0.5, np.inf])
def test_survival_after_a_history_is_a_ratio_of_likelihoods(name, right):
    model, X = fitted(name)[0], fitted(name)[1][:1]
    y, longer = (
        icsurv.IllnessDeathSurv.from_arrays([0.1], [right], [time], [False]) for time in (0.6, 1.1)
    )
    found = numbers(model, X, "survival", [1.1], history=y)
    assert_allclose(found, chance_by_likelihoods(model, X, longer, y), rtol=1e-3)


@pytest.mark.parametrize("name", ["hidden", "frail states"])
def test_states_after_a_history_are_ratios_of_likelihoods(name):
    model = fitted(name)[0]
    table = pd.DataFrame({"id": 0, "time": range(6), "state": [0, 1, 0, 1, 0, 1], "z": 0.5})
    table["sure"] = table["time"] == 5
    (X, y), (_, longer) = (
        icsurv.MultiStateSurv.from_visits(
            own, subject="id", time="time", state="state", covariates="z", certain="sure"
        )
        for own in (table[:-1], table)
    )
    found = numbers(model, X, "state", [5], history=y)[1]
    assert_allclose(found, chance_by_likelihoods(model, X, longer, y), rtol=1e-5)


def test_a_relatives_history_tells_of_a_shared_frailty():
    model = fitted("frailty")[0]
    X = pd.DataFrame({"x": [0.0, 0.0], "family": 1})
    y, longer = (icsurv.IntervalSurv.from_arrays([end, 0.2], [np.inf, 0.6]) for end in (0.5, 1.5))
    found = numbers(model, X, "survival", [1.5], history=y)
    assert_allclose(found, [chance_by_likelihoods(model, X, longer, y), 0], rtol=1e-5)


@pytest.mark.parametrize("name", ["smooth", "weibull", "states"])
def test_a_band_holds_for_its_share_of_the_draws(name):
    model, X, _, times = fitted(name)
    grid = np.linspace(times[0], 2 * times[1], 12)
    pointwise, band = (
        predict_table(model, X[:1], "survival", grid, level=0.8, simultaneous=own)
        for own in (False, True)
    )
    assert (band["lower"] < pointwise["lower"]).all()
    draws = np.array(
        [numbers(fit, X[:1], "survival", grid) for fit in stats.draw(model, 500, random_state=0)]
    )
    inside = (draws > band["lower"].to_numpy()) & (draws < band["upper"].to_numpy())
    assert abs(inside.all(axis=1).mean() - 0.8) < 0.06


def test_simultaneous_limits_of_independent_estimates_are_sidaks():
    _, y = make_illness_death(400, censoring="right", random_state=3)
    table = stats.limits(
        icsurv.MultiStateIC().fit(None, y), lambda fit: stats.parameters(fit)[0], simultaneous=True
    )
    reach = (table["upper"] - table["estimate"]) / table["standard_error"]
    assert_allclose(reach, ndtri((1 + 0.95 ** (1 / 3)) / 2), rtol=0.01)


def test_a_step_predicts_values_and_refuses_their_limits():
    X, y = load_breast_cosmesis()
    model, values = icsurv.CoxPHIC().fit(X, y), {"event-free": 1}
    assert_allclose(
        numbers(model, X[:1], "value", [30], values=values),
        model.predict_restricted_mean_times(X[:1], [30])[0],
    )
    with pytest.raises(ValueError, match="baseline='smooth'"):
        predict_table(model, X, "value", [30], values=values, level=0.9)
    with pytest.raises(ValueError, match="no simultaneous bands"):
        predict_table(icsurv.Turnbull().fit(X, y), None, "risk", [30], level=0.9, simultaneous=True)


@pytest.mark.parametrize(
    ("name", "quantity", "options", "message"),
    [
        ("counts", "survival", {}, "have no 'survival'"),
        ("sieve", "risk", {"discount": 0.03}, "takes no discount"),
        ("sieve", "risk", {"endpoint": 1}, "only one kind of event"),
        ("sieve", "value", {"values": {"well": 1}}, "states 'event-free'"),
        ("sieve", "risk", {"sample_weight": [1, 2]}, "average=True"),
        ("sieve", "risk", {"simultaneous": True}, "needs a level"),
        ("states", "hazard", {"average": True}, "cumulative_hazard"),
        ("states", "state", {"state": [0.5, 0.5]}, "dictionary by state"),
        ("states", "state", {"state": {0: 0.5}}, "add up to 1"),
        ("states", "state", {"state": [0, 1], "start": 2}, "before start"),
        ("states", "value", {"values": {(2, 1): 1}}, "has the key"),
    ],
)
def test_questions_without_an_answer_are_refused(name, quantity, options, message):
    model, X, _, _ = fitted(name)
    with pytest.raises(ValueError, match=message):
        predict_table(model, X[:2], quantity, [1], **options)


STORED = sorted((Path(__file__).parents[1] / "stored").glob("*.pkl"))


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.IcsurvWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_fits_give_tables_or_name_what_they_lack(path):
    saved = pickle.loads(path.read_bytes())
    for model, _ in saved["fitted"]:
        X = pd.DataFrame(saved["X"])[:2] if getattr(model, "n_features_in_", 0) else None
        each = numbers(model, X, "mean", [1]).reshape(1 if X is None else 2, -1)
        assert_allclose(numbers(model, X, "mean", [1], average=True), each.mean(axis=0), atol=1e-12)
        if isinstance(reason := unwrap(model)[0]._record(), str):
            assert any(
                word in reason for word in ("step", "lasso", "it again", "trees", "imput")
            ), reason
        else:
            copy = stats.with_parameters(model, stats.parameters(model)[0])
            assert_allclose(numbers(copy, X, "mean", [1]), each.ravel(), rtol=1e-8)


def test_a_contrast_has_risks_and_their_ratio():
    X, y = load_breast_cosmesis()
    model = icsurv.CoxPHIC(baseline="smooth").fit(X, y)
    table = stats.marginal_contrast(model, X, "chemotherapy", times=[24], measure="risk")
    arms = X.drop_duplicates().sort_values("chemotherapy")
    assert_allclose(table["estimate"], numbers(model, arms, "risk", [24]))
    logs = stats.limits(model, lambda fit: np.diff(np.log(numbers(fit, arms, "risk", [24]))))
    assert_allclose(table.iloc[1, -3:], np.exp(logs[LIMITS].iloc[0]), rtol=1e-4)

    model, X, _, _ = fitted("reset")
    table = stats.marginal_contrast(model, X, "site", times=[1], measure="risk", state=1)
    incidence = model.predict_cumulative_incidence(X.assign(site=0), [1])
    assert_allclose(table["estimate"].iloc[0], incidence[:, 0, 0].mean())


def test_a_pvalue_also_answers_to_p_value():
    X, y = load_breast_cosmesis()
    model = icsurv.CoxPHIC().fit(X, y)
    result = stats.wald_test(model, "chemotherapy")
    assert result.p_value == result.pvalue
    for table in (
        stats.proportional_hazards_test(model, X, y),
        stats.compare_rows(model, X[:1], X[-1:]),
        stats.profile_intervals(model, X, y),
    ):
        assert table["p_value"].equals(table["pvalue"])
        assert table.p_value.equals(table.pvalue)
        assert "p_value" not in table.columns
