"""Assumed models and power, against closed forms."""

import math
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy.linalg import expm
from scipy.stats import norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import icsurv
from icsurv import MultiStateIC, stats
from icsurv.exceptions import ConvergenceWarning, ExtrapolationWarning, InferenceWarning
from icsurv.simulation import assume, power, simulate
from tests.simulation.cases import fitted

ARMS = pd.DataFrame({"arm": [0, 1] * 100})
ONSET = ("well", "ill")
ILLNESS = {ONSET: 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.4}


def trial(rates, ratio=0.6, X=ARMS, **options):
    exact = ["dead"] * any("dead" in pair for pair in rates)
    ratios = {ONSET: {"arm": ratio}}
    return assume(MultiStateIC(**options), X, rates=rates, hazard_ratios=ratios, exact=exact)


def test_constant_rates_give_the_matrix_exponential():
    X = pd.DataFrame({"age": [50, 70], "stage": ["I", "II"], "site": ["a", "b"]})
    ratios = {(0, 1): {"age": 1.02, "stage": 2}, (1, 0): {"stage=II": 0.5}}
    estimator, rates = MultiStateIC(strata="site"), {(0, 1): 0.1, (1, 0): 0.3, (1, 2): 0.2}
    model = assume(estimator, X, rates=rates, hazard_ratios=ratios)
    up = 0.1 * 1.02**70 * 2
    Q = np.array([[-up, up, 0], [0.15, -0.35, 0.2], [0, 0, 0]])
    found = model.predict_state_probabilities(X, [3, 300])[1]
    np.testing.assert_allclose(found, [expm(3 * Q)[0], expm(300 * Q)[0]], atol=1e-9)
    lifetime = model.predict_lifetime(X).loc[(1, "life_expectancy"), "estimate"]
    assert lifetime == pytest.approx(np.linalg.solve(-Q[:2, :2], np.ones(2))[0])
    assert vars(estimator) == vars(MultiStateIC(strata="site"))


@pytest.mark.parametrize("unit", [1, 365.25])
@pytest.mark.parametrize(
    ("rate", "cumulative"),
    [
        (lambda t: 0.5 * t**-0.5, np.sqrt),
        (lambda t: 0.01 * math.exp(0.5 * t), lambda t: 0.02 * np.expm1(0.5 * t)),
        (lambda t: 0.1 if t < 2 else 0.6, lambda t: np.maximum(0.1 * t, 0.6 * t - 1)),
        (lambda t: np.exp(-t), lambda t: -np.expm1(-t)),
    ],
)
def test_a_function_is_followed_in_any_unit(rate, cumulative, unit):
    model = trial({ONSET: lambda time: rate(time / unit) / unit}, 0.5)
    times = np.geomspace(0.01, 10, 40)
    found = model.predict_survival_function(ARMS[:2], times=times * unit)
    np.testing.assert_allclose(found, np.exp(-np.outer([1, 0.5], cumulative(times))), atol=3e-4)


def test_a_function_that_ends_draws_a_warning_past_its_end():
    model = trial({ONSET: lambda time: 0.1 * time if time < 3 else np.nan})
    simulate(model, ARMS, [3])
    with pytest.warns(ExtrapolationWarning, match="past the last"):
        simulate(model, ARMS, [4])


def test_no_state_has_exact_times_unless_it_is_named():
    model = assume(MultiStateIC(), ARMS, rates=ILLNESS)
    table = simulate(model, ARMS, [1, 2, 3], random_state=0)
    assert (table["state"] == "dead").any()
    assert not (table["time"] % 1).any()
    with pytest.raises(ValueError, match="A state in exact must be"):
        assume(MultiStateIC(), None, rates=ILLNESS, exact="died")


