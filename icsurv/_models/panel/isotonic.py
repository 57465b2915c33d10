"""The pseudo-likelihood estimate of a mean function, which is an isotonic regression."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import kl_div

from icsurv._baselines.curves import Baseline, Stratum
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class PooledVisits:
    """The visits of weighted subjects, pooled by distinct `time`.

    `subject`, `count` and `slot` describe each visit. Those at time 0 say nothing and are left out.
    """

    panel: Panel
    subject_weight: Floats
    subject: Ints
    count: Floats
    time: Floats
    slot: Ints

    @classmethod
    def of(cls, panel: Panel, weight: Floats) -> "PooledVisits":
        later = slice(None) if panel.time.all() else panel.time > 0
        time, slot = np.unique(panel.time[later], return_inverse=True)
        return cls(panel, weight, panel.subject[later], panel.total[later], time, slot)

    def reweighted(self, weight: Floats) -> "PooledVisits":
        return replace(self, subject_weight=weight)

    def pool(self, values: Floats | float) -> np.ndarray:
        """The weighted sum, at each time, of one value per visit."""
        return np.bincount(self.slot, self.subject_weight[self.subject] * values)

    @cached_property
    def weight(self) -> Floats:
        return self.pool(1.0)

    @cached_property
    def total(self) -> Floats:
        return self.pool(self.count)

    @cached_property
    def mean(self) -> Floats:
        """The estimate at each time. A time with no weight takes the value before it."""
        seen = self.weight > 0
        if seen.all():
            return isotonic_regression(self.total / self.weight, weights=self.weight).x
        weight = self.weight[seen]
        fitted = isotonic_regression(self.total[seen] / weight, weights=weight).x
        return np.append(0, fitted)[seen.cumsum()]

    @cached_property
    def deviance(self) -> float:
        """Half that of the estimate, from the mean count at each time."""
        return float(self.weight @ kl_div(self.total / self.weight, self.mean))

    def mean_at(self, times: Floats) -> Floats:
        return np.append(0, self.mean)[self.time.searchsorted(times, "right")]

    def log_likelihood(self) -> float:
        first = self.mean.searchsorted(0, "right")
        return float(self.total[first:] @ np.log(self.mean[first:]) - self.weight @ self.mean)

    def gap(self) -> float:
        """The largest violation of (2.4) in Wellner and Zhang (2000), relative to the exposure."""
        gain = self.total / np.maximum(self.mean, np.finfo(float).tiny)
        return float(np.abs((gain[::-1].cumsum() / self.weight[::-1].cumsum()).max() - 1))

    def baseline(self) -> Baseline:
        size = np.diff(self.mean, prepend=0)
        jumps = np.flatnonzero(size > 0)
        lower, size = np.where(jumps > 0, self.time[jumps - 1], 0)[None], size[None, jumps]
        curve = Stratum(lower=lower, upper=self.time[jumps], size=size, infinite=size < 0)
        return Baseline(strata=[curve], sieve=False, start=0.0, stop=float(self.time[-1]))

    @cached_property
    def one_jump(self) -> bool:
        """Whether the counts are a status, so that their variance follows from their mean."""
        return bool(np.isin(self.count, (0, 1)).all())

    def dispersion(self, times: Floats) -> Floats:
        """Var N(t) / E N(t), from the M^(4/5) of the M visits that are nearest in rank."""
        squares = self.pool((self.count - self.mean[self.slot]) ** 2)
        passed, squares, totals = (
            np.append(0, values.cumsum())
            for values in (self.weight, squares, self.weight * self.mean)
        )
        size = min(passed[-1] ** 0.8, passed[-1])
        middle = sum(passed[self.time.searchsorted(times, side)] for side in ("left", "right")) / 2
        first = np.clip(middle - size / 2, 0, passed[-1] - size)
        window = np.stack([first, first + size])
        squared, mean = (
            np.diff(np.interp(window, passed, own), axis=0)[0] for own in (squares, totals)
        )
        # One event at the overall ratio decides where the window has none. Each level of the
        # estimate is a fitted mean, so data that it fits exactly say nothing about the variance.
        overall = squares[-1] / totals[-1] if squares[-1] > 0 else 1.0
        return (squared + overall) / (mean + 1)
