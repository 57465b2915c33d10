"""Every capability, on every estimator that docs/capabilities.md claims it for.

Where its tables do not, the estimator must refuse it by name.
"""

import re
from functools import partial
from inspect import isclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone

import icsurv
from icsurv import Trajectory, stats
from icsurv._estimators.one_event import forecast_of
from icsurv._estimators.protocol import Can, Outcome
from icsurv._inference.sandwich import Units
from oracles.cohorts import build, cohort, curves, default
from oracles.corrections import as_if_many_clusters

pytestmark = pytest.mark.filterwarnings("ignore:The fitted hazard is negative")

TIMES = [0.5, 1.5]
OF_STATES = {"IllnessDeathSieve": "overall", "MultiStateIC": 2}


def factors(name):
    X, y = cohort(name)
    model = build(name).fit(X[["arm", "z", "site"]], y)
    dummies = pd.get_dummies(X[["arm", "z", "site"]], prefix_sep="=", drop_first=True)
    dummies = dummies[["arm=low", "arm=high", "z", "site=south"]]
    plain = build(name).fit(dummies, y)
    assert_allclose(
        curves(model, X[["arm", "z", "site"]][:3], TIMES), curves(plain, dummies[:3], TIMES)
    )
    pd.testing.assert_frame_equal(model.summary(), plain.summary())
    assert stats.wald_test(model, "arm") == stats.wald_test(plain, ["arm=low", "arm=high"])


def strata(name):
    """Without covariates the strata are separate fits, and two copies of the data are one."""
    X, y = cohort(name)
    model = build(name, strata="site").fit(X[["site"]], y)
    for site in ("north", "south"):
        alone = build(name).fit(None, y[X["site"] == site])
        found = curves(model, pd.DataFrame({"site": [site]}), TIMES, level=0.9)
        assert_allclose(
            found,
            curves(alone, None, TIMES, level=0.9),
            rtol=1e-2 if name == "PanelCountMean" else 1e-5,
        )
    twice = pd.concat([X[["z"]].assign(copy=1), X[["z"]].assign(copy=2)])
    model, plain = (
        build(name, strata="copy").fit(twice, np.tile(y, 2)),
        build(name).fit(X[["z"]], y),
    )
    assert_allclose(model.coef_, plain.coef_, atol=1e-6)
    assert model.log_likelihood_ == pytest.approx(2 * plain.log_likelihood_)
    assert model.score(twice, np.tile(y, 2)) == pytest.approx(plain.score(X[["z"]], y), abs=0.01)


def influence(model, X, y, groups):
    """The derivatives of the coefficients and of a log curve in the weight of each group."""

    def estimates(weight):
        fitted = clone(model).set_params(variance=None).fit(X, y, weight)
        return np.append(fitted.coef_, on_limit_scale(fitted, curves(fitted, X[:1], TIMES)))

    steps = (1e-3 * (groups == group) for group in np.unique(groups))
    return np.array([(estimates(1 + step) - estimates(1 - step)) / 2e-3 for step in steps])


def on_limit_scale(model, values):
    if hasattr(model, "predict_mean_function"):
        return np.log(values)
    return np.log(values / (1 - values) if hasattr(model, "transitions") else -np.log(values))


def clusters(name):
    """Before its correction, the sandwich is the infinitesimal jackknife."""
    X, y = cohort(name)
    X = X[["z"]].assign(ward=X["family"] % 20)
    moves = influence(build(name), X[["z"]], y, X["ward"].to_numpy())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Units, "correction", lambda self, *_: np.ones(len(self.copies)))
        bare = build(name, cluster="ward").fit(X, y)
    _, lower, upper = on_limit_scale(bare, curves(bare, X[["z"]][:1], TIMES, level=0.95))
    errors = np.append(bare.standard_errors_, np.abs(upper - lower) / (2 * 1.959964))
    assert_allclose(errors, np.sqrt((moves**2).sum(axis=0)), rtol=1e-3)
    ratio = build(name, cluster="ward").fit(X, y).standard_errors_ / bare.standard_errors_
    assert ((ratio > 1.08) & (ratio < 1.4)).all()
    with pytest.warns(UserWarning, match="'ward' has only 5 clusters"):
        build(name, cluster="ward").fit(X.assign(ward=X["ward"] % 5), y)


@as_if_many_clusters
def frailty(name):
    """Families share one with a variance of 1 / 4. A copy of every family halves the variances."""
    X, y = cohort(name, 400)
    X, model = X[["z", "site", "family"]], build(name, cluster="family", frailty="gamma")
    table, errors = model.fit(X, y).frailty_summary(0.99), model.standard_errors_
    assert table["lower"] < 0.25 < table["upper"]
    twice = pd.concat([X, X.assign(family=X["family"] + 100)])
    assert_allclose(model.fit(twice, np.tile(y, 2)).standard_errors_, errors / 2**0.5, rtol=1e-4)


