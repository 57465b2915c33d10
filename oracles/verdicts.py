"""Judge an awkward fit: a clear refusal, a warning, or a true maximum. Anything else raises."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import icsurv
from oracles.audit import audit, has_formula
from oracles.cohorts import curves

# What a warning says, and the verdict that it gives.
WARNED = {
    "do not determine": "no maximum",
    "runs to 0": "no maximum",
    "reached max_iter": "stopped short",
    "stopped short": "stopped short",
    "degenerate": "doubtful data",
    "it is approximate": "doubtful data",
}


def is_ours(error):
    """Whether icsurv itself raised it, and on purpose."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    inside = Path(frame.filename).is_relative_to(Path(icsurv.__file__).parent)
    return isinstance(error, ValueError | TypeError) and inside and frame.line.startswith("raise ")


def attempt(model, X, y, weight):
    """Fit, and return the text of the warnings, or None after a refusal of our own."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model.fit(X, y, weight)
        except ValueError as error:
            if is_ours(error):
                return None
            raise
    doubted = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    assert model.converged_ or doubted, "not converged, and no warning"
    return " ".join(str(warning.message) for warning in caught)


def by_its_warnings(model, said):
    """The verdict on a fit that has said that it is no sure maximum, or else None."""
    verdict = next((own for words, own in WARNED.items() if words in said), None)
    return verdict or (None if model.converged_ else "no maximum")


def judge(model, X, y, weight):
    said = attempt(model, X, y, weight)
    if said is None:
        return "refused"
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        check_predictions(model, X, y)
        if verdict := by_its_warnings(model, said):
            return verdict
        log_likelihood, violation = audit(model, X, y, weight)
    if log_likelihood is None:
        return "too steep to audit"
    # A formula takes its rate at an exact time from a piece across which it changes by about this.
    lattice = 1e-4 * has_formula(model)
    slack = 1e-6 + lattice * (len(y) if weight is None else weight.sum())
    assert model.log_likelihood_ == pytest.approx(log_likelihood, rel=1e-8, abs=slack), "likelihood"
    # The illness-death model finds its maximum on far fewer pieces than that.
    is_coarse = has_formula(model) and isinstance(model, icsurv.IllnessDeathSieve)
    assert violation < (1e-2 if is_coarse else 1e-6), f"no maximum: {violation:.1e}"
    errors = np.ravel(getattr(model, "standard_errors_", []))
    selected = getattr(model, "l1_ratio", 0) and getattr(model, "alpha", 1)
    assert "errors are NaN" in said or selected or ((errors >= 0) & (errors < np.inf)).all(), (
        "standard errors"
    )
    return "verified"


def check_predictions(model, X, y):
    counts = hasattr(model, "predict_mean_function")
    seen = np.hstack(y["times"]) if counts else y["left"]
    times = np.sort(np.append(seen[:5], 2 * seen.max()))
    found = curves(model, X[:4], times) * (-1 if counts else 1)
    assert (found <= 0 if counts else (found >= 0) & (found <= 1)).all(), "curves out of range"
    assert (found[:, 1:] <= found[:, :-1] + 1e-12).all(), "curves not monotone"
    assert np.isfinite(model.predict(X)).all(), "risks"
    assert np.isfinite(model.score(X, y[::-1])), "score"
    try:
        estimate, lower, upper = curves(model, X[:2], times, level=0.95)
    except ValueError as error:
        if "no confidence limits" not in str(error):
            raise
    else:
        assert ((lower >= 0) & (lower <= estimate + 1e-12) & (estimate <= upper + 1e-12)).all(), (
            "limits"
        )
