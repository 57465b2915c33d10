"""Weibull and Gompertz baselines in the models with one curve for each subject."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from sklearn.base import clone

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxnetIC,
    CoxPHIC,
    GradientBoostingIC,
    IntervalSurv,
    PanelCountMean,
    ParametricIC,
    Trajectory,
    TransformationIC,
    stats,
)
from icsurv.datasets import load_breast_cosmesis, make_panel_counts
from icsurv.exceptions import IcsurvWarning
from oracles.counts_and_death import PlainJoint, Trial
from oracles.mixtures import clustered
from oracles.verdicts import judge

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last observed time")

KINDS = ["weibull", "gompertz"]


def gompertz_sample(n, shape=0.3, seed=0):
    """With the hazard 0.2 exp(shape t + z / 2), exact times, intervals and late entries."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"z": rng.normal(size=n), "b": rng.integers(2, size=n)})
    entry = np.where(rng.random(n) < 0.3, rng.random(n), 0)
    growth = np.exp(shape * entry) + shape * rng.exponential(size=n) / np.exp(X["z"] / 2) / 0.2
    time = np.where(growth > 0, np.log(growth.clip(1e-300)) / shape, np.inf)
    phase, is_exact = entry + rng.random(n), rng.random(n) < 0.3
    right = np.where(is_exact, time, phase + np.ceil(time - phase))
    left = np.where(is_exact, time, np.maximum(right - 1, entry))
    is_late = time > phase + 5
    left, right = np.where(is_late, phase + 5, left), np.where(is_late, np.inf, right)
    return X, IntervalSurv.from_arrays(left, right, entry)


def moved(y, factor=1.0, shift=0.0):
    return IntervalSurv.from_arrays(
        *(factor * y[end] + shift for end in ("left", "right", "entry"))
    )


def test_gompertz_matches_flexsurv():
    # Against flexsurv 2.3.2, on the version of these data that has 94 women and no exact times.
    X, y = load_breast_cosmesis()
    left, right = y["left"].copy(), y["right"].copy()
    left[np.flatnonzero((left == 18) & (right == 26))[0]], right[(left == 48) & (right == 48)] = (
        19,
        np.inf,
    )
    kept = left < right
    y = IntervalSurv.from_arrays(left[kept], right[kept])
    model = CoxPHIC(baseline="gompertz").fit(X[kept], y)
    assert model.log_likelihood_ == pytest.approx(-144.615725581, abs=1e-5)
    values, covariance = stats.parameters(model)
    assert list(values.index) == ["chemotherapy", "log rate at time 20", "shape"]
    at_zero = np.array([[1, 0, 0], [0, 1, -20], [0, 0, 1]])
    assert_allclose(at_zero @ values, [0.931518635, -4.910221587, 0.038414672], rtol=1e-4)
    errors = np.sqrt(np.diag(at_zero @ covariance @ at_zero.T))
    assert_allclose(errors, [0.286163506, 0.350620112, 0.011621675], rtol=1e-4)
    arms = pd.DataFrame({"chemotherapy": [0, 1]})
    survival = [[0.893716548, 0.747861508, 0.563803835], [0.751843534, 0.478313451, 0.233492569]]
    assert_allclose(model.predict_survival_function(arms, times=[12, 24, 36]), survival, rtol=1e-4)
    assert_allclose(model.predict_quantile(arms)[:, 0], [39.7963665, 23.0398745], rtol=1e-4)
    assert_allclose(model.knots_, [0, 60])
    assert not hasattr(model, "smoothing_")


@pytest.mark.parametrize("case", ["plain", "robust", "frailty", "odds"])
def test_weibull_equals_the_parametric_model(case):
    X, y = gompertz_sample(300)
    options = {"variance": "robust"} if case == "robust" else {}
    if case == "frailty":
        X, y, _ = clustered(50, 4, exact=0.2)
        options = {"cluster": "family", "frailty": "gamma"}
    ours, law = (TransformationIC, "loglogistic") if case == "odds" else (CoxPHIC, "weibull")
    fits = ours(baseline="weibull", **options).fit(X, y), ParametricIC(law, **options).fit(X, y)
    assert fits[0].log_likelihood_ == pytest.approx(fits[1].log_likelihood_, abs=1e-3)
    assert fits[0].score(X, y) == pytest.approx(fits[1].score(X, y), abs=1e-5)
    for name in ("survival_function", "hazard_function", "restricted_mean_times"):
        times = [0.3, 2, 20, np.inf][: 3 + (name[0] == "r" and case == "plain")]
        found = [
            np.array(getattr(f, f"predict_{name}")(X[:3], times=times, level=0.9)) for f in fits
        ]
        assert_allclose(found[0][0], found[1][0], rtol=1e-3, atol=1e-7)
        # The corrections of a sandwich, and for few clusters, depend a little on the parameters.
        if case in ("plain", "odds"):
            assert_allclose(*found, rtol=1e-3, atol=1e-7)
        else:
            assert_allclose(found[0][..., :2], found[1][..., :2], rtol=0.03)


