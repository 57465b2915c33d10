"""A covariance that is kept as factors, because it has too many rows to form unless asked for."""

from typing import TypedDict

import numpy as np

from icsurv._support.resources import require_memory
from icsurv._typing import Floats


class Factors(TypedDict):
    """``moves @ core @ moves.T + floor * B @ B.T``, where B is an identity on top of `tail`.

    Part of the pickle format.
    """

    moves: Floats
    core: Floats
    floor: float
    tail: Floats


def variances(covariance: Floats | Factors) -> Floats:
    if isinstance(covariance, np.ndarray):
        return covariance.diagonal()
    moves, tail = covariance["moves"], covariance["tail"]
    own = np.append(np.ones(tail.shape[1]), (tail**2).sum(axis=1))
    return ((moves @ covariance["core"]) * moves).sum(axis=1) + covariance["floor"] * own


def as_matrix(covariance: Floats | Factors) -> Floats:
    if isinstance(covariance, np.ndarray):
        return covariance
    moves, floor, tail = covariance["moves"], covariance["floor"], covariance["tail"]
    require_memory(len(moves) ** 2, f"The covariance of {len(moves):,} parameters")
    matrix, p = moves @ covariance["core"] @ moves.T, tail.shape[1]
    matrix[np.arange(p), np.arange(p)] += floor
    matrix[p:] += floor * np.hstack([tail, tail @ tail.T])
    matrix[:p, p:] += floor * tail.T
    return matrix


def root_of(covariance: Floats) -> Floats:
    """Columns whose sum, with standard normal weights, has the covariance."""
    errors = np.sqrt(covariance.diagonal().clip(0))
    varies = errors > 0
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    sizes, directions = np.linalg.eigh(correlation)
    kept = sizes > 1e-11 * sizes.max(initial=0)
    axes = np.zeros((len(errors), kept.sum()))
    axes[varies] = errors[varies, None] * directions[:, kept] * np.sqrt(sizes[kept])
    return axes
