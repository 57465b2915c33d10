"""Recompute a multi-state likelihood from a fit's public results, and try to climb it."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


def exponentials(matrices):
    """Taylor's series and squaring, since SciPy takes a stack one matrix at a time."""
    halvings = int(np.log2(max(16 * np.abs(matrices).max(), 1))) + 1
    small, found = matrices / 2**halvings, np.eye(matrices.shape[-1])
    for order in range(12, 0, -1):
        found = np.eye(matrices.shape[-1]) + small @ found / order
    for _ in range(halvings):
        found = found @ found
    return found


class PlainFit:
    """The parameters are the levels of the rates, the effects, and the odds that were estimated.

    A smooth rate has one level in each stratum, and so do pieces that the fit has joined.
    """

    def __init__(self, model, X, table, building, weight):
        self.model, self.states = model, model.states_
        self.weight = np.ones(table["id"].nunique()) if weight is None else weight
        self.source, self.target = np.transpose(model.graph_)
        self.is_exact = np.isin(self.states, building["exact"])
        self._read_rows(table, building.get("partly_known", {}))
        self._read_rates(pd.DataFrame(index=range(len(self.weight))) if X is None else X)
        self._read_errors()
        coef = (model.coef_ * self.spread).ravel()
        self.start = np.concatenate([self.levels, coef, self.odds])
        self.splits = np.cumsum([len(self.levels), len(coef)])

    def _read_rows(self, table, codes):
        """Add a row that shows nothing at each knot within a subject's follow-up."""
        self.cuts = np.unique(np.concatenate(list(self.model.knots_.values())))
        span = table.groupby("id")["time"].agg(["min", "max"]).to_numpy()
        who, which = np.nonzero((span[:, :1] < self.cuts) & (self.cuts < span[:, 1:]))
        blank = pd.DataFrame({"id": who, "time": self.cuts[which], "state": -1, "prompted": False})
        changed = table["state"] != table.groupby("id")["state"].shift()
        table = table.assign(enters=changed & table["state"].isin(np.flatnonzero(self.is_exact)))
        rows = pd.concat([table, blank.assign(enters=False)]).sort_values(["id", "time"])
        rows = rows[(rows["state"] >= 0) | ~rows.duplicated(["id", "time"])]
        self.who, self.rank = rows["id"].to_numpy(), rows.groupby("id").cumcount().to_numpy()
        self.gap = rows.groupby("id")["time"].diff().fillna(0).to_numpy()
        middle = rows["time"].to_numpy() - self.gap / 2
        self.cell = np.searchsorted(self.cuts[1:-1], middle)
        self.enters, self.prompted = rows[["enters", "prompted"]].to_numpy(bool).T
        codes = codes | {-1: self.states}
        self.named = np.array([np.isin(self.states, codes.get(s, s)) for s in rows["state"]])

    def _read_rates(self, X):
        model, Z = self.model, X.drop(columns="f", errors="ignore").astype(float)
        self.stratum = pd.factorize(X["f"])[0] if "f" in X else np.zeros(len(X), int)
        centre = Z.groupby(self.stratum).transform("mean")
        self.spread = Z.std(ddof=0).replace(0, 1).to_numpy()
        self.Z = (Z - centre).to_numpy() / self.spread
        usual = X.assign(**centre).iloc[np.unique(self.stratum, return_index=True)[1]]
        middles = (self.cuts[1:] + self.cuts[:-1]) / 2
        rates = model.predict_hazard_function(usual if X.shape[1] else None, times=middles)
        rates = rates.swapaxes(1, 2)
        opens = np.ones(rates.shape, dtype=bool)
        opens[..., 1:] = ~np.isclose(rates[..., 1:], rates[..., :-1], 1e-10, 0)
        opens[..., 1:] &= model.baseline != "smooth"
        self.level = opens.cumsum().reshape(rates.shape) - 1
        # A level is 1, or less if it yields under one move in the whole study.
        least = 1 / (np.ptp(self.cuts) * len(X))
        highest = np.maximum.reduceat(rates.ravel(), np.flatnonzero(opens))
        size = np.maximum(highest, least)
        self.levels, top = highest / size, highest[self.level]
        self.shape = size[self.level] * np.divide(rates, top, np.ones_like(top), where=top > 0)

    def _read_errors(self):
        """Each estimated chance as odds against the likeliest in its row. The last is the law."""
        model, given = self.model, self.model.misclassification or {}
        self.chances = np.vstack([model.misclassification_, model.initial_probabilities_])
        can_err = np.eye(len(self.states), dtype=bool)
        self.free = np.zeros(self.chances.shape, dtype=bool)
        for pair, value in given.items():
            can_err[pair], self.free[pair] = value != 0, value is None
        is_hidden = (can_err.sum(axis=0) > 1) | (can_err.sum(axis=1) > 1)
        possible = self.named[self.rank == 0] @ can_err.T
        self.needs_law = (possible.sum(axis=1) > 1) | (possible @ is_hidden)
        self.free[-1] = possible[self.needs_law].any(axis=0)
        self.anchor = np.eye(len(self.states), dtype=bool)[self.chances.argmax(axis=1)]
        self.free &= ~self.anchor
        self.odds = (self.chances / self.chances.max(axis=1, keepdims=True))[self.free]

    def rates(self, parameters):
        """Of each transition, just before each row."""
        levels, coef, _ = np.split(parameters, self.splits)
        baseline = (levels[self.level] * self.shape)[self.stratum[self.who], :, self.cell]
        return baseline * np.exp(self.Z @ coef.reshape(self.model.coef_.shape).T)[self.who]

    def is_gentle(self):
        """Whether the squaring keeps enough digits."""
        with np.errstate(all="ignore"):
            return bool((self.rates(self.start) * self.gap[:, None] < 1e5).all())

    def without(self, transitions):
        parameters = self.start.copy()
        parameters[self.level[:, transitions].ravel()] = 0
        return parameters

    def log_likelihood(self, parameters):
        odds, shared = self.anchor.astype(float), self.anchor | self.free
        odds[self.free] = parameters[self.splits[1] :]
        left = (self.chances * shared).sum(axis=1, keepdims=True)
        chances = np.where(shared, left * odds / odds.sum(axis=1, keepdims=True), self.chances)
        eye = np.eye(len(self.states))
        rates = np.zeros((len(self.who), *eye.shape))
        rates[:, self.source, self.target] = self.rates(parameters)
        unseen = rates * (1 - eye) * ~self.is_exact - eye * rates.sum(axis=2, keepdims=True)
        steps = exponentials(unseen * self.gap[:, None, None])
        steps[self.enters] = steps[self.enters] @ (rates * (1 - eye))[self.enters]
        steps[self.prompted] = steps[self.prompted] @ (rates * eye)[self.prompted]
        finding = self.named @ chances[:-1].T
        now = finding[self.rank == 0] * np.where(self.needs_law[:, None], chances[-1], 1)
        for rank in range(1, self.rank.max() + 1):
            rows = np.flatnonzero(self.rank == rank)
            who = self.who[rows]
            now[who] = (now[who, None] @ steps[rows])[:, 0] * finding[rows]
        return self.weight @ np.log(now.sum(axis=1).clip(1e-300))

    def climb(self):
        """How far a quasi-Newton search gets from the fit."""

        def loss(parameters):
            coef = np.split(parameters, self.splits)[1].reshape(self.model.coef_.shape)
            penalty = self.model.alpha * ((coef / self.spread) ** 2).sum() / 2
            return penalty - self.log_likelihood(parameters)

        # The search is local. Further starts look for other maxima.
        lower, upper = self.start - 1, self.start + 1
        is_coef = np.searchsorted(self.splits, np.arange(len(lower)), "right") == 1
        bounds = np.column_stack([np.where(is_coef, lower, lower.clip(0)), upper])
        options = {"maxiter": 5, "maxls": 4, "gtol": 1e-4}
        found = minimize(loss, self.start, method="L-BFGS-B", bounds=bounds, options=options)
        return loss(self.start) - found.fun