MODELS = [
    CoxPHIC(strata="b", time_effects={"z": [2]}),
    CoxAalenIC(additive="b"),
    TransformationIC(0.5),
    AdditiveHazardsIC(strata="b"),
]


@pytest.mark.filterwarnings("ignore:The fitted hazard is negative")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_written_limits_equal_those_from_copies_with_other_parameters(model, kind):
    X, y = gompertz_sample(300)
    fitted, rows, times = (
        clone(model).set_params(baseline=kind).fit(X, y),
        X[X["z"] > 1][:4],
        [1, 9],
    )
    assert rows["b"].nunique() == 2
    for predict, quantity in [
        (fitted.predict_cumulative_hazard_function, "cumulative_hazard"),
        (fitted.predict_hazard_function, "hazard"),
    ]:
        table = stats.predict_table(fitted, rows, quantity, times, level=0.9)
        written = np.reshape(predict(rows, times=times, level=0.9), (3, -1))
        assert_allclose(table[["estimate", "lower", "upper"]].T, written, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "factor", "shift"),
    [("weibull", 3e7, 0), ("gompertz", 1e-6, 0), ("gompertz", 1, 2000)],
)
def test_neither_the_unit_nor_the_zero_of_time_matters(kind, factor, shift):
    X, y = gompertz_sample(300)
    found = []
    for a, b in [(1, 0), (factor, shift)]:
        model = CoxPHIC(baseline=kind).fit(X, moved(y, a, b))
        means = model.predict_restricted_mean_times(X[:2], [np.inf], start=b, level=0.9)
        medians = model.predict_quantile(X[:2], level=0.9)
        value = model.log_likelihood_ + np.log(a) * (y["left"] == y["right"]).sum()
        found.append([value, *model.coef_, *np.ravel(means) / a, *(np.ravel(medians) - b) / a])
    assert_allclose(*found, rtol=1e-5, atol=1e-5)


def test_a_rising_gompertz_has_the_mean_and_quantiles_of_its_formula():
    y = gompertz_sample(300)[1]
    model = CoxPHIC(baseline="gompertz").fit(None, y)
    level, shape = stats.parameters(model)[0]
    rate = np.exp(level - shape * float(stats.parameters(model)[0].index[0].split()[-1]))
    mean = quad(lambda t: np.exp(-rate * np.expm1(shape * t) / shape), 0, 100)[0]
    assert model.predict_restricted_mean_times(None, [np.inf]).item() == pytest.approx(mean)
    estimate, lower, upper = np.ravel(model.predict_quantile(None, 0.999, level=0.95))
    assert estimate == pytest.approx(np.log1p(np.log(1000) * shape / rate) / shape)
    assert y["left"].max() < lower < estimate < upper < 2 * estimate


def test_a_falling_gompertz_leaves_some_who_never_have_the_event():
    X, y = gompertz_sample(2000, shape=-0.5)
    model, row = CoxPHIC(baseline="gompertz").fit(X, y), 0 * X[:1]
    _, lower, upper = np.ravel(model.predict_survival_function(row, times=[1e9], level=0.99))
    assert lower < np.exp(-0.2 / 0.5) < upper < lower + 0.1
    assert np.isfinite(model.predict_quantile(row, [0.1, 0.5], level=0.9)).sum() >= 3
    assert model.predict_quantile(row).item() == np.inf
    assert model.predict_restricted_mean_times(row, [np.inf]).item() == np.inf


def test_an_additive_hazard_that_turns_negative_past_the_data_stays_at_its_peak():
    X, y = gompertz_sample(500, shape=-0.1)
    with pytest.warns(IcsurvWarning, match="negative"):  # noqa: PT031
        model = AdditiveHazardsIC(baseline="gompertz").fit(X, y)
        rows = pd.DataFrame({"z": [-0.5, -5], "b": 0})
        along = model.predict_cumulative_hazard_function(rows, times=np.geomspace(1, 1e3, 999))
        at_once = model.predict_cumulative_hazard_function(rows, times=[1e3])
    assert along[0, -1] == along[0, -50] > along[0, 300]
    assert_allclose(at_once[:, 0], along[:, -1], rtol=1e-3)


