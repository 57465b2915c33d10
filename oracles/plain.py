"""Slow, direct versions of the mathematics, which share no code with the package."""

from itertools import product

import numpy as np
import qpsolvers
from scipy import sparse


def paper_algorithm(W, Z, left, right):
    """Section 4 of Boruvka and Cook (2015). Returns the log-likelihood, θ, the times and Λ.

    Λ has a value at every maximal intersection, constrained at every corner of the box.
    """
    finite = np.unique(right[np.isfinite(right)])
    earlier = np.r_[-1, finite[:-1]]
    times = finite[[((left >= a) & (left < b)).any() for a, b in zip(earlier, finite, strict=True)]]
    if times[-1] > left.max():  # Λ is infinite at the last time
        right, times = np.where(right >= times[-1], np.inf, right), times[:-1]
    corners = np.array([(1, *c) for c in product(*zip(W.min(0), W.max(0), strict=True))])
    W = np.column_stack([np.ones(len(W)), W])
    constraints = np.kron(np.eye(len(times)) - np.eye(len(times), k=-1), corners)
    event = np.isfinite(right)

    def design(ends):
        last_time = np.searchsorted(times, ends, side="right")[:, None] - 1 == np.arange(len(times))
        return (last_time[:, :, None] * W[:, None, :]).reshape(len(W), -1)

    at_left = design(left)
    within = (design(right) - at_left)[event]

    def parts(theta, values):
        risk = np.exp(Z @ theta)
        return risk, risk * (at_left @ values), risk[event] * (within @ values)

    def log_likelihood(theta, values):
        _, s, d = parts(theta, values)
        return np.log(-np.expm1(-d)).sum() - s.sum() if (d > 0).all() else -np.inf

    theta, values = np.zeros(Z.shape[1]), np.outer(times, np.eye(W.shape[1])[0]).ravel()
    for _ in range(500):
        risk, s, d = parts(theta, values)
        first = 1 / np.expm1(d)
        second = first * (1 + first)
        score = Z[event].T @ (first * d) - Z.T @ s
        information = (Z.T * s) @ Z + (Z[event].T * (second * d**2 - first * d)) @ Z[event]
        gradient = within.T @ (first * risk[event]) - at_left.T @ risk
        curvature = (within.T * (second * risk[event] ** 2)) @ within + 1e-9 * np.eye(len(values))
        theta_step = np.linalg.solve(information, score)
        tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
        problem = qpsolvers.Problem(
            sparse.csc_matrix(curvature),
            -gradient,
            sparse.csc_matrix(-constraints),
            constraints @ values,
        )
        step = qpsolvers.solve_problem(problem, solver="clarabel", **tight).x
        rise, current = score @ theta_step + gradient @ step, log_likelihood(theta, values)
        if rise < 1e-10:
            return current, theta, times, values.reshape(len(times), -1)
        length = 1.0
        while (
            log_likelihood(theta + length * theta_step, values + length * step)
            < current + length * rise / 3
        ):
            length /= 2
        theta, values = theta + length * theta_step, values + length * step
    raise AssertionError("the paper's algorithm did not converge")
