"""Whether the counts on subjects' last rows are too low to have been taken over their whole gaps.

Given a subject's total, its events fall among its gaps in proportion to the rate's integral over
each. That holds whatever its frailty and fixed covariates, and however these bear on its death. So
the last gaps are compared with the same subjects' others, by a score test net of the rate's shape.
"""

from dataclasses import dataclass

import numpy as np

from icsurv._support.alerts import warn
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Bools, Floats, Ints

_N_PIECES, _MOST_STEPS = 10, 25
# A shortfall must be this many standard errors, and leave at most this share of the events. A death
# that is dated at the next visit leaves about half.
_SURE, _AT_DEATH, _AT_LEAVING = 3.3, 0.75, 0.5
# Rows of deaths with so many times fewer events than the crude rate gives need no finer test.
_NEXT_TO_NONE = 15


@dataclass(frozen=True)
class _Shares:
    """For each gap: its subject, its `new` events, and its `mean` of them given the total.

    `slopes` are those of the mean's logarithm, in the log rate of each piece of time.
    """

    subject: Ints
    new: Floats
    mean: Floats
    slopes: Floats

    @classmethod
    def fit(cls, subject: Ints, start: Floats, stop: Floats, new: Floats) -> "_Shares":
        inner = np.quantile(start, np.linspace(0, 1, _N_PIECES), method="lower")
        edges = np.union1d(inner, stop.max())
        exposure = np.diff(edges.clip(start[:, None], stop[:, None]))
        total, rates = np.bincount(subject, new), np.ones(len(edges) - 1)
        for _ in range(_MOST_STEPS):
            growth = exposure @ rates
            mean = growth * (total / np.bincount(subject, growth))[subject]
            found = cls(subject, new, mean, exposure * rates / growth[:, None])
            step = found._explain(new / mean - 1)[0].clip(-1, 1)
            if np.abs(step).max() < 1e-3:
                break
            rates = rates * np.exp(step)
        return found

    def _centred(self, values: Floats) -> Floats:
        sums = np.bincount(self.subject, self.mean * values)
        return values - (sums / np.bincount(self.subject, self.mean))[self.subject]

    def _explain(self, values: Floats) -> tuple[Floats, Floats]:
        """Regress on the slopes within subjects. Return the coefficients, and what is left."""
        slopes = np.column_stack([self._centred(own) for own in self.slopes.T])
        values, weighted = self._centred(values), slopes.T * self.mean
        coef = np.linalg.solve(weighted @ slopes + 1e-3 * np.eye(len(weighted)), weighted @ values)
        return coef, values - slopes @ coef

    def fall_short(self, chosen: Bools, most: float) -> bool:
        """Whether the `chosen` gaps plainly have less than the share `most` of their events."""
        apart = self._explain(chosen.astype(float))[1]
        scores = np.bincount(self.subject, apart * (self.new - self.mean))
        information = self.mean @ apart**2
        # The spread between subjects allows for events that come in bursts.
        error = np.sqrt(max(information, scores @ scores))
        return bool(-scores.sum() > max(_SURE * error, (1 - most) * information, 1))


def _are_next_to_none(panel: Panel) -> bool:
    """This needs no earlier visit of those who died."""
    at_death, gaps = panel.is_at_death, panel.time - panel.previous
    rate = panel.new[~at_death].sum() / max(gaps[~at_death].sum(), 1e-300)
    return bool(rate * gaps[at_death].sum() >= _NEXT_TO_NONE * (1 + panel.new[at_death].sum()))


def warn_of_low_last_counts(panel: Panel) -> None:
    """A 0 says that there was no event, where often nobody looked."""
    at_death, at_end = panel.is_at_death, panel.time == panel.end[panel.subject]
    used = (panel.time > panel.previous) & (panel.total[panel.last] > 0)[panel.subject]
    is_low_at_death, is_low_at_leaving = _are_next_to_none(panel), False
    if (at_end & used).any():
        subject = np.unique(panel.subject[used], return_inverse=True)[1]
        shares = _Shares.fit(subject, panel.previous[used], panel.time[used], panel.new[used])
        is_low_at_death |= shares.fall_short(at_death[used], _AT_DEATH)
        is_low_at_leaving = shares.fall_short((at_end & ~at_death)[used], _AT_LEAVING)
    if is_low_at_death:
        warn(
            "no_events_before_death",
            f"{at_death.sum():,} rows of deaths have a count, and they found "
            f"{panel.new[at_death].sum():,.0f} new events, far fewer than the other visits imply. "
            "That makes dying seem to prevent events. If the events since the last visit were not "
            "all counted, leave the count of those rows missing. If a death is dated at the visit "
            "that found it, give the time at which it happened, or else the middle of that gap.",
        )
    if is_low_at_leaving:
        leaves = at_end & ~at_death
        warn(
            "no_events_before_leaving",
            f"{leaves.sum():,} survivors' last rows have a count, and they found "
            f"{panel.new[leaves].sum():,.0f} new events, far fewer than the other visits imply. "
            "That makes the mean count too low. If a row only says that the subject was still "
            "alive, leave its count missing.",
        )