@pytest.mark.parametrize(
    "learner", [CoxnetIC(alphas=[1e-3]), GradientBoostingIC(max_iter=9, early_stopping=False)]
)
def test_a_learner_ends_on_the_formula(learner):
    X, y = gompertz_sample(1000)
    model = clone(learner).set_params(baseline="gompertz").fit(X, y)
    slopes = np.diff(np.log(model.predict_hazard_function(X[:1], times=[1, 11, 21]))) / 10
    assert slopes[0, 0] == pytest.approx(slopes[0, 1])
    assert slopes[0, 0] == pytest.approx(0.3, abs=0.08)


def test_diagnose_checks_the_form_of_the_formula():
    X, y = gompertz_sample(3000, shape=0.6)
    right, wrong = (
        stats.diagnose(CoxPHIC(baseline=kind), X, y).set_index("check").loc["baseline_form"]
        for kind in ("gompertz", "weibull")
    )
    assert not right["flagged"]
    assert wrong["remedy"] == "Use baseline='smooth'."


def test_one_time_of_visit_leaves_the_shape_open():
    X, y = gompertz_sample(200)
    is_found = y["right"] <= 3
    y = IntervalSurv.from_arrays(np.where(is_found, 0, 3), np.where(is_found, 3, np.inf))
    with pytest.warns(IcsurvWarning, match="do not determine the shape"):
        model = CoxPHIC(baseline="weibull").fit(X, y)
    assert_allclose(model.coef_, CoxPHIC().fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("model", [CoxPHIC, AdditiveHazardsIC, CoxnetIC])
def test_events_at_time_zero_are_refused(model):
    X, y = gompertz_sample(50)
    left, right = y["left"].copy(), y["right"].copy()
    left[7] = right[7] = 0
    with pytest.raises(ValueError, match=r"An event is at time 0.*7.*baseline='smooth'"):
        model(baseline="weibull").fit(X, IntervalSurv.from_arrays(left, right))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_along_trajectories_is_the_maximum_of_its_likelihood(kind):
    X, y = gompertz_sample(100)
    X["z"] = [Trajectory([0, 0.5 + k / 40], [z, 0]) for k, z in enumerate(X["z"])]
    assert judge(CoxPHIC(baseline=kind), X, y, None) == "verified"


@pytest.mark.parametrize("method", ["likelihood", "pseudo"])
def test_a_fit_of_counts_is_the_maximum_of_its_likelihood(method):
    X, y = make_panel_counts(100, scenario="regression", random_state=0)
    assert judge(PanelCountMean(baseline="gompertz", method=method), X, y, None) == "verified"


def test_counts_and_deaths_each_have_their_formula():
    X, y = Trial().draw(np.random.default_rng(0), 200, jitter=0.3)
    model = PanelCountMean(baseline="weibull", frailty="gamma").fit(X, y)
    plain = PlainJoint.of(model, X, y).integral(
        "gamma", model.frailty_variance_, model.frailty_power_
    )
    assert model.log_likelihood_ == pytest.approx(plain, abs=2e-3)

    shaped = {"log shape": -0.5, "log shape: death": 0.7, "root of frailty variance": 0}
    model, fine = stats.with_parameters(model, shaped), 8 * np.linspace(0, 1, 2001) ** 3
    table = stats.predict_table(model, X[:1], "mean_until_death", fine)
    mean = np.trapezoid(
        1 - table["risk_of_death"], model.predict_mean_function(X[:1], times=fine)[0]
    )
    at_once = stats.predict_table(model, X[:1], "mean_until_death", [8])["estimate"].item()
    assert at_once == pytest.approx(mean, rel=1e-4)


def test_a_mean_says_how_much_of_it_is_extrapolated():
    X, y = load_breast_cosmesis()
    model = CoxPHIC(baseline="weibull").fit(X, y)
    with pytest.warns(IcsurvWarning, match="past the data") as caught:
        seen, whole = model.predict_restricted_mean_times(X[:1], [60, np.inf])[0]
    assert f"Up to {1 - seen / whole:.0%} of a mean" in str(caught[0].message)
