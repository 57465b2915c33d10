"""Panel counts that death ends: a simulator, its truths, and the likelihood as a plain integral."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats
from scipy.special import gammaln, xlogy

from icsurv import PanelCounts
from icsurv.stats import predict_table, with_parameters

VISITS = np.arange(1, 7) / 2
NAMES = {"subject": "id", "time": "t", "count": "n", "cumulative": False, "death": "dead"}


def counts_alone(y):
    """The same target without its deaths."""
    return PanelCounts.from_arrays(y["times"], y["counts"], cumulative=True)


def mean_over(function, kind, variance, peaks=()):
    """The mean of a function of the frailty, which may return an array.

    The rule could step over narrow `peaks`, so it is told their logarithms.
    """
    if kind == "gamma":
        law = stats.loggamma(1 / variance, loc=np.log(variance))
    else:
        law = stats.norm(0, np.sqrt(variance))
    ends = law.ppf(1e-14), law.isf(1e-14)
    return integrate.quad_vec(
        lambda x: function(np.exp(x)) * law.pdf(x), *ends, epsrel=1e-11, points=[-2, 0, 2, *peaks]
    )[0]


@dataclass(frozen=True)
class Trial:
    """Two arms, with constant rates given the frailty: `rate` of events, and `hazard` of death."""

    power: float = 1.0
    variance: float = 1.0
    kind: str = "gamma"
    rate: float = 2.0
    hazard: float = 0.25
    ratio: float = 0.7
    hazard_ratio: float = 0.6

    def with_deaths(self, share):
        """The same with the hazard at which this share dies by the last visit."""

        def excess(hazard):
            changed = Trial(**vars(self) | {"hazard": hazard})
            return np.mean([changed.risk(arm, VISITS[-1]) for arm in (0, 1)]) - share

        return Trial(**vars(self) | {"hazard": optimize.brentq(excess, 1e-3, 10)})

    def _hazard(self, arm, u):
        return self.hazard * self.hazard_ratio**arm * u**self.power

    def risk(self, arm, time):
        return 1 - mean_over(lambda u: np.exp(-self._hazard(arm, u) * time), *self._law)

    def mean_until_death(self, arm, time):
        def given(u):
            hazard = self._hazard(arm, u)
            return -u * self.rate * self.ratio**arm * np.expm1(-hazard * time) / hazard

        return mean_over(given, *self._law)

    @property
    def _law(self):
        return self.kind, self.variance

    def table(self, rng, n, latest_entry=0.0, jitter=0.0):
        """Everyone's last row is its death or the end of the trial, and has no count.

        With a `latest_entry`, half enter late, and are left out if they have died by then.
        """
        arm, spread = np.arange(n) % 2, np.sqrt(self.variance)
        if self.kind == "gamma":
            u = rng.gamma(1 / self.variance, self.variance, n)
        else:
            u = np.exp(spread * rng.normal(size=n))
        death = rng.exponential(size=n) / self._hazard(arm, u)
        entry = rng.uniform(-latest_entry, latest_entry, n).clip(0)
        times = entry[:, None] + VISITS - rng.uniform(0, jitter, (n, len(VISITS)))
        gaps = np.diff(times, prepend=entry[:, None])
        counts = rng.poisson((u * self.rate * self.ratio**arm)[:, None] * gaps)
        (i, j), end = np.nonzero(times < death[:, None]), entry + VISITS[-1]
        visits = pd.DataFrame({"id": i, "t": times[i, j], "n": counts[i, j], "dead": False})
        last = pd.DataFrame({"id": range(n), "t": np.minimum(death, end), "dead": death < end})
        table = pd.concat([visits, last[death > entry]], ignore_index=True)
        return table.assign(arm=arm[table["id"]], entry=entry[table["id"]])

    def draw(self, rng, n, latest_entry=0.0, jitter=0.0):
        table, entry = self.table(rng, n, latest_entry, jitter), "entry" if latest_entry else None
        return PanelCounts.from_visits(table, **NAMES, covariates=["arm"], entry=entry)


@dataclass(frozen=True)
class PlainJoint:
    """The log-likelihood without factorials, for each subject's curves at a frailty of 1.

    `mean` takes a subject's number and times. `hazards` holds the cumulative ones of death at entry
    and at the end, and `rates` the hazard at the end.
    """

    y: np.ndarray
    mean: object
    hazards: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, model, X, y):
        """From the public results of a fit. With a frailty, it must have limits."""
        # With σ at 0, the risk of death shows the hazard at a frailty of 1.
        given = with_parameters(model, {"root of frailty variance": 0}) if model.frailty else model
        entry = y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
        moment = 1e-7 * (y["end"] - entry)

        def hazards(times, start=None):
            with warnings.catch_warnings(action="ignore"):  # deaths outlast the counts' data
                table = predict_table(given, X, "mean_until_death", times, start=start)
            risk = table["risk_of_death"]
            # A risk so near 1 has lost the digits of its hazard.
            return -np.log1p(-risk.where(risk < 1 - 1e-10)).to_numpy().reshape(times.shape)

        times = np.unique(np.concatenate([*y["times"], entry]))
        means = given.predict_mean_function(X, times=times)
        return cls(
            y,
            lambda i, when: means[i, times.searchsorted(when)],
            hazards(np.column_stack([entry, y["end"]])),
            hazards(y["end"][:, None], y["end"] - moment)[:, 0] / moment,
        )

    def _sums(self):
        """The part without the frailty; and each subject's count, mean, and hazards."""
        fixed, rows = 0.0, []
        for i, row in enumerate(self.y):
            entry = row["entry"] if "entry" in self.y.dtype.names else 0.0
            growth = np.diff(self.mean(i, np.append(entry, row["times"])))
            fixed += xlogy(np.diff(row["counts"], prepend=0), growth).sum()
            fixed += np.log(self.rates[i]) if row["died"] else 0
            rows.append([row["counts"][-1], growth.sum(), *self.hazards[i]])
        return fixed, *np.transpose(rows)

    def without_frailty(self):
        fixed, _, mean, before, hazard = self._sums()
        return fixed - (mean + hazard - before).sum()

    def closed_form(self, variance):
        """For a gamma frailty with the power 1."""
        (fixed, count, mean, before, hazard), shape = self._sums(), 1 / variance
        events = count + self.y["died"]
        terms = gammaln(shape + events) - gammaln(shape) + shape * np.log(shape + before)
        return fixed + (terms - (shape + events) * np.log(shape + mean + hazard)).sum()

    def integral(self, kind, variance, power):
        fixed, count, mean, before, hazard = self._sums()
        events = count + power * self.y["died"]
        scale = xlogy(count, count / mean.clip(1e-300)) - count  # so that all are of like size

        def given(u):
            whole = events * np.log(u) - u * mean - u**power * hazard - scale
            return np.exp([whole, -(u**power) * before])

        peaks = np.log(count[count > 100] / mean[count > 100])
        whole, entering = np.log(mean_over(given, kind, variance, peaks))
        return fixed + (whole + scale - entering).sum()
