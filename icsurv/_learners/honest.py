"""Take out of each subject's boosted predictors what its own outcome put in.

Baselines that are fitted to the trees' own subjects meet predictors that look stronger than they
are for anyone else, and then overstate the mean risk.
"""

import numpy as np

from icsurv._learners.cohort import Cohort, best_baselines
from icsurv._typing import Floats

_STEPS = 4


def without_own_outcomes(cohort: Cohort, predictor: Floats) -> Floats:
    """Less a multiple of each subject's residuals, for predictors that were stopped early.

    Where the held-out score peaks, stretching a predictor gains nothing for new subjects. Each
    multiple is the one that makes this true of these subjects too.
    """
    increments, honest, multiple = cohort.start, predictor, np.zeros((len(predictor), 1))
    for step in range(_STEPS):
        point = best_baselines(cohort, honest, increments, tol=1e-3)
        increments, (slopes, curvature) = point.increments, cohort.derivatives(point)
        if not step:
            residuals = -slopes / cohort.weight
        total = curvature.sum(axis=1, keepdims=True).clip(1e-300)
        centred = honest - (curvature * honest).sum(axis=1, keepdims=True) / total
        pull = -(slopes * centred).sum(axis=1, keepdims=True)
        fall = (cohort.weight * residuals**2).sum(axis=1, keepdims=True).clip(1e-300)
        multiple = (multiple + pull / fall).clip(0, 1)
        honest = predictor - multiple * residuals
    return honest