def robust(name):
    """Each row as its own cluster is the sandwich over subjects, and copies add nothing."""
    X, y = cohort(name)
    X, model = X[["z", "arm"]], build(name, variance="robust")
    named = X.assign(id=X.index)
    single = build(name, cluster="id").fit(named, y)
    widened = model.fit(X, y).standard_errors_ * np.sqrt(239 / 237)
    assert_allclose(single.standard_errors_, widened, rtol=1e-6)
    doubled = build(name, cluster="id").fit(pd.concat([named, named]), np.tile(y, 2))
    assert_allclose(doubled.standard_errors_, single.standard_errors_, rtol=1e-6)
    weighted = clone(model).fit(X, y, np.full(len(y), 2)).standard_errors_
    assert_allclose(
        weighted, model.fit(pd.concat([X, X]), np.tile(y, 2)).standard_errors_, rtol=1e-6
    )
    with pytest.raises((ValueError, TypeError), match="wald_test"):
        stats.likelihood_ratio_test(model, X, y, "arm")


def sampling_weights(name):
    X, y = cohort(name)
    X, weight = X[["z"]], np.random.default_rng(0).uniform(1, 5, len(y))
    model = default(name, weight_type="sampling", alpha=0.1)
    if "baseline" in model.get_params():
        model.set_params(baseline="sieve")
    one, other = (clone(model).fit(X, y, scale * weight) for scale in (1e-3, 1e3))
    assert_allclose(one.summary(), other.summary(), rtol=1e-6)
    assert_allclose(*(curves(own, X[:2], TIMES, level=0.9) for own in (one, other)), rtol=1e-6)
    equal = clone(model).fit(X, y, np.full(len(y), 7)).summary()
    assert_allclose(
        equal, model.set_params(weight_type="frequency", variance="robust").fit(X, y).summary()
    )
    with pytest.warns(UserWarning, match="fractions.*weight_type='sampling'"):
        model.fit(X, y, weight)


def refits(name):
    """The bootstrap draws clusters, so copying each subject within its own changes nothing."""
    X, y = cohort(name, 400)
    X = X[["z"]].assign(id=X.index)
    model = build(name, cluster="id", variance="bootstrap", n_bootstrap=30, random_state=0)
    errors = clone(model).fit(X, y).standard_errors_
    assert_allclose(model.fit(pd.concat([X, X]), np.tile(y, 2)).standard_errors_, errors, rtol=1e-5)
    analytic = build(name).fit(X[["z"]], y).standard_errors_
    # 30 resamples estimate a standard deviation to 13%.
    assert_allclose(errors, analytic, rtol=0.5)
    assert_allclose(
        build(name, variance="profile").fit(X[["z"]], y).standard_errors_, analytic, rtol=0.25
    )


def delayed_entry(name):
    X, y = cohort(name, delayed=True)
    # No Weibull hazard falls as fast as this one, so long after the origin.
    model = default(name, *["exponential"][: name == "ParametricIC"]).fit(X[["z"]], y)
    first = curves(model, X[["z"]][:1], [0, 10, 12])[0]
    assert first[0] == first[1] != first[2]
    with pytest.warns(UserWarning, match="times holds 5, but nobody was observed before"):
        curves(model, X[["z"]][:1], [5, 12])


def smooth(name):
    """The fit, its curves on average, and the width of its limits are near those of a sieve."""
    X, y = cohort(name, 1000)
    X = X[["z", "site"]]
    model = default(name, baseline="smooth", strata="site").fit(X, y)
    sieve = default(name, baseline="sieve", strata="site").fit(X, y)
    assert (np.abs(model.coef_ - sieve.coef_) < sieve.standard_errors_ / 2).all()
    _, lower, upper = curves(model, X[:4], TIMES, level=0.95)
    means = (curves(own, X[:4], np.linspace(0.3, 2, 30)).mean(axis=1) for own in (model, sieve))
    assert_allclose(*means, rtol=0.02)
    _, least, most = curves(sieve, X[:4], TIMES, level=0.95)
    assert_allclose(upper - lower, most - least, rtol=0.3)
    assert np.isfinite(model.score(X, y))


