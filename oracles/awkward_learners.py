"""The awkward data of `awkward_states`, fitted by the lasso and by boosting."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from icsurv import CoxnetIC, GradientBoostingIC, MultiStateIC
from oracles import awkward_states
from oracles.awkward import pick
from oracles.verdicts import attempt


def draw(seed):
    """Every case has both covariates. Errors of the tests go unmodelled, and may be refused."""
    case, rng = awkward_states.draw(seed), np.random.default_rng([seed, 2])
    strata = case.model.strata
    options = {"graph": case.model.graph, "baseline": case.model.baseline, "strata": strata}
    model = pick(
        rng,
        CoxnetIC(alphas=[1.5], standardize=False, **options),
        CoxnetIC(n_alphas=3, alpha_min_ratio=0.1, cv=2, **options),
        GradientBoostingIC(
            learning_rate=0.5, n_iter_no_change=2, tol=0.01, min_samples_leaf=2, **options
        ),
    )
    building = case.building | {"covariates": ["z", "b", *(strata or [])]}
    return replace(case, model=model, building=building)


def judge(case):
    """A lasso with one penalty must be that of `MultiStateIC`. Others must predict soundly."""
    if (fitted := case.fit()) is None:
        return "refused"
    model, (X, y, _) = case.model, fitted
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        awkward_states.check_predictions(model, X, y)
    if not model.converged_:
        return "no maximum"
    if getattr(model, "alphas", None) is None or model.baseline == "smooth":
        return "sound predictions"
    plain = MultiStateIC(model.graph, baseline=model.baseline, strata=model.strata, l1_ratio=1)
    attempt(plain.set_params(alpha=model.alpha_), X, y, case.weight)
    ours, theirs = (
        fit.log_likelihood_ - model.alpha_ * np.abs(fit.coef_).sum() for fit in (model, plain)
    )
    if plain.converged_ and abs(ours - theirs) < 1e-6:
        assert_allclose(model.score(X, y), plain.score(X, y), atol=1e-4)
    return "a lower maximum" if ours < theirs - 1e-3 else "verified"
