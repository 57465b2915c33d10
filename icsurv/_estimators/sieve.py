"""Turn an estimator's sieve parameters into knots."""

import warnings
from typing import Any

from icsurv._baselines.knots import automatic_knots, given_knots
from icsurv._estimators.base import FIT_STACKLEVEL
from icsurv._estimators.parameters import check_number
from icsurv._typing import Floats, Target


def choose_knots(
    estimator: Any, baseline: str, y: Target, weight: Floats, n_subjects: float
) -> Floats | None:
    """The knots for the weighted intervals in y, or None for a step baseline."""
    check_number("sieve_rate", estimator.sieve_rate, allow_zero=True, below=1)
    check_number("sieve_const", estimator.sieve_const)
    if baseline == "step":
        if estimator.knots is not None:
            warnings.warn(
                "knots are ignored by a step baseline. Set baseline='sieve' to use them.",
                stacklevel=FIT_STACKLEVEL,
            )
        return None
    if estimator.knots is not None:
        return given_knots(estimator.knots, y)
    return automatic_knots(y, weight, estimator.sieve_const * n_subjects**estimator.sieve_rate)