def bias_correction(name):
    """The move is of the order 1 / n, so copying the data halves it."""
    X, y = cohort(name)
    plain = build(name).fit(X[["z"]], y).coef_
    moves = [
        build(name, bias_correction=True).fit(X[["z"]], y, np.full(len(y), k)).coef_ - plain
        for k in (1, 2)
    ]
    assert (np.abs(moves[0]) > 1e-5).all()
    assert_allclose(moves[0], 2 * moves[1], rtol=1e-3)


def quantities(name):
    """Quantiles, areas and conditional curves are those of the predicted survival."""
    X, y = cohort(name)
    X, model = X[["z"]], build(name).fit(X[["z"]], y)
    start, fine = np.array([0.3, 0.9]), np.linspace(0, 2, 4001)
    survival, first = curves(model, X[:2], fine), curves(model, X[:2], start).diagonal()[:, None]
    given = np.minimum(survival / first, 1)
    assert_allclose(curves(model, X[:2], fine, start=start), given, atol=1e-9)
    times = model.predict_quantile(X[:2], [0.1, 0.3], start=start)
    assert_allclose(times, [fine[(own > [[0.9], [0.7]]).sum(axis=1)] for own in given], atol=1e-3)
    areas = model.predict_restricted_mean_times(X[:2], [2], start=start)
    areas = areas[..., :2].sum(axis=2) if areas.ndim == 3 else areas
    if name not in ("Turnbull", *OF_STATES):  # these spread their mass, or fix the state
        assert_allclose(areas[:, 0], np.trapezoid(given, fine) - start, atol=1e-6)
    for estimate, lower, upper in (
        model.predict_quantile(X[:2], 0.3, level=0.9),
        model.predict_restricted_mean_times(X[:2], [1], level=0.9),
    ):
        assert ((lower < estimate) & (estimate <= upper) & (upper < lower + 0.6)).all()


def hazards(name):
    """The rate is the slope of the cumulative curve, and so are its standard errors."""
    X, y = cohort(name)
    X, model, times = X[["z"]], build(name).fit(X[["z"]], y), np.array([0.5, 1.5])
    options = {"endpoint": OF_STATES[name]} if name in OF_STATES else {}
    rate, lower, _ = model.predict_hazard_function(X[:2], times=times, level=0.95, **options)
    forecast = forecast_of(model, X[:2], None)
    assert_allclose(
        rate,
        (forecast.curves.at(times + 1e-4) - forecast.curves.at(times - 1e-4)) / 2e-4,
        rtol=1e-6,
    )
    slope = (
        forecast.curves.gradients(times + 1e-4) - forecast.curves.gradients(times - 1e-4)
    ) / 2e-4
    errors = np.sqrt(np.einsum("itj,jk,itk->it", slope, forecast.covariance, slope))
    assert_allclose(np.log(rate / lower), 1.959964 * errors / rate, rtol=1e-4)


def contrasts(name):
    """One row gives the model's own curve and limits, and many rows the mean of their curves."""
    X, y = cohort(name)
    X, model = X[["z", "arm"]], build(name).fit(X[["z", "arm"]], y)
    table = stats.marginal_contrast(model, X, "arm", times=TIMES)
    assert table.index.tolist() == [
        (time, arm) for time in TIMES for arm in X["arm"].cat.categories
    ]
    means = [curves(model, X.assign(arm=arm), TIMES).mean(axis=0) for arm in ("placebo", "high")]
    assert_allclose(table.xs("high", level="arm")["difference"], means[1] - means[0])
    one = stats.marginal_contrast(model, X[:1], "z", times=TIMES, values=[X["z"][0]], level=0.1)
    assert_allclose(one.iloc[:, :3].T, curves(model, X[:1], TIMES, level=0.1)[:, 0], rtol=1e-4)


def test_a_model_that_ignores_its_columns_has_no_contrast():
    X, y = cohort("Turnbull")
    with pytest.raises(ValueError, match="with covariates, not Turnbull"):
        stats.marginal_contrast(build("Turnbull").fit(X, y), X, "arm", times=TIMES, level=None)


def residuals(name):
    """Influence is the derivative in a row's weight, and a ratio's residuals are its score."""
    X, y = cohort(name)
    X, model = X[["z"]], build(name).fit(X[["z"]], y)
    moves = influence(model, X, y, np.minimum(np.arange(len(y)), 2))[:2, : model.coef_.size]
    assert_allclose(stats.influence(model, X, y)[:2], moves, rtol=1e-3, atol=1e-8)
    found = stats.martingale_residuals(model, X, y).T
    exact = "hazard_ratio" in model.summary() or name == "PanelCountMean"
    assert_allclose([found.mean(axis=-1), found @ X["z"] / len(y)], 0, atol=1e-7 if exact else 0.03)


