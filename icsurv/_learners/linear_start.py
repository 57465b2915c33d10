"""Start boosting from the linear effects that are plain to see, written as trees.

Small trees follow a straight line only by many noisy steps, and stop early before they have its
whole slope. With several states, what they leave of an effect is taken for unseen moves.
"""

from typing import Any

import numpy as np

from icsurv._learners.cohort import Cohort, best_baselines
from icsurv._learners.lasso_path import Net, Walk
from icsurv._typing import Floats, Ints

# Outliers count as if they lay at these quantiles.
_RANGE = (0.005, 0.995)
_TOL, _MOST_LEVELS = 1e-3, 32
_STAIRS = {
    "num_leaves": 64,
    "max_depth": -1,
    "learning_rate": 1.0,
    "lambda_l2": 0.0,
    "min_data_in_leaf": 1,
    "max_delta_step": 0.0,
    "feature_fraction_bynode": 1.0,
    "min_data_per_group": 1,
    "max_cat_to_onehot": _MOST_LEVELS + 1,
}
# LightGBM's own, which the model leaves alone.
_DEFAULTS = {"min_gain_to_split": 0, "max_cat_to_onehot": 4}


def add_linear_start(
    boosters: list[Any],
    cohort: Cohort,
    features: Floats,
    factors: list[int],
    settings: dict[str, Any],
) -> Floats:
    """Give each booster a tree for each column with an effect. Return baselines to start from."""
    Z, source = _terms(features, factors)
    if not len(source):
        return cohort.start
    point = best_baselines(cohort, np.zeros((cohort.n_predictors, len(Z))), cohort.start, 10 * _TOL)
    slopes, curvature = cohort.derivatives(point)
    walk = Walk(Net(cohort, Z, np.zeros(len(source), bool), 1.0, True, _TOL, 20), np.arange(len(Z)))
    # Noise seldom gives any term a score of this many standard deviations.
    walk.select(np.sqrt((2 * np.log(len(source)) + 6) * (slopes**2).sum(axis=1)).clip(1))
    signs = np.array(settings["monotone_constraints"])[source]
    for booster, coef, weight in zip(boosters, walk.coef, curvature, strict=True):
        for j in np.unique(source[(coef != 0) & (coef * signs >= 0)]):
            _add_stairs(booster, Z[:, source == j] @ coef[source == j], weight, settings)
    return point.increments


def _terms(features: Floats, factors: list[int]) -> tuple[Floats, Ints]:
    """The numbers, and indicators of the levels of small factors; and the feature of each."""
    blocks = []
    for j, values in enumerate(features.T):
        block = values[:, None]
        if j in factors:
            levels = np.unique(values)
            # One indicator says all of two levels. Of more, any one may be the odd one out.
            block = block == (levels[len(levels) == 2 :] if len(levels) <= _MOST_LEVELS else [])
        blocks.append(block)
    Z = _tamed(np.asfortranarray(np.hstack(blocks), dtype=float))
    source = np.arange(len(blocks)).repeat([block.shape[1] for block in blocks])
    varies = np.ptp(Z, axis=0) > 0
    return (Z, source) if varies.all() else (Z[:, varies], source[varies])


def _tamed(values: Floats) -> Floats:
    """Centred, without outliers, and with a missing value at the mean."""
    for column in values.T:
        if (is_known := np.isfinite(column)).any():
            column[:] = column.clip(*np.quantile(column[is_known], _RANGE))
            column -= np.nanmean(column)
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def _add_stairs(booster: Any, wanted: Floats, weight: Floats, settings: dict[str, Any]) -> None:
    """A least-squares tree. It splits on the one column that `wanted` is a function of."""
    derivatives = np.array([-weight * wanted, weight], dtype=np.float32)
    booster.reset_parameter(_STAIRS | {"min_gain_to_split": 1e-5 * float(weight @ wanted**2)})
    booster.update(fobj=lambda *_: derivatives)
    usual = _DEFAULTS | settings
    booster.reset_parameter({name: usual[name] for name in [*_STAIRS, *_DEFAULTS]})
