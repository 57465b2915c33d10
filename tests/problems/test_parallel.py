"""Results do not depend on the workers, be they local processes or a Dask cluster."""

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from icsurv import CoxAalenIC, IllnessDeathSieve, PanelCountMean, stats
from icsurv._models.illness_death import histories
from icsurv.datasets import make_cox_aalen, make_illness_death, make_panel_counts
from icsurv.metrics import get_scorer

X, y = make_cox_aalen(150, random_state=0)


def variance(method):
    options = {"additive": "w", "variance": method, "n_bootstrap": 10, "random_state": 0}
    return lambda n_jobs: CoxAalenIC(n_jobs=n_jobs, **options).fit(X, y).covariance_


def search(n_jobs):
    model, scorer = CoxAalenIC(additive="w", baseline="sieve"), get_scorer("neg_brier_score")
    found = GridSearchCV(model, {"sieve_const": [0.5, 1]}, scoring=scorer, cv=2, n_jobs=n_jobs)
    return found.fit(X, y).cv_results_["mean_test_score"]


def restarts(n_jobs):
    model = IllnessDeathSieve(n_init=3, variance="profile", random_state=0, n_jobs=n_jobs)
    return model.fit(*make_illness_death(150, random_state=0)).covariance_


def subsampling(n_jobs):
    model = PanelCountMean(method="pseudo", random_state=0, n_jobs=n_jobs)
    return model.fit(*make_panel_counts(50, random_state=0)).confidence_interval(
        [5], method="subsampling"
    )


JOBS = {
    "profile": variance("profile"),
    "bootstrap": variance("bootstrap"),
    "search": search,
    "restarts": restarts,
    "subsampling": subsampling,
    "intervals": lambda n_jobs: stats.profile_intervals(CoxAalenIC(n_jobs=n_jobs), X, y),
}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("name", JOBS)
def test_results_on_a_cluster_equal_those_in_one_process(client, name):
    before = tasks_done(client)
    with joblib.parallel_config(backend="dask"):
        remote = JOBS[name](-1)
    assert tasks_done(client) > before
    assert np.isfinite(remote).all(axis=None)
    assert_allclose(remote, JOBS[name](None), rtol=1e-9)


def test_progress_is_shown_only_under_verbose_and_changes_nothing(capsys):
    options = {"variance": "bootstrap", "n_bootstrap": 20, "random_state": 0}
    quiet = CoxAalenIC(**options).fit(X, y)
    assert capsys.readouterr() == ("", "")
    loud = CoxAalenIC(**options, verbose=1).fit(X, y)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(" in ")[0] for line in lines] == [
        f"bootstrap: {k} of 20" for k in range(2, 21, 2)
    ]
    assert_allclose(loud.covariance_, quiet.covariance_, rtol=0)


def test_threads_and_batches_do_not_change_an_illness_death_fit(monkeypatch):
    X, y = make_illness_death(600, random_state=0)
    whole = IllnessDeathSieve(variance="robust").fit(X, y)
    monkeypatch.setattr(histories, "_BATCH", 200)
    one, two = (IllnessDeathSieve(variance="robust", n_jobs=n).fit(X, y) for n in (1, 2))
    for model in (one, two):
        np.testing.assert_allclose(model.summary(), whole.summary(), rtol=1e-7)
