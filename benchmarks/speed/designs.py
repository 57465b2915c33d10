"""The data that fits are timed on."""

from pathlib import Path

import numpy as np
import pandas as pd

from icsurv import IntervalSurv, PanelCounts, datasets  # an older checkout lacks some loaders
from icsurv.datasets._simulate import bracket, event_times
from oracles import mixtures, plain_clocks, plain_states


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


def families(n, size=4):
    """Clusters that share a gamma frailty of variance 1."""
    return mixtures.clustered(n // size, size)[:2]


def additive(n):
    return datasets.make_additive_hazards(n, random_state=0)


def illness_death(n, n_idle=0):
    """One column that has an effect, and some that have none."""
    X, y = datasets.make_illness_death(n, random_state=0)
    X = X.join(pd.DataFrame(np.random.default_rng(1).normal(size=(n, n_idle))).add_prefix("idle"))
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
    return datasets.load_heart_transplant()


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


def four_state_table(n):
    """That of the reference fits if it is at hand, or else the same design."""
    path = Path(__file__).parents[3] / "shared" / "data" / "four_state_sim.csv"
    if n == 1000 and path.exists():
        return pd.read_csv(path), None
    return plain_states.four_states(n, n_covariates=3)[0], None


def transplant_table(_):
    table = datasets.load_heart_transplant_visits()
    state = pd.Categorical(table["state"], ["well", "mild", "severe", "dead"]).codes + 1
    return pd.DataFrame({"id": table["patient"], "time": table["years"], "state": state}), None


def worst_grades(n, n_states):
    """The worst grade so far. With three states, the two grades of disease are one."""
    table = transplant_table(n)[0]
    worst = table.groupby("id")["state"].cummax()
    return table.assign(state=worst.replace({3: 2, 4: 3} if n_states == 3 else {})), None


def stays(n, law):
    return plain_clocks.relapsing_table(n, law=law).rename(columns={"z": "x"}), None


NINE_STATES = [
    (a, b) for a in range(8) for b in (a - 1, a + 1, 8) if b >= 0 and (a, b) not in [(7, 6), (6, 5)]
]
NINE_STATES = list(dict.fromkeys(NINE_STATES))


def nine_states(n):
    """A ladder of eight states with recovery, and death: 20 transitions. Five visits each."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 5))
    rates = np.array([0.05 if b == 8 else 0.3 if b > a else 0.15 for a, b in NINE_STATES])
    rates = rates * np.exp(x @ rng.normal(0, 0.1, (5, len(rates))))
    visits = np.pad(rng.uniform(0.5, 1.5, (n, 4)).cumsum(axis=1), [(0, 0), (1, 0)])
    course = plain_states.paths(
        rng, NINE_STATES, rates, rng.integers(8, size=n), 0.0, visits[:, -1]
    )
    table = plain_states.visit_table(*course, visits, [8], [8])
    return table.assign(**{f"x{j}": own[table["id"]] for j, own in enumerate(x.T)}), None


ARREARS = [(0, 1), (1, 0), (1, 2), (2, 0), (2, 1), (2, 3)]


def monthly_accounts(n, n_factors=0):
    """Two years of monthly snapshots of arrears, up to any default. Factors have three levels."""
    rng = np.random.default_rng(0)
    levels = rng.integers(3, size=(n, n_factors))
    rates = np.tile([0.05, 0.8, 0.7, 0.2, 0.2, 1.0], (n, 1))
    rates[:, 0] *= 1.2 ** (levels - 1).sum(axis=1)
    months = np.tile(np.arange(25.0), (n, 1))
    course = plain_states.paths(rng, ARREARS, rates, 0, 0.0, months[:, -1])
    table = plain_states.visit_table(*course, months, ended=[3])
    factors = {f"x{j}": pd.Categorical(level[table["id"]]) for j, level in enumerate(levels.T)}
    return table.assign(**factors), None


RATINGS = [(a, b) for a in range(9) for b in range(9) if 0 < abs(a - b) <= 4]


def ratings(n):
    """Nine grades with 52 moves, and three ratings each at odd times. One grade is soon left."""
    rng = np.random.default_rng(0)
    rates = np.array([0.2 / abs(a - b) * (15 if a == 8 else 1) for a, b in RATINGS])
    visits = np.pad(0.02 + rng.gamma(1.5, 1, (n, 2)).cumsum(axis=1), [(0, 0), (1, 0)])
    first = rng.integers(9, size=n)
    course = plain_states.paths(rng, RATINGS, np.tile(rates, (n, 1)), first, 0.0, visits[:, -1])
    return plain_states.visit_table(*course, visits), None


def screening(n, n_visits):
    """Tests that can err, of a state that comes and goes."""
    rng = np.random.default_rng(0)
    course = plain_states.paths(
        rng, [(1, 2), (2, 1)], np.tile([0.1, 0.2], (n, 1)), 1, 0.0, n_visits
    )
    table = plain_states.visit_table(*course, np.tile(np.arange(float(n_visits)), (n, 1)))
    wrong = (rng.random(len(table)) < 0.05) & (table["time"] > 0)
    return table.assign(state=table["state"].mask(wrong, 3 - table["state"])), None
