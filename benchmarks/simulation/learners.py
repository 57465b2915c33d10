"""The lasso and boosting against peers that impute midpoints, or assume a distribution.

Every subject has four visits. Each model is scored on 2,000 new subjects. The lassos choose among
50 penalties by five folds. Each booster chooses between two sizes of tree, and its number of trees,
on a fifth of the rows, and XGBoost also between three scales of its errors. The peers tune on the
held-out likelihood of the true intervals, as ours do.
"""

import warnings
from itertools import product

import numpy as np
import xgboost
from joblib import Parallel, delayed
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.model_selection import KFold
from sksurv.ensemble import GradientBoostingSurvivalAnalysis
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.linear_model.coxph import BreslowEstimator

from benchmarks.tables import replicates, row
from icsurv import CoxnetIC, CoxPHIC, GradientBoostingIC, IntervalSurv
from icsurv._predictions.held_out import held_out_log_likelihood, learn_score_rule
from icsurv.impute import Imputed, midpoint
from icsurv.metrics import concordance_index

N_NEW = 2000


def sparse_effects(X):
    return X[:, :5] @ [0.7, -0.7, 0.7, -0.7, 0.7]


def nonlinear(X):
    return np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] ** 2 + X[:, 2] * (X[:, 3] > 0) - 0.5


def cohort(rng, n, p, effect, visits="irregular", times="weibull"):
    X = rng.normal(size=(n, p))
    if times == "weibull":
        time = (rng.exponential(size=n) / np.exp(effect(X))) ** (1 / 1.5)
    else:
        time = np.exp(0.7 * (rng.normal(size=n) - effect(X)) - 0.3)
    gaps = rng.uniform(*{"irregular": (0.1, 0.9), "scheduled": (0.45, 0.55)}[visits], (n, 4))
    seen, time = gaps.cumsum(axis=1), time[:, None]
    left = np.where(seen < time, seen, 0).max(axis=1)
    return X, IntervalSurv.from_arrays(left, np.where(seen >= time, seen, np.inf).min(axis=1))


class Given(BaseEstimator):
    """Breslow's curves for a predictor that is column 0, so that one fit can score many."""

    def fit(self, X, y):
        self.breslow = BreslowEstimator().fit(X[:, 0], y["event"], y["time"])
        return self

    def predict_survival_function(self, X):
        return self.breslow.get_survival_function(X[:, 0])


def score_given(fitted, y, new, y_new):
    return Imputed(Given()).fit(fitted[:, None], y).score(new[:, None], y_new)


def coxnet_on_midpoints(X, y):
    net = CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=50, alpha_min_ratio=0.05, normalize=True)
    alphas, scores = net.fit(X, midpoint(y)).alphas_, 0
    for train, test in KFold(5).split(X):
        path = net.set_params(alphas=alphas).fit(X[train], midpoint(y[train])).coef_
        own = [score_given(X[train] @ b, y[train], X[test] @ b, y[test]) for b in path.T]
        scores = scores + np.append(own, np.full(len(alphas) - len(own), -np.inf))
    return Imputed(net.set_params(alphas=alphas[: scores.argmax() + 1])).fit(X, y)


def our_boosting(X, y):
    fits = [GradientBoostingIC(max_leaf_nodes=size).fit(X, y) for size in (4, 8)]
    return max(fits, key=lambda fit: fit.validation_score_.max())


def boosting_on_midpoints(X, y):
    cut, tried = len(y) * 4 // 5, []
    for depth in (2, 3):
        model = GradientBoostingSurvivalAnalysis(
            n_estimators=200, learning_rate=0.1, max_depth=depth, min_samples_leaf=20
        )
        stages = model.fit(X[:cut], midpoint(y[:cut])).staged_predict(X)
        tried += [
            (score_given(f[:cut], y[:cut], f[cut:], y[cut:]), depth, k)
            for k, f in enumerate(stages, 1)
            if k % 10 == 0
        ]
    _, depth, n_trees = max(tried)
    return Imputed(model.set_params(max_depth=depth, n_estimators=n_trees)).fit(X, y)


