"""Two models defined outside the package, by the steps in docs/architecture.md."""

from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV

from icsurv import IntervalSurv, ParametricIC, metrics, plot, stats
from icsurv._baselines.spans import span_of
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.regression import Regression
from icsurv._estimators.solving import solve
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._predictions.curves import Curves
from icsurv._predictions.held_out import learn_score_rule
from icsurv._problems.base import TimeProblem
from icsurv._solvers.restricted import Restricted

plt.switch_backend("agg")


def slopes(function, at):
    """Derivatives along a last axis, by complex steps, which lose nothing to rounding."""
    return np.stack([function(at + 1e-30j * step).imag * 1e30 for step in np.eye(len(at))], -1)


def rates(Z, parameters):
    """A row for each level of the frailty, from θ, any logarithm of its spread, and a log rate."""
    coef, extras = np.split(parameters[:-1], [Z.shape[1]])
    frailty = np.exp(extras) * [[-1], [1]] if len(extras) else np.zeros((1, 1))
    return np.exp(Z @ coef + parameters[-1] + frailty)


class Likelihood:
    bounded, usable, anchors = False, np.array([True]), np.array([0])

    def __init__(self, problem):
        self.problem, self.weight = problem, problem.by_term(problem.weight)
        self.total_weight = self.weight.sum()

    def terms(self, parameters):
        y, owner, rate = self.problem.y, self.problem.owner, rates(self.problem.Z, parameters)
        event = np.isfinite(y["right"])
        each = -rate * (y["left"] - y["entry"])
        each[:, event] += np.log(-np.expm1(-rate[:, event] * (y["right"] - y["left"])[event]))
        joined = each if owner is None else each @ pooling(owner, len(self.weight)).T
        return self.weight * np.log(np.exp(joined).mean(axis=0))

    def value(self, parameters):
        coef = parameters[:-1]
        return self.terms(parameters).sum() - coef @ self.problem.penalty @ coef / 2

    def at(self, coef, increments):
        return Point(self, coef, increments)

    def profile(self, coef):
        return Restricted(self, coef, np.empty((len(coef), 0))), 0.0


class Point:
    def __init__(self, likelihood, coef, increments):
        self.likelihood, self.coef, self.increments = likelihood, coef, increments
        self.all = np.append(coef, increments)
        self.value, gradient = likelihood.value(self.all), slopes(likelihood.value, self.all)
        self.cost = np.array([likelihood.total_weight])
        self.coef_gradient, self.gain = gradient[:-1], self.cost + gradient[-1]

    def curvature(self, cells):
        steps, value = 1e-5 * np.eye(len(self.all)), self.likelihood.value
        falls = [slopes(value, self.all - h) - slopes(value, self.all + h) for h in steps]
        whole = np.array(falls) / 2e-5
        # The log rate has no pole at 0, and must be free to fall below it.
        return DenseCurvature(whole[:-1, :-1], whole[-1:, :-1], whole[-1:, -1:], np.array([False]))

    def scores(self):
        each = slopes(self.likelihood.terms, self.all)
        return Scores(each[:, :-1], each[:, -1:], lambda moves: moves)


@dataclass(frozen=True, kw_only=True)
class RateProblem(TimeProblem):
    def solve(self, verbose=False):
        objective = Likelihood(self)
        return self.conclude(objective, self.climb(objective, np.zeros(1)))

    def count_events(self):
        return self.weight @ np.isfinite(self.y["right"])


@dataclass(frozen=True)
class RateCurves(Curves):
    Z: np.ndarray
    parameters: np.ndarray

    def __len__(self):
        return len(self.Z)

    def take(self, rows):
        return replace(self, Z=self.Z[rows])

    def _shares(self, times):
        """The rates, the least of them, and each level's survival relative to the least's."""
        rate = rates(self.Z, self.parameters)[..., None]
        return rate, rate[0], np.exp((rate[0] - rate) * np.minimum(times, 1e100))

    def at(self, times):
        _, least, shares = self._shares(times)
        return least * times - np.log(shares.mean(axis=0))

    def rates(self, times):
        rate, _, shares = self._shares(times)
        return (rate * shares).sum(axis=0) / shares.sum(axis=0)

    def gradients(self, times):
        return slopes(lambda own: replace(self, parameters=own).at(times), self.parameters)

    def rate_gradients(self, times):
        return slopes(lambda own: replace(self, parameters=own).rates(times), self.parameters)

    def smoothed_between(self, start, stop):
        return np.diff(self.at(np.column_stack([start, stop])))[:, 0]


