"""Count how often cross-validation picks the family that made the data, at n = 2,000.

python -m benchmarks.simulation.families [--replicates 50]
"""

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import cross_val_score

from benchmarks.tables import replicates, row
from icsurv import CoxPHIC, IntervalSurv, ParametricIC, TransformationIC

MODELS = {
    "Cox": CoxPHIC(baseline="smooth", variance=None),
    "Proportional odds": TransformationIC(baseline="smooth", variance=None),
    "Log-normal": ParametricIC("lognormal", variance=None),
}


def replicate(truth, seed, n=2000):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    hazard, risk = rng.exponential(size=n), np.exp(X @ [1, -0.7])
    level = (hazard if truth == "Cox" else np.expm1(hazard)) / risk
    time = np.sqrt(0.25 + level) - 0.5  # Λ(t) is t + t²
    if truth == "Log-normal":
        time = np.exp(0.8 * rng.normal(size=n) - 0.5) * risk**-0.5
    visits = rng.uniform(0.1, 0.6, (n, 6)).cumsum(axis=1)
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    y = IntervalSurv.from_arrays(
        left, np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    )
    return np.argmax([cross_val_score(model, X, y).mean() for model in MODELS.values()])


def main():
    seeds = replicates(__doc__, 50)
    row("Truth", *(f"{name} wins" for name in MODELS))
    row("---", *["--:"] * 3)
    for truth in MODELS:
        wins = Parallel(n_jobs=-1)(delayed(replicate)(truth, seed) for seed in seeds)
        row(truth, *(f"{share:.0%}" for share in np.bincount(wins, minlength=3) / len(wins)))


if __name__ == "__main__":
    main()
