"""Data for the tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from icsurv import IntervalSurv

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"the reference file {name} is not in ../shared")
    return path


def simulate(n, *, n_additive=0, exact=0.0, delayed=0.0, grid=False, seed=0):
    """Covariates z1 and z2, additive w0, w1, ... and a factor `site` that has no effect."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})
    W = rng.random((n, n_additive))
    X[[f"w{k}" for k in range(n_additive)]] = W
    X["site"] = rng.integers(3, size=n)
    risk = (0.5 + W.sum(axis=1) / max(n_additive, 1)) * np.exp(0.5 * X["z1"] - 0.5 * X["z2"])
    entry = np.where(rng.random(n) < delayed, rng.random(n) / 2, 0)
    gaps = np.full((n, 5), 0.4) if grid else rng.uniform(0.1, 0.7, (n, 5))
    visits = entry[:, None] + gaps.cumsum(axis=1)
    time = entry + rng.exponential(size=n) / risk.to_numpy()
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    seen = (rng.random(n) < exact) & np.isfinite(right)
    left[seen] = right[seen] = time[seen]
    return X, IntervalSurv.from_arrays(left, right, entry)


def in_other_units(y, factor):
    return IntervalSurv.from_arrays(*(y[field] * factor for field in ("left", "right", "entry")))


def extension(name, fit):
    """A shared table, its intervals if it has any, and a peer's results for it."""
    table = pd.read_csv(shared(f"data/{name}.csv"))
    y = IntervalSurv.from_dataframe("left", "right", table) if "left" in table else None
    return table, y, json.loads(shared("reference/extensions.json").read_text())[name][fit]
