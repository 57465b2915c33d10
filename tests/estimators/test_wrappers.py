"""Our models inside the selectors and wrappers of other libraries, and those inside our helpers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.feature_selection import RFE, SelectFromModel, SequentialFeatureSelector
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.svm import FastSurvivalSVM

import icsurv as ic
from icsurv import CoxPHIC, datasets, plot, stats
from icsurv.impute import Imputed
from icsurv.metrics import concordance_index, get_scorer

X, y = datasets.make_cox_aalen(600, random_state=0)
RNG = np.random.default_rng(0)
SITE, NOISE = RNG.integers(0, 3, 600), RNG.normal(size=600)
BY_COLUMN = {"importance_getter": "feature_importances_"}


def test_selectors_keep_the_right_columns_or_are_refused():
    table = pd.DataFrame({"site": SITE, "z1": X["z1"], "grade": RNG.choice(list("abc"), 600)})
    model = CoxPHIC(strata="site")  # with as many coefficients as columns, by chance
    with pytest.raises(ValueError, match="importance_getter='feature_importances_'"):
        SelectFromModel(model).fit(table, y)
    chosen = SelectFromModel(model, **BY_COLUMN).fit(table, y).get_feature_names_out()
    assert chosen.tolist() == ["site", "z1"]


def test_positions_cannot_slide():
    first, last = (
        np.column_stack([SITE, NOISE, X["z1"]]),
        np.column_stack([NOISE, SITE, X["z1"]]),
    )
    selector = RFE(CoxPHIC(strata=0), n_features_to_select=2, **BY_COLUMN).fit(first, y)
    assert selector.support_.tolist() == [True, False, True]
    assert get_scorer("log_likelihood")(selector, first, y) == pytest.approx(
        CoxPHIC(strata=0).fit(first[:, ::2], y).score(first[:, ::2], y)
    )
    for selector in (
        RFE(CoxPHIC(strata=1), **BY_COLUMN),
        SequentialFeatureSelector(CoxPHIC(strata=1), direction="backward", cv=2),
    ):
        with pytest.raises(ValueError, match="positions in strata would slide"):
            selector.fit(last, y)


@pytest.mark.parametrize("name", [name for name in ic.__all__ if hasattr(getattr(ic, name), "fit")])
def test_methods_go_by_their_own_names(name):
    kind = getattr(ic, name)
    model = kind(CoxPHIC(), 1) if kind is ic.RiskAt else kind()
    for method in dir(kind):
        if method.startswith(("predict", "summary", "score", "fit", "cumulative")):
            assert pickle.loads(pickle.dumps(getattr(model, method))).__name__ == method


def test_a_sparse_column_with_a_large_offset_is_fitted_as_a_dense_one():
    moved, model = sparse.csr_matrix(X.to_numpy() + np.array([1e6, 0, 0])), ic.CoxnetIC(alphas=[5])
    before = moved.copy()
    assert_allclose(model.fit(moved, y).coef_, ic.CoxnetIC(alphas=[5]).fit(X, y).coef_, rtol=1e-5)
    assert (moved != before).nnz == 0


@pytest.mark.parametrize(
    "model",
    [
        as_concordance_index_ipcw_scorer(FastSurvivalSVM(rank_ratio=0, random_state=0)),
        as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis()),
        RandomSurvivalForest(10, min_samples_leaf=30, low_memory=True, random_state=0),
    ],
    ids=["time", "risk", "no curves"],
)
def test_imputed_models_keep_the_direction_of_risk(model):
    fitted = Imputed(model).fit(X, y)
    assert concordance_index(y, fitted.predict(X)) > 0.65
    assert fitted.score(X, y) > CoxPHIC(baseline="smooth").fit(None, y).score(None, y)


def drawn(picture, *arguments, **options):
    ax = picture(*arguments, **options, ax=Figure().subplots())
    parts = [path.vertices for own in ax.collections for path in own.get_paths()]
    return np.concatenate([np.ravel(own) for own in parts + [a.get_xydata() for a in ax.lines]])


HELPERS = {
    "one event": [
        lambda m, X, y: stats.likelihood_ratio_test(m, X, y, "z1")[0],
        lambda m, X, y: stats.proportional_hazards_test(m, X, y),
        lambda m, X, y: stats.profile_intervals(m, X, y),
        lambda m, X, y: drawn(plot.forest, m),
        lambda m, X, y: drawn(plot.regression_functions, m),
        lambda m, X, y: drawn(plot.survival_curves, m, X[:2]),
        lambda m, X, y: drawn(plot.hazard_curves, m, X[:2]),
        lambda m, X, y: drawn(plot.calibration, m, X, y, 1.0, level=None),
        lambda m, X, y: drawn(plot.cox_snell, m, X, y, level=None),
        lambda m, X, y: drawn(plot.risk_groups, m, X, y),
        lambda m, X, y: drawn(plot.observed_expected, m, X, y),
    ],
    "states": [lambda m, X, y: drawn(plot.state_probabilities, m, X[:2])],
    "counts": [lambda m, X, y: drawn(plot.mean_curves, m, X[:2])],
    "additive": [lambda m, X, y: stats.additive_effect_test(m, X, y)],
    "lasso": [lambda m, X, y: drawn(plot.coefficient_path, m)],
}


@pytest.mark.parametrize("kind", HELPERS)
def test_helpers_take_a_search_over_a_pipeline(kind):
    model, (table, target) = {
        "one event": (CoxPHIC(baseline="sieve"), (X, y)),
        "states": (ic.IllnessDeathSieve(), datasets.load_heart_transplant()),
        "counts": (
            ic.PanelCountMean(baseline="sieve"),
            datasets.make_panel_counts(scenario="regression", random_state=0),
        ),
        "additive": (ic.CoxAalenIC(additive="w", baseline="sieve"), (X, y)),
        "lasso": (ic.CoxnetIC(alphas=[9, 3], cv=None), (X, y)),
    }[kind]
    table, scaler = table.select_dtypes("number"), StandardScaler().set_output(transform="pandas")
    search = GridSearchCV(make_pipeline(scaler, model), {}, cv=2).fit(table, target)
    scaled = scaler.fit_transform(table)
    for helper in HELPERS[kind]:
        expected = helper(model.fit(scaled, target), scaled, target)
        assert_allclose(helper(search, table, target), expected)


def shown(ax):
    """Each entry of the legend, and whether it is drawn as a formula."""
    return [own._preprocess_math(own.get_text()) for own in ax.get_legend().get_texts()]


def test_prices_stay_text_and_formulas_stay_formulas():
    table = X[["z1"]].set_axis(["$5k to $10k"], axis=1)
    model, (one, two) = CoxPHIC().fit(table, y), Figure().subplots(2)
    plot.forest(model, ax=one).spines["left"].set_position(("outward", 5))
    (label,) = one.get_yticklabels()
    assert label._preprocess_math(label.get_text()) == ("$5k to $10k", False)
    two.plot([0, 1], [1, 0], label=r"$\alpha$ = \$5")
    plot.survival_curves(model, table[:2], labels=[r"$\beta$", "$5k to $10k"], ax=two)
    assert shown(two) == [(r"$\alpha$ = \$5", True), (r"$\beta$", True), ("$5k to $10k", False)]


def test_curves_are_named_by_the_index():
    table, target = datasets.load_heart_transplant()
    model, rows = ic.IllnessDeathSieve().fit(table, target), table[:2].set_axis(["old", "young"])
    one, two, three = Figure().subplots(3)
    assert [text for text, _ in shown(plot.survival_curves(model, rows, ax=one))] == list(
        rows.index
    )
    names = [text for text, _ in shown(plot.hazard_curves(model, rows, ax=two))]
    assert names[:2] == ["Progression, old", "Progression, young"]
    assert len(shown(plot.hazard_curves(model, table[:20], ax=three))) == 3
