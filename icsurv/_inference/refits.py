"""Covariances of the coefficients that take refits, in the solver's coordinates."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from joblib import delayed

from icsurv._inference.workers import Workers
from icsurv._solvers.newton import Solution, maximise
from icsurv._solvers.objective import Objective
from icsurv._typing import Floats, Ints


class VarianceError(Exception):
    """The method gives no covariance for this fit; the message says why."""


def profile_covariance(
    objective: Objective,
    solution: Solution,
    axes: Floats,
    *,
    coef_typ: float,
    coef_max: float,
    tol: float,
    max_iter: int,
    workers: Workers,
) -> Floats:
    """Equations (4) and (5) of Boruvka and Cook (2015).

    The columns of `axes` are unit steps in the coefficients of the standardised covariates.
    """
    point, n = solution.point, objective.total_weight
    standardised = np.linalg.solve(axes, point.coef)
    # Turn each axis towards its estimate, so that reversing a covariate changes nothing.
    axes = axes * np.where(standardised < 0, -1, 1)

    def falls(steps: list[Floats]) -> Floats:
        jobs = (
            delayed(_profile_value)(objective, point.coef + step, point.increments, tol, max_iter)
            for step in steps
        )
        values = workers.run("profile refits", jobs)
        if np.isnan(values).any():
            raise VarianceError("a refit of the profile likelihood did not converge")
        return point.value - np.array(values)

    probe = n**-0.5
    i, j = np.array(list(combinations_with_replacement(range(len(axes)), 2))).T
    apart = i != j
    least = np.maximum(np.abs(standardised), coef_typ)
    with workers:
        ahead, behind = falls([*(probe * axes.T), *(-probe * axes.T)]).reshape(2, -1)
        third = 3 * (behind - ahead) / probe**3
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.nan_to_num(np.cbrt(-2 * point.value / (third[i] + apart * third[j])))
        size = np.maximum(np.minimum(np.abs(scale), coef_max), np.maximum(least[i], least[j]))
        step = probe * np.copysign(size, scale)
        along = 2 * falls(list((step * (axes[:, i] + apart * axes[:, j])).T)) / step**2

    diagonal = along[~apart]
    information = np.empty_like(axes)
    information[i, j] = information[j, i] = np.where(
        apart, (along - diagonal[i] - diagonal[j]) / 2, along
    )
    if np.linalg.eigvalsh(information)[0] <= 0:
        raise VarianceError(
            "the finite differences are not those of a concave function, as happens with "
            "strongly correlated covariates or few events"
        )
    return axes @ np.linalg.solve(information, axes.T)


def _profile_value(
    objective: Objective, coef: Floats, start: Floats, tol: float, max_iter: int
) -> float:
    held, constant = objective.profile(coef)
    # The error in the value is of the order of the gap squared, so a looser gap will do.
    solution = maximise(held, coef[:0], start, tol=max(tol, 1e-7), max_iter=max_iter)
    return solution.point.value + constant if solution.converged else np.nan


def bootstrap_estimates(
    refit: Callable[[Floats], Floats], rows: Floats, copies: Floats, seeds: Ints, workers: Workers
) -> Floats:
    """For each seed, call `refit` with the number of times that a resample holds each row."""
    first, pooled = pool_subjects(rows, copies)
    jobs = (delayed(_resample)(refit, len(rows), first, pooled, seed) for seed in seeds)
    with workers:
        return np.array(workers.run("bootstrap", jobs))


def pool_subjects(rows: Floats, weight: Floats) -> tuple[Ints, np.ndarray]:
    """One of each distinct row, in sorted order, and the total weight of its copies.

    Draws from these depend neither on the order of the rows nor on whether a subject is repeated
    or weighted.
    """
    _, first, pool = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, np.bincount(pool.ravel(), weight)


def _resample(
    refit: Callable[[Floats], Floats], n_rows: int, first: Ints, pooled: Floats, seed: int
) -> Floats:
    total, weight = pooled.sum(), np.zeros(n_rows)
    weight[first] = np.random.default_rng(seed).multinomial(max(round(total), 1), pooled / total)
    return refit(weight)
