"""An estimator's shared parameters, checked and sorted into the records that a fit needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from icsurv._design.encoding import Roles
from icsurv._design.whitening import Penalty
from icsurv._likelihoods.frailty_laws import FRAILTIES
from icsurv._problems.base import Control, Problem
from icsurv._problems.pieces import Pieces
from icsurv._problems.variance import METHODS, VarianceMethod
from icsurv._support.parameters import (
    check_count,
    check_flag,
    check_number,
    check_option,
    check_share,
)
from icsurv._targets.columns import warn_of_fractions
from icsurv._typing import Floats

_Record = TypeVar("_Record", Roles, Penalty, Pieces, VarianceMethod)


@dataclass(frozen=True)
class Settings:
    """All that the code below an estimator knows of its parameters."""

    roles: Roles
    penalty: Penalty
    pieces: Pieces
    method: VarianceMethod
    control: Control

    @classmethod
    def read(cls, parameters: Mapping[str, object]) -> "Settings":
        """A parameter that a model lacks has its default."""

        def record(kind: type[_Record]) -> _Record:
            own: Any = {
                name: parameters[name] for name in kind.__match_args__ if name in parameters
            }
            return kind(**own)

        tol, max_iter = (
            parameters.get("tol", Problem.tol),
            parameters.get("max_iter", Problem.max_iter),
        )
        control = Control(tol=cast(float, tol), max_iter=cast(int, max_iter))
        return cls(record(Roles), record(Penalty), record(Pieces), record(VarianceMethod), control)

    def scale_weights(self, weight: Floats) -> Floats:
        """Bring sampling weights to a mean of 1, so that n is the number of rows."""
        if self.method.weight_type == "frequency":
            warn_of_fractions(weight, "set weight_type='sampling'")
        return weight / weight.mean() if self.method.is_sampled else weight


def check_parameters(parameters: Mapping[str, object]) -> None:
    """Check those of the shared parameters that the model has."""
    for name, value in parameters.items():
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
        elif name == "frailty":
            check_option(name, value, FRAILTIES)
        elif name == "variance":
            check_option(name, value, METHODS)
        elif name in ("bias_correction", "standardize"):
            check_flag(name, value)
        elif name == "weight_type":
            check_option(name, value, ("frequency", "sampling"))
