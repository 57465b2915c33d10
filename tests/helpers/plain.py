"""Slow, direct versions of the mathematics, which share no code with the package."""

from itertools import product

import numpy as np
import qpsolvers
from scipy import sparse

from icsurv import Turnbull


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


def audit(model, X, y, weight=None):
    """Return the log-likelihood and the largest first-order violation, from predictions alone.

    The likelihood is concave in Λ on a cone. So Λ is optimal if adding hazard anywhere, for any
    extreme pattern of the additive covariates, does not help, and nor does scaling all of it.
    """
    weight = np.ones(len(y)) if weight is None else np.asarray(weight, dtype=float)
    X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
    entry, right = y["entry"], y["right"]
    left = np.maximum(y["left"], entry)
    event, exact = np.isfinite(right), left == right
    density = exact & (not isinstance(model, Turnbull))
    right = np.where(event, right, left)
    knots = getattr(model, "knots_", None)

    # Each subject lives through (entry, lived] and fails in (opens, closes]. -1 is before time 0.
    if knots is None:
        opens = np.where(exact, np.nextafter(left, -1), np.where(event & (left == 0), -1, left))
        closes, lived, width = right, np.where(density, right, opens), 1
        entry = np.where(entry == 0, -1, np.minimum(entry, opens))
        ends = np.unique(np.r_[entry, opens, closes])
        places = ends[ends >= 0]

        def unit_hazards(t):
            return (places <= t[:, None]).astype(float)
    else:
        sides = [np.searchsorted(knots, right, side=side) - 1 for side in ("right", "left")]
        piece = np.where(right == entry, *sides).clip(0, len(knots) - 2)
        opens = np.where(exact, knots[piece], left)
        closes, lived = np.where(exact, knots[piece + 1], right), left
        width = closes - opens

        def unit_hazards(t):
            return (t[:, None] - knots[:-1]).clip(0, np.diff(knots))

    def hazard(t):
        distinct, column = np.unique(t.clip(0), return_inverse=True)
        matrix = model.predict_cumulative_hazard_function(X, times=distinct)
        return np.where(t < 0, 0, matrix[np.arange(len(t)), column])

    s = hazard(lived) - hazard(entry)
    d = np.where(event, hazard(closes) - hazard(opens), np.inf)
    with np.errstate(all="ignore"):
        terms = np.where(density, np.log(d / width), np.log(-np.expm1(-d))) - s
        slope = np.where(density, 1 / d, 1 / np.expm1(d))
        residual = weight * (np.where(slope > 0, slope * d, 0) - s)

    strata, additive = (getattr(model, name, None) or [] for name in ("strata", "additive"))
    Z = X.drop(columns=strata + additive).to_numpy(float)
    coef = getattr(model, "coef_", None)
    Z, coef = (Z[:, :0], np.zeros(0)) if coef is None else (Z - Z.mean(axis=0), coef)
    score = residual @ Z - getattr(model, "alpha", 0) * coef
    violations = list(np.abs(score) / weight.sum() / np.where(Z.any(axis=0), Z.std(axis=0), 1))

    risk = weight * np.exp(Z @ coef)
    cost = risk[:, None] * (unit_hazards(lived) - unit_hazards(entry))
    gain = (risk * slope)[:, None] * (unit_hazards(closes) - unit_hazards(opens))
    for rows in (
        X.groupby(strata, observed=True).indices.values() if strata else [np.arange(len(X))]
    ):
        violations.append(abs(residual[rows].sum()) / weight.sum())
        patterns = [np.ones(len(rows))]
        for name in additive:
            w = X[name].iloc[rows]
            if w.dtype == "category":
                patterns += [(w == level).to_numpy(float) for level in w.unique()]
            else:
                patterns += [(w - w.min()).to_numpy(float), (w.max() - w).to_numpy(float)]
        gains, costs = np.array(patterns) @ gain[rows], np.array(patterns) @ cost[rows]
        violations.append(((gains - costs) / np.maximum(gains + costs, 1e-300)).max())
    return weight @ terms, np.max(violations)