class ConstantRate(Regression, SurvivalEstimator):
    """Proportional hazards with a constant baseline, for events seen between visits."""

    _traits = Traits(Outcome.EVENT, REGRESSION | Can.LIKELIHOOD_RATIOS)
    _extras = ()

    def __init__(self, alpha=0.0, variance="analytic", n_bootstrap=8, random_state=0):
        self.alpha = alpha
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.random_state = random_state

    def _fit(self, X, sample):
        y, weight, settings = sample.y, sample.weight, self._settings()
        design = self._learn_design(X, sample)
        whitening, covariates = design.whiten(weight, settings.penalty)
        whitening = whitening.with_extras(self._extras)
        owner = np.unique(sample.rows // 2, return_inverse=True)[1] if self._extras else None
        problem = RateProblem(
            y=y, weight=weight, owner=owner, **covariates, **whitening.penalties, **settings.control
        )
        solved = solve(settings, problem, whitening, design)
        span = span_of(y, weight)
        self._keep(
            **solved.attributes,
            unique_times_=np.array([0, span["last"]]),
            _entry_=design.earliest(y["entry"]),
            _score_rule_=learn_score_rule(y, weight),
            _joint_covariance_=solved.joint_covariance(),
            _span_=span,
            centre_=whitening.centre[0],
            extras_=solved.extras(),
            log_rate_=solved.fit.point.increments,
        )
        return solved

    def _forecast(self, X, n_rows=1, alert=True, window=None):
        Z = self._read_covariates(X, n_rows, window)[1].Z - self.centre_
        curves = RateCurves(Z, np.concatenate([self.coef_, self.extras_[0], self.log_rate_]))
        return self._forecast_of(curves, np.full(len(Z), self._span_), extends=True)

    def predict(self, X):
        return self._read_covariates(X)[1].Z @ self.coef_


class PairedRate(ConstantRate):
    """Rows 2i and 2i + 1 share a factor on their rates: exp(-σ) or exp(σ), with even chances."""

    _extras = ("log_sigma",)


def simulate(n, sigma):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(5, 2, n), "arm": rng.integers(0, 2, n)})
    frailty = sigma * rng.choice([-1, 1], n // 2).repeat(2)
    time = rng.exponential(np.exp(1 - X @ [0.2, -0.5] - frailty))
    gap = rng.uniform(0.2, 0.5, n)
    seen = np.minimum(time // gap, 8)
    left, right = gap * seen, np.where(seen < 8, gap * (seen + 1), np.inf)
    return X, IntervalSurv.from_arrays(
        left, right, entry=left * rng.uniform(0, 0.3, n) * (not sigma)
    )


X, Y = simulate(200, 0)
X2, Y2 = simulate(600, 1.2)
TIMES, ROWS = [0.5, 1, 2], X[:3]


@pytest.fixture(scope="module")
def models():
    return ConstantRate().fit(X, Y), ParametricIC("exponential").fit(X, Y)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    lines = [line.get_xydata() for line in ax.lines]
    bands = [path.vertices for own in ax.collections for path in own.get_paths()]
    return np.concatenate(lines + bands)


def risk_groups(model):
    """On the even grid that all models share; each adds its own times to that."""
    points = drawn(plot.risk_groups(model, X, Y))
    shared = points[np.isin(points[:, 0], np.linspace(0, model.unique_times_[-1], 200))]
    assert len(shared) > 200
    return shared


def scorer(name):
    return lambda m: metrics.get_scorer(name)(m, X, Y)


def search(model):
    return GridSearchCV(model, {"alpha": [0.0, 30.0]}, cv=2).fit(X, Y).cv_results_


SAME = {
    "score": lambda m: m.score(X, Y),
    "search": lambda m: search(m)["mean_test_score"],
    "survival": lambda m: m.predict_survival_function(ROWS, times=TIMES, start=0.2, level=0.9),
    "hazard": lambda m: m.predict_hazard_function(ROWS, times=TIMES, level=0.9),
    "quantile": lambda m: m.predict_quantile(ROWS, 0.3, level=0.9),
    "mean": lambda m: m.predict_restricted_mean_times(ROWS, TIMES, level=0.9),
    "concordance": scorer("concordance_index"),
    "brier": scorer("neg_integrated_brier_score"),
    "auc": scorer("cumulative_dynamic_auc"),
    "wald": lambda m: stats.wald_test(m, ["age", "arm"]),
    "ratio": lambda m: stats.likelihood_ratio_test(m, X, Y, "arm"),
    "residuals": lambda m: stats.martingale_residuals(m, X, Y),
    "observed": lambda m: stats.observed_expected(m, X, Y, TIMES),
    "contrast": lambda m: stats.marginal_contrast(m, X, "arm", times=TIMES),
    "survival_curves": lambda m: drawn(plot.survival_curves(m, ROWS, times=TIMES, level=0.9)),
    "hazard_curves": lambda m: drawn(plot.hazard_curves(m, ROWS, times=TIMES, level=0.9)),
    "calibration": lambda m: drawn(plot.calibration(m, X, Y, 1, n_groups=2)),
    "cox_snell": lambda m: drawn(plot.cox_snell(m, X, Y, level=None)),
    "observed_plot": lambda m: drawn(plot.observed_expected(m, X, Y, times=TIMES)),
    "risk_groups": risk_groups,
}
SIGNED = {
    "summary": lambda m, X: m.summary(),
    "forest": lambda m, X: drawn(plot.forest(m)),
    "profile": lambda m, X: stats.profile_intervals(m, X, Y),
    "influence": lambda m, X: stats.influence(m, X, Y),
}
REFUSED = {
    "proportional": lambda m: stats.proportional_hazards_test(m, X, Y),
    "additive": lambda m: stats.additive_effect_test(m, X, Y),
    "mean_function": lambda m: stats.mean_function_test(m, 1, 1),
    "deviance": scorer("neg_panel_deviance"),
    "squared_error": scorer("neg_panel_squared_error"),
    "path": plot.coefficient_path,
    "functions": plot.regression_functions,
    "means": lambda m: plot.mean_curves(m, ROWS),
    "states": lambda m: plot.state_probabilities(m, ROWS),
}


@pytest.mark.parametrize("name", SAME)
def test_it_is_the_exponential_model(models, name):
    new, known = (np.asarray(SAME[name](model), dtype=float) for model in models)
    assert np.isfinite(known).any()
    assert_allclose(new, known, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", SIGNED)
def test_its_hazard_ratios_are_the_time_ratios_of_reversed_columns(models, name):
    known = SIGNED[name](ParametricIC("exponential").fit(-X, Y), -X)
    assert_allclose(SIGNED[name](models[0], X), known, rtol=1e-5, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", REFUSED)
def test_other_helpers_refuse_it_by_name(models, name):
    with pytest.raises((TypeError, ValueError), match="ConstantRate"):
        REFUSED[name](models[0])


def survival(at, X, time):
    """At each level of the frailty. The parameters are those of age, arm, log σ and 1."""
    rate = np.exp(at[0] * X["age"].to_numpy() + at[1] * X["arm"].to_numpy() + at[3])
    return np.exp(-np.outer(np.exp([-np.exp(at[2]), np.exp(at[2])]), rate * time))


def pairs(at):
    chance = survival(at, X2, Y2["left"]) - survival(at, X2, Y2["right"])
    return np.log((chance[:, ::2] * chance[:, 1::2]).mean(axis=0))


def differences(function, at):
    return np.stack([function(at + h) - function(at - h) for h in 1e-4 * np.eye(4)], -1) / 2e-4


def highest(function, start):
    return minimize(lambda at: -function(at) / len(Y2), start, jac="3-point", tol=1e-9).x


def errors(model):
    return np.append(model.standard_errors_, np.sqrt(model.extras_[1][0]))


@pytest.fixture(scope="module")
def plain():
    """The maximum, the inverse of the information, and the pairs' scores."""
    best = highest(lambda at: pairs(at).sum(), np.array([0.2, -0.5, 0.2, -1]))
    hessian = differences(lambda at: differences(pairs, at).sum(axis=0), best)
    return best, np.linalg.inv(-hessian), differences(pairs, best)


def test_an_extra_parameter_has_the_errors_of_the_hessian(plain):
    (best, covariance, scores), model = plain, PairedRate().fit(X2, Y2)
    assert list(model.summary().index) == ["age", "arm"]
    assert_allclose([*model.coef_, *model.extras_[0]], best[:3], rtol=1e-5)
    assert_allclose(errors(model), np.sqrt(covariance.diagonal()[:3]), rtol=1e-4)
    moves = (scores @ covariance)[:, :2].repeat(2, axis=0)
    assert_allclose(stats.influence(model, X2, Y2), moves, atol=1e-4 * np.abs(moves).max())

    def log_hazard(at):
        return np.log(-np.log(survival(at, ROWS, 1).mean(axis=0)))

    gradient = differences(log_hazard, best)
    reach = 1.959964 * np.sqrt((gradient @ covariance * gradient).sum(axis=1))
    found = model.predict_cumulative_hazard_function(ROWS, times=[1], level=0.95)
    expected = np.exp(log_hazard(best) + np.outer([0, -1, 1], reach))
    assert_allclose(np.squeeze(found), expected, rtol=1e-4)


def test_its_likelihood_ratio_refits_the_extra_parameter(plain):
    held = highest(lambda at: pairs(np.insert(at, 1, 0)).sum(), np.delete(plain[0], 1))
    fall = pairs(plain[0]).sum() - pairs(np.insert(held, 1, 0)).sum()
    found = stats.likelihood_ratio_test(PairedRate(), X2, Y2, "arm")
    assert found.statistic == pytest.approx(2 * fall, rel=1e-5)


def test_the_sandwich_is_over_pairs(plain):
    moves = (plain[2] @ plain[1])[:, :3]
    leverage = (moves @ np.linalg.inv(moves.T @ moves) * moves).sum(axis=1) + 1 / len(moves)
    expected = np.sqrt((moves**2).T @ (1 / (1 - leverage)))
    assert_allclose(errors(PairedRate(variance="robust").fit(X2, Y2)), expected, rtol=1e-4)


def test_the_profile_variance_is_that_of_second_differences(plain):
    """Equations (4) and (5) of Boruvka and Cook (2015), in standardised coefficients."""
    best, probe = plain[0], (len(Y2) / 2) ** -0.5
    spread = np.append(X2.std(ddof=0), 1)
    axes, top = np.diag(np.sign(best[:3]) / spread), pairs(best).sum()

    def fall(step):
        def value(rate):
            return pairs(np.append(best[:3] + step, rate)).sum()

        return top - value(highest(value, best[3:]))

    third = np.array([3 * (fall(-probe * a) - fall(probe * a)) / probe**3 for a in axes])
    along = np.empty((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        own = list({i, j})
        scale = np.cbrt(-2 * top / third[own].sum())
        least = max(1, *np.abs(best[:3] * spread)[own])
        step = probe * np.sign(scale) * np.clip(abs(scale), least, 10)
        along[i, j] = along[j, i] = 2 * fall(step * axes[own].sum(axis=0)) / step**2
    information = (along - np.add.outer(along.diagonal(), along.diagonal())) / 2
    np.fill_diagonal(information, along.diagonal())
    expected = np.sqrt(np.linalg.inv(information).diagonal()) / spread
    assert_allclose(errors(PairedRate(variance="profile").fit(X2, Y2)), expected, rtol=1e-4)


def test_the_bootstrap_draws_whole_pairs(plain):
    n, estimates = len(Y2) // 2, []
    for seed in np.random.RandomState(0).randint(2**31 - 1, size=8):
        draws = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n))
        estimates.append(highest(lambda at, draws=draws: draws @ pairs(at), plain[0])[:3])
    expected = np.std(estimates, axis=0, ddof=1)
    assert_allclose(errors(PairedRate(variance="bootstrap").fit(X2, Y2)), expected, rtol=1e-4)
