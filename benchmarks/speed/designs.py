"""The data that fits are timed on."""

import numpy as np
import pandas as pd

from icsurv import IntervalSurv, PanelCounts
from icsurv.datasets import load_heart_transplant, make_additive_hazards, make_illness_death
from icsurv.datasets._simulate import bracket, event_times


def intervals(n, n_additive=0, exact=0.0, seed=0):
    """Boruvka and Cook's first scenario, with the mean of the additive columns as its w."""
    if n > 10**6:  # in parts, so that drawing the data does not set the peak of memory
        X, y = zip(
            *(intervals(10**6, n_additive, exact, k) for k in range(n // 10**6)), strict=True
        )
        return pd.concat(X, ignore_index=True), np.concatenate(y)
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})
    W = rng.random((n, n_additive))
    X[[f"w{k}" for k in range(n_additive)]] = W
    risk = 2 ** (X["z1"] - X["z2"]).to_numpy()
    times = event_times(rng, W.sum(axis=1) / max(n_additive, 1), risk)
    left, right = bracket(rng, times, 8, 0.1)
    seen = rng.random(n) < exact
    left[seen] = right[seen] = times[seen]
    return X, IntervalSurv.from_arrays(left, right)


def panel(n, covariates=True):
    """Eight visits each, at continuous times, and a Poisson process."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)})
    times = np.sort(rng.uniform(0, 10, (n, 8)))
    rate = np.exp(0.5 * X[["z1"]].to_numpy() - X[["z2"]].to_numpy()) if covariates else 1
    counts = rng.poisson(rate * np.diff(times, prepend=0))
    return X if covariates else None, PanelCounts.from_arrays(times, counts, cumulative=False)


def additive(n):
    return make_additive_hazards(n, random_state=0)


def illness_death(n):
    X, y = make_illness_death(n, random_state=0)
    # coxdual's format cannot hold a progression that is found at the end of follow-up.
    y["right"][y["right"] == y["time"]] = np.inf
    return X, y


def yearly(n):
    """Ten yearly visits, and four binary covariates."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(n, 4))).add_prefix("z")
    time = 8 * rng.weibull(1.5, n) * np.exp(X.to_numpy() @ [0.3, -0.3, 0.2, 0])
    left, last = np.floor(time), rng.integers(1, 11, n)
    return X, IntervalSurv.from_arrays(
        np.minimum(left, last), np.where(left < last, left + 1, np.inf)
    )


def transplants(_):
    return load_heart_transplant()


def wide(n, p):
    """Four visits each, and five columns that have an effect."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    times = rng.weibull(1.5, n) * np.exp(X[:, :5] @ [0.4, -0.4, 0.4, -0.4, 0.4])
    return X, IntervalSurv.from_arrays(*bracket(rng, times, 4, 0.1))


def remeasured(n):
    """A table of visits at time 0 and eight times after, at each of which z1 is measured anew."""
    rng = np.random.default_rng(0)
    gaps, z1, z2 = rng.uniform(0.1, 0.4, (n, 8)), rng.normal(size=(n, 9)), rng.integers(2, size=n)
    hazard = (0.3 * gaps * 2 ** (z1[:, :-1] - z2[:, None])).cumsum(axis=1)
    ill = hazard > rng.exponential(size=(n, 1))
    time, ill = (np.pad(own, [(0, 0), (1, 0)]).ravel() for own in (gaps.cumsum(axis=1), ill))
    columns = {"id": np.arange(n).repeat(9), "time": time, "ill": ill, "z1": z1.ravel()}
    return pd.DataFrame(columns | {"z2": z2.repeat(9)}), None
