"""The table of checks, and the warnings of gross signs, on data whose faults are known."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import icsurv as ic
from benchmarks.simulation.diagnostics import study
from benchmarks.truths.cell import make_cell
from icsurv import datasets
from icsurv.exceptions import AssumptionWarning, ConvergenceWarning, DataWarning
from icsurv.stats import diagnose
from oracles.departures import PROCESSES, RECOVERY
from oracles.plain_states import paths, visit_table


def flags(table):
    return set(table.loc[table["flagged"], "check"])


def states(table, **options):
    return ic.MultiStateSurv.from_visits(table, subject="id", time="t", state="s", **options)[1]


def chain(rng, matrix, n, n_visits):
    """Visits at unit gaps, up to the first in an absorbing state."""
    matrix, found = np.array(matrix), np.zeros((n_visits, n), int)
    for t in range(1, n_visits):
        found[t] = (rng.random((n, 1)) > matrix[found[t - 1]].cumsum(axis=1)[:, :-1]).sum(axis=1)
    t, who = np.nonzero(matrix.diagonal()[np.vstack([found[:1], found[:-1]])] < 1)
    return states(pd.DataFrame({"id": who, "t": t, "s": found[t, who]}))


@pytest.mark.parametrize(("outcome", "check"), PROCESSES)
def test_each_departure_is_flagged_under_its_own_name(outcome, check):
    n = 4000 if (outcome, check) == ("one event", "heterogeneity") else 2500
    table = diagnose(*study(outcome, check, np.random.default_rng(0), n))
    assert list(table) == ["check", "where", "p_value", "flagged", "remedy"]
    assert check in flags(table) if check else not flags(table)
    assert ((table["remedy"] != "") == table["flagged"]).all()


def with_rare_recovery(rng, rate, n=500):
    pairs, z = [(0, 1), (0, 2), (1, 0), (1, 2)], rng.normal(size=n)
    rates = np.array([0.15, 0.05, rate, 0.1]) * np.exp(np.outer(z, [0.5, 0, 0, 0]))
    history = paths(rng, pairs, rates, np.zeros(n, int), np.zeros(n), np.full(n, 8.0))
    visits = np.pad(rng.uniform(0.2, 0.8, (n, 10)).cumsum(axis=1), [(0, 0), (1, 0)])
    table = visit_table(*history, visits, [2], [2]).drop_duplicates()
    y = ic.MultiStateSurv.from_visits(table, subject="id", time="time", state="state", exact=2)[1]
    return ic.MultiStateIC(pairs, transitions={(1, 0): []}), pd.DataFrame({"z": z}), y


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_move_with_a_few_events_draws_no_flags_on_the_others():
    """About five subjects recover. Of 100 true models, 5 may be flagged, and none at 0.0001."""
    samples = (with_rare_recovery(np.random.default_rng(seed), 0.01) for seed in range(100))
    least = np.array([diagnose(*sample)["p_value"].min() for sample in samples])
    assert (least < 0.05).sum() <= 5
    assert least.min() > 1e-4


def test_a_smooth_rate_with_a_few_events_draws_no_flags_on_the_others():
    cell = make_cell("Few events", "Multi-state, smooth recovery", 8000, 12001)
    assert not flags(diagnose(cell.estimator, cell.X, cell.y))


def test_a_remedy_clears_its_flag():
    model, X, y = study("one event", "proportional_hazards", np.random.default_rng(0), 1500)
    first = diagnose(model, X, y).sort_values("p_value").iloc[0]
    assert (first["check"], first["where"]) == ("proportional_hazards", "arm")
    given = eval(f"dict({first['remedy'].removeprefix('Set ').removesuffix('.')})")
    assert "proportional_hazards" not in flags(diagnose(clone(model).set_params(**given), X, y))
    assert "time_effects={0: " in diagnose(model, X.to_numpy(), y)["remedy"].sum()


def test_the_score_agrees_with_a_likelihood_ratio():
    """Both test the product of two columns, so their normal deviates are near each other."""
    _, X, y = study("one event", "interaction", np.random.default_rng(1), 1200)
    wider = ic.ParametricIC().fit(X.assign(both=X["arm"] * X["z"]), y)
    ratio = 2 * (wider.log_likelihood_ - ic.ParametricIC().fit(X, y).log_likelihood_)
    table = diagnose(ic.ParametricIC(), X, y).set_index("check")
    pvalue = table.loc["interaction", "p_value"] / table.index.nunique()
    assert ratio > 9
    assert norm.isf(pvalue / 2) == pytest.approx(ratio**0.5, rel=0.15)


def test_a_slight_departure_is_not_flagged_however_certain():
    rng, n = np.random.default_rng(0), 100_000
    time = rng.weibull(1.03, n)
    y = ic.IntervalSurv.from_arrays(time, time)
    table = diagnose(ic.ParametricIC("exponential"), None, y).set_index("check")
    assert table.loc["baseline_form", "p_value"] < 1e-6
    assert not table["flagged"].any()


@pytest.mark.parametrize("outcome", ["one event", "counts", "illness-death", "states"])
def test_weights_are_copies_and_copies_in_a_cluster_add_nothing(outcome):
    check = "time_in_state" if outcome == "illness-death" else "linearity"
    model, X, y = study(outcome, check, np.random.default_rng(0), 300)
    weight = np.arange(300) % 3
    rows = np.arange(300).repeat(weight)
    weighted = diagnose(model, X, y, sample_weight=weight)
    pd.testing.assert_frame_equal(weighted, diagnose(model, X.iloc[rows], y[rows]), rtol=1e-3)

    rows = np.arange(300).repeat(8)
    copies, same = X.iloc[rows].assign(id=rows), y[rows]
    least = diagnose(model, X, y)["p_value"].min()
    clustered = diagnose(clone(model).set_params(cluster="id"), copies, same)["p_value"].min()
    sampled = clone(model).set_params(weight_type="sampling")
    assert diagnose(sampled, X, y, sample_weight=np.full(300, 8.0))["p_value"].min() == (
        pytest.approx(least, rel=1e-3)
    )
    assert diagnose(model, copies[list(X)], same)["p_value"].min() < 1e-4 * least < clustered


def test_repeated_events_need_not_be_poisson():
    rng, n = np.random.default_rng(0), 500
    z, rows = rng.uniform(-1, 1, n), []
    for i, mean in enumerate(3 * rng.exponential(size=n) * np.exp(1.5 * z**2)):
        t = np.r_[0, np.sort(rng.uniform(0, 3, rng.poisson(mean))), 3]
        rows += [(i, z[i], z[i] ** 2, a, b, b < 3) for a, b in pairwise(t)]
    table = pd.DataFrame(rows, columns=["id", "z", "square", "a", "b", "event"])
    names = {"subject": "id", "start": "a", "stop": "b", "event": "event"}
    X, y = ic.IntervalSurv.from_episodes(table, **names, covariates=["z", "square"], repeated=True)
    X, model = X.assign(id=table["id"].to_numpy()), ic.CoxPHIC(cluster="id")
    assert "linearity" in flags(diagnose(model, X[["z", "id"]], y))
    assert not flags(diagnose(model, X[["square", "id"]], y))


def test_visits_that_mislead_a_step():
    rng, arm = np.random.default_rng(0), np.arange(1000) % 2
    visits = np.arange(6, 25, 6) - arm[:, None] + rng.uniform(-0.25, 0.25, (1000, 4))
    time = 12 * rng.weibull(1.3, (1000, 1))
    left, right = np.where(visits < time, visits, 0), np.where(visits < time, np.inf, visits)
    X, y = pd.DataFrame({"arm": arm}), ic.IntervalSurv.from_arrays(left.max(1), right.min(1))
    found = diagnose(ic.CoxPHIC(), X, y).set_index("check").loc["visit_times"]
    assert found[["where", "flagged", "remedy"]].tolist() == ["arm", True, "Use baseline='smooth'."]
    assert not flags(diagnose(ic.CoxPHIC(baseline="smooth"), X, y))


def test_buckets_that_no_continuous_process_gives():
    matrix = [[0.97, 0.03, 0, 0], [0.45, 0.2, 0.35, 0], [0.15, 0.05, 0.1, 0.7], [0, 0, 0, 1]]
    y = chain(np.random.default_rng(0), matrix, 400, 25)
    table = diagnose(ic.MultiStateIC([(0, 1), (1, 0), (1, 2), (2, 1), (2, 0), (2, 3)]), None, y)
    assert "no model here fits" in table.sort_values("p_value")["remedy"].iloc[0]
    assert "missing_transition" not in flags(table)


def test_the_commonest_move_is_named_though_fast_rates_mimic_it():
    generator = np.array([[-0.55, 0.05, 0.5], [0.2, -0.4, 0.2], [0, 0.1, -0.1]])
    y, graph = (
        chain(np.random.default_rng(0), expm(generator), 400, 6),
        [(0, 1), (1, 0), (1, 2), (2, 1)],
    )
    assert "Add (0, 2) to graph." in diagnose(ic.MultiStateIC(graph), None, y)["remedy"].tolist()
    assert not flags(diagnose(ic.MultiStateIC([*graph, (0, 2)]), None, y))


def test_counts_of_states_leave_out_tables_that_keep_only_some_visits():
    X, y = datasets.make_illness_death(400, random_state=0)
    model = ic.MultiStateIC([(0, 1), (0, 2), (1, 2)])
    table = diagnose(model, X, ic.MultiStateSurv.from_illness_death(y))
    assert not table["where"].str.contains("expected").any()


def test_wrappers_and_refusals():
    X, y = datasets.load_breast_cosmesis()
    piped = diagnose(make_pipeline(StandardScaler(), ic.CoxPHIC()).fit(X, y), X, y)
    np.testing.assert_allclose(piped["p_value"], diagnose(ic.CoxPHIC(), X, y)["p_value"], 1e-4)
    assert diagnose(ic.Turnbull(), None, y).empty
    for model in (ic.CoxnetIC(), ic.GradientBoostingIC()):
        with pytest.raises(TypeError, match=f"{type(model).__name__} has no standard errors"):
            diagnose(model, X, y)
    with pytest.raises(ValueError, match="does not take a lasso"):
        diagnose(ic.CoxPHIC(alpha=1, l1_ratio=1), X, y)
    with pytest.raises(ValueError, match="deadline"):
        diagnose(ic.CoxPHIC(), None, ic.IntervalSurv.from_arrays([1, 2], [2, 3], deadline=4))
    with pytest.raises(ValueError, match="no maximum to check"):
        diagnose(ic.CoxPHIC(max_iter=1), X, y)
    with pytest.warns(ConvergenceWarning, match="only the checks that can say why"):
        diagnose(ic.IllnessDeathSieve(max_iter=1), *datasets.load_heart_transplant())


def test_constant_rates_on_the_age_scale():
    """Gompertz deaths, of which survival from 65 to 80 is 0.706."""
    rng = np.random.default_rng(0)
    death, entry = 65 + 10 * np.log1p(10 * rng.exponential(size=4000)), rng.uniform(65, 90, 4000)
    death, entry = death[death > entry], entry[death > entry]
    ends = {"t": np.minimum(death, entry + 10), "s": 1 * (death < entry + 10)}
    table = pd.concat([pd.DataFrame({"t": entry, "s": 0}), pd.DataFrame(ends)])
    y = states(table.reset_index(names="id"), exact=1)
    with pytest.warns(AssumptionWarning, match=r"\(0, 1\) is taken to be constant.*changing_rate"):
        ic.MultiStateIC([(0, 1)]).fit(None, y)
    model = ic.MultiStateIC([(0, 1)], baseline="smooth").fit(None, y)
    assert model.predict_survival_function(times=[80]).item() == pytest.approx(0.706, abs=0.05)


def test_a_log_of_changes_is_not_visits():
    found, _ = PROCESSES["states", None].paths(
        np.random.default_rng(0), {"z": np.zeros(300), "arm": 0}
    )
    is_row = np.diff(found, prepend=-1) != 0
    is_row[:, -1] |= found[:, -1] < 2
    who, step = np.nonzero(is_row)
    table = pd.DataFrame({"id": who, "t": step / 50, "s": found[who, step]})
    with pytest.warns(DataWarning, match="pass exact=True"):
        states(table, exact=2)
    stays = ic.MultiStateIC(RECOVERY).fit(None, states(table, exact=True)).predict_sojourn_times()
    np.testing.assert_allclose(stays[0, :2], [1 / 0.55, 1 / 0.75], rtol=0.15)


def test_an_enrolment_row_is_no_test():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(3000) // 6, "t": np.arange(3000) % 6})
    is_ill = table["t"] > rng.exponential(8, 500)[table["id"]]
    table["s"] = 1 * (is_ill ^ (rng.random(3000) < 0.08))
    model = ic.MultiStateIC([(0, 1)], misclassification={(0, 1): None, (1, 0): None})
    assert not model.fit(None, states(table)).warnings_
    table.loc[table["t"] == 0, "s"] = 0
    with pytest.warns(DataWarning, match="pass initial=0"):
        model.fit(None, states(table))
    model.fit(None, states(table, initial=0))
    assert model.misclassification_.loc[0, 1] == pytest.approx(0.08, abs=0.025)


def test_a_left_end_of_zero_beside_events_at_zero():
    left, right = np.array([np.nan, 0, 3, 0]), [0, 3, 6, np.inf]
    with pytest.warns(DataWarning, match="tiny left such as 1e-9"):
        ic.IntervalSurv.from_arrays(left, right)
    with pytest.warns(DataWarning, match="events_at_zero"):
        ic.IntervalSurv.from_arrays(np.nan_to_num(left), right)
    y = ic.IntervalSurv.from_arrays(np.where(left == 0, 1e-9, left), right)
    assert ic.Turnbull().fit(None, y).predict_survival_function(times=[0]) == pytest.approx(0.75)
    ic.IntervalSurv.from_arrays(np.where(left == 0, np.nan, left)[:3], right[:3])


def test_a_register_of_survivors():
    rng, n = np.random.default_rng(0), 1500
    entered, t = rng.exponential(6, (n, 4)).cumsum(1), rng.uniform(0, 40, (n, 1)) + 3 * np.arange(5)
    grade = (t[..., None] > entered[:, None]).sum(axis=2)
    model, is_due = (
        ic.MultiStateIC([(k, k + 1) for k in range(4)]),
        np.c_[np.zeros(n), grade[:, :-1]] < 4,
    )

    def life(kept, **options):
        i, j = np.nonzero(kept)
        y = states(pd.DataFrame({"id": i, "t": t[i, j], "s": grade[i, j]}), **options)
        return model.fit(None, y).predict_sojourn_times()[0, :4].sum()

    with pytest.warns(DataWarning, match="Are only survivors listed"):
        assert life(is_due & (grade[:, :1] < 4), initial=0) > 29
    with warnings.catch_warnings(action="error"):
        assert life(is_due & (grade[:, :1] < 4)) == pytest.approx(24, abs=2)
        assert life(is_due, initial=0) == pytest.approx(24, abs=2)


def test_an_effect_that_differs_between_strata_is_an_interaction():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"north": rng.integers(2, size=600), "arm": rng.integers(2, size=600)})
    time = 5 * rng.exponential(size=600) / np.exp(1.4 * X["arm"] * (X["north"] - 0.5))
    y = ic.IntervalSurv.from_arrays(
        np.floor(time).clip(0, 5), np.where(time < 5, np.ceil(time), np.inf)
    )
    model = ic.CoxPHIC(strata="north")
    table = diagnose(model, X, y).query("flagged")
    assert table["check"].tolist() == ["interaction"]
    assert table["where"].item().startswith("arm and north=")
    assert not diagnose(model, X.assign(product=X["arm"] * X["north"]), y)["flagged"].any()


def test_a_formula_that_is_flagged_is_not_suggested_again():
    cell = make_cell("A bump", "Multi-state, smooth recovery", 1500, 0)
    model = ic.MultiStateIC(cell.estimator.graph, baseline={(0, 1): "weibull"})
    table = diagnose(model, cell.X, cell.y).query("check == 'baseline_form'").set_index("where")
    assert table.loc["0 to 1", "remedy"].endswith("try 'gompertz'.")