def trajectories(name):
    """A change that comes to nothing is a fixed column, wherever it falls, in every result."""
    X, y = cohort(name)
    X, times = X[["z", "arm"]], np.random.default_rng(0).uniform(0, 2, (len(y), 2))
    wobbly = X.assign(
        z=[
            Trajectory([0, *own], z + np.array([0, 1e-10, 0]))
            for own, z in zip(times, X["z"], strict=True)
        ]
    )
    for options in (
        {},
        {"baseline": "smooth", "knots": None, "variance": "robust"},
        {"baseline": "step", "knots": None},
    ):
        if name in OF_STATES and options.get("baseline") == "step":
            continue
        fixed, model = build(name, **options).fit(X, y), build(name, **options).fit(wobbly, y)
        assert_allclose(model.coef_, fixed.coef_, atol=1e-4)
        if options.get("baseline") != "step":
            assert_allclose(model.standard_errors_, fixed.standard_errors_, rtol=1e-4)
            assert_allclose(
                curves(model, wobbly[:3], TIMES, level=0.9),
                curves(fixed, X[:3], TIMES, level=0.9),
                atol=1e-4,
            )
            rates = (
                own.predict_hazard_function(rows[:3], times=TIMES, level=0.9)
                for own, rows in [(model, wobbly), (fixed, X)]
            )
            assert_allclose(*rates, rtol=1e-3)
            assert model.score(wobbly, y) == pytest.approx(fixed.score(X, y), abs=1e-5)
    later = X.assign(z=[Trajectory([0, 0.01], [z, -9]) for z in X["z"]])
    assert_allclose(model.predict(later), model.predict(X))


def time_effects(name):
    """They are columns that are 0 outside their periods, on a baseline that can jump between."""
    X, y = cohort(name)
    model = build(name, time_effects={"z": [0.8]}).fit(X[["z"]], y)
    parts = pd.DataFrame(
        [[Trajectory([0, 0.8], [z, 0]), Trajectory([0, 0.8], [0, z])] for z in X["z"]],
        columns=["z (0, 0.8]", "z (0.8, inf)"],
    )
    plain = build(name, knots=[0.8, 1]).fit(parts, y)
    pd.testing.assert_frame_equal(model.summary(), plain.summary())
    assert_allclose(
        curves(model, X[["z"]][:2], TIMES, level=0.9), curves(plain, parts[:2], TIMES, level=0.9)
    )


def lasso(name):
    """At the maximum, the slope of the likelihood along the fit's own θ is the whole penalty."""
    X, y = cohort(name)
    X = X[["z", "arm", "site"]].assign(noise=np.random.default_rng(1).normal(0, 0.02, len(y)))
    less, model, more = (build(name, alpha=a, l1_ratio=1).fit(X, y) for a in (0.999, 1, 1.001))
    assert (model.coef_[..., -1] == 0).all()
    assert model.coef_.any()
    shrunk = np.abs(less.coef_).sum() - np.abs(more.coef_).sum()
    assert less.log_likelihood_ - more.log_likelihood_ == pytest.approx(shrunk, rel=1e-2)
    slight = build(name, alpha=1e-6, l1_ratio=1).fit(X, y)
    assert_allclose(slight.coef_, build(name).fit(X, y).coef_, atol=1e-3)
    with pytest.warns(UserWarning, match="estimates only"):
        assert model.summary()["p_value"].isna().all()


def learner(name, **options):
    """It ends at the maximum of the Cox model, if the columns are those of one factor."""
    if name == "CoxnetIC":
        return build(name, alphas=[1e-8], **options)
    return build(name, early_stopping=False, max_iter=150, learning_rate=0.3, **options)


def as_cox(name, columns=("arm",), weight=None, **options):
    X, y = cohort(name)
    X = X[list(columns)]
    fits = [
        own.fit(X, y, weight) for own in (learner(name, **options), build("CoxPHIC", **options))
    ]
    for predict in (
        lambda model: model.predict_survival_function(X[:9], times=TIMES, start=0.2),
        lambda model: model.predict_quantile(X[:9], [0.1, 0.4]),
        lambda model: model.predict_restricted_mean_times(X[:9], TIMES),
        lambda model: model.predict_hazard_function(X[:9], times=TIMES),
        lambda model: stats.marginal_contrast(model, X, "arm", times=TIMES, level=None)["estimate"],
        lambda model: model.score(X, y),
    ):
        # A smooth baseline is fitted after the predictor, and not with it.
        assert_allclose(*map(predict, fits), rtol=0.02 if "baseline" in options else 2e-3)


