"""Group the rows: equal ones, so that each is fitted once, or those with similar values."""

import numpy as np
import pandas as pd

from icsurv._typing import Floats, Ints

_LEAST_ROWS, _PROBE = 5000, 20_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def equal_rows(columns: list[np.ndarray], least: int = _LEAST_ROWS) -> tuple[Ints, Ints] | None:
    """The first row of each group, and each row's group; or None if there is little to gain."""
    n_rows = len(columns[0])
    if n_rows < least:
        return None
    probe = _hashes([column[:: max(n_rows // _PROBE, 1)] for column in columns])
    if len(pd.unique(probe)) > 0.8 * len(probe):
        return None
    group, distinct = pd.factorize(_hashes(columns))
    first = np.empty(len(distinct), dtype=np.intp)
    first[group[::-1]] = np.arange(n_rows)[::-1]
    # Different rows can share a hash, though hardly ever.
    sound = all(np.array_equal(column[first].take(group), column) for column in columns)
    return (first, group) if sound else None


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes ^= column.astype(np.float64, copy=False).view(np.uint64)
        hashes ^= hashes >> 32
        hashes *= _MIXER
    return hashes


def rank_groups(values: Floats, weight: Floats, n_groups: int) -> Ints:
    """Number groups of about equal weight from 0, in order, with equal values together."""
    _, which = np.unique(values, return_inverse=True)
    sizes = np.bincount(which, weight)
    group = np.floor(n_groups * (sizes.cumsum() - sizes / 2) / sizes.sum() * (1 - 1e-9))
    return np.unique(group, return_inverse=True)[1][which]
