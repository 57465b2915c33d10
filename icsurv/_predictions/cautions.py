"""Say why a fit has no answer, or no limits for it."""

from typing import TypeAlias

from icsurv._inference.factored_covariance import Factors, as_matrix
from icsurv._support.parameters import check_number
from icsurv._targets.columns import refuse_rows
from icsurv._typing import Floats

# That of the parameters of some curves' gradients, or else why there is none.
Covariance: TypeAlias = Floats | Factors | str
SELECTED = (
    "a lasso chooses the coefficients from the same data and shrinks them, so the usual limits and "
    "p-values would be wrong"
)


def require_covariance(covariance: Covariance, level: float = 0.5) -> Floats:
    """The matrix, for limits at a `level`."""
    check_number("level", level, below=1)
    if isinstance(covariance, str):
        raise ValueError(
            f"This fit has no confidence limits, because {covariance}. For estimates alone, pass "
            "level=None."
        )
    return as_matrix(covariance)


def refuse_unknown_history(begins: Floats | None, start: Floats) -> None:
    if begins is not None:
        refuse_rows(
            begins > start.ravel() * (1 + 1e-11),
            "A trajectory starts after its subject is at risk",
            "Give it an earlier value, or predict from a later start.",
        )
