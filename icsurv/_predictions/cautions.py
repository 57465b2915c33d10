"""Say why a fit has no answer, or no limits for it."""

from typing import Any

import numpy as np

from icsurv._inference.factored_covariance import Factors, as_matrix
from icsurv._predictions.increments import MAX_INCREMENTS
from icsurv._targets.columns import refuse_rows
from icsurv._typing import Floats

SELECTED = (
    "a lasso chooses the coefficients from the same data and shrinks them, so the usual limits and "
    "p-values would be wrong"
)


def has_lasso(model: Any) -> bool:
    """Whether a fitted estimator selected its coefficients."""
    return getattr(model, "_lasso_", False)


def is_step(model: Any) -> bool:
    """Whether a fitted estimator's baseline is a step function."""
    if hasattr(model, "_baseline_"):
        return not model._baseline_["sieve"]
    return hasattr(model, "estimator_")


def curve_covariance(model: Any, covariance: Any) -> Floats | Factors | str:
    """The joint covariance that a fitted model keeps, or else why it has none."""
    if covariance is not None:
        return covariance
    if hasattr(model, "_why_no_limits"):
        return model._why_no_limits
    if has_lasso(model):
        return f"{SELECTED}. Use l1_ratio=0"
    if is_step(model):
        return (
            "its baseline is a step function, which converges too slowly for the delta method. Fit "
            "a regression with baseline='smooth', or use confidence_interval if there are no "
            "covariates"
        )
    if not model.converged_:
        return "it did not converge. Intervals need a converged fit, so attend to its warning"
    if model.variance is None:
        return "it was made with variance=None. Fit it again with variance='analytic'"
    if not np.isfinite(model.standard_errors_).all():
        return "its standard errors are NaN. Fit it again with variance='analytic'"
    strata = getattr(model, "_baseline_", {}).get("strata", [])
    if sum(np.count_nonzero(table["size"]) for table in strata) > MAX_INCREMENTS:
        return "its baseline has too many positive increments. Use fewer knots or strata"
    return "it was saved by icsurv 0.1, which kept no covariance for curves. Fit it again"


def require_covariance(covariance: Floats | Factors | str) -> Floats:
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
