"""The illness-death model by quadrature and matrix exponentials, sharing no code with ours."""

from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from icsurv import IllnessDeathSurv

# Gauss-Legendre rules on parts of (-1, 1) that shrink towards its ends, for steep integrands.
CUTS = np.r_[-1, -1 + 0.1 ** np.arange(6, 0, -1), 0, 1 - 0.1 ** np.arange(1, 7), 1][:, None]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
NODES = (CUTS[:-1] + np.diff(CUTS, axis=0) * (NODES + 1) / 2).ravel()
WEIGHTS = (np.diff(CUTS, axis=0) * WEIGHTS / 2).ravel()


def simulate(n, *, delayed=0.0, seed=0):
    """Every kind of observation, with covariates a and b."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    risk = np.exp(X @ [[0.5, 0, -0.3], [-0.5, 0.4, 0]]) * [0.9, 0.4, 1.2]
    entry = np.where(rng.random(n) < delayed, rng.random(n) / 2, 0)
    ill, dead, later = (rng.exponential(size=(n, 3)) / risk).T
    ill, dead = (
        entry + np.where(ill < dead, ill, np.inf),
        entry + np.where(ill < dead, ill + later, dead),
    )
    time = np.minimum(dead, entry + rng.uniform(1, 3, n))
    visits = entry[:, None] + rng.uniform(0.1, 0.7, (n, 4)).cumsum(axis=1)
    visits = np.column_stack([visits, np.where(rng.random(n) < 0.3, time, np.inf)])
    held = visits <= time[:, None]
    left = np.where(held & (visits < ill[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= ill[:, None]), visits, np.inf).min(axis=1)
    exact = (rng.random(n) < 0.3) & np.isfinite(right)
    left[exact] = right[exact] = ill[exact]
    return X, IllnessDeathSurv.from_arrays(left, right, time, dead == time, entry)


def fitted_rates(model, X):
    """For each transition, the rows' intensities on its pieces."""
    return [
        np.diff(model.predict_cumulative_intensities(X, knots)[..., h]) / np.diff(knots)
        for h, knots in enumerate(model.knots_.values())
    ]


def log_likelihood(row, knots, rates):
    """Densities (3.4) and (4.2) for one subject, whose own intensities are `rates`."""
    entry, right, time = row["entry"], row["right"], row["time"]
    left = max(row["left"], entry)

    def rate(h, t):
        side = "right" if np.ndim(t) == 0 and t == entry else "left"
        return rates[h][np.searchsorted(knots[h][1:-1], t, side)]

    def total(h, s, t):
        ends = np.append(knots[h][1:-1], np.inf)
        spent = np.minimum(np.array(t)[..., None], ends) - np.maximum(
            np.array(s)[..., None], knots[h][:-1]
        )
        return spent.clip(0) @ rates[h]

    def well(t):
        return np.exp(-total(0, entry, t) - total(1, entry, t))

    def progresses(s):
        return well(s) * rate(0, s) * np.exp(-total(2, s, time)) * rate(2, time) ** row["death"]

    if right <= entry:  # enters progressed
        return -total(2, entry, time) + np.log(rate(2, time) ** row["death"])
    if left == right:
        return np.log(progresses(left))
    cuts = np.unique(np.concatenate([[left, time, right], *knots]).clip(left, min(right, time)))
    chance = sum(
        (b - a) / 2 * WEIGHTS @ progresses((a + b + (b - a) * NODES) / 2) for a, b in pairwise(cuts)
    )
    if right == np.inf:
        chance += well(time) * rate(1, time) ** row["death"]
    return np.log(chance)


def total_log_likelihood(y, knots, rates, weight=None):
    terms = [log_likelihood(row, knots, [own[i] for own in rates]) for i, row in enumerate(y)]
    return np.sum(terms if weight is None else weight * terms)


def flow(knots, rates, start, stop):
    """Rows: the state at `start`. Columns: states 0, 1 and 2, the two ways out of state 0, and
    the time in each state."""
    cuts = np.unique(np.concatenate([[start, stop], *knots]).clip(start, stop))
    product = np.eye(8)
    for a, b in pairwise(cuts):
        ill, dead, later = (
            own[np.searchsorted(ends[1:-1], (a + b) / 2)] * (a >= ends[0])
            for own, ends in zip(rates, knots, strict=True)
        )
        generator = np.zeros((8, 8))
        generator[0, :5] = -ill - dead, ill, dead, ill, dead
        generator[1, 1:3] = -later, later
        generator[:3, 5:] = np.eye(3)
        product = product @ expm((b - a) * generator)
    return product[:3]
