"""Measure the manual's multiple imputation of a confounder.

python -m benchmarks.simulation.imputation [--replicates 200]
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IntervalSurv, stats
from oracles.trials import bracket

N = 500


def between_visits(rng, risk):
    """Weibull times, seen at six irregular visits. About 60% have the event."""
    time = (rng.exponential(size=N) * np.exp(-np.asarray(risk))) ** (1 / 1.5)
    return IntervalSurv.from_arrays(*bracket(rng.uniform(0.05, 0.3, (N, 6)).cumsum(axis=1), time))


def impute(X, y, with_outcome):
    """The manual's recipe."""
    known = X.dropna(axis=1)
    table = X.assign(residual=stats.martingale_residuals(CoxPHIC().fit(known, y), known, y))
    for seed in range(20):
        # With one incomplete column, further rounds would only repeat the first.
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=1, skip_complete=True, random_state=seed
        )
        yield imputer.set_output(transform="pandas").fit_transform(table if with_outcome else X)[
            X.columns
        ]


def imputation(seed, with_outcome):
    """The exposed have more of a confounder, and lack it more often."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"exposed": rng.integers(2, size=N), "age": rng.normal(size=N)})
    X["marker"] = 0.8 * X["exposed"] + 0.3 * X["age"] + rng.normal(size=N)
    y = between_visits(rng, X.to_numpy() @ [0.5, 0.3, 0.5] - 0.5)
    odds = X["exposed"] + 0.5 * X["age"] + 0.8 * np.isfinite(y["right"]) - 1.97
    X.loc[rng.logistic(size=N) < odds, "marker"] = np.nan
    fits = [CoxPHIC(baseline="smooth").fit(own, y) for own in impute(X, y, with_outcome)]
    table = stats.pool(fits).loc[["exposed", "marker"]]
    limits = np.log(table[["hazard_ratio_lower", "hazard_ratio_upper"]].to_numpy())
    covers = (limits[:, 0] <= 0.5) & (limits[:, 1] >= 0.5)
    return [*(table["coef"] - 0.5), *covers, X["marker"].isna().mean()]


def main():
    count = len(replicates(__doc__, 200))

    def means(function, n, *given):
        found = Parallel(-1)(delayed(function)(seed, *given) for seed in range(n))
        return [f"{own:.3f}" for own in np.mean(found, axis=0)]

    row("Imputation", "Bias: exposure", "Marker", "Coverage: exposure", "Marker", "Missing")
    row("The recipe", *means(imputation, count, True))
    row("Without the outcome", *means(imputation, count // 4, False))


if __name__ == "__main__":
    main()
