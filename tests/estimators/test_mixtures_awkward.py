"""Frailties on rows that are spells, and a slice of the audit of awkward mixtures."""

import numpy as np
import pandas as pd
import pytest

from icsurv import CoxPHIC, IntervalSurv, ParametricIC
from oracles import awkward_mixtures

MODELS = [ParametricIC, lambda **options: CoxPHIC(baseline="sieve", **options)]


def recurrences(n=90):
    """Three subjects at each site share a frailty."""
    rng, rows = np.random.default_rng(0), []
    for who, frailty in enumerate(rng.exponential(size=n // 3).repeat(3)):
        ends = [0, *np.sort(rng.uniform(0, 3, rng.poisson(3 * frailty))), 3]
        rows += [(who, who // 3, who % 2, *ends[k : k + 2]) for k in range(len(ends) - 1)]
    table = pd.DataFrame(rows, columns=["id", "site", "x", "start", "stop"])
    stop = table["stop"]
    return table, IntervalSurv.from_arrays(stop, stop.where(stop < 3), table["start"])


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize("cluster", ["site", None])
@pytest.mark.parametrize("shuffled", [False, True])
def test_repeated_events_need_the_subject_as_the_frailtys_cluster(build, cluster, shuffled):
    table, y = recurrences()
    rows = np.random.default_rng(0).permutation(len(y)) if shuffled else np.arange(len(y))
    X = table[["x", "site"] if cluster else ["x"]].iloc[rows]
    with pytest.raises(ValueError, match="spells of one subject"):
        build(frailty="gamma", cluster=cluster).fit(X, y[rows])


@pytest.mark.parametrize("build", MODELS)
def test_a_frailty_refuses_one_events_follow_up_cut_into_rows(build):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(60), "x": rng.normal(size=60), "t": rng.exponential(2, 60)})
    rows = pd.concat([people.assign(start=k)[people["t"] > k] for k in range(3)], ignore_index=True)
    stop = np.minimum(rows["t"], rows["start"] + 1)
    y = IntervalSurv.from_arrays(stop, stop.where(stop == rows["t"]), rows["start"])
    with pytest.raises(ValueError, match="spells of one subject"):
        build(frailty="gamma", cluster="id").fit(rows[["x", "id"]], y)


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.filterwarnings("ignore:With delayed entry, a shared frailty assumes")
def test_late_entries_at_round_times_are_not_taken_for_spells(size):
    rng, X = np.random.default_rng(0), pd.DataFrame({"family": np.arange(400) // size})
    entry = rng.integers(3, size=400)
    time = entry + rng.exponential(2, 400)
    y = IntervalSurv.from_arrays(np.floor(time), np.ceil(time), entry)
    model = ParametricIC("exponential", frailty="gamma", cluster="family").fit(X, y)
    assert abs(model.intercept_ - np.log(2)) < 3 * model.intercept_error_


def test_a_parametric_fit_of_repeated_events_says_that_it_gives_no_survival():
    table, y = recurrences()
    model = ParametricIC(cluster="id").fit(table[["x", "id"]], y)
    with pytest.warns(UserWarning, match="Report the mean count"):
        model.predict_survival_function(table[["x", "id"]][:1], times=[1])


def test_the_audit_finds_a_wrong_likelihood_and_a_false_maximum():
    case = awkward_mixtures.draw(2)
    assert awkward_mixtures.judge(case) == "verified"
    case.model.coef_ = case.model.coef_ + 0.05
    value, gain = awkward_mixtures.PlainMixture(case).climb()
    assert value < case.model.log_likelihood_ - 1e-3
    assert gain > 1e-3
