"""The lasso and boosting on targets of states, against MultiStateIC and against known truths."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import KFold, cross_val_score

from icsurv import (
    CoxnetIC,
    GradientBoostingIC,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    RiskAt,
    metrics,
    plot,
    simulation,
    stats,
)
from oracles import awkward_learners, risks
from oracles.risks import GRAPHS, Cohort

SIEVE = {"baseline": "sieve", "knots": [2.0, 4.0]}
THREE = GRAPHS["illness-death"][0]
TARGETS = [
    ("illness-death", IllnessDeathSurv),
    ("illness-death", MultiStateSurv),
    ("competing", MultiStateSurv),
    ("recovery", MultiStateSurv),
]


def draw(graph="illness-death", kind=IllnessDeathSurv, n=300, **options):
    people = Cohort.draw(graph, n, 0, **{"n_columns": 4} | options)
    return pd.DataFrame(people.X).add_prefix("x"), people.target(kind)


def answers(model, X, y):
    """All that a user can ask of a model of states, but for its limits."""
    rows, found = X[:3], {"start": 1.0, "state": 1}
    ax = plot.transition_graph(model, ax=Figure().subplots())
    return [
        model.score(X, y),
        model.log_likelihood_,
        model.predict(rows),
        model.predict_state_probabilities(rows, [2, 5], **found),
        model.predict_cumulative_incidence(rows, [2, 5], start=1),
        model.predict_restricted_mean_times(rows, [5], start=1),
        model.predict_survival_function(rows, times=[2, 5], endpoint=[1, 2]),
        model.predict_cumulative_hazard_function(rows, times=[5]),
        model.predict_quantile(rows, 0.05),
        model.predict_hazard_function(rows, times=[1, 3]),
        model.predict_cumulative_intensities(rows, [3]),
        model.predict_sojourn_times(rows),
        model.predict_lifetime(rows, start=1)["estimate"],
        model.decode(X, y).iloc[:, :3],
        stats.martingale_residuals(model, X, y),
        stats.predict_table(model, X[:9], "state", [9], history=y[:9])["estimate"],
        metrics.get_scorer("neg_brier_score", times=[4], state=1)(model, X, y),
        RiskAt(model, 4, state=1).predict(rows),
        simulation.simulate(model, rows, [2, 4], start=1, random_state=0)[["time", "state"]],
        len(ax.patches),
    ]


@pytest.mark.filterwarnings("ignore::icsurv.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize(("graph", "kind"), TARGETS)
def test_one_penalty_gives_the_lasso_of_the_multi_state_model(graph, kind):
    X, y = draw(graph, kind)
    pairs, shared = GRAPHS[graph][0], {"l1_ratio": 0.8, **SIEVE}
    ours = CoxnetIC(alphas=[6], graph=pairs, standardize=False, **shared).fit(X, y)
    plain = MultiStateIC(pairs, alpha=6, **shared).fit(X, y)
    assert ours.converged_
    assert 0 < np.count_nonzero(ours.coef_) < ours.coef_.size
    assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    assert (ours.states_, ours.graph_) == (plain.states_, plain.graph_)
    for found, expected in zip(answers(ours, X, y), answers(plain, X, y), strict=True):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    with pytest.warns(UserWarning, match="estimates only"):
        pd.testing.assert_frame_equal(ours.summary(), plain.summary(), atol=1e-5)


def test_strata_weights_late_entry_and_sparse_columns_meet():
    people = Cohort.draw("illness-death", 300, 0, delayed=True, weighted=True, n_columns=3)
    X, y = np.c_[people.X.clip(0), np.arange(300) % 2], people.target(IllnessDeathSurv)
    shared = {"strata": 3, "weight_type": "sampling", "l1_ratio": 1.0, **SIEVE}
    ours = CoxnetIC(alphas=[2], standardize=False, **shared)
    ours.fit(sparse.csr_array(X), y, people.weight)
    plain = MultiStateIC(alpha=2, **shared).fit(X, y, people.weight)
    assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    assert ours.score(sparse.csr_array(X), y) == pytest.approx(plain.score(X, y), abs=1e-5)


@pytest.mark.parametrize("baseline", ["auto", "sieve", "constant", "weibull", "gompertz"])
def test_predictions_follow_the_baselines_that_were_fitted(baseline):
    """The score mixes in a little of a model with constant rates."""
    X, y = draw(delayed=True)
    model = CoxnetIC(alphas=[3], baseline=baseline).fit(X, y)
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y), abs=3e-3)
    assert set(model.baseline_.values()) == {baseline.replace("auto", "smooth")}
    assert list(model.knots_) == THREE


@pytest.mark.parametrize("kind", [IllnessDeathSurv, MultiStateSurv])
def test_the_folds_are_scored_as_new_fits_would_be(kind):
    X, y = draw(kind=kind)
    model = CoxnetIC(alphas=[20, 2], cv=KFold(3), graph=THREE, **SIEVE).fit(X, y)
    for alpha, found in zip(model.alphas_, model.cv_scores_, strict=True):
        alone = clone(model).set_params(alphas=[alpha * 2 / 3])
        assert found == pytest.approx(cross_val_score(alone, X, y, cv=KFold(3)).mean(), abs=1e-3)


def test_the_lasso_finds_five_effects_on_their_own_transitions():
    X, y = draw(n=1000, effect=risks.sparse, n_columns=100)
    model = CoxnetIC(n_alphas=12, alpha_min_ratio=0.05, cv=3).fit(X, y)
    real = np.flatnonzero(risks.sparse("illness-death", np.eye(100)).T)
    assert set(np.argsort(-np.abs(model.coef_.ravel()))[:5]) == set(real)
    assert model.coef_path_.shape == (3, 100, 12)
    ax = plot.coefficient_path(model, n_labels=5, ax=Figure().subplots())
    assert "x3: 0 to 2" in [text.get_text() for text in ax.get_legend().texts]


def test_unknown_first_states_get_a_law():
    table = Cohort.draw("recovery", 400, 0).table
    table = table[table["time"] > 0].groupby("id").filter(lambda rows: len(rows) > 2)
    is_vague = (table["id"] % 3 == 0) & ~table["id"].duplicated()
    table = table.assign(state=table["state"].mask(is_vague, 9))
    names = {"subject": "id", "time": "time", "state": "state"}
    y = MultiStateSurv.from_visits(table, **names, exact=2, partly_known={9: [0, 1]})[1]
    X, pairs = np.random.default_rng(0).normal(size=(len(y), 2)), GRAPHS["recovery"][0]
    ours = CoxnetIC(alphas=[1e-3], graph=pairs, baseline="constant").fit(X, y)
    plain = MultiStateIC(pairs).fit(X, y)
    assert_allclose(ours.coef_, plain.coef_, atol=0.01)
    assert_allclose(ours.initial_probabilities_, plain.initial_probabilities_, atol=1e-3)


def test_an_unpenalised_column_that_separates_a_move_is_named():
    X, y = draw("competing", MultiStateSurv)
    X["never"] = [codes[-1] != 1 and k % 2 for k, codes in enumerate(y["codes"])]
    model = CoxnetIC(alphas=[20], graph=[(0, 1), (0, 2)], unpenalized="never", baseline="constant")
    with pytest.warns(ConvergenceWarning, match=r"never on \(0, 1\)"):
        assert not model.fit(X.astype(float), y).converged_


@pytest.mark.parametrize(("graph", "kind"), TARGETS)
def test_enough_trees_on_one_factor_reach_its_maximum(graph, kind):
    X, y = draw(graph, kind)
    X, pairs = pd.DataFrame({"group": np.where(X["x0"] > 0, "high", "low")}), GRAPHS[graph][0]
    trees = {"learning_rate": 0.8, "max_iter": 60, "early_stopping": False, "min_samples_leaf": 1}
    ours = GradientBoostingIC(pairs, **trees, **SIEVE).fit(X, y)
    plain = MultiStateIC(pairs, **SIEVE).fit(X, y)
    assert ours.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.02)
    found, expected = (model.predict_state_probabilities(X, [4]) for model in (ours, plain))
    assert_allclose(found, expected, atol=5e-3)


def test_each_transition_has_its_booster_and_stops_by_itself():
    def wavy(graph, X):
        return np.outer(1.5 * np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2, [1, 0, 0])

    X, y = draw(n=1500, effect=wavy)
    X = X.mask(X > 2.5)
    model = GradientBoostingIC(learning_rate=0.15, n_iter_no_change=10, **SIEVE).fit(X, y)
    assert list(model.booster_) == THREE
    ill, *others = (booster.num_trees() for booster in model.booster_.values())
    assert ill > 2 * max(others)
    rates = np.log(model.predict_hazard_function(X[:20], times=[1])[:, 0])
    predictors = np.transpose([booster.predict(X[:20]) for booster in model.booster_.values()])
    assert_allclose(rates - rates[0], predictors - predictors[0], atol=1e-10)
    assert model.score(X, y) == pytest.approx(model.log_likelihood_ / len(y), abs=2e-3)


def test_importances_and_held_out_scores_of_boosting_on_states():
    """Only two columns matter, and a new sample shows what the trees have gained."""

    def wavy(graph, X):
        return np.column_stack([1.5 * np.sin(2 * X[:, 2]), 0.6 * X[:, 0] ** 2, 0 * X[:, 0]])

    people, new = (
        Cohort.draw("illness-death", 3000, seed, effect=wavy, n_columns=5) for seed in (0, 1)
    )
    y, new_y = people.target(IllnessDeathSurv), new.target(IllnessDeathSurv)
    options = {"n_iter_no_change": 10, "validation_fraction": 0.4, "linear_start": False}
    model = GradientBoostingIC(learning_rate=0.15, **options, **SIEVE).fit(people.X, y)
    assert set(model.feature_importances_.argsort()[-2:]) == {0, 2}
    assert model.feature_importances_[[0, 2]].sum() > 0.8
    gain = model.score(new.X, new_y) - MultiStateIC(**SIEVE).fit(None, y).score(None, new_y)
    scores = model.validation_score_
    assert scores.max() - scores[0] == pytest.approx(gain, rel=0.3)


def test_a_learner_names_no_remedy_that_it_lacks():
    rng = np.random.default_rng(0)
    well, is_ill = rng.uniform(1, 2, 200), rng.random(200) < 0.6
    y = IllnessDeathSurv.from_arrays(
        np.where(is_ill, well, 5),
        np.where(is_ill, well + 1, np.inf),
        np.where(is_ill, well + 2, 5),
        is_ill & (rng.random(200) < 0.7),
    )
    with pytest.warns(UserWarning, match="'02' runs to 0.*Use a graph without it") as caught:
        GradientBoostingIC(max_iter=2, early_stopping=False).fit(rng.normal(size=(200, 3)), y)
    assert "in transitions" not in str(caught[0].message)


def test_a_linear_start_matches_the_linear_fit_on_a_linear_truth():
    people = Cohort.draw("illness-death", 2000, 0, n_columns=4)
    y, truth = people.target(IllnessDeathSurv), people.risk(1, 4.0)
    trees = GradientBoostingIC(learning_rate=0.15, n_iter_no_change=10, **SIEVE)
    plain, started, bare = (
        np.abs(RiskAt(model, 4, state=1).fit(people.X, y).predict(people.X) - truth).mean()
        for model in (MultiStateIC(**SIEVE), trees, clone(trees).set_params(linear_start=False))
    )
    assert started < plain + 0.02 < bare


@pytest.mark.parametrize("cuts", [[0], [-0.8, -0.3, 0, 0.3, 0.8]])
def test_a_linear_start_takes_a_factor_as_it_does_its_indicators(cuts):
    X, y = draw(n=600)
    labels = pd.DataFrame({"group": np.array(list("abcdef"))[np.searchsorted(cuts, X["x0"])]})
    model = GradientBoostingIC(max_iter=1, learning_rate=1e-6, early_stopping=False, **SIEVE)
    found, expected = (
        np.log(clone(model).fit(rows, y).predict_hazard_function(rows, times=[1])[:, 0, 0])
        for rows in (labels, pd.get_dummies(labels, drop_first=len(cuts) == 1, dtype=float))
    )
    assert np.ptp(found) > 1
    assert_allclose(found, expected, atol=0.01)


def test_a_linear_start_keeps_to_monotonic_constraints():
    X, y = draw(n=600)
    model = GradientBoostingIC(max_iter=3, early_stopping=False, monotonic_cst={"x0": -1}, **SIEVE)
    rows = X.iloc[[0] * 9].assign(x0=np.linspace(-2, 2, 9))
    assert (np.diff(model.fit(X, y).predict_hazard_function(rows, times=[1]), axis=0) <= 0).all()


@pytest.mark.parametrize("has_states", [False, True])
def test_boosting_does_not_overstate_the_mean_risk(has_states):
    """Against the share who fell ill in the same sample, which leaves out most of the noise."""
    people = Cohort.draw("illness-death", 4000, 0, effect=risks.nonlinear, n_columns=4)
    y, state = people.target(IllnessDeathSurv), 1
    share = people.has_entered(1, 4.0).mean()
    if not has_states:
        left = people.path[0][:, 1]
        y, state, share = (
            IntervalSurv.from_arrays(left // 1, left // 1 + 1),
            None,
            np.mean(left < 4),
        )
    model = GradientBoostingIC(learning_rate=0.15, n_iter_no_change=10, baseline="sieve")
    honest, plain = (
        RiskAt(model.set_params(honest_baseline=chosen), 4, state=state).fit(people.X, y)
        for chosen in ("auto" if has_states else True, False if has_states else "auto")
    )
    error, excess = (risk.predict(people.X).mean() - share for risk in (honest, plain))
    assert abs(error) < min(0.01, excess)


def test_observed_and_expected_shares_agree_with_the_multi_state_model():
    X, y = draw(n=400)
    ours, plain = CoxnetIC(alphas=[0.01], **SIEVE).fit(X, y), MultiStateIC(**SIEVE).fit(X, y)
    found, expected = (stats.observed_expected(model, X, y, [2, 4]) for model in (ours, plain))
    assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("model", [CoxnetIC(alphas=[5]), GradientBoostingIC(learning_rate=0.5)])
def test_what_does_not_suit_the_target_is_refused(model):
    X, y = draw()
    model, one = clone(model), IntervalSurv.from_arrays(y["left"], y["right"])
    with pytest.raises(NotFittedError):
        model.predict_state_probabilities(X, [1])
    with pytest.raises(ValueError, match="graph is for several states"):
        clone(model).set_params(graph=THREE).fit(X, one)
    with pytest.raises(ValueError, match="graph is needed"):
        model.fit(*draw("recovery", MultiStateSurv))
    with pytest.raises(ValueError, match="baseline"):
        clone(model).set_params(baseline="step").fit(X, y)
    model.fit(X, y)
    with pytest.raises(ValueError, match="MultiStateSurv"):
        model.score(X, one)
    with pytest.raises(ValueError, match=r"trees have no covariance|lasso"):
        model.predict_state_probabilities(X, [1], level=0.9)
    with pytest.raises(ValueError, match="choice of graph"):
        simulation.assume(model, X, rates=dict.fromkeys(THREE, 0.1))
    model.fit(X, one)
    assert not hasattr(model, "graph_")
    with pytest.raises(ValueError, match="fitted to one event"):
        model.predict_state_probabilities(X, [1])


@pytest.mark.parametrize("seed", range(8))
def test_awkward_data(seed):
    assert awkward_learners.judge(awkward_learners.draw(seed)) != "a lower maximum"


def test_an_unseen_missing_value_warns_in_predictions_but_not_in_scores():
    X, y = draw()
    model, gappy = GradientBoostingIC(learning_rate=0.5, **SIEVE).fit(X, y), X.mask(X > 2)
    assert model.score(gappy, y) < model.score(X, y)
    with pytest.warns(UserWarning, match="unseen_value"):
        model.predict_state_probabilities(gappy, [1])