def learned_lasso(name):
    X, y = cohort(name)
    model = build(name, l1_ratio=0.5, alphas=[3], standardize=False).fit(X[["z", "arm"]], y)
    plain = build("CoxPHIC", l1_ratio=0.5, alpha=3).fit(X[["z", "arm"]], y)
    assert_allclose(model.coef_, plain.coef_, atol=1e-7)


# These two have no summary of errors and no limits, so they are held against the Cox model.
LEARNERS = ("CoxnetIC", "GradientBoostingIC")
LEARNED = {
    factors: as_cox,
    strata: partial(as_cox, columns=["arm", "site"], strata="site"),
    clusters: partial(as_cox, columns=["arm", "family"], cluster="family"),
    sampling_weights: partial(as_cox, weight=np.geomspace(1e-4, 5e-4, 240), weight_type="sampling"),
    smooth: partial(as_cox, baseline="smooth", knots=None),
    quantities: as_cox,
    hazards: as_cox,
    contrasts: as_cox,
    lasso: learned_lasso,
}

# Each row of the table: its check, and what an estimator without it must refuse.
CAPABILITIES = {
    "Factors": (factors, None),
    "Strata": (strata, {"strata": "site"}),
    "Clusters": (clusters, {"cluster": "family"}),
    "Frailty": (frailty, {"frailty": "gamma"}),
    "Robust variance": (robust, {"variance": "robust"}),
    "Sampling weights": (sampling_weights, {"weight_type": "sampling"}),
    "Profile and bootstrap variances": (refits, {"variance": "bootstrap"}),
    "Smooth baseline": (smooth, {"baseline": "smooth"}),
    "Bias correction": (bias_correction, {"bias_correction": True}),
    "Quantiles, restricted means and `start`": (quantities, None),
    "Hazard curves": (hazards, None),
    "Marginal contrasts": (contrasts, None),
    "Residuals and influence": (residuals, None),
    "Time-dependent covariates": (trajectories, None),
    "Effects by period": (time_effects, {"time_effects": {"z": [1]}}),
    "Lasso": (lasso, {"l1_ratio": 1}),
    "Delayed entry": (delayed_entry, None),
}


def read_table():
    page = (Path(__file__).parents[2] / "docs" / "capabilities.md").read_text("utf-8")
    table = {}
    for text in re.findall(r"(?m)^\|.*(?:\n\|.*)+", page):
        head, _, *rows = text.splitlines()
        labels = [re.sub(r"\[(.*)\]\(.*\)", r"\1", cell.strip()) for cell in head.split("|")[2:-1]]
        for row in rows:
            name, *cells = (cell.strip(" `") for cell in row.split("|")[1:-1])
            for label, cell in zip(labels, cells, strict=True):
                assert (label, name) not in table
                table[label, name] = cell
    return table


TABLE = read_table()


def test_the_table_is_complete():
    public = {name: getattr(icsurv, name) for name in icsurv.__all__}
    estimators = [
        name for name, kind in public.items() if isclass(kind) and issubclass(kind, BaseEstimator)
    ]
    estimators.remove("RiskAt")  # which can do what the model inside it can
    assert set(TABLE) == {(label, name) for label in CAPABILITIES for name in estimators}
    assert set(TABLE.values()) == {"yes", ""}


# The rows that are no option of the constructor, and what a model declares for each.
DECLARED = {
    "Delayed entry": lambda traits: True,
    "Factors": lambda traits: Can.COVARIATES in traits.can,
    "Marginal contrasts": lambda traits: Can.COVARIATES in traits.can,
    "Time-dependent covariates": lambda traits: Can.TRAJECTORIES in traits.can,
    "Hazard curves": lambda traits: Can.RATES in traits.can,
    "Residuals and influence": lambda traits: Can.STANDARD_ERRORS in traits.can,
    "Quantiles, restricted means and `start`": lambda traits: traits.outcome != Outcome.COUNTS,
}


def test_the_table_is_what_the_models_declare():
    for (label, name), cell in TABLE.items():
        model, option = (
            default(
                name,
            ),
            CAPABILITIES[label][1],
        )
        declared = (
            set(option) <= set(model.get_params()) if option else DECLARED[label](model._traits)
        )
        assert declared == bool(cell), (label, name)


@pytest.mark.parametrize(("label", "name"), TABLE)
def test_capability(label, name):
    check, option = CAPABILITIES[label]
    if TABLE[label, name]:
        (LEARNED.get(check, check) if name in LEARNERS else check)(name)
    elif option is None:
        with pytest.raises((AttributeError, TypeError, ValueError)):
            check(name)
    else:
        X, y = cohort(name)
        with pytest.raises((TypeError, ValueError), match=next(iter(option))):
            default(name, **option).fit(X, y)
