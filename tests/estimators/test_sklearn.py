"""The estimators inside scikit-learn and scikit-survival."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.metrics import as_concordance_index_ipcw_scorer, as_integrated_brier_score_scorer
from sksurv.util import Surv

from icsurv import (
    AdditiveHazardsIC,
    CoxAalenIC,
    CoxnetIC,
    CoxPHIC,
    GradientBoostingIC,
    IllnessDeathSieve,
    IllnessDeathSurv,
    IntervalSurv,
    MultiStateIC,
    MultiStateSurv,
    PanelCountMean,
    PanelCounts,
    ParametricIC,
    TransformationIC,
    Turnbull,
)
from icsurv.impute import Imputed
from oracles.designs import simulate


class NumericTarget:
    """scikit-learn's checks pass a numeric y."""

    def build(self, time):
        return IntervalSurv.from_arrays(time, time + 1.5)

    def convert(self, y):
        if y is None:
            return None
        time = np.abs(np.asarray(y)).astype(float)
        if not np.isfinite(time).all():
            raise ValueError("y is not finite")
        return self.build(time)

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self.convert(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self.convert(y), sample_weight)


class NumericIllnessDeath(NumericTarget, IllnessDeathSieve):
    def build(self, time):
        return IllnessDeathSurv.from_arrays(time + 1, time + 2, time + 3, np.ones_like(time))


class NumericMultiState(NumericTarget, MultiStateIC):
    def build(self, time):
        return MultiStateSurv.from_competing_risks(
            time + 1, time + 2, np.ones(len(time), dtype=int)
        )


class NumericPanel(NumericTarget, PanelCountMean):
    def build(self, time):
        return PanelCounts.from_arrays(
            time[:, None] + [1, 2], time[:, None] + [0, 1], cumulative=False
        )


class NumericCoxAalen(NumericTarget, CoxAalenIC):
    pass


class NumericCox(NumericTarget, CoxPHIC):
    pass


class NumericAdditive(NumericTarget, AdditiveHazardsIC):
    pass


class NumericTransformation(NumericTarget, TransformationIC):
    pass


class NumericParametric(NumericTarget, ParametricIC):
    pass


class NumericCoxnet(NumericTarget, CoxnetIC):
    pass


class NumericBoosting(NumericTarget, GradientBoostingIC):
    pass


class NumericImputed(NumericTarget, Imputed):
    pass


class NumericTurnbull(NumericTarget, Turnbull):
    pass


# The penalty is there because some checks have more columns than rows.
@parametrize_with_checks(
    [
        NumericCoxAalen(additive=[0], alpha=1.0),
        NumericCox(alpha=1.0),
        NumericMultiState(alpha=1.0),
        NumericCox(alpha=1.0, baseline="sieve"),
        NumericTurnbull(),
        NumericCoxnet(n_alphas=4, alpha_min_ratio=0.1, cv=2),
        NumericBoosting(max_iter=5, early_stopping=False),
        NumericImputed(CoxPHIC(alpha=1.0)),
        NumericTransformation(alpha=1.0, baseline="smooth"),
        NumericParametric("exponential", alpha=1.0),
        NumericAdditive(alpha=1e4),  # its likelihood is unbounded on several of these data
        NumericPanel(alpha=1.0),
        NumericIllnessDeath(alpha=1.0, knots=[]),
    ]
)
def test_estimator_checks(estimator, check):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Additive column .* is outside its training range")
        warnings.filterwarnings("ignore", "The estimated rate of transition '02'")
        warnings.filterwarnings("ignore", "The fitted hazard is negative")
        warnings.filterwarnings("ignore", "The lightest penalty scored best")
        warnings.filterwarnings("ignore", "No tree grew")
        # Here the intervals' ends are made from the iris species, which the columns tell apart.
        warnings.filterwarnings("ignore", "The times of the visits depend")
        # And their times follow no constant rate.
        warnings.filterwarnings("ignore", "The rate of .* is taken to be constant")
        check(estimator)


def test_grid_search_over_a_pipeline():
    X, y = simulate(300, n_additive=1)
    X["site"] = np.array(["a", "b", "c"])[X["site"]]
    columns = ColumnTransformer(
        [
            ("scale", StandardScaler(), ["z1", "w0"]),
            ("encode", OneHotEncoder(drop="first", sparse_output=False), ["site"]),
        ],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(columns, CoxAalenIC(additive=["w0"], baseline="sieve"))
    grid = {"coxaalenic__sieve_const": [0.5, 1], "coxaalenic__alpha": [0, 1e4]}
    serial, parallel = (
        GridSearchCV(clone(pipeline), grid, n_jobs=n_jobs, error_score="raise").fit(X, y)
        for n_jobs in (1, 2)
    )
    scores = parallel.cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert_allclose(scores, serial.cv_results_["mean_test_score"])
    assert parallel.best_params_["coxaalenic__alpha"] == 0
    assert list(parallel.best_estimator_[-1].summary().index) == ["z1", "site_b", "site_c", "z2"]


@pytest.mark.parametrize("baseline", ["step", "sieve"])
def test_scikit_survival_scorers_work_on_right_censored_data(baseline):
    X, y = simulate(300, exact=1)
    y = Surv.from_arrays(np.isfinite(y["right"]), y["left"])
    model = CoxPHIC(baseline=baseline)
    assert as_concordance_index_ipcw_scorer(model, tau=1).fit(X, y).score(X, y) > 0.6
    assert -0.25 < as_integrated_brier_score_scorer(model, [0.5, 1]).fit(X, y).score(X, y) < 0
