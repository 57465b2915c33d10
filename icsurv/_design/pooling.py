"""Group the rows: equal ones, so that each is fitted once, or those with similar values."""

from collections.abc import Iterable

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


def number_rows(columns: Iterable[np.ndarray], n_rows: int, most: float) -> Ints:
    """Number the distinct rows from 0. Read no further columns once there are more than `most`."""
    number, size = np.zeros(n_rows, dtype=np.intp), 1
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if size == 1:
            number, size = codes, len(values)
        elif len(values) > 1:
            number, values = pd.factorize(number * len(values) + codes)
            size = len(values)
        if size > most or size == n_rows:
            break
    return number


def number_runs(kind: Ints, first: Ints, sizes: Ints) -> Ints:
    """Number the distinct runs of kinds, by extending those that go on one place at a time."""
    number, longer, n_kinds = kind[first], np.flatnonzero(sizes > 1), kind.max() + 1
    n_used = n_kinds
    for place in range(1, sizes.max()):
        codes, values = pd.factorize(number[longer] * n_kinds + kind[first[longer] + place])
        number[longer], n_used = n_used + codes, n_used + len(values)
        longer = longer[sizes[longer] > place + 1]
    return pd.factorize(number)[0]
