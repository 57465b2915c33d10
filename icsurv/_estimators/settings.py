"""An estimator's shared parameters, checked and sorted into the records that a fit needs."""

from typing import Any

from icsurv._problems.variance import METHODS
from icsurv._support.parameters import (
    check_count,
    check_flag,
    check_number,
    check_option,
    check_share,
)
from icsurv._targets.columns import warn_of_fractions
from icsurv._typing import Floats


def check_parameters(model: Any) -> None:
    """Check those of the shared parameters that the model has."""
    for name, value in vars(model).items():
        if name in ("tol", "coef_typ", "coef_max"):
            check_number(name, value)
        elif name == "alpha":
            check_number(name, value, allow_zero=True)
        elif name == "l1_ratio":
            check_share(name, value)
        elif name == "sieve_rate":
            check_number(name, value, allow_zero=True, below=1)
        elif name in ("max_iter", "n_init", "n_bootstrap"):
            check_count(name, value, 2 if name == "n_bootstrap" else 1)
        elif name == "variance":
            check_option(name, value, METHODS)
        elif name in ("bias_correction", "standardize"):
            check_flag(name, value)
        elif name == "weight_type":
            check_option(name, value, ("frequency", "sampling"))


def scale_weights(model: Any, weight: Floats) -> Floats:
    """Bring sampling weights to a mean of 1, so that n is the number of rows."""
    kind = getattr(model, "weight_type", None)
    if kind == "frequency":
        warn_of_fractions(weight, "set weight_type='sampling'")
    return weight / weight.mean() if kind == "sampling" else weight


def control(model: Any) -> dict[str, Any]:
    """The solver's parameters, for a `Problem`."""
    return {"tol": model.tol, "max_iter": model.max_iter}