def test_an_assumed_model_is_stored_plainly_and_has_no_limits():
    model = trial(ILLNESS | {ONSET: lambda time: 0.2 * time})
    stored = pickle.dumps(model)
    assert not [own for _, own, _ in pickletools.genops(stored) if "icsurv._" in str(own)]
    model = pickle.loads(stored)
    table = simulate(model, ARMS, [1, 2, 3, 4], random_state=0)
    assert ((table["time"] % 1 > 0) == (table["state"] == "dead")).all()
    for ask in (
        lambda: model.predict_state_probabilities(ARMS, [1], level=0.95),
        lambda: stats.predict_table(model, ARMS, "risk", [1], level=0.95),
        lambda: stats.draw(model, 2),
    ):
        with pytest.raises(ValueError, match="rates were assumed"):
            ask()
    X, y = icsurv.MultiStateSurv.from_visits(
        table, subject="subject", time="time", state="state", exact="dead", covariates=["arm"]
    )
    assert len(stats.parameters(model.fit(X, y))[0]) == 6


@pytest.mark.parametrize(
    ("estimator", "given", "message"),
    [
        (icsurv.CoxPHIC(), {}, "Use one of MultiStateIC"),
        (MultiStateIC(frailty="gamma"), {}, "Leave out frailty"),
        (MultiStateIC(misclassification={ONSET: None}), {}, "no data to estimate"),
        (MultiStateIC([*ILLNESS, ("ill", "well")]), {}, "rates lacks"),
        (MultiStateIC([ONSET]), {}, "Unknown transition"),
        (MultiStateIC(), {"rates": {ONSET: -1}}, "must be a number"),
        (MultiStateIC(), {"rates": {ONSET: 0}}, "All the rates are 0"),
        (MultiStateIC(), {"rates": {ONSET: lambda t: 1 - t}}, "at least 0"),
        (MultiStateIC(), {"hazard_ratios": {ONSET: 2}}, "must be a dictionary"),
        (MultiStateIC(), {"hazard_ratios": {ONSET: {"age": 2}}}, "age"),
        (MultiStateIC(), {"hazard_ratios": {ONSET: {"arm": 0}}}, "must be a number"),
        (MultiStateIC(shared=["arm"]), {}, "is shared by"),
        (MultiStateIC(transitions={ONSET: []}), {}, "leaves that column off"),
        (MultiStateIC(time_effects={"arm": [1]}), {}, "several effects"),
    ],
)
def test_unclear_assumptions_are_refused(estimator, given, message):
    usual = {"rates": ILLNESS, "hazard_ratios": {ONSET: {"arm": 0.5}}}
    with pytest.raises(ValueError, match=message):
        assume(estimator, ARMS, **usual | given)


def test_power_agrees_with_the_closed_form_for_one_visit():
    """Each arm's log hazard is the complementary log-log of a binomial share."""
    hazard, n = 0.7 * np.array([1, 0.6]), 100
    error = np.sqrt((np.expm1(hazard) / hazard**2).sum() / 100)
    analysis = icsurv.ParametricIC(distribution="exponential")
    found = power(
        trial({ONSET: 0.7}), ARMS, [1], estimator=analysis, n_replicates=n, random_state=0
    )
    found = found.loc["arm"]
    assert abs(found["power"] - norm.cdf(-np.log(0.6) / error - 1.96)) < 4 * 0.5 / np.sqrt(n)
    assert found["sd"] == pytest.approx(error, rel=4 / np.sqrt(2 * n))
    assert found["mean_standard_error"] == pytest.approx(error, rel=0.02)
    # A time ratio is not the hazard ratio that was assumed.
    assert found[["bias", "coverage"]].isna().all()


@pytest.mark.parametrize(
    ("rates", "estimator"),
    [
        ({ONSET: 0.5}, None),
        ({ONSET: 0.5}, icsurv.CoxPHIC(baseline="sieve")),
        (ILLNESS, icsurv.IllnessDeathSieve(knots=[])),
        (ILLNESS, MultiStateIC()),
    ],
)
def test_each_analysis_is_held_to_the_right_truth(rates, estimator):
    X = ARMS.set_axis(np.arange(200)[::-1])

    def visits(rng):
        return np.where(rng.exponential(8, (200, 1)) > [1, 2, 3], [1, 2, 3], np.nan)

    model = trial(rates, 0.3)
    table = power(model, X, visits, estimator=estimator, n_replicates=6, random_state=0)
    assert (table["bias"].abs() < 4 * table["mean_standard_error"] / np.sqrt(6)).all()
    assert table["power"].iloc[0] > 0.7
    assert table["coverage"].min() > 0.6


