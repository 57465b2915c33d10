"""Sandwich variances against R, and what uses them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.datasets import load_whas500

from icsurv import CoxPHIC, IllnessDeathSieve, IntervalSurv, stats
from icsurv._inference.sandwich import Units
from icsurv.datasets import load_breast_cosmesis
from oracles.cohorts import cohort
from oracles.designs import shared, simulate


def test_eyes_clustered_by_person_match_the_jackknife():
    table = pd.read_csv(shared("data/areds.csv"))
    peer = json.loads(shared("reference/extensions.json").read_text())["areds"]
    y = IntervalSurv.from_dataframe("left", "right", table)
    model = CoxPHIC(cluster="id").fit(table[["id", "severity", "age"]], y)
    expected = peer["cox_ph_cluster_jackknife"]["se_cluster"]
    assert_allclose(model.standard_errors_, list(expected.values()), rtol=0.03)


@pytest.mark.parametrize(
    ("weighted", "expected"),
    [(False, [0.005925765201, 0.017018322327]), (True, [0.006410145063, 0.016484291204])],
)
def test_right_censored_data_match_coxph_before_the_correction(weighted, expected, monkeypatch):
    # R survival 3.5-3: coxph(ties="breslow", cluster=row %/% 5), with weights 1 + row %% 3.
    X, y = load_whas500()
    row = np.arange(len(y))
    monkeypatch.setattr(Units, "correction", lambda self, *_: np.ones(len(self.copies)))
    model = CoxPHIC(cluster="ward", weight_type="sampling")
    model.fit(X[["age", "bmi"]].assign(ward=row // 5), y, 1 + weighted * (row % 3))
    assert_allclose(model.standard_errors_, expected, rtol=1e-6)


def test_the_scale_of_sampling_weights_does_not_move_a_sieve():
    X, y = load_breast_cosmesis()
    model = CoxPHIC(baseline="sieve", weight_type="sampling")
    found = [model.fit(X, y, np.full(95, scale)).coef_[0] for scale in (1, 1000, 1 / 95)]
    assert_allclose(found, CoxPHIC(baseline="sieve").fit(X, y).coef_[0])


@pytest.mark.parametrize("levels", [[0, 10], [2, 1], ["1", "3"], [True, False]])
def test_two_levels_that_are_numbers_keep_their_coefficient_per_unit(levels):
    X, y = simulate(100)
    column = pd.Categorical(np.array(levels)[X["z2"]], levels)
    numbers = pd.DataFrame({"dose": np.array(column).astype(float)})
    model = CoxPHIC().fit(pd.DataFrame({"dose": column}), y)
    pd.testing.assert_frame_equal(model.summary(), CoxPHIC().fit(numbers, y).summary())


def test_a_declared_level_that_fit_did_not_see_is_not_extrapolated_to():
    X, y = simulate(100)
    X = X[["site"]].astype("category")
    with pytest.raises(ValueError, match="level not seen in fit"):
        CoxPHIC().fit(X, y, X["site"] != 2).predict(X)


@pytest.mark.parametrize("name", ["CoxPHIC", "IllnessDeathSieve"])
def test_likelihood_ratio_takes_a_whole_factor(name):
    X, y = cohort(name)
    model = CoxPHIC() if name == "CoxPHIC" else IllnessDeathSieve(knots=[])
    full, less = (model.fit(X[columns], y).log_likelihood_ for columns in (["z", "arm"], ["z"]))
    result = stats.likelihood_ratio_test(model, X[["z", "arm"]], y, "arm")
    assert result.statistic == pytest.approx(2 * (full - less), abs=1e-6)


def test_proportional_hazards_test_uses_the_clusters():
    X, y = cohort("CoxPHIC", 2000)
    X = X[["z", "arm"]]
    model = CoxPHIC(baseline="sieve", knots=[0.5, 1, 1.5])
    plain = stats.proportional_hazards_test(model, X, y)
    assert plain["df"].to_dict() == {"z": 1, "arm": 2}
    copies = pd.concat([X.assign(id=X.index)] * 3)
    clustered = stats.proportional_hazards_test(
        model.set_params(cluster="id"), copies, np.tile(y, 3)
    )
    assert_allclose(clustered["statistic"], plain["statistic"], rtol=0.15)