def bounded(X, y):
    return xgboost.DMatrix(X, label_lower_bound=y["left"], label_upper_bound=y["right"], nthread=1)


AFT = {"objective": "survival:aft", "learning_rate": 0.05, "nthread": 1, "base_score": 1}


class IntervalAFT:
    """XGBoost's log-normal model, under our rule for scores."""

    def fit(self, X, y):
        cut, tried = len(y) * 4 // 5, []
        train, held = bounded(X[:cut], y[:cut]), [(bounded(X[cut:], y[cut:]), "held")]
        for depth, scale in product((2, 3), (0.5, 0.7, 1)):
            settings = AFT | {"max_depth": depth, "aft_loss_distribution_scale": scale}
            fit = xgboost.train(
                settings, train, 1000, evals=held, early_stopping_rounds=30, verbose_eval=False
            )
            tried.append((fit.best_score, fit.best_iteration + 1, settings))
        _, n_trees, settings = min(tried, key=lambda own: own[0])
        self.trees = xgboost.train(settings, bounded(X, y), n_trees)
        self.scale = settings["aft_loss_distribution_scale"]
        self.rule = learn_score_rule(y, np.ones(len(y)))
        return self

    def predict(self, X):
        return -self.trees.predict(xgboost.DMatrix(X), output_margin=True).astype(float)

    def score(self, X, y):
        risk = self.predict(X)

        def between(start, stop):
            ends = norm.logsf((np.log([start, stop]) + risk) / self.scale)
            return ends[0] - ends[1]

        return held_out_log_likelihood(between, y, self.rule).mean()


LASSOS = {
    "`CoxnetIC`": lambda X, y: CoxnetIC().fit(X, y),
    "Coxnet on midpoints": coxnet_on_midpoints,
}
BOOSTERS = {
    "`GradientBoostingIC`": our_boosting,
    "XGBoost's interval AFT": lambda X, y: IntervalAFT().fit(X, y),
    "scikit-survival's boosting on midpoints": boosting_on_midpoints,
    "`CoxPHIC`, smooth": lambda X, y: CoxPHIC(baseline="smooth").fit(X, y),
}
WITHOUT_SLOWEST = {name: fit for name, fit in BOOSTERS.items() if fit is not boosting_on_midpoints}
DESIGNS = {
    "5 of 1,000 columns": (LASSOS, 400, 1000, sparse_effects),
    "The same, scheduled visits": (LASSOS, 400, 1000, sparse_effects, "scheduled"),
    "Nonlinear, Weibull": (BOOSTERS, 2000, 10, nonlinear),
    "Nonlinear, log-normal": (WITHOUT_SLOWEST, 2000, 10, nonlinear, "irregular", "lognormal"),
}


def replicate(seed, models, n, *design):
    X, y = cohort(np.random.default_rng(seed), n + N_NEW, *design)
    with warnings.catch_warnings(action="ignore"):
        fits = [fit(X[:n], y[:n]) for fit in models.values()]
        X, y = X[n:], y[n:]
        return [(fit.score(X, y), concordance_index(y, fit.predict(X))) for fit in fits]


def main():
    seeds = replicates(__doc__, 20)
    row("Design", "Model", "Score", "Ours less this (SE)", "Ours wins", "Concordance")
    row("---", "---", *["--:"] * 4)
    for label, design in DESIGNS.items():
        found = np.array(Parallel(-1)(delayed(replicate)(seed, *design) for seed in seeds))
        for k, name in enumerate(design[0]):
            (score, concordance), lead = found[:, k].mean(axis=0), found[:, 0, 0] - found[:, k, 0]
            error = lead.std(ddof=1) / np.sqrt(len(lead))
            versus = f"{lead.mean():.3f} ({error:.3f})", f"{(lead > 0).sum()} of {len(lead)}"
            versus = versus if k else ("", "")
            row("" if k else label, name, f"{score:.3f}", *versus, f"{concordance:.3f}")


if __name__ == "__main__":
    main()
