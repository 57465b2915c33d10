"""Covariates that change: their input, msm and coxph, and plain likelihoods."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import xlogy
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxPHIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    Trajectory,
    TransformationIC,
    metrics,
    stats,
)
from icsurv._inference.sandwich import Units
from oracles.cohorts import cohort, curves
from oracles.designs import extension, simulate


def assert_matches_msm(model, peer):
    assert model.log_likelihood_ == pytest.approx(peer["loglik"], abs=1e-6)
    names = model.feature_names_in_
    coef, error = (
        np.array([[own[key][name] for name in names] for own in peer["transitions"].values()])
        for key in ("coef", "se")
    )
    assert_allclose(np.atleast_2d(model.coef_), coef, atol=1e-4)
    assert_allclose(np.atleast_2d(model.standard_errors_), error, rtol=1e-3)


@pytest.mark.parametrize("fit", ["tvc_constant_rate", "tvc_piecewise"])
def test_ascites_matches_msm(fit):
    table, _, peer = extension("pbc_ascites_visits", fit)
    table = table.assign(
        t=table["day"] / 365.25, age10=(table["age"] - 50) / 10, albumin_c=table["albumin"] - 3.5
    )
    table["log_bilirubin"] = np.log(table["bilirubin"])
    names = {"covariates": ["age10"], "time_varying": ["log_bilirubin", "albumin_c"]}
    X, y = IntervalSurv.from_visits(table, subject="id", time="t", status="ascites", **names)
    assert_matches_msm(CoxPHIC(baseline="sieve", knots=peer["knots"]).fit(X, y), peer)


@pytest.mark.parametrize("fit", ["illness_death_tvc_constant_rates", "illness_death_tvc_piecewise"])
def test_transplants_match_msm(fit):
    table, _, peer = extension("cav_visits", fit)
    table = table.assign(s=table["state3"] - 1, donor_age10=(table["donor_age"] - 30) / 10)
    X, y = IllnessDeathSurv.from_visits(
        table, subject="id", time="time", state="s", covariates=["donor_age10"]
    )
    X = X.join(
        Trajectory.from_dataframe(
            table.sample(frac=1, random_state=0), subject="id", time="time", columns=["rejections"]
        )
    )
    assert_matches_msm(IllnessDeathSieve(knots=peer["knots"]).fit(X, y), peer)


def test_episodes_match_coxph(monkeypatch):
    table, _, peer = extension("heart", "cox_breslow")
    names = {"covariates": ["age", "year", "surgery"], "time_varying": ["transplant"]}
    X, y = IntervalSurv.from_episodes(
        table, subject="id", start="start", stop="stop", event="event", **names
    )
    monkeypatch.setattr(Units, "correction", lambda self, *_: np.ones(len(self.copies)))
    for variance, key in [("analytic", "se"), ("robust", "se_cluster")]:
        model = CoxPHIC(variance=variance).fit(X, y)
        assert_allclose(model.coef_, list(peer["coef"].values()), atol=1e-6)
        assert_allclose(model.standard_errors_, list(peer[key].values()), rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(peer["loglik_full"], abs=1e-6)


def histories(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"z": [Trajectory([0, *rng.uniform(0, 2, 3)], rng.random(4)) for _ in range(n)]}
    )


def integral(rate, z, start, stop):
    """Of a function of time and the covariate, which is constant between its changes and time 1."""
    cuts = np.unique(np.clip([start, 1, stop, *z.times], start, stop))
    middle = (cuts[1:] + cuts[:-1]) / 2
    return rate(middle, z.at(middle)) @ np.diff(cuts)


@pytest.mark.parametrize(
    ("model", "r"),
    [(CoxPHIC(), 0), (TransformationIC(2), 2), (AdditiveHazardsIC(), None), (PanelCountMean(), 0)],
    ids=repr,
)
def test_changes_inside_the_interval_reach_the_plain_maximum(model, r):
    counts = isinstance(model, PanelCountMean)
    y = cohort("PanelCountMean", 120)[1] if counts else simulate(120, exact=0.3)[1]
    X = histories(120)
    model.set_params(baseline="sieve", knots=[1]).fit(X, y)
    zero = pd.DataFrame({"z": [0.0]})
    best = np.r_[model.coef_, model.predict_hazard_function(zero, times=[0.5, 1.5])[0]]
    if r:
        best[1:] *= np.exp(r * model.predict_cumulative_hazard_function(zero, times=[0.5, 1.5])[0])

    def log_likelihood(p):
        def rate(t, z):
            base = np.where(t <= 1, p[1], p[2])
            return base + p[0] * z if r is None else base * np.exp(p[0] * z)

        def hazard(z, t):
            return np.log1p(r * integral(rate, z, 0, t)) / r if r else integral(rate, z, 0, t)

        total = 0
        for z, row in zip(X["z"], y, strict=True):
            if counts:
                mean = np.diff([hazard(z, t) for t in row["times"]], prepend=0)
                total += (xlogy(np.diff(row["counts"], prepend=0), mean) - mean).sum()
            elif row["left"] == row["right"]:
                total += np.log(rate(row["left"], z.at(row["left"]))) - (1 + (r or 0)) * hazard(
                    z, row["left"]
                )
            else:
                later = np.exp(-hazard(z, row["right"])) if row["right"] < np.inf else 0
                total += np.log(np.exp(-hazard(z, row["left"])) - later)
        return total

    assert model.log_likelihood_ == pytest.approx(log_likelihood(best), abs=1e-8)
    assert_allclose(approx_fprime(best, log_likelihood), 0, atol=1e-4)
    if not counts:
        hessian = approx_fprime(best, lambda p: approx_fprime(p, log_likelihood, 1e-5), 1e-5)
        assert model.standard_errors_[0] == pytest.approx(
            np.linalg.inv(-hessian)[0, 0] ** 0.5, rel=2e-3
        )


def test_a_step_baseline_is_as_good_as_a_jump_at_every_time():
    X, y = histories(25), simulate(25)[1]
    times = np.unique(np.concatenate([y["left"], y["right"], *(z.times for z in X["z"])]))
    finest = CoxPHIC(baseline="sieve", knots=times[1:-1], variance=None).fit(X, y)
    assert CoxPHIC().fit(X, y).log_likelihood_ == pytest.approx(finest.log_likelihood_, abs=1e-6)


def test_factor_levels_missing_values_and_the_bootstrap():
    X, y = cohort("CoxPHIC")
    levels = pd.CategoricalDtype(["off", "low", "high"])
    changes = zip(X["z"], X["arm"].cat.codes, strict=True)
    X = pd.DataFrame(
        {
            "dose": [
                Trajectory(
                    [0, z / 2, z], pd.Series(["off", None, levels.categories[k]], dtype=levels)
                )
                for z, k in changes
            ]
        }
    )
    model = CoxPHIC(baseline="sieve").fit(X, y)
    assert list(model.summary().index) == ["dose=low", "dose=high"]
    dummies = pd.DataFrame(
        {
            key: X["dose"].map(lambda own, key=key: own.transform(lambda v: v == key))
            for key in ("low", "high")
        }
    )
    assert_allclose(model.summary(), CoxPHIC(baseline="sieve").fit(dummies, y).summary())
    drawn = CoxPHIC(baseline="sieve", variance="bootstrap", n_bootstrap=50, random_state=0).fit(
        X, y
    )
    assert_allclose(drawn.standard_errors_, model.standard_errors_, rtol=0.35)


def test_a_history_that_betrays_the_outcome_does_not_help_a_scorer():
    X, y = cohort("CoxPHIC", 600)
    ends = np.where(np.isinf(y["right"]), y["left"], y["right"])
    honest = histories(600).assign(x=X["z"])
    honest["z"] = [z.until(end) for z, end in zip(honest["z"], ends, strict=True)]
    telling = honest.assign(
        z=[
            Trajectory([*z.times, end], [*z.values, 50 * (right < np.inf)])
            for z, end, right in zip(honest["z"], ends, y["right"], strict=True)
        ]
    )
    names = [
        "log_likelihood",
        "concordance_index",
        "neg_integrated_brier_score",
        "cumulative_dynamic_auc",
    ]
    scoring = {name: metrics.get_scorer(name) for name in names}
    fair, tempted, without = (
        cross_validate(CoxPHIC(baseline="sieve"), own, y, scoring=scoring, cv=3)
        for own in (honest, telling, honest[["x"]])
    )
    for name in names:
        assert_allclose(tempted[f"test_{name}"], fair[f"test_{name}"])
        assert fair[f"test_{name}"].mean() < without[f"test_{name}"].mean() + 0.01


def test_trajectories_pass_through_a_pipeline_and_a_pickle():
    X, y = cohort("CoxPHIC")
    X = histories(len(y)).assign(x=X["z"])
    assert pickle.loads(pickle.dumps(X)).equals(X)
    double = FunctionTransformer(
        lambda table: table.map(lambda own: own.transform(lambda v: 2 * v))
    )
    pipeline = make_pipeline(
        make_column_transformer((double, ["z"]), (StandardScaler(), ["x"])), CoxPHIC()
    )
    assert pipeline.fit(X, y)[-1].coef_[0] == pytest.approx(CoxPHIC().fit(X, y).coef_[0] / 2)
    with pytest.raises(TypeError, match="not one number.*transform"):
        StandardScaler().fit(X)


def test_a_landmark_prediction_needs_no_earlier_history():
    X, y = histories(200), simulate(200)[1]
    model, late = (
        CoxPHIC(baseline="smooth").fit(X, y),
        pd.DataFrame({"z": [Trajectory([1, 1.5], [0, 1])]}),
    )
    steps = [
        model.predict_survival_function(pd.DataFrame({"z": [z]}), times=[t + 0.5], start=t)
        for z, t in [(0, 1), (1, 1.5)]
    ]
    assert_allclose(model.predict_survival_function(late, times=[2], start=1), steps[0] * steps[1])
    with pytest.raises(
        ValueError, match="starts after its subject is at risk in row 0.*later start"
    ):
        model.predict_survival_function(late, times=[2])


def test_time_effects_mend_what_the_test_finds():
    X, y = cohort("CoxPHIC")
    table = stats.proportional_hazards_test(CoxPHIC(time_effects={"z": [1]}), X[["z", "arm"]], y)
    assert list(table.index) == ["arm"]
    assert (
        stats.wald_test(CoxPHIC(time_effects={"arm": [1]}).fit(X[["arm"]], y), "arm").statistic > 0
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 5, 0), (4, 9, 1)], "Episodes overlap for subject 'b'"),
        ([(0, 5, 0), (6, 9, 1)], "Episodes leave a gap for subject 'b'"),
        ([(0, 5, 1), (5, 9, 0)], "episode after the event for subject 'b'"),
        ([(5, 5, 0)], "'a' is not before 'z' for subject 'b'"),
    ],
)
def test_bad_episodes_name_the_subject(rows, message):
    table = pd.DataFrame(rows, columns=["a", "z", "e"]).assign(id="b")
    with pytest.raises(ValueError, match=message):
        IntervalSurv.from_episodes(table, subject="id", start="a", stop="z", event="e")


def test_bad_trajectories_and_unsuitable_models_are_named():
    table = pd.DataFrame({"id": ["a", "b", "b"], "t": [0, 1, 1], "v": [1, 2, 3]})
    with pytest.raises(ValueError, match="'v' has two values at one time for subject 'b'"):
        Trajectory.from_dataframe(table, subject="id", time="t", columns=["v"])
    with pytest.raises(ValueError, match="trajectory has two values at one time"):
        Trajectory([1, 1], [2, 3])
    X, y = (
        Trajectory.from_dataframe(table[:2], subject="id", time="t", columns=["v"]),
        simulate(2)[1],
    )
    with pytest.raises(ValueError, match="starts after its subject is at risk.*subject 'b'"):
        CoxPHIC().fit(X, y)
    X, y = histories(50), simulate(50)[1]
    for model, target, name in [
        (ParametricIC(), y, "ParametricIC cannot"),
        (PanelCountMean(method="pseudo"), cohort("PanelCountMean", 50)[1], "'pseudo' cannot"),
        (CoxAalenIC(additive="z"), y, "additive, strata or cluster column must be fixed"),
    ]:
        with pytest.raises(ValueError, match=name):
            model.fit(X, target)


def monthly_inspections(n, rounded):
    """Months as k / 12, or as a calendar year less the origin, which differs only by rounding."""
    rng, month = np.random.default_rng(0), np.arange(25)
    dry, origin = rng.random((n, 25)) < 0.3, rng.integers(1990 * 12, 2020 * 12, (n, 1))
    hazard = np.pad(0.03 * 2.0 ** dry[:, :-1], [(0, 0), (1, 0)]).cumsum(axis=1)
    arm = np.arange(n).repeat(25) % 2
    year = (origin + month) / 12 - origin / 12 if rounded else np.tile(month / 12, (n, 1))
    columns = {"id": np.arange(n).repeat(25), "year": year.ravel(), "dry": dry.ravel(), "arm": arm}
    ill = (hazard > rng.exponential(size=(n, 1))).ravel()
    found = rng.poisson(5 * np.diff(hazard, prepend=0)).ravel()
    return pd.DataFrame(columns | {"ill": ill, "found": found})


@pytest.mark.parametrize(
    "model",
    [CoxPHIC(), TransformationIC(), CoxPHIC(time_effects={"arm": [0.5, 1.25]}), PanelCountMean()],
    ids=repr,
)
def test_rounding_leaves_no_sliver_between_a_change_and_a_visit(model):
    names = {"subject": "id", "time": "year", "covariates": ["arm"], "time_varying": ["dry"]}
    fits, tables = [], []
    for rounded in (False, True):
        visits = monthly_inspections(500, rounded)
        if isinstance(model, PanelCountMean):
            X, y = PanelCounts.from_visits(visits, count="found", cumulative=False, **names)
        else:
            X, y = IntervalSurv.from_visits(visits, status="ill", **names)
        fits.append(clone(model).fit(X, y))
        tables.append(X[:20])
    clean, noisy = fits
    assert_allclose(noisy.coef_, clean.coef_, atol=1e-7)
    assert_allclose(noisy.standard_errors_, clean.standard_errors_, rtol=1e-6)
    for fit, rows in product(fits, tables):
        assert_allclose(curves(fit, rows, [0.9, 1.7]), curves(clean, tables[0], [0.9, 1.7]), 1e-6)


def test_two_changes_that_differ_by_rounding_count_as_the_later():
    X, y = IntervalSurv.from_visits(
        monthly_inspections(200, False),
        subject="id",
        time="year",
        status="ill",
        time_varying=["dry"],
    )
    once, twice = Trajectory([0, 0.3], [0, 1]), Trajectory([0, 0.3, 0.1 + 0.2], [0, 5, 1])
    coefs = [
        CoxPHIC().fit(X.assign(dry=[own] * 40 + [*X["dry"][40:]]), y).coef_ for own in (once, twice)
    ]
    assert_allclose(*coefs, atol=1e-9)


def test_equal_trajectories_are_worked_out_once_and_others_apart():
    visits = monthly_inspections(200, False)
    X, y = MultiStateSurv.from_visits(
        visits[~(visits["ill"] & visits.duplicated(["id", "ill"]))],
        subject="id",
        time="year",
        state="ill",
        time_varying=["dry"],
    )
    model, places = MultiStateIC([(False, True)]).fit(X, y), np.arange(60) % 5
    alone = [model.predict_state_probabilities(X[k : k + 1], [2], level=0.9) for k in range(5)]
    together = model.predict_state_probabilities(X.iloc[places], [2], level=0.9)
    assert_allclose(together, np.concatenate(alone, axis=1)[:, places], rtol=1e-12)
    assert len(np.unique(model._course(X.iloc[places]).subjects.marks()[0])) == 5
