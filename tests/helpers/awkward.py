"""Small data sets with ties, exact times, delayed entry and odd weights, and a model for each."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from icsurv import CoxAalenIC, CoxPHIC, IntervalSurv, Turnbull
from tests.helpers.plain import audit

REFUSALS = "no events|is constant|collinear|no follow-up|nobody spent any time"


def draw(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 4, 8, 15, 30, 60])
    X = pd.DataFrame(
        {
            "z": rng.normal(size=n),
            "b": rng.integers(2, size=n),
            "w": rng.random(n) if rng.random() < 0.5 else rng.integers(3, size=n),
            "f": pd.Categorical(rng.choice(["p", "q", "r"], size=n)),
        }
    )
    left = rng.exponential(size=n) * np.exp(-rng.choice([0, 0.5, 2]) * X["z"].to_numpy())
    right = left + rng.exponential(rng.choice([0.01, 0.5, 5]), size=n)
    entry = left * rng.random(n) * (rng.random(n) < rng.choice([0, 0, 0.3, 1]))
    if rng.random() < 0.5:
        left, right, entry = np.floor(left * 3), np.ceil(right * 3), np.floor(entry * 3)
    kind = rng.choice(4, size=n, p=rng.dirichlet(np.ones(4) * 0.7))
    right = np.select([kind == 1, kind == 2], [left, np.inf], right)
    left = np.where(kind == 3, 0, left)
    unit = rng.choice([1, 1e-6, 3e7])
    y = IntervalSurv.from_arrays(left * unit, right * unit, entry * unit)
    weight = [None, rng.integers(1, 4, size=n), rng.exponential(size=n)][rng.integers(3)]

    options = {"baseline": rng.choice(["step", "sieve"]).item(), "alpha": rng.choice([0, 0, 0.5])}
    columns, model = [
        ("z", Turnbull()),
        ("zb", CoxPHIC(**options)),
        ("zf", CoxPHIC(strata=["f"], **options)),
        ("zw", CoxAalenIC(additive=["w"], **options)),
        ("wb", CoxAalenIC(additive=["w", "b"], **options)),
        ("zwf", CoxAalenIC(additive=["w", "f"], **options)),
        ("zwb", CoxAalenIC(additive=["w"], strata=["b"], **options)),
    ][rng.integers(7)]
    return model, X[list(columns)], y, weight


def attempt(model, X, y, weight, refusals=REFUSALS):
    """Fit, and return the text of the warnings, or None after one of the known refusals."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model.fit(X, y, weight)
        except ValueError as error:
            if not re.search(refusals, str(error)):
                raise
            return None
    assert model.converged_ != any(w.category is ConvergenceWarning for w in caught)
    return " ".join(str(warning.message) for warning in caught)


def check(model, X, y, weight):
    """Fit, and assert a clear refusal, a warning, or a verified maximum. Return which."""
    messages = attempt(model, X, y, weight)
    if messages is None:
        return "refused"
    survival = model.predict_survival_function(X, times=np.sort(np.r_[y["left"], y["left"] * 2]))
    assert ((survival >= 0) & (survival <= 1)).all()
    assert (np.diff(survival, axis=1) <= 1e-15).all()
    assert np.isfinite(model.predict(X)).all()
    assert np.isfinite(model.score(X, y[::-1]))
    if not model.converged_:
        return "unidentified" if "do not determine" in messages else "stopped short"
    if "degenerate" in messages:
        return "degenerate"
    log_likelihood, violation = audit(model, X, y, weight)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-6)
    assert violation < 1e-6
    return "verified"
