"""Turn an estimator's sieve parameters into knots."""

from typing import Any

from icsurv._baselines.knots import automatic_knots, given_knots
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._typing import Floats, Target


def check_sieve(estimator: Any) -> None:
    """Check the parameters, once `baseline_` is chosen."""
    check_number("sieve_rate", estimator.sieve_rate, allow_zero=True, below=1)
    check_number("sieve_const", estimator.sieve_const)
    if estimator.baseline_ == "step" and estimator.knots is not None:
        warn("knots are ignored by a step baseline. Set baseline='sieve' to use them.")


def choose_knots(estimator: Any, y: Target, weight: Floats, n_subjects: float) -> Floats | None:
    """The knots for the weighted intervals in y, or None for a step baseline."""
    if estimator.baseline_ == "step":
        return None
    if estimator.knots is not None:
        return given_knots(estimator.knots, y)
    return automatic_knots(y, weight, estimator.sieve_const * n_subjects**estimator.sieve_rate)
