"""The wrapper that predicts an absolute risk, in scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from icsurv import (
    CoxPHIC,
    IllnessDeathSieve,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    RiskAt,
    metrics,
    stats,
)
from icsurv.datasets import make_cox_aalen, make_panel_counts
from icsurv.exceptions import ExtrapolationWarning
from oracles import plain_illness_death
from oracles.risks import GRAPHS, Cohort

X, Y = make_cox_aalen(200, random_state=0)
PEOPLE = Cohort.draw("competing", 500, 0)
ROWS = pd.DataFrame(PEOPLE.X, columns=["a", "b"])
CAUSES = MultiStateSurv.from_visits(PEOPLE.table, subject="id", time="time", state="state")[1]
COMPETING = MultiStateIC(GRAPHS["competing"][0])


def test_fitted_and_unfitted_models_give_the_same_risk():
    pipeline = make_pipeline(StandardScaler(), CoxPHIC())
    with pytest.raises(NotFittedError):
        RiskAt(pipeline, 1).predict(X)
    assert not hasattr(RiskAt(pipeline, 1), "n_features_in_")
    fitted = CoxPHIC().fit(X, Y)
    expected = 1 - fitted.predict_survival_function(X, times=[1])[:, 0]
    wrappers = [
        RiskAt(fitted, 1),
        RiskAt(pipeline, 1).fit(X, Y),
        make_pipeline(StandardScaler(), RiskAt(CoxPHIC(), 1)).fit(X, Y),
        clone(RiskAt(FrozenEstimator(fitted), 1)).fit(X[:50], Y[:50]),
        RiskAt(GridSearchCV(CoxPHIC(), {"alpha": [0]}, cv=2), 1).fit(X, Y),
    ]
    for wrapper in wrappers:
        assert_allclose(pickle.loads(pickle.dumps(wrapper)).predict(X), expected, atol=1e-5)
        assert list(wrapper.feature_names_in_) == list(X.columns)
    assert not hasattr(pipeline[-1], "coef_")


def test_weights_reach_the_model():
    weight = 1 + 4 * X["z2"]
    expected = RiskAt(CoxPHIC().fit(X, Y, weight), 1).predict(X)
    assert_allclose(RiskAt(make_pipeline(CoxPHIC()), 1).fit(X, Y, weight).predict(X), expected)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(RiskAt(CoxPHIC(), 1)).fit(X, Y, sample_weight=weight)
    assert_allclose(routed.predict(X), expected)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_the_risks_of_illness_and_death(clock):
    rows, y = plain_illness_death.simulate(200)
    model = IllnessDeathSieve(clock=clock).fit(rows, y)
    table = stats.predict_table(model, rows, "incidence", [1]).set_index("state")["estimate"]
    assert_allclose(RiskAt(model, 1, state=1).predict(rows), table[1])
    assert_allclose(RiskAt(model, 1).predict(rows), table[2])
    either = 1 - model.predict_survival_function(rows, times=[1], endpoint="progression_free")
    assert_allclose(RiskAt(model, 1, state=[1, 2]).predict(rows), either[:, 0])
    brier = metrics.brier_score(y, 1 - table[2].to_numpy(), [1], endpoint="overall")
    assert_allclose(RiskAt(model, 1).score(rows, y), -brier)


def test_inspection_follows_the_risk_and_not_the_rank():
    model = clone(COMPETING).fit(ROWS, CAUSES)
    risk, grid = RiskAt(model, 3, state=1), {"b": [-1, 1]}
    found = partial_dependence(risk, ROWS, ["b"], custom_values=grid)["average"][0]
    true = [PEOPLE.risk(1, 3, ROWS.assign(b=b).to_numpy()).mean() for b in grid["b"]]
    assert_allclose(found, true, atol=0.06)
    assert found[1] < found[0]
    assert np.diff(partial_dependence(model, ROWS, ["b"], custom_values=grid)["average"][0]) > 0
    importance = permutation_importance(risk, ROWS, CAUSES, n_repeats=1, random_state=0)
    assert importance.importances_mean[0] > importance.importances_mean[1] > 0


def test_a_column_with_missing_values_needs_its_own_grid():
    holes = X.assign(z1=X["z1"].where(np.arange(200) % 5 > 0))
    risk = RiskAt(make_pipeline(SimpleImputer(), CoxPHIC()), 1).fit(holes, Y)
    grid = {"z1": holes["z1"].quantile([0.1, 0.9]).to_numpy()}
    found = partial_dependence(risk, holes, ["z1"], custom_values=grid)["average"][0]
    assert_allclose(found, [risk.predict(holes.assign(z1=z)).mean() for z in grid["z1"]])
    assert found[1] - found[0] > 0.2


def test_helpers_reach_the_model_inside():
    risk = RiskAt(CoxPHIC(baseline="sieve"), 1).fit(X, Y)
    assert metrics.get_scorer("log_likelihood")(risk, X, Y) == risk.estimator_.score(X, Y)
    for wrapper in (risk, RiskAt(risk.estimator_, 1)):
        limits = stats.limits(wrapper, lambda copy: copy.predict(X[:1]))
        table = stats.predict_table(wrapper, X[:1], "risk", [1], level=0.95)
        assert_allclose(limits["estimate"], table["estimate"])
        assert_allclose(
            limits["upper"] - limits["lower"], table["upper"] - table["lower"], rtol=0.05
        )


def test_refusals_and_a_time_past_the_data():
    with pytest.raises(ValueError, match="state does not apply to CoxPHIC"):
        RiskAt(CoxPHIC(), 1, state=1).fit(X, Y)
    with pytest.raises(ValueError, match="time must be a number"):
        RiskAt(CoxPHIC(), [1, 2]).fit(X, Y)
    with pytest.raises(TypeError, match="RiskAt does not apply to PanelCountMean"):
        RiskAt(PanelCountMean(), 1).fit(
            *make_panel_counts(40, scenario="regression", random_state=0)
        )
    model = clone(COMPETING).set_params(baseline="sieve").fit(ROWS, CAUSES)
    for state, message in [(0, "Name a later state"), ("ill", "state must be 0, 1 or 2")]:
        with pytest.raises(ValueError, match=message):
            RiskAt(model, 1, state=state).predict(ROWS)
    with pytest.warns(ExtrapolationWarning):
        RiskAt(model, 30, state=1).predict(ROWS)


@pytest.mark.parametrize("state", [None, 1])
def test_a_risk_within_a_time_of_entering(state):
    people = Cohort.draw("competing", 2000, 0, delayed=True)
    rows, y = pd.DataFrame(people.X, columns=["a", "b"]).assign(age=people.entry), people.target()
    model = clone(COMPETING).set_params(baseline="gompertz").fit(rows, y)
    truth = sum(people.risk(k, people.entry + 2) for k in ([1, 2] if state is None else [1]))
    risk = RiskAt(model, 2, state=state, entry="age")
    assert np.abs(risk.predict(rows) - truth).mean() < 0.02
    first = RiskAt(model, 2, state=state, entry=rows["age"][0]).predict(rows[:1])
    assert_allclose(first, risk.predict(rows)[:1], rtol=1e-5)
    scorer = metrics.get_scorer("neg_brier_score", times=[2], state=state, since_entry=True)
    assert risk.score(rows, y) == scorer(model, rows, y)
    with pytest.warns(ExtrapolationWarning, match="subjects enter after time 2"):
        RiskAt(model, 2, state=state).score(rows, y)
    with pytest.warns(ExtrapolationWarning, match="past the last observed time"):
        RiskAt(model, 20, state=state, entry="age").predict(rows)


def test_a_risk_of_one_event_within_a_time_of_entering():
    model, rows = CoxPHIC(baseline="smooth").fit(X, Y), X[:5]
    expected = [
        1 - model.predict_survival_function(rows[k : k + 1], times=[w + 0.5], start=w)[0, 0]
        for k, w in enumerate(rows["w"])
    ]
    assert_allclose(RiskAt(model, 0.5, entry="w").predict(rows), expected)
    with pytest.raises(ValueError, match="age"):
        RiskAt(model, 0.5, entry="age").predict(rows)
