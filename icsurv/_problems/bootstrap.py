"""The covariance of θ, from refits of a problem to resampled subjects or clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icsurv._inference.refits import VarianceError, bootstrap_estimates
from icsurv._inference.sandwich import Units
from icsurv._inference.workers import Workers
from icsurv._problems.base import Fit, Problem
from icsurv._problems.mixture import FIRST_SIGMA
from icsurv._support.alerts import warn
from icsurv._typing import Floats, Ints


def bootstrap_covariance(
    problem: Problem,
    fit: Fit,
    units: Units,
    covariates: Sequence[np.ndarray],
    seeds: Ints,
    workers: Workers,
    remedy: str,
) -> Floats:
    """With one resample for each seed. The `remedy` is offered if some have no maximum."""
    copies, cluster = units.copies, units.cluster
    term = np.arange(len(problem.weight)) if problem.owner is None else problem.owner
    unit: Ints
    each: Floats
    if cluster is None:
        unit, each, inflation = term, problem.weight / copies[term], 1.0
    else:
        unit, each, copies = cluster[term], problem.weight, np.ones(cluster.max() + 1)
        inflation = len(copies) / (len(copies) - 1)
    if cluster is None and problem.owner is None:
        rows = np.column_stack([problem.outcomes(), *covariates, each])
    else:
        rows = np.arange(len(copies), dtype=float)[:, None]
    if fit.smooth is not None:
        problem = replace(problem, smoother=fit.smooth.smoother)
    estimates = bootstrap_estimates(_Refit(problem, unit, each), rows, copies, seeds, workers)
    kept = estimates[~np.isnan(estimates).any(axis=1)]
    if problem.frailty is not None:  # σ and -σ are one law, and a refit may end at either
        side = np.sign(FIRST_SIGMA + fit.point.coef[-1]) or 1
        kept[:, -1] = side * np.abs(FIRST_SIGMA + kept[:, -1]) - FIRST_SIGMA
    failures = f"{len(estimates) - len(kept)} of {len(estimates)} resamples have no maximum"
    if len(kept) <= len(estimates) / 2:
        raise VarianceError(failures)
    if len(kept) < len(estimates):
        warn(
            "failed_refits",
            f"{failures} and are left out, so the bootstrap standard errors may be too small. "
            f"To give every resample a maximum, {remedy}.",
        )
    return inflation * units.widening**2 * np.atleast_2d(np.cov(kept, rowvar=False))


@dataclass(frozen=True)
class _Refit:
    """The coefficients when each row counts `each` for every time that its `unit` is drawn."""

    problem: Problem
    unit: Ints
    each: Floats

    def __call__(self, draws: Floats) -> Floats:
        return self.problem.refit(draws[self.unit] * self.each)