@pytest.mark.parametrize("naive", [icsurv.CoxPHIC(baseline="sieve"), MultiStateIC()])
def test_power_shows_the_bias_of_ignoring_test_errors(naive):
    model = trial({ONSET: 0.2}, 0.3, misclassification={ONSET: 0.15})
    table = power(model, ARMS, [1, 2, 3], estimator=naive, n_replicates=5, random_state=0)
    assert table["bias"].item() > 0.4


@pytest.mark.parametrize("name", ["pipeline", "search", "frail repeats", "prompted", "cure"])
def test_a_fit_serves_power(name):
    model, X, times = fitted(name)
    table = power(model, X, times, n_replicates=3, random_state=0)
    assert table.index.equals(icsurv.unwrap(model)[0].summary().index)
    assert (table["bias"].abs() < 4 * table["mean_standard_error"] / np.sqrt(3)).all()


def test_power_depends_on_the_seed_alone():
    given = {"model": trial({ONSET: 0.5}), "X": ARMS, "visits": [1], "n_replicates": 4}
    table = power(**given, random_state=0)
    with parallel_config("threading"):
        pd.testing.assert_frame_equal(table, power(**given, random_state=0, n_jobs=2))
    scaled = power(
        **given, random_state=0, estimator=make_pipeline(StandardScaler(), MultiStateIC())
    )
    assert scaled["sd"].item() == pytest.approx(table["sd"].item() / 2, rel=1e-4)
    assert scaled["bias"].isna().all()


def test_failed_fits_count_against_the_power():
    with pytest.warns(ConvergenceWarning, match="of the fits failed"):
        table = power(trial({ONSET: 0.2}), ARMS[:12], [1], n_replicates=10, random_state=0)
    assert 0.3 < table["failed"].item() <= 1 - table["power"].item()
    assert table["mean_standard_error"].item() < 3


def test_power_says_when_it_takes_events_as_independent():
    model, X, times = fitted("repeats")
    with pytest.warns(InferenceWarning, match="simulated as independent"):
        power(model, X, times, estimator=icsurv.PanelCountMean(cluster="id"), n_replicates=2)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (icsurv.CoxPHIC(), "needs two states"),
        (icsurv.PanelCountMean(), "cannot analyse"),
        (icsurv.GradientBoostingIC(), "no standard errors"),
        (MultiStateIC(variance=None), "needs an analysis with standard errors"),
        (MultiStateIC(strata="site"), "failed in every replicate"),
    ],
)
def test_an_unsuitable_analysis_is_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        power(trial(ILLNESS), ARMS, [1], estimator=estimator, n_replicates=2)


def test_subjects_may_enter_at_their_own_times_and_in_any_state():
    """With constant rates, a study that starts later is the same study."""
    model, ages = trial({ONSET: 0.3, ONSET[::-1]: 0.2}), np.linspace(30, 70, len(ARMS))
    options = {"n_replicates": 3, "random_state": 0, "state": "ill"}
    visits = ages[:, None] + [1, 2, 3]
    late = power(model, ARMS, visits, start=ages, **options)
    pd.testing.assert_frame_equal(late, power(model, ARMS, [1, 2, 3], **options), rtol=1e-4)
    well = power(model, ARMS, [1, 2, 3], **options | {"state": "well"})
    assert well["mean_standard_error"].iloc[0] < late["mean_standard_error"].iloc[0]
    with pytest.warns(match="begin at very different times"):
        power(model, ARMS, visits, **options)


def test_an_assumed_model_starts_where_nothing_leads():
    rates = {("lapsed", "gone"): 0.3, ("active", "lapsed"): 0.2}
    assert assume(MultiStateIC(), None, rates=rates).states_ == ["active", "lapsed", "gone"]
