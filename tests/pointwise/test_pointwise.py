"""Pointwise intervals for mean and survival functions, and their limit distributions."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, minimize
from scipy.stats import chi2

from icsurv import IntervalSurv, PanelCountMean, Turnbull
from icsurv._pointwise.limit_laws import critical_values, local_regularity
from icsurv.datasets import make_panel_counts
from icsurv.stats import D, chernoff, mean_function_test
from oracles import awkward
from oracles import plain_panel as plain
from oracles.designs import simulate
from oracles.verdicts import attempt


def pseudo(n=500, scenario="mixed_case", frailty=0, **options):
    _, y = make_panel_counts(n, scenario=scenario, frailty=frailty, random_state=0)
    return PanelCountMean(method="pseudo", **options).fit(None, y), y


def test_chernoff_matches_the_published_values():
    assert_allclose(chernoff.ppf([0.95, 0.975, 0.995]), [0.845081, 0.998181, 1.286659], atol=1e-6)
    assert_allclose(chernoff.expect(np.square), 0.26355964, atol=1e-7)
    assert_allclose(chernoff.cdf([-0.7, 0]), [chernoff.sf(0.7), 0.5])


def test_d_matches_the_published_values_within_their_simulation_error():
    # Three standard errors of a quantile from 30,000 draws, on the scale of probability.
    levels = np.array([0.9, 0.95, 0.99])
    error = np.abs(D.cdf([1.602, 2.269, 3.836]) - levels)
    assert (error < 3 * np.sqrt(levels * (1 - levels) / 30_000)).all()


@pytest.mark.parametrize("law", [D, chernoff])
def test_quantiles_exist_at_any_level(law):
    levels = np.array([1e-12, 1e-3, 0.3, 0.5, 0.97, 1 - 1e-6, 1 - 1e-12])
    assert (np.diff(law.ppf(levels)) > 0).all()
    assert_allclose(law.cdf(law.ppf(levels)), levels, rtol=1e-8)


def test_one_jump_limits_are_where_the_papers_statistic_reaches_the_quantile_of_d():
    model, y = pseudo()
    for time, (_, *ends) in model.confidence_interval([0.3, np.log(2), 2]).iterrows():
        for value in ends:
            assert_allclose(plain.pseudo_ratio(y, time, value) / (1 - value), D.ppf(0.95))
            assert_allclose(mean_function_test(model, time, value), (D.ppf(0.95), 0.05))


@pytest.mark.parametrize(("frailty", "expected"), [(0, 1), (0.5, 6)])
def test_the_variance_factor_of_counts_is_estimated(frailty, expected):
    model, y = pseudo(4000, "poisson", frailty)
    value = model.confidence_interval([5.005])["upper"].item()
    assert plain.pseudo_ratio(y, 5.005, value) / D.ppf(0.95) == pytest.approx(expected, rel=0.15)


def test_on_a_grid_the_ratio_is_referred_to_chi_square():
    y = plain.on_a_grid(2000, one_jump=True)
    model = PanelCountMean(method="pseudo").fit(None, y)
    table = model.confidence_interval([0.1 * 30, 3.5, 4])
    value = table["upper"].iloc[0]
    assert_allclose(plain.pseudo_ratio(y, 3, value) / (1 - value), chi2.ppf(0.95, 1))
    assert_allclose(mean_function_test(model, 3, value).pvalue, 0.05)
    assert (
        table["lower"][3.5] < table["estimate"].iloc[0] < table["estimate"][4] < table["upper"][3.5]
    )
    with pytest.raises(ValueError, match=r"lie on 6 point.*method='lr'"):
        model.confidence_interval([3], method="wald")


def test_wald_limits_approach_those_from_the_true_nuisance_parameters():
    table = pseudo(50_000)[0].confidence_interval([np.log(2)], method="wald")
    scale = np.cbrt(0.25 * 0.5 / (2 * 2.5 / 3) / 50_000)
    assert_allclose(table["upper"] - table["lower"], 4 * scale * 0.998181, rtol=0.05)


def test_subsampling_is_seeded_and_does_not_depend_on_the_workers():
    one, other = (
        pseudo(200, random_state=0, n_jobs=n_jobs)[0].confidence_interval(
            [0.5, 1], method="subsampling"
        )
        for n_jobs in (1, 2)
    )
    assert_array_equal(one, other)
    widths = [
        table["upper"] - table["lower"]
        for table in (one, pseudo(200)[0].confidence_interval([0.5, 1]))
    ]
    assert ((widths[0] > 0.7 * widths[1]) & (widths[0] < 2 * widths[1])).all()


def test_subsampling_serves_the_full_likelihood(monkeypatch):
    monkeypatch.setattr("icsurv._models.panel.subsampling._TRIALS", 25)
    monkeypatch.setattr("icsurv._models.panel.subsampling._SUBSAMPLES", 100)
    model = PanelCountMean(random_state=0).fit(*make_panel_counts(100, random_state=0))
    estimate, lower, upper = model.confidence_interval([5], method="subsampling").iloc[0]
    assert_allclose(estimate, model.predict_mean_function(times=[5]))
    assert_allclose(estimate - lower, upper - estimate)
    # Table 3 of Wellner and Zhang gives this estimate a standard deviation of 0.492.
    assert 0.5 < (upper - estimate) / (1.96 * 0.492) < 2


@pytest.mark.parametrize("method", ["lr", "wald", "subsampling"])
def test_weights_equal_copies_and_the_data_bound_nothing_outside_the_visits(method):
    _, y = make_panel_counts(60, random_state=0)
    rng, times = np.random.default_rng(0), [11, 0, 0.001, 4, 7.005]
    weight = rng.integers(3, size=60)
    model = PanelCountMean(method="pseudo", random_state=0)
    one = model.fit(None, y, weight).confidence_interval(times, method=method)
    copies = rng.permutation(y.repeat(weight))
    assert_allclose(one, model.fit(None, copies).confidence_interval(times, method=method))
    assert one["upper"][11] == np.inf
    assert one["upper"][0] == one["lower"][0.001] == 0 < one["upper"][0.001]


@pytest.mark.parametrize(
    "model", [pseudo()[0], Turnbull().fit(*simulate(100))], ids=["mean", "survival"]
)
def test_simultaneous_levels_multiply(model):
    together = model.confidence_interval([0.5, 1, 2, 1], 0.9, simultaneous=True)
    assert_allclose(together, model.confidence_interval([0.5, 1, 2, 1], 0.9 ** (1 / 3)))


def test_a_method_that_does_not_suit_the_fit_names_one_that_does():
    X, y = make_panel_counts(50, scenario="regression", random_state=0)
    for model, method, message in [
        (PanelCountMean().fit(None, y), "lr", "method='subsampling'"),
        (PanelCountMean().fit(None, y), "wald", "method='pseudo'"),
        (PanelCountMean(method="pseudo").fit(X, y), "lr", "X=None"),
        (PanelCountMean(baseline="sieve").fit(None, y), "lr", "step baseline"),
        (PanelCountMean(method="pseudo").fit(None, y, [0.5] * 50), "subsampling", "method='lr'"),
        (Turnbull().fit(*simulate(50)), "wald", "method='lr'"),
        (Turnbull().fit(*simulate(50)), "bootstrap", r"one of \['lr'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.confidence_interval([1], method=method)


def test_turnbull_on_right_censored_data_gives_thomas_and_grunkemeiers_interval():
    rng = np.random.default_rng(0)
    time, event = rng.exponential(size=80).round(1) + 0.1, rng.random(80) < 0.7
    model = Turnbull().fit(None, IntervalSurv.from_arrays(time, np.where(event, time, np.inf)))
    times, died = np.unique(time[event & (time <= 1.05)], return_counts=True)
    risk = (time >= times[:, None]).sum(axis=1)

    def excess(shift):
        ratio = risk * np.log1p(shift / risk) - (risk - died) * np.log1p(shift / (risk - died))
        return 2 * ratio.sum() - chi2.ppf(0.95, 1)

    shifts = [brentq(excess, 1e-6 - (risk - died).min(), 0), brentq(excess, 0, 1e4)]
    expected = [np.prod(1 - died / (risk + shift)) for shift in (0, *shifts)]
    assert_allclose(model.confidence_interval([1.05]).iloc[0], expected, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"grid": True}, {"exact": 0.3, "delayed": 0.3}])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from older SLSQP
def test_turnbull_limits_agree_with_a_constrained_optimiser(options):
    _, y = simulate(30, **options)
    model, time = Turnbull().fit(None, y), 0.9
    left, right, entry = np.maximum(y["left"], y["entry"]), y["right"], y["entry"]
    points = np.unique(np.r_[left, right, entry, time, time + 1e-9])[1:, None]
    inside = np.where(left == right, points == right, (left < points) & (points <= right))

    def loss(mass):
        chance, entered = mass @ inside, mass @ (points > entry)
        return np.log(entered / chance).sum(), (points > entry) @ (1 / entered) - inside @ (
            1 / chance
        )

    def ratio(value):
        rows = np.array([np.ones(len(points)), points[:, 0] > time])
        start = np.where(rows[1], value / rows[1].sum(), (1 - value) / (1 - rows[1]).sum())
        constraint = {
            "type": "eq",
            "fun": lambda mass: rows @ mass - [1, value],
            "jac": lambda _: rows,
        }
        settings = {
            "bounds": [(1e-12, 1)] * len(points),
            "options": {"ftol": 1e-12, "maxiter": 500},
        }
        best = minimize(loss, start, jac=True, method="SLSQP", constraints=constraint, **settings)
        return 2 * (model.log_likelihood_ + best.fun)

    opens, closes = model.intervals_.T
    regularity = local_regularity(model.masses_ > 0, closes.searchsorted([time]), opens == closes)
    critical = critical_values(0.95, regularity)[0]
    assert D.ppf(0.95) < critical <= chi2.ppf(0.95, 1)
    _, lower, upper = model.confidence_interval([time]).iloc[0]
    assert_allclose([ratio(lower), ratio(upper)], critical, rtol=1e-3)


def test_turnbull_limits_at_the_ends_are_binomial():
    n = 20
    model = Turnbull().fit(None, IntervalSurv.from_arrays(np.full(n, 2), np.full(n, 3)))
    reach = np.exp(-chi2.ppf(0.95, 1) / (2 * n))
    expected = [[1, 1, 1], [1, reach, 1], [1, 0, 1], [0, 0, 1 - reach]]
    assert_allclose(model.confidence_interval([0, 1, 2.5, 4]), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The estimate is degenerate")
def test_turnbull_limits_on_awkward_data():
    for seed in range(40):
        _, _, y, weight = awkward.draw(seed, "Turnbull")
        if attempt(model := Turnbull(), None, y, weight) is not None:
            times = np.quantile(np.r_[y["left"], 1.5 * y["left"]], [0.3, 0.7, 1], method="lower")
            estimate, lower, upper = model.confidence_interval(times).T.to_numpy()
            assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)).all()
            assert ((lower < upper) | (times <= y["entry"].min())).all(), seed


def test_a_turnbull_fit_of_format_1_asks_to_be_fitted_again():
    saved = pickle.loads((Path(__file__).parents[1] / "stored" / "format-1.pkl").read_bytes())
    with pytest.raises(ValueError, match="Fit it again"):
        saved["fitted"][0][0].confidence_interval([1])


def test_events_at_time_zero_have_a_binomial_interval():
    y = IntervalSurv.from_arrays([0] * 5 + [1] * 15, [0] * 5 + [2] * 15)
    estimate, *ends = Turnbull().fit(None, y).confidence_interval([0]).iloc[0]
    ratio = [2 * (15 * np.log(estimate / end) + 5 * np.log(0.25 / (1 - end))) for end in ends]
    assert_allclose(ratio, chi2.ppf(0.95, 1), rtol=1e-4)
